"""BGEN 1.1 to 1.3, through the bgen package. Dosages count the second allele."""

import os
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.files.compression import readable_file
from mvgs_storage.readers.formats.calls import compact
from mvgs_storage.readers.formats.file_sets import decoded, find_file, numbered_lines, split_name
from mvgs_storage.readers.formats.isolation import IsolatedReader
from mvgs_storage.readers.formats.marker_records import Record, Site
from mvgs_storage.readers.formats.plink_names import line_names, without_family
from mvgs_storage.readers.reader import ReadOptions

_HAS_NAMES = 1 << 31


class BgenReader(IsolatedReader):
    format = "BGEN"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        super().__init__(path, options, notes)
        self._file = os.path.abspath(readable_file(path))
        try:
            with open(self._file, "rb") as file:
                self._n_markers, n_lines, own = _read_header(file, path)
        except struct.error:
            raise InputError(f"{path} is not BGEN, or is compressed or truncated.") from None
        stem = split_name(self.path)[0]
        if sample_file := find_file(stem, ".sample"):
            self.lines = self._names_beside(sample_file, n_lines, own)
        elif own or not n_lines:
            self.lines = without_family(own, options.known_lines, path, notes)
        else:
            raise InputError(f"{path} does not name its lines, and {stem}.sample is not there.")

    def _names_beside(self, file: Path, n_lines: int, own: list[str]) -> list[str]:
        rows = [[decoded(cell) for cell in row.split()[:2]] for _, row in numbered_lines(file)]
        if len(rows) - 2 != n_lines:
            raise InputError(
                f"{self.path} holds {n_lines:,} lines, but {file} lists {max(len(rows) - 2, 0):,} "
                "below its two header rows."
            )
        column = -1 if rows[0][-1].upper() in ("ID_2", "IID") else 0
        fids, iids = [row[0] for row in rows[2:]], [row[column] for row in rows[2:]]
        joined = [f"{fid}_{iid}" for fid, iid in zip(fids, iids, strict=True)]
        if own and own not in (fids, iids, joined):
            if not set(own).isdisjoint(iids + joined):
                raise InputError(f"{self.path} and {file} name the lines in different orders.")
            self.notes.inform(f"The names in {file} replace those in {self.path}, by position.")
        return line_names(fids, iids, file, self.notes)

    def decode(self) -> Iterator[Record]:
        import bgen

        for variant in islice(bgen.BgenReader(self._file, delay_parsing=True), self._n_markers):
            name = variant.rsid if variant.rsid not in ("", ".") else variant.varid
            site = Site(name, variant.chrom, variant.pos, variant.alleles)
            if len(site.alleles) == 2:
                yield site.marker(), self._dosages(variant, site.label)
            else:
                self.tally.add("BGEN markers need exactly two alleles", site.label)

    def _dosages(self, variant: Any, label: str) -> np.ndarray:
        copies = variant.ploidy
        self.ploidy = self.ploidy or max(2, int(copies.max()))
        if self.ploidy == 2 and (copies == 2).all():
            dosages = variant.alt_dosage
        else:
            chances = variant.probabilities
            columns = np.arange(chances.shape[1], dtype=np.float32)
            # Phased: both alleles of each copy in turn. Unphased: 0, 1, ... of the second allele.
            dosages = np.nan_to_num(chances) @ (columns % 2 if variant.is_phased else columns)
            dosages *= np.float32(self.ploidy) / np.maximum(copies, 1)
            dosages[np.isnan(chances[:, 0]) | (copies == 0)] = np.nan
            other = ~np.isnan(dosages) & (copies != self.ploidy)
            self.tally.add("haploid", label, np.count_nonzero(other & (copies == 1)))
            self.tally.add("ploidy", label, np.count_nonzero(other & (copies > 1)))
        if (np.abs(dosages - self.ploidy / 2) > self.ploidy / 2 + 1e-3).any():
            raise InputError(  # older decoders let this through
                f"{self.path} is damaged: the probabilities of marker {label} add up to over 1."
            )
        # Certain calls come back with float32's rounding.
        whole = np.rint(dosages)
        return compact(np.where(np.abs(dosages - whole) < 1e-6, whole, dosages))


def _read_header(file: IO[bytes], path: object) -> tuple[int, int, list[str]]:
    """The numbers of markers and of lines, and the lines' names if the file has them."""
    _, length, n_markers, n_lines, magic = struct.unpack("<4I4s", file.read(20))
    if magic not in (b"bgen", bytes(4)) or length < 20:
        raise struct.error
    file.seek(length)
    if not struct.unpack("<I", file.read(4))[0] & _HAS_NAMES:
        return n_markers, n_lines, []
    file.seek(8, os.SEEK_CUR)
    names = [decoded(file.read(*struct.unpack("<H", file.read(2))), path) for _ in range(n_lines)]
    return n_markers, n_lines, names
