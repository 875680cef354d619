"""Products with vectors over the observations, without a sparse matrix of their size."""

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.design.names import crossed_codes
from mvgs_dask.kernels.record_products import by_record, through_levels
from mvgs_dask.model.terms import Incidence

_NO_VALUES, _NO_COMPONENTS = np.empty((0, 0)), np.empty((0, 0), np.int8)


class RecordBlocks:
    """Matrices that link only the traits of one record. Records with the same columns share one."""

    def __init__(self, design: Design) -> None:
        n_records, traits = int(design.record.max()) + 1, design.trait_codes
        self.slots = np.full((n_records, traits.max() + 1), -1, np.int32)  # their observations
        env = np.zeros(n_records, np.int32)
        for column, code in enumerate(design.env_codes):
            span = design.span(column)
            self.slots[design.record[span], traits[column]] = np.arange(span.start, span.stop)
            env[design.record[span]] = code
        for of_trait in self.slots.T:
            env = crossed_codes(env, (of_trait >= 0).astype(np.int8))
        self.pattern = env.astype(np.int32)
        examples = self.slots[np.unique(self.pattern, return_index=True)[1]]
        # Patterns x traits; -1 where a trait is missing.
        self.columns = np.searchsorted(design.starts, examples, "right") - 1

    def blocks(self, covariance: np.ndarray) -> np.ndarray:
        """Each pattern's part of a K x K matrix, with a unit row for a missing trait."""
        columns, present = self.columns, self.columns >= 0
        part = covariance[columns[:, :, None], columns[:, None]]
        return np.where(present[:, :, None] & present[:, None], part, np.eye(columns.shape[1]))

    def times(self, blocks: np.ndarray, scale: np.ndarray | None, values: np.ndarray) -> np.ndarray:
        """D B D values (observations x any), with `scale` on the diagonal of D."""
        result, scale = np.empty(values.shape), _NO_VALUES.ravel() if scale is None else scale
        arrays = np.ascontiguousarray(blocks), scale, np.ascontiguousarray(values)
        by_record(self.slots, self.pattern, *arrays, result)
        return result

    def total(self, blocks: np.ndarray, n_columns: int) -> np.ndarray:
        """The sum of a block for each pattern: K x K."""
        total = np.zeros((n_columns + 1, n_columns + 1))  # the last is for missing traits
        np.add.at(total, (self.columns[:, :, None], self.columns[:, None]), blocks)
        return total[:-1, :-1]


def level_sums(incidence: Incidence, design: Design, values: np.ndarray) -> np.ndarray:
    """Z' values within each column, for observations x vectors: levels x vectors x K."""
    table = np.zeros(
        (incidence.n_levels, values.shape[1], incidence.n_components or design.n_columns)
    )
    through_levels(
        *_arrays(incidence), design.starts, np.ascontiguousarray(values, float), table, True
    )
    return table


def add_effects(incidence: Incidence, design: Design, table: np.ndarray, out: np.ndarray) -> None:
    """out (observations x vectors) += Z u, for levels x vectors x K effects."""
    through_levels(
        *_arrays(incidence), design.starts, out, np.ascontiguousarray(table, float), False
    )


def mixed(table: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """table @ matrix along the last axis, as one matrix product."""
    return (table.reshape(-1, len(matrix)) @ matrix).reshape(*table.shape[:-1], matrix.shape[1])


def _arrays(incidence: Incidence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    codes = incidence.codes.reshape(len(incidence.codes), -1)
    values = _NO_VALUES if incidence.values is None else incidence.values.reshape(codes.shape)
    return codes, values, _NO_COMPONENTS if incidence.component is None else incidence.component
