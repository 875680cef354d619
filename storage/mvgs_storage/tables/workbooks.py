"""Sheets of xlsx workbooks, as rows of text."""

import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from typing import Any

import openpyxl
from openpyxl.utils.cell import range_boundaries

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.files.compression import PathLike, readable_file
from mvgs_storage.tables.cell_text import cell_text, listed, looks_numeric
from mvgs_storage.tables.delimited import check_cell_lengths
from mvgs_storage.tables.layout import Hints, Layout, Row, conform, find_layout
from mvgs_storage.tables.sheet_inspection import SheetFacts, inspect_workbook

ALL_SHEETS = "*"  # no sheet can have this name
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000


@contextmanager
def open_workbook(path: PathLike, notes: Notes) -> Iterator["Workbook"]:
    with readable_file(path).open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with _damage_reported(path):
            facts = inspect_workbook(zipfile.ZipFile(file), path)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield Workbook(book, facts, path, notes)


@contextmanager
def open_sheet(
    path: PathLike, sheet: str | None, expected: Collection[str], notes: Notes, advice: str
) -> Iterator[tuple[Layout, Iterator[Row]]]:
    """The layout and data rows of the named sheet, or of the one that holds the table."""
    with open_workbook(path, notes) as book:
        titles = book.choose([] if sheet is None else [sheet], expected, advice)
        if len(titles) > 1:
            raise InputError(f"{path}: give --sheet one of {listed(titles, 12)}.")
        yield book.table(titles[0], Hints(expected), str(path))


class Workbook:
    """An open workbook, whose sheets are read row by row."""

    def __init__(
        self, book: Any, facts: dict[str, SheetFacts], path: PathLike, notes: Notes
    ) -> None:
        self._sheets = {sheet.title: sheet for sheet in book.worksheets}
        self._facts, self._path, self._notes = facts, path, notes

    def choose(self, names: list[str], expected: Collection[str], advice: str) -> list[str]:
        """The titles of the named sheets, or else of the one with the `expected` columns.

        `advice` ends the refusal if several fit.
        """
        path, sheets = self._path, self._sheets
        if names and ALL_SHEETS not in names:
            if unknown := [name for name in names if name not in sheets]:
                raise InputError(
                    f"{path} has no sheet {unknown[0]!r}, only {listed(sheets, 12)}."
                    + suggestion(unknown[0], sheets)
                )
            return list(dict.fromkeys(names))
        if len(sheets) == 1:
            return list(sheets)
        samples = {
            title: [cells for _, cells in _sample(_rows(sheet, path))]
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
        }
        tables = [t for t, rows in samples.items() if sum(sum(map(bool, r)) > 1 for r in rows) > 1]
        if not tables:
            raise InputError(f"{path} has no sheet with a table.")
        if names or len(tables) == 1:
            return tables
        wanted = {column.casefold() for column in expected}
        fitting = [
            title
            for title in tables
            if any(wanted <= {cell.casefold() for cell in cells} for cells in samples[title])
        ]
        if len(fitting) != 1:
            raise InputError(f"{path} has tables on the sheets {listed(tables, 12)}; {advice}")
        self._notes.warn(f"Read only the sheet {fitting[0]!r} of {path}. For another, {advice}")
        return fitting

    def table(self, title: str, hints: Hints, name: str) -> tuple[Layout, Iterator[Row]]:
        """The layout and data rows of a sheet, which messages call `name`."""
        sheet = self._sheets[title]
        facts = self._facts.get(sheet._worksheet_path, SheetFacts())
        _check_formulas(facts, name, self._notes)
        rows = _rows(sheet, self._path)
        if hints.measured and facts.merged:
            rows = _unmerged(rows, facts.merged, name, self._notes)
        sample = _sample(rows)
        width = max((len(cells) for _, cells in sample), default=0)
        layout = find_layout(list(_padded(iter(sample), width)), name, hints)
        body = chain((row for row in sample if row[0] > layout.header_line), rows)
        return layout, conform(_padded(body, width), layout, name)


@contextmanager
def _damage_reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is damaged, or not an xlsx workbook ({error}).") from None


def _sample(rows: Iterator[Row]) -> list[Row]:
    """The first rows; lone cells above the table do not count."""
    sample, size, n_rows = [], 0, 0
    for row in rows:
        sample.append(row)
        size += len(row[1])
        n_rows += bool(n_rows) or sum(map(bool, row[1])) > 1
        if size > _SAMPLE_CELLS or n_rows >= _SAMPLE_ROWS:
            break
    return sample


def _check_formulas(facts: SheetFacts, name: str, notes: Notes) -> None:
    """Programs that write formulas cannot calculate them, and store no result or a zero."""
    advice = "Open the workbook in a spreadsheet program, recalculate it and save it."
    if facts.with_zero and facts.awaits_calculation and not facts.with_result:
        raise InputError(
            f"{name} has formulas that were never calculated, and hold 0 in place of a result "
            f"(cell {facts.with_zero}). {advice}"
        )
    if facts.with_zero and (facts.awaits_calculation or not facts.with_result):
        notes.warn(
            f"{name} has formulas whose result of 0 (cell {facts.with_zero}) may never have been "
            f"calculated. {advice}"
        )
    if facts.without_result:
        notes.warn(
            f"{name} has formulas without results (cell {facts.without_result}), which read as "
            f"empty. {advice}"
        )


def _unmerged(rows: Iterator[Row], merged: set[str], name: str, notes: Notes) -> Iterator[Row]:
    """The rows, with a label that is merged over several of them repeated in each."""
    starts = defaultdict(list)
    for cells_range in merged:
        column, top, _, bottom = range_boundaries(cells_range)
        if bottom > top:
            starts[top].append((column - 1, bottom, cells_range))
    running: dict[int, tuple[int, str, str]] = {}  # by column: the last row, the text, the range
    reported = False
    for number, cells in rows:
        running = {column: merge for column, merge in running.items() if merge[0] >= number}
        for column, (_, text, cells_range) in sorted(running.items()):
            cells += [""] * (column + 1 - len(cells))
            cells[column] = text
            if not reported and any(map(looks_numeric, cells)):  # and not just in the header
                reported = True
                notes.warn(f"{name}: merged cells, such as {cells_range}, count for each row.")
        for column, bottom, cells_range in starts.get(number, ()):
            text = cells[column] if column < len(cells) else ""
            # A fraction is a measurement, which was made once however many plots it covers.
            if text and not (looks_numeric(text) and text.count(".") == 1):
                running[column] = bottom, text, cells_range
        yield number, cells


def _padded(rows: Iterator[Row], width: int) -> Iterator[Row]:
    return ((number, cells + [""] * (width - len(cells))) for number, cells in rows)


def _rows(sheet: Any, path: PathLike) -> Iterator[Row]:
    with _damage_reported(path):
        sheet.reset_dimensions()  # some programs declare them wrongly
        for number, row in enumerate(sheet.iter_rows(), 1):
            if number > limits.MAX_WORKBOOK_ROWS:
                raise InputError(
                    f"{path} has more than the limit of {limits.MAX_WORKBOOK_ROWS:,} rows."
                )
            cells = list(map(_text, row))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                check_cell_lengths(cells, f"{path}, line {number}")
                yield number, cells


def _text(cell: Any) -> str:
    text = cell_text(cell.value)
    # The number 7 in the format 000 is the name 007.
    if cell.data_type == "n" and text.isdigit() and not (cell.number_format or "x").strip("0"):
        return text.zfill(len(cell.number_format))
    return text
