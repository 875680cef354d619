"""Average information steps inside a trust region.

The parameters are square roots, so no step can leave the parameter space, and a variance of zero
or a correlation of one is an ordinary optimum. The curvature of that parametrisation is added to
the average information; at an interior optimum of an unstructured matrix it is zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from mvgs_dask.covariance.structure import Structure
from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.solvers.interface import Likelihood

Evaluate = Callable[[list[np.ndarray]], Likelihood]  # at these parameters

_RESOLUTION = 1e-12  # of the log-likelihood, per observation
_LEAST_RADIUS = 1e-8
_NEAR = 0.1  # after a larger relative change, the curvature learnt so far no longer holds
_SAMPLED_GAIN = 0.01  # in log-likelihood: less than Monte Carlo traces leave anyway
_EXACT_MARGIN = 30  # where steps are exact, a few more buy estimates well inside the tolerance


class Correction(NamedTuple):
    """What the average information misses of the curvature, learnt from the steps taken.

    The two differ when the model fits badly or the data are few. The update, its sizing and the
    choice between the two are those of NL2SOL (Dennis, Gay and Welsch).
    """

    matrix: np.ndarray
    trusted: bool  # whether it improved the forecast of the last step's gain


def learnt(
    last: Correction | None,
    step: np.ndarray,
    informed: np.ndarray,
    fall: np.ndarray,
    surprise: float,
) -> Correction | None:
    """The correction after a step.

    `informed` is the information times the step, `fall` how far the score fell instead, and
    `surprise` the gain beyond its forecast without a correction.
    """
    length = informed @ step
    if not length > 0:
        return None
    matrix = np.zeros((len(step), len(step))) if last is None else last.matrix
    claimed, missed = step @ matrix @ step, fall - informed
    if abs(claimed) > abs(missed @ step):
        matrix = matrix * abs(missed @ step / claimed)
    left, direction = missed - matrix @ step, informed / length
    half = np.outer(left - (left @ step) / 2 * direction, direction)
    return Correction(matrix + half + half.T, bool(abs(surprise + claimed / 2) < abs(surprise)))


@dataclass(frozen=True)
class State:
    """All that the next iteration depends on."""

    parameters: list[np.ndarray]
    radius: float = 1.0
    change: float = np.inf  # relative size of the last step
    errors: tuple[float, ...] = ()
    converged: bool = False
    correction: Correction | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        named = {f"parameters_{term}": values for term, values in enumerate(self.parameters)}
        if self.correction:
            named["correction"], named["trusted"] = map(np.asarray, self.correction)
        return named | {
            "step": np.array([self.radius, self.change]),
            "errors": np.array(self.errors),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "State":
        n_terms = sum(name.startswith("parameters_") for name in arrays)
        parameters = [arrays[f"parameters_{term}"] for term in range(n_terms)]
        radius, change = arrays["step"].tolist()
        state = cls(parameters, radius, change, tuple(arrays["errors"].tolist()))
        if "correction" not in arrays:
            return state
        return replace(state, correction=Correction(arrays["correction"], bool(arrays["trusted"])))


class _Scaled(NamedTuple):
    structure: Structure
    scale: float


class ParameterVector:
    """The free parameters of all terms as one vector, around one point."""

    def __init__(self, model: ParametrisedModel, parameters: list[np.ndarray]) -> None:
        self._parts = [
            (_Scaled(term.structure, scale), *term.structure.constrain(values))
            for term, scale, values in zip(model.terms, model.scales, parameters, strict=True)
        ]
        self.size = sum(int(free.sum()) for *_, free in self._parts)

    def derivatives(self) -> list[np.ndarray]:
        return [t.scale * t.structure.derivatives(values, free) for t, values, free in self._parts]

    def score(self, gradients: list[np.ndarray]) -> np.ndarray:
        parts = [
            term.structure.pull_back(values, term.scale * gradient)[free]
            for (term, values, free), gradient in zip(self._parts, gradients, strict=True)
        ]
        return np.concatenate(parts)

    def curvature(self, gradients: list[np.ndarray]) -> np.ndarray:
        blocks = [
            term.structure.curvature(values, free, term.scale * gradient)
            for (term, values, free), gradient in zip(self._parts, gradients, strict=True)
        ]
        return linalg.block_diag(*blocks)

    def moved(self, step: np.ndarray) -> list[np.ndarray]:
        result, start = [], 0
        for _, values, free in self._parts:
            result.append(values.copy())
            result[-1][free] += step[start : start + free.sum()]
            start += free.sum()
        return result

    def holds(self, parameters: list[np.ndarray]) -> bool:
        """Whether the vector around these parameters has the same coordinates."""
        for (term, _, free), values in zip(self._parts, parameters, strict=True):
            constrained, free_there = term.structure.constrain(values)
            if not (np.array_equal(free, free_there) and np.allclose(values, constrained)):
                return False
        return True


def iterate(
    model: ParametrisedModel, at: Evaluate, state: State, tolerance: float
) -> Iterator[tuple[State, Likelihood]]:
    """The state and the likelihood after each iteration, until converged or no step gains."""
    point = at(state.parameters)
    gradients, exact = point.gradients(), point.value is not None
    aim = tolerance / _EXACT_MARGIN if exact else tolerance
    resolution = _RESOLUTION * model.design.n_observations
    while True:
        vector = ParameterVector(model, state.parameters)
        information, update = point.augmented(point.variates(vector.derivatives()))
        penalty = -vector.curvature(gradients)
        if not exact:  # conjugate gradients need a definite system
            values, vectors = np.linalg.eigh(penalty)
            penalty = (vectors * np.maximum(values, 0)) @ vectors.T
        added = state.correction.matrix if state.correction and state.correction.trusted else 0
        penalty += added
        stiffness = _stiffness(information) if exact else np.ones(vector.size)
        region = _Region(information + penalty, vector.score(gradients), stiffness)
        radius, error = state.radius, None
        while True:
            shift, limited = region.shift(radius)
            step = update(penalty + np.diag(shift * stiffness**2), region.score)
            length = float(np.linalg.norm(stiffness * step))
            expected = (region.score @ step + shift * length**2) / 2
            parameters = vector.moved(step)
            change = _relative_change(model, point.matrices, model.matrices(parameters))
            if error is None:
                error = change / (1 - min(change / state.change, 0.95))
                if limited:  # the step was cut short, so its size says little
                    error = max(error, 2 * tolerance)
            stuck = radius <= _LEAST_RADIUS
            if expected < resolution and not stuck:
                error = min(error, aim)  # at the top, even if on a ridge
            if stuck or (error <= aim and expected < (tolerance if exact else _SAMPLED_GAIN)):
                errors = (*state.errors, error)
                yield replace(state, errors=errors, converged=error <= tolerance), point
                return
            trial, gain = _attempt(at, parameters, point, gradients)
            if gain < 0.25 * expected:
                radius = min(radius, length) / (2 if gain > 0 else 4)
            elif gain > 0.6 * expected:
                radius = max(radius, 2 * length)
            if trial is not None and gain > 0:
                break
            del trial
        del update
        point, gradients, correction = trial, trial.gradients(), None
        if exact and change < _NEAR and vector.holds(parameters):
            forecast = region.score @ step - step @ (information + penalty - added) @ step / 2
            fall = region.score - vector.score(gradients)
            correction = learnt(state.correction, step, information @ step, fall, gain - forecast)
        state = State(parameters, radius, change, (*state.errors, error), correction=correction)
        yield state, point


def _attempt(
    at: Evaluate, parameters: list[np.ndarray], point: Likelihood, gradients: list[np.ndarray]
) -> tuple[Likelihood | None, float]:
    """The likelihood after a step and its gain, which the trapezoid rule gives if nothing else."""
    try:
        trial = at(parameters)
    except np.linalg.LinAlgError:
        return None, -np.inf
    if trial.value is not None and point.value is not None:
        return trial, trial.value - point.value if np.isfinite(trial.value) else -np.inf
    parts = zip(gradients, trial.gradients(), point.matrices, trial.matrices, strict=True)
    return trial, sum(float(((g + h) * (new - old)).sum()) for g, h, old, new in parts) / 2


def _relative_change(
    model: ParametrisedModel, old: list[np.ndarray], new: list[np.ndarray]
) -> float:
    """The largest over the terms; a term that is almost zero counts against 5% of the variance."""
    return max(
        float(np.linalg.norm(b - a) / max(np.linalg.norm(a), np.linalg.norm(0.05 / unit)))
        for a, b, unit in zip(old, new, model.unit_variances, strict=True)
    )


def _stiffness(information: np.ndarray) -> np.ndarray:
    """How much narrower the region is for each parameter.

    In a sphere, the few that nearly collinear traits pin down would hold back all the others.
    """
    diagonal = information.diagonal()
    return np.sqrt(np.maximum(diagonal / max(float(np.median(diagonal)), 1.0), 1))


class _Region:
    """The shift of the Hessian's diagonal that keeps the step within a radius."""

    def __init__(self, hessian: np.ndarray, score: np.ndarray, stiffness: np.ndarray) -> None:
        self._values, vectors = np.linalg.eigh(hessian / np.outer(stiffness, stiffness))
        self._along = vectors.T @ (score / stiffness)
        self._least = 1e-12 * max(float(np.abs(self._values).max()), 1.0)
        if self._values[0] < -1e3 * self._least:
            # A square root at zero has no score even where it should grow: tip it off the saddle.
            tip = -1e-6 * self._values[0]
            self._along[0] = np.copysign(max(abs(self._along[0]), tip), self._along[0])
        self.score = stiffness * (vectors @ self._along)

    def shift(self, radius: float) -> tuple[float, bool]:
        """The shift, and whether the radius limited the step."""
        base = max(-float(self._values[0]), 0.0)

        def excess(log_shift: float) -> float:
            step = self._along / (self._values + base + np.exp(log_shift))
            return float(np.linalg.norm(step)) - radius

        low = np.log(self._least)
        if excess(low) <= 0:
            return base + self._least, False
        high = np.log(2 * np.linalg.norm(self._along) / radius)
        return base + float(np.exp(optimize.brentq(excess, low, high))), True
