"""Records drawn from the mixed model, on its own design.

The standard normal numbers are kept apart from the variances, so that a simulated trial can
follow the variances as they change. Fixed effects are left at zero: no estimate of anything else
depends on them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.design.design import Design
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Incidence, Term
from mvgs_dask.model.variances import TermKey, Variances
from mvgs_dask.relationships.relationship import Sampler

# For each group of columns, effects with the levels' relationship and a covariance of I.
UnitEffects = list[np.ndarray]


class _Group(NamedTuple):
    columns: np.ndarray
    incidence: Incidence  # of the columns' observations, on the levels that are drawn
    sampler: Sampler


class TermDrawing:
    """Draws of one term. With `every_level`, also of the levels without observations."""

    def __init__(self, term: Term, design: Design, every_level: bool = False) -> None:
        self._design, self._groups = design, []
        if term.components is not None:
            levels, incidence = np.arange(term.incidence.n_levels), term.incidence
            levels, incidence = (levels, incidence) if every_level else incidence.compact()
            sampler = term.relationship.sampler(levels)
            self._groups = [_Group(np.arange(term.structure.size), incidence, sampler)]
            return
        together = term.is_related or not term.relationship.independent
        codes = np.zeros(design.n_columns, int) if together else term.structure.groups()
        for columns in members(codes):
            if not term.columns[columns].any():
                continue
            incidence = term.incidence
            if len(columns) < design.n_columns:
                incidence = incidence.take(design.rows_of(columns))
            levels = np.arange(incidence.n_levels)
            if not every_level:
                levels, incidence = incidence.compact()
            self._groups.append(_Group(columns, incidence, term.relationship.sampler(levels)))

    def standard(self, random: np.random.Generator) -> list[np.ndarray]:
        """The standard normal numbers of one draw."""
        shapes = ((group.sampler.size, len(group.columns)) for group in self._groups)
        return [random.standard_normal(shape, np.float32) for shape in shapes]

    def related(self, standard: list[np.ndarray]) -> UnitEffects:
        return [group.sampler(part) for group, part in zip(self._groups, standard, strict=True)]

    def roots(self, covariance: np.ndarray) -> list[np.ndarray]:
        """Of each group's part of the covariance."""
        parts = (covariance[np.ix_(group.columns, group.columns)] for group in self._groups)
        return [symmetric_root(part).astype(np.float32) for part in parts]

    def effects(self, unit: UnitEffects, covariance: np.ndarray) -> list[np.ndarray]:
        """Levels x columns for each group, with this covariance."""
        return list(map(np.matmul, unit, self.roots(covariance)))

    def add_to_table(self, table: np.ndarray, effects: list[np.ndarray]) -> None:
        """table (levels x K) += u, for a drawing of every level."""
        for group, own in zip(self._groups, effects, strict=True):
            table[:, group.columns] += own

    def add_to(self, records: np.ndarray, effects: list[np.ndarray]) -> None:
        """records += Z u."""
        design = self._design
        for (columns, incidence, _), table in zip(self._groups, effects, strict=True):
            if incidence.component is not None:
                records += incidence.of_components(table)
                continue
            ends = np.cumsum(design.counts[columns])
            for place, (column, end) in enumerate(zip(columns, ends, strict=True)):
                own = incidence.take(slice(end - design.counts[column], end))
                records[design.span(column)] += own.times(table[:, place])


class Drawing:
    """Draws of all terms. With `every_line`, the lines' terms are drawn for untested lines too."""

    def __init__(self, model: MixedModel, every_line: bool = False) -> None:
        self._size = model.design.n_observations
        self.terms = {
            term.key: TermDrawing(term, model.design, every_line and term.on_lines)
            for term in model.terms
        }

    def unit_effects(self, random: np.random.Generator) -> dict[TermKey, UnitEffects]:
        return {key: term.related(term.standard(random)) for key, term in self.terms.items()}

    def records(
        self, trials: list[dict[TermKey, UnitEffects]], variances: Variances
    ) -> Iterator[np.ndarray]:
        """For each trial's unit effects, one value for each observation."""
        roots = {key: term.roots(variances[key]) for key, term in self.terms.items()}
        for unit in trials:
            records = np.zeros(self._size, np.float32)
            for key, term in self.terms.items():
                term.add_to(records, list(map(np.matmul, unit[key], roots[key])))
            yield records
