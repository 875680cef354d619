"""MLGS: the equations of REML, solved inside the loop with a few simulated trials.

At the REML estimates, each term's u'A^-1 u equals its expectation. Trials that are drawn once on
the real design, and that follow the variances as they change, are swept beside the data and stand
in for that expectation. Unlike the moments of PEGS, these equations hold under selection.

With Sigma = L L', let A be L^-1 (u'A^-1 u) L^-T for the data, and B its mean over the trials. The
step is Sigma + L X L', where (B X + X B) / 2 = A - B: the update of Fellner and Schall, in matrix
form and to first order. It is linear in the data's part, so a structure can be fitted to it.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mvgs_dask.estimators.problem import Problem
from mvgs_dask.estimators.updates.constraints import Constraints
from mvgs_dask.estimators.updates.prior import Prior
from mvgs_dask.estimators.updates.update import Outcome, VarianceUpdate
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.model.drawing import Drawing
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, Variances
from mvgs_dask.options import ModelOptions

STARTING_SWEEPS = 3  # that a starter may take
_MOST_CHANGE = 3.0  # factor by which a variance may grow or shrink in one step
_FEW_COLUMNS = 4  # up to here the trials give B's axes well enough
_SIZE_POWER = 0.7
_SIZE_BANDWIDTH, _BOUND_BANDWIDTH = 0.4, 0.1  # of the logs of the axes' strengths
_STREAM = 13
_MANY_VALUES = 50_000
_STIFF = 8.0  # genetic over error variance, past which one sweep falls behind the variances
_MOST_REPEATS, _SETTLED = 12, 0.02


class Responding(Protocol):
    """A solver that can turn between responses, and keeps a solution for each."""

    def respond(self, number: int, values: np.ndarray | None) -> None:
        """Turn to response `number`, which now has these values; 0, without any, is the data."""

    def sweep(self, variances: Variances, number: int) -> None:
        """Improve the current response's solution."""

    def squares(self, variances: Variances) -> Variances:
        """u'A^-1 u of each term, between the columns that its structure links."""


class _Whitened(NamedTuple):
    """One group of a term's columns, on axes where Sigma is I and B is nearly diagonal."""

    root: np.ndarray  # L
    data: np.ndarray  # A
    trials: np.ndarray  # trials x axes x axes
    sizes: np.ndarray  # B's diagonal
    strengths: np.ndarray  # the eigenvalues by which the axes were chosen


def trial_count(options: ModelOptions, n_observations: int) -> int:
    """Their error is that of the data over the root of their number, so much data need few.

    `samples` sets it, unless that is meant for sampled reliabilities or standard errors.
    """
    if options.samples and options.reliability != "sampled" and not options.standard_errors:
        return options.samples
    return 4 if n_observations < _MANY_VALUES else 2


class MonteCarloReml(VarianceUpdate):
    """A `starter` gives the first estimates, and adds to the conclusion."""

    estimates = True

    def __init__(
        self,
        problem: Problem,
        solver: Responding,
        constraints: Constraints,
        starter: VarianceUpdate | None = None,
    ) -> None:
        super().__init__(constraints.start(problem.start))
        self._problem, self._solver, self._model = problem, solver, problem.mixed_model
        self._constraints, self._starter = constraints, starter
        self._drawing = Drawing(self._model)
        count = trial_count(problem.model, problem.design.n_observations)
        streams = (np.random.default_rng([problem.run.seed, _STREAM, n]) for n in range(count))
        self._trials = [self._drawing.unit_effects(random) for random in streams]
        genetic = constraints.structures[self._model.terms[0].key]
        self._prior = Prior(self._model, genetic.name, count)
        design = problem.design
        heaviest = np.array([design.weight[design.span(k)].max() for k in range(design.n_columns)])
        self._heaviest = heaviest * self._model.unit_variances[RESIDUAL]  # over the typical weight
        self._genetic: list[tuple[np.ndarray, _Whitened]] = []

    def next(self, variances: Variances, number: int) -> Variances:
        solver, started = self._solver, None
        if self._starter and number < STARTING_SWEEPS and self._problem.start is None:
            started = self._starter.next(variances, number)
        stiff = (self._heaviest > _STIFF * self._model.relative_errors(variances)).any()
        squares = [self._squares(variances, number, stiff)]
        for trial, values in enumerate(self._drawing.records(self._trials, variances), 1):
            solver.respond(trial, values)
            solver.sweep(variances, number)
            squares.append(self._squares(variances, number, stiff))
        solver.respond(0, None)
        return started or Variances(
            {term.key: self._stepped(term, variances, squares) for term in self._model.terms}
        )

    def conclude(self, variances: Variances) -> Outcome:
        if self._starter:
            outcome = self._starter.conclude(variances)
        else:
            self._constraints.report(variances, self._problem.notes)
            related = (term.key for term in self._model.terms if term.is_related)
            structures = tuple(self._constraints.structures[key] for key in related)
            outcome = Outcome(structures, self._constraints.bent)
        count = len(self._trials)
        error = {"samples": count, "error_in_standard_errors": (count + 1) ** -0.5}
        if self._genetic:
            error |= self._largest_errors(variances)
        return outcome._replace(details=outcome.details | {"monte_carlo": error})

    def _squares(self, variances: Variances, number: int, stiff: np.bool_) -> Variances:
        """Of the current response; if `stiff`, after as many more sweeps as they take to settle.

        A trial's records move with the variances, and what a sweep has not caught up with looks
        like residual. That would lower the residual variance, and sweeps would fall further behind.
        """
        squares = self._solver.squares(variances)
        for _ in range(_MOST_REPEATS * bool(stiff)):
            before = squares.residual.diagonal()
            self._solver.sweep(variances, number)
            squares = self._solver.squares(variances)
            if np.allclose(squares.residual.diagonal(), before, rtol=_SETTLED, atol=0):
                break
        return squares

    def _stepped(self, term: Term, variances: Variances, squares: list[Variances]) -> np.ndarray:
        """The next estimate of a term's covariance."""
        covariance = term.distinct(variances[term.key])
        own = np.array([term.distinct(each[term.key]) for each in squares])
        precision = self._model.design.counts / variances.residual.diagonal()
        precision /= self._model.unit_variances[RESIDUAL]
        precision = term.distinct(np.diag(precision)).diagonal()
        result, parts = np.zeros_like(covariance), []
        for columns in members(term.distinct_groups()):
            pairs = np.ix_(columns, columns)
            part = _whitened(covariance[pairs], own[:, columns][:, :, columns], precision[columns])
            result[pairs] = part.root @ _relative_step(part) @ part.root.T
            parts.append((columns, part))
        if term is self._model.terms[0]:
            self._genetic = parts
        centre, freedom = self._prior.of(term, result)
        for columns, part in parts if freedom else ():
            pairs = np.ix_(columns, columns)
            result[pairs] = _toward(centre[pairs], result[pairs], part, freedom)
        return self._constraints.admissible(term.key, term.spread(result))

    def _largest_errors(self, variances: Variances) -> dict[str, float]:
        """Rough Monte Carlo errors of the first term's h2 and correlations, if not shrunk."""
        heritability, counts = self._model.heritability(variances), self._model.design.counts
        random, of_h2, of_correlation = np.random.default_rng(_STREAM), [0.0], [0.0]
        for columns, part in self._genetic:
            spread = _standard_errors(part, counts[columns].mean()) / len(self._trials) ** 0.5
            deviations = np.linalg.norm(part.root, axis=1)
            unit, squares = part.root / deviations[:, None], np.zeros((2, *spread.shape))
            n_draws = int(np.clip(1e5 / spread.size, 8, 400))
            for _ in range(n_draws):
                draw = random.standard_normal(spread.shape)
                change = unit @ (spread * (draw + draw.T) / 2**0.5) @ unit.T
                relative = change.diagonal()
                squares += np.square(
                    [change, change - unit @ unit.T * (relative[:, None] + relative) / 2]
                )
            errors = np.sqrt(squares / n_draws)
            of_h2.append((errors[0].diagonal() * heritability[columns]).max())
            of_correlation.append(errors[1].max())
        return {
            "largest_h2_error": float(min(max(of_h2), 1)),
            "largest_correlation_error": float(min(max(of_correlation), 1)),
        }


def _whitened(covariance: np.ndarray, squares: np.ndarray, precision: np.ndarray) -> _Whitened:
    """`squares` are the data's and then each trial's; `precision` is each column's, summed.

    With many columns the axes of B itself would be mostly noise, which would bias the step. The
    axes on which the records' precision is diagonal are near them, and have none.
    """
    values, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    root, inverse = vectors * roots, vectors / roots
    guide = (root.T * precision) @ root
    if len(covariance) <= _FEW_COLUMNS:
        guide = inverse.T @ squares[1:].mean(axis=0) @ inverse
    strengths, axes = np.linalg.eigh(guide)
    strengths = np.maximum(strengths, max(1e-12 * strengths[-1], 1e-30))
    inverse = inverse @ axes
    whitened = inverse.T @ squares @ inverse
    sizes = whitened[1:].mean(axis=0).diagonal()
    if len(covariance) > _FEW_COLUMNS:
        trend = strengths**_SIZE_POWER  # which the sizes roughly follow
        sizes = trend * _smoothed(sizes / trend, strengths, _SIZE_BANDWIDTH)
    return _Whitened(root @ axes, whitened[0], whitened[1:], sizes, strengths)


def _smoothed(values: np.ndarray, strengths: np.ndarray, bandwidth: float) -> np.ndarray:
    """Each axis's value, averaged with those of axes of about its strength.

    Axes of nearly equal strength turn quickly as the variances change. Anything that treated them
    differently would make the step jitter from sweep to sweep, and the fit would never settle.
    """
    logs = np.log(strengths)
    weights = np.exp(-0.5 * ((logs[:, None] - logs) / bandwidth) ** 2)
    return np.asarray(weights @ values / weights.sum(axis=1))


def _relative_step(part: _Whitened) -> np.ndarray:
    """I + X, with its diagonal kept within bounds, which under a structure may bind to the end."""
    expected, sizes = part.trials.mean(axis=0), part.sizes
    if not sizes.max() > 0:  # the fixed effects leave nothing of this term
        return np.eye(len(sizes)) / _MOST_CHANGE
    sizes = np.maximum(sizes, 1e-9 * sizes.max())
    step = np.eye(len(sizes)) + 2 * (part.data - expected) / (sizes[:, None] + sizes)
    factors = _smoothed(step.diagonal(), part.strengths, _BOUND_BANDWIDTH)
    scale = np.sqrt(_MOST_CHANGE / np.maximum(factors, _MOST_CHANGE))
    return np.asarray(
        step * np.outer(scale, scale) + np.diag(np.maximum(1 / _MOST_CHANGE - factors, 0))
    )


def _toward(
    target: np.ndarray, estimate: np.ndarray, part: _Whitened, freedom: float
) -> np.ndarray:
    """As the prior draws it: most along the axes that the records tell least."""
    away = np.linalg.solve(part.root, np.linalg.solve(part.root, estimate - target).T)
    sizes = np.maximum(part.sizes[:, None] + part.sizes, 0) / 2
    return target + part.root @ (away * sizes / (sizes + freedom)) @ part.root.T


def _standard_errors(part: _Whitened, n_records: float) -> np.ndarray:
    """Of the entries of X (on the diagonal, over the root of 2), as if the trial were balanced.

    Take axis i to be D independent effects, each with reliability b_i / D. Then an entry of A has
    the variance b_i b_j / D, from which the trials give D, and that is also its information. The
    residual variance takes some of it away.
    """
    sizes = np.maximum(part.trials.mean(axis=0).diagonal(), 1e-12)
    products = np.outer(sizes, sizes)
    spread = part.trials.var(axis=0, ddof=1) / (products * (1 + np.eye(len(sizes))))
    n_effects = 1 / max(np.average(spread, weights=products), 1 / n_records)
    left = np.maximum(n_records - sizes[:, None] - sizes + products / n_effects, 1)
    kept = np.clip((n_records - n_effects) / left, 0.1, 1)
    return np.sqrt(n_effects / (products * kept))
