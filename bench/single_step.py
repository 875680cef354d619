"""Single-step at scale, and its trend and slope under selection.

    python -m bench.single_step scale FOLDER --share 0.1 [--share 1] [--estimate]
    python -m bench.single_step selection

The full size is 2M animals, 100,000 of them genotyped at 42,000 markers, and 3M records of 3
traits in 50,000 groups. A share scales all but the markers. FOLDER keeps the data between runs.
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import show
from mvgs_dask.simulate.writing import write_simulation

_FULL = {"lines": 2_000_000, "genotyped": 100_000, "records": 3_000_000, "groups": 50_000}


def command(*arguments: Any) -> float:
    """Run `mvgs` in a process of its own, and give its CPU seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "mvgs_dask", *map(str, arguments)], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def herd_at(folder: Path, share: float, sires: bool = True) -> Path:
    data = folder / f"herd-{share:g}{'' if sires else '-random'}"
    if not data.exists():
        sizes = [f"--{name}={round(size * share)}" for name, size in _FULL.items()]
        traits = "--traits=3", "--heritability=0.3", "--residual-correlation=0.3"
        command(
            "simulate",
            "--out",
            data,
            "--generations=10",
            "--markers=42000",
            *sizes,
            *traits,
            *["--genotype-sires"] * sires,
        )
    if not (store := Path(f"{data}.zarr")).exists():
        command("import", data / "genotypes.bed", "--out", store)
    return data


def fitted(data: Path, memory: str, reliability: str, known: bool) -> dict[str, Any]:
    out = Path(f"{data}-{'known' if known else 'estimated'}")
    options = ["--pedigree", data / "pedigree.csv", "--id=id", "--fixed=C(group)", "--overwrite"]
    options += ["--memory", memory, "--reliability", reliability, "--out", out]
    options += ["--variances", data / "truth"] if known else []
    seconds = command("fit", f"{data}.zarr", data / "phenotypes.csv", *options)
    summary, fit = json.loads((out / "summary.json").read_text()), mvgs.load_fit(out)
    return {
        "animals": summary["n_lines"],
        "variances": "known" if known else summary["method"],
        "steps": summary.get("conjugate_gradient_steps"),
        "seconds": summary["seconds"],
        "CPU seconds": seconds,
        "peak MB": summary["peak_memory_bytes"] / 1e6,
        "h2 (true: 0.3)": " ".join(f"{h2:.3f}" for h2 in fit.heritability.to_numpy()),
        **against_truth(fit, data),
    }


def against_truth(fit: Any, data: Path) -> dict[str, float]:
    """For the first trait, which is the one selected on. The young have no records."""
    gebv = fit.gebv.to_numpy()
    true = pd.read_csv(data / "truth" / "values.csv")["true_value"].to_numpy().reshape(gebv.shape)
    generation = pd.read_csv(data / "pedigree.csv", usecols=["generation"])["generation"].to_numpy()
    pairs, young = np.column_stack([gebv[:, 0], true[:, 0]]), generation == generation.max()
    means = pd.DataFrame(pairs).groupby(generation).mean()
    estimated, actual = np.polyfit(means.index, means, 1)[0]
    covariance = np.cov(pairs[young].T)
    return {
        "trend / truth": estimated / actual,
        "slope of young": covariance[0, 1] / covariance[0, 0],
        "accuracy of young": covariance[0, 1] / np.sqrt(covariance.diagonal().prod()),
    }


def scale(arguments: argparse.Namespace) -> None:
    shares = arguments.share or (0.1, 1)
    herds = [herd_at(arguments.folder, share, not arguments.at_random) for share in shares]
    runs = [(data, True) for data in herds] + ([(herds[0], False)] if arguments.estimate else [])
    rows = [fitted(data, arguments.memory, arguments.reliability, known) for data, known in runs]
    table = pd.DataFrame(rows)
    table.insert(4, "times the first", table["seconds"] / table["seconds"][0])
    show("Single-step with 3 traits and 42,000 markers", table)


def selection(arguments: argparse.Namespace) -> None:
    rows = []
    for seed, sires in itertools.product(range(arguments.seeds), (False, True)):
        with tempfile.TemporaryDirectory() as folder:
            data = Path(folder) / "herd"
            sizes = {"n_generations": 6, "n_lines": 18_000, "n_markers": 3000}
            write_simulation(data, seed=seed, heritability=0.3, genotype_sires=sires, **sizes)
            store = mvgs.open_genotypes(data / "genotypes.bed")
            for mean in ("founders", "fitted") if sires else (None, "founders", "fitted"):
                fit = mvgs.fit(
                    store if mean else None,
                    data / "phenotypes.csv",
                    pedigree=data / "pedigree.csv",
                    genotyped_mean=mean,
                    fixed="C(group)",
                    variances=data / "truth",
                    route="pcg",
                    reliability="none",
                    threads=1,
                )
                case = f"{'sires and ' if sires else ''}young, {mean}" if mean else "none"
                rows.append({"genotyped": case, **against_truth(fit, data)})
    table = pd.DataFrame(rows).groupby("genotyped").agg(["mean", "sem"])
    table.columns = [name if what == "mean" else f"SE of {name}" for name, what in table.columns]
    show(f"18,000 animals in 6 selected generations, {arguments.seeds} seeds", table.reset_index())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(required=True)
    large = kinds.add_parser("scale")
    large.add_argument("folder", type=Path)
    large.add_argument("--share", type=float, action="append")
    large.add_argument("--estimate", action="store_true", help="the variances at the first share")
    large.add_argument("--at-random", action="store_true", help="genotype no sires by choice")
    large.add_argument("--memory", default="3GB")
    large.add_argument("--reliability", default="none")
    large.set_defaults(run=scale)
    selected = kinds.add_parser("selection")
    selected.add_argument("--seeds", type=int, default=10)
    selected.set_defaults(run=selection)
    given = parser.parse_args()
    given.run(given)
