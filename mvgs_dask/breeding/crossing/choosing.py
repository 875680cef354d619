"""From the progeny of every pair to the table of crosses that meet the limits, or a set of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvgs_dask.breeding.crossing.crossing_block import BlockSearch, CrossingBlock
from mvgs_dask.breeding.crossing.mating_plan import best_plan
from mvgs_dask.breeding.crossing.parent_lists import Offer
from mvgs_dask.breeding.crossing.progeny import Progeny
from mvgs_dask.breeding.selection.criteria import Limit
from mvgs_dask.pedigree.vital_records import FEMALE, MALE
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed

_DEFAULT_NUMBER = 20
_TIE_BREAK = 1e-4  # the price of inbreeding, in ranges of usefulness
_HALF_SIBS = 0.125


@dataclass(frozen=True)
class Choice:
    """How many crosses to choose, within which limits on the whole set."""

    number: int | None
    max_coancestry: float | None
    max_uses: int | None
    each_female_once: bool

    @property
    def weighs_diversity(self) -> bool:
        return self.number is not None or self.max_coancestry is not None

    @property
    def limits_uses(self) -> bool:
        return self.max_uses is not None or self.each_female_once


@dataclass(frozen=True)
class Columns:
    """The table's numbers, for any pairs. Each is from one of the progeny's sums of columns."""

    intensity: float
    sums: dict[str, tuple[int, float, float]]  # by prefix: which sum, its factor, and a level
    has_pedigree: bool

    @property
    def names(self) -> list[str]:
        traits = [prefix + kind for prefix in self.sums if prefix for kind in ("mean", "sd")]
        return [
            "mean",
            "sd",
            "usefulness",
            "coancestry",
            *["inbreeding"] * self.has_pedigree,
            *traits,
        ]

    def of(self, name: str, progeny: Progeny, pairs: np.ndarray) -> np.ndarray:
        if name == "usefulness":
            return self.of("mean", progeny, pairs) + self.intensity * self.of("sd", progeny, pairs)
        if name in ("coancestry", "inbreeding"):
            return progeny.at(getattr(progeny, name), pairs)
        if name.endswith("sd"):
            which, factor, _ = self.sums[name.removesuffix("sd")]
            return abs(factor) * progeny.sd(which, pairs)
        which, factor, level = self.sums[name.removesuffix("mean")]
        halves = (factor * progeny.value[:, which] + level) / 2
        return halves[pairs[:, 0]] + halves[pairs[:, 1]]


def chosen_crosses(
    progeny: Progeny,
    offer: Offer,
    columns: Columns,
    limits: Sequence[Limit],
    choice: Choice,
    notes: Notes,
) -> pd.DataFrame:
    """Best first. For a set that weighs diversity, `attrs` describes it and the alternatives."""
    pairs = _within(_pairs(offer), progeny, columns, limits, notes)
    worth, described = columns.of("usefulness", progeny, pairs), {}
    if choice.weighs_diversity or choice.limits_uses:
        uses, number = _uses(offer, pairs, choice, notes)
        if choice.limits_uses:
            price = _TIE_BREAK * (np.ptp(worth) or 1)
            worth -= price * columns.of("inbreeding", progeny, pairs)
            best = best_plan(pairs, worth, uses, number)
            if len(best) < number and (choice.number or choice.each_female_once):
                raise InputError(
                    f"The limits leave room for {len(best):,} of the {number:,} crosses. Raise "
                    "--max-uses, or offer more parents."
                )
        else:
            best = np.argsort(-worth, kind="stable")[:number]
        if choice.weighs_diversity:
            search = _search(progeny, columns, pairs, pairs[best], uses)
            chosen = search.within(choice.max_coancestry)
            described = {
                "chosen": _described(chosen),
                "frontier": [_described(block) for block in search.frontier()],
                "max_coancestry": choice.max_coancestry,
            }
            size = len(offer.names)
            keys = [np.sort(own).astype(np.int64) @ [size, 1] for own in (pairs, chosen.pairs)]
            best = np.flatnonzero(np.isin(keys[0], keys[1]))
        pairs = pairs[best]
        worth = columns.of("usefulness", progeny, pairs)
        if offer.sexes.any() and not any(limit.column == "inbreeding" for limit in limits):
            _warn_of_inbreeding(columns.of("inbreeding", progeny, pairs), notes)
    pairs = pairs[np.argsort(-worth, kind="stable")]
    lines = pd.Index(offer.names, dtype=object)
    parents = {f"parent_{n + 1}": pd.Categorical.from_codes(pairs[:, n], lines) for n in (0, 1)}
    numbers = {name: columns.of(name, progeny, pairs).astype(np.float32) for name in columns.names}
    table = pd.DataFrame(parents | numbers, copy=False)
    table.attrs |= described
    return table


def _pairs(offer: Offer) -> np.ndarray:
    """Crosses x 2 parents: those planned, or all that the sexes allow. A male comes first."""
    sexes, pairs = offer.sexes, offer.planned
    if pairs is None and sexes.all():
        males, females = (np.flatnonzero(sexes == sex).astype(np.int32) for sex in (MALE, FEMALE))
        return np.column_stack([males.repeat(len(females)), np.tile(females, len(males))])
    if pairs is None:
        pairs = np.argwhere(np.triu((sexes != sexes[:, None]) | (sexes == 0), 1)).astype(np.int32)
    female_first = (sexes[pairs[:, 0]] == FEMALE) | (sexes[pairs[:, 1]] == MALE)
    pairs[female_first] = pairs[female_first, ::-1]
    return pairs


def _within(
    pairs: np.ndarray, progeny: Progeny, columns: Columns, limits: Sequence[Limit], notes: Notes
) -> np.ndarray:
    if not limits:
        return pairs
    passed, facts = np.ones(len(pairs), bool), []
    for limit in limits:
        values = columns.of(limit.column, progeny, pairs)
        passed &= (met := limit.met_by(values))
        span = f"the crosses run from {values.min():.4g} to {values.max():.4g}"
        facts.append(f"{met.sum():,} meet {limit.text} ({span})")
    if not passed.any():
        raise InputError(
            f"The limits leave none of the {len(pairs):,} crosses: {'; '.join(facts)}."
        )
    notes.inform(f"{passed.sum():,} of {len(pairs):,} crosses meet the limits.")
    return pairs[passed]


def _uses(offer: Offer, pairs: np.ndarray, choice: Choice, notes: Notes) -> tuple[np.ndarray, int]:
    """The most of each parent, and the number of crosses."""
    number, size = min(_DEFAULT_NUMBER, len(pairs)), len(offer.names)
    if choice.each_female_once:
        is_female, has_mate = offer.sexes == FEMALE, np.bincount(pairs[:, 1], minlength=size) > 0
        alone = offer.names[is_female & ~has_mate]
        if len(alone):
            notes.warn(f"No male meets the limits for {len(alone):,} females: {listed(alone)}.")
        number = int(has_mate.sum())
    if (number := choice.number or number) > len(pairs):
        raise InputError(f"--number is {number:,}, but {size:,} parents make {len(pairs):,}.")
    uses = np.full(size, choice.max_uses or 2 * number)
    return np.where(choice.each_female_once & (offer.sexes == FEMALE), 1, uses), number


def _search(
    progeny: Progeny, columns: Columns, pairs: np.ndarray, best: np.ndarray, uses: np.ndarray
) -> BlockSearch:
    size = len(uses)
    barred, usefulness = np.ones((size, size), bool), np.empty((size, size))
    barred[pairs[:, 0], pairs[:, 1]] = barred[pairs[:, 1], pairs[:, 0]] = False
    for parent, row in enumerate(usefulness):
        mates = np.column_stack([np.full(size, parent), np.arange(size)])
        row[:] = columns.of("usefulness", progeny, mates)
    return BlockSearch(usefulness, progeny.coancestry, best, barred, uses)


def _warn_of_inbreeding(inbreeding: np.ndarray, notes: Notes) -> None:
    if count := np.count_nonzero(inbreeding >= _HALF_SIBS):
        notes.warn(
            f"{count:,} of the matings are as close as half sibs, with an inbreeding of up to "
            f"{inbreeding.max():.3f}. --max-inbreeding avoids them."
        )


def _described(block: CrossingBlock) -> dict[str, float]:
    return {"gain": block.gain, "coancestry": block.coancestry, "parents": block.n_parents}
