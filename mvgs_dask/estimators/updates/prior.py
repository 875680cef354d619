"""The inverse Wishart prior that MLGS gives each covariance.

Without one, the axes that the records tell least creep toward zero variance for hundreds of sweeps.
Near a singular covariance a step also barely turns the other axes, so their loadings get stuck.
"""

import numpy as np

from mvgs_dask.covariance.bending import bend, correlations
from mvgs_dask.covariance.compound import CompoundSymmetry
from mvgs_dask.covariance.link_strength import trait_and_env
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL

_FREEDOM = {"auto": 8.0, "diag": 0.0}  # the columns of `diag` are to borrow nothing
_WEAK_FREEDOM = 4.0  # over the number of trials, so that many trials give REML
_LEAST_EIGENVALUE = 0.05  # of the centre's correlations
# Where records barely tell a residual from a rough kernel, it would sink to where sweeps creep.
_LEAST_RESIDUAL = 0.05
_LEAST_LINE = 0.01  # below it, the main effect and the interaction trade places ever more slowly


class Prior:
    """`covariance` names the genetic structure, which the residual's prior follows."""

    def __init__(self, model: MixedModel, covariance: str, n_trials: int) -> None:
        self._weak = _WEAK_FREEDOM / n_trials
        self._genetic = _FREEDOM.get(covariance, self._weak)
        self._compound = CompoundSymmetry(*trait_and_env(model.design))
        self._counts, self._residual_units = model.design.counts, model.unit_variances[RESIDUAL]

    def of(self, term: Term, estimate: np.ndarray) -> tuple[np.ndarray, float]:
        """The centre for this estimate of a term, and its worth in exactly known effects."""
        if term.is_related:
            return self._evened(estimate, 1.0, 0.0), self._genetic
        if term.key == RESIDUAL:
            return self._evened(estimate, self._residual_units, _LEAST_RESIDUAL), self._genetic
        least = _LEAST_LINE if term.key.kind == "line" and self._genetic else 0.0
        return np.diag(np.maximum(estimate.diagonal(), least)), self._weak

    def _evened(self, estimate: np.ndarray, units: np.ndarray | float, least: float) -> np.ndarray:
        """The estimate's own compound symmetry, with each trait's mean variance."""
        variances = np.maximum(estimate.diagonal() * units, least)
        deviations = np.sqrt(self._compound.trait_means(variances, self._counts) / units)
        pattern = self._compound.pattern(correlations(estimate)[0], self._counts)
        return bend(pattern, _LEAST_EIGENVALUE)[0] * np.outer(deviations, deviations)
