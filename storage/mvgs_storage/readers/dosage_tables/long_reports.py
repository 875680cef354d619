"""Long tables, with a row for each line and marker: Illumina's FinalReport, KASP, and others.

The rows may come in any order. They go to a scratch file in runs that are sorted by marker, so
that a block of markers is one short read from each run.
"""

import tempfile
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.readers.dosage_tables.cell_values import StrayCell
from mvgs_storage.readers.dosage_tables.labels import marker_fact
from mvgs_storage.readers.dosage_tables.orientation import LINE_WORDS, MARKER_WORDS, word
from mvgs_storage.readers.dosage_tables.table_reader import Grid, TableReader, described_markers
from mvgs_storage.readers.reader import ALLELE_CODINGS, ReadOptions
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.text_blocks import Batch

MOST_LONG_COLUMNS = 60
# In the order of preference.
_LINES = ("sampleid", "subjectid", *sorted(LINE_WORDS - {"genotype", "genotypes"}), "id", "dna")
_MARKERS = ("snpname", *sorted(MARKER_WORDS), "assay", "assayid", "assayname")
_CALLS = ("call", "calls", "gt", "gtype", "genotypecall", "allelecall", "dosage", "dose", "geno")
_VAGUE_CALLS = ("genotype", "alleles", "allele", "result", "value", "score")
_STRANDS = (*ALLELE_CODINGS, "design", "")
_RECORD = np.dtype([("marker", "i4"), ("line", "i4"), ("value", "f4")])
_INDEX_STEP = 256
# A large table is refused under too low a cap at its start, not after it has been read. The runs
# and the names take a third of this, and writing the store the rest.
_WORKING_BYTES = 95_000_000
_SMALL_BATCHES = 3
_SAMPLE = 5_000  # rows


@dataclass(frozen=True)
class LongColumns:
    header: list[str]
    line: int
    marker: int
    calls: list[int]  # one column, or one for each allele
    codings: dict[str, list[int]]  # all pairs of columns of alleles, such as Illumina's "top"

    @classmethod
    def of(cls, header: list[str]) -> "LongColumns | None":
        """None if this is no long table's header."""
        if not 3 <= len(header) <= MOST_LONG_COLUMNS:
            return None
        words = [word(cell) for cell in header]

        def find(names: tuple[str, ...]) -> list[int]:
            return [words.index(name) for name in names if name in words][:1]

        pairs = {s: find((f"allele1{s}",)) + find((f"allele2{s}",)) for s in _STRANDS}
        codings = {strand: pair for strand, pair in pairs.items() if len(pair) == 2}
        calls = next(iter(codings.values()), None) or find(_CALLS + _VAGUE_CALLS)
        marker = find(_MARKERS)
        line = find(_LINES) or [at for at in find(("genotype",)) if at not in calls]
        # Beside a marker's name, a wide table may have an ID and its alleles.
        is_wide = line == find(("id",)) and calls == find(("alleles", "allele"))
        if is_wide or not (line and marker and calls):
            return None
        return cls(header, line[0], marker[0], calls, codings)


class _Numbering(dict[str, int]):
    """Numbers names as they come. Other encodings of one's accents get the same number."""

    def __init__(self) -> None:
        self._accented: dict[str, int] = {}

    def __missing__(self, name: str) -> int:
        if not name.isascii():
            normal = unicodedata.normalize("NFC", name)
            if (number := self._accented.setdefault(normal, len(self))) < len(self):
                return number
        self[name] = len(self)
        return self[name]

    def of(self, names: pa.Array) -> np.ndarray:
        encoded = names.dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        numbers = np.fromiter(map(self.__getitem__, distinct), np.int32, len(distinct))
        return numbers[encoded.indices.to_numpy()]


class _Runs:
    """Records that are added in any order, and read back by ranges of markers."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size
        self._held: list[np.ndarray] = []
        self._runs: list[tuple[int, int, np.ndarray]] = []  # offset, length, every so many markers

    def add(self, records: np.ndarray) -> None:
        self._held.append(records)
        if sum(map(len, self._held)) >= self._size:
            self.flush()

    def flush(self) -> None:
        if self._held:
            run, self._held = np.concatenate(self._held), []
            run = run.take(np.argsort(run["marker"], kind="stable"))
            self._runs.append((self._file.tell(), len(run), run["marker"][::_INDEX_STEP].copy()))
            self._file.write(run.tobytes())

    def read(self, start: int, stop: int) -> np.ndarray:
        """The records of these markers; those of one marker are in the order of the file."""
        parts = [np.empty(0, _RECORD)]
        for offset, length, index in self._runs:
            first, last = (np.searchsorted(index, (start, stop)) * _INDEX_STEP).tolist()
            first = max(first - _INDEX_STEP, 0)
            self._file.seek(offset + first * _RECORD.itemsize)
            data = self._file.read((min(last, length) - first) * _RECORD.itemsize)
            part = np.frombuffer(data, _RECORD)
            parts.append(part[slice(*np.searchsorted(part["marker"], (start, stop)))])
        return np.concatenate(parts)


class LongTable:
    """Reads all rows at once. A line that has a marker twice becomes two lines of one name."""

    def __init__(
        self,
        name: str,
        columns: LongColumns,
        batches: Iterator[Batch],
        options: ReadOptions,
        notes: Notes,
    ) -> None:
        self._name, self._columns, self._options, self._notes = name, columns, options, notes
        self._lines, self._markers = _Numbering(), _Numbering()
        self._fact_columns = {
            fact: at
            for at, heading in enumerate(columns.header)
            if (fact := marker_fact(heading)) in ("chromosome", "position")
        }
        self._facts: dict[str, list[str]] = {fact: [] for fact in self._fact_columns}
        self._zero_is_allele: bool | None = None  # beside 1 alone; beside others it is missing
        self._grid = Grid(name, self._place, options, notes)
        self._n_rows = np.zeros(0, np.int64)  # of each line
        with tempfile.TemporaryFile(dir=options.scratch) as file:
            runs = _Runs(file, options.block_bytes // 8)
            for number, batch in enumerate(batches):
                if number == 0:
                    self._choose_calls(batch[1])
                if number == _SMALL_BATCHES:
                    require(_WORKING_BYTES, options.memory, f"Importing {name}")
                runs.add(self._records(*batch))
            runs.flush()
            if not self._lines:
                raise InputError(f"{name} has a header but no rows of calls.")
            self._fill(runs)

    def _choose_calls(self, cells: list[pa.Array]) -> None:
        """From the first rows: which columns hold the calls, and how those are written."""
        columns, wanted = self._columns, self._options.alleles
        codings = columns.codings
        if wanted and wanted not in codings:
            raise InputError(
                f"{self._name} has no columns for --alleles {wanted}; its header is "
                f"{listed(columns.header, 12)}."
            )
        if len(columns.calls) == 1:
            self._grid.values.expect(cells[columns.calls[0]][:_SAMPLE].to_pylist(), self._name)
        elif len(codings) > 1:
            wanted = wanted or max(codings, key=lambda name: self._n_fitting(cells, codings[name]))
            self._columns = replace(columns, calls=codings[wanted])
            self._notes.inform(
                f"{self._name} has the allele codings {listed(codings)}; {wanted!r} is read "
                "(--alleles)."
            )

    def _n_fitting(self, cells: list[pa.Array], calls: list[int]) -> int:
        """The alleles in these columns that the reference has at the same marker."""
        if (reference := self._options.reference) is None:
            return 0
        names = pa.array(reference["id"].tolist(), pa.string())
        rows = pc.index_in(cells[self._columns.marker], names)
        known = [
            pa.array(reference[field].tolist(), pa.string()).take(rows)
            for field in ("counted_allele", "other_allele")
        ]
        return sum(pc.equal(cells[at], own).true_count for at in calls for own in known)

    def _records(self, numbers: np.ndarray, cells: list[pa.Array]) -> np.ndarray:
        """Those with a call."""
        columns = self._columns
        values = self._values(numbers, [cells[at] for at in columns.calls])
        named = np.ones(len(numbers), bool)
        for at, what in ((columns.line, "line"), (columns.marker, "marker")):
            named &= pc.binary_length(cells[at]).to_numpy() > 0
            if (lost := ~named & ~np.isnan(values)).any():
                raise InputError(
                    f"{self._name}, line {numbers[lost.argmax()]}: the row names no {what}."
                )
        if not named.all():  # empty wells
            cells, values = [column.filter(pa.array(named)) for column in cells], values[named]
        records = np.empty(len(values), _RECORD)
        n_known = len(self._markers)
        records["marker"] = self._markers.of(cells[columns.marker])
        records["line"], records["value"] = self._lines.of(cells[columns.line]), values
        if self._facts and len(self._markers) > n_known:
            markers, firsts = np.unique(records["marker"], return_index=True)
            for fact, at in self._fact_columns.items():
                self._facts[fact] += cells[at].take(firsts[markers >= n_known]).to_pylist()
        counts = np.bincount(records["line"], minlength=len(self._lines))
        counts[: len(self._n_rows)] += self._n_rows
        self._n_rows = counts
        return records[~np.isnan(values)]

    def _values(self, numbers: np.ndarray, calls: list[pa.Array]) -> np.ndarray:
        joined = calls[0] if len(calls) == 1 else pc.binary_join_element_wise(*calls, "\t")
        encoded, lookup = joined.dictionary_encode(), self._grid.values
        codes, distinct, values = encoded.indices.to_numpy(), encoded.dictionary.to_pylist(), []
        if self._zero_is_allele is None:
            alleles = {one for cell in distinct for one in cell.split("\t")}
            self._zero_is_allele = all(one in "01" or lookup.is_missing(one) for one in alleles)
        for code, cell in enumerate(distinct):
            try:
                values.append(lookup[self._spelled(cell)])
            except StrayCell as stray:
                place = f"{self._name}, line {numbers[(codes == code).argmax()]}"
                raise lookup.refusal(stray, place) from None
        with np.errstate(over="ignore"):
            return np.array(values, np.float32)[codes]

    def _spelled(self, cell: str) -> str:
        """The call as a wide table would have it."""
        lookup = self._grid.values
        if len(self._columns.calls) == 2:
            absent = () if self._zero_is_allele else ("0",)
            pair = cell.split("\t")
            return "/".join("." if one in absent or lookup.is_missing(one) else one for one in pair)
        return cell

    def _blocks(self, runs: _Runs, width: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The number of markers; their records; and which repeat of its line each record is."""
        n_lines, n_markers = len(self._lines), len(self._markers)
        step = max(self._options.block_bytes // (32 * width), 1)
        for start in range(0, n_markers, step):
            size = min(step, n_markers - start)
            records = runs.read(start, start + size)
            records["marker"] -= start
            keys = records["marker"].astype(np.int64) * n_lines + records["line"]
            repeats = np.zeros(len(keys), np.int32)
            seen = np.zeros(size * n_lines, bool)
            seen[keys] = True
            if np.count_nonzero(seen) < len(keys):
                order = np.argsort(keys, kind="stable")
                keys = keys[order]
                repeats[order] = np.arange(len(keys)) - np.searchsorted(keys, keys)
            yield size, records, repeats

    def _fill(self, runs: _Runs) -> None:
        names, n_markers = list(self._lines), len(self._markers)
        copies = np.ones(len(names), np.int64)
        rows_per_marker = max(len(names), int(self._n_rows.sum()) // n_markers)
        for _, records, repeats in self._blocks(runs, rows_per_marker):
            again = repeats > 0
            np.maximum.at(copies, records["line"][again], repeats[again] + 1)
        if copies.max() > limits.MAX_REPEATS:
            raise InputError(
                f"{self._name}: line {listed([names[copies.argmax()]])} has {copies.max():,} calls "
                f"of one marker; the limit is {limits.MAX_REPEATS:,}."
            )
        self._names = np.repeat(np.array(names, object), copies).tolist()
        self._ids = list(self._markers)
        starts = np.cumsum(copies) - copies
        for size, records, repeats in self._blocks(runs, len(self._names)):
            values = np.full((size, len(self._names)), np.nan, np.float32)
            values[records["marker"], starts[records["line"]] + repeats] = records["value"]
            self._grid.add(values)
        if (short := self._n_rows < n_markers).any():
            self._notes.warn(
                f"{self._name}: {short.sum():,} of the lines have no row for some markers, which "
                f"are missing there ({listed(np.array(names)[short])}). Is the file complete?"
            )

    def _place(self, marker: int, line: int) -> str:
        return f"{self._name} (line {self._names[line]!r}, marker {self._ids[marker]!r})"

    def reader(self) -> TableReader:
        columns = self._columns
        line, marker, *calls = (
            columns.header[at] for at in (columns.line, columns.marker, *columns.calls)
        )
        kind = f"long table, lines in {line!r}, markers in {marker!r}, calls in {listed(calls)}"
        markers = described_markers(self._ids, self._facts)
        return TableReader(self._grid, markers, self._names, True, kind, self._options, self._notes)
