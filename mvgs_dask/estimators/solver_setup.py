"""From a problem to a solver: the route, the memory plan, and where the residuals live."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.cluster.actors import ClusterTeam, Traffic
from mvgs_dask.covariance.structure import principal_axes
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.engine.plan import Plan, Workload
from mvgs_dask.engine.shards.noise import Noise
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.solver import Solver
from mvgs_dask.engine.team import Node, Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.engine.updaters.block_sweep import SweptTerm
from mvgs_dask.estimators import spectral
from mvgs_dask.estimators.monitor import Monitor
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.sweep_memory import SweepMemory
from mvgs_dask.estimators.updates.update import Outcome, VarianceUpdate
from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.markers.layouts import new_cells
from mvgs_dask.markers.sources import Source
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.term_equations import TermEquations
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.relationship import GeneticEffects, Relationship
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import (
    least_cap,
    machine_cores,
    require,
)


@dataclass(frozen=True)
class Setup:
    """A problem's solver, and the way between its effects and the problem's relationships."""

    problem: Problem
    solver: Solver
    factors: tuple[spectral.Factor | None, ...]  # for each swept term; None on its markers
    plan: Plan
    traffic: Traffic | None

    def restore(self, state: State | None) -> None:
        """Take the solver back to a saved state, or to the start."""
        swept = self.solver.swept
        if state and any(state[f"effects_{t.index}"].shape != t.effects.shape for t in swept):
            raise InputError(
                "Cannot resume: the checkpoint was written on another route. Restore --memory and "
                "the cluster options, or use --overwrite in place of --resume to start afresh."
            )
        self.solver.restore(state)

    def warm_start(self, variances: Variances) -> None:
        """Begin from the problem's marker effects, if it has any."""
        start = self.problem.start_effects
        for relationship, factor, term in self._terms():
            if start is not None and (markers := relationship.markers):
                effects = factor.effects_for(markers.multiply(start)) if factor else start
                self.solver.start_from(term, effects, variances)

    def move_to(self, solution: Solution, variances: Variances) -> None:
        """Take the swept effects from a solution that was found in another way."""
        for (relationship, factor, term), own in zip(self._terms(), solution.effects, strict=True):
            target = factor.effects_for(relationship.values(own)) if factor else own.marker_effects
            self.solver.start_from(term, target - term.effects, variances)

    def solution(self, variances: Variances, update: VarianceUpdate, monitor: Monitor) -> Solution:
        """The result after the last sweep. The solver is closed, to free its memory."""
        problem, solver, starts = self.problem, self.solver, self.solver.adjustment.starts
        fixed, weighted_residuals = solver.finish(variances, problem.run.tolerance)
        outcome = update.conclude(variances)
        solver.close()
        effects = []
        for relationship, factor, term in self._terms():
            if factor is None:
                effects.append(GeneticEffects(term.effects))
                continue
            coefficients = factor.coefficients(term.effects, relationship.n_levels)
            fixed[starts[:-1]] -= factor.offsets(coefficients)
            effects.append(relationship.effects(coefficients))
        route = "spectral" if all(self.factors) else "markers"
        return Solution(
            variances=variances,
            effects=tuple(effects),
            fixed=tuple(np.split(fixed, starts[1:-1])),
            weighted_residuals=weighted_residuals,
            converged=monitor.converged,
            errors=tuple(monitor.errors),
            route="evd" if problem.model.route == "evd" else route,
            structure=outcome.structures[0].describe() if outcome.structures else "known",
            bent=outcome.bent,
            extras=_loadings(outcome, variances, problem.design.scale),
            details=self._details(monitor) | outcome.details,
        )

    def _terms(self) -> Iterator[tuple[Relationship, spectral.Factor | None, SweptTerm]]:
        return zip(self.problem.relationships, self.factors, self.solver.swept, strict=True)

    def _details(self, monitor: Monitor) -> dict[str, Any]:
        details: dict[str, Any] = {"block": self.plan.schedules[0].block}
        if monitor.seconds:
            full = self.solver.sweeper.full_sweep_seconds
            details["seconds_per_sweep"] = float(np.median(monitor.seconds))
            details["seconds_per_full_sweep"] = float(np.median(full))
        if self.traffic:
            details["cluster"] = self.traffic.per_sweep(len(monitor.seconds))
        return details


def _loadings(outcome: Outcome, variances: Variances, scale: np.ndarray) -> xr.Dataset:
    """Of a single genetic term with a factor structure."""
    if len(outcome.structures) != 1 or not (structure := outcome.structures[0]).n_factors:
        return xr.Dataset()
    loadings = structure.loadings(structure.parameters(variances.genetic[0]))
    return xr.Dataset(
        {"loadings": (("column", "factor"), principal_axes(loadings * scale[:, None]))}
    )


def set_up(problem: Problem, kinds: list[spectral.Kind] | None = None) -> Setup:
    """Choose the route, unless `kinds` give it, and plan the memory. No residuals are made yet."""
    design, run = problem.design, problem.run
    _check_route(problem)
    adjustment = Adjustment(design)
    observations, absorbed = _observations(problem, adjustment)
    lines, n_cells = observations.lines(), int(new_cells(design.line, design.starts).sum())
    related = problem.relationships
    kinds = kinds or [spectral.fastest_kind(problem, own, n_cells, len(lines)) for own in related]
    factors = tuple(
        None
        if kind == "markers"
        else spectral.factorise(problem, relationship, lines, n_cells, kind == "cholesky")
        for relationship, kind in zip(related, kinds, strict=True)
    )
    sources: tuple[Source, ...] = tuple(
        factor.source if factor else relationship.markers.source  # type: ignore[union-attr]
        for factor, relationship in zip(factors, problem.relationships, strict=True)
    )
    work, threads = Workload.of(observations, sources), run.threads or machine_cores()
    plan, reserved = _plan_within_memory(problem, work, sources, observations.n_fixed)
    traffic = Traffic() if run.client else None

    def assemble(held: Observations) -> Team:
        if traffic is not None:
            return ClusterTeam(run.client, sources, held, plan, traffic)
        return Node(sources, held, plan, threads, reserved)

    parts = problem.mixed_model, sources, adjustment, absorbed, observations
    solver = Solver(*parts, work, plan, assemble, run.seed, threads)
    return Setup(problem, solver, factors, plan, traffic)


def _check_route(problem: Problem) -> None:
    design, route = problem.design, problem.model.route
    if route in ("direct", "sparse", "pcg"):
        raise InputError(f"--route {route} belongs to --method reml.")
    if route == "markers" and not any(term.markers for term in problem.relationships):
        raise InputError("--route markers needs the additive kernel; leave --route out.")
    if route != "evd":
        return
    complete = design.n_observations == len(design.tested) * design.n_columns
    complete = complete and bool(new_cells(design.line, design.starts).all())
    if (
        not complete
        or design.fixed
        or problem.mixed_model.of_kind("random")
        or np.ptp(design.weight) > 0
    ):
        raise InputError(
            "--route evd needs one unweighted record of each tested line in every column, and no "
            "--fixed or --random. --route spectral takes any data."
        )


def _observations(problem: Problem, adjustment: Adjustment) -> tuple[Observations, AbsorbedEffects]:
    model, design = problem.mixed_model, problem.design
    terms = tuple(TermEquations(term, design) for term in model.of_kind("random"))
    n_traits = int(design.trait_codes.max()) + 1
    rank = n_traits if model.of_kind("line") else 0
    if rank and problem.known is not None:
        rank = max(rank, Noise.of(problem.known, design.env_codes).loadings.shape[1])
    correlated = len(np.unique(model.terms[-1].structure.groups())) < design.n_columns
    observations = Observations.of(adjustment, terms, correlated, rank)
    width = 1.0 if observations.absorbed is None else observations.absorbed.nnz / len(design.value)
    linked = n_traits if correlated or rank else 1
    return observations, AbsorbedEffects(observations.n_fixed, terms, width * linked)


def _plan_within_memory(
    problem: Problem, work: Workload, sources: tuple[Source, ...], n_fixed: int
) -> tuple[Plan, float]:
    """The plan, and the bytes that the process will take beside its node."""
    design, cap = problem.design, problem.run.memory
    n_random = len(problem.mixed_model.of_kind("random"))
    sizes = len(design.lines), int(design.counts.max()), n_fixed, n_random
    known = problem.known is not None
    memory = SweepMemory(work, sources, problem.model, problem.run, known, *sizes)
    # A larger cap takes a larger window, so the least cap that works is a fixed point.
    require(memory.needed(least_cap(memory.needed, cap)), cap, "This fit")
    plan = memory.plan(cap)
    return plan, memory.beside_node(plan) + loading_bytes()
