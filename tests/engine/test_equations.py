"""The sweep's fixed point is the solution of the dense mixed model equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvgs_dask.engine import plan
from tests import trials
from tests.trials import Dense, error


def known_fit(genotypes, records, n_envs, residual_correlation=0.0, **options):
    n_traits = len(trials.traits_of(records))
    size = n_envs * n_traits
    spread = np.linspace(0.7, 1.5, size)
    genetic = trials.compound(size, 0.6) * np.outer(spread, spread)
    residual = np.kron(trials.compound(n_traits, residual_correlation), np.eye(n_envs))
    table = trials.variance_table(records, genetic, residual)
    fit = trials.fit(genotypes, records, variances=table, tolerance=1e-5, **options)
    np.testing.assert_allclose(fit.genetic_covariance, genetic)
    np.testing.assert_allclose(fit.dataset["residual_covariance"], residual)
    assert fit.converged
    return fit


def check(fit, genotypes, records, **model):
    dense = Dense(fit, records, {"additive": trials.relationship(genotypes)}, **model)
    assert error(fit.gebv, dense.gebv()) < 1e-4
    varies = genotypes.std().to_numpy() > 0
    assert error(fit.marker_effects, dense.marker_effects(genotypes)[varies]) < 1e-4
    return dense


@pytest.mark.parametrize("route", ["markers", "spectral"])
@pytest.mark.parametrize(
    "kind", [{}, {"missing": 0.1}, {"ploidy": 4, "missing": 0.05}, {"fractional": True}]
)
def test_every_encoding_gives_the_dense_solution(kind, route):
    genotypes = trials.dosages(**kind)
    records, _ = trials.simulate(genotypes)
    fit = known_fit(genotypes, records, 3, route=route)
    dense = check(fit, genotypes, records)
    np.testing.assert_allclose(fit.dataset["fixed_effect"], dense.fixed, atol=1e-4)


@pytest.mark.parametrize("route", ["markers", "spectral"])
def test_weights_replicates_fixed_effects_and_correlated_residuals(route):
    genotypes = trials.dosages(missing=0.02)
    records, _ = trials.simulate(genotypes, 2, 3, replicates=2, missing=0.3, weighted=True)
    options = {"weights": "w", "fixed": "C(block) + stand", "route": route}
    fit = known_fit(genotypes, records, 2, residual_correlation=0.6, **options)
    check(fit, genotypes, records, weighted=True, fixed=True)


def test_records_culled_on_one_trait():
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes, 1, 2, fill=1, residual_correlation=0.6)
    records.loc[records["y0"] < records["y0"].median(), "y1"] = np.nan
    check(known_fit(genotypes, records, 1, residual_correlation=0.6), genotypes, records)


@pytest.mark.parametrize("n_envs, fill", [(40, 0.9), (60, 0.06)], ids=["dense", "sparse"])
def test_many_environments(n_envs, fill):
    genotypes = trials.dosages(60 if fill > 0.5 else 300)
    records, _ = trials.simulate(genotypes, n_envs, fill=fill)
    records["env"] = records["env"].str[1:].str.zfill(2)
    check(known_fit(genotypes, records, n_envs, route="markers"), genotypes, records)


def test_no_line_in_two_environments():
    genotypes = trials.dosages(200)
    records, _ = trials.simulate(genotypes, fill=1)
    records = records[records["line"].str[1:].astype(int) % 3 == records["env"].str[1:].astype(int)]
    check(known_fit(genotypes, records, 3), genotypes, records)


@pytest.mark.parametrize("threads", [1, 3])
def test_streaming_and_threads(monkeypatch, threads):
    monkeypatch.setattr(plan, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(plan, "_WINDOW_BYTES", 0)
    monkeypatch.setattr(plan, "_THREAD_WORK", 1)
    monkeypatch.setattr(plan, "headroom", lambda cap: 0)
    genotypes = trials.dosages(700, 3000)
    records, _ = trials.simulate(genotypes, 4, fill=0.5)
    check(known_fit(genotypes, records, 4, route="markers", threads=threads), genotypes, records)


@pytest.mark.parametrize("covariance", ["us", "diag"])
def test_estimated_line_effects_and_random_terms(covariance):
    genotypes = trials.dosages()
    records, _ = trials.simulate(
        genotypes, 2, 2, replicates=2, line_variance=0.5, block_variance=0.5, missing=0.1
    )
    fit = trials.fit(genotypes, records, random="block", covariance=covariance, tolerance=1e-5)
    assert list(fit.dataset["term"].values) == ["additive", "line", "block"]
    dense = check(fit, genotypes, records)
    line_effects = dense.sums @ fit.dataset["term_covariance"].sel(term="line").values
    assert error(fit.dataset["line_effects"], line_effects) < 1e-3
    again = trials.fit(genotypes, records, random="block", variances=fit, tolerance=1e-5)
    check(again, genotypes, records)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    n_lines=st.integers(30, 140),
    n_markers=st.integers(5, 400),
    n_envs=st.integers(1, 5),
    replicates=st.integers(1, 3),
    weighted=st.booleans(),
)
def test_any_small_trial(seed, n_lines, n_markers, n_envs, replicates, weighted):
    genotypes = trials.dosages(n_lines, n_markers, seed, missing=0.03)
    records, _ = trials.simulate(genotypes, n_envs, replicates=replicates, seed=seed, weighted=True)
    fit = known_fit(genotypes, records, n_envs, weights="w" if weighted else None)
    check(fit, genotypes, records, weighted=weighted)


def test_same_seed_same_result_whatever_the_order_of_records():
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes)
    first = trials.fit(genotypes, records, method="pegs")
    shuffled = trials.fit(genotypes, records.sample(frac=1, random_state=0), method="pegs")
    np.testing.assert_array_equal(first.gebv, shuffled.gebv)
    other = trials.fit(genotypes, records, method="pegs", seed=1)
    assert 0 < error(other.gebv, first.gebv) < 3e-3


def test_the_units_of_a_trait_do_not_matter():
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes, 2, 2)
    first = trials.fit(genotypes, records)
    second = trials.fit(genotypes, records.assign(y1=records["y1"] * 1e6 + 1e9))
    assert error(second.gebv / [1, 1, 1e6, 1e6], first.gebv) < 1e-4
    np.testing.assert_allclose(second.heritability, first.heritability, atol=1e-4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_the_tolerance_is_near_the_error_left(tolerance):
    genotypes = trials.dosages(400, 600)
    records, _ = trials.simulate(genotypes, 8, fill=0.8)
    exact = trials.fit(genotypes, records, method="pegs", tolerance=1e-6)
    fit = trials.fit(genotypes, records, method="pegs", tolerance=tolerance)
    assert error(fit.gebv, exact.gebv) < 1.5 * tolerance
    assert error(fit.genetic_covariance, exact.genetic_covariance) < 1.5 * tolerance


def test_a_kinship_gives_the_dense_solution_at_its_own_scale():
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes, fill=0.4)
    matrix = 3 * trials.relationship(genotypes) + 0.5
    kinship = pd.DataFrame(matrix, genotypes.index, genotypes.index)
    fit = trials.fit(None, records, kinship=kinship, covariance="us", tolerance=1e-5)
    dense = Dense(fit, records, {"kinship": matrix})
    centre = dense.gebv().mean(axis=0)
    assert error(fit.gebv, dense.gebv() - centre) < 1e-4
    np.testing.assert_allclose(fit.dataset["fixed_effect"], dense.fixed + centre, atol=1e-3)
    markers = trials.fit(genotypes, records, covariance="us", tolerance=1e-5)
    assert error(3 * fit.genetic_covariance, markers.genetic_covariance) < 1e-3
