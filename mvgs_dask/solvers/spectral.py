"""The spectral route: a factor of a relationship matrix stands in for markers.

With G = F F' among the lines that have records, g = F gamma is the same model as g ~ N(0, G).
G is centred over those lines, which only moves the intercepts. F holds its scaled eigenvectors or,
where those would take long, a Cholesky factor.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, linalg

from mvgs_dask.kernels import costs
from mvgs_dask.linalg.roots import eigen_bytes, symmetric_eigen
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.markers.sources import FactorMarkers, new_rows
from mvgs_dask.model.mixed_model import ModelSizes
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.solvers.cholesky_factor import CholeskyFactor
from mvgs_dask.solvers.interface import SWEEP_ROUTES, Task
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import blas_threads, machine_memory, require

_DOUBLE_LINES = 2000
_CHOLESKY_LINES = 2000  # up to here the eigenvectors take about a second
_THREADED_LINES = 1000
_NULL = 1e-6  # eigenvalues below this share of the largest are rounding errors
_NEARLY_BALANCED = 0.7  # share of cells with records, from which eigenvectors stay near orthogonal
_TYPICAL_SWEEPS = 20
_REST_OF_THE_FIT = 700e6  # bytes of a cap that the route leaves alone
_ALWAYS_FITS = 20e6

Kind = Literal["markers", "eigenvectors", "cholesky"]


@dataclass(frozen=True)
class EigenFactor:
    """`source.rows` is Q F'. The rotation Q is the identity if `signs` is None.

    In sparse data, eigenvectors of very different lengths make a poorly conditioned sweep;
    after a random rotation they behave like unlinked markers.
    """

    source: FactorMarkers
    eigenvalues: np.ndarray
    signs: np.ndarray | None

    def solved(self, effects: np.ndarray) -> np.ndarray:
        """a, for the lines with records, with G a = F effects."""
        scaled, size = self._divided(effects.astype(np.float64)), len(self.source.lines)
        tiles = (self.source.rows[:, tile] for tile in row_tiles(size, len(scaled)))
        return np.vstack([tile.T.astype(np.float64) @ scaled for tile in tiles])

    def effects_for(self, values: np.ndarray) -> np.ndarray:
        """The effects that come nearest to these values of the lines with records."""
        products = self.source.rows[:, : len(values)] @ values.astype(np.float32)
        return self._divided(products.astype(np.float64))

    def _divided(self, effects: np.ndarray) -> np.ndarray:
        """(Q Lambda Q')^-1 effects."""
        if self.signs is None:
            return effects / self.eigenvalues[:, None]
        plain = fft.idct(effects, axis=0, norm="ortho") / self.eigenvalues[:, None]
        return np.asarray(fft.dct(plain, axis=0, norm="ortho"))


@dataclass(frozen=True)
class Factor:
    """The way between a factor's effects and all genotyped lines."""

    root: EigenFactor | CholeskyFactor
    row_means: np.ndarray  # of G, before centring

    @property
    def source(self) -> FactorMarkers:
        return self.root.source

    def coefficients(self, effects: np.ndarray, n_lines: int) -> np.ndarray:
        """a, for all genotyped lines, with G a = F gamma + `offsets(a)` on those with records."""
        result, solved = np.zeros((n_lines, effects.shape[1])), self.root.solved(effects)
        result[self.source.lines] = solved - solved.mean(axis=0)
        return result

    def offsets(self, coefficients: np.ndarray) -> np.ndarray:
        return self.row_means @ coefficients[self.source.lines]

    def effects_for(self, values: np.ndarray) -> np.ndarray:
        """The effects that come nearest to these genetic values of all lines."""
        return self.root.effects_for(values[self.source.lines])


def fastest_kind(task: Task, relationship: Relationship) -> tuple[Kind, float, float]:
    """What this term's effects should belong to; nanoseconds of setting that up, and of a sweep."""
    sizes, run, markers = task.model.sizes, task.run, relationship.markers
    n_lines, by_choice = sizes.tested, set(SWEEP_ROUTES) <= set(task.routes)
    genotype = min(
        costs.dense_genotype(sizes.columns), costs.sparse_genotype(sizes.cells / n_lines)
    )
    marker = n_lines * genotype + costs.BLOCK / 128
    gram = relationship.matrix_work(n_lines) * costs.MULTIPLY_ADD
    # A kinship from elsewhere may have small negative eigenvalues.
    triangular = bool(relationship.store) and n_lines > _CHOLESKY_LINES and by_choice
    triangular &= not task.by_marker
    kind: Kind = "cholesky" if triangular else "eigenvectors"
    if triangular:  # it also takes a few more sweeps
        setup, passes = 2 * (gram + n_lines**3 * costs.CHOLESKY), 1
    else:
        setup = (gram + n_lines**3 * costs.EIGEN) * _dtype(n_lines)().itemsize / 4
        passes = 1 if _is_nearly_balanced(sizes) else 4
    factor = kind, setup, 2 * passes * n_lines * marker
    if markers is None or "markers" not in task.routes:
        return factor
    streamed: tuple[Kind, float, float] = "markers", 0, markers.n_markers * marker
    room = (run.memory or machine_memory()) - _REST_OF_THE_FIT
    fits = factor_bytes(n_lines, triangular) <= (
        room if triangular else max(room / 2, _ALWAYS_FITS)
    )
    # A cluster is there to stream the markers.
    if not (fits and by_choice) or task.by_marker or run.client or n_lines >= markers.n_markers:
        return streamed
    return min(streamed, factor, key=lambda way: way[1] + _TYPICAL_SWEEPS * way[2])


def factor_bytes(n_lines: int, triangular: bool) -> float:
    """The peak while it is made."""
    if triangular:
        return 2 * 4.0 * n_lines**2
    dtype = _dtype(n_lines)
    return max(4.0 * dtype().itemsize * n_lines**2, eigen_bytes(n_lines, dtype))


def factorise(
    task: Task, relationship: Relationship, lines: np.ndarray, triangular: bool
) -> Factor:
    """`lines` are those with records."""
    job = f"Decomposing the {relationship.name} relationships of {len(lines):,} lines"
    require(factor_bytes(len(lines), triangular), task.run.memory, job)
    with blas_threads(task.run.threads if len(lines) >= _THREADED_LINES else 1):
        if triangular:
            return _cholesky(relationship, lines)
        return _decompose(
            relationship, lines, task.by_marker or _is_nearly_balanced(task.model.sizes)
        )


def _cholesky(relationship: Relationship, lines: np.ndarray) -> Factor:
    means, matrix = _centred(relationship, lines, np.float32)
    _check_differences(relationship, float(matrix.diagonal().max()))
    return Factor(CholeskyFactor.of(matrix, lines, 1 if relationship.markers else 2), means)


def _check_differences(relationship: Relationship, largest: float) -> None:
    if largest <= _NULL * relationship.mean_diagonal:
        raise InputError(
            f"The lines with records do not differ in their {relationship.name} relationships."
        )


def _decompose(relationship: Relationship, lines: np.ndarray, orthogonal: bool) -> Factor:
    size = len(lines)
    means, values, vectors = _centred_eigenvectors(relationship, lines)
    _check_differences(relationship, values[-1])
    random = np.random.default_rng(0)
    kept = random.permutation(np.flatnonzero(values > _NULL * values[-1]))
    signs = None if orthogonal else random.choice([-1.0, 1.0], len(kept))
    lengths = np.sqrt(values[kept]) * (1 if signs is None else signs)
    rows = new_rows("float", len(kept), size)
    for tile in row_tiles(size, size):
        part = (vectors[tile][:, kept] * lengths).T
        rows[:, tile] = part if orthogonal else fft.dct(part, axis=0, norm="ortho")
    variances = np.einsum("ml,ml->m", rows, rows).astype(np.float64) / size
    # A pass over more markers than lines visits each direction several times.
    n_markers = relationship.markers.n_markers if relationship.markers else 2 * size
    repeats = 1 if orthogonal else int(np.clip(n_markers // size, 1, 4))
    source = FactorMarkers(rows, lines, variances, orthogonal, repeats)
    return Factor(EigenFactor(source, values[kept].astype(np.float64), signs), means)


def _centred_eigenvectors(relationship: Relationship, lines: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row means of G; the ascending eigenvalues, and the vectors, of G once it is centred."""
    root = relationship.thin_root(lines)
    if root is not None and 3 * root.shape[1] < len(lines):
        centre = root.mean(axis=0)
        vectors, lengths, _ = linalg.svd(root - centre, full_matrices=False, overwrite_a=True)
        return root @ centre, lengths[::-1] ** 2, vectors[:, ::-1]
    del root
    means, matrix = _centred(relationship, lines, _dtype(len(lines)))
    return means, *symmetric_eigen(matrix)


def _centred(relationship: Relationship, lines: np.ndarray, dtype: type) -> tuple[np.ndarray, ...]:
    """The row means of G, and G once it is centred."""
    matrix = np.ascontiguousarray(relationship.matrix(lines, dtype))
    means = matrix.mean(axis=1, dtype=np.float64)
    matrix -= means.astype(matrix.dtype)
    matrix -= (means - means.mean()).astype(matrix.dtype)[:, None]
    return means, matrix


def _is_nearly_balanced(sizes: ModelSizes) -> bool:
    return sizes.cells >= _NEARLY_BALANCED * sizes.tested * sizes.columns


def _dtype(n_lines: int) -> type:
    return np.float64 if n_lines <= _DOUBLE_LINES else np.float32
