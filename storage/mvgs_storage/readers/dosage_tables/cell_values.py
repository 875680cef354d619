"""The cells of a dosage table as numbers, or as calls written in letters."""

import re
from collections import Counter
from collections.abc import Sequence
from string import ascii_letters

import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.tables.cell_text import MISSING_WORDS, listed, looks_numeric, restored

_NO_CALL = re.compile(r"[-.?N]([/|:_ ]?[-.?N])*|0[/|: ]?0")
_LETTERS = re.compile(
    r"[ACGTBDI]{2,12}|[ACGTBDI]([/|:_ ][ACGTBDI]){1,11}|[01]([/|][01]){1,11}|[1-4]/[1-4]"
)
# KASP's: an allele is the text on either side of the colon, and - is a deletion.
_INDEL = re.compile(r"(-|[ACGT]+|INS|DEL):(-|[ACGT]+|INS|DEL)")
GAP = "-"
_HALF_CALL = re.compile(
    r"[ACGTB01][/|:]?[-.?N]|[-.?N][/|:]?[ACGTB]|\.[/|][0-4DI]|[2-4DI]/\.|[ACGTB]0|0[ACGTB]"
)
_ONE_LETTER = {letter: letter * 2 for letter in "ACGTB"} | {
    "R": "AG",
    "Y": "CT",
    "S": "CG",
    "W": "AT",
    "K": "GT",
    "M": "AC",  # IUPAC
    "H": "AB",
}
# What labs write for a well that gave no call, KASP's among them.
_LAB_WORDS = frozenset(
    {"ntc", "uncallable", "uncalled", "unused", "missing", "bad", "dupe", "short", "over", "empty"}
    | {"nc", "nocall", "no call", "fail", "failed", "undetermined"}
)
_SCORED = re.compile(r"([A-Z-]{2})\|(\d[.,]\d+|[01]|NaN)")  # Illumina's AB|0.87, with a GC score
_NO_PARENT = "HNUX"  # the heterozygote, and what mapping programs write for unknown
_COMMON, _LEAST_SAMPLE = 0.25, 50  # a code in such a share of so many cells is hardly a stray one
_MOST_REMEMBERED = 100_000
_WORDS_AS_NUMBERS = {"true": "1", "false": "0"}


Call = tuple[str, ...]  # the allele of each copy, sorted


class StrayCell(Exception):
    """Its argument is a cell that is no call."""


def number_of(cell: str) -> float | None:
    text = _WORDS_AS_NUMBERS.get(cell.lower(), cell)
    try:
        return float(text.replace(",", ".").replace("\u2212", "-")) if looks_numeric(text) else None
    except ValueError:
        return None


def missing_numbers(codes: Sequence[str]) -> list[float]:
    return [value for code in codes if (value := number_of(code)) is not None]


def _unscored(cell: str) -> str:
    return match[1] if "|" in cell and (match := _SCORED.fullmatch(cell)) else cell


def alleles_of(cell: str) -> Call | None:
    """A call in letters; None if it is not one."""
    cell = _unscored(cell).upper()
    if cell in ("X:X", "X:Y", "Y:X", "Y:Y"):  # KASP's two dyes
        cell = cell.replace("X", "A").replace("Y", "B")
    if cell in _ONE_LETTER:
        return tuple(_ONE_LETTER[cell])
    if _INDEL.fullmatch(cell):
        return tuple(sorted(cell.replace("DEL", GAP).replace("INS", "I").split(":")))
    return tuple(sorted(re.sub("[/|:_ ]", "", cell))) if _LETTERS.fullmatch(cell) else None


def is_lettered(cell: str) -> bool:
    """Whether a cell is a call in letters, or could be the initial of a parent."""
    return _is_letter(cell) or alleles_of(cell) is not None


def _is_letter(cell: str) -> bool:
    return len(cell) == 1 and cell in ascii_letters


def _parent_calls(one: str, both: str, other: str) -> dict[str, Call]:
    return {one: (one, one), both: tuple(sorted((one, other))), other: (other, other)}


class CellValues(dict[str, float]):
    """Maps a cell to its number, or to the index of its call in `calls`; NaN if it is missing.

    `expect`, or else the first call that it meets, settles which of the two the table holds.
    """

    def __init__(self, missing: Sequence[str], parents: Sequence[str] | None = None) -> None:
        """`parents` are the letters of a homozygote, the heterozygote and the other homozygote."""
        self.letters: bool | None = True if parents else None
        self.calls: list[Call] = []
        self.one_letter = True  # whether no call in letters is written with more
        self.half_calls: set[str] = set()
        self.parents = _parent_calls(*parents) if parents else {}  # the only calls, by letter
        self._common: set[str] = set()
        self._words = MISSING_WORDS | _LAB_WORDS | {code.strip().lower() for code in missing}
        self._numbers = missing_numbers(missing)

    def expect(self, sample: Sequence[str], table: str) -> None:
        """Where most cells are calls in letters, numbers are no calls, though they come first."""
        counts = Counter(cell.upper() for cell in sample)
        initials = Counter({cell: n for cell, n in counts.items() if _is_letter(cell)})
        others = sum(
            n for cell, n in counts.items() if not self.is_missing(cell) and cell not in initials
        )
        if initials.total() > 2 * others and not self.parents:
            self._find_parents(initials, table)
        letters = sum(n for cell, n in counts.items() if self._call(cell))
        numbers = sum(n for cell, n in counts.items() if number_of(cell) is not None)
        if letters > 2 * numbers or self._common:
            self.letters = True

    def _find_parents(self, initials: Counter[str], table: str) -> None:
        """Just two letters, and perhaps H, are the parents of a cross and their heterozygote."""
        if initials.total() >= _LEAST_SAMPLE:
            self._common = {cell for cell, n in initials.items() if n > _COMMON * initials.total()}
        named = sorted(
            cell for cell in initials if cell not in _NO_PARENT and not self.is_missing(cell)
        )
        lost = [cell for cell in self._common if self.is_missing(cell)]
        if lost and len(named) == 1 and "H" not in initials:
            raise InputError(
                f"{table}: if {lost[0]!r} is a missing call, all others are {named[0]!r}. If the "
                f"two are the initials of parents, give --coding {lost[0]}/H/{named[0]}."
            )
        # Two bases alone mean the same either way, and later rows may hold others.
        if len(named) == 2 and ("H" in initials or not set(named) <= set("ACGT")):
            self.parents = _parent_calls(named[0], "H", named[1])

    def _call(self, cell: str) -> Call | None:
        if self.parents and _is_letter(cell):
            return self.parents.get(cell.upper())
        return alleles_of(cell)

    def is_call(self, cell: str) -> bool:
        if self.is_missing(cell) or self._call(cell) or cell.upper() in self._common:
            return True
        # Among letters a 0 may be a missing call, and must not pass for a column of labels.
        return number_of(cell) is not None and (not self.letters or cell == "0")

    def refusal(self, stray: StrayCell, place: str) -> InputError:
        kind = {None: "call", True: "call in letters", False: "number"}[self.letters]
        advice = "If it stands for a missing call, import the table with --missing."
        if stray.args[0].upper() in self._common:
            advice = (
                "If the letters name two parents, give --coding with those of one parent, the "
                "heterozygote and the other, such as L/H/C."
            )
        return InputError(f"{place}: {listed(stray.args)} is not a {kind}. {advice}")

    def is_missing(self, cell: str) -> bool:
        cell = _unscored(cell)
        if cell.upper() in self.parents:
            return False
        if cell.lower() in self._words:
            return True
        if cell in ("0/0", "0|0", f"{GAP}:{GAP}") or (cell == "00" and not self.letters):
            return False
        return bool(_NO_CALL.fullmatch(cell.upper()))

    def __missing__(self, cell: str) -> float:
        value = self._value(restored(cell))
        if len(self) < _MOST_REMEMBERED:
            self[cell] = value
        return value

    def _value(self, cell: str) -> float:
        if self.is_missing(cell):
            return np.nan
        if (number := number_of(cell)) is not None:
            if number in self._numbers:
                return np.nan
            if not self.letters:
                self.letters = False
                return number
        elif self.letters is not False:
            if call := self._call(cell):
                self.letters = True
                self.one_letter &= len(cell) == 1
                if call not in self.calls:
                    self.calls.append(call)
                return self.calls.index(call)
            if _HALF_CALL.fullmatch(cell.upper()):
                self.half_calls.add(cell)
                return np.nan
        elif cell == f"{GAP}:{GAP}":
            return np.nan
        raise StrayCell(cell)

    def of_cells(self, cells: Sequence[str]) -> np.ndarray:
        if len(self) >= _MOST_REMEMBERED and (values := self._of_fractions(cells)) is not None:
            return values
        with np.errstate(over="ignore"):
            return np.fromiter(map(self.__getitem__, cells), np.float32, len(cells))

    def _of_fractions(self, cells: Sequence[str]) -> np.ndarray | None:
        """Where few values repeat, parsing each is quicker than looking it up."""
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        return (
            values.astype(np.float32)
            if -1 < values.min() <= values.max() <= 4
            and not (self._numbers and np.isin(values, self._numbers).any())
            else None
        )

    def of_text(self, text: str, separator: str, n_cells: int) -> np.ndarray | None:
        """The values of a row whose cells are one character each, or NA or -1; otherwise None."""
        if len(text) >= 3 * n_cells or not text.isascii() or "\1" in text or "\2" in text:
            return None
        if len(text) != 2 * n_cells - 1:
            text = text.replace("NA", "\1").replace("-1", "\2")
        data = np.frombuffer(text.encode(), np.uint8)
        if len(data) != 2 * n_cells - 1 or (data[1::2] != ord(separator)).any():
            return None
        characters = data[::2]
        table = np.zeros(128, np.float32)
        for code in np.flatnonzero(np.bincount(characters)).tolist():
            cell = {1: "NA", 2: "-1"}.get(code, chr(code))
            if cell == separator or cell in ' \t"':
                return None
            try:
                table[code] = self[cell]
            except StrayCell:
                return None
        return table.take(characters)
