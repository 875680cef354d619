"""The relationships of a pedigree: A alone, and with markers the H of single-step."""

import hashlib
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, sparse

from mvgs_dask.linalg.tiles import TILE, mirror_lower, row_tiles
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.pedigree.genotyped_block import GenotypedBlock
from mvgs_dask.relationships.pedigree_candidates import ByParents
from mvgs_dask.relationships.polygenic_share import missed_share
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.relationship import DenseBlock, GeneticEffects, Relationship
from mvgs_dask.relationships.stored_markers import model_markers, with_markers

GENOTYPED_EFFECT = "Genotyped (J)"
_AT_ONCE = 16 * TILE  # elements of individuals x columns
_LEAST_COLUMNS = 8  # of a product with the markers
_EXACT_DIAGONAL = 3e11  # operations


@dataclass(frozen=True)
class Origin:
    """Where breeding values have their zero, and what sets the founders apart from it."""

    words: str = "the founders of the pedigree"
    base: np.ndarray | None = None  # rows whose mean is zero; None for the founders
    group: np.ndarray | None = None  # of each unknown parent (individuals x 2), or -1
    group_names: tuple[str, ...] = ()
    cohort: np.ndarray | None = None  # of each individual, for the trend; NaN if unknown
    cohort_name: str = "generation"
    contradicted: xr.Dataset = field(default_factory=xr.Dataset)  # parents, by the markers
    sex: np.ndarray | None = None  # of each individual, as in `vital_records`
    labels: dict[str, pd.Categorical] = field(default_factory=dict)  # the file's further columns


@dataclass(frozen=True, kw_only=True)
class MarkerPenalised(GeneticEffects):
    """A solution of single-step, of whose coefficients some act through the markers alone."""

    penalty: np.ndarray  # those: genotyped x K


class Pedigree(Relationship):
    """The numerator relationship A. Breeding values are those of the term, plus fixed effects.

    These are the groups of unknown parents, and in single-step the mean of the genotyped. Each
    has a covariate, `shares`, which the records get as a fixed effect with one of `effect_names`.
    """

    stored_as = ("pedigree",)
    name = "pedigree"
    held = False
    known_by_spectrum = False  # it is near I, and dams, herds and blocks hold the same families
    genotyped = np.empty(0, np.intp)  # rows, in the order of the store's lines
    has_precision = True
    conjugate_steps = 15  # few of its eigenvalues stand out, so the preconditioner helps less
    sire_model = False  # the records are those of the individuals' progeny

    def __init__(self, ancestry: Ancestry, origin: Origin | None = None) -> None:
        self.ancestry, self.origin, self.n_levels = ancestry, origin or Origin(), len(ancestry)
        digest = hashlib.sha256(ancestry.parents.astype("<i4").tobytes())
        self.fingerprint = f"pedigree:{digest.hexdigest()}"

    @property
    def product_work(self) -> float:
        return 400.0 * self.n_levels

    def matrix_work(self, n_rows: int) -> float:
        return n_rows * self.product_work

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        return self.ancestry.related(np.array(coefficients, np.float64, order="C"))

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        if len(rows) < len(others):
            return np.ascontiguousarray(self.between(others, rows).T)
        result = np.empty((len(rows), len(others)))
        for tile in row_tiles(len(others), 1, max(_AT_ONCE // self.n_levels // 2, _LEAST_COLUMNS)):
            units = np.zeros((self.n_levels, tile.stop - tile.start))
            units[others[tile], np.arange(units.shape[1])] = 1
            result[:, tile] = self.product(units)[rows]
        return result

    def diagonal(self) -> np.ndarray:
        return 1 + self.ancestry.inbreeding

    def exact_diagonal(self) -> np.ndarray:
        """`diagonal`, whatever it costs."""
        return self.diagonal()

    def precision(self) -> sparse.csr_array:
        """A^-1, to which single-step adds its `dense_block`."""
        return self.ancestry.precision()

    def dense_block(self) -> DenseBlock:
        return DenseBlock(np.zeros((0, 0)), float(np.log(self.ancestry.sampling).sum()))

    def from_base(self, values: np.ndarray) -> np.ndarray:
        return (
            values if self.origin.base is None else values - values[self.origin.base].mean(axis=0)
        )

    def sampler(self, rows: np.ndarray) -> "_Descent":
        return _Descent(self, rows)

    @property
    def n_standard(self) -> int:
        """Standard normal numbers in one draw."""
        return self.n_levels

    def drawn(self, standard: np.ndarray) -> np.ndarray:
        return self.ancestry.drawn(standard)

    @property
    def effect_names(self) -> list[str]:
        return [f"Parent group[{name}]" for name in self.origin.group_names]

    def shares(self, effects: np.ndarray) -> np.ndarray:
        """Individuals x any: the covariates times `effects`, which has a row for each name."""
        values = np.zeros((self.n_levels, effects.shape[1]))
        if (group := self.origin.group) is not None:
            for of_parent in group.T:
                values[of_parent >= 0] += effects[of_parent[of_parent >= 0]] / 2
            self.ancestry.descended(values)
        return values

    def with_origin(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if effects.any():
            values += self.shares(effects)
        if self.origin.base is None:
            return np.zeros(values.shape[1])
        return values[self.origin.base].mean(axis=0, dtype=np.float64)

    def origin_variables(self, effects: np.ndarray, centre: np.ndarray) -> dict[str, np.ndarray]:
        means = {"genotyped_mean": effects[-1]} if len(self.genotyped) else {}
        return {"founder_value": -centre} | means

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        origin, ancestry = self.origin, self.ancestry
        cohort = ancestry.generation if origin.cohort is None else origin.cohort
        if origin.sex is not None:
            model = model.assign(sex=("line", origin.sex))
        if origin.labels:
            codes, names = np.full((self.n_levels, len(origin.labels)), -1, np.int32), list[str]()
            for column, own in zip(codes.T, origin.labels.values(), strict=True):
                column[: len(own)] = np.where(own.codes < 0, -1, len(names) + own.codes.astype(int))
                names += map(str, own.categories)
            model = model.assign(
                pedigree_column=("pedigree_column", np.array(list(origin.labels), object)),
                pedigree_text=("pedigree_text", np.array(names, object)),
                pedigree_cell=(("line", "pedigree_column"), codes),
            )
        return model.assign(
            parent_rows=(("line", "parent"), ancestry.parents, {"base": origin.words}),
            inbreeding=("line", ancestry.inbreeding.astype(np.float32)),
            cohort=("line", cohort.astype(np.float32), {"name": origin.cohort_name}),
        )

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        return ByParents(model, candidates)

    @classmethod
    def add_predictions(
        cls, model: xr.Dataset, names: list[str], candidates: Relations, values: np.ndarray
    ) -> None:
        assert isinstance(candidates, ByParents)
        values += candidates.values()


class SingleStep(Pedigree):
    """H = A + A_.g S (G - A_gg) S A_g. with S = A_gg^-1 and G = (1 - w) Z Z' / s + w A_gg.

    g are the genotyped individuals, w the polygenic share, and s = 2 sum p (1 - p). A product
    reads the genotypes twice, and neither G nor its inverse is formed for it.

    Z is centred on the genotyped, whose mean is a fixed effect. If `anchored` it is centred on the
    founders instead, by their generalised least-squares allele frequencies, and G gains the
    (1 - w) / 1'S1 that their error leaves. The fixed effect's covariate grows with an
    individual's genotyped descendants, so it follows the errors of the records on which parents
    were chosen, and can double the trend. Anchoring is free of that.
    """

    stored_as = ("single-step",)
    name = "single-step"
    anchored = False  # set before the first product
    allows_for_selection = False  # see `selective_genotyping`

    def __init__(
        self,
        ancestry: Ancestry,
        genotypes: MarkerMatrix,
        genotyped: np.ndarray,
        polygenic: float | None,
    ) -> None:
        """Without a `polygenic` share, it is what the markers' linkage shows that they miss."""
        super().__init__(ancestry)
        self.block = GenotypedBlock(ancestry, genotyped, genotypes.memory)
        if polygenic is None:
            polygenic = missed_share(genotypes, self.block)
        self.genotypes, self.genotyped, self.polygenic = genotypes, genotyped, polygenic
        self.dense_levels, self.panel = genotyped, genotypes
        self.store = store = genotypes.store
        self.has_precision = polygenic >= 1e-4  # or else G may be singular
        means = store.markers["mean"].to_numpy()[store.markers["variance"].to_numpy() > 0]
        # Calls of inbred lines coded 0/1 stand for dosages of 0 and 2.
        self._unit = float((means * (store.ploidy - means)).sum() / 2)
        digest = hashlib.sha256(genotyped.astype("<i8").tobytes()).hexdigest()
        self.fingerprint += f":{digest}:{polygenic}:{store.fingerprint}"

    @property
    def product_work(self) -> float:
        return 4 * super().product_work + 2.0 * len(self.genotyped) * self.genotypes.n_markers

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        related = super().product(coefficients)
        among = related[self.genotyped]
        _, genomic, mean = self._of_markers(self.block.solve(among))
        related += self.imputed(genomic + mean - (1 - self.polygenic) * among)
        return related

    def holding(self, reserved: float) -> AbstractContextManager[None]:
        self.block.prepare()
        return self.genotypes.holding(reserved)

    @property
    def founder_weights(self) -> tuple[np.ndarray, float]:
        return self.block.founder_weights

    def values(self, effects: GeneticEffects) -> np.ndarray:
        values = super().values(effects)
        if isinstance(effects, MarkerPenalised):
            values -= self._from_genotyped(self.polygenic * effects.penalty)
        return values

    def marker_effects(self, effects: GeneticEffects) -> np.ndarray:
        assert effects.coefficients is not None
        return self._of_markers(self.through_markers(effects.coefficients)[self.genotyped])[0]

    def gene_dosages(self, markers: np.ndarray) -> np.ndarray:
        """From the founders' mean; those without genotypes have what the pedigree expects."""
        dosages = self.genotypes.dosages(markers)
        return self.imputed(dosages - self.founder_weights[0] @ dosages)

    def through_markers(self, sums: np.ndarray) -> np.ndarray:
        weights = np.zeros(sums.shape)
        own = self.block.solve(super().product(sums)[self.genotyped])
        weights[self.genotyped] = (
            own - np.outer(self.founder_weights[0], own.sum(axis=0)) * self.anchored
        )
        return weights

    def keep_genes(self, model: xr.Dataset, markers: np.ndarray, effects: np.ndarray) -> None:
        super().keep_genes(model, markers, effects)
        founders = self.founder_weights[0] @ self.genotypes.dosages(markers) @ effects
        model["polygenic_value"].data -= self.gene_dosages(markers) @ effects + founders
        model["genotyped_mean"].data -= founders

    def imputed(self, values: np.ndarray) -> np.ndarray:
        """A_.g S values: what the pedigree expects of everyone, given these of the genotyped."""
        return self._from_genotyped(self.block.solve(values))

    def _from_genotyped(self, weights: np.ndarray) -> np.ndarray:
        spread = np.zeros((self.n_levels, weights.shape[1]))
        spread[self.genotyped] = weights
        return self.ancestry.related(spread)

    def _of_markers(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(G - w A_gg) weights as Z effects + mean: the effects, Z effects, and the mean."""
        share, totals = 1 - self.polygenic, weights.sum(axis=0)
        if self.anchored:
            weights = weights - np.outer(self.block.founder_weights[0], totals)
        effects = self.genotypes.transpose_multiply(weights) * (share / self._unit)
        genomic = self.genotypes.multiply(effects)
        if not self.anchored:
            return effects, genomic, np.zeros(len(totals))
        to_founders, doubt = self.block.founder_weights
        return effects, genomic, share * doubt * totals - to_founders @ genomic

    @property
    def has_exact_diagonal(self) -> bool:
        size = float(len(self.genotyped))
        work = size * (size * (3 * size + self.genotypes.n_markers) + 1000 * self.n_levels)
        return work <= _EXACT_DIAGONAL

    def diagonal(self) -> np.ndarray:
        """Past a size that of A, which is its expectation."""
        return self.exact_diagonal() if self.has_exact_diagonal else super().diagonal()

    def exact_diagonal(self) -> np.ndarray:
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> np.ndarray:
        among, diagonal = self.block.matrix(), super().diagonal()
        difference = self._genomic(among) - among
        for tile in row_tiles(len(among), 1, max(_AT_ONCE // self.n_levels // 2, 1)):
            units = np.eye(len(among), tile.stop - tile.start, -tile.start)
            diagonal += np.vecdot(self.imputed(units), self.imputed(difference[tile].T.copy()))
        return diagonal

    def _genomic(self, among: np.ndarray) -> np.ndarray:
        """G, from A_gg."""
        matrix = self.genotypes.gram(np.arange(len(among)))
        if self.anchored:
            to_founders, doubt = self.block.founder_weights
            matrix -= to_founders @ matrix
            matrix -= (matrix @ to_founders - doubt * self._unit)[:, None]
        matrix *= (1 - self.polygenic) / self._unit
        for tile in row_tiles(len(among), len(among)):
            matrix[tile] += self.polygenic * among[tile]
        return matrix

    def dense_block(self) -> DenseBlock:
        """G^-1 - A_gg^-1."""
        among = self.block.matrix()
        genomic, logarithm = self._genomic(among), super().dense_block().log_determinant
        for matrix, sign in ((genomic, 1), (among, -1)):
            factor = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
            logarithm += sign * 2 * float(np.log(factor.diagonal()).sum())
            linalg.lapack.dpotri(factor, overwrite_c=True)
        genomic -= among
        mirror_lower(genomic)
        return DenseBlock(genomic, logarithm)

    @property
    def n_standard(self) -> int:
        return self.n_levels + self.genotypes.n_markers + 1

    def drawn(self, standard: np.ndarray) -> np.ndarray:
        """u + A_.g S (u_g' - u_g) with u from A; u_g' = Z x + sqrt(w) u_g has the covariance G."""
        values, share = super().drawn(standard[: self.n_levels]), self.polygenic
        effects = standard[self.n_levels : -1] * np.sqrt((1 - share) / self._unit)
        genomic = self.genotypes.multiply(effects)
        if self.anchored:
            to_founders, doubt = self.block.founder_weights
            genomic += np.sqrt((1 - share) * doubt) * standard[-1] - to_founders @ genomic
        values += self.imputed(genomic + (share**0.5 - 1) * values[self.genotyped])
        return values

    @property
    def effect_names(self) -> list[str]:
        return [*super().effect_names, GENOTYPED_EFFECT]

    def shares(self, effects: np.ndarray) -> np.ndarray:
        values = super().shares(effects[:-1])
        if effects[-1].any():
            values += self.imputed(np.ones((len(self.genotyped), 1))) * effects[-1]
        return values

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        """A genotyped individual's value is Z (marker effects) + its `polygenic_value`.

        For the others, that is what their progeny would inherit beside their markers.
        """
        assert effects.coefficients is not None and self.store is not None
        weights = self.block.solve(super().product(effects.coefficients)[self.genotyped]) * scale
        of_markers, genomic, mean = self._of_markers(weights)
        mean += model["genotyped_mean"].to_numpy()
        rest = model["gebv"].to_numpy() - self.imputed(genomic + mean) + mean
        genotyped = np.zeros(self.n_levels, bool)
        genotyped[self.genotyped] = True
        model = with_markers(super().keep(model, effects, scale, tested), self.store)
        return model.assign(self.origin.contradicted.data_vars).assign(
            marker_effects=(("marker", "column"), of_markers[model_markers(self.store)]),
            polygenic_value=(("line", "column"), rest.astype(np.float32)),
            genotyped=("line", genotyped),
            genotyped_mean=("column", mean, {"from": "founders" if self.anchored else "fitted"}),
        )


@dataclass(frozen=True)
class _Descent:
    relationship: Pedigree
    rows: np.ndarray

    @property
    def size(self) -> int:
        return self.relationship.n_standard

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        return self.relationship.drawn(standard)[self.rows].astype(np.float32)


def pedigree_of(relationships: tuple[Relationship, ...]) -> Pedigree | None:
    first = relationships[0]
    return first if isinstance(first, Pedigree) else None


def is_sire_model(relationships: tuple[Relationship, ...]) -> bool:
    """Whether the genetic term is what sires transmit: a quarter of the genetic variance."""
    return (pedigree := pedigree_of(relationships)) is not None and pedigree.sire_model
