"""A table in memory. Cells stay text until a column's role is known, so 007 is never 7."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, suggestion
from mvgs_storage.tables.cell_text import BLANKS, cell_text, listed

_NESTED = "(not a single value)"


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pa.ChunkedArray  # trimmed text, or numbers where the source has types
    # In a table made from another, the row number of each cell if that is not its row's.
    rows: np.ndarray | None = None

    @property
    def is_text(self) -> bool:
        return bool(self.cells.type == pa.string())

    def text(self, row: int) -> str:
        return cell_text(self.cells[int(row)].as_py())

    def labels(self) -> pd.Categorical:
        """The cells as names; an empty cell has the name ''."""
        encoded = pc.dictionary_encode(self.cells, null_encoding="encode")
        if not encoded.num_chunks:
            return pd.Categorical([])
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
        names = encoded.chunks[-1].dictionary.to_pylist()
        if not self.is_text:  # 0 and -0, or null and NaN, have one name
            merged, names = pd.factorize(np.array(list(map(cell_text, names)), object))
            codes = merged.astype(np.int32)[codes]
        return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object), validate=False)

    def sample(self, size: int) -> list[str]:
        """The text of cells from all over the column."""
        step = max(len(self.cells) // size, 1)
        taken = (chunk[::step].to_pylist() for chunk in self.cells.chunks)
        return [cell_text(value) for values in taken for value in values]

    def take(self, rows: np.ndarray) -> "Column":
        """The cells of these rows, with an empty one for -1."""
        cells = self.cells.take(pa.array(rows, mask=rows < 0))
        return Column(self.name, cells.fill_null("") if self.is_text else cells)

    def pieces(self) -> Iterator[tuple[slice, pa.Array]]:
        start = 0
        for chunk in self.cells.chunks:
            yield slice(start, start + len(chunk)), chunk
            start += len(chunk)


@dataclass(frozen=True)
class Table:
    name: str  # for messages
    header: list[str]  # of all columns, also those that were not kept
    columns: list[Column]
    row_numbers: np.ndarray  # where each row stands in the source
    row_word: str = "line"
    separator: str | None = None
    titles: list[list[str]] = field(default_factory=list)
    # What a phenotype store was imported with.
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    sheets: pd.Categorical | None = None  # per row, where several sheets were stacked
    header_parts: dict[str, list[str]] = field(default_factory=dict)  # of a header of several rows
    has_header: bool = True  # if not, the columns are 'column 1', 'column 2', ...

    @property
    def n_rows(self) -> int:
        return len(self.row_numbers)

    def place(self, row: int, column: Column | None = None) -> str:
        return f"{self.name}, {self.spot(row, column)}"

    def spot(self, row: int, column: Column | None = None) -> str:
        """Where the user finds a row, or its cell in a column, such as "line 12"."""
        numbers = self.row_numbers if column is None or column.rows is None else column.rows
        return spot(self.row_word, numbers, self.sheets, row)

    def find(self, name: str) -> Column | None:
        """The column of this name, or else of this name in another case."""
        name = name.strip()
        found = [column for column in self.columns if column.name == name] or [
            column for column in self.columns if column.name.casefold() == name.casefold()
        ]
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns named {name!r}; rename them.")
        return found[0] if found else None

    def column(self, name: str, option: str = "") -> Column:
        if (column := self.find(name)) is not None:
            return column
        hint = suggestion(name, self.header)
        if "," in name and all(part.strip() in self.header for part in name.split(",")):
            hint = f" Repeat {option or 'the option'} for each column."
        raise InputError(
            f"{self.name} has no column {name!r}{f' ({option})' if option else ''}.{hint} "
            f"Its columns are {listed(self.header, 12)}."
        )


def spot(row_word: str, numbers: np.ndarray, sheets: pd.Categorical | None, row: int) -> str:
    sheet = "" if sheets is None else f" of the {sheets.categories.name} {sheets[row]!r}"
    return f"{row_word} {numbers[row]}{sheet}"


def typed_cells(values: Any, place: str) -> pa.Array:
    """A pandas or Arrow column as numbers if it has such a type, and otherwise as text."""
    if not isinstance(values, pa.Array):
        if values.dtype.kind not in "iuf":
            return _objects_as_text(values, place)
        values = pa.array(pd.Series(values).array.copy(), from_pandas=True)
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_integer(values.type):
        return values
    if pa.types.is_floating(values.type):
        return values.cast(pa.float64())
    if pa.types.is_dictionary(values.type) and values.type.value_type == pa.string():
        names = pa.concat_arrays([pc.utf8_trim(values.dictionary, BLANKS), pa.array([""])])
        codes = values.indices.cast(pa.int32()).fill_null(len(names) - 1)
        return _expanded(names, codes.to_numpy(), place)
    if pa.types.is_nested(values.type):
        return pa.repeat(_NESTED, len(values))
    return _objects_as_text(values.to_pandas(integer_object_nulls=True), place)


def _objects_as_text(values: pd.Series, place: str) -> pa.Array:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        return pa.repeat(_NESTED, len(values))
    names = text_array([*map(cell_text, distinct.tolist()), ""], place)
    return _expanded(names, codes % len(names), place)


def _expanded(names: pa.Array, codes: np.ndarray, place: str) -> pa.Array:
    """`names[codes]`, unless a few long names would fill the memory."""
    if pc.max(pc.utf8_length(names)).as_py() > limits.MAX_CELL_CHARACTERS:
        raise InputError(
            f"{place}: a cell is longer than the limit of {limits.MAX_CELL_CHARACTERS:,} "
            "characters."
        )
    if pc.binary_length(names).to_numpy()[codes].sum(dtype=np.int64) > limits.FREE_EXPANSION_BYTES:
        raise InputError(
            f"{place}: {len(codes):,} cells of a column expand past the limit of "
            f"{limits.FREE_EXPANSION_BYTES:,} bytes."
        )
    return names.take(codes)


def text_array(texts: Sequence[str], place: str) -> pa.Array:
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:
        raise InputError(f"{place} holds text that is not valid Unicode.") from None
