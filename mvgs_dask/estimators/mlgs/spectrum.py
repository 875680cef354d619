"""A histogram of the eigenvalues of the relationships among the lines with records.

It is all that MLGS needs to know of them. Several relationships share the eigenvectors of their
usual mix, and what they hold off that diagonal splits the bins. Those of low rank, as through a
hybrid's parents, would blend there, so each first gets directions of its own. A small matrix is
decomposed. A large one is probed by Lanczos quadrature, with random signs that depend on no option.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.linalg.lanczos import function_times, quadratures
from mvgs_dask.linalg.roots import symmetric_eigen
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.solvers.conjugate import product_among
from mvgs_dask.solvers.layout import Layout

_BINS, _OFFSET = 12, 0.02  # the bins are even in log(eigenvalue + offset)
_MOST_DECOMPOSED = 1000  # lines
_PROBES, _PROBING_WORK = (8, 12), 1e9  # the least and most; operations of one step, for more
_STEPS, _BASIS = (12, 40), 120e6  # between these, as many as keep the basis within so many bytes
# Steps go on until the sum of x / (x + ridge) is known this well; less so where they are costly.
# The ridge is about the noise in a line's mean record.
_RIDGES, _BRACKET, _COSTLY = (0.03, 0.3), (0.05, 0.15), 4e9
_FINER = 0.05  # times that bracket, where several terms' shares have to be resolved too
_POOLED = 0.2  # the distance in the logarithm over which those are pooled
_ROUGH_PROBES, _ROUGH_BRACKET = 4, 0.5
_CONTRAST_PROBES, _CONTRAST_STEPS = 4, 10
_LEAST_ROOM = 0.02  # of all bins' room for their shares to spread, below which one is not split
_NOISE = 0.5  # a typical residual variance, over the genetic one

Product = Callable[[np.ndarray], np.ndarray]


class Spectrum(NamedTuple):
    counts: np.ndarray  # of each bin; they add up to the lines
    values: np.ndarray  # bins x related terms: each one's mean eigenvalue

    @property
    def means(self) -> np.ndarray:
        """The variance between the lines that a unit of each relationship gives."""
        return self.counts @ self.values / self.counts.sum()


def probing_bytes(n_lines: int) -> float:
    """What `spectrum_of` takes at its peak."""
    if n_lines <= _MOST_DECOMPOSED:
        return 40.0 * n_lines**2
    return _PROBES[0] * n_lines * (64.0 + 4 * _most_steps(n_lines, _PROBES[0])) + 20e6


def _most_steps(size: int, n_probes: int) -> int:
    return int(np.clip(_BASIS / (4 * size * n_probes), *_STEPS))


def spectrum_of(layout: Layout, rough: bool = False) -> Spectrum:
    """A `rough` one gives reliabilities their shape, but would not do for estimating variances."""
    related, rows = [term.relationship for term in layout.model.related], layout.rows
    if all(own.independent for own in related):
        return Spectrum(np.array([float(len(rows))]), np.ones((1, len(related))))
    taken, parts = np.full((len(rows), 1), len(rows) ** -0.5), []  # directions: the mean's first
    roots = [own.thin_root(rows) if len(related) > 1 else None for own in related]
    for root in (root for root in roots if root is not None):
        axes, lengths, _ = np.linalg.svd(_beside(taken, root), full_matrices=False)
        axes = axes[:, lengths > 1e-4 * np.linalg.norm(root)]
        along = [
            np.einsum("lv,lv->v", product_among(own, rows, False)(axes), axes) for own in related
        ]
        parts.append(_binned(np.ones(axes.shape[1]), np.transpose(along), related))
        taken = np.hstack([taken, axes])
    if n_left := len(rows) - taken.shape[1]:
        is_wide = np.array([root is None for root in roots])
        counts, own = _of_the_rest(list(compress(related, is_wide)), layout, taken, rough)
        values = np.zeros((len(counts), len(related)))
        values[:, is_wide] = own
        parts.append(_binned(counts * n_left / counts.sum(), values, related))
    counts, values = (np.concatenate(own) for own in zip(*parts, strict=True))
    spectrum = Spectrum(counts * len(rows) / counts.sum(), values)
    return spectrum if rough or len(related) < 2 else _split(spectrum, related, rows)


def _split(spectrum: Spectrum, related: list[Relationship], rows: np.ndarray) -> Spectrum:
    """Each bin as one for each term, in which that term's share is the larger.

    Kernels differ mostly off the diagonal, where the information on their shares lies. The shares
    keep their means, and spread until they hold as much. Without that, traces err by up to 20%.
    """
    weights, (counts, values) = _weights(related), spectrum
    sizes, ridge = np.maximum(values @ weights, 1e-12), _NOISE * spectrum.means @ weights
    shares = values * weights / sizes[:, None]
    away = np.eye(len(related)) - shares[:, None]  # bins x the term that has all x terms
    rooms = np.einsum(
        "b,bt,btu,btv->buv", counts * (sizes / (sizes + ridge)) ** 2, shares, away, away
    )
    is_split = np.einsum("btt->b", rooms) > _LEAST_ROOM * np.einsum("btt->", rooms)
    root = symmetric_root(rooms[is_split].sum(axis=0))
    inverse = np.linalg.pinv(root, 1e-5, hermitian=True)
    wanted = _off_diagonal(spectrum, related, rows, ridge) * np.outer(weights, weights)
    filled, axes = np.linalg.eigh(inverse @ wanted @ inverse)
    spread = inverse @ (axes * np.sqrt(filled.clip(0, 1))) @ axes.T @ root
    apart = (shares[:, None] + away @ spread).clip(0) * sizes[:, None, None] / weights
    return Spectrum(
        np.r_[counts[~is_split], (counts[:, None] * shares)[is_split].ravel()],
        np.vstack([values[~is_split], *apart[is_split]]),
    )


def _off_diagonal(
    spectrum: Spectrum, related: list[Relationship], rows: np.ndarray, ridge: float
) -> np.ndarray:
    """Between the terms' M A M, the products that neither the mix S, I nor the bins explain.

    M is (S + ridge)^-1/2.
    """
    weights, (counts, values) = _weights(related), spectrum
    mean = np.full((len(rows), 1), len(rows) ** -0.5)
    with _products(related, rows) as products:
        whiten = partial(
            function_times,
            lambda eigenvalues: (np.abs(eigenvalues) + ridge) ** -0.5,
            _mix(products, weights, mean),
            steps=_CONTRAST_STEPS,
        )
        half = whiten(_probes(mean, _CONTRAST_PROBES))
        images = whiten(_beside(mean, np.hstack([half, *(times(half) for times in products)])))
    images = np.column_stack([own.ravel() for own in np.hsplit(images, len(related) + 1)])
    sizes = values @ weights + ridge
    diagonals = np.c_[np.ones(len(sizes)), values] * (counts**0.5 / sizes)[:, None]

    def unexplained(columns: np.ndarray) -> np.ndarray:
        known = np.c_[columns[:, 0], columns[:, 1:] @ weights]
        left = columns[:, 1:] - known @ np.linalg.lstsq(known, columns[:, 1:])[0]
        return np.asarray(left.T @ left)

    return unexplained(images) * len(rows) / _CONTRAST_PROBES - unexplained(diagonals)


def _weights(related: list[Relationship]) -> np.ndarray:
    """Of their usual mix."""
    return np.array([own.usual_share / own.mean_diagonal for own in related])


@contextmanager
def _products(related: list[Relationship], rows: np.ndarray) -> Iterator[list[Product]]:
    """Rough ones, among these rows."""
    with ExitStack() as stack:
        for own in related:
            stack.enter_context(own.holding(probing_bytes(len(rows))))
        yield [
            product_among(own if own.keeps(rows) else own.rough(), rows, own.keeps(rows))
            for own in related
        ]


def _mix(products: Sequence[Product], weights: np.ndarray, taken: np.ndarray) -> Product:
    def times(vectors: np.ndarray) -> np.ndarray:
        parts = (weight * own(vectors) for weight, own in zip(weights, products, strict=True))
        return _beside(taken, np.asarray(sum(parts)))

    return times


def _probes(taken: np.ndarray, count: int) -> np.ndarray:
    signs = np.random.default_rng(0).integers(0, 2, (len(taken), count), np.int8) * 2.0 - 1
    probes = _beside(taken, signs)
    return probes / np.linalg.norm(probes, axis=0)


def _of_the_rest(
    related: list[Relationship], layout: Layout, taken: np.ndarray, rough: bool
) -> Spectrum:
    """The spectrum in the directions that are not `taken`, before it is binned."""
    if not related:
        return Spectrum(np.ones(1), np.zeros((1, 0)))
    weights, rows, sizes = _weights(related), layout.rows, layout.sizes
    if len(rows) <= _MOST_DECOMPOSED:
        return _decomposed([own.among(rows) for own in related], weights, taken)
    work = sum(len(rows) ** 2 if own.keeps(rows) else own.product_work for own in related)
    ridge = np.clip(2 * sizes.tested * sizes.traits / sizes.observations, *_RIDGES)
    n_probes, bracket = np.clip(_PROBING_WORK / work, *_PROBES), np.clip(work / _COSTLY, *_BRACKET)
    effort = int(n_probes), ridge, bracket * (_FINER if len(related) > 1 else 1)
    if rough:
        effort = _ROUGH_PROBES, ridge, _ROUGH_BRACKET
    with _products(related, rows) as products:
        markers = related[0].rough().markers if len(related) == taken.shape[1] == 1 else None
        if markers is None or markers.n_markers >= len(rows):
            return _probed(products, weights, taken, *effort)
        # Z'Z has the same eigenvalues but for the zeros, which a quadrature takes for small ones.
        size, between = markers.n_markers, partial(_between_markers, markers, rows)
        counts, values = _probed([between], weights, np.zeros((size, 0)), *effort)
    return Spectrum(np.r_[counts * size / counts.sum(), len(rows) - 1 - size], np.r_[values, [[0]]])


def _between_markers(markers: MarkerMatrix, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Z'Z @ effects over these rows, centred, on the scale of the relationship."""
    values = markers.multiply(effects)
    own = values[rows]
    values[:] = 0
    values[rows] = own - own.mean(axis=0)
    return markers.transpose_multiply(values) / markers.total_variance


def _binned(counts: np.ndarray, values: np.ndarray, related: list[Relationship]) -> Spectrum:
    place = np.log(np.maximum(values, 0) @ _weights(related) + _OFFSET)
    place -= place.min(initial=np.inf)
    bins = np.unique(
        (place / (place.max(initial=0) + 1e-6) * _BINS).astype(int), return_inverse=True
    )[1]
    members = np.eye(bins.max(initial=-1) + 1)[bins].T * counts
    return Spectrum(
        members.sum(axis=1), members @ np.maximum(values, 0) / members.sum(axis=1)[:, None]
    )


def _beside(taken: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The vectors without their parts along these orthonormal ones."""
    return vectors - taken @ (taken.T @ vectors)


def _decomposed(matrices: list[np.ndarray], weights: np.ndarray, taken: np.ndarray) -> Spectrum:
    """Each matrix's value on each eigenvector of their sum."""
    taken = taken.astype(matrices[0].dtype)
    total = _beside(taken, _beside(taken, np.tensordot(weights.astype(taken.dtype), matrices, 1)).T)
    total -= taken @ taken.T  # so those come first, at -1
    vectors = symmetric_eigen(total)[1][:, taken.shape[1] :]
    values = np.transpose([np.einsum("lv,lv->v", own @ vectors, vectors) for own in matrices])
    return Spectrum(np.ones(len(values)), values.astype(float))


def _probed(
    products: Sequence[Product],
    weights: np.ndarray,
    taken: np.ndarray,
    n_probes: int,
    ridge: float,
    bracket: float,
) -> Spectrum:
    """The same for the nodes of a quadrature: the mean of Gauss's and Radau's, which bracket it."""
    steps = quadratures(_mix(products, weights, taken), _probes(taken, n_probes), products[1:])
    for gauss, radau, of_others in islice(steps, _most_steps(len(taken), n_probes)):  # noqa: B007
        most, least = (own.weights @ (own.nodes / (own.nodes + ridge)) for own in (gauss, radau))
        if most - least <= bracket * least:
            break
    sums = np.r_[gauss.nodes, radau.nodes]
    counts = np.r_[gauss.weights, radau.weights]
    # Each further term's part at a node is noisy, so neighbouring nodes are pooled.
    distances = np.subtract.outer(*(np.log(own + _OFFSET) for own in (sums, gauss.nodes)))
    near = np.exp(-((distances / _POOLED) ** 2)) + 1e-12 / (1 + distances**4)
    whole = near @ (gauss.nodes * gauss.weights)
    shares = np.clip(weights[1:] * (near @ (of_others * gauss.weights).T) / whole[:, None], 0, 1)
    shares = np.c_[np.maximum(1 - shares.sum(axis=1), 0), shares]
    seen = counts > 1e-4 / len(taken)
    return Spectrum(counts[seen], (sums[:, None] * shares / weights)[seen])
