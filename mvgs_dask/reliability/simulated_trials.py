"""Trials simulated from a fitted model, on the fit's own lines and design."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvgs_dask.cluster.tasks import share_and_run, task_seed
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.model.drawing import Drawing
from mvgs_dask.model.mixed_model import ModelSizes
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.choosing import choose
from mvgs_dask.solvers.interface import Effects, Solved, Solver
from mvgs_storage.common.errors import Notes, logger
from mvgs_storage.common.resources import require

DEFAULT_SAMPLES = 100
_EXACT_WORK = 1e11  # operations that a factorisation may take, since it serves all trials
_STREAM = 6  # keeps these draws apart from all else that comes from the same seed


@dataclass(frozen=True)
class Trial:
    problem: Problem  # with the simulated records
    genetic: np.ndarray  # lines x K: the breeding values
    beyond: np.ndarray  # lines x K: the rest of the whole genetic values
    marker_effects: np.ndarray | None


def simulation_bytes(sizes: ModelSizes) -> float:
    """Memory for simulated trials, beside that of solving them."""
    per_column = (5 + 3 * sizes.has_totals) * sizes.lines + 2 * sizes.markers
    return (
        8 * (sizes.held * sizes.lines**2 + per_column * sizes.components) + 50 * sizes.observations
    )


class Simulator:
    """Trial `index` depends on the fit's seed and that index alone."""

    def __init__(self, problem: Problem, variances: Variances) -> None:
        require(simulation_bytes(problem.model.sizes), problem.run.memory, "Simulating trials")
        on_cluster = problem.run.client is not None
        self.problem = replace(
            problem,
            run=replace(problem.run, client=None, threads=1 if on_cluster else problem.run.threads),
            notes=Notes(silent=True),
            start=None,
            start_effects=None,
            checkpoints=None,
            wants_errors=False,
        )
        self.variances = variances
        self._drawing = Drawing(problem.model, every_line=True)
        self._solvers: dict[int, tuple[Solver, Solved]] = {}  # by thread

    def solve(self, trial: Trial, accuracy: float) -> Effects:
        """Its effects at the true variances. They hold until this thread's next call."""
        if (thread := threading.get_ident()) not in self._solvers:
            task = self.problem.given(self.variances).task(patience=_EXACT_WORK)
            solver = choose(task, "Simulating trials").build()
            self._solvers[thread] = solver, solver.at(self.variances)
        return self._solvers[thread][1].predict(trial.problem.design.value, accuracy)

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1][0].close()

    def trial(self, index: int) -> Trial:
        problem, design = self.problem, self.problem.design
        random = np.random.default_rng([task_seed(problem.run.seed, index), _STREAM])
        value = np.zeros(design.n_observations)
        genetic, beyond = np.zeros((2, len(design.lines), problem.model.sizes.components))
        marker_effects = None
        for term in problem.model.terms:
            drawing, covariance = self._drawing.terms[term.key], self.variances[term.key]
            standard = drawing.standard(random)
            effects = drawing.effects(drawing.related(standard), covariance)
            drawing.add_to(value, effects)
            if term.on_lines:
                drawing.add_to_table(genetic if term.key.kind == "genetic" else beyond, effects)
            if term.key.kind == "genetic" and (markers := term.relationship.markers):
                marker_effects = drawing.effects(standard, covariance / markers.total_variance)[0]
        simulated = replace(problem, design=replace(design, value=value), notes=Notes(silent=True))
        return Trial(simulated, genetic, beyond, marker_effects)


def run_trials(
    work: Callable[[Simulator, int], Any], simulator: Simulator, count: int, client: Any, what: str
) -> Iterator[Any]:
    """`work` for each trial, in order."""
    results = share_and_run(work, simulator, range(count), client)
    with closing(simulator):
        for done, result in enumerate(results, 1):
            if done % max(count // 5, 1) == 0 and what:
                logger.info(f"{what}: {done} of {count} simulated trials")
            yield result
