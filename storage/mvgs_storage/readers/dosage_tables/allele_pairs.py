"""Tables with one allele in a cell: two columns or rows for each marker, or for each line."""

import re
from collections.abc import Sequence

import numpy as np

from mvgs_storage.readers.dosage_tables.cell_values import Call
from mvgs_storage.stores.encoding import MISSING_CALL

_SUFFIX = re.compile(r"(.+?)([-_. ]*allele[-_. ]?|[-_.: ](?:al|a|hap)?|)([012ab])", re.IGNORECASE)
_RENAMED = (".1", "_1", ".2", "_2", "_b")  # what R and pandas add to a repeated heading
_LEAST_PAIRS = 2


def paired_names(names: Sequence[str]) -> list[str] | None:
    """One name for each two, if all go in twos: a_1 and a_2, a and a.1, a and a, a and a blank."""
    if len(names) % 2 or len(names) < 2 * _LEAST_PAIRS:
        return None
    stems = []
    for at in range(0, len(names), 2):
        if (stem := _stem(names[at], names[at + 1])) is None:
            return None
        stems.append(stem)
    return stems


def are_scattered_pairs(names: Sequence[str]) -> bool:
    """Whether the names would go in twos, if they were sorted."""
    return len(names) % 2 == 0 and paired_names(sorted(names)) is not None


def _stem(first: str, second: str) -> str | None:
    if first and (second in ("", first) or second.startswith("Unnamed: ")):
        return first
    if second.startswith(first) and second[len(first) :] in _RENAMED:
        return first
    one, two = _SUFFIX.fullmatch(first), _SUFFIX.fullmatch(second)
    if not (one and two and one.groups()[:2] == two.groups()[:2]):
        return None
    ends = "".join(sorted((one[3] + two[3]).lower()))
    # A digit needs a mark before it: snp11 and snp12 are two markers.
    return one[1] if ends == "ab" or (ends in ("12", "01") and one[2]) else None


class AllelePairs:
    """`alleles` gives the allele that each code of the table stands for; others are missing."""

    def __init__(self, alleles: dict[int, str]) -> None:
        self.calls: list[Call] = sorted(
            {(min(a, b), max(a, b)) for a in alleles.values() for b in alleles.values()}
        )
        self.half_calls = 0
        self._joined = np.full((256, 256), MISSING_CALL, np.uint8)
        self._is_allele = np.isin(np.arange(256), list(alleles))
        for i, a in alleles.items():
            for j, b in alleles.items():
                self._joined[i, j] = self.calls.index((min(a, b), max(a, b)))

    def join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The index in `calls` of each pair of codes."""
        self.half_calls += int(np.count_nonzero(self._is_allele[first] != self._is_allele[second]))
        return self._joined[first, second]
