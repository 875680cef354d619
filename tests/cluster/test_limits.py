"""What a process may use in a container, under ulimit, among threads, and of a full disk."""

import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import dask.system
import psutil
import pytest
import scipy.linalg  # noqa: F401  It loads a second BLAS.
from threadpoolctl import threadpool_info, threadpool_limits

from mvgs_dask.cli import fit
from mvgs_dask.workflow import inputs
from mvgs_storage.common import resources
from mvgs_storage.common.errors import InputError
from mvgs_storage.files.atomic import staged_file
from tests import trials

V1 = "cpu,cpuacct/cpu.cfs_"


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    def make(entry, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (files | {"proc/self/cgroup": entry}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(
        resources, "Path", lambda path: tmp_path / path[1:] if path[:1] == "/" else Path(path)
    )
    monkeypatch.setattr(dask.system, "open", lambda at: open(tmp_path / at[1:]), raising=False)  # noqa: SIM115
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: range(64), raising=False)
    for variable in ("SLURM_CPUS_PER_TASK", "NCPUS"):
        monkeypatch.delenv(variable, raising=False)
    return make


@pytest.mark.parametrize(
    "entry, files, cores",
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("3:cpu,cpuacct:/a", {f"{V1}quota_us": 200000, f"{V1}period_us": 50000}, 4),
        ("3:cpu,cpuacct:/", {f"{V1}quota_us": -1, f"{V1}period_us": 100000}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(cgroup, entry, files, cores):
    cgroup(entry, files)
    assert resources.machine_cores() == cores


def test_the_point_of_throttling_limits_the_memory(cgroup):
    cgroup("0::/a", {"a/memory.max": 900_000_000, "a/memory.high": 700_000_000})
    assert resources.machine_memory() == 700_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_the_headroom_under_ulimit_can_be_allocated():
    code = "from mvgs_storage.common.resources import *; print(len(bytes(headroom(None))))"
    command = ["bash", "-c", 'ulimit -v 500000; exec "$0" -c "$1"', sys.executable, code]
    assert 200e6 < int(subprocess.check_output(command)) < 512e6


def blas():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_threads_give_the_caller_its_blas_back():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with resources.blas_threads(2):
            entered.set()
            leave.wait()

    with threadpool_limits(3, "blas"):
        thread = threading.Thread(target=other, daemon=True)
        with resources.blas_threads(1):
            with resources.blas_threads(2):
                assert blas() == {2}
            thread.start()
            entered.wait()
            assert blas() == {1}
        assert blas() == {2}
        leave.set()
        thread.join()
        assert blas() == {3}


def test_reading_and_writing_keep_to_the_threads_of_a_fit(tmp_path, monkeypatch):
    seen = []

    def watch(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: seen.append(blas()) or real(*given))

    watch(inputs, "build_design")
    watch(fit, "write_results")
    genotypes = trials.dosages(40, 30)
    records, options = trials.simulate(genotypes)[0], {"id": "line", "env": "env", "traits": "y0"}
    with threadpool_limits(3, "blas"):
        fit.fit_to_folder(genotypes, records, tmp_path / "fit", threads=1, **options)
    assert seen == [{1}, {1}]


@pytest.mark.parametrize("number, cause", [(errno.ENOSPC, "no space"), (errno.EDQUOT, "quota")])
def test_a_full_disk_is_named_and_the_old_file_kept(tmp_path, number, cause):
    (target := tmp_path / "selected.csv").write_text("old")
    with (
        pytest.raises(InputError, match=f"Cannot write .*selected.csv: .*{cause}"),
        staged_file(target, overwrite=True) as path,
    ):
        path.write_text("half")
        raise OSError(number, os.strerror(number))
    assert os.listdir(tmp_path) == ["selected.csv"] and target.read_text() == "old"
