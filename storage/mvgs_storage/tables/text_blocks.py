"""The body of a text table, which Arrow splits into columns a block of lines at a time."""

import re
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import chain
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError
from mvgs_storage.tables.cell_text import BLANKS, restored
from mvgs_storage.tables.columns import text_array
from mvgs_storage.tables.delimited import SPACES, check_quoted_cells, open_quote, too_many_empty
from mvgs_storage.tables.layout import Layout, Row, is_comment, ragged_row
from mvgs_storage.tables.text import DelimitedText

Batch = tuple[np.ndarray, list[pa.Array]]  # row numbers, columns

_BLOCK_CHARACTERS = 1 << 20
_BATCH_CELLS = 200_000
_QUOTED = r'"(?:[^"]++|"")*+"'
_SPACE_RUN = re.compile(" {2,}")
_WORD = re.compile(rf"{_QUOTED}(?![^ \t])|[^ \t]+")
_LAST_ROW = "\x1e"  # put below a block: Arrow loses it if a quotation mark is still open


def text_batches(text: DelimitedText, name: str, limited: bool = True) -> Iterator[Batch]:
    """The rows below the header. Only a table that is held in memory need be `limited`.

    Cells are trimmed. Empty rows, comments and repeats of the header are skipped.
    """
    first, last_filled, size = text.next_line, text.next_line, 0
    # Each batch costs something per column, so wide tables take larger blocks.
    step = min(max(_BLOCK_CHARACTERS, 4_000 * len(text.layout.header)), 8 * _BLOCK_CHARACTERS)
    lines = "".join(text.pending)
    while lines := lines + text.stream.read(step) + text.stream.readline():
        while (block := _Block(lines, first, text, name)).is_in_quotes:
            lines += _to_next_quote(text.stream, block)
        size += len(lines)
        if limited and size > limits.MAX_TABLE_BYTES:
            raise InputError(f"{name} is past the limit of {limits.MAX_TABLE_BYTES:,} bytes.")
        numbers, columns = block.batch()
        first, lines = first + block.n_lines, ""
        if len(numbers):
            last_filled = numbers[-1]
            yield numbers, columns
        elif first - last_filled > limits.MAX_EMPTY_LINES:
            raise too_many_empty(name)


def row_batches(rows: Iterable[Row], name: str) -> Iterator[Batch]:
    """Rows that are already split, such as a sheet's, as batches of columns."""
    numbers: list[int] = []
    held: list[list[str]] = []
    size = 0
    for number, cells in chain(rows, [(0, [])]):
        if cells:
            numbers.append(number)
            held.append(cells)
            size += len(cells) + sum(map(len, cells)) // 50
        if held and (not cells or size > _BATCH_CELLS):
            columns = zip(*held, strict=True)
            yield np.array(numbers), [_restored(text_array(column, name)) for column in columns]
            numbers, held, size = [], [], 0


def _to_next_quote(stream: TextIO, block: "_Block") -> str:
    """The lines that may close the quoted cell in which a block ends."""
    more = ""
    while '"' not in more:
        line = stream.readline()
        if not line or block.last_row_size + len(more) > 2 * limits.MAX_CELL_CHARACTERS:
            raise open_quote(f"{block.name}, line {block.numbers[-1]}")
        more += line
    return more


class _Block:
    """Whole lines, from line `first` on, as Arrow splits them."""

    def __init__(self, lines: str, first: int, text: DelimitedText, name: str) -> None:
        self.name, self._layout, self._separator = name, text.layout, text.separator
        self._width = text.layout.margin + len(text.layout.header) + text.layout.padding
        if not lines.endswith("\n") or lines.endswith("\x1a\n"):  # DOS ends a file with ^Z
            lines = lines.removesuffix("\n").removesuffix("\x1a") + "\n"
        self._data = _tidied(lines, text.separator).encode()
        self._is_end = np.frombuffer(self._data, np.uint8) == ord("\n")
        self.n_lines = int(np.count_nonzero(self._is_end))
        ending = (_LAST_ROW + text.separator * (self._width - 1) + "\n").encode()
        table, self._misfits = self._split(self._data + ending)
        self.is_in_quotes = not len(table) or table[0][-1].as_py() != _LAST_ROW
        self._table = table if self.is_in_quotes else table[:-1]
        self._fits = np.ones(len(self._table) + len(self._misfits), bool)
        self._fits[[row.number - 1 for row in self._misfits]] = False
        self.numbers = first + self._first_lines()

    @property
    def last_row_size(self) -> int:
        return self._table[-1:].nbytes if self._fits[-1] else len(self._misfits[-1].text)

    def _split(self, data: bytes) -> tuple[pa.Table, list[csv.InvalidRow]]:
        """The rows of the usual width, and the others. Empty lines are no rows."""
        names, misfits = list(map(str, range(self._width))), []

        def set_aside(row: csv.InvalidRow) -> str:
            misfits.append(row)
            return "skip"

        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=self._separator,
                newlines_in_values=b'"' in data,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
        return table, misfits

    def _first_lines(self) -> np.ndarray:
        """The line, counted from 0, on which each row begins."""
        if len(self._fits) == self.n_lines:
            return np.arange(self.n_lines)
        filled = np.flatnonzero(np.diff(np.flatnonzero(self._is_end), prepend=-1) > 1)
        if len(self._fits) == len(filled):
            return filled
        heights = np.ones(len(self._fits), int)  # in lines that are not empty
        for column in self._table.columns:
            heights[self._fits] += pc.count_substring_regex(column, "\n+").to_numpy()
        heights[~self._fits] = [len(re.split("\n+", row.text)) for row in self._misfits]
        return filled[np.cumsum(heights) - heights]

    def batch(self) -> Batch:
        """The block's rows of data."""
        numbers, table = self._with_misfits()
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        blanks = {b" ", b"\t", b'"'} - {self._separator.encode()}
        if not self._data.isascii():
            columns = [pc.utf8_trim(column, BLANKS) for column in columns]
        elif any(blank in self._data for blank in blanks):
            columns = [pc.ascii_trim(column, " \t\n") for column in columns]
        lengths = np.array([pc.binary_length(column).to_numpy() for column in columns])
        self._check_cells(numbers, columns, lengths)
        is_data = _is_data(numbers, columns, lengths > 0, self._layout, self.name)
        columns = columns[self._layout.margin :][: len(self._layout.header)]
        if not is_data.all():
            numbers, columns = numbers[is_data], [column.filter(is_data) for column in columns]
        is_guarded = b"'" in self._data or b"=" in self._data
        return numbers, list(map(_restored, columns)) if is_guarded else columns

    def _with_misfits(self) -> tuple[np.ndarray, pa.Table]:
        """All rows, with those that differ only in empty cells at their end brought to size."""
        numbers, mended = self.numbers[self._fits].tolist() if self._misfits else [], []
        for number, row in zip(self.numbers[~self._fits], self._misfits, strict=True):
            bare = row.text.rstrip(BLANKS + self._separator)
            n_filled = row.actual_columns - row.text.count(self._separator, len(bare))
            if not bare.strip(f'"{BLANKS}{self._separator}') or is_comment([bare.lstrip('" \t')]):
                continue
            if n_filled > self._width or row.actual_columns < self._width - self._layout.padding:
                raise ragged_row(self.name, number, row.actual_columns, self._layout)
            numbers.append(number)
            mended.append(bare + self._separator * (self._width - n_filled))
        if not mended:
            return self.numbers[self._fits], self._table
        table = pa.concat_tables([self._table, self._split("\n".join([*mended, ""]).encode())[0]])
        return np.sort(numbers), table.take(np.argsort(numbers))

    def _check_cells(
        self, numbers: np.ndarray, columns: list[pa.Array], lengths: np.ndarray
    ) -> None:
        """Refuses a cell that is too long, or in which stray quotation marks enclose whole rows."""
        is_doubtful = lengths.max(axis=0) > limits.MAX_CELL_CHARACTERS
        if len(self._fits) < self.n_lines and b'"' in self._data:
            for column in columns:
                is_doubtful |= pc.count_substring(column, "\n").to_numpy() > 1
        for row in np.flatnonzero(is_doubtful):
            cells = [column[row].as_py() for column in columns]
            check_quoted_cells(cells, self._separator, f"{self.name}, line {numbers[row]}")


def _tidied(lines: str, separator: str) -> str:
    """The lines without the blanks that Arrow would take for cells, or for the start of one."""
    if separator != SPACES:
        if '"' not in lines or ' "' not in lines:  # one character is found much faster
            return lines
        return re.sub(rf"(?m)(^|{re.escape(separator)}) *({_QUOTED})", r"\1\2", lines)
    spaced = lines.replace("\t", " ")
    if "  " in spaced:
        spaced = _SPACE_RUN.sub(" ", spaced)
    spaced = spaced.replace("\n ", "\n").replace(" \n", "\n").removeprefix(" ")
    if '"' in lines and spaced != lines:  # quoted names keep their own blanks
        return "\n".join(" ".join(_WORD.findall(line)) for line in lines.split("\n"))
    return spaced


def _is_data(
    numbers: np.ndarray, columns: list[pa.Array], filled: np.ndarray, layout: Layout, name: str
) -> np.ndarray:
    """Whether each row is not empty, a comment or the header again.

    `filled` is columns x rows. A filled cell left or right of the table is refused.
    """
    start, stop = layout.margin, layout.margin + len(layout.header)
    is_outside = np.asarray(filled[:start].any(axis=0) | filled[stop:].any(axis=0))
    is_data = np.asarray(filled[start + 1 : stop].any(axis=0) & ~is_outside)
    if len(rows := np.flatnonzero(~is_data)):
        first = pc.if_else(filled[0, rows], columns[0].take(rows), columns[start].take(rows))
        remark = pc.match_substring_regex(first, "^(#|//)").to_numpy(zero_copy_only=False)
        for row in rows[is_outside[rows] & ~remark][:1]:
            raise ragged_row(name, numbers[row], len(columns), layout)
        is_data[rows] = filled[start, rows] & ~remark
    if pc.any(pc.equal(columns[stop - 1], layout.header[-1])).as_py():
        is_header = reduce(pc.and_, map(pc.equal, columns[start:stop], layout.header))
        is_data &= ~is_header.to_numpy(zero_copy_only=False)
    return is_data


def _restored(cells: pa.Array) -> pa.Array:
    if pc.any(pc.or_(pc.starts_with(cells, "'"), pc.starts_with(cells, '="'))).as_py():
        return pa.array(list(map(restored, cells.to_pylist())), pa.string())
    return cells
