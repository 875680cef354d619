"""Chooses the reader for a table of text, xlsx or Parquet by its first rows."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.dosage_tables.dart import is_dart, open_dart
from mvgs_storage.readers.dosage_tables.dosage_table import WideTable
from mvgs_storage.readers.dosage_tables.long_reports import LongColumns, LongTable
from mvgs_storage.readers.formats.hapmap import HapMapReader, hapmap_rows
from mvgs_storage.readers.reader import Reader, ReadOptions
from mvgs_storage.tables.delimited import split_lines
from mvgs_storage.tables.layout import Layout, Row, conform
from mvgs_storage.tables.text import (
    DelimitedText,
    open_delimited,
    open_text,
    stream_rows,
    table_format,
)
from mvgs_storage.tables.text_blocks import row_batches, text_batches

_FIRST_ROWS = 12
_LONGEST_PREAMBLE_LINE = 2_000
# KASP reports list every well and assay before the calls.
_KASP = re.compile(r"KBioscience|LGC|Kraken", re.IGNORECASE)
_MARKER_HEADING = re.compile("snp|marker|assay|loc(us|i)|variant|probe|rs", re.IGNORECASE)
_MOST_KASP_LINES = 1_000_000


def open_table(path: Path, options: ReadOptions, notes: Notes) -> Reader:
    name = str(path)
    if table_format(path) != "text" or options.sheet is not None:
        with closing(stream_rows(path, options.sheet, notes=notes, memory=options.memory)) as rows:
            return _of_rows(path, rows, options, notes)
    with open_text(path) as stream:
        if text := _below_lab_header(stream, name):
            if columns := LongColumns.of(text.layout.header):
                batches = text_batches(text, name, limited=False)
                return LongTable(name, columns, batches, options, notes).reader()
            options = replace(options, markers_in=options.markers_in or "rows")
            return WideTable(name, text, options, notes).reader()
    with open_delimited(path) as text:
        layout = text.layout
        # Splitting all cells of a wide row would cost as much as parsing it.
        starts = (line[:_LONGEST_PREAMBLE_LINE].replace('"', "") for line in text.pending)
        below = islice(split_lines(starts, text.separator, name), _FIRST_ROWS - 1)
        first = [layout.header, *(cells[layout.margin :] or [""] for _, cells in below)]
        stars = [
            cells[layout.margin :] for cells in layout.titles if cells[layout.margin :][:1] == ["*"]
        ]
        if stars or is_dart(first) or hapmap_rows(first) or LongColumns.of(layout.header):
            lines = chain(text.pending, text.stream)
            body = conform(split_lines(lines, text.separator, name, text.next_line), layout, name)
            head = [(layout.header_line, cells) for cells in (*stars[-1:], layout.header)]
            return _of_rows(path, chain(head, body), options, notes)
        return WideTable(name, text, options, notes).reader()


def _of_rows(path: Path, rows: Iterator[Row], options: ReadOptions, notes: Notes) -> Reader:
    name, first = str(path), list(islice(rows, _FIRST_ROWS))
    cells, rows = [cells for _, cells in first], chain(first, rows)
    if found := hapmap_rows(cells):
        skipped, margin = found
        table = ((number, cells[margin:]) for number, cells in islice(rows, skipped, None))
        return HapMapReader.of_cells(path, table, options, notes)
    if columns := LongColumns.of(cells[0]):
        batches = row_batches(islice(rows, 1, None), name)
        return LongTable(name, columns, batches, options, notes).reader()
    if is_dart(cells):
        return open_dart(name, rows, options, notes)
    return WideTable(name, rows, options, notes).reader()


def _below_lab_header(stream: TextIO, name: str) -> DelimitedText | None:
    """The body of a long table or of Illumina's matrix. Labs put sections of any shape above it."""
    most, is_data = limits.MAX_TITLE_LINES, False
    for number, line in enumerate(stream, 1):
        if not is_data and (number > most or len(line) > _LONGEST_PREAMBLE_LINE):
            return None
        if number < 20 and _KASP.search(line):
            most = _MOST_KASP_LINES
        if not (bare := line.strip('\t,;" \n')) or bare == "[Data]":
            is_data = is_data or bool(bare)
            continue
        if not (is_data or _MARKER_HEADING.search(line)):
            continue
        separator = max("\t,;", key=line.count)
        try:
            header = next(split_lines([line], separator, name), (0, [""]))[1]
        except InputError:  # a quotation that runs on
            return None
        while header and not header[-1]:
            header.pop()
        if len(header) > 1 and (is_data or (header[0] and LongColumns.of(header))):
            layout = Layout(header, number, 0, [], [])
            return DelimitedText(layout, separator, [], stream, number + 1)
    return None
