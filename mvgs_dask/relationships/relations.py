"""New lines, as a saved model sees them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_storage.common.errors import Notes

# Candidates; for each term their relationships with the training lines, and with themselves.
Tile = tuple[slice, list[np.ndarray], list[np.ndarray]]


class CandidateSource(NamedTuple):
    """New lines as the user gives them, and how they may be read."""

    source: Any
    notes: Notes
    memory: int | None
    threads: int | None
    reading: dict[str, Any]  # the options of `open_genotypes`


class Relations:
    """New lines, matched to a model. A subclass gives what its kind of term needs of them.

    Without `tiles` and `among`, the new lines get no reliabilities.
    """

    lines: np.ndarray  # names
    counts: dict[str, int] = {}  # of what matching found, for the user
    training: np.ndarray  # the model's lines that `tiles` and `among` speak of
    columns_at_once = 8  # of a product with the markers; more if the memory allows

    def additive(self, effects: np.ndarray) -> np.ndarray:
        """Z @ effects, for effects of the model's markers."""
        raise NotImplementedError

    def resolved(self) -> np.ndarray:
        """The share of each line's genetic variance that the calls it has can show."""
        return np.ones(len(self.lines))

    def among(self, names: list[str]) -> list[np.ndarray]:
        """These terms' relationships among the training lines."""
        raise NotImplementedError

    def tiles(self, names: list[str]) -> Iterator[Tile]:
        """These terms' relationships, for some of the new lines at a time."""
        raise NotImplementedError

    @property
    def has_tiles(self) -> bool:
        return type(self).tiles is not Relations.tiles

    @property
    def has_markers(self) -> bool:
        return type(self).additive is not Relations.additive

    def add_markers(self, values: np.ndarray, effects: np.ndarray) -> None:
        """values += Z @ effects."""
        for some in row_tiles(effects.shape[1], 1, self.columns_at_once):
            values[:, some] += self.additive(effects[:, some])

    def add_kernels(self, values: np.ndarray, names: list[str], coefficients: np.ndarray) -> None:
        """values += G @ coefficients, which are kernels x the model's lines x any."""
        coefficients = coefficients[:, self.training]
        for tile, related, _ in self.tiles(names):
            for matrix, of_kernel in zip(related, coefficients, strict=True):
                values[tile] += matrix.T @ of_kernel
