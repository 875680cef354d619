"""Generations of animals, selected on their own records and partly genotyped.

Genes are dropped through the pedigree. Nine tenths of the founders' genetic variance lie at 64
loci of each chromosome, and the rest is polygenic. Those loci are not on the chip: its markers tag
them by linkage disequilibrium. Haplotypes are bits, 64 loci to a word.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.simulate.covariances import TrueCovariances
from mvgs_dask.simulate.population import CHROMOSOME_BASES, CHROMOSOME_MORGANS, numbered
from mvgs_storage.common.errors import InputError
from mvgs_storage.readers.reader import MarkerBlock

POLYGENIC = 0.1
PERMANENT_SHARE = 0.2  # of the residual covariance, where records are repeated
_SIRES, _DAMS = 0.04, 0.5  # the shares of males and of females that are selected
_LEAST_SIRES, _LEAST_GENERATION = 5, 20
_ANCESTRAL = 200  # haplotypes, of which the founders' are mosaics
_LINKED = 0.9  # the correlation between the liabilities of neighbouring ancestral alleles
_MOST_CROSSOVERS = 6
_GROUP_SIZE = 60  # records
_WORD = 64


@dataclass(frozen=True)
class HerdOptions:
    """The last generation has no records. None takes a default that follows the herd's size."""

    n_generations: int
    n_lines: int = 5000
    n_markers: int = 2000
    n_chromosomes: int = 20
    n_genotyped: int | None = None  # a fifth
    genotype_sires: bool = False  # first, and so because of their records
    n_records: int | None = None  # one for each animal before the last generation
    n_groups: int | None = None  # contemporary groups

    def __post_init__(self) -> None:
        for name, value, least in (
            ("--generations", self.n_generations, 2),
            ("--lines", self.n_lines, _LEAST_GENERATION * self.n_generations),
            ("--chromosomes", self.n_chromosomes, 1),
            ("--markers", self.n_markers, self.n_chromosomes),
            ("--genotyped", self.n_genotyped, 0),
            ("--records", self.n_records, self.n_generations),
            ("--groups", self.n_groups, 1),
        ):
            if value is not None and value < least:
                raise InputError(f"{name} must be at least {least:,} here, not {value:,}.")
        if (self.n_genotyped or 0) > self.n_lines:
            raise InputError(
                f"{self.n_lines:,} animals cannot have {self.n_genotyped:,} genotyped."
            )

    def n_bytes(self, n_traits: int) -> float:
        """About what a `Herd` takes at its peak."""
        words = self.n_markers / self.n_chromosomes / _WORD + 2
        haplotypes = 16 * max(words, 3 * self.n_chromosomes / self.n_generations)
        per_animal = 200 + 16 * n_traits + haplotypes
        return self.n_lines * per_animal + (self.n_records or self.n_lines) * (40 + 24 * n_traits)


class Herd:
    """`names`, `parents`, `generation`, `is_male` and true `values` are by animal, oldest first.

    `lines` are the names of the genotyped, whose calls `blocks` makes again at each pass.
    """

    def __init__(self, options: HerdOptions, truth: TrueCovariances, seed: int) -> None:
        self._options, self._truth, self._seed = options, truth, seed
        size, count = options.n_lines, options.n_generations
        self._starts = np.arange(count + 1) * size // count
        self._n_records = options.n_records or int(self._starts[-2])
        self.is_repeated = self._n_records > self._starts[-2]
        self.permanent = truth.residual * PERMANENT_SHARE * self.is_repeated
        self.names = np.array(numbered("A", size), object)
        self.parents = np.full((size, 2), -1, np.int32)
        self.generation = np.repeat(np.arange(count), np.diff(self._starts))
        self.is_male = (np.arange(size) - self._starts[self.generation]) % 2 == 0
        self.values = np.empty((size, len(truth.traits)))
        self.records = pd.concat(self._breed(np.random.default_rng([seed, 0])), ignore_index=True)
        self.genotyped = self._choose_genotyped(np.random.default_rng([seed, 1]))
        self.lines = self.names[self.genotyped]
        self.family_starts = np.array([0, len(self.lines)])

    def blocks(self) -> Iterator[MarkerBlock]:
        kept, first = Ancestry(self.parents).ancestors(self.genotyped), 0
        place = np.full(len(self.names), -1)
        place[kept] = np.arange(len(kept))
        for chromosome in range(self._options.n_chromosomes):
            alleles = self._ancestral(chromosome)
            size, ancestral = alleles.shape[1], _packed(alleles)
            haplotypes = np.empty((len(kept), 2, ancestral.shape[1]), np.uint64)
            for number in range(self._options.n_generations):
                rows = kept[self.generation[kept] == number]
                origins = haplotypes, place[self.parents[rows]]
                haplotypes[place[rows]] = self._born(
                    number, chromosome, rows, np.arange(size), ancestral, *origins
                )
            chip = np.setdiff1d(np.arange(size), _causal(size))
            for word in np.unique(chip // _WORD):
                loci = chip[chip // _WORD == word]
                markers = {
                    "id": [f"M{first + number + 1}" for number in range(len(loci))],
                    "chromosome": str(chromosome + 1),
                    "position": ((loci + 0.5) * CHROMOSOME_BASES / size).astype(np.int64),
                    "counted_allele": "A",
                    "other_allele": "G",
                }
                dosages = _dosages(haplotypes[place[self.genotyped], :, word])
                yield MarkerBlock(pd.DataFrame(markers), dosages[loci % _WORD])
                first += len(loci)

    def _breed(self, random: np.random.Generator) -> Iterator[pd.DataFrame]:
        """Fill in the parents and the true values, and give each generation's records."""
        chromosomes, n_traits = range(self._options.n_chromosomes), self.values.shape[1]
        alleles = [self._ancestral(chromosome) for chromosome in chromosomes]
        causal = [_causal(own.shape[1]) for own in alleles]
        ancestral = [_packed(own[:, loci]) for own, loci in zip(alleles, causal, strict=True)]
        effects = random.standard_normal((len(chromosomes), _WORD, n_traits))
        root, haplotypes = symmetric_root(self._truth.genetic), [np.empty(0)] * len(chromosomes)
        merit = polygenic = np.empty(0)
        for number in range(self._options.n_generations):
            rows = np.arange(*self._starts[number : number + 2])
            mates = _matings(merit, len(rows), random) if number else np.empty(0, int)
            at_genes = np.zeros((len(rows), n_traits))
            for at in chromosomes:
                origins = ancestral[at], haplotypes[at], mates
                haplotypes[at] = self._born(number, at, rows, causal[at], *origins)
                at_genes += _summed(haplotypes[at][:, :, 0], effects[at])
            sampled = random.standard_normal(at_genes.shape)
            if number:
                self.parents[rows] = self._starts[number - 1] + mates
                known = Ancestry(self.parents[: rows[-1] + 1]).sampling[rows, None]
                polygenic = polygenic[mates].mean(axis=1) + known**0.5 * sampled
            else:  # so that the founders have just the covariance that was asked for
                mean, polygenic = at_genes.mean(axis=0), sampled
                whitening = np.linalg.pinv(symmetric_root(np.atleast_2d(np.cov(at_genes.T))))
            at_genes = (at_genes - mean) @ whitening
            self.values[rows] = (
                (1 - POLYGENIC) ** 0.5 * at_genes + POLYGENIC**0.5 * polygenic
            ) @ root
            if number < self._options.n_generations - 1:
                records, merit = self._record(number, rows, random)
                yield records

    def _record(
        self, number: int, rows: np.ndarray, random: np.random.Generator
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """A generation's records, and what each animal's say of its first trait."""
        n_recorded, truth = self._options.n_generations - 1, self._truth
        n_groups = self._options.n_groups or math.ceil(self._n_records / _GROUP_SIZE)
        first, stop = (at * n_groups // n_recorded for at in (number, number + 1))
        count = (
            number + 1
        ) * self._n_records // n_recorded - number * self._n_records // n_recorded
        animal = np.sort(np.resize(random.permutation(len(rows)), count))
        group = random.permutation(count) % max(stop - first, 1)

        def normal(size: int, covariance: np.ndarray) -> np.ndarray:
            return random.standard_normal((size, len(covariance))) @ symmetric_root(covariance)

        values = (self.values[rows] + normal(len(rows), self.permanent))[animal]
        values += normal(count, truth.residual - self.permanent)
        values += 10 + random.standard_normal((group.max() + 1, values.shape[1]))[group]
        deviations = values[:, 0] - (np.bincount(group, values[:, 0]) / np.bincount(group))[group]
        counts = np.bincount(animal, minlength=len(rows))
        merit = np.bincount(animal, deviations, len(rows)) / (counts + truth.residual[0, 0])
        table = {"id": self.names[rows[animal]], "group": first + group + 1}
        return pd.DataFrame(table | dict(zip(truth.traits, values.T.round(4), strict=True))), merit

    def _choose_genotyped(self, random: np.random.Generator) -> np.ndarray:
        """At random among the last generations; perhaps up to half are the latest sires."""
        size, count = len(self.names), self._options.n_genotyped
        count = size // 5 if count is None else count
        sires = np.unique(self.parents[:, 0])[:0:-1][
            : count // 2 if self._options.genotype_sires else 0
        ]
        young = np.arange(max(min(int(self._starts[-3]), size - 2 * count), 0), size)
        others = random.permutation(np.setdiff1d(young, sires))[: count - len(sires)]
        return np.union1d(sires, others)

    def _ancestral(self, chromosome: int) -> np.ndarray:
        """Haplotypes x the chromosome's markers and causal loci."""
        n_markers, count = self._options.n_markers, self._options.n_chromosomes
        size = (chromosome + 1) * n_markers // count - chromosome * n_markers // count + _WORD
        random = np.random.default_rng([self._seed, 2, chromosome])
        liability = random.standard_normal((size, _ANCESTRAL))
        for locus in range(1, size):
            liability[locus] *= math.sqrt(1 - _LINKED**2)
            liability[locus] += _LINKED * liability[locus - 1]
        return special.ndtr(liability.T) < random.uniform(0.1, 0.9, size)

    def _born(
        self,
        number: int,
        chromosome: int,
        rows: np.ndarray,
        loci: np.ndarray,
        ancestral: np.ndarray,
        of_parents: np.ndarray,
        mates: np.ndarray,
    ) -> np.ndarray:
        """Rows x 2 x words, at these loci. An animal's meioses depend on neither argument."""
        random = np.random.default_rng([self._seed, 3, number, chromosome])
        own, size = rows - self._starts[number], int(np.diff(self._starts)[number])
        gaps = random.standard_exponential((size, 2, _MOST_CROSSOVERS), np.float32)[own]
        second_first = random.integers(0, 2, (size, 2, 1), np.uint8)[own].astype(np.uint64)
        if number == 0:
            of_parents = ancestral[random.integers(0, _ANCESTRAL, (2 * size, 2))]
            mates = 2 * own[:, None] + np.arange(2)
        crossovers = np.cumsum(gaps, axis=2) * ((loci[-1] + 1) / CHROMOSOME_MORGANS)
        before = np.searchsorted(loci, np.arange(loci[-1] + 2))
        turns = before[np.minimum(crossovers.astype(np.int64), loci[-1] + 1)]
        n_words = ancestral.shape[1]
        # For each turn, the loci from there on.
        onwards = _packed(np.arange(len(loci)) >= np.arange(len(loci) + 1)[:, None])
        result = np.empty((len(rows), 2, n_words), np.uint64)
        for tile in row_tiles(len(rows), n_words, TILE // 4):
            second = onwards[0] * second_first[tile]
            for turn in np.moveaxis(turns[tile], 2, 0):
                second ^= onwards[turn]
            pairs = of_parents[mates[tile]]
            result[tile] = (pairs[:, :, 0] & ~second) | (pairs[:, :, 1] & second)
        return result


def _causal(n_loci: int) -> np.ndarray:
    """Evenly spread among a chromosome's loci. The first and the last are two of them."""
    return np.arange(_WORD) * (n_loci - 1) // (_WORD - 1)


def _matings(merit: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Count x 2 rows of the last generation: its best males (the even rows) and females."""
    chosen = []
    for sex, share in enumerate((_SIRES, _DAMS)):
        order = np.argsort(-merit[sex::2] - 1e-9 * random.random(len(merit[sex::2])))
        best = 2 * order[: max(round(share * len(order)), _LEAST_SIRES)] + sex
        chosen.append(random.permutation(np.resize(best, count)))
    return np.column_stack(chosen)


def _packed(alleles: np.ndarray) -> np.ndarray:
    padded = np.pad(alleles, ((0, 0), (0, -alleles.shape[1] % _WORD)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view("<u8")


def _dosages(words: np.ndarray) -> np.ndarray:
    """64 loci x animals, from animals x 2 words."""
    octets = np.ascontiguousarray(np.ascontiguousarray(words, "<u8").view(np.uint8).T)
    bits = (octets[:, None] >> np.arange(8, dtype=np.uint8)[:, None]) & 1
    return bits[:8].reshape(_WORD, -1) + bits[8:].reshape(_WORD, -1)


def _summed(words: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Animals x traits, from animals x 2 words and the 64 loci's effects."""
    return _dosages(words).T.astype(np.float32) @ effects.astype(np.float32)
