"""What the pattern of records lets a model tell apart."""

import numpy as np

from mvgs_dask.design.design import Design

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
        seen, columns = np.zeros(len(design.lines), bool), np.flatnonzero(trait == code)
        for column in columns:
            seen[design.line[design.span(column)]] = True
        retested[code] = seen.sum() < design.counts[columns].sum()
    return retested[trait]


def has_multi_trait_records(design: Design) -> bool:
    """Whether any record holds several traits."""
    seen = np.zeros(int(design.record.max()) + 1, bool)
    seen[design.record] = True
    return int(seen.sum()) < design.n_observations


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
