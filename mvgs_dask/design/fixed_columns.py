"""One column's matrix of fixed effects, without the aliased ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from mvgs_dask.design.aliasing import Block, independent_effects
from mvgs_dask.design.design import FixedEffects
from mvgs_dask.design.formula import Factor, Term, evaluate
from mvgs_dask.linalg.sparse_equations import unexplained
from mvgs_dask.linalg.sparse_matrices import renumbered
from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError

# A covariate whose mean is this many standard deviations from zero, such as a date, is centred:
# beside the intercept it would cost most of the digits of X'X.
_FAR_FROM_ZERO = 100


@dataclass(frozen=True)
class FixedModel:
    """A formula and its variables, per record: factors by level, covariates as numbers."""

    terms: tuple[Term, ...]
    factors: Mapping[str, pd.Categorical]
    covariates: Mapping[str, np.ndarray]  # NaN only where a whole column of the model lacks it
    # The whole formula of each of `Records.traits`, if they differ; `terms` then holds them all.
    per_trait: tuple[tuple[Term, ...], ...] = ()
    unasked: tuple[Term, ...] = ()  # among `terms`; needless where aliased, so not reported

    def with_covariate(self, name: str, values: np.ndarray) -> "FixedModel":
        """With a further covariate for every trait, which is fitted where the others leave room."""
        added = self.with_term(Factor(name, name, (name,)))
        return replace(added, covariates={**self.covariates, name: values})

    def with_term(self, factor: Factor) -> "FixedModel":
        """The same for any factor, whose variable the caller adds."""
        added, per_trait = ((factor,),), tuple((*own, (factor,)) for own in self.per_trait)
        return replace(
            self, terms=self.terms + added, per_trait=per_trait, unasked=self.unasked + added
        )

    def is_categorical(self, factor: Factor) -> bool:
        return factor.categorical or (factor.is_bare and factor.columns[0] not in self.covariates)


@dataclass(frozen=True)
class FixedFit:
    effects: FixedEffects
    residuals: np.ndarray  # of weighted least squares
    aliased: tuple[str, ...]  # the terms of which nothing is left


def fit_fixed(
    model: FixedModel, rows: np.ndarray, values: np.ndarray, weights: np.ndarray, label: str
) -> FixedFit:
    """Builds the effects for these records, and takes them out of `values`."""
    parts = [(-1, ["Intercept"], Block(np.zeros(len(rows), np.int32), 1))]
    for position, term in enumerate(model.terms):
        parts += [(position, *part) for part in _term_blocks(model, term, rows, label)]
    owners, labels, blocks = zip(*parts, strict=True)
    kept = independent_effects(list(blocks), weights)
    names = [name for own, keep in zip(labels, kept, strict=True) for name in compress(own, keep)]
    columns = [_without_zeros(b.matrix()[:, keep]) for b, keep in zip(blocks, kept, strict=True)]
    matrix = sparse.csr_array(sparse.hstack(columns, "csr"))
    del parts, labels, blocks, columns
    residuals = unexplained(matrix, weights, values)
    left = {owner for owner, keep in zip(owners, kept, strict=True) if keep.any()}
    lost = [term for at, term in enumerate(model.terms) if at not in left]
    aliased = [term_label(term) for term in lost if term not in model.unasked]
    return FixedFit(FixedEffects(tuple(names[1:]), matrix[:, 1:]), residuals, tuple(aliased))


def _without_zeros(matrix: sparse.csr_array) -> sparse.csc_array:
    """A covariate such as the share of a group of unknown parents is zero for most records."""
    matrix.eliminate_zeros()
    return sparse.csc_array(matrix.copy())


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def _term_blocks(
    model: FixedModel, term: Term, rows: np.ndarray, label: str
) -> list[tuple[list[str], Block]]:
    """An effect for each combination of levels that occurs, times each covariate, with names."""
    categorical = [factor for factor in term if model.is_categorical(factor)]
    cell, levels = level_cells([model.factors[f.columns[0]][rows] for f in categorical], len(rows))
    slopes: list[tuple[dict[Factor, str], np.ndarray | None]] = [({}, None)]
    for factor in term:
        if factor not in categorical:
            parts = _covariates(model, factor, rows, label, centre=len(term) == 1)
            if len(slopes) * len(parts) > limits.MAX_FORMULA_TERMS:
                raise InputError(
                    f"--fixed: {term_label(term)} multiplies out to more than the limit of "
                    f"{limits.MAX_FORMULA_TERMS} covariates."
                )
            slopes = [
                ({**named, factor: name}, part if slope is None else slope * part)
                for named, slope in slopes
                for name, part in parts
            ]
    size = int(cell.max()) + 1
    of_levels = {
        factor: [f"{factor.label}[{level}]" for level in own]
        for factor, own in zip(categorical, levels, strict=True)
    }
    blocks = []
    for named, slope in slopes:
        pieces = [of_levels.get(factor) or [named[factor]] * size for factor in term]
        blocks.append((list(map(":".join, zip(*pieces, strict=True))), Block(cell, size, slope)))
    return blocks


def level_cells(factors: list[pd.Categorical], n_rows: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each record's combination of levels, and each factor's level in each combination.

    Those with a first level come last, to be aliased.
    """
    cell, size = np.zeros(n_rows, np.int32), 1
    for factor in factors:
        width = len(factor.categories) + 1
        occurring, cell = renumbered(cell.astype(np.int64) * width + factor.codes + 1, size * width)
        size = len(occurring)
    example = np.empty(size, np.int64)
    example[cell] = np.arange(n_rows)
    n_first = sum((f.codes[example] == f.codes.min() for f in factors), np.zeros(size, int))
    order = np.argsort(n_first, kind="stable")
    levels = [np.asarray(factor[example[order]], object) for factor in factors]
    return np.argsort(order).astype(np.int32)[cell], levels


def _covariates(
    model: FixedModel, factor: Factor, rows: np.ndarray, label: str, centre: bool
) -> list[tuple[str, np.ndarray]]:
    columns = {name: model.covariates[name][rows] for name in factor.columns}
    if any(np.isnan(values).all() for values in columns.values()):
        return []
    values = evaluate(factor.expression, columns)
    if not (usable := np.abs(values) < 1e100).all():
        at = ", ".join(f"{name} is {x[np.argmin(usable)]:g}" for name, x in columns.items())
        raise InputError(f"--fixed: {factor.label} has no finite value where {at}, in {label}.")
    mean, spread = values.mean(), values.std()
    constant = spread <= 1e-13 * abs(mean)
    if factor.degree:
        degree = 0 if constant else min(factor.degree, len(np.unique(values)) - 1)
        basis, triangle = np.linalg.qr(np.vander((values - mean) / (spread or 1), degree + 1, True))
        basis *= np.sign(triangle.diagonal())
        return [(f"{factor.label}[{power}]", basis[:, power]) for power in range(1, degree + 1)]
    if centre and not constant and abs(mean) > _FAR_FROM_ZERO * spread:
        return [(f"center({factor.label})", values - mean)]
    return [(factor.label, values)]
