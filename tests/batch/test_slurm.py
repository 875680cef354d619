"""`mvgs submit` against a real one-node SLURM."""

import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

import mvgs_dask as mvgs
from mvgs_dask.simulate.writing import write_simulation
from tests.trials import error

SCRIPT = Path(__file__).with_name("slurm.sh")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not (shutil.which("sbatch") and shutil.which("munged") and os.geteuid() == 0):
        pytest.skip("needs root and slurm-wlm")
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("SLURM listens on the host name's address, which is not loopback here")
    folder = tmp_path_factory.mktemp("slurm")
    try:
        subprocess.run([SCRIPT, "start", folder], check=True)
        yield os.environ | {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "MVGS_CHECKPOINT_SECONDS": "0",
        }
    finally:
        subprocess.run([SCRIPT, "stop", folder], check=True)


def wait_until(condition, folder):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, [log.read_text() for log in folder.glob("*.log")]
        time.sleep(0.05)


def ask(slurm, *command):
    return subprocess.run(command, env=slurm, capture_output=True, text=True, check=True).stdout


def test_a_fit_on_tls_workers_is_requeued_and_resumes(slurm, tmp_path, mvgs_command):
    write_simulation(tmp_path / "data", n_lines=200, n_markers=3000, n_envs=6, fill=0.4)
    fit = "fit data/genotypes.bed data/phenotypes.csv --env env --tolerance 1e-5 --out $(out)"
    done = mvgs_command("submit", "--workers-per-node", 2, *fit.split(), cwd=tmp_path, env=slurm)
    job, out = done.stdout.split()[-1], tmp_path / "$(out)"
    wait_until((out / ".mvgs-checkpoint" / "pegs.npz").exists, tmp_path)
    pids = [int(row.split()[0]) for row in ask(slurm, "scontrol", "listpids", job).splitlines()[1:]]
    processes = [psutil.Process(pid) for pid in pids if pid > 0]
    sockets = [
        c
        for p in processes
        for c in p.net_connections()
        if c.status == "LISTEN" and "python" in p.name()
    ]
    assert {c.laddr.ip for c in sockets} == {"127.0.0.1"}
    assert any(word.startswith("tls://") for p in processes for word in p.cmdline())

    ask(slurm, "scancel", "--batch", "--signal=USR1", job)  # as near the time limit
    wait_until(lambda: ask(slurm, "squeue", "-h", "-o", "%t").strip() == "PD", tmp_path)
    ask(slurm, "scontrol", "update", f"job={job}", "StartTime=now")
    wait_until(lambda: not ask(slurm, "squeue", "-h"), tmp_path)
    log = (tmp_path / f"mvgs-{job}.log").read_text()
    assert "Resuming after sweep" in log and "Traceback" not in log
    files = tmp_path / "data" / "genotypes.bed", tmp_path / "data" / "phenotypes.csv"
    expected, found = mvgs.fit(*files, env="env", tolerance=1e-5), mvgs.load_fit(out)
    assert found.summary["cluster"]["workers"] == 2 and error(found.gebv, expected.gebv) < 1e-4


def test_an_array_gives_each_replicate_its_seed(slurm, tmp_path, mvgs_command):
    job = ["simulate", "--lines", 20, "--markers", 50, "--out", "run-{index}"]
    mvgs_command("submit", "--array", 2, *job, cwd=tmp_path, env=slurm)
    wait_until(lambda: not ask(slurm, "squeue", "-h"), tmp_path)
    write_simulation(tmp_path / "here", n_lines=20, n_markers=50, seed=2)
    one, two, here = (
        pd.read_csv(tmp_path / n / "phenotypes.csv") for n in ("run-1", "run-2", "here")
    )
    assert two.equals(here) and not one.equals(here)
