"""Products with a block of markers, decoded in registers. See `emitter` for the encodings.

Z is the block: marker j is `rows[slots[j]]` through `tables[j]`, from line `first` on. Lines
come in multiples of `LINE_UNIT`.
"""

import numpy as np

from mvgs_dask.kernels.emitter import LANES, WIDE, Emitter, Value, for_widths, vector_code
from mvgs_dask.kernels.jit import kernel

LINE_UNIT = 64
# A tile of sums, with its operands, must fit in the registers: 32 if WIDE, otherwise 16.
# Narrow tiles are deeper, so that they too have enough sums in flight.
_DEPTH, _NARROW_DEPTH = (4 if WIDE else 2), 4
TILE_COLUMNS = 5
_LINE_TILE = 4096
_MARKER_TILE = 256  # whose cache lines stay in the nearest cache


def _sum_over_lines(n_columns: int, emit: Emitter, *arguments: Value) -> None:
    rows, slots, tables, first, values, out, column, marker, start, stop = arguments
    last = emit.plus(slots.nitems, -1)
    decoders = []
    for offset in range(_DEPTH if n_columns > 2 else _NARROW_DEPTH):
        index = emit.smaller(emit.plus(marker, offset), last)  # the last one fills spare columns
        decoders.append(emit.decoder(rows, emit.element(slots, index), tables, index))
    sums = [[emit.accumulator() for _ in decoders] for _ in range(n_columns)]
    with emit.loop(start, stop, LANES) as line:
        dosages = [decode(emit.plus(first, line)) for decode in decoders]
        for k, row in enumerate(sums):
            value = emit.load(values, emit.plus(column, k), line)
            for accumulator, dosage in zip(row, dosages, strict=True):
                emit.accumulate(accumulator, dosage, value)
    for k, row in enumerate(sums):
        emit.add_totals(row, out, emit.plus(column, k), marker)


def _sum_over_markers(n_columns: int, emit: Emitter, *arguments: Value) -> None:
    rows, slots, tables, first, effects, out, column, start, low, high = arguments
    depth = _DEPTH if n_columns > 2 else _NARROW_DEPTH
    lines = [emit.plus(start, offset * LANES) for offset in range(depth)]
    sums = [[emit.accumulator() for _ in lines] for _ in range(n_columns)]
    with emit.loop(low, high) as marker:
        decode = emit.decoder(rows, emit.element(slots, marker), tables, marker)
        dosages = [decode(emit.plus(first, line)) for line in lines]
        for k, row in enumerate(sums):
            effect = emit.broadcast(emit.element(effects, emit.plus(column, k), marker))
            for accumulator, dosage in zip(row, dosages, strict=True):
                emit.accumulate(accumulator, dosage, effect)
    for k, row in enumerate(sums):
        for accumulator, line in zip(row, lines, strict=True):
            place = out, emit.plus(column, k), line
            emit.store(emit.ir.fadd(emit.load(*place), emit.ir.load(accumulator)), *place)


_lines_tile = vector_code(for_widths(_sum_over_lines, TILE_COLUMNS))
_markers_tile = vector_code(for_widths(_sum_over_markers, TILE_COLUMNS))


@kernel
def aligned_bytes(size: int) -> np.ndarray:
    """Scratch space from the start of a cache line, so that no vector load straddles two."""
    raw = np.empty(size + 64, np.int8)
    start = 64 - np.int64(raw.ctypes.data & np.uint64(63))
    return raw[start : start + size]


@kernel
def group_width(remaining: int) -> int:
    """Columns in the next tile, so that the last tile is not a narrow, slow one."""
    groups = (remaining + TILE_COLUMNS - 1) // TILE_COLUMNS
    return (remaining + groups - 1) // groups


@kernel
def sum_over_lines(
    rows: np.ndarray,
    slots: np.ndarray,
    tables: np.ndarray,
    first: int,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """out (columns x markers, with three to spare) += values (columns x lines) @ Z."""
    n_columns, n_lines = values.shape
    n_tiles = (n_lines + _LINE_TILE - 1) // _LINE_TILE
    tile = (n_lines // LINE_UNIT + n_tiles - 1) // n_tiles * LINE_UNIT
    for start in range(0, n_lines, tile):
        stop = min(start + tile, n_lines)
        column = 0
        while column < n_columns:
            width = group_width(n_columns - column)
            for marker in range(0, len(slots), _DEPTH if width > 2 else _NARROW_DEPTH):
                _lines_tile(
                    (width, rows, slots, tables, first, values, out, column, marker, start, stop)
                )
            column += width


@kernel
def sum_over_markers(
    rows: np.ndarray,
    slots: np.ndarray,
    tables: np.ndarray,
    first: int,
    effects: np.ndarray,
    out: np.ndarray,
) -> None:
    """out (columns x lines) += effects (columns x markers) @ Z'."""
    n_columns, n_lines = out.shape
    step = LANES * (_DEPTH if n_columns > 2 else _NARROW_DEPTH)
    for low in range(0, len(slots), _MARKER_TILE):
        high = min(low + _MARKER_TILE, len(slots))
        for start in range(0, n_lines, step):
            column = 0
            while column < n_columns:
                width = group_width(n_columns - column)
                _markers_tile(
                    (width, rows, slots, tables, first, effects, out, column, start, low, high)
                )
                column += width
