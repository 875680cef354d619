"""PLINK 1 binary files: a .bed with its .bim and .fam."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.files.compression import open_bytes
from mvgs_storage.files.identity import PinnedPath
from mvgs_storage.readers.formats.calls import kept_by_position
from mvgs_storage.readers.formats.file_sets import centimorgans_of, companion
from mvgs_storage.readers.formats.plink_names import line_names
from mvgs_storage.readers.reader import MARKER_FIELDS, MarkerBlock, ReadOptions
from mvgs_storage.stores.encoding import convert, from_bed, width_of
from mvgs_storage.stores.rows import BED, FileRows
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.text import open_text

_MAGIC = b"\x6c\x1b\x01"
_BATCH = 50_000


def _fields(path: Path, counts: tuple[int, ...]) -> Iterator[tuple[int, list[str]]]:
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            fields = line.split()
            if not fields:
                continue
            if len(fields) not in counts:  # names may hold spaces if tabs separate them
                fields = [field.strip() for field in line.split("\t")]
            if len(fields) not in counts:
                raise InputError(
                    f"{path}, line {number}: {len(line.split())} fields instead of 6. "
                    "Is the file cut short, or does a name hold a space?"
                )
            counts = (len(fields),)
            yield number, fields


def read_fam(path: Path, notes: Notes) -> list[str]:
    """The names of the lines."""
    families, individuals = [], []
    # GEMMA keeps further phenotypes in further columns.
    for _, fields in _fields(path, _fam_widths(path)):
        families.append(fields[0])
        individuals.append(fields[1])
    return line_names(families, individuals, path, notes)


def _fam_widths(path: Path) -> tuple[int, ...]:
    with open_text(path) as stream:
        first = stream.readline()
    fields = first.split()
    further = len(fields) > 6 and fields[4] in ("0", "1", "2", "-9", "NA")
    return (len(fields),) if further and len(first.split("\t")) != 6 else (5, 6)


def read_bim(path: Path) -> pd.DataFrame:
    """The markers, counting allele 1, and whether each is `excluded` by a negative position."""
    batches, batch = [], []
    for number, (chromosome, name, *mapped, position, first, second) in _fields(path, (5, 6)):
        try:
            place = int(float(position))  # R writes 100000 as 1e+05
        except (ValueError, OverflowError):
            place = -1 if position in ("NA", ".") else 2**63
        if abs(place) >= 2**63:
            raise InputError(f"{path}, line {number}: {listed([position])} is not a position.")
        excluded = place < 0 and position[0] == "-"
        place, centimorgans = place if place > 0 else -1, centimorgans_of("".join(mapped))
        batch.append((name, chromosome, place, first, second, centimorgans, excluded))
        if len(batch) == _BATCH:
            batches.append(_frame(batch))
            batch = []
    if not batch and not batches:
        raise InputError(f"{path} holds no markers.")
    return pd.concat([*batches, _frame(batch)] if batch else batches, ignore_index=True)


def _frame(rows: list[tuple[str, str, int, str, str, float, bool]]) -> pd.DataFrame:
    alleles = ["counted_allele", "other_allele"]
    markers = pd.DataFrame(rows, columns=[*MARKER_FIELDS, "excluded"])
    markers[alleles] = markers[alleles].replace(["0", "."], "")
    return markers


class BedReader:
    format = "PLINK 1 bed"
    ploidy: int | None = 2

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        self.notes = notes
        self._options = options
        self._bed, bim, fam = (companion(Path(path), end) for end in (".bed", ".bim", ".fam"))
        if options.ploidy not in (None, 2):
            raise InputError(f"{self._bed} holds diploid calls, so --ploidy does not apply.")
        self.lines = read_fam(fam, notes)
        markers = read_bim(bim)
        self._n_rows = len(markers)
        self._kept = kept_by_position(markers.pop("excluded").to_numpy(), markers["id"], notes)
        self.markers = markers if self._kept.all() else markers[self._kept].reset_index(drop=True)
        self._width = width_of("packed", len(self.lines))
        self._described = f"{len(self.lines):,} lines in {fam} and {self._n_rows:,} markers"
        self._described += f" in {bim}"

    def rows(self) -> FileRows | None:
        """The file's own rows, which need no decoding pass; None if it is compressed."""
        if self._bed.suffix.lower() != ".bed":
            return None
        with self._bed.open("rb") as file:
            self._check_magic(file.read(3))
        self._check_size(os.path.getsize(self._bed))
        offsets = len(_MAGIC) + self._width * np.flatnonzero(self._kept).astype(np.int64)
        kinds = np.full(len(offsets), BED, np.uint8)
        self._check_padding(np.linspace(0, len(offsets) - 1, 200).astype(int), offsets)
        return FileRows(PinnedPath.of_file(self._bed), len(self.lines), offsets, kinds)

    def blocks(self) -> Iterator[MarkerBlock]:
        n_lines = len(self.lines)
        # Decoding takes about four times the block.
        step = max(self._options.block_bytes // max(4 * n_lines, 1), 1)
        with open_bytes(self._bed, has_lines=False) as file:
            self._check_magic(file.read(3))
            done = 0
            for start in range(0, self._n_rows, step):
                kept = self._kept[start : start + step]
                data = file.read(len(kept) * self._width)
                if len(data) < len(kept) * self._width:
                    self._check_size(len(_MAGIC) + start * self._width + len(data))
                rows = np.frombuffer(data, np.uint8).reshape(len(kept), self._width)[kept]
                if len(rows):
                    dosages = convert(from_bed(rows, n_lines), "packed", "bytes", n_lines)
                    yield MarkerBlock(self.markers.iloc[done : done + len(rows)], dosages)
                    done += len(rows)
            if file.read(1):
                raise InputError(f"{self._bed} is too long for the {self._described}.")

    def _check_magic(self, start: bytes) -> None:
        if start == _MAGIC[:2] + b"\0":
            raise InputError(
                f"{self._bed} has PLINK's old line-major layout; rewrite it with --make-bed."
            )
        if start != _MAGIC:
            raise InputError(f"{self._bed} is not a PLINK 1 bed file: it does not start as one.")

    def _check_size(self, size: int) -> None:
        expected = len(_MAGIC) + self._width * self._n_rows
        if size != expected:
            raise InputError(
                f"{self._bed} has {size:,} bytes, but the {self._described} take {expected:,}. "
                "One of the three files is cut short or belongs to other data."
            )

    def _check_padding(self, sample: np.ndarray, offsets: np.ndarray) -> None:
        """A .fam that lacks up to three lines still fits the size, but leaves calls over."""
        if not (used := len(self.lines) % 4):
            return
        spare = set()
        with self._bed.open("rb", buffering=0) as file:
            for offset in offsets[sample].tolist():
                file.seek(offset + self._width - 1)
                spare.add(file.read(1)[0] >> 2 * used)
        if len(spare) > 1:
            raise InputError(
                f"{self._bed} seems to hold calls for more than the {len(self.lines):,} lines in "
                "its .fam. If a line was deleted from the .fam, those after it would be misnamed: "
                "restore it. If none was, rewrite the files with plink2 --make-bed."
            )
