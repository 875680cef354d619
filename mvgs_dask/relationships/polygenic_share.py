"""The share of the genetic variance that a panel of markers misses, from the genotypes alone.

Take the genes to be further loci like the markers. Then what the markers' relationship G says
beyond the pedigree's A is true of the genes only as far as it is not the markers' own sampling
noise, and the best linear prediction of the genes' relationship is (1 - w) G + w A, with

    w = noise / Var(eigenvalues of A^-1 G),    noise = n / m,

for n individuals, m markers and a mean eigenvalue of 1. This is the shrinkage of Ledoit and Wolf.
1 / w is the mean LD score of the markers' Mendelian sampling: a marker tags that many loci.
"""

from collections.abc import Iterator

import numpy as np

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.pedigree.genotyped_block import GenotypedBlock

_LEAST = 0.1  # genes are rarer than the markers of a chip, so even the densest misses some
_MOST = 0.5  # markers that tag hardly any other locus were rather chosen for their own effects
_STEP = 0.05  # coarser than the error of the probes
_MOST_EXACT = 500  # individuals
_PROBED_VALUES, _LEAST_PROBES, _MOST_PROBES, _AT_ONCE = 100_000, 4, 64, 16


def missed_share(genotypes: MarkerMatrix, block: GenotypedBlock) -> float:
    """The polygenic share w of single-step. It takes about one product with the markers."""
    # Means of x'Sx, x'SGSx and x'SGSGSx over probes x with the covariance A: traces, for S = A^-1.
    traces = np.zeros(3)
    for probes in _probes(block):
        weights = block.solve_contrasts(probes)
        genomic = genotypes.multiply(genotypes.transpose_multiply(weights))
        pairs = (probes, weights), (genomic, weights), (genomic, block.solve_contrasts(genomic))
        traces += [np.vdot(left, right) for left, right in pairs]
    variances = genotypes.store.markers["variance"].to_numpy(float)
    noise = (len(block) - 1) * (variances @ variances) / variances.sum() ** 2
    spread = traces[0] * traces[2] / traces[1] ** 2 - 1
    share = np.clip(noise / max(spread, noise), _LEAST, _MOST)
    return round(_STEP * round(share / _STEP), 2)


def _probes(block: GenotypedBlock) -> Iterator[np.ndarray]:
    """Columns whose outer products add up to a multiple of A; for many individuals, on average."""
    if (size := len(block)) <= _MOST_EXACT:
        root = np.linalg.cholesky(block.matrix())
        yield from (root[:, tile] for tile in row_tiles(size, 1, _AT_ONCE))
        return
    random = np.random.default_rng(0)
    count = int(np.clip(_PROBED_VALUES // size, _LEAST_PROBES, _MOST_PROBES))
    for tile in row_tiles(count, 1, _AT_ONCE):
        yield block.drawn(random, tile.stop - tile.start)
