"""Looking up a fit's own lines, in a model that may be too large to hold."""

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_storage.stores.spill import read_rows

NAMES_AT_ONCE = 2**16


def genetic_values(dataset: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    """All genetic terms and the line effect of a fit's lines, for ascending rows."""
    return read_rows(dataset.get("genetic_value", dataset["gebv"]), rows)


def has_other_values(dataset: xr.Dataset) -> bool:
    """Whether the lines' genetic values differ from their breeding values."""
    return "genetic_value" in dataset


def rows_of(dataset: xr.Dataset, names: np.ndarray) -> np.ndarray:
    """Each name's row among the dataset's lines, or -1. Those may be too many to hold at once."""
    rows = np.full(len(names), -1)
    if not len(names):
        return rows
    index = pd.Index(names, object)
    for tile in row_tiles(dataset.sizes["line"], 1, NAMES_AT_ONCE):
        places = index.get_indexer(dataset["line"].variable[tile].to_numpy().astype(object))
        rows[places[places >= 0]] = tile.start + np.flatnonzero(places >= 0)
    return rows
