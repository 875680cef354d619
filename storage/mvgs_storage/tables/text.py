"""Text files and tables as people save them, read row by row."""

import codecs
import re
import zipfile
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import TextIO

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.files.compression import PathLike, readable_file
from mvgs_storage.files.decoding import open_text
from mvgs_storage.tables.cell_text import cell_text, listed, restored
from mvgs_storage.tables.delimited import NO_SEPARATOR, find_separator, is_list, split_lines
from mvgs_storage.tables.layout import (
    LONG_PREAMBLE,
    HeaderTest,
    Hints,
    Layout,
    Row,
    conform,
    find_layout,
    usual_width,
)

_NO_HINTS = Hints()
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 500_000
_TWO_CELLS = re.compile(r"[^\s,;|] *[\t,;|]+ *[^\s,;|]")
ONE_SHEET = "save the one that is meant as a file of its own."  # where no option names a sheet
_GENOTYPE_SHEET = (
    "give --sheet. In `fit` and `cv` that option is for the records, so import the genotypes "
    "first: mvgs import BOOK.xlsx --sheet NAME --out lines.zarr"
)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Decided byte by byte, since the first accent may come after a million plain lines.
codecs.register_error("mvgs-windows", _as_windows_text)


def table_format(path: PathLike) -> str:
    """'xlsx', 'parquet' or 'text', by the file's content."""
    file = readable_file(path)
    with file.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"PAR1") and not start.isalnum() and min(start) < 32 and start[4] != 9:
        return "parquet"
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
        try:
            with zipfile.ZipFile(file) as archive:
                return "xlsx" if "[Content_Types].xml" in archive.namelist() else "text"
        except zipfile.BadZipFile as error:
            raise InputError(f"{path} is damaged ({error}).") from None
    return "text"


@dataclass(frozen=True)
class DelimitedText:
    """An open text table: `pending`, then `stream`, hold the lines from `next_line` on."""

    layout: Layout
    separator: str
    pending: list[str]
    stream: TextIO
    next_line: int


@contextmanager
def open_delimited(path: PathLike, hints: Hints = _NO_HINTS) -> Iterator[DelimitedText]:
    """Opens a text table and reads past its header, which `find_layout` finds."""
    with open_text(path) as stream:
        lines = _first_lines(stream, str(path))
        start, n_sampled = _table_lines(lines, stream)
        judged = [line for line in lines[start:n_sampled] if line.strip()]
        if hints.is_header:  # a few comments would outweigh a few rows
            judged = [line for line in judged if not line.startswith("#")] or judged
        separator = find_separator(judged)
        if hints.may_be_list and is_list(judged, separator, hints.is_header):
            separator = NO_SEPARATOR

        def remembered() -> Iterator[str]:
            yield from lines[:]
            for line in stream:  # only while a quoted cell or a run of empty rows goes on
                lines.append(line)
                yield line

        sample: list[Row] = []
        ends = {}
        taken = 0

        def counted() -> Iterator[str]:
            nonlocal taken
            for line in remembered():
                taken += 1
                yield line

        for number, cells in split_lines(counted(), separator, str(path)):
            sample.append((number, cells))
            ends[number] = taken
            if taken >= n_sampled:
                break
        layout = find_layout(sample, str(path), hints)
        end = ends.get(layout.header_line, layout.header_line)
        del sample
        yield DelimitedText(layout, separator, lines[end:], stream, end + 1)


def peek_layout(path: PathLike, is_header: HeaderTest | None = None) -> Layout | None:
    """The header of a text table, from its first lines alone. None for any other file."""
    with suppress(InputError):
        if table_format(path) == "text":
            with open_delimited(path, Hints(is_header=is_header)) as text:
                return text.layout
    return None


def _first_lines(stream: TextIO, name: str) -> list[str]:
    lines: list[str] = []
    filled = size = 0
    for line in stream:
        lines.append(line)
        size += len(line)
        filled += bool(line.strip(",;| \t\n")) and not line.startswith("#")
        if filled >= _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and _ends_in_rows(lines)):
            break
        if len(lines) - filled > limits.MAX_EMPTY_LINES or size > 2 * limits.MAX_LINE_BYTES:
            break
    return lines


def _table_lines(lines: list[str], stream: TextIO) -> tuple[int, int]:
    """Which of the lines to judge the table by. If all may be titles, it reads more of them."""
    n_first = len(lines)
    n_comments = sum(1 for _ in takewhile(lambda line: line.startswith("#"), lines))
    if LONG_PREAMBLE <= n_comments < n_first:
        return n_comments, n_first
    first = (line for line in lines if line.strip() and not line.startswith("#"))
    if n_first < LONG_PREAMBLE or any(map(_TWO_CELLS.search, islice(first, LONG_PREAMBLE))):
        return 0, n_first
    lines += stream.readlines(_SAMPLE_CHARACTERS)
    words = usual_width([line.split() for line in lines[:LONG_PREAMBLE]])[0]
    run = 0
    for at, line in enumerate(lines):
        # In a table split by spaces, a comma is a decimal mark or part of a name.
        is_spaced = words > 1 and len(line.split()) == words and " " in line
        is_row = not is_spaced and _TWO_CELLS.search(line) and not line.startswith("#")
        run = run + 1 if is_row else 0
        if run == 3:
            return at - 2, min(at + _SAMPLE_ROWS, len(lines))
    return 0, n_first


def _ends_in_rows(lines: list[str]) -> bool:
    """Whether the last three lines are alike in length, so that none is a title."""
    lengths = [len(line) for line in lines[-3:]]
    return len(lengths) == 3 and 50 * min(lengths) > max(lengths)


def stream_rows(
    path: PathLike,
    sheet: str | None = None,
    *,
    expected: Collection[str] = (),
    notes: Notes | None = None,
    sheet_advice: str = _GENOTYPE_SHEET,
    memory: int | None = None,
) -> Generator[Row, None, None]:
    """(line number, trimmed cells) of a text, xlsx or Parquet table, the header first.

    Title lines and empty rows are skipped, and all rows are as wide as the header. A column of
    row names has the header "". `expected` column names help to find the sheet and the header;
    `sheet_advice` tells the user what to do if several sheets fit. A sheet is loaded whole, and
    must fit in `memory`.
    """
    kind = table_format(path)
    if sheet is not None and kind != "xlsx":
        raise InputError(f"--sheet is for workbooks, and {path} is not one.")
    if kind == "parquet":
        yield from _parquet_rows(path)
    elif kind == "xlsx":
        from mvgs_storage.tables.workbooks import open_workbook

        with open_workbook(path, notes or Notes(), memory) as book:
            titles = book.choose([] if sheet is None else [sheet], expected, sheet_advice)
            if len(titles) > 1:
                raise InputError(f"{path}: give --sheet one of {listed(titles, 12)}.")
            layout, rows = book.table(titles[0], Hints(expected), str(path))
            yield layout.header_line, layout.header
            yield from _with_names_restored(rows)
    else:
        with open_delimited(path, Hints(expected)) as text:
            yield text.layout.header_line, text.layout.header
            lines = chain(text.pending, text.stream)
            rows = split_lines(lines, text.separator, str(path), text.next_line)
            yield from _with_names_restored(conform(rows, text.layout, str(path)))


def _with_names_restored(rows: Iterator[Row]) -> Iterator[Row]:
    for number, cells in rows:
        # In a row of a million dosages, only the first cells can be names.
        cells[:16] = map(restored, cells[:16])
        yield number, cells


def _parquet_rows(path: PathLike) -> Iterator[Row]:
    from mvgs_storage.tables.parquet import open_parquet

    with open_parquet(path) as (header, batches):
        yield 0, header
        number = 0
        for batch in batches:
            for values in zip(*(column.to_pylist() for column in batch), strict=True):
                number += 1
                if any(cells := list(map(cell_text, values))):
                    yield number, cells
