"""The loop of Xavier & Habier (2022): sweep, update the variances, check convergence."""

from collections.abc import Callable
from contextlib import closing
from typing import Protocol

import numpy as np

from mvgs_dask.cluster.actors import WorkerLost
from mvgs_dask.engine.checkpoints import Checkpoints, State
from mvgs_dask.estimators.monitor import Monitor
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.solver_setup import Setup, set_up
from mvgs_dask.estimators.spectral import saved_kinds
from mvgs_dask.estimators.updates.damping import paced
from mvgs_dask.estimators.updates.moments import PseudoExpectation
from mvgs_dask.estimators.updates.momentum import Accelerated
from mvgs_dask.estimators.updates.monte_carlo import MonteCarloReml
from mvgs_dask.estimators.updates.refreshing import Refreshed
from mvgs_dask.estimators.updates.update import VarianceUpdate
from mvgs_dask.model.variances import Variances
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import blas_threads

STAGE = "pegs"
_MOST_LOSSES = 5  # of workers, without a sweep's progress between them

Exact = Callable[[Variances], Solution | None]


class Iterative(Protocol):
    """What the loop needs of a solver of the mixed model equations."""

    def sweep(self, variances: Variances, number: int) -> None: ...

    @property
    def rounding_error(self) -> float: ...

    def sampled_values(self) -> np.ndarray: ...

    def state(self) -> State: ...


def iterate(
    solver: Iterative,
    update: VarianceUpdate,
    monitor: Monitor,
    variances: Variances,
    checkpoints: Checkpoints | None,
) -> Variances:
    """Go on from `variances` until the monitor is content or the sweeps run out."""
    while not monitor.finished:
        variances = update.for_sweep(variances, monitor.sweeps)
        solver.sweep(variances, monitor.sweeps)
        variances = update.next(variances, monitor.sweeps)
        monitor.record(solver.sampled_values(), variances, update, solver.rounding_error)
        if checkpoints and (checkpoints.due() or monitor.ran_out):
            checkpoints.save(STAGE, solver.state() | update.state(variances) | monitor.state())
    return variances


def solve(problem: Problem, watch_values: bool = True, exact: Exact | None = None) -> Solution:
    """Fit by sweeps, from the last checkpoint if there is one, and again if a worker is lost.

    Without `watch_values`, breeding values that sweeps find too slowly need not converge.
    `exact` gives the solution for any variances, and helps the sweeps on where they only creep.
    """
    checkpoints = problem.checkpoints or (Checkpoints(None, {}) if problem.run.client else None)
    state = checkpoints.load(STAGE) if checkpoints else None
    kinds = saved_kinds(problem, state) if state else None
    del state
    setup, monitor = set_up(problem, kinds), Monitor(problem, watch_values)
    update, losses, furthest = None, 0, 0
    # Our own threads share out the products; BLAS threads would fight them for the cores.
    with blas_threads(1), closing(setup.solver) as solver:
        while True:
            try:
                state = checkpoints.load(STAGE) if checkpoints else None
                setup.restore(state)
                update = update or _update_for(setup, exact)
                variances = update.restore(state)
                monitor.restore(state, update)
                if state is None:
                    setup.warm_start(variances)
                variances = iterate(solver, update, monitor, variances, checkpoints)
                return setup.solution(variances, update, monitor)
            except WorkerLost as error:
                losses = 1 if monitor.sweeps > furthest else losses + 1
                furthest = max(furthest, monitor.sweeps)
                if losses > _MOST_LOSSES:
                    raise InputError(f"Workers keep dying ({error}); check their memory.") from None
                problem.notes.warn("A worker was lost; the fit went on from its last checkpoint.")


def _update_for(setup: Setup, exact: Exact | None) -> VarianceUpdate:
    problem, solver = setup.problem, setup.solver
    if problem.known is not None:
        return VarianceUpdate(Variances({t.key: problem.known[t.key] for t in solver.model.terms}))
    moments = PseudoExpectation(problem, solver)
    if problem.model.method == "mlgs":
        update = MonteCarloReml(problem, solver, moments.constraints, moments)
        return paced(update, solver.model)
    accelerated = Accelerated(moments, solver.model)
    if exact is None:
        return accelerated

    def refresh(variances: Variances) -> None:
        if solution := exact(variances):
            setup.move_to(solution, variances)

    return Refreshed(accelerated, solver.model, refresh)
