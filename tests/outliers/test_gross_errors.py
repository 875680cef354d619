"""--outliers auto, the default: what a fit goes without, and what it must keep."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.outliers.gross_errors import gross_errors
from tests.outliers.plots_with_errors import field_trial, fitted, left_out, named
from tests.outliers.test_judging import design_of

DRAWS = {
    "normal": lambda rng, shape: rng.normal(10, 2.2, shape),
    "centred": lambda rng, shape: rng.normal(size=shape),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "germination": lambda rng, shape: 100 - rng.gamma(1, 5, shape),
    "counts": lambda rng, shape: 1.0 * rng.negative_binomial(1, 0.2, shape),
    "scores": lambda rng, shape: np.minimum(rng.geometric(0.5, shape), 9.0),
    "mostly zero": lambda rng, shape: np.round(20 * rng.normal(-0.5, 1, shape).clip(0) ** 2),
}


def certain(values):
    """The errors among environments x lines, as positions in the flattened array."""
    return set(gross_errors(design_of(values), only_certain=True).observation.tolist())


@pytest.fixture
def fits(monkeypatch):
    """The number of records in each fit that is made."""
    sizes, estimate = [], Problem.estimate

    def counted(problem):
        sizes.append(problem.design.n_observations)
        return estimate(problem)

    monkeypatch.setattr(Problem, "estimate", counted)
    return sizes


@pytest.mark.parametrize("envs", [1, 3])
def test_one_fit_gives_the_result_of_the_other_records_and_names_the_errors(envs, fits):
    genotypes, plots = field_trial(2, envs=envs)
    bad = [3, 5, 30, 50]
    clean = fitted(genotypes, plots.drop(index=bad), outliers="keep")
    plots.loc[bad, "y"] = [10 * plots["y"][3], plots["y"][5] / 10, 0, -1]
    fit = fitted(genotypes, plots)
    np.testing.assert_allclose(fit.gebv, clean.gebv, atol=1e-5)
    assert fits == [len(plots) - 4] * 2 and left_out(fit) == named(fit) == set(bad)
    assert any("row 51 (L50 in E0): y -1, expected 1" in text for text in fit.summary["warnings"])
    assert fitted(genotypes, plots, outliers="warn").summary["n_records"] == len(plots)


def test_a_dwarf_with_one_record_is_named_and_stays_the_shortest(fits):
    genotypes, plots = field_trial(2, envs=1)
    plots["y"] = 100 + 5 * (plots["y"] - 12)
    plots.loc[7, "y"] = 45
    fit = fitted(genotypes, plots)
    assert named(fit) == {7} and not left_out(fit) and fits == [len(plots)]
    assert mvgs.select(fit, {"y": -1})["id"].iloc[0] == "L7"


@pytest.mark.parametrize(
    "draw, records",
    [
        (lambda rng, shape: rng.normal(100, 2, shape), [45, 47, 44, 46]),
        (lambda rng, shape: rng.normal(100, 4, shape), [30]),
        (lambda rng, shape: rng.normal(60, 6, shape), [0, 0, 0]),  # immune
        (lambda rng, shape: rng.normal(8, 0.5, shape), [0.8, 0.9, 8, 7.5]),  # killed in two winters
        (lambda rng, shape: rng.gamma(6, 1, shape), [62, 55, 7, 5]),  # disease at two sites
        (lambda rng, shape: 1.0 * rng.poisson(3, shape), [40, 50, 30]),
        (lambda rng, shape: 1.0 * rng.poisson(3, shape), [37]),
        (lambda rng, shape: rng.choice([1.0, 2, 3], shape, p=[0.8, 0.15, 0.05]), [9, 1, 2]),
        (DRAWS["lognormal"], [60]),
        (DRAWS["mostly zero"], [100, 0]),
    ],
)
def test_dwarfs_and_susceptible_checks_keep_all_their_records(draw, records):
    values = draw(np.random.default_rng(0), (len(records), 200))
    values[:, 7] = records
    assert not certain(values)


def test_replicates_that_agree_are_real_in_one_environment_too():
    genotypes, plots = field_trial(2, reps=2)
    plots.loc[(plots["line"] == "L7") & (plots["env"] == "E0"), "y"] = [1.1, 1.3]
    assert not left_out(fitted(genotypes, plots))


def test_a_value_that_its_line_contradicts_is_an_error_of_any_form():
    values = np.random.default_rng(0).normal(100, 5, (3, 200))
    values[:, 7] = 45, 48, 460  # a slip in a dwarf
    values[0, 9] = 160
    values[:, 13] = -99
    assert certain(values) == {407, 9, 13, 213, 413}
    scores = np.minimum(np.random.default_rng(0).geometric(0.4, (2, 200)), 9.0)
    scores[:, 0] = 33, 3
    assert certain(scores) == {0}


def test_zero_is_a_code_for_all_lines_once_it_is_for_some():
    rng = np.random.default_rng(0)
    values = rng.normal(12, 1, (4, 150))
    values[rng.random(values.shape) < 0.1] = 0
    values[:, 3] = 0
    assert certain(values) == set(np.flatnonzero(values == 0))


def test_a_tenth_is_found_where_zero_is_only_five_deviations_away():
    values = np.random.default_rng(0).normal(10, 2, (2, 400)).clip(4)
    values[1, 5] = 1
    assert certain(values) == {405}


@pytest.mark.parametrize("trait", DRAWS)
def test_clean_traits_of_any_shape_seldom_lose_a_record(trait):
    rng, shapes = np.random.default_rng(0), [(3, 24), (4, 300), (1, 2000), (20, 40)]
    assert sum(bool(certain(DRAWS[trait](rng, shape))) for shape in 15 * shapes) <= 3


def test_an_interrupted_fit_resumes_without_the_same_records(tmp_path, monkeypatch):
    genotypes, plots = field_trial(5, lines=60)
    plots.loc[7, "y"] = 1160
    whole = fitted(genotypes, plots)
    monkeypatch.setenv("MVGS_CHECKPOINT_SECONDS", "0")
    assert not fitted(genotypes, plots, checkpoint=tmp_path, max_sweeps=2).converged
    resumed = fitted(genotypes, plots, checkpoint=tmp_path)
    assert resumed.converged and left_out(resumed) == {7}
    np.testing.assert_allclose(resumed.gebv, whole.gebv, atol=5e-3)
    with pytest.raises(mvgs.InputError, match="have changed"):
        fitted(genotypes, plots, checkpoint=tmp_path, outliers="warn")


def test_a_slipped_decimal_leaves_the_best_wheat_lines_in_their_places(shared_data):
    genotypes = mvgs.open_genotypes(shared_data / "wheat/genotypes.csv")
    plots = pd.read_csv(shared_data / "wheat/yield.csv")

    def best(records, **options):
        fit = fitted(genotypes, records, traits="yield", **options)
        return set(mvgs.select(fit, {"yield": 1}, top=30)["id"]), left_out(fit)

    top, lost = best(plots)
    assert not lost
    at = plots["yield"].idxmin()
    plots.loc[at, "yield"] *= 10
    after, lost = best(plots)
    assert lost == {at} and len(after & top) >= 28
    assert len(best(plots, outliers="warn")[0] & top) < 28
