"""One thread's share of a sweep: the residuals of a range of lines."""

from typing import Protocol

import numpy as np

from mvgs_dask.engine.shards.general import GeneralResiduals
from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.plain import PlainResiduals
from mvgs_dask.engine.shards.precision import Detail
from mvgs_dask.engine.shards.projection import Projection
from mvgs_dask.engine.shards.sums import (
    BlockMeasures,
    ByObservation,
    Curvature,
    ProjectedTrial,
    RecordProducts,
    Step,
    Trial,
)
from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.layouts import Cells, lay_out


class Residuals(Protocol):
    """A shard's weighted residuals, by cell and in the order of `index`. `sums` has the symbols."""

    index: np.ndarray  # places in the design
    cells: Cells
    weights: np.ndarray  # summed by cell, as are the next two
    weighted: np.ndarray  # s
    trial: np.ndarray  # U

    def weigh_trial(self) -> Trial:
        """Measure what stands in `trial`."""

    def commit(self, step: Step) -> None:
        """Move along the trial that was last weighed."""

    def forget_genetic(self) -> None:
        """Set g to zero."""

    def adjusted(self) -> np.ndarray:
        """W M y by cell, in the trial's place."""

    def reweigh(self, noise: Noise, detail: Detail, most_entries: float) -> Curvature:
        """Take new variances; `reset` must follow."""

    def reset(self, absorbed: np.ndarray) -> np.ndarray:
        """Compute s afresh, so that rounding errors do not build up. Returns H's."""

    def normal_times(self, absorbed: np.ndarray) -> np.ndarray:
        """H'B H @ absorbed."""

    def products(self) -> RecordProducts:
        """Of s with W M y."""

    def line_information(self, directions: np.ndarray) -> np.ndarray:
        """t'B t within each line, for each direction t."""

    def genetic_values(self) -> np.ndarray:
        """g for each observation."""

    def weighted_residuals(self) -> np.ndarray:
        """s for each observation."""


class Shard:
    """`lines` start at position `first` of the node's rows. Results add up over shards."""

    def __init__(
        self,
        observations: Observations,
        lines: np.ndarray,
        first: int,
        columns: np.ndarray,
        dense: bool,
    ) -> None:
        self.lines, self.place = lines, slice(first, first + len(lines))
        position = np.zeros(lines[-1] + 1, np.int32)
        position[lines] = np.arange(len(lines))
        line = position[observations.line]
        cells, place = lay_out(line, observations.starts, columns, len(lines), dense)
        self._general: GeneralResiduals | None = None
        if observations.absorbed is not None:
            self._general = GeneralResiduals(observations, cells, place, line)
        self.records: Residuals = self._general or PlainResiduals(observations, cells, place)
        self._references: dict[int, np.ndarray] = {}  # by term

    def begin_measuring(self) -> None:
        self._adjusted = self.records.adjusted()
        self._norms = np.zeros((1, self.records.cells.n_lines))
        weights = self.records.weights
        self._evenly_weighted = np.count_nonzero(weights) == np.count_nonzero(
            weights == weights.max()
        )

    def measure(self, block: Block, by_marker: bool, fixed: bool) -> BlockMeasures:
        """The squares are summed `by_marker` or else by line, for `weighted_norms`."""
        block, records = self._own(block), self.records
        cells = records.cells
        if by_marker:
            squares = cells.sum_squares(block, records.weights)
        else:
            squares = np.zeros((len(cells.columns), 0), np.float32)
            self._norms[0] += block.line_norms(cells.n_lines)
        countable = self._evenly_weighted and block.countable  # then nothing is rounded
        return BlockMeasures(
            cells.sum_over_lines(block, self._adjusted),
            cells.sum_over_lines(block.rough() if countable else block, records.weights),
            squares,
            self._general.fixed_products(block) if fixed and self._general else None,
        )

    def weighted_norms(self) -> np.ndarray:
        """tr(Z'W Z) for each column, over the blocks that were measured."""
        cells, spread = self.records.cells, self.records.trial
        ones = np.ones((1, len(cells.starts) - 1))
        cells.from_lines(self._norms.astype(np.float32), ones, spread)
        spread *= self.records.weights
        return np.array(
            [part.sum(dtype=np.float64) for part in np.split(spread, cells.starts[1:-1])]
        )

    def gradient(self, block: Block, step: Step | None, term: int | None) -> np.ndarray:
        """Take the last step, then give Z's for the next block, less a term's reference."""
        records = self.records
        if step is not None:
            records.commit(step)
        less = None if term is None else self._reference(term)
        return records.cells.sum_over_lines(self._own(block), records.weighted, less)

    def trial(self, block: Block, effects: np.ndarray) -> Trial:
        """Make Z @ effects' the trial."""
        self.spread(block, effects, False)
        return self.records.weigh_trial()

    def spread(self, block: Block, effects: np.ndarray, add: bool) -> None:
        """As `trial`, for one of several blocks; `weigh_trial` follows the last."""
        self.records.cells.sum_over_markers(self._own(block), effects, self.records.trial, add)

    def weigh_trial(self) -> Trial:
        return self.records.weigh_trial()

    def commit(self, step: Step) -> None:
        self.records.commit(step)

    def conclude(self, step: Step, term: int | None) -> np.ndarray:
        """Take a sweep's last step. Returns |s - s0|^2 and |s|^2 for a term's reference s0."""
        records = self.records
        records.commit(step)
        if term is None:
            return np.zeros(2)
        away = np.subtract(records.weighted, self._reference(term), out=records.trial)
        return np.array([away @ away, records.weighted @ records.weighted], float)

    def keep_reference(self, term: int) -> None:
        self._reference(term)[:] = self.records.weighted

    def forget_genetic(self) -> None:
        """Set g to zero; `reset` must follow."""
        self.records.forget_genetic()

    def project(self, directions: np.ndarray, term: int | None) -> None:
        """Set up the projection of the residuals on these directions.

        Its first gradient is taken from a term's reference.
        """
        records, cells = self.records, self.records.cells
        residuals = cells.to_lines(records.weighted, directions)
        less = 0 if term is None else cells.to_lines(self._reference(term), directions)
        weights = records.line_information(directions)
        self.projection = Projection(directions, residuals, weights, less)

    def advance(self, lengths: np.ndarray) -> None:
        self.projection.advance(lengths)

    def unproject(self, lengths: np.ndarray) -> ProjectedTrial:
        """Go these lengths along the last searches, and make all that was found the trial."""
        own = self.projection
        del self.projection
        own.advance(lengths)
        self.records.cells.from_lines(own.values, own.directions, self.records.trial)
        gain = sum(np.sum(a * b, dtype=float) for a, b in zip(own.values, own.start, strict=True))
        return ProjectedTrial(gain, self.records.weigh_trial())

    def reweigh(self, noise: Noise, detail: Detail, most_entries: float) -> Curvature:
        return self.records.reweigh(noise, detail, most_entries)

    def reset(self, absorbed: np.ndarray) -> np.ndarray:
        return self.records.reset(absorbed)

    def normal_times(self, absorbed: np.ndarray) -> np.ndarray:
        return self.records.normal_times(absorbed)

    def products(self) -> RecordProducts:
        return self.records.products()

    def genetic_values(self) -> ByObservation:
        return ByObservation([(self.records.index, self.records.genetic_values())])

    def weighted_residuals(self) -> ByObservation:
        return ByObservation([(self.records.index, self.records.weighted_residuals())])

    def _own(self, block: Block) -> Block:
        return block._replace(first=self.place.start) if self.place.start else block

    def _reference(self, term: int) -> np.ndarray:
        """s0 by cell, from which rough gradients are taken. It starts at zero."""
        if term not in self._references:
            self._references[term] = self.records.cells.zeros()
        return self._references[term]
