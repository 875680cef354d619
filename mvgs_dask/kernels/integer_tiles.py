"""The innermost loops of `integer_products`, for AVX2 and for VNNI."""

from collections.abc import Callable

from mvgs_dask.kernels.emitter import LANES, VNNI, Value, for_widths
from mvgs_dask.kernels.integer_emitter import (
    BYTES,
    LONGS,
    NEIGHBOURS,
    SUMS,
    VECTOR_BYTES,
    WORDS,
    IntegerEmitter,
    integer_code,
)
from mvgs_dask.kernels.products import TILE_COLUMNS

LINE_RUN = 4096 if VNNI else 1024  # lines that share a scale and integer sums
DOT_MARKERS = 4 if VNNI else 2  # of a tile, whose sums must fit in the registers
PANEL = VECTOR_BYTES  # lines of a tile in sums over markers
PANELS = 4 if VNNI else 8  # that are decoded together
NARROW = 5 if VNNI else 3  # up to so many columns, calls are decoded in registers and not stored
TINY = 1e-30


def _calls_by_marker(emit: IntegerEmitter, *arguments: Value) -> None:
    """out[row] = a marker's x. Within a vector, byte LANES q + b is line 4 b + q.

    The row `later` is fetched meanwhile.
    """
    rows, slot, later, tables, marker, first, out, row, n_lines = arguments
    table = emit.repeated(emit.address(tables, marker, 0), 4)
    with emit.loop(0, n_lines, 64) as start:
        emit.prefetch(rows, later, emit.divided(emit.plus(first, start), 16))
        for line in (emit.plus(start, at) for at in range(0, 64, VECTOR_BYTES)):
            emit.store(_decoded(emit, rows, slot, table, emit.plus(first, line)), out, row, line)


def _decoded(emit: IntegerEmitter, rows: Value, slot: Value, table: Value, line: Value) -> Value:
    calls = emit.calls_at(rows, slot, line, VECTOR_BYTES)
    shifts = (2 * (4 * lane // LONGS.count) for lane in range(LONGS.count))
    return emit.look_up(table, emit.codes(calls, LONGS, *shifts))


def _round_lines(emit: IntegerEmitter, *arguments: Value) -> None:
    """A run of values, less a row of its own, as bytes in that order; sizes = quantum and sum."""
    values, less, column, start, n_lines, unit, out, at, sizes = arguments
    build = emit.ir

    def differences(line: Value) -> list[Value]:
        places = [emit.plus(line, LANES * v) for v in range(4)]
        loaded = [emit.load(values, column, emit.plus(start, place)) for place in places]
        return list(map(build.fsub, loaded, (emit.load(less, place) for place in places)))

    totals, magnitudes = ([emit.accumulator() for _ in range(4)] for _ in range(2))
    largest = emit.accumulator()
    with emit.loop(0, n_lines, VECTOR_BYTES) as line:
        loaded = differences(line)
        sized = list(map(emit.absolute, loaded))
        for sums, terms in () if VNNI else ((totals, loaded), (magnitudes, sized)):
            for total, term in zip(sums, terms, strict=True):
                build.store(build.fadd(build.load(total), term), total)
        both = emit.larger(emit.larger(*sized[:2]), emit.larger(*sized[2:]))
        build.store(emit.larger(build.load(largest), both), largest)
    number = unit.type
    quantum = build.fdiv(emit.lane_maximum(build.load(largest)), number(127))
    if not VNNI:
        quantum = emit.larger(_quantum_for_short_sums(emit, totals, magnitudes, unit), quantum)
    quantum = emit.larger(quantum, number(TINY))
    factor = emit.broadcast(build.fdiv(number(1), quantum))
    ones, rounded_sum = emit.constant(BYTES, 1), emit.integer_accumulator()
    with emit.loop(0, n_lines, VECTOR_BYTES) as line:
        scaled = (build.fmul(factor, value) for value in differences(line))
        packed = emit.rounded_bytes(*scaled)
        order = (emit.byte_of(4 * b + q) for q in range(4) for b in range(LANES))
        emit.store(emit.pick(packed, packed, order), out, column, emit.plus(at, line))
        emit.add_products(rounded_sum, ones, packed)
    total = emit.total(emit.accumulator(emit.partial_sums(rounded_sum)))
    build.store(quantum, emit.address(sizes, 0))
    build.store(build.fmul(quantum, total), emit.address(sizes, 1))


def _quantum_for_short_sums(
    emit: IntegerEmitter, totals: list[Value], magnitudes: list[Value], unit: Value
) -> Value:
    """The least at which no 16-bit sum overflows. Each has lines i and i + 4 of every 32."""
    build, number, reach = emit.ir, unit.type, emit.zero
    # Twice the larger of the positive and the negative part bounds a sum with dosages up to 2.
    for total, magnitude in zip(totals, magnitudes, strict=True):
        twice = build.fadd(build.load(magnitude), emit.absolute(build.load(total)))
        reach = emit.larger(reach, build.fadd(twice, emit.shuffle(twice, [4, 5, 6, 7] * 2)))
    room = build.fsub(build.fdiv(number(32767), unit), number(LINE_RUN // 16 + 1))
    return build.fdiv(emit.lane_maximum(reach), room)


def _dot_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """out[column + k, marker + j] += the runs' quanta x (values[column + k] . calls[row + j])."""
    calls, row, *rest = arguments
    _dot_calls(width, emit, lambda j, line: emit.load(calls, emit.plus(row, j), line), *rest)


def _narrow_dot_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """As `_dot_tile`, from the encoded rows. The next markers are fetched meanwhile."""
    rows, slots, tables, first, values, quanta, out, marker, n_lines = arguments
    own = [emit.element(slots, emit.plus(marker, j)) for j in range(2 * DOT_MARKERS)]
    entries = (emit.address(tables, emit.plus(marker, j), 0) for j in range(DOT_MARKERS))
    table = [emit.repeated(address, 4) for address in entries]

    def calls(j: int, line: Value) -> Value:
        emit.prefetch(rows, own[j + DOT_MARKERS], emit.divided(emit.plus(first, line), 16))
        return _decoded(emit, rows, own[j], table[j], emit.plus(first, line))

    _dot_calls(width, emit, calls, values, quanta, out, 0, marker, n_lines)


def _dot_calls(width: int, emit: IntegerEmitter, calls: Callable, *arguments: Value) -> None:
    values, quanta, out, column, marker, n_lines = arguments
    markers = range(DOT_MARKERS)
    totals = [[emit.accumulator() for _ in markers] for _ in range(width)]
    with emit.loop(0, n_lines, LINE_RUN) as start:
        sums = [[emit.integer_accumulator() for _ in markers] for _ in range(width)]
        stop = emit.smaller(emit.plus(start, LINE_RUN), n_lines)
        with emit.loop(start, stop, VECTOR_BYTES) as line:
            loaded = [calls(j, line) for j in markers]
            for k, own in enumerate(sums):
                value = emit.load(values, emit.plus(column, k), line)
                for accumulator, call in zip(own, loaded, strict=True):
                    emit.add_products(accumulator, call, value)
        for k, own in enumerate(sums):
            run = emit.divided(start, LINE_RUN)
            quantum = emit.broadcast(emit.element(quanta, emit.plus(column, k), run))
            for accumulator, total in zip(own, totals[k], strict=True):
                emit.accumulate(total, emit.partial_sums(accumulator), quantum)
    for k, own in enumerate(totals):
        emit.add_totals(own, out, emit.plus(column, k), marker)


def _quarters(emit: IntegerEmitter, *arguments: Value) -> list[Value]:
    """The x of `NEIGHBOURS` markers in turn, for 64 lines. Sum b of vector q has line 4 b + q."""
    rows, slots, tables, marker, line = arguments
    own = [emit.element(slots, emit.plus(marker, j)) for j in range(NEIGHBOURS)]
    at = emit.divided(line, 16)
    for slot in own:  # hundreds of rows are too many for the processor to foresee
        emit.prefetch(rows, slot, emit.plus(at, 32))
    mixed = emit.interleaved(*(emit.address(rows, slot, at) for slot in own))
    table = emit.repeated(emit.address(tables, marker, 0), 4 * NEIGHBOURS)
    offsets = emit.constant(BYTES, *range(0, 4 * NEIGHBOURS, 4))
    codes = (emit.codes(mixed, SUMS, 2 * quarter) for quarter in range(4))
    return [emit.look_up(table, emit.ir.or_(part, offsets)) for part in codes]


def _calls_by_four(emit: IntegerEmitter, *arguments: Value) -> None:
    """For VNNI: out[panel, group] = the `_quarters` of the four markers from this one."""
    rows, slots, tables, marker, first, out, group, n_panels = arguments
    with emit.loop(0, n_panels) as panel:
        line = emit.plus(first, emit.times(panel, PANEL))
        for quarter, calls in enumerate(_quarters(emit, rows, slots, tables, marker, line)):
            emit.store(calls, out, panel, group, VECTOR_BYTES * quarter)


def _calls_by_pair(emit: IntegerEmitter, *arguments: Value) -> None:
    """For AVX2: out[panel, pair] = two markers' x in turn; sum 2 i + h has line i + 8 h of 16."""
    rows, slots, tables, marker, first, out, pair, n_panels = arguments
    even, odd = (emit.element(slots, emit.plus(marker, j)) for j in range(2))
    table = emit.repeated(emit.address(tables, marker, 0), 8)
    for slot in (even, odd):
        emit.prefetch(rows, slot, emit.plus(emit.divided(first, 16), 2 * PANELS + 15))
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
    """For a panel's lines, out = keep out + quanta (effects @ calls) + offsets, on these groups."""
    calls, effects, scales, out, column, panel, line, run, start, stop, keep = arguments
    places = range(0, NEIGHBOURS * PANEL, VECTOR_BYTES)
    sums = [[emit.integer_accumulator() for _ in places] for _ in range(width)]
    with emit.loop(start, stop) as group:
        loaded = [emit.load(calls, panel, group, at) for at in places]
        _add_group(emit, sums, loaded, effects, column, group)

    def parts(k: int) -> list[Value]:
        own = [emit.ir.load(total) for total in sums[k]]
        return emit.in_turn(own) if VNNI else [h for one in own for h in emit.even_and_odd(one)]

    _put_lines(width, emit, parts, scales, out, column, line, run, keep)


def _narrow_outer_tile(width: int, emit: IntegerEmitter, *arguments: Value) -> None:
    """As `_outer_tile` for 64 lines, from the encoded rows of the markers from this one."""
    rows, slots, tables, marker, first, effects, scales, out, *place = arguments
    line, run, start, stop, keep = place
    sums = [[emit.integer_accumulator() for _ in range(4)] for _ in range(width)]
    with emit.loop(start, stop) as group:
        corner = emit.plus(marker, emit.times(group, NEIGHBOURS)), emit.plus(first, line)
        _add_group(emit, sums, _quarters(emit, rows, slots, tables, *corner), effects, 0, group)

    def parts(k: int) -> list[Value]:
        return emit.in_turn([emit.ir.load(total) for total in sums[k]])

    _put_lines(width, emit, parts, scales, out, 0, line, run, keep)


def _add_group(emit: IntegerEmitter, sums: list[list[Value]], *arguments: Value) -> None:
    calls, effects, column, group = arguments
    for k, own in enumerate(sums):
        effect = emit.broadcast(emit.element(effects, emit.plus(column, k), group))
        for accumulator, call in zip(own, calls, strict=True):
            emit.add_products(accumulator, call, effect)


def _put_lines(width: int, emit: IntegerEmitter, parts: Callable, *arguments: Value) -> None:
    """`parts(k)` gives a column's sums, as vectors of floats in the order of the lines."""
    scales, out, column, line, run, keep = arguments

    def finish(adding: bool) -> None:
        for k in range(width):
            row = emit.plus(column, k)
            quantum, offset = (emit.broadcast(emit.element(scales, row, run, i)) for i in range(2))
            for index, part in enumerate(parts(k)):
                place = out, row, emit.plus(line, LANES * index)
                base = emit.load(*place) if adding else offset
                if adding:
                    base = emit.ir.fadd(base, offset)
                emit.store(emit.multiply_add(part, quantum, base), *place)

    with emit.ir.if_else(keep) as branches:
        for branch, adding in zip(branches, (True, False), strict=True):
            with branch:
                finish(adding)


decode_marker, decode_group, round_run = map(
    integer_code, (_calls_by_marker, _calls_by_four if VNNI else _calls_by_pair, _round_lines)
)
dot, outer = (integer_code(for_widths(tile, TILE_COLUMNS)) for tile in (_dot_tile, _outer_tile))
narrow_dot, narrow_outer = (
    integer_code(for_widths(tile, NARROW)) for tile in (_narrow_dot_tile, _narrow_outer_tile)
)
