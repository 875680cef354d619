"""PLINK's transposed additive export (--export Av): a row per marker."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from mvgs_storage.common.errors import Notes
from mvgs_storage.readers.formats.calls import MANY_ALLELES
from mvgs_storage.readers.formats.file_sets import (
    centimorgans_of,
    decoded,
    numbered_lines,
    position_of,
    wrong_count,
)
from mvgs_storage.readers.formats.marker_records import Record, RecordReader, Site
from mvgs_storage.readers.formats.plink_names import without_family
from mvgs_storage.readers.formats.printed_dosages import DosageRows
from mvgs_storage.readers.reader import ReadOptions

_LEADING = 6  # CHR SNP (C)M POS COUNTED ALT


class TrawReader(RecordReader):
    format = "PLINK traw"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        super().__init__(path, options, notes)
        self.ploidy = 2
        with closing(numbered_lines(self.path)) as rows:
            names = [decoded(cell) for cell in next(rows)[1].split()[_LEADING:]]
        self.lines = without_family(names, options.known_lines, path, notes)

    def records(self) -> Iterator[Record]:
        decoder = DosageRows(("NA", *self.options.missing))
        with closing(numbered_lines(self.path)) as rows:
            next(rows)
            for number, row in rows:
                if record := self._record(number, row, decoder):
                    yield record

    def _record(self, number: int, row: bytes, decoder: DosageRows) -> Record | None:
        *leading, text = row.strip().split(None, _LEADING)
        dosages = decoder.spaced_digits(text, len(self.lines))
        cells = text.split() if dosages is None else []
        if len(leading) < _LEADING or (dosages is None and len(cells) != len(self.lines)):
            expected = f"columns, and the header has {_LEADING + len(self.lines):,}"
            raise wrong_count(self.path, number, row, len(row.split()), expected)
        if dosages is None:
            dosages = decoder.cells(cells, lambda i: f"{self.path}, line {number}, {self.lines[i]}")
        chromosome, name, _, _, counted, other = map(decoded, leading)
        alleles = ["" if allele == "0" else allele for allele in (other, counted)]
        position = position_of(leading[3], self.path, number)
        site = Site(name, chromosome, position, alleles, centimorgans_of(leading[2]))
        if "," in other:
            self.tally.add(MANY_ALLELES, site.label)
            return None
        return site.marker(), dosages
