"""Telling which separator splits a table, and splitting single lines with it.

Lines are split one by one to find a table's layout, and in matrices of genotypes or kinships, whose
rows may have millions of cells. The rows of other tables go to `text_blocks`.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError
from mvgs_storage.tables.cell_text import trimmed
from mvgs_storage.tables.layout import HeaderTest, Row, usual_width

SPACES = " "  # any run of spaces and tabs
NO_SEPARATOR = "\x1f"  # of a list, whose lines are one cell each
# In a tie the earlier wins: commas and spaces also occur inside numbers and names.
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')


def find_separator(lines: list[str]) -> str:
    """The separator that gives the most lines one and the same number of cells."""
    lines = [line for line in lines[-200:] if line.strip()] if len(lines) > 400 else lines

    def agreement(separator: str) -> float:
        rows = [
            _split_leniently(line, separator)
            for line in lines
            if separator in line or (separator == SPACES and "\t" in line)
        ]
        width, count = usual_width(rows)
        # Half marks for a header without the column of row names, or a trailing separator.
        return count + 0.5 * any(abs(len(cells) - width) == 1 < len(cells) for cells in rows[:1])

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    # A tab-separated file with empty cells or a few ragged rows must not be split at spaces.
    best = max(_SEPARATORS, key=scores.__getitem__)
    if best == SPACES and scores["\t"] > 0.8 * scores[SPACES] and not _mixes_blanks(lines):
        return "\t"
    return best


def is_list(lines: list[str], separator: str, is_header: HeaderTest | None) -> bool:
    """Whether lines are one name each, though a title or some names hold the separator."""
    rows = [_split_leniently(line, separator) for line in lines if not line.startswith("#")]
    if separator == SPACES and not (is_header and any(is_header(r) for r in rows if r[1:])):
        return True
    return sum(len(cells) > 1 for cells in rows) <= len(rows) / 2


def _mixes_blanks(lines: list[str]) -> bool:
    """Whether the rows are split by tabs, but the header by spaces or by more tabs."""
    words = [line.split() for line in lines]
    width = usual_width(words)[0]
    header = next(line for line, cells in zip(lines, words, strict=True) if len(cells) == width)
    return len(header.split("\t")) != usual_width([line.split("\t") for line in lines])[0]


def _split_leniently(line: str, separator: str) -> list[str]:
    line = line.rstrip("\n")
    if separator == SPACES:
        return _split_words(line) or [""]
    return (re.sub(r'"[^"]*"', "x", line) if '"' in line else line).split(separator)


def _split_words(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    return [
        trimmed(word or quoted.replace('""', '"'))
        for quoted, word in _WORD.findall(line.rstrip("\n"))
    ]


def split_lines(lines: Iterable[str], separator: str, name: str, first: int = 1) -> Iterator[Row]:
    """The trimmed cells of each line that has any. A quoted cell may run over several lines."""
    numbered = enumerate(lines, first)
    last_filled = first
    for number, line in numbered:
        if len(line) > limits.MAX_COLUMNS and line.count(separator) > limits.MAX_COLUMNS:
            raise InputError(
                f"{name}, line {number}: more than the limit of {limits.MAX_COLUMNS:,} columns."
            )
        if separator == SPACES:
            cells = _split_words(line)
        elif '"' in line:
            cells = _split_quoted(line, numbered, separator, f"{name}, line {number}")
        elif " " in line or not line.isascii() or (separator != "\t" and "\t" in line):
            cells = list(map(trimmed, line.split(separator)))
        else:
            cells = line.rstrip("\n").split(separator)
        if len(line) > limits.MAX_CELL_CHARACTERS:
            check_cell_lengths(cells, f"{name}, line {number}")
        if any(cells) and cells != ["\x1a"]:  # DOS ends a file with ^Z
            last_filled = number
            yield number, cells
        elif number - last_filled > limits.MAX_EMPTY_LINES:
            raise too_many_empty(name)


def too_many_empty(name: str) -> InputError:
    return InputError(
        f"{name}: more than the limit of {limits.MAX_EMPTY_LINES:,} empty lines in a row."
    )


def open_quote(place: str) -> InputError:
    return InputError(
        f"{place}: a quotation mark is never closed, or a cell is longer than the limit of "
        f"{limits.MAX_CELL_CHARACTERS:,} characters."
    )


def check_cell_lengths(cells: list[str], place: str) -> None:
    if max(map(len, cells), default=0) > limits.MAX_CELL_CHARACTERS:
        raise InputError(
            f"{place}: a cell is longer than the limit of {limits.MAX_CELL_CHARACTERS:,} "
            "characters."
        )


def _split_quoted(
    line: str, rest: Iterator[tuple[int, str]], separator: str, place: str
) -> list[str]:
    def continuation() -> Iterator[str]:
        yield from (line for _, line in rest)
        raise csv.Error

    reader = csv.reader(chain([line], continuation()), delimiter=separator, skipinitialspace=True)
    try:
        cells = list(map(trimmed, next(reader)))
    except csv.Error:
        raise open_quote(place) from None
    if reader.line_num > 1:
        check_quoted_cells(cells, separator, place)
    return cells


def check_quoted_cells(cells: list[str], separator: str, place: str) -> None:
    """Refuses a row in which two stray quotation marks have swallowed the rows between them."""
    check_cell_lengths(cells, place)
    inner = [part for cell in cells for part in cell.split("\n")[1:-1]]
    if any(part.count(separator) == len(cells) - 1 > 0 for part in inner):
        raise InputError(f"{place}: a quotation mark opens a cell that holds whole rows.")
