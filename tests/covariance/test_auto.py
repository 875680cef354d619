"""The default covariance, on truths that favour different fixed structures."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from tests import trials


@cache
def population():
    return mvgs.simulate_genotypes(500, 600)


@pytest.mark.parametrize(
    "truth, suited, factors",
    [
        ({"correlation": 0}, "diag", "a main effect"),
        ({"correlation": 0.6}, "cs", "a main effect,"),
        ({"factors": 3}, "fa3", "[23] further factors"),
    ],
)
def test_auto_predicts_as_well_as_the_true_structure(truth, suited, factors):
    simulated = mvgs.simulate_trials(population(), 3, n_envs=40, lines_per_env=200, **truth)
    accuracy = {}
    for covariance in ("us", suited, "auto"):
        options = {"env": "env", "covariance": covariance, "reliability": "none", "max_sweeps": 60}
        options["method"] = "auto" if covariance == "auto" else "pegs"
        fit = mvgs.fit(population(), simulated.records, **options)
        accuracy[covariance] = (
            fit.gebv.to_pandas().corrwith(simulated.true_values.to_pandas()).mean()
        )
    assert accuracy["auto"] > max(accuracy[suited] - 0.01, accuracy["us"] + 0.01)
    assert re.search(factors, fit.summary["covariance"])


@pytest.mark.parametrize("route", ["markers", "spectral"])
def test_the_priors_leave_the_variances_unbiased_and_steadier_than_those_of_pegs(route):
    store, estimates = population(), {"mlgs": [], "pegs": []}
    for seed in range(25):
        records = mvgs.simulate_trials(store, seed, n_envs=2, correlation=0.5, fill=0.8).records
        records["block"] = np.arange(len(records)) % 3
        for method, found in estimates.items():
            options = {"env": "env", "fixed": "C(block)", "reliability": "none", "route": route}
            options["line_effect"] = False  # it cannot be negative, so it would take some
            found.append(mvgs.fit(store, records, method=method, **options).genetic_covariance)
    truth = trials.compound(2, 0.5)
    np.testing.assert_allclose(np.mean(estimates["mlgs"], axis=0), truth, atol=0.08)
    assert np.std(estimates["mlgs"], axis=0).mean() < np.std(estimates["pegs"], axis=0).mean()


def test_many_small_environments_with_factors_give_calibrated_values():
    store = mvgs.simulate_genotypes(600, 600)
    simulated = mvgs.simulate_trials(store, 1, n_envs=150, lines_per_env=100, factors=3)
    fit = mvgs.fit(store, simulated.records, env="env", reliability="none")
    found, truth = fit.genetic_value.to_numpy(), simulated.true_values.to_numpy()
    assert (found * truth).sum() / (found**2).sum() == pytest.approx(1, abs=0.05)
    assert float(fit.heritability.mean()) < 0.55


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


@pytest.mark.parametrize("seed", range(3))
def test_small_trials_borrow_their_residual_correlations(seed):
    genotypes, truth = trials.dosages(300, 400, seed), trials.compound(20, 0.5, 0.5)
    records, _ = trials.simulate(
        genotypes, 10, 2, fill=0.07, seed=seed, genetic=truth, residual_correlation=0.6
    )
    fit = trials.fit(genotypes, records)
    residual = fit.dataset["residual_covariance"].to_numpy()
    found = residual.diagonal(10) / np.sqrt(residual.diagonal()[:10] * residual.diagonal()[10:])
    assert fit.converged and np.abs(found).max() < 0.95
    # Even with the residuals in hand, a trial's own 21 records would err by 0.14.
    assert found.std() < 0.14
