"""A folder of files on disk, at an fsspec URL or in memory, behind the same few calls."""

import os
import posixpath
import re
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.files import scattered

Location = str | os.PathLike[str]


def is_url(location: object) -> bool:
    return isinstance(location, str) and re.match(r"[a-zA-Z][\w+.-]+(://|::)", location) is not None


def split_query(url: str) -> tuple[str, str]:
    """A web address and its query, such as '?download=1'. Longer names end before the query."""
    address, mark, query = url.partition("?")
    return (address, mark + query) if url.lower().startswith(("http://", "https://")) else (url, "")


class Folder:
    """Files held in memory; the subclasses keep them elsewhere. Keys are relative paths."""

    location: str | None = None

    def __init__(self) -> None:
        self._files: dict[str, bytes] = {}

    def __str__(self) -> str:
        return self.location or "the genotypes in memory"

    def read(self, key: str) -> bytes | None:
        """The file's content, or None if there is no such file."""
        return self._files.get(key)

    def read_using(self, key: str, buffer: np.ndarray) -> np.ndarray | None:
        """As `read`, but may use `buffer` and stop at its end, which saves an allocation."""
        content = self.read(key)
        return None if content is None else np.frombuffer(content, np.uint8)

    def stamp(self, key: str) -> int | None:
        """A number that changes with the file; None if there is no such thing."""
        return None

    def read_rows(
        self, key: str, stamp: int, row_bytes: int, skipped: int, out: np.ndarray
    ) -> bool:
        """As `scattered.read_rows`, if the file still has this stamp."""
        return False

    def write(self, key: str, content: bytes | memoryview) -> None:
        self._files[key] = bytes(content)

    def keys(self) -> list[str]:
        return sorted(self._files)


class LocalFolder(Folder):
    location: str

    def __init__(self, path: Location) -> None:
        self.location = os.path.abspath(path)

    def read(self, key: str) -> bytes | None:
        try:
            return Path(self.location, key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_using(self, key: str, buffer: np.ndarray) -> np.ndarray | None:
        try:
            with open(f"{self.location}/{key}", "rb") as file:
                return buffer[: file.readinto(buffer.data)]
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def stamp(self, key: str) -> int | None:
        try:
            return scattered.stamp(os.stat(f"{self.location}/{key}"))
        except OSError:
            return None

    def read_rows(
        self, key: str, stamp: int, row_bytes: int, skipped: int, out: np.ndarray
    ) -> bool:
        try:
            descriptor = os.open(f"{self.location}/{key}", os.O_RDONLY)  # `open` takes far longer
            try:
                is_read = scattered.read_rows(descriptor, row_bytes, skipped, out)
                return is_read and scattered.stamp(os.fstat(descriptor)) == stamp
            finally:
                os.close(descriptor)
        except OSError:
            return False

    def write(self, key: str, content: bytes | memoryview) -> None:
        # The folder itself is never made here: a worker that cannot see it must fail.
        path = Path(self.location)
        for part in key.split("/")[:-1]:
            path /= part
            path.mkdir(exist_ok=True)
        Path(self.location, key).write_bytes(content)

    def keys(self) -> list[str]:
        files = (path for path in Path(self.location).rglob("*") if path.is_file())
        return sorted(path.relative_to(self.location).as_posix() for path in files)


class TemporaryFolder(LocalFolder):
    """Removed when this object is collected, or at exit. A pickled copy does not own it."""

    def __init__(self, scratch: Location | None = None) -> None:
        try:
            super().__init__(tempfile.mkdtemp(prefix="mvgs-", dir=scratch))
        except OSError as error:
            raise InputError(f"Cannot write temporary files in {scratch}: {error}") from None
        self.remove = weakref.finalize(self, _remove_own, self.location, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalFolder, (self.location,)


def _remove_own(path: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class RemoteFolder(Folder):
    """Credentials and endpoints come from fsspec's configuration and the environment."""

    location: str

    def __init__(self, url: str) -> None:
        import fsspec

        address, self._query = split_query(url)
        self.location = address.rstrip("/") + self._query
        try:
            self._fs, self._root = fsspec.url_to_fs(address.rstrip("/"))
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {url}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFolder, (self.location,)

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}{self._query}"

    def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return getattr(self._fs, method)(*arguments, **keywords)
        except (FileNotFoundError, FileExistsError, NotADirectoryError):
            raise
        except Exception as error:  # each file system's client has its own error types
            raise InputError(f"Cannot reach {self.location}: {error}") from None

    def read(self, key: str) -> bytes | None:
        try:
            return self._call("cat_file", self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, content: bytes | memoryview) -> None:
        path = self._path(key)
        try:
            self._call("pipe_file", path, bytes(content))
        except FileNotFoundError:
            # File systems with real folders need them made; a bucket is never made.
            top = re.match("/*[^/]*", path)
            if not (top and self._call("isdir", top[0])):
                raise
            self._call("makedirs", posixpath.dirname(path), exist_ok=True)
            self._call("pipe_file", path, bytes(content))

    def create(self, key: str) -> bool:
        """Write a small file unless it exists, in one step where the file system can."""
        if self.read(key) is not None:
            return False
        try:
            self._call("pipe_file", self._path(key), b"\n", mode="create")
        except FileExistsError:
            return False
        return True

    def keys(self) -> list[str]:
        self._fs.invalidate_cache()
        try:
            paths = self._call("find", self._root)
        except FileNotFoundError:
            return []
        return sorted(path[len(self._root) + 1 :] for path in paths)

    def copy(self, key: str, new_key: str) -> None:
        try:
            self._call("cp_file", self._path(key), self._path(new_key))
        except (FileNotFoundError, InputError):  # sftp cannot copy, and others need the folder
            if (content := self.read(key)) is None:
                raise
            self.write(new_key, content)

    def delete(self, keys: list[str]) -> None:
        # One by one: `rm` would read the names as glob patterns.
        for key in keys:
            self._call("rm_file", self._path(key))
        # Real folders stay behind, empty. Those of an object store are gone already.
        folders = {str(parent) for key in keys for parent in PurePosixPath(key).parents}
        for folder in sorted(folders, key=lambda name: (name != ".", len(name)), reverse=True):
            path = self._root if folder == "." else f"{self._root}/{folder}"
            with suppress(InputError, OSError):
                if "/" in path.strip("/") and not self._call("ls", path):
                    self._call("rmdir", path)

    def is_folder(self) -> bool:
        # A web server's page counts as a folder to fsspec.
        return not self.location.startswith("http") and bool(self._call("isdir", self._root))

    def matches(self) -> list[str]:
        """The URLs that this one stands for, as a pattern such as chr*.bed."""
        try:
            return [self._fs.unstrip_protocol(path) for path in self._call("glob", self._root)]
        except FileNotFoundError:
            return []

    def download_folder(self, parent: Location) -> str:
        """Copy all files below this URL into a new folder within `parent`."""
        target = Path(parent, "folder")
        for key in self.keys():
            if ".." not in key.replace("\\", "/").split("/") and not key.endswith("/"):
                path = target.joinpath(*key.split("/"))
                path.parent.mkdir(parents=True, exist_ok=True)
                self._call("get_file", self._path(key), str(path))
        return str(target)

    def download(self, folder: Location) -> str:
        """Copy the single file at this URL into `folder`."""
        path = os.path.join(folder, self._root.split("?")[0].rsplit("/", 1)[-1])
        try:
            self._call("get_file", self._root + self._query, path)
        except FileNotFoundError:
            raise InputError(f"{self.location} does not exist.") from None
        return path


def local_path(location: Location) -> Path | None:
    """The absolute path that a location names, or None if it is remote."""
    text = os.fspath(location)
    if text.startswith("file://"):
        text = text.removeprefix("file://")
    return None if is_url(text) else Path(os.path.realpath(os.path.expanduser(text)))


def folder_at(location: Location) -> Folder:
    path = local_path(location)
    return RemoteFolder(str(location)) if path is None else LocalFolder(path)
