"""Reading a whole table: text, xlsx, Parquet or a DataFrame."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import cell_text, listed
from mvgs_storage.tables.columns import Column, Table, typed_cells
from mvgs_storage.tables.layout import HeaderTest, Hints, Layout, report_skipped
from mvgs_storage.tables.text import ONE_SHEET, open_delimited, table_format
from mvgs_storage.tables.text_blocks import Batch, row_batches, text_batches

_BYTES_BETWEEN_CHECKS = 16_000_000
_FRAME_ROWS_AT_ONCE = 100_000
_SMALL_TABLE_CELLS = 1_000_000  # its unused columns are kept, to check the reading against
STACK_SHEETS = (
    "give --sheet. Repeat it to stack several, or give --sheet '*' for all; --env sheet then takes "
    "each for an environment."
)
_SHEET = "sheet"  # the column that tells stacked sheets apart

# Sees the header and each batch of a table, and gives the positions of the rows to hold.
Sieve = Callable[[list[str], Batch], np.ndarray]


@dataclass(frozen=True)
class Request:
    """Which columns of a table a caller needs, and how much memory they may take."""

    name: str
    only: frozenset[str] | None
    expected: frozenset[str]
    memory: int | None
    sieve: Sieve | None = None

    @classmethod
    def of(
        cls,
        source: Any,
        expected: Collection[str],
        only: Collection[str] | None,
        memory: int | None,
        sieve: Sieve | None = None,
    ) -> "Request":
        return cls(
            str(source) if isinstance(source, str | os.PathLike) else "The table",
            None if only is None else frozenset(name.strip().casefold() for name in only),
            frozenset(name.strip().casefold() for name in expected),
            memory,
            sieve,
        )

    def kept(self, header: list[str], n_rows: int) -> list[int]:
        """The columns to hold of a table with this many rows, or this many so far."""
        if len(header) > limits.MAX_TABLE_COLUMNS:
            raise InputError(
                f"{self.name} has {len(header):,} columns, past the limit of "
                f"{limits.MAX_TABLE_COLUMNS:,} for a table. Is it a genotype file?"
            )
        names = [name.casefold() for name in header]
        is_small = n_rows * len(header) <= _SMALL_TABLE_CELLS
        if self.only is None or is_small or not self.expected <= {*names, _SHEET}:
            return list(range(len(header)))
        return [at for at, name in enumerate(names) if name in self.only]


def read_table(
    source: Any,
    *,
    sheet: str | Sequence[str] | None = None,
    expected: Collection[str] = (),
    only: Collection[str] | None = None,
    notes: Notes | None = None,
    memory: int | None = None,
    sheet_advice: str = ONE_SHEET,
    is_header: HeaderTest | None = None,
    may_be_list: bool = False,
    sieve: Sieve | None = None,
) -> Table:
    """The table in `source`. Use `Table.column(name).labels()` and `numbers.NumberReader` on it.

    `expected` column names help to find the sheet and the header. With `only`, a large table that
    has the expected columns does not keep its others in memory. Several sheets are stacked, with
    their names in a column `sheet`; `sheet_advice` tells the user what to do if none is named
    and several fit. A `sieve` surveys a table that is too large to hold.

    With `is_header`, a file may have no header, and its rows may be commented out with #. The
    test is asked of the first rows. If it is unsure, a row is data where one of its cells recurs
    below, or is a number above numbers. If the file `may_be_list` of names, spaces split its lines
    only below a header, and a title may hold a comma.
    """
    request = Request.of(source, expected, only, memory, sieve)
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source), request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a file or a DataFrame, not a {type(source).__name__}.")
    kind, notes = table_format(source), notes or Notes()
    sheets = [sheet] if isinstance(sheet, str) else list(sheet or ())
    if sheets and kind != "xlsx":
        raise InputError(f"--sheet is for workbooks, and {source} is not one.")
    if kind == "parquet":
        return _from_parquet(source, request)
    hints = Hints(expected, is_header is None, is_header, may_be_list)
    if kind == "xlsx":
        table = _from_workbook(source, sheets, hints, request, notes, sheet_advice)
    else:
        with open_delimited(source, hints) as text:
            batches = text_batches(text, request.name)
            table = _laid_out(text.layout, batches, request, notes, separator=text.separator)
    return _without_comments(table, notes) if is_header else table


def _laid_out(
    layout: Layout, batches: Iterable[Batch], request: Request, notes: Notes, **details: Any
) -> Table:
    report_skipped(layout, request.name, notes)
    details |= {"titles": layout.titles, "header_parts": layout.parts}
    return collect(layout.header, batches, request, has_header=layout.has_header, **details)


def _without_comments(table: Table, notes: Notes) -> Table:
    """Without the rows that were commented out. '#12' is a name if another column has it too."""
    first, *others = table.columns
    if not pc.any(marked := pc.starts_with(first.cells, "#")).as_py():
        return table
    live = pc.invert(marked)
    if 2 * pc.sum(marked).as_py() > table.n_rows:  # this is how the names are written
        marked = pc.equal(first.cells, "#")
    for column in others:
        named = column.cells.filter(live).combine_chunks()
        marked = pc.and_not(marked, pc.is_in(first.cells, named))
    skipped = np.flatnonzero(marked.to_numpy())
    doubtful = [row for row in skipped.tolist() if first.text(row).strip("#")[:1].strip()]
    why = f"commented out with # in {table.name}"
    notes.drop("rows", why, len(doubtful), map(table.spot, doubtful))
    rows = np.delete(np.arange(table.n_rows), skipped)
    columns = [column.take(rows) for column in table.columns]
    return replace(table, columns=columns, row_numbers=table.row_numbers[rows])


def collect(
    header: list[str], batches: Iterable[Batch], request: Request, n_known: int = 0, **details: Any
) -> Table:
    """The batches' requested columns and rows, within the limits; `details` are the `Table`'s."""
    pieces: dict[int, list[pa.Array]] = {at: [] for at in request.kept(header, n_known)}
    numbers = []
    n_rows = size = checked = 0
    for row_numbers, columns in batches:
        if request.sieve:
            rows = request.sieve(header, (row_numbers, columns))
            row_numbers = row_numbers[rows]
            columns = [None if column is None else column.take(rows) for column in columns]
        numbers.append(row_numbers.astype(np.int32))
        n_rows += len(row_numbers)
        pieces = {at: pieces[at] for at in request.kept(header, max(n_rows, n_known))}
        for at, held in pieces.items():
            held.append(columns[at])
            size += columns[at].nbytes
        if n_rows > limits.MAX_TABLE_ROWS:
            raise InputError(
                f"{request.name} has more than the limit of {limits.MAX_TABLE_ROWS:,} rows."
            )
        if size > limits.MAX_TABLE_BYTES:
            raise InputError(
                f"{request.name} expands past the limit of {limits.MAX_TABLE_BYTES:,} bytes."
            )
        if size > checked + _BYTES_BETWEEN_CHECKS:
            checked = size
            task = f"Reading the first {n_rows:,} rows of {request.name}"
            require(_BYTES_BETWEEN_CHECKS, request.memory, task)
    if not n_rows:
        raise InputError(f"{request.name} has no rows below its header ({listed(header)}).")
    whole = [Column(header[at], pa.chunked_array(held)) for at, held in pieces.items()]
    return Table(request.name, header, whole, np.concatenate(numbers), **details)


def _from_workbook(
    path: Any,
    names: list[str],
    hints: Hints,
    request: Request,
    notes: Notes,
    advice: str,
) -> Table:
    from mvgs_storage.tables.workbooks import open_workbook

    tables = {}
    with open_workbook(path, notes, request.memory) as book:
        titles = book.choose(names, hints.expected, advice)
        if titles[1:]:
            hints = replace(hints, expected=[n for n in hints.expected if n.casefold() != _SHEET])
        for title in titles:
            part = replace(request, name=f"{path} (sheet {title!r})") if titles[1:] else request
            layout, rows = book.table(title, hints, part.name)
            batches = row_batches(rows, part.name)
            tables[title] = _laid_out(layout, batches, part, notes, row_word="row")
    return stacked(tables, request.name, notes) if titles[1:] else tables[titles[0]]


def stacked(tables: dict[str, Table], name: str, notes: Notes, word: str = _SHEET) -> Table:
    """The sheets' or tables' rows one below the other. Columns are matched by name."""
    header: dict[str, str] = {}
    for table in tables.values():
        for column in table.header:
            header.setdefault(column.casefold(), column)
    columns, partial = [], []
    for column in header.values():
        found = [table.find(column) for table in tables.values()]
        dropped = any(
            part is None and column.casefold() in map(str.casefold, table.header)
            for part, table in zip(found, tables.values(), strict=True)
        )
        if dropped:  # from a large sheet, as not needed
            continue
        if not all(found):
            partial.append(column)
        parts = [
            part.cells.chunks if part else [pa.repeat("", table.n_rows)]
            for part, table in zip(found, tables.values(), strict=True)
        ]
        chunks = list(chain.from_iterable(parts))
        if len({chunk.type for chunk in chunks}) > 1:  # as from DataFrames
            chunks = [
                pc.if_else(pc.is_null(c, nan_is_null=True), "", c.cast(pa.string())) for c in chunks
            ]
        columns.append(Column(column, pa.chunked_array(chunks)))
    if partial:
        notes.warn(
            f"{name}: not every {word} has {listed(partial)}; the others' cells are empty. "
            f"Name a column alike on all {word}s if it is the same."
        )
    codes = np.repeat(np.arange(len(tables)), [table.n_rows for table in tables.values()])
    if word not in header:
        header[word] = word
        columns.append(Column(word, pa.chunked_array([pa.array(list(tables)).take(codes)])))
    numbers = np.concatenate([table.row_numbers for table in tables.values()])
    sheets = pd.Categorical.from_codes(codes, pd.Index(list(tables), dtype=object, name=word))
    joined = {key: rows for table in tables.values() for key, rows in table.header_parts.items()}
    missing = tuple(dict.fromkeys(code for table in tables.values() for code in table.missing))
    details: dict[str, Any] = {"sheets": sheets, "header_parts": joined, "missing": missing}
    return Table(name, list(header.values()), columns, numbers, "row", **details)


def _from_frame(frame: pd.DataFrame, request: Request) -> Table:
    index = frame.index
    # An unnamed index of whole numbers may be mere positions, or may be the lines.
    plain = isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0
    levels = [] if plain else [index.get_level_values(i) for i in range(index.nlevels)]
    levels = [level for level in levels if level.name is None or level.name not in frame.columns]
    header = [_column_name(level.name) for level in levels] + list(map(_column_name, frame.columns))
    series = [*map(pd.Series, levels), *(column for _, column in frame.items())]
    kept = request.kept(header, len(frame))

    def batches() -> Iterator[Batch]:
        for start in range(0, len(frame), _FRAME_ROWS_AT_ONCE):
            stop = min(start + _FRAME_ROWS_AT_ONCE, len(frame))
            cells: list[Any] = [None] * len(header)
            for position in kept:
                cells[position] = typed_cells(series[position].iloc[start:stop], request.name)
            yield np.arange(start + 1, stop + 1), cells

    return collect(header, batches(), request, len(frame), row_word="row")


def _column_name(name: Any) -> str:
    return "_".join(filter(None, map(cell_text, name if isinstance(name, tuple) else [name])))


def _from_parquet(path: Any, request: Request) -> Table:
    from mvgs_storage.tables.parquet import open_parquet

    with open_parquet(path) as (header, parts):

        def batches() -> Iterator[Batch]:
            start = 1
            for part in parts:
                kept = set(request.kept(header, start - 1 + len(part[0])))
                cells = [
                    typed_cells(c, request.name) if i in kept else c for i, c in enumerate(part)
                ]
                yield np.arange(start, start + len(part[0])), cells
                start += len(part[0])

        return collect(header, batches(), request, row_word="row")
