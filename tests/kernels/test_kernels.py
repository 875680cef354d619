"""Every kernel against NumPy, for the instructions that this process compiles to.

`test_instruction_sets` runs this file again with each other set that the machine can run.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvgs_dask.kernels import cell_passes
from mvgs_dask.kernels.decode import select_packed
from mvgs_dask.kernels.emitter import INTEGERS
from mvgs_dask.kernels.gauss_seidel import gauss_seidel
from mvgs_dask.markers.blocks import ROUGH_ERROR, Block
from mvgs_dask.markers.layouts import cells_by_line
from mvgs_dask.markers.sources import aligned_zeros, new_rows, padded
from mvgs_storage.stores.encoding import convert
from tests.trials import error

ENCODINGS = ["packed", "bytes", "float"]
integers = pytest.mark.skipif(not INTEGERS, reason="needs VNNI, or AVX2 without AVX-512")
shapes = given(
    seed=st.integers(0, 1000),
    n_lines=st.sampled_from([3, 64, 130, 1100, 4300]),
    n_markers=st.sampled_from([1, 2, 7, 64, 131, 300]),
    n_columns=st.sampled_from([1, 2, 3, 4, 5, 7, 26]),
    first=st.sampled_from([0, 128]),
)


def encoded(dosages, encoding="packed", first=0):
    """A block of markers x lines dosages in shuffled rows, and Z' from its line `first` on."""
    n_markers, n_lines = dosages.shape
    rows, slots = (
        new_rows(encoding, *dosages.shape),
        np.random.default_rng(0).permutation(n_markers),
    )
    calls = convert(dosages.astype(np.float32), "float", encoding, n_lines)
    rows.view(calls.dtype)[slots, : calls.shape[1]] = calls
    called = ~np.isnan(dosages)
    means = np.nansum(dosages, axis=1) / np.maximum(called.sum(axis=1), 1)
    tables = np.zeros((n_markers, 4), np.float32)
    tables[:, :3] = np.arange(3) - means[:, None]
    if called.all():
        tables[:, 3] = tables[:, 1]
    return Block(rows, slots, tables, first), np.nan_to_num(dosages - means[:, None])[:, first:]


def random_block(random, n_markers, n_lines, encoding="packed", missing=0.2, first=0):
    shape, ploidy = (n_markers, first + n_lines), 2 if encoding == "packed" else 4
    dosages = random.binomial(ploidy, random.uniform(0.2, 0.8, (n_markers, 1)), shape).astype(float)
    if encoding == "float":
        dosages += random.random(shape).astype(np.float32)
    dosages[random.random(shape) < missing] = np.nan
    return encoded(dosages, encoding, first)


def by_line(values):
    grid = aligned_zeros((len(values), padded(values.shape[1])))
    grid[:, : values.shape[1]] = values
    return grid


def check_products(block, centred, values, effects, accuracy):
    """Errors are relative to the size of the terms, which cancelling sums do not shrink."""
    n_lines = centred.shape[1]
    found = block.sum_over_lines(by_line(values))
    limit = accuracy * np.linalg.norm(values, axis=1) * len(centred) ** 0.5
    assert (np.linalg.norm(found - values @ centred.T, axis=1) <= limit).all()
    out = aligned_zeros((len(effects), padded(n_lines))) + np.float32(np.nan)
    limit = accuracy * np.linalg.norm(effects, axis=1) * n_lines**0.5
    for times, add in ((1, False), (2, True)):
        block.sum_over_markers(effects, out, add)
        assert (np.linalg.norm(out[:, :n_lines] / times - effects @ centred, axis=1) <= limit).all()


@pytest.mark.parametrize("encoding", ENCODINGS)
@shapes
def test_dense_products(encoding, seed, n_lines, n_markers, n_columns, first):
    random = np.random.default_rng(seed)
    block, centred = random_block(random, n_markers, n_lines, encoding, first=first)
    np.testing.assert_allclose(block.dosages(n_lines), centred, atol=1e-6)
    norms = block.line_norms(padded(n_lines))[:n_lines]
    np.testing.assert_allclose(norms, (centred**2).sum(axis=0), rtol=1e-5, atol=1e-6)
    values, effects = (random.normal(size=(n_columns, n)) for n in (n_lines, n_markers))
    check_products(block, centred, values, effects, 3e-6)


@pytest.mark.parametrize("encoding", ENCODINGS)
@settings(max_examples=12)
@shapes
def test_sparse_products(encoding, seed, n_lines, n_markers, n_columns, first):
    random = np.random.default_rng(seed)
    block, centred = random_block(random, n_markers, n_lines, encoding, first=first)
    column, line = np.nonzero(random.random((n_columns, n_lines)) < 0.1)
    cells, grid = cells_by_line(line, column, padded(n_lines)), np.zeros((n_columns, n_lines))
    grid[column, line] = values = random.normal(size=len(line)).astype(np.float32)
    found = block.sum_over_cells(cells, values, n_columns)
    np.testing.assert_allclose(found, grid @ centred.T, atol=1e-4)
    effects = random.normal(size=(n_columns, n_markers))
    block.add_to_cells(cells, effects, values)
    np.testing.assert_allclose(values, (grid + effects @ centred)[column, line], atol=1e-4)


@integers
@pytest.mark.parametrize("missing", [0, 0.26])
@shapes
def test_rough_products(missing, seed, n_lines, n_markers, n_columns, first):
    random = np.random.default_rng(seed)
    block, centred = random_block(random, n_markers, n_lines, missing=missing, first=first)
    scales = 10.0 ** random.integers(-12, 12, (n_columns, 1))
    values, effects = (scales * random.normal(size=(n_columns, n)) for n in (n_lines, n_markers))
    values[1:2] = effects[1:2] = 0
    check_products(block.rough(), centred, values, effects, 3 * ROUGH_ERROR)


@integers
@pytest.mark.parametrize("missing", [0, 0.26])
@pytest.mark.parametrize("n_columns", [3, 10])
def test_the_typical_error_of_rough_products(missing, n_columns):
    random = np.random.default_rng(0)
    block, centred = random_block(random, 256, 5000, missing=missing)
    values, effects = (random.normal(size=(n_columns, n)) for n in (5000, 256))
    out = by_line(values)
    assert 0 < error(block.rough().sum_over_lines(out), values @ centred.T) < 1.2 * ROUGH_ERROR
    near = block.rough().sum_over_lines(
        out + 1000 * by_line(values[::-1]), 1000 * by_line(values[::-1])
    )
    assert error(near, values @ centred.T) < 1.2 * ROUGH_ERROR
    block.rough().sum_over_markers(effects, out)
    assert 0 < error(out[:, :5000], effects @ centred) < 1.2 * ROUGH_ERROR


@integers
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n_columns", [1, 4])
def test_the_largest_sums_do_not_overflow(missing, sign, n_columns):
    dosages = np.zeros((512, 8192))
    dosages[:, :4096] = 2
    if missing:
        dosages[:, -1] = np.nan
    block, centred = encoded(dosages)
    values, effects = np.zeros((n_columns, 8192)), np.full((n_columns, 512), float(sign))
    values[:, :4096] = sign
    out = by_line(values)
    assert error(block.rough().sum_over_lines(out), values @ centred.T) < 0.04
    block.rough().sum_over_markers(effects, out)
    assert error(out, effects @ centred) < 0.04


@pytest.mark.parametrize("missing", [0, 0.26])
@pytest.mark.parametrize("n_markers, n_lines", [(1, 5), (37, 500), (128, 1100)])
def test_covariances(missing, n_markers, n_lines):
    block, centred = random_block(np.random.default_rng(1), n_markers, n_lines, missing=missing)
    expected = np.tril(centred @ centred.T / n_lines)
    np.testing.assert_allclose(np.tril(block.covariance(n_lines)), expected, atol=1e-5)
    rough = np.tril(block.rough().covariance(n_lines))
    np.testing.assert_allclose(rough, expected, atol=2e-3 if missing else 1e-5)


@integers
def test_products_between_lines_are_exact():
    dosages = np.random.default_rng(2).integers(0, 3, (601, 300)).astype(float)
    own, products = encoded(dosages)[0].dosage_products(128, 251)
    np.testing.assert_array_equal(own, dosages.T[128:251])
    np.testing.assert_array_equal(products, dosages.T[128:251] @ dosages[:, :251])


@pytest.mark.parametrize("n_markers, n_columns", [(1, 1), (6, 17), (131, 40)])
def test_the_inner_pass_is_a_triangular_solve(n_markers, n_columns):
    random = np.random.default_rng(3)
    factor = random.normal(size=(n_markers, 200))
    gram = (factor @ factor.T / 200).astype(np.float32)
    gradient = random.normal(size=(n_columns, n_markers)).astype(np.float32)
    ridge = random.uniform(0.1, 2, n_columns).astype(np.float32)
    expected = [
        np.linalg.solve(np.tril(gram) + own * np.eye(n_markers), row)
        for own, row in zip(ridge, gradient, strict=True)
    ]
    np.testing.assert_allclose(gauss_seidel(gram, gradient, ridge), expected, atol=1e-5)


@pytest.mark.parametrize("at", [0, 3, 31, 32, 45])
@pytest.mark.parametrize("count", [1, 21, 128, 250, 256])
def test_picking_lines_from_packed_rows(at, count):
    random = np.random.default_rng(5)
    dosages = random.choice([0, 1, 2, np.nan], (4, 320)).astype(np.float32)
    lines = np.sort(random.choice(256, count, replace=False))
    out = convert(dosages, "float", "packed", 320)
    select_packed(out.view(np.uint64).copy(), lines, out.view(np.uint64), at)
    expected = np.hstack([dosages[:, :at], dosages[:, lines]])
    np.testing.assert_array_equal(convert(out, "packed", "float", at + count), expected)


def test_passes_over_cells():
    random, starts = np.random.default_rng(6), np.array([0, 5000, 5000, 5003])
    values, weights, genetic, trial = random.random((4, 5003), np.float32)
    means, precisions, column = *random.random((2, 3)), np.repeat(np.arange(3), np.diff(starts))
    sums = [np.bincount(column, weights * values**power) for power in (1, 2)]
    np.testing.assert_allclose(cell_passes.weighted_sums(values, weights, starts), sums, rtol=1e-5)

    def expected(genetic, means):
        return precisions[column] * weights * (values - genetic - means[column])

    residuals, before = np.empty_like(values), genetic.copy()
    arrays = residuals, values, genetic, weights, starts, means, precisions
    totals = cell_passes.reset_residuals(*arrays)
    np.testing.assert_allclose(residuals, expected(before, means), atol=1e-6)
    np.testing.assert_allclose(totals, np.bincount(column, residuals), rtol=1e-5)
    cell_passes.take_step(
        residuals, genetic, trial, trial[:0], weights, starts, 0.5, means, precisions
    )
    np.testing.assert_allclose(genetic, before + 0.5 * trial, rtol=1e-6)
    np.testing.assert_allclose(residuals, expected(genetic, 2 * means), atol=1e-6)
    held = residuals.copy()
    cell_passes.take_step(
        residuals, genetic, trial, trial, weights, starts, 1, 0 * means, precisions
    )
    np.testing.assert_allclose(residuals, held, atol=1e-6)
    target = np.zeros(3, np.float32)
    cell_passes.scatter_add(target, column, values)
    np.testing.assert_allclose(target, np.bincount(column, values), rtol=1e-4)
