"""Weights, units and heritabilities at their extremes give the right values or a refusal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvgs_dask import InputError
from tests import trials
from tests.trials import Dense, error

GENOTYPES = trials.dosages(90, 200)
RECORDS = trials.simulate(GENOTYPES, weighted=True, fill=0.9)[0]
RECORDS["w"] /= RECORDS.groupby("env")["w"].transform("median")
ADDITIVE = {"additive": trials.relationship(GENOTYPES)}


@pytest.mark.parametrize("method", ["pegs", "reml"])
@pytest.mark.parametrize("factors", [(1e-12,) * 3, (1e-60, 1, 1e40)], ids=str)
def test_the_size_of_the_weights_only_scales_the_residual_variance(factors, method):
    options = {"weights": "w", "method": method, "covariance": "us", "tolerance": 1e-5}
    usual = trials.fit(GENOTYPES, RECORDS, **options)
    scaled = RECORDS.assign(w=RECORDS["w"] * np.array(factors)[RECORDS["env"].str[1].astype(int)])
    fit = trials.fit(GENOTYPES, scaled, **options)
    assert fit.converged and error(fit.gebv, usual.gebv) < 1e-4
    found, expected = (np.diag(own.dataset["residual_covariance"]) for own in (fit, usual))
    np.testing.assert_allclose(found, expected * factors, rtol=1e-3)
    again = trials.fit(GENOTYPES, scaled, weights="w", variances=fit, tolerance=1e-5)
    assert error(again.gebv, usual.gebv) < 1e-4


@settings(max_examples=8)
@given(st.integers(-60, 60))
def test_any_unit_gives_the_same_values_or_is_refused(power):
    scaled = RECORDS.assign(y0=RECORDS["y0"] * 10.0**power)
    if abs(power) > 31:
        with pytest.raises(InputError, match="other units"):
            trials.fit(GENOTYPES, scaled)
    elif abs(power) < 29:
        fit, usual = (trials.fit(GENOTYPES, own, reliability="exact") for own in (scaled, RECORDS))
        assert error(fit.gebv.astype(float) / 10.0**power, usual.gebv) < 1e-4
        assert error(fit.reliability, usual.reliability) < 1e-4


@pytest.mark.parametrize("method", ["pegs", "mlgs", "reml"])
@pytest.mark.parametrize("weight", [1e3, 1e12])
def test_one_very_heavy_weight_counts_in_full_and_spares_the_other_columns(weight, method):
    options = {"weights": "w", "method": method, "outliers": "keep"}
    options["covariance"] = "us" if method == "pegs" else "auto"  # cs would tie the columns
    usual, heavy = trials.fit(GENOTYPES, RECORDS, **options), RECORDS.copy()
    heavy.loc[5, "w"] = weight
    fit = trials.fit(GENOTYPES, heavy, **options)
    assert fit.converged
    assert error(fit.gebv, Dense(fit, heavy, ADDITIVE, weighted=True).gebv()) < 1e-3
    assert (
        np.corrcoef(fit.gebv[:, 1:].values.ravel(), usual.gebv[:, 1:].values.ravel())[0, 1] > 0.97
    )
    np.testing.assert_allclose(fit.heritability[1:], usual.heritability[1:], atol=0.1)
    assert any("all but exact" in warning for warning in fit.summary["warnings"]) == (weight > 1e5)


def nearly_exact(noise):
    records, truth = trials.simulate(GENOTYPES, fill=0.95)
    line, env = GENOTYPES.index.get_indexer(records["line"]), records["env"].str[1].astype(int)
    return records.assign(y0=truth[line, env] + noise * records["stand"])


@pytest.mark.parametrize("route", ["markers", "spectral"])
@pytest.mark.parametrize("residual", [1e-4, 1e-3, 0.01, 0.025, 0.05])
def test_near_a_heritability_of_one_the_error_is_within_the_tolerance(residual, route):
    records = nearly_exact(residual**0.5)
    table = trials.variance_table(records, trials.compound(3, 0.5), residual * np.eye(3))
    fit = trials.fit(GENOTYPES, records, variances=table, route=route)
    assert fit.converged and error(fit.gebv, Dense(fit, records, ADDITIVE).gebv()) < 1.5e-3


@pytest.mark.parametrize("covariance", ["diag", "us", "auto"])
def test_records_without_error_converge_to_the_dense_solution(covariance):
    records = nearly_exact(0)
    for method in ("mlgs", "pegs"):
        fit = trials.fit(GENOTYPES, records, method=method, covariance=covariance, max_sweeps=200)
        assert fit.converged and error(fit.gebv, Dense(fit, records, ADDITIVE).gebv()) < 1e-3
    assert float(fit.heritability.max()) > 0.98
