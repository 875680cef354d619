"""When to stop: the error that is left, estimated from how fast the changes shrink.

If changes shrink by a factor r, then d r / (1 - r) is still to come after a change d. A slow
drift hides under fast noise from one sweep to the next, so several lags are tried.
"""

import time

import numpy as np

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.estimators.updates.update import VarianceUpdate
from mvgs_dask.model.variances import Variances
from mvgs_storage.common.errors import InputError

CALM_SWEEPS = 3  # in a row below the tolerance, where momentum makes the changes swing
_LAGS = (1, 2, 4)
_SLOWEST = 0.99
_UNALIGNED = (
    0.75  # the most rate of changes at right angles: noise does not pile up as a drift does
)
_ROUNDING = 5e-7  # relative changes below this are float32's, not the iteration's
_SETTLING = 6  # sweeps after a jolt, in which the changes say nothing of the drift that is left
_LEAST_SIZE = 0.01  # errors are relative to at least this root mean square
_PROGRESS_SECONDS = 2.0


class Monitor:
    """Follows the breeding values, the genetic variances and all other variances."""

    def __init__(self, problem: Problem, watch_values: bool = True) -> None:
        self._problem, self._watch_values = problem, watch_values
        self.errors: list[float] = []  # the largest of the three, after each sweep
        self.seconds: list[float] = []
        self._started = self._shown = self._last = time.perf_counter()
        self._trails = [Trail() for _ in range(3)]
        self._in_a_row = 1

    @property
    def sweeps(self) -> int:
        return len(self.errors)

    @property
    def converged(self) -> bool:
        return max(self.errors[-self._in_a_row :], default=np.inf) <= self._problem.run.tolerance

    @property
    def ran_out(self) -> bool:
        return not self.converged and self.sweeps >= self._problem.run.max_sweeps

    @property
    def finished(self) -> bool:
        return self.converged or self.ran_out

    def record(
        self, values: np.ndarray, variances: Variances, update: VarianceUpdate, unseen: float = 0
    ) -> None:
        """Take a sweep's result; `values` are breeding values of a fixed sample of lines.

        `unseen` is an error that their changes do not show.
        """
        model = self._problem.mixed_model
        watched = [(values, values.size)]
        for related in (True, False) if update.estimates else ():
            terms = (term for term in model.terms if term.is_related == related)
            parts = [term.distinct(variances[term.key]).ravel() for term in terms]
            watched.append((np.concatenate(parts), model.design.n_columns))
        if not all(np.isfinite(array).all() for array, _ in watched):
            raise InputError(
                f"The fit broke down in sweep {self.sweeps + 1}. Look for traits that repeat "
                "each other, or for extreme weights."
            )
        if update.jolted:
            self._trails = [Trail() for _ in self._trails]
        errors = [
            trail.error_after(array.astype(np.float32), _LEAST_SIZE * count**0.5)
            for trail, (array, count) in zip(self._trails, watched, strict=False)
        ]
        if not self._watch_values and update.estimates and model.is_nearly_exact(variances):
            del errors[0]
        settling = len(self._trails[0].values) <= min(self.sweeps, _SETTLING)
        seen = self.errors[-1] if settling else max(*errors, unseen)
        self.errors.append(max(seen, update.unseen_error))
        self._in_a_row = CALM_SWEEPS if update.swings else 1
        self._show_progress()

    def state(self) -> State:
        trails = {f"trail_{n}": np.array(trail.values) for n, trail in enumerate(self._trails)}
        return {"errors": np.array(self.errors), **trails}

    def restore(self, state: State | None, update: VarianceUpdate) -> None:
        """Go back to a state, or to the start."""
        self.errors = state["errors"].tolist() if state else []
        self._trails = [Trail() for _ in self._trails]
        self._in_a_row, self._last = CALM_SWEEPS if update.swings else 1, time.perf_counter()
        if state:
            self._problem.say(f"Resuming after sweep {self.sweeps}.")
            for number, trail in enumerate(self._trails):
                trail.values = list(state[f"trail_{number}"])

    def _show_progress(self) -> None:
        now = time.perf_counter()
        self.seconds.append(now - self._last)
        self._last = now
        if len(self.seconds) == 1 or self.converged or now - self._shown >= _PROGRESS_SECONDS:
            self._shown = now
            error = f"error {self.errors[-1]:.1e}, " if self.sweeps > 2 else ""
            self._problem.say(f"Sweep {self.sweeps}: {error}{now - self._started:.1f} s")


class Trail:
    """The last values of an array that converges."""

    def __init__(self) -> None:
        self.values: list[np.ndarray] = []

    def error_after(self, value: np.ndarray, least_norm: float) -> float:
        """The error left in this next value, relative to at least `least_norm`."""
        self.values = [*self.values[-2 * _LAGS[-1] :], value]
        norm = max(float(np.linalg.norm(value)), least_norm)
        errors = []
        for lag in _LAGS:
            if len(self.values) > 2 * lag:
                middle, first = self.values[-1 - lag], self.values[-1 - 2 * lag]
                last, before = (value - middle).ravel() / norm, (middle - first).ravel() / norm
                change, earlier = float(np.linalg.norm(last)), float(np.linalg.norm(before))
                alignment = float(last @ before) / max(change * earlier, 1e-30)
                slowest = min(_SLOWEST**lag, _UNALIGNED + (1 - _UNALIGNED) * alignment)
                rate = min(change / max(earlier, 1e-30), slowest)
                errors.append(change if change < _ROUNDING else change * rate / (1 - rate))
        return min(max(errors, default=1.0), 1.0)
