"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Full fastmath would remove the checks for NaN, which marks a missing dosage.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel that releases the GIL, cached on disk if there is a folder to write to."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
