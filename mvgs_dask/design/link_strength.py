"""How much the design of the trials can tell about the correlation between two environments.

A strength is the Fisher information on a genetic correlation near zero, so its unit is one line
whose value is known exactly in both, and a strength I leaves a standard error of 1 / sqrt(I).
It is taken at a heritability of one half for a plot, and so depends on no record's value.

Environments also inform each other through third ones, but five checks are five lines however
many trials hold them. So the environments are clustered into a tree, each branch's pooled records
are held against those of all the rest, and a pair is as strong as the weakest branch between them.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import compress, pairwise

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import linkage
from scipy.sparse.csgraph import connected_components

from mvgs_dask.design.design import Design
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed

WEAK = 8.0  # a standard error of 0.35: even the sign of a typical correlation is in doubt
_SAMPLED_LINES = 1024
_SAMPLED_ON_A_SIDE = 128
_TOGETHER = 8  # lines of one column that are sampled together, as its mean takes one of them
_TILE_CELLS = 2**18

# The relationships among ascending lines, at a mean diagonal of 1.
Kinship = Callable[[np.ndarray], np.ndarray]


def warn_of_weak_links(design: Design, kinship: Kinship | None, notes: Notes) -> None:
    """Name the columns that are cut off from the largest linked group of their trait."""
    trait = _trait_and_env(design)[0]
    peers = (trait[:, None] == trait) & ~np.eye(len(trait), dtype=bool)
    weak = peers & (link_strengths(design, kinship) < WEAK)
    if not weak.any():
        return
    group = connected_components(peers & ~weak, directed=False)[1]
    records, apart = np.bincount(group, design.counts)[group], np.zeros(len(group), bool)
    for code in np.unique(trait[weak.any(axis=1)]):
        main = group == group[np.argmax(records * (trait == code))]
        apart |= (trait == code) & ~(main & (main.sum() > 1))
    labels = list(compress(design.labels, apart))
    kind = "environments" if design.env_codes.any() else "columns"
    notes.warn(
        f"Weakly linked {kind}: {listed(labels)}. They have too few lines or "
        f"relatives in common with the other {kind} to tell their genetic correlations, so "
        "comparisons between their lines and others are uncertain."
    )


def _trait_and_env(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Codes for each column. The columns of a wide table stand for environments."""
    if not design.env_codes.any():
        return design.env_codes, np.arange(design.n_columns)
    return design.trait_codes, design.env_codes


def link_strengths(design: Design, kinship: Kinship | None, most: float = WEAK) -> np.ndarray:
    """K x K: each trait's links through shared lines and relatives; None means unrelated lines.

    Strengths above `most` are not told apart.
    """
    trait, env = _trait_and_env(design)
    relatives = _Relatives(design, env, kinship) if kinship else None
    pairs = np.full((design.n_columns,) * 2, most)
    for code in range(trait.max() + 1):
        columns = np.flatnonzero(trait == code)
        if len(columns) < 2:
            continue
        plots = _plots(design, columns)
        shared = sum(part.T @ part for part in map(_reliability, _tiles(plots)))
        branches = _branches(np.asarray(shared))
        strengths = _through_lines(plots, branches)
        if relatives and strengths.min() < most:
            branches = _branches(shared + relatives.similarity(plots))
            strengths = relatives.added(plots, branches, _through_lines(plots, branches), most)
        by_env = np.full((env.max() + 1,) * 2, most)
        by_env[np.ix_(env[columns], env[columns])] = _weakest_between(branches, strengths, most)
        pairs[columns] = by_env[np.ix_(env[columns], env)]
    return np.minimum(pairs, pairs.T)


def _plots(design: Design, columns: np.ndarray) -> sparse.csc_array:
    """Lines x columns: how many plots of the column's mean weight each cell holds.

    The columns are consecutive. Each observation is an entry, so the design's lines serve uncopied.
    """
    starts = design.starts[columns[0] : columns[-1] + 2]
    weights = design.weight[starts[0] : starts[-1]].astype(np.float32)
    for own in np.split(weights, starts[1:-1] - starts[0]):
        own /= own.mean()
    lines = design.line[starts[0] : starts[-1]]
    lines.flags.writeable = False  # SciPy could otherwise sum the replicates in place
    parts = weights, lines, (starts - starts[0]).astype(np.int32)
    return sparse.csc_array(parts, (len(design.lines), len(columns)))


def _tiles(plots: sparse.csc_array) -> Iterator[np.ndarray]:
    n_lines, size = plots.shape
    edges = np.append(np.arange(0, n_lines, max(_TILE_CELLS // size, 1)), n_lines).astype(np.int32)
    spans = pairwise(plots.indptr)
    bounds = np.array([at + np.searchsorted(plots.indices[at:stop], edges) for at, stop in spans])
    for (first, stop), (low, high) in zip(pairwise(edges), pairwise(bounds.T), strict=True):
        starts = np.append(0, np.cumsum(high - low))
        entries = np.arange(starts[-1]) + np.repeat(low - starts[:-1], high - low)
        parts = plots.data[entries], plots.indices[entries] - first, starts
        yield sparse.csc_array(parts, (stop - first, size)).toarray()


def _reliability(plots: np.ndarray) -> np.ndarray:
    return plots / (1 + plots)


def _branches(similarity: np.ndarray) -> np.ndarray:
    """Branches x columns: the members of each branch of a tree, without its root."""
    size, lengths = len(similarity), np.sqrt(similarity.diagonal())
    cosines = (similarity / np.outer(lengths, lengths))[np.triu_indices(size, 1)]
    members = list(np.eye(size, dtype=bool))
    # The root's two branches make the same cut, so the last merges but one suffice.
    for left, right, *_ in linkage(np.maximum(1 - cosines, 0), "average")[:-1].astype(int):
        members.append(members[left] | members[right])
    return np.array(members)


def _through_lines(plots: sparse.csc_array, branches: np.ndarray) -> np.ndarray:
    """The sum over lines of their reliability in a branch times that in the rest."""
    sums, squares = np.zeros((2, len(branches)))
    members = branches.T.astype(np.float32)
    for tile in _tiles(plots):
        tile = tile[np.count_nonzero(tile, axis=1) > 1]
        both = _reliability(tile @ members) * _reliability(tile @ (1 - members))
        sums += both.sum(axis=0)
        squares += (both**2).sum(axis=0)
    return np.maximum(sums - squares / np.maximum(sums, 1e-30), 0)  # the means take one line


def _weakest_between(branches: np.ndarray, strengths: np.ndarray, most: float) -> np.ndarray:
    result = np.full((branches.shape[1],) * 2, most)
    for inside, strength in zip(branches, strengths, strict=True):
        if strength < most:
            cut = np.ix_(inside, ~inside)
            result[cut] = np.minimum(result[cut], strength)
    return np.minimum(result, result.T)


class _Relatives:
    """The links through different but related lines, from a sample of each environment's."""

    def __init__(self, design: Design, env: np.ndarray, kinship: Kinship) -> None:
        self._design, self._env, self._kinship = design, env, kinship

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Lines in random order, and their relationships."""
        design, n_envs = self._design, self._env.max() + 1
        order = np.random.default_rng(0).permutation(len(design.lines))
        quota = int(np.clip(_SAMPLED_LINES // n_envs, 2, _SAMPLED_ON_A_SIDE))
        places = np.argsort(order)
        drawn = [
            np.unique(places[design.line[design.span(k)]])[:quota] for k in range(len(self._env))
        ]
        lines = order[np.unique(np.concatenate(drawn))]
        ranks = np.argsort(np.argsort(lines))
        return lines, self._kinship(np.sort(lines))[np.ix_(ranks, ranks)]

    def similarity(self, plots: sparse.csc_array) -> np.ndarray:
        """Columns x columns: the squared relationships between their lines, summed."""
        lines, kinship = self._sample
        sampled = _reliability(plots[lines].toarray())
        squares = kinship**2
        np.fill_diagonal(squares, 0)
        return np.asarray(sampled.T @ squares @ sampled)

    def added(
        self, plots: sparse.csc_array, branches: np.ndarray, given: np.ndarray, most: float
    ) -> np.ndarray:
        """`given` + tr(P_a G_ab P_b G_ba), over the lines that only one side of a branch has."""
        lines, kinship = self._sample
        sampled, strengths = plots[lines].toarray(), given.copy()
        for index in np.flatnonzero(given < most):
            inside = branches[index]
            has = [plots @ side.astype(np.float32) > 0 for side in (inside, ~inside)]
            (rows, left), (others, right) = (
                self._precision(sampled * side, own[lines], int(own.sum()) - int(side.sum()))
                for side, own in ((inside, has[0] & ~has[1]), (~inside, has[1] & ~has[0]))
            )
            strengths[index] += ((left.T @ kinship[np.ix_(rows, others)] @ right) ** 2).sum()
        return strengths

    def _precision(
        self, plots: np.ndarray, own: np.ndarray, freedom: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the sample, and a root of REML's P for them as if all `freedom` were there.

        More lines multiply the information. They also lengthen the directions that lines have in
        common, and those cannot be known more than exactly.
        """
        rows = np.flatnonzero(own)
        home = plots[rows].argmax(axis=1)
        order = np.argsort(home, kind="stable")
        place = np.arange(len(rows)) - np.searchsorted(home[order], home[order])
        chosen = order[np.argsort(place // _TOGETHER, kind="stable")][:_SAMPLED_ON_A_SIDE]
        rows, same = rows[chosen], home[chosen, None] == home[chosen]
        centring = np.eye(len(rows)) - same / same.sum(axis=1)
        kept = round(centring.trace())
        if not kept:
            return rows, np.zeros((len(rows), 0))
        variance = self._sample[1][np.ix_(rows, rows)] + np.diag(1 / plots[rows].sum(axis=1))
        values, vectors = np.linalg.eigh(centring @ variance @ centring)
        values, vectors = np.maximum(values[-kept:], 1e-12), vectors[:, -kept:]
        times = max(freedom / kept, 1)
        values += np.maximum(values - values.mean(), 0) * (times - 1)
        return rows, vectors * np.sqrt(times / values)
