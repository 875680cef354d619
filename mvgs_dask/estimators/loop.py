"""The loop of Xavier & Habier (2022): improve the solution, update the variances, check both."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mvgs_dask.cluster.actors import WorkerLost
from mvgs_dask.engine.checkpoints import Checkpoints, State
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.choosing import choose
from mvgs_dask.solvers.interface import LIKELIHOOD_ROUTES, Plan, Solved, Solver, Task
from mvgs_storage.common.errors import InputError

STAGE = "sweeps"
_MOST_LOSSES = 5  # of workers, without a sweep's progress between them
_PROGRESS_SECONDS = 2.0
_A_MOMENT = 3e9  # operations


class VarianceUpdate:
    """Holds the `variances` where they are. Subclasses estimate them."""

    keeps_solver = False  # whether it needs the solver that it was made with, to the end

    def __init__(self, variances: Variances) -> None:
        self.variances = variances

    def step(self, solved: Solved) -> float:
        """Update `variances` from the solution under them. Returns the relative error left."""
        return solved.error

    def state(self) -> State:
        """What `restore` needs."""
        return {}

    def restore(self, state: State | None) -> None:
        """Go back to a saved state, or to the start."""

    def conclude(self, solution: Solution) -> Solution:
        """Add what there is to say of the final variances, and warn of what is unusual."""
        return solution


def solve_known(problem: Problem) -> Solution:
    """The best linear predictions under the problem's known variances."""
    assert (known := problem.known) is not None
    return iterate(problem, problem.task(patience=_A_MOMENT), lambda _: VarianceUpdate(known))


def iterate(
    problem: Problem,
    task: Task,
    update_for: Callable[[Solver], VarianceUpdate],
    plan: Plan | None = None,
) -> Solution:
    """Go on until the error is within the tolerance or the sweeps run out.

    It starts from the last checkpoint if there is one, and goes back to it if a worker is lost.
    Without a `plan`, the best solver for the task is chosen.
    """
    try:
        with _Loop(problem, task, plan) as loop:
            return loop.solution(update_for)
    except np.linalg.LinAlgError as error:
        raise broke_down(str(error)) from None


def broke_down(cause: str) -> InputError:
    return InputError(
        f"The fit broke down ({cause}). Look for traits or terms that repeat each other, or for "
        "extreme weights."
    )


def announce(problem: Problem, plan: Plan) -> None:
    """Say which solver is used, and warn if it leaves a cluster idle."""
    problem.say(f"Route {plan.route}: {plan.words}.")
    if problem.run.client is not None and not plan.on_workers:
        problem.notes.warn(
            f"The workers stay idle: route {plan.route} runs in this process, where --threads "
            "speeds it up. Workers share out only products with a store's genotypes."
        )


class _Loop:
    def __init__(self, problem: Problem, task: Task, plan: Plan | None) -> None:
        self._problem, self._run = problem, problem.run
        self._checkpoints = problem.checkpoints or (
            Checkpoints(None, {}) if self._run.client else None
        )
        if saved := self._load():
            task = replace(task, routes=(str(saved["route"]),), saved=saved)
        self._task, self._errors, self._seconds = (
            replace(task, saved=None),
            list[float](),
            list[float](),
        )
        self._take(plan or choose(task))
        self._started = self._shown = time.perf_counter()

    def __enter__(self) -> "_Loop":
        return self

    def __exit__(self, *_: object) -> None:
        self._solver.close()

    def solution(self, update_for: Callable[[Solver], VarianceUpdate]) -> Solution:
        update, losses, furthest = None, 0, 0
        while True:
            try:
                self._solver.restore(state := self._load())
                update = update or update_for(self._solver)
                update.restore(state)
                self._errors = state["errors"].tolist() if state else []
                if state:
                    self._problem.say(f"Resuming after sweep {len(self._errors)}.")
                del state
                return self._finish(update)
            except WorkerLost as error:
                losses = 1 if len(self._errors) > furthest else losses + 1
                furthest = max(furthest, len(self._errors))
                if losses > _MOST_LOSSES:
                    raise InputError(f"Workers keep dying ({error}); check their memory.") from None
                self._problem.notes.warn(
                    "A worker was lost; the fit went on from its last checkpoint."
                )

    def _finish(self, update: VarianceUpdate) -> Solution:
        errors, checkpoints, converged = self._errors, self._checkpoints, False
        while not converged:
            if not (update.keeps_solver or self._solver.suits(update.variances)):
                self._solver.close()
                self._take(choose(replace(self._task, routes=LIKELIHOOD_ROUTES)))
            started = time.perf_counter()
            solved = self._solver.at(update.variances)
            if np.isnan(solved.error):
                raise broke_down(f"in sweep {len(errors) + 1}")
            errors.append(update.step(solved))
            self._seconds.append(time.perf_counter() - started)
            converged = errors[-1] <= self._run.tolerance
            ran_out = not converged and len(errors) >= self._run.max_sweeps
            self._show_progress(converged)
            if checkpoints and not converged and (ran_out or checkpoints.due()):
                own = {"errors": np.array(errors), "route": np.array(self._route)}
                checkpoints.save(STAGE, self._solver.state() | update.state() | own)
            if ran_out:
                break
        details = solved.details | {"seconds_per_sweep": float(np.median(self._seconds))}
        solution = Solution(
            update.variances, solved.effects(), converged, tuple(errors), self._route
        )
        self._solver.close()
        return update.conclude(replace(solution, details=details))

    def _take(self, plan: Plan) -> None:
        announce(self._problem, plan)
        self._solver, self._route = plan.build(), plan.route

    def _load(self) -> State | None:
        return self._checkpoints.load(STAGE) if self._checkpoints else None

    def _show_progress(self, converged: bool) -> None:
        now, count = time.perf_counter(), len(self._errors)
        if len(self._seconds) == 1 or converged or now - self._shown >= _PROGRESS_SECONDS:
            self._shown = now
            error = f"error {self._errors[-1]:.1e}, " if count > 2 else ""
            self._problem.say(f"Sweep {count}: {error}{now - self._started:.1f} s")
