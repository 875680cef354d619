"""The mixed model, which every estimator, reliability and simulation reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvgs_dask.covariance.simple import Known
from mvgs_dask.design.design import Columns, Design, RandomFactor
from mvgs_dask.design.replication import lines_per_column
from mvgs_dask.design.weights import tempered_weights
from mvgs_dask.model.components import MATERNAL, Readings, readings_of
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, Kind, TermKey, Variances

_NEARLY_EXACT = 0.02


class ModelSizes(NamedTuple):
    """Counts of a model's parts."""

    lines: int
    tested: int  # lines with records
    columns: int
    components: int  # of the genetic term
    traits: int
    records: int
    observations: int
    cells: int  # lines in columns
    pairs: float  # of observations on one line
    fixed: int  # effects in all columns, with the intercepts
    levels: tuple[int, ...]  # of each term but the residual
    related: int  # terms whose levels are not independent
    held: int  # those of them whose matrix is in memory
    markers: int  # that are streamed
    has_totals: bool = True  # lines carry more than their breeding values

    @classmethod
    def of(cls, design: Design, terms: Sequence[Term]) -> "ModelSizes":
        related = [term.relationship for term in terms if not term.relationship.independent]
        markers = sum(own.store.n_markers for own in related if own.store and not own.held)
        by_line = np.bincount(design.line).astype(float)
        return cls(
            lines=len(design.lines),
            tested=int(np.count_nonzero(by_line)),
            columns=design.n_columns,
            components=terms[0].structure.size,
            traits=int(design.trait_codes.max()) + 1,
            records=terms[-1].incidence.n_levels,
            observations=design.n_observations,
            cells=int(lines_per_column(design).sum()),
            pairs=float(by_line @ by_line),
            fixed=design.n_columns + sum(len(effects.names) for effects in design.fixed),
            levels=tuple(term.incidence.n_levels for term in terms[:-1]),
            related=len(related),
            held=sum(own.held for own in related),
            markers=markers,
            has_totals=any(term.key.kind in ("nonadditive", "line") for term in terms),
        )


@dataclass(frozen=True)
class MixedModel:
    """y = X b + the sum of the terms, with y and X in `design`.

    The terms come in the order genetic, non-additive, line, random, residual.
    """

    design: Design
    terms: tuple[Term, ...]

    @property
    def related(self) -> list[Term]:
        """The terms with a relationship between lines."""
        return [term for term in self.terms if term.is_related]

    @property
    def has_components(self) -> bool:
        return self.terms[0].components is not None

    @cached_property
    def reported(self) -> Columns:
        """The columns of the results."""
        return readings_of(self.design) if self.has_components else self.design

    def read(self, term: Term, values: np.ndarray) -> np.ndarray:
        """A term's effects (any x its components) in the `reported` columns."""
        if not isinstance(readings := self.reported, Readings):
            return values
        matrix = readings.of_components if term.components else readings.of_columns
        return values @ matrix[: values.shape[-1]]

    def read_covariance(self, term: Term, covariance: np.ndarray) -> np.ndarray:
        """Likewise for its Sigma, or for a stack of such matrices."""
        covariance = self.read(term, self.read(term, covariance).mT)
        if self.design.curve is None or term.components is not None:
            return covariance
        return covariance * (self.reported.envs[:, None] == self.reported.envs)

    def in_units(self, variances: Variances) -> Variances:
        """Between the `reported` columns, in the traits' units; the residual's at a weight of 1."""
        variances = _with_residual(variances, self.design.weight_units)
        read = {term.key: self.read_covariance(term, variances[term.key]) for term in self.terms}
        return Variances(read).rescaled(self.reported.scale)

    def rescaled(self, variances: Variances, factor: np.ndarray) -> Variances:
        """After column k is multiplied by factor[k], which is the same throughout a trait."""
        by_trait, result = dict(zip(self.design.traits, factor, strict=True)), Variances()
        for term in self.terms:
            traits = (term.components or self.design).traits
            own = np.array([by_trait[name.removesuffix(MATERNAL)] for name in traits])
            result[term.key] = variances[term.key] * np.outer(own, own)
        return result

    def of_kind(self, *kinds: Kind) -> list[Term]:
        return [term for term in self.terms if term.key.kind in kinds]

    def words(self, term: Term) -> str:
        """What messages call a term's variance."""
        if term.is_related and sum(other.is_related for other in self.terms) == 1:
            return "genetic"
        return "line effect's" if term.key.kind == "line" else term.key.name

    @cached_property
    def sizes(self) -> ModelSizes:
        return ModelSizes.of(self.design, self.terms)

    @cached_property
    def unit_variances(self) -> dict[TermKey, np.ndarray]:
        """What a variance of 1 in each term adds to a typical observation of each column."""
        design, result = self.design, {}
        for term in self.terms:
            if term.key == RESIDUAL:
                result[term.key] = 1 / _typical_weights(design)
                continue
            squares = np.ones(design.n_columns)
            if term.components is not None:  # a record's parts share its variance
                squares = np.full(term.structure.size, term.incidence.squares().mean())
            elif not term.on_lines:
                squares = design.by_column(term.incidence.squares()) / design.counts
            result[term.key] = term.relationship.mean_diagonal * np.where(squares > 0, squares, 1)
        return result

    def random_variances(self, variances: Variances) -> np.ndarray:
        """What all terms but the residual add to a typical observation of each column."""
        total = np.zeros(self.design.n_columns)
        for term in self.terms[:-1]:
            parts, sigma = term.incidence, variances[term.key]
            if parts.component is None or parts.values is None:
                total += self.unit_variances[term.key] * sigma.diagonal()
                continue
            squares = np.vecdot(parts.values**2, sigma.diagonal()[parts.component])
            total += (
                term.relationship.mean_diagonal
                * self.design.by_column(squares)
                / self.design.counts
            )
        return total

    def columns_of(self, factor: RandomFactor) -> np.ndarray:
        """Whether a factor of the design has effects in each column."""
        own = (term.columns for term in self.terms if term.key == TermKey("random", factor.name))
        return next(own, np.zeros(self.design.n_columns, bool))

    def heritability(self, variances: Variances, broad: bool = False) -> np.ndarray:
        """The breeding value's share of the variance of one record of weight 1, by column.

        The `broad` one is that of the whole genetic value.
        """
        variances, parts = self.in_units(variances), {}
        for term in self.terms:
            unit: float | np.ndarray = term.relationship.mean_diagonal
            if not (term.by_line or term.key == RESIDUAL or self.has_components):
                unit = self.unit_variances[term.key]
            parts[term.key] = unit * variances[term.key].diagonal()
        kinds = ("genetic", "nonadditive", "line") if broad else ("genetic",)
        total, first = np.sum(list(parts.values()), axis=0), self.terms[0].key
        if isinstance(self.reported, Readings):  # a dam is related to her progeny by a half
            direct = self.reported.direct
            dams = np.flatnonzero(direct != np.arange(len(direct)))
            total[direct[dams]] += total[dams] + variances[first][dams, direct[dams]]
            total = total[direct]
        return np.asarray(sum(part for key, part in parts.items() if key.kind in kinds) / total)

    def given(self, variances: Variances) -> "MixedModel":
        """The model with these variances as known."""
        terms = (replace(term, structure=Known(variances[term.key])) for term in self.terms)
        return MixedModel(self.design, tuple(terms))

    def typical_variances(self) -> Variances:
        """Stand-ins with zeros where the estimates will have them, for planning."""
        variances = Variances()
        for term in self.terms:
            groups = term.structure.groups()
            variances[term.key] = (np.eye(len(groups)) + (groups[:, None] == groups)) * term.columns
        return variances

    def related_shares(self, variances: Variances) -> dict[str, float]:
        """Each related term's share of their variance, over all records."""
        sums = np.array([own.diagonal() @ self.design.counts for own in variances.related])
        shares = (sums / sums.sum()).round(3).tolist()
        return dict(zip((term.key.name for term in self.related), shares, strict=True))

    def is_nearly_exact(self, variances: Variances) -> bool:
        """Whether in some column a line's records give its genetic value almost without error."""
        return bool((self.relative_errors(variances) < _NEARLY_EXACT).any())

    def relative_errors(self, variances: Variances) -> np.ndarray:
        """The error variance of a line's mean over its genetic variance, by column."""
        error = variances.residual.diagonal() * self.unit_variances[RESIDUAL] / self._replicates
        error = error + sum(matrix.diagonal() for matrix in variances.of_kind("line"))
        related = (term.key for term in self.terms if term.is_related)
        genetic = sum(self.unit_variances[key] * variances[key].diagonal() for key in related)
        return np.asarray(error / np.maximum(genetic, 1e-30))

    @cached_property
    def _replicates(self) -> np.ndarray:
        return self.design.counts / lines_per_column(self.design)

    def sums(self, term: Term, values: np.ndarray, dtype: type = np.float64) -> sparse.csc_array:
        """Z' values within each column: levels x K, with repeated entries to be added."""
        incidence = term.incidence
        if term.components is not None:
            cells, parts = incidence.in_columns(values, 0), values[:, None] * incidence.values
            table = np.bincount(cells.codes.ravel(), parts.ravel(), cells.n_levels)
            return sparse.csc_array(table.reshape(incidence.n_levels, -1), dtype=dtype)
        codes = incidence.codes.reshape(len(values), -1)
        weights = 1 if incidence.values is None else incidence.values.reshape(codes.shape)
        entries: np.ndarray = np.empty(codes.shape, dtype)
        np.multiply(values[:, None], weights, out=entries)
        starts = (self.design.starts * codes.shape[1]).astype(np.min_scalar_type(-codes.size - 1))
        shape = incidence.n_levels, self.design.n_columns
        return sparse.csc_array((entries.ravel(), codes.ravel().copy(), starts), shape)

    def effects(
        self, term: Term, weighted_residuals: np.ndarray, variances: Variances
    ) -> np.ndarray:
        """The term's solution u = A Z'(P y) Sigma: levels x K."""
        sums = self.sums(term, weighted_residuals).toarray()
        return term.relationship.product(sums @ variances[term.key])


def standardised(
    variances: Variances, design: Design, axes: Mapping[TermKey, Columns]
) -> Variances:
    """From the traits' units; `axes` are those of the terms that have components."""
    scales = {key: axes.get(key, design).scale for key in variances}
    own = Variances({key: variances[key] / np.outer(scale, scale) for key, scale in scales.items()})
    return _with_residual(own, 1 / design.weight_units)


def _with_residual(variances: Variances, factor: np.ndarray) -> Variances:
    root = np.sqrt(factor)
    return Variances(variances | {RESIDUAL: variances.residual * np.outer(root, root)})


def _typical_weights(design: Design) -> np.ndarray:
    weights = tempered_weights(design)
    return design.by_column(design.weight if weights is None else weights) / design.counts
