"""Each route's likelihood, scores and information against dense matrices."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.estimators.reml.optimiser import ParameterVector, State, iterate, learnt
from mvgs_dask.options import RunOptions
from mvgs_dask.solvers import conjugate, eigen
from mvgs_dask.solvers import dense as factorising
from mvgs_dask.solvers.interface import Likelihood, Task
from mvgs_dask.solvers.layout import Layout
from tests.estimators.trials import Dense, genotypes, problem_of, trial

DOSAGES = genotypes(30)
CASES = {
    "balanced": ({}, {"covariance": "us"}),
    "missing": ({"missing": 0.2}, {"covariance": "us", "fixed": "C(block) + day"}),
    "blocks": ({"missing": 0.1}, {"covariance": "cs", "random": ("block",), "line_effect": True}),
    "common": ({"missing": 0.1}, {"covariance": "diag", "residual": "common"}),
    "factors": ({"missing": 0.1, "n_envs": 3}, {"covariance": "fa2", "residual": "diag"}),
    "separable": ({"missing": 0.1, "n_envs": 3}, {"covariance": "sfa1,2", "line_effect": True}),
    "replicates": (
        {"missing": 0.3, "replicates": 2},
        {"covariance": "sfa2,1", "weights": "weight", "random": ("block",), "line_effect": True},
    ),
    "kernels": ({"missing": 0.2}, {"covariance": "fa1", "kernels": ("additive", "dominance")}),
    "unrelated": ({"missing": 0.2, "replicates": 2}, {"covariance": "fa1"}),
}


@cache
def case(name):
    layout, options = CASES[name]
    table = trial(DOSAGES.iloc[3:], **layout)  # three lines have no records
    problem = problem_of(table, None if name == "unrelated" else DOSAGES, **options)
    return ParametrisedModel(Layout(problem.model)), Dense(problem)


def evaluator(model, solver):
    return lambda parameters: solver.at(model.variances(parameters), 0)


def exact_routes(model):
    """For each exact solver, the likelihood as a function of the parameters."""
    layout = Layout(model.model)
    solvers = [factorising.Dense(layout, factored) for factored in (False, True)]
    solvers += [] if eigen.obstacle(layout) else [eigen.Eigen(layout)]
    return [evaluator(model, solver) for solver in solvers]


def iterative_route(model, samples, tolerance=2e-5, batch=7):
    task = Task(model.model, RunOptions(tolerance=tolerance), samples=samples)
    return evaluator(model, conjugate.ConjugateGradients(task, conjugate.Settings(True, batch, 6)))


def some_parameters(model, seed=0):
    rng, size = np.random.default_rng(seed), model.design.n_columns
    matrix = np.diag(np.linspace(0.3, 0.5, size)) + 0.1  # distinct eigenvalues: one start anywhere
    starts = [term.structure.parameters(matrix) for term in model.terms]
    return [values * rng.uniform(0.6, 1.4, len(values)) for values in starts]


@pytest.mark.parametrize("name", CASES)
def test_exact_routes_match_the_dense_formulas(name):
    model, dense = case(name)
    parameters = some_parameters(model)
    vector, matrices = ParameterVector(model, parameters), model.matrices(parameters)
    score, information = dense.score_and_information(matrices, vector.derivatives())
    for route in exact_routes(model):
        point = route(parameters)
        assert point.value == pytest.approx(dense.log_likelihood(matrices), abs=1e-4)
        assert np.allclose(vector.score(point.gradients()), score, atol=1e-4)
        variates = point.variates(vector.derivatives())
        assert np.allclose(point.information(variates), information, atol=1e-3)
        projected, fixed = point.solution()
        assert np.allclose(projected, dense.projection(matrices) @ model.design.value, atol=1e-5)
        fixed = np.concatenate(point.layout.fixed_by_column(fixed))
        assert np.allclose(fixed, dense.fixed_effects(matrices), atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_scores_match_finite_differences(name):
    model, _ = case(name)
    parameters = some_parameters(model, 1)
    vector, route = ParameterVector(model, parameters), exact_routes(model)[-1]
    differences = [
        (route(vector.moved(step)).value - route(vector.moved(-step)).value) / 2e-5
        for step in 1e-5 * np.eye(vector.size)
    ]
    assert np.allclose(vector.score(route(parameters).gradients()), differences, atol=1e-5)


@given(st.integers(0, 10_000), st.sampled_from(["missing", "separable", "replicates"]))
def test_singular_genetic_covariances_are_ordinary_points(seed, name):
    model, dense = case(name)
    parameters = some_parameters(model, seed)
    for values in parameters[:-1]:
        values[np.random.default_rng(seed).random(len(values)) < 0.5] = 0
    expected = dense.log_likelihood(model.matrices(parameters))
    for route in exact_routes(model):
        assert route(parameters).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_conjugate_gradients_solve_the_dense_equations(name):
    model, dense = case(name)
    parameters = some_parameters(model)
    vector, matrices = ParameterVector(model, parameters), model.matrices(parameters)
    score, information = dense.score_and_information(matrices, vector.derivatives())
    point = iterative_route(model, 2)(parameters)
    variates = point.variates(vector.derivatives())
    assert np.allclose(point.information(variates), information, atol=2e-3)
    projected, fixed = point.solution()
    assert np.allclose(projected, dense.projection(matrices) @ model.design.value, atol=1e-4)
    fixed = np.concatenate(point.layout.fixed_by_column(fixed))
    assert np.allclose(fixed, dense.fixed_effects(matrices), atol=1e-3)
    penalty = np.diag(np.linspace(0.5, 3, vector.size))
    step = point.augmented(variates)[1](penalty, score)
    assert np.allclose(step, np.linalg.solve(information + penalty, score), atol=1e-3)


@pytest.mark.parametrize("name", ["missing", "replicates", "kernels"])
def test_monte_carlo_scores_have_the_stated_error(name):
    model, dense = case(name)
    parameters, samples = some_parameters(model), 1500
    vector, matrices = ParameterVector(model, parameters), model.matrices(parameters)
    score, _ = dense.score_and_information(matrices, vector.derivatives())
    variances = dense.score_variances(matrices, vector.derivatives())
    point = iterative_route(model, samples, 1e-3, 500)(parameters)
    errors = (vector.score(point.gradients()) - score) / np.sqrt(variances / samples)
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.6


def test_augmented_and_standard_give_the_same_iterates(monkeypatch):
    problem = problem_of(trial(genotypes(150), 2, 1, missing=0.1), genotypes(150))
    model, paths = ParametrisedModel(Layout(problem.model)), []
    for _ in range(2):
        steps = iterate(model, iterative_route(model, 10), State(some_parameters(model)), 1e-3)
        paths.append([point.matrices for _, point in steps])
        monkeypatch.setattr(conjugate.IteratedLikelihood, "augmented", Likelihood.augmented)
    assert len(paths[0]) == len(paths[1]) > 3
    assert np.allclose(*paths, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_no_step_lowers_the_likelihood_or_leaves_the_parameter_space(name):
    model, _ = case(name)
    route, start = exact_routes(model)[-1], State(some_parameters(model))
    values = [route(start.parameters).value]
    for state, point in iterate(model, route, start, 1e-3):
        values.append(point.value)
        assert all(np.linalg.eigvalsh(matrix)[0] > -1e-12 for matrix in point.matrices)
        assert len(state.errors) < 100
    assert state.converged
    assert (np.diff(values) >= 0).all()


@given(st.integers(0, 1000))
def test_the_learnt_curvature_explains_the_last_step(seed):
    rng, correction = np.random.default_rng(seed), None
    information, hessian = (root @ root.T for root in rng.normal(size=(2, 4, 6)))
    for step in rng.normal(size=(3, 4)):
        correction = learnt(correction, step, information @ step, hessian @ step, 0.0)
        assert np.allclose(correction.matrix, correction.matrix.T)
        assert np.allclose((information + correction.matrix) @ step, hessian @ step)


def test_a_saved_state_repeats_the_remaining_iterations():
    model, _ = case("factors")
    route = exact_routes(model)[-1]
    states = [state for state, _ in iterate(model, route, State(some_parameters(model)), 1e-3)]
    saved = next(state for state in states if state.correction and state.correction.trusted)
    *_, (last, _) = iterate(model, route, State.from_arrays(saved.arrays()), 1e-3)
    assert last.errors == pytest.approx(states[-1].errors)
