"""What a population's genotypes show of linkage and phase, where no map or phase is given.

Each marker is described by its correlations with some anchor markers, less what chance explains.
Two markers are taken to be as closely linked as these profiles are alike: with the profiles as
rows of W, of length up to 1, the matrix of 1 - 2r is W W' with a diagonal of 1. Unlike the two
markers' own correlation, this is high for neighbours that segregate in different families.
Linkage reaches further than disequilibrium, so a profile takes in those of its anchors. Without
that step, and with the correlations' signs kept, W W' says which alleles tend to share a homologue.

The constants are empirical: `python -m bench.crossing linkage` measures what they give.
"""

from collections.abc import Callable

import numpy as np

from mvgs_dask.linalg.roots import symmetric_eigen

LEAST_LINES, MOST_LINES = 20, 400
ANCHORS = 1000
# Differences between families correlate all chromosomes, so no axis of the lines may hold more
# than this share of the variance.
_MOST_OF_ONE_AXIS = 0.007
_BY_CHANCE, _NEIGHBOUR = 3.0, 4.5  # standard errors of a correlation
_FULL_PROFILE = 0.3  # the length below which a marker is in part unlinked
_MARKERS_AT_ONCE = 256

Dosages = Callable[[np.ndarray], np.ndarray]


class Disequilibrium:
    """`dosages(markers)` is markers x lines, with NaN where there is no call."""

    def __init__(self, dosages: Dosages, n_markers: int) -> None:
        self._dosages = dosages
        anchors = self._centred(_sample(np.arange(n_markers)))
        self.n_anchors, self.n_lines = anchors.shape
        variances, axes = symmetric_eigen(anchors.T @ anchors)
        most = max(_MOST_OF_ONE_AXIS * variances.sum(), 1e-9)
        self._levelling = axes * np.sqrt(most / np.maximum(variances, most))
        self._anchors = self._standardised(anchors)
        self._between_anchors = self._beyond_chance(self._anchors @ self._anchors.T)

    def linkage_profiles(self, markers: np.ndarray) -> np.ndarray:
        """These markers' rows of W (markers x anchors), for linkage."""
        direct = self._beyond_chance(self._correlations(markers))
        return _normalised(direct @ self._between_anchors)

    def phase_profiles(self, markers: np.ndarray) -> np.ndarray:
        """The same for linkage and phase together."""
        correlations = self._correlations(markers)
        return np.copysign(self._beyond_chance(correlations), correlations)

    def neighbours(self, markers: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each marker, one of `among` that is closely linked to it; -1 if none is."""
        among = _sample(among)
        theirs, found = self._standardised(self._centred(among)), []
        for start in range(0, len(markers), _MARKERS_AT_ONCE):
            ours = self._standardised(self._centred(markers[start : start + _MARKERS_AT_ONCE]))
            squares = np.square(ours @ theirs.T)
            is_linked = squares.max(axis=1) > _NEIGHBOUR**2 / self.n_lines
            found.append(np.where(is_linked, among[squares.argmax(axis=1)], -1))
        return np.concatenate(found)

    def _correlations(self, markers: np.ndarray) -> np.ndarray:
        return self._standardised(self._centred(markers)) @ self._anchors.T

    def _beyond_chance(self, correlations: np.ndarray) -> np.ndarray:
        """Their sizes, with each square less what chance may give; `_normalised`."""
        squares = np.square(correlations)
        squares -= _BY_CHANCE**2 / self.n_lines
        return _normalised(np.sqrt(np.maximum(squares, 0, out=squares), out=squares))

    def _centred(self, markers: np.ndarray) -> np.ndarray:
        dosages = self._dosages(markers)
        if (n_lines := dosages.shape[1]) > MOST_LINES:
            dosages = dosages[:, np.arange(MOST_LINES) * n_lines // MOST_LINES]
        called = ~np.isnan(dosages)
        dosages = np.where(called, dosages, np.float32(0))
        dosages -= (dosages.sum(axis=1) / np.maximum(called.sum(axis=1), 1))[:, None]
        dosages *= called
        return dosages

    def _standardised(self, centred: np.ndarray) -> np.ndarray:
        levelled = centred @ self._levelling
        return levelled / np.maximum(np.linalg.norm(levelled, axis=1, keepdims=True), 1e-2)


def _normalised(profiles: np.ndarray) -> np.ndarray:
    """In place, to a length of 1, or less for the faint ones."""
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), _FULL_PROFILE)
    return profiles


def _sample(markers: np.ndarray) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(markers)[:ANCHORS])
