"""What `--outliers` does: a fit that names its bad plots, or goes without them."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mvgs_dask.design.building import build_design
from mvgs_dask.design.design import Design
from mvgs_dask.design.records import Records
from mvgs_dask.engine.checkpoints import Checkpoints
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.outliers import naming
from mvgs_dask.outliers.gross_errors import gross_errors
from mvgs_dask.outliers.studentising import Residuals, examine
from mvgs_dask.outliers.suspects import Suspects, is_measured, observed_values
from mvgs_dask.outliers.tails import by_column, columns_of
from mvgs_dask.results import residual_table
from mvgs_storage.common.errors import Notes, logger
from mvgs_storage.common.resources import release_memory, require

_MOST_FITS = 4  # each may show outliers that worse ones hid
_STAGE = "outliers"
_TEXT = ("sheet", "trait", "env")


class Restate(Protocol):
    """Makes the problem of a design that has lost some records."""

    def __call__(self, design: Design, *, notes: Notes) -> Problem: ...


@dataclass(frozen=True)
class CheckedFit:
    problem: Problem  # without the records that were dropped
    solution: Solution
    variables: dict[str, Any]  # of the fit's Dataset: the residuals
    summary: dict[str, Any]  # keys to add or replace


class OutlierCheck:
    """Holds what it takes to name records and, only while they may be dropped, the records."""

    def __init__(self, records: Records, policy: str, restate: Restate) -> None:
        self._policy, self._restate = policy, restate
        self._rows = {name: records.rows_of(trait) for trait, name in enumerate(records.traits)}
        self._sheets = records.sheet
        self._records = records if policy in ("auto", "drop") else None
        self._errors: pd.DataFrame | None = None  # that `screened` left out

    def screened(self, problem: Problem) -> Problem:
        """Under "auto", the problem without its certain errors. No fit is needed to find them."""
        if self._policy != "auto":
            return problem
        whole = problem.design
        self._errors = self._table(whole, gross_errors(whole, only_certain=True))
        problem = self._without(problem, self._errors)
        self._records = None
        naming.report_errors(problem.notes, self._errors, whole.lines)
        _report_lost_columns(problem, whole)
        return problem

    def fit(self, problem: Problem) -> CheckedFit:
        """Estimate the `screened` problem and judge it; under "drop", until no outlier is left."""
        notes, whole = problem.notes, problem.design
        if self._policy == "drop":
            problem, solution, residuals, dropped = self._fit_dropping(problem)
            _report_lost_columns(problem, whole)
            naming.report_dropped(notes, dropped, whole.lines)
        else:
            solution, residuals = _judged(problem, gross_errors(whole))
            nothing = self._table(whole, residuals.outliers).iloc[:0]
            dropped = nothing if self._errors is None else self._errors
        design = problem.design
        kept = self._table(design, residuals.outliers)
        if self._policy != "keep":
            naming.warn_of_kept(notes, kept, design.lines, offer=self._policy != "drop")
        summary = {
            "n_records": design.n_observations,
            "n_columns": design.n_columns,
            "line_effect": bool(problem.options.line_effect),
            "outliers": naming.summarise(dropped, kept, design.lines),
        }
        variables = self._variables(design, residuals, dropped)
        if solution.design is not None:  # reliabilities are those of the working values
            problem = replace(problem, design=solution.design)
        return CheckedFit(problem, solution, variables, summary)

    def solve(self, problem: Problem) -> tuple[Problem, Solution]:
        """The fit alone, as for a fold, which judges its own records."""
        if self._policy == "drop":
            return self._fit_dropping(problem)[:2]
        problem = self.screened(problem)
        return problem, problem.estimate()

    def screen(self, records: Records, design: Design, notes: Notes) -> Records:
        """Name the gross errors without a fit, and give the records that the policy keeps."""
        if self._policy == "keep":
            return records
        table = self._table(design, gross_errors(design))
        if self._policy == "drop":
            naming.report_dropped(notes, table, design.lines)
            return _without(records, table)
        if self._policy == "auto" and len(table):
            errors = self._table(design, gross_errors(design, only_certain=True))
            naming.report_errors(notes, errors, design.lines)
            records, table = _without(records, errors), table.drop(index=errors.index)
        naming.warn_of_kept(notes, table, design.lines, offer=True, listed_in=None)
        return records

    def _fit_dropping(self, whole: Problem) -> tuple[Problem, Solution, Residuals, pd.DataFrame]:
        """The last fit, and all that was dropped before it. `fit` counts the fits it took."""
        checkpoints = whole.checkpoints
        if checkpoints and (state := checkpoints.load(_STAGE)):
            dropped = pd.DataFrame(state)
        else:
            dropped = self._table(whole.design, gross_errors(whole.design)).assign(fit=0)
        while True:
            problem = self._without(whole, dropped)
            # What a fit warns of counts only if it is the last.
            notes = Notes(list(problem.notes.warnings), silent=whole.notes.silent)
            solution, residuals = _judged(
                replace(problem, notes=notes), gross_errors(problem.design)
            )
            number = 1 + int(dropped["fit"].to_numpy().max(initial=0))
            if not (len(residuals.outliers) and solution.converged and number < _MOST_FITS):
                whole.notes.warnings += [w for w in notes.warnings if w not in whole.notes.warnings]
                whole.notes.dropped += notes.dropped
                return replace(problem, notes=whole.notes), solution, residuals, dropped
            found = self._table(problem.design, residuals.outliers).assign(fit=number)
            dropped = pd.concat([dropped, found], ignore_index=True)
            del problem, solution, residuals
            release_memory()
            if not whole.notes.silent:
                logger.info(f"Outliers so far: {len(dropped):,}. Fitting again without them.")

    def _without(self, whole: Problem, dropped: pd.DataFrame) -> Problem:
        if dropped.empty:
            return whole
        assert self._records is not None
        design = build_design(
            _without(self._records, dropped), Notes(silent=True), whole.run.memory
        )
        problem = self._restate(design, notes=whole.notes)
        return replace(problem, checkpoints=_refit_checkpoints(whole, dropped))

    def _rows_of(self, design: Design, observations: np.ndarray) -> np.ndarray:
        """In the user's file, where each trait of a record may have a row of its own."""
        rows = np.empty(len(observations), np.int64)
        for column, part in by_column(design, observations):
            rows[part] = self._rows[design.traits[column]][design.record[observations[part]]]
        return rows

    def _table(self, design: Design, suspects: Suspects) -> pd.DataFrame:
        """Outliers in terms that outlive the design."""
        at = suspects.observation
        column, record = columns_of(design, at), design.record[at]
        return pd.DataFrame(
            {
                "record": record,
                "row": self._rows_of(design, at),
                "sheet": "" if self._sheets is None else np.asarray(self._sheets[record], object),
                "line": design.line[at],
                "trait": design.traits[column],
                "env": design.envs[column],
                "observed": observed_values(design, at),
                "expected": design.mean[column] + design.scale[column] * suspects.expected,
                "studentised": suspects.score,
            },
            index=at,
        )

    def _variables(
        self, design: Design, residuals: Residuals, dropped: pd.DataFrame
    ) -> dict[str, Any]:
        total, outliers = design.n_observations + len(dropped), residuals.outliers.observation
        at = residual_table.stored_observations(design.n_observations, total, outliers)
        if not len(at := at[is_measured(design, at)]):
            return {}
        column, observed = columns_of(design, at), observed_values(design, at)
        fitted = pd.DataFrame(
            {
                "row": self._rows_of(design, at),
                "line": design.line[at],
                "column": column,
                "observed": observed,
                "fitted": observed - design.scale[column] * residuals.residual[at],
                "studentised": residuals.studentised[at],
                "outlier": np.isin(at, outliers),
                "dropped": False,
            }
        )
        if len(dropped):
            columns = pd.MultiIndex.from_arrays([design.traits, design.envs])
            column = columns.get_indexer(pd.MultiIndex.from_frame(dropped[["trait", "env"]]))
            gone = dropped.assign(column=column, fitted=dropped["expected"], outlier=True)
            fitted = pd.concat([fitted, gone.assign(dropped=True)[column >= 0][fitted.columns]])
        return residual_table.residual_variables(fitted, total)


def _judged(problem: Problem, gross: Suspects) -> tuple[Solution, Residuals]:
    solution, design = problem.estimate(), problem.design
    release_memory()
    # Residuals, precisions and scores; and the work on one column, or one environment's traits.
    width = 48 + 36 * max((own.matrix.nnz / own.matrix.shape[0] for own in design.fixed), default=0)
    needed = 18 * design.n_observations + design.counts.max() * (
        width + 30 * problem.model.sizes.traits
    )
    require(needed, problem.run.memory, "Judging the residuals")
    weighted, residual = solution.effects.weighted_residuals, solution.variances.residual
    of_line = _unknown_of_a_line(problem, solution)
    return solution, examine(solution.design or design, weighted, of_line, residual, gross)


def _unknown_of_a_line(problem: Problem, solution: Solution) -> np.ndarray:
    """Its own effects and the cavity; without one, relatives are taken to tell half. K x K."""
    model, variances = problem.model, solution.variances
    if model.has_components:
        return np.eye(problem.design.n_columns)
    own = sum(variances[term.key] for term in model.terms if term.by_line and not term.is_related)
    cavity = solution.cavity.covariance if solution.cavity else np.sum(variances.related, 0) / 2
    return own + cavity


def _report_lost_columns(problem: Problem, whole: Design) -> None:
    left = set(map(problem.design.full_label, range(problem.design.n_columns)))
    lost = [label for at, label in enumerate(whole.labels) if whole.full_label(at) not in left]
    problem.notes.drop("columns", "too little is left without the outliers", len(lost), lost)


def _without(records: Records, outliers: pd.DataFrame) -> Records:
    if outliers.empty:
        return records
    values = records.values.copy()
    trait = pd.Index(records.traits).get_indexer(outliers["trait"])
    values[outliers["record"].to_numpy(), trait] = np.nan
    return replace(records, values=values)


def _refit_checkpoints(whole: Problem, dropped: pd.DataFrame) -> Checkpoints | None:
    """Save the outliers, and give the fit without them a folder that no other fit's state is in."""
    if whole.checkpoints is None or whole.checkpoints.folder is None:
        return None
    state = {name: dropped[name].to_numpy(str if name in _TEXT else None) for name in dropped}
    whole.checkpoints.save(_STAGE, state)
    own = copy(whole.checkpoints)
    own.folder = whole.checkpoints.folder / f"without-{len(dropped)}"
    return own
