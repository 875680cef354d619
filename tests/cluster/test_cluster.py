"""The same fit on Dask workers, also when they die."""

import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cluster.actors import Traffic, owners
from mvgs_dask.cluster.relay import BRANCHES, subtrees
from mvgs_dask.engine.equations import SweptEquations
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.sums import ByObservation
from mvgs_dask.model.fixed_effects import Adjustment
from tests import trials
from tests.estimators.trials import problem_of
from tests.trials import error

GENOTYPES = trials.dosages(300, 700, missing=0.02)
CASES = {
    "environments": ({"n_envs": 6, "fill": 0.4}, {}),
    "one environment, split by lines": ({"n_envs": 1}, {}),
    "polished": ({"n_envs": 12, "fill": 1, "genetic": trials.compound(12, 0.8, 3)}, {}),
    "mlgs": ({"fill": 0.6}, {"method": "mlgs"}),
    "thgs": ({}, {"method": "thgs", "covariance": "us"}),
    "traits and fixed effects": (
        {"n_traits": 2, "missing": 0.2, "weighted": True},
        {"fixed": "C(block) + stand", "weights": "w"},
    ),
    "line effect": (
        {"replicates": 2, "line_variance": 1, "block_variance": 0.5},
        {"random": "block"},
    ),
    "kernels": (
        {"fill": 1, "replicates": 2},
        {"kernels": ["additive", "dominance"], "covariance": "cs", "line_effect": False},
    ),
    "independent traits": ({"n_traits": 3, "n_envs": 2}, {"covariance": "diag"}),
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return mvgs.import_genotypes(GENOTYPES, tmp_path_factory.mktemp("cluster") / "lines.zarr")


@pytest.mark.parametrize("case", CASES)
def test_workers_give_the_result_of_one_process(case, client, store):
    simulation, options = CASES[case]
    records, _ = trials.simulate(GENOTYPES, **simulation)
    options = {"method": "pegs", "route": "markers"} | options
    bound = 1e-2 if case == "mlgs" else 2e-3  # MLGS stops where the likelihood is flat
    alone, spread = (trials.fit(store, records, client=c, **options) for c in (None, client))
    assert alone.converged and spread.converged
    assert error(spread.gebv, alone.gebv) < bound
    assert error(spread.dataset["term_covariance"], alone.dataset["term_covariance"]) < bound
    assert spread.summary["cluster"]["workers"] == 2


def test_exchanges_on_tall_data_grow_with_neither_lines_nor_markers(client, monkeypatch):
    monkeypatch.setattr("mvgs_dask.engine.plan._TALL_LINES", 1000)
    sizes, count = [], Traffic.count

    def counted(traffic, sent, received):
        before = traffic.n_bytes
        count(traffic, sent, received)
        if not isinstance(received, ByObservation):  # for a checkpoint or the result
            sizes.append(traffic.n_bytes - before)

    def exchanges(n_lines, n_markers, **options):
        """A fit, and the bytes of each of its exchanges."""
        sizes.clear()
        genotypes = trials.dosages(n_lines, n_markers)
        records, _ = trials.simulate(genotypes, 2, fill=1, genetic=trials.compound(2, 0.9, 3))
        fit = partial(trials.fit, genotypes, records, reliability="none", **options)
        fit = partial(fit, line_effect=False, method="pegs")
        return fit(client=client), list(sizes), fit

    monkeypatch.setattr(Traffic, "count", counted)
    shapes = (1200, 256), (2400, 256), (1200, 1100)
    small, taller, wider = (exchanges(*shape, max_sweeps=1)[1] for shape in shapes)
    assert small == taller and len(small) == len(wider)
    spread, sent, fit = exchanges(1200, 256)
    assert spread.converged and len(sent) < 200
    assert error(spread.gebv, fit().gebv) < 2e-3


def test_a_tree_of_actors_reaches_each_member_once():
    def reached(members, depth):
        trees = subtrees(members)
        assert len(trees) <= BRANCHES and (depth < 4 or not trees)
        return [member for tree in trees for member in (tree[0], *reached(tree[1:], depth + 1))]

    for size in (0, 1, 5, 100):
        assert reached(list(range(size)), 0) == list(range(size))


def test_workers_own_whole_environments_unless_one_is_too_large(monkeypatch):
    def shares(sizes):
        parts = [
            pd.DataFrame({"line": GENOTYPES.index[:n], "env": f"E{k}"}) for k, n in enumerate(sizes)
        ]
        table = pd.concat(parts).assign(t0=lambda rows: np.sin(np.arange(len(rows))))
        observations = Observations.of(Adjustment(problem_of(table, GENOTYPES).design))
        return pd.crosstab(owners(observations, 2), observations.column).to_numpy().tolist()

    assert shares([100, 98, 102, 101]) == [[100, 98, 0, 0], [0, 0, 102, 101]]
    assert shares([20, 300]) == [[20, 140], [0, 160]]
    monkeypatch.setattr("mvgs_dask.cluster.actors._FEW_LINES", 10)
    assert shares([100, 100]) == [[50, 50], [50, 50]]


def test_folds_and_simulated_trials_do_not_depend_on_the_workers(client, store):
    records, _ = trials.simulate(GENOTYPES)
    options = {"id": "line", "env": "env", "traits": "y0", "scheme": "cv2", "folds": 3}
    alone, spread = (
        mvgs.cross_validate(store, records, client=c, **options) for c in (None, client)
    )
    pd.testing.assert_frame_equal(alone.predictions, spread.predictions, atol=1e-4)
    options = {"reliability": "sampled", "samples": 4}
    alone, spread = (trials.fit(store, records, client=c, **options) for c in (None, client))
    assert error(spread.reliability, alone.reliability) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_worker_killed_at_a_random_point_changes_nothing(seed, client, store, monkeypatch):
    monkeypatch.setenv("MVGS_CHECKPOINT_SECONDS", "0" if seed else "1000")
    records, _ = trials.simulate(GENOTYPES, 5, fill=0.5)
    options = {"client": client, "route": "markers"}
    unbroken = trials.fit(store, records, **options)
    random, sweep = np.random.default_rng(seed), SweptEquations.sweep
    victims = [random.choice(list(client.run(os.getpid).values()))]
    fatal = random.integers(1, unbroken.summary["sweeps"] - 2)

    def sweep_and_kill(self, variances, number):
        if number == fatal and victims:
            arguments = int(victims.pop()), signal.SIGKILL
            threading.Timer(random.uniform(0, 0.02), os.kill, arguments).start()
            time.sleep(0.005)
        sweep(self, variances, number)

    monkeypatch.setattr(SweptEquations, "sweep", sweep_and_kill)
    broken = trials.fit(store, records, **options)
    assert any("worker was lost" in warning for warning in broken.summary["warnings"])
    np.testing.assert_array_equal(broken.gebv, unbroken.gebv)


def test_a_damaged_chunk_is_named_by_a_worker(client, tmp_path):
    genotypes = trials.dosages(2100, 600)
    store = mvgs.import_genotypes(genotypes, tmp_path / "lines.zarr")
    next((tmp_path / "lines.zarr" / "packed_dosage" / "c" / "1").iterdir()).unlink()
    with pytest.raises(mvgs.InputError, match="packed_dosage/c/1/"):
        trials.fit(store, trials.simulate(genotypes)[0], client=client, route="markers")


def test_the_command_joins_a_scheduler(client, store, tmp_path, mvgs_command):
    trials.simulate(GENOTYPES)[0].to_csv(tmp_path / "trials.csv", index=False)
    client.write_scheduler_file(tmp_path / "scheduler.json")
    assert all("127.0.0.1" in address for address in [client.scheduler.address, *client.nthreads()])
    fit = ["fit", store.location, "trials.csv", "--env", "env", "--trait", "y0", "--out", "out"]
    mvgs_command(*fit, "--route", "markers", "--scheduler", "scheduler.json", cwd=tmp_path)
    assert mvgs.load_fit(tmp_path / "out").summary["cluster"]["workers"] == 2


def test_reml_says_that_it_leaves_the_workers_idle(client, store):
    records, _ = trials.simulate(GENOTYPES, 2)
    options = {"method": "reml", "route": "direct", "reliability": "none"}
    for own in (None, client):
        warnings = trials.fit(store, records, client=own, **options).summary["warnings"]
        assert any("workers stay idle" in warning for warning in warnings) == (own is client)
