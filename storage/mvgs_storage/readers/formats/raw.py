"""PLINK's additive export (--recode A, --export A): a row per line."""

import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from mvgs_storage.common.errors import Notes
from mvgs_storage.readers.formats.calls import MANY_ALLELES
from mvgs_storage.readers.formats.file_sets import (
    decoded,
    numbered_lines,
    split_leading,
    wrong_count,
)
from mvgs_storage.readers.formats.marker_records import Marker, transposed_blocks
from mvgs_storage.readers.formats.plink_names import line_names
from mvgs_storage.readers.formats.printed_dosages import DosageRows
from mvgs_storage.readers.reader import MarkerBlock, ReadOptions
from mvgs_storage.readers.transposing import Transposer

_COLUMN = re.compile(r"(.*)_([^_]*?)(?:\(/(.*)\))?")  # snp_A or snp_A(/G)


class RawReader:
    format = "PLINK raw"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        self.path, self.options, self.notes = Path(path), options, notes
        self.ploidy: int | None = 2
        with closing(numbered_lines(self.path)) as rows:
            header = [decoded(cell) for cell in next(rows)[1].split()]
            self._leading = 7 if header[2].upper() == "SID" else 6
            self._columns = header[self._leading :]
            names = [self._split(number, row)[0][:2] for number, row in rows]
        fids, iids = ([decoded(pair[i]) for pair in names] for i in (0, 1))
        self.lines = line_names(fids, iids, path, notes)

    def _split(self, number: int, row: bytes) -> tuple[list[bytes], bytes]:
        *leading, rest = split_leading(row, self._leading)
        if len(leading) < self._leading:
            raise self._wrong_width(number, row)
        return leading, rest

    def _wrong_width(self, number: int, row: bytes) -> Exception:
        expected = f"columns, and the header has {self._leading + len(self._columns):,}"
        return wrong_count(self.path, number, row, len(row.split()), expected)

    def blocks(self) -> Iterator[MarkerBlock]:
        # --recode AD adds a dominance column after each marker's own.
        additive = [at for at, column in enumerate(self._columns) if not column.endswith("_HET")]
        named = {at: _marker(self._columns[at]) for at in additive}
        keep = np.array([at for at in additive if "," not in named[at].other_allele], int)
        many = [marker.id for marker in named.values() if "," in marker.other_allele]
        self.notes.drop("markers", MANY_ALLELES, len(many), many, expected=True)
        decoder = DosageRows(("NA", *self.options.missing))
        with (
            closing(Transposer(len(keep), self.options)) as transposer,
            closing(numbered_lines(self.path)) as rows,
        ):
            next(rows)
            for number, row in rows:
                transposer.add(self._dosages(number, row, decoder)[keep])
            markers = [named[at] for at in keep]
            yield from transposed_blocks(markers, transposer)

    def _dosages(self, number: int, row: bytes, decoder: DosageRows) -> np.ndarray:
        text = self._split(number, row)[1]
        if (dosages := decoder.spaced_digits(text, len(self._columns))) is not None:
            return dosages
        if len(cells := text.split()) != len(self._columns):
            raise self._wrong_width(number, row)
        if not row.endswith(b"\n"):
            self.notes.warn(f"{self.path} ends without a line end; check that it is complete.")
        return decoder.cells(cells, lambda i: f"{self.path}, line {number}, {self._columns[i]}")


def _marker(column: str) -> Marker:
    if not (match := _COLUMN.fullmatch(column)):
        return Marker(column)
    counted, other = ("" if allele in ("0", ".") else allele for allele in match.groups("")[1:])
    return Marker("" if match[1] == "." else match[1], "", -1, counted, other)
