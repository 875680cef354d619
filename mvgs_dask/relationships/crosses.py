"""Hybrids, related through their parents alone.

The value of the cross f x m is  g_female[f] + g_male[m] + s[f, m].  With F and M the genomic
relationships within each side, the general combining abilities have Var(g_female) = Sigma (x) F and
Var(g_male) = Sigma (x) M, and the specific one has Cov(s[f, m], s[i, j]) = Sigma F[f, i] M[m, j].

In a diallel, where the sides are one population, a further term is the ability that a parent has
on either side, and s[f, m] = s[m, f]. Inbred parents in the trial have a fixed effect, since
none of these terms can hold the heterosis that all hybrids share.
"""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mvgs_dask.linalg.roots import pivoted_root
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.relationship import (
    GeneticEffects,
    Relationship,
    RootSampler,
    Sampler,
)
from mvgs_dask.relationships.stored_markers import training_variables, with_markers
from mvgs_storage.common.errors import InputError
from mvgs_storage.stores.genotype_store import GenotypeStore

SIDES = ("female", "male")
INBRED_EFFECT = "inbred parent"
_DIALLEL = 0.25  # share of the parents that stand on both sides
_RECIPROCAL_SHARE = 0.03  # of a diallel's general ability: what usually depends on the side
_ALIKE = 1e-4  # genomic variance below which markers do not tell a side's parents apart
_SPARSEST_GRID = 32  # cells for each wanted cross, up to which the whole grid is the faster way
_AT_ONCE = 1_000_000  # elements of a passing array


@dataclass(frozen=True)
class Parentage:
    """The parents of a fit's hybrids."""

    names: np.ndarray
    genomic: np.ndarray  # parents x parents; zero for those without genotypes
    genotyped: np.ndarray  # for each parent
    of_hybrids: np.ndarray  # 2 x hybrids: the female and the male, into `names`
    store: GenotypeStore | None = None  # while fitting; the genotyped parents are in its order

    @classmethod
    def stored(cls, model: xr.Dataset) -> "Parentage":
        return cls(
            names=model["parent"].to_numpy(),
            genomic=model["parent_relationship"].to_numpy(),
            genotyped=model["parent_genotyped"].to_numpy(),
            of_hybrids=model["hybrid_parents"].to_numpy(),
        )

    def added_to(self, model: xr.Dataset) -> xr.Dataset:
        """The model with all that `stored` and the matching of new parents need."""
        assert self.store is not None
        rows = np.flatnonzero(np.isin(self.store.lines, self.names[self.genotyped]))
        abilities = np.zeros((2, len(self.names), model.sizes["column"]), np.float32)
        model = model.assign(training_variables(self.store, rows).data_vars)
        if "genetic_value" in model:
            depression = np.outer(self.inbred, inbred_effects(model)).astype(np.float32)
            model = model.assign(genetic_value=model["genetic_value"] + depression)
        return with_markers(model, self.store).assign(
            parent=("parent", self.names),
            parent_relationship=(("parent", "parent_2"), self.genomic),
            parent_genotyped=("parent", self.genotyped),
            hybrid_parents=(("side", "line"), self.of_hybrids),
            gca=(("side", "parent", "column"), abilities),
        )

    @property
    def is_diallel(self) -> bool:
        """Selfs, such as checks that are named in both columns, do not make one."""
        crossed = self.of_hybrids[:, self.of_hybrids[0] != self.of_hybrids[1]]
        return len(np.intersect1d(*crossed)) >= _DIALLEL * len(self.names)

    @property
    def inbred(self) -> np.ndarray:
        """Whether each hybrid is a parent itself. A check that is only named twice is none."""
        female, male = self.of_hybrids
        is_parent = self.genotyped[female] | np.isin(female, self.of_hybrids[:, female != male])
        return (female == male) & is_parent

    @cached_property
    def fingerprint(self) -> str:
        assert self.store is not None
        pairs = np.ascontiguousarray(self.of_hybrids, "<i8").tobytes()
        names = repr(self.names.tolist()).encode()
        return f"{self.store.fingerprint}:{hashlib.sha256(names + pairs).hexdigest()}"

    def terms(self) -> list["CrossTerm"]:
        """A side with a single parent has none: it could not be told from the intercept."""
        female, male = Pool(self, (0,)), Pool(self, (1,))
        terms: list[CrossTerm] = [
            GeneralAbility(f"{side}_gca", pool)
            for side, pool in zip(SIDES, (female, male), strict=True)
            if len(pool.members) > 1
        ]
        if len(terms) < 2:
            return terms
        if not self.is_diallel:
            return [*terms, SpecificAbility(female, male)]
        both = Pool(self, (0, 1))
        for of_side in terms:
            of_side.usual_share = _RECIPROCAL_SHARE
        return [GeneralAbility("gca", both), *terms, SpecificAbility(both, both)]


def inbred_effects(model: xr.Dataset) -> np.ndarray:
    """For each column, how inbred parents differ from hybrids of the same abilities.

    A column without inbreds takes the mean of its trait's others; a trait without any, zero.
    """
    own = model["effect_name"].to_numpy() == INBRED_EFFECT
    effects = pd.Series(model["fixed_effect"].to_numpy()[own], model["effect_column"][own])
    effects = effects.reindex(model["column"].to_numpy())
    typical = effects.groupby(model["trait"].to_numpy()).transform("mean")
    return effects.fillna(typical).fillna(0).to_numpy()


class Pool:
    """The parents on one side or on both, and their relationships around the pool's mean.

    A parent counts in that mean as often as it is used. One without genotypes is related to no
    other; so is every parent, if the markers do not tell the pool's genotyped ones apart.
    """

    def __init__(self, parentage: Parentage, sides: tuple[int, ...]) -> None:
        self.parentage, self.sides = parentage, sides
        self.members, counts = np.unique(parentage.of_hybrids[list(sides)], return_counts=True)
        self.places = np.searchsorted(self.members, parentage.of_hybrids)  # valid on `sides`
        self._shares = counts / counts.sum()
        self._marked = parentage.genotyped[self.members]
        self._weights = counts * self._marked / max(counts @ self._marked, 1)
        genomic = parentage.genomic[np.ix_(self.members, self.members)].astype(np.float64)
        self._means = genomic @ self._weights
        self._variance = float(self._weights @ (genomic.diagonal() - self._means))
        self.has_markers = self._variance > _ALIKE
        self._marked &= self.has_markers
        del genomic
        self.kernel = self.related(parentage.genomic, self.members, self._marked)

    def related(self, genomic: np.ndarray, rows: np.ndarray, genotyped: np.ndarray) -> np.ndarray:
        """Some parents x the members, from `genomic[rows]`, which is against the fit's parents.

        The first rows of `genomic` are the fit's own parents.
        """
        related = genomic[np.ix_(rows, self.members)].astype(np.float64)
        related -= (related @ self._weights)[:, None]
        related -= self._means - self._means @ self._weights
        related *= self._marked / max(self._variance, _ALIKE)
        related *= genotyped[:, None]
        related += (rows[:, None] == self.members) & ~self._marked
        own = self._shares * ~self._marked  # each member's mean relationship so far
        related -= (related @ self._shares)[:, None]
        related -= own - own @ self._shares
        return related


class CrossTerm(Relationship):
    """A combining ability, between the hybrids of a fit. Its mean diagonal is 1."""

    stored_as = ("gca", "female_gca", "male_gca", "sca")
    held = False
    pools: tuple[Pool, Pool]  # that relate the females, and the males

    def __init__(self, name: str, female: Pool, male: Pool) -> None:
        self.name, self.pools, self.parentage = name, (female, male), female.parentage
        self.n_levels = self.parentage.of_hybrids.shape[1]
        self._unit = 1.0
        self._unit = float(self.diagonal().mean())

    @property
    def fingerprint(self) -> str:  # type: ignore[override]
        return f"{self.name}:{self.parentage.fingerprint}"

    @abstractmethod
    def _elements(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Unscaled relationships of hybrids that broadcast against each other."""

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self._part(rows, others, np.float64)

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        return self._part(rows, rows, dtype)

    def _part(self, rows: np.ndarray, others: np.ndarray, dtype: type) -> np.ndarray:
        part: np.ndarray = np.empty((len(rows), len(others)), dtype)
        for tile in row_tiles(len(rows), len(others), _AT_ONCE // 4):
            part[tile] = self._elements(rows[tile, None], others) / self._unit
        return part

    def diagonal(self) -> np.ndarray:
        hybrids = np.arange(self.n_levels)
        return self._elements(hybrids, hybrids) / self._unit

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        assert effects.coefficients is not None
        kept = (effects.coefficients * scale)[None]
        if "cross_coefficients" in model:
            kept = np.concatenate([model["cross_coefficients"].to_numpy(), kept])
            model = model.drop_vars("cross_coefficients")
        else:
            model = self.parentage.added_to(model)
        return model.assign(cross_coefficients=(("cross_term", "line", "column"), kept))

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        raise InputError(
            "This is a fit of hybrids, which predicts crosses from the genotypes of their parents. "
            "Give `mvgs predict` --crosses all, or --crosses with a table of females and males."
        )


class GeneralAbility(CrossTerm):
    """A = Z K Z', where Z counts each member of a pool among a hybrid's parents."""

    centred = True
    known_by_spectrum = False  # the two sides overlap in any incomplete factorial

    def __init__(self, name: str, pool: Pool) -> None:
        self.pool, self._places = pool, pool.places[list(pool.sides)]
        self._counts = reduce(add, (incidence(own, len(pool.members)) for own in self._places))  # Z
        super().__init__(name, pool, pool)

    def _elements(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        kernel, places = self.pool.kernel, self._places
        return np.sum([kernel[one[rows], two[others]] for one in places for two in places], axis=0)

    def by_member(self, coefficients: np.ndarray) -> np.ndarray:
        """a (members x any), such that parents have the abilities `pool.related(...) @ a`."""
        return self._counts.T @ coefficients / self._unit

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        return self._counts @ (self.pool.kernel @ self.by_member(coefficients))

    @property
    def product_work(self) -> float:
        return 4.0 * self.pool.kernel.size + 300 * self._places.size

    def thin_root(self, rows: np.ndarray) -> np.ndarray:
        return pivoted_root(self.pool.kernel / self._unit)[self._places[:, rows]].sum(axis=0)

    def sampler(self, rows: np.ndarray) -> Sampler:
        return RootSampler(self.thin_root(rows).astype(np.float32))

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        model, pool = super().keep(model, effects, scale, tested), self.pool
        abilities = pool.kernel @ self.by_member(model["cross_coefficients"].to_numpy()[-1])
        for side in pool.sides:
            model["gca"].to_numpy()[side, pool.members] += abilities
        return model


class SpecificAbility(CrossTerm):
    """A[(f, m), (i, j)] = F[f, i] M[m, j], plus F[f, j] M[m, i] if the pools are one."""

    usual_share = 0.3
    kind = "nonadditive"

    def __init__(self, female: Pool, male: Pool) -> None:
        self._females, self._males = female.places[0], male.places[1]
        self._orders = [(self._females, self._males)]
        if female is male:
            self._orders.append((self._males, self._females))
        super().__init__("sca", female, male)

    def _elements(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        (female, male), ours = self.pools, (self._females[rows], self._males[rows])
        parts = [
            female.kernel[ours[0], first[others]] * male.kernel[ours[1], second[others]]
            for first, second in self._orders
        ]
        return np.sum(parts, axis=0)

    def by_members(self, coefficients: np.ndarray) -> list[sparse.csr_array]:
        """For each column C (females x males), such that crosses have the abilities F C M'."""
        cells = tuple(np.concatenate(self._orders, axis=1))
        shape = tuple(len(pool.members) for pool in self.pools)
        values = np.tile(coefficients.T / self._unit, len(self._orders))
        return [sparse.csr_array((column, cells), shape) for column in values]

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        related = [pool.kernel.astype(coefficients.dtype, copy=False) for pool in self.pools]
        tables = self.by_members(coefficients)
        return specific_values(related, tables, self._females, self._males)

    @property
    def product_work(self) -> float:
        females, males = (len(pool.members) for pool in self.pools)
        return 4.0 * females * males**2 + self.n_levels * (10 * females + 3000) + 5e6

    def sampler(self, rows: np.ndarray) -> Sampler:
        if np.prod([len(pool.members) for pool in self.pools]) > _SPARSEST_GRID * len(rows):
            return super().sampler(rows)
        roots = [pivoted_root(pool.kernel.astype(np.float32)) for pool in self.pools]
        roots[0] /= (self._unit * len(self._orders)) ** 0.5
        return _OnGrid(roots, [(first[rows], second[rows]) for first, second in self._orders])


@dataclass(frozen=True)
class _OnGrid:
    """Draws the specific abilities of all females x males, and takes those of some crosses."""

    roots: list[np.ndarray]  # of F and M
    orders: list[tuple[np.ndarray, np.ndarray]]

    @property
    def size(self) -> int:
        return self.roots[0].shape[1] * self.roots[1].shape[1]

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        left, right = self.roots
        grid = left @ standard.T.reshape(-1, left.shape[1], right.shape[1]) @ right.T
        return np.sum([grid[:, first, second] for first, second in self.orders], axis=0).T


def specific_values(
    related: list[np.ndarray], tables: list[sparse.csr_array], female: np.ndarray, male: np.ndarray
) -> np.ndarray:
    """s[c, k] = F[female[c]] C_k M[male[c]]', for `related` = F, M and the `tables` C_k."""
    values = np.empty((len(female), len(tables)))
    (females, row), (males, column) = (np.unique(s, return_inverse=True) for s in (female, male))
    left, right = np.ascontiguousarray(related[0][females].T), related[1][males]
    on_grid = len(females) * len(males) <= _SPARSEST_GRID * len(female)
    for number, table in enumerate(tables):
        half = (table.T @ left).T
        if on_grid:
            values[:, number] = (half @ right.T)[row, column]
            continue
        for tile in row_tiles(len(female), right.shape[1], _AT_ONCE):
            values[tile, number] = np.einsum("cj,cj->c", half[row[tile]], right[column[tile]])
    return values
