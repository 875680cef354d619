"""What the driver asks of a way to estimate the variances, and the one that takes them as known."""

from typing import Any, NamedTuple

import numpy as np

from mvgs_dask.covariance.structure import Structure
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.model.variances import Variances


class Outcome(NamedTuple):
    """What there is to say of the final variances."""

    structures: tuple[Structure, ...] = ()  # of the terms with a relationship between lines
    bent: bool = False
    details: dict[str, Any] = {}  # further keys of the summary


class VarianceUpdate:
    """Holds the variances where they are. Subclasses estimate them."""

    estimates = False

    def __init__(self, start: Variances) -> None:
        self._start = start

    @property
    def unseen_error(self) -> float:
        """What may be left in the variances, relative to them, that their changes do not show."""
        return 0.0

    def restore(self, state: State | None) -> Variances:
        """Go back to a saved state or to the start, and give the variances there."""
        if state is None or not self.estimates:
            return self._start
        return Variances(zip(self._start, state["variances"], strict=True))

    def for_sweep(self, variances: Variances, number: int) -> Variances:
        """The variances to sweep with, given the last estimates."""
        return variances

    def next(self, variances: Variances, number: int) -> Variances:
        """New estimates, from the solutions that sweep `number` found under `variances`."""
        return variances

    @property
    def swings(self) -> bool:
        """Whether the changes go up and down, so that one small change proves little."""
        return False

    @property
    def jolted(self) -> bool:
        """Whether the coming sweep breaks the pattern of the changes so far."""
        return False

    def state(self, variances: Variances) -> State:
        """What `restore` needs."""
        return {"variances": np.array(list(variances.values()))} if self.estimates else {}

    def conclude(self, variances: Variances) -> Outcome:
        """Warn of whatever is unusual about the final variances."""
        return Outcome()


class Wrapped(VarianceUpdate):
    """Another update, to which it passes all that a subclass does not change."""

    estimates = True

    def __init__(self, inner: VarianceUpdate) -> None:
        self._inner = inner

    def restore(self, state: State | None) -> Variances:
        return self._inner.restore(state)

    def for_sweep(self, variances: Variances, number: int) -> Variances:
        return self._inner.for_sweep(variances, number)

    def next(self, variances: Variances, number: int) -> Variances:
        return self._inner.next(variances, number)

    @property
    def swings(self) -> bool:
        return self._inner.swings

    @property
    def jolted(self) -> bool:
        return self._inner.jolted

    @property
    def unseen_error(self) -> float:
        return self._inner.unseen_error

    def state(self, variances: Variances) -> State:
        return self._inner.state(variances)

    def conclude(self, variances: Variances) -> Outcome:
        return self._inner.conclude(variances)
