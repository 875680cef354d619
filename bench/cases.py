"""The data sets that speed is measured on, and fits of them by any revision in a new process.

Peak memory is read as Linux gives it.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import DATA
from bench.revisions import ROOT, run_in

_PLOT_OPTIONS = "--id strain --env environ --random set"
_PLOT_TRAITS = "--trait yield --trait protein --trait oil --trait size"
# Runs a command. Imports and a first, small fit, which compiles or loads kernels, are not timed.
_TIMED = """
import json, re, sys, time
from mvgs_dask.cli import main
def run(arguments):
    try:
        main(arguments)
    except SystemExit as stop:
        if stop.code not in (0, 3, None):
            raise
first, timed = json.loads(sys.argv[1])
if first:
    run(first)
cpu, wall = time.process_time(), time.perf_counter()
run(timed)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([time.process_time() - cpu, time.perf_counter() - wall, peak]))
"""


@dataclass(frozen=True)
class Case:
    """Simulated trials on the soybean genotypes or on simulated ones, or else the real plots."""

    title: str
    trials: str | None  # options of `mvgs simulate`
    lines: int | None = None  # of simulated genotypes
    markers: int = 42_000
    options: str = "--env env"


CASES = {
    "10": Case("Soybean, 10 environments", "--envs 10 --fill 0.9 --factors 3"),
    "100": Case("Soybean, 100 environments", "--envs 100 --fill 0.9 --factors 3"),
    "1000": Case("Soybean, 1,000 environments", "--envs 1000 --lines-per-env 1800 --factors 3"),
    "sparse": Case(
        "Soybean, 200 sparse environments", "--envs 200 --lines-per-env 100 --factors 3"
    ),
    "plots": Case("Soybean plots, 4 traits", None, options=f"{_PLOT_OPTIONS} {_PLOT_TRAITS}"),
    "paper": Case(
        "The paper's largest case",
        "--families 40 --envs 400 --fill 0.9",
        5142,
        42_034,
        "--env env --memory 1GB",
    ),
    "tall": Case("Many lines", "--envs 20 --fill 0.25", 200_000, options="--env env --memory 1GB"),
    "records": Case(
        "Most records", "--envs 25 --fill 0.8", 500_000, 256, "--env env --memory 1500MB"
    ),
    "million": Case("Most lines", "--envs 20 --fill 0.25", 10**6, options="--env env --memory 2GB"),
}


@dataclass(frozen=True)
class Timing:
    cpu: float  # seconds of this process, with all its threads
    wall: float
    peak: float  # bytes
    accuracy: float
    summary: dict[str, Any] = field(repr=False)


class Prepared:
    """A case's files in `folder`, made unless they are there. `scale` shrinks simulated panels."""

    def __init__(self, name: str, folder: Path, scale: float = 1) -> None:
        self.case = case = CASES[name]
        self.folder = folder / (f"{name}-{scale:g}" if case.lines else name)
        self.store, self._data = self.folder / "genotypes.zarr", self.folder / "data"
        self.records = self._data / "phenotypes.csv" if case.trials else DATA / "soybean/plots.csv"
        if self.store.exists():
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        calls = DATA / "soybean/genotypes.bed"
        panel: list[Any] = ["--genotypes", calls]
        if case.lines:
            panel = ["--lines", round(case.lines * scale), "--markers", round(case.markers * scale)]
            calls = self._data / "genotypes.bed"
        if case.trials:
            _run(ROOT, [], ["simulate", *panel, *case.trials.split(), "--out", self._data])
        _run(ROOT, [], ["import", calls, "--out", self.store])
        if case.lines:
            calls.unlink()

    def fit(self, *options: Any, source: Path = ROOT) -> Timing:
        """The whole command, from the files to the results, by the code in `source`."""
        out = self.folder / "fit"
        command = ["fit", self.store, self.records, *self.case.options.split(), *options]
        command += ["--out", out, "--overwrite"]
        # Beside the minutes of a large case, a second for loading kernels does not count.
        first = [] if self.case.lines else [*command, "--max-sweeps", 2]
        cpu, wall, peak = _run(source, first, command)
        summary = json.loads((out / "summary.json").read_text())
        return Timing(cpu, wall, peak, self._accuracy_of(out), summary)

    def truth(self) -> pd.DataFrame:
        """Lines x environments."""
        long = pd.read_csv(self._data / "truth/values.csv", engine="pyarrow")
        return long.pivot(index=long.columns[0], columns="env", values="true_value")

    def _accuracy_of(self, out: Path) -> float:
        if self.case.trials is None:
            return np.nan
        fit = mvgs.load_fit(out)
        labels = (fit.dataset[name].to_numpy() for name in ("line", "env"))
        return accuracy(pd.DataFrame(fit.gebv.to_numpy(), *labels), self.truth())


def accuracy(found: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The mean correlation within environments."""
    return float(found.corrwith(truth).mean())


@contextmanager
def work_folder(given: Path | None) -> Iterator[Path]:
    with TemporaryDirectory() as temporary:
        yield (given or Path(temporary)).resolve()


def _run(source: Path, first: list[Any], timed: list[Any]) -> list[float]:
    commands = json.dumps([list(map(str, command)) for command in (first, timed)])
    return list(run_in(source, _TIMED, commands))
