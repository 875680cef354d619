"""Dosages that are already in Python: arrays of lines x markers, and DataFrames."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.dosage_tables.cell_values import missing_numbers
from mvgs_storage.readers.dosage_tables.census import as_dosages
from mvgs_storage.readers.dosage_tables.dosage_table import WideTable
from mvgs_storage.readers.dosage_tables.heterozygotes import checking_heterozygotes
from mvgs_storage.readers.dosage_tables.labels import is_label
from mvgs_storage.readers.dosage_tables.orientation import MARKER_WORDS, frame_orientation, word
from mvgs_storage.readers.dosage_tables.survey import Survey
from mvgs_storage.readers.dosage_tables.table_reader import described_markers
from mvgs_storage.readers.reader import MarkerBlock, Reader, ReadOptions
from mvgs_storage.tables.cell_text import cell_text


def open_array(source: Any, options: ReadOptions, notes: Notes) -> Reader:
    if hasattr(source, "dims") and hasattr(source, "to_pandas") and len(source.dims) == 2:
        source = (source.T if source.dims[0] == "marker" else source).to_pandas()
    if isinstance(source, pd.DataFrame):
        return _open_frame(source, options, notes)
    if not hasattr(source, "shape"):
        try:
            source = np.asarray(source)
        except ValueError:
            raise InputError("The rows of the genotype array differ in length.") from None
    if len(source.shape) != 2 or not hasattr(source, "dtype"):
        raise InputError(
            "Genotypes must be a store, a file, a DataFrame or an array of lines x markers, "
            f"not an object of shape {source.shape}."
        )
    if source.dtype.kind not in "biuf":
        return _open_frame(pd.DataFrame(source), options, notes)
    rows, columns = ([str(index) for index in range(size)] for size in source.shape)
    return ArrayReader(source, rows, columns, options.markers_in == "rows", options, notes)


def _texts(labels: Any) -> list[str]:
    return ["" if pd.isna(label) is True else cell_text(label) for label in labels]


def _open_frame(frame: pd.DataFrame, options: ReadOptions, notes: Notes) -> Reader:
    columns = _texts(frame.columns)
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    numeric = all(dtype.kind in "biuf" for dtype in set(frame.dtypes))
    if numeric and not any(map(is_label, columns[:1] + columns[-1:])):
        rows = _texts(frame.index)
        in_rows = options.markers_in == "rows"
        if options.markers_in is None and not numbered:
            hint = word(str(frame.index.name)) in MARKER_WORDS
            in_rows = frame_orientation(rows, columns, hint, options, notes)
        return ArrayReader(frame, rows, columns, in_rows, options, notes)

    def text_rows() -> Iterator[tuple[int, list[str]]]:
        yield 0, ["" if frame.index.name is None else str(frame.index.name), *columns]
        step = max(100_000 // max(len(columns), 1), 1)
        for start in range(0, len(frame), step):
            part = frame.iloc[start : start + step]
            cells = part.to_numpy(object, na_value="")
            for number, (name, row) in enumerate(zip(_texts(part.index), cells, strict=True), 1):
                yield start + number, [name, *map(cell_text, row)]

    return WideTable("the DataFrame", text_rows(), options, notes).reader(in_memory=True)


class ArrayReader:
    """Reads a slice at a time, so the array may be mapped from disk or lazy."""

    def __init__(
        self,
        values: Any,
        rows: Sequence[str],
        columns: Sequence[str],
        markers_in_rows: bool,
        options: ReadOptions,
        notes: Notes,
    ) -> None:
        self.format = "DataFrame" if isinstance(values, pd.DataFrame) else "array"
        self.notes = notes
        self._values, self._in_rows = values, markers_in_rows
        self._missing = missing_numbers(options.missing)
        self._markers, self.lines = map(
            list, (rows, columns) if markers_in_rows else (columns, rows)
        )
        name = f"the {self.format}"
        if not self.lines or not self._markers:
            raise InputError(f"The {self.format} of genotypes is empty.")
        self._step = max(min(options.block_bytes, 2**23) // (8 * len(self.lines)), 1)
        self._name, self._stated = name, options.coding is not None
        survey, starts = Survey(name, options, notes), range(0, len(self._markers), self._step)
        names = self._markers, self.lines

        def place(marker: int, line: int, start: int = 0) -> str:
            return f"{name}, line {names[1][line]!r}, marker {names[0][start + marker]!r}"

        # An array's rows and columns have no names, and mean what their places say.
        counter = survey if self.format == "DataFrame" else survey.census
        for start in starts:
            counter.add(self._slice(start), partial(place, start=start))
        self._kept = np.ones(len(self._markers), bool), np.ones(len(self.lines), bool)
        if counter is survey:
            self._kept = survey.calls(lambda: map(self._slice, starts), names, place)
        self._whole = not survey.census.fractional
        self.coding = survey.census.coding(options, name, notes)
        self.lines = list(compress(self.lines, self._kept[1]))
        self.ploidy: int | None = self.coding.ploidy

    def _slice(self, start: int) -> np.ndarray:
        markers = slice(start, start + self._step)
        key = (markers, slice(None)) if self._in_rows else (slice(None), markers)
        if isinstance(self._values, pd.DataFrame):
            part = self._values.iloc[key].to_numpy(np.float32, na_value=np.nan)
        else:
            part = self._values[key]
            part = part.toarray() if hasattr(part, "toarray") else part
            if np.ma.isMaskedArray(part):
                part = np.ma.filled(part.astype(np.float32), np.nan)
            part = np.asarray(part)
        values = np.array(part if self._in_rows else part.T, np.float32, order="C")
        for code in self._missing:
            values[values == code] = np.nan
        return values

    def blocks(self) -> Iterator[MarkerBlock]:
        if self.ploidy == 2 and self._whole and not self._stated:
            return checking_heterozygotes(self._blocks(), self.coding, self._name)
        return self._blocks()

    def _blocks(self) -> Iterator[MarkerBlock]:
        for start in range(0, len(self._markers), self._step):
            part = slice(start, start + self._step)
            values, kept = self._slice(start), self._kept[0][part]
            if not (kept.all() and self._kept[1].all()):
                values = np.ascontiguousarray(values[kept][:, self._kept[1]])
            if len(values):
                markers = described_markers(list(compress(self._markers[part], kept)), {})
                yield MarkerBlock(markers, as_dosages(values, self.coding))
