"""A Dask cluster on the nodes of the batch job that this process runs in."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mvgs_dask.cluster.network import scheduler_host, tls_settings
from mvgs_dask.cluster.tasks import LOOPBACK, WORKER_SECONDS, WORKER_SETTINGS, local_cluster
from mvgs_storage.common.errors import InputError

_STOP_SECONDS = 10
_CONNECT_SECONDS = 60  # after which a worker that cannot reach the scheduler gives up
_OF_ONE_TASK = re.compile(r"PBS_\w+|HOSTNAME|PWD")  # variables that each task has its own of


@dataclass(frozen=True)
class _Allocation:
    """What the batch system has granted, and the commands that run a program on its tasks."""

    launchers: list[list[str]]
    n_workers: int
    nodes: list[str]  # their names; none if there is only this one
    passes_environment: bool


@contextmanager
def allocation_cluster(
    threads: int, tls: bool, interface: str | None = None
) -> Iterator[tuple[str, int]]:
    """The scheduler's address and the number of workers, one for each task of the job.

    The TLS key is new for each run. It lies in a private folder of the working directory, which
    all nodes share. On one node everything stays on loopback, whatever the `interface`.
    """
    import dask
    import distributed  # noqa: F401  Defaults that it loads within `config.set` would be undone.

    job = _allocation()
    host = scheduler_host(job.nodes, interface) if job.nodes else LOOPBACK
    with (
        TemporaryDirectory(prefix=".mvgs-cluster-", dir=Path.cwd()) as folder,
        dask.config.set({**WORKER_SETTINGS, **(tls_settings(Path(folder)) if tls else {})}),
        local_cluster(n_workers=0, protocol="tls" if tls else "tcp", host=host) as cluster,
    ):
        worker = _worker_command(cluster.scheduler_address, threads, Path(folder))
        if not job.passes_environment:
            worker = _in_this_environment(worker, Path(folder))
        # In a process group of their own, which Ctrl-C does not reach.
        processes = [
            subprocess.Popen([*launcher, *worker], stdin=subprocess.DEVNULL, process_group=0)
            for launcher in job.launchers
        ]
        started = False
        try:
            _await_workers(cluster, job.n_workers, processes)
            started = True
            yield cluster.scheduler_address, job.n_workers
        finally:
            for address in list(cluster.scheduler.workers):
                cluster.loop.add_callback(cluster.scheduler.close_worker, address)
            for process in processes:
                _stop(process, _STOP_SECONDS if started else 0)


def _allocation() -> _Allocation:
    if "SLURM_JOB_ID" in os.environ:
        n_nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
        tasks = _count_tasks(os.environ.get("SLURM_TASKS_PER_NODE", f"1(x{n_nodes})"))
        cores = os.environ.get("SLURM_CPUS_PER_TASK", "1")
        srun = ["srun", f"--ntasks={tasks}", f"--cpus-per-task={cores}", "--kill-on-bad-exit=0"]
        srun.append("--export=ALL")  # a step would inherit the job's --export=NONE
        names = ["scontrol", "show", "hostnames"]
        nodes = subprocess.check_output(names, text=True).split() if n_nodes > 1 else []
        return _Allocation([srun], tasks, nodes, passes_environment=True)
    if "PBS_NODEFILE" in os.environ:
        hosts = Path(os.environ["PBS_NODEFILE"]).read_text().split()
        starts = [["pbsdsh", "-n", str(index), "--"] for index in range(len(hosts))]
        nodes = list(dict.fromkeys(hosts))
        nodes = nodes if len(nodes) > 1 else []
        return _Allocation(starts, len(hosts), nodes, passes_environment=False)
    raise InputError("--inside belongs in a SLURM or PBS job, and this is neither.")


def _count_tasks(per_node: str) -> int:
    """7 for "2(x3),1". Some releases of SLURM do not set SLURM_NTASKS."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", per_node)
    return sum(int(tasks) * int(nodes or 1) for tasks, nodes in groups)


def _in_this_environment(command: list[str], folder: Path) -> list[str]:
    """The command, run by a script that first sets this process's variables.

    They may hold secrets, so they go through the private folder, and not the command line.
    """
    # With `command`, a variable that the shell holds read-only does not end the script.
    exports = [
        f"command export {name}={shlex.quote(value)} 2>/dev/null\n"
        for name, value in os.environ.items()
        if name.isidentifier() and name.isascii() and not _OF_ONE_TASK.fullmatch(name)
    ]
    script = folder / "environment.sh"
    script.write_bytes(os.fsencode("".join(exports) + 'exec "$@"\n'))
    return ["/bin/sh", str(script), *command]


def _worker_command(scheduler: str, threads: int, folder: Path) -> list[str]:
    """It holds absolute paths only: a launcher may pass on neither the directory nor PATH."""
    import dask

    settings = folder / "dask.json"
    kept = {name: dask.config.get(f"distributed.{name}") for name in ("comm", "nanny", "worker")}
    settings.write_text(json.dumps({"distributed": kept, "logging": {"distributed": "critical"}}))
    return [
        *(shutil.which("env") or "/usr/bin/env", f"DASK_CONFIG={settings}"),
        *(sys.executable, "-m", "mvgs_dask.cluster.node_worker", scheduler),
        *("--nthreads", str(threads), "--memory-limit", "0"),
        *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        *("--death-timeout", str(_CONNECT_SECONDS), "--local-directory", str(folder)),
    ]


def _await_workers(cluster: Any, n_workers: int, processes: list[subprocess.Popen]) -> None:
    """Give up as soon as a launcher has ended: an idle allocation is charged for."""
    deadline = time.monotonic() + WORKER_SECONDS
    while (arrived := len(cluster.scheduler.workers)) < n_workers:
        ended = [process.returncode for process in processes if process.poll() is not None]
        if ended or time.monotonic() > deadline:
            why = "a launcher ended" if ended else "time ran out"
            if any(ended):  # pbsdsh returns 0 even if its task fails
                why += f" with status {max(ended, key=abs)}"
            raise InputError(
                f"Only {arrived} of {n_workers} workers started before {why}. Every node must "
                f"see {Path.cwd()} and {sys.executable}, and reach {cluster.scheduler_address} "
                "(--interface chooses the network). With TLS, no node's clock may lag. The job's "
                "log has the workers' own messages."
            )
        time.sleep(0.05)


def _stop(process: subprocess.Popen, grace: float) -> None:
    """Workers that have been told to leave get `grace` seconds for it."""
    try:
        process.wait(grace)
    except subprocess.TimeoutExpired:
        process.terminate()
        process.wait()
