"""A relationship matrix of the user's, in place of markers."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.relationships.explicit import Explicit
from mvgs_dask.relationships.relations import CandidateSource, Relations, Tile
from mvgs_dask.relationships.relationship import GeneticEffects
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import listed

_TILE = 2_000_000  # elements of a relationship matrix
_SAME_SCALE = 0.01
# Negative eigenvalues, relative to the mean diagonal: up to the first they are arithmetic noise,
# and up to the second they can come from rounding the file to a few decimals.
_NOISE = 1e-5
_ROUNDING = 0.05


class Kinship(Explicit):
    """A positive semi-definite matrix over `lines`, taken at the scale that it has."""

    stored_as = ("kinship",)

    def __init__(self, lines: np.ndarray, values: np.ndarray) -> None:
        digest = hashlib.sha256(repr([str(line) for line in lines]).encode())
        for tile in row_tiles(len(values), len(values)):
            digest.update(values[tile].tobytes())
        super().__init__("kinship", values, f"kinship:{digest.hexdigest()}")
        self.lines = lines

    def spread(self, rows: np.ndarray) -> float:
        """The variance between these lines, which no change of base population alters."""
        weights = np.zeros((self.n_levels, 1))
        weights[rows] = 1 / len(rows)
        return float(self.diagonal()[rows].mean() - self.product(weights)[rows].mean())

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        model = self.with_coefficients(model, effects, scale)
        return model.assign(training_line=("training", tested, {"spread": self.spread(tested)}))

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        return ByKinship(model, candidates)

    @classmethod
    def add_predictions(
        cls, model: xr.Dataset, names: list[str], candidates: Relations, values: np.ndarray
    ) -> None:
        assert isinstance(candidates, ByKinship)
        super().add_predictions(model, names, candidates, values)
        values += candidates.shift(values)


class ByKinship(Relations):
    """A kinship that holds the training lines and the candidates. All its lines are predicted."""

    def __init__(self, dataset: xr.Dataset, given: CandidateSource) -> None:
        self._kinship, self._gebv = (
            open_kinship(given.source, given.notes, given.memory),
            dataset["gebv"],
        )
        self.lines, self.counts = self._kinship.lines, dict[str, int]()
        self.training = dataset["training_line"].to_numpy()
        names = dataset["line"].to_numpy()
        places = pd.Index(self.lines).get_indexer(names)
        self._rows = places[self.training]
        if (self._rows < 0).any():
            raise InputError(
                "This model was fitted with --kinship, so it predicts from a kinship that holds "
                f"its training lines too. Missing: {listed(names[self.training][self._rows < 0])}."
            )
        ratio = self._kinship.spread(self._rows) / dataset["training_line"].attrs["spread"]
        if abs(ratio - 1) > _SAME_SCALE:
            raise InputError(
                f"Among the training lines this kinship is {ratio:.3g} times that of the fit. "
                "Give it the same scale, or fit again with it."
            )
        shares = np.zeros((len(self.lines), 1))
        shares[places[places >= 0]] = 1 / np.count_nonzero(places >= 0)
        self._means = self._kinship.product(shares)[:, 0]
        self._mean = float(self._means @ shares[:, 0])

    def shift(self, gebv: np.ndarray) -> np.ndarray:
        """What puts the training lines back on the fit's own mean."""
        return (self._gebv.to_numpy()[self.training] - gebv[self._rows]).mean(axis=0)

    def among(self, names: list[str]) -> list[np.ndarray]:
        return [self._kinship.between(self._rows, self._rows)]

    def tiles(self, names: list[str]) -> Iterator[Tile]:
        diagonal = self._kinship.diagonal() - 2 * self._means + self._mean
        step = max(_TILE // len(self._rows), 1)
        for start in range(0, len(self.lines), step):
            tile = slice(start, start + step)
            related = self._kinship.between(self._rows, np.arange(len(self.lines))[tile])
            yield tile, [related - self._means[self._rows, None]], [diagonal[tile]]


def open_kinship(
    source: Any, notes: Notes, memory: int | None = None, bend: bool = False
) -> Kinship:
    """The relationships in a file or DataFrame, checked to be a covariance matrix."""
    from mvgs_storage.tables.kinship_files import read_kinship

    if isinstance(source, Kinship):
        return source
    lines, values = read_kinship(source, notes, memory)
    label = "The kinship matrix" if hasattr(source, "columns") else f"The kinship in {source}"
    return Kinship(np.asarray(lines, object), semi_definite(values, label, notes, memory, bend))


def semi_definite(
    values: np.ndarray, label: str, notes: Notes, memory: int | None, bend: bool = False
) -> np.ndarray:
    """K - V min(L, 0) V' for the n x n matrix K = V L V': the nearest semi-definite one.

    Negative eigenvalues beyond what rounding explains are refused, unless `bend` is given.
    """
    unit = values.diagonal().mean()
    if unit - values.mean() <= _NOISE * abs(unit):
        raise InputError(
            f"{label} does not tell the lines apart: its diagonal is no larger than its other "
            "elements. It must hold relationships, not distances."
        )
    task = f"Checking the kinship of {len(values):,} lines"
    require(values.nbytes, memory, task)
    if _is_definite(values, _NOISE * unit):
        return values
    require(2 * values.nbytes, memory, task)
    negative, vectors = linalg.eigh(values, subset_by_value=(-np.inf, 0), check_finite=False)
    is_rounding = negative[0] >= -_ROUNDING * unit
    if not (is_rounding or bend):
        raise InputError(
            f"{label} is not positive semi-definite: its least eigenvalue is {negative[0]:.3g}, "
            f"with a mean diagonal of {unit:.3g}. Check it for wrong or heavily rounded elements, "
            "or give --bend-kinship to fit the nearest matrix that is."
        )
    mended = (vectors * -negative) @ vectors.T
    if is_rounding:
        notes.warn(
            f"{label} has {len(negative):,} slightly negative eigenvalues (down to "
            f"{negative[0]:.2g}), as rounding gives; they were set to zero."
        )
    else:  # the change is semi-definite, so its largest element is on the diagonal
        notes.warn(
            f"{label} was bent: {len(negative):,} negative eigenvalues (down to {negative[0]:.3g}) "
            f"were set to zero, which moved no element by over {mended.diagonal().max():.2g}."
        )
    mended += values
    return mended


def _is_definite(values: np.ndarray, ridge: float) -> bool:
    shifted = np.array(values, order="F")
    shifted[np.diag_indices_from(shifted)] += ridge
    return bool(linalg.lapack.dpotrf(shifted, overwrite_a=True, clean=False)[1] == 0)
