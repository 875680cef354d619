"""Sweeps on a Cholesky factor of the relationships, which large fits take for the eigenvectors."""

import numpy as np
import pytest

import mvgs_dask as mvgs
from mvgs_dask.solvers import cholesky_factor, spectral
from mvgs_dask.solvers.cholesky_factor import CholeskyFactor
from tests import trials
from tests.engine.test_equations import check, known_fit
from tests.trials import error


@pytest.fixture
def factored(monkeypatch):
    """Small fits take the factor, in several tiles. Gives the sizes of those that were made."""
    sizes, make = [], CholeskyFactor.of
    monkeypatch.setattr(cholesky_factor, "_LINES", 17)
    monkeypatch.setattr(spectral, "_CHOLESKY_LINES", 0)
    monkeypatch.setattr(
        CholeskyFactor, "of", lambda *given: sizes.append(len(given[0])) or make(*given)
    )
    return sizes


def wide(**kind):
    return trials.dosages(90, 1500, **kind)


@pytest.mark.parametrize("kind", [{}, {"missing": 0.1}, {"fractional": True}])
@pytest.mark.parametrize("fill", [0.3, 1])
def test_it_gives_the_dense_solution_with_identical_lines(factored, kind, fill):
    genotypes = wide(**kind)
    genotypes.iloc[10:20] = genotypes.iloc[:10].to_numpy()
    records, _ = trials.simulate(genotypes, fill=fill)
    fit = known_fit(genotypes, records, 3, method="pegs")
    dense = check(fit, genotypes, records)
    np.testing.assert_allclose(fit.dataset["fixed_effect"], dense.fixed, atol=1e-4)
    assert factored and fit.summary["route"] == "spectral"


@pytest.mark.parametrize("kernels", ["additive", "gaussian", "auto"])
def test_estimates_and_predictions_are_those_of_the_eigenvectors(factored, kernels):
    genotypes = wide()
    records, _ = trials.simulate(genotypes.iloc[:80], fill=0.8)
    options = {"kernels": kernels, "tolerance": 1e-4, "covariance": "cs", "method": "pegs"}
    theirs = trials.fit(genotypes, records, route="spectral", **options)
    assert not factored
    ours = trials.fit(genotypes, records, **options)
    assert factored and ours.converged
    assert error(ours.genetic_covariance, theirs.genetic_covariance) < 1e-3
    assert error(ours.genetic_value, theirs.genetic_value) < 1e-3


def test_a_matrix_that_rounding_left_indefinite_gets_a_larger_ridge():
    random = np.random.default_rng(0)
    root = random.normal(size=(300, 20)) / 20**0.5
    root -= root.mean(axis=0)
    matrix = root @ root.T - 5e-5 * np.eye(300)
    factor = CholeskyFactor.of(matrix.astype(np.float32), np.arange(300), 1)
    rows = factor.source.rows[:, :300].astype(float)
    np.testing.assert_allclose(rows.T @ rows, root @ root.T, atol=1e-4)
    values = root @ random.normal(size=(20, 2))
    effects = factor.effects_for(values)
    assert error(rows.T @ effects, values) < 1e-4
    assert error(root @ root.T @ factor.solved(effects), values) < 1e-3
    with pytest.raises(mvgs.InputError, match="spectral"):
        CholeskyFactor.of((matrix - 0.1 * np.eye(300)).astype(np.float32), np.arange(300), 1)


@pytest.mark.parametrize("first", ["markers", "eigenvectors", "cholesky"])
@pytest.mark.parametrize("then", ["markers", "cholesky"])
def test_a_checkpoint_goes_on_with_what_it_was_written_for(tmp_path, monkeypatch, first, then):
    genotypes = wide()
    records, _ = trials.simulate(genotypes, fill=0.6)
    options = {"tolerance": 1e-5, "reliability": "none", "covariance": "cs", "method": "pegs"}
    monkeypatch.setattr(spectral, "fastest_kind", lambda *_: (first, 0, 0))
    whole = trials.fit(genotypes, records, **options)
    assert not trials.fit(
        genotypes, records, checkpoint=tmp_path, max_sweeps=4, **options
    ).converged
    monkeypatch.setattr(spectral, "fastest_kind", lambda *_: (then, 0, 0))
    resumed = trials.fit(genotypes, records, checkpoint=tmp_path, **options)
    assert resumed.converged and resumed.summary["route"] == whole.summary["route"]
    assert error(resumed.gebv, whole.gebv) < 1e-4
