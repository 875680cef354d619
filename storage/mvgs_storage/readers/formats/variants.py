"""The rules for GT and DS that VCF, BCF and VCF Zarr share."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.calls import (
    MANY_ALLELES,
    NO_CALL,
    NO_COPY,
    alleles_called,
    compact,
    copies_of,
    count_allele,
    two_alleles,
)
from mvgs_storage.readers.formats.dosage_agreement import DosageAgreement
from mvgs_storage.readers.formats.file_sets import decoded
from mvgs_storage.readers.formats.marker_records import Record, RecordReader, Site
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.readers.transposing import as_float

MAX_PLOIDY = 100
_PLOIDY_MARKERS = 20  # the first so many markers settle the ploidy
_ROUNDING = 0.005  # how far a printed dosage may lie out of its range
_SINGLE_COPY = frozenset({"X", "Y", "Z", "W", "M", "MT"})  # chromosomes where calls may be haploid
PASSED = ("PASS", ".", "")  # in FILTER and FT


class Variant(NamedTuple):
    site: Site
    calls: np.ndarray | None  # GT: lines x copies, numbered as in `calls`
    dosages: np.ndarray | None  # DS: lines x ALT alleles, NaN where missing
    sizes: np.ndarray | None = None  # GT, where it only shows which calls are haploid


class VariantReader(RecordReader):
    """DS where a line has it, otherwise GT; `options.field` allows only one of them."""

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        super().__init__(path, options, notes)
        self._agreement = DosageAgreement(self.path, self.tally)
        self._with_haploids: set[str] = set()  # chromosomes
        self._missing_dosages = [
            float(code) for code in options.missing if re.fullmatch(r"-?\d{1,9}(\.\d*)?", code)
        ]

    @abstractmethod
    def variants(self) -> Iterator[Variant]: ...

    def wants(self, field: str) -> bool:
        return (self.options.field or field).upper() == field

    def records(self) -> Iterator[Record]:
        variants = map(self._without_declared_missing, self.variants())
        first = list(islice(variants, _PLOIDY_MARKERS))
        self._settle_ploidy(first)
        usable = False
        for variant in chain(first, variants):
            if variant.calls is None and variant.dosages is None:
                self.tally.add(f"no {self.options.field or 'GT or DS'} field", variant.site.label)
                continue
            usable = True
            if record := self._record(variant):
                yield record
        self._agreement.judge()
        if first and not usable:
            raise InputError(
                f"{self.path}: no marker has a {self.options.field or 'GT or DS'} field."
            )

    def _without_declared_missing(self, variant: Variant) -> Variant:
        if self._missing_dosages and variant.dosages is not None:
            codes = np.array(self._missing_dosages, np.float32)
            variant.dosages[np.isin(variant.dosages, codes)] = np.nan
        return variant

    def _settle_ploidy(self, variants: list[Variant]) -> None:
        called = [variant.calls for variant in variants if variant.calls is not None]
        if self.ploidy is None and called:
            # Uncalled lines are often written ./. whatever their ploidy, so they come second.
            seen = max(int(copies_of(calls).max()) for calls in called)
            self.ploidy = max(2, seen or max(calls.shape[1] for calls in called))
        dosed = [variant.dosages for variant in variants if variant.dosages is not None]
        if self.ploidy is None and dosed:
            most = max(np.fmax.reduce(values, axis=None, initial=0) for values in dosed)
            # Beyond these, a dosage is more likely a code such as 9.
            self.ploidy = next((n for n in (2, 4, 6, 8) if most <= n + _ROUNDING), 2)
            if self.ploidy > 2:
                self.tally.add("guessed", variants[0].site.label, self.ploidy)

    def _record(self, variant: Variant) -> Record | None:
        site, calls, dosages, _ = variant
        n_others = len(site.alleles) - 1
        if dosages is not None and n_others > 1 and dosages.shape[1] != n_others:
            if calls is None:
                self.tally.add("several ALT alleles, but not a DS for each", site.label)
                return None
            self.tally.add("several", site.label, int(not np.isnan(dosages).all()))
            variant, dosages = variant._replace(dosages=None), None
        if calls is not None:
            self._check_calls(site, calls)
        self._settle_ploidy([variant])
        pair = self._choose_alleles(variant) if len(site.alleles) > 2 else (1, 0)
        if pair is None:
            self.tally.add(MANY_ALLELES, site.label)
            return None
        counted = None
        if calls is not None:
            assert self.ploidy is not None
            counted = count_allele(calls, pair[0], self.ploidy, site.label, self.tally)
        if dosages is None or (counted is not None and np.isnan(dosages).all()):
            assert counted is not None
            return site.marker(*pair), counted
        if dosages.shape[1] != max(1, len(site.alleles) - 1):
            raise InputError(
                f"{self.path}, marker {site.label}: DS has {dosages.shape[1]} values per line for "
                f"{len(site.alleles) - 1} ALT alleles. Dosages take a decimal point; "
                "--field GT reads the calls instead."
            )
        values = self._scale(variant, dosages[:, pair[0] - 1])
        if counted is not None:
            called = as_float(counted)
            if self._agreement.is_reversed(values, called, self.ploidy or 2, site.label):
                return site.marker(*pair), counted
            if (absent := np.isnan(values)).any():
                values[absent] = filling = called[absent]
                self.tally.add("filled", site.label, np.count_nonzero(~np.isnan(filling)))
        return site.marker(*pair), compact(values)

    def _check_calls(self, site: Site, calls: np.ndarray) -> None:
        if calls.shape[1] > MAX_PLOIDY:
            raise InputError(
                f"{self.path}, marker {site.label}: a call has {calls.shape[1]} alleles; "
                f"the limit is {MAX_PLOIDY}."
            )
        if calls.max() >= len(site.alleles):
            line = self.lines[int(calls.max(axis=1).argmax())]
            raise InputError(
                f"{self.path}, marker {site.label}: line {line!r} has allele {calls.max()}, "
                f"but the only alleles are {', '.join(site.alleles)}."
            )

    def _choose_alleles(self, variant: Variant) -> tuple[int, int] | None:
        called = set() if variant.calls is None else set(alleles_called(variant.calls))
        if variant.dosages is not None and not np.isnan(variant.dosages).all():
            carried = variant.dosages[:, : len(variant.site.alleles) - 1] > 0
            called |= {0, *(np.flatnonzero(carried.any(axis=0)) + 1).tolist()}
        return two_alleles(sorted(called))

    def _copies(self, variant: Variant, dosages: np.ndarray) -> Any:
        """What each DS is out of: the copies of its own call, or else the file's ploidy."""
        ploidy, site = np.float32(self.ploidy or 0), variant.site
        calls = variant.sizes if variant.calls is None else variant.calls
        if calls is None or (calls.shape[1] == ploidy and calls.min() >= NO_CALL):
            return ploidy
        copies = copies_of(calls)
        single, dosed = (calls[:, 1:] == NO_COPY).all(axis=1), ~np.isnan(dosages)
        if (copies == 1).any():
            self._with_haploids.add(site.chromosome)
        # PLINK 2 writes an uncertain haploid call as a lone '.', but others write any so.
        haploid = np.zeros_like(single)
        if site.chromosome in self._with_haploids or (
            site.chromosome.upper().removeprefix("CHR") in _SINGLE_COPY
        ):
            haploid = single & dosed & ((copies == 0) | (variant.calls is None))
            haploid &= not (dosages[haploid] > 1 + _ROUNDING).any()
            self.tally.add("haploid", site.label, np.count_nonzero(haploid) * (ploidy > 1))
        own = ploidy if variant.calls is None else np.where(copies > 0, copies, ploidy)
        return np.where(haploid, np.float32(1), own)

    def _scale(self, variant: Variant, dosages: np.ndarray) -> np.ndarray:
        """DS at the file's ploidy."""
        site, most = variant.site, self._copies(variant, dosages)
        wrong = (dosages < -_ROUNDING) | (dosages > most + _ROUNDING)
        if wrong.any():
            line = int(wrong.argmax())
            raise InputError(
                f"{self.path}, marker {site.label}: line {self.lines[line]!r} has DS "
                f"{dosages[line]:g}, outside 0 to {np.broadcast_to(most, wrong.shape)[line]:g}. "
                "Choose one field with --field GT or --field DS, and give --ploidy if need be; "
                "if it stands for a missing call, import the file with --missing."
            )
        values = np.clip(dosages, 0, most).astype(np.float32, copy=False)
        return values * (np.float32(self.ploidy or 0) / most) if np.ndim(most) else values

    def from_htslib(self, site: Site, record: Any, ds_type: str | None = None) -> Variant:
        """The fields of a cyvcf2 record; `ds_type` spares the look-up in its header."""
        fields = record.FORMAT
        calls = dosages = None
        if "GT" in fields:
            calls = np.ascontiguousarray(record.genotype.array()[:, :-1])
            if not calls.size:
                calls = np.full((len(self.lines), 1), NO_CALL, np.int8)
        if self.wants("DS") and "DS" in fields:
            dosages = as_numbers(record.format("DS", ds_type))
        return self.variant_of(site, calls, dosages)

    def variant_of(
        self, site: Site, calls: np.ndarray | None, dosages: np.ndarray | None
    ) -> Variant:
        if self.wants("GT"):
            return Variant(site, calls, dosages)
        return Variant(site, None, dosages, calls)


def as_numbers(values: np.ndarray) -> np.ndarray:
    """A FORMAT field as float32 with NaN, whichever type the header gave it."""
    if values.dtype.kind in "SUOT":
        cells = np.array([cell.split(",") for cell in map(_text, values.ravel().tolist())])
        return np.where(np.isin(cells, ["", "."]), "nan", cells).astype(np.float32)
    if values.dtype.kind in "iu":  # htslib and VCF Zarr both mark missing with negative integers
        return np.where(values < 0, np.nan, values).astype(np.float32)
    # htslib marks missing values with signalling NaNs, which would make numpy warn.
    with np.errstate(invalid="ignore"):
        return np.where(np.isnan(values), np.float32("nan"), values)


def _text(cell: str | bytes) -> str:
    return decoded(cell) if isinstance(cell, bytes) else cell
