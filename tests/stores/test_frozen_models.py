"""Models of every shape, as commit 85dfd72 wrote them.

The archive also holds their simulated inputs, and what that commit made of each.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mvgs_dask as mvgs

MODELS = [
    *("kernels", "kinship", "identity", "sampled", "sampled-kernel"),
    *("loadings", "separable", "covariates"),
]


def predicted(name, model):
    return model.predict_with_reliability("kinship.csv" if name == "kinship" else "candidates.csv")


@pytest.fixture
def frozen(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format-1-models.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return np.load("expected.npz")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_whole_and_gives_the_same_results(name, frozen):
    model, stored = mvgs.load_fit(f"{name}.zarr"), xr.open_zarr(f"{name}.zarr")
    for variable in stored.variables:
        np.testing.assert_array_equal(model.dataset[variable], stored[variable])
    if name != "identity":
        found = predicted(name, model)
        for variable in ("gebv", "reliability"):
            np.testing.assert_allclose(found[variable], frozen[f"{name}-{variable}"], atol=2e-4)
    assert mvgs.select(model, {"y0": 1, "y1": -1})["index"].is_monotonic_decreasing
    mvgs.write_report(model, "report.html")
    model.save("again.zarr")
    rewritten = model.dataset.assign_attrs(format_version=3)
    xr.testing.assert_identical(mvgs.load_fit("again.zarr").dataset, rewritten)
