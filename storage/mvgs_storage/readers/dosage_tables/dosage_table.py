"""Wide tables: a row for each line and a column for each marker, or the reverse."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.dosage_tables.cell_values import (
    StrayCell,
    alleles_of,
    is_lettered,
    number_of,
)
from mvgs_storage.readers.dosage_tables.labels import (
    MOST_LABELS,
    find_labels,
    is_label,
    is_statistic,
    is_summary,
    marker_fact,
    trailing_labels,
)
from mvgs_storage.readers.dosage_tables.orientation import frame_orientation, markers_in_rows
from mvgs_storage.readers.dosage_tables.table_reader import Grid, TableReader, described_markers
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.tables.cell_text import listed, looks_missing, restored, trimmed
from mvgs_storage.tables.delimited import split_lines
from mvgs_storage.tables.layout import Row, conform
from mvgs_storage.tables.text import DelimitedText

_BATCH_CELLS = 2**17
_SAMPLE_ROWS = 20
_SAMPLE_CELLS = 500_000
_MOST_LONG_COLUMNS = 12


class WideTable:
    """Parses the rows at once, from open text or from cells with the header first."""

    def __init__(
        self, name: str, source: DelimitedText | Iterator[Row], options: ReadOptions, notes: Notes
    ) -> None:
        self.notes = notes
        self._name, self._options = name, options
        self._row_labels: list[list[str]] = []
        self._line_numbers: list[int] = []
        self._column_facts: dict[str, list[str]] = {}
        self._grid = Grid(name, self._place, options, notes)
        self._values = self._grid.values
        is_text = isinstance(source, DelimitedText)
        rows = self._parse_text(source) if is_text else self._parse_cells(source)  # type: ignore[arg-type]
        for first in rows:
            self._grid.add(np.stack([first, *islice(rows, _BATCH_CELLS // len(self._columns))]))
        if not self._row_labels:
            raise InputError(f"{name} has a header but no rows of calls.")

    def _start(self, header: list[str], rows: Iterator[Row]) -> list[Row]:
        """Find the label columns, and return the rows that were taken to do so."""
        sample = list(islice(rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(header) + 2)))
        if not sample:
            raise InputError(f"{self._name} has a header but no rows of calls.")
        self._check_header(header)
        sample = self._without_map_rows(sample)
        body = [cells for _, cells in sample]
        self._values.expect([cell for cells in body for cell in _spread(cells[1:])], self._name)
        is_call = self._values.is_call
        self._trailing = trailing_labels(header, body, is_call)
        # Trailing labels go behind the first column, unless that holds calls.
        self._lead = int(is_label(header[0]) or not self._are_calls([row[0] for row in body]))
        header = self._labels_first(header)
        firsts = [self._labels_first(cells)[:MOST_LABELS] for cells in body]
        self._labels = find_labels(header, firsts, is_call, self._name, self.notes)
        self._columns = header[self._labels.count :]
        self._has_name_heading = is_label(header[0])
        for fact, cells in self._column_facts.items():
            self._column_facts[fact] = self._labels_first(cells)[self._labels.count :]
        self._check_not_long(firsts)
        return sample

    def _check_header(self, header: list[str]) -> None:
        alleles = len(header) > 5 and all(c.isalpha() and c.isupper() for c in header[1:3])
        if alleles and self._are_calls(header[3:]) and number_of(header[3]) is not None:
            raise InputError(
                f"{self._name} has no header: it seems to be BIMBAM's, with a marker, two alleles "
                "and dosages in each row. Add a first row of marker, counted_allele, "
                "other_allele and the names of the lines."
            )
        if self._are_calls(header[1:]):
            raise InputError(
                f"{self._name} has no header: its first row holds calls. Add a row that "
                "names the markers or lines."
            )

    def _without_map_rows(self, sample: list[Row]) -> list[Row]:
        """R/qtl has the chromosomes below the header, and then perhaps cM, in rows without name."""
        chromosomes = sample[0][1]
        n_maps = 1 + (len(sample) > 1 and not sample[1][1][0])
        if chromosomes[0] or not chromosomes[-1] or len(sample) <= n_maps:
            return sample
        calls = [cells[-1] for _, cells in sample[n_maps:] if not looks_missing(cells[-1])]
        if alleles_of(chromosomes[-1]) or not calls or not all(map(is_lettered, calls)):
            return sample
        self._column_facts["chromosome"] = chromosomes
        if n_maps == 2:
            self._column_facts["centimorgans"] = sample[1][1]
        return sample[n_maps:]

    def _check_not_long(self, firsts: list[list[str]]) -> None:
        names = [cells[self._labels.name] for cells in firsts]
        pairs = {tuple(cells[:2]) for cells in firsts}
        repeats = min(len({pair[at] for pair in pairs}) for at in (0, 1))
        if (
            self._labels.count + len(self._columns) <= _MOST_LONG_COLUMNS
            and self._labels.count > 1
            and not self._labels.facts
            and not self._options.duplicates
            and len(pairs) == len(firsts) >= 2 * repeats
            and (len(set(names)) < len(names) or len(self._columns) == 1)
        ):
            raise InputError(
                f"{self._name} seems to be long, with a row for each line and marker. To be read "
                "so, its columns must be headed line, marker and call (or allele1 and allele2)."
            )

    def _are_calls(self, names: Sequence[str]) -> bool:
        """Whether supposed names are rather calls: they repeat, or are small fractions."""
        distinct = set(names)
        if len(names) < 3 or not all(map(self._values.is_call, distinct)):
            return False
        numbers = [number for name in distinct if (number := number_of(name)) is not None]
        fractions = any(number % 1 for number in numbers) and max(map(abs, numbers)) <= 4
        return fractions or len(distinct) <= len(names) / 2

    def _labels_first(self, cells: list[str]) -> list[str]:
        if not self._trailing:
            return cells
        lead, end = self._lead, len(cells) - self._trailing
        return cells[:lead] + cells[end:] + cells[lead:end]

    def _parse_cells(self, rows: Iterator[Row]) -> Iterator[np.ndarray]:
        for row in chain(self._start(next(rows)[1], rows), rows):
            yield from self._parse_row(*row)

    def _parse_text(self, text: DelimitedText) -> Iterator[np.ndarray]:
        separator, layout, number, line = text.separator, text.layout, text.next_line - 1, ""

        def counted() -> Iterator[str]:
            nonlocal number, line
            for line in chain(text.pending, text.stream):  # noqa: B020
                number += 1
                yield line

        def split(lines: Iterator[str], first: int) -> Iterator[Row]:
            return conform(split_lines(lines, separator, self._name, first), layout, self._name)

        lines = counted()
        for row in self._start(layout.header, split(lines, text.next_line)):
            yield from self._parse_row(*row)
        plain = not layout.margin and not self._trailing
        for current in lines:
            if plain and (values := self._parse_plain(current, separator)):
                self._line_numbers.append(number)
                yield values[0]
            elif row := next(split(chain([current], lines), number), None):  # type: ignore
                yield from self._parse_row(*row)
        if line.endswith(separator) and line.count(separator) == len(layout.header) - 1:
            self.notes.warn(f"{self._name} ends in the middle of a row. Is it cut short?")

    def _parse_plain(self, line: str, separator: str) -> list[np.ndarray]:
        """The fast path, for a row of one-character calls; [] if it is not that plain."""
        *labels, text = line.rstrip("\n").split(separator, self._labels.count)
        labels = [
            label[1:-1] if len(label) > 1 and label[0] == label[-1] == '"' else label
            for label in labels
        ]
        if len(labels) < self._labels.count or any(
            not label or '"' in label or "\t" in label or len(label) > 1000 for label in labels
        ):
            return []
        if marker_fact(labels[0]) or is_summary(labels[0]) or labels[0].startswith("#"):
            return []
        if is_statistic(labels[self._labels.name]):
            return []
        values = self._values.of_text(text, separator, len(self._columns))
        if values is None:
            return []
        self._row_labels.append([restored(trimmed(label)) for label in labels])
        return [values]

    def _parse_row(self, number: int, cells: list[str]) -> Iterator[np.ndarray]:
        cells = self._labels_first(cells)
        labels = [restored(cell) for cell in cells[: self._labels.count]]
        calls, name = cells[self._labels.count :], labels[self._labels.name]
        fact = marker_fact(name)
        if fact in ("chromosome", "position", "centimorgans", "unused") and not self._row_labels:
            self._column_facts[fact] = calls
            return
        if is_summary(name) or is_statistic(name):
            self.notes.inform(
                f"{self._name}, line {number}: the row {name!r} is not read as calls."
            )
            return
        if not name and "position" not in self._labels.facts:
            advice = " If it is a row of the map, as in R/qtl's files, name it chr or cM."
            raise InputError(
                f"{self._name}, line {number}: the row has no name."
                + ("" if self._row_labels else advice)
            )
        self._row_labels.append(labels)
        self._line_numbers.append(number)
        try:
            yield self._values.of_cells(calls)
        except StrayCell as stray:
            column = [restored(cell) for cell in calls].index(stray.args[0])
            raise self._values.refusal(stray, self._place(-1, column)) from None

    def _place(self, row: int, column: int) -> str:
        name, heading = self._row_labels[row][self._labels.name], self._columns[column]
        where = f"row {listed([name])}, column {listed([heading])}"
        return f"{self._name}, line {self._line_numbers[row]} ({where})"

    def reader(self, kind: str = "dosage table", in_memory: bool = False) -> TableReader:
        """Works out which way round the table is. `kind` names its layout to users."""
        options, labels = self._options, self._labels
        names = [row[labels.name] if labels.name >= 0 else "" for row in self._row_labels]
        if labels.name == 0 and not self._has_name_heading and self._are_calls(names):
            raise InputError(
                f"{self._name}: the first column holds no names. Add a column that names the "
                "lines or markers."
            )
        if options.markers_in is None and (labels.facts or self._column_facts):
            in_rows = bool(labels.facts)
        elif in_memory:
            hint = bool(labels.markers_in_rows)
            in_rows = frame_orientation(names, self._columns, hint, options, self.notes)
        else:
            in_rows = markers_in_rows(
                names, self._columns, labels.markers_in_rows, options, self._name, self.notes
            )
        facts = self._column_facts
        if in_rows:
            facts = {f: [row[at] for row in self._row_labels] for f, at in labels.facts.items()}
        markers = described_markers(names if in_rows else self._columns, facts)
        lines = self._columns if in_rows else names
        kind += f", markers in {'rows' if in_rows else 'columns'}"
        reader = TableReader(self._grid, markers, lines, in_rows, kind, options, self.notes)
        self._row_labels, self._line_numbers = [], []
        return reader


def _spread(cells: list[str]) -> list[str]:
    return cells[:: len(cells) // 100 + 1]
