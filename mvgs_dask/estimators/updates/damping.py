"""Shorter steps for variances that swing from side to side.

MLGS scales its step by a smoothed curvature. Where records are few, the true one can be twice that
in some direction, so that every step overshoots; and momentum feeds the swing.
"""

import numpy as np

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.updates.momentum import Accelerated
from mvgs_dask.estimators.updates.update import VarianceUpdate, Wrapped
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.variances import Variances

_FIRST_SWEEP = 8  # before it, the variances are still finding their way
_OPPOSITE = -0.6  # a cosine; noise alone gives no less than -0.5
_SHORTER, _SHORTEST = 0.7, 0.3


def paced(update: VarianceUpdate, model: MixedModel) -> VarianceUpdate:
    """An update of MLGS with its momentum and its damping, which start together."""
    return Damped(Accelerated(update, model, _FIRST_SWEEP))


class Damped(Wrapped):
    """Each time that two updates in a row are nearly opposite, all further ones are shortened."""

    def restore(self, state: State | None) -> Variances:
        self._last = {name: own for name, own in (state or {}).items() if "damping_" in name}
        return super().restore(state)

    def for_sweep(self, variances: Variances, number: int) -> Variances:
        if number < _FIRST_SWEEP:
            return super().for_sweep(variances, number)
        now = _stacked(variances)
        step = now - self._last.get("damping_used", now)
        before = self._last.get("damping_step", step)
        share = float(self._last.get("damping_share", 1))
        if np.vdot(step, before) < _OPPOSITE * np.linalg.norm(step) * np.linalg.norm(before):
            share, kept = max(_SHORTER * share, _SHORTEST), np.zeros(step.shape, np.float32)
        else:
            kept = step.astype(np.float32)
        shortened = Variances(zip(variances, now - (1 - share) * step, strict=True))
        used = super().for_sweep(shortened, number)
        self._last = {
            "damping_used": _stacked(used),
            "damping_step": kept,
            "damping_share": np.array(share),
        }
        return used

    def state(self, variances: Variances) -> State:
        return super().state(variances) | self._last


def _stacked(variances: Variances) -> np.ndarray:
    return np.array(list(variances.values()))
