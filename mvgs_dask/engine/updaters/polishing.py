"""Cheap univariate solves along the directions of T in which a full sweep is slow.

A direction's slowness is 1 + the signal-to-noise ratio of one marker along it. With many lines,
or many correlated columns, that of the leading factor is tens of times the others'. Each direction
is a weighted ridge regression, (Z'W Z + ridge I) x = gradient, and takes a few passes of
preconditioned conjugate gradients: their number grows only as the root of the slowness.
"""

from collections.abc import Iterator

import numpy as np

from mvgs_dask.engine import passes
from mvgs_dask.engine.plan import Method, Plan, Workload, inner_cost
from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import Step
from mvgs_dask.engine.team import Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.engine.updaters.block_sweep import Basis, SweptTerm
from mvgs_dask.engine.updaters.rounding import Progress
from mvgs_dask.kernels import costs
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.markers.sample import SampleInverse
from mvgs_storage.stores.encoding import row_bytes

_MOST_DIRECTIONS = 40
_MOST_PASSES = 24
_BEST_RATE = 0.27  # linkage and the variances' own convergence leave this share of an error anyway
_PASSES_PER_ROOT = 1.0


def choose_passes(term: SweptTerm, basis: Basis, work: Workload, plan: Plan) -> np.ndarray:
    """Passes for each of the leading directions, descending, to converge in the least time."""
    source, block = term.source, term.schedule.block
    n_lines, n_columns = len(work.lines), len(basis.ridge)
    if source.orthogonal:
        return np.zeros(0, int)
    slowness = 1 + source.variances.mean() / basis.ridge[: _MOST_DIRECTIONS + 1]
    resident = plan.methods[term.index].resident
    reading = (costs.HELD_BYTE if resident else costs.READ_BYTE) * row_bytes(
        source.encoding, n_lines
    )
    per_step = reading + (costs.BLOCK + 2 * plan.latency) / block
    full = per_step + work.marker_cost + work.block_cost / block + inner_cost(block, n_columns)
    # Two readings of a file at a time cost as much as one of whole chunks; see `Feed.line_runs`.
    per_pass = (1 + resident) * reading + (2 * costs.BLOCK + plan.latency) / source.n_markers
    lines = n_lines + costs.EXACT * plan.methods[term.index].guide
    rates = np.clip(1 - 1 / slowness, _BEST_RATE, 1 - 1e-6)  # what a sweep leaves of an error
    # With more markers than lines, their variance lies in fewer directions.
    roots = np.sqrt(1 + (slowness - 1) * max(source.n_markers / n_lines, 1) ** 0.5)
    best, least = np.zeros(0, int), full / -np.log(rates[0])
    for rate in np.geomspace(_BEST_RATE, rates[0], 12):
        wanted = 1 + _PASSES_PER_ROOT * roots * np.log(rates / rate)
        counts = np.minimum(np.rint(wanted), _MOST_PASSES).astype(int)
        counts = counts[counts > 1]
        if not 0 < len(counts) <= _MOST_DIRECTIONS:
            continue
        batches = (counts[batch] for batch in batches_of(counts, work))
        widths = [(own > number).sum() for own in batches for number in range(own[0])]
        cost = sum(per_pass + lines * costs.dense_genotype(width) for width in widths)
        if (time := (full + cost) / -np.log(rate)) < least:
            best, least = counts, time
    return best


def batches_of(counts: np.ndarray, work: Workload) -> Iterator[slice]:
    """The directions that are polished together."""
    return row_tiles(len(counts), 1, work.sizes.polished)


def polish(
    team: Team,
    term: SweptTerm,
    basis: Basis,
    absorbed: AbsorbedEffects,
    batch: slice,
    counts: np.ndarray,
    guide: SampleInverse,
    method: Method,
) -> tuple[Step, Progress]:
    """Give the batch's directions so many passes. The step returned is still to be committed."""
    directions, ridge = basis.forward[:, batch].T, basis.ridge[batch]
    from_prior = ridge[:, None] * (basis.inverse[batch] @ term.effects.T)
    rough, reference = method.rough, term.course.rounding.reference
    task = term.index, directions.astype(np.float64), method.rough_sweeps
    gradient = team.run(passes.project, *task) - from_prior
    if reference is not None:
        gradient += directions @ reference.T
    change, searches = np.zeros((2, *gradient.shape))
    lengths, earlier, rounded = np.zeros(0), np.full(len(counts), np.inf), 0.0
    for number in range(counts[0]):
        count = int((counts > number).sum())
        left, search = gradient[:count], searches[:count]
        guided = guide.times(left, ridge[:count])
        reach = np.vecdot(left, guided)
        search *= _ratio(reach, earlier[:count])[:, None]
        search += guided
        along = term.index, lengths, search.astype(np.float32), rough
        if number + 1 < counts[0]:
            curved = team.run(passes.curve, *along) + ridge[:count, None] * search
            lengths, earlier = _ratio(np.vecdot(left, search), np.vecdot(search, curved)), reach
            left -= lengths[:, None] * curved
        else:
            prior = ridge[:count] * np.vecdot(search, search)
            lengths = _ratio(np.vecdot(left, search), team.run(passes.curvatures, *along) + prior)
        change[:count] += lengths[:, None] * search
        rounded += float(lengths**2 @ np.vecdot(search, search))
    found = team.total(Shard.unproject, lengths)
    gain = found.gain - float(np.vdot(from_prior, change))
    step = absorbed.step(gain, float(np.vecdot(change, change) @ ridge), found.trial)
    change = (step.length * change.T).astype(term.effects.dtype)
    for tile in row_tiles(*term.effects.shape):
        term.effects[tile] += np.dot(change[tile], directions)
    return step, Progress(step.length * gain, rough * step.length**2 * rounded)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
