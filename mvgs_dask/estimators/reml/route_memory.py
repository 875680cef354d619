"""The bytes that each route takes, from sizes alone.

`independent` are the bytes of the sparse covariances of the terms with independent units.
"""

import numpy as np

from mvgs_dask.estimators.reml import direct, evd, operators
from mvgs_dask.estimators.reml.pcg import PcgSettings
from mvgs_dask.linalg.roots import eigen_bytes
from mvgs_dask.model.sizes import ModelSizes
from mvgs_storage.stores.store_variables import CHUNK_MARKERS

SINGLE_PRECISION_FROM = 2500  # lines, for the relationship and its eigenvectors
LEAST_RANK = 20  # of the preconditioner
PER_COVARIANCE = 60.0  # bytes of one entry of those sparse covariances


def precision(sizes: ModelSizes) -> type:
    return np.float32 if sizes.tested >= SINGLE_PRECISION_FROM else np.float64


def sample_count(sizes: ModelSizes, wanted: int | None) -> int:
    """Of the route pcg."""
    count = wanted or int(np.clip(1e6 / sizes.observations, 25, 200))
    return count if sizes.parameters else 0


def shared_bytes(sizes: ModelSizes, length: int) -> float:
    """Of an iteration of any route, for vectors of this length."""
    count = sizes.parameters
    numbers = 4 * length * count + 14 * count**2 + (count + 20) * sizes.columns**2
    return 8.0 * numbers + 200 * sizes.observations


def evd_bytes(sizes: ModelSizes, effects: float) -> float:
    """Missing cells count among the `effects`, beside the fixed and random ones."""
    n_lines, size = sizes.tested, sizes.columns
    matrix = np.dtype(precision(sizes)).itemsize * n_lines**2
    memory = shared_bytes(sizes, n_lines * size) + matrix
    memory += 8 * (4 * effects**2 + 2 * n_lines * effects)
    memory += 32 * min(evd.TILE, n_lines * max(effects, size**2))
    decomposing = eigen_bytes(n_lines, precision(sizes)) + 0.1 * matrix
    return max(memory, decomposing, matrix + _forming(sizes))


def direct_bytes(
    sizes: ModelSizes, blocks: np.ndarray, effects: float, independent: float
) -> float:
    """`blocks` hold so many observations each; factor scores count among the `effects`."""
    n_lines, length = sizes.tested, sizes.observations
    memory = shared_bytes(sizes, length) + _forming(sizes) + independent
    memory += 8 * (2 * (blocks**2).sum() + 4 * length * effects + 3 * effects**2)
    memory += 8 * sizes.related * n_lines * (3 * n_lines + length)
    return float(memory + 8 * min(12 * direct.TILE, 4 * blocks.max() ** 2 + length * effects))


def pcg_bytes(sizes: ModelSizes, settings: PcgSettings, independent: float) -> float:
    n_lines, length, related = sizes.tested, sizes.observations, sizes.related
    grid, core = related * n_lines * sizes.columns, related * sizes.columns * settings.rank
    memory = shared_bytes(sizes, length) + independent
    memory -= 16 * length * sizes.parameters  # two arrays of variates, not four
    memory += 8 * (settings.samples + 1) * (length + grid)
    memory += 16 * core**2 + 4 * n_lines * settings.rank * (related + 3)
    memory += (30 + 40 * related) * sizes.pairs + 8 * grid * related * sizes.columns
    preconditioning = 100 * sizes.pairs + 16 * grid * related * sizes.columns
    solving = 8.0 * settings.batch * (10 * length + 4 * grid)
    widest = max(settings.rank, sizes.columns * max(settings.batch, settings.samples))
    is_streamed = sizes.pedigree or sizes.markers > 0
    if sizes.pedigree:
        solving += min(widest, operators.BATCH) * 32 * (sizes.lines + sizes.markers)
    elif is_streamed:
        solving += min(widest, operators.BATCH) * (4 * sizes.markers + 24 * sizes.lines)
    memory += max(preconditioning, solving)
    if is_streamed and settings.hold:
        memory += 4 * n_lines**2 + _forming(sizes)
    return memory + 12 * n_lines**2 * (related - is_streamed)


def ordering_bytes(sizes: ModelSizes) -> float:
    """Of laying out and ordering a pedigree's sparse equations, before their cost is known."""
    return 800.0 * sizes.lines * sizes.columns**2 + 100 * sizes.observations * sizes.columns


def _forming(sizes: ModelSizes) -> float:
    """What passes while a relationship matrix is formed."""
    if sizes.pedigree:
        return 8.0 * sizes.tested**2 + 200 * sizes.lines + 80e6
    return 20.0 * sizes.tested * CHUNK_MARKERS * (sizes.markers > 0)
