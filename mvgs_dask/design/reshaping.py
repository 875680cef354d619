"""Tables of other shapes become one row per record and one column per trait.

Field Book and Breedbase write a row per measurement, with columns such as `trait` and `value`.
Spreadsheets have a column per trait and environment, such as `yield_Ames`.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.design import column_names
from mvgs_dask.design.line_column import find_line_column
from mvgs_dask.design.names import (
    NameIndex,
    crossed_codes,
    merged_spellings,
    sorted_levels,
    with_levels,
)
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import folded, listed, looks_missing, looks_numeric, loosely
from mvgs_storage.tables.columns import Column, Table

_JOINT = r"\s*\(|[\s_.:|/-]+"  # between a trait and an environment in a column's name
_REPLICATE = re.compile(r"(r|rep|replicate|block|plot|plant)[ _.-]?\d+", re.IGNORECASE)
_BYTES_PER_CELL = 32
# A column belongs to the plot, and not to one measurement as a timestamp does, if it parts at most
# this share of the measurements that would otherwise share a record.
_PARTED = 0.3
_FULL = 0.6  # the share of trait x environment combinations that shows a grid, and not chance

Grid = dict[str, dict[str, Column]]  # by trait and environment


@dataclass(frozen=True)
class Shaped:
    """A table of records, and the options as they apply to it."""

    table: Table
    options: RecordOptions
    measured: frozenset[str] | None = None  # the only columns that may be traits, if known
    left_out: dict[str, str] = field(default_factory=dict)  # columns that are gone, and why
    copies: int = 1  # of each row as it was read; 0 if several rows make a record


def as_records(
    table: Table,
    options: RecordOptions,
    named: list[str],
    index: NameIndex | None,
    notes: Notes,
    memory: int | None,
) -> Shaped:
    """The table in the usual shape; `named` are the columns that the options may name."""
    if pair := _trait_and_value(table, options, named):
        return _spread(table, *pair, options, named, index, notes, memory)
    absent = [name for name in named if table.find(name) is None]
    new_env = [name for name in options.env if name in absent]
    grid = _grid_of(table, [name for name in absent if name not in new_env])
    if not grid and not options.traits:
        grid = _evident_grid(table, is_asked_for=bool(new_env), notes=notes)
    if not grid:
        return Shaped(table, options)
    return _gathered(table, grid, options, new_env, notes, memory)


def _trait_and_value(
    table: Table, options: RecordOptions, named: list[str]
) -> tuple[Column, Column] | None:
    """The columns that name a row's trait and give its value, if the table has that shape."""
    taken = {name.casefold() for name in named}
    free = [column for column in table.columns if column.name.casefold() not in taken]
    given = [column for name in options.traits if (column := table.find(name))]
    absent = {folded(name) for name in options.traits if table.find(name) is None}
    names = [column for column in free if column_names.names_trait_names(column.name)]
    if absent and not names:  # --trait yield finds the column that holds 'yield'
        names = [c for c in free if c.is_text and absent & set(map(folded, _distinct(c)))]
    names = [c for c in names if not all(map(looks_numeric, filter(None, c.sample(200))))]
    values = [c for c in (*free, *given) if column_names.names_values(c.name)]
    if names and absent and not values:
        values = [c for c in free if _is_measured(c) and not column_names.names_labels(c.name)]
    if len(names) != 1 or len(values) != 1 or any(column is not values[0] for column in given):
        return None
    if not absent and len(set(map(folded, _distinct(names[0]))) - {""}) < 2:
        return None
    return names[0], values[0]


def _distinct(column: Column) -> list[str]:
    return list(column.labels().categories[: limits.MAX_TABLE_COLUMNS])


def _is_measured(column: Column) -> bool:
    cells = [cell for cell in column.sample(200) if not looks_missing(cell)]
    return 2 * sum(map(looks_numeric, cells)) >= len(cells)


def _spread(
    table: Table,
    names: Column,
    values: Column,
    options: RecordOptions,
    named: list[str],
    index: NameIndex | None,
    notes: Notes,
    memory: int | None,
) -> Shaped:
    """A column for each trait in `names`, and a row for each plot."""
    if any(table.find(name) is values for name in options.traits):
        options = replace(options, traits=())
    traits = _trait_of_each_row(table, names, options, named, notes)
    rows = np.flatnonzero(traits.codes >= 0)
    others = [column for column in table.columns if column is not names and column is not values]
    taken = {name.casefold() for name in named}
    if options.id is None:
        free = [column for column in others if column.name.casefold() not in taken]
        line = find_line_column(table, free, index, notes)
    else:
        line = table.column(options.id, "--id")
    given = [c for c in others if c is line or c.name.casefold() in {*taken, "fid"}]
    key, record, n_guessed = _records(given, others, traits.codes[rows], rows, table.sheets)
    n_records, n_traits = int(record.max()) + 1, len(traits.categories)
    task = f"Spreading {names.name!r} into {n_traits:,} traits"
    require(_BYTES_PER_CELL * n_records * (n_traits + len(key)), memory, task)
    source = np.full((n_traits, n_records), -1, np.int32)
    source[traits.codes[rows], record] = rows
    first = rows[np.unique(record, return_index=True)[1]]
    numbers = table.row_numbers[np.where(source < 0, first, source)]
    columns = [column.take(first) for column in key] + [
        Column(trait, values.take(source[at]).cells, numbers[at])
        for at, trait in enumerate(traits.categories)
    ]
    notes.inform(
        f"{table.name} has a row for each measurement: {names.name!r} was read as the trait and "
        f"{values.name!r} as its value. Rows with the same {listed([c.name for c in key], 8)} "
        "are one record."
    )
    if n_guessed and n_traits > 1:
        notes.warn(
            f"{table.name}: no column tells {n_guessed:,} repeated measurements of a line apart, "
            "so those of different traits were paired in the file's order. Add a column of plots."
        )
    gone = [column.name for column in others if not any(column is kept for kept in key)]
    return Shaped(
        _with_rows(table, columns, first),
        replace(options, id=line.name) if line.name else options,
        frozenset(traits.categories),
        dict.fromkeys(gone, "not needed to tell the records apart"),
        copies=0,
    )


def _trait_of_each_row(
    table: Table, names: Column, options: RecordOptions, named: list[str], notes: Notes
) -> pd.Categorical:
    """Missing for the rows that name no trait, or one that is not asked for."""
    traits = names.labels()
    traits = with_levels(traits, np.flatnonzero([not looks_missing(n) for n in traits.categories]))
    nameless = np.flatnonzero(traits.codes < 0)
    notes.drop("rows", "no trait is named", len(nameless), map(table.spot, nameless.tolist()))
    traits = sorted_levels(merged_spellings(traits, loosely, f"The column {names.name!r}", notes))
    known = list(map(folded, traits.categories))
    if unknown := [name for name in options.traits if folded(name) not in known]:
        raise InputError(
            f"{table.name} has no trait {unknown[0]!r} (--trait)."
            f"{suggestion(unknown[0], traits.categories)} Its column {names.name!r} has "
            f"{listed(traits.categories, 12)}."
        )
    if options.traits:
        traits = with_levels(traits, np.flatnonzero(np.isin(known, list(map(folded, named)))))
    if not 0 < len(traits.categories) <= limits.MAX_TABLE_COLUMNS:
        raise InputError(
            f"The column {names.name!r} of {table.name} names {len(traits.categories):,} traits; "
            f"it must be at least one, and the limit is {limits.MAX_TABLE_COLUMNS:,}."
        )
    return traits


def _records(
    given: list[Column],
    columns: list[Column],
    trait: np.ndarray,
    rows: np.ndarray,
    sheets: pd.Categorical | None,
) -> tuple[list[Column], np.ndarray, int]:
    """The columns that identify a plot, each row's record, and how many only their order placed.

    They are the `given` ones, those named like plots, and any that tell repeats apart.
    """

    def numbered(plot: np.ndarray) -> tuple[np.ndarray, int]:
        repeat = (
            pd.Series(trait).groupby(crossed_codes(plot, trait), sort=False).cumcount().to_numpy()
        )
        return crossed_codes(plot, repeat), int(np.count_nonzero(repeat))

    key = {id(c) for c in (*given, *(c for c in columns if column_names.names_plots(c.name)))}
    plot = np.zeros(len(rows), np.int64) if sheets is None else sheets.codes[rows]
    for column in columns:
        if id(column) in key:
            plot = crossed_codes(plot, column.labels().codes[rows])
    record, n_repeats = numbered(plot)
    for column in columns:
        if n_repeats and id(column) not in key:
            finer = crossed_codes(plot, column.labels().codes[rows])
            apart, n_left = numbered(finer)
            n_shared = len(rows) - 1 - record.max()
            if n_left < n_repeats and apart.max() - record.max() <= _PARTED * n_shared:
                key.add(id(column))
                plot, record, n_repeats = finer, apart, n_left
    return [column for column in columns if id(column) in key], record, n_repeats


def _grid_of(table: Table, traits: list[str]) -> Grid:
    """The columns whose names join one of these traits to something else."""
    grid: Grid = {trait: {} for trait in traits}
    patterns = {
        trait: re.compile(rf"{name}({_JOINT})(?P<a>.+?)\)?|(?P<b>.+?)({_JOINT}){name}\)?", re.I)
        for trait in sorted(traits, key=len, reverse=True)  # yield_adj before yield
        if (name := re.escape(trait.strip()))
    }
    for column in table.columns:
        for trait, pattern in patterns.items():
            if found := pattern.fullmatch(column.name):
                env = found["a"] or found["b"]
                if not column_names.names_statistic(column.name, {column_names.words(trait)}):
                    if env in grid[trait]:
                        raise InputError(f"{table.name} has two columns for {trait!r} in {env!r}.")
                    grid[trait][env] = column
                break
    if max(map(len, grid.values()), default=0) < 2:
        return {}
    return {trait: columns for trait, columns in grid.items() if columns}


def _evident_grid(table: Table, is_asked_for: bool, notes: Notes) -> Grid:
    """The grid that the header shows. In a header of one row, that is only pointed out."""
    names = [column.name for column in table.columns[1:]]
    for split in _splits(names, table.header_parts):
        sides = [Counter(side) for side in zip(*split.values(), strict=True)]
        shared = [[name for name, count in side.items() if count > 1] for side in sides]
        if len(sides) != 2 or min(map(len, shared)) < 2:
            continue
        n_crossed = sum(a in shared[0] and b in shared[1] for a, b in split.values())
        if n_crossed < _FULL * max(len(split), len(shared[0]) * len(shared[1])):
            continue
        known = [any(map(column_names.names_common_trait, side)) for side in shared]
        is_evident = known[0] != known[1]
        own = known.index(True) if is_evident else 1
        if is_evident and (table.header_parts or is_asked_for):
            grid: Grid = {}
            for name, parts in split.items():
                grid.setdefault(parts[own], {})[parts[1 - own]] = table.column(name)
            return grid
        if not is_evident and any(all(map(str.isdigit, side)) for side in shared):
            break  # sites in years, of one trait
        flags = " ".join(f"--trait {name}" for name in shared[own][:3])
        notes.warn(
            f"Each of the columns {listed(split, 3)} of {table.name} is fitted as a trait of its "
            "own. If their names join a trait and an environment, name the traits alone"
            + (f": {flags}." if is_evident else " with --trait.")
        )
        break
    return {}


def _splits(names: list[str], parts: dict[str, list[str]]) -> list[dict[str, list[str]]]:
    """Ways to cut the names in two: after the first part, and before the last."""
    parts = parts or {
        name: pieces for name in names if len(pieces := re.split(r"[_.:| -]", name)) > 1
    }
    return [
        {name: ["_".join(pieces[:cut]), "_".join(pieces[cut:])] for name, pieces in parts.items()}
        for cut in (-1, 1)
    ]


def _gathered(
    table: Table,
    grid: Grid,
    options: RecordOptions,
    new_env: list[str],
    notes: Notes,
    memory: int | None,
) -> Shaped:
    """A row for each row and environment, and a column for each trait of the grid."""
    spelling: dict[str, str] = {}
    for own in grid.values():
        for env in list(own):
            if (usual := spelling.setdefault(loosely(env), env)) not in own:
                own[usual] = own.pop(env)
    envs = list(dict.fromkeys(env for columns in grid.values() for env in columns))
    used = {id(column) for columns in grid.values() for column in columns.values()}
    others = [column for column in table.columns if id(column) not in used]
    n_cells = table.n_rows * len(envs) * (len(grid) + len(others) + 1)
    require(_BYTES_PER_CELL * n_cells, memory, f"Reading {len(envs):,} environments in columns")
    rows = np.tile(np.arange(table.n_rows), len(envs))
    are_replicates = not new_env and all(map(_REPLICATE.fullmatch, envs))
    name = new_env[0] if new_env else "replicate" if are_replicates else "environment"
    while table.find(name):
        name += "_"
    columns = [column.take(rows) for column in others]
    labels = pa.array(envs).take(np.repeat(np.arange(len(envs)), table.n_rows))
    columns.append(Column(name, pa.chunked_array([labels])))
    for trait, own in grid.items():
        kind = pa.string() if any(column.is_text for column in own.values()) else pa.float64()
        empty = pa.chunked_array([pa.nulls(table.n_rows, kind)])
        parts = [own[env].cells.cast(kind, safe=False) if env in own else empty for env in envs]
        cells = pa.chunked_array([chunk for part in parts for chunk in part.chunks], kind)
        columns.append(Column(trait, cells.fill_null("") if kind == pa.string() else cells))
    notes.inform(
        f"{table.name}: the names of {len(used):,} columns were read as {listed(grid)} in the "
        f"{'replicates' if are_replicates else 'environments'} {listed(envs)}."
    )
    if single := [column.name for column in others if _may_be_trait(column, options)]:
        notes.warn(f"{listed(single)}: in no environment, so not taken as a trait.")
    if not (new_env or are_replicates):
        options = replace(options, env=(*options.env, name))
    return Shaped(_with_rows(table, columns, rows), options, frozenset(grid), copies=len(envs))


def _may_be_trait(column: Column, options: RecordOptions) -> bool:
    name = column.name
    is_label = column_names.names_labels(name) or column_names.names_lines(name)
    return bool(name) and not (options.traits or is_label) and _is_measured(column)


def _with_rows(table: Table, columns: list[Column], rows: np.ndarray) -> Table:
    """The table of these columns, whose rows come from `rows` of the old one."""
    return replace(
        table,
        header=[column.name for column in columns],
        columns=columns,
        row_numbers=table.row_numbers[rows],
        sheets=None if table.sheets is None else table.sheets[rows],
        titles=[],
        header_parts={},
    )
