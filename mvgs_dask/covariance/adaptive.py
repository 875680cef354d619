"""The `auto` covariance of PEGS and THGS."""

import numpy as np

from mvgs_dask.covariance.bending import bend
from mvgs_dask.covariance.structures import structure_for
from mvgs_dask.design.design import Design


class Adaptive:
    """The moment estimate, pulled toward compound symmetry by as much as it is noisy."""

    name = "auto"

    def __init__(self, design: Design, effective_markers: float) -> None:
        self.size = design.n_columns
        self.bent = False
        self._target = structure_for("cs", design.traits, design.envs)
        draws = 1 / (1 / effective_markers + 1 / design.counts.mean())
        self._pull = (self.size - 1) / (self.size + 2 * draws)

    def observe(self, residual_variances: np.ndarray, current: np.ndarray) -> None:
        """Take the non-genetic variances and the covariance that this sweep was run with."""

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        target = self._target.project(moment, counts)
        return bend(moment + self._pull * (target - moment))[0]

    def describe(self) -> str:
        return f"auto: unstructured, pulled {self._pull:.0%} toward compound symmetry"
