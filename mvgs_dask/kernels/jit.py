"""The one way in which kernels are compiled, and their cache on disk.

numba's own cache numbers its files through an index that it writes without a lock, so processes
that share a folder can pair one processor's entry with another's code. It also misses changes to
a callee in another file. Here each file is named by everything that its code depends on.
"""

import ast
import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching, codegen, config, serialize

# Full fastmath would remove the checks for NaN, which marks a missing dosage.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}
_LOADING, _COMPILING = 30e6, 130e6  # bytes
_DIGEST_LENGTH = 16
_IMPORT = re.compile(rb"^(?:from [\w.]+ )?import (?:\([^)]*\)|[\w., ]+(?=#|\r?$))", re.MULTILINE)
_stores: list["_CompiledFiles"] = []


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel that releases the GIL, cached on disk if there is a folder to write to."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if not config.DISABLE_JIT:  # type: ignore[attr-defined]
        with suppress(RuntimeError, OSError):  # no folder can be written
            compiled._cache = _KernelCache(function)
    return compiled


def loading_bytes() -> float:
    """Memory that loading the kernels may still take; compiling them takes far more."""
    return _LOADING if any(store.has_code() for store in _stores) else _COMPILING


class _KernelCache(caching.FunctionCache):
    """A cache that cannot be written, as on a full disk, costs time and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CompiledFiles(Path(self.cache_path), function)  # type: ignore[assignment]
        _stores.append(self._cache_file)  # type: ignore[arg-type]

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _CompiledFiles:
    """One function's machine code, in files named FUNCTION-SOURCES-PLATFORM-SIGNATURE.nbc."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._name = name.replace("<locals>.", "").replace("<lambda>", "lambda")
        # Read now: a file may be replaced while this process still runs the old one.
        sources = _sources_digest(Path(function.__code__.co_filename), function.__module__)
        self._current = f"{self._name}-{sources}"

    def has_code(self) -> bool:
        return any(self._folder.glob(f"{self._current}-{_platform_digest()}-*.nbc"))

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        digest, body = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
        if digest != _digest(body).encode():
            return None
        stored_key, code = pickle.loads(body)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        for file in self._folder.glob(f"{self._name}-*.nbc"):
            if not file.name.startswith(self._current):
                file.unlink(missing_ok=True)
        body, partial = serialize.dumps((key, code)), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(_digest(body).encode() + body)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self._folder.glob(f"{self._name}-*.nbc"):
            file.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        signature = _digest(repr(key).encode())
        return self._folder / f"{self._current}-{_platform_digest()}-{signature}.nbc"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]


@cache
def _platform_digest() -> str:
    """Of the processor that code is compiled for, and of the compiler."""
    host = binding.get_host_cpu_name(), codegen.get_host_cpu_features()
    chosen = getattr(config, "CPU_NAME", None), getattr(config, "CPU_FEATURES", None)
    return _digest(repr((host, chosen, numba.__version__, sys.implementation.cache_tag)).encode())


@cache
def _sources_digest(file: Path, module: str) -> str:
    """Of a module's file, and of all that it imports from its package, directly or not."""
    depth = module.count(".") + (file.name == "__init__.py")
    root, package = file.parents[depth], module.partition(".")[0]
    found, waiting = {file}, [file]
    while waiting:
        for name in _imported_names(waiting.pop()):
            path = root.joinpath(*name.split(".")).with_suffix(".py")
            if name.startswith(f"{package}.") and path not in found and path.is_file():
                found.add(path)
                waiting.append(path)
    return _digest(b"".join(path.read_bytes() for path in sorted(found)))


@cache
def _imported_names(file: Path) -> list[str]:
    """The dotted names that a file imports at its top level; some of them are modules."""
    names = []
    # Parsing whole files would add a third of a second to every command.
    for node in ast.parse(b"\n".join(_IMPORT.findall(file.read_bytes()))).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names
