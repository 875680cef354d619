"""What the pattern of records lets a model tell apart."""

import numpy as np

from mvgs_dask.design.design import Design, RandomFactor

# Repeated checks alone are too few lines to estimate a variance of line effects from.
_LEAST_SHARE = 0.2
_LEAST_CELLS = 10
FEW_LINES = 10


def replicated_columns(design: Design) -> np.ndarray:
    """Whether any line has two records in the column."""
    return np.add.reduceat(_repeats(design), design.starts[:-1]) > 0


def scarce_columns(design: Design) -> np.ndarray:
    """Whether a column has too few lines to estimate its variances."""
    return lines_per_column(design) < FEW_LINES


def lines_per_column(design: Design) -> np.ndarray:
    return np.add.reduceat(~_repeats(design), design.starts[:-1], dtype=np.int64)


def well_replicated(design: Design) -> bool:
    """Whether enough line x column cells are replicated to fit a line effect by default."""
    cells, replicated = _count_cells(design)
    return replicated >= max(_LEAST_SHARE * cells, _LEAST_CELLS)


def retested_columns(design: Design) -> np.ndarray:
    """Whether any line has two records of the column's trait, here or elsewhere."""
    trait = design.trait_codes
    retested = np.zeros(trait.max() + 1, bool)
    for code in range(len(retested)):
        columns = np.flatnonzero(trait == code)
        n_lines = _count_levels(design, design.line, len(design.lines), columns)
        retested[code] = n_lines < design.counts[columns].sum()
    return retested[trait]


def factor_columns(design: Design, factor: RandomFactor) -> tuple[np.ndarray, np.ndarray]:
    """The columns that a random factor is asked for, and those of them in which it is fitted.

    With one level it is like the mean, and with one record for each like the residual.
    """
    asked = np.isin(design.traits, factor.traits or design.traits)
    size, columns = len(factor.levels), np.arange(design.n_columns)[:, None]
    n_levels = np.array([_count_levels(design, factor.codes, size, own) for own in columns])
    distinct = asked & (n_levels > 1) & (n_levels < design.counts)
    return asked, distinct if distinct.any() else asked


def has_multi_trait_records(design: Design) -> bool:
    """Whether any record holds several traits."""
    seen = np.zeros(int(design.record.max()) + 1, bool)
    seen[design.record] = True
    return int(seen.sum()) < design.n_observations


def _count_levels(design: Design, codes: np.ndarray, size: int, columns: np.ndarray) -> int:
    """How many of the `size` levels occur in these columns."""
    seen = np.zeros(size, bool)
    for column in columns:
        seen[codes[design.span(column)]] = True
    return int(np.count_nonzero(seen))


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
