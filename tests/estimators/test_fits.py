"""Whole REML fits: routes, boundaries, refusals and the separable factor model."""

import numpy as np
import pytest
from scipy import optimize

import mvgs_dask as mvgs
from tests import trials
from tests.estimators.trials import Dense, problem_of, trial
from tests.trials import error

GENOTYPES = trials.dosages(200, 120)


def reml(records, genotypes=GENOTYPES, **options):
    return trials.fit(genotypes, records, method="reml", **options)


def test_the_routes_agree_and_give_the_dense_breeding_values():
    records, _ = trials.simulate(GENOTYPES, 1, 3, fill=1, missing=0.1, residual_correlation=0.4)
    evd, direct, pcg = (reml(records, route=route) for route in ("evd", "direct", "pcg"))
    assert evd.summary["log_likelihood"] == pytest.approx(
        direct.summary["log_likelihood"], abs=1e-4
    )
    assert evd.summary["aic"] == pytest.approx(2 * 12 - 2 * evd.summary["log_likelihood"])
    assert error(evd.dataset["heritability_se"], direct.dataset["heritability_se"]) < 1e-3
    scores = (pcg.genetic_covariance - evd.genetic_covariance) / evd.dataset[
        "genetic_covariance_se"
    ]
    assert abs(scores).max() < 3 * pcg.summary["monte_carlo"]["error_in_standard_errors"]
    for fit in (evd, direct, pcg):
        dense = trials.Dense(fit, records, {"additive": trials.relationship(GENOTYPES)})
        assert fit.converged and error(fit.gebv, dense.gebv()) < 2e-4


def test_a_variance_at_zero_and_a_correlation_at_one_are_results():
    records, _ = trials.simulate(GENOTYPES, 1, 3, fill=1, genetic=np.ones((3, 3)), seed=2)
    left = np.linalg.svd(trials.centred(GENOTYPES))[0]
    records["y2"] = left[:, 60:] @ np.random.default_rng(0).normal(size=140)  # against kinship
    records["y1"] = records["y0"] + left[:, 120:] @ np.random.default_rng(1).normal(size=80)
    zero = reml(records, covariance="diag")
    assert zero.converged and zero.heritability[2] == 0 and np.isnan(zero.dataset["genetic_se"][2])
    one = reml(records.drop(columns="y2"))
    assert one.converged and one.genetic_correlation[0, 1] == pytest.approx(1, abs=1e-4)
    assert "zero" in " ".join(zero.summary["warnings"])
    assert "correlation" in " ".join(one.summary["warnings"])


def test_a_problem_too_large_is_sent_to_mlgs():
    records, _ = trials.simulate(GENOTYPES, 80, fill=0.2)
    with pytest.raises(mvgs.InputError, match='method="mlgs"'):
        reml(records, covariance="us")


def separable(trait_loadings, env_loadings, trait_specific, env_specific):
    common = np.kron(np.inner(trait_loadings, trait_loadings), np.inner(env_loadings, env_loadings))
    return common + np.diag(np.kron(trait_specific, env_specific))


def test_the_separable_optimum_is_that_of_a_general_optimiser():
    genotypes = trials.dosages(40, 30)
    table = trial(genotypes, 2, 3)
    options = {"covariance": "sfa1,1", "residual": "diag"}
    fit = mvgs.fit(genotypes, table, env="env", traits=["t0", "t1"], method="reml", **options)
    problem = problem_of(table, genotypes, **options)
    dense, units = Dense(problem), np.outer(problem.design.scale, problem.design.scale)

    def matrices(x):
        genetic = separable(x[:2, None], x[2:5, None], x[5:7] ** 2, x[7:10] ** 2)
        return [genetic / units, np.diag(np.exp(x[10:]))]

    best = optimize.minimize(
        lambda x: -dense.log_likelihood(matrices(x)), np.full(16, 0.8), method="L-BFGS-B"
    )
    ours = [
        fit.genetic_covariance.values / units,
        fit.dataset["residual_covariance"].values / units,
    ]
    assert dense.log_likelihood(ours) == pytest.approx(-best.fun, abs=1e-3)
    assert error(ours[0], matrices(best.x)[0]) < 0.01


def test_separable_parameters_are_recovered_with_their_zeros():
    genotypes, env_specific = trials.dosages(500, 400), np.array([0, 0, 0.6, 0.6, 0.3])
    over_envs = np.array([[1, 0.6], [1, 0.3], [0.8, 0], [1, -0.4], [0.9, -0.7]])
    truth = separable(np.array([[1], [0.8]]), over_envs, [1, 0.7], env_specific)
    tables = [trials.simulate(genotypes, 5, 2, 1, genetic=truth, seed=seed)[0] for seed in range(5)]
    fits = [reml(records, genotypes, covariance="sfa1,2") for records in tables]
    assert error(np.mean([fit.genetic_covariance for fit in fits], axis=0), truth) < 0.1
    specific = np.array([fit.dataset["specific_variance"] for fit in fits])
    np.testing.assert_allclose(specific.mean(axis=0), np.kron([1, 0.7], env_specific), atol=0.1)
    assert (specific[:, :2] == 0).any() and (specific[:, 2:4] > 0).all()
    assert fits[0].summary["aic"] < reml(tables[0], genotypes, covariance="sfa1,1").summary["aic"]


def test_scores_and_their_error_variances_match_the_dense_equations():
    genotypes = trials.dosages(60, 50)
    records, _ = trials.simulate(
        genotypes, 3, 2, replicates=2, line_variance=0.5, block_variance=0.3
    )
    fit = reml(records, genotypes, covariance="sfa1,2", random="block", tolerance=0.01)
    related, dataset = trials.relationship(genotypes), fit.dataset
    dense, loadings = trials.Dense(fit, records, {"additive": related}), dataset["loadings"].values
    np.testing.assert_allclose(dataset["scores"], related @ dense.sums @ loadings, atol=1e-3)
    shared = related[:, dense.line] * loadings[dense.column, 0]
    expected = related.diagonal() - (shared @ dense.projection * shared).sum(axis=1)
    np.testing.assert_allclose(dataset["scores_pev"][:, 0], expected, atol=1e-3)
    explained = (loadings**2).sum(axis=1) / np.diag(fit.genetic_covariance)
    np.testing.assert_allclose(dataset["variance_explained"], explained, atol=1e-3)
