"""Whole passes over a term's markers. `Team.run` makes each one a single exchange.

Their results add up over nodes. `term` is the index of a swept term.
"""

import numpy as np

from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import BlockMeasures, Step, Trial
from mvgs_dask.engine.team import Node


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
    for markers, block in node.runs(term, rough):
        own = np.array(effects[markers, node.columns].T, np.float32, order="C")
        node.total(Shard.spread, block, own, markers.start > 0)
    return node.total(Shard.weigh_trial)


def gradients(node: Node, term: int, step: Step | None, rough: bool) -> np.ndarray:
    """Take a step, then give Z's (markers x K), or if `rough` Z'(s - s0)."""
    if step is not None:
        node.total(Shard.commit, step)
    result = np.zeros((node.n_markers[term], node.n_columns), np.float32)
    for markers, block in node.runs(term, rough):
        own = node.total(Shard.gradient, block, None, term if rough else None)
        result[markers, node.columns] = own.T
    return result


def renew_reference(node: Node, term: int) -> np.ndarray:
    """Make the residuals the term's reference s0, and give Z's0 exactly."""
    node.total(Shard.keep_reference, term)
    return gradients(node, term, None, False)


def project(node: Node, term: int, directions: np.ndarray) -> np.ndarray:
    """Set up polishing's univariate problems. Returns their exact Z's: directions x markers."""
    node.total(Shard.project, directions)
    return _over_lines(node, term, False)


def curve(
    node: Node, term: int, lengths: np.ndarray, searches: np.ndarray, rough: bool
) -> np.ndarray:
    """Go these lengths along the last searches, then give Z'W Z times each new one."""
    curvatures(node, term, lengths, searches, rough)
    return _over_lines(node, term, rough)


def curvatures(
    node: Node, term: int, lengths: np.ndarray, searches: np.ndarray, rough: bool
) -> np.ndarray:
    """As `curve`, for the last searches, of which x'Z'W Z x is enough: half the work."""
    node.total(Shard.advance, lengths)
    for markers, block in node.runs(term, rough):
        own = np.array(searches[:, markers], np.float32, order="C")
        node.total(Shard.spread_searches, block, own, markers.start > 0)
    return node.total(Shard.weigh_searches, len(searches))


def _over_lines(node: Node, term: int, rough: bool) -> np.ndarray:
    blocks = (block for _, block in node.runs(term, rough))
    return np.hstack([node.total(Shard.projected_gradient, block) for block in blocks])
