"""The arrays that the shards of one process take, in bytes, from their sizes alone."""

from typing import NamedTuple

from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.precision import affordable_entries

Arrays = dict[str, float]  # bytes, by what they hold

ONE_BY_ONE = 2_000_000  # observations, from which the threads' shards are built in turn
_POLISHED, _POLISHED_VALUES = (2, 10), 5_000_000  # directions at a time; and times the lines
_THREAD = 8e6  # a stack, and the buffers of the kernels and of reading


class Form(NamedTuple):
    """The sizes of the general form."""

    entries: float  # of H, for each observation
    effects: int  # columns of H
    traits: int
    correlated: bool
    line_rank: int
    splined: int = 0  # effects that belong to splines

    @classmethod
    def of(cls, observations: Observations) -> "Form | None":
        if (matrix := observations.absorbed) is None:
            return None
        sizes = matrix.nnz / matrix.shape[0], matrix.shape[1], int(observations.trait.max()) + 1
        splined = matrix.shape[1] - observations.n_fixed - observations.n_levels
        return cls(*sizes, observations.correlated, observations.line_rank, splined)

    @property
    def width(self) -> float:
        """Numbers that a pass reads for each observation."""
        of_lines = 2 * (self.line_rank + self.traits) if self.line_rank else 0
        return self.entries + (self.traits if self.correlated else 1) + of_lines

    @property
    def row_bytes(self) -> float:
        """Of a row of H."""
        return 8 * self.entries + 4

    @property
    def linked(self) -> float:
        """Effects that one record ties together."""
        return self.entries * (self.traits if self.correlated or self.line_rank else 1)

    @property
    def normal_entries(self) -> float:
        """The most that H'B H, or its factor, may have."""
        return min(affordable_entries(self.effects - self.splined, self.linked), self.effects**2)


class Sizes(NamedTuple):
    observations: int
    cells: int  # with records
    stored_cells: int
    lines: int
    columns: int
    form: Form | None
    line_rank: int

    @property
    def polished(self) -> int:
        """Directions at a time."""
        least, most = _POLISHED
        return min(max(_POLISHED_VALUES // self.lines, least), most, self.columns)

    def held(self, threads: int) -> Arrays:
        """From the first sweep to the last."""
        count, form = self.observations, self.form
        arrays: Arrays = {
            "places and weights": 8 * count,
            "the threads' own indices": 4 * count * (threads > 1),
            "cells by line": 17 * self.cells * (self.stored_cells == self.cells),
            "lines, and their norms": 24 * self.lines,
            "threads": _THREAD * threads,
        }
        if form is None:
            return arrays | {
                "residuals, weights, means, values and trial by cell": 20 * self.stored_cells,
                "the line effects' part of a trial": 4 * self.stored_cells * bool(self.line_rank),
                "their errors": 20 * self.line_rank**2 * self.lines,
                "departures from the cells' means": 4 * count * (self.cells < count),
            }
        of_lines = form.line_rank + form.traits if form.line_rank else 0
        return arrays | {
            "residuals, weights and trial by cell": 12 * self.stored_cells,
            "order, columns and the starts of groups": 12 * count,
            "values and genetic values": 8 * count,
            "residuals, trial and weighed trial": 24 * count,
            "H in the order of the lines": form.row_bytes * count,
            "factors of B": 8 * count * ((form.traits if form.correlated else 1) + of_lines),
        }

    def passing(self, threads: int) -> Arrays:
        """Beside those, one at a time."""
        count, form = self.observations, self.form
        is_listed = self.stored_cells == self.cells
        row = 0 if form is None else form.row_bytes
        built = count / threads if count >= ONE_BY_ONE else count
        building = built * (20 + (32 + row) * (threads > 1))
        untouched = 8 * self.stored_cells  # the residuals and the trial, until the first pass
        arrays: Arrays = {
            "a thread's part, and laying it out": building - untouched,
            "polishing": 4 * 7 * self.polished * self.lines + 12 * self.cells * is_listed,
            "gathering the residuals": 12 * count,
        }
        if form is not None:
            arrays["products within records and lines"] = 36 * count
            arrays["sums of H'B H"] = 12 * count + 50 * form.normal_entries * threads
        return arrays
