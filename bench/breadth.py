"""Every feature, through the command line and Python, at a usual size and at ten times that.

    python -m bench.breadth [WORKLOAD...] [--seed N] [--baseline REVISION] [--python-only]

Times are CPU seconds on one thread. The command's include its start and its files; the Python
call's follow a first call, which loads the kernels. The worst growth comes first: it should be at
most 15 times in time and memory, and 40 times for traits.
"""

import argparse
import json
import resource
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import show
from bench.measured_run import run
from bench.revisions import ROOT, call_in
from bench.workloads import WORKLOADS, Job

_FLAGS = {"traits": "trait", "kernels": "kernel"}
_FUNCTIONS = {"cv": "cross_validate", "import": "open_genotypes"}
_OUTPUTS = {"fit": "out", "cv": "out", "import": "out.zarr"}


def _call(command: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    if command == "predict":
        return mvgs.load_fit(arguments[0]).predict_with_reliability(arguments[1], threads=1)
    options = options | ({} if command == "compare" else {"threads": 1})
    return getattr(mvgs, _FUNCTIONS.get(command, command))(*arguments, **options)


def in_python(first: list[Any], timed: list[Any], limit: int) -> dict[str, Any]:
    """Run in a process of its own. A call that passes `limit` seconds is stopped."""
    _call(*first)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(limit)
    started = time.process_time()
    try:
        summary = getattr(_call(*timed), "summary", {})
    except KeyboardInterrupt:
        summary = {"converged": "stopped"}
    seconds = time.process_time() - started
    return {"seconds": seconds} | {key: summary.get(key, "") for key in ("sweeps", "converged")}


def on_the_command_line(job: Job, folder: Path) -> tuple[float, float]:
    """Seconds, and the peak in MB."""
    words = [
        job.command,
        *job.arguments,
        "--overwrite",
        *["--threads", 1] * (job.command != "compare"),
    ]
    for name, given in job.options.items():
        for value in given if isinstance(given, list) else [given]:
            words += [f"--{_FLAGS.get(name, name.replace('_', '-'))}", value]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    peak = run(*words, "--out", folder / _OUTPUTS.get(job.command, "out.csv"), allowed=(0, 3))[1]
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak


def measured(name: str, given: argparse.Namespace, folder: Path) -> list[dict[str, Any]]:
    """A row for the usual size, and one for each axis."""
    (make, usual), rows, first = WORKLOADS[name], list[dict[str, Any]](), None
    for axis in ("", *usual):
        sizes = {key: size * (10 if key == axis else 1) for key, size in usual.items()}
        (own := folder / f"{name}-{axis}").mkdir()
        job = make(own, np.random.default_rng(given.seed), **sizes)
        plain = json.loads(json.dumps(job, default=str))
        first = first or plain
        found = call_in(ROOT, "bench.breadth:in_python", first, plain, given.limit)
        row = {"Workload": name, "Axis": f"{sizes[axis]:,} {axis}" if axis else "usual"}
        row |= {"Sweeps": found["sweeps"], "Converged": found["converged"]}
        row["Python s"] = found["seconds"]
        if not given.python_only:
            row["Command s"], row["Peak MB"] = on_the_command_line(job, own)
            row["Memory growth"] = row["Peak MB"] / (rows or [row])[0]["Peak MB"]
        row["Growth"] = row["Python s"] / (rows or [row])[0]["Python s"]
        if given.baseline and axis:
            theirs = call_in(given.baseline, "bench.breadth:in_python", first, plain, given.limit)
            stopped = ">" * (theirs["converged"] == "stopped")
            row["Baseline / ours"] = f"{stopped}{theirs['seconds'] / found['seconds']:.1f}"
        rows.append(row)
        print(row, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--baseline", help="a git revision")
    parser.add_argument("--python-only", action="store_true")
    parser.add_argument("--limit", type=int, default=300, help="seconds of one Python call")
    given = parser.parse_args()
    with TemporaryDirectory() as folder:
        names = given.workloads or WORKLOADS
        rows = [row for name in names for row in measured(name, given, Path(folder))]
    show("The worst growth first", pd.DataFrame(rows).sort_values("Growth", ascending=False))


if __name__ == "__main__":
    main()
