"""Cross-validation, and environments without records."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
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
            GENOTYPES, table[table["fold"] != 1], covariance=covariance, tolerance=1e-5
        )
        expected = fit.gebv.to_series()[list(zip(held["line"], held["env"], strict=True))]
        assert trials.error(held[name], expected) < 1e-3
    within = [rows["gebv"].corr(rows["y0"]) for _, rows in table.groupby("env")]
    np.testing.assert_allclose(accuracy["accuracy"], within, atol=1e-5)
    assert accuracy["accuracy"].mean() > accuracy["accuracy_univariate"].mean()
    assert "univariate" in (tmp_path / "cv" / "report.html").read_text()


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
