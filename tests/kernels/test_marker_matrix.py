"""The marker operator against a dense matrix, streamed and held."""

import numpy as np
import pytest

import mvgs_dask as mvgs
from mvgs_dask.markers import operator
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.markers.sources import StoredMarkers
from mvgs_storage.stores import writer
from tests import trials
from tests.trials import error


def matrix_of(monkeypatch, threads=1, **kind):
    """Of three files of lines and ten chunks, and its dense form."""
    monkeypatch.setitem(writer._TILE_LINES, "packed", 128)
    monkeypatch.setattr(operator, "_THREADED_FROM", 0)
    dosages = trials.dosages(300, 2400, **kind)
    store = mvgs.open_genotypes(dosages)
    stored = dosages.to_numpy(float)[:, store.markers["index"].to_numpy()]
    return MarkerMatrix(store, None, threads), np.nan_to_num(stored - np.nanmean(stored, axis=0))


def joined(runs):
    spans, parts = zip(*runs, strict=True)
    assert [span.start for span in spans] == [0, *(span.stop for span in spans[:-1])]
    return np.hstack(parts)


@pytest.mark.parametrize("threads", [1, 5])
@pytest.mark.parametrize("kind", [{}, {"missing": 0.1}, {"ploidy": 4}])
def test_products_and_the_gram_matrix(monkeypatch, kind, threads):
    matrix, dense = matrix_of(monkeypatch, threads, **kind)
    random = np.random.default_rng(0)
    effects, values = (random.normal(size=(size, 3)) for size in dense.shape[::-1])
    for _ in range(2):
        with matrix.holding():
            assert error(matrix.multiply(effects), dense @ effects) < 1e-6
            assert error(matrix.transpose_multiply(values), dense.T @ values) < 1e-6
    assert error(matrix.multiply(effects[:, 0]), dense @ effects[:, 0]) < 1e-6
    rows = np.sort(random.choice(300, 201, replace=False))
    assert error(matrix.line_norms(), (dense**2).sum(axis=1)) < 1e-6
    related = dense[rows] @ dense.T
    assert error(joined(matrix.between(rows)), related) < 1e-6
    assert error(joined(matrix.rough().between(rows)), related) < 0.015
    part = dense[rows, ::3] @ dense[:, ::3].T * (dense**2).sum() / (dense[:, ::3] ** 2).sum()
    assert error(joined(matrix.between(rows, every=3)), part) < 1e-5
    assert error(matrix.rough().multiply(effects), dense @ effects) < 0.015
    for dtype, accuracy in ((np.float64, 1e-7), (np.float32, 1e-6)):
        assert error(matrix.gram(rows, dtype), dense[rows] @ dense[rows].T) < accuracy


def test_only_what_the_cap_cannot_hold_is_read_again(monkeypatch):
    matrix, dense = matrix_of(monkeypatch)
    reads, read = [], StoredMarkers.read

    def counted(self, chunk, lines, out):
        reads.append(chunk)
        read(self, chunk, lines, out)

    def read_again(free):
        monkeypatch.setattr(operator, "headroom", lambda cap: free + 1000)
        with matrix.holding(reserved=1000):
            matrix.multiply(np.ones(2400))
            reads.clear()
            found = matrix.transpose_multiply(dense[:, 0])
        assert error(found, dense.T @ dense[:, 0]) < 1e-6
        return sorted(set(reads))

    monkeypatch.setattr(StoredMarkers, "read", counted)
    assert read_again(1e9) == []
    assert read_again(3 * 256 * 64 * 8) == [6, 7, 8, 9]  # 80% of eight chunks' bytes
    assert read_again(0) == list(range(10))
