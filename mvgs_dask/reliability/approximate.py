"""Reliabilities at any size, in time linear in the lines and without solving any equations.

MLGS's approximation gives the cavity C: what relatives leave unknown of an average line. Here it is
taken to each line. Together the relatives carry the K x K information X = sum_l (C[o, o] + N_l)^-1.
Along axes L with L L' = Sigma and L' X L = diag(x), the columns are independent, and the line's
learning curve gives the error e_i(x_k) on each. Lines fall into groups of relatives, and each group
has an X of its own, since its members' relatives may have been tried in other environments.
`own_records.py` then adds the line's own.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.cluster.vq import vq

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.estimators.problem import Cavity, Problem
from mvgs_dask.kernels.jit import kernel
from mvgs_dask.linalg.roots import quick_eigh
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.relationship import Relationship, genotypes_of
from mvgs_dask.reliability.exact import centring
from mvgs_dask.reliability.learning_curves import N_NODES, LearningCurves
from mvgs_dask.reliability.own_records import Approximation, OwnRecords
from mvgs_storage.common.resources import blas_threads
from mvgs_storage.stores.encoding import row_bytes

_SAMPLES = (400, 800)  # the least and most lines behind the learning curves
_SAMPLE_WORK = 1e10  # multiplications, up to which more than the least are taken
# Past so many multiplications, lines are related to the sample by only a part of the markers.
_RELATING_WORK, _LEAST_MARKERS = 2e11, 8000
_MOST_GROUPS = 32
_LINES_IN_A_GROUP = 10  # of the sample
_MOST_INFORMANTS = 1500  # lines that stand for all in X
_IN_A_PAIR = 128  # informants that are enough for a pair of columns
_WORK = 1e9  # multiplications for the groups' axes and for the informants
_RELATED_AT_ONCE = 1_000_000
_STREAM = 7  # keeps these draws apart from all else that comes from the same seed

# Some lines; for each term their relationships with the sample, and with themselves.
Related = tuple[slice, Sequence[np.ndarray], Sequence[np.ndarray]]


def _sample_size(problem: Problem) -> tuple[int, int]:
    """The lines in the sample, and the markers that relate each line to them."""
    n_lines = len(problem.design.lines)
    n_markers = sum(term.markers.n_markers for term in problem.relationships if term.markers)
    affordable = _SAMPLE_WORK / n_lines / (n_markers + _SAMPLES[1])
    return int(min(np.clip(affordable, *_SAMPLES), n_lines)), n_markers


def approximate_bytes(problem: Problem) -> float:
    """The peak memory of `approximate_variables`."""
    design, n_terms = problem.design, len(problem.relationships)
    n_lines, n_columns = len(design.lines), design.n_columns
    (n_sampled, n_markers), n_mixtures = _sample_size(problem), n_terms
    n_related, n_groups = n_sampled * n_lines, _group_count(n_columns, n_sampled)
    store = genotypes_of(problem.relationships)
    arrays = {
        "curves": 4 * n_lines * (N_NODES + 1) * n_mixtures * (3 if n_terms > 1 else 1),
        "precisions and reliabilities": 2 * 4 * n_lines * n_columns,
        "places and diagonals": 8 * n_lines * (4 + n_terms),
        "weights of a column's records": 6 * 8 * int(design.counts.max()),
        "axes of the groups": 8 * ((2 + 2 * n_terms) * n_groups + 6) * n_columns**2,
        "eigenvectors of the sample": 4 * n_mixtures * n_sampled**2,
        "calls of the sample": n_markers * row_bytes(store.encoding, n_sampled) if store else 0,
        "products of a run of lines": 4 * n_sampled * store.chunk_lines if store else 0,
        "tiles": 8 * (n_terms + 2) * min(_RELATED_AT_ONCE, n_related) + 4 * 8 * TILE,
    }
    return sum(arrays.values())


class Sample:
    """Lines with records, in groups of relatives, by which all other lines are judged."""

    def __init__(self, among: Sequence[np.ndarray], mixtures: np.ndarray, n_genetic: int) -> None:
        """`mixtures` x terms weights the terms' relationships; the first row makes the groups.

        The first `n_genetic` terms make the breeding value.
        """
        self._mixtures, self._genetic = mixtures, mixtures * (np.arange(len(among)) < n_genetic)
        self.n_kinds = 1 if n_genetic == len(among) else 3  # of curves, as in `Approximation`
        self.curves = [LearningCurves(_mixed(weights, among)) for weights in mixtures]

    def grouped(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Each sampled line's group, by k-means on the leading eigenvectors."""
        points = self.curves[0].vectors[:, -count:]
        points = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)
        centres = points[random.choice(len(points), count, replace=False)]
        for _ in range(8):
            group = np.unique(vq(points, centres)[0], return_inverse=True)[1]
            centres = _group_means(group).astype(np.float32) @ points
        return group

    def judge(
        self, tiles: Iterable[Related], group: np.ndarray, place: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Some lines, their G_ii, their curves, and how close they are to each group.

        `place` is each line's in the sample, or -1.
        """
        means, genetic = _group_means(group).astype(np.float32), self._genetic
        for tile, related, diagonals in tiles:
            own = np.array(diagonals)
            curves, shared = self._curves(self._mixtures, related, own, place[tile])
            if self.n_kinds > 1:
                ours = self._curves(genetic, related, own, place[tile])[0]
                others = self._curves(self._mixtures - genetic, related, own, place[tile])[0]
                curves = np.hstack([curves, np.maximum(curves + ours - others, 0) / 2, ours])
            sampled = np.flatnonzero(place[tile] >= 0)
            shared[place[tile][sampled], sampled] = 0
            yield tile, (genetic @ own).T, curves, (means @ shared**2).T + 1e-9

    def readings(self, eigenvalues: np.ndarray, counts: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Nodes x axes: the curves at the information `at`, among all the lines with records.

        Their relationships have so many of these eigenvalues (any x terms).
        """
        whole, genetic = (own @ eigenvalues.T for own in (self._mixtures, self._genetic))
        kinds = [(whole, whole), (whole, genetic), (genetic, genetic)][: self.n_kinds]
        blocks = (
            [
                own.reader(counts, values, one, two, at)
                for own, values, one, two in zip(self.curves, whole, *kind, strict=True)
            ]
            for kind in kinds
        )
        return np.vstack([linalg.block_diag(*own) for own in blocks])

    def _curves(
        self, weights: np.ndarray, related: Sequence[np.ndarray], own: np.ndarray, place: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the terms with these weights in each mixture; and the first one's relationships."""
        curves = np.empty((len(place), len(weights), N_NODES), np.float32)
        for number in reversed(range(len(weights))):
            shared = _mixed(weights[number], related, np.float32)
            shared -= shared.mean(axis=0)
            curves[:, number] = self.curves[number].of(shared, weights[number] @ own, place)
        return curves.reshape(len(place), -1), shared


def _mixed(weights: np.ndarray, parts: Sequence[np.ndarray], dtype: type = float) -> np.ndarray:
    total: np.ndarray = np.zeros(parts[0].shape, dtype)
    for weight, part in zip(weights, parts, strict=True):
        total += float(weight) * part
    return total


class _Terms:
    """The related terms' sum of Sigma (x) A, as one over as many mixtures of the relationships.

    A term has at least some share of the variance in every direction between the columns. Each
    mixture gives the others just that, and one term the rest.
    """

    def __init__(self, covariances: Sequence[np.ndarray], mean_diagonals: np.ndarray) -> None:
        parts = np.array(covariances) * mean_diagonals[:, None, None]
        self.root, least, self._shares = symmetric_root(parts.sum(axis=0)), np.zeros(1), None
        if len(parts) > 1:
            inverse = np.linalg.pinv(self.root, hermitian=True)
            shares = inverse @ parts @ inverse
            least = 0.999 * np.linalg.eigvalsh(shares)[:, 0].clip(0)
            self._shares = (shares - least[:, None, None] * np.eye(len(inverse))) / (
                1 - least.sum()
            )
        self.mixtures = (least + (1 - least.sum()) * np.eye(len(parts))) / mean_diagonals

    def loadings(self, axes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Groups x K x (K for each mixture), from the groups' eigenpairs of X against Sigma.

        A mixture's root blends the axes. Those with far different amounts must stay apart.
        """
        if self._shares is None:
            return self.root @ axes
        logs = np.log(np.maximum(amounts, 1e-9))[:, :, None]
        alike = np.exp(-((logs - logs.mT) ** 2))
        parts = (
            [symmetric_root(part) for part in axes.mT @ own @ axes * alike] for own in self._shares
        )
        return np.concatenate([self.root @ axes @ np.array(part) for part in parts], axis=2)


def _group_means(group: np.ndarray) -> np.ndarray:
    members = group == np.arange(group.max() + 1)[:, None]
    return members / members.sum(axis=1, keepdims=True)


def _group_count(n_columns: int, n_sampled: int) -> int:
    affordable = _WORK / (10 * n_columns**3)
    return max(int(min(_MOST_GROUPS, n_sampled / _LINES_IN_A_GROUP, affordable)), 1)


def approximate_variables(problem: Problem, variances: Variances, cavity: Cavity) -> xr.Dataset:
    """`reliability`, with what sums of columns and new lines need for theirs."""
    design, relationships = problem.design, problem.relationships
    random = np.random.default_rng([problem.run.seed, _STREAM])
    precision = record_precision(problem.model, variances)
    training = np.flatnonzero(precision.any(axis=1))
    n_sampled, n_markers = _sample_size(problem)
    n_sampled = min(n_sampled, len(training))
    rows = np.sort(random.choice(training, n_sampled, replace=False))
    means, diagonals = centring(relationships)
    terms = _Terms(variances.related, diagonals.mean(axis=1))
    among = [term.matrix(rows) for term in relationships]
    sample = Sample(among, terms.mixtures, len(variances.genetic))
    members = sample.grouped(_group_count(design.n_columns, len(rows)), random)

    n_lines = len(precision)
    place = np.full(n_lines, -1)
    place[rows] = np.arange(len(rows))
    diagonal = np.empty((n_lines, len(terms.mixtures)), np.float32)
    curves = np.empty((n_lines, sample.n_kinds * len(terms.mixtures) * N_NODES), np.float32)
    group = np.empty(n_lines, np.int8)
    relatives = _Relatives(precision, training, members.max() + 1, random)
    work = n_lines * n_sampled * n_markers
    every = max(int(min(work / _RELATING_WORK, n_markers / _LEAST_MARKERS)), 1)
    tiles = _related(relationships, rows, means, diagonals, every)
    for tile, diagonal[tile], curves[tile], closeness in sample.judge(tiles, members, place):
        group[tile] = closeness.argmax(axis=1)
        relatives.add(tile, closeness)
    if every > 1:  # fewer markers add noise that looks like kinship; the sample shows how much
        whole = [(slice(0, n_sampled), among, list(diagonals[:, rows]))]
        _, _, exact, _ = next(sample.judge(whole, members, np.arange(n_sampled)))
        curves += exact.mean(axis=0) - curves[rows].mean(axis=0)
        np.maximum(curves, 0, out=curves)
    del among

    line = np.zeros_like(variances.residual) if variances.line is None else variances.line
    own = OwnRecords(line, variances.residual)
    with blas_threads(1):
        information = terms.root @ relatives.information(own, cavity.covariance) @ terms.root
        amounts, axes = map(np.array, zip(*map(quick_eigh, information), strict=True))
        readings = [sample.readings(cavity.eigenvalues, cavity.counts, own) for own in amounts]
    found = Approximation(own, terms.loadings(axes, amounts), np.array(readings), sample.n_kinds)
    reliability = found.reliabilities(diagonal, curves, group, precision)
    pair = ("fitted_column", "fitted_column_2")
    return xr.Dataset(
        {
            "reliability": (("line", "column"), reliability, {"method": "approximate"}),
            "own_relationship": (("line", "mixture"), diagonal),
            "learning_curve": (("line", "node"), curves),
            "relatives_group": ("line", group),
            "record_precision": (("line", "fitted_column"), precision),
            "sample_line": ("sample", rows),
            "sample_group": ("sample", members),
            "sample_mixtures": (("mixture", "genetic_term"), terms.mixtures),
            "group_loadings": (("group", "fitted_column", "group_axis"), found.loadings),
            "group_readings": (
                ("group", "node", "group_axis"),
                found.readings,
                {"kinds": found.n_kinds},
            ),
            "own_noise": (("noise", *pair), np.array([line, variances.residual])),
        }
    )


def _related(
    relationships: tuple[Relationship, ...],
    rows: np.ndarray,
    means: np.ndarray,
    diagonals: np.ndarray,
    every: int,
) -> Iterator[Related]:
    lines = np.arange(len(means))

    def between(tile: slice, terms: Sequence[Relationship]) -> list[np.ndarray]:
        return [term.between(rows, lines[tile]) for term in terms]

    markers = relationships[0].markers
    if markers is None or len(means) * len(rows) <= _RELATED_AT_ONCE:
        for tile in row_tiles(len(means), len(rows), _RELATED_AT_ONCE):
            related = between(tile, relationships)
            if genotypes_of(relationships) is None:
                related[0] -= means[rows, None]
            yield tile, related, list(diagonals[:, tile])
        return
    # The sample lies all over the store, so its calls are read once, not for each tile.
    for run, products in markers.rough().between(rows, every):
        for part in row_tiles(run.stop - run.start, len(rows), _RELATED_AT_ONCE):
            tile = slice(run.start + part.start, run.start + part.stop)
            first = products[:, part] / np.float32(markers.total_variance)
            yield tile, [first, *between(tile, relationships[1:])], list(diagonals[:, tile])


def record_precision(model: MixedModel, variances: Variances) -> np.ndarray:
    """Lines x K sums of weights, less the part that fixed and random effects take of a record."""
    design = model.design
    precision = np.zeros((len(design.lines), design.n_columns), np.float32)
    for column in range(design.n_columns):
        span = design.span(column)
        weight = design.weight[span]
        kept = weight * (1 - len(design.fixed_names(column)) / len(weight))
        for term in model.of_kind("random"):
            levels = term.incidence.take(span).compact()[1].matrix().power(2)
            variance = variances[term.key][column, column] * term.relationship.mean_diagonal
            residual = max(variances.residual[column, column], 1e-12)
            taken = weight * (levels @ (variance / (levels.T @ weight * variance + residual)))
            kept *= np.maximum(1 - taken, 0)
        precision[:, column] = np.bincount(design.line[span], kept, len(precision))
    return precision


class _Relatives:
    """Each group's X. A few informants give its shape, and all lines its size in each column."""

    def __init__(
        self,
        precision: np.ndarray,
        training: np.ndarray,
        n_groups: int,
        random: np.random.Generator,
    ) -> None:
        self._precision, self._n_training = precision, len(training)
        n_columns = precision.shape[1]
        pairs = (np.count_nonzero(precision) / len(training)) ** 2  # of a line's columns
        affordable = max(_WORK / pairs / (n_columns + n_groups + 50), 30)
        enough = _IN_A_PAIR * n_columns**2 / pairs
        count = int(min(_MOST_INFORMANTS, affordable, enough, len(training)))
        chosen = random.choice(training, count, replace=False)
        unseen = np.flatnonzero(~precision[chosen].any(axis=0))
        self._informants = np.union1d(chosen, [precision[:, k].argmax() for k in unseen]).astype(
            int
        )
        self._closeness = np.empty((len(self._informants), n_groups))
        self._in_column, self._in_all = np.zeros((n_groups, n_columns)), np.zeros(n_groups)

    def add(self, tile: slice, closeness: np.ndarray) -> None:
        recorded = self._precision[tile] > 0
        self._in_column += closeness.T @ recorded
        self._in_all += closeness.T @ recorded.any(axis=1)
        inside = slice(*np.searchsorted(self._informants, [tile.start, tile.stop]))
        self._closeness[inside] = closeness[self._informants[inside] - tile.start]

    def information(self, own: OwnRecords, cavity: np.ndarray) -> np.ndarray:
        """Groups x K x K, once all lines are added."""
        precision, (n_groups, size) = self._precision[self._informants], self._in_column.shape
        counts = self._n_training * self._in_column / self._in_all[:, None]
        stretch = np.sqrt(counts / (self._closeness.T @ (precision > 0)))
        total = np.zeros((size, size, n_groups))
        for lines, columns, noise in own.noises(precision, len(cavity)):
            told = np.linalg.inv(cavity[columns[:, :, None], columns[:, None]] + noise)
            _add_told(total, columns, told, self._closeness[lines])
        return total.T * stretch[:, None] * stretch[:, :, None]


@kernel
def _add_told(
    total: np.ndarray, columns: np.ndarray, inverses: np.ndarray, closeness: np.ndarray
) -> None:
    """total (K x K x groups) += each line's matrix, in its columns, times its closeness."""
    for line in range(len(columns)):
        for one in range(columns.shape[1]):
            for other in range(columns.shape[1]):
                target = total[columns[line, one], columns[line, other]]
                for group in range(len(target)):
                    target[group] += inverses[line, one, other] * closeness[line, group]
