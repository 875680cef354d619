"""From files, arrays and DataFrames to genotype stores."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.common.keywords import declared_encoding
from mvgs_storage.common.resources import (
    headroom,
    parse_size,
)
from mvgs_storage.files.atomic import output_lock, staged_store
from mvgs_storage.files.folders import (
    Folder,
    LocalFolder,
    Location,
    RemoteFolder,
    TemporaryFolder,
    is_url,
)
from mvgs_storage.importing.alignment import FEW_ABSENT, MIN_OVERLAP, Alignment, align_markers
from mvgs_storage.importing.joining import as_store, is_path, read_sources, read_store
from mvgs_storage.importing.repeated_lines import CHOICES, with_each_line_once
from mvgs_storage.importing.stored_notes import pass_on, standing_notes
from mvgs_storage.readers.reader import ALLELE_CODINGS, ReadOptions
from mvgs_storage.stores.coding import CALLS, MAX_PLOIDY, Coding, counts_up_to
from mvgs_storage.stores.encoding import row_bytes
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.stores.rows import MoreLines, widest
from mvgs_storage.stores.writer import Budget, Genotypes, summarise, write_store
from mvgs_storage.tables.cell_text import listed, natural_key

READ_OPTIONS = (
    "missing",
    "markers_in",
    "coding",
    "ploidy",
    "field",
    "alleles",
    "sheet",
    "duplicates",
    "same_alleles",
)
# A store stays in memory only if that takes little from the fit that follows.
_MEMORY_SHARE = 0.05
_MOST_IN_MEMORY = 256_000_000


def open_genotypes(
    source: Any,
    *,
    missing: str | float | Iterable[str | float] | None = None,
    markers_in: str | None = None,
    coding: str | None = None,
    ploidy: int | None = None,
    field: str | None = None,
    alleles: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    duplicates: str | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    notes: Notes | None = None,
    known_lines: Iterable[str] = (),
    known_markers: Iterable[str] = (),
    scratch: Location | None = None,
) -> GenotypeStore:
    """Open a genotype store, or import genotypes into a temporary one.

    Parameters
    ----------
    source
        A store, a file in any format of docs/genotypes.md, a list or pattern of files that hold
        different markers of the same lines, an array (lines x markers) or a DataFrame.
    missing
        Further codes for a missing call.
    markers_in
        "rows" or "columns" of a table. None works it out.
    coding
        Of a table's numbers: "0/1/2", "-1/0/1", "0/1", "1/2/3", DArT's "0/2/1", or a range such
        as "0-4". Of letters that name two parents: such as "L/H/C". None works it out.
    ploidy
        If the file leaves it open.
    field
        "GT" or "DS" of a VCF. None takes DS where a line has it, otherwise GT.
    alleles
        Which calls of an Illumina FinalReport: "ab", "top", "plus" or "forward". None takes the
        first of those that it has.
    encoding
        Of text that is not UTF-8, such as "cp1252".
    sheet
        Of a workbook.
    duplicates
        For lines that were genotyped twice: "first", "merge" or "drop". None refuses them.
    memory
        A cap on the whole process, in bytes or as "2GB". None is what the machine allows.
    threads
        None uses all cores.
    notes
        Collects what was dropped or doubted, which is also logged.
    known_lines, known_markers
        Names from elsewhere, which help to tell which way round a table is.
    scratch
        A folder for temporary files, and for the store if it is too large for memory.

    Returns
    -------
    GenotypeStore
        With `lines`, `markers` and `to_frame()`. A temporary store lasts as long as this object.

    Raises
    ------
    InputError
        If the input is damaged or ambiguous. The message names the place and the cause.

    Examples
    --------
    >>> store = open_genotypes("plates.csv", duplicates="merge")  # doctest: +SKIP
    >>> dosages = store.to_frame()  # doctest: +SKIP
    """
    options = _read_options(
        missing=missing,
        markers_in=markers_in,
        coding=coding,
        ploidy=ploidy,
        field=field,
        alleles=alleles,
        encoding=encoding,
        sheet=sheet,
        duplicates=duplicates,
        known_lines=frozenset(known_lines),
        known_markers=frozenset(known_markers),
    )
    return _open(source, options, _budget(memory, threads), scratch, notes or Notes())


def open_candidates(
    source: Any,
    reference: pd.DataFrame,
    reference_coding: Coding,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    notes: Notes | None = None,
    scratch: Location | None = None,
    min_overlap: float = MIN_OVERLAP,
    **reading: Any,
) -> tuple[GenotypeStore, Alignment]:
    """Genotypes to predict, and how their stored markers give a model's `reference` markers."""
    notes = notes or Notes()
    if unknown := min(reading.keys() - set(READ_OPTIONS), default=None):
        hint = suggestion(unknown, READ_OPTIONS)
        raise InputError(f"Genotypes have no option {unknown!r}.{hint}")
    options = _expecting(_read_options(**reading), reference, reference_coding)
    store = _open(source, options, _budget(memory, threads), scratch, notes)
    coding = store.full_coding
    if coding.guessed_from is not None and options.stated_coding:
        raise InputError(f"{source} is a store, so --coding and --ploidy belong to its import.")
    alignment = align_markers(
        reference,
        _without_uncalled(store.markers, store.n_lines),
        reference_coding,
        coding,
        notes=notes,
        name=os.fspath(source) if is_path(source) else "the set of candidates",
        min_overlap=min_overlap,
        same_alleles=options.same_alleles,
    )
    return store, alignment


def import_genotypes(
    sources: Any,
    out: Location,
    *,
    append: bool = False,
    min_maf: float = 0,
    max_missing: float = 1,
    missing: str | float | Iterable[str | float] | None = None,
    markers_in: str | None = None,
    coding: str | None = None,
    ploidy: int | None = None,
    field: str | None = None,
    alleles: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    duplicates: str | None = None,
    same_alleles: bool = False,
    min_overlap: float | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    notes: Notes | None = None,
    scratch: Location | None = None,
) -> GenotypeStore:
    """Write genotypes to a store, which appears only when it is complete.

    Parameters
    ----------
    sources
        As in `open_genotypes`. Several hold different markers of the same lines, as one file
        per chromosome does.
    out
        A folder or URL.
    append
        Add the lines to the store at `out`, with their markers aligned to its own.
    min_maf, max_missing
        Markers with a lower minor allele frequency, or a larger share of missing calls, are
        left out.
    missing, markers_in, coding, ploidy, field, alleles, encoding, sheet, duplicates
        Settle what a file leaves open, as in `open_genotypes`.
    same_alleles
        With `append`: markers without allele names count the same allele as the store's, even
        if their frequencies look reversed.
    min_overlap
        With `append`: the least share of the store's markers that the new lines must have. None
        is 0.9, since a fit shrinks the values of lines that lack many.
    memory, threads, notes
        As in `open_genotypes`.
    client
        A `dask.distributed.Client`, whose workers read the files and write the chunks.
    overwrite
        Replace a store at `out`.
    scratch
        A folder for temporary files. None puts them beside the store.

    Returns
    -------
    GenotypeStore
        The store at `out`.

    Raises
    ------
    InputError
        If the input is damaged or ambiguous. Whatever was at `out` is then unchanged.

    Examples
    --------
    >>> store = import_genotypes("chr*.vcf.gz", "lines.zarr", min_maf=0.01)  # doctest: +SKIP
    >>> store = import_genotypes("new.hmp.txt", "lines.zarr", append=True)  # doctest: +SKIP
    """
    if not 0 <= min_maf <= 0.5 or not 0 <= max_missing <= 1:
        raise InputError("--min-maf must lie between 0 and 0.5, and --max-missing between 0 and 1.")
    if append and overwrite:
        raise InputError("Give either --append or --overwrite.")
    notes = notes or Notes()
    options = _read_options(
        missing=missing,
        markers_in=markers_in,
        coding=coding,
        ploidy=ploidy,
        field=field,
        alleles=alleles,
        encoding=encoding,
        sheet=sheet,
        duplicates=duplicates,
        same_alleles=same_alleles,
    )
    budget = _budget(memory, threads, client)
    with output_lock(out):
        old = GenotypeStore(out) if append else None
        with (
            staged_store(out, overwrite=overwrite or append, kind="genotypes") as folder,
            _scratch(options, scratch or _beside(folder)) as options,
        ):
            if old is None:
                genotypes = read_sources(_as_list(sources), options, budget, notes)
            else:
                least = 1 - FEW_ABSENT if min_overlap is None else min_overlap
                genotypes = _appended(old, _as_list(sources), options, least, budget, notes)
            if min_maf > 0 or max_missing < 1:
                genotypes = _filtered(genotypes, min_maf, max_missing, budget, notes)
            earlier = standing_notes(old) if old else Notes()
            kept = Notes(earlier.warnings + notes.warnings, earlier.dropped + notes.dropped)
            write_store(genotypes, folder, budget, kept)
    return GenotypeStore(out)


def _budget(memory: int | str | None, threads: int | None, client: Any = None) -> Budget:
    if threads is not None and threads < 1:
        raise InputError(f"--threads must be at least 1, not {threads}.")
    return Budget(None if memory is None else parse_size(memory), threads, client)


def _read_options(missing: Any = None, encoding: str | None = None, **reading: Any) -> ReadOptions:
    codes = () if missing is None else [missing] if np.isscalar(missing) else missing
    encoding = encoding or declared_encoding.get()
    options = ReadOptions(missing=tuple(map(str, codes)), encoding=encoding, **reading)
    if options.alleles not in (None, *ALLELE_CODINGS):
        raise InputError(f"--alleles is ab, top, plus or forward, not {options.alleles!r}.")
    if options.markers_in not in (None, "rows", "columns"):
        raise InputError(f"--markers-in is rows or columns, not {options.markers_in!r}.")
    if options.field is not None and options.field.upper() not in ("GT", "DS"):
        raise InputError(f"--field is GT or DS, not {options.field!r}.")
    if options.duplicates not in (None, *CHOICES):
        raise InputError(f"--duplicates is first, merge or drop, not {options.duplicates!r}.")
    if options.ploidy is not None and options.ploidy not in range(1, MAX_PLOIDY + 1):
        raise InputError(f"--ploidy must be a whole number from 1 to {MAX_PLOIDY}.")
    _ = options.stated_coding  # refuses a bad one before any file is read
    return options


def _expecting(options: ReadOptions, markers: pd.DataFrame, coding: Coding) -> ReadOptions:
    likely = counts_up_to(coding.ploidy) if coding.name == CALLS else coding
    known = frozenset(markers["id"])
    return replace(options, known_markers=known, reference=markers, likely_coding=likely.name)


def _as_list(source: Any) -> list[Any]:
    """The inputs, with patterns such as chr*.bed expanded, which Windows leaves to programs."""
    several = isinstance(source, list | tuple) and all(
        is_path(item) or isinstance(item, GenotypeStore | pd.DataFrame) for item in source
    )
    sources = []
    for item in source if several else [source]:
        found = []
        if is_url(item):
            found = RemoteFolder(item).matches() if "*" in item.partition("?")[0] else []
        elif is_path(item) and not os.path.exists(item):
            found = glob.glob(os.fspath(item))
        sources += sorted(found, key=natural_key) or [item]
    if not sources:
        raise InputError("No genotypes were given.")
    return sources


def _beside(folder: Folder) -> str | None:
    """Scratch files go where the store does: there is room, and a cluster's workers see it."""
    return folder.location if isinstance(folder, LocalFolder) else None


@contextmanager
def _scratch(options: ReadOptions, parent: Location | None) -> Iterator[ReadOptions]:
    folder = TemporaryFolder(parent)
    try:
        yield replace(options, scratch=folder.location)
    finally:
        folder.remove()


def _open(
    source: Any, options: ReadOptions, budget: Budget, scratch: Location | None, notes: Notes
) -> GenotypeStore:
    sources = _as_list(source)
    if len(sources) == 1 and (store := as_store(sources[0])):
        return store
    own = Notes(silent=True)
    with _scratch(options, scratch) as options:
        genotypes = read_sources(sources, options, budget, own)
        pass_on(own, notes)
        size = len(genotypes.markers) * row_bytes(genotypes.rows.encoding, len(genotypes.lines))
        small = size <= min(_MEMORY_SHARE * headroom(budget.memory), _MOST_IN_MEMORY)
        folder = Folder() if small else TemporaryFolder(scratch)
        write_store(genotypes, folder, budget, own)
    return GenotypeStore(folder)


def _without_uncalled(markers: pd.DataFrame, n_lines: int) -> pd.DataFrame:
    return markers.assign(mean=markers["mean"].where(markers["missing"] < n_lines))


def _filtered(
    genotypes: Genotypes, min_maf: float, max_missing: float, budget: Budget, notes: Notes
) -> Genotypes:
    markers = summarise(genotypes, budget)
    frequency = markers["mean"] / genotypes.coding.ploidy
    # The margin keeps a marker that lies exactly on a threshold, whichever allele is counted.
    gappy = markers["missing"] / len(genotypes.lines) > max_missing + 1e-12
    rare = ~gappy & (np.minimum(frequency, 1 - frequency) < min_maf - 1e-12)
    if (gappy | rare).all():
        raise InputError(
            f"The filters leave no marker: {gappy.sum():,} fail --max-missing {max_missing:g} "
            f"and {rare.sum():,} fail --min-maf {min_maf:g}."
        )
    for failed, why in (
        (gappy, f"more than {100 * max_missing:g}% of calls missing"),
        (rare, f"minor allele frequency below {min_maf:g}"),
    ):
        notes.drop("markers", why, failed.sum(), markers["id"][failed], expected=True)
    return replace(genotypes, markers=genotypes.markers[~(gappy | rare)])


def _appended(
    store: GenotypeStore,
    sources: list[Any],
    options: ReadOptions,
    min_overlap: float,
    budget: Budget,
    notes: Notes,
) -> Genotypes:
    """The store's markers, for its lines and the new ones."""
    reference = _without_uncalled(store.markers, store.n_lines)
    reference = reference.sort_values("index", ignore_index=True)
    new = read_sources(sources, _expecting(options, reference, store.full_coding), budget, notes)
    name = new.sources[0]["path"]
    both = sorted(set(store.lines) & set(new.lines), key=natural_key)
    if both and options.duplicates is None:
        raise InputError(
            f"{name}: the store already holds the lines {listed(both)}. If they are the same "
            "lines, give --duplicates merge (or first, or drop); if not, rename them."
        )
    lines = np.array([*store.lines, *new.lines], object)
    candidate = _without_uncalled(summarise(new, budget), len(new.lines))
    aligned = align_markers(
        reference,
        candidate,
        store.full_coding,
        new.coding,
        notes=notes,
        name=name,
        appending=True,
        min_overlap=min_overlap,
        same_alleles=options.same_alleles,
    )
    unused = np.ones(len(candidate), bool)
    unused[aligned.source[aligned.source >= 0]] = False
    unused &= ~candidate["id"].isin(reference["id"]).to_numpy()
    notes.drop("markers", "not in the store", unused.sum(), candidate["id"][unused], expected=True)

    old = read_store(store, options, budget.memory)
    whole = new.rows.encoding != "float" and not (aligned.scale % 1).any()
    needed = "float" if not whole else "bytes" if store.ploidy > 2 else "packed"
    rows = MoreLines(
        old.rows,
        new.rows,
        np.where(aligned.source >= 0, candidate.index.to_numpy()[aligned.source], -1),
        aligned.offset.astype(np.float32),
        aligned.scale.astype(np.float32),
        widest(store.encoding, needed),
    )
    markers = _with_alleles_seen(old.markers, candidate, aligned)
    coding = Coding(store.coding, store.ploidy)
    joined = Genotypes(lines, markers, rows, coding, old.sources + new.sources)
    return with_each_line_once(joined, name, options, notes)


def _with_alleles_seen(
    markers: pd.DataFrame, candidate: pd.DataFrame, aligned: Alignment
) -> pd.DataFrame:
    """New lines may carry the allele that a monomorphic marker had no name for."""
    columns = ["counted_allele", "other_allele"]
    ours = markers[columns].to_numpy(object, copy=True)
    theirs = candidate[columns].to_numpy(object)[aligned.source]
    theirs[aligned.scale < 0] = theirs[aligned.scale < 0, ::-1]
    shared = ((ours == theirs) & (ours != "")).any(axis=1)
    same_strand = (ours != "").any(axis=1) & (aligned.counts["strand_flipped"] == 0)
    fill = (aligned.source >= 0) & (shared | same_strand)
    ours[fill] = np.where(ours[fill] == "", theirs[fill], ours[fill])
    return markers.assign(counted_allele=ours[:, 0], other_allele=ours[:, 1])
