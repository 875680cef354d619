"""The calls that a model keeps of its own lines, as centred codes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import xarray as xr

from mvgs_dask.relationships import kernel_functions
from mvgs_dask.relationships.stored_markers import REFERENCE_LINES, reference_rows
from mvgs_storage.stores.encoding import convert

_MARKERS_AT_ONCE = 256


class KeptCalls:
    """A kind of code is "dosage" or "dominance". Missing calls are at zero."""

    def __init__(
        self, model: xr.Dataset, name: str, n_stored: int, rows: np.ndarray | None = None
    ) -> None:
        """The variable `name` holds `n_stored` lines, of which `rows` are used (None: all)."""
        self._variable, self._n_stored = model[name], n_stored
        self._rows = slice(None) if rows is None else rows
        self.n_lines = n_stored if rows is None else len(rows)
        self.n_fitted = _n_genotyped(model)  # the lines that these are a sample of
        if name == "training_calls" and "cell_line" in model:  # which are all that have records
            self.n_fitted = n_stored
        self._means = model["marker_mean"].to_numpy()
        self._ploidy = model["marker_variance"].attrs["ploidy"]

    @classmethod
    def training(cls, model: xr.Dataset) -> "KeptCalls":
        """Of the lines in `training_line`."""
        return cls(model, "training_calls", model.sizes["training"])

    @classmethod
    def reference(cls, model: xr.Dataset) -> "KeptCalls | None":
        """Of the lines that show which markers are linked. An older model may have none."""
        if "reference_calls" in model:
            return cls(model, "reference_calls", model["reference_calls"].attrs["lines"])
        if "training_calls" not in model:
            return None
        size = model.sizes["training"]
        rows = reference_rows(size, REFERENCE_LINES) if size > REFERENCE_LINES else None
        return cls(model, "training_calls", size, rows)

    @cached_property
    def _calls(self) -> np.ndarray:
        return self._variable.to_numpy()

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        """Markers x lines, NaN where there is no call."""
        return self._all_dosages(markers)[:, self._rows]

    def _all_dosages(self, markers: np.ndarray) -> np.ndarray:
        encoding = self._variable.attrs["encoding"]
        return convert(self._calls[markers], encoding, "float", self._n_stored)

    def coded(self, kind: str, dosages: np.ndarray) -> np.ndarray:
        """Any lines' dosages as codes of this kind, before centring."""
        if kind == "dominance":
            return kernel_functions.heterozygosity(dosages, self._ploidy)
        return dosages

    def codes(self, kind: str, markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centred codes (markers x lines), and the means that were taken from them."""
        codes = self.coded(kind, self._all_dosages(markers))
        means = (
            kernel_functions.marker_means(codes) if kind == "dominance" else self._means[markers]
        )
        return kernel_functions.centre(codes[:, self._rows], means), means

    def runs(
        self, kind: str, wanted: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some markers at a time, of all or of those in the mask `wanted`, with their codes."""
        markers = np.arange(len(self._means)) if wanted is None else np.flatnonzero(wanted)
        for start in range(0, len(markers), _MARKERS_AT_ONCE):
            run = markers[start : start + _MARKERS_AT_ONCE]
            yield run, self.codes(kind, run)[0]

    def gram(self, kind: str, wanted: np.ndarray | None = None) -> np.ndarray:
        """The lines' inner products over these markers."""
        total = np.zeros((self.n_lines, self.n_lines), np.float32)
        for _, codes in self.runs(kind, wanted):
            total += codes.T @ codes
        return total


def _n_genotyped(model: xr.Dataset) -> int:
    for name in ("genotyped", "parent_genotyped"):
        if name in model:
            return int(model[name].sum())
    return model.sizes["line"]
