"""The observations as the engine holds them, and the parts that shards own."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.term_equations import TermEquations

_SINGLE_RANGE = 1e-15, 1e15  # of covariates that are held in single precision


@dataclass(frozen=True)
class Observations:
    """Sorted by column, then by line. A part keeps all K columns, some of them empty."""

    index: np.ndarray  # in the design
    starts: np.ndarray
    line: np.ndarray
    record: np.ndarray
    value: np.ndarray  # less its least-squares fixed effects
    weight: np.ndarray
    genetic: np.ndarray  # the current sum of the swept terms
    trait: np.ndarray  # a code per column
    env: np.ndarray  # a code per column
    # H: the fixed effects, then the absorbed terms. None for the plain form.
    absorbed: sparse.csr_array | None
    n_fixed: int
    correlated: bool  # the residuals of one record covary
    line_rank: int  # of the line effect across environments; 0 without one
    n_levels: int = 0  # of the absorbed terms, as `TermEquations` counts them

    @classmethod
    def of(
        cls,
        adjustment: Adjustment,
        terms: tuple[TermEquations, ...] = (),
        correlated: bool = False,
        line_rank: int = 0,
        interacts: bool = False,
    ) -> "Observations":
        """If it `interacts`, the line effect has a further part within each environment."""
        design, absorbed = adjustment.design, None
        if correlated or interacts or terms or not adjustment.intercepts_only:
            # The values are adjusted already, so H carries only small corrections to X b.
            sizes = [np.abs(own.matrix).max(axis=0).toarray() for own in design.fixed if own.names]
            single = all(_SINGLE_RANGE[0] < s.min() and s.max() < _SINGLE_RANGE[1] for s in sizes)
            dtype = np.float32 if single else np.float64
            parts = [adjustment.matrix(dtype), *(term.matrix(dtype) for term in terms)]
            absorbed = sparse.csr_array(sparse.hstack(parts, format="csr"))
        return cls(
            index=np.arange(design.n_observations, dtype=np.int32),
            starts=np.asarray(design.starts, np.int64),
            line=design.line,
            record=design.record,
            value=adjustment.values,
            weight=design.weight,
            genetic=np.zeros(design.n_observations, np.float32),
            trait=design.trait_codes,
            env=design.env_codes,
            absorbed=absorbed,
            n_fixed=int(adjustment.starts[-1]),
            correlated=correlated,
            line_rank=line_rank,
            n_levels=sum(term.n_levels for term in terms),
        )

    @property
    def n_columns(self) -> int:
        return len(self.starts) - 1

    @property
    def column(self) -> np.ndarray:
        return np.repeat(np.arange(self.n_columns, dtype=np.int32), np.diff(self.starts))

    def lines(self) -> np.ndarray:
        """The lines that have observations, ascending."""
        return np.flatnonzero(np.bincount(self.line))

    def take(self, keep: np.ndarray) -> "Observations":
        """The observations where `keep` is true."""
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        names = ("index", "line", "record", "value", "weight", "genetic")
        return replace(
            self,
            starts=np.searchsorted(rows, self.starts),
            absorbed=None if self.absorbed is None else self.absorbed[rows],
            **{name: getattr(self, name)[rows] for name in names},
        )
