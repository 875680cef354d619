"""Whole passes over a term's markers. `Team.run` makes each one a single exchange.

Their results add up over nodes. `term` is the index of a swept term.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import BlockMeasures, Step, Trial
from mvgs_dask.engine.team import Node
from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.sources import aligned_zeros, padded


def measure(node: Node, n_blocks: int, by_marker: bool, fixed: bool) -> BlockMeasures:
    """`Shard.measure` for the next blocks of the pass that was begun, with rows for all columns."""
    parts = [
        node.total(Shard.measure, node.next_block(), by_marker, fixed) for _ in range(n_blocks)
    ]

    def joined(name: str) -> np.ndarray:
        own = np.hstack([getattr(part, name) for part in parts])
        result = np.zeros((node.n_columns, own.shape[1]), np.float32)
        result[node.columns] = own
        return result

    of_fixed = [part.fixed for part in parts if part.fixed is not None]
    by_column = joined("adjusted"), joined("totals"), joined("squares")
    return BlockMeasures(*by_column, np.hstack(of_fixed) if of_fixed else None)


def spread(node: Node, term: int, effects: np.ndarray, rough: bool) -> Trial:
    """Make Z @ effects (markers x K) the trial."""
    node.over_markers(term, rough, Shard.spread, effects.T, node.columns)
    return node.total(Shard.weigh_trial)


def gradients(node: Node, term: int, step: Step | None, rough: bool) -> np.ndarray:
    """Take a step, then give Z's (markers x K), or if `rough` Z'(s - s0)."""
    if step is not None:
        node.total(Shard.commit, step)
    result = np.zeros((node.n_markers[term], node.n_columns), np.float32)
    gradient, first = partial(Shard.gradient, step=None, term=term if rough else None), 0
    for own in node.over_lines(term, rough, gradient):
        result[first : first + own.shape[1], node.columns] = own.T
        first += own.shape[1]
    return result


def renew_reference(node: Node, term: int) -> np.ndarray:
    """Make the residuals the term's reference s0, and give Z's0 exactly."""
    node.total(Shard.keep_reference, term)
    return gradients(node, term, None, False)


def project(node: Node, term: int, directions: np.ndarray, rough: bool) -> np.ndarray:
    """Set up polishing's univariate problems. Returns their Z's, or if `rough` Z'(s - s0)."""
    node.total(Shard.project, directions, term if rough else None)
    return _over_lines(node, term, rough)


def curve(
    node: Node, term: int, lengths: np.ndarray, searches: np.ndarray, rough: bool
) -> np.ndarray:
    """Go these lengths along the last searches, then give Z'W Z times each new one."""
    if not node.feeds[term].has_line_runs:
        curvatures(node, term, lengths, searches, rough)
        return _over_lines(node, term, rough)
    node.total(Shard.advance, lengths)
    weights = np.hstack([shard.search_weights(len(searches)) for shard in node.shards])
    spread, curved = np.zeros_like(weights), np.zeros(searches.shape, np.float32)
    for run, read in node.feeds[term].line_runs():
        spread[:, run] = _curve_run(node, term, read, searches, weights[:, run], curved, rough)
    node.total(Shard.take_searches, spread)
    return curved


def _curve_run(
    node: Node,
    term: int,
    read: Callable[[int], tuple[slice, Block]],
    searches: np.ndarray,
    weights: np.ndarray,
    curved: np.ndarray,
    rough: bool,
) -> np.ndarray:
    """Z x for a run of lines, whose part of Z'W Z x is added. Threads share out the chunks."""
    n_lines, n_threads = weights.shape[1], len(node.shards)
    shape = len(searches), padded(n_lines)

    def spread(first: int) -> tuple[np.ndarray, list[tuple[slice, Block]]]:
        total, blocks = aligned_zeros(shape), []
        for markers, block in map(read, range(first, node.feeds[term].n_chunks, n_threads)):
            blocks.append((markers, block.rough() if rough else block))
            blocks[-1][1].sum_over_markers(searches[:, markers], total, add=True)
        return total, blocks

    def gather(blocks: list[tuple[slice, Block]]) -> None:
        for markers, block in blocks:
            curved[:, markers] += block.sum_over_lines(weighed)

    totals, shares = zip(*node.each(spread, range(n_threads)), strict=True)
    values, weighed = np.sum(totals, axis=0)[:, :n_lines], aligned_zeros(shape)
    np.multiply(values, weights, out=weighed[:, :n_lines])
    node.each(gather, shares)
    return np.asarray(values)


def curvatures(
    node: Node, term: int, lengths: np.ndarray, searches: np.ndarray, rough: bool
) -> np.ndarray:
    """As `curve`, for the last searches, of which x'Z'W Z x is enough: half the work."""
    node.total(Shard.advance, lengths)
    node.over_markers(term, rough, Shard.spread_searches, searches, slice(None))
    return node.total(Shard.weigh_searches, len(searches))


def _over_lines(node: Node, term: int, rough: bool) -> np.ndarray:
    return np.hstack(list(node.over_lines(term, rough, Shard.projected_gradient)))
