"""The Fisher information between the variance parameters, as products with it.

For changes X and Y in V it is tr(V^-1 X V^-1 Y) / 2. The approximation makes that a sum over
nodes, each a set of columns with a precision W: the bins of eigenvalues, plus the lines, less the
mean that both have counted; the contrasts between replicates; and the levels of each random term.
Each covariance is held as L L' + blocks, so a product can take K^2 operations and not K^3.
"""

from typing import NamedTuple

import numpy as np

from mvgs_dask.estimators.mlgs.approximation import Approximation
from mvgs_dask.estimators.mlgs.line_sample import Group, LineSample
from mvgs_dask.estimators.mlgs.parameters import Parameters, Parts
from mvgs_dask.kernels.jit import kernel
from mvgs_dask.linalg.roots import definite_inverse

_WHOLE_UP_TO = 4.0  # times the loadings and a block's width: columns up to which K^3 is quicker


class _Nodes(NamedTuple):
    """Their columns are in the order of the blocks."""

    columns: np.ndarray  # nodes x width
    counts: np.ndarray
    precisions: np.ndarray  # nodes x width x width
    of_loadings: np.ndarray  # nodes x loadings: the eigenvalue of each one's term
    of_blocks: np.ndarray  # nodes x (terms + 1); the last is for the residual of a line's mean


class Information:
    """At the approximation's last variances. `lines` need only be a rough sample."""

    def __init__(
        self, parameters: Parameters, approximation: Approximation, lines: LineSample | None
    ) -> None:
        self._parameters, layout = parameters, approximation.layout
        design, terms, (counts, related) = layout.design, layout.terms, approximation.spectrum
        self._loadings = loadings = np.ascontiguousarray(parameters.parts.loadings)
        size, precisions, of_term = (
            design.n_columns,
            approximation.precisions,
            parameters.loading_terms,
        )
        values = np.tile([*(float(term.by_line) for term in terms), 1], (len(counts), 1))
        values[:, : related.shape[1]] = related
        self._nodes: list[_Nodes] = []

        def add(group: Group, of_loadings: np.ndarray, of_blocks: np.ndarray) -> None:
            order = np.argsort(parameters.block[group.columns], axis=1, kind="stable")
            count, own = len(order), group.precisions
            if (np.diff(order) < 0).any():
                own = own[np.arange(count)[:, None, None], order[:, :, None], order[:, None]]
            tables = (
                np.broadcast_to(x, (count, x.shape[-1])).astype(float, "C")
                for x in (of_loadings, of_blocks)
            )
            columns = np.take_along_axis(group.columns, order, 1).astype(np.int64)
            self._nodes.append(
                _Nodes(columns, group.counts.astype(float), np.ascontiguousarray(own), *tables)
            )

        def whole(count: float, precision: np.ndarray) -> Group:
            return Group(np.arange(size)[None], np.array([count]), precision[None])

        of_bins = Group(np.tile(np.arange(size), (len(counts), 1)), counts, precisions)
        add(of_bins, values[:, of_term], values)
        shared, residual = approximation.line_covariances
        if lines is not None:  # they take each term's mean eigenvalue, weighted by its information
            diagonals = np.einsum("jkk->jk", precisions)
            weights = counts[:, None] * diagonals.mean(axis=1, keepdims=True)
            along = weights * (np.einsum("kf,jkf->jf", loadings, precisions @ loadings) + 1e-30)
            weights = counts * (diagonals**2).sum(axis=1)
            typical = (
                (along * values[:, of_term]).sum(axis=0) / along.sum(axis=0),
                weights @ values / weights.sum(),
            )
            for group in (
                *lines.invert(shared, residual)[0],
                whole(-counts.sum(), approximation.mean_precision),
            ):
                add(group, *typical)
        alone, cells = np.eye(len(terms) + 1), approximation.classes.in_column
        if (contrasts := design.counts - cells).any():
            root = np.outer(contrasts, contrasts) ** 0.25
            add(whole(1, definite_inverse(residual) * root), 0 * of_term, alone[-2])
        for term in approximation.in_fields:
            # With D levels of reliability r, the trace gives D r and the information is D r^2. As r
            # varies among them, that lies between (D r)^2 / D and D r.
            traces, index = approximation.field_traces[term.key], terms.index(term)
            explained = np.abs(traces.diagonal() * parameters.variances[term.key].diagonal()) + 1e-9
            root = (explained * np.maximum(approximation.n_levels[term.key], explained)) ** -0.125
            add(whole(1, traces * np.outer(root, root)), 0 * of_term, alone[index])
        share = np.sqrt(cells / design.by_column(design.weight))
        self._of_means = share[parameters.pairs[0]] * share[parameters.pairs[1]]
        self._width = len(self._of_means) / size + loadings.shape[1]
        self._pair = np.full((size, size), -1, np.int32)
        self._pair[parameters.pairs] = np.arange(len(self._of_means))

    @property
    def work(self) -> float:
        """Operations of one product."""
        widths = (min(own.columns.shape[1], _WHOLE_UP_TO * self._width) for own in self._nodes)
        pairs = zip(self._nodes, widths, strict=True)
        return sum(
            6.0 * own.precisions.size * width + 5e4 * len(own.counts) for own, width in pairs
        )

    def _is_whole(self, nodes: _Nodes) -> bool:
        return bool(nodes.columns.shape[1] <= _WHOLE_UP_TO * self._width)

    def times(self, directions: np.ndarray) -> np.ndarray:
        """F @ directions, for parameters x any."""
        loadings, blocks = self._parameters.push(directions.T)
        blocks = np.concatenate([blocks, blocks[:, -1:] * self._of_means], axis=1)
        changes = np.ascontiguousarray(loadings), blocks
        sums = np.zeros(loadings.shape), np.zeros(blocks.shape)
        for nodes in self._nodes:
            add = _add_whole if self._is_whole(nodes) else _add_factored
            add(*nodes, self._loadings, self._pair, *changes, *sums)
        sums[1][:, -2] += sums[1][:, -1] * self._of_means
        return self._parameters.pull(Parts(sums[0], sums[1][:, :-1])).T


@kernel
def _add_whole(
    columns: np.ndarray,
    counts: np.ndarray,
    precisions: np.ndarray,
    of_loadings: np.ndarray,
    of_blocks: np.ndarray,
    loadings: np.ndarray,
    pair: np.ndarray,
    d_loadings: np.ndarray,
    d_blocks: np.ndarray,
    out_loadings: np.ndarray,
    out_blocks: np.ndarray,
) -> None:
    """With X = dL L' + L dL' + d blocks and Y = W X W, add up Y L and the blocks of Y / 2."""
    size, rank = columns.shape[1], loadings.shape[1]
    own, change = np.empty((size, rank)), np.empty((size, rank))
    half, product, places = (
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty((size, size), np.int32),
    )
    for node in range(len(columns)):
        at, weights, count = columns[node], precisions[node], counts[node]
        has_loadings, terms = of_loadings[node].any(), np.flatnonzero(of_blocks[node])
        for a in range(size):
            for f in range(rank):
                own[a, f] = loadings[at[a], f] * of_loadings[node, f]
            for b in range(size):
                places[a, b] = pair[at[a], at[b]]
        for vector in range(len(d_blocks)):
            half[:] = 0
            if has_loadings:
                for a in range(size):
                    change[a] = d_loadings[vector, at[a]]
                np.dot(change, own.T, half)
            for term in terms:
                entries, share = d_blocks[vector, term], of_blocks[node, term] / 2
                for a in range(size):
                    for b in range(size):
                        if places[a, b] >= 0:
                            half[a, b] += share * entries[places[a, b]]
            np.dot(weights, half + half.T, product)
            np.dot(product, weights, half)
            if has_loadings:
                np.dot(half, own, change)
                for a in range(size):
                    for f in range(rank):
                        out_loadings[vector, at[a], f] += count * change[a, f]
            for term in terms:
                entries, share = out_blocks[vector, term], count * of_blocks[node, term] / 2
                for a in range(size):
                    for b in range(size):
                        if places[a, b] >= 0:
                            entries[places[a, b]] += share * half[a, b]


@kernel
def _add_factored(
    columns: np.ndarray,
    counts: np.ndarray,
    precisions: np.ndarray,
    of_loadings: np.ndarray,
    of_blocks: np.ndarray,
    loadings: np.ndarray,
    pair: np.ndarray,
    d_loadings: np.ndarray,
    d_blocks: np.ndarray,
    out_loadings: np.ndarray,
    out_blocks: np.ndarray,
) -> None:
    """The same, without forming X or Y."""
    size, rank = columns.shape[1], loadings.shape[1]
    first, stop = np.zeros(size, np.int64), np.zeros(size, np.int64)  # of each column's block
    own, change, mixed = np.empty((size, rank)), np.empty((size, rank)), np.empty((size, rank))
    for node in range(len(columns)):
        at, weights, count = columns[node], precisions[node], counts[node]
        for a in range(size):
            first[a] = first[a - 1] if a and pair[at[a - 1], at[a]] >= 0 else a
            own[a] = loadings[at[a]]
        for a in range(size - 1, -1, -1):
            stop[a] = stop[a + 1] if a + 1 < size and first[a + 1] == first[a] else a + 1
        width = (stop - first).max()
        blocks, band = np.zeros((size, width)), np.empty((width, size))
        has_loadings = rank > 0 and of_loadings[node].any()
        weighed = weights @ own if has_loadings else own
        inner = own.T @ weighed if has_loadings else np.empty((0, 0))
        moved = change
        for vector in range(len(d_blocks)):
            blocks[:] = 0
            for term in np.flatnonzero(of_blocks[node]):
                for a in range(size):
                    for b in range(first[a], stop[a]):
                        entry = d_blocks[vector, term, pair[at[a], at[b]]]
                        blocks[a, b - first[a]] += of_blocks[node, term] * entry
            _sandwich(weights, blocks, first, stop, band)
            if has_loadings:
                mixed[:] = 0
                for a in range(size):
                    for f in range(rank):
                        change[a, f] = d_loadings[vector, at[a], f] * of_loadings[node, f]
                    for b in range(first[a], stop[a]):
                        for f in range(rank):
                            mixed[a, f] += blocks[a, b - first[a]] * weighed[b, f]
                moved = weights @ change
                along = moved @ inner + weighed @ (change.T @ weighed) + weights @ mixed
                for a in range(size):
                    for f in range(rank):
                        out_loadings[vector, at[a], f] += count * of_loadings[node, f] * along[a, f]
                    for b in range(a, stop[a]):
                        for f in range(rank):
                            band[b - a, a] += (
                                moved[a, f] * weighed[b, f] + weighed[a, f] * moved[b, f]
                            )
            for term in np.flatnonzero(of_blocks[node]):
                for a in range(size):
                    for b in range(first[a], stop[a]):
                        entry = count * of_blocks[node, term] * band[abs(b - a), min(a, b)] / 2
                        out_blocks[vector, term, pair[at[a], at[b]]] += entry


@kernel
def _sandwich(
    weights: np.ndarray, blocks: np.ndarray, first: np.ndarray, stop: np.ndarray, band: np.ndarray
) -> None:
    """band[d, a] = (W S W)[a, a + d], for the block diagonal S whose rows are `blocks`."""
    width, size = band.shape
    band[:] = 0
    row = np.empty(size)
    for c in range(size):
        row[:] = 0
        for b in range(first[c], stop[c]):
            entry, other = blocks[c, b - first[c]], weights[b]
            for a in range(size):
                row[a] += entry * other[a]
        for d in range(width):
            out, left, right = band[d], weights[c], row[d:]
            for a in range(size - d):
                out[a] += left[a] * right[a]
