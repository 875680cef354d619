"""Records far from all others in their column, found before a fit that they would distort."""

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.linalg.sparse_equations import unexplained
from mvgs_dask.outliers import tails
from mvgs_dask.outliers.evidence import beyond_doubt
from mvgs_dask.outliers.suspects import (
    MISSING_CODES,
    Suspects,
    borne_out,
    is_measured,
    observed_values,
)

_SET_ASIDE = 1e-8  # the weight of a suspect: it decides only effects that have no other records


def gross_errors(design: Design, only_certain: bool = False) -> Suspects:
    """Extreme values that neither a low weight, the fixed effects nor the line explain.

    No variance estimate enters, so a slipped decimal cannot hide behind one. `only_certain`
    spares those that may yet be real.
    """
    scores, centres = np.empty(design.n_observations, np.float32), np.empty(design.n_columns)
    for column in range(design.n_columns):
        span = design.span(column)
        centres[column], spread = tails.centre_and_spread(design.value[span])
        scores[span] = _weighted(
            (design.value[span] - centres[column]) / spread, design.weight[span]
        )
    # Codes for missing values in many environments would together look like a heavy tail.
    alone = tails.extremes(design, scores, across_columns=False)
    coded = alone[np.isin(observed_values(design, alone), MISSING_CODES)]
    found = np.union1d(tails.extremes(design, scores), coded) if len(alone) else alone
    tenths = tails.tenths(design, scores)
    found = np.union1d(found, tenths)
    found = found[is_measured(design, found)]
    score, expected = scores[found].astype(float), centres[tails.columns_of(design, found)]
    limits, stands = tails.normal_limits(design), np.ones(len(found), bool)
    remoteness = np.empty(len(found))
    for column, part in tails.by_column(design, found):
        span = design.span(column)
        net = values = design.value[span]
        own = found[part] - span.start
        if design.fixed and design.fixed[column].names:
            net = _net_of_fixed_effects(design, column, own)
            centre, spread = tails.centre_and_spread(net)
            expected[part] = values[own] - net[own] + centre
            score[part] = _weighted((net - centre) / spread, design.weight[span])[own]
        stands[part] = np.abs(score[part]) > limits[column]
        stands[part] |= np.isin(found[part], tenths) & (score[part] < -tails.LEAST_LIMIT)
        stands[part] &= np.abs(values[own] - expected[part]) > tails.least_deviation(values)
        remoteness[part] = np.maximum(
            tails.remoteness(net[own], np.delete(net, own), design.n_observations),
            tails.off_scale(values[own], np.delete(values, own)),
        )
    stands[stands] = ~borne_out(design, scores, found[stands])
    if only_certain:
        stands[stands] = beyond_doubt(design, scores, found[stands], remoteness[stands])
    return Suspects(found, score, expected).where(stands)


def _weighted(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A light record may stray further. A heavy one need not be closer, since lines differ."""
    typical = np.median(tails.thinned(weights))
    if weights.min() < typical:
        scores *= np.sqrt(np.minimum(weights / typical, 1))
    return scores


def _net_of_fixed_effects(design: Design, column: int, suspects: np.ndarray) -> np.ndarray:
    """y - X (X'WX)^-1 X'W y for one column, with next to no weight on the suspects."""
    matrix, values = design.fixed_matrix(column), design.value[design.span(column)]
    weights = np.ones(len(values))
    weights[suspects] = _SET_ASIDE
    # A suspect's tiny weight must not be outweighed by its size.
    ordinary = np.delete(values, suspects)
    reach = 1e3 * np.ptp(ordinary)
    bounded = np.clip(values, ordinary.min() - reach, ordinary.max() + reach)
    return values - bounded + unexplained(matrix, weights, bounded)
