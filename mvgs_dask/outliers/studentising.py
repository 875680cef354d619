"""The residuals of a fit, and the records that it cannot explain.

With P y = R^-1 e, an observation differs by (P y)_i / P_ii from its prediction by all the others,
and t_i = (P y)_i / sqrt(P_ii) is that difference over its standard deviation. Unlike e, it does
not vanish when a heritability near 1 lets the genetic term absorb a bad plot.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mvgs_dask.design.design import Design
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.outliers import tails
from mvgs_dask.outliers.suspects import Suspects, borne_out, is_measured, line_mates

_MEDIAN_CHI_SQUARE = 0.4549
_LEAST_VARIANCE = 1e-12  # on the standardised scale
_MOST_LEVERAGE = 0.999  # beyond it the fixed effects fit an observation exactly
_LEAST_SPREAD = 0.7  # of the upper quartile of distances; normal data have 0.87
_NUMBERS_AT_ONCE = 1_000_000
_NOISE = 3.0  # standard deviations that an ordinary record adds to what a bad one drags it by
_LEAST_DRAG = 0.1  # the share of a bad record's score that relatives in its column may take on


@dataclass(frozen=True)
class Residuals:
    """Per observation, in single precision; and the outliers among them."""

    residual: np.ndarray  # e, on the scale of `Design.value`
    studentised: np.ndarray
    outliers: Suspects


def examine(
    design: Design,
    weighted_residuals: np.ndarray,
    of_line: np.ndarray,
    covariance: np.ndarray,
    gross: Suspects,
) -> Residuals:
    """Judge a fit by its P y (N).

    `of_line` is what the relatives leave unknown of a line, and `covariance` the residual one at a
    weight of 1; both are K x K. `gross` are errors known to be in the fit, and stay outliers.
    """
    residual, precision = _residuals_and_precisions(design, weighted_residuals, covariance)
    scores = np.zeros(design.n_observations, np.float32)
    for column, unknown in _unknown_of_cells(design, precision, of_line):
        span = design.span(column)
        free = 1 - _leverages(design, column)
        own = _diagonal_of_p(design.line[span], precision[span], weighted_residuals[span], unknown)
        precision[span] = own * np.maximum(free, 1 - _MOST_LEVERAGE)
        informative = np.broadcast_to(free > 1 - _MOST_LEVERAGE, own.shape)
        if informative.any():
            raw = (weighted_residuals[span] / np.sqrt(precision[span]))[informative]
            centre, spread = tails.centre_and_spread(raw)
            # In a small trial two thirds of the residuals can huddle by chance.
            quartile = np.quantile(np.abs(tails.thinned(raw) - centre), 0.75)
            spread = max(spread, _LEAST_SPREAD * float(quartile))
            scores[span][informative] = (raw - centre) / spread
    found = tails.extremes(design, scores)
    found = found[is_measured(design, found)]
    expected = design.value[found] - weighted_residuals[found] / precision[found]
    del precision
    stands = ~borne_out(design, scores, found)
    for column, part in tails.by_column(design, found):
        values = design.value[design.span(column)]
        expected[part] = np.clip(expected[part], values.min(), values.max())
        deviation = np.abs(design.value[found[part]] - expected[part])
        stands[part] &= deviation > tails.least_deviation(values)
    suspects = Suspects(found, scores[found], expected).where(stands)
    suspects = gross.joined(suspects)
    is_gross = np.isin(suspects.observation, gross.observation)
    outliers = suspects.where(is_gross | ~_dragged(design, scores, suspects, is_gross))
    _standardise(design, scores, suspects.observation)
    scores[gross.observation] = _further(scores[gross.observation], gross.score)
    final = Suspects(outliers.observation, scores[outliers.observation], outliers.expected)
    return Residuals(residual, scores, final)


def _residuals_and_precisions(
    design: Design, weighted_residuals: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """e = R P y and the diagonal of R^-1. Only the traits of one record have covariances."""
    residual, precision = np.empty((2, design.n_observations), np.float32)
    variances = np.maximum(covariance.diagonal(), _LEAST_VARIANCE * design.weight.min())
    for columns in pd.Series(design.envs).groupby(design.envs).indices.values():
        spans = [design.span(column) for column in columns]
        block = covariance[np.ix_(columns, columns)]
        if not np.triu(block, 1).any():
            for span, variance in zip(spans, variances[columns], strict=True):
                precision[span] = design.weight[span] / variance
                residual[span] = weighted_residuals[span] / precision[span]
            continue
        place, records = pd.factorize(np.concatenate([design.record[span] for span in spans]))
        places = np.split(place, np.cumsum(design.counts[columns])[:-1])
        wide = np.zeros((len(records), len(columns)), np.float32)
        present = np.zeros(wide.shape, bool)
        for trait, (span, rows) in enumerate(zip(spans, places, strict=True)):
            wide[rows, trait], present[rows, trait] = weighted_residuals[span], True
        wide = wide @ block.astype(np.float32)
        deviations = np.sqrt(variances[columns])
        pattern, inflation = _inverse_diagonals(block / np.outer(deviations, deviations), present)
        for trait, (span, rows) in enumerate(zip(spans, places, strict=True)):
            residual[span] = wide[rows, trait] / design.weight[span]
            precision[span] = design.weight[span] * inflation[pattern[rows], trait]
            precision[span] /= deviations[trait] ** 2
    return residual, precision


def _inverse_diagonals(correlation: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each record's pattern of traits, and for each pattern diag(correlation[own, own]^-1)."""
    packed, pattern = np.packbits(present, axis=1), np.zeros(len(present), np.int64)
    for byte in packed.T:
        pattern = pd.factorize(256 * pattern + byte)[0]
    patterns = np.empty((pattern.max() + 1, len(correlation)), bool)
    patterns[pattern] = present
    diagonals, each = np.empty(patterns.shape, np.float32), np.arange(len(correlation))
    step = max(_NUMBERS_AT_ONCE // correlation.size, 1)
    for start in range(0, len(patterns), step):
        own = patterns[start : start + step]
        matrices = correlation * (own[:, :, None] & own[:, None, :])
        matrices[:, each, each] = 1 + 1e-8
        diagonals[start : start + step] = np.linalg.inv(matrices)[:, each, each]
    return pattern, diagonals


def _unknown_of_cells(
    design: Design, precision: np.ndarray, of_line: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each column, and the variance of its cells given their lines' relatives and other columns.

    A trait's `of_line` counts as a main effect and independent rests, so nothing is inverted.
    """
    for columns in members(design.trait_codes):
        sums = of_line[np.ix_(columns, columns)].sum(axis=1)
        main = sums**2 / max(sums.sum(), _LEAST_VARIANCE)
        rest = np.maximum(of_line.diagonal()[columns] - main, 0) + _LEAST_VARIANCE

        told = partial(_told_of_main_effect, design, precision)
        total = np.ones(len(design.lines))
        for lines, own in map(told, columns, main, rest):
            total[lines] += own
        for at, (lines, own) in enumerate(map(told, columns, main, rest)):
            yield int(columns[at]), rest[at] + main[at] / np.maximum(total[lines] - own, 1)


def _told_of_main_effect(
    design: Design, precision: np.ndarray, column: int, main: float, rest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A column's lines, and the information in each one's cell."""
    span = design.span(column)
    opens = _opens(design.line[span])
    noise = 1 / np.add.reduceat(precision[span], opens, dtype=float)
    return design.line[span][opens], main / (rest + noise)


def _opens(line: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.concatenate([[True], line[1:] != line[:-1]]))


def _diagonal_of_p(
    line: np.ndarray, precision: np.ndarray, weighted: np.ndarray, unknown: np.ndarray
) -> np.ndarray:
    """P_ii = 1 / (1 / q_i + 1 / (1 / v + Q - q_i)) for one column, sorted by line.

    q is the diagonal of R^-1 and Q its sum over the line's replicates. v is what is `unknown` of
    the cell, on the scale that the fit shows: a cell's sum of P y has the variance 1 / (v + 1 / Q).
    """
    opens = _opens(line)
    totals = np.add.reduceat(precision, opens, dtype=float)
    squares = tails.thinned(np.add.reduceat(weighted, opens)).astype(float) ** 2
    guesses = _MEDIAN_CHI_SQUARE / np.maximum(squares, 1e-20) - 1 / tails.thinned(totals)
    unknown = np.maximum(unknown * np.median(guesses / tails.thinned(unknown)), _LEAST_VARIANCE)
    if len(opens) == len(line):
        return 1 / (1 / precision + unknown)
    others = np.repeat(totals + 1 / unknown, np.diff(opens, append=len(line))) - precision
    return 1 / (1 / precision + 1 / others)


def _leverages(design: Design, column: int) -> np.ndarray:
    has_effects = design.fixed and design.fixed[column].names
    return design.leverages(column) if has_effects else np.zeros(1)


def _dragged(
    design: Design, scores: np.ndarray, suspects: Suspects, is_gross: np.ndarray
) -> np.ndarray:
    """Whether a suspect may only echo a worse one, through their line, block or relatives."""
    observations = suspects.observation
    size = np.maximum(np.abs(scores[observations]), np.abs(suspects.score))
    mates = line_mates(design, observations)
    mates["records"] = mates.groupby(["line", "trait"])["line"].transform("size")
    table = mates.loc[observations].reset_index(drop=True)
    table["env"] = pd.factorize(design.envs)[0][table["column"]]
    in_column = np.empty(len(observations))
    for column, part in tails.by_column(design, observations):
        in_column[part] = _shared_effects(design, column, observations[part])
    shares = {
        ("line", "env"): np.inf,  # replicates, and the traits of one plot
        ("line",): np.minimum(2 / np.maximum(table["records"].to_numpy() - 1, 1), 1),
        ("column",): in_column,
    }
    # A gross error comes first even where the fit has made an innocent record look worse.
    table["rank"] = np.lexsort((size, is_gross)).argsort()
    dragged = np.zeros(len(observations), bool)
    for keys, share in shares.items():
        worst = table.groupby(list(keys))["rank"].transform("idxmax").to_numpy()
        dragged |= (worst != table.index) & (size < share * size[worst] + _NOISE)
    return dragged


def _shared_effects(design: Design, column: int, observations: np.ndarray) -> np.ndarray:
    """h / (1 - h): how much of another record's error may reach these through a common effect."""
    span = design.span(column)
    leverage = np.broadcast_to(_leverages(design, column), design.counts[column])
    leverage = leverage[observations - span.start]
    for factor in design.random:
        sizes = np.bincount(factor.codes[span])[factor.codes[observations]]
        leverage = np.maximum(leverage, np.where(sizes > 1, 1 / sizes, 0))
    leverage = np.minimum(leverage, 0.5)
    return np.maximum(leverage / (1 - leverage), _LEAST_DRAG)


def _standardise(design: Design, scores: np.ndarray, suspects: np.ndarray) -> None:
    """In place: each column's scores, the suspects' apart, get the mean 0 and the variance 1."""
    ordinary = scores != 0
    ordinary[suspects] = False
    for column in range(design.n_columns):
        span = design.span(column)
        own = scores[span]
        values = own[ordinary[span]]
        if len(values) > 1 and (spread := values.std(dtype=float)) > 0:
            np.subtract(own, values.mean(dtype=float), out=own, where=own != 0, casting="unsafe")
            own /= spread


def _further(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.abs(first) > np.abs(second), first, second)
