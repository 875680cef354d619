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

from contextlib import closing
from dataclasses import replace

import numpy as np

from mvgs_dask.covariance.structure import symmetric_root
from mvgs_dask.estimators.loop import VarianceUpdate, iterate, solve_known
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.model.drawing import Drawing
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.pedigree_based import MarkerPenalised, Pedigree, SingleStep
from mvgs_dask.solvers.choosing import choose
from mvgs_dask.solvers.conjugate import ConjugateGradients, Images, Settings
from mvgs_dask.solvers.interface import Effects, Task
from mvgs_dask.solvers.products import level_sums

_ACCURACY = 0.1  # of the pedigree's solutions
_TRIAL_VALUES, _MOST_TRIALS = 10_000, 4  # the trials hold about this many genotyped values
_LEAST_EXCESS = 2.0  # times an upper bound of its standard error
_STREAM = 15


def allowing_for_selection(
    problem: Problem, related_by: SingleStep, solution: Solution | None
) -> Solution:
    """The `solution` again if the genotyped show selection; without one, at the known variances."""
    variances = solution.variances if solution else problem.known
    assert variances is not None
    task = problem.given(variances).task()
    excess, axes = _selected_axes(task, related_by, variances)
    if not len(excess):
        return solution or solve_known(problem)
    problem.say(
        f"Through selection, the genotyped vary {excess.max():.0%} more than the pedigree expects. "
        "That is allowed for, so that it does not inflate the marker effects."
    )
    plan = choose(task := replace(task, routes=("pcg",), streams=True))
    plan = replace(plan, build=lambda: PenalisedSolver(task, related_by, excess, axes))
    start = replace(problem, known=variances, checkpoints=None) if solution else problem
    penalised = iterate(start, task, lambda _: VarianceUpdate(variances), plan)
    if solution:
        converged = solution.converged and penalised.converged
        penalised = replace(solution, effects=penalised.effects, converged=converged)
    return replace(penalised, details=penalised.details | {"selection_excess": float(excess.max())})


class PenalisedSolver(ConjugateGradients):
    """The records' equations with that penalty. A vector has its genotyped x L values at the end.

    `excess` is e for each column of `axes`, which are K x L and have a genetic variance of 1.
    """

    def __init__(
        self, task: Task, related_by: SingleStep, excess: np.ndarray, axes: np.ndarray
    ) -> None:
        self._related_by = related_by
        # The markers' part has 1 - w of the variance, and its own excess is (1 - w) e.
        self._strength = excess / (1 + (1 - related_by.polygenic) * excess)
        self._loadings = axes * np.sqrt(self._strength)
        super().__init__(task, Settings(hold=False), len(related_by.genotyped) * len(excess))

    def related_effects(self, usual: Effects) -> Effects:
        penalty = self._penalty(self.solution) @ self.matrices[0]
        assert (coefficients := usual.related[0].coefficients) is not None
        coefficients[self._related_by.genotyped] += penalty
        return usual._replace(
            related=(MarkerPenalised(coefficients=coefficients, penalty=penalty),)
        )

    def covary(self, vectors: np.ndarray, images: Images | None = None) -> np.ndarray:
        related_by, rows, records = (
            self._related_by,
            self._related_by.genotyped,
            vectors[: self._n_records],
        )
        onto, penalty = self.matrices[0] @ self._loadings, self._penalty(vectors)
        sums = level_sums(self.layout.terms[0].incidence, self.layout.design, records)[:, 0]
        rest = sums @ (-related_by.polygenic * onto)  # the noise lacks the values' polygenic part
        sums[rows] += penalty
        image = related_by.values(MarkerPenalised(coefficients=sums, penalty=penalty))
        values = image[rows] @ onto + related_by.ancestry.related(rest)[rows]
        values -= related_by.block.founder_weights[0] @ values
        noise = np.zeros(rest.shape)
        noise[rows] = self._tail(vectors)
        values += related_by.ancestry.related(noise)[rows]
        self.n_steps += 1
        of_records = super().covary(records, {0: image[self.layout.levels[0].rows, None]})
        return np.vstack([of_records, values.reshape(-1, 1)])

    def precondition(self, residuals: np.ndarray) -> np.ndarray:
        tail = self._related_by.block.solve(self._tail(residuals)) / (1 + self._strength)
        return np.vstack([super().precondition(residuals[: self._n_records]), tail.reshape(-1, 1)])

    def _tail(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._n_records :].reshape(-1, len(self._strength))

    def _penalty(self, vector: np.ndarray) -> np.ndarray:
        """Genotyped x K. It leaves the founders' mean alone, of which markers tell nothing."""
        weights, to_founders = self._tail(vector), self._related_by.block.founder_weights[0]
        return (weights - np.outer(to_founders, weights.sum(axis=0))) @ self._loadings.T


def _selected_axes(
    task: Task, related_by: SingleStep, variances: Variances
) -> tuple[np.ndarray, np.ndarray]:
    """The excess of each combination of the columns that shows selection, and those (K x any)."""
    whitening = np.linalg.pinv(symmetric_root(variances.genetic[0]), 1e-4, hermitian=True)
    found, expected = whitening @ _mean_squares(task, related_by, variances) @ whitening
    # What the genotyped share with everyone is no selection, but an error in the variances.
    of_genotyped, common = found - expected
    common *= expected[0].trace() / max(expected[1].trace(), 1e-30)
    excess, axes = np.linalg.eigh(of_genotyped - common)
    squares = np.einsum("ka,kl,la->a", axes, expected[0], axes).clip(1e-6)
    selected = excess > _LEAST_EXCESS * np.sqrt(2 * squares / len(related_by.genotyped))
    return excess[selected], whitening @ axes[:, selected]


def _mean_squares(task: Task, related_by: SingleStep, variances: Variances) -> np.ndarray:
    """u'A^-1 u / n of pedigree BLUP: (data, unselected trials) x (genotyped, all) x K x K."""
    genetic, *others = task.model.terms
    pedigree, rows = Pedigree(related_by.ancestry), related_by.genotyped
    model = MixedModel(task.model.design, (replace(genetic, relationship=pedigree), *others))
    run = replace(task.run, client=None, tolerance=_ACCURACY)
    with closing(choose(replace(task, model=model, run=run)).build()) as solver:
        solved, drawing = solver.at(variances), Drawing(model)

        def squares(records: np.ndarray) -> list[np.ndarray]:
            [effects] = solved.predict(records, _ACCURACY).related
            assert effects.coefficients is not None
            values = pedigree.values(effects)
            among = values[rows].T @ related_by.block.solve_contrasts(values[rows]) / len(rows)
            return [among, values.T @ effects.coefficients / related_by.n_levels]

        random, trials = np.random.default_rng([task.run.seed, _STREAM]), []
        for _ in range(int(np.clip(_TRIAL_VALUES // len(rows), 1, _MOST_TRIALS))):
            [records] = drawing.records([drawing.unit_effects(random)], variances)
            trials.append(squares(records))
        return np.array([squares(model.design.value), np.mean(trials, axis=0)])
