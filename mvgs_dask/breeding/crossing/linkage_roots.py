"""Sums over pairs of linked markers, made in one pass over the genome.

For values V (markers x parents) and a matrix C between markers, a root turns the rows of V, block
by block, into rows U with U'U = V'CV. C itself is never formed.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np


class Root(Protocol):
    def rows(self, markers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The rows of U that are complete after these next markers. It overwrites `values`."""
        ...

    def last_rows(self) -> np.ndarray:
        """The other rows, after the last marker."""
        ...


class AlongMap:
    """C is a product of neighbours' terms c, as 1 - 2r is when crossovers do not interfere.

    Its root is then a recursion: t_j = v_j + c_(j-1) t_(j-1), and u_j = sqrt(1 - c_j^2) t_j.
    `to_next` holds each marker's c, and the markers come in the map's order.
    """

    def __init__(self, to_next: np.ndarray, n_parents: int) -> None:
        self._to_next, self._carried = to_next, np.zeros(n_parents)

    def rows(self, markers: np.ndarray, values: np.ndarray) -> np.ndarray:
        to_next = self._to_next[markers]
        for row, kept in zip(values, to_next.tolist(), strict=True):
            row += self._carried
            self._carried = row * kept
        values *= np.sqrt(1 - to_next**2)[:, None]
        return values

    def last_rows(self) -> np.ndarray:
        return np.empty((0, len(self._carried)))


class ByProfiles:
    """C is W W' with a diagonal of 1, for the profiles W of a `Disequilibrium`."""

    def __init__(
        self, profiles: Callable[[np.ndarray], np.ndarray], n_anchors: int, n_parents: int
    ) -> None:
        self._profiles, self._at_anchors = profiles, np.zeros((n_anchors, n_parents), np.float32)

    def rows(self, markers: np.ndarray, values: np.ndarray) -> np.ndarray:
        profiles = self._profiles(markers)
        self._at_anchors += profiles.T @ values.astype(np.float32)
        own = 1 - np.einsum("ma,ma->m", profiles, profiles)
        alone = own > 1e-4
        return values[alone] * np.sqrt(own[alone, None])

    def last_rows(self) -> np.ndarray:
        return self._at_anchors.astype(np.float64)


class Unlinked:
    """C is the identity."""

    def __init__(self, n_parents: int) -> None:
        self._n_parents = n_parents

    def rows(self, markers: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values

    def last_rows(self) -> np.ndarray:
        return np.empty((0, self._n_parents))
