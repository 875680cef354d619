"""Sizes of windows, blocks and caches, from the data's shape and the memory cap.

What decides the result (window and block) depends on the cap alone. What does not (the cache)
takes the memory that happens to be free.
"""

from dataclasses import dataclass

import numpy as np

from mvgs_dask.engine.footprint import Form, Sizes
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.kernels import costs
from mvgs_dask.kernels.emitter import INTEGERS
from mvgs_dask.markers.layouts import is_dense, new_cells
from mvgs_dask.markers.schedule import Schedule
from mvgs_dask.markers.sources import FactorMarkers, Source, n_chunks, padded, stride_bytes
from mvgs_storage.common.resources import headroom, machine_memory, require

_RESIDENT_BYTES = 256e6  # at most this many, and an eighth of the cap, are always held
_ROUGH_GENOTYPES = 4e6  # with fewer, the interpreter takes more time than the products
_TALL_LINES = 20_000
_MOST_GUIDE_LINES = 4096
_GUIDE_SWEEPS = 2  # whose products may take as long as making the preconditioner
_WINDOW_BYTES = 16e6
_THREAD_WORK = 1.5e5  # nanoseconds in a block step that make a further thread worth waking


@dataclass(frozen=True)
class Workload:
    """The shape of one process's observations."""

    lines: np.ndarray  # whose genotypes it holds
    columns: np.ndarray
    n_cells: int
    n_observations: int
    form: Form | None  # None for the plain one
    line_rank: int

    @classmethod
    def of(cls, observations: Observations, sources: tuple[Source, ...]) -> "Workload":
        lines = observations.lines()
        span = np.arange(lines[0] // 4 * 4, lines[-1] + 1)
        if holds_idle_lines(len(lines), len(span), sources):
            lines = span
        counts = np.diff(observations.starts)
        n_cells = int(new_cells(observations.line, observations.starts).sum())
        form = Form.of(observations), observations.line_rank
        return cls(lines, np.flatnonzero(counts), n_cells, int(counts.sum()), *form)

    @property
    def dense(self) -> bool:
        return is_dense(self.n_cells, len(self.columns), len(self.lines))

    @property
    def stored_cells(self) -> int:
        return padded(len(self.lines)) * len(self.columns) if self.dense else self.n_cells

    @property
    def marker_cost(self) -> float:
        """Of both products, for one marker."""
        per_line = self.n_cells / len(self.lines)
        return len(self.lines) * min(
            costs.dense_genotype(len(self.columns)), costs.sparse_genotype(per_line)
        )

    @property
    def block_cost(self) -> float:
        """Of the passes over the residuals in a block step."""
        width = self.form.width if self.form else 0
        general = costs.GENERAL_OBSERVATION * self.n_observations * width / 4
        return costs.CELL * self.stored_cells * (4 if self.line_rank else 1) + general

    def line_costs(self, counts: np.ndarray) -> np.ndarray:
        """The relative work for lines with these numbers of observations."""
        if self.dense:
            return np.ones(len(counts))
        return np.where(counts > 0, costs.sparse_genotype(0), 0) + 0.16 * counts

    def useful_threads(self, plan: "Plan", threads: int) -> int:
        step = self.marker_cost * min(s.block for s in plan.schedules) + self.block_cost
        return int(np.clip(step // _THREAD_WORK, 1, threads))

    @property
    def sizes(self) -> Sizes:
        cells = self.n_cells, self.stored_cells
        shape = len(self.lines), len(self.columns)
        return Sizes(self.n_observations, *cells, *shape, self.form, self.line_rank)


def holds_idle_lines(n_tested: int, n_spanned: int, sources: tuple[Source, ...]) -> bool:
    """Picking lines out of a chunk costs more than a few idle lines, if it is done often."""
    if any(isinstance(source, FactorMarkers) for source in sources):
        return False
    held = sum(_all_bytes(source, n_tested) for source in sources) <= _RESIDENT_BYTES
    return n_tested >= (0.9 if held else 0.25) * n_spanned


@dataclass(frozen=True)
class Method:
    """How one term is solved."""

    resident: bool  # whether all of its markers are held, whatever the cache
    rough: bool  # whether its polishing takes rough products
    rough_sweeps: bool  # whether its sweeps do too
    conjugate: bool  # whether conjugate steps take the place of block sweeps
    guide: int  # lines behind its preconditioner and its blocks' Gram matrices


@dataclass(frozen=True)
class Plan:
    schedules: tuple[Schedule, ...]  # for each term
    methods: tuple[Method, ...]  # for each term
    latency: float  # of one exchange with the shards
    memory: int | None
    tolerance: float


def make_plan(
    work: Workload,
    sources: tuple[Source, ...],
    memory: int | None,
    latency: float = 0,
    tolerance: float = 0,
) -> Plan:
    cap, n_lines = memory or machine_memory(), len(work.lines)
    block, schedules, methods = _block_size(work, latency), [], []
    for source in sources:
        held = isinstance(source, FactorMarkers) or (
            _all_bytes(source, n_lines) <= min(_RESIDENT_BYTES, cap / 8)
        )
        chunk = _chunk_bytes(source, n_lines)
        least = max(4, 2 * block // source.chunk_markers)
        window = min(int(np.clip(_WINDOW_BYTES // chunk, least, 16)), int(cap / 8 // chunk))
        window = n_chunks(source) if held else max(window, 1)
        schedules.append(Schedule(source.n_markers, source.chunk_markers, window, block))
        rough = INTEGERS and source.encoding == "packed"
        rough &= n_lines * source.n_markers >= _ROUGH_GENOTYPES
        conjugate = bool(latency) and n_lines >= max(_TALL_LINES, source.n_markers)
        guide = _guide_size(work, source, block, cap)
        methods.append(Method(held, rough, rough and work.dense, conjugate, guide))
    return Plan(tuple(schedules), tuple(methods), latency, memory, tolerance)


def _guide_size(work: Workload, source: Source, block: int, cap: int) -> int:
    """A larger sample saves passes, as long as making and using it cost little beside them."""
    size, n_markers = sample_size(block), source.n_markers
    while 2 * size <= min(len(work.lines) / 4, _MOST_GUIDE_LINES):
        making = 4 * size**2 * (n_markers * costs.MULTIPLY_ADD / 2 + 2 * size * costs.EIGEN)
        if (
            making > _GUIDE_SWEEPS * n_markers * work.marker_cost
            or guide_bytes(2 * size) > cap / 12
        ):
            break
        size *= 2
    return min(size, len(work.lines))


def guide_bytes(size: int) -> float:
    """The sample's Gram matrix, and twice as much while it is decomposed."""
    return 3 * 4.0 * size**2


def _block_size(work: Workload, latency: float) -> int:
    """Large blocks spread a step's fixed cost; small ones have cheaper, truer curvatures."""
    n_columns = len(work.columns)
    sizes = [64, 128, 256, 512, *[1024] * bool(latency)]
    sizes = [size for size in sizes if size <= max(64, work.n_cells / n_columns / 2)]
    fixed = costs.BLOCK + work.block_cost + 2 * latency
    return min(sizes, key=lambda size: fixed / size + inner_cost(size, n_columns))


def sample_size(block: int) -> int:
    """The least lines behind a block's Gram matrix."""
    return max(512, 2 * block)


def watched_size(block: int, n_columns: int) -> int:
    """Lines by whose values convergence is judged. With many columns a few show it."""
    return 128 if n_columns >= 50 else sample_size(block)


def inner_cost(block: int, n_columns: int) -> float:
    """Of the Gram matrix, the rotations and the inner pass, for one marker."""
    return costs.MULTIPLY_ADD * (block * (sample_size(block) / 2 + n_columns) + 3 * n_columns**2)


def least_bytes(work: Workload, sources: tuple[Source, ...], plan: Plan, threads: int) -> float:
    """What a node needs with the smallest cache."""
    chunks = (
        _least_capacity(source, schedule, work) * _chunk_bytes(source, len(work.lines))
        for source, schedule in zip(sources, plan.schedules, strict=True)
    )
    held, passing = work.sizes.held(threads), work.sizes.passing(threads)
    # Each thread has its sums of a polishing pass, and a run's while it adds them.
    sums = 3 * 4 * work.sizes.polished * max(s.n_markers for s in sources) * threads
    return sum(held.values()) + max(passing.values()) + sum(chunks) + sums


def feed_capacities(
    work: Workload, sources: tuple[Source, ...], plan: Plan, threads: int, reserved: float
) -> list[int]:
    """Chunks that each feed may hold."""
    needed = least_bytes(work, sources, plan, threads) + reserved
    if plan.latency:  # the driver has checked its own process
        require(needed, plan.memory, "Each worker of this fit")
    spare = max(0.8 * (headroom(plan.memory) - needed), 0) / len(sources)
    return [
        _least_capacity(source, schedule, work)
        + int(spare // _chunk_bytes(source, len(work.lines)))
        for source, schedule in zip(sources, plan.schedules, strict=True)
    ]


def _least_capacity(source: Source, schedule: Schedule, work: Workload) -> int:
    if isinstance(source, FactorMarkers) and len(source.lines) == len(work.lines):
        return 0  # its rows are shared
    return min(schedule.n_chunks, schedule.window)


def _chunk_bytes(source: Source, n_lines: int) -> int:
    return source.chunk_markers * stride_bytes(source.encoding, n_lines)


def _all_bytes(source: Source, n_lines: int) -> int:
    return n_chunks(source) * _chunk_bytes(source, n_lines)
