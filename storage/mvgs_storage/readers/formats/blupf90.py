"""BLUPF90 SNP files: a name, then one digit per marker (5 is missing) or dosages as 0.00."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.file_sets import (
    decoded,
    find_file,
    numbered_lines,
    position_of,
    split_name,
    wrong_count,
)
from mvgs_storage.readers.formats.marker_records import Marker, transposed_blocks
from mvgs_storage.readers.formats.printed_dosages import DosageRows
from mvgs_storage.readers.reader import MarkerBlock, ReadOptions
from mvgs_storage.readers.transposing import Transposer

_MAP_COLUMNS = (b"SNP_ID", b"CHR", b"POS")


class Blupf90Reader:
    format = "BLUPF90"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        self.path, self.options, self.notes = Path(path), options, notes
        self.ploidy: int | None = 2
        self.lines: list[str] = []
        self._width, self._n_markers = 1, 0
        for number, row in numbered_lines(self.path):
            name, *rest = row.split(None, 1)
            text = b"".join(rest).rstrip()
            if not self.lines:
                self._width = 4 if b"." in text else 1
                self._n_markers = len(text) // self._width
            if len(text) != self._n_markers * self._width:
                expected = (
                    f"characters of calls, and the first has {self._n_markers * self._width:,}"
                )
                raise wrong_count(self.path, number, row, len(text), expected)
            self.lines.append(decoded(name))

    def blocks(self) -> Iterator[MarkerBlock]:
        markers = self._markers()
        decoder = DosageRows(("5", "5.00", *self.options.missing))
        with closing(Transposer(self._n_markers, self.options)) as transposer:
            for number, row in numbered_lines(self.path):
                transposer.add(self._dosages(number, row.split(None, 1)[1].rstrip(), decoder))
            yield from transposed_blocks(markers, transposer)

    def _dosages(self, number: int, text: bytes, decoder: DosageRows) -> np.ndarray:
        if self._width == 1 and (dosages := decoder.digits(text)) is not None:
            return dosages
        cells = np.frombuffer(text, f"S{self._width}").tolist()
        return decoder.cells(cells, lambda i: f"{self.path}, line {number}, marker {i + 1}")

    def _markers(self) -> list[Marker]:
        stem = split_name(self.path)[0]
        if file := find_file(stem, ".map"):
            markers = list(_read_map(file))
            if len(markers) != self._n_markers:
                raise InputError(
                    f"{self.path} has {self._n_markers:,} markers, but {file} has {len(markers):,}."
                )
            return markers
        self.notes.inform(
            f"{self.path} does not name its markers, so they match those of other files only by "
            f"their order. To name them, put {stem}.map beside it, with columns SNP_ID CHR POS."
        )
        # With the count in the name, a file of another panel matches nothing.
        return [Marker(f"snp{i + 1}of{self._n_markers}") for i in range(self._n_markers)]


def _read_map(path: Path) -> Iterator[Marker]:
    """BLUPF90's map, which has a header, or PLINK's, which has four columns and none."""
    places, width = (1, 0, 3), 4
    for index, (number, row) in enumerate(numbered_lines(path)):
        cells = row.split()
        header = row.upper().split() if index == 0 else []
        if set(_MAP_COLUMNS) <= set(header):
            name, chromosome, position = map(header.index, _MAP_COLUMNS)
            places, width = (name, chromosome, position), len(header)
        elif len(cells) == width:
            marker, group, place = (cells[i] for i in places)
            yield Marker(decoded(marker), decoded(group), position_of(place, path, number))
        else:
            raise InputError(
                f"{path}, line {number} has {len(cells)} columns, not {width}. A map has a header "
                "with SNP_ID, CHR and POS, or PLINK's four columns."
            )
