"""Marker blocks for a set of lines: cached as far as memory goes, and otherwise read ahead."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import pairwise, starmap

import numpy as np

from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.schedule import Schedule, Seed
from mvgs_dask.markers.sources import (
    FactorMarkers,
    Source,
    StoredMarkers,
    chunk_span,
    new_rows,
    read_all,
    stride_bytes,
)
from mvgs_storage.stores.encoding import row_bytes

_LONGEST_RUN = 5120  # markers, so that temporaries of markers x K stay small
_CACHED_BYTES = 4e6  # of calls that a thread has read, which the processor's cache still holds

Blocks = Callable[[], Iterator[tuple[slice, Block]]]  # each call goes through all markers
LineRuns = Iterator[tuple[slice, Blocks]]


class Feed:
    """Holds `capacity` chunks: all of them, or a cache and two windows that take turns.

    With room for only one window, nothing is read ahead.
    """

    def __init__(
        self, source: Source, lines: np.ndarray, schedule: Schedule, capacity: int, threads: int = 1
    ) -> None:
        self._source, self._lines, self._schedule = source, lines, schedule
        self.n_chunks = n_chunks = schedule.n_chunks
        self._turns = min(capacity // schedule.window, 2)
        self._n_cached = min(capacity, n_chunks)
        if capacity < n_chunks:
            self._n_cached -= self._turns * schedule.window
        self._held = np.zeros(n_chunks, bool)
        if isinstance(source, FactorMarkers):
            self.rows, self._n_cached = read_all(source, lines), n_chunks
            self._held[:] = True
        else:
            n_rows = min(capacity, n_chunks) * source.chunk_markers
            self.rows = new_rows(source.encoding, n_rows, len(lines))
        self._readers = ThreadPoolExecutor(threads, "mvgs-read")

    def blocks(self, seed: Seed) -> Iterator[Block]:
        """The schedule's blocks, each valid until the next is asked for."""
        windows = self._schedule.windows(seed)
        for window, places in zip(windows, self._loaded([w.chunks for w in windows]), strict=True):
            for markers in window.blocks:
                yield self._block(markers, places)

    def fill_cache(self) -> None:
        """Before `runs` or `line_runs`."""
        _finish(*self._load(np.arange(self._n_cached), 0))

    def spans(self) -> list[range]:
        """The chunks in stored order, for `runs`."""
        step = max(_LONGEST_RUN // self._schedule.chunk_markers, 1)
        chunks = range(self.n_chunks)
        return [chunks[first : first + step] for first in chunks[::step]]

    def runs(self, span: range, own: slice, rough: bool) -> Iterator[tuple[slice, Block]]:
        """One of the `spans` in blocks that hold only these lines, each valid until the next.

        Threads with other lines may do the same meanwhile. Each reads for itself, just before use.
        """
        source, lines, size = self._source, self._lines[own], self._schedule.chunk_markers
        step = self._schedule.window
        if step < self.n_chunks:
            fitting = _CACHED_BYTES // (size * stride_bytes(source.encoding, len(lines)))
            step = int(np.clip(fitting, 1, step))
        rows = self.rows[:, row_bytes(source.encoding, own.start) // self.rows.itemsize :]
        for first in range(0, len(span), step):
            chunks = np.array(span[first : first + step])
            places = self._places(chunks, 0)
            for chunk in chunks[chunks >= self._n_cached].tolist():
                source.read(chunk, lines, rows[places[chunk] * size :][:size])
            markers = slice(int(chunks[0]) * size, chunk_span(source, int(chunks[-1])).stop)
            block = self._block(np.arange(markers.start, markers.stop), places)
            yield markers, block.rough() if rough else block

    def line_runs(self, own: slice, rough: bool) -> LineRuns:
        """Runs of these lines, counted from their first, each with what gives all of its blocks.

        Where most chunks pass, a run has the lines of one of the store's files. Such a file stays
        in the processor's cache while it is used, and the run's in the system's for a second pass.
        """
        source, lines = self._source, self._lines[own]

        def whole() -> Iterator[tuple[slice, Block]]:
            for span in self.spans():
                for markers, block in self.runs(span, own, rough):
                    yield markers, block._replace(first=own.start)

        def files(run: slice) -> Iterator[tuple[slice, Block]]:
            rows = new_rows(source.encoding, source.chunk_markers, run.stop - run.start)
            for chunk in range(self.n_chunks):
                source.read(chunk, lines[run], rows)
                markers = chunk_span(source, chunk)
                block = Block.of(rows, source.tables[markers])
                yield markers, block.rough() if rough else block

        if 2 * self._n_cached >= self.n_chunks or not isinstance(source, StoredMarkers):
            yield slice(0, len(lines)), whole
            return
        starts = np.flatnonzero(np.diff(lines // source.store.chunk_lines, prepend=-1)).tolist()
        for run in starmap(slice, pairwise([*starts, len(lines)])):
            yield run, partial(files, run)

    def close(self) -> None:
        self._readers.shutdown()

    def _block(self, markers: np.ndarray, places: np.ndarray) -> Block:
        size = self._schedule.chunk_markers
        slots = places[markers // size] * size + markers % size
        return Block(self.rows, slots, self._source.tables[markers])

    def _loaded(self, windows: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Where each window's chunks lie, while the next window is read in the background."""
        ahead = None
        for turn, chunks in enumerate(windows):
            places = _finish(*(ahead or self._load(chunks, turn)))
            following = windows[turn + 1 : turn + self._turns]
            ahead = self._load(following[0], turn + 1) if following else None
            yield places

    def _places(self, chunks: np.ndarray, turn: int) -> np.ndarray:
        """Where each chunk lies while these are used."""
        places = np.arange(self.n_chunks)
        passing = chunks[chunks >= self._n_cached]
        first = self._n_cached + (self._turns > 1) * (turn % 2) * self._schedule.window
        places[passing] = first + np.arange(len(passing))
        return places

    def _load(self, chunks: np.ndarray, turn: int) -> tuple[np.ndarray, list[Future]]:
        """`_places`, and the readings, now begun, of the chunks that are not held."""
        size, places = self._schedule.chunk_markers, self._places(chunks, turn)

        def read(chunk: int) -> None:
            self._source.read(chunk, self._lines, self.rows[places[chunk] * size :][:size])
            self._held[chunk] = chunk < self._n_cached

        return places, [
            self._readers.submit(read, at) for at in chunks[~self._held[chunks]].tolist()
        ]


def _finish(places: np.ndarray, readings: list[Future]) -> np.ndarray:
    for reading in readings:
        reading.result()
    return places
