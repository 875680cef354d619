"""Fisher scoring on the penalised restricted likelihood, with one step for each sweep.

The gradient is exact if the solver is. Otherwise its expectations come from the approximation or,
for relationships that are not `known_by_spectrum`, from simulated trials. The information is mostly
approximate, and Anderson's mixing of the last steps makes up for that. The variances of the priors
follow MacKay's rule: a group's sum of squares, over the number of its
parameters that the data decide.
"""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.loop import VarianceUpdate, iterate
from mvgs_dask.estimators.mlgs import factors
from mvgs_dask.estimators.mlgs.approximation import Approximation, approximation_bytes
from mvgs_dask.estimators.mlgs.curvature import Curvature
from mvgs_dask.estimators.mlgs.hierarchy import Hierarchy
from mvgs_dask.estimators.mlgs.information import Information
from mvgs_dask.estimators.mlgs.line_sample import MOST_ENTRIES, LineSample
from mvgs_dask.estimators.mlgs.parameters import Named, Parameters
from mvgs_dask.estimators.mlgs.spectrum import probing_bytes, spectrum_of
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.estimators.standard_errors import error_variables, slopes
from mvgs_dask.linalg.sequences import anderson_step
from mvgs_dask.model.variances import Variances
from mvgs_dask.model.zero_variances import report_zeros
from mvgs_dask.solvers.interface import Likelihood, Solved, Task
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import blas_threads, require

_TYPICAL_STEPS = 12
_EXACT_WORK = 6e10  # operations up to which the traces are always exact
_SIMULATED_VALUES, _SAMPLES = 5e5, (2, 50)  # in all simulated trials; the least and most trials
_BIRTHS = (1, 3)  # the steps at which factors may be born
_FEW_PARAMETERS = 24, 8  # for an exact solver, and for an iterative one
_LAG, _LAG_IN_SDS, _LEAST_LAG = 0.5, 0.1, 3e-3  # of the gradient, its noise and its expectation
_LAG_OF_A_STEP = 0.1  # of the last one's length: far from the top, a rough gradient will do
_THREADED_COLUMNS = 400  # with fewer, BLAS threads only wait for each other
_PROBED_EVERY = 4  # steps: the diagonal of a large information
_MEMORY = 4  # steps that are mixed
_LEARNING = 12  # steps in which the priors' variances move; later they would only drift
# At the default tolerance it stops once this little log-likelihood is left for each so many
# parameters, or no covariance would change by this share.
_NEGLIGIBLE_GAIN, _PER_PARAMETERS, _NEGLIGIBLE_CHANGE = 0.1, 60, 0.005
_DEFAULT_TOLERANCE = 1e-3
_LINES_FOR_STEPS, _LINES_FOR_ERRORS = 6, 16  # in each column, behind the information
_NEGLIGIBLE_VARIANCE = 1e-3  # of a column's


def estimate_by_mlgs(problem: Problem) -> Solution:
    """The posterior mode of the variances, with the best linear predictions under it."""
    held, passing = approximation_bytes(problem.model.sizes, len(problem.model.terms))
    typical = problem.model.typical_variances()
    needs = {"n_solves": _TYPICAL_STEPS, "patience": _EXACT_WORK, "passing": passing}
    if problem.model.has_components:
        needs["n_variates"] = sum(term.structure.n_parameters() for term in problem.model.terms)
    if "n_variates" in needs or not all(own.known_by_spectrum for own in problem.relationships):
        usual = np.clip(_SIMULATED_VALUES / problem.design.n_observations, *_SAMPLES)
        needs["samples"] = problem.options.samples or int(usual)
    task = problem.task(variances=typical, reserved=held + passing, **needs)
    return iterate(problem, task, lambda _: Scoring(problem, task))


class Scoring(VarianceUpdate):
    def __init__(self, problem: Problem, task: Task) -> None:
        self._problem, self._layout, self._simulates = problem, task.layout, task.samples > 0
        self._average: np.ndarray | None = None  # the last average information
        self._approximation, self._units, self._lines = None, np.zeros(0), None
        self._kept = {} if problem.kept is None else problem.kept
        if task.model.has_components:  # which the approximation does not know
            return
        job = f"Probing the relationships of {task.layout.sizes.tested:,} lines"
        require(probing_bytes(task.layout.sizes.tested), task.run.memory, job)
        problem.say(job)
        spectrum = self._kept["spectrum"] = self._kept.get("spectrum") or spectrum_of(task.layout)
        for term, mean in zip(task.model.related, spectrum.means, strict=True):
            if mean <= 1e-6 * term.relationship.mean_diagonal:
                raise InputError(
                    f"The lines with records do not differ in their {term.key.name} relationships."
                )
        self._approximation, self._units = Approximation(task, spectrum), spectrum.means
        self._lines = self._line_sample(_LINES_FOR_STEPS)

    def restore(self, state: State | None) -> None:
        self._parameters: Parameters
        earlier = self._kept.get("hierarchy")
        goes_on = earlier and not state and earlier.variances is self._problem.start
        if earlier and goes_on:
            self._parameters, earlier.layout = earlier, self._layout
        elif self._problem.options.covariance == "auto":
            self._parameters = Hierarchy(self._layout, self._units)
            if self._problem.start and not state:
                self._parameters.start_from(self._problem.start)
        else:
            self._parameters = Named(self._layout, self._units, self._problem.start)
        if self._approximation:
            self._approximation.restore(state)
        self._gain = float(state["gain"]) if state else 0.0  # that the last step promised
        self._means = state["diagonal"] if state else np.zeros(0)
        self._traced: Variances | None = None  # those that `_traces` are for
        first = _BIRTHS[0] + 1 if goes_on else 0
        self._n_steps, self._settled = (int(x) for x in state["steps"]) if state else (first, 0)
        self._past: list[np.ndarray] = list(state["past"]) if state else []  # parameters and steps
        if state:
            self._parameters.restore(state)
        self.variances = self._parameters.variances

    def state(self) -> State:
        own = {"steps": np.array([self._n_steps, self._settled]), "past": np.array(self._past)}
        own |= {"gain": np.array(self._gain), "diagonal": self._means}
        # A resumed fit finds the traces again, and must start where this one did.
        if self._approximation:
            own |= self._untraced if self._traced is self.variances else self._approximation.state()
        return self._parameters.state() | own

    def step(self, solved: Solved) -> float:
        if self._settled:
            return solved.error
        is_small = self._layout.sizes.columns < _THREADED_COLUMNS and not isinstance(
            solved, Likelihood
        )
        with blas_threads(1) if is_small else nullcontext():
            error, self.variances = self._score(solved), self._parameters.variances
        return error

    def _score(self, solved: Solved) -> float:
        parameters, number, gradients = self._parameters, self._n_steps, self._gradients(solved)
        if self._lags(solved, gradients):
            return max(solved.error, 2 * self._problem.run.tolerance)
        self._n_steps += 1
        may_grow = isinstance(parameters, Hierarchy) and parameters.room_for_factors
        if isinstance(parameters, Hierarchy) and may_grow and number in _BIRTHS:
            assert self._approximation
            born = factors.new_factors(parameters, self._approximation, gradients)
            if born.size:
                parameters.add_factors(born)
                self._past = []
                return 1.0
        curvature, groups = (
            self._curvature(self._lines, solved, gradients),
            parameters.groups.values(),
        )
        offsets = np.concatenate([group.values - group.centre for group in groups])
        score = parameters.score(gradients) - curvature.prior * offsets
        step, decided = curvature.solve(score, number < _LEARNING)
        self._gain = abs(float(score @ step)) / 2
        gain = self._gain / max(len(step) / _PER_PARAMETERS, 1)
        gain /= _NEGLIGIBLE_GAIN  # near the top, it is the square of the error
        error = _DEFAULT_TOLERANCE * min(
            max(gain, gain**0.5), self._change(step) / _NEGLIGIBLE_CHANGE
        )
        if not np.isfinite(error):
            raise np.linalg.LinAlgError(f"in step {self._n_steps}")
        if error <= self._problem.run.tolerance and not (may_grow and number <= _BIRTHS[0]):
            self._settled = 1  # after this step, which is cheap now that it is known
            solved.rest()
        step = self._bounded(step)
        if number < _LEARNING:
            self._learn_spreads(offsets + step, decided)
        self._move(self._mixed(step, curvature))
        return max(min(error, 1.0), 2 * self._problem.run.tolerance)

    def conclude(self, solution: Solution) -> Solution:
        problem, parameters, model = self._problem, self._parameters, self._layout.model
        units, variances = model.unit_variances, solution.variances
        zero = {
            key: own.diagonal() * units[key] < _NEGLIGIBLE_VARIANCE
            for key, own in variances.items()
        }
        report_zeros(model, zero, problem.notes)
        solution = replace(solution, structure=parameters.describe())
        solution.details["variance_steps"] = self._n_steps
        if isinstance(parameters, Hierarchy):
            self._kept["hierarchy"] = parameters
        if len(model.related) > 1:
            solution.details["kernel_shares"] = model.related_shares(variances)
        if problem.wants_errors:
            if self._approximation:
                self._approximation.settle(variances, self._approximation.field_traces)
            deviations = self._curvature(self._line_sample(_LINES_FOR_ERRORS)).deviations()
            solution = replace(solution, extras=self._standard_errors(deviations))
        if self._approximation:
            solution = replace(solution, cavity=self._approximation.cavity)
            self._approximation.close()
        return solution

    def _gradients(self, solved: Solved) -> list[np.ndarray]:
        terms, approximation = self._layout.terms, self._approximation
        if isinstance(solved, Likelihood) and (solved.value is not None or self._simulates):
            gradients = [
                own * term.links for term, own in zip(terms, solved.gradients(), strict=True)
            ]
            if approximation is None:
                return gradients
            traces = {
                term.key: solved.squares(term) * term.links - 2 * gradients[terms.index(term)]
                for term in approximation.in_fields
            }
            approximation.settle(self.variances, traces)
            return gradients
        assert approximation
        if self._traced is not self.variances:
            self._untraced: State = approximation.state()
            self._traces, self._traced = approximation.settle(self.variances), self.variances
        return [(solved.squares(term) - self._traces[term.key]) * term.links / 2 for term in terms]

    def _change(self, step: np.ndarray) -> float:
        """The largest that it makes in a term's Sigma, against that or the first term's."""
        parameters, units = self._parameters, self._layout.model.unit_variances
        changes, sizes = (
            np.array(
                [
                    np.linalg.norm(own) * units[key].mean()
                    for key, own in zip(self.variances, matrices, strict=True)
                ]
            )
            for matrices in (next(parameters.changes(step[None])), self.variances.values())
        )
        return float(np.max(changes / np.maximum(sizes, sizes[0])))

    def _lags(self, solved: Solved, gradients: list[np.ndarray]) -> bool:
        """Whether the effects still move by enough to mislead a step.

        The gradient is a small difference between S'A S and its expectation.
        """
        for term, gradient in zip(self._layout.model.related, gradients, strict=False):
            if moving := solved.unsettled(term):
                expected = float(np.vdot(self.variances[term.key], self._traces[term.key]))
                excess = 2 * abs(float(np.vdot(self.variances[term.key], gradient)))
                noise = (_LAG_IN_SDS + _LAG_OF_A_STEP * self._gain**0.5) * (2 * expected) ** 0.5
                if moving > max(_LAG * excess, noise, _LEAST_LAG * expected):
                    return True
        return False

    def _line_sample(self, in_a_column: int) -> LineSample | None:
        """None if all lines have the same records, and so the mean precision."""
        if not self._approximation or len((classes := self._approximation.classes).counts) == 1:
            return None
        # Lines with many records are costly, and much alike.
        affordable = MOST_ENTRIES / 20 / (len(classes.in_column) * classes.sizes.mean())
        return LineSample(
            self._layout, classes, classes.sampled(0, int(np.clip(affordable, 3, in_a_column)))
        )

    def _curvature(
        self,
        lines: LineSample | None,
        solved: Solved | None = None,
        gradients: list[np.ndarray] | None = None,
    ) -> Curvature:
        parameters = self._parameters
        if solved is not None:
            self._average = self._average_information(solved)
        if self._average is None:
            assert self._approximation
            expected = Information(parameters, self._approximation, lines)
            information, work = expected.times, expected.work
        else:
            information, work = partial(np.matmul, self._average), 0
        prior = np.concatenate([1 / own.spreads[own.coded] for own in parameters.groups.values()])
        grown = np.ones((len(prior), 1))
        if solved and isinstance(parameters, Hierarchy) and parameters.factors:
            assert self._approximation
            costs = factors.factor_costs(parameters, self._approximation, solved)
            for name, excess, extra in zip(parameters.factors, *costs, strict=True):
                grown[parameters.places[name]] = excess**0.5
                prior[parameters.places[name]] *= extra
        bending = parameters.bending(gradients) if gradients else np.zeros_like

        def times(directions: np.ndarray) -> np.ndarray:
            return grown * information(grown * directions) + bending(directions)

        is_recent = len(self._past) > 0 and self._n_steps % _PROBED_EVERY
        curvature = Curvature(
            parameters, times, work, prior, self._means if is_recent else prior[:0]
        )
        self._means = curvature.means
        return curvature

    def _average_information(self, solved: Solved) -> np.ndarray | None:
        """REML's: where the parameters are few, or there is no other."""
        parameters, size = self._parameters, len(self._parameters.vector)
        if not isinstance(solved, Likelihood):
            return None
        if self._approximation and size > _FEW_PARAMETERS[solved.value is None]:
            return None
        variates = np.zeros((solved.starts[-1], size))
        for term, changes in enumerate(zip(*parameters.changes(np.eye(size)), strict=True)):
            if len(used := np.flatnonzero(np.any(changes, axis=(1, 2)))):
                variates[:, used] += solved.term_variates(term, np.array(changes)[used])
        return solved.information(variates)

    def _learn_spreads(self, offsets: np.ndarray, decided: np.ndarray) -> None:
        """A first guess counts as one parameter. A factor has none, so it can shrink away."""
        for name, place in self._parameters.places.items():
            if (group := self._parameters.groups[name]).learns:
                squares, count = (np.bincount(group.coded, x[place]) for x in (offsets**2, decided))
                known = np.maximum(count, 0) + (1 if group.spread else 1e-3)
                group.spreads = (squares + group.spread + 1e-9) / known

    def _bounded(self, step: np.ndarray) -> np.ndarray:
        """Shortened to the usual length, with no single value beyond twice its group's limit."""
        groups = self._parameters.groups.values()
        limits = np.concatenate([np.full(len(own.values), own.limit) for own in groups])
        return np.clip(step / max(self._parameters.excess(step), 1), -2 * limits, 2 * limits)

    def _mixed(self, step: np.ndarray, curvature: Curvature) -> np.ndarray:
        """Anderson's step: from the point among the last ones at which the plain step is least."""
        self._past = [*self._past[-_MEMORY:], np.array([self._parameters.vector, step])]
        if len(self._past) == 1:
            return step
        points, steps = np.transpose(self._past, (1, 0, 2))
        mixed = anderson_step(points, steps, curvature.times)
        if np.array_equal(mixed, step):
            self._past = self._past[-1:]
        return self._bounded(mixed)

    def _move(self, step: np.ndarray) -> None:
        parameters = self._parameters
        parameters.move(step)
        if isinstance(parameters, Hierarchy) and (dead := factors.dead_factors(parameters)):
            kept = np.ones(len(step), bool)
            for name in dead:
                kept[parameters.places[name]] = False
            self._past = [own[:, kept] for own in self._past]
            parameters.drop_factors(dead)

    def _standard_errors(self, deviations: np.ndarray) -> xr.Dataset:
        """By the delta method."""
        squares: dict[str, np.ndarray] = {}
        for change in self._parameters.changes(deviations.T):
            for name, own in slopes(self._layout.model, self.variances, change).items():
                squares[name] = squares.get(name, 0) + own**2
        return error_variables(
            {name: np.sqrt(own) for name, own in squares.items()}, method="information"
        )
