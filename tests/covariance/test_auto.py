"""The default covariance, on truths that favour different fixed structures."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.covariance.adaptive import Adaptive, _with_specific_variance, noise_edge
from mvgs_dask.covariance.weak_links import WeakLinks
from tests import trials
from tests.reml.trials import problem_of, trial


@cache
def population():
    return mvgs.simulate_genotypes(500, 600)


@pytest.mark.parametrize(
    "truth, suited, factors",
    [
        ({"correlation": 0}, "diag", "0 factors"),
        ({"correlation": 0.6}, "cs", "1 factor"),
        ({"factors": 3}, "fa3", "[34] factors"),  # shrinking to compound symmetry can add one
    ],
)
def test_auto_predicts_as_well_as_the_true_structure(truth, suited, factors):
    simulated = mvgs.simulate_trials(population(), 3, n_envs=40, lines_per_env=200, **truth)
    accuracy = {}
    for covariance in ("us", suited, "auto"):
        options = {"env": "env", "covariance": covariance, "reliability": "none", "max_sweeps": 60}
        fit = mvgs.fit(population(), simulated.records, **options)
        accuracy[covariance] = (
            fit.gebv.to_pandas().corrwith(simulated.true_values.to_pandas()).mean()
        )
    assert accuracy["auto"] > max(accuracy[suited] - 0.01, accuracy["us"] + 0.01)
    assert re.search(factors, fit.summary["covariance"])


def test_the_edge_of_the_noise():
    assert noise_edge(np.full(400, 1 / 400), 100) == pytest.approx(1.5**2 - 1, rel=1e-3)
    shares = 1 / np.arange(1, 301) / (1 / np.arange(1, 301)).sum()
    draws = np.random.default_rng(0).normal(size=(20, 200, 300))
    largest = np.linalg.eigvalsh((draws * shares) @ draws.transpose(0, 2, 1))[:, -1].mean() - 1
    assert largest < noise_edge(shares, 200) < 1.2 * largest


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 9))
def test_any_estimate_gives_a_covariance_that_moves_continuously(seed, n_traits, n_envs):
    genotypes, random = trials.dosages(30, 20), np.random.default_rng(seed)
    design = problem_of(trial(genotypes, n_traits, n_envs, missing=0.3), genotypes).design
    moment = random.uniform(-0.3, 0.6, (design.n_columns,) * 2)
    moment += moment.T
    np.fill_diagonal(moment, random.uniform(0.01, 1, len(moment)))
    structure = Adaptive(design, random.dirichlet(np.ones(30)), WeakLinks(design, None))
    result = structure.project(moment, design.counts)
    assert np.allclose(result, result.T) and np.linalg.eigvalsh(result)[0] > 0
    assert np.allclose(structure.project(moment + 1e-8, design.counts), result, atol=1e-5)


@pytest.mark.parametrize("route", ["markers", "spectral"])
def test_levelled_weights_leave_the_variances_unbiased_and_steadier(route):
    store, estimates = population(), {"auto": [], "us": []}
    for seed in range(25):
        records = mvgs.simulate_trials(store, seed, n_envs=2, correlation=0.5, fill=0.8).records
        records["block"] = np.arange(len(records)) % 3
        for covariance, found in estimates.items():
            options = {"env": "env", "fixed": "C(block)", "reliability": "none", "route": route}
            found.append(
                mvgs.fit(store, records, covariance=covariance, **options).genetic_covariance
            )
    np.testing.assert_allclose(
        np.mean(estimates["auto"], axis=0), trials.compound(2, 0.5), atol=0.08
    )
    assert np.std(estimates["auto"], axis=0).mean() < np.std(estimates["us"], axis=0).mean()


def test_shrunk_loadings_do_not_inflate_the_heritability():
    store = mvgs.simulate_genotypes(600, 600)
    records = mvgs.simulate_trials(store, 1, n_envs=150, lines_per_env=100, factors=3).records
    fit = mvgs.fit(store, records, env="env", reliability="none")
    assert float(fit.heritability.mean()) == pytest.approx(0.5, abs=0.05)


def test_many_small_environments_of_unrelated_lines_keep_their_heritability():
    random, (n_lines, n_envs, per_env) = np.random.default_rng(0), (400, 80, 80)
    calls = random.integers(0, 2, (n_lines, 400))
    effects = trials.normal(random, 0.43 * trials.compound(n_envs, 0.5) / 400, 400)
    line = np.concatenate([random.choice(n_lines, per_env, False) for _ in range(n_envs)])
    env = np.repeat(np.arange(n_envs), per_env)
    y = ((2 * calls - 1) @ effects)[line, env] + random.normal(0, 0.57**0.5, len(line))
    genotypes = pd.DataFrame(2 * calls).rename(index="L{}".format, columns="M{}".format)
    records = pd.DataFrame({"line": genotypes.index[line], "env": env.astype(str), "y": y})
    fit = mvgs.fit(genotypes, records, env="env", traits="y", reliability="none", threads=1)
    assert fit.converged and float(fit.heritability.mean()) == pytest.approx(0.43, abs=0.08)


def test_loadings_leave_each_column_a_variance_of_its_own():
    """Only the column whose loadings explain more than all of it is scaled, along its loadings."""
    loadings = np.sqrt([[1.2], [0.4], [0.4], [0.4]])
    bounded = _with_specific_variance(loadings @ loadings.T)
    loadings[0] = np.sqrt(1 - 0.3 * (1 - 0.6))
    np.testing.assert_allclose(bounded, loadings @ loadings.T)


@pytest.mark.parametrize("seed", range(3))
def test_small_trials_borrow_their_residual_correlations(seed):
    genotypes, truth = trials.dosages(300, 400, seed), trials.compound(20, 0.5, 0.5)
    records, _ = trials.simulate(
        genotypes, 10, 2, fill=0.07, seed=seed, genetic=truth, residual_correlation=0.6
    )
    fit = trials.fit(genotypes, records, method="pegs", max_sweeps=150)
    residual = fit.dataset["residual_covariance"].to_numpy()
    found = residual.diagonal(10) / np.sqrt(residual.diagonal()[:10] * residual.diagonal()[10:])
    assert fit.converged and np.abs(found).max() < 0.95
    # Even with the residuals in hand, a trial's own 21 records would err by 0.14.
    assert found.std() < 0.14
