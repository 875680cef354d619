"""Whole passes over a term's markers. `Team.run` makes each one a single exchange.

Their results add up over nodes. `term` is the index of a swept term.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mvgs_dask.engine.shards.projection import Projection
from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import BlockMeasures, Step, Trial
from mvgs_dask.engine.team import Node
from mvgs_dask.markers.feed import LineRuns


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
    node.over_markers(term, rough, effects.T)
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
    return _projected(node, term, rough, Projection.gradient)


def curve(
    node: Node, term: int, lengths: np.ndarray, searches: np.ndarray, rough: bool
) -> np.ndarray:
    """Go these lengths along the last searches, then give Z'W Z times each new one."""
    node.total(Shard.advance, lengths)
    return _projected(node, term, rough, partial(Projection.curve, searches=searches))


def curvatures(
    node: Node, term: int, lengths: np.ndarray, searches: np.ndarray, rough: bool
) -> np.ndarray:
    """As `curve`, for the last searches, of which x'Z'W Z x is enough: half the work."""
    node.total(Shard.advance, lengths)
    return _projected(node, term, rough, partial(Projection.curvatures, searches=searches))


def _projected(
    node: Node, term: int, rough: bool, method: Callable[[Projection, LineRuns], np.ndarray]
) -> np.ndarray:
    feed = node.feeds[term]
    feed.fill_cache()
    return node.total(lambda shard: method(shard.projection, feed.line_runs(shard.place, rough)))
