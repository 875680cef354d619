"""Reliabilities and simulated standard errors."""

import numpy as np
import pytest

from tests import trials

GENOTYPES = trials.dosages(90, 150)
CASES = {
    "sparse": ({"fill": 0.3, "n_envs": 4}, {}),
    "nearly balanced": ({"fill": 0.97}, {}),
    "univariate": ({}, {"covariance": "diag"}),
    "traits": ({"n_traits": 2, "missing": 0.2, "residual_correlation": 0.5}, {}),
    "everything": (
        {"n_traits": 2, "n_envs": 2, "replicates": 2, "weighted": True, "line_variance": 1},
        {"weights": "w", "fixed": "C(block) + stand"},
    ),
    "blocks": ({"replicates": 2, "block_variance": 1}, {"random": "block"}),
}


@pytest.mark.parametrize("case", CASES)
def test_exact_reliabilities_match_the_dense_equations(case):
    simulation, options = CASES[case]
    records, _ = trials.simulate(GENOTYPES, **simulation)
    fit = trials.fit(GENOTYPES, records, reliability="exact", tolerance=0.05, **options)
    related = {"additive": trials.relationship(GENOTYPES)}
    dense = trials.Dense(fit, records, related, "weights" in options, "fixed" in options)
    np.testing.assert_allclose(fit.reliability, dense.reliability(), atol=1e-4)


@pytest.mark.parametrize("kernels", [["additive"], ["additive", "gaussian"]])
def test_sampled_reliabilities_agree_within_their_stated_error(kernels):
    training, candidates = GENOTYPES[:60], GENOTYPES[60:]
    records, _ = trials.simulate(training, 2)
    exact = trials.fit(training, records, kernels=kernels, reliability="exact")
    sampled = trials.fit(training, records, kernels=kernels, reliability="sampled", samples=60)
    for truth, found in (
        (exact.dataset, sampled.dataset),
        [fit.predict_with_reliability(candidates) for fit in (exact, sampled)],
    ):
        scores = (found["reliability"] - truth["reliability"]) / found["reliability_se"]
        assert 0.6 < np.sqrt((scores**2).mean()) < 1.4 and abs(scores.mean()) < 0.6


def test_the_mean_reliability_is_the_realised_squared_accuracy():
    genotypes, stated, realised = trials.dosages(400, 150), [], []
    for seed in range(10):
        records, truth = trials.simulate(genotypes, 3, fill=0.5, seed=seed)
        fit = trials.fit(genotypes, records, reliability="exact")
        stated.append(fit.reliability.mean())
        realised += [np.corrcoef(fit.gebv[:, k], truth[:, k])[0, 1] ** 2 for k in range(3)]
    assert np.mean(stated) == pytest.approx(np.mean(realised), abs=0.03)


def test_simulated_standard_errors_are_the_spread_between_trials():
    genotypes = trials.dosages(300, 100)
    tables = [trials.simulate(genotypes, 2, fill=1, seed=seed)[0] for seed in range(40)]
    fits = [trials.fit(genotypes, records, covariance="us") for records in tables]
    fit = trials.fit(genotypes, tables[0], covariance="us", standard_errors=True, samples=40)
    spread = np.std([each.heritability for each in fits], axis=0)
    np.testing.assert_allclose(fit.dataset["heritability_se"], spread, rtol=0.4)
    spread = np.std([each.genetic_correlation[0, 1] for each in fits])
    assert fit.dataset["correlation_se"][0, 1] == pytest.approx(spread, rel=0.4)
