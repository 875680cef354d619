"""The mixed model equations, solved sweep by sweep wherever the residuals live."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.engine.measuring import Measures, measure
from mvgs_dask.engine.plan import Plan, Workload, watched_size
from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.shard import Shard
from mvgs_dask.engine.shards.sums import RecordProducts
from mvgs_dask.engine.team import Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.engine.updaters.block_sweep import SweptTerm
from mvgs_dask.engine.updaters.rounding import Rounding
from mvgs_dask.engine.updaters.swept import Sweeper
from mvgs_dask.markers.sample import Sample
from mvgs_dask.markers.sources import Source, StoredMarkers
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.standard_terms import MAIN
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.additive import effects_dtype


class SweptEquations:
    """Holds the effects, while a team holds the residuals; `assemble` makes one.

    Terms with a relationship between lines are swept, one from each of `sources`. Line effects
    are absorbed into the residuals' precision, and all other terms with the fixed effects.
    """

    def __init__(
        self,
        model: MixedModel,
        sources: tuple[Source, ...],
        adjustment: Adjustment,
        absorbed: AbsorbedEffects,
        observations: Observations,
        work: Workload,
        plan: Plan,
        assemble: Callable[[Observations], Team],
        seed: int,
        threads: int,
    ) -> None:
        self.model, self.adjustment, self.absorbed = model, adjustment, absorbed
        self._observations, self._assemble, self._plan = observations, assemble, plan
        self._related = model.related
        n_genotyped, tested = len(model.design.lines), observations.lines()
        self.swept, self._probes = [], []
        for index, (source, schedule) in enumerate(zip(sources, plan.schedules, strict=True)):
            n_columns = observations.n_columns
            sample = probe = Sample(source, tested, plan.methods[index].guide, seed)
            # Lines without records converge last, so convergence is judged on them too.
            watched = watched_size(schedule.block, n_columns)
            if isinstance(source, StoredMarkers) and len(tested) < 0.95 * n_genotyped:
                probe = Sample(source, np.arange(n_genotyped), watched, seed)
            elif watched < sample.n_lines:
                probe = Sample(source, tested, watched, seed)
            effects = np.zeros((source.n_markers, n_columns), effects_dtype(n_columns))
            key = self._related[index].key
            self.swept.append(SweptTerm(key, index, source, schedule, sample, effects))
            self._probes.append(probe)
        self.sweeper = Sweeper(work, plan, seed, threads)
        self._team: Team | None = None
        self._genetic = observations.genetic
        self._variances: Variances | None = None

    @property
    def team(self) -> Team:
        if self._team is None:
            self._team = self._assemble(replace(self._observations, genetic=self._genetic))
        return self._team

    def sweep(self, variances: Variances, number: int) -> None:
        """Move every effect toward the solution under these variances."""
        self._reweigh(variances)
        self.sweeper.sweep(self.team, self.swept, self._bases, self.absorbed, number)

    @property
    def rounding_error(self) -> float:
        """What rough products have left in the solution so far, relative to it."""
        return max((term.course.rounding.error for term in self.swept), default=0)

    def measure(self, term: SweptTerm, by_marker: bool) -> Measures:
        """One pass over a term's markers, for the variance updates."""
        return measure(self.team, term, self._related[term.index], self.adjustment, by_marker)

    def record_products(self) -> RecordProducts:
        """Of the weighted residuals with the adjusted records."""
        return self.team.total(Shard.products)

    def weighted_residuals(self) -> np.ndarray:
        """P y, with the absorbed effects settled."""
        self.absorbed.settle(self.team)
        size = self.model.design.n_observations
        return self.team.total(Shard.weighted_residuals).gathered(size, np.float32)

    def respond(self, values: np.ndarray) -> None:
        """Start afresh, with these values in the place of the records'."""
        self._observations = replace(self._observations, value=values)
        self.restore(None)

    def start_from(self, term: SweptTerm, effects: np.ndarray, variances: Variances) -> None:
        """Add these effects to a term's."""
        self._reweigh(variances)
        term.effects[:] += effects
        self.sweeper.recompute(self.team, self.swept, self.absorbed)
        if self._plan.methods[term.index].rough_sweeps:
            term.course.rounding.noise, term.course.rounding.last = np.inf, 0

    def sampled_values(self) -> np.ndarray:
        """Each swept term's values for a fixed sample of lines, by which to judge convergence."""
        pairs = zip(self._probes, self.swept, strict=True)
        return np.hstack([probe.values(term.effects) for probe, term in pairs])

    def fixed_effects(self, tolerance: float) -> np.ndarray:
        """Of all columns, given the swept terms."""
        self.absorbed.settle(self.team, reduction=tolerance, most_steps=1000)
        return self.adjustment.coefficients + self.absorbed.values[: self.absorbed.n_fixed]

    def state(self) -> State:
        size = self.model.design.n_observations
        return {
            **{f"effects_{term.index}": term.effects for term in self.swept},
            "nuisance": self.absorbed.values,
            "genetic_values": self.team.total(Shard.genetic_values).gathered(size, np.float32),
        }

    def restore(self, state: State | None) -> None:
        """Go back to a state, or to the start, with a new team."""
        self._disband()
        for term in self.swept:
            term.effects[:] = state[f"effects_{term.index}"] if state else 0
            # A Cholesky factor's rounding depends on the threads and the processor.
            inexact = self._plan.methods[term.index].rough or term.source.triangular
            term.course.rounding = Rounding.unknown() if state and inexact else Rounding()
            term.course.search = None
        self.absorbed.values[:] = state["nuisance"] if state else 0
        self._genetic = state["genetic_values"] if state else self._observations.genetic

    def close(self) -> None:
        self._disband()
        self.sweeper.close()

    def _reweigh(self, variances: Variances) -> None:
        if variances is self._variances:  # as when they are known
            return
        noise = Noise.of(variances, self._observations.env)
        information = self.absorbed.reweigh(self.team, variances, noise)
        self._bases = [self.sweeper.basis(t, information, variances[t.key]) for t in self.swept]
        self._variances = variances

    def _disband(self) -> None:
        if self._team is not None:
            self._team.close()
        self._team = self._variances = None


def line_products(term: Term, sums: RecordProducts, design: Design) -> np.ndarray:
    """The products of sums by line that belong to a line term, pooled as its parameters are."""
    products = sums.in_line if term.key == MAIN else sums.in_line_and_env
    assert products is not None
    if term.key == MAIN:
        traits = np.unique(design.trait_codes[term.columns])
        return products[np.ix_(traits, traits)]
    shared = term.structure
    return shared.pooled(products) if isinstance(shared, Shared) else np.diag(products.diagonal())
