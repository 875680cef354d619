"""From called alleles to dosages, by one set of rules for every format."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from mvgs_storage.common.errors import Notes
from mvgs_storage.stores.encoding import MISSING_CALL

# Allele numbers as VCF Zarr and cyvcf2 have them. Calls are arrays of lines x copies.
NO_CALL = -1
NO_COPY = -2  # pads a call with fewer copies than the widest

MANY_ALLELES = "more than two alleles are called"
NEGATIVE_POSITION = "PLINK excludes those at a negative position"
_DOUBTS = {
    "half": "{n} half calls are taken as missing",
    "haploid": "{n} haploid calls are taken as homozygous",
    "ploidy": "{n} calls of another ploidy are rescaled to the file's",
    "guessed": "there are no calls (GT), so the dosages give the ploidy as {n}",
    "filled": "{n} calls without a dosage (DS) are taken from GT",
    "several": "{n} markers have several ALT alleles but not a DS for each, so GT is read",
    "reversed": "at {n} markers DS counts the other allele than GT does, so GT is read",
    "apart": "at {n} markers DS, which is read, is often far from GT; --field GT reads the calls",
    "filter": "{n} markers fail their FILTER and are kept",
    "failed": "{n} calls fail their filter (FT) and are kept",
    "listed": "at {n} markers the alleles column disagrees with the calls, which are followed",
    "gap": "{n} calls of '-' or '0' at markers that are not indels are taken as missing",
}
# What clean files have too, and whose reading is not in doubt.
_EXPECTED = {"half", "haploid", "filled", "several", "gap", MANY_ALLELES, NEGATIVE_POSITION}


class Tally:
    """Counts the irregularities of a file, so that each kind is reported once."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._markers: dict[str, list[str]] = {}

    def add(self, kind: str, marker: str, count: int | np.integer = 1) -> None:
        """`kind` is a key of `_DOUBTS`, or the reason why the marker is left out."""
        if count:
            self._counts[kind] = self._counts.get(kind, 0) + int(count)
            if len(examples := self._markers.setdefault(kind, [])) < 20:
                examples.append(marker)

    def report(self, path: object, notes: Notes) -> None:
        for kind, count in self._counts.items():
            if kind in _DOUBTS:
                doubt = _DOUBTS[kind].format(n=f"{count:,}")
                say = notes.inform if kind in _EXPECTED else notes.warn
                say(f"{path}: {doubt} (first at {self._markers[kind][0]}).")
            else:
                notes.drop("markers", kind, count, self._markers[kind], kind in _EXPECTED)


def kept_by_position(negative: np.ndarray, names: Iterable[str], notes: Notes) -> np.ndarray:
    """PLINK excludes a marker at a negative position. If all are, that is a mere placeholder."""
    if negative.all() or not negative.any():
        return np.ones(len(negative), bool)
    notes.drop(
        "markers", NEGATIVE_POSITION, int(negative.sum()), compress(names, negative), expected=True
    )
    return np.asarray(~negative)


def copies_of(calls: np.ndarray) -> np.ndarray:
    """The ploidy of each call; 0 where any of its alleles is missing."""
    copies = _count(calls >= 0)
    copies *= _count(calls == NO_CALL) == 0
    return copies


def two_alleles(called: Sequence[int]) -> tuple[int, int] | None:
    """(counted, other) from the sorted numbers of the alleles seen; None if there are more."""
    if len(called) > 2:
        return None
    if len(called) == 2:
        return called[1], called[0]
    return (called[0] if len(called) and called[0] else 1), 0


def alleles_called(calls: np.ndarray) -> list[int]:
    return np.flatnonzero(np.bincount(calls[calls >= 0])).tolist()


def count_allele(
    calls: np.ndarray, allele: int, ploidy: int, marker: str, tally: Tally
) -> np.ndarray:
    """Each line's dosage of `allele`: its share of the call, times `ploidy`."""
    dosages = _count(calls == allele)
    width = calls.shape[1]
    lowest = calls.min()
    if width == ploidy and lowest >= 0:
        return dosages
    unknown = _count(calls == NO_CALL)
    missing = unknown > 0
    if width == ploidy and lowest == NO_CALL:
        tally.add("half", marker, np.count_nonzero(missing & (unknown < width)))
        return dosages | (missing.view(np.uint8) * np.uint8(MISSING_CALL))
    copies = _count(calls >= 0)
    tally.add("half", marker, np.count_nonzero(missing & (copies > 0)))
    missing |= copies == 0
    other = ~missing & (copies != ploidy)
    tally.add("haploid", marker, np.count_nonzero(other & (copies == 1)))
    tally.add("ploidy", marker, np.count_nonzero(other & (copies > 1)))
    scaled = dosages * np.float32(ploidy) / np.maximum(copies, 1)
    scaled[missing] = np.nan
    return compact(scaled)


def compact(dosages: np.ndarray) -> np.ndarray:
    """Float dosages as uint8 if all are whole numbers, otherwise as float32."""
    missing = np.isnan(dosages)
    with np.errstate(invalid="ignore"):
        whole = dosages.astype(np.uint8)
    if not (((whole == dosages) & (whole != MISSING_CALL)) | missing).all():
        return dosages.astype(np.float32, copy=False)
    return whole | (missing.view(np.uint8) * np.uint8(MISSING_CALL))


def _count(flags: np.ndarray) -> np.ndarray:
    # Many times faster than a sum along the short axis.
    flags = flags.view(np.uint8)
    total = flags[:, 0].copy()
    for column in range(1, flags.shape[1]):
        total += flags[:, column]
    return total
