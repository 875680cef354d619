"""The compiled writer of tables, against Arrow's."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask.results.table_text import compiled_rows
from mvgs_storage.tables.csv_output import rows_as_text


def test_any_float32_reads_back_the_same():
    random = np.random.default_rng(0)
    tens = np.float32(10.0 ** np.arange(-44, 39))
    near = [np.nextafter(tens, np.float32(side)) for side in (0, np.inf)]
    any_bits = random.integers(0, 2**32, 200_000, np.uint32).view(np.float32)
    values = np.concatenate([tens, *near, any_bits[np.isfinite(any_bits)]])
    texts = bytes(compiled_rows(pd.DataFrame({"x": values}))).split()
    np.testing.assert_array_equal(np.array(texts).astype(float).astype(np.float32), values)


def test_numbers_of_every_size_are_written_as_arrow_writes_them():
    random = np.random.default_rng(1)
    digits = np.round(random.uniform(-10, 10, 50_000), 8) // 10.0 ** random.integers(-8, 1, 50_000)
    sizes = 10.0 ** (random.integers(-12, 7, len(digits)) - np.log10(abs(digits) + 1) // 1)
    frame = pd.DataFrame({"x": np.float32(digits * sizes)})
    assert bytes(compiled_rows(frame)) == bytes(rows_as_text(frame))


@given(st.integers(0, 10_000), st.lists(st.text(st.sampled_from('a=é,"\n 1-')), min_size=1))
def test_the_bytes_are_those_of_arrow(seed, names):
    random, size = np.random.default_rng(seed), 300
    numbers = np.float32(random.normal(size=size) * 10.0 ** random.integers(-9, 6, size))
    numbers[:8] = np.nan, np.inf, -np.inf, 0, -0.0, 1, 1200, 2.5e12
    frame = pd.DataFrame({"x": numbers, "y": numbers.astype(float)[::-1]})
    frame["name"] = np.array([*names, None], object)[random.integers(0, len(names) + 1, size)]
    frame["kind"], frame["n"] = frame["name"].astype("category"), random.integers(-5, 10**6, size)
    frame["flag"] = frame["n"] % 2 == 0
    assert bytes(compiled_rows(frame)) == bytes(rows_as_text(frame))
