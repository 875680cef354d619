"""Stacked tables, variances that carry over, checks without genotypes, and what moved."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mvgs_dask as mvgs
from mvgs_storage.common.errors import InputError
from tests import trials

GENOTYPES = trials.dosages(150, 300)
RECORDS = trials.simulate(GENOTYPES, 4, line_variance=0.3)[0]
EARLIER = RECORDS[(RECORDS["env"] != "E3") & (RECORDS["line"] < "L0130")]
LATER = RECORDS.drop(EARLIER.index)


@pytest.fixture(scope="module")
def seasons():
    return trials.fit(GENOTYPES[:130], EARLIER), trials.fit(GENOTYPES, RECORDS)


def test_tables_are_stacked_by_column_name(seasons, tmp_path, mvgs_command):
    GENOTYPES.to_csv(tmp_path / "calls.csv")
    EARLIER.to_csv(tmp_path / "a.csv", index=False)
    LATER.iloc[:, ::-1].to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
    words = "fit calls.csv a.csv b.csv --id line --env env --trait y0 --kernel additive --out fit"
    mvgs_command(*words.split(), cwd=tmp_path)
    assert trials.error(mvgs.load_fit(tmp_path / "fit").gebv, seasons[1].gebv) < 0.01
    LATER.rename(columns={"env": "site"}).to_csv(tmp_path / "b.csv", index=False)
    refusal = mvgs_command(*words.split(), "--overwrite", cwd=tmp_path, status=2).stderr
    assert "b.csv" in refusal and "'env'" in refusal


def test_last_seasons_fit_carries_over_to_new_environments_and_lines(seasons):
    old, new = seasons
    warm = trials.fit(GENOTYPES, RECORDS, warm_start=old)
    assert trials.error(warm.gebv, new.gebv) < 0.01
    assert warm.summary["sweeps"] <= new.summary["sweeps"]
    known = trials.fit(GENOTYPES, RECORDS, variances=old)
    np.testing.assert_allclose(known.genetic_covariance[:3, :3], old.genetic_covariance, rtol=1e-4)
    assert np.corrcoef(known.gebv[:, 3], new.gebv[:, 3])[0, 1] > 0.9


def test_compare_shows_what_moved(seasons, tmp_path, mvgs_command):
    moved = mvgs.compare(*seasons, top=10).set_index("id")
    old, new = (mvgs.select(fit).set_index("id") for fit in seasons)
    assert set(moved.index[moved["top"] == "left"]) == set(old.index[:10]) - set(new.index[:10])
    assert set(moved.index[moved["top"] == "entered"]) == set(new.index[:10]) - set(old.index[:10])
    assert moved.attrs["correlations"]["index"] == pytest.approx(old["index"].corr(new["index"]))
    counts = LATER["line"].value_counts().reindex(moved.index, fill_value=0)
    assert list(moved["new_records"]) == list(counts)
    for name, fit in zip("ab", seasons, strict=True):
        fit.save(tmp_path / f"{name}.zarr")
    mvgs_command(
        *["compare", "a.zarr", "b.zarr", "--top", "10", "--out", "moved.csv"], cwd=tmp_path
    )
    assert list(pd.read_csv(tmp_path / "moved.csv")["id"]) == list(moved.index)
    with pytest.raises(InputError, match="share no trait"):
        mvgs.compare(seasons[0], trials.fit(GENOTYPES, RECORDS.rename(columns={"y0": "y1"})))


def test_a_check_without_genotypes_stays_in_through_its_records(seasons):
    means = RECORDS.groupby("env", as_index=False)["y0"].mean()
    check = means.assign(line="Check", y0=means["y0"] + 2)
    fit = trials.fit(GENOTYPES, pd.concat([RECORDS, check]))
    ranked = mvgs.select(fit, checks=["Check"]).set_index("id")
    assert ranked.loc["Check", "y0_percent_of_checks"] == pytest.approx(100)
    assert ranked.loc["Check", "y0_performance"] == pytest.approx(2, abs=0.7)
    assert trials.error(fit.gebv.sel(line=GENOTYPES.index.to_numpy()), seasons[1].gebv) < 0.03
    crosses = mvgs.cross(fit, GENOTYPES, parents=["Check", *GENOTYPES.index[:3]])
    assert len(crosses) == 3 and "Check" not in crosses.to_numpy()


def test_means_without_markers_are_fitted_as_env_plus_line():
    fit = mvgs.fit(None, RECORDS, id="line", env="env", traits="y0", kinship="identity")
    genetic, residual = (
        fit.genetic_covariance.to_numpy(),
        fit.dataset["residual_covariance"].to_numpy(),
    )
    lines, envs = (pd.get_dummies(RECORDS[name]).to_numpy(float) for name in ("line", "env"))

    def reml(line, error):
        inverse = np.linalg.inv(line * lines @ lines.T + error * np.eye(len(lines)))
        fixed, y = envs.T @ inverse @ envs, RECORDS["y0"].to_numpy()
        left = (inverse - inverse @ envs @ np.linalg.solve(fixed, envs.T @ inverse)) @ y
        return np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(fixed)[1] - y @ left, left

    best = np.exp(minimize(lambda logs: -reml(*np.exp(logs))[0], [0, 0]).x)
    np.testing.assert_allclose(genetic, best[0], rtol=0.01)
    np.testing.assert_allclose(residual.diagonal(), best[1], rtol=0.01)
    values = fit.gebv.sel(line=np.unique(RECORDS["line"]))[:, 0]
    assert trials.error(values, best[0] * lines.T @ reml(*best)[1]) < 0.01


def test_a_covariate_of_the_line_counts_in_its_prediction():
    height = pd.Series(np.random.default_rng(0).normal(size=150), GENOTYPES.index)
    records = RECORDS.assign(height=height[RECORDS["line"]].to_numpy())
    records["y0"] += 2 * records["height"] + 3 * records["stand"]
    ranked = mvgs.select(trials.fit(GENOTYPES, records, fixed="height + stand")).set_index("id")
    added = (ranked["y0_predicted"] - ranked["y0_performance"])[records["line"].unique()]
    assert np.polyfit(height[added.index], added, 1)[0] == pytest.approx(2, abs=0.3)
    assert added.corr(height) > 0.999


def test_long_trait_names_get_short_ones():
    long = "Grain yield - kg/ha|CO_321:0001218"
    records, options = RECORDS.rename(columns={"y0": long}), {"id": "line", "env": "env"}
    for given, name in ("Grain yield - kg/ha",) * 2, (f"gy={long}", "gy"), (long, long):
        fit = mvgs.fit(GENOTYPES, records, traits=given, method="pegs", **options)
        assert set(fit.dataset["trait"].to_numpy()) == {name}
