"""What calamine does not tell of a sheet: its size before it is loaded, formulas, and 007."""

import re
import zipfile
from dataclasses import dataclass, field
from posixpath import basename
from xml.etree import ElementTree

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError
from mvgs_storage.files.compression import PathLike, allowed_expansion

_FILLED_CELL = re.compile(rb' r="([A-Za-z]+)(\d+)"([^<>/]*)>')
_STYLE = re.compile(rb' s="(\d+)"')
_FORMULA = re.compile(
    rb'<c r="(\w+)"([^<>]*)><f(?:[^<>]*/>|[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)
_OVERLAP = 10_000  # bytes; a formula has at most 8,192 characters
_BYTES_PER_CELL = 32  # of calamine's grid, which has the empty cells too


@dataclass
class SheetFacts:
    """Rows and columns are counted from 1."""

    xml_bytes: int
    n_rows: int = 0
    n_columns: int = 0
    digits: dict[tuple[int, int], int] = field(default_factory=dict)  # of cells formatted as 000
    # The first cell with each kind of formula.
    without_result: str = ""
    with_zero: str = ""
    with_result: str = ""

    @property
    def loading_bytes(self) -> int:
        """The grid, and the list of filled cells from which it is made."""
        return _BYTES_PER_CELL * self.n_rows * self.n_columns + 2 * self.xml_bytes


class Archive:
    """The XML inside a workbook. It is refused by its declared sizes, which zipfile holds it to."""

    def __init__(self, archive: zipfile.ZipFile, path: PathLike) -> None:
        self._archive = archive
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        total = sum(part.file_size for part in parts)
        packed = sum(part.compress_size for part in parts)
        if total > (most := min(limits.MAX_WORKBOOK_BYTES, allowed_expansion(packed))):
            raise InputError(
                f"{path} expands to {total:,} bytes, which is past the limit of {most:,}."
            )
        # By name alone, since programs spell the folders differently.
        self._parts = {basename(part.filename).lower(): part for part in parts}
        whole = ("sharedstrings.xml", "styles.xml", "workbook.xml", "workbook.xml.rels")
        self.text_bytes = sum(self._parts[name].file_size for name in whole if name in self._parts)
        if self.text_bytes > limits.MAX_WORKBOOK_TEXT_BYTES:
            raise InputError(
                f"{path} holds more than the limit of {limits.MAX_WORKBOOK_TEXT_BYTES:,} bytes of "
                "text and styles; save the sheet as CSV."
            )

    @property
    def awaits_calculation(self) -> bool:
        """Whether the workbook asks to be calculated when it is opened."""
        settings = self._find("workbook.xml", "{*}calcPr")
        return any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in settings)

    def inspect(self, title: str) -> SheetFacts:
        """One pass through a sheet's XML."""
        part, padded = self._sheet(title), self._padded_styles()
        facts, text = SheetFacts(part.file_size), b""
        with self._archive.open(part) as stream:
            while block := stream.read(1 << 18):
                text = text[-_OVERLAP:] + block
                _note_cells(_FILLED_CELL.findall(text), padded, facts)
                if b"><f" in text:
                    _note_formulas(_FORMULA.findall(text), facts)
        return facts

    def _find(self, name: str, path: str) -> list[dict[str, str]]:
        """The attributes of a part's elements at `path`, without their namespaces."""
        if name not in self._parts:
            return []
        elements = ElementTree.fromstring(self._archive.read(self._parts[name])).findall(path)
        return [{key.rpartition("}")[2]: value for key, value in e.items()} for e in elements]

    def _sheet(self, title: str) -> zipfile.ZipInfo:
        links = {link["Id"]: link["Target"] for link in self._find("workbook.xml.rels", "*")}
        ids = {sheet["name"]: sheet["id"] for sheet in self._find("workbook.xml", "{*}sheets/*")}
        ending = links[ids[title]].lstrip("./").lower()
        return [p for p in self._archive.infolist() if p.filename.lower().endswith(ending)][0]

    def _padded_styles(self) -> dict[bytes, int]:
        """The number of digits in each style whose format is all zeros."""
        formats = {
            form["numFmtId"]: len(form["formatCode"])
            for form in self._find("styles.xml", "{*}numFmts/*")
            if re.fullmatch("00+", form["formatCode"])
        }
        styles = (style.get("numFmtId") for style in self._find("styles.xml", "{*}cellXfs/*"))
        return {b"%d" % at: formats[form] for at, form in enumerate(styles) if form in formats}


def _note_cells(
    cells: list[tuple[bytes, ...]], padded: dict[bytes, int], facts: SheetFacts
) -> None:
    facts.n_rows = max([facts.n_rows, *map(int, {cell[1] for cell in cells})])
    facts.n_columns = max([facts.n_columns, *map(_column_number, {cell[0] for cell in cells})])
    if not padded:
        return
    for letters, row, attributes in cells:
        if (style := _STYLE.search(attributes)) and style[1] in padded:
            facts.digits[int(row), _column_number(letters)] = padded[style[1]]


def _note_formulas(formulas: list[tuple[bytes, ...]], facts: SheetFacts) -> None:
    for cell, attributes, result in formulas:
        if result == b"0":
            facts.with_zero = facts.with_zero or cell.decode()
        elif result:
            facts.with_result = facts.with_result or cell.decode()
        elif b't="str"' not in attributes:
            facts.without_result = facts.without_result or cell.decode()


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
