"""What workers may use, which files they open, and how they stop."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from bed_reader import to_bed

import mvgs_dask as mvgs
from mvgs_dask.cluster.tasks import share_and_run
from mvgs_storage.common import resources
from mvgs_storage.files.folders import LocalFolder
from tests import trials

GENOTYPES = trials.dosages(40, 60)


def on_a_worker(client, function, *arguments):
    return client.submit(function, *arguments, pure=False).result()


@contextmanager
def workers_with(client, part, name, value):
    """As if they had been started with this setting."""

    def swap(value, dask_worker):
        holder = getattr(dask_worker, part)
        old = getattr(holder, name)
        setattr(holder, name, value)
        return old

    (old,) = set(client.run(swap, value).values())
    try:
        yield
    finally:
        client.run(swap, old)


def test_workers_share_their_host(client):
    assert 0 < on_a_worker(client, resources.machine_memory) <= resources.machine_memory() / 2


def test_a_workers_own_limit_holds_under_any_cap(client):
    def room_in_an_actor():
        class Asker:
            def room(self):
                return resources.headroom(10**11) + resources.resident_bytes()

        with client.as_current():
            return client.submit(Asker, actor=True, pure=False).result().room().result()

    with workers_with(client, "memory_manager", "memory_limit", 10**9):
        assert on_a_worker(client, resources.machine_memory) == 800e6
        assert 700e6 < room_in_an_actor() < 800e6
        with pytest.raises(mvgs.InputError, match="a Dask worker may use 800MB"):
            on_a_worker(client, resources.require, 900e6, 10**11, "This fit")


def test_tasks_side_by_side_share_their_workers_room(client):
    with workers_with(client, "state", "nthreads", 4):
        assert 2e9 < on_a_worker(client, resources.headroom, 10**10) < 2.5e9


def write_halves(folder, genotypes, suffix):
    folder.mkdir()
    for name, half in (("a", genotypes.iloc[:, :30]), ("b", genotypes.iloc[:, 30:])):
        if suffix == "csv":
            half.to_csv(folder / f"{name}.csv", index_label="line")
        else:
            names = {"iid": half.index, "sid": half.columns, "bp_position": np.arange(1, 31)}
            to_bed(folder / f"{name}.bed", np.ascontiguousarray(half, float), names, num_threads=1)


@pytest.mark.parametrize("suffix", ["csv", "bed"])
def test_an_import_reads_the_drivers_files_wherever_workers_start(
    suffix, client, tmp_path, monkeypatch
):
    write_halves(tmp_path / "driver", GENOTYPES, suffix)
    write_halves(tmp_path / "worker", 2 - GENOTYPES, suffix)
    monkeypatch.chdir(tmp_path / "driver")
    before = on_a_worker(client, os.getcwd)
    client.run(os.chdir, tmp_path / "worker")
    try:
        store = mvgs.import_genotypes([f"a.{suffix}", f"b.{suffix}"], "out.zarr", client=client)
    finally:
        client.run(os.chdir, before)
    np.testing.assert_array_equal(store.to_frame(), GENOTYPES)


@pytest.mark.parametrize("inputs, other", [("a", "a.bed"), ("ab", "b.bed"), ("ab", "b.fam")])
def test_another_file_at_the_same_path_is_refused(inputs, other, client, tmp_path, monkeypatch):
    write_halves(tmp_path / "driver", GENOTYPES, "bed")
    write_halves(tmp_path / "worker", GENOTYPES[::-1], "bed")
    send = client.map

    def swap_and_send(*arguments, **keywords):
        (tmp_path / "worker" / other).replace(tmp_path / "driver" / other)
        return send(*arguments, **keywords)

    monkeypatch.setattr(client, "map", swap_and_send)
    files = [tmp_path / "driver" / f"{name}.bed" for name in inputs]
    with pytest.raises(mvgs.InputError, match=f"{other} is not the file that the run began with"):
        mvgs.import_genotypes(files, tmp_path / "out.zarr", client=client)
    assert not (tmp_path / "out.zarr").exists()


def test_chunks_written_to_a_workers_own_disk_are_missed(client, tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.setattr(LocalFolder, "__reduce__", lambda _: (LocalFolder, (elsewhere,)))
    with pytest.raises(mvgs.InputError, match="did not arrive"):
        mvgs.import_genotypes(GENOTYPES, tmp_path / "out.zarr", client=client)
    assert not (tmp_path / "out.zarr").exists()


def test_a_store_travels_as_itself_and_no_other(client, tmp_path, monkeypatch):
    def read(store, chunk):
        return store.read_dosages(chunk)

    monkeypatch.chdir(tmp_path)
    store = mvgs.import_genotypes(GENOTYPES, "lines.zarr")
    np.testing.assert_array_equal(*share_and_run(read, store, [0], client), read(store, 0))
    mvgs.import_genotypes(2 - GENOTYPES, "lines.zarr", overwrite=True)
    with pytest.raises(mvgs.InputError, match="does not belong there"):
        list(share_and_run(read, store, [0], client))


@pytest.mark.skipif(sys.platform == "win32", reason="has no process groups")
def test_ctrl_c_with_workers_says_only_that(tmp_path):
    genotypes = trials.dosages(200, 900)
    mvgs.import_genotypes(genotypes, tmp_path / "lines.zarr")
    trials.simulate(genotypes, 6)[0].to_csv(tmp_path / "trials.csv", index=False)
    fit = "fit lines.zarr trials.csv --env env --trait y0 --method pegs --tolerance 1e-6"
    fit += " --workers 1 --out out"
    with subprocess.Popen(
        [sys.executable, "-m", "mvgs_dask", *fit.split()],
        cwd=tmp_path,
        env=os.environ | {"MVGS_CHECKPOINT_SECONDS": "0"},
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not list(tmp_path.glob("out/.mvgs-checkpoint/*.npz")) and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and said.endswith("Interrupted.\n"), said
    assert not any(word in said for word in ("Traceback", "distributed", "Warning")), said
