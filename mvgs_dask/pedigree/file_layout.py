"""Which columns of a pedigree hold the individuals and their parents, their sex and their birth.

The header decides where it can, and the names that recur as parents decide among its candidates.
What is still in doubt is refused, since a wrong column gives a pedigree that looks sound.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mvgs_dask.pedigree.parent_codes import is_unknown
from mvgs_dask.pedigree.vital_records import BIRTH, COHORT, SEX, holds_sexes
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed, looks_numeric
from mvgs_storage.tables.column_roles import plain_name, report_columns
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.reading import read_table
from mvgs_storage.tables.text import peek_layout


def _role(words: str) -> re.Pattern[str]:
    """One of these words, with any of those that only say what kind of name it is."""
    kind = "(id|ident|name|no|nr|num|number|code|tag|eartag|reg|registration|parent|line|tree)"
    return re.compile(f"{kind}?({words}){kind}{{0,2}}")


_SIRES = "sire|father|dad|male|pollen|vater|padre|p[eè]re"
_DAMS = "dam|mother|mum|mom|female|seed|mutter|madre|m[eè]re"
_SIRE = _role(f"{_SIRES}|pat|paternal|pid")
_DAM = _role(f"{_DAMS}|mat|maternal|mid")
# The parents of a cross, which have no sex.
_FIRST, _SECOND = _role("parent1|par1|p1|parenta"), _role("parent2|par2|p2|parentb")
_INDIVIDUAL = _role("i?id|ind|indiv|individual|animal|anim|tag|eartag|progeny|offspring|self")
_INDIVIDUAL_OR_GROUP = _role("line|tree|plant|clone|genotype|name")
# Such as 'grandmother', 'mgs' and 'sire breed'.
_NO_PARENT = re.compile(rf".*(grand|{_SIRES}|{_DAMS}).*|[mp]g[sd].*|herd|breed|family|fid")
_NUMBERED_COLUMNS = re.compile(r"(?P<word>v|x|col|column)1 (?P=word)2( (?P=word)3)?|0 1 2")
_ABSENT = ("", "-")  # in --pedigree-columns
_ADVICE = "Give --pedigree-columns ID,SIRE,DAM, by name or number, with - for an absent parent."


@dataclass(frozen=True)
class PedigreeColumns:
    """The columns of a pedigree by their roles. One of the parents' may be absent."""

    individual: Column
    sire: Column | None
    dam: Column | None
    sex: Column | None = None
    birth: Column | None = None  # or the generation
    groups: tuple[str, ...] = ()  # the parents that are groups by the file's own convention

    @property
    def parents_have_sexes(self) -> bool:
        """Not if they are merely the first and the second of a cross."""
        return not _named([column for column in (self.sire, self.dam) if column], _FIRST, _SECOND)

    def report(self, table: Table, notes: Notes) -> None:
        """Tells the user which columns were taken."""
        sire, dam = ("sires", "dams") if self.parents_have_sexes else ("parents", "other parents")
        roles = {"individuals": self.individual, sire: self.sire, dam: self.dam, "sexes": self.sex}
        report_columns(table, {role: column for role, column in roles.items() if column}, notes)
        if not (self.sire and self.dam):
            notes.inform(f"{table.name} gives one parent, so the other is taken as unknown.")


def column_names(given: str | Sequence[Any] | None) -> list[str]:
    """The three names or numbers of --pedigree-columns; none if it was not given."""
    if not given:
        return []
    names = given.split(",") if isinstance(given, str) else given
    names = ["" if name is None else str(name).strip() for name in names]
    if len(names) != 3 or names[0] in _ABSENT or {*names[1:]} <= {*_ABSENT}:
        raise InputError(f"The pedigree's columns cannot be {listed(names)}. {_ADVICE}")
    return names


def open_pedigree(source: Any, given: list[str], notes: Notes, memory: int | None) -> Table:
    """The table in a file or DataFrame, with or without a header. `given` are `column_names`."""
    expected = [name for name in given if name not in _ABSENT and not name.isdigit()]

    def is_header(cells: list[str]) -> bool | None:
        return bool(expected and {*expected} <= {*cells}) or _is_header(cells)

    return read_table(source, expected=expected, notes=notes, memory=memory, is_header=is_header)


def find_columns(
    table: Table, given: list[str], others: Sequence[str], of_candidates: bool
) -> PedigreeColumns:
    """The columns that were `given`, or else those that the table settles.

    `others` are the names of columns that have another use, such as the groups. In a pedigree
    `of_candidates`, the parents are not expected among the individuals.
    """
    sex = _named(table.columns, SEX)
    birth = _named(table.columns, BIRTH) + _named(table.columns, COHORT)
    if given:
        individual, sire, dam = _given(table, given)
    else:
        used = {column.name.casefold() for column in sex + birth} | {*map(str.casefold, others)}
        free = [column for column in table.columns if column.name.casefold() not in used]
        individual, sire, dam = _by_name(table, free) or _by_position(table, free, of_candidates)
    assert individual is not None
    return PedigreeColumns(individual, sire, dam, next(iter(sex), None), next(iter(birth), None))


def looks_like_pedigree(path: str) -> bool:
    """Whether a text file's header names parents, and nothing that may be a trait."""
    if (layout := peek_layout(path, _is_header)) is None or not _is_header(layout.header):
        return False
    parents = _SIRE, _DAM, _FIRST, _SECOND
    roles = *parents, _INDIVIDUAL, _INDIVIDUAL_OR_GROUP, SEX, BIRTH, COHORT
    names_parent = any(_fits(name, *parents) for name in layout.header)
    return layout.has_header and names_parent and all(_fits(n, *roles) for n in layout.header[1:])


def _fits(name: str, *roles: re.Pattern[str]) -> bool:
    return any(role.fullmatch(plain_name(name)) for role in roles)


def _named(columns: list[Column], *roles: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if _fits(column.name, *roles)]


def _label(column: Column) -> str:
    if re.fullmatch(r"column \d+", column.name):
        return column.name
    return repr(column.name) if column.name else "the row names"


def _is_header(cells: list[str]) -> bool | None:
    """Whether a row names columns; None if its words alone do not tell."""

    def has(*roles: re.Pattern[str]) -> bool:
        return any(_fits(cell, *roles) for cell in cells)

    # Parents may be called P1 and P2, or dad and mum.
    if has(_INDIVIDUAL, _INDIVIDUAL_OR_GROUP) and has(_SIRE, _DAM, _FIRST, _SECOND):
        return True
    if _NUMBERED_COLUMNS.fullmatch(" ".join(cells[:3]).lower()):
        return True
    is_cross = has(_FIRST) and has(_SECOND) and "p1" not in map(plain_name, cells)
    if (is_cross or (has(_SIRE) and has(_DAM))) and not any(map(looks_numeric, cells)):
        return True
    if cells[0] and is_unknown(cells[1:3]).any():
        return False
    return False if all(re.search(r"\d", cell) for cell in cells[:3]) else None


def _given(table: Table, names: list[str]) -> list[Column | None]:
    def column(name: str) -> Column:
        if name not in table.header and name.isdigit() and 0 < int(name) <= len(table.columns):
            return table.columns[int(name) - 1]
        return table.column(name, "--pedigree-columns")

    columns = [None if name in _ABSENT else column(name) for name in names]
    if any(columns[0] is parent for parent in columns[1:]):
        raise InputError(f"--pedigree-columns takes {names[0]!r} for individuals and for parents.")
    return columns


def _by_name(table: Table, free: list[Column]) -> list[Column | None]:
    """The individual, sire and dam; nothing if the header names no parent."""
    sires, dams = _named(free, _SIRE), _named(free, _DAM)
    if not (sires and dams):
        sires, dams = sires + _named(free, _SECOND), dams + _named(free, _FIRST)
    if not (parents := sires + dams):
        return []
    rest = [column for column in free if all(column is not parent for parent in parents)]
    individual = _individual(table, rest, parents)
    left = [column.name for column in rest if column is not individual and column.name]
    if left and not (sires and dams):
        absent, three = ("dams", "{},{},-") if sires else ("sires", "{},-,{}")
        raise InputError(
            f"{table.name} names no column of {absent}, and {listed(left)} was not taken for one. "
            f"If the {absent} are unknown, give --pedigree-columns "
            f"'{three.format(individual.name, parents[0].name)}'; if a column holds them, put its "
            "name for the -. A grandparent belongs in the row of the parent."
        )
    return [individual, _parent(table, sires, individual), _parent(table, dams, individual)]


def _individual(table: Table, columns: list[Column], parents: list[Column]) -> Column:
    """The column that is named as the individuals', or else that in which the parents recur."""
    columns = [column for column in columns if not _fits(column.name, _NO_PARENT)]
    columns = [column for column in columns if column.name] or columns  # not R's row numbers
    if not columns:
        raise InputError(
            f"{table.name} has no column of individuals beside {listed(table.header, 12)}. "
            "Add one, named id."
        )
    if len(columns) == 1:
        return columns[0]
    wanted = _names(*parents)
    held = {id(column): _n_among(wanted, column) for column in columns}
    # A `line` may as well be a selection line, which many individuals share.
    singles = [column for column in columns if 2 * len(_names(column)) > table.n_rows]
    named = _named(columns, _INDIVIDUAL) or _named(singles, _INDIVIDUAL_OR_GROUP)
    best = max(named or columns, key=lambda column: held[id(column)])
    if held[id(best)]:
        return best
    rivals = [column.name for column in singles if 2 * held[id(column)] > len(wanted)]
    if named and not rivals or not named and best is table.columns[0]:
        return best
    doubted = [best.name, *rivals] if named else [column.name for column in columns]
    raise InputError(f"{table.name}: any of {listed(doubted)} may name the individuals. {_ADVICE}")


def _parent(table: Table, columns: list[Column], individual: Column) -> Column | None:
    """Among such as 'Sire name' and 'Sire tag', that in which most individuals recur."""
    if len(columns) < 2:
        return next(iter(columns), None)
    counts = [_n_among(_names(column), individual) for column in columns]
    if counts.count(max(counts)) > 1:
        names = listed(column.name for column in columns)
        raise InputError(f"{table.name}: any of {names} may hold that parent. {_ADVICE}")
    return columns[counts.index(max(counts))]


def _by_position(table: Table, free: list[Column], of_candidates: bool) -> list[Column | None]:
    """The first three columns, unless their names or their cells speak against it."""
    columns = table.columns
    if not columns[0].name and len(columns) > 3:  # row numbers
        columns = columns[1:]
    if len(columns) < 3:
        raise InputError(
            f"{table.name} has only the columns {listed(table.header)}, and names no parent. "
            + _ADVICE
        )
    individual, *parents = columns[:3]
    # A file of progeny alone may go without a header, but a header should then name the parents.
    must_recur = table.has_header and not of_candidates and _is_header(table.header) is not True
    if not must_recur and len(columns) > 3 and not all(_recurs(own, individual) for own in parents):
        must_recur = any(_recurs(column, individual, 0.5) for column in columns[3:])
    for column in parents:
        is_free = any(column is other for other in free)
        if not is_free or _fits(column.name, _NO_PARENT, _INDIVIDUAL):
            cause = "its name says that it is something else"
        elif holds_sexes(column):
            cause = "it holds sexes"
        elif must_recur and len(_names(column)) and not _recurs(column, individual):
            cause = f"none of its names is in {_label(individual)}"
        else:
            continue
        raise InputError(
            f"{table.name} names no sire and dam, and {_label(column)} was not taken for a "
            f"parent: {cause}. {_ADVICE}"
        )
    return [individual, *parents]


def _names(*columns: Column) -> pa.Array:
    """The distinct names in these columns, without the commonest codes for nobody."""
    names = pc.unique(pa.concat_arrays([pc.unique(own.cells).cast(pa.string()) for own in columns]))
    nobody = pa.array(["", "0", "0.0", "NA", "nan", ".", None])
    return names.filter(pc.invert(pc.is_in(names, nobody)))


def _n_among(names: pa.Array, column: Column) -> int:
    return int(pc.sum(pc.is_in(names, _names(column)), min_count=0).as_py())


def _recurs(column: Column, individual: Column, share: float = 0.0) -> bool:
    """Whether over this share of a column's names are those of individuals."""
    names = _names(column)
    return _n_among(names, individual) > share * len(names)
