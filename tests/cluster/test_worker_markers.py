"""The marker matrix's products on workers, against the dense matrix."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.cluster import worker_markers
from mvgs_dask.cluster.worker_markers import ClusterMarkerMatrix, line_ranges, tree_sum
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.simulate.writing import write_simulation
from mvgs_dask.solvers.interface import Task
from mvgs_storage.stores import writer
from tests import trials
from tests.trials import error


@pytest.fixture(autouse=True)
def small_products_travel(monkeypatch):
    monkeypatch.setattr(worker_markers, "_REMOTE_FROM", 0)


def stored(folder, monkeypatch, scale=1):
    """A store of three files along the lines, and its centred dosages in stored order."""
    monkeypatch.setattr(writer, "_TILE_LINES", dict.fromkeys(writer._TILE_LINES, 128))
    genotypes = scale * trials.dosages(333, 600, missing=0.05)
    store = mvgs.import_genotypes(genotypes, folder / "lines.zarr", ploidy=4 if scale > 1 else 2)
    return store, (genotypes - genotypes.mean()).fillna(0)[store.markers["id"]].to_numpy()


def forbid_local_products(monkeypatch):
    for name in ("multiply", "transpose_multiply"):
        monkeypatch.setattr(MarkerMatrix, name, lambda *_: pytest.fail("ran on the driver"))


@pytest.mark.parametrize("scale, columns", [(1, ()), (1, (19,)), (2, (2, 3)), (0.9, (3,))])
def test_both_products_are_the_dense_ones(scale, columns, client, tmp_path, monkeypatch):
    store, dense = stored(tmp_path, monkeypatch, scale)
    matrix, random = ClusterMarkerMatrix(store, None, 1, client), np.random.default_rng(0)
    monkeypatch.setattr(worker_markers, "headroom", lambda cap: 0)  # 8 columns at a time
    forbid_local_products(monkeypatch)
    effects, values = (random.standard_normal((n, *columns)) for n in (600, 333))
    assert error(matrix.multiply(effects), np.tensordot(dense, effects, 1)) < 1e-5
    assert error(matrix.transpose_multiply(values), np.tensordot(dense.T, values, 1)) < 1e-5
    assert matrix.transpose_multiply(values, np.float32).dtype == np.float32
    holders = client.who_has([share.matrices for share in matrix._shares]).values()
    assert {address for held in holders for address in held} == set(client.nthreads())


def test_single_step_takes_its_products_on_the_workers(client, tmp_path, monkeypatch):
    data = tmp_path / "herd"
    write_simulation(data, n_generations=3, n_lines=300, n_markers=300, n_genotyped=130)
    inputs = mvgs.import_genotypes(data / "genotypes.bed", tmp_path / "g"), data / "phenotypes.csv"
    options = {"pedigree": data / "pedigree.csv", "id": "id", "fixed": "C(group)"}
    options |= {"variances": data / "truth", "reliability": "none", "genotyped_mean": "fitted"}
    exact = mvgs.fit(*inputs, route="sparse", **options)
    forbid_local_products(monkeypatch)
    assert error(mvgs.fit(*inputs, route="pcg", client=client, **options).gebv, exact.gebv) < 1e-3


def test_streaming_reml_takes_its_products_on_the_workers(client, tmp_path, monkeypatch):
    genotypes = trials.dosages(150, 200)
    store = mvgs.import_genotypes(genotypes, tmp_path / "lines.zarr")
    inputs, options = (store, trials.simulate(genotypes, 2)[0]), {"method": "reml", "route": "pcg"}
    # So few lines would otherwise have their relationships held.
    monkeypatch.setattr("mvgs_dask.estimators.problem.Task", partial(Task, streams=True))
    alone = trials.fit(*inputs, **options)
    forbid_local_products(monkeypatch)
    spread = trials.fit(*inputs, client=client, **options)
    assert spread.converged and error(spread.genetic_covariance, alone.genetic_covariance) < 2e-3
    assert error(spread.gebv, alone.gebv) < 2e-3


def test_a_pickled_copy_works_without_the_cluster(client, tmp_path, monkeypatch):
    store, dense = stored(tmp_path, monkeypatch)
    matrix, effects = ClusterMarkerMatrix(store, None, 1, client), np.sin(np.arange(600.0))
    matrix.multiply(effects)
    copy = pickle.loads(pickle.dumps(matrix))
    monkeypatch.setattr(type(client), "submit", None)
    assert error(copy.multiply(effects), dense @ effects) < 1e-5


def test_the_tree_adds_each_part_once(client):
    parts = client.map(np.array, [2**power for power in range(18)])
    assert tree_sum(client, parts).result() == 2**18 - 1


@given(st.integers(1, 10**6), st.lists(st.integers(1, 64), min_size=1, max_size=40))
def test_ranges_cover_the_lines_in_proportion(n_lines, threads):
    ranges = line_ranges(n_lines, threads)
    assert [0, *(lines.stop for lines in ranges)] == [*(lines.start for lines in ranges), n_lines]
    for lines, count in zip(ranges, threads, strict=True):
        assert lines.start == lines.stop or (lines.start % 4 == 0 and lines.stop > lines.start)
        assert abs(lines.stop - lines.start - n_lines * count / sum(threads)) <= 64
