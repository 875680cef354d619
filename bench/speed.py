"""Whole default fits beside those of an earlier revision, and on more threads and workers.

Each figure is a ratio within this run. Revisions are compared in CPU seconds on one thread.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import mvgs_dask as mvgs
from bench.cases import CASES, Prepared, Timing, work_folder
from bench.common import COLUMNS, sgemm_rate, show, timed
from bench.revisions import ROOT, checkout
from mvgs_dask.cluster.tasks import connect
from mvgs_dask.engine.equations import SweptEquations
from mvgs_dask.engine.updaters.conjugate_steps import STEPS

Row = dict[str, Any]
_SHAPE = ("n_lines", "n_markers", "n_columns")
_MOST_TURNS, _SECONDS = 5, 50


def _described(data: Prepared, summary: dict[str, Any]) -> Row:
    shape = " × ".join(f"{summary[key]:,}" for key in _SHAPE)
    return {"Case": data.case.title, "Lines × markers × K": shape}


def alone(data: Prepared, _: Callable[[], Path]) -> Row:
    """The time also counts in passes of the two dense products at the rate of sgemm."""
    fit = data.fit("--threads", 1)
    one_pass = 4 * np.prod([fit.summary[key] for key in _SHAPE], dtype=float) / sgemm_rate()
    return _described(data, fit.summary) | {
        "Sweeps": fit.summary["sweeps"],
        "Converged": fit.summary["converged"],
        "CPU s": fit.cpu,
        "In sgemm passes": fit.cpu / one_pass,
        "Peak MB": fit.peak / 1e6,
        "Accuracy": fit.accuracy,
    }


def against(data: Prepared, baseline: Callable[[], Path], *options: str) -> Row:
    """Short fits take turns, and the fastest of each counts: other work can double a time."""
    pairs: list[list[Timing]] = []
    while len(pairs) < _MOST_TURNS and sum(fit.cpu for pair in pairs for fit in pair) < _SECONDS:
        pairs.append([data.fit("--threads", 1, *options, source=own) for own in (ROOT, baseline())])
    ours, theirs = (min(fits, key=lambda fit: fit.cpu) for fits in zip(*pairs, strict=True))
    return _described(data, ours.summary) | {
        "Sweeps": f"{theirs.summary['sweeps']} → {ours.summary['sweeps']}",
        "Baseline s": theirs.cpu,
        "Ours s": ours.cpu,
        "Ratio": theirs.cpu / ours.cpu,
        "Peak MB": f"{theirs.peak / 1e6:.0f} → {ours.peak / 1e6:.0f}",
        "Accuracy": f"{theirs.accuracy:.4f} → {ours.accuracy:.4f}",
    }


def alike(data: Prepared, baseline: Callable[[], Path]) -> Row:
    """Without reliabilities, which not every revision gives by default."""
    return against(data, baseline, "--reliability", "none")


def threads(data: Prepared, _: Callable[[], Path]) -> Row:
    """Beside what a second thread gives sgemm: on a shared machine, well under twice."""
    one, two = (data.fit("--threads", count) for count in (1, 2))
    walls = {"1 thread s": one.wall, "2 threads s": two.wall, "Ratio": one.wall / two.wall}
    return _described(data, one.summary) | walls | {"sgemm's ratio": sgemm_rate(2) / sgemm_rate()}


def workers(data: Prepared, _: Callable[[], Path]) -> Row:
    one, two = (data.fit("--workers", count, "--threads", 1) for count in (1, 2))
    trips = two.summary["cluster"]["round_trips_per_sweep"] * two.summary["sweeps"]
    walls = {"1 worker s": one.wall, "2 workers s": two.wall, "Ratio": one.wall / two.wall}
    return _described(data, one.summary) | walls | {"Round trips": round(trips)}


def driver(data: Prepared, _: Callable[[], Path]) -> Row:
    """CPU time of the driver's process, with the scheduler in it, for a pass of both products."""
    row: Row = {"Case": data.case.title}
    spent, sweep = [], SweptEquations.sweep

    def watched(*arguments: Any) -> None:
        spent.append(timed(lambda: sweep(*arguments), clock=time.process_time)[0])

    for count in (2, 4, 8, 16):
        spent.clear()
        with connect(count, None, 1) as client, mock.patch.object(SweptEquations, "sweep", watched):
            options = {"client": client, "max_sweeps": 4, "reliability": "none"}
            mvgs.fit(data.store, data.records, **COLUMNS, **options)
        row[f"{count} workers, ms"] = 1e3 * min(spent) / STEPS
    return row


PARTS = {part.__name__: part for part in (against, alike, alone, threads, workers, driver)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--baseline", default="425e2c4", help="a git revision")
    parser.add_argument("--scale", type=float, default=1, help="of simulated lines and markers")
    parser.add_argument("--folder", type=Path, help="keeps the data for the next run")
    arguments, rows = parser.parse_args(), []
    with work_folder(arguments.folder) as folder:
        for name in arguments.cases:
            data = Prepared(name, folder, arguments.scale)
            rows.append(PARTS[arguments.part](data, lambda: checkout(arguments.baseline)))
            print(rows[-1], flush=True)
    show(arguments.part, rows)


if __name__ == "__main__":
    main()
