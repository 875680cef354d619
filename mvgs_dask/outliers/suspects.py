"""Observations under suspicion, and what their lines' other records say for them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from mvgs_dask.design.design import Design
from mvgs_dask.outliers.tails import columns_of

AGREEING = 0.4  # another record bears a score out if it has this share of it
_ABSURD = 20.0  # standard deviations that even agreeing replicates cannot excuse
MISSING_CODES = (0, -1, -9, -99, -999, -9999, 99, 999, 9999)
_KEPT_DIGITS = 13


@dataclass(frozen=True)
class Suspects:
    observation: np.ndarray  # ascending, into the design
    score: np.ndarray  # standard deviations from what was expected
    expected: np.ndarray  # without the observation itself, on the scale of `Design.value`

    def __len__(self) -> int:
        return len(self.observation)

    def where(self, chosen: np.ndarray) -> "Suspects":
        return Suspects(*(getattr(self, entry.name)[chosen] for entry in fields(self)))

    def joined(self, other: "Suspects") -> "Suspects":
        """Of an observation in both, this one's score counts."""
        names = [entry.name for entry in fields(self)]
        both = Suspects(*(np.append(getattr(self, name), getattr(other, name)) for name in names))
        return both.where(np.unique(both.observation, return_index=True)[1])


def observed_values(design: Design, observations: np.ndarray) -> np.ndarray:
    """In the traits' units as they were written, without the rounding error of standardising."""
    column = columns_of(design, observations)
    deviation, mean = design.value[observations] * design.scale[column], design.mean[column]
    size = np.maximum(np.maximum(np.abs(deviation), np.abs(mean)), design.scale[column])
    power = 10.0 ** (_KEPT_DIGITS - np.ceil(np.log10(size)))
    return np.round((deviation + mean) * power) / power + 0.0


def is_measured(design: Design, observations: np.ndarray) -> np.ndarray:
    """Whether each is of a continuous trait: no category is an outlier, however rare."""
    return ~np.isin(design.traits, list(design.categories))[columns_of(design, observations)]


def line_mates(design: Design, observations: np.ndarray) -> pd.DataFrame:
    """All observations of these observations' lines: their line, column and trait."""
    wanted = np.zeros(len(design.lines), bool)
    wanted[design.line[observations]] = True
    mates = np.flatnonzero(wanted[design.line])
    column = columns_of(design, mates)
    trait = pd.factorize(design.traits)[0][column]
    return pd.DataFrame({"line": design.line[mates], "column": column, "trait": trait}, mates)


def witnesses(
    design: Design, observations: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each observation, its line's other observations of the trait.

    With them come which are in the same column, and which have the very same value.
    """
    mates = line_mates(design, observations)
    every = mates.index.to_numpy()
    # A trait's columns are adjacent, so a cell's records stay together within their line's.
    key = mates["line"].to_numpy(np.int64) * design.n_columns + mates["trait"].to_numpy()
    order = np.argsort(key, kind="stable")
    own = np.searchsorted(every, observations)
    starts, stops = (np.searchsorted(key[order], key[own], side) for side in ("left", "right"))
    column, values = mates["column"].to_numpy(), observed_values(design, every)
    for at, start, stop in zip(own, starts, stops, strict=True):
        others = order[start:stop]
        others = others[others != at]
        yield every[others], column[others] == column[at], values[others] == values[at]


def borne_out(design: Design, scores: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """Whether it is the line that is extreme, like a dwarf or a susceptible check, not the plot.

    So it is if most of the line's replicates there agree, or most of its records of the trait in
    other environments. A repeated code for missing values agrees with nothing.
    """
    is_code = np.isin(observed_values(design, observations), MISSING_CODES)
    excused = np.zeros(len(observations), bool)
    for at, (others, replicate, same) in enumerate(witnesses(design, observations)):
        score = scores[observations[at]]
        agrees = (scores[others] / score > AGREEING) & ~(same & is_code[at])
        excused[at] = most(agrees[~replicate]) or (most(agrees[replicate]) and abs(score) < _ABSURD)
    return excused


def most(votes: np.ndarray) -> bool:
    """Whether more than half are true."""
    return 2 * int(votes.sum()) > len(votes)
