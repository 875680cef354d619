"""Target environments, culling limits, checks, gains and relatives in `select`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.breeding.selection import ordering, pool
from mvgs_dask.breeding.selection.criteria import index_weights
from mvgs_dask.cli.main import mvgs as commands
from mvgs_dask.results.migration import migrated
from tests import trials
from tests.outputs.fits import drawn_fit

FIT = drawn_fit(traits=("yield", "protein"), envs=("a", "b=2", "c"))
GEBV = FIT.gebv.to_pandas().astype(float)
COUNTS = FIT.dataset["n_records"].to_pandas()
PREDICTED = GEBV + FIT.dataset["mean"].values - (GEBV * COUNTS).sum() / COUNTS.sum()
YIELD, PROTEIN = PREDICTED.iloc[:, :3].mean(axis=1), PREDICTED.iloc[:, 3:].mean(axis=1)


def run(*arguments):
    commands.main(list(map(str, arguments)), standalone_mode=False)


@given(st.lists(st.floats(0.01, 100), min_size=3, max_size=3))
def test_performance_is_the_weighted_mean(weights):
    texts = [f"{name}={weight!r}" for name, weight in zip(("a", "b=2", "c"), weights, strict=True)]
    shares = np.array(weights) / sum(weights)
    table = mvgs.select(FIT, "yield=1,protein=-2", environments=texts).set_index("id")
    expected = GEBV.iloc[:, :3] @ shares
    np.testing.assert_allclose(table["yield_performance"][GEBV.index], expected, atol=1e-9)
    np.testing.assert_allclose([*table.attrs["environment_weights"]["yield"].values()], shares)
    on_columns = index_weights(FIT, "yield=1,protein=-2", environments=texts)
    np.testing.assert_allclose(table["index"][GEBV.index], GEBV @ on_columns, atol=1e-9)


def test_no_environment_counts_against_a_line():
    spreads = np.array([1.0, 1.0, 2.0])
    correlation = np.array([[1, 0.1, -0.35], [0.1, 1, 0.6], [-0.35, 0.6, 1]])
    fit = drawn_fit(envs=("a", "b", "c"), covariance=correlation * np.outer(spreads, spreads))
    table = mvgs.select(fit).set_index("id").loc[fit.gebv["line"].values]
    weights = np.linalg.lstsq(fit.gebv, table[["index", "yield_first_axis"]])[0]
    np.testing.assert_allclose(weights[:, 0], 1 / 3, atol=1e-5)
    assert weights[0, 1] < 0


def test_a_first_axis_that_is_only_the_mean_is_named():
    fit = drawn_fit(envs=("a", "b"), covariance=np.array([[1, -0.8], [-0.8, 1]]))
    assert "plain mean stands for it" in mvgs.select(fit, by="first_axis").attrs["warnings"][0]


@pytest.mark.parametrize(
    "units, weights, named",
    [
        ([1, 1, 1000, 1], (), "'c'"),
        ([1000, 1, 1000, 1000], (), "'a', 'c', 'd'"),
        ([1, 2, 3, 0.8], (), None),
        ([1, 1, 1, 1], ["a=100", "b", "c"], None),
        ([1, 1, 1000, 1], ["a", "b", "c=0.001"], None),
    ],
)
def test_an_environment_in_other_units_is_named(units, weights, named):
    fit = drawn_fit(covariance=trials.compound(4, 0.5) * np.outer(units, units))
    warnings = mvgs.select(fit, environments=weights).attrs["warnings"]
    assert [text.split(" dominates")[0] for text in warnings] == [f"The scale of {named}"] * bool(
        named
    )


def test_limits_checks_and_gains_are_in_the_traits_units():
    limit = round(PROTEIN.median(), 2)
    table = mvgs.select(
        FIT, "yield=1", top=5, require=f"protein<{limit}, n_records>=2", checks=["L1", "L2"]
    )
    best = YIELD[(limit > PROTEIN) & (COUNTS.sum(axis=1) >= 2)].nlargest(5)
    assert table["id"].tolist() == best.index.tolist() != YIELD.nlargest(5).index.tolist()
    np.testing.assert_allclose(table["yield_predicted"], best)
    np.testing.assert_allclose(
        table["yield_percent_of_checks"], 100 * best / YIELD[["L1", "L2"]].mean()
    )
    gains = {
        "yield": best.mean() - YIELD.mean(),
        "protein": PROTEIN[best.index].mean() - PROTEIN.mean(),
    }
    assert table.attrs["expected_gain"] == pytest.approx(gains)


def test_a_centred_trait_is_no_percentage():
    table = mvgs.select(drawn_fit(mean=("column", np.zeros(4))), checks="L1")
    assert table["yield_percent_of_checks"].isna().all()
    assert "not clearly above zero" in table.attrs["warnings"][0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"require": "protien<13"}, "Did you mean 'protein'"),
        ({"require": "protein=13"}, "Cannot read the limit"),
        (
            {"require": ["protein<0", "yield>0"]},
            r"0 meet protein<0 \(the lines run.*60 meet yield>0",
        ),
        ({"checks": "l1"}, "check 'l1' is not among.*Did you mean 'L1'"),
        ({"environments": "a=-1"}, "zero or more"),
        ({"environments": "a=much"}, "zero or more"),
        ({"environments": {"a": 0}}, "not zero"),
        ({"environments": ["a=1", "a=2"]}, "two different weights"),
        ({"environments": "e=2"}, "no environment 'e'"),
        ({"value": "whole"}, "breeding or total"),
        ({"memory": "50MB"}, "Ranking 60 lines needs at least"),
    ],
)
def test_a_wrong_request_is_refused(options, message):
    with pytest.raises(mvgs.InputError, match=message):
        mvgs.select(FIT, "yield=1", **options)


@pytest.mark.parametrize("stored", ["line_effects", "genetic_value"])
def test_the_total_value_holds_all_that_a_line_carries(stored):
    other = np.random.default_rng(1).normal(size=(60, 4)).astype(np.float32)
    fit = mvgs.Fit(migrated(drawn_fit(**{stored: (("line", "column"), other)}).dataset))
    total = (fit.gebv * (stored == "line_effects") + other).to_pandas().mean(axis=1)
    table = mvgs.select(fit, value="total").set_index("id")
    np.testing.assert_allclose(table["index"][total.index], total, atol=1e-5)
    assert mvgs.select(fit, value="breeding")["id"].tolist() != table.index.tolist()


def test_predict_gives_known_lines_their_own_effects(tmp_path):
    genotypes = trials.dosages(50, 60)
    records = trials.simulate(genotypes[:40], 2, replicates=2, line_variance=1)[0]
    fit = trials.fit(genotypes[:40], records, tolerance=0.05, line_effect=True)
    fit.save(tmp_path / "model.zarr")
    genotypes.to_csv(tmp_path / "lines.csv")
    run("predict", tmp_path, tmp_path / "lines.csv", "--out", tmp_path / "new.csv")
    table = pd.read_csv(tmp_path / "new.csv")
    own = np.vstack([fit.dataset["line_effects"], np.zeros((10, 2))]).ravel()
    assert own.std() > 0.1
    np.testing.assert_allclose(table["genetic_value"] - table["gebv"], own, atol=1e-4)


def test_the_command_writes_in_blocks_and_shows_a_screenful(tmp_path, monkeypatch, capsys):
    traits = [f"trait number {number}" for number in range(9)]
    fit = drawn_fit(90, traits, ("a", "b"), lines=[f"L{i}\x1b[2J" + "x" * i for i in range(90)])
    fit.save(tmp_path / "model.zarr")
    expected = mvgs.select(fit, {traits[4]: 1})
    monkeypatch.setattr(ordering, "_LEAST_BLOCK", 25)
    monkeypatch.setattr(ordering, "headroom", lambda cap: 0)
    monkeypatch.setattr(pool, "_VALUES_AT_ONCE", 130)
    monkeypatch.setattr(pool, "NAMES_AT_ONCE", 16)
    out, page = tmp_path / "ranked.csv", tmp_path / "report.html"
    run("select", tmp_path, "--index", f"{traits[4]}=1", "--out", out, "--report", page)
    pd.testing.assert_frame_equal(pd.read_csv(out), expected, check_dtype=False)
    assert traits[4] in page.read_text("utf-8")
    capsys.readouterr()
    run("select", tmp_path, "--index", f"{traits[4]}=1")
    screen = capsys.readouterr().out.splitlines()
    assert len(screen) <= 24 and max(map(len, screen)) <= 80 and "\x1b" not in "".join(screen)
    assert traits[4] in screen[0] and f"{expected[f'{traits[4]}_predicted'][0]:.2f}" in screen[1]


@pytest.mark.parametrize("source", ["markers", "kinship", "candidates"])
def test_a_list_of_close_relatives_is_warned_of(source):
    random = np.random.default_rng(0)
    parents, family = 2 * random.integers(0, 2, (10, 2, 200)), np.arange(150) // 15
    calls = np.where(random.random((150, 200)) < 0.5, parents[family, 0], parents[family, 1])
    genotypes = pd.DataFrame(calls, [f"L{i:03}" for i in range(150)]).add_prefix("M", axis=1)
    related = pd.DataFrame(trials.relationship(genotypes), genotypes.index, genotypes.index)
    records = trials.simulate(genotypes, 1, fill=1)[0]
    records["y0"] += 20 * (family == 3)
    inputs = {"kinship": related + 0.5} if source == "kinship" else {}
    fit = trials.fit(None if inputs else genotypes, records, max_sweeps=10, **inputs)
    options = {"candidates": genotypes} if source == "candidates" else {}
    for top, close in ((12, True), (100, False)):
        table = mvgs.select(fit, top=top, **options)
        among = related.loc[table["id"], table["id"]].to_numpy()
        expected = among[~np.eye(top, dtype=bool)].mean()
        # Two standard errors of a mean of 32 squares.
        assert table.attrs["mean_relationship"] == pytest.approx(expected, abs=among.mean() / 2)
        assert any("close relatives" in text for text in table.attrs["warnings"]) == close
