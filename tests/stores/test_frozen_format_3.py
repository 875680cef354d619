"""Models of format 3, with their simulated inputs and what was made of each."""

import subprocess
import sys

import numpy as np
import pytest

import mvgs_dask as mvgs
from tests.stores.frozen import opened_whole, unzipped

MODELS = [
    *("default", "genes", "weights", "means", "hybrids", "marker-curve"),
    *("maternal", "curve", "threshold", "single-step"),
]


def results(name, model):
    found = {"ranking": mvgs.select(model).sort_values("id").select_dtypes(float).to_numpy()}
    if name == "hybrids":
        found["new"] = model.predict_crosses("lines.csv")[["gebv", "genetic_value"]].to_numpy()
    elif "parent_rows" in model.dataset:
        found["new"] = model.predict(None, pedigree="calves.csv").to_numpy()
        found["crosses"] = mvgs.cross(model, require="year>=3")["usefulness"].to_numpy()
    elif name != "means":
        found["new"] = model.predict_with_reliability("candidates.csv").to_dataarray().to_numpy()
    if name in ("default", "genes", "weights", "single-step"):
        calls = "animals.csv" if name == "single-step" else "lines.csv"
        found["scan"] = mvgs.scan(model, calls)["z"].to_numpy()
    return found


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return unzipped("format-3-models", tmp_path_factory)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_whole_and_gives_the_same_results(name, archive, monkeypatch):
    monkeypatch.chdir(archive)
    model, stored = opened_whole(f"{name}.zarr")
    assert stored.attrs["format_version"] == 3
    assert all(len(model.table(table).columns) for table in model.table_names)
    expected = np.load("expected.npz")
    for part, values in results(name, model).items():
        np.testing.assert_allclose(values, expected[f"{name}-{part}"], atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("name", ["maternal", "single-step"])
def test_a_process_that_has_fitted_nothing_predicts_from_a_pedigree(name, archive):
    code = f"import mvgs_dask as m; m.load_fit('{name}.zarr').predict(None, pedigree='calves.csv')"
    done = subprocess.run([sys.executable, "-c", code], cwd=archive, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
