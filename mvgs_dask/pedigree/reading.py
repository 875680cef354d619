"""A pedigree file as people keep it: any order, any names, with or without a header."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.names import NameIndex, merged_spellings, sorted_levels
from mvgs_dask.pedigree import parent_codes, vital_records
from mvgs_dask.pedigree.ancestry import Ancestry, first_loop
from mvgs_dask.pedigree.file_layout import (
    PedigreeColumns,
    column_names,
    find_columns,
    open_pedigree,
)
from mvgs_dask.pedigree.other_programs import plink_columns, renumf90_columns, unless_row_numbers
from mvgs_dask.pedigree.parent_codes import is_unknown
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import canonical, cell_text, listed, looks_like_summary
from mvgs_storage.tables.columns import Column, Table

_MOST_FURTHER = 12  # columns that are kept, for `select` to filter on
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
    birth_column: str | None = None  # the source of `cohort`
    cohort: np.ndarray | None = None  # years of birth or generations; NaN if unknown
    sex: np.ndarray | None = None  # MALE, FEMALE or 0; None if nobody's is known


def read_pedigree(
    source: Any,
    notes: Notes,
    memory: int | None = None,
    groups: str | None = None,
    labels: tuple[str, ...] = (),
    *,
    columns: str | Sequence[Any] | None = None,
    unknown: Any = None,
    fitted: NameIndex | None = None,
) -> PedigreeTable:
    """The pedigree in a file or DataFrame. What was taken for what goes to `notes`.

    `groups` is a column that names the group of an individual's unknown parents, or a pattern
    such as 'G*' that fits the parents that stand for groups. `labels` are further columns to keep.
    `columns` and `unknown` are --pedigree-columns and the codes of --unknown-parent. For a pedigree
    of candidates, `fitted` are the individuals of the fit, which need no rows; nor need the fit's
    `groups` occur.
    """
    given = column_names(columns)
    table = open_pedigree(source, given, notes, memory)
    if isinstance(source, pd.DataFrame):
        table = replace(table, name="The pedigree")
    require(BYTES_PER_ROW * table.n_rows, memory, f"Reading a pedigree of {table.n_rows:,} rows")
    taken = (
        renumf90_columns(table, given, notes)
        or (None if given else plink_columns(table, notes))
        or find_columns(table, given, (*labels, groups) if groups else labels, fitted is not None)
    )
    taken.report(table, notes)
    group_column = None if groups is None else table.find(groups)
    pattern = groups if group_column is None else None
    codes = [] if unknown is None else list(map(cell_text, np.atleast_1d(unknown).tolist()))
    named = _NamedParents.of(table, taken, codes, pattern)
    if evident := parent_codes.evident_codes(named.names, named.codes, table.name, notes):
        codes += evident
        named = _NamedParents.of(table, taken, codes, pattern)
    if pattern is not None and fitted is None:
        if not set(pattern) & set("*?["):
            table.column(pattern, "--parent-groups")
        if not named.groups:
            raise InputError(f"No parent in {table.name} fits --parent-groups {pattern!r}.")
    individual, names = _individuals(table, taken.individual, named, codes, pattern, notes)
    positions, names = _positions(named, names, table.name, notes)
    rows = _distinct_rows(table, individual, positions, taken, names, notes)
    parents = np.full((len(names), 2), -1, np.int32)
    parents[: len(rows)] = positions[rows]
    is_new = np.arange(len(names)) >= len(rows)
    if fitted is not None:
        is_new[is_new] = fitted.locate(names[is_new]) == -1
    if fitted is None and len(rows) == table.n_rows:
        parents = unless_row_numbers(parents, names, len(rows), table.name, notes, bool(given))
        names, is_new = names[: len(parents)], is_new[: len(parents)]
    group, group_names = None, named.groups
    if group_column is not None:
        group, group_names = _groups_by_column(group_column, rows, parents)
    elif group_names:
        group = np.where(parents < -1, -2 - parents, -1)
    np.maximum(parents, -1, out=parents)
    _refuse_loop(table, parents, names, rows)
    parent_codes.check_ancestors(names, parents, is_new, table.name, notes)
    _report_new_parents(names, len(rows), is_new, fitted, table.name, notes)
    roles = list(map(id, (taken.individual, taken.sire, taken.dam)))
    further = [own for own in table.columns if own.name and id(own) not in roles][:_MOST_FURTHER]
    kept = {own.name: own.labels()[rows] for own in further}
    kept |= {name: table.column(name).labels()[rows] for name in labels}
    found = PedigreeTable(names, Ancestry(parents), len(rows), table.name, group, group_names, kept)
    return _with_births(_with_sexes(found, taken, rows, notes), taken.birth, rows, notes)


@dataclass(frozen=True)
class _NamedParents:
    """The parents as the file names them."""

    names: pd.Index  # each once, without groups and the codes for unknown
    codes: np.ndarray  # rows x 2 positions in `names`; -1 for unknown, and -2 - g for group g
    groups: tuple[str, ...]

    @classmethod
    def of(
        cls, table: Table, columns: PedigreeColumns, unknown: list[str], pattern: str | None
    ) -> "_NamedParents":
        nobody = pd.Categorical.from_codes(np.zeros(table.n_rows, np.int8), pd.Index([""], object))
        labels = [column.labels() if column else nobody for column in (columns.sire, columns.dam)]
        given = labels[0].categories.union(labels[1].categories, sort=False)
        is_named, groups = ~is_unknown(given, unknown), columns.groups
        if pattern is not None:
            groups = tuple(sorted(fnmatch.filter(given[is_named], pattern)))
        code = np.full(len(given), -1, np.int32)
        at = given.get_indexer(pd.Index(groups, dtype=object))
        code[at], is_named[at] = -2 - np.arange(len(at)), False
        code[is_named] = np.arange(is_named.sum())
        sides = [code[given.get_indexer(own.categories)][own.codes] for own in labels]
        return cls(given[is_named], np.column_stack(sides), groups)


def _individuals(
    table: Table,
    column: Column,
    parents: _NamedParents,
    unknown: list[str],
    pattern: str | None,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's individual or -1, and the names in their order of appearance."""
    labels = column.labels()
    names = labels.categories.to_numpy(object)
    named = ~is_unknown(names)
    named[-1] &= not looks_like_summary(names[-1])
    nameless = np.flatnonzero(~named[labels.codes])
    why = "the individual is blank, is a total, or has the name of an unknown parent"
    notes.drop("pedigree rows", why, len(nameless), map(table.spot, nameless.tolist()))
    if unknown or pattern:
        # Programs such as ASReml want a row for each group, and others add one for every parent.
        is_code = named & is_unknown(names, unknown)
        is_used = is_code | labels.categories.isin(parents.groups)
        is_code |= labels.categories.isin(fnmatch.filter(names, pattern or ""))
        for row in np.flatnonzero(is_code[labels.codes] & (parents.codes != -1).any(axis=1)):
            if is_used[labels.codes[row]]:
                raise InputError(
                    f"{table.place(int(row))}: {labels[row]!r} has parents, but as a parent it "
                    "stands for a group or for unknown. If it is one individual, rename it."
                )
            is_code[labels.codes[row]] = False
        why = "of a group or a code for unknown parents"
        notes.drop("pedigree rows", why, is_code.sum(), names[is_code], expected=True)
        named &= ~is_code
    if not named.any():
        raise InputError(f"{table.name} names no individual in its column {column.name!r}.")
    return np.where(named, np.cumsum(named) - 1, -1)[labels.codes], names[named]


def _positions(
    parents: _NamedParents, names: np.ndarray, source: str, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The `codes` of the parents as positions among the names, which gain those without a row."""
    given = parents.names
    position = NameIndex(names).match(given, source, "individuals", notes)
    new = np.flatnonzero(position < 0)
    if len(new := new[~parent_codes.negative_codes(given[new], source, notes)]):
        spelt = pd.Categorical.from_codes(np.arange(len(new)), given[new])
        spelt = merged_spellings(spelt, canonical, source, notes)
        position[new] = len(names) + spelt.codes.astype(np.int32)
        names = np.concatenate([names, spelt.categories.to_numpy(object)])
    codes = parents.codes.copy()
    codes[codes >= 0] = position[codes[codes >= 0]]
    return codes, names


def _report_new_parents(
    names: np.ndarray,
    n_with_rows: int,
    is_new: np.ndarray,
    fitted: NameIndex | None,
    source: str,
    notes: Notes,
) -> None:
    """Parents without a row are ordinary, unless they look misspelt or a fit should know them."""
    if not len(new := names[is_new]):
        return
    message = (
        f"{source}: {len(new):,} of the parents have no row ({listed(new, 3)}), "
        + ("" if fitted is None else "are not in the fit, ")
        + "and are taken as founders."
    )
    hint = NameIndex(names[:n_with_rows]).near_miss(new)
    if fitted is not None:
        notes.warn(f"{message} {hint or fitted.near_miss(new)}".strip())
    elif hint:
        notes.warn(f"{message} {hint}")
    else:
        notes.inform(message)


def _with_sexes(
    found: PedigreeTable, columns: PedigreeColumns, rows: np.ndarray, notes: Notes
) -> PedigreeTable:
    """With the sexes that a column states, and else those that use as a parent shows."""
    parents = found.ancestry.parents
    if not columns.parents_have_sexes:
        parents = np.full_like(parents, -1)
    sex = vital_records.sexes_by_use(parents)
    if columns.sex:
        stated = vital_records.stated_sexes(columns.sex.labels()[rows], parents)
        vital_records.warn_of_wrong_sexes(stated, parents, found.names, found.source, notes)
        sex = np.where(stated > 0, stated, sex)
    return replace(found, sex=sex) if sex.any() else found


def _with_births(
    found: PedigreeTable, column: Column | None, rows: np.ndarray, notes: Notes
) -> PedigreeTable:
    """With the cohorts that a column gives, if it can be read."""
    if column is None:
        return found
    parents, place = found.ancestry.parents, f"{found.source}, {column.name!r}"
    if (
        years := vital_records.years_of_birth(column.labels()[rows], parents, place, notes)
    ) is None:
        return found
    if not vital_records.COHORT.fullmatch(column.name.casefold()):  # which need not be of birth
        vital_records.warn_of_late_parents(years, parents, found.names, found.source, notes)
    return replace(found, birth_column=column.name, cohort=years)


def _distinct_rows(
    table: Table,
    individual: np.ndarray,
    codes: np.ndarray,
    columns: PedigreeColumns,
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
        parents = [column for column in (columns.sire, columns.dam) if column]
        told = [f"{listed(c.text(row) for c in parents)} in {table.spot(row)}" for row in rows]
        count = len(np.unique(individual[again[differ]]))
        raise InputError(
            f"{table.name} gives {names[individual[rows[0]]]!r} the parents {told[0]}, but "
            f"{told[1]}. Keep one row for each individual"
            + (f"; {count:,} have rows that disagree." if count > 1 else ".")
            + f" If {columns.individual.name!r} does not name the individuals, give "
            "--pedigree-columns ID,SIRE,DAM."
        )
    notes.drop("pedigree rows", "a copy of an earlier row", len(again), names[individual[again]])
    return first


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
