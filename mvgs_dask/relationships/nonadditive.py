"""The dominance, epistasis, Gaussian and arc-cosine relationships, built by streaming.

G = C k C / scale, where k is the kernel, C centres over the genotyped lines, and the scale
makes the mean diagonal 1. A term's variance is then the variance between the lines.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg.blas import ssyrk

from mvgs_dask.linalg.tiles import TILE, mirror_lower, row_tiles
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships import kernel_functions
from mvgs_dask.relationships.explicit import Explicit
from mvgs_dask.relationships.marker_candidates import ByMarkers
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.relationship import GeneticEffects
from mvgs_dask.relationships.stored_markers import training_variables, with_markers
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import require
from mvgs_storage.stores.genotype_store import GenotypeStore

_SAMPLED_LINES = 4096


class UniformKernel(InputError):
    """A kernel in which the lines do not differ."""


def kernel_bytes(n_lines: int, n_kernels: int) -> int:
    """The peak while `n_kernels` are built: their matrices, marker blocks and tiles."""
    return 4 * n_kernels * n_lines**2 + 4 * 4 * 256 * n_lines + 8 * 6 * TILE


class NonAdditive(Explicit):
    """`row_means` and `scale` centre and scale the kernel, for new lines too."""

    stored_as = ("dominance", "epistasis", "gaussian", "arccosine", kernel_functions.HIGHER_ORDER)
    centred = True

    def __init__(self, name: str, genotypes: MarkerMatrix) -> None:
        self.name = name
        self.genotypes, self.store = genotypes, genotypes.store
        super().__init__(name, self._build(), f"{name}:{genotypes.store.fingerprint}")

    @property
    def elements(self) -> np.ndarray:
        if not self._values.size:
            self._values = self._build()
        return self._values

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        store = self.genotypes.store
        model = self.with_coefficients(
            with_markers(model, store),
            effects,
            scale,
            kernel_mean=(("kernel", "line"), [self.row_means]),
            kernel_scale=("kernel", [self.scale]),
        )
        if "training_calls" in model:
            return model
        return model.assign(training_variables(store, np.arange(store.n_lines)).data_vars)

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        return ByMarkers(model, candidates)

    def __getstate__(self) -> dict[str, Any]:
        # A worker rebuilds the matrix from the store, so that it need not travel.
        return super().__getstate__() | {"_values": np.empty((0, 0), np.float32)}

    def _build(self) -> np.ndarray:
        n_lines = self.genotypes.n_lines
        task = f"The {self.name} kernel of {n_lines:,} lines"
        require(kernel_bytes(n_lines, 1), self.genotypes.memory, task)
        if self.name == "dominance":
            values = _heterozygosity_gram(self.genotypes.store)
        else:
            values = self.genotypes.gram(np.arange(n_lines), np.float32)
        values /= values.diagonal().mean(dtype=np.float64)
        norms = values.diagonal().astype(np.float64)
        self.row_means = np.empty(n_lines)
        for tile in row_tiles(n_lines, n_lines):
            inner = values[tile].astype(np.float64)
            kernel = kernel_functions.similarity(self.name, inner, norms[tile, None], norms)
            self.row_means[tile] = kernel.mean(axis=1)
            values[tile] = kernel
        mean = self.row_means.mean()
        self.scale = float(values.diagonal().mean(dtype=np.float64) - mean)
        if self.scale < 1e-5:
            raise UniformKernel(f"The {self.name} kernel does not tell these lines apart.")
        for tile in row_tiles(n_lines, n_lines):
            offsets = self.row_means[tile, None] + self.row_means - mean
            values[tile] = (values[tile] - offsets) / self.scale
        return values


def _heterozygosity_gram(store: GenotypeStore) -> np.ndarray:
    gram = np.zeros((store.n_lines, store.n_lines), np.float32, order="F")
    polymorphic = store.markers["variance"].to_numpy() > 0
    highest = 0.0
    for chunk in range(store.n_chunks):
        start = chunk * store.chunk_markers
        dosages = store.read_dosages(chunk)[polymorphic[start : start + store.chunk_markers]]
        if not len(dosages):
            continue
        highest = max(highest, float(np.nanmax(dosages)))
        codes = kernel_functions.heterozygosity(dosages, store.ploidy)
        codes = kernel_functions.centre(codes, kernel_functions.marker_means(codes))
        gram = ssyrk(1.0, codes.T, beta=1.0, c=gram, overwrite_c=True)
    if highest <= 1 or not gram.diagonal().any():
        cause = "are coded 0/1, which shows none" if highest <= 1 else "have none that segregate"
        raise UniformKernel(
            f"The dominance kernel needs heterozygous calls, and the genotypes {cause}. "
            "Leave out --kernel dominance."
        )
    mirror_lower(gram.T)
    return gram.T


def heterozygous_share(store: GenotypeStore) -> float:
    """Of the calls in the first chunk, whose markers are a random sample; 0 if coded 0/1."""
    dosages = store.read_dosages(0, 0, min(store.n_lines, _SAMPLED_LINES))
    called = np.rint(dosages[~np.isnan(dosages)])
    return float(np.mean(called % store.ploidy > 0)) if called.max(initial=0) > 1 else 0.0
