"""The estimates that have standard errors, and the variables of a fit that hold those."""

from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.variances import Variances

_STEP = 1e-6


def reported(model: MixedModel, variances: Variances) -> dict[str, np.ndarray]:
    """What a fit reports, in the traits' units, under the names of the standard errors."""
    heritability = model.heritability(variances)
    variances = model.in_units(variances)
    genetic = np.sum(variances.genetic, axis=0)
    deviations = np.sqrt(np.maximum(genetic.diagonal(), 1e-150))
    correlation = genetic / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    return {
        "genetic_covariance_se": genetic,
        "residual_covariance_se": variances.residual,
        "heritability_se": heritability,
        "correlation_se": correlation,
    }


def slopes(
    model: MixedModel, variances: Variances, change: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Of what is `reported`, along a change in each term's Sigma."""
    pairs = list(zip(variances.items(), change, strict=True))
    ahead, behind = (
        reported(model, Variances({key: own + step * more for (key, own), more in pairs}))
        for step in (_STEP, -_STEP)
    )
    return {name: (ahead[name] - behind[name]) / (2 * _STEP) for name in ahead}


def error_variables(errors: dict[str, np.ndarray], **attributes: Any) -> xr.Dataset:
    """From the standard errors of what is `reported`."""
    errors = errors | {
        "genetic_se": errors["genetic_covariance_se"].diagonal().copy(),
        "residual_se": errors["residual_covariance_se"].diagonal().copy(),
    }
    dims = "column", "column_2"
    return xr.Dataset({name: (dims[: own.ndim], own, attributes) for name, own in errors.items()})
