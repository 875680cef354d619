"""What `--pedigree` adds to a fit: its individuals, their relationship, and its fixed effects."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.design.design import Dams, RandomFactor
from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.formula import Factor
from mvgs_dask.design.formula import Term as FixedTerm
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import Records
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.pedigree.parentage import contradicted_parents
from mvgs_dask.pedigree.reading import PedigreeTable, read_pedigree
from mvgs_dask.relationships.pedigree_based import GENOTYPED_EFFECT, Origin, Pedigree, SingleStep
from mvgs_dask.workflow.settings import Settings
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.common.resources import release_memory, require
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.text import open_text

_SIRES = re.compile(r"(sire|father)[ _.]?(id|name|no|code)?", re.IGNORECASE)
DAM_ENVIRONMENT = "maternal permanent environment"
_CONSTANT = 1e-6  # range of a covariate
_BYTES_PER_INDIVIDUAL = 200  # inbreeding, the order, and A^-1 of the genotyped and their ancestors
_BYTES_PER_SHARE = 8 + 60  # a record's covariate, and each observation's entry while it is fitted


def check_pedigree_options(settings: Settings, has_genotypes: bool) -> None:
    """Refuse options that need a pedigree without one, and those that cannot go with one."""
    model, sources = settings.model, settings.sources
    if sources.pedigree is None:
        given: dict[str, Any] = {"polygenic": model.polygenic, "parent-groups": model.parent_groups}
        given |= {"base": sources.base, "genotyped-mean": model.genotyped_mean}
        given |= {"pedigree-columns": sources.pedigree_columns}
        given |= {"unknown-parent": sources.unknown_parent, "maternal": settings.records.maternal}
        for flag, value in given.items():
            if value is not None and not (isinstance(value, tuple) and not value):
                raise InputError(f"--{flag} needs --pedigree.")
        return
    if sources.kinship is not None:
        raise InputError("Give either --pedigree or --kinship: each is the relationship of a fit.")
    if set(model.kernels) - {"additive", "auto"}:
        raise InputError("With --pedigree the genetic term is additive; leave --kernel out.")
    if model.polygenic is not None and not has_genotypes:
        raise InputError("--polygenic is the share that markers miss, so it needs genotypes.")
    if model.genotyped_mean is not None and not has_genotypes:
        raise InputError("--genotyped-mean needs genotypes.")
    _refuse_polyploids(int(settings.reading.get("ploidy", 2)))


def read_with_pedigree(
    markers: MarkerMatrix | None,
    phenotypes: Any,
    settings: Settings,
    notes: Notes,
    groups: tuple[str, ...],
) -> tuple[Records, Pedigree]:
    """The records and the relationship, both over the pedigree and whoever it lacks."""
    options, sources, memory = settings.model, settings.sources, settings.run.memory
    selector = _base_selector(sources.base)
    labels = selector[:1] if selector else ()
    table = read_pedigree(
        sources.pedigree,
        notes,
        memory,
        options.parent_groups,
        labels,
        columns=sources.pedigree_columns,
        unknown=sources.unknown_parent,
    )
    names, genotyped = table.names, np.empty(0, np.intp)
    if markers is not None:
        names, genotyped = _with_genotyped(table, markers, notes)
    records = read_records(phenotypes, names, settings.records, notes, memory, groups, "founders")
    release_memory()
    names = records.lines
    require(_BYTES_PER_INDIVIDUAL * len(names), memory, f"A pedigree of {len(names):,}")
    ancestry = table.ancestry.with_founders(len(names) - len(table.names))
    origin = _origin(table, names, sources.base, notes)
    if markers is None:
        relationship = Pedigree(ancestry, origin)
    else:
        wrong = _check_parents(ancestry, genotyped, markers.store, names, notes)
        relationship = SingleStep(ancestry, markers, genotyped, options.polygenic)
        if options.polygenic is None:
            notes.inform(
                f"By their linkage, the markers miss {relationship.polygenic:.0%} of the genetic "
                "variance, which is left to the pedigree (--polygenic)."
            )
        # Where all with records are genotyped, their mean is the intercept and nothing is imputed.
        is_mixed = not np.isin(records.line, genotyped).all()
        relationship.allows_for_selection = is_mixed and options.genotyped_mean in (None, "auto")
        relationship.anchored = (
            relationship.allows_for_selection or options.genotyped_mean == "founders"
        )
        if origin.base is None and not relationship.anchored and not is_mixed:
            origin = replace(origin, base=genotyped, words="the mean of the genotyped individuals")
        relationship.origin = replace(origin, contradicted=wrong)
    relationship.permanent_environment = _has_permanent_environment(table, settings)
    notes.inform(
        f"{table.source}: {len(names):,} {'individuals' if table.sex is None else 'animals'}, "
        f"{len(genotyped):,} of them genotyped. Breeding values are deviations from {origin.words}."
    )
    if _SIRES.fullmatch(column := str(records.columns.get("line"))):
        relationship.sire_model = True
        notes.inform(
            f"The records are named by {column!r}, so this is a sire model: gebv is a transmitting "
            "ability, half the breeding value, and h2 is four times the sires' share of variance."
        )
    if traits := settings.records.maternal:
        records = _with_dams(records, traits, ancestry.parents[:, 1], table.source, notes)
    return _with_shares(records, relationship, memory, notes), relationship


def _with_dams(
    records: Records, named: tuple[str, ...], dams: np.ndarray, source: str, notes: Notes
) -> Records:
    """The records with a maternal effect on these traits, and the dam's permanent environment."""
    by_name = {name.casefold(): name for name in records.traits}
    for name in (name for name in named if name.casefold() not in by_name):
        raise InputError(
            f"--maternal names {name!r}, but the traits are {listed(records.traits, 12)}."
            + suggestion(name, records.traits)
        )
    traits, dam = tuple(by_name[name.casefold()] for name in named), dams[records.line]
    if (dam < 0).all():
        raise InputError(f"--maternal needs dams, and {source} has none of an animal with records.")
    if unknown := np.count_nonzero(dam < 0):
        notes.inform(f"{unknown:,} records have no known dam, and so no maternal genetic effect.")
    # An unknown dam is taken to have had this animal alone.
    levels, codes = np.unique(np.where(dam < 0, -1 - records.line, dam), return_inverse=True)
    names = records.lines[np.where(levels < 0, -1 - levels, levels)]
    names[levels < 0] = "dam of " + names[levels < 0]
    own = RandomFactor(DAM_ENVIRONMENT, names, codes.astype(np.int32), traits)
    return replace(records, dams=Dams(traits, dams.copy()), random=(*records.random, own))


def _has_permanent_environment(table: PedigreeTable, settings: Settings) -> bool:
    """Whether what an individual's records share beyond its breeding value is environmental.

    It is in one body that is measured again, and is genetic in a clone or an inbred line that is
    grown again. Records cannot tell which: it is genetic in a field trial of plants without sexes.
    """
    in_plots = settings.records.env or settings.records.spatial or settings.model.line_effect
    return table.sex is not None or not in_plots


def without_shares(records: Records, names: list[str]) -> Records:
    """The records without these of a pedigree's covariates."""
    if (fixed := records.fixed) is None:
        return records

    def kept(terms: tuple[FixedTerm, ...]) -> tuple[FixedTerm, ...]:
        return tuple(term for term in terms if term[0].label not in names)

    fixed = replace(fixed, terms=kept(fixed.terms), per_trait=tuple(map(kept, fixed.per_trait)))
    return replace(records, fixed=fixed if fixed.terms else None)


def _refuse_polyploids(ploidy: int) -> None:
    if ploidy > 2:
        raise InputError(
            f"--pedigree follows the rules of diploid inheritance, and the ploidy is {ploidy}. Fit "
            "the markers alone, or give a polyploid relationship matrix with --kinship."
        )


def _with_genotyped(
    table: PedigreeTable, markers: MarkerMatrix, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The names with the genotyped that the pedigree lacks, and the rows of all the genotyped."""
    lines = markers.store.lines
    _refuse_polyploids(markers.store.ploidy)
    if not markers.total_variance > 0:
        raise InputError("No marker differs between the genotyped lines.")
    index = NameIndex(table.names)
    rows = index.match(lines, "The genotypes", "individuals of the pedigree", notes).astype(np.intp)
    absent = lines[rows < 0]
    if len(absent) == len(lines):
        raise InputError(
            f"None of the genotyped ({listed(lines, 3)}) is in {table.source} "
            f"({listed(table.names[:3])}). {index.near_miss(absent)}".strip()
        )
    if len(absent):
        notes.warn(
            f"{len(absent):,} of the genotyped are not in {table.source} ({listed(absent, 3)}), "
            f"and are taken as founders. {index.near_miss(absent)}".strip()
        )
    rows[rows < 0] = len(table.names) + np.arange(len(absent))
    if (twice := pd.Index(rows).duplicated(keep=False)).any():
        raise InputError(
            f"The genotyped {listed(lines[twice])} are one individual of the pedigree."
        )
    return np.concatenate([table.names, absent]), rows


def _check_parents(
    ancestry: Ancestry, rows: np.ndarray, store: GenotypeStore, names: np.ndarray, notes: Notes
) -> xr.Dataset:
    wrong = contradicted_parents(ancestry, rows, store)
    if wrong.empty:
        return xr.Dataset()
    examples = "; ".join(
        f"{names[parent]!r} of {names[progeny]!r} at {opposed:,} of {compared:,} markers"
        for progeny, parent, opposed, compared in wrong.head(3).to_numpy()
    )
    notes.warn(
        f"The markers contradict {len(wrong):,} of the {wrong.attrs['pairs']:,} genotyped parents "
        f"of genotyped progeny ({examples}). They were kept; parent_conflicts.csv lists them. "
        "Correct the pedigree or the samples."
    )
    return xr.Dataset({f"conflict_{name}": ("conflict", wrong[name].to_numpy()) for name in wrong})


def _base_selector(base: Any) -> tuple[str, ...]:
    """The column and the values of COLUMN=VALUE,VALUE; nothing for a file or for names."""
    if not isinstance(base, str) or os.path.exists(base) or "=" not in base:
        return ()
    column, values = base.split("=", 1)
    return column.strip(), *(value.strip() for value in values.split(","))


def _origin(table: PedigreeTable, names: np.ndarray, base: Any, notes: Notes) -> Origin:
    origin = Origin()
    if table.group is not None:
        group = np.full((len(names), 2), -1, np.int32)
        group[: len(table.group)] = table.group
        words, group_names = "the unknown parents without a group", table.group_names
        if (table.group >= 0).sum() == (table.ancestry.parents < 0).sum():
            words, group_names = f"the parent group {group_names[0]!r}", group_names[1:]
            group = np.maximum(group - 1, -1)
        origin = Origin(words, None, group, group_names)
    origin = replace(origin, labels=table.labels)
    without_rows = 0, len(names) - len(table.names)
    if table.cohort is not None:
        cohort = np.pad(table.cohort, without_rows, constant_values=np.nan)
        origin = replace(origin, cohort=cohort, cohort_name=str(table.birth_column))
    if table.sex is not None:
        origin = replace(origin, sex=np.pad(table.sex, without_rows))
    if base is None:
        return origin
    rows, words = _base_rows(table, names, base, notes)
    return replace(origin, base=rows, words=f"the mean of the {len(rows):,} individuals {words}")


def _base_rows(
    table: PedigreeTable, names: np.ndarray, base: Any, notes: Notes
) -> tuple[np.ndarray, str]:
    if selector := _base_selector(base):
        column, *values = selector
        labels = table.labels[column]
        if lacking := [value for value in values if value not in labels.categories]:
            raise InputError(
                f"--base: no individual of {table.source} has {listed(lacking)} for its {column}, "
                f"which has {listed(labels.categories)}."
            )
        return np.flatnonzero(labels.isin(values)), f"with {base}"
    index, words = NameIndex(names), "given"
    if isinstance(base, str | os.PathLike):
        with open_text(base) as lines:
            given = [name for line in lines if (name := line.split(",")[0].strip().strip('"'))]
        header = len(given) > 1 and index.locate(given[:1])[0] == -1 and given[0].isalpha()
        given, words = given[header:], f"in {base}"
    else:
        given = list(map(str, base))
    rows = index.match(given, "--base", "individuals of the pedigree", notes)
    if not len(rows) or (rows < 0).any():
        absent = listed(np.array(given, object)[rows < 0])
        raise InputError(
            f"--base names {absent or 'nobody'}, not in {table.source}. Give one name in each line."
        )
    return np.unique(rows), words


def _with_shares(records: Records, pedigree: Pedigree, memory: int | None, notes: Notes) -> Records:
    """The records with a covariate for each group of parents, and for the genotyped's mean."""
    names, covariates = pedigree.effect_names, {}
    per_record = _BYTES_PER_SHARE * len(names) * len(records.traits)
    require(per_record * records.n_records, memory, f"Fitting {len(names):,} base effects")
    for name, unit in zip(names, np.eye(len(names)), strict=True):
        if name == GENOTYPED_EFFECT and isinstance(pedigree, SingleStep) and pedigree.anchored:
            continue
        shares = pedigree.shares(unit[:, None])[records.line, 0]
        if np.ptp(shares) > _CONSTANT:
            covariates[name] = shares
        elif name != GENOTYPED_EFFECT:
            notes.warn(f"{name} is taken as zero: all records owe the same share to it, or none.")
    if not covariates:
        return records
    terms = tuple((Factor(name, name, (name,)),) for name in covariates)
    fixed = records.fixed or FixedModel((), {}, {})
    return replace(
        records,
        fixed=replace(
            fixed,
            terms=fixed.terms + terms,
            covariates={**fixed.covariates, **covariates},
            per_trait=tuple(own + terms for own in fixed.per_trait),
        ),
    )
