"""The block sweep over the markers, or over a factor of a relationship in their place.

It streams the genotypes, keeps the residuals in threads or on a cluster, and applies P to nothing
but the response that it is solving. `engine` holds its parts.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mvgs_dask.cluster.actors import ClusterTeam, Traffic
from mvgs_dask.design.weights import tempered_weights
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.engine.equations import SweptEquations
from mvgs_dask.engine.plan import Workload
from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.team import Node, Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.kernels import costs
from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.linalg.sequences import Trail
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.markers.sources import Source
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.term_equations import TermEquations
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.relationship import GeneticEffects
from mvgs_dask.solvers import spectral
from mvgs_dask.solvers.interface import (
    PER_NANOSECOND,
    SWEEP_REDUCTION,
    SWEEP_ROUTES,
    Effects,
    Plan,
    Solved,
    Solver,
    Task,
)
from mvgs_dask.solvers.sweep_memory import SweepMemory
from mvgs_storage.common.resources import blas_threads, least_cap, machine_cores, require

_TRADING = 4  # times the sweeps for each further term: effects on like relationships trade places
_TYPICAL_BLOCK = 256


class Sweep(Solver):
    @classmethod
    def plans(cls, task: Task, most_work: float) -> Iterator[Plan]:
        model, sizes = task.model, task.model.sizes
        related = [term.relationship for term in model.related]
        # A relationship with a sparse precision is far larger than its factor could be.
        if (
            not related
            or task.samples
            or model.has_components
            or any(own.has_precision and not own.independent for own in related)
        ):
            return
        if "spectral" not in task.routes and not any(own.markers for own in related):
            return
        if task.variances and not (
            set(task.routes) <= set(SWEEP_ROUTES) or suits_sweeps(model, task.variances)
        ):
            return
        ways = [spectral.fastest_kind(task, own) for own in related]
        kinds, setups, sweeps = (list(part) for part in zip(*ways, strict=True))
        if task.saved:  # its effects are of those kinds, whatever is faster now
            kinds = task.saved["kinds"].tolist()
        features = sum(
            own.markers.n_markers if own.markers and kind == "markers" else sizes.tested
            for own, kind in zip(related, kinds, strict=True)
        )
        width = _width(model)
        passing = costs.GENERAL_OBSERVATION * sizes.observations * width / 4
        sweep = (sum(sweeps) + passing * features / _TYPICAL_BLOCK) * _TRADING ** (len(kinds) - 1)
        sweep = PER_NANOSECOND * (sweep + costs.EIGEN * sizes.columns**3) + 1e8
        route = "markers" if "markers" in kinds else "spectral"
        words = "sweeps over " + (
            "the markers" if route == "markers" else "a factor of the kinship"
        )
        factors = (
            spectral.factor_bytes(sizes.tested, k == "cholesky") for k in kinds if k != "markers"
        )
        memory = sum(factors) + sizes.observations * (12 + 16 * width) + 150 * sizes.fixed
        finishing = -2 * np.log10(task.run.tolerance) * sweep
        setup, build = PER_NANOSECOND * sum(setups), partial(cls, task, kinds)
        yield Plan(route, words, setup, sweep, memory, build, False, finishing, on_workers=True)

    def __init__(self, task: Task, kinds: list[spectral.Kind]) -> None:
        """Plans its own memory. No residuals are made yet."""
        self.layout, self.task, self._kinds = task.layout, task, kinds
        model, run = task.model, task.run
        adjustment = Adjustment(model.design)
        observations, absorbed = _observations(task, adjustment)
        self.factors = [
            None
            if kind == "markers"
            else spectral.factorise(
                task, term.relationship, observations.lines(), kind == "cholesky"
            )
            for term, kind in zip(model.related, kinds, strict=True)
        ]
        sources: tuple[Source, ...] = tuple(
            factor.source if factor else term.relationship.markers.source  # type: ignore[union-attr]
            for factor, term in zip(self.factors, model.related, strict=True)
        )
        work, threads = Workload.of(observations, sources), run.threads or machine_cores()
        known = not model.terms[-1].structure.n_parameters()
        sizes = model.sizes.lines, int(model.design.counts.max()), observations.n_fixed
        terms, held = len(model.of_kind("random")), task.reserved - task.passing
        memory = SweepMemory(work, sources, run, known, task.by_marker, *sizes, terms, task.passing)

        # A larger cap takes a larger window, so the least cap that works is a fixed point.
        def needed(cap: int) -> float:
            return memory.needed(cap) + held

        require(needed(least_cap(needed, run.memory)), run.memory, "This fit")
        self._plan = plan = memory.plan(run.memory)
        reserved = memory.beside_node(plan) + loading_bytes() + held
        self._traffic = traffic = Traffic() if run.client else None

        def assemble(held: Observations) -> Team:
            if traffic is not None:
                return ClusterTeam(run.client, sources, held, plan, traffic)
            return Node(sources, held, plan, threads, reserved)

        parts = model, sources, adjustment, absorbed, observations
        self.equations = SweptEquations(*parts, work, plan, assemble, run.seed, threads)
        self._trail, self._n_sweeps, self._start = Trail(), 0, task.start_effects
        self._now: list[np.ndarray] = []

    def at(self, variances: Variances, reduction: float = SWEEP_REDUCTION) -> "Swept":
        equations = self.equations
        # Our own threads share out the products; BLAS threads would fight them for the cores.
        with blas_threads(1):
            self._warm_start(variances)
            self._before = self._now or self._products_of_effects()
            equations.sweep(variances, self._n_sweeps)
            self._now = self._products_of_effects()
            values = equations.sampled_values()
        self._n_sweeps += 1
        error = max(self._trail.error_after(values, values.size), equations.rounding_error)
        details: dict[str, object] = {
            "block": self._plan.schedules[0].block,
            "seconds_per_full_sweep": float(np.median(equations.sweeper.full_sweep_seconds)),
        }
        if self._traffic:
            details["cluster"] = self._traffic.per_sweep(self._n_sweeps)
        return Swept(self, variances, error if np.isfinite(values).all() else np.nan, details)

    def products(self, term: int) -> tuple[np.ndarray, np.ndarray]:
        """u'A^-1 u of a related term, before the last sweep and after it."""
        return self._before[term], self._now[term]

    def _products_of_effects(self) -> list[np.ndarray]:
        """Empty if the variances are known. In double precision: Sigma may be near singular."""
        totals = []
        for term, swept in zip(self.task.model.related, self.equations.swept, strict=True):
            if term.structure.n_parameters():
                tiles = (
                    swept.effects[at].astype(float)
                    for at in row_tiles(len(swept.effects), swept.effects.shape[1], 4 * TILE)
                )
                totals.append(np.asarray(sum(t.T @ t for t in tiles)) * swept.source.total_variance)
        return totals

    def shorten_trail(self) -> None:
        self._trail = Trail(self._trail.values[-1:])

    def suits(self, variances: Variances) -> bool:
        return suits_sweeps(self.task.model, variances)

    def state(self) -> State:
        own = {"kinds": self._kinds, "sweeps": self._n_sweeps, "values": self._trail.values}
        return self.equations.state() | {name: np.array(value) for name, value in own.items()}

    def restore(self, state: State | None) -> None:
        self.equations.restore(state)
        self._now = []
        self._trail = Trail(state["values"] if state else ())
        self._n_sweeps = int(state["sweeps"]) if state else 0
        self._start = None if state else self.task.start_effects

    def close(self) -> None:
        self.equations.close()

    def respond(self, response: np.ndarray) -> None:
        """Start afresh, with these values in the place of the records'."""
        self.equations.respond(np.asarray(response, float))
        self._trail, self._n_sweeps, self._start = Trail(), 0, None

    def _warm_start(self, variances: Variances) -> None:
        start, self._start = self._start, None
        terms = zip(self.task.model.related, self.factors, self.equations.swept, strict=True)
        for term, factor, swept in terms:
            if start is not None and (markers := term.relationship.markers):
                effects = factor.effects_for(markers.multiply(start)) if factor else start
                self.equations.start_from(swept, effects, variances)


class Swept(Solved):
    def __init__(self, solver: Sweep, variances: Variances, error: float, details: dict) -> None:
        super().__init__(solver.layout, variances, error, details)
        self._solver, self._equations = solver, solver.equations

    @cached_property
    def weighted_residuals(self) -> np.ndarray:
        return self._equations.weighted_residuals()

    def effects(self) -> Effects:
        equations, starts = self._equations, self._equations.adjustment.starts
        fixed, related = equations.fixed_effects(self._solver.task.run.tolerance), []
        for term, factor, swept in zip(
            self.layout.model.related, self._solver.factors, equations.swept, strict=True
        ):
            if factor is None:
                related.append(GeneticEffects(swept.effects))
                continue
            coefficients = factor.coefficients(swept.effects, term.relationship.n_levels)
            fixed[starts[:-1]] -= factor.offsets(coefficients)
            related.append(term.relationship.effects(coefficients))
        by_column = tuple(np.split(fixed, starts[1:-1]))
        return Effects(tuple(related), equations.weighted_residuals(), by_column)

    def predict(self, response: np.ndarray, accuracy: float) -> Effects:
        """The solver then holds this response, and the effects hold until the next call."""
        solver = self._solver
        solver.respond(response)
        for _ in range(solver.task.run.max_sweeps):
            if (solved := solver.at(self.variances)).error <= accuracy:
                break
        return solved.effects()._replace(fixed=(), converged=solved.error <= accuracy)

    def images(self, term: Term) -> np.ndarray:
        swept = self._equations.swept[self.layout.terms.index(term)]
        values = swept.sample.values(swept.effects)
        return np.linalg.solve(self._regular(term), values).T

    def squares(self, term: Term) -> np.ndarray:
        """From the effects u = A S Sigma, which are nearer their solution than A S from P y is."""
        if not term.is_related:
            return super().squares(term)
        inverse = np.linalg.inv(self._regular(term))
        return inverse @ self._solver.products(self.layout.terms.index(term))[1] @ inverse

    def unsettled(self, term: Term) -> float:
        before, now = self._solver.products(self.layout.terms.index(term))
        return abs(float(np.vdot(np.linalg.inv(self._regular(term)), now - before)))

    def rest(self) -> None:
        self._solver.shorten_trail()

    def _regular(self, term: Term) -> np.ndarray:
        covariance = self.variances[term.key]
        return covariance + 1e-6 * np.diag(covariance.diagonal() + 1e-6)


def suits_sweeps(model: MixedModel, variances: Variances) -> bool:
    """Sweeps creep where records are nearly exact: with h2 near 1, or a weight that dominates."""
    if model.has_components:
        return False
    return not model.is_nearly_exact(variances) and tempered_weights(model.design) is None


def _is_correlated(model: MixedModel) -> bool:
    return len(np.unique(model.terms[-1].structure.groups())) < model.design.n_columns


def _width(model: MixedModel) -> float:
    """Numbers that a step reads for each observation, beyond the plain form's."""
    design, sizes = model.design, model.sizes
    entries = sum(own.matrix.nnz for own in design.fixed) / sizes.observations
    entries += (
        sum(term.incidence.codes.size for term in model.of_kind("random")) / sizes.observations
    )
    width = entries + sizes.traits * _is_correlated(model)
    if width or len(model.of_kind("line")) > 1:
        width += 2 + 2 * sizes.traits * len(model.of_kind("line"))
    return width


def _observations(task: Task, adjustment: Adjustment) -> tuple[Observations, AbsorbedEffects]:
    model, design, n_traits = task.model, task.model.design, task.model.sizes.traits
    terms = tuple(TermEquations(term, design) for term in model.of_kind("random"))
    rank, parts = (
        n_traits * bool(model.of_kind("line")),
        [t.key.part for t in model.of_kind("line")],
    )
    interacts = any(part != "main" for part in parts)
    if parts == [""] and task.variances:  # a known line effect, of whatever form
        noise = Noise.of(task.variances, design.env_codes)
        rank, interacts = max(rank, noise.loadings.shape[1]), noise.specific is not None
    correlated = _is_correlated(model)
    observations = Observations.of(adjustment, terms, correlated, rank, interacts)
    width = 1.0 if observations.absorbed is None else observations.absorbed.nnz / len(design.value)
    linked = n_traits if correlated or rank else 1
    return observations, AbsorbedEffects(observations.n_fixed, terms, width * linked)
