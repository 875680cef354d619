"""From encoded rows to centred dosages. See `emitter` for the encodings."""

import numpy as np

from mvgs_dask.kernels.emitter import LANES, Emitter, Value, vector_code
from mvgs_dask.kernels.jit import kernel


@vector_code
def _decode_row(emit: Emitter, *arguments: Value) -> None:
    rows, slot, tables, marker, first, out, n_lines = arguments
    decode = emit.decoder(rows, slot, tables, marker)
    with emit.loop(0, n_lines, LANES) as line:
        emit.store(decode(emit.plus(first, line)), out, marker, line)


@kernel
def decode_tile(
    rows: np.ndarray, slots: np.ndarray, tables: np.ndarray, first: int, out: np.ndarray
) -> None:
    """out (markers x lines, a multiple of 16) = the block's dosages from line `first` on."""
    for marker in range(len(slots)):
        _decode_row((rows, slots[marker], tables, marker, first, out, out.shape[1]))


@kernel
def select_packed(rows: np.ndarray, lines: np.ndarray, out: np.ndarray, at: int) -> None:
    """Write the 2-bit calls of ascending `lines` into `out`, from line `at` on. Both are uint64.

    A word's wanted calls close ranks in five shifts, as in Warren's Hacker's Delight, section 7-4.
    """
    words, moves, widths = _closing_ranks(lines)
    for marker in range(len(rows)):
        row, target, place, used = rows[marker], out[marker], at >> 5, np.uint64(2 * (at & 31))
        pending = target[place] & ((np.uint64(1) << used) - np.uint64(1))
        for index in range(len(words)):
            calls = row[words[index]] & moves[index, 5]
            for power in range(5):
                moving = calls & moves[index, power]
                calls = calls ^ moving | moving >> np.uint64(2 << power)
            pending |= calls << used
            target[place] = pending
            if used + widths[index] >= 64:  # a shift by 64 is undefined, so it takes two
                place, pending = place + 1, calls >> np.uint64(1) >> np.uint64(63) - used
            used = used + widths[index] & np.uint64(63)
        if used:
            target[place] = pending


@kernel
def _closing_ranks(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The words with wanted calls; for each, the masks of five shifts and of all; and its bits."""
    assert (lines[1:] > lines[:-1]).all()
    words, widths = np.zeros(len(lines), np.uint64), np.zeros(len(lines), np.uint64)
    moves, last = np.zeros((min(len(lines), (lines[-1] >> 5) + 1), 6), np.uint64), -1
    for line in lines:
        if last < 0 or words[last] != line >> 5:
            last += 1
        words[last], bit = line >> 5, np.uint64(2 * (line & 31))
        moves[last, 5] |= np.uint64(3) << bit
        distance = np.uint64(bit - widths[last])
        for power in range(5):
            if distance & np.uint64(2 << power):
                moves[last, power] |= np.uint64(3) << bit
                bit -= np.uint64(2 << power)
        widths[last] += np.uint64(2)
    return words[: last + 1], moves, widths
