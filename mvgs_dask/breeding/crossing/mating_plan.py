"""The most useful set of crosses that uses no parent too often, by linear programming.

Of millions of pairs few can be in the best set, so the programme holds only those that its prices
have favoured so far (column generation). Between two sexes its optimum is in whole numbers. Where
it is not, an integer programme follows, over every pair that could still improve on it.
"""

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from mvgs_storage.common.errors import logger

_SHORTFALL = 1e3  # the cost of each cross too few, in ranges of usefulness
_ROUNDING, _MANY_PAIRS = 1e-7, 500_000


def best_plan(pairs: np.ndarray, worth: np.ndarray, uses: np.ndarray, number: int) -> np.ndarray:
    """Positions among `pairs` (crosses x 2): `number` of them, or as many as `uses` allow."""
    worth = (worth - worth.max()) / (np.ptp(worth) or 1) + _SHORTFALL
    held = np.zeros(len(pairs), bool)
    # A first guess at the parents' prices leaves what is particular to each pair.
    gain = worth - _merits(pairs, worth, len(uses))[pairs].sum(axis=1)
    new, limits = _favoured(pairs, gain, np.arange(len(pairs)), uses), np.append(uses, number)
    while len(new):
        held[new] = True
        used = _usage(pairs[held], len(uses))
        best = optimize.linprog(-worth[held], used, limits, bounds=(0, 1), method="highs-ipm")
        prices = best.ineqlin.marginals
        gain = worth + prices[pairs[:, 0]] + prices[pairs[:, 1]] + prices[-1]
        new = _favoured(pairs, gain, np.flatnonzero((gain > _ROUNDING) & ~held), uses)
        if len(pairs) > _MANY_PAIRS:
            logger.info(f"Planning the matings: {len(new):,} more pairs to try")
    taken = best.x
    if np.abs(taken - taken.round()).max() > 1e-4:
        whole = _whole(pairs[held], worth[held], limits)
        held |= gain > best.fun - whole.fun - _ROUNDING
        taken = _whole(pairs[held], worth[held], limits).x
    return np.flatnonzero(held)[taken > 0.5]


def _merits(pairs: np.ndarray, worth: np.ndarray, size: int) -> np.ndarray:
    counts = np.bincount(pairs.ravel(), minlength=size)
    return np.bincount(pairs.ravel(), worth.repeat(2), size) / np.maximum(counts, 1)


def _favoured(
    pairs: np.ndarray, gain: np.ndarray, among: np.ndarray, uses: np.ndarray
) -> np.ndarray:
    """Each parent's best pairs, a few more than it can be used in."""
    # Ties go by chance, or all parents would favour the same mates.
    among = np.random.default_rng(0).permutation(among)
    among = among[np.argsort(-gain[among].round(9), kind="stable")]
    parents = pairs[among].ravel()
    rank = pd.Series(parents).groupby(parents).cumcount().to_numpy()
    return among[(rank <= uses[parents]).reshape(-1, 2).any(axis=1)]


def _usage(pairs: np.ndarray, size: int) -> sparse.csc_array:
    """(Parents, and the count of crosses) x pairs."""
    rows = np.column_stack([pairs, np.full(len(pairs), size)]).ravel()
    entries = np.ones(len(rows)), (rows, np.arange(len(pairs)).repeat(3))
    return sparse.csc_array(entries, (size + 1, len(pairs)))


def _whole(pairs: np.ndarray, worth: np.ndarray, limits: np.ndarray) -> optimize.OptimizeResult:
    within = optimize.LinearConstraint(_usage(pairs, len(limits) - 1), ub=limits)
    options = {"mip_rel_gap": 0}
    return optimize.milp(-worth, integrality=1, bounds=(0, 1), constraints=within, options=options)
