"""Relationships that need no genotypes: none, a matrix, or a mixture of others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from mvgs_dask.linalg.roots import cholesky, invert_factored
from mvgs_dask.linalg.tiles import TILE, mirror_lower, row_tiles
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.relationship import DenseBlock, GeneticEffects, Relationship
from mvgs_storage.common.errors import InputError

_JITTER = 1e-5  # of the mean diagonal: above the rounding of products with markers


class Explicit(Relationship):
    """A relationship given by its elements."""

    def __init__(self, name: str, values: np.ndarray, fingerprint: str) -> None:
        self.name = name
        self.fingerprint = fingerprint
        self.n_levels = len(values)
        self.mean_diagonal = float(values.diagonal().mean(dtype=np.float64))
        self._values = values

    @property
    def elements(self) -> np.ndarray:
        return self._values

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        values = self.elements
        part: np.ndarray = np.empty((len(rows), len(rows)), dtype)
        for tile in row_tiles(len(rows), self.n_levels):
            part[tile] = values[rows[tile]][:, rows]
        return part

    def among(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) == self.n_levels and self.elements.dtype == np.float32:
            return self.elements
        return super().among(rows)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.elements[np.ix_(rows, others)].astype(np.float64, copy=False)

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        values = self.elements
        result = np.empty(coefficients.shape)
        for tile in row_tiles(self.n_levels, self.n_levels, 4 * TILE):
            result[tile] = values[tile].astype(np.float64, copy=False) @ coefficients
        return result

    def diagonal(self) -> np.ndarray:
        return self.elements.diagonal().astype(np.float64)

    def with_coefficients(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, **more: Any
    ) -> xr.Dataset:
        """The model with one more kernel: its name, coefficients and `more` variables."""
        assert effects.coefficients is not None
        own = xr.Dataset(
            {
                "kernel_name": ("kernel", np.array([self.name], object)),
                "coefficients": (("kernel", "line", "column"), [effects.coefficients * scale]),
                **more,
            }
        )
        if "kernel" in model.dims:
            earlier = xr.Dataset({name: model[name].variable for name in own})
            own, model = xr.concat([earlier, own], "kernel"), model.drop_dims("kernel")
        return model.assign(own.data_vars)

    @classmethod
    def add_predictions(
        cls, model: xr.Dataset, names: list[str], candidates: Relations, values: np.ndarray
    ) -> None:
        places = [model["kernel_name"].to_numpy().tolist().index(name) for name in names]
        candidates.add_kernels(values, names, model["coefficients"][places].to_numpy())


class Identity(Relationship):
    """A = I."""

    stored_as = ("identity",)
    name = "identity"
    independent = has_precision = True
    held = False

    def __init__(self, n_levels: int) -> None:
        self.n_levels = n_levels
        self.fingerprint = f"identity:{n_levels}"

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        return np.array(coefficients, np.float64)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (rows[:, None] == others).astype(np.float64)

    def diagonal(self) -> np.ndarray:
        return np.ones(self.n_levels)

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        return np.eye(len(rows), dtype=dtype)

    def precision(self) -> sparse.csr_array:
        return sparse.eye_array(self.n_levels, format="csr")

    def sampler(self, rows: np.ndarray) -> "_AsDrawn":
        return _AsDrawn(len(rows))

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        raise InputError("A fit with --kinship identity knows nothing of other lines.")


@dataclass(frozen=True)
class _AsDrawn:
    size: int

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        return standard


class Mixture(Relationship):
    """A = the sum of share_t A_t: terms whose covariances are multiples of one."""

    name = "genetic"

    def __init__(self, parts: list[tuple[Relationship, float]]) -> None:
        self._parts = parts
        self.n_levels, self.store = parts[0][0].n_levels, parts[0][0].store
        self.mean_diagonal = sum(share * part.mean_diagonal for part, share in parts)
        self.centred = all(part.centred for part, _ in parts)
        self.fingerprint = "+".join(f"{share:.4f} {part.fingerprint}" for part, share in parts)

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        return np.sum([share * part.product(coefficients) for part, share in self._parts], axis=0)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.sum([share * part.between(rows, others) for part, share in self._parts], axis=0)

    def diagonal(self) -> np.ndarray:
        return np.sum([share * part.diagonal() for part, share in self._parts], axis=0)

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        total: np.ndarray = np.zeros((len(rows), len(rows)), dtype)
        for part, share in self._parts:
            own = part.matrix(rows, dtype)
            own *= share
            total += own
        return total


class Inverted(Mixture):
    """A relationship whose whole inverse is the dense block of sparse equations."""

    has_precision = True

    def __init__(self, whole: Relationship) -> None:
        super().__init__([(whole, 1.0)])
        self.dense_levels = np.arange(self.n_levels)

    def precision(self) -> sparse.csr_array:
        return sparse.csr_array((self.n_levels,) * 2)

    def dense_block(self) -> DenseBlock:
        matrix = self.matrix(self.dense_levels)
        matrix[np.diag_indices_from(matrix)] += _JITTER * self.mean_diagonal
        factor, logarithm = cholesky(matrix)
        inverse = invert_factored(factor, overwrite=True)
        mirror_lower(inverse)
        return DenseBlock(inverse, logarithm)
