"""Rough products with a block of 2-bit calls, in 8-bit integers. Arguments are as in `products`.

Marker j's centred dosage is x / unit[j] + tables[j, 0], where the byte x is 0, 1 or 2 units for a
call, and is rounded for a missing one. The other operand is rounded to a byte, on the finest scale
at which no sum can overflow, whatever the calls. That leaves a relative error near 1%.
"""

import numpy as np

from mvgs_dask.kernels import integer_tiles as tiles
from mvgs_dask.kernels.emitter import LANES, VNNI
from mvgs_dask.kernels.integer_emitter import NEIGHBOURS, VECTOR_BYTES
from mvgs_dask.kernels.integer_tiles import DOT_MARKERS, LINE_RUN, NARROW, PANEL, PANELS, TINY
from mvgs_dask.kernels.jit import kernel
from mvgs_dask.kernels.products import aligned_bytes, group_width

_MOST_UNIT = 63 if VNNI else 16
_LARGEST_SUM = 2**31 - 1 if VNNI else 2**15 - 1
_LINE_TILE = 4096  # lines that are decoded together
_GRAM_RUN = 2048 if VNNI else 512  # lines whose squares fit in the sums
_MARKER_TILE = 256
_SPARES = 2 * DOT_MARKERS


@kernel
def _with_spares(slots: np.ndarray) -> np.ndarray:
    """The last slot a few more times, so that tiles need not test for the end."""
    result = np.empty(len(slots) + _SPARES, np.int64)
    for at in range(len(result)):
        result[at] = slots[min(at, len(slots) - 1)]
    return result


@kernel
def _byte_tables(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """x for each marker and code, each marker's unit, and the largest unit.

    That is 1 if no missing call needs more. Otherwise each marker takes the unit, among the larger
    ones, that comes nearest to its missing calls' value.
    """
    n_markers = len(tables)
    codes, units = np.zeros((n_markers + _SPARES, 4), np.int8), np.empty(n_markers, np.float32)
    most = 1
    for marker in range(n_markers):
        if tables[marker, 3] != tables[marker, 1]:
            most = _MOST_UNIT
    for marker in range(n_markers):
        fill = min(max(np.float64(tables[marker, 3] - tables[marker, 0]), 0.0), 2.0)
        best, least = most, 1.0
        for unit in range(most, max(most - 8, 0), -1):
            error = abs(np.rint(fill * unit) / unit - fill)
            if error < least:
                best, least = unit, error
        units[marker] = best
        for code in range(3):
            codes[marker, code] = code * best
        codes[marker, 3] = np.int8(np.rint(fill * best))
    return codes, units, float(most)


@kernel
def _dots(
    values: np.ndarray,
    quanta: np.ndarray,
    calls: np.ndarray,
    out: np.ndarray,
    marker: int,
    n_rows: int,
    n_lines: int,
    triangle: bool,
) -> None:
    """Each row of `values` with the first rows of `calls`, which are the markers from this one."""
    column = 0
    while column < len(out):
        width = group_width(len(out) - column)
        for row in range(0, column + width if triangle else n_rows, DOT_MARKERS):
            tiles.dot((width, calls, row, values, quanta, out, column, marker + row, n_lines))
        column += width


@kernel
def sum_over_lines(
    rows: np.ndarray,
    slots: np.ndarray,
    tables: np.ndarray,
    first: int,
    values: np.ndarray,
    less: np.ndarray,
) -> np.ndarray:
    """(values - less) @ Z, both columns x lines. The error is relative to their difference.

    A `less` without rows stands for zeros.
    """
    (n_columns, n_lines), n_markers = values.shape, len(slots)
    longest = _LINE_TILE * (8 if n_columns <= NARROW else 1)
    n_tiles = (n_lines + longest - 1) // longest
    tile = (n_lines // 64 + n_tiles - 1) // n_tiles * 64
    group, stride = (4 if n_columns < 16 else 32), (tile // 64 | 1) * 64
    calls = aligned_bytes(group * stride).reshape(group, stride)
    rounded = aligned_bytes(n_columns * stride).reshape(n_columns, stride)
    quanta = np.empty((n_columns, longest // LINE_RUN), np.float32)
    sums = np.zeros((n_columns, n_markers + _SPARES), np.float32)
    nothing = np.zeros(LINE_RUN, np.float32)
    totals, sizes = np.zeros(n_columns, np.float32), np.empty(2, np.float32)
    (codes, units, most), spared = _byte_tables(tables), _with_spares(slots)
    for start in range(0, n_lines, tile):
        length = min(tile, n_lines - start)
        for column in range(n_columns):
            for at in range(0, length, LINE_RUN):
                count = min(LINE_RUN, length - at)
                run = start + at, count, np.float32(most)
                taken = less[column, start + at :] if len(less) else nothing
                tiles.round_run((values, taken, column, *run, rounded, at, sizes))
                quanta[column, at // LINE_RUN] = sizes[0]
                totals[column] += sizes[1]
        if n_columns <= NARROW:
            for j in range(0, n_markers, DOT_MARKERS):
                block = rows, spared, codes, first + start
                tiles.narrow_dot((n_columns, *block, rounded, quanta, sums, j, length))
            continue
        for marker in range(0, n_markers, group):
            count = min(group, n_markers - marker)
            for row in range(count):
                j = marker + row
                tiles.decode_marker(
                    (rows, spared[j], spared[j + 4], codes, j, first + start, calls, row, length)
                )
            _dots(rounded, quanta, calls, sums, marker, count, length, n_lines < 0)
    out, zeros = np.empty((n_columns, n_markers), np.float32), np.empty(n_markers, np.float32)
    for j in range(n_markers):
        zeros[j] = tables[j, 0]
    for column in range(n_columns):
        for j in range(n_markers):
            out[column, j] = sums[column, j] / units[j] + totals[column] * zeros[j]
    return out


@kernel
def sum_over_markers(
    rows: np.ndarray,
    slots: np.ndarray,
    tables: np.ndarray,
    first: int,
    effects: np.ndarray,
    out: np.ndarray,
    add: bool,
    quantum: float,
) -> None:
    """out (columns x lines) = effects @ Z', or += if `add`.

    A `quantum` other than 0 fixes the scale, for effects that are small multiples of it.
    """
    (n_columns, n_lines), n_groups = out.shape, _MARKER_TILE // NEIGHBOURS
    shape = PANELS, n_groups + 1, NEIGHBOURS * PANEL
    calls = aligned_bytes(shape[0] * shape[1] * shape[2]).reshape(shape)
    groups = np.empty((n_columns, n_groups), np.int32)
    (codes, units, most), spared = _byte_tables(tables), _with_spares(slots)
    step = _MARKER_TILE if most == 1 or VNNI else 64  # markers that share a scale and sums
    scales = np.empty((n_columns, _MARKER_TILE // step, 2), np.float32)
    for marker in range(0, len(slots), _MARKER_TILE):
        count = min(_MARKER_TILE, len(slots) - marker)
        _round_effects(effects, tables, units, marker, count, step, quantum, groups, scales)
        used, per_run = (count + NEIGHBOURS - 1) // NEIGHBOURS, step // NEIGHBOURS
        n_runs = (count + step - 1) // step
        if n_columns <= NARROW:
            block = rows, spared, codes, marker, first
            for start in range(0, n_lines, 64):
                for run in range(n_runs):
                    low, keep = run * per_run, add or marker + run > 0
                    span = run, low, min(low + per_run, used), keep
                    tiles.narrow_outer((n_columns, *block, groups, scales, out, start, *span))
            continue
        for start in range(0, n_lines, PANEL * PANELS):
            n_panels, at = min(PANELS, (n_lines - start) // PANEL), first + start
            for group in range(used):
                j = marker + NEIGHBOURS * group
                tiles.decode_group((rows, spared, codes, j, at, calls, group, n_panels))
            column = 0
            while column < n_columns:
                width = group_width(n_columns - column)
                for panel in range(n_panels):
                    place = column, panel, start + PANEL * panel
                    for run in range(n_runs):
                        low, keep = run * per_run, add or marker + run > 0
                        span = run, low, min(low + per_run, used), keep
                        tiles.outer((width, calls, groups, scales, out, *place, *span))
                column += width


@kernel
def _round_effects(
    effects: np.ndarray,
    tables: np.ndarray,
    units: np.ndarray,
    marker: int,
    count: int,
    step: int,
    fixed: float,
    groups: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Each group's bytes, to fill a word; and each run's quantum and its sum with dosages of 0."""
    scaled, zeros = np.zeros(step, np.float32), np.zeros(step, np.float32)
    rounded = np.zeros(step, np.int8)
    bits, twos, fours = scaled.view(np.int32), rounded.view(np.uint16), rounded.view(np.int32)
    for low in range(0, count, step):
        size, unit, slack = min(step, count - low), units[marker + low :], np.float32(1)
        for j in range(size):
            zeros[j] = tables[marker + low + j, 0] * unit[j]
            slack += unit[j]
        for j in range(size, step):
            scaled[j] = 0
        for column in range(len(effects)):
            effect, target = effects[column, marker + low :], groups[column, low // NEIGHBOURS :]
            total = magnitude = offset = np.float32(0)
            largest = np.int32(0)
            for j in range(size):
                scaled[j] = effect[j] / unit[j]
                total += effect[j]
                magnitude += abs(effect[j])
            for j in range(step):  # a maximum of floats would not be vectorised
                largest = max(largest, np.int32(bits[j] & np.int32(0x7FFFFFFF)))
            for_sums = float((magnitude + abs(total)) / (_LARGEST_SUM - slack))
            quantum = fixed or max(for_sums, float(np.int32(largest).view(np.float32)) / 127, TINY)
            factor = np.float32(1 / quantum)
            for j in range(step):
                whole = np.rint(scaled[j] * factor)
                rounded[j] = np.int32(whole)
                offset += whole * zeros[j]
            for j in range(step // NEIGHBOURS):
                target[j] = fours[j] if VNNI else np.int32(twos[j]) * np.int32(0x10001)
            scales[column, low // step, 0] = quantum
            scales[column, low // step, 1] = quantum * offset


@kernel
def covariance(rows: np.ndarray, slots: np.ndarray, tables: np.ndarray, n_lines: int) -> np.ndarray:
    """Between markers over the first lines, in the lower triangle."""
    n_markers, stride = len(slots), _GRAM_RUN + 64
    calls = aligned_bytes((n_markers + _SPARES) * stride).reshape(-1, stride)
    centred = aligned_bytes(n_markers * stride).reshape(n_markers, stride)  # x - unit: smaller sums
    sums = np.zeros((n_markers, n_markers + _SPARES), np.float32)
    means, quanta = np.zeros(n_markers, np.float32), np.empty((n_markers, 1), np.float32)
    (codes, units, _), spared = _byte_tables(tables), _with_spares(slots)
    for start in range(0, n_lines, _GRAM_RUN):
        count = min(_GRAM_RUN, n_lines - start)
        length = (count + 63) // 64 * 64
        for j in range(n_markers):
            tiles.decode_marker((rows, spared[j], spared[j + 4], codes, j, start, calls, j, length))
            for line in range(count, length):
                within = line % VECTOR_BYTES
                calls[j, line - within + within % 4 * LANES + within // 4] = 0
            total, unit, row, target = np.int32(0), np.int8(units[j]), calls[j], centred[j]
            for line in range(length):
                total = np.int32(total + row[line])
                target[line] = row[line] - unit
            means[j] += total / units[j] / n_lines
            quanta[j, 0] = 1 / units[j] / n_lines
        _dots(centred, quanta, calls, sums, start - start, n_markers, length, n_lines > 0)
    out = np.zeros((n_markers, n_markers), np.float32)
    for j in range(n_markers):
        shifted = means[j] - np.float32(1)
        for other in range(j + 1):
            out[j, other] = sums[j, other] / units[other] - shifted * means[other]
    return out
