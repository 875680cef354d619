"""Reading a file's rows straight to their places in a wider array, which saves copying them."""

import ctypes
import os
import sys

import numpy as np

_MOST_PIECES = 1024  # IOV_MAX
_readv = None
if sys.platform in ("linux", "darwin"):
    _readv = ctypes.CDLL(None).readv
    _readv.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_int
    _readv.restype = ctypes.c_ssize_t


def read_rows(descriptor: int, row_bytes: int, skipped: int, out: np.ndarray) -> bool:
    """Fill `out` from the first rows of an open file, leaving out `skipped` bytes of each.

    False if the system cannot, or the file is too short.
    """
    n_rows, wanted = len(out), out.shape[1] * out.itemsize
    if _readv is None or 2 * n_rows > _MOST_PIECES or out.strides[1] != out.itemsize:
        return False
    assert out.flags.writeable and 0 <= skipped <= row_bytes - wanted
    pieces = np.empty((n_rows, 2, 2), np.intp)  # an address and a length: a gap, then a row
    gaps = np.empty(row_bytes, np.uint8)
    pieces[:, 0] = gaps.ctypes.data, row_bytes - wanted
    pieces[0, 0, 1] = skipped
    pieces[:, 1, 0] = out.ctypes.data + out.strides[0] * np.arange(n_rows)
    pieces[:, 1, 1] = wanted
    length = _readv(descriptor, pieces.ctypes.data, 2 * n_rows)
    return bool(length == (n_rows - 1) * row_bytes + skipped + wanted)


def stamp(status: os.stat_result) -> int:
    """A number that changes when a file is replaced or written to."""
    return hash((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
