"""The common part of readers that decode a marker at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvgs_storage.common.errors import Notes
from mvgs_storage.readers.formats.calls import Tally
from mvgs_storage.readers.reader import MARKER_FIELDS, MarkerBlock, ReadOptions
from mvgs_storage.readers.transposing import Transposer, as_float

# With few lines it is the markers' names, not their dosages, that fill a block.
_MOST_MARKERS = 8192


class Marker(NamedTuple):
    """One row of `MARKER_FIELDS`."""

    id: str
    chromosome: str = ""
    position: int = -1
    counted_allele: str = ""
    other_allele: str = ""
    centimorgans: float = np.nan


Record = tuple[Marker, np.ndarray]


class Site(NamedTuple):
    """A marker as the file has it, with any number of alleles."""

    id: str
    chromosome: str
    position: int
    alleles: Sequence[str]
    centimorgans: float = np.nan

    @property
    def label(self) -> str:
        return self.id if self.id not in ("", ".") else f"{self.chromosome}:{self.position}"

    def marker(self, counted: int = 1, other: int = 0) -> Marker:
        name, *alleles = ("" if text == "." else text for text in (self.id, *self.alleles, "", ""))
        pair = alleles[counted], alleles[other]
        return Marker(name, self.chromosome, self.position, *pair, self.centimorgans)


class RecordReader(ABC):
    """A `Reader` whose subclass sets `format` and `lines`, and gives `records`."""

    format: str
    lines: list[str]

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        self.path = Path(path)
        self.options = options
        self.notes = notes
        self.ploidy = options.ploidy
        self.tally = Tally()

    @abstractmethod
    def records(self) -> Iterator[Record]:
        """Each marker with its dosages, which are uint8 or float32 as in `MarkerBlock`."""

    def blocks(self) -> Iterator[MarkerBlock]:
        yield from _gather(self.records(), self.options.block_bytes)
        self.tally.report(self.path, self.notes)


def marker_block(markers: Sequence[Marker], dosages: np.ndarray) -> MarkerBlock:
    import pandas as pd

    return MarkerBlock(pd.DataFrame(markers, columns=list(MARKER_FIELDS)), dosages)


def transposed_blocks(markers: Sequence[Marker], transposer: Transposer) -> Iterator[MarkerBlock]:
    for span, dosages in transposer.blocks():
        yield marker_block(markers[span], dosages)


def _gather(records: Iterable[Record], block_bytes: int) -> Iterator[MarkerBlock]:
    markers: list[Marker] = []
    block = np.empty((0, 0), np.uint8)
    for marker, dosages in records:
        if markers and (len(markers) == len(block) or dosages.itemsize > block.itemsize):
            yield marker_block(markers, block[: len(markers)])
            markers = []
        if not markers:
            # Once float, always float: alternating types would make the blocks tiny.
            dtype = np.promote_types(block.dtype, dosages.dtype)
            rows = block_bytes // max(1, len(dosages) * dtype.itemsize)
            block = np.empty((min(max(rows, 1), _MOST_MARKERS), len(dosages)), dtype)
        block[len(markers)] = dosages if dosages.dtype == block.dtype else as_float(dosages)
        markers.append(marker)
    if markers:
        yield marker_block(markers, block[: len(markers)])
