"""What --outliers warn, drop and keep do."""

import json

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.fit import fit_to_folder
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.results import residual_table
from tests.outliers.plots_with_errors import field_trial, fitted, named

OPTIONS = {"id": "line", "env": "env", "traits": ["y"], "threads": 1}


@pytest.fixture(scope="module")
def trial():
    """A slipped decimal, and a lesser error in the same column that it hides."""
    genotypes, plots = field_trial(5, lines=60, h2=0.9, correlation=0.9)
    lesser = plots["y"][:60].idxmin()
    plots.loc[lesser, "y"] += 4
    plots.loc[7, "y"] = 1160
    return genotypes, plots, {7, lesser}


def results(trial, folder, **options):
    genotypes, plots, _ = trial
    plots.to_csv(folder / "plots.csv", index=False)
    fit_to_folder(genotypes, folder / "plots.csv", folder / "out", **OPTIONS | options)
    summary = json.loads((folder / "out/summary.json").read_text("utf-8"))
    return pd.read_csv(folder / "out/residuals.csv"), summary


def test_a_fit_names_the_row_of_the_file_and_offers_to_drop_it(trial, tmp_path):
    table, summary = results(trial, tmp_path, outliers="warn")
    assert " ".join(table) == "row id trait env observed fitted studentised outlier"
    assert list(table["row"]) == list(range(2, 182))
    assert table[table["outlier"]].iloc[0, :5].tolist() == [9, "L7", "y", "E0", 1160]
    (warning,) = (text for text in summary["warnings"] if "outlier" in text)
    assert "row 9 (L7 in E0): y 1160" in warning and "--outliers drop" in warning
    mvgs.write_report(mvgs.load_fit(tmp_path / "out"), page := tmp_path / "again.html")
    assert 'id="outlier-table"' in page.read_text("utf-8")


def test_keep_marks_them_in_silence_and_neither_changes_the_fit(trial):
    kept, warned = (fitted(*trial[:2], outliers=policy) for policy in ("keep", "warn"))
    assert 7 in named(kept) and not any("outlier" in text for text in kept.summary["warnings"])
    np.testing.assert_array_equal(kept.gebv, warned.gebv)
    with pytest.raises(mvgs.InputError, match="Did you mean 'drop'"):
        fitted(*trial[:2], outliers="drops")


@pytest.mark.parametrize("method", ["pegs", "thgs", "reml"])
def test_drop_gives_the_fit_of_the_other_records(trial, method):
    genotypes, plots, bad = trial
    fit = fitted(genotypes, plots, outliers="drop", method=method)
    clean = fitted(genotypes, plots.drop(index=bad), method=method)
    np.testing.assert_allclose(fit.gebv, clean.gebv, atol=1e-5)
    summary = fit.summary
    assert named(fit) == bad and summary["n_records"] == 178
    assert [(entry["why"], entry["count"]) for entry in summary["dropped"]] == [("outliers", 2)]
    assert summary["warnings"][:-1] == clean.summary["warnings"]
    table = residual_table.stored_residuals(fit.dataset)
    assert len(table) == 180 and set(table["row"][table["dropped"]] - 1) == bad


def test_an_interrupted_refit_resumes_without_the_earlier_fits(trial, tmp_path, monkeypatch):
    genotypes, plots, bad = trial
    monkeypatch.setenv("MVGS_CHECKPOINT_SECONDS", "0")
    sizes, estimate = [], Problem.estimate

    def interrupted(problem):
        sizes.append(problem.design.n_observations)
        solution = estimate(problem)
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return solution

    monkeypatch.setattr(Problem, "estimate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted(genotypes, plots, outliers="drop", checkpoint=tmp_path)
    resumed = fitted(genotypes, plots, outliers="drop", checkpoint=tmp_path)
    assert sizes == [179, 178, 178] and named(resumed) == bad
    np.testing.assert_allclose(
        resumed.gebv, fitted(genotypes, plots.drop(index=bad)).gebv, atol=5e-3
    )


def test_past_the_limit_only_the_outliers_are_written(trial, tmp_path, monkeypatch):
    monkeypatch.setattr(residual_table, "MOST_RESIDUALS", 100)
    monkeypatch.setattr(residual_table, "_SAMPLE", 50)
    table, _ = results(trial, tmp_path, outliers="drop")
    assert set(table["row"] - 2) == trial[2]
    assert mvgs.load_fit(tmp_path / "out").dataset.sizes["record"] == 52
