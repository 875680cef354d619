"""The chance of each category of a threshold trait, from a value on the liability scale.

It is the mean over the fixed and other effects that the column's records met, of which a model
keeps some quantiles.
"""

import numpy as np
import xarray as xr
from scipy import special


def categories_of(model: xr.Dataset, column: int) -> np.ndarray:
    """The names of this column's categories; none if it has no probabilities."""
    if "category" not in model or np.isnan(model["liability_offset"].variable[column, 0]):
        return np.empty(0, object)
    return model["category"].to_numpy()[_of_trait(model, column)]


def probabilities(model: xr.Dataset, column: int, values: np.ndarray) -> np.ndarray:
    """Values x the column's categories."""
    upper = model["category_threshold"].to_numpy()[_of_trait(model, column)]
    offsets = model["liability_offset"].to_numpy()[column]
    below = sum(special.ndtr(upper - offset - values[:, None]) for offset in offsets)
    return np.diff(below / len(offsets), prepend=0)


def _of_trait(model: xr.Dataset, column: int) -> np.ndarray:
    return model["category_trait"].to_numpy() == model["trait"].to_numpy()[column]
