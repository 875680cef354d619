"""Single cells: what counts as missing or as a number, and how text is kept from being run."""

import datetime
import math
import re
import unicodedata
from decimal import Decimal
from typing import Any

from mvgs_storage.common.errors import InputError

# Compared in lower case.
MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n"}
    | {".", "-", "--", "\u2013", "\u2014", "?"}
)
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?%?")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(\.\d+)?")
_EXCEL_TEXT = re.compile(r'="([^"]*)"')
_WHOLE = re.compile(r"(\d+)[.,](0|00|0{4,})")  # 1,000 may be a thousand
_SUMMARY = re.compile(r"(grand |overall )?(totals?|sum|means?|average):?", re.IGNORECASE)
_DIGITS = re.compile(r"([0-9]{1,18})")
_LONGEST_SHOWN = 200  # Breedbase's names of traits often have over 100 characters
BLANKS = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff"


def looks_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def looks_like_summary(name: str) -> bool:
    """Whether this is how spreadsheets label a row of totals or means."""
    return _SUMMARY.fullmatch(name) is not None


def trimmed(cell: str) -> str:
    return cell.strip(BLANKS)


def canonical(name: str) -> str:
    """The name without differences that a reader would not see: spaces, accents' encoding, 7.0."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name)
    if name.endswith("0") and (whole := _WHOLE.fullmatch(name)):
        return whole[1]
    return " ".join(name.split())


def folded(name: str) -> str:
    """What a name has in common with its other spellings, those in another case included."""
    return canonical(name).casefold()


def loosely(name: str) -> str:
    """As `folded`, also without a final dot: for the names of places and traits."""
    return folded(name).rstrip(".")


def neutralised(text: str) -> str:
    """Text that a spreadsheet will not take for a formula. `restored` undoes this."""
    return "'" + text if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def restored(cell: str) -> str:
    """The text that a cell stands for, without spreadsheet guards such as '=x and ="007"."""
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    if cell.startswith('="') and (match := _EXCEL_TEXT.fullmatch(cell)):
        return match[1]
    return cell


def cell_text(value: Any) -> str:
    """A typed cell as text: 7.0 is '7', as a spreadsheet shows it, and a missing one is ''."""
    if isinstance(value, str):
        return trimmed(value)
    if value is None:
        return ""
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(float(value))
    if isinstance(value, bytes):
        try:
            return trimmed(value.decode())
        except UnicodeDecodeError:
            raise InputError(f"The cell {value[:60]!r} is not UTF-8; store it as text.") from None
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def natural_key(name: str) -> str:
    """Sorts E2 before E10. It is plain text, so that Arrow can sort a million of them."""
    parts = _DIGITS.split(name.casefold())
    parts[1::2] = ["\1" + digits.zfill(18) for digits in parts[1::2]]
    return f"{''.join(parts)}\0{name}"


def shortened(text: str) -> str:
    """Any real name whole. Longer text loses its middle, since names often differ at the end."""
    half = _LONGEST_SHOWN // 2
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:half]}...{text[-half:]}"


def listed(names: Any, most: int = 5) -> str:
    """The first few names, quoted, for a message."""
    names = list(names)
    shown = [repr(shortened(str(name))) for name in names[:most]]
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")
