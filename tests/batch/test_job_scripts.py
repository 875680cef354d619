"""Job scripts, run by bash with stand-ins for the batch system's programs."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.cluster import job_scripts
from mvgs_dask.cluster.allocation import allocation_cluster
from mvgs_dask.cluster.job_scripts import Request, pbs_script, slurm_script
from mvgs_dask.simulate.writing import write_simulation

DEPLOY = Path(__file__).parents[2] / "deploy"
WORKER = "mvgs_dask.cluster.node_worker"
# As in a long LAPACK call, it does not heed SIGTERM.
DEAF = ["bash", "-c", "trap '' TERM; sleep 0.5; echo started; exec sleep 60"]
FIT = "fit lines.zarr trials.csv --env env --out"
CLUSTER = f"--nodes 4 --cores 16 --node-memory 32GiB {FIT} results"
ARRAY = (
    "--array 20 --node-memory 4GiB cv lines.zarr trials.csv --env env --scheme cv2 --out cv-{index}"
)


@pytest.mark.parametrize("batch", ["slurm", "pbs"])
@pytest.mark.parametrize("name, arguments", [("fit", CLUSTER), ("replicates", ARRAY)])
def test_the_templates_are_what_submit_writes(batch, name, arguments, mvgs_command):
    script = mvgs_command("submit", "--batch", batch, "--dry-run", *arguments.split()).stdout
    script = script.replace(f"{sys.executable} -m mvgs_dask", "mvgs")
    assert (DEPLOY / f"{batch}-{name}.sh").read_text() == script


@given(st.lists(st.text("a $`'\"\\;()*#{index}é", max_size=12), min_size=1, max_size=3))
def test_arguments_stay_text(words):
    words = [*words, "$(x)-{index}"]
    variables = {"SLURM_ARRAY_TASK_ID": "7", "PBS_ARRAY_INDEX": "7", "PBS_O_WORKDIR": "."}
    for write in (slurm_script, pbs_script):
        script = write(Request(array=9), ["printf", "%s\\n", *words])
        done = subprocess.run(
            ["bash", "-c", script], env=os.environ | variables, capture_output=True
        )
        assert done.stdout.decode().split("\n")[:-1] == [w.replace("{index}", "7") for w in words]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--queue", "a\nrm x", *FIT.split(), "out"], "--queue"),
        ([*FIT.split(), "out\n#SBATCH --wrap=x"], "line break"),
        (["--array", "3", *FIT.split(), "out"], "{index}"),
        ([*FIT.split(), "out", "--overwrite"], "requeued"),
        ([*FIT.split(), "out", "--trat", "y"], "--trait"),
    ],
)
def test_mistakes_show_before_the_queue(arguments, message, mvgs_command):
    assert message in mvgs_command("submit", "--dry-run", *arguments, status=2).stderr


@pytest.fixture
def pbs(tmp_path):
    """The environment of a PBS job with two tasks on this machine."""
    programs = {
        "qsub": 'cat >submitted.sh; echo "$MVGS_RESTARTS $MVGS_JOB"',
        # As OpenPBS's: it starts elsewhere, passes no environment, and hides the task's status.
        "pbsdsh": 'shift 3; cd /; env -i PBS_TASKNUM=2 "$@"; exit 0',
        "scontrol": 'echo "$@"',
    }
    for name, body in programs.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "nodes").write_text("node\nnode\n")
    variables = {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": str(tmp_path / "nodes")}
    variables |= {"PBS_JOBID": "7.server", "PBS_TASKNUM": "1", "MODULE": "it's $loaded"}
    return os.environ | variables | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}


def test_a_pbs_job_fits_on_its_tasks(pbs, tmp_path, mvgs_command):
    write_simulation(tmp_path / "data", n_lines=100, n_markers=200)
    fit = "fit data/genotypes.bed data/phenotypes.csv --env env --route markers --out out"
    mvgs_command(
        "submit", "--batch", "pbs", "--workers-per-node", 2, *fit.split(), cwd=tmp_path, env=pbs
    )
    job, listening = psutil.Popen(["bash", "submitted.sh"], cwd=tmp_path, env=pbs), set()
    seen = set()
    while job.poll() is None:
        with suppress(psutil.Error):  # one has just ended
            sockets = [c for child in job.children(True) for c in child.net_connections("tcp")]
            listening |= {c.laddr.ip for c in sockets if c.status == "LISTEN"}
            workers = [c for c in job.children(True) if c.cmdline()[2:3] == [WORKER]]
            seen |= {(w.environ().get("MODULE"), w.environ()["PBS_TASKNUM"]) for w in workers}
        time.sleep(1)
    assert job.returncode == 0 and listening == {"127.0.0.1"}
    assert seen == {("it's $loaded", "2")}
    assert mvgs.load_fit(tmp_path / "out").summary["cluster"]["workers"] == 2
    assert not list(tmp_path.glob(".mvgs-cluster*"))


@pytest.mark.parametrize("status, said", [(127, "ended with status 127. "), (0, "ended. ")])
def test_a_job_whose_workers_cannot_start_ends_at_once(pbs, tmp_path, monkeypatch, status, said):
    (tmp_path / "pbsdsh").write_text(f"#!/bin/bash\nexit {status}\n")
    monkeypatch.setattr(os, "environ", pbs)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mvgs.InputError, match=f"0 of 2 workers .* {said}"):
        allocation_cluster(1, tls=True).__enter__()
    assert not list(tmp_path.glob(".mvgs-cluster*"))


def test_slurm_tasks_are_counted_without_slurm_ntasks(tmp_path, monkeypatch):
    (tmp_path / "srun").write_text('#!/bin/bash\necho "$1" >asked; exit 1\n')
    (tmp_path / "srun").chmod(0o755)
    variables = {"SLURM_JOB_ID": "1", "SLURM_TASKS_PER_NODE": "12(x3),2"}
    monkeypatch.setattr(os, "environ", variables | {"PATH": str(tmp_path)})
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mvgs.InputError, match="0 of 38 workers"):
        allocation_cluster(1, tls=False).__enter__()
    assert (tmp_path / "asked").read_text() == "--ntasks=38\n"


@pytest.fixture
def short_job(monkeypatch):
    """It is told to stop after two seconds, and killed soon after."""
    monkeypatch.setattr(job_scripts, "_NOTICE", 1)
    monkeypatch.setattr(job_scripts, "_GRACE", 0.2)
    return Request(time="0:00:03")


@pytest.mark.parametrize(
    "command, earlier, printed",
    [
        (["sleep", "60"], {}, "1 7.server\n"),
        (DEAF, {"MVGS_RESTARTS": "3", "MVGS_JOB": "2.server"}, "started\n4 2.server\n"),
        (["sleep", "60"], {"MVGS_RESTARTS": "20"}, ""),
        (["bash", "-c", "kill -9 $$"], {}, ""),  # as for want of memory
    ],
)
def test_a_pbs_job_out_of_time_submits_itself_again(pbs, short_job, command, earlier, printed):
    folder = Path(pbs["PBS_O_WORKDIR"])
    (job := folder / "job.sh").write_text(pbs_script(short_job, command))
    done = subprocess.run(["bash", job], env=pbs | earlier, capture_output=True, timeout=30)
    assert done.stdout.decode() == printed
    assert not printed or (folder / "submitted.sh").read_text() == job.read_text()


def test_a_slurm_job_is_requeued_though_its_program_does_not_stop(pbs, short_job):
    script, variables = slurm_script(short_job, DEAF), pbs | {"SLURM_JOB_ID": "7"}
    with subprocess.Popen(["bash", "-c", script], env=variables, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGUSR1)
        assert job.communicate(timeout=30)[0] == b"requeue 7\n"
