"""HapMap: eleven columns about a marker, then calls of one letter (IUPAC) or one per copy."""

import re
import tempfile
import weakref
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.calls import MANY_ALLELES, compact
from mvgs_storage.readers.formats.file_sets import decoded, numbered_lines, position_of, wrong_count
from mvgs_storage.readers.formats.marker_records import Record, RecordReader, Site
from mvgs_storage.readers.reader import ReadOptions

HEADER = rb'"?rs[\w#.]{0,3}\W+alleles\W+chrom\w*\W+pos\w*\W+strand\W+assembly'
_LEADING = 11
_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
_MISSING = ("", "N", "NA", "N/A", ".", "?", "X", "XX", "00", "FAIL", "FAILED")
_UNKNOWN = set("N.?")


def hapmap_rows(first_rows: list[list[str]]) -> tuple[int, int] | None:
    """Where HapMap's header starts among a table's first rows: the row and the column."""
    for row, cells in enumerate(first_rows):
        for column in (0, 1):
            if re.match(HEADER, "\t".join(cells[column:][:6]).encode(), re.IGNORECASE):
                return row, column
    return None


class HapMapReader(RecordReader):
    format = "HapMap"

    def __init__(
        self, path: str | Path, options: ReadOptions, notes: Notes, copy: IO[bytes] | None = None
    ) -> None:
        super().__init__(path, options, notes)
        self._copy = copy
        self._missing = {code.upper() for code in (*_MISSING, *options.missing)}
        with closing(self._rows()) as rows:
            header = _header(rows)
        # None splits at any run of blanks.
        self._separator = next((mark for mark in (b"\t", b",", b";") if mark in header[:30]), None)
        cells = _unquoted(header).rstrip().split(self._separator)
        if len(cells) <= _LEADING:
            raise InputError(f"{path} has no columns of calls after HapMap's first {_LEADING}.")
        if not re.match(rb"\W*QC", cells[_LEADING - 1], re.IGNORECASE):
            raise InputError(
                f"{path}: HapMap's eleventh column is QCcode, not {decoded(cells[10])!r}. "
                "Restore the columns before the calls."
            )
        self.lines = [decoded(cell) for cell in cells[_LEADING:]]

    @classmethod
    def of_cells(
        cls, path: Path, rows: Iterator[tuple[int, list[str]]], options: ReadOptions, notes: Notes
    ) -> "HapMapReader":
        """From a workbook, or a table with titles or row numbers, through a plain copy."""
        copy = tempfile.TemporaryFile(dir=options.scratch)  # noqa: SIM115
        try:
            for number, cells in rows:
                text = "\t".join(cells).replace("\n", " ")
                copy.write(f"{number} {text}\n".encode())
            reader = cls(path, options, notes, copy)
        except BaseException:
            copy.close()
            raise
        weakref.finalize(reader, copy.close)
        return reader

    def _rows(self) -> Generator[tuple[int, bytes], None, None]:
        if self._copy is None:
            yield from numbered_lines(self.path)
            return
        self._copy.seek(0)
        for line in self._copy:
            number, _, row = line.partition(b" ")
            yield int(number), row

    def records(self) -> Iterator[Record]:
        with closing(self._rows()) as rows:
            _header(rows)
            for number, row in rows:
                if row.strip(b",;\t\r\n ") and (record := self._record(number, row)):
                    yield record

    def _record(self, number: int, row: bytes) -> Record | None:
        *leading, text = _unquoted(row).rstrip(b"\r\n").split(self._separator, _LEADING)
        codes, places = self._distinct(text)
        if len(leading) < _LEADING or len(places) != len(self.lines):
            found = len(row.rstrip().split(self._separator))
            expected = f"columns, and the header has {_LEADING + len(self.lines):,}"
            raise wrong_count(self.path, number, row, found, expected)
        if not row.endswith(b"\n"):
            self._check_last_call(number, codes, places)
        name, listing, chromosome = map(decoded, leading[:3])
        listed = [a for a in re.split(r"[/|,]", listing.upper()) if a not in self._missing]
        site = Site(name, chromosome, position_of(leading[3], self.path, number), listed)
        calls = {place: self._call(code, listed) for place, code in codes.items()}
        self._check_letters(site, number, calls, places)
        self._clear_gaps(site, calls, places)
        alleles = self._choose_alleles(site, set("".join(calls.values())) - _UNKNOWN)
        if alleles is None:
            self.tally.add(MANY_ALLELES, site.label)
            return None
        dosages = self._dosages(site, calls, places, alleles[1])
        return site._replace(alleles=alleles).marker(), dosages

    def _distinct(self, text: bytes) -> tuple[dict[int, str], np.ndarray]:
        """The distinct calls by number, and each line's number."""
        separator = self._separator or b" "
        step, rest = divmod(len(text) + 1, len(self.lines))
        if not rest and step in (2, 3):
            cells = np.frombuffer(text + separator, np.uint8).reshape(-1, step)
            if (cells[:, -1] == separator[0]).all() and text.count(separator) == len(cells) - 1:
                keys = cells[:, 0].astype(np.intp) << 8 | cells[:, step - 2]
                present = np.flatnonzero(np.bincount(keys) > 0)
                numbers = np.zeros(present[-1] + 1, np.intp)
                numbers[present] = np.arange(len(present))
                texts = (key.to_bytes(2)[: step - 1] for key in present.tolist())
                return dict(enumerate(map(decoded, texts))), numbers.take(keys)
        parts = text.split(self._separator)
        if not b"".join(parts[len(self.lines) :]).strip():
            del parts[len(self.lines) :]
        index = {part: i for i, part in enumerate(dict.fromkeys(parts))}
        places = np.fromiter(map(index.__getitem__, parts), np.intp, len(parts))
        return dict(enumerate(map(decoded, index))), places

    def _check_last_call(self, number: int, codes: dict[int, str], places: np.ndarray) -> None:
        """AG cut short would pass for the one-letter call A."""
        others = [len(codes[place]) for place in np.unique(places[:-1])]
        if others and len(codes[places[-1]]) < min(others):
            raise InputError(f"{self.path} is truncated: line {number} ends within a call.")

    def _call(self, code: str, listed: list[str]) -> str:
        """One letter per copy; '' if the call is missing."""
        code = code.upper()
        if code in self._missing:
            return ""
        if code == "0" and len(listed) == 2 and "-" in listed:  # TASSEL's heterozygous indel
            return "".join(listed)
        if len(code) == 1:
            return code * 2 if code in listed else _HETEROZYGOTES.get(code, code * 2)
        letters = code[::2] if set(code[1::2]) <= set("/|:") else code
        return "" if set(letters) <= _UNKNOWN else letters

    def _check_letters(
        self, site: Site, number: int, calls: dict[int, str], places: np.ndarray
    ) -> None:
        allowed = {*"ACGTID+-", *site.alleles, *_UNKNOWN}
        for place, call in calls.items():
            if not set(call) <= allowed:
                code = call[0] if len(set(call)) == 1 and len(call) == 2 else call
                raise InputError(
                    f"{self.path}, line {number}, marker {site.label}: line "
                    f"{self.lines[int((places == place).argmax())]!r} has {code[:40]!r} in its "
                    "call, which is no allele. If the call is missing, name it with --missing."
                )

    def _clear_gaps(self, site: Site, calls: dict[int, str], places: np.ndarray) -> None:
        """'-' is a deletion at an indel, but some programs also write it for no call."""
        if "-" in site.alleles or any("+" in call and call != "+-" for call in calls.values()):
            return
        if all(set(call) <= set("+-") for call in calls.values()) and not site.alleles:
            return
        for place, call in calls.items():
            if "-" in call:
                calls[place] = ""
                self.tally.add("gap", site.label, np.count_nonzero(places == place))

    def _choose_alleles(self, site: Site, called: set[str]) -> list[str] | None:
        """(other, counted): in the order of the alleles column as far as the calls bear it out."""
        if len(called) > 2:
            return None
        listed = list(dict.fromkeys(site.alleles))
        if not called <= set(listed):
            self.tally.add("listed", site.label, int(bool(listed)))
            return [*sorted(called), ""][:2]
        chosen = [*called, *(allele for allele in listed if allele not in called)][:2]
        return [*sorted(chosen, key=listed.index), "", ""][:2]

    def _dosages(
        self, site: Site, calls: dict[int, str], places: np.ndarray, counted: str
    ) -> np.ndarray:
        if self.ploidy is None:
            self.ploidy = (
                max(map(len, filter(_UNKNOWN.isdisjoint, calls.values())), default=0) or None
            )
        values = np.full(len(calls), np.nan, np.float32)
        for place, call in calls.items():
            half = not _UNKNOWN.isdisjoint(call)
            if call and not half:
                values[place] = list(call).count(counted) * (self.ploidy or 2) / len(call)
            if half or (call and len(call) != self.ploidy):
                count = np.count_nonzero(places == place)
                self.tally.add("half" if half else "ploidy", site.label, count)
        return compact(values).take(places)


def _header(rows: Iterator[tuple[int, bytes]]) -> bytes:
    return next((row for _, row in rows if not row.startswith(b"#")), b"")


def _unquoted(row: bytes) -> bytes:
    return row.replace(b'"', b"")
