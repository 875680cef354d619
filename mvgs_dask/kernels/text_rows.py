"""Rows of a table as bytes. Writing float32 numbers takes most of the time of a large table."""

import numpy as np

from mvgs_dask.kernels.jit import kernel

MOST_CHARACTERS = 20  # of a number, with its separator
_LEAST_POWER = -60
_POWERS = 10.0 ** np.arange(_LEAST_POWER, 61)
_PLAIN = -6, 10  # the exponents of numbers that are written without one
_ZERO, _MINUS, _PLUS, _POINT, _E, _COMMA, _NEWLINE = b"0-+.e,\n"
_INFINITY = np.frombuffer(b"inf", np.uint8)


@kernel
def _shortest(value: np.float32) -> tuple[int, int, int]:
    """The fewest digits that read back as a positive value, their count, and its exponent."""
    wide, bits = np.float64(value), np.float64(value).view(np.int64)
    exponent = (int(bits >> 52) - 1023) * 1233 >> 12  # times log10(2); at most one too low
    if wide >= _POWERS[exponent + 1 - _LEAST_POWER]:
        exponent += 1
    count, digits = 5, 0.0
    while count < 9:
        count += 1
        digits = np.rint(wide * _POWERS[count - 1 - exponent - _LEAST_POWER])
        if np.float32(digits * _POWERS[exponent + 1 - count - _LEAST_POWER]) == value:
            break
    if digits >= _POWERS[count - _LEAST_POWER]:  # it was rounded up to a power of ten
        return 1, 1, exponent + 1
    whole = int(digits)
    while whole % 10 == 0:
        whole, count = whole // 10, count - 1
    return whole, count, exponent


@kernel
def _put_digits(out: np.ndarray, at: int, digits: int, count: int, point: int) -> int:
    """With a decimal point after the first `point`, if more follow. Returns the next place."""
    left, stop = np.uint64(digits), at + count + (point < count)
    place = stop
    for position in range(count, 0, -1):
        place -= 1
        out[np.uint64(place)] = _ZERO + left % np.uint64(10)
        left //= np.uint64(10)
        if position == point + 1:
            place -= 1
            out[np.uint64(place)] = _POINT
    return stop


@kernel
def _put_number(out: np.ndarray, at: int, value: np.float32) -> int:
    if np.isnan(value):
        return at
    if np.signbit(value):
        out[at], at = _MINUS, at + 1
    if np.isinf(value):
        for offset in range(3):
            out[at + offset] = _INFINITY[offset]
        return at + 3
    digits, count, exponent = _shortest(abs(value)) if value else (0, 1, 0)
    if not _PLAIN[0] <= exponent < _PLAIN[1]:
        at = _put_digits(out, at, digits, count, 1)
        out[at], out[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
        return _put_digits(out, at + 2, abs(exponent), 1 + (abs(exponent) > 9), 2)
    while count <= exponent:
        digits, count = 10 * digits, count + 1
    return _put_digits(out, at, digits, count - min(exponent, 0), max(exponent, 0) + 1)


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

    A cell holds the bits of a float32, or else a code i for `texts[ends[i] : ends[i + 1]]`.
    """
    numbers, at = cells.view(np.float32), 0
    for row in range(cells.shape[1]):
        first, start, stop = -1, 0, 0  # the row's first number, which a later one often repeats
        for column in range(len(cells)):
            if is_number[column] and first >= 0 and cells[column, row] == cells[first, row]:
                for place in range(np.uint64(start), np.uint64(stop)):
                    out[np.uint64(at)], at = out[place], at + 1
            elif is_number[column]:
                before, at = at, _put_number(out, at, numbers[column, row])
                if first < 0:
                    first, start, stop = column, before, at
            else:
                code = cells[column, row]
                for place in range(np.uint64(ends[code]), np.uint64(ends[code + 1])):
                    out[np.uint64(at)], at = texts[place], at + 1
            out[at], at = _COMMA, at + 1
        out[at - 1] = _NEWLINE
    return at
