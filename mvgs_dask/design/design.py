"""The observations of a fit, arranged by column. A column is one trait in one environment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mvgs_dask.design.curves import Curve
from mvgs_dask.design.positions import Positions


@dataclass(frozen=True)
class FixedEffects:
    """One column's fixed effects beyond the intercept; with it they have full rank."""

    names: tuple[str, ...]
    matrix: sparse.csr_array  # the column's observations x names


@dataclass(frozen=True)
class RandomFactor:
    """Independent effects, one per level in each column, with a variance per column."""

    name: str
    levels: np.ndarray  # names
    codes: np.ndarray  # per observation, int32 into `levels`
    traits: tuple[str, ...] = ()  # that it is fitted for; empty for all

    def among(self, traits: np.ndarray) -> np.ndarray:
        """Whether it is meant for each of these traits."""
        return np.isin(traits, self.traits or traits)


class Dams(NamedTuple):
    """Who gives each line its maternal effect, on these traits."""

    traits: tuple[str, ...]
    of_lines: np.ndarray  # int32 into the lines; -1 if unknown


@dataclass(frozen=True, kw_only=True, eq=False)
class Columns:
    """What the rows of a covariance stand for: each a trait in an environment, over its scale."""

    traits: np.ndarray
    envs: np.ndarray  # "" without environments
    scale: np.ndarray  # in a design, the standard deviation after the fixed effects

    @property
    def n_columns(self) -> int:
        return len(self.traits)

    @property
    def labels(self) -> list[str]:
        return column_labels(self.traits, self.envs)

    @property
    def trait_codes(self) -> np.ndarray:
        """Ascending."""
        return pd.factorize(self.traits)[0]

    @property
    def env_codes(self) -> np.ndarray:
        """In order of appearance."""
        return pd.factorize(self.envs)[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Design(Columns):
    """N observations (one trait of one record each), sorted by column, then by line.

    Every column has residual degrees of freedom and variance left after its fixed effects.
    """

    lines: np.ndarray  # names of all genotyped lines, in the genotypes' order
    starts: np.ndarray  # column k holds the observations starts[k]:starts[k + 1]
    line: np.ndarray  # per observation, int32 into `lines`
    record: np.ndarray  # per observation, int32; the traits of one table row share it
    value: np.ndarray  # per observation, float64: (y - mean) / scale
    weight: np.ndarray  # per observation, float64; the residual variance is sigma^2 / weight
    mean: np.ndarray  # per column, in the trait's units
    fixed: tuple[FixedEffects, ...] = ()  # per column, or empty for intercepts alone
    random: tuple[RandomFactor, ...] = field(default=())  # never the line itself
    line_is_random: bool = False  # the line column was named as a random term
    # Per column, what weights of an extreme size were divided by; None if by nothing.
    weight_unit: np.ndarray | None = None
    positions: Positions | None = None  # of the plots in their fields, reached through `record`
    curve: Curve | None = None  # likewise
    dams: Dams | None = None
    n_ungenotyped: int = 0  # the last of the `lines`
    has_own_effects: bool = False  # whether the user asked for any of `fixed`
    line_terms: tuple[str, ...] = ()  # the labels of the fixed terms that describe the lines
    # Of the threshold traits, whose columns hold the categories' numbers, with a mean of 0.
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def n_observations(self) -> int:
        return len(self.value)

    @property
    def counts(self) -> np.ndarray:
        """Observations per column."""
        return np.diff(self.starts)

    @property
    def column(self) -> np.ndarray:
        """The column of each observation."""
        return np.repeat(np.arange(self.n_columns, dtype=np.int32), self.counts)

    @property
    def tested(self) -> np.ndarray:
        """The lines with records, ascending."""
        return np.flatnonzero(np.bincount(self.line))

    @property
    def weight_units(self) -> np.ndarray:
        return np.ones(self.n_columns) if self.weight_unit is None else self.weight_unit

    def full_label(self, column: int) -> str:
        """The trait and, if there is one, the environment."""
        return ":".join(filter(None, (self.traits[column], self.envs[column])))

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """The sum over each column's observations."""
        return np.add.reduceat(values, self.starts[:-1])

    def rows_of(self, columns: np.ndarray) -> np.ndarray:
        """The observations of these columns."""
        return np.concatenate([np.arange(*self.starts[at : at + 2]) for at in columns])

    def span(self, column: int | np.integer) -> slice:
        return slice(int(self.starts[column]), int(self.starts[column + 1]))

    def fixed_matrix(self, column: int) -> sparse.csr_array:
        """X of one column, with the intercept first."""
        intercept = sparse.csr_array(np.ones((self.counts[column], 1)))
        if not self.fixed:
            return intercept
        return sparse.csr_array(sparse.hstack([intercept, self.fixed[column].matrix], format="csr"))

    def leverages(self, column: int) -> np.ndarray:
        """A lower bound: each observation's largest share of one fixed effect's sum of squares."""
        squares = self.fixed_matrix(column).power(2)
        squares.data *= np.repeat(self.weight[self.span(column)], np.diff(squares.indptr))
        squares.data /= squares.sum(axis=0)[squares.indices]
        return np.minimum(np.maximum.reduceat(squares.data, squares.indptr[:-1]), 1)

    def named_effects(self, names: list[str], fixed: tuple[np.ndarray, ...]) -> np.ndarray:
        """Names x K, in the traits' units, out of each column's effects; zero where aliased."""
        effects = np.zeros((len(names), self.n_columns))
        for column, estimates in enumerate(fixed if names else ()):
            own = self.fixed_names(column)
            for at, name in enumerate(names):
                for spelling in {name, f"center({name})"}.intersection(own):
                    effects[at, column] = estimates[own.index(spelling)]
        return effects * self.scale

    def fixed_names(self, column: int) -> tuple[str, ...]:
        return ("Intercept", *(self.fixed[column].names if self.fixed else ()))


def column_labels(traits: np.ndarray, envs: np.ndarray) -> list[str]:
    """The trait, the environment, or 'trait:environment' where it takes both to tell."""
    if not any(envs):
        return [str(trait) for trait in traits]
    if len(set(traits)) == 1:
        return [str(env) for env in envs]
    return [f"{trait}:{env}" for trait, env in zip(traits, envs, strict=True)]
