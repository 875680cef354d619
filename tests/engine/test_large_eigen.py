"""The eigendecomposition past LAPACK's 32-bit workspace, with that limit lowered."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import lapack

from mvgs_dask.linalg import roots
from tests import trials


@pytest.mark.parametrize("size", [100, 32_766, 32_767, 46_341, 200_000])
def test_divide_and_conquer_is_taken_only_where_lapack_can_count_its_workspace(size):
    counted = lapack.dsyevd_lwork(size)[0] >= 2 * size**2
    assert roots._can_divide_and_conquer(size) == counted


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("most_workspace", [0, 2**31 - 1])
def test_both_drivers_are_accurate_within_their_stated_memory(monkeypatch, most_workspace, dtype):
    monkeypatch.setattr(roots, "_MOST_WORKSPACE", most_workspace)
    markers = np.random.default_rng(0).normal(size=(600, 200))
    kinship = markers @ markers.T / 200
    tracemalloc.start()
    values, vectors = roots.symmetric_eigen(kinship.astype(dtype))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == pytest.approx(roots.eigen_bytes(600, dtype), rel=0.05)
    assert values.dtype == vectors.dtype == dtype and (np.diff(values) >= 0).all()
    np.testing.assert_allclose(vectors * values @ vectors.T, kinship, atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(600), atol=1e-5)


@pytest.mark.parametrize("options", [{"route": "spectral"}, {"method": "reml", "route": "evd"}])
def test_a_fit_is_the_same_past_the_limit(monkeypatch, options):
    genotypes = trials.dosages(80, 200)
    records = trials.simulate(genotypes, 1, 1)[0]
    expected = trials.fit(genotypes, records, tolerance=1e-5, **options)
    monkeypatch.setattr(roots, "_MOST_WORKSPACE", 0)
    found = trials.fit(genotypes, records, tolerance=1e-5, **options)
    assert trials.error(found.gebv, expected.gebv) < 1e-3
