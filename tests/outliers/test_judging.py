"""Which records are called outliers, and the residuals behind that."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvgs_dask.design.design import Design
from mvgs_dask.outliers.gross_errors import gross_errors
from mvgs_dask.results.residual_table import stored_residuals
from tests.outliers.plots_with_errors import field_trial, fitted, named
from tests.trials import dosages


def design_of(values, weights=None):
    """One trait from environments x lines, with one record in each cell."""
    envs, lines = values.shape
    mean, scale = values.mean(axis=1), values.std(axis=1)
    return Design(
        lines=np.arange(lines).astype(str),
        traits=np.full(envs, "y", object),
        envs=np.arange(envs).astype(str).astype(object),
        starts=lines * np.arange(envs + 1),
        line=np.tile(np.arange(lines, dtype=np.int32), envs),
        record=np.arange(values.size, dtype=np.int32),
        value=((values.T - mean) / scale).T.ravel(),
        weight=np.ones(values.size) if weights is None else weights.ravel(),
        mean=mean,
        scale=scale,
    )


def gross(values, weights=None):
    return set(gross_errors(design_of(values, weights)).observation.tolist())


def test_residuals_agree_with_the_dense_equations():
    """Two correlated traits with gaps, uneven replicates, weights and a fixed factor."""
    genotypes, plots = field_trial(1, lines=80, envs=2, reps=2)
    rng = np.random.default_rng(0)
    plots = plots[rng.random(len(plots)) < 0.8].reset_index(drop=True)
    plots = plots.assign(
        w=rng.choice([0.5, 1, 3], len(plots)), block=rng.integers(8, size=len(plots))
    )
    plots.loc[rng.random(len(plots)) < 0.3, "z"] = np.nan
    options = {
        "weights": "w",
        "fixed": "C(block)",
        "line_effect": False,
        "kernels": "additive",
        "tolerance": 1e-5,
    }
    fit = fitted(genotypes, plots, traits=["y", "z"], **options)
    table = stored_residuals(fit.dataset)
    rows = plots.iloc[table["row"] - 1]
    written = np.where(table["trait"] == "y", rows["y"], rows["z"])
    np.testing.assert_allclose(table["observed"], written, rtol=1e-11)
    assert list(table["id"]) == list(rows["line"]) and list(table["env"]) == list(rows["env"])

    markers = (genotypes - genotypes.mean()).loc[rows["line"]].to_numpy()
    kinship = markers @ markers.T / fit.dataset["marker_variance"].sum().item()
    column, row, weight = fit.dataset["record_column"].to_numpy(), rows.index, rows["w"].to_numpy()
    pairs = np.ix_(column, column)
    residual = fit.dataset["residual_covariance"].to_numpy()[pairs]
    residual *= np.equal.outer(row.to_numpy(), row.to_numpy()) / weight
    inverse = np.linalg.inv(kinship * fit.genetic_covariance.to_numpy()[pairs] + residual)
    fixed = np.eye(32)[8 * column + rows["block"]]
    p = inverse - inverse @ fixed @ np.linalg.pinv(fixed.T @ inverse @ fixed) @ fixed.T @ inverse
    np.testing.assert_allclose(table["fitted"], written - residual @ p @ written, atol=1e-3)
    exact = p @ written / np.sqrt(p.diagonal())
    assert np.corrcoef(table["studentised"], exact)[0, 1] > 0.99


@pytest.mark.parametrize(
    "options, within", [({}, 0.03), ({"method": "reml", "covariance": "cs"}, 0.1)]
)
def test_a_line_in_many_trials_is_judged_more_closely_than_one_in_a_single_trial(options, within):
    """REML has no cavity, and guesses at what relatives tell. To ignore the trials gives 1.3."""
    rng, genotypes = np.random.default_rng(0), dosages(400, 600)
    line = np.r_[np.repeat(np.arange(40), 8), np.arange(40, 400)]
    env = np.r_[np.tile(np.arange(8), 40), rng.integers(8, size=360)]
    values = (genotypes - genotypes.mean()).to_numpy() @ rng.normal(size=600)
    values = (values / values.std() + rng.normal(0, 0.5, 400))[line] + rng.normal(0, 0.8, len(line))
    plots = pd.DataFrame({"line": genotypes.index[line], "env": env, "y": values})
    fit = fitted(genotypes, plots, traits="y", kernels="additive", **options)
    table = stored_residuals(fit.dataset)
    line, column = line[table["row"] - 1], fit.dataset["record_column"].to_numpy()
    markers = (genotypes - genotypes.mean()).to_numpy()[line]
    kinship = markers @ markers.T / fit.dataset["marker_variance"].sum().item()
    terms = fit.dataset["term_covariance"].to_numpy()[:, column[:, None], column]
    residual = np.diag(fit.dataset["residual_covariance"].to_numpy().diagonal()[column])
    inverse = np.linalg.inv(terms[0] * kinship + terms[1] * (line[:, None] == line) + residual)
    fixed = inverse @ np.eye(8)[column]
    p = inverse - fixed @ np.linalg.solve(np.eye(8)[column].T @ fixed, fixed.T)
    exact = p @ table["observed"] / np.sqrt(p.diagonal())
    many, single = (
        table["studentised"][own].std() / exact[own].std() for own in (line < 40, line >= 40)
    )
    assert many / single == pytest.approx(1, abs=within)


@pytest.mark.parametrize(
    "shape, options",
    [
        ({"lines": 24, "markers": 30, "h2": 0.8}, {"covariance": "diag"}),
        ({"lines": 60, "markers": 200, "h2": 0.99}, {}),
        ({"reps": 3}, {"random": "rep"}),
        ({}, {"traits": ["y", "z"]}),
        ({"lines": 40}, {"method": "reml"}),
    ],
)
def test_gross_errors_are_named_and_drag_no_other_record_in(shape, options):
    genotypes, plots = field_trial(2, **shape)
    plots.loc[[3, 5, 30, 50], "y"] = [1160, 116, 0, -1]
    assert named(fitted(genotypes, plots, outliers="warn", **options)) == {3, 5, 30, 50}


@pytest.mark.parametrize(
    "shape, options, shift",
    [
        ({"h2": 0.97, "correlation": 0.97}, {}, 2.5),  # against the line's other environments
        ({"h2": 0.9, "reps": 3}, {}, 3),  # against its replicates
        ({"h2": 0.2}, {"traits": ["y", "z"]}, 3.5),  # against the plot's other trait
    ],
)
def test_the_fit_finds_an_error_inside_its_columns_range(shape, options, shift):
    genotypes, plots = field_trial(3, **shape)
    bad = (plots["y"] - 12 + shift / 2).abs().idxmin()
    plots.loc[bad, "y"] += shift
    assert plots["y"].min() < plots["y"][bad] < plots["y"].max()
    fit = fitted(genotypes, plots, **options)
    assert named(fit) == {bad} and fit.summary["outliers"]["count"] == 1


def test_fixed_effects_neither_hide_an_error_nor_make_one():
    genotypes, plots = field_trial(4, envs=1, reps=2)
    plots["block"] = np.random.default_rng(0).permutation(len(plots)) % 40
    plots["y"] += 100 * (plots["block"] == 7) + plots["block"] / 2
    assert not named(fitted(genotypes, plots, fixed="C(block)"))
    plots.loc[11, "y"] += 9
    assert named(fitted(genotypes, plots, fixed="C(block)")) == {11}


def test_an_extreme_line_and_a_light_record_are_no_errors():
    values = np.random.default_rng(0).normal(100, 5, (4, 200))
    values[:, 7] -= 50  # a dwarf
    values[0, 9] += 50
    weights = np.ones(values.shape)
    assert gross(values, weights) == {9}
    weights[0, 9] = 0.01
    assert not gross(values, weights)


def test_a_code_for_missing_is_found_however_often_it_is_used():
    rng = np.random.default_rng(0)
    values = rng.normal(12, np.linspace(0.6, 1.6, 8)[:, None], (8, 150))
    values[rng.random(values.shape) < 0.15] = 0
    values[:, 3] = 0
    assert gross(values) == set(np.flatnonzero(values == 0))


def test_a_score_is_an_error_only_off_its_scale():
    scores = np.random.default_rng(0).choice([1.0, 2, 3], (2, 200), p=[0.8, 0.15, 0.05])
    scores[0, :2] = 9, 33
    assert gross(scores) == {1}
    grades, counts = [1, 1.2, 1.4, 1.6, 1.8, 2.2, 3.2, 5, 50], [60, 300, 300, 200, 60, 20, 9, 4, 1]
    assert gross(np.repeat(grades, counts)[None]) == {sum(counts) - 1}


@pytest.mark.parametrize("shape", [(3, 24), (4, 300), (100, 30), (1, 20_000)])
@pytest.mark.parametrize(
    "draw, most",
    [
        (lambda rng, shape: rng.normal(size=shape), 1e-3),
        (lambda rng, shape: rng.lognormal(size=shape), 1e-2),
        (lambda rng, shape: 1.0 * rng.negative_binomial(1, 0.2, shape), 1e-2),
        (lambda rng, shape: np.minimum(rng.geometric(0.5, shape), 9.0), 0),
    ],
    ids=["normal", "lognormal", "counts", "scores"],
)
def test_clean_traits_of_any_shape_raise_few_alarms(shape, draw, most):
    rng, repeats = np.random.default_rng(0), 1 + 5000 // np.prod(shape)
    alarms = sum(len(gross(draw(rng, shape))) for _ in range(repeats))
    assert alarms <= most * repeats * np.prod(shape)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(20, 200), st.integers(-9, 9), st.integers(1, 9))
def test_slipped_decimals_are_found_in_any_unit(seed, lines, unit, places):
    rng = np.random.default_rng(seed)
    values = rng.normal(12, 1.5, (3, lines)) * 10.0**unit
    bad = rng.choice(lines, 3, replace=False) + lines * rng.integers(3, size=3)
    values.ravel()[bad] *= 10**places
    assert set(bad) <= gross(values)


def test_a_fit_of_presence_and_absence_has_no_outliers():
    for seed in range(6):
        genotypes, plots = field_trial(seed, lines=24, markers=30, h2=0.8)
        assert not named(fitted(genotypes, plots.assign(y=1.0 * (plots["y"] > 13.1))))


def test_huddled_residuals_in_a_small_trial_do_not_make_outliers_of_the_rest():
    genotypes, plots = field_trial(1, lines=24, markers=30, h2=0.8)
    plots.loc[[33, 36, 54], "y"] += 6
    assert set() < named(fitted(genotypes, plots)) <= {33, 36, 54}
