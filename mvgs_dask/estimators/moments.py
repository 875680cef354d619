"""The variance updates of PEGS and THGS (Xavier & Habier 2022).

For a random term with incidence Z, relationship A and solutions u, the expectation of
(Z_k'W M y_k)'u_l is tr(Z_k'W M Z_k A) times the covariance of columns k and l. Each update solves
that equation for each term.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from mvgs_dask.covariance.bending import bend
from mvgs_dask.covariance.structure import principal_axes, symmetric_root
from mvgs_dask.design.weights import tempered_weights
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.engine.equations import line_products
from mvgs_dask.engine.measuring import Measures
from mvgs_dask.engine.shards.sums import RecordProducts
from mvgs_dask.engine.updaters.block_sweep import SweptTerm
from mvgs_dask.estimators.constraints import Constraints
from mvgs_dask.estimators.loop import VarianceUpdate, iterate, solve_known
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.linalg.sequences import Trail
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, TermKey, Variances
from mvgs_dask.solvers.interface import Solved, Solver
from mvgs_dask.solvers.sweep import Sweep, suits_sweeps

_TILDE_EIGENVALUE = 0.1
_ABSORBED = 1e-5  # a trace below this share of its most: the fixed effects leave nothing
_TYPICAL_SWEEPS = 30
_PLAIN_SWEEPS = 16  # before any longer step
_LONG_RUN, _LONGEST_RUN, _RUN_IF_BENT, _FADE = 6, 30, 3, 0.6  # in sweeps that move one way


def estimate_by_moments(
    problem: Problem, by_marker: bool = False, only_variances: bool = False
) -> Solution:
    """PEGS; or THGS, which weighs the moments `by_marker`.

    Sweeps creep where records are nearly exact: with h2 near 1, or a weight that dominates. There
    they only estimate the variances, and another solver then gives the effects.
    """
    swept, weights = problem, tempered_weights(problem.design)
    if weights is not None:
        swept = replace(problem, design=replace(problem.design, weight=weights))
    task = swept.task(n_solves=_TYPICAL_SWEEPS, by_marker=by_marker)
    solution = iterate(swept, task, partial(PseudoExpectation, swept, by_marker))
    if only_variances or suits_sweeps(problem.model, solution.variances):
        return solution
    exact = solve_known(problem.given(solution.variances))
    converged = solution.converged and exact.converged
    return replace(solution, effects=exact.effects, converged=converged)


class PseudoExpectation(VarianceUpdate):
    """Takes one pass over the markers, then gives new estimates after each sweep."""

    keeps_solver = True

    def __init__(self, problem: Problem, by_marker: bool, sweep: Solver) -> None:
        assert isinstance(sweep, Sweep)
        self._problem, self._solver = problem, (solver := sweep.equations)
        model, adjustment = solver.model, solver.adjustment
        self._measures: dict[TermKey, Measures] = {}
        self._spreads = {}
        for swept, term in zip(solver.swept, model.related, strict=True):
            self._measures[swept.key] = solver.measure(swept, by_marker)
            spread = 1.0 if term.relationship.markers else float(swept.source.variances.sum())
            self._spreads[swept.key] = spread
        self._constraints = Constraints(model, self._spreads)
        self._traces = {term.key: self._traces_of(term) for term in model.of_kind("line", "random")}
        adjusted = adjustment.values * model.design.weight if solver.absorbed.terms else None
        self._level_sums = {
            own.term.key: own.matrix().T @ adjusted for own in solver.absorbed.terms
        }
        self._freedom = self._residual_freedom()

    def restore(self, state: State | None) -> None:
        self.variances = self._constraints.start(self._problem.start)
        self._trails = [Trail(state[f"trail_{n}"] if state else ()) for n in range(2)]
        self._n_steps, self._run, self._n_turns = map(int, state["steps"] if state else (0, 0, 0))
        self._errors = state["errors_left"].tolist() if state else []
        self._roots = list(state["roots"]) if state else []
        if state:
            self.variances = Variances(zip(self.variances, state["variances"], strict=True))

    def state(self) -> State:
        trails = {f"trail_{n}": np.array(trail.values) for n, trail in enumerate(self._trails)}
        own = {
            "variances": list(self.variances.values()),
            "errors_left": self._errors,
            "roots": self._roots,
            "steps": [self._n_steps, self._run, self._n_turns],
        }
        return trails | {name: np.array(value) for name, value in own.items()}

    def step(self, solved: Solved) -> float:
        solver, variances, sums = self._solver, self.variances, self._solver.record_products()
        raw = {swept.key: self._of_markers(swept, variances) for swept in solver.swept}
        for term in solver.model.of_kind("line"):
            raw[term.key] = self._of_lines(term, sums, variances[term.key])
        for own, effects in zip(
            solver.absorbed.terms, solver.absorbed.of_terms().values(), strict=True
        ):
            key = own.term.key
            raw[key] = _moment(own.products(self._level_sums[key], effects), self._traces[key])
        raw[RESIDUAL] = _quotient(sums.in_record + sums.in_record.T, self._freedom)
        self.variances = Variances({k: self._constraints.admissible(k, raw[k]) for k in variances})
        errors = [] if solver.model.is_nearly_exact(self.variances) else [solved.error]
        for trail, related in zip(self._trails, (True, False), strict=True):
            terms = (term for term in solver.model.terms if term.is_related == related)
            parts = [term.distinct(self.variances[term.key]).ravel() for term in terms]
            errors.append(trail.error_after(np.concatenate(parts), len(self._freedom)))
        self._n_steps += 1
        # Where the longer steps turn, the changes are small for a moment.
        self._errors = [*self._errors[-2:] * (self._n_steps > _PLAIN_SWEEPS), max(errors)]
        if self._n_steps >= _PLAIN_SWEEPS and max(self._errors) > self._problem.run.tolerance:
            self._look_ahead()
        return max(self._errors)

    def _look_ahead(self) -> None:
        """Nesterov's step for the covariances' square roots, which leaves the fixed point as it is.

        Without it, a variance that belongs at zero takes hundreds of sweeps to get there.
        """
        terms = self._solver.model.terms
        roots = [symmetric_root(term.distinct(self.variances[term.key])) for term in terms]
        now = np.concatenate(roots, axis=None)
        before, used = self._roots or (now, now)
        # Each turn back shortens the steps for good. So does bending, whose kinks it would circle.
        if (now - before) @ (now - used) > 0:
            self._run += 1
        else:
            self._run, self._n_turns = 0, self._n_turns + (self._run > _LONG_RUN)
        run = min(self._run, _LONGEST_RUN * _FADE**self._n_turns)
        run = min(run, _RUN_IF_BENT) if self._constraints.bent else run
        # From near zero a variance would be slow to come back, so none falls by more than half.
        on_diagonal = np.concatenate([np.eye(len(root), dtype=bool) for root in roots], axis=None)
        fall = np.max((before - now)[on_diagonal] / now[on_diagonal])
        share = min(run / (run + 3), 0.3 / max(fall, 1e-9))
        self._roots = [now, now + share * (now - before)]
        ahead = np.split(self._roots[1], np.cumsum([root.size for root in roots])[:-1])
        moved = (own.reshape(root.shape) for own, root in zip(ahead, roots, strict=True))
        pairs = zip(terms, moved, strict=True)
        self.variances = Variances({term.key: term.spread(root @ root) for term, root in pairs})

    def conclude(self, solution: Solution) -> Solution:
        problem, model = self._problem, self._solver.model
        self._constraints.report(self.variances, problem.notes)
        structure, extras = model.terms[0].structure, xr.Dataset()
        if structure.n_factors and len(model.related) == 1:
            loadings = structure.loadings(structure.parameters(self.variances.genetic[0]))
            loadings = principal_axes(loadings * problem.design.scale[:, None])
            extras["loadings"] = ("column", "factor"), loadings
        bent = self._constraints.bent
        return replace(solution, structure=structure.name, bent=bent, extras=extras)

    def _of_markers(self, term: SweptTerm, variances: Variances) -> np.ndarray:
        measures, total = self._measures[term.key], term.source.total_variance
        if measures.diagonals is None:
            products, traces = measures.adjusted.T @ term.effects, measures.traces
        else:
            precisions = tilde_precisions(variances[term.key] / total)
            products, traces = _tilde_hat(measures, term.effects, variances.residual, precisions)
        most = total * self._spreads[term.key] * self._solver.adjustment.total_weights
        seen = measures.traces > _ABSORBED * most
        return total * _moment(products.astype(np.float64) * np.outer(seen, seen), traces)

    def _of_lines(self, term: Term, sums: RecordProducts, covariance: np.ndarray) -> np.ndarray:
        """u = Z's Sigma is never formed, and the columns that share a parameter are pooled.

        The skew part of the products has no expectation. Left in, it would keep turning a
        covariance of low rank round, and the sweeps would never settle.
        """
        traces = self._traces[term.key]
        if isinstance(term.structure, Shared):
            traces = term.structure.totals(traces)
        products = line_products(term, sums, self._problem.design)
        products = (products + products.T) / 2
        return term.spread(_moment(products @ term.distinct(covariance), traces))

    def _traces_of(self, term: Term) -> np.ndarray:
        adjustment = self._solver.adjustment
        most = adjustment.total_weights * self._solver.model.unit_variances[term.key]
        traces = adjustment.traces(term)
        return np.where(traces > _ABSORBED * most, traces, 0)

    def _residual_freedom(self) -> np.ndarray:
        """Twice the degrees of freedom of each pair of columns, from the records they share."""
        design = self._problem.design
        shared = np.diag(design.counts.astype(float))
        if len(set(self._solver.model.terms[-1].structure.groups())) < design.n_columns:
            records = incidence(design.record, int(design.record.max()) + 1)
            members = sparse.csr_array(records.T @ incidence(design.column, design.n_columns))
            shared = (members.T @ members).toarray()
        left = 1 - self._solver.adjustment.ranks / design.counts
        return shared * (left[:, None] + left)


def tilde_precisions(covariance: np.ndarray) -> np.ndarray:
    """The diagonal of the inverse, in the weights of THGS. Any weights leave it unbiased.

    Near a singular covariance it would swing from sweep to sweep, so that is kept at a distance.
    """
    return np.linalg.inv(bend(covariance, _TILDE_EIGENVALUE)[0]).diagonal()


def _tilde_hat(
    measures: Measures, effects: np.ndarray, residual: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """THGS divides each marker's Z'W M y by the diagonal of its mixed model equations."""
    assert measures.diagonals is not None
    products, traces = np.zeros_like(residual), np.zeros(len(residual))
    variances, precisions = (v.astype(effects.dtype) for v in (residual.diagonal(), precisions))
    for start in range(0, len(effects), 2048):
        span = slice(start, start + 2048)
        divisors = measures.diagonals[span] / variances + precisions
        products += (measures.adjusted[span] / divisors).T @ effects[span]
        traces += (measures.diagonals[span] / divisors).sum(axis=0)
    return products, traces


def _moment(products: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Each pair of columns has two equations, which are added."""
    return _quotient(products + products.T, traces[:, None] + traces)


def _quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)
