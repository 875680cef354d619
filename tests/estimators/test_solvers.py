"""Every solver that takes a model gives the solution of the dense equations."""

from contextlib import closing

import numpy as np
import pytest

from mvgs_dask.model.variances import Variances
from mvgs_dask.options import RunOptions
from mvgs_dask.solvers.choosing import SOLVERS
from tests.estimators.trials import Dense, genotypes, problem_of, trial
from tests.trials import error

ROUTES = sorted(set().union(*SOLVERS.values()))


def random_problem(seed, **options):
    """Traits, environments, gaps, replicates, weights and terms of each kind, at random."""
    rng, calls = np.random.default_rng(seed), genotypes(40, seed=seed)
    is_plain, is_related = seed % 4 == 0, seed % 4 != 1

    def maybe(value):
        return value if not is_plain and rng.random() < 0.5 else None

    replicates = maybe(2) or (1 if is_related else 2)
    table = trial(calls[3:], *rng.integers(1, 4, 2), replicates, maybe(0.2) or 0, seed)
    model = {"fixed": maybe("day"), "random": maybe(("block",)) or (), "weights": maybe("weight")}
    if is_related:
        model |= {
            "line_effect": bool(maybe(True)),
            "kernels": ("additive", *(maybe(["dominance"]) or ())),
        }
    run = RunOptions(tolerance=1e-5, threads=1)
    return problem_of(table, calls if is_related else None, run=run, **model | options)


def random_variances(model, seed):
    rng, variances = np.random.default_rng(seed), Variances()
    for term in model.terms:
        root = rng.normal(size=(size := model.design.n_columns, size + 2))
        values = term.structure.parameters(0.2 * root @ root.T / size + 0.15 * np.eye(size))
        variances[term.key] = term.structure.matrix(values)
    return variances


def solved_by(route, problem, variances):
    """The effects, or None if no solver of this route takes the model."""
    task = problem.given(variances).task()
    task = type(task)(task.model, task.run, (route, "none"), variances=variances)
    for solver_class, routes in SOLVERS.items():
        plans = solver_class.plans(task, np.inf) if route in routes else ()
        for plan in (plan for plan in plans if plan.route == route):
            with closing(plan.build()) as solver:
                while (solved := solver.at(variances)).error > task.run.tolerance:
                    pass
                return solved.effects()
    return None


@pytest.mark.parametrize("seed", range(16))
def test_every_solver_agrees_with_the_dense_equations(seed):
    problem = random_problem(seed, covariance="us")
    dense, design = Dense(problem), problem.design
    variances = random_variances(problem.model, seed)
    matrices = list(variances.values())
    weighted = dense.projection(matrices) @ design.value
    sums = np.zeros((len(design.lines), design.n_columns))
    np.add.at(sums, (design.line, design.column), weighted)
    found = {route: solved_by(route, problem, variances) for route in ROUTES}
    expected = [{"evd", "markers", "spectral"}, {"sparse"}, {"markers"}, {"markers"}][seed % 4]
    assert {route for route in ROUTES if found[route]} >= expected | {"direct", "pcg"}
    for effects in filter(None, found.values()):
        assert error(effects.weighted_residuals, weighted) < 2e-4
        np.testing.assert_allclose(
            np.concatenate(effects.fixed), dense.fixed_effects(matrices), atol=2e-3
        )
        terms = zip(
            problem.relationships, effects.related, dense.relationships, matrices, strict=False
        )
        for relationship, own, related, covariance in terms:
            assert error(relationship.values(own), related @ sums @ covariance) < 1e-4
