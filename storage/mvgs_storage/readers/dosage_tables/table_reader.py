"""From the cells of a table, whatever its layout was, to blocks of dosages.

Only the whole table shows its coding, so it is parsed once into a scratch file.
"""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.dosage_tables.allele_pairs import (
    AllelePairs,
    are_scattered_pairs,
    paired_names,
)
from mvgs_storage.readers.dosage_tables.cell_values import GAP, CellValues
from mvgs_storage.readers.dosage_tables.census import as_dosages
from mvgs_storage.readers.dosage_tables.heterozygotes import checking_heterozygotes
from mvgs_storage.readers.dosage_tables.letters import LetterCalls
from mvgs_storage.readers.dosage_tables.survey import Place, Survey
from mvgs_storage.readers.reader import MarkerBlock, ReadOptions
from mvgs_storage.readers.transposing import Transposer
from mvgs_storage.stores.coding import CALLS, Coding
from mvgs_storage.stores.encoding import MISSING_CALL
from mvgs_storage.tables.cell_text import listed, looks_missing

_VALUE_OF_CODE = np.append(np.arange(-1, MISSING_CALL - 1), np.nan).astype(np.float32)


def described_markers(names: Sequence[str], facts: dict[str, list[str]]) -> pd.DataFrame:
    """`MARKER_FIELDS`, from the text that a table has of them."""
    unknown = {"chromosome": "", "position": -1, "counted_allele": "", "other_allele": ""}
    markers = pd.DataFrame({"id": pd.Series(names, dtype=str), **unknown})
    for fact in ("chromosome", "counted_allele", "other_allele"):
        if fact in facts:
            markers[fact] = ["" if looks_missing(cell) else cell for cell in facts[fact]]
    if "position" in facts:
        numbers = pd.to_numeric(pd.Series(facts["position"]), errors="coerce")
        whole = (numbers % 1 == 0) & numbers.between(1, 2**53)
        markers["position"] = numbers.where(whole, -1).astype(np.int64)
    markers["centimorgans"] = np.nan
    if "centimorgans" in facts:
        numbers = pd.Series(facts["centimorgans"]).str.replace(",", ".")
        markers["centimorgans"] = pd.to_numeric(numbers, errors="coerce").astype(float)
    return markers


class Grid:
    """The values of a table's cells, in a scratch file. Whole ones take a byte: the value + 1."""

    def __init__(self, name: str, place: Place, options: ReadOptions, notes: Notes) -> None:
        self.name, self.place = name, place
        self.values = CellValues(options.missing, options.stated_letters)
        self.survey = Survey(name, options, notes)
        self._file = tempfile.TemporaryFile(dir=options.scratch)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._batches: list[tuple[tuple[int, ...], np.dtype]] = []
        self._n_rows = 0

    def add(self, values: np.ndarray) -> None:
        """Further rows, as `self.values` gives them."""
        if self.values.letters is False:
            self.survey.add(values, lambda row, column: self.place(self._n_rows + row, column))
        elif len(self.values.calls) >= MISSING_CALL - 1:
            raise InputError(f"{self.name} has more than 253 different calls in letters.")
        if self.survey.is_whole:
            values = _codes(values)
        self._file.write(np.ascontiguousarray(values).data)
        self._batches.append((values.shape, values.dtype))
        self._n_rows += len(values)

    def stored(self) -> Iterator[np.ndarray]:
        offset = 0
        for shape, dtype in self._batches:
            self._file.seek(offset)
            data = self._file.read(shape[0] * shape[1] * dtype.itemsize)
            offset += len(data)
            yield np.frombuffer(data, dtype).reshape(shape)

    def floats(self) -> Iterator[np.ndarray]:
        for values in self.stored():
            yield _VALUE_OF_CODE.take(values) if values.dtype == np.uint8 else values


def _codes(values: np.ndarray) -> np.ndarray:
    return np.fmin(values + 1, MISSING_CALL).astype(np.uint8)


class TableReader:
    """A `Reader` of a filled `Grid`. `markers` and `lines` describe its rows and its columns."""

    def __init__(
        self,
        grid: Grid,
        markers: pd.DataFrame,
        lines: list[str],
        markers_in_rows: bool,
        format: str,
        options: ReadOptions,
        notes: Notes,
    ) -> None:
        self.format, self.notes = format, notes
        self._grid, self._options, self._in_rows = grid, options, markers_in_rows
        ids = markers["id"].tolist()
        names = (ids, lines) if markers_in_rows else (lines, ids)
        self._kept = np.ones(len(names[0]), bool), np.ones(len(names[1]), bool)
        if grid.values.letters is False:
            self._kept = grid.survey.calls(grid.floats, names, grid.place)
        kept_markers, kept_lines = self._kept if markers_in_rows else self._kept[::-1]
        self._markers = markers if kept_markers.all() else markers[kept_markers]
        self.lines = list(compress(lines, kept_lines))

        self._pairs: AllelePairs | None = None
        self._markers_paired = False
        self._find_pairs()
        self._letters = None
        if self._pairs or grid.values.letters:
            self._letters = self._letter_calls()
            self.coding = Coding(CALLS, self._letters.ploidy)
        else:
            self.coding = grid.survey.census.coding(options, grid.name, notes)
        if half := sorted(grid.values.half_calls):
            notes.inform(f"{grid.name}: half calls ({listed(half)}) are taken as missing.")
        self.ploidy: int | None = self.coding.ploidy

    def _letter_calls(self) -> LetterCalls:
        name, values, stated = self._grid.name, self._grid.values, self._options.stated_letters
        if not (calls := (self._pairs or values).calls):
            raise InputError(f"{name} holds no calls: every value is missing.")
        letters = LetterCalls(calls, name, stated[-1] if stated else None)
        if not stated and list(values.parents) not in ([], ["A", "H", "B"]):
            one, both, other = values.parents
            self.notes.inform(
                f"{name}: {one} and {other} are read as the homozygotes, and {both} as the "
                "heterozygote."
            )
        if any(GAP in call for call in calls):
            deleted = not letters.settle_gaps(self._calls())
            self.notes.inform(
                f"{name}: '{GAP}' is read as {'a deletion' if deleted else 'no call'}."
            )
        return letters

    def _single_alleles(self) -> dict[int, str] | None:
        """The allele of each code, if the cells could each hold one."""
        values, census = self._grid.values, self._grid.survey.census
        if values.letters:
            single = values.one_letter and all(call[0] == call[1] for call in values.calls)
            return {at + 1: call[0] for at, call in enumerate(values.calls)} if single else None
        if self._options.coding or census.fractional or not set(census.counts) <= set(range(5)):
            return None
        numbers = set(census.counts) - ({0} if census.largest > 1 else set())  # 0 is then missing
        return {number + 1: str(number) for number in numbers} or None

    def _find_pairs(self) -> None:
        name, alleles = self._grid.name, self._single_alleles()
        if alleles is None:
            return
        ids = self._markers["id"].tolist()
        stems = paired_names(ids)
        if stems is None and self._grid.values.letters and are_scattered_pairs(ids):
            raise InputError(
                f"{name} seems to have the two alleles of each marker apart, such as "
                f"{listed(sorted(ids)[:2])}. Put each two side by side."
            )
        if stems and self._are_alleles(alleles, by_marker=True):
            self._markers, self._markers_paired = self._markers.iloc[::2].assign(id=stems), True
            what = "marker"
        elif (stems := paired_names(self.lines)) and self._are_alleles(alleles, by_marker=False):
            # Two sibs, or two samples of an inbred, are named in the same way.
            known = self._options.known_lines
            named = self.lines[1] in ("", stems[0]) or "allele" in self.lines[1].lower()
            if self._options.duplicates and self.lines[1] == stems[0]:
                return
            if not named and len(known & set(stems)) <= len(known & set(self.lines)):
                if known.isdisjoint(self.lines):
                    self.notes.warn(
                        f"{name}: {listed(self.lines[:2])} are read as two lines, and so on. If "
                        f"they are the two alleles of {stems[0]!r}, give both that name."
                    )
                return
            self.lines, what = stems, "line"
        else:
            return
        self._pairs = AllelePairs(alleles)
        axis = "rows" if self._in_rows == self._markers_paired else "columns"
        self.format += f", two {axis} per {what}"
        self.notes.inform(f"{name}: each two {axis} are read as the two alleles of one {what}.")

    def _are_alleles(self, alleles: dict[int, str], by_marker: bool) -> bool:
        """Whether the first markers, if paired, have two alleles, and no lone 0 as dosages have."""
        sample = next(self._table(as_codes=True))
        sample = sample if self._in_rows else sample.T
        if (sample.shape[0] if by_marker else sample.shape[1]) < 2:
            return bool(self._grid.values.letters)
        sample = sample if by_marker else sample.T
        first, second = sample[: len(sample) // 2 * 2 : 2], sample[1::2]
        if not self._grid.values.letters and 1 not in alleles:
            lone = (first == 1) != (second == 1)
            if lone.mean() > 0.02 or np.mean(first == 1) > 0.3:
                return False
        carried = sum(((first == c) | (second == c)).any(axis=int(by_marker)) for c in alleles)
        return bool(np.mean(np.asarray(carried) <= 2) > 0.8)

    def _table(self, as_codes: bool) -> Iterator[np.ndarray]:
        """The rows and columns of calls: as dosages, or as the grid's codes."""
        rows, columns = self._kept
        if not as_codes:
            with np.errstate(invalid="ignore"):
                recoded = np.fmin(as_dosages(_VALUE_OF_CODE, self.coding), MISSING_CALL)
            dosage_of_code = recoded.astype(np.uint8)
        start = 0
        for values in self._grid.stored():
            kept = rows[start : start + len(values)]
            start += len(values)
            if not (kept.all() and columns.all()):
                values = values[kept][:, columns]
            if not len(values):
                continue
            if as_codes:
                yield values if values.dtype == np.uint8 else _codes(values)
            elif values.dtype == np.uint8:
                yield dosage_of_code.take(values)
            else:
                yield as_dosages(values, self.coding)

    def _by_marker(self) -> Iterator[np.ndarray]:
        table = self._table(as_codes=bool(self._pairs or self._grid.values.letters))
        if self._in_rows:
            yield from table
        else:
            transposer = Transposer(int(self._kept[1].sum()), self._options)
            for rows in table:
                transposer.add(rows)
            yield from (dosages for _, dosages in transposer.blocks())

    def _calls(self) -> Iterator[np.ndarray]:
        """Markers x lines: indices of the calls in letters."""
        odd_row = None
        for codes in self._by_marker():
            if self._pairs is None:
                yield codes - (codes != MISSING_CALL)
            elif not self._markers_paired:
                yield self._pairs.join(codes[:, ::2], codes[:, 1::2])
            else:
                rows = codes if odd_row is None else np.vstack([odd_row, codes])
                odd_row = rows[-1] if len(rows) % 2 else None
                if len(rows) > 1:
                    yield self._pairs.join(rows[:-1:2], rows[1::2])

    def blocks(self) -> Iterator[MarkerBlock]:
        blocks, whole = self._blocks_of_numbers(), not self._grid.survey.census.fractional
        if self._letters:
            blocks = self._blocks_of_letters(self._letters)
        elif self.ploidy == 2 and self._options.coding is None and whole:
            blocks = checking_heterozygotes(blocks, self.coding, self._grid.name)
        yield from blocks
        self._grid.close()

    def _blocks_of_numbers(self) -> Iterator[MarkerBlock]:
        start = 0
        for dosages in self._by_marker():
            yield MarkerBlock(self._markers.iloc[start : start + len(dosages)], dosages)
            start += len(dosages)

    def _blocks_of_letters(self, letters: LetterCalls) -> Iterator[MarkerBlock]:
        start, left_out = 0, []
        for calls in self._calls():
            markers = self._markers.iloc[start : start + len(calls)]
            start += len(calls)
            dosages, pairs = letters.decode(calls)
            kept = np.array([pair is not None for pair in pairs])
            left_out += markers["id"][~kept].tolist()
            alleles = np.array([pair for pair in pairs if pair], object).reshape(-1, 2)
            markers = markers[kept].assign(counted_allele=alleles[:, 0], other_allele=alleles[:, 1])
            yield MarkerBlock(markers, dosages[kept])
        self.notes.drop(
            "markers", "more than two alleles are called", len(left_out), left_out, expected=True
        )
        if self._pairs and (half := self._pairs.half_calls):
            self.notes.inform(f"{self._grid.name}: {half:,} half calls are taken as missing.")
