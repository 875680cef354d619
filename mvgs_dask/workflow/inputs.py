"""From what the user brings to a `Problem`."""

import hashlib
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.cluster.worker_markers import ClusterMarkerMatrix
from mvgs_dask.design import replication
from mvgs_dask.design.building import build_design
from mvgs_dask.design.covariates import read_env_covariates
from mvgs_dask.design.design import Design
from mvgs_dask.design.records import Records, candidate_names, read_records
from mvgs_dask.design.regrouping import on_common_scales
from mvgs_dask.design.ungenotyped import with_own_effects
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.model.field_trend import warn_of_small_fields
from mvgs_dask.model.variances import GENES, LINE, PERMANENT
from mvgs_dask.options import ModelOptions
from mvgs_dask.relationships.additive import Additive
from mvgs_dask.relationships.from_options import build_relationships
from mvgs_dask.relationships.kinship import open_kinship
from mvgs_dask.relationships.nonadditive import NonAdditive
from mvgs_dask.relationships.pedigree_based import is_sire_model, pedigree_of
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.workflow.default_kernels import beyond_additive, supported_kernels
from mvgs_dask.workflow.estimation import decided
from mvgs_dask.workflow.gene_inputs import weighted, with_fixed_markers
from mvgs_dask.workflow.hybrid_inputs import read_hybrids
from mvgs_dask.workflow.pedigree_inputs import (
    check_pedigree_options,
    read_with_pedigree,
)
from mvgs_dask.workflow.previous_fit import known_terms, known_variances, with_known_limits
from mvgs_dask.workflow.settings import Settings
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import blas_threads
from mvgs_storage.importing.genotype_import import open_genotypes
from mvgs_storage.importing.joining import as_store
from mvgs_storage.importing.stored_notes import pass_on, standing_notes
from mvgs_storage.stores.genotype_store import GenotypeStore, WithUncalled
from mvgs_storage.tables.cell_text import listed

_NAMED_FORMATS = (".bed", ".pgen", ".bgen", ".bcf", ".vcf", ".vcf.gz")


@dataclass(frozen=True)
class Inputs:
    records: Records
    relationships: tuple[Relationship, ...]
    covariates: pd.DataFrame | None
    described: dict[str, Any]
    store: GenotypeStore | None = None  # of the lines, or of their parents


def _prepare(
    genotypes: Any,
    phenotypes: Any,
    settings: Settings,
    notes: Notes,
    groups: tuple[str, ...] | None,
) -> Inputs:
    """`groups` are further columns of the records to keep, for a cross-validation."""
    # Folds are judged on lines that markers can predict.
    keeps_ungenotyped, groups = groups is None and settings.records.curve is None, groups or ()
    sources, run = settings.sources, settings.run
    store, kinship, lines = None, sources.kinship, None
    has_genotypes = not (genotypes is None or (isinstance(genotypes, str) and genotypes == "-"))
    check_pedigree_options(settings, has_genotypes)
    _check_components(settings)
    if sources.pedigree is None and has_genotypes == (kinship is not None):
        raise InputError(
            "--kinship takes the place of the genotypes; give - for GENOTYPES."
            if has_genotypes
            else "A fit needs genotypes, or --kinship or --pedigree in their place. For unrelated "
            "lines, give --kinship identity."
        )
    if has_genotypes:
        store = _open_store(genotypes, phenotypes, settings, notes)
    elif sources.has_kinship_matrix:
        kinship = open_kinship(kinship, notes, run.memory, settings.model.bend_kinship)
        lines = kinship.lines
    lines = store.lines if store else lines
    kernels = settings.model.kernels
    markers = (
        None if store is None else ClusterMarkerMatrix(store, run.memory, run.threads, run.client)
    )
    if settings.records.female is not None:
        records, relationships = read_hybrids(markers, phenotypes, settings, notes, groups)
    elif sources.pedigree is None:
        strangers = "kept" if store and keeps_ungenotyped else "dropped"
        records = read_records(
            phenotypes, lines, settings.records, notes, run.memory, groups, strangers
        )
        if store and len(records.lines) > store.n_lines:
            records = with_own_effects(records, store.n_lines)
            store = WithUncalled(store, records.lines[store.n_lines :])
            markers = ClusterMarkerMatrix(store, run.memory, run.threads, run.client)
        relationships = build_relationships(markers, kinship, kernels, records.lines, run, notes)
    else:
        records, pedigree = read_with_pedigree(markers, phenotypes, settings, notes, groups)
        relationships = (pedigree,)
    if sources.marker_weights is not None:
        relationships = (
            weighted(relationships[0], sources.marker_weights, notes),
            *relationships[1:],
        )
    if named := settings.model.fixed_marker:
        records = with_fixed_markers(records, relationships[0], named)
    records = with_known_limits(records, sources.variances)
    covariates = None
    if sources.env_covariates is not None:
        table = sources.env_covariates
        covariates = read_env_covariates(table, notes, records.envs, settings.records)
    given = {"genotypes": genotypes, "phenotypes": phenotypes, **vars(sources), "scratch": None}
    described = {name: _name(source) for name, source in given.items() if source is not None}
    return Inputs(records, relationships, covariates, described, store)


def read_inputs(
    genotypes: Any,
    phenotypes: Any,
    settings: Settings,
    notes: Notes,
    groups: tuple[str, ...] | None = None,
) -> tuple[Inputs, Problem]:
    memory, variances = settings.run.memory, settings.sources.variances
    with blas_threads(settings.run.threads):
        inputs = _prepare(genotypes, phenotypes, settings, notes, groups)
        design = build_design(inputs.records, notes, memory)
        warn_of_small_fields(design, notes)
        if "auto" in settings.model.kernels and isinstance(
            first := inputs.relationships[0], Additive
        ):
            assert (markers := first.panel) is not None
            if variances is None:
                names = supported_kernels(markers, design, memory, notes)
            else:
                names = [name for name in known_terms(variances) if name in NonAdditive.stored_as]
            inputs = replace(
                inputs, relationships=inputs.relationships + beyond_additive(markers, names)
            )
        return inputs, make_problem(design, inputs.relationships, settings, notes)


def make_problem(
    design: Design, relationships: tuple[Relationship, ...], settings: Settings, notes: Notes
) -> Problem:
    """Decides what the options leave to the data, and refuses what the data cannot identify."""
    model, known = settings.model, None
    if model.line_effect is None and is_sire_model(relationships):  # no record is a sire's own
        model = replace(model, line_effect=False)
    if (
        model.covariance == "auto"
        and _are_means(design, relationships[0])
        and settings.sources.variances is None
    ):
        notes.inform(
            "No line has replicates, so each has one effect in all environments, as in env + line."
        )
        model = replace(model, covariance="main", residual=model.residual or "common")
    if model.covariance == "main":
        design = on_common_scales(design)
    if settings.sources.variances is not None:
        unknown = Problem(design, relationships, replace(model, line_effect=False), settings.run)
        known = known_variances(settings.sources.variances, unknown.model, model, notes)
        correlated = np.triu(known.residual, 1).any()
        of_lines = LINE in known or PERMANENT in known
        model = replace(
            model,
            finds_genes=model.finds_genes and GENES in known_terms(settings.sources.variances),
        )
        model = replace(model, residual="us" if correlated else "diag", line_effect=of_lines)
    else:
        model = replace(
            model,
            residual=model.residual or _default_residual(design, model),
            line_effect=_line_effect(design, relationships[0].independent, model),
        )
    problem = Problem(design, relationships, model, settings.run, notes, known)
    problem = decided(problem)
    _report_weak_columns(problem)
    return problem


def identity_of(problem: Problem, settings: Settings) -> dict[str, Any]:
    """What must not change between a checkpoint and its resumption."""
    design, known = problem.design, problem.known
    arrays = [design.starts, design.line, design.weight, design.value * design.scale[design.column]]
    arrays += [design.mean, *(factor.codes for factor in design.random)]
    if design.positions is not None:
        arrays.append(design.positions.grid[design.record])
    if design.curve is not None:
        arrays.append(design.curve.values[design.record])
    for effects in design.fixed:
        arrays += [effects.matrix.data, effects.matrix.indices, effects.matrix.indptr]
    return {
        "genotypes": [relationship.fingerprint for relationship in problem.relationships],
        "phenotypes": digest(arrays, [*design.traits, *design.envs]),
        "variances": digest(list((known or {}).values())),
        **settings.deciding(),
    }


def digest(arrays: list[np.ndarray], names: Any = ()) -> str:
    """In single precision, so that the last bits of another machine's sums do not count."""
    total = hashlib.sha256(repr(list(map(str, names))).encode())
    for array in arrays:
        total.update(np.ascontiguousarray(array, "<f4" if array.dtype.kind == "f" else "<i8").data)
    return total.hexdigest()


def _check_components(settings: Settings) -> None:
    """Refuse what cannot go with a curve or maternal effects."""
    records, model = settings.records, settings.model
    if not (flag := "--curve" if records.curve else "--maternal" if records.maternal else ""):
        return
    others = {
        "--female": records.female,
        "--env-covariates": settings.sources.env_covariates is not None,
        f"--kernel {model.kernels[-1]}": model.kernels != ("additive",),
        f"--covariance {model.covariance}": model.covariance not in ("auto", "us", "diag"),
        f"--method {model.method}": model.method in ("pegs", "thgs"),
    }
    for other in (name for name, given in others.items() if given):
        raise InputError(f"{flag} cannot go with {other}; leave that out.")


def _open_store(genotypes: Any, phenotypes: Any, settings: Settings, notes: Notes) -> GenotypeStore:
    run, several = settings.run, isinstance(genotypes, list | tuple)
    for table in phenotypes if isinstance(phenotypes, list | tuple) else [phenotypes]:
        if _is_local(table) and not os.path.exists(table):  # before a long import
            raise InputError(f"{table} does not exist.")
    store = None if several else as_store(genotypes)
    if store is not None:
        if settings.reading:
            flag = next(iter(settings.reading)).replace("_", "-")
            raise InputError(
                f"The genotypes are a store already, so --{flag} belongs to its import."
            )
        pass_on(standing_notes(store), notes)
    else:
        plain = _is_local(genotypes) and os.fspath(genotypes).lower().endswith(_NAMED_FORMATS)
        store = open_genotypes(
            genotypes,
            memory=run.memory,
            threads=run.threads,
            notes=notes,
            known_lines=() if plain else candidate_names(phenotypes, settings.records),
            scratch=settings.sources.scratch,
            **settings.reading,
        )
    constant = store.markers[store.markers["variance"] <= 0].sort_values("index")["id"]
    notes.drop("markers", "monomorphic", len(constant), constant, expected=True)
    if missing := int(store.markers["missing"].sum()):
        share = missing / (store.n_lines * store.n_markers)
        notes.inform(f"{missing:,} missing calls ({share:.2%}) take their marker's mean.")
    return store


def _are_means(design: Design, first: Relationship) -> bool:
    """Of unrelated lines, once in each of several environments."""
    if not first.independent or design.curve or replication.replicated_columns(design).any():
        return False
    return bool(replication.retested_columns(design).all())


def _default_residual(design: Design, model: ModelOptions) -> str:
    univariate = model.covariance == "diag"
    return "us" if replication.has_multi_trait_records(design) and not univariate else "diag"


def _line_effect(design: Design, unrelated: bool, model: ModelOptions) -> bool:
    replicated = replication.replicated_columns(design)
    wanted = design.line_is_random if model.line_effect is None else model.line_effect
    if unrelated and (design.curve or model.covariance == "main") and not wanted:
        return False
    if unrelated:
        if wanted:
            raise InputError(
                "With --kinship identity the genetic term is a line effect already, and the data "
                "cannot tell a second one from it."
            )
        # A common residual variance carries over from the columns with replicates.
        shared = np.isin(design.traits, design.traits[replicated]) & (model.residual == "common")
        if not (replicated | shared).all():
            column = design.labels[int(np.argmin(replicated | shared))]
            raise InputError(
                f"With --kinship identity only replicates tell genetic from residual variance, and "
                f"no line has two records in {column!r}. Give genotypes or a kinship"
                + (", or use --residual common." if replicated.any() else ".")
            )
        return False
    if model.line_effect is False:
        return False
    # Unlike markers, independent line effects show only in a line's repeated records.
    alone = model.covariance == "diag"
    repeats = int(replication.repeated_records(design, by_column=alone).max())
    if wanted and not repeats:
        raise InputError(
            "The data cannot tell a line effect from the residual: no line has two records of "
            "a trait" + (" in one environment." if alone else ".")
        )
    return wanted or repeats >= replication.LEAST_REPEATS


def _report_weak_columns(problem: Problem) -> None:
    design, notes = problem.design, problem.notes
    if problem.known is None and (few := replication.scarce_columns(design)).any():
        notes.warn(
            f"Fewer than {replication.FEW_LINES} lines have records in "
            f"{listed(np.array(design.labels, object)[few])}; the variances there are poorly "
            "estimated."
        )
    is_permanent = any(term.key.name == PERMANENT.name for term in problem.model.terms)
    who, term = ("individual", PERMANENT.name) if is_permanent else ("line", "line effect")
    if problem.options.line_effect and pedigree_of(problem.relationships):
        notes.inform(
            "An individual's records share a permanent environment, which is no part of its "
            "genetic value."
            if is_permanent
            else "The individuals are taken for clones or inbred lines: what their records share "
            "beyond the breeding value counts in genetic_value."
        )
    estimated = problem.options.line_effect and problem.known is None
    if estimated and (single := ~replication.retested_columns(design)).any():
        notes.inform(
            f"No {who} has two records of {listed(np.unique(design.traits[single]))}, so there the "
            f"{term} cannot be told from the residual, and is left in it."
        )
    for factor in design.random:
        if (left := factor.among(design.traits) & ~problem.model.columns_of(factor)).any():
            notes.warn(
                f"The random term {factor.name!r} is left out in "
                f"{listed(np.array(design.labels, object)[left])}, where it cannot be told from "
                "the mean, the fixed effects or the residual."
            )


def _is_local(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and "://" not in os.fspath(source)


def _name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if isinstance(source, list | tuple) and all(map(_is_local, source)):
        return ", ".join(map(os.fspath, source))
    return type(source).__name__
