"""The one pass over a term's markers that the variance updates need before the first sweep."""

from typing import NamedTuple

import numpy as np

from mvgs_dask.engine import passes
from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.team import Team
from mvgs_dask.engine.updaters.block_sweep import SweptTerm
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.terms import Term

_MEASURES_AT_ONCE = 500_000  # numbers in one exchange


class Measures(NamedTuple):
    """What the variance updates need of one term, for each column."""

    adjusted: np.ndarray  # Z'W M y: markers x K
    traces: np.ndarray  # tr(Z'W M Z)
    diagonals: np.ndarray | None  # of Z'W M Z: markers x K


def measure(
    team: Team, swept: SweptTerm, term: Term, adjustment: Adjustment, by_marker: bool
) -> Measures:
    """The diagonals are measured only `by_marker`.

    With very many fixed effects, the share of the traces that they take beyond the intercepts
    comes from random draws, since exact products would cost far more than the fit.
    """
    exact = adjustment.has_cheap_traces and not adjustment.intercepts_only
    adjusted = np.empty_like(swept.effects)
    diagonals = np.empty_like(swept.effects) if by_marker else None
    traces = np.zeros(adjusted.shape[1])
    team.total(Shard.begin_measuring)
    team.begin(swept.index, None)
    blocks, n_rows = swept.schedule.blocks(None), 3 * adjusted.shape[1]
    n_rows += len(adjustment.coefficients) if exact else 0
    at_once = max(_MEASURES_AT_ONCE // (n_rows * swept.schedule.block), 1)
    for first in range(0, len(blocks), at_once):
        some = blocks[first : first + at_once]
        markers, block = np.concatenate(some), team.run(passes.measure, len(some), by_marker, exact)
        adjusted[markers] = block.adjusted.T
        if block.fixed is None:
            explained = block.totals.astype(np.float64) ** 2 / adjustment.total_weights[:, None]
        else:
            explained = adjustment.explained(block.fixed)
        traces += block.squares.sum(axis=1, dtype=np.float64) - explained.sum(axis=1)
        if diagonals is not None:
            diagonals[markers] = np.maximum(block.squares - explained, 0).T
    if not by_marker:
        traces += team.total(Shard.weighted_norms)
    traces = np.maximum(traces, 0)
    if exact or adjustment.intercepts_only:
        return Measures(adjusted, traces, diagonals)
    left, centred = adjustment.sampled_traces(term)
    left /= np.maximum(centred, 1e-30)
    if diagonals is not None:
        diagonals *= left
    return Measures(adjusted, traces * left, diagonals)
