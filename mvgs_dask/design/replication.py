"""What the pattern of records lets a model tell apart."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from mvgs_dask.design.design import Design, RandomFactor
from mvgs_dask.linalg.sparse_matrices import members

# With fewer repeated records, as from a row that was typed twice, the residual is unknown.
LEAST_REPEATS = 10
_LEAST_SHARE = 0.2  # of the line x column cells
FEW_LINES = 10
_EXACT, _TOLERANCE, _MOST_ITERATIONS = 1e-5, 1e-8, 100


def replicated_columns(design: Design) -> np.ndarray:
    """Whether any line has two records in the column."""
    return np.add.reduceat(_repeats(design), design.starts[:-1]) > 0


def scarce_columns(design: Design) -> np.ndarray:
    """Whether a column has too few lines to estimate its variances."""
    return lines_per_column(design) < FEW_LINES


def lines_per_column(design: Design) -> np.ndarray:
    return np.add.reduceat(~_repeats(design), design.starts[:-1], dtype=np.int64)


def well_replicated(design: Design) -> bool:
    """Whether enough line x column cells are replicated to tell an interaction from error."""
    cells, replicated = _count_cells(design)
    return replicated >= max(_LEAST_SHARE * cells, LEAST_REPEATS)


def repeated_records(design: Design, by_column: bool = False) -> np.ndarray:
    """For each column, the records of its trait beyond each line's first.

    They are the degrees of freedom that tell a line effect from the residual. With `by_column`,
    only the column's own records count.
    """
    if by_column:
        return design.counts - lines_per_column(design)
    repeats = np.zeros(design.n_columns, np.int64)
    for columns in members(design.trait_codes):
        n_lines = count_levels(design, design.line, len(design.lines), columns)
        repeats[columns] = design.counts[columns].sum() - n_lines
    return repeats


def retested_columns(design: Design) -> np.ndarray:
    """Whether any line has two records of the column's trait, here or elsewhere."""
    return repeated_records(design) > 0


def identifying_columns(design: Design, factor: RandomFactor) -> np.ndarray:
    """Whether a column tells the factor from both the residual and the fixed effects."""
    found = factor.among(design.traits)
    effects = np.random.default_rng(0).standard_normal(len(factor.levels))
    for column in np.flatnonzero(found).tolist():
        n_levels = count_levels(design, factor.codes, len(effects), [column])
        found[column] = 1 < n_levels < design.counts[column]
        if found[column] and design.fixed and n_levels <= len(design.fixed[column].names) + 1:
            drawn = effects[factor.codes[design.span(column)]]
            found[column] = not _fits_exactly(design.fixed_matrix(column), drawn)
    return found


def has_multi_trait_records(design: Design) -> bool:
    """Whether any record holds several traits."""
    seen = np.zeros(int(design.record.max()) + 1, bool)
    seen[design.record] = True
    return int(seen.sum()) < design.n_observations


def count_levels(design: Design, codes: np.ndarray, size: int, columns: Iterable[int]) -> int:
    """How many of the `size` levels occur in these columns."""
    seen = np.zeros(size, bool)
    for column in columns:
        seen[codes[design.span(column)]] = True
    return int(np.count_nonzero(seen))


def _fits_exactly(matrix: sparse.csr_array, values: np.ndarray) -> bool:
    """By iterations, which need little memory. The matrix's columns are rescaled in place."""
    squares = np.bincount(matrix.indices, np.square(matrix.data, dtype=float))
    matrix.data /= np.sqrt(squares)[matrix.indices]
    left = lsmr(matrix, values, atol=_TOLERANCE, btol=_TOLERANCE, maxiter=_MOST_ITERATIONS)[3]
    return bool(left < _EXACT * np.linalg.norm(values))


def _count_cells(design: Design) -> tuple[int, int]:
    """The line x column cells with a record, and those with several."""
    repeats = _repeats(design)
    return int((~repeats).sum()), int((repeats[1:] & ~repeats[:-1]).sum())


def opens_cell(design: Design) -> np.ndarray:
    """For each observation, whether it is the first of its line in its column."""
    return ~_repeats(design)


def _repeats(design: Design) -> np.ndarray:
    repeats = np.concatenate([[False], design.line[1:] == design.line[:-1]])
    repeats[design.starts[:-1]] = False
    return repeats
