"""The lines to choose from: a fit's own or new ones, read a few at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.prediction.known_lines import NAMES_AT_ONCE, genetic_values
from mvgs_dask.reliability.weighted_sums import SumReliabilities
from mvgs_storage.common.errors import Notes
from mvgs_storage.stores.spill import read_rows

_VALUES_AT_ONCE = 125_000


class FittedLines:
    """Rows ascend in every call. `sums` (columns x q) are those whose reliabilities are wanted."""

    def __init__(
        self, dataset: xr.Dataset, total: bool, sums: np.ndarray | None, notes: Notes
    ) -> None:
        self.dataset, self._total = dataset, total
        self._reliabilities = None
        if sums is not None:
            self._reliabilities = SumReliabilities(dataset, sums, notes, total)
        self.has_reliabilities = sums is not None

    def __len__(self) -> int:
        return self.dataset.sizes["line"]

    def pieces(self, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """`rows`, or all, in runs that take little memory."""
        width = max(self.dataset.sizes["column"], 8)
        for tile in row_tiles(len(self if rows is None else rows), width, _VALUES_AT_ONCE):
            yield np.arange(tile.start, tile.stop) if rows is None else rows[tile]

    def names(self, rows: np.ndarray) -> np.ndarray:
        names = np.empty(len(rows), np.dtypes.StringDType())
        for tile in row_tiles(len(self), 1, NAMES_AT_ONCE):
            inside = slice(*np.searchsorted(rows, [tile.start, tile.stop]))
            if len(rows[inside]):
                piece = self.dataset["line"].variable[tile].to_numpy()
                names[inside] = piece[rows[inside] - tile.start]
        return names

    def values(self, rows: np.ndarray) -> np.ndarray:
        if self._total:
            return genetic_values(self.dataset, rows).astype(np.float64)
        return read_rows(self.dataset["gebv"], rows).astype(np.float64)

    def record_counts(self, rows: np.ndarray) -> np.ndarray:
        return read_rows(self.dataset["n_records"], rows).sum(axis=1, dtype=np.int64)

    def reliabilities(self, rows: np.ndarray) -> np.ndarray:
        assert self._reliabilities
        return self._reliabilities.of(rows)

    def relatedness(self, rows: np.ndarray) -> np.ndarray | None:
        if "relatedness" not in self.dataset:
            return None
        return read_rows(self.dataset["relatedness"], rows)


class NewLines(FittedLines):
    """Candidates, predicted at once.

    `bytes_a_line` is what the ranking takes besides, and `options` are a `CandidateSource`'s.
    """

    def __init__(
        self,
        fitted: FittedLines,
        total: bool,
        sums: np.ndarray | None,
        bytes_a_line: int,
        options: dict[str, Any],
    ) -> None:
        # The compiler behind the marker products takes memory that a fit's own lines do not need.
        from mvgs_dask.prediction.candidates import Candidates
        from mvgs_dask.prediction.relatedness import PROJECTIONS
        from mvgs_dask.relationships.relations import CandidateSource

        besides = bytes_a_line + 2 * PROJECTIONS + 8  # relatedness and counts of records
        n_sums = 0 if sums is None else sums.shape[1]
        notes = options["notes"]
        found = Candidates(fitted.dataset, CandidateSource(**options), n_sums, besides)
        dataset = found.values()
        if total:
            dataset["genetic_value"] = (("line", "column"), found.genetic_values())
        if (relatedness := found.relatedness()) is not None:
            dataset["relatedness"] = (("line", "projection"), relatedness)
        super().__init__(dataset, total, None, notes)
        self._found = {} if sums is None else found.reliabilities(sums, total)
        self.has_reliabilities = bool(self._found)
        self._counts = np.zeros(len(self), np.int64)
        known = np.flatnonzero(found.rows_in_fit >= 0)
        for ours in self.pieces(known[np.argsort(found.rows_in_fit[known])]):
            self._counts[ours] = fitted.record_counts(found.rows_in_fit[ours])

    def record_counts(self, rows: np.ndarray) -> np.ndarray:
        return self._counts[rows]

    def reliabilities(self, rows: np.ndarray) -> np.ndarray:
        return self._found["reliability"][rows]
