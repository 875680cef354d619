"""Whether lines were tested further because of their records.

If they were, a line's value in a column goes with how many records the line has in all. The model's
blocks are taken out first: lines that share a field block often share their other trials too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.linalg import lsmr

from mvgs_dask.design.design import Design
from mvgs_dask.design.replication import opens_cell

_FALSE_ALARMS = 0.005  # chance, for each of the two tests, on records that were not selected
# A weaker correlation biases nothing, and in a large trial a few families can make one: more
# easily in a single column, where keeping only the best 5% of its lines would give 0.47.
_LEAST_IN_TRAIT, _LEAST_IN_COLUMN = 0.1, 0.2
_MOST_DEVIATIONS = 3  # so that no outlier decides
_PRIOR_RECORDS = 2  # in each random level, so that a level of one line does not take its record


class Selection(NamedTuple):
    """The strongest sign of selection."""

    where: str  # a trait or a column
    correlation: float

    def __str__(self) -> str:
        side = "higher" if self.correlation > 0 else "lower"
        return (
            f"lines with {side} values of {self.where!r} have more records "
            f"(r = {self.correlation:.2f})"
        )


def selection_in(design: Design) -> Selection | None:
    """A sign of selection in one trait over all its environments, or else in one column."""
    totals = np.bincount(design.line)
    n_traits = int(design.trait_codes.max()) + 1
    by_line, sizes = np.zeros((n_traits, len(totals)), np.float32), np.zeros(n_traits)
    of_columns, opens = [], opens_cell(design)
    for column, trait in enumerate(design.trait_codes):
        span = design.span(column)
        starts = np.flatnonzero(opens[span])
        lines, counts = design.line[span][starts], np.diff(starts, append=design.counts[column])
        effort = _standardised(_ranks(totals[lines]))
        if not effort.any():
            continue
        means = _standardised(np.add.reduceat(_within_blocks(design, column), starts) / counts)
        products = effort * _standardised(np.clip(means, -_MOST_DEVIATIONS, _MOST_DEVIATIONS))
        by_line[trait, lines] += products
        sizes[trait] += len(lines)
        of_columns.append((design.full_label(column), products.mean(), _score(products)))
    names = list(dict.fromkeys(design.traits))
    of_traits = [
        (names[trait], by_line[trait].sum(dtype=float) / sizes[trait], _score(by_line[trait]))
        for trait in np.flatnonzero(sizes)
    ]
    for tests, weakest in ((of_traits, _LEAST_IN_TRAIT), (of_columns, _LEAST_IN_COLUMN)):
        least = -special.ndtri(_FALSE_ALARMS / (2 * max(len(tests), 1)))
        found = [test for test in tests if abs(test[1]) >= weakest and test[2] >= least]
        if found:
            where, correlation, _ = max(found, key=lambda test: test[2])
            return Selection(str(where), float(correlation))
    return None


def _within_blocks(design: Design, column: int) -> np.ndarray:
    """A column's values, roughly net of its fixed and random effects."""
    span = design.span(column)
    values = design.value[span]
    if len(design.fixed_names(column)) > 1:
        matrix = design.fixed_matrix(column)
        values = values - matrix @ lsmr(matrix, values, maxiter=10)[0]
    for factor in design.random:
        if factor.traits and design.traits[column] not in factor.traits:
            continue
        level = factor.codes[span]
        means = np.bincount(level, values) / (np.bincount(level) + _PRIOR_RECORDS)
        values = values - means[level]
    return values


def _ranks(counts: np.ndarray) -> np.ndarray:
    """Mid-ranks, so that a few checks in every trial count for little."""
    frequencies = np.bincount(counts)
    return (np.cumsum(frequencies) - frequencies / 2)[counts]


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    return centred / (centred.std() or 1)


def _score(by_line: np.ndarray) -> float:
    """|sum| over its standard error; a line's records go together, so each line is one term."""
    return abs(by_line.sum(dtype=float)) / (float(np.linalg.norm(by_line)) or 1)
