"""A phenotype store, a model and checkpoints of format 1, which every release must open."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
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


@pytest.mark.parametrize("method, covariance", [("pegs", "auto"), ("reml", "cs")])
def test_the_checkpoints_resume_from_the_phenotype_store(method, covariance, tmp_path, caplog):
    saved = shutil.copytree(FROZEN / f"{method}-checkpoint", tmp_path / "checkpoint")
    options = OPTIONS | {"method": method, "covariance": covariance}
    with caplog.at_level(logging.INFO, "mvgs"):
        resumed = mvgs.fit(
            FROZEN / "lines.csv", FROZEN / "trials.zarr", checkpoint=saved, **options
        )
    fresh = mvgs.fit(FROZEN / "lines.csv", FROZEN / "trials.csv", **options)
    assert "Resuming" in caplog.text and resumed.converged
    assert error(resumed.gebv, fresh.gebv) < 1e-3
