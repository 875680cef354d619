"""Unrelated levels: lines without markers, blocks, records."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.relationship import Relationship
from mvgs_storage.common.errors import InputError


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
