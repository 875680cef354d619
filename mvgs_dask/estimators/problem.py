"""What every estimator takes and gives. All of it is on the standardised scale."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mvgs_dask.design.design import Design
from mvgs_dask.engine.checkpoints import Checkpoints
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.standard_terms import TermMaker, build_model
from mvgs_dask.model.variances import Variances
from mvgs_dask.options import ModelOptions, RunOptions
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.solvers.interface import LIKELIHOOD_ROUTES, SWEEP_ROUTES, Effects, Task
from mvgs_storage.common.errors import Notes, logger
from mvgs_storage.common.resources import blas_threads

_THREADED_LINES = 1500


@dataclass(frozen=True)
class Problem:
    """Data and options, with `options.residual` and `options.line_effect` decided."""

    design: Design
    relationships: tuple[Relationship, ...]
    options: ModelOptions
    run: RunOptions
    notes: Notes = field(default_factory=Notes)  # silent notes also silence progress
    known: Variances | None = None  # held fixed
    start: Variances | None = None
    start_effects: np.ndarray | None = None  # additive marker effects, in stored order
    checkpoints: Checkpoints | None = None
    # Shared by fits to the same observations, for what an estimator need not find again.
    kept: dict[str, Any] | None = None
    routes: tuple[str, ...] = SWEEP_ROUTES + LIKELIHOOD_ROUTES  # of the solvers that may be used
    wants_errors: bool = True  # standard errors, where the estimator has them
    estimator: "Estimator | None" = None  # which the workflow chooses
    reason: str = ""  # why `--method auto` took this method
    more_terms: tuple[TermMaker, ...] = ()  # beside those that the options ask for

    @cached_property
    def model(self) -> MixedModel:
        return build_model(
            self.design, self.relationships, self.options, self.known, self.more_terms
        )

    def estimate(self) -> "Solution":
        assert self.estimator is not None
        return self.estimator(self)

    def task(self, **needs: Any) -> Task:
        """For a solver, with these further fields."""
        given: dict[str, Any] = {"variances": self.known, "start_effects": self.start_effects}
        return Task(self.model, self.run, self.routes, **given | needs)

    def given(self, variances: Variances) -> "Problem":
        """With these variances known, for any solver, in silence and without checkpoints."""
        routes, notes = SWEEP_ROUTES + LIKELIHOOD_ROUTES, Notes(silent=True)
        return replace(self, known=variances, routes=routes, notes=notes, checkpoints=None)

    def within_threads(self) -> AbstractContextManager[None]:
        """Holds BLAS to --threads, or to one where more would only wait for each other."""
        return blas_threads(self.run.threads if len(self.design.lines) >= _THREADED_LINES else 1)

    def say(self, message: str) -> None:
        """Report progress."""
        if not self.notes.silent:
            logger.info(message)


class Genes(NamedTuple):
    """Large genes. The other effects are those of the records less these."""

    markers: np.ndarray  # stored rows
    effects: np.ndarray  # markers x K
    weighted: np.ndarray  # P times what they add to the records


class Cavity(NamedTuple):
    """What relatives leave unknown of an average line with records, by MLGS's approximation."""

    covariance: np.ndarray  # K x K, of all its related terms together
    counts: np.ndarray  # of these lines' eigenvalues in each bin
    eigenvalues: np.ndarray  # bins x related terms


@dataclass(frozen=True)
class Solution:
    """The variances of a model, and the best linear predictions under them."""

    variances: Variances
    effects: Effects
    converged: bool
    errors: tuple[float, ...]  # the estimated relative error after each sweep or iteration
    route: str
    structure: str = "known"  # the genetic covariance that was fitted; in words if `auto` chose it
    bent: bool = False  # whether a covariance estimate was not positive definite
    # Further variables of the fit, already in the traits' units, such as standard errors.
    extras: xr.Dataset = field(default_factory=xr.Dataset)
    # Further keys of the summary, such as the log-likelihood.
    details: dict[str, Any] = field(default_factory=dict)
    genes: Genes | None = None
    cavity: Cavity | None = None  # if the estimator has found it
    # With threshold traits: the working values that were solved; and in the traits' units each
    # observation's fitted value, with the thresholds of each such trait.
    design: Design | None = None
    liabilities: tuple[np.ndarray, dict[str, np.ndarray]] | None = None


Estimator = Callable[[Problem], Solution]
