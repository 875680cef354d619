"""Resident residuals with intercepts, independent errors and perhaps the lines' main effects."""

import numpy as np
from scipy import sparse

from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.precision import Detail
from mvgs_dask.engine.shards.sums import Curvature, RecordProducts, Step, Trial
from mvgs_dask.kernels.cell_passes import reset_residuals, scatter_add, take_step, weighted_sums
from mvgs_dask.markers.layouts import Cells

_KEPT = 1 - 1e-5  # of what line effects take of the information, lest rounding leave less than none


class PlainResiduals:
    """The replicates of a cell count as their weighted mean. The methods are `Residuals`'.

    With D a line's diagonal precision and L the loadings of its effects, B = D - D L C L'D, where
    C = (I + L'D L)^-1. The line effects follow the markers at each step, and the intercepts at
    each `reset`.
    """

    def __init__(self, observations: Observations, cells: Cells, place: np.ndarray) -> None:
        self.cells, self.precisions = cells, np.ones(len(cells.starts) - 1)
        self.weighted, self.weights, self.genetic, self.trial = (cells.zeros() for _ in range(4))
        self.index, self._trait = observations.index, observations.trait
        self._starts = observations.starts
        self._place: np.ndarray = place.astype(np.int32 if cells.size < 2**31 else np.int64)
        self._weight, value = observations.weight.astype(np.float32), observations.value
        scatter_add(self.weights, self._place, self._weight)
        self._totals = weighted_sums(self.weights, self.weights != 0, cells.starts)[0]
        self._means = cells.zeros()
        scatter_add(self._means, self._place, self._weight * value.astype(np.float32))
        np.divide(self._means, self.weights, out=self._means, where=self.weights > 0)
        self.genetic[self._place] = observations.genetic
        # Each observation's departure from its cell's mean, and their weighted squares by column.
        self._departures, self._within = None, np.zeros(len(self._totals))
        if np.count_nonzero(self.weights) < len(place):
            self._departures = (value - self._means[self._place]).astype(np.float32)
            self._within = weighted_sums(self._departures, self._weight, self._starts)[1]
        self._of_lines = cells.zeros() if observations.line_rank else None  # their part of a trial

    def adjusted(self) -> np.ndarray:
        return np.multiply(self._means, self.weights, out=self.trial)

    def reweigh(self, noise: Noise, detail: Detail, most_entries: float) -> Curvature:
        self.precisions, self._loadings = 1 / noise.residual.diagonal(), noise.loadings.T
        totals = self._totals * self.precisions
        self._information = np.diag(totals)
        if (scratch := self._of_lines) is not None:
            cells, rank = self.cells, len(self._loadings)
            self._weighed = self._loadings * self.precisions
            pairs = (self._loadings[:, None] * self._weighed).reshape(rank**2, len(totals))
            inner = cells.to_lines(self.weights, pairs).T.reshape(cells.n_lines, rank, rank)
            errors = 1 / (1 + inner) if rank == 1 else np.linalg.inv(np.eye(rank) + inner)
            self._errors = np.ascontiguousarray(errors.transpose(1, 2, 0), np.float32)  # C
            roots = np.sqrt(errors) if rank == 1 else np.linalg.cholesky(errors)
            for root in roots.T:
                cells.from_lines(np.ascontiguousarray(root, np.float32), self._weighed, scratch)
                scratch *= self.weights
                self._information[np.ix_(cells.columns, cells.columns)] -= _KEPT * cells.gram(
                    scratch
                )
        return Curvature(sparse.diags_array(totals, format="csc"), self._information)

    def reset(self, absorbed: np.ndarray) -> np.ndarray:
        arrays = self.weighted, self._means, self.genetic, self.weights, self.cells.starts
        sums = reset_residuals(*arrays, np.array(absorbed), self.precisions)
        if (scratch := self._of_lines) is not None:
            effects = self._effects(self.cells.to_lines(self.weighted, self._loadings))
            self.cells.from_lines(effects, self._weighed, scratch)
            sums -= weighted_sums(scratch, self.weights, self.cells.starts)[0]
            scratch *= self.weights
            self.weighted -= scratch
        return sums

    def normal_times(self, absorbed: np.ndarray) -> np.ndarray:
        return self._information @ absorbed

    def weigh_trial(self) -> Trial:
        coupling, squares = weighted_sums(self.trial, self.weights, self.cells.starts)
        curvature = squares @ self.precisions
        if (scratch := self._of_lines) is not None:
            sums = self.cells.to_lines(
                np.multiply(self.trial, self.weights, out=scratch), self._weighed
            )
            self.cells.from_lines(effects := self._effects(sums), self._loadings, scratch)
            curvature -= _KEPT * np.einsum("fl,fl->", sums, effects, dtype=float)
            coupling -= weighted_sums(scratch, self.weights, self.cells.starts)[0]
        return Trial(curvature, coupling * self.precisions, 0.0)

    def commit(self, step: Step) -> None:
        followers = self.trial[:0] if self._of_lines is None else self._of_lines
        arrays = self.weighted, self.genetic, self.trial, followers, self.weights, self.cells.starts
        take_step(*arrays, step.length, np.array(step.shifts), self.precisions)

    def forget_genetic(self) -> None:
        self.genetic[:] = 0

    def products(self) -> RecordProducts:
        sums = weighted_sums(self.weighted, self._means, self.cells.starts)[0]
        in_record = np.diag(sums / self.precisions + self._within)
        if self._of_lines is None:
            return RecordProducts(in_record)
        traits = np.eye(self._trait.max() + 1)[:, self._trait]
        left, right = (self.cells.to_lines(v, traits) for v in (self.adjusted(), self.weighted))
        return RecordProducts(in_record, None, left.astype(float) @ right.T)

    def line_information(self, directions: np.ndarray) -> np.ndarray:
        information = self.cells.to_lines(self.weights, directions**2 * self.precisions)
        for own, direction in zip(information, directions, strict=True):
            if self._of_lines is not None:
                sums = self.cells.to_lines(self.weights, self._weighed * direction)
                own -= _KEPT * (sums * self._effects(sums)).sum(axis=0)
        return information

    def genetic_values(self) -> np.ndarray:
        return self.genetic[self._place]

    def weighted_residuals(self) -> np.ndarray:
        errors = self.weighted[self._place] / self.weights[self._place]
        if self._departures is not None:
            precisions = self.precisions.astype(np.float32)
            errors += self._departures * np.repeat(precisions, np.diff(self._starts))
        errors *= self._weight
        return errors

    def _effects(self, sums: np.ndarray) -> np.ndarray:
        """C @ sums for each line: factors x lines."""
        return np.einsum("fgl,gl->fl", self._errors, sums)
