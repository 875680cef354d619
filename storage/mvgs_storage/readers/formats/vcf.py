"""VCF. Rows of plain calls are decoded as arrays, and all other rows by htslib."""

import os
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.calls import NO_CALL
from mvgs_storage.readers.formats.file_sets import decoded, numbered_lines, position_of, wrong_count
from mvgs_storage.readers.formats.marker_records import Site
from mvgs_storage.readers.formats.plink_names import without_family
from mvgs_storage.readers.formats.variants import PASSED, Variant, VariantReader
from mvgs_storage.readers.reader import ReadOptions

_FIXED_COLUMNS = 9
# htslib gets this header in place of the file's, whose declarations are often absent or wrong.
_HEADER = (
    "##fileformat=VCFv4.2\n##contig=<ID=1>\n"
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=.,Type=Float,Description="">\n'
    "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
)
_NUMBER = rb"(\.|nan|[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)"
_VALID = {
    b"GT": re.compile(rb"(\.|\d{1,4})([/|](\.|\d{1,4}))*"),
    b"DS": re.compile(_NUMBER + rb"(," + _NUMBER + rb")*"),
}
_EMPTY_VALUE = re.compile(rb"(?<![^\t:,])(?![^\t:,])")


def sample_names(header: bytes, path: Path, options: ReadOptions, notes: Notes) -> list[str]:
    """The lines named in the #CHROM row."""
    cells = header.rstrip().split(b"\t")
    if len(cells) < 8:
        raise InputError(f"{path}: the #CHROM line is not separated by tabs, as VCF must be.")
    if len(cells) <= _FIXED_COLUMNS:
        raise InputError(f"{path} lists sites only; it has no genotype columns.")
    if cells[8].strip().upper() != b"FORMAT":
        raise InputError(f"{path}: the ninth column of the #CHROM line must be FORMAT.")
    names = [decoded(cell, path) for cell in cells[_FIXED_COLUMNS:]]
    return without_family(names, options.known_lines, path, notes)


def plain_calls(cells: bytes, n_lines: int) -> np.ndarray | None:
    """The calls if all look like 0/1, with one character per allele and one ploidy."""
    copies, rest = divmod(len(cells) + 1, 2 * n_lines)
    if rest:
        return None
    pairs = np.frombuffer(cells + b"\t", "<u2")  # an allele and the mark after it
    marks = (pairs >> 8).astype(np.uint8)
    joints = np.count_nonzero((marks == ord("/")) | (marks == ord("|")))
    if joints != len(pairs) - n_lines or (marks[copies - 1 :: copies] != ord("\t")).any():
        return None
    alleles = pairs.astype(np.uint8)
    alleles -= ord("0")
    if alleles.max() > 9:
        unknown = alleles == (ord(".") - ord("0")) % 256
        if np.count_nonzero(unknown) != np.count_nonzero(alleles > 9):
            return None
        alleles |= unknown.view(np.uint8) * np.uint8(NO_CALL % 256)
    return alleles.view(np.int8).reshape(n_lines, copies)


class VcfReader(VariantReader):
    format = "VCF"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        super().__init__(path, options, notes)
        self._leading_marks = False
        self._declared = _declared_missing(options.missing)
        with closing(numbered_lines(self.path)) as rows:
            self.lines = sample_names(self._skip_header(rows), self.path, options, notes)

    def _skip_header(self, rows: Iterator[tuple[int, bytes]]) -> bytes:
        for _, row in rows:
            if row[:6].upper() == b"#CHROM":
                return row
            if version := re.match(rb"##fileformat=VCFv(\d)\.(\d)", row):
                self._leading_marks = version.groups() >= (b"4", b"4")
            if not row.startswith((b"#", b'"#')):
                break
        raise InputError(f"{self.path} has no #CHROM line: it is truncated, or not VCF.")

    def variants(self) -> Iterator[Variant]:
        with closing(numbered_lines(self.path)) as rows:
            self._skip_header(rows)
            for number, row in rows:
                yield self._variant(number, row)

    def _variant(self, number: int, row: bytes) -> Variant:
        if row.startswith((b"##", b"#CHROM")):
            raise InputError(
                f"{self.path}, line {number}: a second header starts. "
                "Name each file on its own, or join them with bcftools concat."
            )
        fields = row.split(b"\t", _FIXED_COLUMNS)
        if len(fields) <= _FIXED_COLUMNS:
            raise self._wrong_width(number, row)
        chromosome, position, name, reference, others, _, filters, _, keys, cells = fields
        alleles = [decoded(reference)]
        if others not in (b".", b""):
            alleles += map(decoded, others.split(b","))
        site = Site(
            decoded(name), decoded(chromosome), position_of(position, self.path, number), alleles
        )
        if filters not in (b"PASS", b".") and filters.decode().strip().upper() not in PASSED:
            self.tally.add("filter", site.label)
        cells = cells.rstrip(b"\r\n ")
        if self._leading_marks:  # |0|1, which htslib does not read
            cells = cells.lstrip(b"/|").replace(b"\t|", b"\t").replace(b"\t/", b"\t")
        for code, pattern in self._declared:
            if code in cells:
                cells = pattern.sub(b".", cells)
        if cells.endswith(b"\t") and cells.count(b"\t") != len(self.lines) - 1:
            cells = cells.rstrip()
        if not row.endswith(b"\n"):
            self._check_last_cell(cells, number)
        if keys == b"GT" and (calls := plain_calls(cells, len(self.lines))) is not None:
            return Variant(site, calls if self.wants("GT") else None, None)
        if cells.count(b"\t") + 1 != len(self.lines):
            raise self._wrong_width(number, row)
        if b"FT" in (fields := keys.split(b":")):
            self.tally.add("failed", site.label, _count_failed(cells, fields.index(b"FT")))
        wanted = [key for key in _VALID if self.wants(key.decode())]
        if wanted == [b"DS"] and cells.count(b"/") + cells.count(b"|") < len(self.lines):
            with suppress(InputError):  # GT shows which calls are haploid, if it can be read
                return self._parse(site, fields, list(_VALID), cells, number)
        return self._parse(site, fields, wanted, cells, number)

    def _wrong_width(self, number: int, row: bytes) -> InputError:
        expected = f"columns, and the header has {_FIXED_COLUMNS + len(self.lines):,}"
        return wrong_count(self.path, number, row, row.rstrip().count(b"\t") + 1, expected)

    def _check_last_cell(self, cells: bytes, number: int) -> None:
        """0/1 cut short would pass for a haploid call."""
        last, *others = (len(re.findall(rb"[/|:]", cell)) for cell in cells.rsplit(b"\t", 20)[::-1])
        if (others and last < min(others)) or cells.endswith((b"/", b"|", b":", b"\t")):
            raise InputError(f"{self.path} is truncated: line {number} ends within a call.")
        self.notes.warn(f"{self.path} ends without a line end; check that it is complete.")

    @cached_property
    def _htslib(self) -> Any:
        try:
            from cyvcf2 import Writer
            from cyvcf2.cyvcf2 import set_htslib_log_level
        except ImportError:
            raise InputError(
                f"{self.path} holds more than plain GT calls, which needs the package cyvcf2."
            ) from None
        set_htslib_log_level(0)
        names = "\t".join(map(str, range(len(self.lines))))
        return Writer.from_string(os.devnull, f"{_HEADER}{names}\n")

    def _parse(
        self, site: Site, keys: list[bytes], wanted: list[bytes], cells: bytes, number: int
    ) -> Variant:
        # Fields that are not wanted get plain names, so htslib keeps them as text.
        names = [key if key in wanted else b"X%d" % i for i, key in enumerate(keys)]
        if not set(names) & set(wanted):
            return Variant(site, None, None)
        if b"DS" in names and _has_empty_value(cells):  # htslib would read it as 0
            cells = _EMPTY_VALUE.sub(b".", cells)
        parser = self._htslib
        text = b"1\t1\t.\tA\tC\t.\t.\t.\t%s\t%s" % (b":".join(names), cells)
        try:
            if b"\0" in cells:
                raise ValueError
            record = parser.variant_from_string(text.decode())
        except Exception:  # cyvcf2 raises nothing narrower
            raise InputError(
                f"{self.path}, line {number}, marker {site.label}: {self._fault(names, cells)}."
            ) from None
        return self.from_htslib(site, record, "Float")

    def _fault(self, keys: list[bytes], cells: bytes) -> str:
        for line, cell in zip(self.lines, cells.split(b"\t"), strict=True):
            values = cell.split(b":")
            if len(values) > len(keys):
                return f"line {line!r} has {cell.decode()[:60]!r}, more fields than FORMAT lists"
            for key, value in zip(keys, values, strict=False):
                if key in _VALID and not _VALID[key].fullmatch(value):
                    return (
                        f"line {line!r} has {key.decode()} {value.decode()[:60]!r}, not valid VCF. "
                        "If it stands for a missing call, import the file with --missing"
                    )
        return "the genotype columns are not valid VCF"


def _declared_missing(codes: tuple[str, ...]) -> list[tuple[bytes, re.Pattern[bytes]]]:
    """Each code with where it stands for '.': as a value or, unless it is digits, as an allele."""
    patterns = []
    for code in sorted({code.encode() for code in codes if code.strip(".")}, key=len, reverse=True):
        marks = rb"[^\t:,]" if code.isdigit() else rb"[^\t:,/|]"
        patterns.append((code, re.compile(b"(?<!%s)%s(?!%s)" % (marks, re.escape(code), marks))))
    return patterns


def _count_failed(cells: bytes, field: int) -> int:
    """The calls that are there, although their FT, the `field`th value, names a filter."""
    failed = rb"\t(?![./|]+:)(?:[^\t:]*+:){%d}(?!PASS\b|\.)[^\t:]" % field
    return len(re.findall(failed, b"\t" + cells))


def _has_empty_value(cells: bytes) -> bool:
    text = np.frombuffer(b"\t" + cells + b"\t", np.uint8)
    marks = (text == ord("\t")) | (text == ord(":")) | (text == ord(","))
    return bool((marks[1:] & marks[:-1]).any())
