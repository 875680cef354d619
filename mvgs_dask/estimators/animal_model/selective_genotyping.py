"""Single-step where the genotyped are selected individuals, or their descendants.

H^-1 = A^-1 + G^-1 - S, with S = A_gg^-1, divides the pedigree's density of the genotyped out and
puts the markers' in its place. That takes u'Su / n of the n genotyped to be the genetic variance.
Selection makes it 1 + e times that. H reads the excess as larger marker effects, which inflates the
trend and the differences between the young, and the more so the more are genotyped.

In the full likelihood, larger marker effects would also make the ungenotyped vary more than their
records show. H leaves that term out. To first order it puts S / (1 + e) in the place of S, which is
the factor omega that evaluations otherwise tune by hand. Pedigree BLUP, which selection does not
bias, measures e. The term is a penalty on the markers' part m of the genotyped's values:

    0 = m L + noise with the covariance A_gg,

so it joins the records' equations as n further observations for each selected combination L of
the columns, and a step costs the same products with the genotypes as before.
"""

from dataclasses import replace

import numpy as np

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.estimators.animal_model.record_solver import RecordSolver
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.model.drawing import Drawing
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import TermKey, Variances
from mvgs_dask.relationships.pedigree_based import MarkerPenalised, Pedigree, SingleStep
from mvgs_dask.relationships.relationship import GeneticEffects

_ACCURACY = 1e-2  # of the pedigree's solutions
_TRIAL_VALUES, _MOST_TRIALS = 10_000, 4  # the trials hold about this many genotyped values
_LEAST_EXCESS = 2.0  # times an upper bound of its standard error
_STREAM = 15


class PenalisedSolver(RecordSolver):
    """The records' equations with that penalty. A vector has its genotyped x L values at the end.

    `excess` is e for each column of `axes`, which are K x L and have a genetic variance of 1.
    """

    def __init__(self, model: MixedModel, excess: np.ndarray, axes: np.ndarray) -> None:
        self._genetic, self._n_records = model.terms[0], model.design.n_observations
        assert isinstance(self._genetic.relationship, SingleStep)
        self._related_by, self.excess = self._genetic.relationship, excess
        # The markers' part has 1 - w of the variance, and its own excess is (1 - w) e.
        self._strength = excess / (1 + (1 - self._related_by.polygenic) * excess)
        self._loadings = axes * np.sqrt(self._strength)
        super().__init__(model, len(self._related_by.genotyped) * len(excess))

    def genetic_effects(self, variances: Variances) -> GeneticEffects:
        covariance = variances[self._genetic.key]
        penalty = self._penalty(self._answer.weighted) @ covariance
        coefficients = self.sums(self._genetic) @ covariance
        coefficients[self._related_by.genotyped] += penalty
        return MarkerPenalised(coefficients=coefficients, penalty=penalty)

    def _image(self, term: Term, vector: np.ndarray) -> np.ndarray:
        if term is not self._genetic:
            return super()._image(term, vector)
        sums, penalty = self._sums(term, vector), self._penalty(vector)
        sums[self._related_by.genotyped] += penalty
        return self._related_by.values(MarkerPenalised(coefficients=sums, penalty=penalty))

    def _covary(
        self, vector: np.ndarray, images: dict[TermKey, np.ndarray], variances: Variances
    ) -> np.ndarray:
        result, related_by = super()._covary(vector, images, variances), self._related_by
        key, rows = self._genetic.key, related_by.genotyped
        onto = variances[key] @ self._loadings
        # The noise, less the polygenic part of the values.
        rest = self._sums(self._genetic, vector) @ (-related_by.polygenic * onto)
        noise = np.zeros(rest.shape)
        noise[rows] = self._tail(vector)
        values = images[key][rows] @ onto + related_by.ancestry.related(rest)[rows]
        values -= related_by.block.founder_weights[0] @ values
        self._tail(result)[:] = values + related_by.ancestry.related(noise)[rows]
        return result

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        step = super()._precondition(residual)
        self._tail(step)[:] = self._related_by.block.solve(self._tail(residual))
        self._tail(step)[:] /= 1 + self._strength
        return step

    def _tail(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._n_records :].reshape(-1, len(self.excess))

    def _penalty(self, vector: np.ndarray) -> np.ndarray:
        """Genotyped x K. It leaves the founders' mean alone, of which markers tell nothing."""
        weights, to_founders = self._tail(vector), self._related_by.block.founder_weights[0]
        return (weights - np.outer(to_founders, weights.sum(axis=0))) @ self._loadings.T


def penalised_solver(problem: Problem, variances: Variances) -> PenalisedSolver | None:
    """None unless the model asks for it, and the genotyped show selection."""
    model = problem.mixed_model
    related_by = model.terms[0].relationship
    if not (isinstance(related_by, SingleStep) and related_by.allows_for_selection):
        return None
    root = symmetric_root(variances.genetic[0])
    whitening = np.linalg.pinv(root, 1e-4, hermitian=True)
    found, expected = whitening @ _mean_squares(problem, related_by, variances) @ whitening
    # What the genotyped share with everyone is no selection, but an error in the variances.
    if not (of_everyone := expected[1].trace()) > 0:
        return None
    of_genotyped, common = found - expected
    excess, axes = np.linalg.eigh(of_genotyped - common * expected[0].trace() / of_everyone)
    squares = np.einsum("ka,kl,la->a", axes, expected[0], axes).clip(1e-6)
    selected = excess > _LEAST_EXCESS * np.sqrt(2 * squares / len(related_by.genotyped))
    if not selected.any():
        return None
    return PenalisedSolver(model, excess[selected], whitening @ axes[:, selected])


def _mean_squares(problem: Problem, related_by: SingleStep, variances: Variances) -> np.ndarray:
    """u'A^-1 u / n of pedigree BLUP: (data, unselected trials) x (genotyped, all) x K x K."""
    genetic, *others = problem.mixed_model.terms
    genetic = replace(genetic, relationship=Pedigree(related_by.ancestry))
    model, rows = MixedModel(problem.design, (genetic, *others)), related_by.genotyped
    solver, drawing = RecordSolver(model), Drawing(model)

    def squares(records: np.ndarray) -> list[np.ndarray]:
        values = solver.predicted(records, variances, _ACCURACY)[rows]
        among = values.T @ related_by.block.solve_contrasts(values) / len(rows)
        return [among, solver.squares(variances)[genetic.key] / related_by.n_levels]

    random, trials = np.random.default_rng([problem.run.seed, _STREAM]), []
    for _ in range(int(np.clip(_TRIAL_VALUES // len(rows), 1, _MOST_TRIALS))):
        [records] = drawing.records([drawing.unit_effects(random)], variances)
        trials.append(squares(records))
    return np.array([squares(problem.design.value), np.mean(trials, axis=0)])
