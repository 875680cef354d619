"""How the terms on markers, or on eigenvectors in their place, move in one sweep."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mvgs_dask.engine import passes
from mvgs_dask.engine.plan import Plan, Workload
from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import Step
from mvgs_dask.engine.team import Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.engine.updaters.block_sweep import Basis, SweptTerm, sweep
from mvgs_dask.engine.updaters.conjugate_steps import conjugate_steps
from mvgs_dask.engine.updaters.polishing import batches_of, choose_passes, polish
from mvgs_dask.engine.updaters.rounding import Progress
from mvgs_dask.markers.sample import SampleInverse


class Sweeper:
    """For each term a block sweep and its polishing, or else conjugate steps."""

    def __init__(self, work: Workload, plan: Plan, seed: int, threads: int) -> None:
        self._work, self._plan, self._seed = work, plan, seed
        in_parallel = plan.latency or work.useful_threads(plan, threads) > 1
        self._helper = ThreadPoolExecutor(1, "mvgs-gram") if in_parallel else None
        self._guides: dict[int, SampleInverse] = {}
        self.full_sweep_seconds: list[float] = []  # without polishing

    def basis(self, term: SweptTerm, information: np.ndarray, covariance: np.ndarray) -> Basis:
        return Basis.of(information, covariance / term.source.total_variance, term.effects.dtype)

    def sweep(
        self,
        team: Team,
        terms: Sequence[SweptTerm],
        bases: Sequence[Basis],
        absorbed: AbsorbedEffects,
        number: int,
    ) -> None:
        """Move the absorbed effects and then each term's toward the solution."""
        drifted = any(term.course.rounding.drift_is_due(self._plan.tolerance) for term in terms)
        if drifted:
            self.recompute(team, terms, absorbed)
        absorbed.settle(team)
        for term, basis in zip(terms, bases, strict=True):
            rounding = term.course.rounding
            if self._plan.methods[term.index].rough_sweeps and (drifted or rounding.noise_is_due()):
                rounding.reference = None  # frees its memory first
                rounding.reference = team.run(passes.renew_reference, term.index)
            self._improve(team, term, basis, absorbed, number)

    def recompute(self, team: Team, terms: Sequence[SweptTerm], absorbed: AbsorbedEffects) -> None:
        """Make g exactly that of the terms' effects. `absorbed.settle` must follow."""
        team.total(Shard.forget_genetic)
        for term in terms:
            trial = team.run(passes.spread, term.index, term.effects, False)
            team.total(Shard.commit, Step(1.0, np.zeros_like(absorbed.values)))
            rounding = term.course.rounding
            rounding.drift, rounding.size = 0, max(rounding.size, trial.curvature)

    def close(self) -> None:
        self._guides = {}
        if self._helper:
            self._helper.shutdown()

    def _improve(
        self, team: Team, term: SweptTerm, basis: Basis, absorbed: AbsorbedEffects, number: int
    ) -> None:
        index, method, progress = term.index, self._plan.methods[term.index], Progress()
        rough, task = method.rough_sweeps, (team, term, basis, absorbed)
        counts = choose_passes(term, basis, self._work, self._plan)
        for repeat in range(term.source.repeats):
            started, seed = time.perf_counter(), (self._seed, number, index, repeat, 1)
            if method.conjugate:
                step, made = conjugate_steps(*task, self._guide(term), rough)
            else:
                step, made = sweep(*task, seed, self._helper, rough)
            self.full_sweep_seconds.append(time.perf_counter() - started)
            for batch in () if method.conjugate else batches_of(counts, self._work):
                team.total(Shard.commit, step)
                step, polished = polish(*task, batch, counts[batch], self._guide(term), method)
                made += polished
            away, whole = team.total(Shard.conclude, step, index if rough else None)
            progress += made
        if method.rough:
            variance = float(term.source.variances.mean())
            term.course.rounding.record(progress, variance, away / whole if whole else 0)

    def _guide(self, term: SweptTerm) -> SampleInverse:
        if term.index not in self._guides:
            self._guides[term.index] = SampleInverse(term.sample)
        return self._guides[term.index]
