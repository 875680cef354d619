"""Choosing a set of crosses that trades usefulness against coancestry.

A set's gain is the mean usefulness of its crosses. Its coancestry is c'Kc, where c holds each
parent's share of the set and K the coancestries of the parents. Sets are improved by exchanging
one cross at a time, so the result is a local optimum.
"""

from dataclasses import dataclass

import numpy as np

from mvgs_storage.common.errors import InputError

# Prices of coancestry, as multiples of the one at which it weighs about as much as gain.
_PRICES = (0, *np.geomspace(0.02, 50, 13), 1e4)
_BISECTIONS = 6
_ROUNDING = 1e-10
MATRICES = 3  # parents x parents, that a search holds beside its inputs


@dataclass(frozen=True)
class CrossingBlock:
    """The crosses of one season."""

    pairs: np.ndarray  # crosses x 2 parents
    gain: float
    coancestry: float

    @property
    def n_parents(self) -> int:
        return len(np.unique(self.pairs))


class BlockSearch:
    """Sets of distinct pairs, starting from `best`, the most useful ones (crosses x 2).

    `barred` marks the pairs that cannot be crossed (parents x parents), and `uses` is the most
    crosses that each parent may be in.
    """

    def __init__(
        self,
        usefulness: np.ndarray,
        coancestry: np.ndarray,
        best: np.ndarray,
        barred: np.ndarray,
        uses: np.ndarray,
    ) -> None:
        self._barred, self._uses = barred, uses
        self._usefulness, self._coancestry, self._number = usefulness, coancestry, len(best)
        self._scale = float(usefulness.std()) or 1.0
        # What usefulness has beyond its parents' averages is small, which gives tight bounds.
        self._merit = usefulness.mean(axis=1)
        self._found = {0.0: self._block(best)}
        unit = self._scale / max(self._found[0.0].coancestry, 0.01)
        for price in _PRICES[1:]:
            self._solve(price * unit)

    def frontier(self) -> list[CrossingBlock]:
        """The sets found that no other beats in both respects, from most gain to most diversity."""
        blocks: list[CrossingBlock] = []
        for block in sorted(self._found.values(), key=lambda b: (-b.gain, b.coancestry)):
            if not blocks or block.coancestry < blocks[-1].coancestry - _ROUNDING:
                blocks.append(block)
        return blocks

    def within(self, limit: float | None) -> CrossingBlock:
        """The most useful set found whose coancestry is at most `limit`."""
        if limit is None or self._found[0.0].coancestry <= limit:
            return self._found[0.0]
        if (least := self.frontier()[-1].coancestry) > limit:
            raise InputError(
                f"No set of {self._number:,} crosses was found with a coancestry of at most "
                f"{limit:g}; the least found is {np.ceil(least * 1e4) / 1e4:g}. Raise "
                "--max-coancestry or --number."
            )
        for _ in range(_BISECTIONS):
            high = min(price for price, block in self._found.items() if block.coancestry <= limit)
            self._solve((max(price for price in self._found if price < high) + high) / 2)
        start = next(block for block in self.frontier() if block.coancestry <= limit)
        return self._use_slack(start.pairs.copy(), limit)

    def _block(self, pairs: np.ndarray) -> CrossingBlock:
        parents, counts = np.unique(pairs, return_counts=True)
        shares = counts / counts.sum()
        coancestry = shares @ self._coancestry[np.ix_(parents, parents)] @ shares
        gain = self._usefulness[pairs[:, 0], pairs[:, 1]].mean()
        return CrossingBlock(pairs, float(gain), max(float(coancestry), 0.0))

    def _are_free(self, pairs: np.ndarray, given_up: np.ndarray) -> np.ndarray:
        """Which parents can be used once more."""
        used = np.bincount(pairs.ravel(), minlength=len(self._uses))
        used[given_up] -= 1
        return used < self._uses

    def _solve(self, price: float) -> None:
        """Maximise gain - price * coancestry, from the set at the next lower price."""
        related, weight = self._coancestry, price / (4 * self._number)
        pairs = self._found[max(lower for lower in self._found if lower <= price)].pairs.copy()
        # Adding (p, q) is worth own[p] + own[q] + joint[p, q].
        joint = related * (-2 * weight)
        joint += self._usefulness
        joint -= self._merit
        joint -= self._merit[:, None]
        joint[self._barred] = -np.inf
        most_joint = joint.max(axis=1)
        taken = np.zeros(joint.shape, bool)
        _mark(taken, pairs, True)
        load = related[pairs.ravel()].sum(axis=0)
        improved = True
        while improved:
            improved = False
            for pair in pairs:
                _mark(taken, pair, False)
                load -= related[pair].sum(axis=0)
                own = self._merit - weight * (related.diagonal() + 2 * load)
                to_beat = own[pair].sum() + joint[pair[0], pair[1]]
                to_beat += _ROUNDING * (self._scale + abs(to_beat) + weight)
                bound = np.where(self._are_free(pairs, pair), own + most_joint / 2, -np.inf)
                rivals = np.flatnonzero(bound + bound.max() > to_beat)
                among = np.ix_(rivals, rivals)
                worth = joint[among]
                worth += own[rivals]
                worth += own[rivals, None]
                worth[taken[among]] = -np.inf
                if worth.max(initial=-np.inf) > to_beat:
                    pair[:] = rivals[list(divmod(worth.argmax(), len(rivals)))]
                    improved = True
                _mark(taken, pair, True)
                load += related[pair].sum(axis=0)
        self._found[price] = self._block(pairs)

    def _use_slack(self, pairs: np.ndarray, limit: float) -> CrossingBlock:
        """A price seldom lands on the limit: exchange crosses for better ones that keep to it."""
        related, usefulness = self._coancestry, self._usefulness
        allowed = (limit - _ROUNDING) * (2 * self._number) ** 2
        least = usefulness[pairs[:, 0], pairs[:, 1]].min()
        better = np.triu((usefulness > least) & ~self._barred)
        first, second = (at.astype(np.int32) for at in np.nonzero(better))
        taken = np.zeros(related.shape, bool)
        _mark(taken, pairs, True)
        worth, shared = usefulness[first, second], 2 * related[first, second]
        load = related[pairs.ravel()].sum(axis=0)
        improved = True
        while improved:
            improved = False
            for pair in pairs:
                load -= related[pair].sum(axis=0)
                room = allowed - load[pairs].sum() + load[pair].sum()
                own = related.diagonal() + 2 * load
                fits = np.flatnonzero(own[first] + own[second] + shared <= room)
                free, one, other = self._are_free(pairs, pair), first[fits], second[fits]
                fits = fits[~taken[one, other] & free[one] & free[other]]
                if worth[fits].max(initial=-np.inf) > usefulness[pair[0], pair[1]]:
                    best = fits[worth[fits].argmax()]
                    _mark(taken, pair, False)
                    pair[:], improved = (first[best], second[best]), True
                    _mark(taken, pair, True)
                load += related[pair].sum(axis=0)
        return self._block(pairs)


def _mark(taken: np.ndarray, pairs: np.ndarray, value: bool) -> None:
    taken[pairs[..., 0], pairs[..., 1]] = taken[pairs[..., 1], pairs[..., 0]] = value
