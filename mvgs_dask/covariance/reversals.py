"""Correlations that would make a trial's records count against its own entries.

A link can be strong enough to have a say, and still leave a standard error of 0.2. Then a true 0.2
is now and then estimated as -0.2. That does little harm where the lines stand in many environments,
but it turns a trial with entries of its own upside down. There the data must be significant.
"""

import numpy as np

from mvgs_dask.covariance.bending import LEAST_EIGENVALUE, correlations
from mvgs_dask.covariance.link_strength import Kinship, measure_links, trait_and_env
from mvgs_dask.covariance.weak_links import LEAST_COMMON
from mvgs_dask.design.design import Design

_LEAST_AGREEMENT = 0.3  # below this, what relatives say of an entry can drown its own records
_SIGNIFICANT = 3.0  # standard errors
_STRENGTHS = (4.0, 900.0)  # standard errors from 0.5 down to 0.03


def columns_at_risk(design: Design, covariance: np.ndarray) -> np.ndarray:
    """Which columns have a median line whose own records barely count in its favour.

    With c_k the genetic correlation of column k with its trait's mean over all environments, in
    the trait's units, a line that stands in n environments has the agreement sum(c_k) / sqrt(n).
    """
    risk = np.zeros(design.n_columns, bool)
    if len(set(design.envs)) == 1:  # the columns of a wide table have no sign to expect
        return risk
    trait, (correlation, deviations) = trait_and_env(design)[0], correlations(covariance)
    for code in range(trait.max() + 1):
        columns = np.flatnonzero(trait == code)
        among, sizes = correlation[np.ix_(columns, columns)], (deviations * design.scale)[columns]
        if among.min() >= LEAST_COMMON:
            continue
        sizes /= sizes.max()
        with_mean = among @ sizes / np.sqrt(max(sizes @ among @ sizes, 1e-12))
        sums, counts = np.zeros((2, len(design.lines)))
        for column, own in zip(columns, with_mean, strict=True):
            lines = design.line[design.span(column)]  # one that is repeated is added to once
            sums[lines] += own
            counts[lines] += 1
        agreement = sums / np.sqrt(np.maximum(counts, 1))
        for column in columns:
            lines = design.line[design.span(column)]
            lines = lines[np.diff(lines, prepend=-1) != 0]
            risk[column] = np.median(agreement[lines]) < _LEAST_AGREEMENT
    return risk


def without_reversals(
    design: Design, covariance: np.ndarray, risk: np.ndarray, kinship: Kinship | None
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance with the low correlations of the columns at `risk` raised, and those raised.

    One that is significantly below the least common correlation stays. The others go half a
    standard error above it, about their expectation given that they are not below it.
    """
    trait, (correlation, deviations) = trait_and_env(design)[0], correlations(covariance)
    errors = np.clip(measure_links(design, kinship, _STRENGTHS[1]).pairs, *_STRENGTHS) ** -0.5
    shortfall = (LEAST_COMMON - correlation) / errors
    doubted = (trait[:, None] == trait) & risk[:, None]
    doubted &= (shortfall > 0) & (shortfall < _SIGNIFICANT)
    if not doubted.any():
        return covariance, doubted.any(axis=1)
    raised = np.where(doubted | doubted.T, LEAST_COMMON + errors / 2, correlation)
    # Bending would shrink every correlation, the well-supported ones too.
    values, vectors = np.linalg.eigh(raised)
    raised = correlations(vectors * np.maximum(values, 10 * LEAST_EIGENVALUE) @ vectors.T)[0]
    return raised * np.outer(deviations, deviations), doubted.any(axis=1)
