"""Standard errors from the inverse of the information, by the delta method."""

import numpy as np
import xarray as xr

from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.estimators.reml.boundaries import PERFECT, at_zero
from mvgs_dask.estimators.reml.optimiser import Evaluate, ParameterVector
from mvgs_dask.estimators.standard_errors import error_variables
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
    spread = _Spread(information)
    stacks = vector.derivatives()
    ends = np.cumsum([len(stack) for stack in stacks])
    places = [slice(end - len(stack), end) for stack, end in zip(stacks, ends, strict=True)]
    n_genetic = sum(term.key.kind == "genetic" for term in model.terms)
    genetic, slopes = sum(matrices[:n_genetic]), np.concatenate(stacks[:n_genetic])
    absent = np.diagonal(genetic) == 0
    no_residual = at_zero(model, len(stacks) - 1, matrices[-1])

    shares = model.model.shares()
    variances = np.array(
        [shares[t.key] * m.diagonal() for t, m in zip(model.terms, matrices, strict=True)]
    )
    total = variances.sum(axis=0)
    heritability = variances[:n_genetic].sum(axis=0) / total
    of_heritability = [
        shares[term.key] * _diagonals(stack) * ((term.key.kind == "genetic") - heritability) / total
        for term, stack in zip(model.terms, stacks, strict=True)
    ]
    own = slice(0, len(slopes))
    correlation, of_correlation = _correlation_slopes(np.asarray(genetic), slopes)
    units = np.outer(model.design.scale, model.design.scale)
    errors = {
        "genetic_covariance_se": spread(slopes, own) * units,
        "residual_covariance_se": spread(stacks[-1], places[-1])
        * units
        * model.design.weight_units,
        "correlation_se": spread(of_correlation, own),
        "heritability_se": spread(np.concatenate(of_heritability), slice(None)),
    }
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


def _diagonals(stack: np.ndarray) -> np.ndarray:
    return stack.diagonal(axis1=1, axis2=2)


def _correlation_slopes(matrix: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variances = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf)
    scale = np.outer(variances**-0.5, variances**-0.5)
    relative = _diagonals(slopes) / (2 * variances)
    return matrix * scale, (slopes - matrix * (relative[:, :, None] + relative[:, None])) * scale


class _Spread:
    """The standard errors of functions, from their slopes in some of the parameters."""

    def __init__(self, information: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(information)
        flat = values < max(_FLAT, 1e-9 * values[-1])
        self._root, self._flat = vectors[:, ~flat] / np.sqrt(values[~flat]), vectors[:, flat]

    def __call__(self, slopes: np.ndarray, parameters: slice) -> np.ndarray:
        table = slopes.reshape(len(slopes), -1)
        errors = np.linalg.norm(self._root[parameters].T @ table, axis=0)
        errors[np.linalg.norm(self._flat[parameters].T @ table, axis=0) > 1e-2] = np.nan
        return errors.reshape(slopes.shape[1:])
