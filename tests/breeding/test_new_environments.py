"""Covariates that are mistyped, or beyond those of the environments with records."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.prediction.covariate_support import without_slips
from tests import trials

GENOTYPES = trials.dosages(100, 50)
_HEAT = np.linspace(-1.5, 1.5, 8)
RECORDS, _ = trials.simulate(GENOTYPES, 8, genetic=0.5 + np.outer(_HEAT, _HEAT) + np.eye(8) / 20)
WEATHER = pd.DataFrame({"heat": 25 + 3 * _HEAT}, pd.Index([f"E{k}" for k in range(8)], name="env"))
WEATHER["rain"] = 300 - 60 * _HEAT + np.random.default_rng(0).normal(0, 15, 8)


def weather(env=None, heat=None):
    table = WEATHER.copy()
    if env:
        table.loc[env, "heat"] = heat
    return table.reset_index()


def without_e1(covariates):
    return trials.fit(GENOTYPES, RECORDS.query("env != 'E1'"), env_covariates=covariates)


def of_covariates(warnings):
    return [text for text in warnings if "covariate" in text]


@pytest.fixture(scope="module")
def clean():
    fit = without_e1(weather())
    assert not of_covariates(fit.summary["warnings"])
    return fit.gebv.sel(column="E1")


@pytest.mark.parametrize("env, heat", [("E1", 218), ("E1", 2.18), ("E0", 205), ("E5", -269)])
def test_a_mistyped_covariate_is_named_and_hardly_matters(env, heat, clean, tmp_path):
    fit = without_e1(weather(env, heat))
    new = fit.gebv.sel(column="E1")
    assert np.corrcoef(new, clean)[0, 1] > 0.85 and 0.5 < new.std() / clean.std() < 1.2
    (warning,) = of_covariates(fit.summary["warnings"])
    assert f"'heat' is {heat} in {env}" in warning
    fit.save(tmp_path / "model")
    assert (
        warning in mvgs.select(tmp_path / "model", {"y0": 1}, environments="E1").attrs["warnings"]
    )
    assert not of_covariates(mvgs.select(fit, {"y0": 1}).attrs["warnings"])


def test_an_environment_beyond_the_range_is_predicted_as_at_its_edge():
    edge, near, far = (without_e1(weather("E1", heat)) for heat in (29.5, 31, 45))
    for fit in (near, far):
        np.testing.assert_allclose(fit.gebv, edge.gebv, atol=1e-6)
    assert not of_covariates(near.summary["warnings"])
    (warning,) = of_covariates(far.summary["warnings"])
    assert "'heat' is 45 in E1" in warning and "as if it were 29.5" in warning


def test_a_validation_names_the_covariate_and_keeps_its_accuracy():
    options = {"env": "env", "traits": "y0", "scheme": "cv0", "tolerance": 0.05, "threads": 1}
    clean, result = (
        mvgs.cross_validate(GENOTYPES, RECORDS, env_covariates=covariates, **options)
        for covariates in (weather(), weather("E1", 218))
    )
    np.testing.assert_allclose(result.accuracy["accuracy"], clean.accuracy["accuracy"], atol=0.1)
    assert not of_covariates(clean.summary["warnings"])
    assert any("'heat' is 218 in E1" in text for text in result.summary["warnings"])


def test_factors_and_skewed_covariates_are_not_taken_for_slips():
    table = pd.DataFrame(
        {"irrigated": [0] * 7 + [1], "frosts": [0] * 6 + [1, 9], "rain": 2.0 ** np.arange(8)}
    )
    mended, doubts = without_slips(table)
    assert not doubts and (mended == table).all(axis=None)
