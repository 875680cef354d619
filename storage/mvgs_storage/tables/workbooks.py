"""Sheets of xlsx workbooks, as rows of text."""

import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    CellError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.common.resources import require
from mvgs_storage.files.compression import PathLike, readable_file
from mvgs_storage.tables.cell_text import cell_text, listed, looks_numeric
from mvgs_storage.tables.delimited import check_cell_lengths
from mvgs_storage.tables.layout import Hints, Layout, Row, conform, find_layout
from mvgs_storage.tables.sheet_inspection import Archive, SheetFacts

ALL_SHEETS = "*"  # no sheet can have this name
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000


Merge = tuple[tuple[int, int], tuple[int, int]]  # the first and last row and column, from 0


@contextmanager
def open_workbook(path: PathLike, notes: Notes, memory: int | None) -> Iterator["Workbook"]:
    with _damage_reported(path):
        zipped = zipfile.ZipFile(file := readable_file(path))
    with zipped:
        with _damage_reported(path):
            archive = Archive(zipped, path)
            require(3 * archive.text_bytes, memory, f"Opening {path}")
            with file.open("rb") as stream:  # by its content, whatever its name
                book = CalamineWorkbook.from_filelike(stream)
        with book:
            yield Workbook(book, archive, path, notes, memory)


class Workbook:
    """An open workbook. One sheet at a time is in memory."""

    def __init__(
        self,
        book: CalamineWorkbook,
        archive: Archive,
        path: PathLike,
        notes: Notes,
        memory: int | None,
    ) -> None:
        self._book, self._archive, self._path = book, archive, path
        self._notes, self._memory = notes, memory
        self._sheets = {s.name: s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}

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
            title: [cells for _, cells in _sample(_rows(*self._load(title), path))]
            for title, sheet in sheets.items()
            if sheet.visible == SheetVisibleEnum.Visible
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
        sheet, facts = self._load(title)
        _check_formulas(facts, self._archive.awaits_calculation, name, self._notes)
        rows = _rows(sheet, facts, self._path)
        if (hints.measured or hints.is_header) and (merged := sheet.merged_cell_ranges):
            rows = _unmerged(rows, merged, name, self._notes)
        sample = _sample(rows)
        width = max((len(cells) for _, cells in sample), default=0)
        layout = find_layout(list(_padded(iter(sample), width)), name, hints)
        body = chain((row for row in sample if row[0] > layout.header_line), rows)
        return layout, conform(_padded(body, width), layout, name)

    def _load(self, title: str) -> tuple[CalamineSheet, SheetFacts]:
        with _damage_reported(self._path):
            facts = self._archive.inspect(title)
            if facts.n_rows > limits.MAX_WORKBOOK_ROWS:
                raise InputError(
                    f"{self._path} has more than the limit of {limits.MAX_WORKBOOK_ROWS:,} rows."
                )
            task = (
                f"Unless it is saved as CSV, the sheet {title!r} of {self._path}, with cells as "
                f"far as row {facts.n_rows:,} and column {facts.n_columns:,},"
            )
            require(facts.loading_bytes, self._memory, task)
            return self._book.get_sheet_by_name(title, load_merged_cells=True), facts


@contextmanager
def _damage_reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is no Exception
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


def _check_formulas(facts: SheetFacts, awaits_calculation: bool, name: str, notes: Notes) -> None:
    """Programs that write formulas cannot calculate them, and store no result or a zero."""
    advice = "Open the workbook in a spreadsheet program, recalculate it and save it."
    if facts.with_zero and awaits_calculation and not facts.with_result:
        raise InputError(
            f"{name} has formulas that were never calculated, and hold 0 in place of a result "
            f"(cell {facts.with_zero}). {advice}"
        )
    if facts.with_zero and (awaits_calculation or not facts.with_result):
        notes.warn(
            f"{name} has formulas whose result of 0 (cell {facts.with_zero}) may never have been "
            f"calculated. {advice}"
        )
    if facts.without_result:
        notes.warn(
            f"{name} has formulas without results (cell {facts.without_result}), which read as "
            f"empty. {advice}"
        )


def _unmerged(rows: Iterator[Row], merged: list[Merge], name: str, notes: Notes) -> Iterator[Row]:
    """The rows, with a label that is merged over several of them repeated in each."""
    starts = defaultdict(list)
    for (top, column), (bottom, _) in merged:
        if bottom > top:
            starts[top + 1].append((column, bottom + 1, f"rows {top + 1} to {bottom + 1}"))
    running: dict[int, tuple[int, str, str]] = {}  # by column: the last row, the text, the range
    reported = False
    for number, cells in rows:
        running = {column: merge for column, merge in running.items() if merge[0] >= number}
        for column, (_, text, cells_range) in sorted(running.items()):
            cells += [""] * (column + 1 - len(cells))
            cells[column] = text
            if not reported and any(map(looks_numeric, cells)):  # and not just in the header
                reported = True
                notes.warn(f"{name}: merged cells, as in {cells_range}, count for each row.")
        for column, bottom, cells_range in starts.get(number, ()):
            text = cells[column] if column < len(cells) else ""
            # A fraction is a measurement, which was made once however many plots it covers.
            if text and not (looks_numeric(text) and text.count(".") == 1):
                running[column] = bottom, text, cells_range
        yield number, cells


def _padded(rows: Iterator[Row], width: int) -> Iterator[Row]:
    return ((number, cells + [""] * (width - len(cells))) for number, cells in rows)


def _rows(sheet: CalamineSheet, facts: SheetFacts, path: PathLike) -> Iterator[Row]:
    """The filled rows as text, from column A on."""
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]
    with _damage_reported(path):
        rows: Any = sheet.iter_rows(preserve_errors=True)
        for number, values in enumerate(rows, 1):
            cells = margin + [v.value if isinstance(v, CellError) else cell_text(v) for v in values]
            while cells and not cells[-1]:
                cells.pop()
            if facts.digits:  # the number 7 in the format 000 is the name 007
                for at, value in enumerate(values, len(margin)):
                    if not isinstance(value, str) and at < len(cells) and cells[at].isdigit():
                        cells[at] = cells[at].zfill(facts.digits.get((number, at + 1), 0))
            if cells:
                check_cell_lengths(cells, f"{path}, line {number}")
                yield number, cells
