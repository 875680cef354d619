"""The additive genomic relationship, G = Z Z' / (sum of marker variances)."""

import hashlib
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.marker_candidates import ByMarkers
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.relationship import GeneticEffects, Relationship
from mvgs_dask.relationships.stored_markers import model_markers, with_markers

_DOUBLE_COLUMNS = 32  # up to here marker effects are float64, which costs little


def effects_dtype(n_columns: int) -> np.dtype:
    return np.dtype(np.float64 if n_columns <= _DOUBLE_COLUMNS else np.float32)


class Additive(Relationship):
    """G is formed only on request, so this serves any number of lines."""

    stored_as = ("additive",)
    name = "additive"
    centred = True
    held = False

    def __init__(self, markers: MarkerMatrix) -> None:
        self._markers = self.markers = self.panel = markers
        self.store, self.n_levels = markers.store, markers.n_lines
        self.fingerprint = f"additive:{markers.store.fingerprint}"
        self._diagonal: np.ndarray | None = None
        self._weights = np.broadcast_to(1 / markers.total_variance, markers.n_markers)

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        gram = self._markers.gram(rows, dtype)
        gram /= self._markers.total_variance
        return gram

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        both = np.union1d(rows, others)
        left, right = np.searchsorted(both, rows), np.searchsorted(both, others)
        part = np.zeros((len(rows), len(others)), np.float32)
        for markers, block in self._markers.blocks(both):
            part += block[:, left].T * self._weights[markers].astype(np.float32) @ block[:, right]
        return part.astype(np.float64)

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        effects = self._markers.transpose_multiply(coefficients, coefficients.dtype.type)
        effects /= self._markers.total_variance
        return self._markers.multiply(effects)

    def holding(self, reserved: float) -> AbstractContextManager[None]:
        return self._markers.holding(reserved)

    def rough(self) -> "Additive":
        # Missing calls coarsen the rounding, and the spectrum then loses up to 8% of its rank.
        tables = self._markers.source.tables
        return Additive(self._markers.rough()) if (tables[:, 3] == tables[:, 1]).all() else self

    @property
    def product_work(self) -> float:
        return 1.5 * self.n_levels * self._markers.n_markers

    def matrix_work(self, n_rows: int) -> float:
        return n_rows**2 * self._markers.n_markers / 2

    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            self._diagonal = self._markers.line_norms() / self._markers.total_variance
        return self._diagonal.copy()

    def sampler(self, rows: np.ndarray) -> "_MarkerSampler":
        return _MarkerSampler(
            self._markers, rows, np.sqrt(self._weights, dtype=np.float32)[:, None]
        )

    def effects(self, coefficients: np.ndarray) -> GeneticEffects:
        markers, dtype = self._markers, effects_dtype(coefficients.shape[1]).type
        return GeneticEffects(
            markers.transpose_multiply(coefficients / markers.total_variance, dtype)
        )

    def values(self, effects: GeneticEffects) -> np.ndarray:
        assert effects.marker_effects is not None
        return self._markers.multiply(effects.marker_effects)

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        assert effects.marker_effects is not None
        kept = effects.marker_effects[model_markers(self._markers.store)]
        kept *= scale
        model = with_markers(model, self._markers.store)
        return model.assign(marker_effects=(("marker", "column"), kept))

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        return ByMarkers(model, candidates)

    @classmethod
    def add_predictions(
        cls, model: xr.Dataset, names: list[str], candidates: Relations, values: np.ndarray
    ) -> None:
        candidates.add_markers(values, model["marker_effects"].to_numpy())


class WeightedAdditive(Additive):
    """G = Z D Z' / (the sum of D times the markers' variances). The sweep takes a factor of it."""

    def __init__(self, markers: MarkerMatrix, weights: np.ndarray) -> None:
        super().__init__(markers)
        self.markers, self._weights = None, weights / (weights @ markers.source.variances)
        self.fingerprint += f":{hashlib.sha256(weights.tobytes()).hexdigest()}"

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        return self.between(rows, rows).astype(dtype, copy=False)

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        return self.values(self.effects(coefficients))

    def rough(self) -> "Additive":
        return self

    def diagonal(self) -> np.ndarray:
        return np.sum(
            [self._weights[at] @ block**2 for at, block in self._markers.blocks()], axis=0
        )

    def effects(self, coefficients: np.ndarray) -> GeneticEffects:
        return GeneticEffects(
            self._markers.transpose_multiply(coefficients) * self._weights[:, None]
        )


@dataclass(frozen=True)
class _MarkerSampler:
    """Z x, for marker effects x with these standard deviations."""

    markers: MarkerMatrix
    rows: np.ndarray
    deviations: np.ndarray

    @property
    def size(self) -> int:
        return self.markers.n_markers

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        effects = standard * self.deviations
        return self.markers.multiply(effects)[self.rows].astype(np.float32, copy=False)
