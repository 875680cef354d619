"""The genotypes of a random sample of lines, which the driver holds."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigh

from mvgs_dask.linalg.tiles import mirror_lower
from mvgs_dask.markers.blocks import GRAM_LINES, GRAM_MARKERS, Block
from mvgs_dask.markers.sources import (
    Source,
    StoredMarkers,
    aligned_zeros,
    in_threads,
    padded,
    read_all,
)

_MOST_FILES = 16  # per chunk, so that a sample of millions of lines is not a pass over them
_RUN = 5120  # markers whose effects are copied at a time
_LEAST_SHIFT = 1e-4  # of the largest eigenvalue, so that float32 resolves the difference


class Sample:
    """Gives each block's curvature, and breeding values by which to judge convergence."""

    def __init__(self, source: Source, lines: np.ndarray, size: int, seed: int) -> None:
        self.source = source
        self._complete = len(lines) <= size
        if not self._complete:
            lines = _draw(source, lines, size, np.random.default_rng(seed))
        self.n_lines = len(lines)
        block = Block.of(read_all(source, lines), source.tables)
        share = aligned_zeros((1, padded(self.n_lines)))
        share[:, : self.n_lines] = 1 / self.n_lines
        self._block = block._replace(tables=source.tables - block.sum_over_lines(share).T)

    def covariance(self, markers: np.ndarray) -> np.ndarray:
        """Between markers over the lines, roughly, in the lower triangle."""
        if self.source.orthogonal:
            return np.diag(self.source.variances[markers].astype(np.float32))
        gram = self._block.take(markers).rough().covariance(self.n_lines)
        if not self._complete:  # a rare allele that the sample misses would take too long a step
            diagonal = gram.ravel()[:: len(markers) + 1]
            np.maximum(diagonal, self.source.variances[markers], out=diagonal, casting="same_kind")
        return gram

    def gram(self, dtype: type = np.float64) -> np.ndarray:
        """Z Z', centred."""
        size = self.n_lines
        gram = np.zeros((size, size), np.float32)
        if self._block.countable:

            def add(first: int) -> None:
                stop = min(first + GRAM_LINES, size)
                for _, block in self._block.parts(GRAM_MARKERS):
                    gram[first:stop, :stop] += block.dosage_products(first, stop)[1]

            in_threads(add, range(0, size, GRAM_LINES)[::-1], self.source.threads)
        else:
            for _, block in self._block.parts():
                blas.ssyrk(1.0, block.dosages(size).T, beta=1.0, c=gram.T, overwrite_c=True)
        mirror_lower(gram)
        means = gram.mean(axis=1, dtype=np.float64)
        gram = gram.astype(dtype, copy=False)
        gram -= means
        gram -= (means - means.mean())[:, None]
        return gram

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending eigenvalues of `gram`, and their vectors, in float32."""
        return eigh(self.gram(np.float32).T, overwrite_a=True, check_finite=False, driver="evd")

    def dosages(self, at_once: int) -> Iterator[np.ndarray]:
        """Z', centred, for so many markers at a time."""
        return (block.dosages(self.n_lines) for _, block in self._block.parts(at_once))

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Z' @ values, centred."""
        rows = aligned_zeros((values.shape[1], padded(self.n_lines)))
        rows[:, : self.n_lines] = values.T
        return self._block.sum_over_lines(rows).T

    def values(self, effects: np.ndarray) -> np.ndarray:
        """(Z @ effects)', centred."""
        total = aligned_zeros((effects.shape[1], padded(self.n_lines)))
        for markers, block in self._block.parts(_RUN):
            block.sum_over_markers(effects[markers].T, total, add=True)
        return total[:, : self.n_lines]


def _draw(source: Source, lines: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    if isinstance(source, StoredMarkers) and lines[-1] >= _MOST_FILES * source.store.chunk_lines:
        files = lines // source.store.chunk_lines
        order = random.permutation(np.unique(files))
        enough = np.searchsorted(np.cumsum(np.bincount(files)[order]), size) + 1
        lines = lines[np.isin(files, order[: max(enough, _MOST_FILES)])]
    return np.sort(random.choice(lines, size, replace=False))


class SampleInverse:
    """(C + (ridge + shift) I)^-1, with C = Z'Z / n for the sample's n lines.

    The shift stands for the variance in the directions that the sample does not span. By
    Woodbury's identity only an n x n matrix is decomposed, however many markers there are.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        values, self._vectors = sample.components
        self._values = np.maximum(values, 0) / sample.n_lines
        self._shift = max(np.median(self._values), _LEAST_SHIFT * self._values[-1])

    def times(self, gradients: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """For directions x markers, each direction with its ridge."""
        shifts = (ridge + self._shift).astype(np.float32)[:, None]
        along = self._sample.values(gradients.T) @ self._vectors
        along /= (self._values + shifts) * self._sample.n_lines
        return (gradients - self._sample.transposed(self._vectors @ along.T).T) / shifts
