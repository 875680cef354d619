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
from mvgs_storage.common.errors import InputError

_BLOCK_ARRAYS = 10  # of float64, while a block is worked on


@dataclass(frozen=True)
class Progeny:
    """What the parents pass on. Matrices are parents x parents."""

    value: np.ndarray  # each parent's own
    sd: np.ndarray
    coancestry: np.ndarray
    missing: np.ndarray  # share of each parent's markers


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
    """What `predict_progeny` needs beside its two matrices."""
    profiles = 4 * ANCHORS * (6 * n_parents + 4 * BLOCK_MARKERS + 4 * MOST_LINES + 3 * ANCHORS)
    return 8 * _BLOCK_ARRAYS * BLOCK_MARKERS * n_parents + profiles


def predict_progeny(
    parents: Parents, effects: np.ndarray, meiosis: Meiosis, doubled: bool, spare_bytes: float
) -> Progeny:
    """For doubled haploids, or else for F1 plants. `effects` are those of the model's markers.

    A missing call takes the training mean, and segregates as the parent's other calls do.
    Coancestry is Z Z' / (k^2 sum p (1 - p)), with Z and p from these parents' own frequencies.
    """
    size, ploidy = len(parents.names), parents.ploidy
    means = parents.markers["mean"].to_numpy()
    order = np.arange(len(means)) if meiosis.linkage is None else meiosis.linkage.order
    by_panel, panel, weight = parents.carried(effects)
    gametes, between = _Gametes(parents, meiosis, doubled), meiosis.root(size)
    value, called_effects, n_called = np.zeros((3, size))
    spread, related = np.zeros((size, size), order="F"), np.zeros((size, size), order="F")
    diversity = 0.0
    for run, dosages in parents.blocks(order, spare_bytes):
        markers, called = order[run], ~np.isnan(dosages)
        own_effects = by_panel[markers][:, panel] if by_panel.shape[1] > 1 else by_panel[markers]
        gametes.add(markers, np.where(called, dosages, 0), own_effects)
        called_effects += np.einsum("mp,mp->p", own_effects**2, called)
        n_called += called.sum(axis=0)
        np.copyto(dosages, means[markers, None], where=~called)
        values = dosages - means[markers, None]
        values *= own_effects
        values *= weight
        value += values.sum(axis=0)
        if doubled:
            spread = _add_gram(spread, between.rows(markers, values))
        own_means = dosages.mean(axis=1)
        dosages -= own_means[:, None]
        diversity += own_means @ (ploidy - own_means)
        related = _add_gram(related, dosages)
    if not related.diagonal().max() > 1e-9:
        raise InputError("The parents have the same genotype at every marker of the fit.")
    related /= diversity
    if doubled:
        spread = _add_gram(spread, between.last_rows())
    all_effects = (by_panel**2).sum(axis=0)[panel]
    uncalled = np.divide(all_effects, called_effects, out=np.zeros(size), where=called_effects > 0)
    # Missing calls take more from a sum over linked markers than from one over unlinked ones.
    own = spread.diagonal() / 4 + gametes.variances() * np.maximum(uncalled, weight**2)
    variance = _mirrored(spread)
    variance *= -0.5
    variance += own
    variance += own[:, None]
    return Progeny(
        value=value,
        sd=np.sqrt(np.maximum(variance, 0, out=variance), out=variance),
        coancestry=_mirrored(related),
        missing=1 - n_called / parents.genotyped.sum(),
    )


class _Gametes:
    """Sums each parent's g, or g + h for doubled haploids."""

    def __init__(self, parents: Parents, meiosis: Meiosis, doubled: bool) -> None:
        size, self._meioses = len(parents.names), 2 if doubled else 1
        self._ploidy, self._phases = parents.ploidy, meiosis.phases
        self._sums = np.zeros(size)
        self._phased = [meiosis.root(size, count + 1) for count in range(self._meioses)]
        self._unphased: Root = Unlinked(size)
        # The few heterozygous calls of inbred lines add little, and many of them are errors.
        if (population := meiosis.population) is not None and parents.outbred.any():
            self._unphased = ByProfiles(population.phase_profiles, population.n_anchors, size)

    def add(self, markers: np.ndarray, dosages: np.ndarray, effects: np.ndarray) -> None:
        """The next markers' dosages (markers x parents), with 0 for missing calls."""
        segregating = _gamete_sd(dosages, self._ploidy)
        segregating *= effects
        if self._phases is not None:
            signs = self._phases[markers]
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


def _add_gram(upper: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Add rows' rows to the upper triangle, in place."""
    return blas.dsyrk(1.0, rows.T, beta=1.0, c=upper, overwrite_c=True) if len(rows) else upper


def _mirrored(upper: np.ndarray) -> np.ndarray:
    """The symmetric matrix, in place and in row order."""
    for row in range(len(upper)):
        upper[row + 1 :, row] = upper[row, row + 1 :]
    return upper.T
