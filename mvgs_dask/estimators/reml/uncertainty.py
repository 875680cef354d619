"""Standard errors from the inverse of the information, by the delta method."""

import numpy as np
import xarray as xr

from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.estimators.reml.boundaries import PERFECT, at_zero
from mvgs_dask.estimators.reml.optimiser import Evaluate, ParameterVector
from mvgs_dask.estimators.standard_errors import error_variables, reported, slopes
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.interface import Likelihood
from mvgs_storage.common.errors import Notes

_FLAT = 1e-4  # information below this gives a standard error of 100 standard deviations
_DIFFERENCE = 1e-6


def average_information(vector: ParameterVector, point: Likelihood) -> np.ndarray:
    information = point.information(point.variates(vector.derivatives()))
    return information - vector.curvature(point.gradients())


def observed_information(vector: ParameterVector, point: Likelihood, at: Evaluate) -> np.ndarray:
    """Minus the Hessian, from differences of the exact gradient: one evaluation per parameter."""
    gradients = point.gradients()
    rows = [
        vector.score(gradients) - vector.score(at(vector.moved(step)).gradients())
        for step in _DIFFERENCE * np.eye(vector.size)
    ]
    information = np.array(rows) / _DIFFERENCE
    return (information + information.T) / 2 - vector.curvature(gradients)


def standard_errors(
    model: ParametrisedModel,
    vector: ParameterVector,
    matrices: list[np.ndarray],
    information: np.ndarray,
    notes: Notes,
) -> xr.Dataset:
    """In the traits' units; NaN on a boundary, and for what the data cannot determine."""
    whole, spread = model.model, _Spread(information)
    variances = Variances(zip((term.key for term in model.terms), matrices, strict=True))
    fitted, nothing = reported(whole, variances), [0 * matrix for matrix in matrices]
    heritability, correlation = fitted["heritability_se"], fitted["correlation_se"]
    absent = fitted["genetic_covariance_se"].diagonal() == 0
    is_zero = np.diag(at_zero(model, len(matrices) - 1, matrices[-1]) * 1.0)
    no_residual = whole.read_covariance(model.terms[-1], is_zero).diagonal() > 0
    found = [
        slopes(whole, variances, [*nothing[:at], change, *nothing[at + 1 :]])
        for at, stack in enumerate(vector.derivatives())
        for change in stack
    ]
    errors, scale = {}, whole.reported.scale
    for name in fitted:
        unit = np.outer(scale, scale) if "covariance" in name else 1
        table = np.array([own[name] for own in found]) / unit
        if name == "correlation_se":
            table[:, absent[:, None] | absent] = 0
        errors[name] = spread(table) * unit
    if any(np.isnan(values).any() for values in errors.values()):
        notes.warn(
            "The records cannot tell some variance parameters apart, so their estimates are "
            "arbitrary and have no standard error. Fewer terms, a simpler covariance or "
            "replicated lines would mend that."
        )
    errors["correlation_se"][abs(correlation) > PERFECT] = np.nan
    np.fill_diagonal(errors["correlation_se"], 0)
    errors["heritability_se"][absent | (heritability > PERFECT)] = np.nan
    for name in ("genetic_covariance_se", "correlation_se"):
        errors[name][absent[:, None] | absent] = np.nan
    errors["residual_covariance_se"][no_residual[:, None] | no_residual] = np.nan
    return error_variables(errors)


class _Spread:
    """The standard errors of functions, from their slopes in the parameters."""

    def __init__(self, information: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(information)
        flat = values < max(_FLAT, 1e-9 * values[-1])
        self._root, self._flat = vectors[:, ~flat] / np.sqrt(values[~flat]), vectors[:, flat]

    def __call__(self, slopes: np.ndarray) -> np.ndarray:
        table = slopes.reshape(len(slopes), -1)
        errors = np.linalg.norm(self._root.T @ table, axis=0)
        errors[np.linalg.norm(self._flat.T @ table, axis=0) > 1e-2] = np.nan
        return errors.reshape(slopes.shape[1:])
