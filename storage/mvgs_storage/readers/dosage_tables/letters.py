"""Dosages and alleles from calls written in letters."""

from collections.abc import Iterable

import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.readers.dosage_tables.cell_values import GAP, Call
from mvgs_storage.stores.encoding import MISSING_CALL

Pair = tuple[str, str]  # the counted allele and the other; "" for one that no line carries


class LetterCalls:
    """`calls` are the table's distinct calls, such as ("A", "G"); a code is an index into them.

    The allele later in the alphabet is counted, unless `counted` names one. Indels get Illumina's
    names: a deletion is D, and several bases in its place are I.
    """

    def __init__(self, calls: list[Call], table: str, counted: str | None = None) -> None:
        self.ploidy = len(calls[0])
        if odd := [call for call in calls if len(call) != self.ploidy]:
            raise InputError(
                f"{table} mixes calls of different ploidy, such as {''.join(calls[0])} and "
                f"{''.join(odd[0])}. If one of them stands for a missing call, import it with "
                "--missing."
            )
        self._alleles = {allele for call in calls for allele in call}
        if "B" in self._alleles and len(self._alleles - {GAP}) > 2:
            raise InputError(
                f"{table} mixes calls of A, B or H with other letters "
                f"({', '.join(sorted(self._alleles))}). If one stands for a missing call, import "
                "it with --missing."
            )
        self._calls, self._counted = dict(enumerate(calls)), counted
        self._readings: dict[bytes, tuple[np.ndarray, Pair | None]] = {}

    def settle_gaps(self, markers: Iterable[np.ndarray]) -> bool:
        """Whether '-' means no call, since it is mostly a third allele. It is then read so.

        `markers` are blocks of codes, markers x lines.
        """
        sizes = [
            len(alleles)
            for codes in markers
            for row in codes
            if GAP in (alleles := self._alleles_in(_codes_in(row)))
        ]
        if "B" not in self._alleles and 2 * sum(size > 2 for size in sizes) <= len(sizes):
            return False
        self._calls = {code: call for code, call in self._calls.items() if GAP not in call}
        return True

    def decode(self, codes: np.ndarray) -> tuple[np.ndarray, list[Pair | None]]:
        """Dosages (markers x lines), and each marker's alleles; None if it has more than two."""
        dosages, pairs = np.empty_like(codes), []
        for marker, row in enumerate(codes):
            present = _codes_in(row)
            if (key := present.tobytes()) not in self._readings:
                self._readings[key] = self._reading(self._alleles_in(present))
            copies, pair = self._readings[key]
            dosages[marker] = copies.take(row)
            pairs.append(pair)
        return dosages, pairs

    def _alleles_in(self, codes: np.ndarray) -> set[str]:
        return {allele for code in codes.tolist() for allele in self._calls.get(code, ())}

    def _reading(self, seen: set[str]) -> tuple[np.ndarray, Pair | None]:
        """The dosage of each code at a marker with these alleles, and their names."""
        names = {one: "I" if GAP in seen and len(one) > 1 else one for one in seen} | {GAP: "D"}
        other, counted = [
            "",
            "",
            *sorted(seen, key=lambda one: (one == self._counted, names[one])),
        ][-2:]
        pair = names.get(counted, ""), names.get(other, "")
        if self._alleles <= {"0", "1"}:  # as in VCF: no allele is named
            counted, pair = "1", ("", "")
        copies = np.full(256, MISSING_CALL, np.uint8)
        copies[list(self._calls)] = [call.count(counted) for call in self._calls.values()]
        return copies, pair if len(seen) <= 2 else None


def _codes_in(row: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(row))
