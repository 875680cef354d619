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
_ROUNDING, _MANY_PAIRS = 3e-7, 500_000
_MANY_FEMALES, _THINNING, _SPARE = 300, 4, 7


def best_plan(pairs: np.ndarray, worth: np.ndarray, uses: np.ndarray, number: int) -> np.ndarray:
    """Positions among `pairs` (crosses x 2): `number` of them, or as many as `uses` allow."""
    worth = (worth - worth.max()) / (np.ptp(worth) or 1) + _SHORTFALL
    limits = np.append(uses, number)
    held, best, gain = _relaxed(pairs, worth, limits)
    taken = best.x
    if np.abs(taken - taken.round()).max() > 1e-4:
        whole = _whole(pairs[held], worth[held], limits)
        held |= gain > best.fun - whole.fun - _ROUNDING
        taken = _whole(pairs[held], worth[held], limits).x
    return np.flatnonzero(held)[taken > 0.5]


def _relaxed(
    pairs: np.ndarray, worth: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, optimize.OptimizeResult, np.ndarray]:
    """Which pairs the programme came to hold, its solution, and each pair's gain at its prices."""
    held, gain = np.zeros(len(pairs), bool), _first_gains(pairs, worth, limits)
    new = _favoured(pairs, gain, np.arange(len(pairs)), limits)
    while len(new):
        held[new] = True
        used = _usage(pairs[held], len(limits) - 1)
        best = optimize.linprog(-worth[held], used, limits, bounds=(0, 1), method="highs-ipm")
        prices = best.ineqlin.marginals
        gain = worth + prices[pairs[:, 0]] + prices[pairs[:, 1]] + prices[-1]
        # Pairs that nearly gain come too, or the prices would swing from one tie to the next.
        most = gain.max(where=~held, initial=0)
        near = np.flatnonzero((gain > -most) & ~held & (most > _ROUNDING))
        new = _favoured(pairs, gain, near, limits)
        if len(pairs) > _MANY_PAIRS:
            logger.info(f"Planning the matings: {len(new):,} more pairs to try")
    return held, best, gain


def _first_gains(pairs: np.ndarray, worth: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Many females share the prices that the males fetch in a plan for a sample of them."""
    males, females = np.unique(pairs[:, 0]), np.unique(pairs[:, 1])
    are_many = len(females) > _MANY_FEMALES and (limits[females] == 1).all()
    if not are_many or np.isin(males, females).any():
        first, second = (pd.Series(worth).groupby(side).transform("mean") for side in pairs.T)
        return (worth - first - second).to_numpy()
    sample = np.random.default_rng(0).permutation(females)[::_THINNING]
    some, scaled = np.isin(pairs[:, 1], sample), limits * len(sample) / len(females)
    scaled[females] = 1
    prices = _relaxed(pairs[some], worth[some], scaled)[1].ineqlin.marginals
    gain = pd.Series(worth + prices[pairs[:, 0]])
    return (gain - gain.groupby(pairs[:, 1]).transform("max")).to_numpy()


def _favoured(
    pairs: np.ndarray, gain: np.ndarray, among: np.ndarray, uses: np.ndarray
) -> np.ndarray:
    """Each parent's best pairs, a few more than it can be used in."""
    # Ties go by chance, or all parents would favour the same mates.
    among = np.random.default_rng(0).permutation(among)
    among = among[np.argsort(-gain[among].round(9), kind="stable")]
    parents = pairs[among].ravel()
    rank = pd.Series(parents).groupby(parents).cumcount().to_numpy()
    return among[(rank < uses[parents] + _SPARE).reshape(-1, 2).any(axis=1)]


def _usage(pairs: np.ndarray, size: int) -> sparse.csc_array:
    """(Parents, and the count of crosses) x pairs."""
    rows = np.column_stack([pairs, np.full(len(pairs), size)]).ravel()
    entries = np.ones(len(rows)), (rows, np.arange(len(pairs)).repeat(3))
    return sparse.csc_array(entries, (size + 1, len(pairs)))


def _whole(pairs: np.ndarray, worth: np.ndarray, limits: np.ndarray) -> optimize.OptimizeResult:
    within = optimize.LinearConstraint(_usage(pairs, len(limits) - 1), ub=limits)
    options = {"mip_rel_gap": 0}
    return optimize.milp(-worth, integrality=1, bounds=(0, 1), constraints=within, options=options)
