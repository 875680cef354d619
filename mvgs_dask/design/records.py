"""A phenotype table becomes records: lines matched by name, traits as numbers."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.design.categories import declared, read_categories, warn_of_binary
from mvgs_dask.design.column_names import TELLING_NAMES
from mvgs_dask.design.curves import curve_of
from mvgs_dask.design.design import RandomFactor
from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.formula import Formula, columns_of, parse_formula
from mvgs_dask.design.hybrid_column import with_hybrid_column
from mvgs_dask.design.line_column import require_header
from mvgs_dask.design.names import NameIndex, combined, sorted_levels
from mvgs_dask.design.positions import read_positions
from mvgs_dask.design.repeats import check_unused_columns, report_repeats
from mvgs_dask.design.reshaping import Shaped, as_records
from mvgs_dask.design.roles import Roles, assign_roles, named_columns, random_columns
from mvgs_dask.design.screening import Screen, identifiable
from mvgs_dask.design.traits import short_name, with_short_names
from mvgs_dask.design.ungenotyped import most_recorded
from mvgs_dask.design.usable_records import RecordOptions, Records
from mvgs_dask.design.variables import Variables, filled_levels, fixed_subset
from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.stores.phenotype_store import open_tables
from mvgs_storage.tables.cell_text import listed, looks_like_summary, looks_missing, looks_numeric
from mvgs_storage.tables.columns import Table
from mvgs_storage.tables.measurements import Measurements
from mvgs_storage.tables.missing_codes import MissingCodes
from mvgs_storage.tables.numbers import NumberReader

_FAMILY = "FID"  # PLINK's name for it


def read_records(
    source: Any,
    lines: np.ndarray | None,
    options: RecordOptions,
    notes: Notes,
    memory: int | None = None,
    groups: tuple[str, ...] = (),
    strangers: str = "dropped",
) -> Records:
    """The records in a file, store or DataFrame. Without `lines`, they are those of the table.

    `groups` are further columns to keep as labels, such as a year to leave out. Names that are
    not among the `lines` are "dropped", or added to them: as "founders" of a pedigree, or "kept".
    """
    records = _read_records(source, lines, options, notes, memory, groups, strangers)
    pa.default_memory_pool().release_unused()
    report_repeats(records, notes, expected=strangers == "founders")
    return records


def candidate_names(source: Any, options: RecordOptions) -> frozenset[str]:
    """Cells that may be names of lines. They tell the rows of a dosage table from its columns."""
    expected = named_columns(options, ())
    only = [name for name in (options.id, options.female, options.male) if name is not None] or None
    table = open_tables(
        source, (), sheet=options.sheet, expected=expected, only=only, notes=Notes(silent=True)
    )
    other = {name.casefold() for name in (*options.env, *options.traits, options.weights or "\n")}
    names: set[str] = set()
    columns = [column for column in table.columns if column.name.casefold() not in other]
    if only:
        columns = [c for c in columns if c.name.casefold() in map(str.casefold, only)]
    for position, column in enumerate(columns):
        sample = [cell for cell in column.sample(200) if not looks_missing(cell)]
        numbers = [cell for cell in sample if looks_numeric(cell)]
        whole = position < 4 and all(cell.isdigit() for cell in numbers)
        if only or whole or 2 * len(numbers) < len(sample):
            names.update(column.labels().categories)
    del table
    pa.default_memory_pool().release_unused()
    return frozenset(names - {""})


def _read_records(
    source: Any,
    lines: np.ndarray | None,
    options: RecordOptions,
    notes: Notes,
    memory: int | None,
    groups: tuple[str, ...],
    strangers: str,
) -> Records:
    formulas = tuple(map(parse_formula, options.formulas))
    index = None if lines is None else NameIndex(lines)
    shaped = _open_records(source, options, formulas, groups, index, notes, memory)
    parents = None
    if options.female is not None:  # the known lines are the parents, and the table's the hybrids
        (shaped, parents), index = with_hybrid_column(shaped, index, notes), None
    table, options = shaped.table, shaped.options
    reader = NumberReader(table, notes, options.missing, options.decimal)
    for name in MissingCodes.of(options.missing).named_columns:
        if name not in map(str.lower, table.header):
            table.column(name, "--missing")  # which refuses it
    roles = assign_roles(shaped, formulas, groups, index, reader, notes)
    notes.inform(f"{table.name}: {roles.in_words()}")
    task = f"Reading {table.n_rows:,} records of {len(roles.traits):,} traits"
    n_variables = len({name for f in formulas for name in f.columns}) + len(roles.random)
    n_variables += 3 * len(roles.positions)  # with the arrays that check them
    require(table.n_rows * (28 + 10 * len(roles.traits) + 12 * n_variables), memory, task)

    variables, measurements = Variables(table, reader, notes), Measurements(table, reader, notes)
    values = np.empty((table.n_rows, len(roles.traits)), order="F")
    advice = "" if options.traits else " If the column is no trait, name the traits with --trait."
    given = {table.column(name).name: own for name, own in declared(options.categorical).items()}
    categories = {}
    for position, column in enumerate(roles.traits):
        if column.name in given:
            labels = Variables(table, reader, notes, of_traits=True).factor([column])
            found = read_categories(table, column, labels, given[column.name])
            values[:, position], categories[column.name] = found
        else:
            values[:, position] = measurements.read(column, advice)
            warn_of_binary(column.name, values[:, position], notes)
    measurements.report()
    screen = Screen(table, values, notes)
    for column in (roles.line, *roles.envs):
        screen.require_repeated(column)
    lines, line = _match_lines(roles, variables, index, screen, strangers)
    env = _environments(roles, variables, screen)
    weight = None if roles.weights is None else variables.weights(roles.weights)
    if weight is not None:
        screen.drop(~(weight > 0), "the weight is zero or missing")
    fixed = _fixed_model(roles, variables, env.codes, screen)
    if options.curve is not None:
        along = variables.measurements.read(table.column(options.curve))
        screen.drop(np.isnan(along), f"no value of {options.curve!r}")
    variables.measurements.report()

    rows, curve = screen.remaining(), None
    fixed = None if fixed is None else fixed_subset(fixed, rows)
    if options.curve is not None:
        curve = curve_of(options.curve, along[rows], options.order, options.at, options.sum)
        fixed = fixed or FixedModel((), {}, {})
        for degree, own in enumerate(curve.basis(curve.values).T[1:], 1):
            fixed = fixed.with_covariate(f"{curve.name}[order {degree}]", own.copy())
    records = Records(
        lines=lines,
        envs=env.categories.to_numpy(object),
        traits=np.array([column.name for column in roles.traits], object),
        line=line[rows],
        env=env.codes[rows].astype(np.int32),
        values=values[rows],
        weight=None if weight is None else weight[rows],
        fixed=fixed,
        curve=curve,
        categories=categories,
        random=tuple(_random_factors(roles, variables, env.codes, values, screen)),
        line_is_random=roles.line_is_random,
        positions=read_positions(
            table, roles.positions, variables.reader, rows, env, line, values, notes
        ),
        groups={name: sorted_levels(variables.names(table.column(name))[rows]) for name in groups},
        row=table.row_numbers[rows].astype(np.int32, copy=False),
        table_name=table.name,
        row_word=table.row_word,
        sheet=None if table.sheets is None else table.sheets[rows],
        trait_rows={
            at: column.rows[rows]
            for at, column in enumerate(roles.traits)
            if column.rows is not None
        },
        columns=roles.described(),
        parents=None if parents is None else parents.loc[lines],
    )
    check_unused_columns(records, roles.unused, rows, notes)
    return records


def _open_records(
    source: Any,
    options: RecordOptions,
    formulas: tuple[Formula, ...],
    groups: tuple[str, ...],
    index: NameIndex | None,
    notes: Notes,
    memory: int | None,
) -> Shaped:
    if options.female is not None:
        if options.id is not None:
            raise InputError("--female and --male take the place of --id.")
        options = replace(options, id=options.female)  # until the table has its shape
    expected = [*named_columns(options, formulas), *groups]
    named = [*expected, *random_columns(options)]
    only = [*named, _FAMILY, *TELLING_NAMES] if options.id is not None and options.traits else None
    needed = [name for name in (options.id, *options.env) if name is not None]
    renamed = any("=" in name for name in options.traits)  # under names that are not yet known
    given = {"sheet": options.sheet, "expected": expected, "notes": notes, "memory": memory}
    table = open_tables(source, needed, only=None if renamed else only, **given)
    table, options = with_short_names(table, options, named, notes)
    named += options.traits
    if options.id is None or table.find(options.id) is None:
        require_header(table, index)
    if options.female is not None:
        table.column(options.female, "--female")
    shaped = as_records(table, options, named, index, notes, memory)
    if shaped.table is table:
        return shaped
    table, options = with_short_names(shaped.table, shaped.options, named, notes)
    measured = shaped.measured and shaped.measured | set(map(short_name, shaped.measured))
    return replace(shaped, table=table, options=options, measured=measured)


def _fixed_model(
    roles: Roles, variables: Variables, env: np.ndarray, screen: Screen
) -> FixedModel | None:
    """The variables of the formulas. A trait's value is dropped where its own formula lacks one."""
    if (fixed := variables.fixed(roles.fixed)) is None:
        return None
    for name in fixed.factors:
        screen.require_repeated(variables.table.column(name))
    for name, variable in {**fixed.factors, **fixed.covariates}.items():
        traits = [at for at, terms in enumerate(roles.fixed) if name in columns_of(terms)]
        screen.drop_incomplete(pd.isna(variable), env, name, traits)
    return fixed


def _random_factors(
    roles: Roles, variables: Variables, env: np.ndarray, values: np.ndarray, screen: Screen
) -> Iterator[RandomFactor]:
    """The factors that the data can tell from the others, with codes for the remaining rows."""
    rows = screen.remaining()
    for name, role in roles.random.items():
        labels = variables.factor(role.columns)
        unknown = screen.unknown_levels(labels.codes < 0, env, name, role.traits)
        places = map(variables.table.spot, np.flatnonzero(unknown).tolist())
        levels, codes = _random_levels(labels[rows], unknown[rows], places)
        traits: tuple[str, ...] = ()
        observed: np.ndarray | slice = slice(None)
        if len(role.traits) < len(roles.traits):
            traits = tuple(roles.traits[at].name for at in role.traits)
            observed = np.any([~np.isnan(values[rows, at]) for at in role.traits], axis=0)
        if identifiable(name, codes[observed], env[rows][observed], variables.notes):
            yield RandomFactor(name, levels, codes, traits)


def _random_levels(
    labels: pd.Categorical, unknown: np.ndarray, places: Iterable[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The names and codes of a random factor, in which each `unknown` record is a level."""
    known = filled_levels(labels[~unknown])
    own = np.array([f"unknown ({place})" for place in places], object)
    codes = np.empty(len(labels), np.int32)
    codes[~unknown], codes[unknown] = known.codes, len(known.categories) + np.arange(len(own))
    return np.concatenate([known.categories.to_numpy(object), own]), codes


def _match_lines(
    roles: Roles, variables: Variables, index: NameIndex | None, screen: Screen, strangers: str
) -> tuple[np.ndarray, np.ndarray]:
    table, notes, of_pedigree = variables.table, variables.notes, strangers == "founders"
    if index is None:
        labels = variables.names(roles.line)
        screen.drop(labels.codes < 0, "no line name")
        labels = labels.remove_categories(list(filter(looks_like_summary, labels.categories)))
        screen.drop(labels.codes < 0, "a total or mean, not a line")
        labels = sorted_levels(labels)
        return labels.categories.to_numpy(object), labels.codes.astype(np.int32)
    labels = _with_family(roles.line.labels(), table, index)
    names = labels.categories.to_numpy(object)
    known = "individuals of the pedigree" if of_pedigree else "genotyped lines"
    positions = index.match(names, table.name, known, notes)
    if (positions < 0).all():
        raise InputError(
            f"No name in the column {roles.line.name!r} of {table.name} ({listed(names, 3)}) is "
            f"{'in the pedigree' if of_pedigree else 'a genotyped line'} "
            f"({listed(index.names, 3)}). {index.near_miss(names)}".strip()
        )
    line = positions[labels.codes]
    nameless = np.zeros(len(names), bool)
    nameless[positions < 0] = list(map(looks_missing, names[positions < 0]))
    screen.drop(nameless[labels.codes], "no line name")
    absent = names[np.unique(labels.codes[screen.usable & (line < 0)])]
    added = absent[[not looks_like_summary(name) for name in absent]] if len(absent) else absent
    if strangers == "kept":
        counts = np.bincount(labels.codes[screen.usable], minlength=len(names))
        own = counts[pd.Index(names, dtype=object).get_indexer(added)]
        added = added[most_recorded(own, int(np.count_nonzero(counts[positions >= 0])))]
    added = added[: len(added) * (strangers != "dropped")]
    if len(added):
        places = pd.Index(added, dtype=object).get_indexer(names).astype(np.int32)
        line = np.where(places < 0, positions, len(index.names) + places)[labels.codes]
        fate = "are not in the pedigree ({}), and are taken as founders"
        fate = (
            fate
            if of_pedigree
            else "have no genotypes ({}), so their own records alone give their values"
        )
        notes.warn(
            f"{len(added):,} of the {'individuals' if of_pedigree else 'lines'} with records "
            f"{fate.format(listed(added, 3))}. {index.near_miss(added)}".strip()
        )
    if of_pedigree:
        screen.drop(line < 0, "a total or mean, not a line")
    absent = absent[~np.isin(absent, added)][: len(absent) * (not of_pedigree)]
    notes.drop("lines", "no genotypes", len(absent), absent)
    screen.drop(line < 0, "the line has no genotypes", quietly=True)
    if hint := index.near_miss(absent):
        notes.warn(hint)
    return np.concatenate([index.names.to_numpy(object), added]), line


def _with_family(labels: pd.Categorical, table: Table, index: NameIndex) -> pd.Categorical:
    """The names as FID_IID if the genotypes have them so, as when IIDs repeat between families."""
    if (index.locate(labels.categories) != -1).any() or (family := table.find(_FAMILY)) is None:
        return labels
    longer = combined([family.labels(), labels], table.name)
    return longer if (index.locate(longer.categories) != -1).any() else labels


def _environments(roles: Roles, variables: Variables, screen: Screen) -> pd.Categorical:
    table = variables.table
    if not roles.envs:
        env = pd.Categorical.from_codes(np.zeros(table.n_rows, np.int8), [""])
    else:
        env = variables.environments(roles.envs)
    if len(env.categories) * len(roles.traits) > limits.MAX_MODEL_COLUMNS:
        raise InputError(
            f"{len(roles.traits):,} traits in {len(env.categories):,} environments are past the "
            f"limit of {limits.MAX_MODEL_COLUMNS:,} columns in a model. Check --env and --trait."
        )
    screen.drop(env.codes < 0, "no environment")
    return sorted_levels(env)
