"""A pedigree file as people keep it: any order, any names, with or without a header."""

import fnmatch
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.names import NameIndex, merged_spellings, sorted_levels
from mvgs_dask.pedigree.ancestry import Ancestry, first_loop
from mvgs_dask.pedigree.file_layout import birth_column, is_unknown, open_pedigree, three_columns
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import canonical, listed, looks_like_summary
from mvgs_storage.tables.columns import Column, Table

_NEGATIVE = re.compile(r"-\d+")
_LEAST_LATE = 30  # parents below their progeny, before chance is ruled out
BYTES_PER_ROW = 400  # names, their indices, and the codes of three columns


@dataclass(frozen=True)
class PedigreeTable:
    """The individuals in the file's order, then the parents that have no row."""

    names: np.ndarray
    ancestry: Ancestry
    n_with_rows: int
    source: str
    # The group of each unknown parent (individuals x 2), or -1; None without groups.
    group: np.ndarray | None = None
    group_names: tuple[str, ...] = ()
    labels: dict[str, pd.Categorical] = field(default_factory=dict)  # of those with rows
    birth_column: str | None = None  # one of `labels`


def read_pedigree(
    source: Any,
    notes: Notes,
    memory: int | None = None,
    groups: str | None = None,
    labels: tuple[str, ...] = (),
) -> PedigreeTable:
    """The pedigree in a file or DataFrame.

    `groups` is a column that names the group of an individual's unknown parents, or a pattern
    such as 'G*' that fits the parents that stand for groups. `labels` are further columns to keep.
    """
    table = open_pedigree(source, notes, memory)
    require(BYTES_PER_ROW * table.n_rows, memory, f"Reading a pedigree of {table.n_rows:,} rows")
    own, *of_parents = three_columns(table)
    individual, names = _individuals(table, own, notes)
    group_column = None if groups is None else table.find(groups)
    pattern = groups if group_column is None else None
    if pattern is not None and not set(pattern) & set("*?["):
        table.column(pattern, "--parent-groups")
    codes, names, group_names = _parents(table, of_parents, names, pattern, notes)
    rows = _distinct_rows(table, individual, codes, of_parents, names, notes)
    parents = np.full((len(names), 2), -1, np.int32)
    parents[: len(rows)] = codes[rows]
    if len(rows) == table.n_rows == len(names):
        parents = _unless_row_numbers(table, parents, names, notes)
    group = None
    if group_column is not None:
        group, group_names = _groups_by_column(group_column, rows, parents)
    elif pattern is not None:
        group = np.where(parents < -1, -2 - parents, -1)
    np.maximum(parents, -1, out=parents)
    _refuse_loop(table, parents, names, rows)
    birth = birth_column(table)
    kept = {name: table.column(name).labels()[rows] for name in (*labels, birth) if name}
    ancestry = Ancestry(parents)
    return PedigreeTable(names, ancestry, len(rows), table.name, group, group_names, kept, birth)


def _individuals(table: Table, column: Column, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Each row's individual or -1, and the names in their order of appearance."""
    labels = column.labels()
    names = labels.categories.to_numpy(object)
    named = ~is_unknown(names)
    named[-1] &= not looks_like_summary(names[-1])
    individual = np.where(named, np.cumsum(named) - 1, -1)[labels.codes]
    nameless = np.flatnonzero(individual < 0)
    places = map(table.spot, nameless.tolist())
    why = "the individual is blank, is a total, or has the name of an unknown parent"
    notes.drop("pedigree rows", why, len(nameless), places)
    if not named.any():
        raise InputError(f"{table.name} names no individual in its column {column.name!r}.")
    return individual, names[named]


def _parents(
    table: Table, columns: list[Column], names: np.ndarray, pattern: str | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Rows x 2 positions among the names, which gain the parents without a row; and the groups.

    An unknown parent is -1, and one of group g is -2 - g.
    """
    labels = [column.labels() for column in columns]
    given = labels[0].categories.union(labels[1].categories, sort=False)
    known, code = ~is_unknown(given), np.full(len(given), -1, np.int32)
    group_names: list[str] = []
    if pattern is not None:
        group_names = sorted(fnmatch.filter(given[known], pattern))
        if not group_names:
            raise InputError(f"No parent in {table.name} fits --parent-groups {pattern!r}.")
        at = given.get_indexer(pd.Index(group_names, dtype=object))
        code[at], known[at] = -2 - np.arange(len(at)), False
    code[known] = NameIndex(names).match(given[known], table.name, "individuals", notes)
    new = np.flatnonzero(known & (code < 0))
    is_code = np.array([_NEGATIVE.fullmatch(name) is not None for name in given[new]], bool)
    if is_code.any():
        notes.warn(
            f"{table.name}: the parents {listed(given[new[is_code]])} are taken as unknown. If "
            "they stand for groups, give --parent-groups '-*'."
        )
    if len(new := new[~is_code]):
        spelt = pd.Categorical.from_codes(np.arange(len(new)), given[new])
        spelt = merged_spellings(spelt, canonical, table.name, notes)
        code[new], added = len(names) + spelt.codes.astype(np.int32), spelt.categories
        names = np.concatenate([names, added.to_numpy(object)])
        notes.warn(
            f"{table.name}: {len(added):,} of the parents have no row ({listed(added, 3)}), and "
            "are taken as founders."
        )
    codes = np.column_stack([code[given.get_indexer(own.categories)][own.codes] for own in labels])
    return codes, names, tuple(group_names)


def _distinct_rows(
    table: Table,
    individual: np.ndarray,
    codes: np.ndarray,
    columns: list[Column],
    names: np.ndarray,
    notes: Notes,
) -> np.ndarray:
    """Each individual's first row. Its others must give the same parents."""
    named = np.flatnonzero(individual >= 0)
    first = named[np.unique(individual[named], return_index=True)[1]]
    again = named[first[individual[named]] != named]
    earlier = first[individual[again]]
    if (differ := (np.sort(codes[again]) != np.sort(codes[earlier])).any(axis=1)).any():
        rows = earlier[differ][0], again[differ][0]
        told = [f"{listed(c.text(row) for c in columns)} in {table.spot(row)}" for row in rows]
        count = len(np.unique(individual[again[differ]]))
        raise InputError(
            f"{table.name} gives {names[individual[rows[0]]]!r} the parents {told[0]}, but "
            f"{told[1]}. Keep one row for each individual"
            + (f"; {count:,} have rows that disagree." if count > 1 else ".")
        )
    notes.drop("pedigree rows", "a copy of an earlier row", len(again), names[individual[again]])
    return first


def _unless_row_numbers(
    table: Table, parents: np.ndarray, names: np.ndarray, notes: Notes
) -> np.ndarray:
    """R's pedigree objects hold parents as row numbers, which numbered individuals disguise.

    The sign is that all parents come first if read so, while many come later if read as names.
    """
    own, side = np.nonzero(parents >= 0)
    n_late = np.count_nonzero(parents[own, side] >= own)
    if n_late < max(_LEAST_LATE, len(own) / 10):
        return parents
    numbers = pd.to_numeric(names[parents[own, side]], errors="coerce") - 1
    if not ((numbers >= 0) & (numbers < own) & (numbers % 1 == 0)).all():
        return parents
    if not first_loop(np.maximum(parents, -1)):
        notes.warn(
            f"{table.name}: the parents were read as names, but they look like row numbers. If "
            "they are, replace them by the names in those rows."
        )
        return parents
    notes.warn(
        f"{table.name}: the parents were read as row numbers, such as {numbers[0] + 1:.0f} for "
        f"{names[int(numbers[0])]!r}. So read, all {len(own):,} come before their progeny; read as "
        "names, they make individuals their own ancestors. If they are names, correct the file."
    )
    parents[own, side] = numbers
    return parents


def _groups_by_column(
    column: Column, rows: np.ndarray, parents: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = column.labels()[rows]
    labels = labels.remove_categories(labels.categories[is_unknown(labels.categories)])
    has_unknown = (parents[: len(rows)] < 0).any(axis=1)
    labels = sorted_levels(pd.Series(labels).where(has_unknown).array)
    group = np.full(parents.shape, -1, np.int32)
    group[: len(rows)] = np.where(parents[: len(rows)] < 0, labels.codes[:, None], -1)
    return group, tuple(labels.categories)


def _refuse_loop(table: Table, parents: np.ndarray, names: np.ndarray, rows: np.ndarray) -> None:
    if not (loop := first_loop(parents)):
        return
    place = table.place(rows[loop[0]])
    if len(loop) == 1:
        raise InputError(f"{place}: {names[loop[0]]!r} is its own parent.")
    steps = [f"{names[own]!r} ({table.spot(rows[own])})" for own in loop[1:12]]
    steps += ["..."] if len(loop) > 12 else []
    raise InputError(
        f"{place}: {names[loop[0]]!r} is its own ancestor: it is a child of "
        f"{', a child of '.join([*steps, repr(names[loop[0]])])}. Is a name used twice?"
    )
