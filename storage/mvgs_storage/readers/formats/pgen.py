"""PLINK 2 (pgen, pvar, psam), through pgenlib."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.calls import (
    MANY_ALLELES,
    NEGATIVE_POSITION,
    NO_CALL,
    alleles_called,
    compact,
    count_allele,
    two_alleles,
)
from mvgs_storage.readers.formats.file_sets import (
    centimorgans_of,
    companion,
    decoded,
    is_negative,
    numbered_lines,
    position_of,
    split_cells,
    wrong_count,
)
from mvgs_storage.readers.formats.isolation import IsolatedReader
from mvgs_storage.readers.formats.marker_records import Record, Site
from mvgs_storage.readers.formats.plink_names import line_names
from mvgs_storage.readers.reader import ReadOptions

# Without a header the files are laid out as PLINK 1's; keyed by the number of columns.
_FAM = {n: [b"FID", b"IID", *[b""] * (n - 2)] for n in (5, 6)}
_BIM = {
    5: [b"CHROM", b"ID", b"POS", b"ALT", b"REF"],
    6: [b"CHROM", b"ID", b"CM", b"POS", b"ALT", b"REF"],
}


class PgenReader(IsolatedReader):
    format = "PLINK 2"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        super().__init__(path, options, notes)
        self.ploidy = 2
        self._pvar = companion(self.path, ".pvar", ".bim")
        self._psam = companion(self.path, ".psam", ".fam")
        fids, iids = [], []
        for _, row in _table(self._psam, _FAM, [b"IID"]):
            fids.append(decoded(row.get(b"FID", b"0")))
            iids.append(decoded(row[b"IID"]))
        self.lines = line_names(fids, iids, self._psam, notes)

    def _sites(self) -> Iterator[tuple[Site, dict[bytes, bytes]]]:
        """Each marker, and its row of the pvar."""
        for number, row in _table(self._pvar, _BIM, [b"CHROM", b"POS", b"ID", b"REF", b"ALT"]):
            alleles = [decoded(allele) for allele in (row[b"REF"], *row[b"ALT"].split(b","))]
            site = Site(
                decoded(row[b"ID"]),
                decoded(row[b"CHROM"]),
                position_of(row[b"POS"], self._pvar, number),
                ["" if allele == "0" else allele for allele in alleles],
                centimorgans_of(row.get(b"CM", b"nan")),
            )
            yield site, row

    def _check_counts(self, n_markers: int) -> None:
        with self.path.open("rb") as file:
            header = file.read(11)
        if header[:2] != b"\x6c\x1b" or len(header) < 11:
            raise InputError(f"{self.path} is not a pgen file, or is compressed or truncated.")
        if header[2] == 1:  # a bed file, which pgenlib checks by its size
            return
        for stated, found, what, listing in zip(
            np.frombuffer(header[3:], "<u4"),
            (n_markers, len(self.lines)),
            ("markers", "lines"),
            (self._pvar, self._psam),
            strict=True,
        ):
            if stated != found:
                raise InputError(
                    f"{self.path} holds {stated:,} {what}, but {listing} lists {found:,}: "
                    "one is truncated, or they are of different sets."
                )

    def decode(self) -> Iterator[Record]:
        try:
            import pgenlib
        except ImportError:  # it has no build for Windows
            raise InputError(
                f"Reading {self.path} needs the package pgenlib. Without it, convert the file "
                "with plink2 --make-bed."
            ) from None

        facts = ((len(site.alleles), is_negative(row[b"POS"])) for site, row in self._sites())
        counts, negative = np.fromiter(facts, np.dtype((np.uintp, 2))).T
        excluded = negative.astype(bool) & (not negative.all())
        self._check_counts(len(counts))
        if not len(counts) or not self.lines:
            return
        offsets = np.insert(np.cumsum(counts), 0, 0) if counts.max() > 2 else None
        n_lines = len(self.lines)
        pgen = pgenlib.PgenReader(
            os.fsencode(self.path), n_lines, len(counts), allele_idx_offsets=offsets
        )
        for index, (site, row) in enumerate(self._sites()):
            if excluded[index]:
                self.tally.add(NEGATIVE_POSITION, site.label)
                continue
            if row.get(b"FILTER", b".") not in (b".", b"PASS"):
                self.tally.add("filter", site.label)
            if len(site.alleles) == 2:
                dosages = np.empty(n_lines, np.float32)
                pgen.read_dosages(index, dosages)
                dosages[dosages < 0] = np.nan
                yield site.marker(), compact(dosages)
                continue
            numbers = np.empty(2 * n_lines, np.int32)
            pgen.read_alleles(index, numbers)
            calls = np.maximum(numbers, NO_CALL).reshape(n_lines, 2)
            if pair := two_alleles(alleles_called(calls)):
                yield site.marker(*pair), count_allele(calls, pair[0], 2, site.label, self.tally)
            else:
                self.tally.add(MANY_ALLELES, site.label)


def _table(
    path: Path, headless: dict[int, list[bytes]], needed: Sequence[bytes]
) -> Iterator[tuple[int, dict[bytes, bytes]]]:
    columns: list[bytes] = []
    for number, row in numbered_lines(path):
        if not columns and row.startswith((b"#CHROM", b"#FID", b"#IID")):
            columns = row[1:].split()
            if b"FORMAT" in columns:
                del columns[columns.index(b"FORMAT") :]
            if absent := [name for name in needed if name not in columns]:
                raise InputError(f"{path} has no {absent[0].decode()} column.")
        elif columns or not row.startswith(b"#"):
            columns = columns or headless.get(len(row.split()), headless[6])
            cells = split_cells(row, len(columns))
            if len(cells) < len(columns):
                raise wrong_count(path, number, row, len(cells), f"columns, not {len(columns)}")
            yield number, dict(zip(columns, cells, strict=False))
