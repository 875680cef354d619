"""Models of earlier formats, brought up to today's as they are loaded.

What a format never held stays absent, as it is from a fit that was not asked for it.
"""

import numpy as np
import xarray as xr


def migrated(model: xr.Dataset) -> xr.Dataset:
    """The model with what today's readers take for granted."""
    if "line_effects" in model and "genetic_value" not in model:  # format 1
        # Line effects are unknown in environments without records.
        values = model["gebv"].to_numpy() + np.nan_to_num(model["line_effects"].to_numpy())
        model = model.assign(genetic_value=(model["gebv"].dims, values))
    if "standardised_covariance" in model:  # in format 1, all terms were in the breeding value
        attributes = model["standardised_covariance"].attrs
        attributes.setdefault("in_breeding_value", len(attributes["terms"]))
    if "group_readings" in model:  # format 2 had one kind of learning curve
        model["group_readings"].attrs.setdefault("kinds", 1)
    if "part_trait" not in model:  # before format 3, results were in the design's columns
        model = model.assign(
            {f"part_{name}": ("part", model[name].data) for name in ("trait", "env")}
        )
    return model
