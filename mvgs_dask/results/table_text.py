"""The rows of long tables as CSV, by a compiled kernel that is worth loading for them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.kernels.text_rows import MOST_CHARACTERS, SPOILT, fill_rows, text_length
from mvgs_storage.tables.csv_output import coded_texts, write_csv

_MISSING, _SPARE = pa.array([""]), pa.array([" " * SPOILT])


def write_long_table(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """As `write_csv`. The kernel takes less memory for each cell, so its pieces are larger."""
    write_csv(path, frames, compiled_rows, cells_at_once=500_000)


def compiled_rows(frame: pd.DataFrame) -> memoryview:
    """The same bytes as `csv_output.rows_as_text`."""
    cells = np.empty(frame.shape[::-1], np.int32)
    is_number = (frame.dtypes == np.float32).to_numpy(copy=True)
    parts, first, size = [], 0, SPOILT
    for row, number, (_, column) in zip(cells, is_number, frame.items(), strict=True):
        if number:
            row[:], size = column.to_numpy().view(np.int32), size + MOST_CHARACTERS * len(row)
            continue
        codes, texts = coded_texts(column)
        parts += [_MISSING, texts]  # which the code -1 finds
        np.add(codes, first + 1, out=row, dtype=np.int32, casting="unsafe")
        first += len(texts) + 1
    _, offsets, content = pa.concat_arrays([*parts, _SPARE]).buffers()
    ends = np.frombuffer(offsets, np.int32, first + 1).copy()
    out = np.empty(size + text_length(cells, is_number, ends), np.uint8)
    return out[
        : fill_rows(cells, is_number, np.frombuffer(content, np.uint8).copy(), ends, out)
    ].data
