"""The inverse Wishart prior of MLGS, on the genetic and the residual covariances.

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
_NAMED_FREEDOM = 4.0  # over the number of trials: with many, a named structure is REML's
_LEAST_EIGENVALUE = 0.05  # of the centre's correlations
# Where records barely tell a residual from a rough kernel, it would sink to where sweeps creep.
_LEAST_RESIDUAL = 0.05


class Prior:
    """It is worth `freedom` exactly known effects. `covariance` names the genetic structure."""

    def __init__(self, model: MixedModel, covariance: str, n_trials: int) -> None:
        self.freedom = _FREEDOM.get(covariance, _NAMED_FREEDOM / n_trials)
        self._compound = CompoundSymmetry(*trait_and_env(model.design))
        self._counts, self._residual_units = model.design.counts, model.unit_variances[RESIDUAL]

    def centre(self, term: Term, estimate: np.ndarray) -> np.ndarray | None:
        """The estimate's own compound symmetry with each trait's mean variance, or None."""
        if not (self.freedom and (term.is_related or term.key == RESIDUAL)):
            return None
        units, least = (1.0, 0.0) if term.is_related else (self._residual_units, _LEAST_RESIDUAL)
        variances = np.maximum(estimate.diagonal() * units, least)
        deviations = np.sqrt(self._compound.trait_means(variances, self._counts) / units)
        pattern = self._compound.pattern(correlations(estimate)[0], self._counts)
        return bend(pattern, _LEAST_EIGENVALUE)[0] * np.outer(deviations, deviations)
