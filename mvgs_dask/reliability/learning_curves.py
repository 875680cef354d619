"""How well a line's relatives predict it, as the records on them grow.

Let s sampled lines have one record each, with error variance `ridge` and an unknown mean, and let
P be the projection of their model. They carry the information x = tr P. Any line i is left with

    e_i(x) = G_ii - c_i' P c_i,        c_i its relationships with the sample,

where a sampled line's own record is left out. In a large population e_i depends on the records
only through x, so a sample's curves also serve a trial of many more lines.
"""

import numpy as np
from scipy import linalg

N_NODES = 16
_LEAST_INFORMATION = 0.05  # relatives with less than this tell nothing
_LEAST_RIDGE = 0.01  # for relationships with a mean diagonal of 1


class LearningCurves:
    """`information` holds the x at which curves are given."""

    def __init__(self, among: np.ndarray) -> None:
        """`among` are the sample's relationships, s x s, scaled to a variance of about 1."""
        centred = among - among.mean(axis=0) - among.mean(axis=1, keepdims=True) + among.mean()
        # This puts the sample's mean first among the eigenvectors, where it is dropped.
        centred -= 1 / len(among)
        roots, vectors = linalg.eigh(centred, overwrite_a=True, driver="evd", check_finite=False)
        roots, self.vectors = np.maximum(roots[1:], 0), vectors[:, 1:].astype(np.float32)
        ridges = np.geomspace(len(among) / _LEAST_INFORMATION, _LEAST_RIDGE, 200)
        reached = np.log((1 / (roots + ridges[:, None])).sum(axis=1))
        even = np.interp(np.linspace(reached[0], reached[-1], N_NODES), reached, np.log(ridges))
        inverses = 1 / (roots[:, None] + np.exp(even))
        self.information, self._inverses = inverses.sum(axis=0), inverses.astype(np.float32)

    def of(self, related: np.ndarray, diagonal: np.ndarray, place: np.ndarray) -> np.ndarray:
        """e, lines x nodes, from c (s x lines), G_ii and the lines' places in the sample or -1."""
        rotated = related.T.astype(np.float32, copy=False) @ self.vectors
        errors = diagonal[:, None] - rotated**2 @ self._inverses
        own = self.vectors[place[place >= 0]]
        # Leaving a record out is giving it a fixed effect of its own.
        given_back = ((own * rotated[place >= 0]) @ self._inverses) ** 2 / (own**2 @ self._inverses)
        errors[place >= 0] += given_back
        return np.clip(errors, 0, np.maximum(diagonal[:, None], 0))

    def reader(
        self,
        counts: np.ndarray,
        whole: np.ndarray,
        one: np.ndarray,
        two: np.ndarray,
        at: np.ndarray,
    ) -> np.ndarray:
        """H (nodes x any), such that curves @ H are the curves `at` any information.

        Between the nodes and far beyond the last they take the shape of the mean curve of all lines
        with records. Their relationship has so many of the `whole` eigenvalues. The error is that
        between `one` part of it and a part `two` of that.
        """
        ridges = np.geomspace(counts.sum() / _LEAST_INFORMATION, _LEAST_RIDGE**2, 200)
        weights = counts / (whole + ridges[:, None])
        reached = weights.sum(axis=1)
        mean = counts @ two - weights @ (one * two) + (weights @ one) * (weights @ two) / reached
        nodes, at = np.log(self.information), np.log(np.maximum(at, 1e-30))
        linear = np.array([np.interp(at, nodes, unit) for unit in np.eye(N_NODES)])
        wanted, known = (np.interp(own, np.log(reached), mean) for own in (at, nodes))
        return linear * wanted / np.maximum(known @ linear, 1e-30)
