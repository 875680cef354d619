"""The files of a genotype set, and their lines as bytes."""

import io
from collections.abc import Generator, Iterator
from pathlib import Path

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError
from mvgs_storage.files.compression import readable_file
from mvgs_storage.files.decoding import open_utf8

COMPRESSED = (".gz", ".bgz", ".bz2", ".xz", ".zst", ".zip")
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def split_name(path: Path) -> tuple[Path, str]:
    """('a/b', '.ped') from 'a/b.PED.gz'."""
    if path.suffix.lower() in COMPRESSED:
        path = path.with_suffix("")
    return (path.with_suffix("") if path.suffix else path), path.suffix.lower()


def find_file(stem: Path, *suffixes: str) -> Path | None:
    """The first file that is `stem` plus one of the suffixes, compressed or not."""
    for suffix in suffixes:
        for packing in ("", *COMPRESSED):
            for spelling in (suffix, suffix.upper()):
                if (file := Path(f"{stem}{spelling}{packing}")).is_file():
                    return file
    return None


def companion(path: Path, *suffixes: str) -> Path:
    """The file of `path`'s set that has one of the suffixes; it may be `path` itself."""
    stem, own = split_name(path)
    if own in suffixes:
        return path
    if file := find_file(stem, *suffixes):
        return file
    raise InputError(f"{path} needs {stem}{suffixes[0]} beside it, which is not there.")


def check_bgzf_end(path: Path) -> None:
    """A bgzip file cut between two blocks is valid gzip; only its end mark shows the loss."""
    with readable_file(path).open("rb") as file:
        start = file.read(14)
        if start[:4] == _BGZF_END[:4] and start[12:] == b"BC":
            file.seek(max(0, file.seek(0, 2) - len(_BGZF_END)))
            if file.read() != _BGZF_END:
                raise InputError(f"{path} is truncated: the end mark that bgzip writes is missing.")


def numbered_lines(path: Path) -> Generator[tuple[int, bytes], None, None]:
    """The lines that are not blank, with their ends; `decoded` turns their parts into text."""
    check_bgzf_end(path)
    last = 0
    for number, line in enumerate(_lines(path), 1):
        if not line.isspace():
            last = number
            yield number, line
        elif number - last > limits.MAX_EMPTY_LINES:
            raise InputError(f"{path} has over {limits.MAX_EMPTY_LINES:,} empty lines in a row.")


def _lines(path: Path) -> Iterator[bytes]:
    with open_utf8(path) as stream:
        start = stream.peek(1 << 16)
        if b"\n" in start or b"\r" not in start[:-1]:
            yield from stream
        else:  # old Mac line ends: slower, and rare
            yield from map(str.encode, io.TextIOWrapper(stream, "utf-8"))


def decoded(cell: bytes, source: object = "The genotype file") -> str:
    """A name or code. Binary formats hold theirs as UTF-8, and `numbered_lines` gives that."""
    if len(cell) > limits.MAX_CELL_CHARACTERS:
        raise InputError(
            f"The name or code {cell[:20]!r}... is longer than the limit of "
            f"{limits.MAX_CELL_CHARACTERS:,} characters."
        )
    try:
        return cell.decode().strip()
    except UnicodeDecodeError:
        raise InputError(
            f"{source} holds {cell[:60]!r}, which is not UTF-8 text, as its format requires."
        ) from None


def position_of(cell: bytes, path: Path, number: int) -> int:
    """A base-pair position, which R may have written as 1e+05; -1 if there is none."""
    if cell.isdigit() and len(cell) < 19:
        return int(cell)
    if cell.strip().upper() in (b"", b".", b"NA", b"-"):
        return -1
    try:
        if abs(value := float(cell)) < 1e18:
            return max(round(value), -1)
    except ValueError:
        pass
    raise InputError(f"{path}, line {number}: the position {decoded(cell)[:40]!r} is no number.")


def centimorgans_of(cell: bytes | str) -> float:
    """A place on the genetic map; NaN for NA and the like."""
    try:
        return float(cell)
    except ValueError:
        return float("nan")


def is_negative(position: bytes) -> bool:
    return position.startswith(b"-") and position[1:2].isdigit()


def wrong_count(path: Path, number: int, line: bytes, found: int, expected: str) -> InputError:
    cause = "" if line.endswith(b"\n") else " The file ends there: it is truncated."
    return InputError(f"{path}, line {number} has {found:,} {expected}.{cause}")


def split_cells(row: bytes, expected: int) -> list[bytes]:
    """Split at tabs if that gives the expected count, so that names may hold spaces."""
    cells = row.strip().split(b"\t")
    return cells if len(cells) == expected else row.split()


def split_leading(row: bytes, count: int) -> list[bytes]:
    """`count` cells and then the rest. Names may hold spaces if tabs separate all of them."""
    cells = row.strip().split(b"\t", count)
    if len(cells) > count and not any(b" " in cell for cell in cells[count - 2 : count]):
        return cells
    return row.strip().split(None, count)
