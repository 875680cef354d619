"""One process's share of a fit: its marker feeds, and a shard of residuals for each thread."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np

from mvgs_dask.engine.footprint import ONE_BY_ONE
from mvgs_dask.engine.plan import Plan, Workload, feed_capacities
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import Step, Trial
from mvgs_dask.kernels.products import LINE_UNIT
from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.feed import Feed
from mvgs_dask.markers.schedule import Seed
from mvgs_dask.markers.sources import Source

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
ShardMethod = Callable[Concatenate[Shard, Arguments], Result]


class Team(Protocol):
    """Where the residuals live: one `Node`, or one on each worker of a cluster."""

    def begin(self, term: int, seed: Seed, rough: bool = False) -> None:
        """Start a pass over a term's blocks. Rough gradients are taken from its reference."""

    def gradient(self, step: Step | None) -> np.ndarray:
        """`Shard.gradient` for the next block."""

    def trial(self, effects: np.ndarray) -> Trial:
        """`Shard.trial` for the current block."""

    def total(
        self,
        method: ShardMethod[Arguments, Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """The sum over all shards of another of their methods, such as `Shard.reset`."""

    def run(
        self,
        function: Callable[Concatenate["Node", Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """The sum over all nodes of a function of them, such as `passes.spread`."""

    def close(self) -> None: ...


class Node:
    """`reserved` is the memory that the rest of the process will still take."""

    def __init__(
        self,
        sources: tuple[Source, ...],
        observations: Observations,
        plan: Plan,
        threads: int,
        reserved: float = 0,
    ) -> None:
        work = Workload.of(observations, sources)
        self.columns, self.n_columns = work.columns, observations.n_columns
        self.n_markers = [source.n_markers for source in sources]
        capacities = feed_capacities(work, sources, plan, threads, reserved)
        bounds = _line_ranges(work, observations, work.useful_threads(plan, threads))
        self.feeds = [
            Feed(source, work.lines, schedule, capacity, len(bounds) - 1)
            for source, schedule, capacity in zip(sources, plan.schedules, capacities, strict=True)
        ]
        self.pool = ThreadPoolExecutor(max(len(bounds) - 2, 1), "mvgs-sweep")

        def shard(first: int, stop: int) -> Shard:
            lines, line = work.lines[first:stop], observations.line
            part = observations.take((line >= lines[0]) & (line <= lines[-1]))
            return Shard(part, lines, first, work.columns, work.dense)

        # Each thread's part is a copy, so large ones are not made at once.
        each = map if work.n_observations >= ONE_BY_ONE else self.pool.map
        others = each(shard, bounds[1:-1], bounds[2:])
        self.shards = [shard(*bounds[:2]), *others]

    def begin(self, term: int, seed: Seed, rough: bool = False) -> None:
        self._blocks, self._rough_term = self.feeds[term].blocks(seed), term if rough else None

    def next_block(self) -> Block:
        """Of the pass that was begun."""
        return next(self._blocks)

    def gradient(self, step: Step | None) -> np.ndarray:
        self._block = self.next_block()
        if self._rough_term is not None:
            self._block = self._block.rough()
        return self.total(Shard.gradient, self._block, step, self._rough_term)

    def trial(self, effects: np.ndarray) -> Trial:
        return self.total(Shard.trial, self._block, effects)

    def total(
        self,
        method: ShardMethod[Arguments, Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        ours, *others = self.shards
        futures = [self.pool.submit(method, shard, *arguments, **keywords) for shard in others]
        return add_up([method(ours, *arguments, **keywords), *(each.result() for each in futures)])

    def run(
        self,
        function: Callable[Concatenate["Node", Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return function(self, *arguments, **keywords)

    def over_markers(self, term: int, rough: bool, effects: np.ndarray) -> None:
        """Each shard spreads `effects` (K x markers), block by block in stored order."""
        feed = self.feeds[term]

        def through(shard: Shard) -> None:
            for span in feed.spans():
                for markers, block in feed.runs(span, shard.place, rough):
                    own = np.array(effects[self.columns, markers], np.float32, order="C")
                    shard.spread(block, own, markers.start > 0)

        feed.fill_cache()
        self.total(through)

    def over_lines(
        self, term: int, rough: bool, sums: Callable[[Shard, Block], np.ndarray]
    ) -> Iterator[np.ndarray]:
        """The totals of `sums` (any x markers) for consecutive spans of a term's markers."""
        feed = self.feeds[term]

        def through(shard: Shard, span: range) -> np.ndarray:
            return np.hstack([sums(shard, own) for _, own in feed.runs(span, shard.place, rough)])

        feed.fill_cache()
        return (self.total(through, span) for span in feed.spans())

    def close(self) -> None:
        self.pool.shutdown()
        for feed in self.feeds:
            feed.close()


def add_up(results: Iterable[Any]) -> Any:
    """The sum of the shards' results; None if they give none."""
    return reduce(lambda total, part: None if total is None else total + part, results)


def _line_ranges(work: Workload, observations: Observations, threads: int) -> list[int]:
    """Bounds that give each thread equal work and some observations."""
    counts = np.bincount(observations.line, minlength=work.lines[-1] + 1)[work.lines]
    cumulative = np.cumsum(work.line_costs(counts))
    cuts = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, threads) / threads)
    bounds = [0]
    for cut in (np.rint(cuts / LINE_UNIT).astype(int) * LINE_UNIT).tolist():
        if counts[bounds[-1] : cut].any() and counts[cut:].any():
            bounds.append(cut)
    return [*bounds, len(work.lines)]
