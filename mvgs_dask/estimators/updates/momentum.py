"""Momentum along the slow drift of variances that the data barely determine.

In a small environment, genetic and residual variance trade places at a rate near 1 per sweep.
Nesterov's momentum on log variances and correlations takes about the square root of those sweeps,
and leaves the fixed point where it is. It starts afresh when updates point backward or grow.

A fit that this has not settled goes on with plain updates, and a leap after each run of them.
"""

import numpy as np

from mvgs_dask.covariance.bending import bend, correlations, is_bent
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.updates.creeping import lengthened
from mvgs_dask.estimators.updates.extrapolation import leap
from mvgs_dask.estimators.updates.update import VarianceUpdate, Wrapped
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.variances import Variances

FIRST_SWEEP = 16  # by then the effects follow the variances closely
_MOST_LOG_STEP = 0.3
_MANY_STEPS = 8
_MOST_GROWTH = 3  # of the updates, beyond which the variances are spiralling outward
_LONGEST_MEMORY = 40  # sweeps
_FADE = 0.6  # of that, after each overshoot: full momentum can swing for ever
FIRST_RUN = 100  # the sweep from which leaps take the place of momentum
_RUN, _WATCHED = 23, range(6, 23, 2)  # in its first sweeps the effects catch up with a leap
_MOST_LEAPING_COLUMNS = 200  # so that the iterates of a run take little memory


class Accelerated(Wrapped):
    """Another update, with momentum from sweep `first` on."""

    def __init__(
        self, inner: VarianceUpdate, model: MixedModel, first: float | None = None
    ) -> None:
        super().__init__(inner)
        self._terms, self._units = model.terms, model.unit_variances
        self._free = np.array([not term.is_related for term in model.terms])
        self._first = FIRST_SWEEP if first is None else first
        self._last: State = {}
        self._first_run = FIRST_RUN if model.design.n_columns <= _MOST_LEAPING_COLUMNS else np.inf
        self._braked = False  # whether the last step lost much momentum, or was a leap

    def restore(self, state: State | None) -> Variances:
        saved = state or {}
        self._last = {name: value for name, value in saved.items() if name.startswith("momentum_")}
        self._braked = False
        return self._inner.restore(state)

    @property
    def swings(self) -> bool:
        return bool(self._last)

    @property
    def jolted(self) -> bool:
        return self._braked or self._inner.jolted

    @property
    def unseen_error(self) -> float:
        """The size of the last leap: a drift can hide under its wake."""
        return float(self._last.get("momentum_leap", 0))

    def state(self, variances: Variances) -> State:
        return self._inner.state(variances) | self._last

    def for_sweep(self, variances: Variances, number: int) -> Variances:
        if number < self._first:
            return variances
        if number >= self._first_run:
            return self._in_a_run(variances, (number - FIRST_RUN) % _RUN)
        matrices, last = [term.distinct(variances[term.key]) for term in self._terms], self._last
        now, steps = _coordinates(matrices), 1
        change = now - last.get("momentum_previous", now)
        update = least = np.inf
        if "momentum_values" in last:
            update = float(np.linalg.norm(_values(matrices) - last["momentum_values"]))
            least = float(last["momentum_least_update"])
        if last:
            fast = last["momentum_steps"] >= _MANY_STEPS
            backward = change @ (now - last["momentum_used"]) < 0
            stop = backward or (fast and update > _MOST_GROWTH * least)
            steps = 0 if stop else int(last["momentum_steps"]) + 1
            self._braked = bool(stop and fast)
        if any(map(is_bent, variances.related)):  # bending has kinks, around which it would circle
            steps = min(steps, 1)
        brakes = int(last.get("momentum_brakes", 0)) + self._braked
        memory = min(steps, _LONGEST_MEMORY * _FADE**brakes)
        runs = np.zeros(len(matrices))
        if "momentum_sizes" in last:
            shifts, runs = lengthened(
                self._sizes(variances), last["momentum_sizes"], last["momentum_runs"], self._free
            )
            matrices = [
                matrix * np.exp(shift) for matrix, shift in zip(matrices, shifts, strict=True)
            ]
            now = _coordinates(matrices) if shifts.any() else now
        used = now + np.clip(memory / (memory + 3) * change, -_MOST_LOG_STEP, _MOST_LOG_STEP)
        result = _matrices(used, matrices) if steps else matrices
        following = self._spread(result)
        self._last = {
            "momentum_sizes": self._sizes(following),
            "momentum_runs": runs,
            "momentum_previous": now,
            "momentum_used": used,
            "momentum_steps": np.array(steps),
            "momentum_brakes": np.array(brakes),
            "momentum_values": _values(result),
            "momentum_least_update": np.array(min(update, least) if steps > 1 else np.inf),
        }
        return following

    def _in_a_run(self, variances: Variances, place: int) -> Variances:
        matrices = [term.distinct(variances[term.key]) for term in self._terms]
        now, size = _coordinates(matrices), self.unseen_error
        points = list(self._last.get("momentum_points", ())) if place else []
        points += [now] * (place in _WATCHED)
        if due := len(points) == len(_WATCHED):
            ahead = _matrices(now + leap(np.array(points)), matrices)
            before, after = (np.concatenate(own, axis=None) for own in (matrices, ahead))
            size = max(float(np.linalg.norm(after - before) / np.linalg.norm(before)), 1e-12)
            variances = self._spread(ahead)
        # Before the first leap, a drift would look settled for having lost its momentum.
        self._braked = due or not size
        self._last = {"momentum_points": np.array(points), "momentum_leap": np.array(size)}
        return variances

    def _spread(self, matrices: list[np.ndarray]) -> Variances:
        return Variances({t.key: t.spread(m) for t, m in zip(self._terms, matrices, strict=True)})

    def _sizes(self, variances: Variances) -> np.ndarray:
        """What each term adds to the variance of a record."""
        return np.array([self._units[t.key] @ variances[t.key].diagonal() for t in self._terms])


def _values(matrices: list[np.ndarray]) -> np.ndarray:
    """All variances, without the covariances."""
    return np.concatenate([matrix.diagonal() for matrix in matrices])


def _coordinates(matrices: list[np.ndarray]) -> np.ndarray:
    """Log variances, and correlations on a scale at which a column's weigh as much as one."""
    parts = []
    for matrix in matrices:
        correlation, deviations = correlations(matrix)
        parts += [2 * np.log(deviations), correlation.ravel() / len(matrix) ** 0.5]
    return np.concatenate(parts)


def _matrices(coordinates: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
    ends = np.cumsum([size for matrix in like for size in (len(matrix), matrix.size)])
    parts, matrices = np.split(coordinates, ends), []
    for matrix, logs, scaled in zip(like, parts[::2], parts[1::2], strict=False):
        correlation = scaled.reshape(matrix.shape) * len(matrix) ** 0.5
        if np.triu(matrix, 1).any():
            correlation = bend(correlation)[0]
        deviations = np.exp(logs / 2) * (matrix.diagonal() > 0)
        matrices.append(correlation * np.outer(deviations, deviations))
    return matrices
