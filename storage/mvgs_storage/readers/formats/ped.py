"""PLINK's text files (ped, map): a row per line, two alleles per marker."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.calls import MANY_ALLELES, Tally, kept_by_position
from mvgs_storage.readers.formats.file_sets import (
    centimorgans_of,
    companion,
    decoded,
    is_negative,
    numbered_lines,
    position_of,
    split_cells,
    split_leading,
    wrong_count,
)
from mvgs_storage.readers.formats.marker_records import Marker, Site, marker_block
from mvgs_storage.readers.formats.plink_names import line_names
from mvgs_storage.readers.reader import MarkerBlock, ReadOptions
from mvgs_storage.readers.transposing import Transposer
from mvgs_storage.stores.encoding import MISSING_CALL

_LEADING = 6  # family, individual, father, mother, sex, phenotype
_MISSING = ("0", ".", "N", "NA", "?")


class PedReader:
    format = "PLINK ped"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        self.path, self.options, self.notes = Path(path), options, notes
        self.ploidy: int | None = 2
        self._map = companion(self.path, ".map")
        listed = list(_read_map(self._map))
        self._sites = [site for site, _ in listed]
        negative = np.array([negative for _, negative in listed], bool)
        self._kept = kept_by_position(negative, (site.label for site in self._sites), notes)
        self._tally = Tally()
        # Alleles are numbered: 0 is missing, and an ASCII character is its own code.
        self._numbers = {bytes([code]): code for code in range(1, 128)}
        self._numbers |= {code.encode(): 0 for code in (*_MISSING, *options.missing)}
        self._table = np.array([self._numbers.get(bytes([code]), 0) for code in range(128)], "i4")
        names = [(*split_leading(row, _LEADING)[:2], b"") for _, row in self._rows()]
        fids, iids = ([decoded(pair[i]) for pair in names] for i in (0, 1))
        self.lines = line_names(fids, iids, path, notes)

    def _rows(self) -> Iterator[tuple[int, bytes]]:
        return (pair for pair in numbered_lines(self.path) if not pair[1].startswith(b"#"))

    def _alleles(self, number: int, row: bytes) -> np.ndarray:
        """The numbers of a line's alleles, 2 x markers."""
        n_markers = len(self._sites)
        text = b"".join(split_leading(row, _LEADING)[_LEADING:])
        letters = np.frombuffer(text, np.uint8)
        if len(text) == 4 * n_markers - 1 and text.isascii() and _alternates(letters):
            return self._table.take(letters[::2].reshape(-1, 2).T)
        cells = text.split()
        if len(cells) == n_markers and all(len(cell) == 2 for cell in cells):  # AG for A G
            cells = [half for cell in cells for half in (cell[:1], cell[1:])]
        if len(cells) != 2 * n_markers:
            expected = (
                f"columns, but the {n_markers:,} markers of {self._map} "
                f"need {_LEADING} + {2 * n_markers:,}"
            )
            raise wrong_count(self.path, number, row, len(row.split()), expected)
        for cell in sorted(set(cells) - self._numbers.keys()):
            self._numbers[cell] = 128 + len(self._numbers)
        return np.array([self._numbers[cell] for cell in cells], "i4").reshape(-1, 2).T

    def blocks(self) -> Iterator[MarkerBlock]:
        # The first two alleles seen at each marker. The second is counted for now.
        first, second = np.zeros((2, len(self._sites)), "i4")
        many = np.zeros(len(self._sites), bool)
        dash, dashed = self._numbers[b"-"], np.zeros(len(self._sites), bool)
        halves = np.zeros(len(self._sites), np.int64)
        with closing(Transposer(len(self._sites), self.options)) as transposer:
            for number, row in self._rows():
                dosages, absent = np.zeros((2, len(first)), np.uint8)
                for alleles in self._alleles(number, row):
                    unknown = alleles == 0
                    np.copyto(first, alleles, where=first == 0)
                    other = (alleles != first) & ~unknown
                    np.copyto(second, alleles, where=other & (second == 0))
                    many |= other & (alleles != second)
                    dosages += other
                    absent += unknown
                    if dash:
                        dashed |= alleles == dash
                halves += absent == 1
                transposer.add(dosages | (absent > 0) * np.uint8(MISSING_CALL))
            if 2 * np.count_nonzero(dashed & many) > np.count_nonzero(dashed):
                raise InputError(
                    f"{self.path}: '-' is a third allele at {np.count_nonzero(dashed & many):,} "
                    "markers, so it seems to mean no call. If so, give --missing=-."
                )
            if dashed.any():
                self.notes.inform(
                    f"{self.path}: '-' is read as a deletion. For no call, give --missing=-."
                )
            names = {code: decoded(name) for name, code in self._numbers.items()} | {0: ""}
            for span, block in transposer.blocks():
                markers, kept = [], ~many[span] & self._kept[span]
                for index, dosages in zip(range(span.start, span.stop), block, strict=True):
                    site = self._sites[index]
                    if not self._kept[index]:
                        continue
                    if many[index]:
                        self._tally.add(MANY_ALLELES, site.label)
                        continue
                    self._tally.add("half", site.label, halves[index])
                    pair = names[first[index]], names[second[index]]
                    markers.append(_count_minor(site._replace(alleles=pair), dosages))
                if markers:
                    yield marker_block(markers, block if kept.all() else block[kept])
        self._tally.report(self.path, self.notes)


def _alternates(letters: np.ndarray) -> bool:
    blank = letters <= ord(" ")
    return bool(blank[1::2].all() and not blank[::2].any())


def _count_minor(site: Site, dosages: np.ndarray) -> Marker:
    """Count the rarer allele, as PLINK does, so that the order of the lines has no effect."""
    excess = int(np.count_nonzero(dosages == 2)) - int(np.count_nonzero(dosages == 0))
    if excess < 0 or (excess == 0 and site.alleles[1] >= site.alleles[0]):
        return site.marker()
    np.subtract(2, dosages, out=dosages, where=dosages != MISSING_CALL)
    return site.marker(0, 1)


def _read_map(path: Path) -> Iterator[tuple[Site, bool]]:
    """Each marker, and whether its position is negative."""
    for number, row in numbered_lines(path):
        if row.startswith(b"#"):
            continue
        cells = split_cells(row, 4)
        if len(cells) not in (3, 4):
            raise InputError(
                f"{path}, line {number} has {len(cells)} columns; a map has chromosome, marker, "
                "an optional genetic distance, and position."
            )
        position = position_of(cells[-1], path, number)
        centimorgans = centimorgans_of(b"".join(cells[2:-1]))
        site = Site(decoded(cells[1]), decoded(cells[0]), position, (), centimorgans)
        yield site, is_negative(cells[-1])
