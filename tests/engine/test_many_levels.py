"""The paths for factors with very many levels, forced at a size that dense equations can check."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from mvgs_dask.design import aliasing
from mvgs_dask.design.aliasing import Block, independent_effects
from mvgs_dask.engine.shards.normal_sums import normal_matrix
from mvgs_dask.engine.shards.precision import Detail, Precision
from mvgs_dask.engine.updaters import absorbed
from mvgs_dask.linalg import sparse_equations
from mvgs_dask.linalg.sparse_equations import factorised, solver_for
from mvgs_dask.model import fixed_effects
from tests import trials
from tests.trials import Dense, error

SEEDS = st.integers(0, 10**6)


def factor(codes, slope=None):
    levels, codes = np.unique(codes, return_inverse=True)
    return Block(codes.astype(np.int32), len(levels), slope)


def columns_of(blocks, kept=None):
    kept = kept or [slice(None)] * len(blocks)
    return np.hstack([b.matrix().toarray()[:, k] for b, k in zip(blocks, kept, strict=True)])


def layout(name, random, size):
    herd, x = random.integers(0, 30, size), random.normal(size=size)
    others = {
        "alone": [],
        "nested": [factor(herd // 3)],
        "crossed": [factor(random.integers(0, 20, size))],
        "crossed within regions": [factor(herd // 10 * 7 + random.integers(0, 7, size))],
        "a small factor above": [factor(herd // 15), factor(0 * herd, x)],
        "a covariate of the levels": [factor(0 * herd, np.sin(herd))],
        "a slope for each level": [factor(herd, x)],
    }
    return [factor(0 * herd), factor(herd), *others[name]]


@settings(max_examples=60)
@given(
    seed=SEEDS,
    size=st.integers(40, 200),
    most_dense=st.sampled_from([5, 1500]),
    name=st.sampled_from(
        [
            *("alone", "nested", "crossed", "crossed within regions", "a small factor above"),
            *("a covariate of the levels", "a slope for each level"),
        ]
    ),
)
def test_the_effects_that_are_kept_are_a_basis(seed, size, most_dense, name):
    random = np.random.default_rng(seed)
    blocks = layout(name, random, size)
    with patch.object(aliasing, "MOST_DENSE", most_dense):
        kept = independent_effects(blocks, random.uniform(0.5, 2, size))
    basis = columns_of(blocks, kept)
    assert kept[0].all()
    assert np.linalg.matrix_rank(columns_of(blocks)) == np.linalg.matrix_rank(basis)
    assert np.linalg.matrix_rank(basis) == basis.shape[1]


@settings(max_examples=30)
@given(seed=SEEDS, size=st.integers(30, 150), sizes=st.lists(st.integers(2, 40), max_size=4))
def test_no_needed_effect_is_lost_among_many_large_factors(seed, size, sizes):
    random = np.random.default_rng(seed)
    blocks = [factor(random.integers(0, levels, size)) for levels in [1, *sizes]]
    with patch.object(aliasing, "MOST_DENSE", 5):
        basis = columns_of(blocks, independent_effects(blocks, np.ones(size)))
    assert np.linalg.matrix_rank(basis) == np.linalg.matrix_rank(columns_of(blocks))


@settings(max_examples=30)
@given(seed=SEEDS, size=st.integers(2, 60), density=st.floats(0, 0.2))
def test_a_factorisation_is_made_just_when_its_entries_are_affordable(seed, size, density):
    random = np.random.default_rng(seed)
    links = random.normal(size=(size, size)) * (random.random((size, size)) < density)
    matrix = links + links.T
    matrix += np.diag(np.abs(matrix).sum(axis=1) + 1)
    order = np.argsort(np.count_nonzero(matrix, axis=0), kind="stable")
    entries = np.count_nonzero(np.tril(np.linalg.cholesky(matrix[np.ix_(order, order)]), -1))
    right = random.normal(size=(size, 2))
    with patch.object(sparse_equations, "_ALWAYS_FACTORISED", 0):
        solve = factorised(sparse.csr_array(matrix), entries)
        assert not entries or factorised(sparse.csr_array(matrix), entries - 1) is None
    assert error(solve(right), np.linalg.solve(matrix, right)) < 1e-9


def test_conjugate_gradients_fit_crossed_factors_that_are_aliased(monkeypatch):
    monkeypatch.setattr(sparse_equations, "factorised", lambda matrix, most: None)
    random = np.random.default_rng(0)
    matrix = columns_of(layout("crossed within regions", random, 300))
    values = random.normal(size=(300, 2))
    expected = matrix @ np.linalg.lstsq(matrix, values)[0]
    solve = solver_for(sparse.csr_array(matrix.T @ matrix))
    assert error(matrix @ solve(matrix.T @ values), expected) < 1e-7
    assert error(matrix @ solve(matrix.T @ values[:, 0]), expected[:, 0]) < 1e-7


def plots():
    genotypes = trials.dosages(600, 100)
    records, _ = trials.simulate(genotypes, 1, 2, block_variance=0.5, missing=0.1, weighted=True)
    random = np.random.default_rng(0)
    pen = random.integers(0, 25, len(records))
    for trait in ("y0", "y1"):
        records[trait] += random.normal(size=25)[pen]
    return genotypes, records.assign(pen=pen)


OPTIONS = {
    "method": "pegs",
    "fixed": "C(block) + stand",
    "weights": "w",
    "tolerance": 1e-5,
    "max_sweeps": 100,
}


@pytest.fixture(scope="module")
def replicated():
    genotypes = trials.dosages()
    model = {"replicates": 2, "line_variance": 0.5, "block_variance": 0.5, "missing": 0.1}
    records, _ = trials.simulate(genotypes, 2, 2, **model)
    return genotypes, records, trials.fit(genotypes, records, random="block", tolerance=0.05)


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 4))
def test_sums_by_group_give_the_dense_normal_matrix(seed, rank):
    random = np.random.default_rng(seed)
    matrix = sparse.random_array((400, 90), density=0.04, rng=random, format="csr")
    starts = np.unique([0, *random.integers(0, 400, 100), 400]).astype(np.int32)
    factor, expected = random.normal(size=(400, rank)), np.zeros((90, 90))
    for rows in np.split(np.arange(400), starts[1:-1]):
        half = matrix[rows].T @ factor[rows]
        expected += half @ half.T
    factors = [(factor, starts, 1.0), (factor / 2, starts, -1.0)]
    found = normal_matrix(matrix, factors, 1e5, bound=False)
    np.testing.assert_allclose(found.toarray(), 0.75 * expected, atol=1e-10)
    assert normal_matrix(matrix, factors, found.nnz / 2, bound=False) is None
    bound = normal_matrix(matrix, factors[:1], 100, bound=True)
    assert bound.nnz <= 90 and np.linalg.eigvalsh(bound.toarray() - expected)[0] > -1e-9


@pytest.mark.parametrize("detail", list(Detail))
def test_each_detail_of_the_normal_equations_gives_the_dense_solution(
    monkeypatch, replicated, detail
):
    def limited(self, matrix, asked, most_entries):
        used.add(asked)
        return None if asked > detail else normal(self, matrix, asked, most_entries)

    used, normal = set(), Precision.normal
    monkeypatch.setattr(Precision, "normal", limited)
    genotypes, records, earlier = replicated
    fit = trials.fit(
        genotypes,
        records,
        random="block",
        variances=earlier,
        method="pegs",
        tolerance=1e-5,
        max_sweeps=100,
    )
    dense = Dense(fit, records, {"additive": trials.relationship(genotypes)})
    assert fit.converged and min(used) == detail
    assert error(fit.gebv, dense.gebv()) < 1e-4


@pytest.fixture(scope="module")
def exact():
    return trials.fit(*plots(), random="pen", covariance="us", **OPTIONS)


def test_without_any_factorisation_the_estimates_are_the_same(monkeypatch, exact):
    monkeypatch.setattr(aliasing, "MOST_DENSE", 5)
    monkeypatch.setattr(fixed_effects, "ROWS_AT_ONCE", 150)
    monkeypatch.setattr(absorbed, "affordable_entries", lambda n_effects, width: 100)
    monkeypatch.setattr(sparse_equations, "factorised", lambda matrix, most: None)
    fit = trials.fit(*plots(), random="pen", covariance="us", **OPTIONS)
    assert fit.converged and error(fit.gebv, exact.gebv) < 1e-4
    for name in ("term_covariance", "residual_covariance", "fixed_effect"):
        assert error(fit.dataset[name], exact.dataset[name]) < 1e-4


def test_sampled_traces_give_nearly_the_exact_estimates(monkeypatch, exact):
    for limit in ("_MOST_EXACT_EFFECTS", "_MOST_EXACT_LEVELS", "_MOST_EXACT_TOTAL"):
        monkeypatch.setattr(fixed_effects, limit, 0)
    monkeypatch.setattr(fixed_effects, "MOST_PRODUCTS", 1000)
    fit = trials.fit(*plots(), random="pen", covariance="us", **OPTIONS)
    assert 0 < error(fit.dataset["term_covariance"], exact.dataset["term_covariance"]) < 0.03
    assert error(fit.gebv, exact.gebv) < 0.01
