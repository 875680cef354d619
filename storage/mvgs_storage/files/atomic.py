"""Outputs that appear only when complete, have one writer, and never replace others' files."""

import errno
import json
import os
import shutil
import socket
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mvgs_storage.common.errors import InputError, logger
from mvgs_storage.common.keywords import JOB_VARIABLE
from mvgs_storage.files.folders import (
    Folder,
    LocalFolder,
    Location,
    RemoteFolder,
    folder_at,
    local_path,
)

MARKER_FILE = ".mvgs"
_ROOT_METADATA = "zarr.json"
_WORKING_PREFIX = ".mvgs-"  # of locks and unfinished outputs
_DESCRIPTIONS = {
    "genotypes": "a genotype store",
    "phenotypes": "a phenotype store",
    "model": "a model",
    "fit": "the results of a fit",
    "cv": "the results of a cross-validation",
    "simulation": "simulated data",
    "demo": "the demo",
    "jobs": "batch jobs",
}
_NO_ROOM = {
    errno.ENOSPC: "no space is left on the disk",
    errno.EDQUOT: "your quota of disk space is used up",
}
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}
_held: dict[Path, int] = {}  # the thread that holds each lock
_held_guard = threading.Lock()


class DiskFull(InputError, OSError):
    """An output found no room. Callers may catch it as either kind of error."""


def describe_kind(kind: str) -> str:
    return _DESCRIPTIONS.get(kind, kind)


def kind_of(location: Location) -> str | None:
    """What mvgs wrote at `location`, or None if it is not ours."""
    folder = folder_at(location)
    if kind := _json(folder, MARKER_FILE).get("kind"):
        return str(kind)
    attributes = _json(folder, _ROOT_METADATA).get("attributes")
    name = str(attributes.get("format")) if isinstance(attributes, dict) else ""
    return name.removeprefix("mvgs-") if name.startswith("mvgs-") else None


def _json(folder: Folder, key: str) -> dict:
    try:
        content = json.loads(folder.read(key) or b"{}")
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def check_target(target: Location, *, overwrite: bool, kind: str | None = None) -> None:
    """Refuse now what `staged_folder` (or, without `kind`, `staged_file`) would refuse."""
    path = local_path(target)
    if path is None:
        if kind not in ("genotypes", "phenotypes", "model"):
            raise InputError(f"Cannot write {target}: only stores and models can go to a URL.")
        entries = folder_at(target).keys()
        if _ROOT_METADATA not in entries and kind_of(target) == kind:
            return  # what an interrupted upload left
    elif not path.exists():
        _check_parent(path, target)
        return
    elif kind is None:
        if not path.is_file():
            raise InputError(f"Cannot write {target}: it exists and is not an ordinary file.")
        entries = [path.name]
    elif not path.is_dir():
        raise InputError(f"Cannot write the folder {target}: a file of that name exists.")
    else:
        entries = _contents(path)
    if not entries:
        return
    if kind is not None and (found := kind_of(target)) != kind:
        what = f"holds {describe_kind(found)}" if found else "was not written by mvgs"
        raise InputError(
            f"The folder {target} {what}, so it is not replaced, even with --overwrite. "
            "Choose another name."
        )
    if not overwrite:
        raise InputError(f"{target} already exists. Give --overwrite to replace it.")


def _check_parent(path: Path, target: Location) -> None:
    parent = next(folder for folder in path.parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"Cannot write {target}: {parent} is not a folder.")
    if not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {target}: no permission to write in {parent}.")


def _contents(folder: Path) -> list[str]:
    return sorted(name for name in os.listdir(folder) if not name.startswith(_WORKING_PREFIX))


def _stays_in_place(path: Path) -> bool:
    """Whether this is a folder that cannot be renamed, so that its contents are swapped."""
    return path.is_dir() and (
        path == Path.cwd() or os.path.ismount(path) or not os.access(path.parent, os.W_OK)
    )


def _working_path(path: Path, role: str) -> Path:
    inside = os.path.ismount(path) or (path.is_dir() and not os.access(path.parent, os.W_OK))
    # The name comes last so that writers that go by the file's extension still work.
    return (path if inside else path.parent) / f"{_WORKING_PREFIX}{role}-{path.name}"


@contextmanager
def output_lock(target: Location) -> Iterator[None]:
    """Keep others from writing `target`, and name it if the disk fills meanwhile.

    The system frees the lock if this process dies; for file systems without locks, see `_claim`.
    """
    try:
        with _locked(target):
            yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise DiskFull(
            f"Cannot write {target}: {_NO_ROOM[error.errno]}. Make room there, or for temporary "
            f"files in {tempfile.gettempdir()} (TMPDIR), and run the command again."
        ) from error


@contextmanager
def _locked(target: Location) -> Iterator[None]:
    path = local_path(target)
    with _held_guard:
        nested = path in _held
        thread = threading.get_ident()
        if path is not None and _held.setdefault(path, thread) != thread:
            raise InputError(f"Another run is writing {target}.")
    if nested or path is None:
        yield
        return
    try:
        lock_path = _working_path(path, "lock")
        _check_parent(lock_path, target)
        lock_path.parent.mkdir(parents=True, exist_ok=True)
        with _file_lock(lock_path, target):
            _recover(path)
            yield
    finally:
        del _held[path]


@contextmanager
def _file_lock(lock_path: Path, target: Location) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(lock_path, timeout=0, fallback_to_soft=False)
    held = [lock_path]
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is writing {target}.") from None
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        held.append(_claim(lock_path.with_name(f"{lock_path.name}.holder"), target))
    try:
        yield
    finally:
        # Removed while still held; filelock retries if it has locked an unlinked file.
        for file in held:
            with suppress(OSError):
                file.unlink()
        lock.release()


def _claim(marker: Path, target: Location) -> Path:
    """Lock by creating `marker`, where the file system has no locks.

    It outlives a killed process, so it names its holder. That is known to be gone if it ran on this
    host and has ended, or if it was an earlier start of this batch job.
    """
    import psutil

    job, host = os.environ.get(JOB_VARIABLE), socket.gethostname()
    if holder := _json(LocalFolder(marker.parent), marker.name):
        has_ended = holder.get("host") == host and not psutil.pid_exists(holder.get("pid", 1))
        if has_ended or (job and holder.get("job") == job):
            marker.unlink(missing_ok=True)
    try:
        with marker.open("x") as file:
            json.dump({"job": job, "host": host, "pid": os.getpid()}, file)
    except FileExistsError:
        raise InputError(
            f"Another run, on {holder.get('host', 'some host')}, is writing {target}. If that run "
            f"has ended, delete {marker}: this file system cannot free its lock."
        ) from None
    return marker


def _recover(path: Path) -> None:
    """Mend a swap that was killed between its renames, so that no file of the user's is lost."""
    old = _working_path(path, "old")
    if not old.exists():
        return
    if not path.exists():
        old.rename(path)
        return
    for name in set(_contents(old)) - _written_by_us(old) - set(_contents(path)):
        (old / name).rename(path / name)


@contextmanager
def staged_file(target: Location, *, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `target` if the block ends without an error."""
    with output_lock(target):
        check_target(target, overwrite=overwrite)
        path = local_path(target)
        assert path is not None
        staged = _working_path(path, "partial")
        _remove(staged)
        try:
            yield staged
            _sync(staged)
            staged.replace(path)
            _sync(path.parent)
        finally:
            _remove(staged)


@contextmanager
def staged_folder(target: Location, *, overwrite: bool, kind: str) -> Iterator[Path]:
    """A folder to fill, which becomes `target` if the block ends without an error.

    Files that the user has put into an earlier output are kept.
    """
    with output_lock(target):
        check_target(target, overwrite=overwrite, kind=kind)
        path = local_path(target)
        if path is None:
            raise InputError(f"Cannot write {target}: this output must be a local folder.")
        staged = _working_path(path, "partial")
        _remove(staged)
        staged.mkdir()
        try:
            yield staged
            if not (staged / _ROOT_METADATA).exists():
                marker = {"kind": kind, "files": _contents(staged)}
                (staged / MARKER_FILE).write_text(json.dumps(marker) + "\n")
            is_nested = path.parent.name.startswith(f"{_WORKING_PREFIX}partial-")  # synced with it
            for folder, _, files in () if is_nested else os.walk(staged):
                for name in (*files, "."):
                    _sync(Path(folder, name))
            check_target(target, overwrite=overwrite, kind=kind)
            _swap(staged, path)
        finally:
            _remove(staged)


def listed_files(path: Path) -> list[str]:
    """What mvgs wrote into an output folder."""
    return list(map(str, _json(LocalFolder(path), MARKER_FILE).get("files", [])))


def _written_by_us(path: Path) -> set[str]:
    arrays = _json(LocalFolder(path), _ROOT_METADATA).get("consolidated_metadata") or {}
    return {MARKER_FILE, _ROOT_METADATA, *listed_files(path), *arrays.get("metadata", {})}


def _swap(staged: Path, path: Path) -> None:
    if not path.exists():
        staged.rename(path)
        _sync(path.parent)
        return
    ours = _written_by_us(path) | set(_contents(staged))
    replaced = [name for name in _contents(path) if name in ours]
    kept = [name for name in _contents(path) if name not in ours]
    old = _working_path(path, "old")
    _remove(old)
    if _stays_in_place(path):
        old.mkdir()
        arriving = sorted(_contents(staged), key=lambda name: name == _ROOT_METADATA)
        moves = [(path / name, old / name) for name in replaced]
        moves += [(staged / name, path / name) for name in arriving]
    else:
        moves = [(path, old), (staged, path), *((old / name, path / name) for name in kept)]
    done = []
    try:
        for source, destination in moves:
            source.rename(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.rename(source)
        raise
    _sync(path.parent)
    _remove(old)


@contextmanager
def staged_store(target: Location, *, overwrite: bool, kind: str) -> Iterator[Folder]:
    """As `staged_folder`, for a Zarr store on disk or at a URL.

    Object stores cannot rename. There the files are copied into place with the root metadata
    last, and a store without it does not open. Of two runs, the one that finishes first wins.
    """
    if local_path(target) is not None:
        with staged_folder(target, overwrite=overwrite, kind=kind) as path:
            yield LocalFolder(path)
        return
    check_target(target, overwrite=overwrite, kind=kind)
    final = RemoteFolder(str(target))
    prefix = f"{_WORKING_PREFIX}partial-{uuid.uuid4().hex}"
    staged = RemoteFolder(f"{final.location}/{prefix}")
    before = final.read(_ROOT_METADATA)
    try:
        final.write(MARKER_FILE, json.dumps({"kind": kind}).encode())
    except FileNotFoundError as error:
        raise InputError(f"Cannot write {target}: {error}") from None
    only_copy = False
    try:
        yield staged
        with _remote_lock(final):
            if final.read(_ROOT_METADATA) != before:
                raise InputError(f"Another run has written {target} meanwhile; it is kept.")
            only_copy = True
            _copy_into_place(final, prefix, staged.keys())
            only_copy = False
    finally:
        if only_copy:
            logger.warning(f"{target} is unfinished. The complete store is kept at {staged}.")
        else:
            with suppress(InputError):
                staged.delete(staged.keys())


@contextmanager
def _remote_lock(folder: RemoteFolder) -> Iterator[None]:
    key = f"{_WORKING_PREFIX}lock"
    if not folder.create(key):
        raise InputError(f"Another run is writing {folder}. If none is, delete {folder}/{key}.")
    try:
        yield
    finally:
        with suppress(InputError):
            folder.delete([key])


def _copy_into_place(final: RemoteFolder, prefix: str, keys: list[str]) -> None:
    arrays = _json(final, _ROOT_METADATA).get("consolidated_metadata") or {}
    ours = {_ROOT_METADATA, *arrays.get("metadata", {})}
    stored = final.keys()
    old = [key for key in stored if key.split("/")[0] in ours]
    final.delete(sorted(old, key=lambda key: key != _ROOT_METADATA))
    for key in sorted(keys, key=lambda key: key == _ROOT_METADATA):
        final.copy(f"{prefix}/{key}", key)
    final.delete([MARKER_FILE])


def _sync(path: Path) -> None:
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
