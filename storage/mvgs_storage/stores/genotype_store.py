"""Reading a genotype store."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.files.folders import Folder, Location, folder_at
from mvgs_storage.stores.coding import Coding
from mvgs_storage.stores.encoding import convert, dtype_of, missing_value, pieces, width_of
from mvgs_storage.stores.integrity import CHECKSUM_BYTES, check_chunk, read_root, verify_chunks
from mvgs_storage.stores.store_variables import CALL_VARIABLES, MARKER_COLUMNS

_buffers = threading.local()


class GenotypeStore:
    """Dosages of lines at markers, read a chunk of markers at a time.

    Markers are stored in a shuffled order, so that any chunk is a random sample of the genome.
    A store on disk or at a URL pickles to its address and layout.
    """

    def __init__(self, location: Location | Folder) -> None:
        self._folder = location if isinstance(location, Folder) else folder_at(location)
        self._root = read_root(self._folder, "genotypes")
        attributes = self._root["attributes"]
        self.location: str | None = self._folder.location
        self.n_lines: int = attributes["n_lines"]
        self.n_markers: int = attributes["n_markers"]
        self.chunk_markers: int = attributes["chunk_markers"]
        self.chunk_lines: int = attributes["chunk_lines"]
        self.n_chunks: int = -(-self.n_markers // self.chunk_markers)
        self.ploidy: int = attributes["ploidy"]
        self.encoding: str = attributes["encoding"]
        self.coding: str = attributes["coding"]  # how the input wrote its calls
        self.full_coding = Coding(self.coding, self.ploidy, attributes["coding_guessed_from"])
        self.fingerprint: str = attributes["fingerprint"]
        self.sources: list[dict[str, Any]] = attributes["sources"]
        self.notes = Notes(list(attributes["warnings"]), list(attributes["dropped"]))
        self._checksums = self._read("chunk_checksum")
        # A file's checksum is computed once, and again whenever its stamp has changed.
        self._checked: dict[tuple[int, int], int | None] = {}

    def __repr__(self) -> str:
        return f"<GenotypeStore: {self.n_lines:,} lines x {self.n_markers:,} markers>"

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("lines", "markers")}
        return state | {"_checked": {}}

    def _read(self, name: str) -> np.ndarray:
        from mvgs_storage.stores.datasets import (
            read_array,  # workers that only read chunks skip Zarr
        )

        values = read_array(self._folder, self._root, name)
        if read_root(self._folder, "genotypes")["attributes"]["fingerprint"] != self.fingerprint:
            raise InputError(f"{self._folder} was replaced while in use.")
        return values

    @cached_property
    def lines(self) -> np.ndarray:
        """Names of the lines."""
        return self._read("line")

    @cached_property
    def markers(self) -> pd.DataFrame:
        """One row per marker, in stored order; `index` is its rank in the input."""
        columns = dict(MARKER_COLUMNS)
        if "centimorgans" not in self._root["consolidated_metadata"]["metadata"]:
            del columns["centimorgans"]
        markers = pd.DataFrame({column: self._read(name) for column, name in columns.items()})
        return markers.reindex(columns=list(MARKER_COLUMNS))

    def chunk_rows(self, chunk: int) -> int:
        """Markers in a chunk."""
        return min(self.chunk_markers, self.n_markers - chunk * self.chunk_markers)

    def read_chunk(self, chunk: int, line_start: int, line_stop: int, out: np.ndarray) -> None:
        """Copy a chunk's encoded rows, for these lines, to the top left of `out`. Thread-safe."""
        if not (0 <= chunk < self.n_chunks and 0 <= line_start <= line_stop) or (
            self.encoding == "packed" and line_start % 4
        ):
            raise IndexError(f"No chunk {chunk} with lines {line_start} to {line_stop}.")
        n_rows, dtype = self.chunk_rows(chunk), dtype_of(self.encoding)
        width = width_of(self.encoding, self.chunk_lines)
        start = width_of(self.encoding, line_start)
        stop = width_of(self.encoding, min(line_stop, self.n_lines))
        for line_chunk in range(start // width, -(-stop // width)):
            offset = line_chunk * width
            first, last = max(start, offset), min(stop, offset + width)
            part, place = out[:n_rows, first - start : last - start], (chunk, line_chunk)
            if part.shape != (n_rows, last - first):
                raise IndexError(f"Chunk {chunk} does not fit an array of shape {out.shape}.")
            key, size = self._key(*place), dtype.itemsize
            stamp = self._checked.get(place) if part.dtype == dtype else None
            span = width * size, (first - offset) * size
            if stamp is None or not self._folder.read_rows(key, stamp, *span, part):
                stamp = self._folder.stamp(key)
                part[:] = self._tile(*place, width)[:n_rows, first - offset : last - offset]
                self._checked[place] = stamp

    def _key(self, chunk: int, line_chunk: int) -> str:
        return f"{CALL_VARIABLES[self.encoding]}/c/{chunk}/{line_chunk}"

    def _tile(self, chunk: int, line_chunk: int, width: int) -> np.ndarray:
        """One checked chunk file, valid until this thread reads the next."""
        dtype = dtype_of(self.encoding)
        size = self.chunk_markers * width * dtype.itemsize + CHECKSUM_BYTES
        if len(getattr(_buffers, "tile", ())) <= size:
            _buffers.tile = np.empty(size + 1, np.uint8)  # the spare byte shows a file too long
        key = self._key(chunk, line_chunk)
        content = self._folder.read_using(key, _buffers.tile)
        found = check_chunk(content, self._folder, key)
        if content is None or len(content) != size or found != self._checksums[chunk, line_chunk]:
            raise InputError(
                f"{self._folder}: the chunk {key} does not belong there. "
                "The store was replaced while in use, or its files were mixed up."
            )
        return content[:-CHECKSUM_BYTES].view(dtype).reshape(self.chunk_markers, width)

    def read_encoded(self, chunk: int, line_start: int, line_stop: int) -> np.ndarray:
        """As `read_chunk`, into a new array."""
        shape = (self.chunk_rows(chunk), width_of(self.encoding, line_stop - line_start))
        rows = np.empty(shape, dtype_of(self.encoding))
        self.read_chunk(chunk, line_start, line_stop, rows)
        return rows

    def read_dosages(
        self, chunk: int, line_start: int = 0, line_stop: int | None = None
    ) -> np.ndarray:
        """A chunk as float32 markers x lines, with NaN for missing calls."""
        stop = self.n_lines if line_stop is None else min(line_stop, self.n_lines)
        skipped = line_start % 4
        rows = self.read_encoded(chunk, line_start - skipped, stop)
        dosages = np.empty((len(rows), stop - line_start), np.float32)
        for piece in pieces(len(rows), dosages.shape[1]):
            values = convert(rows[piece], self.encoding, "float", dosages.shape[1] + skipped)
            dosages[piece] = values[:, skipped:]
        return dosages

    def to_frame(self) -> pd.DataFrame:
        """All dosages in memory, as lines x markers in the input's order."""
        rank = self.markers["index"].to_numpy()
        dosages = np.empty((self.n_markers, self.n_lines), np.float32)
        for chunk in range(self.n_chunks):
            start = chunk * self.chunk_markers
            dosages[rank[start : start + self.chunk_markers]] = self.read_dosages(chunk)
        names = self.markers["id"].to_numpy()[np.argsort(rank)]
        return pd.DataFrame(dosages.T, index=self.lines, columns=names, copy=False)

    def verify(self) -> int:
        """Check every chunk, and return how many there are."""
        width = width_of(self.encoding, self.chunk_lines)
        for chunk, line_chunk in np.ndindex(self._checksums.shape):
            self._tile(chunk, line_chunk, width)
        skipped = CALL_VARIABLES[self.encoding]
        return self._checksums.size + verify_chunks(self._folder, "genotypes", skipped)


class WithUncalled(GenotypeStore):
    """A store, followed by lines whose calls are all missing."""

    def __init__(self, store: GenotypeStore, names: np.ndarray) -> None:
        vars(self).update(store.__getstate__())
        self._store, self._names = store, names
        self.n_lines += len(names)

    @cached_property
    def lines(self) -> np.ndarray:
        return np.concatenate([self._store.lines, self._names])

    @cached_property
    def markers(self) -> pd.DataFrame:
        return self._store.markers.assign(missing=self._store.markers["missing"] + len(self._names))

    def read_chunk(self, chunk: int, line_start: int, line_stop: int, out: np.ndarray) -> None:
        called = max(min(line_stop, self._store.n_lines) - line_start, 0)
        if called:  # the spare bits of its last byte read as missing
            self._store.read_chunk(chunk, line_start, line_start + called, out)
        rest = (
            width_of(self.encoding, n) for n in (called, min(line_stop, self.n_lines) - line_start)
        )
        out[: self.chunk_rows(chunk), slice(*rest)] = missing_value(self.encoding)
