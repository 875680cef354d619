"""A phenotype store and a model of format 1, which every release must open."""

from pathlib import Path

import numpy as np
import xarray as xr

import mvgs_dask as mvgs
from tests.trials import error

FROZEN = Path(__file__).with_name("format-1-fit")
OPTIONS = {"env": "env", "tolerance": 1e-5}


def test_the_model_opens_whole_and_predicts():
    model, stored = mvgs.load_fit(FROZEN), xr.open_zarr(FROZEN / "model.zarr")
    for name, variable in stored.variables.items():
        np.testing.assert_array_equal(model.dataset[name], variable)
    predicted = model.predict_with_reliability(FROZEN / "lines.csv")
    for name in ("gebv", "reliability"):
        np.testing.assert_allclose(predicted[name], stored[name], atol=1e-5)
    assert mvgs.select(model)["index"].is_monotonic_decreasing


def test_the_phenotype_store_gives_the_fit_of_its_table():
    stored, table = (
        mvgs.fit(FROZEN / "lines.csv", FROZEN / name, **OPTIONS)
        for name in ("trials.zarr", "trials.csv")
    )
    assert error(stored.gebv, table.gebv) < 1e-5
