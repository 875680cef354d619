"""Resident residuals with fixed effects, random terms or residual covariances."""

import numpy as np
from scipy import sparse

from mvgs_dask.engine.shards import group_passes
from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.precision import Detail, Precision, line_order
from mvgs_dask.engine.shards.sums import Curvature, RecordProducts, Step, Trial
from mvgs_dask.kernels.cell_passes import scatter_add
from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.layouts import Cells, cells_by_line


class GeneralResiduals:
    """Kept by observation, since the replicates of a cell can differ in their other effects.

    The methods are those of `Residuals`.
    """

    def __init__(
        self, observations: Observations, cells: Cells, place: np.ndarray, line: np.ndarray
    ) -> None:
        assert observations.absorbed is not None
        order = line_order(observations, line)
        self.cells, self.index = cells, observations.index[order]
        self._place = place[order].astype(np.int32 if cells.size < 2**31 else np.int64)
        self._precision = Precision(observations, line, order)
        self._lines = line[order[self._precision.line_starts[:-1]]]
        self._matrix, self._n_fixed = observations.absorbed[order], observations.n_fixed
        self._rows = self._matrix.indptr, self._matrix.indices, self._matrix.data
        self._value = observations.value[order].astype(np.float32)
        self._genetic = observations.genetic[order]
        self._residuals, self._trial, self._weighed = np.zeros((3, len(order)))
        self.weighted, self.trial, self.weights = (cells.zeros() for _ in range(3))
        scatter_add(self.weights, place, observations.weight)
        self._fixed: tuple | None = None

    def adjusted(self) -> np.ndarray:
        self.trial[:] = 0
        scatter_add(self.trial, self._place, self._weighted_values())
        return self.trial

    def fixed_products(self, block: Block) -> np.ndarray:
        """X'W Z."""
        if self._fixed is None:
            starts, size = self._precision.line_starts, len(self.index)
            by_line = sparse.csr_array((self._precision.weight, np.arange(size), starts))
            fixed = sparse.coo_array(by_line @ self._matrix[:, : self._n_fixed])
            listing = cells_by_line(self._lines[fixed.row], fixed.col, self.cells.n_lines)
            self._fixed = listing, fixed.data.astype(np.float32)
        listing, values = self._fixed
        return block.sum_over_cells(listing, values, self._n_fixed)

    def reweigh(self, noise: Noise, detail: Detail, most_entries: float) -> Curvature:
        self._fixed = None
        self._precision.update(noise)
        normal = self._precision.normal(self._matrix, detail, most_entries)
        return Curvature(normal, self._precision.information())

    def reset(self, absorbed: np.ndarray) -> np.ndarray:
        left = np.subtract(self._value, self._genetic, out=self._trial, dtype=np.float64)
        group_passes.add_product(self._rows, -absorbed, left)
        self._precision.times(left, self._residuals)
        self._sum_by_cell()
        return self._transposed(self._residuals)[:, 1]

    def normal_times(self, absorbed: np.ndarray) -> np.ndarray:
        self._trial[:] = 0
        group_passes.add_product(self._rows, np.array(absorbed), self._trial)
        return self._transposed(self._precision.times(self._trial, self._weighed))[:, 0]

    def weigh_trial(self) -> Trial:
        group_passes.gather(self.trial, self._place, self._trial)
        weighed = self._precision.times(self._trial, self._weighed)
        return Trial(float(self._trial @ weighed), *self._transposed(weighed).T)

    def commit(self, step: Step) -> None:
        self._trial *= step.length
        self._genetic += self._trial
        group_passes.add_product(self._rows, np.array(step.shifts), self._trial)
        self._residuals -= self._precision.times(self._trial, self._weighed)
        self._sum_by_cell()

    def forget_genetic(self) -> None:
        self._genetic[:] = 0

    def products(self) -> RecordProducts:
        return self._precision.products(self._residuals, self._weighted_values())

    def line_information(self, directions: np.ndarray) -> np.ndarray:
        precision, result = self._precision, np.zeros((len(directions), self.cells.n_lines))
        for row, direction in zip(result, directions, strict=True):
            spread = direction[precision.column]
            spread *= precision.times(spread, self._weighed)
            row[self._lines] = np.add.reduceat(spread, precision.line_starts[:-1])
        return result

    def genetic_values(self) -> np.ndarray:
        return self._genetic

    def weighted_residuals(self) -> np.ndarray:
        return self._residuals

    def _weighted_values(self) -> np.ndarray:
        return np.multiply(self._value, self._precision.weight, dtype=np.float64)

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        """H'values beside H's."""
        size = self._matrix.shape[1]
        return group_passes.transposed_products(self._rows, values, self._residuals, size)

    def _sum_by_cell(self) -> None:
        self.weighted[:] = 0
        scatter_add(self.weighted, self._place, self._residuals)
