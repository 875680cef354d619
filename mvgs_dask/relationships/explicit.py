"""Relationships that are held as a lines x lines matrix."""

from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.relationships.relations import Relations
from mvgs_dask.relationships.relationship import GeneticEffects, Relationship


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
