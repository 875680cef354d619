"""Where marker blocks come from: a genotype store, or a factor of a relationship matrix."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mvgs_dask.kernels.decode import select_packed
from mvgs_dask.kernels.products import LINE_UNIT
from mvgs_storage.common.resources import blas_threads
from mvgs_storage.stores.encoding import dtype_of, row_bytes, width_of
from mvgs_storage.stores.genotype_store import GenotypeStore

_CACHE_LINE = 64


def padded(n_lines: int) -> int:
    return -(-n_lines // LINE_UNIT) * LINE_UNIT


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype | type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def stride_bytes(encoding: str, n_lines: int) -> int:
    """An odd number of cache lines, so that rows do not collide in the cache, with slack."""
    return ((row_bytes(encoding, padded(n_lines)) + 4) // _CACHE_LINE + 1 | 1) * _CACHE_LINE


def new_rows(encoding: str, n_rows: int, n_lines: int) -> np.ndarray:
    """Encoded rows in the type by which the kernels know the encoding."""
    rows = aligned_zeros((n_rows, stride_bytes(encoding, n_lines)), np.uint8)
    return rows.view(np.uint32 if encoding == "packed" else dtype_of(encoding))


@dataclass(frozen=True)
class StoredMarkers:
    """The markers of a store. Var(g) = Sigma (x) Z Z' / total_variance."""

    store: GenotypeStore
    means: np.ndarray
    variances: np.ndarray
    complete: np.ndarray  # whether every line has a call
    threads: int = 1  # for `read_all`
    orthogonal = triangular = False
    repeats = 1

    @classmethod
    def of(cls, store: GenotypeStore) -> "StoredMarkers":
        means, variances, n_missing = (
            store.markers[name].to_numpy() for name in ("mean", "variance", "missing")
        )
        return cls(store, means, variances, n_missing == 0)

    @property
    def encoding(self) -> str:
        return self.store.encoding

    @property
    def n_markers(self) -> int:
        return self.store.n_markers

    @property
    def chunk_markers(self) -> int:
        return self.store.chunk_markers

    @property
    def total_variance(self) -> float:
        return float(self.variances.sum())

    @cached_property
    def tables(self) -> np.ndarray:
        tables = np.zeros((self.n_markers, 4), np.float32)
        tables[:, :3] = np.arange(3) - self.means[:, None]
        # Where no call is missing, a whole dosage in its place lets integer products be finer.
        tables[self.complete, 3] = tables[self.complete, 1]
        return tables

    def portable(self, lines: np.ndarray) -> "StoredMarkers":
        """What another process needs to read these lines: a store travels as its address."""
        return self

    def read(self, chunk: int, lines: np.ndarray, out: np.ndarray) -> None:
        """A chunk's calls for ascending lines. Only the files that hold them are read."""
        store, is_packed = self.store, self.encoding == "packed"
        target = out.view(np.uint8) if is_packed else out
        if lines[0] % 4 == 0 and lines[-1] - lines[0] == len(lines) - 1:
            store.read_chunk(chunk, int(lines[0]), int(lines[-1]) + 1, target)
            return
        step = store.chunk_lines
        edges = np.arange(lines[0] // step * step, lines[-1] + step + 1, step)
        bounds = np.searchsorted(lines, edges)
        for start, at, stop in zip(edges, bounds, bounds[1:], strict=False):
            if at == stop:
                continue
            wanted = lines[at:stop] - start
            shape = store.chunk_rows(chunk), width_of(self.encoding, int(wanted[-1] | 31) + 1)
            rows = np.empty(shape, dtype_of(self.encoding))
            store.read_chunk(chunk, int(start), int(lines[stop - 1]) + 1, rows)
            if is_packed:
                select_packed(rows.view(np.uint64), wanted, out.view(np.uint64), at)
            else:
                target[: len(rows), at:stop] = rows[:, wanted]


@dataclass(frozen=True)
class FactorMarkers:
    """Rows of F', with F F' a relationship among `lines`, which stand in for markers."""

    rows: np.ndarray  # from `new_rows`
    lines: np.ndarray
    variances: np.ndarray  # of each row
    orthogonal: bool
    repeats: int = 1  # passes that make one sweep
    triangular: bool = False  # whether F is a rotated Cholesky factor
    encoding = "float"
    threads = 1
    chunk_markers = 256
    total_variance = 1.0

    @property
    def n_markers(self) -> int:
        return len(self.rows)

    @cached_property
    def tables(self) -> np.ndarray:
        return np.zeros((self.n_markers, 4), np.float32)

    def portable(self, lines: np.ndarray) -> "FactorMarkers":
        return replace(self, rows=read_all(self, lines), lines=lines)

    def read(self, chunk: int, lines: np.ndarray, out: np.ndarray) -> None:
        rows = self.rows[chunk * self.chunk_markers : (chunk + 1) * self.chunk_markers]
        out[: len(rows), : len(lines)] = rows[:, np.searchsorted(self.lines, lines)]


Source = StoredMarkers | FactorMarkers


def n_chunks(source: Source) -> int:
    return -(-source.n_markers // source.chunk_markers)


def chunk_span(source: Source, chunk: int) -> slice:
    start = chunk * source.chunk_markers
    return slice(start, min(start + source.chunk_markers, source.n_markers))


def read_all(source: Source, lines: np.ndarray) -> np.ndarray:
    """The encoded rows of all markers for ascending lines."""
    if isinstance(source, FactorMarkers) and np.array_equal(lines, source.lines):
        return source.rows
    rows = new_rows(source.encoding, source.n_markers, len(lines))

    def read(chunk: int) -> None:
        source.read(chunk, lines, rows[chunk_span(source, chunk)])

    in_threads(read, range(n_chunks(source)), source.threads)
    return rows


def in_threads(function: Callable[[Any], None], tasks: Sequence[Any], threads: int) -> None:
    """Call `function` for each task. BLAS keeps to one thread, which would else fight these."""
    with blas_threads(1):
        if min(threads, len(tasks)) <= 1:
            for task in tasks:
                function(task)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(function, tasks))
