"""The parts of MLGS against dense matrices: its parameters, traces and information."""

from itertools import islice

import numpy as np
import pytest
from scipy import linalg

import mvgs_dask as mvgs
from mvgs_dask.estimators.mlgs import information, spectrum
from mvgs_dask.estimators.mlgs.approximation import Approximation
from mvgs_dask.estimators.mlgs.hierarchy import Hierarchy
from mvgs_dask.estimators.mlgs.line_sample import LineSample
from mvgs_dask.estimators.mlgs.parameters import Parts
from mvgs_dask.linalg.lanczos import quadratures
from mvgs_dask.model.variances import RESIDUAL
from tests.estimators.test_solvers import random_problem
from tests.estimators.trials import Dense, genotypes, problem_of, trial
from tests.trials import error


def information_of(parameters, approximation, lines):
    found = information.Information(parameters, approximation, lines)
    return found.times(np.eye(len(parameters.vector)))


def settled(problem, seed=0):
    """The default parameters at a random point, and the approximation there with its traces."""
    task, rng = problem.task(), np.random.default_rng(seed)
    approximation = Approximation(task, spectrum.spectrum_of(task.layout))
    parameters = Hierarchy(task.layout, approximation.spectrum.means)
    if parameters.room_for_factors:
        parameters.add_factors(rng.normal(0, 0.3, (problem.design.n_columns, 1)))
    parameters.move(rng.normal(0, 0.15, len(parameters.vector)))
    return parameters, approximation, approximation.settle(parameters.variances)


def changes(parameters):
    """For each parameter, each term's dSigma."""
    pushed = zip(*parameters.push(np.eye(len(parameters.vector))), strict=True)
    return np.array([parameters.matrices(parameters.parts, Parts(*own)) for own in pushed])


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_are_those_of_finite_differences_both_ways(seed):
    parameters, rng = settled(random_problem(seed), seed)[0], np.random.default_rng(seed)
    slopes, start = changes(parameters), np.array(list(parameters.variances.values()))
    gradients = rng.normal(size=start.shape)
    gradients += gradients.mT
    pulled = parameters.pull(parameters.by_parts(list(gradients)))[0]
    np.testing.assert_allclose(pulled, np.tensordot(slopes, gradients, 3), atol=1e-9)
    parameters.move(1e-6 * (direction := rng.normal(size=len(slopes))))
    moved = np.array(list(parameters.variances.values())) - start
    np.testing.assert_allclose(moved / 1e-6, np.tensordot(direction, slopes, 1), atol=1e-4)


CASES = {
    "balanced": ({"n_traits": 1, "n_envs": 4}, {}),
    "sparse": ({"n_traits": 1, "n_envs": 8, "missing": 0.6}, {"line_effect": True}),
    "traits": ({"n_traits": 3, "missing": 0.2}, {"fixed": "day"}),
    "plots": (
        {"replicates": 2, "missing": 0.3},
        {"line_effect": True, "random": ("block",), "weights": "weight"},
    ),
}


@pytest.mark.parametrize("cost_of_dense", [0, np.inf])
@pytest.mark.parametrize("name", CASES)
def test_traces_and_information_are_near_the_exact_ones(name, cost_of_dense, monkeypatch):
    monkeypatch.setattr(information, "_WHOLE_UP_TO", cost_of_dense)
    calls, (layout, options) = genotypes(120), CASES[name]
    problem = problem_of(trial(calls, **layout), calls, **options)
    (parameters, approximation, traces), dense = settled(problem), Dense(problem)
    projection = dense.projection(list(parameters.variances.values()))
    members = np.eye(problem.design.n_columns)[problem.design.column]
    for term, kernel in zip(problem.model.terms, dense.kernels, strict=True):
        exact = members.T @ (projection * kernel) @ members
        assert error(traces[term.key] * term.links, exact * term.links) < 0.04
    classes = approximation.classes
    lines = LineSample(approximation.layout, classes, classes.counts)
    slopes = changes(parameters)
    found = information_of(parameters, approximation, lines)
    products = np.array([dense.covariance(own) @ projection for own in slopes])
    exact = products.reshape(len(slopes), -1) @ products.mT.reshape(len(slopes), -1).T / 2
    np.testing.assert_allclose(found, found.T, atol=1e-8)
    assert error(found, exact) < 0.15


def test_probing_finds_the_spectrum_that_decomposing_gives(monkeypatch):
    calls = genotypes(600, 400)
    layout = problem_of(trial(calls, 1, 1), calls, kernels=("additive", "dominance")).task().layout
    exact = spectrum.spectrum_of(layout)
    monkeypatch.setattr(spectrum, "_MOST_DECOMPOSED", 0)
    probed = spectrum.spectrum_of(layout)
    assert not np.array_equal(probed.counts, exact.counts)
    for variances in ([1, 0], [0.3, 0.3], [3, 1]):
        traces = [own.counts / (own.values @ variances + 1) @ own.values for own in (probed, exact)]
        np.testing.assert_allclose(*traces, rtol=0.04)


@pytest.mark.parametrize("missing", [0, 0.25])
def test_probing_counts_the_small_eigenvalues_of_many_lines_in_families(missing):
    """With fewer markers than lines most are zero; and missing calls make rough products worse."""
    calls = mvgs.simulate_genotypes(3000, 1500, n_families=30).to_frame().astype(float)
    records = trial(calls, 10, 1)
    calls = calls.mask(np.random.default_rng(0).random(calls.shape) < missing)
    layout = problem_of(records, calls).task().layout
    exact = np.linalg.eigvalsh(layout.model.related[0].relationship.matrix(layout.rows, np.float32))
    counts, values = spectrum.spectrum_of(layout)
    for ridge, within in ((1, 0.03), (0.3, 0.03), (0.03, 0.1)):
        found, wanted = counts @ (values / (values + ridge)), np.sum(exact / (exact + ridge))
        assert found == pytest.approx(wanted, rel=within)


@pytest.mark.parametrize("probed", [False, True])
def test_the_bins_give_two_kernels_traces_far_from_their_usual_mix(probed, monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_DECOMPOSED", 0 if probed else 1000)
    calls = mvgs.simulate_genotypes(800, 600).to_frame()
    layout = problem_of(trial(calls, 4, 1), calls, kernels=("additive", "gaussian")).task().layout
    centring, (counts, values) = np.eye(800) - 1 / 800, spectrum.spectrum_of(layout)
    kernels = [term.relationship.matrix(layout.rows) for term in layout.model.related]
    kernels = centring @ np.array(kernels) @ centring
    for variances in ([1, 0.03], [0.1, 1]):
        inverse = np.linalg.inv(np.tensordot(variances, kernels, 1) + 0.5 * np.eye(800))
        exact = np.tensordot(kernels, inverse)
        np.testing.assert_allclose(counts / (values @ variances + 0.5) @ values, exact, rtol=0.05)


def test_the_information_tells_kernels_apart_as_well_as_the_records_do():
    calls = genotypes(400, 200)
    problem = problem_of(trial(calls, 1, 1), calls, kernels=("additive", "dominance", "gaussian"))
    (parameters, approximation, _), dense = settled(problem), Dense(problem)
    projection, slopes = dense.projection(list(parameters.variances.values())), changes(parameters)
    products = np.array([dense.covariance(own) @ projection for own in slopes])
    exact = np.einsum("aij,bji->ab", products, products) / 2
    found = information_of(parameters, approximation, None)
    prior = 0.01 * np.eye(len(slopes))
    ratios = linalg.eigvalsh(found + prior, exact + prior)  # in every direction
    assert ratios[0] > 0.5 and ratios[-1] < 2


@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_explain_some_directions_between_traits_leave_a_valid_cavity(seed):
    calls, rng = genotypes(40), np.random.default_rng(seed)
    table = trial(calls, 8, 1, 2, missing=0.2, seed=seed).assign(block=rng.integers(0, 60, 80))
    parameters, approximation, _ = settled(problem_of(table, calls, random=("block",)))
    variances = type(parameters.variances)(parameters.variances)
    variances[approximation.in_fields[0].key] = np.diag(np.exp(rng.normal(2, 2, 8)))
    variances[RESIDUAL] = 0.02 * np.eye(8) + 0.5
    for _ in range(3):
        approximation.settle(variances)
        cavity = approximation.line_covariances[1] - variances.residual
        assert np.linalg.eigvalsh(cavity)[0] > -1e-9


@pytest.mark.parametrize("n_families", [5, 30, 200])
def test_a_quadrature_counts_the_equal_eigenvalues_of_equal_families(n_families):
    rng = np.random.default_rng(0)
    values = np.r_[np.full(n_families, 20), rng.uniform(0.2, 1, 2000 - n_families)]
    steps = quadratures(lambda x: values[:, None] * x, rng.normal(size=(2000, 12)), [])
    nodes, weights = next(islice(steps, 3, None))[0]
    assert 2000 * weights[nodes > 10].sum() == pytest.approx(n_families, rel=0.1)
