"""Models of format 2, with their simulated inputs and what was made of each."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mvgs_dask as mvgs
from tests.trials import error

RECORDS = {"id": "line", "env": "env", "traits": ["y0", "y1"], "covariance": "cs"}
HYBRIDS = {"id": None, "female": "female", "male": "male", "traits": "y0"}
MODELS = {  # the genotypes, the records and further options
    "mlgs": (
        "lines.csv",
        "trials.csv",
        {"method": "mlgs", "reliability": "approximate", "covariance": "diag"},
    ),
    "mixture": ("lines.csv", "sheets.zarr", {"kernels": "auto", "env": "sheet"}),
    "blocks": ("lines.csv", "trials.csv", {"random": "block", "random_covariance": "us"}),
    "trend": ("lines.csv", "trials.csv", {"spatial": "row,col", "traits": "y0"}),
    "single-step": ("half.csv", "trials.csv", {"pedigree": "pedigree.csv", "traits": "y0"}),
    "hybrids": ("lines.csv", "hybrids.csv", HYBRIDS),
}


def fit(genotypes, records, options, **more):
    return mvgs.fit(genotypes, records, **RECORDS | options | more)


def predicted(name, model):
    if name == "hybrids":
        return model.predict_crosses("lines.csv")[["gebv", "genetic_value"]].to_numpy()
    found = model.predict_with_reliability("candidates.csv")
    return found[["gebv", "reliability", "genetic_value"]].to_dataarray().to_numpy()


@pytest.fixture
def frozen(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format-2-models.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return np.load("expected.npz")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_whole_and_gives_the_same_results(name, frozen):
    model, stored = mvgs.load_fit(f"{name}.zarr"), xr.open_zarr(f"{name}.zarr")
    for variable in stored.variables:
        np.testing.assert_array_equal(model.dataset[variable], stored[variable])
    np.testing.assert_allclose(predicted(name, model), frozen[name], atol=2e-4)
    ranking = mvgs.select(model, value="breeding")
    np.testing.assert_allclose(ranking["index"], frozen[f"{name}-index"], atol=2e-4)
    model.save("again.zarr")
    rewritten = model.dataset.assign_attrs(format_version=3)
    xr.testing.assert_identical(mvgs.load_fit("again.zarr").dataset, rewritten)


def test_a_phenotype_store_keeps_its_sheets(frozen):
    genotypes, store, options = MODELS["mixture"]
    options = options | {"kernels": "additive", "reliability": "none"}
    from_store = fit(genotypes, store, options)
    assert error(from_store.gebv, fit(genotypes, "trials.csv", options, env="env").gebv) < 1e-5


def test_the_checkpoint_of_another_release_starts_afresh(frozen, caplog):
    resumed = fit("lines.csv", "trials.csv", {}, checkpoint="pegs-checkpoint")
    assert "of another release, so the run starts afresh" in caplog.text
    np.testing.assert_array_equal(resumed.gebv, fit("lines.csv", "trials.csv", {}).gebv)
