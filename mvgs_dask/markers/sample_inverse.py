"""A preconditioner for equations in all markers, from their covariance in a sample of lines."""

import numpy as np

from mvgs_dask.markers.sample import Sample

_LEAST_SHIFT = 1e-4  # of the largest eigenvalue, so that float32 resolves the difference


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
