"""What every genotype reader gives the importer."""

from collections.abc import Iterator
from dataclasses import dataclass
from string import ascii_uppercase
from typing import TYPE_CHECKING, Protocol

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.coding import Coding, counts_up_to, parse_coding

if TYPE_CHECKING:  # the decoding process of `isolation` does without pandas
    import pandas as pd

MARKER_FIELDS = ("id", "chromosome", "position", "counted_allele", "other_allele", "centimorgans")
ALLELE_CODINGS = ("ab", "top", "plus", "forward")  # of Illumina, in the order of preference


@dataclass(frozen=True)
class ReadOptions:
    """Choices that settle what a file leaves open."""

    missing: tuple[str, ...] = ()  # further codes for a missing call
    markers_in: str | None = None  # "rows" or "columns" of a table; None works it out
    coding: str | None = None  # of a table's numbers, such as "-1/0/1"; None works it out
    likely_coding: str | None = None  # that of the model or store which they must match
    sheet: str | None = None
    ploidy: int | None = None
    field: str | None = None  # "GT" or "DS" of a VCF; None works it out
    alleles: str | None = None  # which of a FinalReport's `ALLELE_CODINGS`; None works it out
    encoding: str | None = None  # of text that is not UTF-8, for other threads and processes
    duplicates: str | None = None  # of lines: "first", "merge" or "drop"; None refuses them
    same_alleles: bool = False  # as the model or store, whatever the allele frequencies say
    known_lines: frozenset[str] = frozenset()  # names that help to tell lines from markers
    known_markers: frozenset[str] = frozenset()
    reference: "pd.DataFrame | None" = None  # the markers which they must match
    block_bytes: int = 32_000_000  # the most that one block's dosages may take
    memory: int | None = None  # the cap on the process, in bytes
    scratch: str | None = None  # folder for temporary files

    @property
    def stated_letters(self) -> list[str] | None:
        """A `coding` such as L/H/C: the letters of a homozygote, the heterozygote and the other."""
        letters = (self.coding or "").upper().split("/")
        is_letters = len(set(letters)) == len(letters) == 3 and set(letters) <= set(ascii_uppercase)
        return letters if is_letters else None

    @property
    def stated_coding(self) -> Coding | None:
        """What `coding` and `ploidy` say of a table's numbers."""
        if self.coding is None or self.stated_letters:
            return None if self.ploidy is None else counts_up_to(self.ploidy)
        coding = parse_coding(self.coding)
        if self.ploidy not in (None, coding.ploidy):
            raise InputError(f"--coding {self.coding} contradicts --ploidy {self.ploidy}.")
        return coding


@dataclass(frozen=True)
class MarkerBlock:
    """Consecutive markers of a file, for all its lines.

    `markers` has the columns `MARKER_FIELDS`; what a format lacks is "", -1 or NaN.
    `dosages` is markers x lines and counts `counted_allele`: uint8 with `MISSING_CALL`, or
    float32 with NaN. The type may change from block to block.
    """

    markers: "pd.DataFrame"
    dosages: np.ndarray


class Reader(Protocol):
    """One genotype file. Constructed as `Reader(path, options, notes)`."""

    format: str  # as shown to users, such as "PLINK 1 bed"
    lines: list[str]
    ploidy: int | None  # None if the format does not say; final once `blocks` is exhausted
    notes: Notes

    def blocks(self) -> Iterator[MarkerBlock]:
        """All markers in file order, once."""
        ...
