"""Turning a file's bytes into text, strictly: a name is read as it was written, or refused.

Text is UTF-8 unless a byte order mark or --encoding says otherwise. Nothing is guessed, since the
bytes of 'Łódź' in one code page are other letters in the next.
"""

import codecs
import io
import os
from collections.abc import Generator
from contextlib import closing
from functools import lru_cache
from itertools import chain
from typing import TextIO

from mvgs_storage.common.errors import InputError
from mvgs_storage.common.keywords import declared_encoding
from mvgs_storage.files.compression import PathLike, as_stream, read_blocks, readable_file

_MARKS = {  # UTF-32's begins like UTF-16's
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"RDX2\n": "an R data file; save the table with write.csv",
    b"RDX3\n": "an R data file; save the table with write.csv",
    b"X\n\0\0": "an R data file; save the table with write.csv",
    b"%PDF": "a PDF, not a table",
}


def open_text(path: PathLike) -> TextIO:
    """The file as text, whatever its compression and line ends."""
    return io.TextIOWrapper(open_utf8(path), "utf-8")


def open_utf8(path: PathLike) -> io.BufferedReader:
    """The file's text as valid UTF-8 without a byte order mark, for readers that work on bytes."""
    return as_stream(_recoded(path, _encoding_of(path)))


def _encoding_of(path: PathLike) -> str:
    """--encoding is for the files that are not UTF-8: a run may also read tables that we wrote."""
    if (declared := declared_encoding.get()) is not None:
        try:
            "".encode(declared)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"--encoding takes a name such as cp1252, cp1250 or utf-16, not {declared!r}."
            ) from None
    with closing(read_blocks(path)) as blocks:
        start = next(blocks, b"")
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {what}.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    status = readable_file(path).stat()
    version = status.st_ino, status.st_size, status.st_mtime_ns
    if declared and not _is_utf8(os.fspath(path), version):
        return declared
    return "utf-8"


@lru_cache
def _is_utf8(path: PathLike, version: tuple[int, ...]) -> bool:
    try:
        return all(b"\0" not in block for block in _recoded(path, "utf-8"))
    except InputError:
        return False


def _recoded(path: PathLike, encoding: str) -> Generator[bytes, None, None]:
    decoder = codecs.getincrementaldecoder(encoding)("strict")
    with closing(read_blocks(path)) as blocks:
        for number, block in enumerate(chain(blocks, [b""])):
            if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                try:
                    block = decoder.decode(block, final=not block).encode()
                except UnicodeError:
                    raise _undecodable(path, encoding) from None
            if number == 0 and b"\0" in block[:4096]:
                raise InputError(
                    f"{path} holds NUL bytes: it is neither text nor a known kind of table. If it "
                    "is UTF-16 without a byte order mark, give --encoding utf-16-le."
                )
            yield block


def _undecodable(path: PathLike, encoding: str) -> InputError:
    """Reads the file again to find the line, which good files are spared."""
    decoder, number = codecs.getincrementaldecoder(encoding)("strict"), 1
    place = str(path)
    # Latin-1 keeps every byte as it is, and splits at each kind of line end.
    with io.TextIOWrapper(as_stream(read_blocks(path)), "latin-1", newline="") as lines:
        try:
            for line in chain(lines, [""]):
                text = decoder.decode(line.encode("latin-1"), final=not line)
                number += text.endswith(("\n", "\r")) or "\n" in text
        except UnicodeDecodeError as error:
            seen = error.object[max(error.start - 20, 0) : error.end + 20].strip()
            place = f"{path}, line {number} ({str(seen)[1:]})"
        except UnicodeError:  # such as UTF-16 without its mark, which has no place
            pass
    return InputError(
        f"{place} is not {encoding.removesuffix('-sig').upper()} text. Save it as UTF-8, or name "
        "its encoding: Windows writes --encoding cp1252 in Western Europe and the Americas, and "
        "--encoding cp1250 in Central Europe."
    )
