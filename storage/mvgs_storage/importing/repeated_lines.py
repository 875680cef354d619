"""Lines that were genotyped twice, and lines without any call."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.stores.encoding import pieces
from mvgs_storage.stores.rows import Reordered, Spool
from mvgs_storage.stores.writer import Genotypes
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.unique_names import checked_lines

CHOICES = ("first", "merge", "drop")
# Repeats of one sample differ in a per cent or two of their calls.
_MOST_DIFFERING = 0.1


def with_each_line_once(
    genotypes: Genotypes, name: str, options: ReadOptions, notes: Notes
) -> Genotypes:
    """Repeats without any call, such as control wells, go; the rest follow `options.duplicates`."""
    if groups := _groups(genotypes.lines):
        empty = _uncalled(genotypes, np.concatenate(groups))
        genotypes = _without_empty(genotypes, empty, name, notes)
    if groups := _groups(genotypes.lines):
        genotypes = _resolved(genotypes, groups, name, options, notes)
    return replace(genotypes, lines=checked_lines(genotypes.lines.tolist(), name, notes))


def checked_for_calls(genotypes: Genotypes, name: str, is_table: bool, notes: Notes) -> Genotypes:
    """In a table, what has no call at all may be no line, and is left out. Elsewhere it is kept."""
    empty = _uncalled(genotypes, np.arange(len(genotypes.lines)))
    if is_table:
        return _without_empty(genotypes, empty, name, notes)
    if len(empty):
        notes.warn(
            f"{name}: {len(empty):,} of the lines have no calls, so their markers say nothing of "
            f"them ({listed(genotypes.lines[empty])})."
        )
    return genotypes


def _groups(lines: np.ndarray) -> list[np.ndarray]:
    """The places of each name that repeats."""
    if len(set(lines)) == len(lines):
        return []
    places = defaultdict(list)
    for at, line in enumerate(lines):
        places[line].append(at)
    return [np.array(group) for line, group in places.items() if len(group) > 1]


def _blocks(genotypes: Genotypes, markers: np.ndarray) -> Iterator[np.ndarray]:
    """Markers x lines, as floats with NaN."""
    for piece in pieces(len(markers), len(genotypes.lines)):
        yield genotypes.rows.read(markers[piece], "float")


def _uncalled(genotypes: Genotypes, lines: np.ndarray) -> np.ndarray:
    """Those of `lines` without any call. A few markers from all over usually clear them all."""
    markers = genotypes.markers.index.to_numpy()
    spread = markers[:: len(markers) // 64 + 1]
    for block in _blocks(genotypes, np.concatenate([spread, markers])):
        lines = lines[np.isnan(block).all(axis=0)[lines]]
        if not len(lines):
            break
    return lines


def _without_empty(genotypes: Genotypes, empty: np.ndarray, name: str, notes: Notes) -> Genotypes:
    if len(empty) == len(genotypes.lines):
        raise InputError(f"{name} holds no calls: every value is missing.")
    notes.drop("lines", f"no calls in {name}", len(empty), genotypes.lines[empty])
    return _without(genotypes, empty)


def _without(genotypes: Genotypes, lines: np.ndarray) -> Genotypes:
    if not len(lines):
        return genotypes
    kept = np.delete(np.arange(len(genotypes.lines)), lines)
    return replace(genotypes, lines=genotypes.lines[kept], rows=Reordered(genotypes.rows, kept))


def _resolved(
    genotypes: Genotypes, groups: list[np.ndarray], name: str, options: ReadOptions, notes: Notes
) -> Genotypes:
    names = genotypes.lines[[group[0] for group in groups]]
    if "" in names:
        return genotypes  # `checked_lines` says which has no name
    if options.duplicates is None:
        raise InputError(
            f"{name}: duplicate line names: {listed(names)}. If they are the same lines, give "
            "--duplicates merge (or first, or drop); if not, rename them."
        )
    if options.duplicates == "drop":
        repeats = np.concatenate(groups)
        if len(repeats) == len(genotypes.lines):
            raise InputError(f"{name}: every line is repeated, so --duplicates drop leaves none.")
        notes.drop("lines", f"more than once in {name}", len(names), names)
        return _without(genotypes, repeats)

    merging = options.duplicates == "merge"
    spool = Spool.within(options.scratch, len(genotypes.lines))
    fractional = genotypes.rows.encoding == "float"
    sizes = np.array([len(group) for group in groups])
    # Groups of one size are worked on together, as markers x groups x repeats.
    alike = {size: np.flatnonzero(sizes == size) for size in set(sizes.tolist())}
    places = {size: np.array([groups[at] for at in which]) for size, which in alike.items()}
    compared, differing = np.zeros((2, len(groups)), np.int64)
    for block in _blocks(genotypes, genotypes.markers.index.to_numpy()):
        for size, which in alike.items():
            calls = block[:, places[size]]
            spread = np.fmax.reduce(calls, axis=2) - np.fmin.reduce(calls, axis=2)
            compared[which] += ((~np.isnan(calls)).sum(axis=2) > 1).sum(axis=0)
            differing[which] += (spread > 0.5).sum(axis=0)
            if merging:
                block[:, places[size][:, 0]] = _consensus(calls, fractional)
        if merging:
            spool.add(block)
    notes.inform(
        f"{name}: {len(names):,} of the lines are there more than once ({listed(names)}); "
        f"{'the repeats are merged' if merging else 'the first of each is kept'}. They differ in "
        f"{differing.sum():,} of {compared.sum():,} calls."
    )
    if (unlike := differing > np.maximum(_MOST_DIFFERING * compared, 1)).any():
        notes.warn(
            f"{name}: the repeats of {listed(names[unlike])} differ in over {_MOST_DIFFERING:.0%} "
            "of their calls. Were samples mixed up?"
        )
    if merging:
        markers = genotypes.markers.reset_index(drop=True)
        genotypes = replace(genotypes, markers=markers, rows=spool.rows())
    return _without(genotypes, np.concatenate([group[1:] for group in groups]))


def _consensus(calls: np.ndarray, fractional: bool) -> np.ndarray:
    """Over the last axis: the mean of imputed dosages, or the call that most repeats have."""
    called = (~np.isnan(calls)).sum(axis=-1)
    if fractional:
        return np.where(called, np.nansum(calls, axis=-1) / np.maximum(called, 1), np.nan)
    # A call with a majority is the median; NaN sorts last.
    median = np.take_along_axis(np.sort(calls, axis=-1), called[..., None] // 2, axis=-1)
    return np.where(2 * (calls == median).sum(axis=-1) > called, median[..., 0], np.nan)
