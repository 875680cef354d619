"""The markers that a panel lacks, predicted from those that it has through reference lines.

With R_O and R_A the reference lines' centred codes at the observed and at the absent markers
(lines x markers), ridge regression predicts a new line's absent codes from its observed ones:

    z_A = R_A' H R_O z_O,    H = (R_O R_O' + ridge I)^-1.

The ridge maximises the likelihood of R_A. Where linkage tells nothing it is large, and absent
markers stay at their means.

A large fit keeps only a sample of its lines, so its effects hold linkage that the sample does not
show. What the sample misses of z_O is therefore stretched, to stand for the absent markers too:

    z_O becomes z_O + s (z_O - R_O' H R_O z_O).
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mvgs_dask.relationships.kept_calls import KeptCalls

_RIDGES = np.geomspace(1e-3, 1e3, 121)  # over the mean diagonal of R_O R_O'
_NO_VARIANCE = 1e-4  # of the mean over directions; below it is rounding in float32
_SAMPLED_LINES = 512
_LEFT_OUT = 6  # one line in so many
_MATRICES = 7  # of the reference lines, with LAPACK's workspace


def regression_bytes(n_lines: int) -> int:
    """The peak memory while a regression through so many lines is fitted."""
    return 4 * n_lines * (_MATRICES * n_lines + 4 * 256)


class PanelRegression:
    """For one panel and one kind of code.

    Attributes
    ----------
    observed
        The panel's share of the variance of all markers.
    resolved
        The same with the variance that the predictions of the absent markers have in new lines.
    stretch
        The s above.
    """

    def __init__(self, reference: KeptCalls, kind: str, absent: np.ndarray, outside: float) -> None:
        """`absent` masks the markers; `outside` is the share of fitted lines not in `reference`."""
        self._reference, self._kind, self._absent = reference, kind, absent
        present, lacking = reference.gram(kind, ~absent), reference.gram(kind, absent)
        self._inverse = np.zeros_like(present)
        self.observed = self.resolved = 1.0
        self.stretch = 0.0
        if not (present.trace() > 0 and lacking.trace() > 0):
            return
        roots, axes = linalg.eigh(present, driver="evd")
        squares = np.einsum("la,la->a", axes, lacking @ axes).astype(float)
        roots = np.maximum(roots, 0).astype(float)
        # Centring and identical lines leave directions without variance, which any ridge fits.
        used = roots + squares > _NO_VARIANCE * np.mean(roots + squares)
        roots, squares, axes = roots[used], squares[used], axes[:, used]
        ridge = _likeliest_ridge(roots, squares)
        weights = 1 / (roots + ridge)
        np.matmul(axes * weights.astype(np.float32), axes.T, out=self._inverse)
        del axes
        if outside > 0:
            self.stretch = outside * _stretch(present, lacking, ridge)
        # By generalised cross-validation, the variance that H leaves in a line left out.
        left_observed, left_absent = weights**2 @ np.c_[roots, squares] / weights.mean() ** 2
        added = ((1 + self.stretch) ** 2 - 1) * left_observed + max(squares.sum() - left_absent, 0)
        self.observed = roots.sum() / (roots.sum() + squares.sum())
        self.resolved = self.observed * (1 + added / roots.sum())

    def carried(self, effects: np.ndarray) -> np.ndarray:
        """(1 + s) a_O + R_O' H (R_A a_A - s R_O a_O), and zero where absent (markers x any)."""
        values = np.zeros((self._reference.n_lines, effects.shape[1]), np.float32)
        for markers, codes in self._signed_codes():
            values += codes.T @ effects[markers].astype(np.float32)
        values = self._inverse @ values
        carried = effects * ~self._absent[:, None] * (1 + self.stretch)
        for markers, codes in self._reference.runs(self._kind, ~self._absent):
            carried[markers] += codes @ values
        return carried

    def to_lines(self, lines: KeptCalls) -> np.ndarray:
        """B = (T_A R_A' - s T_O R_O') H: with these lines T, T z = (1 + s) T_O z_O + B R_O z_O."""
        products = np.zeros((lines.n_lines, self._reference.n_lines), np.float32)
        for markers, codes in self._signed_codes():
            products += lines.codes(self._kind, markers)[0].T @ codes
        return products @ self._inverse

    def _signed_codes(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of markers, with R_A or with -s R_O."""
        yield from self._reference.runs(self._kind, self._absent)
        if self.stretch:
            for markers, codes in self._reference.runs(self._kind, ~self._absent):
                yield markers, -self.stretch * codes


def unlinked_share(reference: KeptCalls) -> float:
    """The variance of new lines' predictions if markers were unlinked, over their real variance.

    If each call is there with probability c, the sum over a line's calls is best multiplied by
    1 / (c + (1 - c) x this share): by 1 / c under close linkage, and by 1 without any. The share
    is that of GBLUP at a heritability of a half, with each line left out in turn.
    """
    size = min(reference.n_lines, _SAMPLED_LINES)
    gram, weighted = np.zeros((2, size, size))
    for _, codes in reference.runs("dosage"):
        some = codes[:, :: reference.n_lines // size][:, :size]
        gram += some.T @ some
        weighted += some.T @ (some * np.mean(some**2, axis=1, keepdims=True))
    gram += gram.diagonal().mean() * np.eye(size)
    inverse = np.linalg.inv(gram)
    unlinked = float(np.sum(inverse * weighted))
    return unlinked / max(float(np.mean(gram.diagonal() - 1 / inverse.diagonal())), unlinked)


def _likeliest_ridge(roots: np.ndarray, squares: np.ndarray) -> float:
    """If each column of R_A is N(0, v (R_O R_O' + ridge I)).

    `roots` are the eigenvalues of R_O R_O', and `squares` the sums of squares of R_A on its axes.
    """
    ridges = roots.mean() * _RIDGES
    inverses = 1 / (roots + ridges[:, None])
    deviance = np.log(inverses @ squares) - np.log(inverses).mean(axis=1)
    return float(ridges[deviance.argmin()])


def _stretch(present: np.ndarray, lacking: np.ndarray, ridge: float) -> float:
    """In lines left out: the slope of what H misses of R_A R_A' on what it misses of R_O R_O'."""
    out = np.arange(len(present)) % _LEFT_OUT == 0
    among, across = np.ix_(out, out), np.ix_(~out, out)
    system = present[np.ix_(~out, ~out)]
    system[np.diag_indices_from(system)] += ridge
    weights = np.linalg.solve(system, present[across])
    observed, absent = (gram[among] - weights.T @ gram[across] for gram in (present, lacking))
    np.fill_diagonal(observed, 0)
    squares = np.sum(observed**2, dtype=float)
    return max(float(np.sum(observed * absent, dtype=float) / squares), 0) if squares else 0.0
