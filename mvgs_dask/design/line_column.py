"""Which column holds the lines, when --id does not say."""

import re
from dataclasses import dataclass

import numpy as np

from mvgs_dask.design import column_names
from mvgs_dask.design.names import NameIndex
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed, looks_missing, looks_numeric
from mvgs_storage.tables.columns import Column, Table

_SAMPLED_CELLS = 400_000
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class _Match:
    """A column in which some cells are names of known lines."""

    column: Column
    n_found: int  # of its distinct cells
    n_distinct: int
    lines: np.ndarray  # per row

    @property
    def is_named(self) -> bool:
        return column_names.names_lines(self.column.name)

    @property
    def is_other_number(self) -> bool:
        """Plot numbers and whole-numbered traits also match lines that are named 1, 2, 3."""
        name = self.column.name
        cells = [cell for cell in self.column.sample(200) if not looks_missing(cell)]
        return (
            not self.is_named
            and all(map(looks_numeric, cells))
            and (
                column_names.names_plots(name)
                or column_names.names_trials(name)
                or column_names.names_counter(name)
                or column_names.names_common_trait(name)
                or any(map(_FRACTION.fullmatch, cells))
            )
        )


def find_line_column(
    table: Table,
    candidates: list[Column],
    index: NameIndex | None,
    notes: Notes,
    naming: str = "with --id",
) -> Column:
    """The column whose values match the known lines; without those, the one so named.

    `naming` tells the user how to settle it, in the command at hand.
    """
    if index is None:
        return _column_named_like_lines(table, candidates)
    matches = _matches(candidates, index)
    if not matches and table.find("FID") and (individual := table.find("IID")):
        return individual  # the lines may be named FID_IID
    if not matches:
        raise _no_match(table, candidates, index)
    best, *others = _rivals(matches)
    if any(not np.array_equal(other.lines, best.lines) for other in others):
        raise InputError(
            f"The columns {listed(match.column.name for match in (best, *others))} of {table.name} "
            f"all hold names of genotyped lines, and disagree; choose one {naming}."
        )
    passed_over = [column for column in candidates if column_names.names_lines(column.name)]
    if best.is_other_number and _is_chance(best, bool(passed_over)):
        advice = f" If the numbers in {best.column.name!r} are the lines, name it {naming}."
        refusal = _no_match(table, candidates, index)
        raise InputError(f"{refusal}{advice if 2 * best.n_found > best.n_distinct else ''}")
    if passed_over and not best.is_named:
        notes.warn(
            f"The lines were taken from the column {best.column.name!r} of {table.name}, because "
            f"few or none in {passed_over[0].name!r} ({listed(passed_over[0].sample(3)[:3])}) are "
            f"genotyped. Confirm or correct that {naming}."
        )
    return best.column


def _is_chance(match: _Match, has_named_column: bool) -> bool:
    """Whether a column of numbers that is named like something else matches lines by chance."""
    is_partial = 2 * match.n_found < match.n_distinct
    if column_names.is_unnamed(match.column.name):  # row names may be the lines
        return is_partial and has_named_column
    return is_partial or has_named_column


def _matches(candidates: list[Column], index: NameIndex) -> list[_Match]:
    """Samples find the likely columns; all cells are searched only if they find none."""
    size = min(max(_SAMPLED_CELLS // max(len(candidates), 1), 20), 2000)
    likely = [c for c in candidates if (index.locate(set(c.sample(size))) != -1).any()]
    named = [column for column in candidates if column_names.names_lines(column.name)]
    matches = []
    for column in candidates:
        if not likely or any(column is other for other in (*likely, *named)):
            labels = column.labels()
            positions = index.locate(labels.categories)
            if n_found := int((positions != -1).sum()):
                matches.append(_Match(column, n_found, len(positions), positions[labels.codes]))
    return matches


def _rivals(matches: list[_Match]) -> list[_Match]:
    """The columns with a fair claim to be the lines, the best claim first."""
    most = max(match.n_found for match in matches)
    named = [match for match in matches if match.is_named and 10 * match.n_found >= most]
    if not named:
        rivals = [match for match in matches if 2 * match.n_found > most]
        return (
            [match for match in rivals if not match.is_other_number]
            or [match for match in rivals if not column_names.is_unnamed(match.column.name)]
            or rivals
        )
    most = max(match.n_found for match in named)
    return [match for match in named if 2 * match.n_found > most] + [
        match
        for match in matches
        if match.n_found >= _NEARLY_ALL * most
        and 2 * match.n_found > match.n_distinct
        and not (match.is_named or match.is_other_number)
        and not column_names.names_parents(match.column.name)
        and not column_names.is_unnamed(match.column.name)
        and match.column.name != "FID"
    ]


def _no_match(table: Table, columns: list[Column], index: NameIndex) -> InputError:
    named = [column for column in columns if column_names.names_lines(column.name)]
    shown = [name for column in (named or columns)[:3] for name in column.sample(500)]
    seen = (
        f"Its column {named[0].name!r} has {listed(list(dict.fromkeys(shown))[:3])}."
        if named
        else f"Its columns are {listed(table.header, 12)}; lines belong in rows."
    )
    return InputError(
        f"No column of {table.name} holds names of genotyped lines: the genotypes or the kinship "
        f"have {listed(index.names, 3)}. {seen} {index.near_miss(shown)}".strip()
    )


def _column_named_like_lines(table: Table, candidates: list[Column]) -> Column:
    named = [column for column in candidates if column_names.names_lines(column.name)] or [
        column
        for column in candidates
        if any(re.search(r"[^-+\d.,eE% ]", c) and not looks_missing(c) for c in column.sample(200))
    ]
    if len(named) != 1:
        raise InputError(
            f"Name the column of lines with --id; {table.name} has {listed(table.header, 12)}."
        )
    return named[0]


def require_header(table: Table, index: NameIndex | None) -> None:
    """Refuses a header that reads as a record: numbers above numbers, a name among its like."""
    above_numbers: list[str] = []
    like_below = False
    for column in table.columns[:60]:
        cells = [cell for cell in column.sample(200) if not looks_missing(cell)]
        if cells and 2 * sum(map(looks_numeric, cells)) > len(cells):
            above_numbers.append(column.name)
        elif column.name in cells:
            like_below = True
    numbers = list(filter(looks_numeric, above_numbers))
    if not numbers or not all(looks_numeric(n) or looks_missing(n) for n in above_numbers):
        return
    first = table.header[0]
    if table.header == list(map(str, range(len(table.header)))):  # as pandas numbers columns
        return
    if (
        like_below
        or looks_numeric(first)
        or (index is not None and index.locate([first])[0] != -1)
        or (any(map(_FRACTION.fullmatch, numbers)) and any(map(str.isdigit, first)))
    ):
        raise InputError(
            f"{table.name} seems to have no header: its first row is {listed(table.header)}. "
            "Add a row of column names; lines belong in the rows below it."
        )
