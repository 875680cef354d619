"""Estimated variances, against the published algorithm and against simulated truth."""

from functools import partial
from itertools import islice

import numpy as np
import pytest

from mvgs_dask import InputError
from tests import trials
from tests.covariance.published_algorithm import per_marker
from tests.trials import error

PUBLISHED = {"covariance": "us", "line_effect": False, "tolerance": 1e-5}


def reference(genotypes, records, sweeps=150, markers=None, **options):
    wide = records.pivot(index="line", columns="env", values="y0").reindex(genotypes.index)
    markers = genotypes if markers is None else markers
    return list(islice(per_marker(np.asarray(markers), wide.to_numpy(), **options), sweeps))[-1]


def agree(fit, markers, expected):
    assert error(fit.genetic_covariance, expected.genetic) < 2e-4
    assert error(np.diag(fit.dataset["residual_covariance"]), expected.residual) < 2e-4
    assert error(fit.gebv, markers @ expected.effects) < 2e-4


@pytest.mark.parametrize(
    "method, route", [("pegs", "markers"), ("pegs", "spectral"), ("thgs", "auto")]
)
def test_the_published_algorithm_gives_the_same_estimates(method, route):
    genotypes = trials.dosages(250, 150)
    records, _ = trials.simulate(genotypes)
    fit = trials.fit(genotypes, records, method=method, route=route, **PUBLISHED)
    agree(fit, trials.centred(genotypes), reference(genotypes, records, method=method))


def test_bending_is_the_same_and_is_reported():
    genotypes = trials.dosages(100, 80)
    records, _ = trials.simulate(genotypes, 6, fill=0.5, genetic=trials.compound(6, 0.95))
    fit = trials.fit(genotypes, records, method="pegs", **PUBLISHED)
    assert any("was bent" in warning for warning in fit.summary["warnings"])
    assert np.linalg.eigvalsh(fit.genetic_covariance)[0] > 0
    agree(fit, trials.centred(genotypes), reference(genotypes, records, 400))


def test_the_full_conditional_solver_and_a_fixed_order_reach_the_same_point():
    genotypes = trials.dosages(150, 60)
    records, _ = trials.simulate(genotypes)
    expected = reference(genotypes, records)
    for options in ({"full_conditional": True}, {"random_order": False}):
        assert error(reference(genotypes, records, **options).effects, expected.effects) < 1e-4


def test_thgs_evd_is_thgs_on_principal_components():
    genotypes = trials.dosages(120, 200)
    records, _ = trials.simulate(genotypes, fill=1)
    left, lengths, _ = np.linalg.svd(trials.centred(genotypes), full_matrices=False)
    components = (left * lengths)[:, :-1]
    fit = trials.fit(genotypes, records, method="thgs", route="evd", **PUBLISHED)
    agree(fit, components, reference(genotypes, records, 400, markers=components, method="thgs"))
    with pytest.raises(InputError, match="every column"):
        trials.fit(genotypes, records[1:], method="thgs", route="evd")


def test_the_diagonal_model_is_a_separate_fit_of_each_column():
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes, 2, 2, replicates=2, line_variance=0.5)
    joint = trials.fit(genotypes, records, covariance="diag", tolerance=1e-5)
    alone = trials.fit(
        genotypes,
        records.query("env == 'E1'").drop(columns="y0"),
        covariance="diag",
        tolerance=1e-5,
    )
    assert error(joint.gebv.sel(column="y1:E1"), alone.gebv[:, 0]) < 5e-4


def mean_estimates(n_trials, simulation, **options):
    genotypes = trials.dosages(700, 250)
    fits = [
        trials.fit(genotypes, trials.simulate(genotypes, seed=seed, **simulation)[0], **options)
        for seed in range(n_trials)
    ]
    names = ("genetic_covariance", "residual_covariance", "term_covariance")
    return [np.mean([fit.dataset[name].values for fit in fits], axis=0) for name in names]


def test_residual_covariances_keep_the_genetic_correlation_unbiased():
    truth = {"n_envs": 1, "n_traits": 2, "fill": 1, "genetic": np.eye(2), "missing": 0.2}
    truth["residual_correlation"] = 0.6
    genetic, residual, _ = mean_estimates(20, truth, covariance="us")
    np.testing.assert_allclose(genetic, np.eye(2), atol=0.08)
    np.testing.assert_allclose(residual, trials.compound(2, 0.6), atol=0.05)
    assert mean_estimates(20, truth, covariance="us", residual="diag")[0][0, 1] > 0.08


def test_a_line_effect_and_a_random_term_are_recovered():
    truth = {"n_envs": 2, "replicates": 2, "line_variance": 0.6, "block_variance": 0.4}
    _, residual, terms = mean_estimates(16, truth, covariance="us", random="block")
    expected = [trials.compound(2, 0.5), np.full((2, 2), 0.6), 0.4 * np.eye(2)]
    np.testing.assert_allclose(terms, expected, atol=0.1)
    np.testing.assert_allclose(residual, np.eye(2), atol=0.04)
    inflated = mean_estimates(16, truth, covariance="us", random="block", line_effect=False)[0]
    assert np.mean(inflated.diagonal() - terms[0].diagonal()) > 0.05


@pytest.mark.parametrize("method", ["pegs", "thgs"])
@pytest.mark.parametrize("covariance", ["auto", "us", "diag", "cs", "fa2", "sfa1,2"])
def test_awkward_columns_never_abort_a_fit(covariance, method):
    genotypes = trials.dosages()
    records, truth = trials.simulate(genotypes, 6, 2)
    records.loc[records["env"] == "E0", "y0"] = 3.0
    records.loc[records["env"] == "E1", "y1"] = np.nan
    records = records.drop(records.index[records["env"] == "E2"][4:])
    fit = trials.fit(genotypes, records, covariance=covariance, method=method)
    assert np.isfinite(fit.gebv).all() and fit.converged
    assert {entry["why"] for entry in fit.summary["dropped"]} >= {"constant values", "no records"}
    assert np.corrcoef(fit.genetic_value.sel(column="y0:E4"), truth[:, 4])[0, 1] > 0.5


def test_a_common_residual_is_one_variance_per_trait():
    genotypes = trials.dosages(600, 200)
    records, _ = trials.simulate(genotypes, 3, 2)
    records["y1"] *= 10
    fit = trials.fit(genotypes, records, residual="common")
    variances = np.diag(fit.dataset["residual_covariance"]).reshape(2, 3)
    np.testing.assert_allclose(variances, variances[:, :1] * np.ones(3))
    np.testing.assert_allclose(variances[:, 0], [1, 100], rtol=0.2)


def test_models_that_the_data_cannot_identify_are_refused():
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes)
    with pytest.raises(InputError, match="only replicates"):
        trials.fit(None, records.query("env == 'E0'"), kinship="identity")
    with pytest.raises(InputError, match="line effect from the residual"):
        trials.fit(genotypes, records.query("env == 'E0'"), random="line")


def test_an_identity_kinship_gives_the_analysis_of_variance():
    records, _ = trials.simulate(trials.dosages(), 1, fill=1, replicates=3)
    fit = trials.fit(None, records, kinship="identity", tolerance=1e-5)
    by_line = records.groupby("line")["y0"]
    within = by_line.var().mean()
    assert fit.dataset["residual_covariance"].item() == pytest.approx(within, rel=1e-3)
    assert fit.genetic_covariance.item() == pytest.approx(
        by_line.mean().var() - within / 3, rel=1e-3
    )


def test_fixed_effects_that_absorb_families_are_reported():
    genotypes = trials.dosages()
    genotypes.iloc[::4, :150] = 2.0
    genotypes.iloc[1::4, :150] = 0.0
    records, _ = trials.simulate(genotypes)
    records["group"] = records["line"].str[1:].astype(int) % 4
    for fixed, expected in (("C(group)", True), ("stand", False)):
        warnings = trials.fit(genotypes, records, fixed=fixed).summary["warnings"]
        assert any("absorb" in warning for warning in warnings) == expected


def test_a_warm_start_begins_nearer_and_changes_nothing():
    genotypes = trials.dosages(300, 400)
    fit = partial(trials.fit, method="pegs")
    records, _ = trials.simulate(genotypes, 5)
    earlier = fit(genotypes.iloc[:, ::-1], records[:-20])
    for route in ("markers", "spectral"):
        cold = fit(genotypes, records, route=route)
        warm = fit(genotypes, records, route=route, warm_start=earlier)
        first = [
            fit(genotypes, records, route=route, max_sweeps=1, warm_start=start)
            for start in (earlier, None)
        ]
        assert error(first[0].gebv, cold.gebv) < error(first[1].gebv, cold.gebv) / 4
        assert error(warm.gebv, cold.gebv) < 3e-3
    assert fit(genotypes, records, warm_start=fit(genotypes, records[:300])).converged


def test_momentum_does_not_spiral_where_the_variances_trade_places():
    genotypes = trials.dosages()
    records, _ = trials.simulate(
        genotypes, 2, 2, replicates=2, line_variance=0.5, block_variance=0.5, missing=0.1
    )
    assert trials.fit(genotypes, records, random="block", max_sweeps=250).converged
