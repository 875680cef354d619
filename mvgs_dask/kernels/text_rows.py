"""Rows of a table as bytes. Writing float32 numbers takes most of the time of a large table."""

import numpy as np

from mvgs_dask.kernels.emitter import Emitter, Value, vector_code
from mvgs_dask.kernels.jit import kernel

MOST_CHARACTERS = 20  # of a number, with its separator
SPOILT = 9
_LEAST_POWER = -60
_POWERS = 10.0 ** np.arange(_LEAST_POWER, 61)
_PLAIN = -6, 10  # the exponents of numbers that are written without one
_ZERO, _MINUS, _PLUS, _POINT, _E, _COMMA, _NEWLINE = b"0-+.e,\n"
_INFINITY, _ZEROS, _FRACTION = (
    int.from_bytes(text, "little") for text in (b"inf", b"00000000", b"0.000000")
)


@kernel
def _shortest(value: np.float32) -> tuple[int, int]:
    """The fewest digits that read back as a positive value, filled to nine; and its exponent."""
    wide, bits = np.float64(value), np.float64(value).view(np.int64)
    exponent = (int(bits >> 52) - 1023) * 1233 >> 12  # times log10(2); at most one too low
    exponent += wide >= _POWERS[np.uint64(exponent + 1 - _LEAST_POWER)]
    nine = np.rint(wide * _POWERS[np.uint64(8 - exponent - _LEAST_POWER)])
    for cut in range(1, 4):  # all are tried, since the processor cannot foresee which will do
        digits = np.rint(wide * _POWERS[np.uint64(8 - cut - exponent - _LEAST_POWER)])
        back = np.float32(digits * _POWERS[np.uint64(exponent - 8 + cut - _LEAST_POWER)])
        filled = digits * _POWERS[cut - _LEAST_POWER]
        nine = filled if back == value else nine
    if nine >= 1e9:  # it was rounded up to a power of ten
        return 10**8, exponent + 1
    return int(nine), exponent


@kernel
def _as_bytes(eight: int) -> int:
    """Eight digits in the bytes of a word, the first in the lowest.

    They are split in fours, twos and ones, each time by one product in place of divisions.
    """
    high = eight * 109951163 >> 40
    fours = high | (eight - 10_000 * high) << 32
    high = fours * 10486 >> 20 & 0x7F0000007F
    twos = high | (fours - 100 * high) << 16
    high = twos * 103 >> 10 & 0xF000F000F000F
    return high | (twos - 10 * high) << 8


@vector_code
def _put_word(emit: Emitter, out: Value, at: Value, word: Value) -> None:
    emit.store(word, out, at)


@vector_code
def _copy(emit: Emitter, *arguments: Value) -> None:
    """`source[start:stop]` to `out[at:]`, by whole words, so a few bytes more are touched."""
    source, start, stop, out, at = arguments
    with emit.loop(0, emit.ir.sub(stop, start), 8) as offset:
        emit.store(emit.word(source, emit.plus(start, offset)), out, emit.plus(at, offset))


@kernel
def _put_number(out: np.ndarray, at: int, value: np.float32) -> int:
    """Returns the next place. Up to `SPOILT` bytes after it are overwritten."""
    if np.isnan(value):
        return at
    out[np.uint64(at)] = _MINUS
    at += np.signbit(value)
    if np.isinf(value):
        _put_word((out, at, _INFINITY))
        return at + 3
    nine, exponent = _shortest(abs(value)) if value else (0, 0)
    first = nine * 1441151881 >> 57  # over 10^8
    rest, count = _as_bytes(nine - 10**8 * first), 1
    for offset in range(8):
        count += rest >> 8 * offset != 0
    rest |= _ZEROS
    is_plain = (exponent >= _PLAIN[0]) & (exponent < _PLAIN[1])
    is_fraction = is_plain & (exponent < 0)
    # Every case writes the same pieces, and keeps those that it needs: branches would be slower.
    _put_word((out, at, _FRACTION))
    at += is_fraction * (1 - exponent)
    out[np.uint64(at)], out[np.uint64(at + 9)] = _ZERO + first, _ZERO
    _put_word((out, at + 1, rest))
    whole = 1 + is_plain * exponent + is_fraction * (count - 1 - exponent)  # digits before a point
    out[np.uint64(at + whole)] = _POINT
    _put_word((out, at + whole + 1, rest >> (8 * (whole - 1) & 63)))
    at += max(count, whole) + (count > whole)
    if is_plain:
        return at
    tens, ones = divmod(abs(exponent), 10)
    out[at], out[at + 1], out[at + 2] = _E, _MINUS if exponent < 0 else _PLUS, _ZERO + tens
    out[at + 2 + (tens > 0)] = _ZERO + ones
    return at + 3 + (tens > 0)


@kernel
def text_length(cells: np.ndarray, is_number: np.ndarray, ends: np.ndarray) -> int:
    """Of all cells that are no numbers, with their separators. See `fill_rows`."""
    total = 0
    for column in range(len(cells)):
        for row in range(0 if is_number[column] else cells.shape[1]):
            code = np.uint64(cells[column, row])
            total += ends[code + np.uint64(1)] - ends[code] + 1
    return total


@kernel
def fill_rows(
    cells: np.ndarray, is_number: np.ndarray, texts: np.ndarray, ends: np.ndarray, out: np.ndarray
) -> int:
    """Write `cells` (int32, columns x rows) as CSV, and give the length.

    A cell holds the bits of a float32, or else a code i for `texts[ends[i] : ends[i + 1]]`. Both
    `texts` and `out` must have `SPOILT` bytes to spare.
    """
    numbers, at = cells.view(np.float32), 0
    for row in range(cells.shape[1]):
        first, start, stop = -1, 0, 0  # the row's first number, which a later one often repeats
        for column in range(len(cells)):
            if is_number[column] and first >= 0 and cells[column, row] == cells[first, row]:
                _copy((out, start, stop, out, at))
                at += stop - start
            elif is_number[column]:
                before, at = at, _put_number(out, at, numbers[column, row])
                if first < 0:
                    first, start, stop = column, before, at
            else:
                code = cells[column, row]
                low, high = np.int64(ends[code]), np.int64(ends[code + 1])
                _copy((texts, low, high, out, at))
                at += int(high - low)
            out[at], at = _COMMA, at + 1
        out[at - 1] = _NEWLINE
    return at
