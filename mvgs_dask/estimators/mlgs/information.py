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
from mvgs_dask.kernels.information_products import add_factored, add_whole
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
        self,
        parameters: Parameters,
        approximation: Approximation,
        lines: LineSample | None,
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
        if (repeats := design.counts - cells).any():
            root = np.outer(repeats, repeats) ** 0.25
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
            add = add_whole if self._is_whole(nodes) else add_factored
            add(*nodes, self._loadings, self._pair, *changes, *sums)
        sums[1][:, -2] += sums[1][:, -1] * self._of_means
        return self._parameters.pull(Parts(sums[0], sums[1][:, :-1])).T
