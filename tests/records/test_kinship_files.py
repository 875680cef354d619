"""Relationship matrices in each layout, and bending."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvgs_dask import InputError
from mvgs_dask.relationships.kinship import semi_definite
from mvgs_storage.common import limits
from mvgs_storage.common.errors import Notes
from mvgs_storage.common.resources import TooLittleMemory
from mvgs_storage.tables import kinship_files
from mvgs_storage.tables.kinship_files import read_kinship


def kinship(size, seed):
    """Names that are numbers, but not their positions, and a matrix with some zeros."""
    random = np.random.default_rng(seed)
    values = np.tril(random.uniform(-0.2, 0.2, (size, size)) * (random.random((size, size)) < 0.7))
    values = (values + values.T + np.eye(size)).round(4)
    return [str(name) for name in random.permutation(size) + 1], values


def rows(cells, separator="\t"):
    return "".join(separator.join(map(str, row)) + "\n" for row in cells).encode()


def pairs(values, everything=False):
    lower = zip(*np.tril_indices(len(values)), strict=True)
    return [(i, j, values[i, j]) for i, j in lower if everything or values[i, j]]


def lower(names, values):
    return [[name, *values[at, : at + 1]] for at, name in enumerate(names)]


def upper(names, values):
    return [[name, *values[at, at:]] for at, name in enumerate(names)]


def square(names, values):
    return pd.DataFrame(values, names, names).to_csv().encode()


NAMED = {
    "square.csv": square,
    "zeros.csv": lambda n, v: square(n, np.tril(v)),
    "blanks.csv": lambda n, v: square(n, np.where(np.tri(len(n)), v, np.nan)),
    "lower.txt": lambda n, v: rows(lower(n, v)),
    "headed.csv": lambda n, v: rows([["", *n], *lower(n, v)], ","),
    "counted.txt": lambda n, v: rows([[len(n)], *lower(n, v)], " "),
    "upper.txt": lambda n, v: rows(upper(n, v), " "),
    "pairs.csv": lambda n, v: rows([(n[i], n[j], x) for i, j, x in pairs(v)], ","),
}
WITH_ID_FILE = {
    "k.grm.sp": ("k.grm.id", lambda v: rows(pairs(v))),
    "k.grm": ("k.grm.id", lambda v: rows((i + 1, j + 1, 99, x) for i, j, x in pairs(v, True))),
    "k.grm.bin": ("k.grm.id", lambda v: v[np.tril_indices(len(v))].astype("<f4").tobytes()),
    "k.rel.bin": ("k.rel.id", lambda v: np.tril(v).astype("<f8").tobytes()),
    "k.rel": ("k.rel.id", lambda v: rows(np.tril(v))),
    "one.txt": ("one.txt.id", lambda v: rows((i + 1, j + 1, x) for i, j, x in pairs(v))),
    "zero.csv": ("zero.csv.id", lambda v: rows([("i", "j", "g"), *pairs(v)], ",")),
}


def assert_reads_back(path, names, values):
    lines, read = read_kinship(path, Notes(silent=True))
    found = pd.DataFrame(read, lines, lines).loc[names, names]
    assert len(lines) == len(names)
    np.testing.assert_allclose(found, values, atol=1e-7)


@settings(max_examples=8)
@given(size=st.integers(4, 9), seed=st.integers(0, 999))
def test_every_layout_reads_back(size, seed, tmp_path):
    names, values = kinship(size, seed)
    for name, write in NAMED.items():
        (tmp_path / name).write_bytes(write(names, values))
        assert_reads_back(tmp_path / name, names, values)
    for name, (id_file, write) in WITH_ID_FILE.items():
        (tmp_path / name).write_bytes(write(values))
        (tmp_path / id_file).write_bytes(rows(("family", line) for line in names))
        assert_reads_back(tmp_path / name, names, values)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("k.grm.sp", lambda n, v: rows(pairs(v)), "names must be in .*k.grm.id"),
        ("k.txt", lambda n, v: rows(row[1:] for row in lower(n, v)), "does not name its lines"),
        ("k.txt", lambda n, v: rows(lower(n, v))[:-8], "line 8: 7 values, where a triangle"),
        ("k.txt", lambda n, v: rows([(1, 1, 1), (2, 1, 0.5), (2, 1, 0.4)]), "or a second one"),
    ],
)
def test_faults_are_named(name, content, message, tmp_path):
    names, values = kinship(8, 0)
    (tmp_path / name).write_bytes(content(names, values + 0.00011))
    with pytest.raises(InputError, match=message):
        read_kinship(tmp_path / name, Notes(silent=True))


def test_one_line_too_many_is_named_as_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_KINSHIP_LINES", 2_000)
    names = [f"a{number}" for number in range(limits.MAX_KINSHIP_LINES + 1)]
    (tmp_path / "k.grm.id").write_bytes(rows(zip(names, strict=True)))
    files = {
        "k.grm.bin": b"\0" * 8,
        "square.txt": rows([names, *[[0.5] * len(names)] * 2]),
        "pairs.txt": rows((name, name, 1) for name in names),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match="limit of 2,000 lines"):
            read_kinship(tmp_path / name, Notes(silent=True))


def test_bending_gives_the_nearest_semi_definite_matrix_and_says_so():
    # The eigenvalues are 1 and 1 +- 0.9 sqrt(2); the negative one has this vector.
    values = np.array([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]])
    vector, excess = np.array([1, -np.sqrt(2), 1]) / 2, 0.9 * np.sqrt(2) - 1
    notes = Notes(silent=True)
    with pytest.raises(InputError, match="--bend-kinship"):
        semi_definite(values, "It", notes, None)
    bent = semi_definite(values, "It", notes, None, bend=True)
    np.testing.assert_allclose(bent, values + excess * np.outer(vector, vector), atol=1e-12)
    assert "was bent" in notes.warnings[0] and "0.14" in notes.warnings[0]


def test_pairs_that_do_not_fit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(kinship_files, "_PAIRS_AT_ONCE", 10)
    pairs = [(f"L{i}", f"L{j}", 0.1 + (i == j)) for i in range(30) for j in range(i + 1)]
    (path := tmp_path / "pairs.tsv").write_bytes(rows([("id1", "id2", "value"), *pairs]))
    with pytest.raises(TooLittleMemory, match="Reading the pairs"):
        read_kinship(path, Notes(), memory=1_000_000)
