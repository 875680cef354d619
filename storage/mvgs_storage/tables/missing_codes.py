"""The codes of --missing, and the columns in which each counts."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mvgs_storage.tables.cell_text import canonical

_FOR_A_COLUMN = re.compile(r"(.*\w.*?)\s*=\s*([^=]*)")


@dataclass(frozen=True)
class MissingCodes:
    """Each entry is CODE or COLUMN=CODE, in lower case.

    A plain code that is a whole number, such as 0, is meant for the traits: in another column it
    may be a sex, a row of the field or a name.
    """

    entries: frozenset[str]
    of_traits: bool = True  # whether the columns that will be asked about are traits

    @classmethod
    def of(cls, entries: Iterable[object]) -> "MissingCodes":
        return cls(frozenset(str(entry).strip().lower() for entry in entries))

    def beside_traits(self) -> "MissingCodes":
        """The same codes, for columns that are no traits."""
        return replace(self, of_traits=False)

    @property
    def named_columns(self) -> list[str]:
        return sorted(found[1] for found in map(_FOR_A_COLUMN.fullmatch, self.entries) if found)

    def in_column(self, name: str) -> set[str]:
        """The codes that stand for a missing value in this column."""
        codes = set()
        for entry in self.entries:
            if found := _FOR_A_COLUMN.fullmatch(entry):
                codes.update([found[2]] if found[1] == name.lower() else [])
            elif self.of_traits or not _is_whole(entry):
                codes.add(entry)
        return codes

    def withheld(self, name: str) -> set[str]:
        """The codes that would count in this column if it were a trait."""
        return replace(self, of_traits=True).in_column(name) - self.in_column(name)


def _is_whole(code: str) -> bool:
    return canonical(code).isdecimal()
