"""Cross-validation, always beside a simpler model on the same folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, Literal, Never

import numpy as np
import pandas as pd

from mvgs_dask.cluster.tasks import share_and_run
from mvgs_dask.design.building import fixed_residuals
from mvgs_dask.engine.checkpoints import Checkpoints, State
from mvgs_dask.outliers.handling import OutlierCheck
from mvgs_dask.results.fit_result import Fit
from mvgs_dask.workflow.inputs import digest, identity_of, make_problem, read_inputs
from mvgs_dask.workflow.settings import (
    Location,
    Method,
    Names,
    Reliability,
    Settings,
    Table,
    options_among,
)
from mvgs_dask.workflow.summary import describe_run, so_far
from mvgs_dask.workflow.validation.corrections import as_scored
from mvgs_dask.workflow.validation.fold_fits import FoldFits
from mvgs_dask.workflow.validation.folds import assign_folds
from mvgs_dask.workflow.validation.linear_regression import evaluation, lr_tables
from mvgs_dask.workflow.validation.schemes import Scheme
from mvgs_dask.workflow.validation.scores import score
from mvgs_dask.workflow.validation.single_step_parts import add_parts, predict_with_parts
from mvgs_storage.common.errors import InputError, Notes, logger
from mvgs_storage.common.resources import release_memory, require
from mvgs_storage.tables.cell_text import listed


@dataclass(frozen=True)
class CrossValidation:
    """`accuracy` has a row for each column, and `predictions` one for each held-out record."""

    accuracy: pd.DataFrame
    predictions: pd.DataFrame
    summary: dict[str, Any]


def cross_validate(
    genotypes: Any,
    phenotypes: Table | Sequence[Table],
    *,
    scheme: str,
    folds: int | None = None,
    leave_out: str | None = None,
    time: str | None = None,
    group: str | None = None,
    within: str | None = None,
    id: str | None = None,
    female: str | None = None,
    male: str | None = None,
    env: Names = None,
    traits: Names = None,
    fixed: Names = None,
    random: Names = None,
    spatial: Names = None,
    maternal: Names = None,
    curve: str | None = None,
    order: int | None = None,
    at: float | Sequence[float] | None = None,
    sum: str | Sequence[Any] | None = None,
    categorical: Names = None,
    weights: str | None = None,
    missing: Names = None,
    decimal: Literal[".", ","] | None = None,
    sheet: Names = None,
    encoding: str | None = None,
    method: Method | None = "auto",
    covariance: str | None = "auto",
    residual: Literal["us", "diag", "common"] | None = None,
    random_covariance: Literal["diag", "us"] | None = "diag",
    kernels: Names = None,
    fixed_marker: Names = None,
    marker_weights: Table | None = None,
    line_effect: bool | None = None,
    outliers: Literal["auto", "warn", "drop", "keep"] | None = "auto",
    kinship: Table | None = None,
    bend_kinship: bool = False,
    pedigree: Table | None = None,
    pedigree_columns: Names = None,
    unknown_parent: Names = None,
    polygenic: float | None = None,
    genotyped_mean: str | None = None,
    parent_groups: str | None = None,
    base: Any = None,
    variances: "Table | Fit | None" = None,
    env_covariates: Table | None = None,
    route: str | None = "auto",
    samples: int | None = None,
    reliability: Reliability | None = "auto",
    standard_errors: bool = False,
    warm_start: "Location | Fit | None" = None,
    markers_in: Literal["rows", "columns"] | None = None,
    coding: str | None = None,
    ploidy: int | None = None,
    field: str | None = None,
    alleles: str | None = None,
    duplicates: Literal["first", "merge", "drop"] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    client: Any = None,
    seed: int | None = 0,
    tolerance: float | None = 1e-3,
    max_sweeps: int | None = 500,
    checkpoint: Location | None = None,
    scratch: Location | None = None,
    **unknown: Never,
) -> CrossValidation:
    """Measure how well held-out records are predicted. Each fold estimates its own variances.

    Parameters
    ----------
    genotypes, phenotypes
        As for `fit`, whose other keywords are taken too.
    scheme
        What is held out: lines ("cv1"), lines in some environments ("cv2"), environments ("cv0"),
        or all that comes from a given time on ("forward"). "lr" compares the values of the young
        without and with the last time's records.
    folds
        For "cv1" and "cv2". Default: 5.
    leave_out
        For "cv0": a column, such as the site, whose values are left out in turn.
    time
        For "forward": a column, such as the year. Each value is predicted from the earlier ones.
    group
        For "cv1": a column, such as the family, whose values are held out whole.
    within
        A column within whose values accuracy is measured too. Default: `group`.
    checkpoint
        A folder that keeps finished folds, so that another call goes on from them.

    Returns
    -------
    `accuracy` and `predictions`, as in the files of `mvgs cv`, and `summary`.

    Examples
    --------
    >>> result = cross_validate("lines.vcf", "plots.csv", scheme="forward", time="year")
    >>> result.accuracy.groupby("time")[["accuracy_new", "accuracy_tested"]].mean()
    """
    own = "scheme", "folds", "leave_out", "time", "group", "within"
    options = options_among(
        locals(), besides=("genotypes", "phenotypes", "checkpoint", "own", *own)
    )
    held_out = Scheme(scheme, folds, leave_out, time, group, within)
    folder = None if checkpoint is None else Path(checkpoint)
    settings = Settings.of(options)
    return ValidationJob(genotypes, phenotypes, settings, held_out).run(folder)


class ValidationJob:
    """A cross-validation whose inputs have been read and checked."""

    def __init__(self, genotypes: Any, phenotypes: Any, settings: Settings, scheme: Scheme) -> None:
        if settings.sources.warm_start is not None:
            raise InputError("A warm start would carry held-out records into the folds.")
        self.started, self.notes = perf_counter(), Notes()
        self._client, self._scheme = settings.run.client, scheme
        inputs, whole = read_inputs(genotypes, phenotypes, settings, self.notes, scheme.columns)
        self._described = describe_run(whole, inputs, settings)
        self._columns = list(zip(whole.design.traits, whole.design.envs, strict=True))
        self.identity = identity_of(whole, settings)
        restate = partial(make_problem, relationships=inputs.relationships, settings=settings)
        outliers = OutlierCheck(inputs.records, settings.model.outliers, restate)
        # For scoring alone: each fold judges its own records, so that nothing leaks.
        scored = outliers.screen(inputs.records, whole.design, self.notes)
        scored = as_scored(scored, inputs.relationships)
        del whole
        release_memory()
        folds = assign_folds(inputs.records, scheme, settings.run.seed, self.notes)
        covariates = [] if inputs.covariates is None else [inputs.covariates.to_numpy(float)]
        self.identity |= {"folds": digest([folds.fold]), "covariates": digest(covariates)}
        self.identity |= {"scheme": scheme.name, "within": scheme.families}
        # A worker runs one fold on each of its threads.
        threads = 1 if self._client else settings.run.threads
        run = replace(settings.run, client=None, threads=threads)
        self._fits = FoldFits(inputs, replace(settings, run=run), folds, scored)
        self._names = ["partial", "whole"] if scheme.name == "lr" else folds.names
        # The folds' results, and then the table of predictions and what sorts it.
        size = inputs.records.values.size
        require(
            120 * np.count_nonzero(folds.fold >= 0) + 12 * size + 20e6,
            run.memory,
            "Scoring the folds",
        )

    def run(self, checkpoint: Path | None = None) -> CrossValidation:
        states = self._run_folds(Checkpoints(checkpoint, self.identity))
        fits, scheme = self._fits, self._scheme
        self._report(states)
        accuracy, predictions = (lr_tables if scheme.name == "lr" else self._scored)(fits, states)
        simpler = "one main effect" if fits.folds.new_environments else "the univariate model"
        about = {"scheme": scheme.name, "question": scheme.question, "compared_with": simpler}
        accuracy.attrs |= about | {"individuals": self._described["individuals"]}
        summary = {
            "converged": all(state["converged"] for state in states),
            "sweeps": int(max(state["sweeps"] for state in states)),
            **so_far(self.notes, self.started),
            **about,
            "folds": len(states),
            "covariance": fits.settings.model.covariance,
            **self._described,
            "identity": self.identity,
        }
        return CrossValidation(accuracy, predictions, summary)

    def _scored(self, fits: FoldFits, states: list[State]) -> tuple[pd.DataFrame, pd.DataFrame]:
        records, observed = fits.inputs.records, fixed_residuals(fits.scored)
        accuracy, predictions = score(
            records, observed, self._scheme, fits.folds, states, self._columns
        )
        add_parts(accuracy, predictions, fits, states)
        if lacking := int(predictions["gebv"].isna().sum()):
            self.notes.warn(
                f"{lacking:,} held-out records have no prediction, because their fold leaves too "
                "few records in their column."
            )
        return accuracy, predictions

    def _run_folds(self, checkpoints: Checkpoints) -> list[State]:
        fits, names = self._fits, self._names
        work = evaluation if self._scheme.name == "lr" else predict_with_parts
        checkpoints.verify()
        done = [checkpoints.load(f"fold-{fold}") for fold in range(len(names))]
        waiting = [fold for fold, state in enumerate(done) if not (state and state["converged"])]
        results = share_and_run(work, fits, waiting, self._client)
        for fold, state in zip(waiting, results, strict=True):
            done[fold] = state
            if checkpoints.folder is not None and "refusal" not in state:
                checkpoints.save(f"fold-{fold}", state)
            logger.info(f"Fold {names[fold]} done: {perf_counter() - self.started:.1f} s")
        return [state for state in done if state is not None]

    def _report(self, states: list[State]) -> None:
        named = dict(zip(self._names, states, strict=True))
        if refused := {name: s["refusal"] for name, s in named.items() if "refusal" in s}:
            cause = f"The records before {listed(refused)} cannot be fitted. {refused.popitem()[1]}"
            if all("refusal" in state for state in states):
                raise InputError(cause)
            self.notes.warn(cause)
        for state in states:
            for text in state.get("covariate_warnings", ()):
                self.notes.warn(str(text))
        if failed := [name for name, state in named.items() if not state["converged"]]:
            self.notes.warn(f"The folds {listed(failed)} have NOT converged. Raise --max-sweeps.")
        if bent := sum(bool(state["bent"]) for state in states):
            self.notes.warn(f"In {bent} of {len(named)} folds a covariance estimate was bent.")
