"""The threshold model, as a sequence of Gaussian ones.

A record's category is the interval in which its liability falls, whose residual variance is 1.
Given all else, the liability is N(m, v). The record is replaced by a working value and a weight
that tell as much of m as its category does: with p its probability,

    y = m + (d log p / dm) / information,    1 / weight = 1 + 1 / information - v

The effects are the posterior mode (Gianola and Foulley), for which only the residual is in v.
Variances from that mode are far too small where each animal has one record, since m then holds the
record's own share of its animal's effect. So for them m never sees the record's own category. A
first fit takes m from the fixed effects alone, and overstates covariances by a term in their
square. Taking it from all other records, as expectation propagation does, understates them. So the
second fit goes two thirds of the way there, a share that was chosen on simulations.

The Gaussian fits leave the residual variance free. Only the resemblance between records then tells
of the other variances, as it should: a category's own variance is known from its mean.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, special

from mvgs_dask.design.design import Design
from mvgs_dask.estimators.problem import Estimator, Problem, Solution
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.variances import RESIDUAL, Variances
from mvgs_dask.solvers.products import RecordBlocks
from mvgs_storage.common.errors import Notes

_FIRST_GUESS = 0.4  # of the liability's variance beside the residual's
_ROUGH_TOLERANCE = 0.01  # of the first estimates, which only place the liabilities
_MOST_STEPS, _FIXED_STEPS = 40, 8
_RIDGE = 1e-6  # on the liabilities, which a covariate could otherwise drive to infinity
_REACH = 2 / 3
_LEAST_RESIDUAL, _MOST_CORRELATION = 0.1, 0.95


def with_thresholds(estimate: Estimator, problem: Problem) -> Solution:
    """The solution on the liabilities' scale; its `design` holds the last working values."""
    problem = replace(problem, kept={})
    sites, quiet = _Sites(problem.design), replace(problem, notes=Notes(silent=True))
    quiet, found = replace(quiet, checkpoints=None), None
    start = sites.by_fixed_effects()
    if (variances := problem.known) is None:
        problem.say("Placing the liabilities")
        tolerance = max(problem.run.tolerance, _ROUGH_TOLERANCE)
        rough = replace(quiet, run=replace(problem.run, tolerance=tolerance), wants_errors=False)
        found = estimate(rough := replace(rough, design=sites.working()))
        variances = sites.relinearise(estimate, rough, found)[0]
        found = estimate(last := replace(problem, design=sites.working(), start=variances))
        variances, widening = sites.relinearise(estimate, last, found)
        found = _with_errors_widened(found, widening, sites.is_categorical)
    problem.say("Solving for the liabilities' mode")
    tight = replace(problem.run, tolerance=problem.run.tolerance / 4)
    mode = _mode(estimate, replace(quiet, known=variances, run=tight), sites, start)
    if found is None:
        return mode
    names = "variances", "effects", "cavity", "design", "liabilities"
    own = {name: getattr(mode, name) for name in names}
    return replace(found, **own, converged=found.converged and mode.converged)


def _mode(estimate: Estimator, problem: Problem, sites: "_Sites", fitted: np.ndarray) -> Solution:
    """Newton's method, from these fitted values."""
    assert problem.known is not None
    errors, covariance = list[float](), problem.known.residual
    while not errors or (errors[-1] > 4 * problem.run.tolerance and len(errors) < _MOST_STEPS):
        design = sites.at_mode(fitted, covariance)
        solution = estimate(replace(problem, design=design))
        weighted = solution.effects.weighted_residuals
        last, fitted = fitted, design.value - sites.residuals(covariance, weighted)
        errors.append(float(np.sqrt(np.mean(design.weight * (fitted - last) ** 2))))
    converged = solution.converged and errors[-1] <= 4 * problem.run.tolerance
    liabilities = fitted * design.scale[design.column], sites.thresholds
    return replace(
        solution, converged=converged, errors=tuple(errors), design=design, liabilities=liabilities
    )


def _with_errors_widened(found: Solution, factor: np.ndarray, columns: np.ndarray) -> Solution:
    """The Gaussian model takes the liability's whole variance as given, not its residual's."""
    extras = found.extras.copy(deep=True)
    if "heritability_se" in extras and extras.sizes["column"] == len(factor):
        extras["heritability_se"] *= factor
        extras["genetic_se"] *= factor**2
        extras["genetic_covariance_se"] *= np.outer(factor, factor)
        extras["residual_se"][columns] = np.nan
    details = {k: v for k, v in found.details.items() if k not in ("log_likelihood", "aic")}
    return replace(found, extras=extras, details=details)


class _Sites:
    """The working values and weights. Liabilities are in their own units, from a threshold at 0."""

    def __init__(self, design: Design) -> None:
        self._design, column = design, design.column
        self.is_categorical = np.isin(design.traits, list(design.categories))
        self._rows = rows = np.flatnonzero(self.is_categorical[column])
        self._column, self._blocks = column[rows], RecordBlocks(design)
        self._scale, self._own = design.scale[self._column], 1 / design.weight[rows]
        self._category = np.rint(design.value[rows] * self._scale).astype(np.intp)
        self._of_trait = {
            str(design.traits[self._column[at[0]]]): at
            for at in members(design.trait_codes[self._column])
        }
        self.thresholds = {
            name: np.arange(len(design.categories[name]) - 1) / 2 for name in self._of_trait
        }
        # A small group's fitted mean is too extreme, which understates its records' information.
        leverages = [design.leverages(own) for own in np.unique(self._column)]
        self._free = np.maximum(1 - np.concatenate(leverages), 0.5)
        self._value, self._weight = design.value.copy(), design.weight.copy()
        self._variance, self._reach = self._own + _FIRST_GUESS, 0.0

    def working(self) -> Design:
        return replace(self._design, value=self._value.copy(), weight=self._weight.copy())

    def residuals(self, covariance: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """R P y."""
        blocks, roots = self._blocks.blocks(covariance), self._weight**-0.5
        return self._blocks.times(blocks, roots, np.asarray(weighted, float)[:, None])[:, 0]

    def by_fixed_effects(self) -> np.ndarray:
        """A probit regression, which leaves all random effects in v. Gives the fitted values."""
        mean = np.zeros(len(self._rows))
        for _ in range(_FIXED_STEPS):
            self._linearise(mean, expected=True)
            fitted = self._value - Adjustment(self.working()).values
            mean = fitted[self._rows] * self._scale
        self._linearise(mean, expected=True)
        return fitted

    def relinearise(
        self, estimate: Estimator, problem: Problem, found: Solution
    ) -> tuple[Variances, np.ndarray]:
        """Move most of the way to where the other records put each liability, by this Gaussian fit.

        Gives its variances on the scale of a residual of 1, and each column's mean v.
        """
        design, rows, column = problem.design, self._rows, self._column
        noise = found.variances.residual.diagonal()[column] / design.weight[rows]
        unknown = self._unknown_variances(estimate, problem, found.variances, noise)
        told = np.maximum(problem.model.random_variances(found.variances) - unknown, 0)
        counts = np.maximum(np.bincount(column, design.weight[rows], design.n_columns), 1e-30)
        assumed, own = (
            np.bincount(column, values * design.weight[rows], len(counts)) / counts
            for values in (self._variance, self._own)
        )
        # The last v set the scale: what the effects do not claim of it is the residual.
        left = assumed - (unknown + (1 - self._reach) ** 2 * told) * design.scale**2
        stretch = np.ones(design.n_columns)
        for name, at in self._of_trait.items():
            weights = counts * (design.traits == name)
            residual = max(left @ weights, _LEAST_RESIDUAL * assumed @ weights) / (own @ weights)
            stretch[design.traits == name] = residual**-0.5
            self.thresholds[name] = self.thresholds[name] * stretch[column[at[0]]]
        variances = problem.model.rescaled(found.variances, stretch)
        variances[RESIDUAL] = self._unit_residual(variances.residual)
        fixed = np.concatenate(
            [design.fixed_matrix(k) @ found.effects.fixed[k] for k in np.unique(column)]
        )
        weighted = found.effects.weighted_residuals[rows]
        others = design.value[rows] - weighted * (noise + unknown[column]) - fixed
        self._reach, unit = _REACH, design.scale * stretch
        spread = ((unknown + (1 - _REACH) ** 2 * told) * unit**2)[column]
        self._variance = np.maximum(self._own + spread, _LEAST_RESIDUAL * self._own)
        self._linearise((fixed + _REACH * others) * unit[column], expected=True)
        return variances, np.where(self.is_categorical, assumed * stretch**2, 1)

    def at_mode(self, fitted: np.ndarray, covariance: np.ndarray) -> Design:
        """The working values whose solution is Newton's step from these fitted ones."""
        rows, design = self._rows, self._design
        if not np.triu(covariance, 1).any():
            self._variance = self._own
            self._linearise(fitted[rows] * self._scale, expected=False)
            return self.working()
        # A record's other traits tell of this one's residual. A weight cannot hold a covariance
        # with them while it raises the variance, so the working values make up for that.
        for _ in range(2):
            weighted, precision = self._within_records(fitted, covariance)
            total = self._scale**2 / precision[rows]
            self._variance = np.maximum(total + self._own - 1 / self._weight[rows], 0.01)
            mean = (self._value[rows] - weighted[rows] / precision[rows]) * self._scale
            fitted = fitted.copy()
            fitted[rows] += self._linearise(mean, expected=False) / self._scale
        value = fitted + self.residuals(covariance, self._within_records(fitted, covariance)[0])
        return replace(design, value=value, weight=self._weight.copy())

    def _linearise(self, mean: np.ndarray, expected: bool) -> np.ndarray:
        """Set the thresholds, and then the sites, for liabilities N(mean, v).

        The information is Fisher's if `expected`. Gives the shift that came with the thresholds.
        """
        sd, shift = np.sqrt(self._variance), np.zeros(len(mean))
        for name, at in self._of_trait.items():
            category = self._category[at]
            if len(self.thresholds[name]) > 1:
                found = _best_thresholds(self.thresholds[name], category, mean[at], sd[at])
                self.thresholds[name], shift[at] = found - found[0], -found[0]
            own, cuts = mean[at] + shift[at], np.r_[-np.inf, self.thresholds[name], np.inf]
            edges = (cuts[:, None] - own) / sd[at]
            _, score, information = _in_interval(*np.take_along_axis(edges, category + _PAIR, 0))
            if expected:
                logarithms, scores, _ = _in_interval(edges[:-1], edges[1:])
                information = (np.exp(logarithms) * scores**2).sum(axis=0) / self._free[at]
            information = information / sd[at] ** 2 + _RIDGE
            value = own + (score / sd[at] - _RIDGE * own) / information
            noise = np.maximum(1 / information - self._variance[at], 0)
            self._value[self._rows[at]] = value / self._scale[at]
            self._weight[self._rows[at]] = 1 / (self._own[at] + noise)
        return shift

    def _unknown_variances(
        self, estimate: Estimator, problem: Problem, variances: Variances, noise: np.ndarray
    ) -> np.ndarray:
        """For each column, the u of P_ii = (1 - leverage) / (noise + u).

        That is what the other records leave unknown of a record's random effects. One solve for
        random signs gives the mean of P_ii.
        """
        design, rows = problem.design, self._rows
        signs, weight = np.zeros(design.n_observations), design.weight[rows]
        signs[rows] = np.random.default_rng(0).choice([-1, 1], len(rows)) / np.sqrt(weight)
        probing = replace(problem.given(variances), design=replace(design, value=signs))
        probing = replace(probing, run=replace(problem.run, tolerance=_ROUGH_TOLERANCE))
        traces = design.by_column(signs * estimate(probing).effects.weighted_residuals)
        unknown = problem.model.random_variances(variances)
        for at in members(self._column):
            column = self._column[at[0]]
            free = (1 - design.leverages(column)) / weight[at]
            gap = partial(_excess_trace, free, noise[at], traces[column])
            low, high = -0.9 * noise[at].min(), unknown[column]
            if gap(high) < 0:
                unknown[column] = optimize.brentq(gap, low, high) if gap(low) > 0 else low
        return unknown

    def _unit_residual(self, fitted: np.ndarray) -> np.ndarray:
        """The liabilities' R, from the working one, whose covariances the weights have scaled."""
        design, ratio = self._design, self._weight / self._design.weight
        factor = design.by_column(np.sqrt(ratio)) / design.by_column(ratio)
        sd = np.where(self.is_categorical, 1 / design.scale, np.sqrt(fitted.diagonal()))
        correlation = fitted * np.outer(factor / sd, factor / sd)
        np.fill_diagonal(correlation, 0)
        correlation /= max(-np.linalg.eigvalsh(correlation)[0] / _MOST_CORRELATION, 1)
        return (correlation + np.eye(len(sd))) * np.outer(sd, sd)

    def _within_records(
        self, fitted: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Q (y - fitted) and the diagonal of Q, with Q^-1 = R plus the sites' own noise."""
        design, blocks = self._design, self._blocks.blocks(covariance)
        noise = (1 / self._weight - 1 / design.weight) / design.scale[design.column] ** 2
        left, noise, roots = (
            np.append(*own) for own in ((self._value - fitted, 0), (noise, 0), (design.weight, 1))
        )
        weighted, precision, roots = np.empty(len(left)), np.empty(len(left)), roots**-0.5
        for tile in row_tiles(len(self._blocks.slots), blocks[0].size):
            slots, diagonal = self._blocks.slots[tile], np.arange(blocks.shape[1])
            own = blocks[self._blocks.pattern[tile]] * roots[slots, None] * roots[slots][:, None]
            own[:, diagonal, diagonal] += noise[slots]
            own = np.linalg.inv(own)
            weighted[slots] = np.einsum("rab,rb->ra", own, left[slots])
            precision[slots] = own[:, diagonal, diagonal]
        return weighted[:-1], precision[:-1]


_PAIR = np.array([[0], [1]])  # a category's lower and upper threshold


def _excess_trace(free: np.ndarray, noise: np.ndarray, trace: float, beside: float) -> float:
    return float((free / (noise + beside)).sum() - trace)


def _in_interval(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log P(low < z < high) for a standard normal z; its slope in z's mean, and minus the next."""
    logarithm, at_low, at_high = _densities(low, high)
    score, edges = at_low - at_high, np.nan_to_num([low, high], posinf=0, neginf=0)
    return logarithm, score, score**2 + edges[1] * at_high - edges[0] * at_low


def _densities(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """That logarithm, and the densities at both ends over the probability. Exact far in a tail."""
    is_upper = low > 0
    near, far = np.where(is_upper, -low, high), np.where(is_upper, -high, low)
    logarithm = special.log_ndtr(near)
    logarithm += np.log1p(-np.exp(special.log_ndtr(far) - logarithm))
    at_low, at_high = np.exp(-np.square([low, high]) / 2 - logarithm) / np.sqrt(2 * np.pi)
    return logarithm, at_low, at_high


def _best_thresholds(
    start: np.ndarray, category: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The likeliest. The parameters are the first, and the logarithms of the gaps."""

    def thresholds(parameters: np.ndarray) -> np.ndarray:
        return np.cumsum([parameters[0], *np.exp(parameters[1:])])

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        cuts = np.r_[-np.inf, thresholds(parameters), np.inf]
        logarithm, at_low, at_high = _densities(*(cuts[category + _PAIR] - mean) / sd)
        slopes = np.bincount(category, at_low / sd, len(cuts))[1:-1]
        slopes -= np.bincount(category, at_high / sd, len(cuts))[:-2]
        slopes = slopes[::-1].cumsum()[::-1] * [1, *np.exp(parameters[1:])]
        return -logarithm.mean(), slopes / len(category)

    first = np.r_[start[0], np.log(np.diff(start))]
    bounds = [(None, None), *[(-12.0, 3.0)] * (len(start) - 1)]
    options = {"gtol": 1e-7, "ftol": 0}
    return thresholds(optimize.minimize(loss, first, jac=True, bounds=bounds, options=options).x)
