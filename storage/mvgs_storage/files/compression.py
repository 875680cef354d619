"""Opening a file's bytes, decompressed by what it holds and not by its name, within limits."""

import atexit
import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Generator
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from typing import IO, Any

from xopen import xopen

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, suggestion

PathLike = str | os.PathLike[str]
_BLOCK_BYTES = 1 << 18


def readable_file(path: PathLike) -> Path:
    """A regular file with the content of `path`, which can be read more than once."""
    file = Path(path)
    if file.is_file():
        return file
    if file.is_dir():
        raise InputError(f"{path} is a folder, not a file.")
    if file.is_fifo():
        return _spooled(file, file.stat().st_ino)
    if file.exists():
        raise InputError(f"{path} is not a regular file.")
    neighbours = os.listdir(file.parent) if file.parent.is_dir() else []
    raise InputError(f"{path}: no such file." + suggestion(file.name, neighbours[:10_000]))


@cache
def _spooled(pipe: Path, inode: int) -> Path:
    with pipe.open("rb") as source, tempfile.NamedTemporaryFile(delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(source, copy)
    return Path(copy.name)


def allowed_expansion(compressed_bytes: int) -> int:
    return max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * compressed_bytes)


def open_bytes(path: PathLike, *, has_lines: bool = True) -> io.BufferedReader:
    """The decompressed bytes. Damage, bombs and endless lines raise `InputError` when read."""
    return as_stream(read_blocks(path, has_lines))


def read_blocks(path: PathLike, has_lines: bool = True) -> Generator[bytes, None, None]:
    """What `open_bytes` reads, a block at a time."""
    file = readable_file(path)
    if _declares_more_than_allowed(file):
        # Refuse it before a parser has filled the memory. A file that is cut short ends in any
        # four bytes, so the size has to be confirmed.
        for _ in _limited_blocks(file, path, has_lines):
            pass
    return _limited_blocks(file, path, has_lines)


def as_stream(blocks: Generator[bytes, None, None]) -> io.BufferedReader:
    """Blocks of bytes as a file. Closing it closes them."""
    return io.BufferedReader(_BlockStream(blocks), _BLOCK_BYTES)


def _declares_more_than_allowed(file: Path) -> bool:
    """Whether this is gzip, whose last four bytes give a size past the limit."""
    if (size := file.stat().st_size) < 18 or not os.access(file, os.R_OK):
        return False
    with file.open("rb") as raw:
        is_gzip = raw.read(2) == b"\x1f\x8b"
        raw.seek(-4, os.SEEK_END)
        return is_gzip and int.from_bytes(raw.read(4), "little") > allowed_expansion(size)


def _limited_blocks(file: Path, path: PathLike, has_lines: bool) -> Generator[bytes, None, None]:
    allowed, total, open_line = allowed_expansion(file.stat().st_size), 0, 0
    with closing(_decompressed_blocks(file, path)) as blocks:
        for block in blocks:
            if (total := total + len(block)) > allowed:
                raise InputError(
                    f"{path} expands to over {limits.MAX_EXPANSION} times its size, which is the "
                    "limit for compressed files. If it is genuine, decompress it first."
                )
            if (end := block.rfind(b"\n")) < 0:
                end = block.rfind(b"\r")
            open_line = len(block) - end - 1 + (open_line if end < 0 else 0)
            if has_lines and open_line > limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{path} has a line longer than the limit of {limits.MAX_LINE_BYTES:,} bytes."
                )
            yield block


def _decompressed_blocks(file: Path, path: PathLike) -> Generator[bytes, None, None]:
    try:
        with ExitStack() as stack:
            # Without a name, xopen goes by the content: browsers unpack a .gz and keep its name.
            raw = stack.enter_context(open(os.open(file, os.O_RDONLY), "rb"))
            stream: IO[bytes]
            if raw.peek(4).startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(raw))
                stream = stack.enter_context(archive.open(_only_member(archive, path)))
            else:
                stream = stack.enter_context(xopen(raw, "rb", threads=0))
            while block := stream.read(_BLOCK_BYTES):
                yield block
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{path}: no permission to read it.") from None
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(f"{path} is damaged or cut short ({error}).") from None


def _only_member(archive: zipfile.ZipFile, path: PathLike) -> str:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
    ]
    if "META-INF/manifest.xml" in names:
        raise InputError(f"{path} is an OpenDocument file; save it as xlsx or CSV.")
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} files ({', '.join(names[:5])}); unpack it and name one."
        )
    return names[0]


class _BlockStream(io.RawIOBase):
    def __init__(self, blocks: Generator[bytes, None, None]) -> None:
        self._blocks, self._rest = blocks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._blocks), b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size

    def close(self) -> None:
        self._blocks.close()
        super().close()
