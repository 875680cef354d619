"""Which homologue carries each allele, from the phased calls of a VCF or BCF file."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from mvgs_storage.common.errors import Notes
from mvgs_storage.readers.detect import detect_format
from mvgs_storage.readers.formats.bcf import BcfReader
from mvgs_storage.readers.formats.calls import NO_CALL
from mvgs_storage.readers.formats.marker_records import Record, Site
from mvgs_storage.readers.formats.variants import Variant, VariantReader
from mvgs_storage.readers.formats.vcf import VcfReader
from mvgs_storage.readers.reader import ReadOptions

_FIRST_MARKERS = 500  # that show whether a file is phased
_PHASE_SETS = ("PS", "PID")  # with these, phase holds only within short blocks
_UNPHASED = re.compile(rb"\d+/\d+")
_SIGNS = np.array([0, 1, -1, 0], np.int8)


class _Phases(VariantReader):
    """Its records hold 1 for 1|0, -1 for 0|1 and 0 for any other call."""

    def _record(self, variant: Variant) -> Record | None:
        calls = variant.calls
        if calls is None or calls.shape[1] != 2 or len(variant.site.alleles) != 2:
            return None
        signs = _SIGNS[(calls[:, 0] == 1) + 2 * (calls[:, 1] == 1)]
        return variant.site.marker(), signs * (calls.min(axis=1) >= 0)


class _VcfPhases(_Phases, VcfReader):
    def _variant(self, number: int, row: bytes) -> Variant:
        *site, keys, cells = row.split(b"\t", 9)
        if any(name.encode() in keys.split(b":") for name in _PHASE_SETS):
            cells = cells.replace(b"|", b"/")
        if b"/" in cells:
            row = b"\t".join([*site, keys, _UNPHASED.sub(b"./.", cells)])
        return super()._variant(number, row)


class _BcfPhases(_Phases, BcfReader):
    def from_htslib(self, site: Site, record: Any, ds_type: str | None = None) -> Variant:
        variant = super().from_htslib(site, record, ds_type)
        if variant.calls is not None:
            in_sets = any(name in record.FORMAT for name in _PHASE_SETS)
            variant.calls[(record.genotype.array()[:, -1] == 0) | in_sets] = NO_CALL
        return variant


_READERS: dict[str, type[_VcfPhases | _BcfPhases]] = {"vcf": _VcfPhases, "bcf": _BcfPhases}


def may_be_phased(path: str | Path) -> bool:
    """Whether `phased_records` reads this kind of file."""
    return Path(path).is_file() and detect_format(Path(path)) in _READERS


def phased_records(path: str | Path, options: ReadOptions) -> Iterator[tuple[list[str], Record]]:
    """The file's lines with each biallelic marker, and which homologue has its ALT allele.

    That is 1 for the first, -1 for the second, and 0 where the call is homozygous, missing or
    unphased. Nothing comes from a file whose first markers do not have both 0|1 and 1|0:
    some converters write every heterozygote one way.
    """
    reader = _READERS[detect_format(Path(path))](path, options, Notes(silent=True))
    records: Any = reader.records()
    with closing(records):
        first = list(islice(records, _FIRST_MARKERS))
        if any(signs.max() > 0 for _, signs in first) and any(s.min() < 0 for _, s in first):
            for record in chain(first, records):
                yield reader.lines, record
