"""The centred marker matrix as an operator that streams from its store."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import blas

from mvgs_dask.kernels.emitter import INTEGERS
from mvgs_dask.linalg.tiles import mirror_lower, row_tiles
from mvgs_dask.markers.blocks import GRAM_LINES, GRAM_MARKERS, Block
from mvgs_dask.markers.sources import (
    StoredMarkers,
    aligned_zeros,
    chunk_span,
    in_threads,
    new_rows,
    padded,
    read_all,
    stride_bytes,
)
from mvgs_storage.common.resources import blas_threads, headroom, machine_cores
from mvgs_storage.stores.genotype_store import GenotypeStore

_THREADED_FROM = 2e7  # genotypes x columns
_HELD_SHARE = 0.8  # of the memory that is free


class MarkerMatrix:
    """Z: genotyped lines x markers in stored order, centred, with missing calls at zero.

    Products have the accuracy of float32. Each one reads the store, except under `holding`.
    """

    def __init__(
        self,
        store: GenotypeStore,
        memory: int | None,
        threads: int | None,
        means: np.ndarray | None = None,
    ) -> None:
        """`means` take the place of the store's own, as for candidates."""
        self.store, self.memory, self.threads = store, memory, threads
        self.source = StoredMarkers.of(store)
        self.n_lines, self.n_markers = store.n_lines, store.n_markers
        means = self.source.means if means is None else means
        self.source = replace(self.source, means=means, threads=self._threads(1))
        self.total_variance = self.source.total_variance
        self._held: dict[tuple[int, int], np.ndarray] = {}  # rows, by first line and chunk
        self._n_held = 0  # chunks that may be held
        self._rough = False

    def rough(self) -> Self:
        """This matrix with products that may be three times as fast, and err by about 1%."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _rough=True)
        return twin

    @contextmanager
    def holding(self, reserved: float = 0) -> Iterator[None]:
        """Keep the calls that products read, as far as the cap allows, until the block is left.

        `reserved` is the memory, in bytes, that the caller will still take meanwhile.
        """
        if self._n_held:
            yield
            return
        lengths = (len(lines) for lines in self._line_ranges())
        row = sum(stride_bytes(self.source.encoding, length) for length in lengths)
        room = _HELD_SHARE * max(headroom(self.memory) - reserved, 0)
        self._n_held = int(room // (row * self.source.chunk_markers))
        try:
            yield
        finally:
            self._held, self._n_held = {}, 0

    def multiply(self, effects: np.ndarray) -> np.ndarray:
        """Z @ effects."""
        columns = effects.reshape(self.n_markers, -1)
        result = np.empty((self.n_lines, columns.shape[1]))
        threads = self._threads(columns.shape[1])

        def fill(task: tuple[np.ndarray, int, int]) -> None:
            lines, first, stop = task
            total = aligned_zeros((columns.shape[1], padded(stop - first)))
            for markers, block in self._whole_range(lines, range(self.store.n_chunks), first, stop):
                block.sum_over_markers(columns[markers].T, total, add=True)
            result[lines[first:stop]] = total[:, : stop - first].T

        step = padded(-(-self.n_lines // threads))
        tasks = [
            (lines, first, min(first + step, len(lines)))
            for lines in self._line_ranges()
            for first in range(0, len(lines), step)
        ]
        in_threads(fill, tasks, threads)
        return result.reshape(self.n_lines, *effects.shape[1:])

    def transpose_multiply(self, values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Z' @ values."""
        columns = values.reshape(self.n_lines, -1)
        result: np.ndarray = np.zeros((self.n_markers, columns.shape[1]), dtype)
        threads = self._threads(columns.shape[1])

        def fill(task: tuple[np.ndarray, np.ndarray, range]) -> None:
            lines, part, chunks = task
            for markers, block in self._whole_range(lines, chunks, 0, len(lines)):
                result[markers] += block.sum_over_lines(part).T

        for lines in self._line_ranges():
            part = aligned_zeros((columns.shape[1], padded(len(lines))))
            part[:, : len(lines)] = columns[lines[0] : lines[-1] + 1].T
            shares = [range(first, self.store.n_chunks, threads) for first in range(threads)]
            in_threads(fill, [(lines, part, chunks) for chunks in shares], threads)
        return result.reshape(self.n_markers, *values.shape[1:])

    def blocks(self, rows: np.ndarray | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Each chunk's markers, and their float32 markers x rows as a new array. Rows ascend."""
        lines = np.arange(self.n_lines) if rows is None else np.asarray(rows, np.intp)
        for markers, block in self._encoded(lines):
            yield markers, block.dosages(len(lines))

    def dosages(self, markers: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Z[rows, markers] for a few markers, of whose chunks alone it reads. Rows ascend."""
        lines, source = np.arange(self.n_lines) if rows is None else rows, self.source
        chunks, places = np.divmod(markers, source.chunk_markers)
        encoded = new_rows(source.encoding, source.chunk_markers, len(lines))
        result = np.empty((len(lines), len(markers)))
        for chunk in np.unique(chunks).tolist():
            source.read(chunk, lines, encoded)
            block = Block.of(encoded, source.tables[chunk_span(source, chunk)])
            result[:, chunks == chunk] = block.take(places[chunks == chunk]).dosages(len(lines)).T
        return result

    def line_norms(self) -> np.ndarray:
        """The diagonal of Z Z'."""
        norms = np.zeros(self.n_lines)

        def fill(lines: np.ndarray) -> None:
            own = norms[lines[0] : lines[-1] + 1]
            for _, block in self._whole_range(lines, range(self.store.n_chunks), 0, len(lines)):
                own += block.line_norms(padded(len(lines)))[: len(lines)]

        in_threads(fill, self._line_ranges(), self._threads(1))
        return norms

    def between(self, rows: np.ndarray, every: int = 1) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of all lines, and Z[rows] Z[run]' in float32 for a few ascending rows.

        It is estimated from one in `every` markers.
        """
        source = self.source
        ours = read_all(source, rows)
        scale = self.total_variance / max(source.variances[::every].sum(), 1e-30)
        threads = self._threads(len(rows) // every)

        def fill(task: tuple[np.ndarray, np.ndarray]) -> None:
            lines, out = task
            for markers, block in self._encoded(lines, every):
                used = np.arange(0, len(block.slots), every)
                dosages = self._block(ours[markers], markers).take(used).dosages(len(rows))
                theirs = self._block(block.rows, markers).take(used)
                theirs.sum_over_markers(dosages.T, out, add=True)
            out *= np.float32(scale)

        for lines in self._line_ranges():
            step = padded(-(-len(lines) // threads))
            parts = np.split(lines, range(step, len(lines), step))
            tasks = [(part, aligned_zeros((len(rows), padded(len(part))))) for part in parts]
            in_threads(fill, tasks, threads)
            for part, total in tasks:
                yield slice(int(part[0]), int(part[-1]) + 1), total[:, : len(part)]

    def gram(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Z Z' for ascending rows."""
        if INTEGERS and self.source.encoding == "packed" and self.source.complete.all():
            gram = self._integer_gram(np.asarray(rows, np.intp), dtype)
        else:
            upper: np.ndarray = np.zeros((len(rows), len(rows)), dtype, order="F")
            update = blas.dsyrk if upper.dtype == np.float64 else blas.ssyrk
            with blas_threads(self.threads):
                for _, tile in self.blocks(rows):
                    upper = update(1.0, tile.astype(dtype).T, beta=1.0, c=upper, overwrite_c=True)
            gram = upper.T
        mirror_lower(gram)
        return gram

    def _integer_gram(self, lines: np.ndarray, dtype: type) -> np.ndarray:
        """The lower triangle of X X' - a 1' - 1 a' + m'm, with X the dosages and a = X m."""
        size, means = len(lines), self.source.means.astype(np.float64)
        gram: np.ndarray = np.zeros((size, size), dtype)
        along = np.zeros(size)

        def add(task: tuple[Block, slice, int]) -> None:
            block, markers, first = task
            stop = min(first + GRAM_LINES, size)
            dosages, products = block.dosage_products(first, stop)
            gram[first:stop, :stop] += products
            along[first:stop] += np.einsum("lm,m->l", dosages, means[markers])

        for markers, block in self._encoded(lines, -(-GRAM_MARKERS // self.source.chunk_markers)):
            tasks = [(block, markers, first) for first in range(0, size, GRAM_LINES)]
            in_threads(add, tasks[::-1], self._threads(size // 8))
        along -= means @ means / 2
        for tile in row_tiles(size, size):
            gram[tile, : tile.stop] -= along[tile, None] + along[: tile.stop]
        return gram

    def _line_ranges(self) -> list[np.ndarray]:
        """The lines of each of a chunk's files."""
        step = self.store.chunk_lines
        return np.split(np.arange(self.n_lines), range(step, self.n_lines, step))

    def _whole_range(
        self, lines: np.ndarray, chunks: range, first: int, stop: int
    ) -> Iterator[tuple[slice, Block]]:
        """Chunks of `lines[first:stop]`, where `lines` is one of the `_line_ranges`."""
        source = self.source
        passing = new_rows(source.encoding, source.chunk_markers, stop - first)
        for chunk in chunks:
            markers, key = chunk_span(source, chunk), (int(lines[0]), chunk)
            if chunk >= self._n_held:
                source.read(chunk, lines[first:stop], passing)
                yield markers, self._block(passing, markers)
                continue
            if key not in self._held:  # two threads may both read it, and one copy is kept
                rows = new_rows(source.encoding, source.chunk_markers, len(lines))
                source.read(chunk, lines, rows)
                self._held[key] = rows
            yield markers, self._block(self._held[key], markers, first)

    def _block(self, rows: np.ndarray, markers: slice, first: int = 0) -> Block:
        block = Block.of(rows, self.source.tables[markers], first)
        return block.rough() if self._rough else block

    def _encoded(self, lines: np.ndarray, n_chunks: int = 1) -> Iterator[tuple[slice, Block]]:
        """Blocks of this many chunks, for any ascending lines, each valid until the next."""
        source, size = self.source, self.source.chunk_markers
        rows = new_rows(source.encoding, n_chunks * size, len(lines))
        for first in range(0, self.store.n_chunks, n_chunks):
            for chunk in range(first, min(first + n_chunks, self.store.n_chunks)):
                source.read(chunk, lines, rows[(chunk - first) * size :][:size])
            markers = slice(first * size, min((first + n_chunks) * size, self.n_markers))
            yield markers, Block.of(rows, source.tables[markers])

    def _threads(self, n_columns: int) -> int:
        if self.n_lines * self.n_markers * n_columns < _THREADED_FROM:
            return 1
        return self.threads or machine_cores()
