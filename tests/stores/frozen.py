"""What the tests of frozen models share."""

import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

import mvgs_dask as mvgs


def unzipped(name, tmp_path_factory):
    folder = tmp_path_factory.mktemp(name)
    with zipfile.ZipFile(Path(__file__).with_name(f"{name}.zip")) as zipped:
        zipped.extractall(folder)
    return folder


def opened_whole(path):
    """The model, which has every stored variable unchanged; and the store as xarray reads it."""
    model, stored = mvgs.load_fit(path), xr.open_zarr(path)
    for variable in stored.variables:
        np.testing.assert_array_equal(model.dataset[variable], stored[variable])
    return model, stored
