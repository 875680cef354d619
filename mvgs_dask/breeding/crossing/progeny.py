"""The mean and variance among the progeny of every pair of parents, in one pass over the markers.

With marker effects a, dosages x and C[j, k] = 1 - 2 r[j, k], the progeny of parents p and q have

    mean         (a'x_p + a'x_q) / 2
    F1 variance  g_p + g_q
    DH variance  (S_pp + S_qq - 2 S_pq) / 4 + g_p + g_q + h_p + h_q,    S = X diag(a) C diag(a) X'

g = d'Cd is the variance among a parent's gametes, and h is the same after a second meiosis, with
the squares of C. d_j is a_j times the sd of the gametes' dosage, sqrt(x_j (k - x_j) / (4 (k - 1)))
at ploidy k, and its sign says which homologue has the allele. Where that is unknown, the
population's disequilibrium stands in for signs and C together, and h is taken to be g.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from mvgs_dask.breeding.crossing.disequilibrium import ANCHORS, MOST_LINES, Disequilibrium
from mvgs_dask.breeding.crossing.genetic_map import Linkage
from mvgs_dask.breeding.crossing.linkage_roots import AlongMap, ByProfiles, Root, Unlinked
from mvgs_dask.breeding.crossing.parents import BLOCK_MARKERS, Parents
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed

_MANY_MISSING = 0.5
_BLOCK_ARRAYS = 10  # of float64, while a block is worked on


@dataclass(frozen=True)
class Progeny:
    """What the parents pass on, of some sums of columns. Matrices are `firsts` x parents."""

    value: np.ndarray  # parents x sums
    own: np.ndarray  # each parent's part of the variance, likewise
    shared: list[np.ndarray]  # the pair's part, of each sum; for doubled haploids only
    firsts: np.ndarray  # the parents that can be a pair's first, ascending
    coancestry: np.ndarray
    inbreeding: np.ndarray  # of a pair's offspring

    def at(self, matrix: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        place = np.zeros(len(self.value), np.int32)
        place[self.firsts] = np.arange(len(self.firsts))
        return matrix[place[pairs[:, 0]], pairs[:, 1]]

    def sd(self, which: int, pairs: np.ndarray) -> np.ndarray:
        variance = self.own[pairs[:, 0], which] + self.own[pairs[:, 1], which]
        if self.shared:
            variance += self.at(self.shared[which], pairs)
        return np.sqrt(np.maximum(variance, 0, out=variance), out=variance)


@dataclass(frozen=True)
class Meiosis:
    """What is known of how the parents' markers are inherited together. Any of it may be None."""

    linkage: Linkage | None
    population: Disequilibrium | None
    phases: np.ndarray | None  # as `Parents.phases`

    def root(self, n_parents: int, meioses: int = 1) -> Root:
        """Of the linkage that lasts through so many meioses."""
        if self.linkage is not None:
            to_next = np.empty(len(self.linkage.order))
            to_next[self.linkage.order] = self.linkage.to_next**meioses
            return AlongMap(to_next, n_parents)
        if self.population is not None:
            return ByProfiles(
                self.population.linkage_profiles, self.population.n_anchors, n_parents
            )
        return Unlinked(n_parents)


def block_bytes(n_parents: int) -> int:
    """What `predict_progeny` needs beside its matrices. A parent counts once for each sum."""
    profiles = 4 * ANCHORS * (6 * n_parents + 4 * BLOCK_MARKERS + 4 * MOST_LINES + 3 * ANCHORS)
    return 8 * _BLOCK_ARRAYS * BLOCK_MARKERS * n_parents + profiles


def predict_progeny(
    parents: Parents,
    firsts: np.ndarray,
    effects: np.ndarray,
    meiosis: Meiosis,
    doubled: bool,
    spare_bytes: float,
    notes: Notes,
) -> Progeny:
    """For doubled haploids, or else for F1 plants. `effects` are the model's markers x sums.

    A missing call takes the training mean, and segregates as the parent's other calls do.
    Coancestry is Z Z' / (k^2 sum p (1 - p)), with Z and p from these parents' own frequencies.
    """
    size, ploidy = len(parents.names), parents.ploidy
    means = parents.markers["mean"].to_numpy()
    order = np.arange(len(means)) if meiosis.linkage is None else meiosis.linkage.order
    by_panel, panel, weight = parents.carried(effects)
    shape = effects.shape[1], size
    gametes = _Gametes(parents, shape[0] * size, meiosis, doubled)
    between = meiosis.root(shape[0] * size)
    (value, called_effects), n_called = np.zeros((2, *shape)), np.zeros(size)
    related, *spreads = (_Gram(firsts, size) for _ in range(1 + doubled * shape[0]))

    def add_spread(rows: np.ndarray) -> None:
        for spread, own in zip(spreads, np.hsplit(rows, shape[0]), strict=True):
            spread.add(own)

    diversity = 0.0
    for run, dosages in parents.blocks(order, spare_bytes):
        markers, called = order[run], ~np.isnan(dosages)
        own_effects = by_panel[markers][..., panel] if by_panel.shape[2] > 1 else by_panel[markers]
        gametes.add(markers, np.where(called, dosages, 0), own_effects)
        called_effects += np.einsum("msp,mp->sp", own_effects**2, called)
        n_called += called.sum(axis=0)
        np.copyto(dosages, means[markers, None], where=~called)
        values = ((dosages - means[markers, None]) * weight)[:, None] * own_effects
        value += values.sum(axis=0)
        if doubled:
            add_spread(between.rows(markers, values.reshape(len(markers), -1)))
        own_means = dosages.mean(axis=1)
        dosages -= own_means[:, None]
        diversity += own_means @ (ploidy - own_means)
        related.add(dosages)
    if size > 1 and not related.diagonal.max() > 1e-9:
        raise InputError("The parents have the same genotype at every marker of the fit.")
    _report_missing(1 - n_called / parents.genotyped.sum(), parents.names, notes)
    all_effects = (by_panel**2).sum(axis=0)[:, panel]
    uncalled = np.divide(all_effects, called_effects, out=np.zeros(shape), where=called_effects > 0)
    # Missing calls take more from a sum over linked markers than from one over unlinked ones.
    own = gametes.variances().reshape(shape) * np.maximum(uncalled, weight**2)
    if doubled:
        add_spread(between.last_rows())
        own += np.array([spread.diagonal for spread in spreads]) / 4
    coancestry = related.times(1 / (diversity or 1))
    shared = [spread.times(-0.5) for spread in spreads]
    return Progeny(value.T, own.T, shared, firsts, coancestry, coancestry)


def _report_missing(missing: np.ndarray, names: np.ndarray, notes: Notes) -> None:
    if missing.any():
        notes.inform(
            f"{missing.mean():.2%} of the parents' calls are missing, and take their "
            "marker's training mean."
        )
    if len(poor := names[missing > _MANY_MISSING]):
        notes.warn(
            f"Over half the calls of {listed(poor)} are missing, so their sd is a rough one."
        )


class _Gametes:
    """Sums each parent's g, or g + h for doubled haploids."""

    def __init__(self, parents: Parents, size: int, meiosis: Meiosis, doubled: bool) -> None:
        self._meioses = 2 if doubled else 1
        self._ploidy, self._phases = parents.ploidy, meiosis.phases
        self._sums = np.zeros(size)
        self._phased = [meiosis.root(size, count + 1) for count in range(self._meioses)]
        self._unphased: Root = Unlinked(size)
        # The few heterozygous calls of inbred lines add little, and many of them are errors.
        if (population := meiosis.population) is not None and parents.outbred.any():
            self._unphased = ByProfiles(population.phase_profiles, population.n_anchors, size)

    def add(self, markers: np.ndarray, dosages: np.ndarray, effects: np.ndarray) -> None:
        """The next markers' dosages (markers x parents), with 0 for missing calls."""
        segregating = _gamete_sd(dosages, self._ploidy)[:, None] * effects
        segregating = segregating.reshape(len(markers), -1)
        if self._phases is not None:
            signs = np.tile(self._phases[markers], effects.shape[1])
            for root in self._phased:
                self._sums += _squares(root.rows(markers, segregating * signs))
            segregating *= signs == 0
        if segregating.any():
            self._sums += self._meioses * _squares(self._unphased.rows(markers, segregating))

    def variances(self) -> np.ndarray:
        phased = sum(_squares(root.last_rows()) for root in self._phased)
        return self._sums + phased + self._meioses * _squares(self._unphased.last_rows())


def _gamete_sd(dosages: np.ndarray, ploidy: int) -> np.ndarray:
    """Hypergeometric; an imputed dosage lies between the whole ones on either side of it."""
    if ploidy == 1:  # inbred lines coded 0/1
        return np.zeros_like(dosages)
    if ploidy == 2:  # as below, but faster
        return np.maximum(1 - np.abs(dosages - 1), 0) / 2
    whole = np.arange(ploidy + 1)
    return np.interp(dosages, whole, np.sqrt(whole * (ploidy - whole) / (4 * (ploidy - 1))))


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("mp,mp->p", rows, rows)


class _Gram:
    """The sum of rows' rows, for `firsts` x parents. A square one is summed in one triangle."""

    def __init__(self, firsts: np.ndarray, size: int) -> None:
        self._firsts, self._is_square = firsts, len(firsts) == size
        self._sum, self.diagonal = np.zeros((size, len(firsts)), order="F"), np.zeros(size)

    def add(self, rows: np.ndarray) -> None:
        self.diagonal += _squares(rows)
        if self._is_square and len(rows):
            self._sum = blas.dsyrk(1.0, rows.T, beta=1.0, c=self._sum, overwrite_c=True)
        elif len(rows):
            self._sum += (rows[:, self._firsts].T @ rows).T

    def times(self, factor: float) -> np.ndarray:
        """The matrix, made in place."""
        for row in range(len(self._sum) * self._is_square):
            self._sum[row + 1 :, row] = self._sum[row, row + 1 :]
        self._sum *= factor
        return self._sum.T
