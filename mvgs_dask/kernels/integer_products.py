"""Rough products with a block of 2-bit calls, in 8-bit integers. Arguments are as in `products`.

Marker j's centred dosage is x / unit[j] + tables[j, 0], where the byte x is 0, 1 or 2 units for a
call, and is rounded for a missing one. The other operand is rounded to a byte, on the finest scale
at which no 16-bit sum can overflow, whatever the calls. That leaves a relative error near 1%.
"""

from collections.abc import Callable

import numpy as np

from mvgs_dask.kernels.emitter import Value, for_widths
from mvgs_dask.kernels.integer_emitter import (
    BYTES,
    HALVES,
    LONGS,
    WORDS,
    IntegerEmitter,
    integer_code,
)
from mvgs_dask.kernels.jit import kernel
from mvgs_dask.kernels.products import TILE_COLUMNS, aligned_bytes, group_width

_MOST_UNIT = 16
_LINE_RUN = 1024  # lines that share a scale and 16-bit sums, 64 to a lane
_LINE_TILE = 4096  # lines that are decoded together
_GRAM_RUN = 512  # lines whose squares fit in 16-bit sums
_MARKER_TILE = 256
_PANELS = 8  # of 32 lines each, that are decoded together
_NARROW = 3  # up to so many columns, calls are decoded in registers and not stored
_TINY = 1e-30


def _calls_by_marker(emit: IntegerEmitter, *arguments: Value) -> None:
    """out[row] = a marker's x. Within 32 lines, byte 8 q + b is line 4 b + q.

    The row `later` is fetched meanwhile.
    """
    rows, slot, later, tables, marker, first, out, row, n_lines = arguments
    table = emit.repeated(emit.address(tables, marker, 0), 4)
    with emit.loop(0, n_lines, 64) as start:
        emit.prefetch(rows, later, emit.divided(emit.plus(first, start), 16))
        for line in (start, emit.plus(start, 32)):
            emit.store(_decoded(emit, rows, slot, table, emit.plus(first, line)), out, row, line)


def _decoded(emit: IntegerEmitter, rows: Value, slot: Value, table: Value, line: Value) -> Value:
    return emit.look_up(table, emit.codes(emit.calls_at(rows, slot, line, 32), LONGS, 0, 2, 4, 6))


def _round_lines(emit: IntegerEmitter, *arguments: Value) -> None:
    """A run of values - less as bytes in that order; sizes = their quantum and their sum."""
    values, less, column, start, n_lines, unit, out, at, sizes = arguments
    build = emit.ir

    def differences(line: Value) -> list[Value]:
        places = ((column, emit.plus(line, 8 * v)) for v in range(4))
        return [build.fsub(emit.load(values, *p), emit.load(less, *p)) for p in places]

    # A 16-bit lane adds up lines i and i + 4 of every 32, for i = 8 v + q.
    totals, magnitudes = ([emit.accumulator() for _ in range(4)] for _ in range(2))
    largest = emit.accumulator()
    with emit.loop(start, emit.plus(start, n_lines), 32) as line:
        loaded = differences(line)
        sized = list(map(emit.absolute, loaded))
        for sums, terms in ((totals, loaded), (magnitudes, sized)):
            for total, term in zip(sums, terms, strict=True):
                build.store(build.fadd(build.load(total), term), total)
        both = emit.larger(emit.larger(*sized[:2]), emit.larger(*sized[2:]))
        build.store(emit.larger(build.load(largest), both), largest)
    # Twice the larger of the positive and the negative part bounds a sum with dosages up to 2.
    reach = emit.zero
    for total, magnitude in zip(totals, magnitudes, strict=True):
        twice = build.fadd(build.load(magnitude), emit.absolute(build.load(total)))
        reach = emit.larger(reach, build.fadd(twice, emit.shuffle(twice, [4, 5, 6, 7] * 2)))
    number = unit.type
    room = build.fsub(build.fdiv(number(32767), unit), number(_LINE_RUN // 16 + 1))
    quantum = emit.larger(
        build.fdiv(emit.lane_maximum(reach), room),
        build.fdiv(emit.lane_maximum(build.load(largest)), number(127)),
    )
    quantum = emit.larger(quantum, number(_TINY))
    factor = emit.broadcast(build.fdiv(number(1), quantum))
    ones, rounded_sum = emit.constant(BYTES, 1), emit.integer_accumulator()
    with emit.loop(0, n_lines, 32) as line:
        scaled = (build.fmul(factor, value) for value in differences(emit.plus(start, line)))
        packed = emit.rounded_bytes(*scaled)
        order = (emit.byte_of(4 * b + q) for q in range(4) for b in range(8))
        emit.store(emit.pick(packed, packed, order), out, column, emit.plus(at, line))
        emit.add_products(rounded_sum, ones, packed)
    total = emit.accumulator()
    build.store(
        emit.floats(emit.pair_sums(build.load(rounded_sum), emit.constant(HALVES, 1))), total
    )
    build.store(quantum, emit.address(sizes, 0))
    build.store(build.fmul(quantum, emit.total(total)), emit.address(sizes, 1))


def _dot_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """out[column + k, marker + j] += the runs' quanta x (values[column + k] . calls[row + j])."""
    calls, row, *rest = arguments
    _dot_two(width, emit, lambda j, line: emit.load(calls, emit.plus(row, j), line), *rest)


def _narrow_dot_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """As `_dot_tile`, from the encoded rows. The next two markers are fetched meanwhile."""
    rows, slots, tables, first, values, quanta, out, marker, n_lines = arguments
    own = [emit.element(slots, emit.plus(marker, j)) for j in range(4)]
    table = [emit.repeated(emit.address(tables, emit.plus(marker, j), 0), 4) for j in range(2)]

    def calls(j: int, line: Value) -> Value:
        emit.prefetch(rows, own[j + 2], emit.divided(emit.plus(first, line), 16))
        return _decoded(emit, rows, own[j], table[j], emit.plus(first, line))

    _dot_two(width, emit, calls, values, quanta, out, 0, marker, n_lines)


def _dot_two(width: int, emit: IntegerEmitter, calls: Callable, *arguments: Value) -> None:
    values, quanta, out, column, marker, n_lines = arguments
    totals = [[emit.accumulator() for _ in range(2)] for _ in range(width)]
    with emit.loop(0, n_lines, _LINE_RUN) as start:
        sums = [[emit.integer_accumulator() for _ in range(2)] for _ in range(width)]
        with emit.loop(start, emit.smaller(emit.plus(start, _LINE_RUN), n_lines), 32) as line:
            loaded = [calls(j, line) for j in range(2)]
            for k, both in enumerate(sums):
                value = emit.load(values, emit.plus(column, k), line)
                for accumulator, call in zip(both, loaded, strict=True):
                    emit.add_products(accumulator, call, value)
        for k, both in enumerate(sums):
            run = emit.divided(start, _LINE_RUN)
            quantum = emit.broadcast(emit.element(quanta, emit.plus(column, k), run))
            for accumulator, total in zip(both, totals[k], strict=True):
                words = emit.pair_sums(emit.ir.load(accumulator), emit.constant(HALVES, 1))
                emit.accumulate(total, emit.floats(words), quantum)
    for k, both in enumerate(totals):
        for j, total in enumerate(both):
            emit.add_to_element(emit.total(total), out, emit.plus(column, k), emit.plus(marker, j))


def _calls_by_pair(emit: IntegerEmitter, *arguments: Value) -> None:
    """out[panel, pair] = two markers' x in turn; 16-bit lane 2 i + h has line i + 8 h of 16."""
    rows, even, odd, tables, marker, first, out, pair, n_panels = arguments
    table = emit.repeated(emit.address(tables, marker, 0), 8)
    for slot in (even, odd):  # hundreds of rows are too many for the processor to foresee
        emit.prefetch(rows, slot, emit.plus(emit.divided(first, 16), 2 * _PANELS + 15))
    with emit.loop(0, n_panels) as panel:
        line = emit.plus(first, emit.times(panel, 32))
        one, other = (emit.calls_at(rows, slot, line, 32) for slot in (even, odd))
        mixed = emit.pick(one, other, (i // 16 * 16 + i % 16 // 2 + i % 2 * 32 for i in range(32)))
        for part in range(2):
            order = (i // 16 * 18 + 8 * part + i % 4 // 2 * 4 + i % 2 for i in range(32))
            codes = emit.codes(emit.pick(mixed, mixed, order), WORDS, 0, 2, 4, 6)
            codes = emit.ir.or_(codes, emit.constant(BYTES, 0, 4))
            emit.store(emit.look_up(table, codes), out, panel, pair, 32 * part)


def _outer_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """For a panel's lines, out = keep out + quanta (effects @ calls) + offsets, on these pairs."""
    calls, effects, scales, out, column, panel, line, run, start, stop, keep = arguments
    sums = [[emit.integer_accumulator() for _ in range(2)] for _ in range(width)]
    with emit.loop(start, stop) as pair:
        loaded = [emit.load(calls, panel, pair, 32 * part) for part in range(2)]
        for k, both in enumerate(sums):
            effect = emit.broadcast(emit.element(effects, emit.plus(column, k), pair))
            for accumulator, call in zip(both, loaded, strict=True):
                emit.add_products(accumulator, call, effect)

    def parts(k: int) -> list[Value]:
        return [half for total in sums[k] for half in emit.even_and_odd(emit.ir.load(total))]

    _put_lines(width, emit, parts, scales, out, column, line, run, keep)


def _narrow_outer_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """As `_outer_tile` for 64 lines, from the encoded rows of the markers from this one."""
    rows, slots, tables, marker, first, effects, scales, out, *place = arguments
    line, run, start, stop, keep = place
    build, at = emit.ir, emit.divided(emit.plus(first, line), 16)
    sums = [[emit.integer_accumulator() for _ in range(4)] for _ in range(width)]
    with emit.loop(start, stop) as pair:
        even = emit.plus(marker, emit.times(pair, 2))
        both = [emit.element(slots, emit.plus(even, j)) for j in range(2)]
        for slot in both:
            emit.prefetch(rows, slot, emit.plus(at, 32))
        mixed = emit.interleaved(*(emit.address(rows, slot, at) for slot in both))
        table = emit.repeated(emit.address(tables, even, 0), 8)
        for quarter in range(4):  # 16-bit lane b has line 4 b + quarter
            codes = emit.codes(mixed, HALVES, 2 * quarter)
            calls = emit.look_up(table, build.or_(codes, emit.constant(BYTES, 0, 4)))
            for k, own in enumerate(sums):
                effect = emit.broadcast(emit.element(effects, k, pair))
                emit.add_products(own[quarter], calls, effect)

    def parts(k: int) -> list[Value]:
        return emit.in_turn([build.load(total) for total in sums[k]])

    _put_lines(width, emit, parts, scales, out, 0, line, run, keep)


def _put_lines(width: int, emit: IntegerEmitter, parts: Callable, *arguments: Value) -> None:
    """`parts(k)` gives a column's sums, as floats for eight lines each."""
    scales, out, column, line, run, keep = arguments

    def finish(adding: bool) -> None:
        for k in range(width):
            row = emit.plus(column, k)
            quantum, offset = (emit.broadcast(emit.element(scales, row, run, i)) for i in range(2))
            for index, part in enumerate(parts(k)):
                place = out, row, emit.plus(line, 8 * index)
                base = emit.load(*place) if adding else offset
                if adding:
                    base = emit.ir.fadd(base, offset)
                emit.store(emit.multiply_add(part, quantum, base), *place)

    with emit.ir.if_else(keep) as branches:
        for branch, adding in zip(branches, (True, False), strict=True):
            with branch:
                finish(adding)


_decode_marker, _decode_pair, _round_run = map(
    integer_code, (_calls_by_marker, _calls_by_pair, _round_lines)
)
_dot, _outer = (integer_code(for_widths(tile, TILE_COLUMNS)) for tile in (_dot_tile, _outer_tile))
_narrow_dot, _narrow_outer = (
    integer_code(for_widths(tile, _NARROW)) for tile in (_narrow_dot_tile, _narrow_outer_tile)
)


@kernel
def _with_spares(slots: np.ndarray) -> np.ndarray:
    """The last slot four more times, so that tiles need not test for the end."""
    result = np.empty(len(slots) + 4, np.int64)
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
    codes, units = np.empty((n_markers + 1, 4), np.int8), np.empty(n_markers, np.float32)
    most = 1
    for marker in range(n_markers):
        if tables[marker, 3] != tables[marker, 1]:
            most = _MOST_UNIT
    for marker in range(n_markers):
        fill = min(max(np.float64(tables[marker, 3] - tables[marker, 0]), 0.0), 2.0)
        best, least = most, 1.0
        for unit in range(most, most // 2, -1):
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
        for row in range(0, column + width if triangle else n_rows, 2):
            _dot((width, calls, row, values, quanta, out, column, marker + row, n_lines))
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
    """(values - less) @ Z, both columns x lines. The error is relative to their difference."""
    (n_columns, n_lines), n_markers = values.shape, len(slots)
    longest = _LINE_TILE * (8 if n_columns <= _NARROW else 1)
    n_tiles = (n_lines + longest - 1) // longest
    tile = (n_lines // 64 + n_tiles - 1) // n_tiles * 64
    group, stride = (4 if n_columns < 16 else 32), (tile // 64 | 1) * 64
    calls = aligned_bytes(group * stride).reshape(group, stride)
    rounded = aligned_bytes(n_columns * stride).reshape(n_columns, stride)
    quanta = np.empty((n_columns, longest // _LINE_RUN), np.float32)
    sums = np.zeros((n_columns, n_markers + 1), np.float32)
    totals, sizes = np.zeros(n_columns, np.float32), np.empty(2, np.float32)
    (codes, units, most), spared = _byte_tables(tables), _with_spares(slots)
    for start in range(0, n_lines, tile):
        length = min(tile, n_lines - start)
        for column in range(n_columns):
            for at in range(0, length, _LINE_RUN):
                count = min(_LINE_RUN, length - at)
                run = column, start + at, count, np.float32(most)
                _round_run((values, less, *run, rounded, at, sizes))
                quanta[column, at // _LINE_RUN] = sizes[0]
                totals[column] += sizes[1]
        if n_columns <= _NARROW:
            for j in range(0, n_markers, 2):
                block = rows, spared, codes, first + start
                _narrow_dot((n_columns, *block, rounded, quanta, sums, j, length))
            continue
        for marker in range(0, n_markers, group):
            count = min(group, n_markers - marker)
            for row in range(count):
                j = marker + row
                _decode_marker(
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
    (n_columns, n_lines), n_pairs = out.shape, _MARKER_TILE // 2
    calls = aligned_bytes(_PANELS * (n_pairs + 1) * 64).reshape(_PANELS, n_pairs + 1, 64)
    pairs = np.empty((n_columns, n_pairs), np.int32)
    (codes, units, most), spared = _byte_tables(tables), _with_spares(slots)
    step = _MARKER_TILE if most == 1 else 64  # markers that share a scale and 16-bit sums
    scales = np.empty((n_columns, _MARKER_TILE // step, 2), np.float32)
    for marker in range(0, len(slots), _MARKER_TILE):
        count = min(_MARKER_TILE, len(slots) - marker)
        _round_effects(effects, tables, units, marker, count, step, quantum, pairs, scales)
        if n_columns <= _NARROW:
            for start in range(0, n_lines, 64):
                for run in range((count + step - 1) // step):
                    low, keep = run * step, add or marker + run > 0
                    span = run, low >> 1, (min(low + step, count) + 1) >> 1
                    block = rows, spared, codes, marker, first
                    _narrow_outer((n_columns, *block, pairs, scales, out, start, *span, keep))
            continue
        for start in range(0, n_lines, 32 * _PANELS):
            n_panels, at = min(_PANELS, (n_lines - start) // 32), first + start
            for pair in range((count + 1) // 2):
                j = marker + 2 * pair
                _decode_pair((rows, spared[j], spared[j + 1], codes, j, at, calls, pair, n_panels))
            column = 0
            while column < n_columns:
                width = group_width(n_columns - column)
                for panel in range(n_panels):
                    for run in range((count + step - 1) // step):
                        low, keep = run * step, add or marker + run > 0
                        pair, stop = low >> 1, (min(low + step, count) + 1) >> 1
                        place = column, panel, start + 32 * panel
                        _outer((width, calls, pairs, scales, out, *place, run, pair, stop, keep))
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
    pairs: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Each pair's two bytes twice over, and each run's quantum and its sum with dosages of 0."""
    scaled, zeros = np.zeros(step, np.float32), np.zeros(step, np.float32)
    rounded = np.zeros(step, np.int8)
    bits, twos = scaled.view(np.int32), rounded.view(np.uint16)
    for low in range(0, count, step):
        size, unit, slack = min(step, count - low), units[marker + low :], np.float32(1)
        for j in range(size):
            zeros[j] = tables[marker + low + j, 0] * unit[j]
            slack += unit[j]
        for j in range(size, step):
            scaled[j] = 0
        for column in range(len(effects)):
            effect, target = effects[column, marker + low :], pairs[column, low >> 1 :]
            total = magnitude = offset = np.float32(0)
            largest = np.int32(0)
            for j in range(size):
                scaled[j] = effect[j] / unit[j]
                total += effect[j]
                magnitude += abs(effect[j])
            for j in range(step):  # a maximum of floats would not be vectorised
                largest = max(largest, np.int32(bits[j] & np.int32(0x7FFFFFFF)))
            for_sums = float((magnitude + abs(total)) / (32767 - slack))
            quantum = fixed or max(for_sums, float(np.int32(largest).view(np.float32)) / 127, _TINY)
            factor = np.float32(1 / quantum)
            for j in range(step):
                whole = np.rint(scaled[j] * factor)
                rounded[j] = np.int32(whole)
                offset += whole * zeros[j]
            for j in range(step >> 1):
                target[j] = np.int32(twos[j]) * np.int32(0x10001)
            scales[column, low // step, 0] = quantum
            scales[column, low // step, 1] = quantum * offset


@kernel
def covariance(rows: np.ndarray, slots: np.ndarray, tables: np.ndarray, n_lines: int) -> np.ndarray:
    """Between markers over the first lines, in the lower triangle."""
    n_markers, stride = len(slots), _GRAM_RUN + 64
    calls = aligned_bytes((n_markers + 1) * stride).reshape(n_markers + 1, stride)
    centred = aligned_bytes(n_markers * stride).reshape(n_markers, stride)  # x - unit: smaller sums
    sums = np.zeros((n_markers, n_markers + 1), np.float32)
    means, quanta = np.zeros(n_markers, np.float32), np.empty((n_markers, 1), np.float32)
    (codes, units, _), spared = _byte_tables(tables), _with_spares(slots)
    for start in range(0, n_lines, _GRAM_RUN):
        count = min(_GRAM_RUN, n_lines - start)
        length = (count + 63) // 64 * 64
        for j in range(n_markers):
            _decode_marker((rows, spared[j], spared[j + 4], codes, j, start, calls, j, length))
            for line in range(count, length):
                calls[j, line // 32 * 32 + line % 4 * 8 + line % 32 // 4] = 0
            total, unit, row, target = np.int16(0), np.int8(units[j]), calls[j], centred[j]
            for line in range(length):
                total = np.int16(total + row[line])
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
