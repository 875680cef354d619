"""Relationship matrices as users have them: a square, a triangle or pairs; PLINK's or GCTA's."""

import os
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import TooLittleMemory, refusal, require
from mvgs_storage.files.compression import readable_file
from mvgs_storage.files.decoding import open_text
from mvgs_storage.tables.cell_text import (
    canonical,
    cell_text,
    folded,
    listed,
    looks_missing,
    looks_numeric,
)
from mvgs_storage.tables.delimited import SPACES, split_lines
from mvgs_storage.tables.layout import Row
from mvgs_storage.tables.text import ONE_SHEET, stream_rows, table_format
from mvgs_storage.tables.unique_names import checked_lines

Matrix = tuple[list[str], np.ndarray]  # names; values with NaN where the source has none

_ASYMMETRY = 2e-3  # of the mean diagonal: what rounding to three decimals can leave
_ROWS_AT_ONCE = 256
_ROWS_JUDGED = 6
_PAIRS_AT_ONCE = 1_000_000
_BYTES_PER_PAIR = 40  # two positions, a value and a line number, and the checks on them
_HELD_PER_PAIR = 24  # without the checks


def read_kinship(
    source: Any, notes: Notes, memory: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The names of the lines and their symmetric float64 matrix, from a file or labelled array."""
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        name = "The kinship matrix"
        lines, values = _from_frame(source, name, notes, memory)
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        lines, values = _from_file(name, notes, memory)
    else:
        raise InputError(
            f"A kinship must be a file or a DataFrame with the names of the lines, not a "
            f"{type(source).__name__}: lines are never matched by position."
        )
    names = checked_lines(lines, name, notes)
    _drop_zero_triangle(values, name, notes)
    _make_symmetric(values, names, name)
    return names, values


def _from_file(path: str, notes: Notes, memory: int | None) -> Matrix:
    readable_file(path)
    if path.endswith((".grm.bin", ".rel.bin")):
        return _from_binary(path, _listed_lines(path.removesuffix(".bin") + ".id"), memory)
    stem = path.removesuffix(".zst").removesuffix(".gz")
    if stem.endswith(".sp"):  # GCTA's sparse GRM
        if not os.path.isfile(companion := stem.removesuffix(".sp") + ".id"):
            raise InputError(f"{path} numbers its lines; their names must be in {companion}.")
        return _from_positions(path, _listed_lines(companion), memory, first=0)
    if os.path.isfile(companion := stem + ".id"):
        return _from_plink_text(path, _listed_lines(companion), memory)
    if table_format(path) == "text" and (separator := _triangle_separator(path)):
        return _from_triangle(path, separator, memory)
    with closing(stream_rows(path, notes=notes, sheet_advice=ONE_SHEET, memory=memory)) as rows:
        return _from_rows(rows, path, notes, memory)


def _triangle_separator(path: str) -> str | None:
    """The separator by which each of the first rows has one cell more than the last, or less."""
    with open_text(path) as stream:
        lines = list(islice(filter(str.strip, stream), _ROWS_JUDGED))[1:]  # below any header
    for separator in ("\t", ";", ",", SPACES):
        widths = [len(line.split(None if separator == SPACES else separator)) for line in lines]
        if len(widths) > 2 and set(np.diff(widths)) in ({1}, {-1}):
            return separator
    return None


def _from_triangle(path: str, separator: str, memory: int | None) -> Matrix:
    """Rows of a name and its values up to the diagonal, or from it; perhaps below a header."""

    def rows() -> Iterator[Row]:
        with open_text(path) as stream:
            for number, cells in split_lines(stream, separator, path):
                yield number, cells if cells[-1] else cells[:-1]

    # The first pass finds the size, so that the matrix is allocated once.
    shape = [(cells[0], len(cells) - 1) for _, cells in rows()]
    is_lower = shape[2][1] > shape[1][1]
    n_above = int(shape[1][1] - shape[0][1] != (1 if is_lower else -1) or shape[0][1] == 0)
    names = [name for name, _ in shape[n_above:]]
    if any(looks_numeric(name) and not name.isdigit() for name in names):
        raise _nameless(path)
    values = _allocate(len(names), path, memory)
    for row, (number, cells) in enumerate(islice(rows(), n_above, None)):
        span = slice(0, row + 1) if is_lower else slice(row, len(names))
        if len(cells) - 1 != span.stop - span.start:
            raise InputError(
                f"{path}, line {number}: {len(cells) - 1:,} values, where a triangle of "
                f"{len(names):,} lines with its diagonal has {span.stop - span.start:,}."
            )
        values[row, span] = _numbers(cells[1:], f"{path}, line {number}")
    if n_above and shape[0][1]:
        header = next(rows())[1][-len(names) :]
        if len(header) != len(names):
            raise _not_square(path, f"{len(names):,}", len(header))
        if set(header) == set(names) and header != names:
            raise InputError(f"{path}: the triangle's rows and columns differ in order.")
        _aligned(names, header, values, path)
    return names, values


def _from_frame(frame: pd.DataFrame, name: str, notes: Notes, memory: int | None) -> Matrix:
    header = list(map(cell_text, frame.columns))
    if isinstance(frame.columns, pd.RangeIndex) and isinstance(frame.index, pd.RangeIndex):
        raise _nameless(name)
    if isinstance(frame.index, pd.RangeIndex) and header != list(map(str, frame.index)):
        body = frame.itertuples(index=False, name=None)
    elif all(dtype.kind in "iuf" for dtype in frame.dtypes) and len(header) == len(frame):
        values = _allocate(len(frame), name, memory)
        values[:] = frame.to_numpy(float, na_value=np.nan)
        return _aligned(list(map(cell_text, frame.index)), header, values, name)
    else:
        header, body = ["", *header], frame.itertuples(name=None)
    rows = chain([header], (list(map(cell_text, row)) for row in body))
    return _from_rows(enumerate(rows), name, notes, memory)


def _from_rows(rows: Iterator[Row], name: str, notes: Notes, memory: int | None) -> Matrix:
    """A table, whose shape tells if it has names above, on the left or both."""
    first = next(rows)
    header = first[1]
    if len(header) == 4 and not header[0]:  # three lines, or pairs after R's row numbers
        start = list(islice(rows, 4))
        rows = chain(start, rows)
        if len(start) == 4:
            header, rows = header[1:], ((number, cells[1:]) for number, cells in rows)
    if len(header) == 3:
        body = chain([first], rows) if looks_numeric(header[2]) else rows
        return _from_pairs(body, name, notes, memory)
    size = len(header) - 1
    # The first cell is a corner such as 'id', or else the first of the names.
    values = _allocate(size + 1, name, memory, spare=not any(map(str.isdigit, header[0])))
    left: list[Row] = []
    for number, cells in rows:
        if len(left) > size:
            raise _not_square(name, "more", len(header))
        values[len(left), 1:] = _numbers(cells[1:], f"{name}, line {number}")
        left.append((number, cells[:1]))
    names = [cells[0] for _, cells in left]
    if len(left) == size + 1:
        values[:, 0] = [_numbers(cells, f"{name}, line {number}")[0] for number, cells in left]
        return header, values
    if all(map(looks_numeric, [header[0], *names])) and (
        len(left) == size or not all(map(str.isdigit, names))
    ):
        raise _nameless(name)
    if len(left) == size:
        return _aligned(names, header[1:], values[:size, 1:].copy(), name)
    if len(left) == size - 1 and not set(names) <= set(header[1:]):
        top = _numbers(header[1:], f"{name}, line {first[0]}")
        return [header[0], *names], np.vstack([top, values[: size - 1, 1:]])
    raise _not_square(name, f"{len(left):,}", len(header))


def _from_pairs(rows: Iterable[Row], name: str, notes: Notes, memory: int | None) -> Matrix:
    """Rows of two names and a value."""
    places: dict[str, int] = {}

    def place(line: str, _: str) -> int:
        position = places.setdefault(canonical(line), len(places))
        _check_size(len(places), name)
        return position

    pairs = _Pairs(rows, place, name, memory)
    lines = list(places)
    values, n_absent = pairs.matrix(lines)
    if n_absent:
        notes.warn(f"{name}: {n_absent:,} pairs are not listed, and count as unrelated.")
    if set(lines) == set(map(str, range(len(lines)))):
        notes.warn(
            f"{name}: the numbers 0 to {len(lines) - 1} were read as names of lines. If they are "
            "positions, list the names in a file of the same name plus '.id'."
        )
    return lines, values


def _from_positions(path: str, lines: list[str], memory: int | None, first: int | None) -> Matrix:
    """Rows of two positions in `lines` and a value, as in a sparse GRM.

    The positions count from `first`; if that is None, the diagonal shows whether from 0 or 1.
    """

    def position(cell: str, place: str) -> int:
        if not (cell.isdecimal() and len(cell) < 10 and int(cell) < len(lines) + (first != 0)):
            raise InputError(
                f"{place}: {cell[:60]!r} is no position among the {len(lines):,} lines in its "
                ".id file."
            )
        return int(cell)

    _check_size(len(lines), path)
    with closing(stream_rows(path)) as rows:
        top = next(rows)
        if len(top[1]) != 3:
            raise InputError(f"{path}, line {top[0]}: a row needs two positions and a value.")
        pairs = _Pairs(
            chain([top] if looks_numeric(top[1][2]) else [], rows), position, path, memory
        )
    if first is None and pairs.positions.min(initial=1) > 0:
        pairs.positions -= 1
    if pairs.positions.max(initial=0) >= len(lines):
        raise InputError(f"{path} numbers more lines than the {len(lines):,} in its .id file.")
    return lines, pairs.matrix(lines)[0]


class _Pairs:
    """Rows of two lines and a value; `position` numbers a line, given its cell and place."""

    def __init__(
        self,
        rows: Iterable[Row],
        position: Callable[[str, str], int],
        name: str,
        memory: int | None,
    ) -> None:
        positions, values, self._numbers = array("i"), array("d"), array("q")
        spare, task = _BYTES_PER_PAIR * _PAIRS_AT_ONCE, f"Reading the pairs in {name}"
        n_left = size = 0
        is_full = False  # then the rest is only counted, to name a cap for all of it
        for number, (first, second, cell) in rows:
            place = f"{name}, line {number}"
            pair = position(first, place), position(second, place)
            if is_full:
                n_left, size = n_left + 1, max(size, pair[0] + 1, pair[1] + 1)
                continue
            positions.extend(pair)
            values.append(_number(cell, place))
            self._numbers.append(number)
            if len(values) % _PAIRS_AT_ONCE == 0:
                try:
                    require(spare, memory, task)
                except TooLittleMemory:
                    is_full, size = True, max(positions) + 1
        if is_full:
            needed = spare + _HELD_PER_PAIR * n_left + _matrix_bytes(size, len(values) + n_left)
            raise refusal(needed, memory, task)
        self.positions = np.frombuffer(positions, np.intc).reshape(-1, 2)
        self._values, self._name, self._memory = np.frombuffer(values), name, memory

    def matrix(self, lines: list[str]) -> tuple[np.ndarray, int]:
        """The values, with 0 for the pairs of different lines that are absent, and their count."""
        values = _allocate(len(lines), self._name, self._memory, n_pairs=len(self._values))
        for start in range(0, len(self._values), _PAIRS_AT_ONCE):
            first, second = self.positions[start : start + _PAIRS_AT_ONCE].T
            given, earlier = self._values[start : start + _PAIRS_AT_ONCE], values[first, second]
            values[first, second] = given
            wrong = (values[first, second] != given) | (np.abs(earlier - given) > 0)
            if wrong.any():
                at = start + int(wrong.argmax())
                pair = listed(lines[line] for line in self.positions[at])
                raise InputError(
                    f"{self._name}, line {self._numbers[at]}: the pair {pair} has no value, or a "
                    "second one."
                )
        n_absent = 0
        for row, (across, down) in enumerate(zip(values, values.T, strict=True)):
            absent = np.isnan(across[:row]) & np.isnan(down[:row])
            across[:row][absent] = down[:row][absent] = 0.0
            n_absent += int(absent.sum())
        return values, n_absent


def _listed_lines(path: str) -> list[str]:
    """The names in PLINK's or GCTA's .id file: IID, or FID_IID where that repeats."""
    with open_text(path) as stream:
        rows = [cells for _, cells in split_lines(stream, SPACES, path)]
    position = 1
    if rows and rows[0][0] in ("#FID", "#IID"):
        position = int(rows.pop(0)[0] == "#FID")
    names = [cells[: position + 1][-1] for cells in rows]
    return names if len(set(names)) == len(names) else ["_".join(cells[:2]) for cells in rows]


def _from_binary(path: str, lines: list[str], memory: int | None) -> Matrix:
    size, n_bytes = len(lines), os.path.getsize(path)
    values = _allocate(size, path, memory)
    for lengths in (range(1, size + 1), [size] * size):
        for dtype in map(np.dtype, ("<f4", "<f8")):
            if sum(lengths) * dtype.itemsize == n_bytes:
                with open(path, "rb") as file:
                    for row, length in zip(values, lengths, strict=True):
                        row[:length] = np.fromfile(file, dtype, length)
                _drop_zero_triangle(values, path, Notes(silent=True))  # PLINK's square0
                return lines, values
    raise InputError(
        f"{path} has {n_bytes:,} bytes, which is no matrix of the {size:,} lines in its .id file. "
        "Is it cut short?"
    )


def _from_plink_text(path: str, lines: list[str], memory: int | None) -> Matrix:
    """A square or lower triangle (.rel), or rows of two positions, a count and a value (.grm)."""
    size = len(lines)
    with open_text(path) as stream:
        start = [
            re.split(r"[\s,;]+", line.strip()) for line in islice(filter(str.strip, stream), 4)
        ]
    if {len(cells) for cells in start} == {3} and (size != 3 or len(start) > 3):
        return _from_positions(path, lines, memory, first=None)
    values = _allocate(size, path, memory)
    filled = 0
    with open_text(path) as stream:
        for number, cells in split_lines(stream, SPACES, path):
            place = f"{path}, line {number}"
            row = _numbers(cells, place)
            if ".grm" in os.path.basename(path):
                if len(row) != 4 or not 1 <= row[1] <= row[0] <= size:
                    raise InputError(f"{place} is no pair of the {size:,} lines in its .id file.")
                values[int(row[0]) - 1, int(row[1]) - 1] = row[3]
            elif filled < size and len(row) in (filled + 1, size):
                # PLINK's square0 fills the upper triangle with zeros.
                length = len(row) if row[filled + 1 :].any() else filled + 1
                values[filled, :length] = row[:length]
                filled += 1
            else:
                raise InputError(f"{place} does not fit the {size:,} lines in its .id file.")
    return lines, values


def _check_size(n_lines: int, name: str) -> None:
    if n_lines > limits.MAX_KINSHIP_LINES:
        raise InputError(f"{name} has more than the limit of {limits.MAX_KINSHIP_LINES:,} lines.")


def _allocate(
    size: int, name: str, memory: int | None, spare: bool = False, n_pairs: int = 0
) -> np.ndarray:
    """A matrix of NaN; with `spare`, one of its rows may turn out to be no line."""
    _check_size(size - spare, name)
    task = f"Reading a kinship of about {size:,} lines"
    require(_matrix_bytes(size, n_pairs), memory, task)
    return np.full((size, size), np.nan)


def _matrix_bytes(size: int, n_pairs: int) -> int:
    """With two copies while it is checked, by when any pairs that it was read from are gone."""
    return 8 * size**2 + max(16 * size**2 - _HELD_PER_PAIR * n_pairs, 0)


def _numbers(cells: list[str], place: str) -> np.ndarray:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([_number(cell, place) for cell in cells])


def _number(cell: str, place: str) -> float:
    """Relationships are never thousands, so a comma is a decimal mark."""
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        if looks_missing(cell):
            return np.nan
        raise InputError(
            f"{place}: the relationship {cell[:60]!r} is not a number. A matrix has names only in "
            "its first row and column; a list of pairs has two names and a value."
        ) from None


def _aligned(rows: list[str], columns: list[str], values: np.ndarray, name: str) -> Matrix:
    """The matrix with its columns in the order of its rows."""
    if len(set(rows)) == len(rows) and set(rows) == set(columns):
        order = pd.Index(columns).get_indexer(pd.Index(rows))
        for start in range(0, len(values) * (rows != columns), _ROWS_AT_ONCE):
            values[start : start + _ROWS_AT_ONCE] = values[start : start + _ROWS_AT_ONCE, order]
        return rows, values
    for position, (row, column) in enumerate(zip(rows, columns, strict=True), 1):
        # R renames the column 33-16 to X33.16, and calls unnamed columns V1, V2 and so on.
        if _letters(column) not in (_letters(row), "x" + _letters(row), f"v{position}"):
            raise InputError(
                f"{name}: rows and columns do not name the same lines; number {position:,} is "
                f"{row[:60]!r} among the rows and {column[:60]!r} among the columns."
            )
    return rows, values


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, folded(name)))


def _drop_zero_triangle(values: np.ndarray, name: str, notes: Notes) -> None:
    """In place: zeros that only pad one triangle to a square become NaN."""

    def is_padding(side: np.ndarray) -> bool:
        return not any(row[at + 1 :].any() for at, row in enumerate(side))

    for side, other, where in ((values, values.T, "above"), (values.T, values, "below")):
        if is_padding(side) and not is_padding(other) and not np.isnan(other[0, 1:]).any():
            for at, row in enumerate(side):
                row[at + 1 :] = np.nan
            notes.warn(f"{name}: the zeros {where} the diagonal were read as padding.")
            return


def _make_symmetric(values: np.ndarray, lines: np.ndarray, name: str) -> None:
    """In place: each element becomes the mean of itself and its mirror image, or the one given."""
    tolerance = _ASYMMETRY * np.abs(np.nan_to_num(values.diagonal(), posinf=0, neginf=0)).mean()
    for start in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        upper, lower = values[rows, start:], values[start:, rows].T
        low, high = np.fmin(upper, lower), np.fmax(upper, lower)
        lacking = ~((low > -1e100) & (high < 1e100))
        if (wrong := lacking if lacking.any() else high - low > tolerance).any():
            at = tuple(np.argwhere(wrong)[0])
            pair = f"{lines[start + at[0]]!r} and {lines[start + at[1]]!r}"
            if lacking.any():
                raise InputError(f"{name}: the relationship of {pair} is missing or infinite.")
            raise InputError(
                f"{name} is not symmetric: {pair} have both {low[at]:g} and {high[at]:g}."
            )
        upper[:] = lower[:] = (low + high) / 2


def _nameless(name: str) -> InputError:
    return InputError(
        f"{name} does not name its lines, and lines are never matched by position. Put their "
        "names in a first column, or one per line in a file of the same name plus '.id'."
    )


def _not_square(name: str, n_rows: str, width: int) -> InputError:
    return InputError(
        f"{name} is not a square matrix: a first row of {width:,} cells has {n_rows} rows below "
        "it. Is it cut short? A list of pairs needs three columns: two names and a value."
    )
