"""Columns of text as numbers: decimal marks, thousands separators and codes for missing."""

from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import MISSING_WORDS
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.missing_codes import MissingCodes

_LARGEST = 1e100  # its square must still be a number
_GAPS = " '\u2019\u00a0\u202f"
_PERCENT = "([ \u00a0\u202f]?%)?"  # 11.3% is read as 11.3


def _number_pattern(mark: str, grouping: str) -> str:
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}([{grouping}{_GAPS}][0-9]{{3}})+)"
    return f"^[-+\u2212]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?{_PERCENT}$"


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_EITHER = f"{_NUMBERS['.']}|{_NUMBERS[',']}"
_TWO_READINGS = "^[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234 or 1.234


class NumberReader:
    """Reads the columns of one table. The decimal mark is told column by column.

    Give `missing`, if only (), where --missing and --decimal act on the table. Without it, the
    messages name neither.
    """

    def __init__(
        self,
        table: Table,
        notes: Notes,
        missing: Iterable[str] | None = None,
        decimal: str | None = None,
    ) -> None:
        self._has_options, missing = missing is not None, missing or ()
        if decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
        self._table, self._notes, self._decimal = table, notes, decimal or table.decimal
        self.codes = MissingCodes.of((*missing, *table.missing))
        self._marks: dict[Column, str | None] = {}

    def beside_traits(self) -> "NumberReader":
        """The reader for columns that are no traits, in which a plain --missing 0 is a value."""
        reader = copy(self)
        reader.codes = self.codes.beside_traits()
        return reader

    def count(self, column: Column) -> tuple[int, int]:
        """How many cells are numbers, and how many are other text. Missing ones are neither."""
        if not column.is_text:
            return len(column.cells) - column.cells.null_count, 0
        numbers = filled = 0
        for cells in column.cells.chunks:
            cells = self._without_missing(column, cells).drop_null()
            filled += len(cells)
            if (values := _plain_numbers(cells)) is not None and not pc.is_inf(values).true_count:
                numbers += len(cells)
            else:
                numbers += pc.match_substring_regex(cells, _EITHER).true_count
        return numbers, filled - numbers

    def read(self, column: Column, advice: str = "") -> np.ndarray:
        """float64, NaN where missing. Any other text is refused; `advice` ends that message."""
        values = np.empty(len(column.cells))
        for first, part in self._parts(column):
            mark = self._mark(column, first, part) if column.is_text else "."
            for rows, cells in part.pieces():
                if column.is_text:
                    cells = self._parsed(column, first + rows.start, cells, mark, advice)
                values[first:][rows] = cells.to_numpy(zero_copy_only=False)
        for code in self.codes.in_column(column.name):
            with suppress(ValueError):
                values[values == float(code.replace(",", "."))] = np.nan
        if column.is_text:
            self._check_percentages(column, values)
        if len(huge := np.flatnonzero((values > _LARGEST) | (values < -_LARGEST))):
            cure = f"give --missing {column.text(huge[0])}" if self._has_options else "empty it"
            raise InputError(
                f"{self._cell(column, huge[0])}, which is infinite or too large. Correct it, or "
                f"{cure}."
            )
        return values

    def _parts(self, column: Column) -> list[tuple[int, Column]]:
        """With their first rows. Stacked tables may each have their own decimal mark."""
        sheets = self._table.sheets
        if sheets is None or column.rows is not None or (np.diff(sheets.codes) < 0).any():
            return [(0, column)]
        starts = [0, *(np.flatnonzero(np.diff(sheets.codes)) + 1).tolist(), len(sheets)]
        return [(a, Column(column.name, column.cells[a:b])) for a, b in pairwise(starts)]

    def _check_percentages(self, column: Column, values: np.ndarray) -> None:
        """Beside 11.3%, the number 0.5 may be half a percent or fifty."""
        marked = pc.ends_with(column.cells, "%")
        if pc.any(marked).as_py():
            bare = ~marked.to_numpy() & (np.abs(values) > 0)
            if len(doubtful := np.flatnonzero(bare & (np.abs(values) <= 1))):
                raise InputError(
                    f"{self._cell(column, doubtful[0])} among percentages, where it may be a "
                    "fraction or a percentage. Write them all with a % sign, or none."
                )

    def _without_missing(self, column: Column, cells: pa.Array) -> pa.Array:
        words = pa.array([*MISSING_WORDS, *self.codes.in_column(column.name)], pa.string())
        is_missing = pc.is_in(pc.utf8_lower(cells), words)
        return pc.if_else(is_missing, None, cells) if is_missing.true_count else cells

    def _parsed(
        self, column: Column, start: int, cells: pa.Array, mark: str, advice: str
    ) -> pa.Array:
        cells = self._without_missing(column, cells)
        if mark == "." and (values := _plain_numbers(cells)) is not None:
            return values
        valid = pc.match_substring_regex(cells, _NUMBERS[mark])
        if valid.false_count:
            raise InputError(self._refusal(column, start + pc.index(valid, False).as_py(), advice))
        grouping = "," if mark == "." else "."
        cells = pc.replace_substring_regex(cells, f"[{grouping}{_GAPS}+%]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), ",", ".")
        return cells.cast(pa.float64())

    def _cell(self, column: Column, row: int) -> str:
        place = self._table.place(row, column)
        return f"{place}: the column {column.name!r} holds {column.text(row)[:60]!r}"

    def _refusal(self, column: Column, row: int, advice: str) -> str:
        if pc.match_substring_regex(column.text(row), _EITHER).as_py():
            source = "--decimal says" if self._decimal else "its other numbers have"
            return f"{self._cell(column, row)}, but {source} the other decimal mark."
        cure = "name it with --missing" if self._has_options else "leave the cell empty"
        return (
            f"{self._cell(column, row)}, which is not a number. Correct it, or {cure} "
            f"if it stands for a missing value.{advice}"
        )

    def _mark(self, column: Column, first: int, part: Column) -> str:
        if mark := self._decimal or self._evident_mark(part):
            return mark
        row = first + pc.index(pc.match_substring_regex(part.cells, _TWO_READINGS), True).as_py()
        if row < first:
            return "."
        seen = "," if "," in column.text(row) else "."
        semicolons = self._table.separator == ";"
        if seen == "." and self._table.separator in (",", None):
            return "."
        others = {self._evident_mark(other) for other in self._table.columns} - {None}
        if others == {seen} or (seen == "." and "," not in others and not semicolons):
            return seen
        cure = "give --decimal" if self._has_options else "write the numbers without it"
        if not others and semicolons:
            self._notes.warn(
                f"{self._cell(column, row)}; {seen!r} was read as the decimal mark. If it "
                f"separates thousands, {cure}."
            )
            return seen
        cure = (
            "Give the decimal mark with --decimal."
            if self._has_options
            else "Write the numbers with a decimal point, and nothing between thousands."
        )
        raise InputError(
            f"{self._cell(column, row)}, where {seen!r} may be the decimal mark or may separate "
            f"thousands. {cure}"
        )

    def _evident_mark(self, column: Column) -> str | None:
        """The mark of the first number that can be read in only one way."""
        if column not in self._marks:
            self._marks[column] = None
            chunks = column.cells.chunks if column.is_text else []
            for cells in [*(first[:100] for first in chunks[:1]), *chunks]:  # most tell at once
                cells = self._without_missing(column, cells).drop_null()
                point, comma = (pc.match_substring_regex(cells, _NUMBERS[m]) for m in ".,")
                if (row := pc.index(pc.xor(point, comma), True).as_py()) >= 0:
                    self._marks[column] = "." if point[row].as_py() else ","
                    break
        return self._marks[column]


def _plain_numbers(cells: pa.Array) -> pa.Array | None:
    """The quick way, for text that holds only numbers as programs write them."""
    with suppress(pa.ArrowInvalid):
        values = cells.cast(pa.float64())
        if not pc.is_nan(values).true_count:
            return values
    return None
