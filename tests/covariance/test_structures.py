import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.covariance.bending import LEAST_EIGENVALUE, bend, correlations
from mvgs_dask.covariance.by_name import residual_structure, structure_for

# Three traits in five environments, with one combination absent.
TRAITS = np.repeat(["yield", "height", "oil"], 5)[:-1]
ENVS = np.tile(list("abcde"), 3)[:-1]
SIZE = len(TRAITS)
SCALE = np.linspace(1, 2, SIZE)
COUNTS = np.arange(SIZE) * 10 + 20
NAMES = ["us", "diag", "cs", "fa1", "fa3", "sfa1,1", "sfa2,2"]
EVERY = [
    *(structure_for(name, TRAITS, ENVS, SCALE) for name in NAMES),
    residual_structure("us", TRAITS, ENVS, SCALE),
    residual_structure("common", TRAITS, ENVS, SCALE),
]
every_structure = pytest.mark.parametrize("structure", EVERY, ids=lambda s: s.name)


def noisy_moment(seed):
    """Symmetric with a positive diagonal, but indefinite."""
    rng = np.random.default_rng(seed)
    loadings, noise = rng.normal(size=(SIZE, 2)), rng.normal(size=(SIZE, SIZE))
    moment = loadings @ loadings.T + 0.3 * (noise + noise.T)
    np.fill_diagonal(moment, (loadings**2).sum(axis=1) + rng.uniform(1e-6, 1, SIZE))
    return moment


def some_parameters(structure, seed=0):
    start = structure.parameters(np.eye(SIZE) + 0.5)
    return start + np.random.default_rng(seed).normal(0, 0.3, len(start))


@given(st.integers(0, 1000))
def test_bending_shrinks_all_covariances_just_enough(seed):
    moment = noisy_moment(seed)
    bent, factor = bend(moment)
    off = ~np.eye(SIZE, dtype=bool)
    assert np.allclose(np.diag(bent), np.diag(moment))
    assert np.allclose(bent[off], factor * moment[off])
    assert np.linalg.eigvalsh(correlations(bent)[0])[0] == pytest.approx(LEAST_EIGENVALUE)


def test_bending_leaves_a_valid_matrix_alone():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])
    assert bend(matrix)[1] == 1
    assert np.allclose(bend(matrix)[0], matrix)


@pytest.mark.parametrize("name", NAMES)
@given(st.integers(0, 1000))
def test_projections_are_positive_definite_and_continuous(name, seed):
    structure, moment = structure_for(name, TRAITS, ENVS, SCALE), noisy_moment(seed)
    projected = structure.project(moment, COUNTS)
    assert np.linalg.eigvalsh(projected)[0] > 0
    assert np.allclose(projected, projected.T)
    if not name.startswith("sfa"):
        assert np.allclose(np.diag(projected), np.diag(moment))
    nearby = structure.project(moment + 1e-8 * noisy_moment(seed + 1), COUNTS)
    assert np.abs(nearby - projected).max() < 1e-4


@every_structure
def test_a_member_projects_to_itself(structure):
    rng = np.random.default_rng(1)
    loadings = rng.normal(size=(SIZE, 3))
    member = structure.project(loadings @ loadings.T + 3 * np.eye(SIZE), COUNTS)
    assert np.linalg.norm(structure.project(member, COUNTS) - member) < 0.01 * np.linalg.norm(
        member
    )


@every_structure
def test_derivatives_match_finite_differences(structure):
    parameters, free = structure.constrain(some_parameters(structure))
    gradient = noisy_moment(3)
    steps = 1e-5 * np.eye(len(parameters))[free]

    def differences(function):
        return np.array([function(parameters + h) - function(parameters - h) for h in steps]) / 2e-5

    derivatives = differences(structure.matrix)
    assert np.allclose(structure.derivatives(parameters, free), derivatives, atol=1e-7)
    pulled = structure.pull_back(parameters, gradient)[free]
    assert np.allclose(pulled, np.tensordot(derivatives, gradient, 2), atol=1e-6)
    second = differences(lambda at: structure.pull_back(at, gradient)[free])
    assert np.allclose(structure.curvature(parameters, free, gradient), second, atol=1e-6)


@every_structure
def test_constraints_remove_exactly_the_redundant_parameters(structure):
    parameters = some_parameters(structure)
    constrained, free = structure.constrain(parameters)
    assert np.allclose(structure.matrix(constrained), structure.matrix(parameters))
    for chosen in (free, np.ones_like(free)):
        jacobian = structure.derivatives(constrained, chosen).reshape(chosen.sum(), -1)
        assert np.linalg.matrix_rank(jacobian) == free.sum()


@every_structure
def test_what_the_loadings_leave_is_a_covariance_within_groups(structure):
    parameters = some_parameters(structure)
    loadings, groups = structure.loadings(parameters), structure.specific_groups()
    specific = structure.matrix(parameters) - loadings @ loadings.T
    assert np.allclose(specific[groups[:, None] != groups], 0)
    assert np.linalg.eigvalsh(specific)[0] > -1e-12


def test_the_separable_structure_is_a_kronecker_product_in_the_traits_units():
    structure = structure_for("sfa2,2", TRAITS, ENVS, SCALE)
    parameters = some_parameters(structure)
    of_trait, of_env, root_trait, root_env = structure.split(parameters)
    of_trait, root_trait = (
        of_trait * structure.trait_scale[:, None],
        root_trait * structure.trait_scale,
    )
    expected = np.kron(of_trait @ of_trait.T, of_env @ of_env.T)
    expected += np.diag(np.kron(root_trait, root_env) ** 2)
    assert np.allclose(structure.matrix(parameters) * np.outer(SCALE, SCALE), expected[:-1, :-1])


def test_compound_symmetry_of_a_wide_table_has_one_correlation():
    structure = structure_for("cs", np.arange(SIZE), np.full(SIZE, ""))
    correlation = correlations(structure.project(noisy_moment(0), COUNTS))[0]
    assert np.ptp(correlation[np.triu_indices(SIZE, 1)]) < 1e-12


def test_orders_are_lowered_to_what_the_columns_allow():
    assert structure_for("fa9", TRAITS[:3], ENVS[:3]).name == "fa3"
    assert structure_for("sfa5,2", TRAITS, ENVS).name == "sfa3,2"
    assert structure_for("sfa2,3", TRAITS[:5], ENVS[:5]).name == "fa3"


@given(st.integers(0, 1000))
def test_any_parameters_give_each_kind_of_pair_one_correlation(seed):
    structure = structure_for("cs", TRAITS, ENVS)
    parameters = np.random.default_rng(seed).normal(size=len(some_parameters(structure)))
    parameters += np.sign(parameters) / 4  # off zero, where a correlation has no meaning
    correlation = correlations(structure.matrix(parameters))[0]
    trait = np.unique(TRAITS, return_inverse=True)[1]
    kinds = 2 * (3 * trait[:, None] + trait) + (ENVS[:, None] == ENVS)
    assert max(np.ptp(correlation[kinds == kind]) for kind in np.unique(kinds)) < 1e-9


@given(st.integers(0, 1000))
def test_signs_of_the_separable_structure_s_roots_change_nothing(seed):
    structure = structure_for("sfa2,2", TRAITS, ENVS, SCALE)
    parameters = some_parameters(structure, seed)
    flipped = parameters.copy()
    flipped[-8:] *= np.random.default_rng(seed).choice([-1, 1], 8)
    assert np.allclose(structure.matrix(flipped), structure.matrix(parameters))


def test_soft_bending_keeps_a_crowd_of_eigenvalues_off_the_floor():
    crowded, apart = np.ones((21, 21)), np.eye(21) + 1
    bent, _ = bend(crowded, softness=0.05)
    assert np.linalg.eigvalsh(bent)[0] == pytest.approx(1 - 0.999 / (1 + 0.05 * np.log(20)))
    assert bend(apart, softness=0.05)[1] == 1


def test_an_unstructured_fit_of_many_small_environments_converges():
    store = mvgs.simulate_genotypes(200, 256)
    records = mvgs.simulate_trials(store, 1, n_envs=30, lines_per_env=40, factors=2).records
    fit = mvgs.fit(
        store,
        records,
        env="env",
        method="pegs",
        covariance="us",
        reliability="none",
        max_sweeps=100,
    )
    assert fit.converged and any("was bent" in text for text in fit.summary["warnings"])
