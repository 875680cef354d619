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
        # Where most chunks pass, a run of lines with all its markers takes their room in turn.
        run_chunks = _run_chunks(source, lines)
        self.has_line_runs = 2 * self._n_cached < n_chunks and 0 < run_chunks <= capacity
        if self.has_line_runs:
            self._n_cached = min(self._n_cached, capacity - run_chunks)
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

    def spans(self) -> list[range]:
        """The chunks in stored order, for `runs`. The cache is filled now."""
        _finish(*self._load(np.arange(self._n_cached), 0))
        step = max(_LONGEST_RUN // self._schedule.chunk_markers, 1)
        chunks = range(self.n_chunks)
        return [chunks[first : first + step] for first in chunks[::step]]

    def runs(self, span: range, own: slice) -> Iterator[tuple[slice, Block]]:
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
            yield markers, self._block(np.arange(markers.start, markers.stop), places)

    def line_runs(self) -> Iterator[tuple[slice, Callable[[int], tuple[slice, Block]]]]:
        """The lines of each of the store's files, and what reads a chunk of them.

        A run's blocks all stay valid until the next run, so two products need only one reading.
        """
        source, lines = self._source, self._lines
        assert self.has_line_runs and isinstance(source, StoredMarkers)
        room = self.rows[self._n_cached * source.chunk_markers :].reshape(-1)
        width = stride_bytes(source.encoding, source.store.chunk_lines) // room.itemsize
        rows = room[: source.n_markers * width].reshape(-1, width)

        def read(run: slice, chunk: int) -> tuple[slice, Block]:
            markers = chunk_span(source, chunk)
            source.read(chunk, lines[run], rows[markers])
            return markers, Block.of(rows[markers], source.tables[markers])

        starts = np.flatnonzero(np.diff(lines // source.store.chunk_lines, prepend=-1)).tolist()
        for run in starmap(slice, pairwise([*starts, len(lines)])):
            yield run, partial(read, run)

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


def _run_chunks(source: Source, lines: np.ndarray) -> int:
    """The chunks whose room a run of lines takes; 0 if the source has no such runs.

    Only 2-bit calls will do: whatever else lay in that room is finite when read as those.
    """
    if not isinstance(source, StoredMarkers) or source.encoding != "packed":
        return 0
    run = source.n_markers * stride_bytes(source.encoding, source.store.chunk_lines)
    return -(-run // (source.chunk_markers * stride_bytes(source.encoding, len(lines))))
