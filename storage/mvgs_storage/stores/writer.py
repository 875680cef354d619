"""Writing a genotype store: chunks of shuffled markers, on threads or on a Dask cluster."""

import hashlib
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes, logger
from mvgs_storage.common.resources import machine_cores, require
from mvgs_storage.files.folders import Folder
from mvgs_storage.stores.coding import Coding
from mvgs_storage.stores.datasets import create_array, write_array
from mvgs_storage.stores.encoding import (
    dtype_of,
    missing_value,
    pieces,
    row_bytes,
    statistics,
    width_of,
)
from mvgs_storage.stores.integrity import CHECKSUM_BYTES, checksum, write_root
from mvgs_storage.stores.rows import Rows
from mvgs_storage.stores.store_variables import (
    CALL_VARIABLES,
    CHUNK_MARKERS,
    MARKER_COLUMNS,
    VARIABLES,
)

_SHUFFLE_SEED = 20220621
_TILE_LINES = {"packed": 16_384, "bytes": 4_096, "float": 4_096}  # tiles of 1 MB; floats 4 MB
_PROGRESS_SECONDS = 10
_SHARE_FILES = (
    "The input, the output and the scratch folder must be on a file system that all workers share."
)


@dataclass(frozen=True)
class Genotypes:
    """Inputs that have been read. `markers` has `MARKER_FIELDS`; its index points into `rows`."""

    lines: np.ndarray
    markers: pd.DataFrame
    rows: Rows
    coding: Coding
    sources: list[dict[str, Any]]


@dataclass(frozen=True)
class Budget:
    """What an import may use."""

    memory: int | None = None
    threads: int | None = None
    client: Any = None

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> Generator:
        """Results in order. When it ends, even by an error, no task is still writing."""
        if self.client is not None:
            yield from self._map_on_cluster(function, items)
        elif threads == 1 or len(items) == 1:
            yield from map(function, items)
        else:
            with ThreadPoolExecutor(threads) as pool:
                yield from pool.map(function, items)

    def _map_on_cluster(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator:
        futures = self.client.map(function, items, pure=False)
        try:
            for future in futures:
                yield future.result()
        except FileNotFoundError as error:
            raise InputError(f"A Dask worker cannot see {error.filename}. {_SHARE_FILES}") from None
        finally:
            self.client.cancel(futures)

    def threads_for(self, per_thread: float, fixed: float, task: str) -> int:
        free = require(fixed + per_thread, self.memory, task)
        return int(min(self.threads or machine_cores(), (free - fixed) // per_thread))


def chunk_memory(encoding: str, n_lines: int) -> int:
    """What one thread needs: a chunk, a tile, and the temporaries of one piece."""
    tile = CHUNK_MARKERS * row_bytes(encoding, min(n_lines, _TILE_LINES[encoding]))
    return CHUNK_MARKERS * row_bytes(encoding, n_lines) + 2 * tile + 32 * max(n_lines, 2**18)


def names_memory(n_lines: int, n_markers: int) -> int:
    """What checking and writing the names takes, beyond holding them."""
    return 15_000_000 + 150 * n_lines + 400 * n_markers


def _tile_lines(encoding: str, n_lines: int) -> int:
    """Even tiles, because the last one is stored at full size."""
    n_tiles = -(-n_lines // _TILE_LINES[encoding])
    return -(-n_lines // (4 * n_tiles)) * 4


def _write_chunks(
    rows: Rows, folder: Folder | None, chunks: list[tuple[int, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """The markers' statistics, and the checksums of the tiles; nothing is written to None."""
    encoding, n_lines = rows.encoding, rows.n_lines
    width, tile_width = (width_of(encoding, n) for n in (n_lines, _tile_lines(encoding, n_lines)))
    buffer = np.empty((CHUNK_MARKERS, width), dtype_of(encoding))
    content = np.empty(CHUNK_MARKERS * tile_width * buffer.itemsize + CHECKSUM_BYTES, np.uint8)
    tile = content[:-CHECKSUM_BYTES].view(buffer.dtype).reshape(CHUNK_MARKERS, tile_width)
    summaries, checksums = [], []
    for chunk, markers in chunks:
        for piece in pieces(len(markers), row_bytes(encoding, n_lines)):
            buffer[piece] = rows.read(markers[piece], encoding)
            summaries.append(statistics(buffer[piece], encoding, n_lines))
        if folder is None:
            continue
        for index, start in enumerate(range(0, width, tile_width)):
            part = buffer[: len(markers), start : start + tile_width]
            if part.shape != tile.shape:
                tile[:] = missing_value(encoding)
            tile[: len(part), : part.shape[1]] = part
            checksums.append(checksum(content[:-CHECKSUM_BYTES]))
            content[-CHECKSUM_BYTES:].view("<u4")[0] = checksums[-1]
            folder.write(f"{CALL_VARIABLES[encoding]}/c/{chunk}/{index}", content.data)
    return np.concatenate(summaries), np.array(checksums, np.uint32)


def _check_arrival(folder: Folder, encoding: str, chunk: int, expected: int) -> None:
    """A worker may have written its first tile to a folder of the same name on its own disk."""
    content = folder.read(f"{CALL_VARIABLES[encoding]}/c/{chunk}/0") or b""
    if int.from_bytes(content[-CHECKSUM_BYTES:], "little") != expected or not content:
        raise InputError(f"What a Dask worker wrote to {folder} did not arrive. {_SHARE_FILES}")


def _pass_over(
    genotypes: Genotypes, markers: np.ndarray, folder: Folder | None, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    rows = genotypes.rows
    per_thread = chunk_memory(rows.encoding, rows.n_lines)
    threads = budget.threads_for(
        per_thread if budget.client is None else 1,
        names_memory(rows.n_lines, len(markers)),
        f"Importing {rows.n_lines:,} lines x {len(markers):,} markers",
    )
    if budget.client is not None:
        threads = max(sum(budget.client.nthreads().values()), 1)
    chunks = list(enumerate(np.split(markers, range(CHUNK_MARKERS, len(markers), CHUNK_MARKERS))))
    # Tasks of about 32 MB: worth sending to a worker, and quick to interrupt.
    size = max(2**25 // (CHUNK_MARKERS * row_bytes(rows.encoding, rows.n_lines)), 1)
    size = min(size, -(-len(chunks) // (2 * threads)))
    tasks = [chunks[start : start + size] for start in range(0, len(chunks), size)]
    results, reported = [], time.monotonic()
    with closing(budget.map(partial(_write_chunks, rows, folder), tasks, threads)) as done:
        for task, result in zip(tasks, done, strict=True):
            results.append(result)
            if budget.client is not None and folder is not None:
                _check_arrival(folder, rows.encoding, task[0][0], result[1][0])
            if time.monotonic() - reported > _PROGRESS_SECONDS:
                reported = time.monotonic()
                verb = "Counted" if folder is None else "Wrote"
                logger.info(f"{verb} {len(results) / len(tasks):.0%} of the markers.")
    summaries, checksums = zip(*results, strict=True)
    return np.concatenate(summaries), np.concatenate(checksums)


def summarise(genotypes: Genotypes, budget: Budget) -> pd.DataFrame:
    """The markers with their `mean`, `variance` and number `missing`."""
    markers = genotypes.markers
    return _with(markers, _pass_over(genotypes, markers.index.to_numpy(), None, budget)[0])


def _with(markers: pd.DataFrame, summary: np.ndarray) -> pd.DataFrame:
    mean, variance, missing = summary.T
    return markers.assign(mean=mean, variance=variance, missing=missing.astype(np.int64))


def known_centimorgans(markers: pd.DataFrame) -> pd.Series:
    """The markers' cM, with NaN for the 0 that PLINK writes where it knows none.

    A true 0 lies on a chromosome that has other values, and before all of those.
    """
    centimorgans = markers["centimorgans"]
    placed = np.isfinite(centimorgans) & (centimorgans != 0)
    if not placed.any():
        return centimorgans.where(placed)
    along = markers["position"].where(centimorgans > 0).groupby(markers["chromosome"])
    return centimorgans.where(
        placed | (centimorgans == 0) & (markers["position"] <= along.transform("min"))
    )


def write_store(genotypes: Genotypes, folder: Folder, budget: Budget, notes: Notes) -> None:
    """Fill an empty folder. The same dosages give the same chunks, however they are written."""
    encoding, n_lines = genotypes.rows.encoding, len(genotypes.lines)
    order = np.random.default_rng(_SHUFFLE_SEED).permutation(len(genotypes.markers))
    markers = genotypes.markers.assign(centimorgans=known_centimorgans(genotypes.markers))
    markers = markers.iloc[order].assign(index=order)
    summary, checksums = _pass_over(genotypes, markers.index.to_numpy(), folder, budget)
    markers = _with(markers, summary)
    if (markers["missing"] == n_lines).all():
        raise InputError(f"{genotypes.sources[0]['path']} holds no calls: every value is missing.")

    calls, tile_lines = CALL_VARIABLES[encoding], _tile_lines(encoding, n_lines)
    of_calls = create_array(
        folder,
        calls,
        {"meaning": VARIABLES[calls].meaning},
        compress=False,
        dimension_names=VARIABLES[calls].dims,
        shape=(len(markers), width_of(encoding, n_lines)),
        chunks=(CHUNK_MARKERS, width_of(encoding, tile_lines)),
        dtype=dtype_of(encoding),
        fill_value=missing_value(encoding),
    )
    arrays = {calls: of_calls.metadata.to_dict()}
    values = {name: markers[column] for column, name in MARKER_COLUMNS.items()}
    if markers["centimorgans"].isna().all():
        del values["centimorgans"]
    values["line"] = genotypes.lines
    values["chunk_checksum"] = checksums.reshape(-1, -(-n_lines // tile_lines))
    for name, array in values.items():
        dims, dtype, meaning = VARIABLES[name]
        array = np.asarray(array, object if dtype == "str" else dtype)
        arrays[name] = write_array(folder, name, dims, array, {"meaning": meaning})

    fingerprint = hashlib.sha256(checksums.tobytes() + summary.tobytes())
    for names in (genotypes.lines, markers["id"], markers["counted_allele"]):
        fingerprint.update("\0".join(names.tolist()).encode() + b"\1")
    attributes = {
        "n_lines": n_lines,
        "n_markers": len(markers),
        "chunk_markers": CHUNK_MARKERS,
        "chunk_lines": tile_lines,
        "encoding": encoding,
        "ploidy": genotypes.coding.ploidy,
        "coding": genotypes.coding.name,
        "coding_guessed_from": genotypes.coding.guessed_from,
        "fingerprint": fingerprint.hexdigest()[:32],
        "sources": genotypes.sources,
        "warnings": notes.warnings,
        "dropped": notes.dropped,
    }
    write_root(folder, "genotypes", attributes, arrays)
