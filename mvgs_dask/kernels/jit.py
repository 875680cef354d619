"""The one way in which kernels are compiled."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Full fastmath would remove the checks for NaN, which marks a missing dosage.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}
_LOADING, _COMPILING = 30e6, 130e6


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel that releases the GIL, cached on disk if there is a folder to write to."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def loading_bytes() -> float:
    """Memory that loading the kernels may still take; compiling them takes far more."""
    return _LOADING if any(Path(__file__).parent.glob("__pycache__/*.nbi")) else _COMPILING
