"""Reading each input once, and joining inputs that hold different markers of the same lines."""

import os
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes, logger
from mvgs_storage.common.keywords import encoded_as
from mvgs_storage.common.resources import headroom, require
from mvgs_storage.files.atomic import describe_kind, kind_of
from mvgs_storage.files.folders import local_path, split_query
from mvgs_storage.files.identity import PinnedPath
from mvgs_storage.importing.downloading import downloaded, is_remote_vcf_zarr
from mvgs_storage.importing.repeated_lines import checked_for_calls, with_each_line_once
from mvgs_storage.importing.stored_notes import pass_on
from mvgs_storage.readers.dosage_tables.arrays import open_array
from mvgs_storage.readers.dosage_tables.orientation import word
from mvgs_storage.readers.formats.bed import BedReader
from mvgs_storage.readers.reader import MARKER_FIELDS, Reader, ReadOptions
from mvgs_storage.stores.coding import CALLS, Coding, counts_up_to
from mvgs_storage.stores.encoding import row_bytes
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.stores.rows import FileRows, MoreMarkers, Reordered, Rows, Spool
from mvgs_storage.stores.writer import Budget, Genotypes, chunk_memory, names_memory
from mvgs_storage.tables.cell_text import listed, trimmed
from mvgs_storage.tables.unique_names import name_markers, place_names

# Readers hold a few blocks at once, in several types.
_BLOCKS_HELD = 8
_TYPICAL_MARKERS = 50_000  # counted before a text file has shown how many it has
_LEAST_BLOCK, _LARGEST_BLOCK = 2_000_000, 32_000_000
_READER_BYTES = 400_000_000  # set aside for each further file that is read at the same time
_PROGRESS_SECONDS = 10
_TABLE_FORMATS = ("dosage table", "DArT", "long table")


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def as_store(source: Any) -> GenotypeStore | None:
    """The store that `source` is or names; None if it must be imported."""
    if isinstance(source, GenotypeStore):
        return source
    if not is_path(source):
        return None
    kind = kind_of(source)
    if kind not in (None, "genotypes"):
        raise InputError(f"{source} holds {describe_kind(kind)}, not genotypes.")
    path = local_path(source)
    damaged = path is not None and (path / "chunk_checksum").is_dir()
    remote = path is None and split_query(str(source))[0].rstrip("/").endswith(".zarr")
    remote = remote and not kind and not is_remote_vcf_zarr(source)
    return GenotypeStore(source) if kind or damaged or remote else None


def read_sources(
    sources: list[Any], options: ReadOptions, budget: Budget, notes: Notes
) -> Genotypes:
    """Read the inputs into scratch files in `options.scratch`, which must outlive the result."""
    free = headroom(budget.memory)  # a cap is refused once the number of lines is known
    threads = 1
    if len(sources) > 1 and free > 2 * _READER_BYTES:
        threads = budget.threads_for(_READER_BYTES, 0, "Importing")
    block_bytes = min(max(free // (2 * _BLOCKS_HELD * threads), _LEAST_BLOCK), _LARGEST_BLOCK)
    options = replace(options, block_bytes=block_bytes)
    if len(sources) == 1 or not all(map(is_path, sources)):
        budget = replace(budget, client=None)
    read = partial(_read_noted, options, budget.memory if budget.client is None else None)
    inputs = sources if budget.client is None else list(map(PinnedPath.of_input, sources))
    with closing(budget.map(read, inputs, threads)) as results:
        parts = []
        for part, own in results:
            parts.append(part)
            pass_on(own, notes)
    coding = _common_coding(parts)
    for at, part in enumerate(parts):
        if part.coding.guessed_from is not None and (coding.shift or coding.is_swapped):
            parts[at] = _read(sources[at], replace(options, coding=coding.name), None, notes)
    genotypes = replace(_joined(parts), coding=coding)
    name = ", ".join(source["path"] for source in genotypes.sources[:3])
    if all(is_path(source) and not kind_of(source) for source in sources):
        is_table = all(part.sources[0]["format"].startswith(_TABLE_FORMATS) for part in parts)
        genotypes = checked_for_calls(genotypes, name, is_table, notes)
    markers = genotypes.markers[name_markers(genotypes.markers, name, notes)]
    return replace(genotypes, markers=markers)


def _read_noted(options: ReadOptions, memory: int | None, source: Any) -> tuple[Genotypes, Notes]:
    notes = Notes(silent=True)
    if isinstance(source, PinnedPath):
        source = source.checked()
    return _read(source, options, memory, notes), notes


def _read(source: Any, options: ReadOptions, memory: int | None, notes: Notes) -> Genotypes:
    if store := as_store(source):
        return read_store(store, options, memory)
    with encoded_as(options.encoding):  # which other threads and workers do not inherit
        return _read_input(source, options, memory, notes)


def _read_input(source: Any, options: ReadOptions, memory: int | None, notes: Notes) -> Genotypes:
    reader = _open_reader(source, replace(options, memory=memory), notes)
    name = os.fspath(source) if is_path(source) else f"the {reader.format.split(',')[0]}"
    lines = np.array([trimmed(line) for line in reader.lines], object)
    if not len(lines):
        raise InputError(f"{name} holds no lines.")
    largest = 0.0
    if isinstance(reader, BedReader) and (rows := reader.rows()):
        markers = reader.markers
    else:
        markers, rows, largest = _spooled(reader, name, options, memory)
    if markers.empty:
        raise InputError(" ".join([f"{name} holds no usable markers.", *notes.warnings]))
    coding = getattr(reader, "coding", None) or _coding_of_calls(reader, largest, name, options)
    if options.alleles and "allele1" not in word(reader.format):
        raise InputError(f"--alleles is for Illumina's FinalReport, and {name} is {reader.format}.")
    described = {"path": name, "format": reader.format, "lines": len(lines)}
    genotypes = Genotypes(lines, markers, rows, coding, [described | {"markers": len(markers)}])
    return with_each_line_once(genotypes, name, options, notes)


def _open_reader(source: Any, options: ReadOptions, notes: Notes) -> Reader:
    if not is_path(source):
        return open_array(source, options, notes)
    from mvgs_storage.readers.detect import open_reader

    if local_path(source) is None:
        return open_reader(downloaded(source, options.scratch), options, notes)
    return open_reader(
        os.path.expanduser(os.fspath(source).removeprefix("file://")), options, notes
    )


def _spooled(
    reader: Reader, name: str, options: ReadOptions, memory: int | None
) -> tuple[pd.DataFrame, FileRows, float]:
    n_lines = len(reader.lines)
    task = f"Importing the {n_lines:,} lines of {name}"
    held = chunk_memory("packed", n_lines) + _BLOCKS_HELD * _LEAST_BLOCK
    require(held + names_memory(n_lines, _TYPICAL_MARKERS), memory, task)
    spool = Spool.within(options.scratch, n_lines)
    frames, n_markers, reported = [], 0, time.monotonic()
    for block in reader.blocks():
        spool.add(block.dosages)
        frames.append(block.markers)
        n_markers += len(block.markers)
        if len(frames) > 200:  # a frame per block would outweigh the names in it
            frames = [frames[0], pd.concat(frames[1:])]
        if time.monotonic() - reported > _PROGRESS_SECONDS:
            reported = time.monotonic()
            logger.info(f"Read {n_markers:,} markers of {name}.")
    markers = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    return markers, spool.rows(), spool.largest


def _coding_of_calls(reader: Reader, largest: float, name: str, options: ReadOptions) -> Coding:
    if options.coding is not None and options.stated_coding != counts_up_to(reader.ploidy or 2):
        raise InputError(f"--coding is for tables of numbers, and {name} is {reader.format}.")
    ploidy = reader.ploidy or max(2 * int(np.ceil(largest / 2)), 2)
    if reader.ploidy is None and ploidy > 2:
        reader.notes.warn(
            f"{name} does not state its ploidy; dosages reach {largest:g}, so it is taken as "
            f"{ploidy}. If that is wrong, import it with --ploidy."
        )
    if largest > ploidy:
        raise InputError(f"{name} has a dosage of {largest:g}, above its ploidy of {ploidy}.")
    return Coding(CALLS, ploidy)


def read_store(store: GenotypeStore, options: ReadOptions, memory: int | None) -> Genotypes:
    """A store as an input, with its markers back in their first order."""
    needed = store.chunk_markers * row_bytes(store.encoding, store.n_lines)
    require(needed + names_memory(store.n_lines, store.n_markers), memory, f"Reading {store}")
    spool = Spool.within(options.scratch, store.n_lines)
    for chunk in range(store.n_chunks):
        spool.add_encoded(store.read_encoded(chunk, 0, store.n_lines), store.encoding)
    order = np.argsort(store.markers["index"].to_numpy())
    markers = store.markers[list(MARKER_FIELDS)].iloc[order].reset_index(drop=True)
    return Genotypes(store.lines, markers, spool.rows(order), store.full_coding, store.sources)


def _common_coding(parts: list[Genotypes]) -> Coding:
    """One small file may not show all the values of the coding that the others do."""
    codings = [part.coding for part in parts]
    certain = [coding for coding in codings if coding.guessed_from is None]
    common = certain[0] if certain else max(codings, key=lambda coding: coding.guessed_from or 0)
    for part in parts:
        largest = part.coding.guessed_from
        if (
            part.coding.ploidy != common.ploidy
            if largest is None
            else largest + common.shift > common.ploidy
        ):
            first = parts[codings.index(common)]
            raise InputError(
                f"{part.sources[0]['path']} is coded {part.coding.name} with ploidy "
                f"{part.coding.ploidy}, but {first.sources[0]['path']} {common.name} with ploidy "
                f"{common.ploidy}. The files of one import must agree."
            )
    return common


def _joined(parts: list[Genotypes]) -> Genotypes:
    first = parts[0]
    if len(parts) == 1:
        return first
    rows: list[Rows] = []
    seen: set[str] = set()
    for part in parts:
        name, first_name = part.sources[0]["path"], first.sources[0]["path"]
        order = pd.Index(part.lines).get_indexer(first.lines)
        if len(part.lines) != len(first.lines) or (order < 0).any():
            raise InputError(
                f"{name} and {first_name} hold different lines (only in one: "
                f"{listed(sorted(set(part.lines) ^ set(first.lines)))}). Files given together "
                "must hold other markers of the same lines; add new lines with --append."
            )
        keys = set(part.markers["id"] + " " + place_names(part.markers))
        if 2 * len(keys & seen) > len(keys):
            raise InputError(f"{name} repeats the markers of an earlier file. Is it given twice?")
        seen |= keys
        in_order = (order == np.arange(len(order))).all()
        rows.append(part.rows if in_order else Reordered(part.rows, order))
    starts = np.cumsum([0] + [len(part.markers) for part in parts[:-1]])
    markers = pd.concat([part.markers for part in parts], ignore_index=True)
    sources = [source for part in parts for source in part.sources]
    return Genotypes(first.lines, markers, MoreMarkers(rows, starts), first.coding, sources)
