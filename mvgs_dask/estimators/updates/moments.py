"""The variance updates of PEGS and THGS (Xavier & Habier 2022).

For a random term with incidence Z, relationship A and solutions u, the expectation of
(Z_k'W M y_k)'u_l is tr(Z_k'W M Z_k A) times the covariance of columns k and l. Each update solves
that equation for each term.
"""

import numpy as np
from scipy import sparse

from mvgs_dask.covariance.bending import bend
from mvgs_dask.engine.measuring import Measures
from mvgs_dask.engine.shards.sums import RecordProducts
from mvgs_dask.engine.solver import Solver, line_products
from mvgs_dask.engine.updaters.block_sweep import SweptTerm
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.estimators.updates.constraints import Constraints
from mvgs_dask.estimators.updates.genetic_structure import genetic_structure
from mvgs_dask.estimators.updates.update import Outcome, VarianceUpdate
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.model.confounding import warn_of_absorption
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, TermKey, Variances

_TILDE_EIGENVALUE = 0.1
_ABSORBED = 1e-5  # a trace below this share of its most: the fixed effects leave nothing


class PseudoExpectation(VarianceUpdate):
    """Takes one pass over the markers, then gives new estimates after each sweep."""

    estimates = True

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self._problem, self._solver = problem, solver
        model, adjustment, options = solver.model, solver.adjustment, problem.model
        self._measures: dict[TermKey, Measures] = {}
        structures, self._spreads = {}, {}
        for swept, relationship in zip(solver.swept, problem.relationships, strict=True):
            measures = solver.measure(swept, by_marker=options.method == "thgs")
            structures[swept.key], self._measures[swept.key] = genetic_structure(
                options.covariance, relationship, swept.sample, adjustment, measures
            )
            spread = 1.0 if relationship.markers else float(swept.source.variances.sum())
            self._spreads[swept.key] = spread
        self.constraints = Constraints(model, structures, self._spreads)
        super().__init__(self.constraints.start(problem.start))
        self._traces = {term.key: self._traces_of(term) for term in model.of_kind("line", "random")}
        adjusted = adjustment.values * model.design.weight if solver.absorbed.terms else None
        self._level_sums = {
            own.term.key: own.matrix().T @ adjusted for own in solver.absorbed.terms
        }
        self._freedom = self._residual_freedom()

    def next(self, variances: Variances, number: int) -> Variances:
        solver, sums = self._solver, self._solver.record_products(with_records=True)
        raw = {swept.key: self._of_markers(swept, variances) for swept in solver.swept}
        for term in solver.model.of_kind("line"):
            raw[term.key] = self._of_lines(term, sums, variances[term.key])
        for own, effects in zip(
            solver.absorbed.terms, solver.absorbed.of_terms().values(), strict=True
        ):
            key = own.term.key
            raw[key] = _moment(own.products(self._level_sums[key], effects), self._traces[key])
        raw[RESIDUAL] = _quotient(sums.in_record + sums.in_record.T, self._freedom)
        raw[RESIDUAL] = self.constraints.pooled_residual(raw[RESIDUAL])
        return Variances({key: self.constraints.admissible(key, raw[key]) for key in variances})

    def conclude(self, variances: Variances) -> Outcome:
        problem, details = self._problem, {}
        self.constraints.report(variances, problem.notes)
        if problem.design.fixed:
            shares = next(iter(self._measures.values())).absorbed
            details["absorbed_by_fixed_effects"] = shares.round(3).tolist()
            warn_of_absorption(shares, problem.design, problem.notes)
        structures = tuple(self.constraints.structures[key] for key in self._measures)
        return Outcome(structures, self.constraints.bent, details)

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
        if self._problem.model.residual == "us":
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
