"""The main job: from genotypes and trial records to a `Fit`."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Never

from mvgs_dask.design.design import Design
from mvgs_dask.engine.checkpoints import Checkpoints
from mvgs_dask.estimators.inflation import warn_of_inflation
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.outliers.handling import OutlierCheck
from mvgs_dask.prediction.new_environments import add_environments
from mvgs_dask.prediction.relatedness import relatedness_variables
from mvgs_dask.relationships.pedigree_based import is_sire_model
from mvgs_dask.relationships.relationship import Relationship, genotypes_of
from mvgs_dask.relationships.stored_markers import with_reference
from mvgs_dask.results.assembly import assemble
from mvgs_dask.results.field_values import field_variables
from mvgs_dask.results.fit_result import Fit
from mvgs_dask.results.line_results import with_gene_reliability, with_own_records
from mvgs_dask.results.registry import with_descriptions
from mvgs_dask.workflow.assessing import check_reliability, error_variables, reliability_variables
from mvgs_dask.workflow.inputs import digest, identity_of, make_problem, read_inputs
from mvgs_dask.workflow.previous_fit import warm_started
from mvgs_dask.workflow.settings import (
    Location,
    Method,
    Names,
    Reliability,
    Settings,
    Table,
    options_among,
)
from mvgs_dask.workflow.summary import describe_run, so_far, to_json
from mvgs_storage.common.errors import Notes, logger
from mvgs_storage.common.resources import release_memory


def fit(
    genotypes: Any,
    phenotypes: Table | Sequence[Table],
    *,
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
) -> Fit:
    """Estimate the variances, and a breeding value for every line in every column.

    A column is one trait in one environment. None leaves any keyword at its default.

    Parameters
    ----------
    genotypes
        A store, a file, an array or a DataFrame (lines x markers); None to fit without markers.
    phenotypes
        The trial records: a file, a store or a DataFrame; or a list of such, to be stacked.
    id, env, traits
        Its columns of line names, environments (several combine) and traits. By default the lines
        are the column that matches the genotypes, and the traits the other columns of numbers.
    female, male
        For hybrids, the columns of their parents in place of `id`. The genotypes are the parents'.
    fixed, random
        Formulas such as "C(block) + stand", and columns such as "rep:block", within each column.
        "milk ~ age" is for that trait alone.
    spatial
        The columns of a plot's row and column, as "row,col": fits a trend in each environment.
    maternal
        Traits with a maternal effect, which is reported as the trait "TRAIT:maternal".
    curve, order, at, sum
        A covariate, such as days in milk, in which the lines' effects are polynomials of this
        order (default 2); and the points, or ranges such as (6, 305), at which to report them.
    categorical
        Threshold traits, as "TRAIT" or with their categories in order, "TRAIT=none,mild,severe".
    weights
        A column w; the residual variance of a record is sigma^2 / w.
    missing, decimal, sheet
        Further codes for a missing value, the decimal mark, and the sheets of a workbook.
    encoding
        Of the text files that are not UTF-8, such as "cp1252".
    method
        "auto" is "mlgs": REML with priors; or plain "reml" for a pedigree with few traits.
        "pegs" and "thgs" are the moment estimators of Xavier & Habier (2022).
    covariance
        Of the genetic terms' columns: "auto", "us", "diag", "cs", "main", "faN" or "sfaT,E".
    residual, random_covariance
        Between the traits of an environment, of the residuals and of each `random` term.
    kernels
        "additive", "dominance", "epistasis", "gaussian", "arccosine"; or "auto" alone, which is
        the default unless a method or a covariance is named.
    fixed_marker, marker_weights
        Known genes, whose effects are not shrunk. And "auto" (the default unless a method or a
        covariance is named) to find large genes, "none", or a table of marker and weight.
    line_effect
        Whether to fit what the markers miss about a line. Default: if lines have several records.
    outliers
        "auto" leaves out gross errors and names other outliers. "warn" only names them, "drop"
        leaves out all, and "keep" keeps all in silence.
    kinship, bend_kinship
        Relationships in place of markers, or "identity"; and whether to mend negative eigenvalues.
    pedigree, polygenic
        A table of individuals and their two parents; and its share beside the markers.
    pedigree_columns, unknown_parent
        Its columns as "id,sire,dam", if the header leaves them open; codes for an unknown parent.
    genotyped_mean
        In single-step: "fitted", traced to the "founders", or "auto": that, allowing for selection.
    parent_groups, base
        Groups of unknown parents, and the individuals whose mean breeding value is zero.
    variances
        An earlier fit, its folder or a table like its covariances.csv, to take as known.
    env_covariates
        A table with a row per environment. Those without records are predicted too.
    route, samples
        How to solve, and the simulated trials behind whatever is sampled.
    reliability, standard_errors
        How to get reliabilities, and whether to simulate standard errors for PEGS or THGS.
    warm_start
        An earlier fit to start from.
    markers_in, coding, ploidy, field, alleles, duplicates
        What a genotype file leaves open, as for `open_genotypes`.
    threads, memory, client
        The cores to use, a cap such as "2GB", and a Dask client.
    seed, tolerance, max_sweeps
        The fit stops when the relative error left is within `tolerance`.
    checkpoint, scratch
        Folders for the fit's state, from which another call goes on, and for temporary files.

    Returns
    -------
    A `Fit`. Check its `converged`, and the warnings in its `summary`.

    Examples
    --------
    >>> result = fit("lines.vcf.gz", "plots.csv", id="line", env=["site", "year"], traits="yield")
    >>> result.table("gebv").nlargest(10, "gebv")
    """
    options = options_among(locals(), besides=("genotypes", "phenotypes", "checkpoint"))
    folder = None if checkpoint is None else Path(checkpoint)
    settings = Settings.of(options)
    return Job(genotypes, phenotypes, settings).run(folder)


class Job:
    """A fit whose inputs have been read and checked."""

    def __init__(self, genotypes: Any, phenotypes: Any, settings: Settings) -> None:
        self.started, self.notes = time.perf_counter(), Notes()
        inputs, problem = read_inputs(genotypes, phenotypes, settings, self.notes)
        check_reliability(problem)
        if settings.sources.warm_start is not None:
            problem = warm_started(problem, settings.sources.warm_start)
        restate = partial(_restated, relationships=inputs.relationships, settings=settings)
        self._outliers = OutlierCheck(inputs.records, settings.model.outliers, restate)
        with problem.within_threads():
            problem = self._outliers.screened(problem)
        self.problem, self._covariates = problem, inputs.covariates
        self.identity = identity_of(problem, settings)
        if (table := inputs.covariates) is None:
            self.identity["env_covariates"] = None
        else:
            self.identity["env_covariates"] = digest([table.to_numpy(float)], table.index)
        self._described = describe_run(problem, inputs, settings)
        del inputs
        release_memory()

    def run(self, checkpoint: Path | None = None) -> Fit:
        with self.problem.within_threads():
            return self._fitted(checkpoint)

    def _fitted(self, checkpoint: Path | None) -> Fit:
        problem, notes, described = self.problem, self.notes, self._described
        if checkpoint is not None:
            checkpoints = Checkpoints(checkpoint, self.identity)
            checkpoints.verify()
            problem = replace(problem, checkpoints=checkpoints)
        logger.info(
            "Fitting {n_records:,} records in {n_columns:,} columns: {n_lines:,} {individuals}, "
            "{n_markers:,} markers.".format(**described)
        )
        if problem.reason:
            logger.info(f"Method {problem.options.method.upper()}: {problem.reason}.")
        checked = self._outliers.fit(problem)
        problem, solution = checked.problem, checked.solution
        for relationship in problem.relationships:
            relationship.forget()
        if not solution.converged:
            notes.warn(
                f"The fit has NOT converged: after {len(solution.errors)} sweeps the error left is "
                f"about {solution.errors[-1]:.2g}, against a tolerance of "
                f"{problem.run.tolerance:g}. Raise --max-sweeps and give --resume, or try a "
                "simpler --covariance."
            )
        warn_of_inflation(problem, solution.variances)
        dataset = assemble(problem, solution).assign(checked.variables)
        dataset = dataset.assign(field_variables(problem, solution).data_vars)
        for more in (relatedness_variables, reliability_variables, error_variables):
            dataset = dataset.assign(more(problem, solution).data_vars)
            release_memory()
        dataset = with_own_records(with_gene_reliability(dataset), problem, solution)
        if is_sire_model(problem.relationships):
            for name in dataset.keys() & {"heritability", "heritability_se", "broad_heritability"}:
                dataset[name] = dataset[name].copy(data=4 * dataset[name].to_numpy())
        if problem.options.reliability != "none":
            dataset = with_reference(dataset, genotypes_of(problem.relationships))
        if self._covariates is not None:
            dataset = add_environments(dataset, self._covariates, notes)
        summary = {
            "converged": bool(solution.converged),
            "sweeps": len(solution.errors),
            **so_far(notes, self.started),
            "covariance": "main" if problem.options.covariance == "main" else solution.structure,
            "route": solution.route,
            **described,
            "method": problem.options.method,
            **checked.summary,
            **solution.details,
            "identity": self.identity,
        }
        return Fit(with_descriptions(dataset).assign_attrs(summary=to_json(summary)))


def _restated(
    design: Design, *, notes: Notes, relationships: tuple[Relationship, ...], settings: Settings
) -> Problem:
    """The problem of a design without its outliers."""
    problem, earlier = (
        make_problem(design, relationships, settings, notes),
        settings.sources.warm_start,
    )
    return problem if earlier is None else warm_started(problem, earlier)
