"""Cross-validation, and environments without records."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mvgs_dask as mvgs
from mvgs_dask.cli.main import main
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.engine.checkpoints import Checkpoints
from mvgs_dask.workflow.validation.folds import assign_folds
from mvgs_dask.workflow.validation.schemes import Scheme
from mvgs_storage.common.errors import Notes
from tests import trials

GENOTYPES = trials.dosages(100, 80)
RECORDS = trials.simulate(GENOTYPES, 4, 2, replicates=2, missing=0.1)[0]
RECORDS["year"] = RECORDS["env"].map({"E0": 2020, "E1": 2020, "E2": 2021, "E3": 2021})
SCHEMES = {"cv1": {"folds": 2}, "cv2": {"folds": 2}, "cv0": {"leave_out": "year"}}


def validate(records, scheme, **options):
    names = {"id": "line", "env": "env", "traits": trials.traits_of(records.drop(columns="year"))}
    return mvgs.cross_validate(GENOTYPES, records, scheme=scheme, **names, **options)


@pytest.mark.parametrize(
    "scheme, unit", [("cv1", ["id"]), ("cv2", ["id", "env"]), ("cv0", ["env"])]
)
def test_whole_cells_are_held_out_and_nothing_of_them_reaches_the_fit(scheme, unit):
    options = SCHEMES[scheme] | {"fixed": "stand", "tolerance": 0.05}
    first = validate(RECORDS, scheme, **options).predictions
    assert (first.groupby(unit, observed=True)["fold"].nunique() == 1).all()
    assert len(first) == RECORDS[["y0", "y1"]].count().sum()
    held = first["fold"] == first["fold"][0]
    cells = pd.MultiIndex.from_frame(first.loc[held, ["id", "env"]].astype(str))
    changed = RECORDS.copy()
    changed.loc[pd.MultiIndex.from_frame(RECORDS[["line", "env"]]).isin(cells), ["y0", "y1"]] *= -5
    second, names = validate(changed, scheme, **options).predictions, ["gebv", "gebv_univariate"]
    pd.testing.assert_frame_equal(first.loc[held, names], second.loc[held, names], check_exact=True)
    assert not np.allclose(first.loc[~held, names], second.loc[~held, names])


def test_a_fold_is_a_fit_without_its_records(tmp_path, mvgs_command):
    records = trials.simulate(GENOTYPES, 3, genetic=trials.compound(3, 0.9))[0]
    GENOTYPES.to_csv(tmp_path / "lines.csv")
    records.to_csv(tmp_path / "trials.csv", index=False)
    options = ["--env", "env", "--trait", "y0", "--scheme", "cv2", "--tolerance", 1e-5]
    mvgs_command("cv", "lines.csv", "trials.csv", *options, "--out", "cv", cwd=tmp_path)
    table, accuracy = (
        pd.read_csv(tmp_path / "cv" / f"{n}.csv") for n in ("predictions", "accuracy")
    )
    table = records.merge(table, left_on=["line", "env"], right_on=["id", "env"])
    held = table[table["fold"] == 1]
    for name, covariance in (("gebv", "auto"), ("gebv_univariate", "diag")):
        fit = trials.fit(
            GENOTYPES,
            table[table["fold"] != 1],
            covariance=covariance,
            kernels="auto",
            marker_weights="auto",
            tolerance=1e-5,
        )
        expected = fit.gebv.to_series()[list(zip(held["line"], held["env"], strict=True))]
        assert trials.error(held[name], expected) < 1e-3
    within = [rows["predicted"].corr(rows["y0"]) for _, rows in table.groupby("env")]
    np.testing.assert_allclose(accuracy["accuracy"], within, atol=1e-5)
    assert accuracy["accuracy"].mean() > accuracy["accuracy_univariate"].mean()
    assert "univariate" in (tmp_path / "cv" / "report.html").read_text()


def seasons(progress=0.0):
    """Four years of two trials. Lines enter in cohorts of 25, and stay for two years."""
    records = trials.simulate(GENOTYPES, 8, fill=1, replicates=2, line_variance=1)[0]
    records["year"] = 8 + records["env"].str[1].astype(int) // 2  # as text, 10 sorts before 8
    cohort = 8 + records["line"].str[1:].astype(int) // 25
    records["y0"] += progress * cohort
    return records[(records["year"] - cohort).isin([0, 1])].reset_index(drop=True)


def forward(records, **options):
    options = {"id": "line", "traits": "y0", "time": "year", "tolerance": 0.05} | options
    return mvgs.cross_validate(GENOTYPES, records, scheme="forward", **options)


@pytest.mark.parametrize("options", [{"env": "env"}, {"fixed": "C(year) + stand"}])
def test_scrambling_the_later_years_leaves_forward_predictions_unchanged(options):
    records, random = seasons(), np.random.default_rng(0)
    later = records["year"] >= 10
    scrambled = records.copy()
    scrambled.loc[later, "y0"] = 7 * random.permutation(records.loc[later, "y0"])
    first, second = (forward(table, **options).predictions for table in (records, scrambled))
    assert first["fold"].astype(int).tolist() == records.query("year > 8")["year"].tolist()
    names = ["gebv", "gebv_univariate", "genetic_value", "genetic_value_univariate"]
    safe = first["fold"] != "11"
    assert first[names].notna().all(axis=None)
    pd.testing.assert_frame_equal(first.loc[safe, names], second.loc[safe, names], check_exact=True)
    assert not np.allclose(first.loc[~safe, names], second.loc[~safe, names])


def test_forward_is_a_fit_to_the_earlier_years_with_new_and_tested_lines_apart(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    records = seasons()
    GENOTYPES.to_csv("lines.csv")
    records.to_csv("plots.csv", index=False)
    options = "--trait y0 --fixed C(env) --scheme forward --time year --tolerance 1e-5"
    with pytest.raises(SystemExit, match="^0$"):  # MLGS would draw other trials in each fold
        main(f"cv lines.csv plots.csv {options} --method pegs --out cv".split())
    assert "from the earlier ones alone" in capsys.readouterr().err
    assert "each year have been predicted" in (tmp_path / "cv" / "report.html").read_text()
    table = pd.read_csv("cv/predictions.csv").query("fold == 10")
    accuracy = pd.read_csv("cv/accuracy.csv")
    assert list(accuracy)[:6] == ["trait", "env", "n", "accuracy", "accuracy_univariate", "slope"]
    assert accuracy["time"].tolist() == [9, 10, 11]
    earlier, row = records.query("year < 10"), accuracy.iloc[1]
    keywords = {"env": None, "traits": "y0", "fixed": "C(env)", "tolerance": 1e-5}
    fit = trials.fit(GENOTYPES, earlier, method="pegs", **keywords)
    whole = (fit.gebv + fit.dataset["line_effects"]).sel(line=table["id"].to_numpy())[:, 0]
    assert trials.error(table["genetic_value"], whole) < 1e-3
    tested = table["id"].isin(earlier["line"])
    assert table["status"].eq("tested").equals(tested)
    errors = {}
    for status, own in (("new", table[~tested]), ("tested", table[tested])):
        line = stats.linregress(own["predicted"], own["observed"])
        found = row[[f"n_{status}", f"accuracy_{status}", f"slope_{status}"]].tolist()
        assert found == pytest.approx([len(own), line.rvalue, line.slope], abs=1e-5)
        errors[status] = (own["predicted"] - own["observed"]).mean()
    assert row["bias"] == pytest.approx(errors["new"] - errors["tested"], abs=1e-5)
    assert accuracy["accuracy"].mean() > accuracy["accuracy_gebv"].mean()


@pytest.mark.parametrize("retested", [True, False])
def test_progress_that_the_markers_miss_shows_as_bias(retested):
    records = seasons()
    first_year = records.groupby("line")["year"].transform("min")
    records = records if retested else records[records["year"] == first_year]
    better = records.assign(y0=records["y0"] + 2 * (first_year == 11))
    plain, shifted = (forward(table).accuracy["bias"] for table in (records, better))
    np.testing.assert_allclose(shifted - plain, [0, 0, -2], atol=1e-5)
    if not retested:  # the years' effects then take up the progress, and nothing can show it
        assert forward(better, fixed="C(year)").accuracy["bias"].isna().all()


def test_a_dropped_outlier_is_neither_scored_nor_fitted():
    records = seasons()
    slip = records.query("year == 9").index[3]
    spoilt, without = records.copy(), records.drop(slip)
    spoilt.loc[slip, "y0"] *= 100
    found, expected = (forward(t, env="env", outliers="drop") for t in (spoilt, without))
    assert found.predictions["observed"].isna().sum() == 1
    pd.testing.assert_frame_equal(found.accuracy, expected.accuracy, atol=1e-5)


def test_a_first_year_that_is_too_small_is_reported():
    records = seasons().query("year < 10")
    records.loc[0, "year"] = 7
    result = forward(records)
    assert "before '8' cannot be fitted" in " ".join(result.summary["warnings"])
    assert result.accuracy["accuracy"].isna().tolist() == [True, False]
    with pytest.raises(mvgs.InputError, match="before '8' cannot be fitted"):
        forward(records.query("year < 9"))


@pytest.mark.parametrize(
    "times",
    [
        ["-1", "0.25", "0.5", "10"],
        ["C8", "C9", "C10", "C11"],
        ["2019-12-01", "2020-02-01", "2020-10-01", "2021-01-01"],
        ["2019A", "2019B", "2020A", "2020B"],
    ],
)
def test_times_come_in_their_own_order(times):
    table = seasons().assign(year=lambda rows: np.array(times)[rows["year"] - 8])
    options = RecordOptions(id="line", traits=("y0",))
    records = read_records(table, None, options, Notes(), groups=("year",))
    assert assign_folds(records, Scheme("forward", time="year"), 0, Notes()).names == times[1:]


@pytest.mark.parametrize(
    "times, message",
    [
        (["spring 2020", "autumn 2020", "spring 2021", "autumn 2021"], "no certain order"),
        (["01/02/2020", "01/01/2021", "01/02/2021", "01/03/2021"], "no certain order"),
        (["2020"] * 4, "one value only"),
        (["2020", "", "2022", "2023"], r"no value in 'year'; the first is in The table, row 101"),
    ],
)
def test_unusable_times_are_refused(times, message):
    with pytest.raises(mvgs.InputError, match=message):
        forward(seasons().assign(year=lambda rows: np.array(times)[rows["year"] - 8]))


@pytest.mark.parametrize(
    "scheme, options, message",
    [
        ("forward", {}, "needs"),
        ("forward", {"time": "year", "folds": 3}, "goes by time"),
        ("cv1", {"time": "year"}, "belongs to"),
        ("cv2", {"group": "year"}, "within families"),
        ("cv1", {"group": "year", "folds": 3}, "the 2 values of 'year'"),
        ("cv1", {"group": "yaer"}, "Did you mean 'year'"),
    ],
)
def test_options_of_another_scheme_are_refused(scheme, options, message):
    with pytest.raises(mvgs.InputError, match=message):
        validate(RECORDS, scheme, **options)


def test_families_are_held_out_whole_and_scored_within():
    records = trials.simulate(GENOTYPES, 2)[0]
    family = records["line"].str[1:].astype(int) % 4
    records["family"] = family.where(records["line"] > "L0003").map(dict(enumerate("ABCD")))
    records["y0"] += 3 * family
    options = {"id": "line", "env": "env", "traits": "y0", "scheme": "cv1", "tolerance": 0.05}
    grouped = mvgs.cross_validate(GENOTYPES, records, group="family", folds=2, **options)
    table = grouped.predictions
    assert len(table) == records["family"].count() and (table["status"] == "new").all()
    assert (table.groupby("group")["fold"].nunique() == 1).all() and table["fold"].nunique() == 2
    mixed = mvgs.cross_validate(GENOTYPES, records, within="family", **options)
    for row, (_, held) in zip(
        mixed.accuracy.itertuples(), mixed.predictions.dropna().groupby("env"), strict=True
    ):
        families, values = (
            pd.get_dummies(held["group"], dtype=float),
            held[["observed", "predicted"]],
        )
        left = values.to_numpy() - families.to_numpy() @ np.linalg.lstsq(families, values)[0]
        assert row.accuracy_within == pytest.approx(np.corrcoef(left.T)[0, 1], abs=1e-5)
        assert row.accuracy_within < row.accuracy - 0.2


def test_a_finished_fold_is_not_fitted_again(tmp_path):
    options = {"folds": 2, "tolerance": 0.05, "checkpoint": tmp_path}
    result = validate(RECORDS, "cv2", **options)
    first, checkpoints = result.predictions, Checkpoints(tmp_path, result.summary["identity"])
    saved = checkpoints.load("fold-0")
    checkpoints.save("fold-0", saved | {"genetic_values": saved["genetic_values"] + 1})
    second = validate(RECORDS, "cv2", **options).predictions
    moved = second["genetic_value"] - first["genetic_value"]
    np.testing.assert_allclose(moved, first["fold"] == "1", atol=1e-5)


def test_covariates_predict_an_environment_without_records(tmp_path):
    genotypes, drought = trials.dosages(200, 80), np.linspace(-1.5, 1.5, 10)
    genetic = 0.5 + np.outer(drought, drought) + 0.05 * np.eye(10)
    records, truth = trials.simulate(genotypes, 10, genetic=genetic)
    covariates = pd.DataFrame({"env": [f"E{k}" for k in range(10)], "drought": drought})
    covariates["noise"] = np.random.default_rng(0).normal(size=10)
    covariates.to_csv(tmp_path / "sites.csv", index=False)
    fit = trials.fit(genotypes, records.query("env != 'E0'"), env_covariates=tmp_path / "sites.csv")
    new = fit.gebv.sel(column="E0")
    assert np.corrcoef(new, truth[:, 0])[0, 1] > 0.85
    assert np.corrcoef(fit.gebv.drop_sel(column="E0").mean("column"), truth[:, 0])[0, 1] < 0.5
    assert trials.error(fit.predict(genotypes).sel(column="E0"), new) < 1e-4
    options = {"env": "env", "traits": "y0", "scheme": "cv0", "tolerance": 0.02}
    accuracy = mvgs.cross_validate(
        genotypes, records, env_covariates=covariates, **options
    ).accuracy
    assert accuracy["accuracy"].mean() > accuracy["accuracy_univariate"].mean() + 0.15
