"""`mvgs submit` against a real SLURM on two hosts, which `slurm.sh` makes of namespaces."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.main import mvgs as commands
from mvgs_dask.cluster.job_scripts import Request, slurm_script
from mvgs_dask.simulate.writing import write_simulation
from tests.trials import dosages, error

SCRIPT = Path(__file__).with_name("slurm.sh")
NODES = ("node1", "node2")
SOON = "StartTime=now+2"  # SLURM kills a job that restarts within the second of its requeue


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        # Workers start in a directory that each host has its own of.
        self.variables = {"MVGS_CHECKPOINT_SECONDS": "0", "SLURM_WORKING_DIR": f"{folder}/local"}

    def run(self, *command, node="node1", **keywords):
        command = [SCRIPT, "run", self.folder, node, *map(str, command)]
        variables = os.environ | self.variables
        return subprocess.check_output(command, env=variables, text=True, **keywords)

    def submit(self, *arguments):
        return self.run(sys.executable, "-m", "mvgs_dask", "submit", *arguments).split()[-1]

    def states(self):
        return self.run("squeue", "-h", "--array", "--sort=i", "-o", "%t").split()

    def worker(self, node):
        """The process that `srun` started there, or None."""
        for process in psutil.process_iter(["cmdline"]):
            words = process.info["cmdline"] or []
            ours = any(str(Path.cwd()) in word for word in words)
            if ours and words[1:3] == ["-m", "mvgs_dask.cluster.node_worker"]:
                first = (self.folder / f"{node}.pid").read_text().strip()
                if os.path.samefile(f"/proc/{process.pid}/ns/net", f"/proc/{first}/ns/net"):
                    return process
        return None

    def listening(self, node):
        rows = self.run("ss", "-Hltnp", node=node).splitlines()
        return {row.split()[3].rsplit(":", 1)[0] for row in rows if '"python' in row}


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    if not all(map(shutil.which, ("sbatch", "munged", "ip", "unshare"))) or os.geteuid() != 0:
        pytest.skip("needs root, slurm-wlm and iproute2")
    trial = "unshare --net --uts --mount --pid --fork --mount-proc ip link add type veth"
    if subprocess.run(trial.split(), capture_output=True).returncode:
        pytest.skip("cannot make network namespaces here")
    folder = tmp_path_factory.mktemp("slurm")
    try:
        subprocess.run([SCRIPT, "start", folder], check=True)
        yield Slurm(folder)
    finally:
        subprocess.run([SCRIPT, "stop", folder], check=True)


@pytest.fixture
def slurm(hosts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield hosts
    hosts.run("scancel", "--user=root")
    wait_until(lambda: not hosts.states())


def logs():
    return "".join(log.read_text() for log in Path().glob("*.log"))


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not (result := condition()):
        assert time.monotonic() < deadline and "Error" not in logs(), logs()
        time.sleep(0.25)
    return result


def test_a_fit_on_two_hosts_is_requeued_and_resumes(slurm):
    write_simulation(Path("data"), n_lines=200, n_markers=3000, n_envs=6, fill=0.4)
    mvgs.import_genotypes("data/genotypes.bed", "lines.zarr")
    fit = "fit lines.zarr data/phenotypes.csv --env env --method pegs --tolerance 1e-5 --out $(out)"
    job = slurm.submit("--nodes", 2, *fit.split())
    wait_until(lambda: list(Path("$(out)", ".mvgs-checkpoint").glob("*.npz")))
    for number, node in enumerate(NODES, 1):
        assert slurm.listening(node) - {"127.0.0.1"} == {f"192.0.2.{number}"}
        assert slurm.worker(node).cmdline()[3].startswith("tls://192.0.2.1:")

    slurm.run("scancel", "--batch", "--signal=USR1", job)  # as near the time limit
    wait_until(lambda: slurm.states() == ["PD"])
    slurm.run("scontrol", "update", f"job={job}", SOON)
    wait_until(lambda: not slurm.states())
    assert "Resuming after sweep" in logs() and "Traceback" not in logs()
    expected = mvgs.fit(
        "lines.zarr", "data/phenotypes.csv", env="env", method="pegs", tolerance=1e-5
    )
    found = mvgs.load_fit("$(out)")
    assert found.summary["cluster"]["workers"] == 2 and error(found.gebv, expected.gebv) < 1e-4


def test_an_import_on_a_chosen_network_without_the_submitters_environment(slurm, capsys):
    genotypes = dosages(40, 600)
    for name, half in (("a.csv", genotypes.iloc[:, :300]), ("b.csv", genotypes.iloc[:, 300:])):
        half.to_csv(name, index_label="line")
        for node in NODES:
            (2 - half).to_csv(slurm.folder / node / "local" / name, index_label="line")
    job = "--nodes 2 --interface ib0 --directive=--export=NONE import a.csv b.csv --out lines.zarr"
    commands.main(["submit", "--dry-run", *job.split()], standalone_mode=False)
    # As a site's `module load` would, in the script itself.
    loaded = slurm.variables | {name: os.environ.get(name, "") for name in ("PATH", "PYTHONPATH")}
    exports = shlex.join(["export", "MODULE=loaded", *map("=".join, loaded.items())])
    slurm.run("sbatch", input=capsys.readouterr().out.replace("\n\n", f"\n{exports}\n", 1))
    worker = wait_until(lambda: slurm.worker("node2"))
    assert worker.cmdline()[3].startswith("tls://198.51.100.1:")
    assert wait_until(lambda: slurm.listening("node2") - {"127.0.0.1"}) == {"198.51.100.2"}
    assert worker.environ()["MODULE"] == "loaded"
    assert os.path.samefile(f"/proc/{worker.pid}/cwd", slurm.folder / "node2" / "local")
    wait_until(lambda: not slurm.states())
    np.testing.assert_array_equal(mvgs.open_genotypes("lines.zarr").to_frame(), genotypes)


def test_an_array_gives_each_replicate_its_seed(slurm):
    slurm.submit("--array", 2, "simulate", "--lines", 20, "--markers", 50, "--out", "run-{index}")
    wait_until(lambda: not slurm.states())
    write_simulation(Path("here"), n_lines=20, n_markers=50, seed=2)
    one, two, here = (pd.read_csv(f"{name}/phenotypes.csv") for name in ("run-1", "run-2", "here"))
    assert two.equals(here) and not one.equals(here)


def test_the_last_member_of_an_array_requeues_only_itself(slurm):
    work = ["bash", "-c", "touch started-{index}; exec sleep 200"]
    job = slurm.run("sbatch", input=slurm_script(Request(array=2), work)).split()[-1]
    wait_until(lambda: len(list(Path().glob("started-*"))) == 2)
    slurm.run("scancel", "--batch", "--signal=USR1", f"{job}_2")
    wait_until(lambda: slurm.states()[1] == "PD")
    assert slurm.states() == ["R", "PD"]
