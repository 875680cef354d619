"""The counts that the memory of a model's equations depends on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.design.replication import lines_per_column
from mvgs_dask.model.terms import Term


class ModelSizes(NamedTuple):
    """Counts of a model's parts."""

    lines: int
    tested: int  # lines with records
    columns: int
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
