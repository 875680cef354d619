"""An exact solve now and then, where records are so nearly exact that sweeps only creep.

The effects that no record sees then move by about 1 - h2 of their error in a sweep, and the
variances would drift along with them for thousands of sweeps.
"""

from collections.abc import Callable

from mvgs_dask.estimators.updates.update import VarianceUpdate, Wrapped
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.variances import Variances

_FIRST_SWEEP, _EVERY = 30, 20


class Refreshed(Wrapped):
    """`refresh` puts the exact effects for some variances into the solver."""

    def __init__(
        self, inner: VarianceUpdate, model: MixedModel, refresh: Callable[[Variances], None]
    ) -> None:
        super().__init__(inner)
        self._model, self._refresh = model, refresh
        self._refreshed = False

    def for_sweep(self, variances: Variances, number: int) -> Variances:
        variances = self._inner.for_sweep(variances, number)
        due = number >= _FIRST_SWEEP and (number - _FIRST_SWEEP) % _EVERY == 0
        self._refreshed = due and self._model.is_nearly_exact(variances)
        if self._refreshed:
            self._refresh(variances)
        return variances

    @property
    def jolted(self) -> bool:
        return self._refreshed or self._inner.jolted
