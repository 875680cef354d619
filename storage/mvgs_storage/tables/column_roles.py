"""Choosing a table's columns by their names, and saying which were taken."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.columns import Column, Table


def plain_name(name: str) -> str:
    """A column's name in lower case, with only its letters and digits: 'Sire Tag' is 'siretag'."""
    return re.sub(r"[\W_]", "", name.casefold())


@dataclass(frozen=True)
class Role:
    """What a column is for, such as "sires".

    Each of `patterns` is a regular expression for whole plain names. An earlier one is preferred,
    so that `animal` can win over `line`.
    """

    name: str
    patterns: tuple[str, ...]
    required: bool = True

    def fits(self, name: str) -> bool:
        """Whether a column of this name may have the role."""
        return any(re.fullmatch(pattern, plain_name(name)) for pattern in self.patterns)

    def find(self, table: Table, advice: str, besides: Sequence[Column] = ()) -> Column | None:
        """The column with the best claim. Equal claims, or none if one is required, are refused."""
        free = [column for column in table.columns if all(column is not b for b in besides)]
        for pattern in self.patterns:
            found = [column for column in free if re.fullmatch(pattern, plain_name(column.name))]
            if len(found) > 1:
                raise InputError(
                    f"{table.name}: any of the columns {listed(column.name for column in found)} "
                    f"may hold the {self.name}. {advice}"
                )
            if found:
                return found[0]
        if self.required:
            raise InputError(
                f"{table.name} has no column of {self.name} among {listed(table.header, 12)}. "
                + advice
            )
        return None


def choose_columns(
    table: Table, roles: Sequence[Role], notes: Notes, advice: str
) -> dict[str, Column]:
    """The column of each role that has one, by the role's name. It prints what it took.

    Earlier roles choose first, and no column has two. `advice` ends a refusal.
    """
    chosen: dict[str, Column] = {}
    for role in roles:
        if (column := role.find(table, advice, list(chosen.values()))) is not None:
            chosen[role.name] = column
    report_columns(table, chosen, notes)
    return chosen


def report_columns(table: Table, chosen: Mapping[str, Column], notes: Notes) -> None:
    """Prints "map.csv: markers in 'snp'; positions in 'cM'."."""

    def shown(name: str) -> str:
        return (repr(name) if table.has_header else name) if name else "the row names"

    taken = "; ".join(f"{role} in {shown(column.name)}" for role, column in chosen.items())
    notes.inform(f"{table.name}{'' if table.has_header else ' has no header'}: {taken}.")
