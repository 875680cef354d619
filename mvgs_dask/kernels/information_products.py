"""Products with the Fisher information, node by node. See `estimators/mlgs/information.py`."""

import numpy as np

from mvgs_dask.kernels.jit import kernel


@kernel
def add_whole(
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
def add_factored(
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
