"""Single-step at scale, and its trend and slope under selection.

    python -m bench.single_step scale FOLDER --share 0.1 [--share 1] [--estimate]
    python -m bench.single_step selection [--animals 700] [--plain] [--estimate]

The full size is 2M animals, 100,000 of them genotyped at 42,000 markers, and 3M records of 3
traits in 50,000 groups. A share scales all but the markers. FOLDER keeps the data between runs.
In every herd, on average, the trend should be within 10% and the slope within 0.07 of 1.
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import show
from mvgs_dask.simulate.covariances import draw_covariances
from mvgs_dask.simulate.herd import Herd, HerdOptions
from mvgs_dask.simulate.trial_options import TrialOptions
from mvgs_dask.simulate.writing import write_herd_files

_FULL = {"lines": 2_000_000, "genotyped": 100_000, "records": 3_000_000, "groups": 50_000}
# Animals: generations, genotyped, and seeds.
_HERDS = {700: (5, 140, 100), 5000: (5, 1000, 30), 20_000: (6, 4000, 10), 200_000: (10, 10_000, 3)}
DESIGNS = ("the best", "at random", "sires and young")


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


def genotyped_by(herd: Herd, design: str, count: int, seed: int) -> np.ndarray:
    """Rows of the herd. The best are so on their own records, and the young are taken at random."""
    random = np.random.default_rng(seed)
    if design == "sires and young":
        return herd.genotyped
    if design == "at random":
        return np.sort(random.permutation(len(herd.names))[:count])
    records = herd.records.set_index("id")
    merit = records["trait1"] - records.groupby("group")["trait1"].transform("mean")
    merit = merit.groupby("id").mean().reindex(herd.names)
    merit = merit.fillna(pd.Series(random.random(len(herd.names)), herd.names))
    ranks = merit.groupby(herd.generation).rank(ascending=False, pct=True)
    return np.flatnonzero(ranks <= count / len(herd.names))


def selected_herd(folder: Path, options: HerdOptions, design: str, seed: int) -> Path:
    """Writes a herd with one trait of heritability 0.3, genotyped by one of `DESIGNS`."""
    trait = TrialOptions(n_envs=1, n_traits=1, heritability=0.3)
    truth = replace(draw_covariances(trait, np.random.default_rng(0)), envs=np.array([""], object))
    herd = Herd(replace(options, genotype_sires=True), truth, seed)
    herd.genotyped = genotyped_by(herd, design, len(herd.genotyped), seed)
    herd.lines, herd.family_starts = herd.names[herd.genotyped], np.array([0, len(herd.genotyped)])
    write_herd_files(herd, truth, folder)
    return folder


def judged(data: Path, markers: bool = True, **options: Any) -> dict[str, float]:
    """A fit of a `selected_herd`, by default at the true variances, against the truth."""
    fit = mvgs.fit(
        data / "genotypes.bed" if markers else None,
        data / "phenotypes.csv",
        pedigree=data / "pedigree.csv",
        fixed="C(group)",
        reliability="none",
        threads=1,
        **{"variances": data / "truth", "route": "pcg"} | options,
    )
    return against_truth(fit, data) | {"polygenic": fit.summary.get("polygenic", np.nan)}


def selection(arguments: argparse.Namespace) -> None:
    rows = []
    for size in arguments.animals or _HERDS:
        n_generations, n_genotyped, n_seeds = _HERDS[size]
        options = HerdOptions(n_generations, size, arguments.markers, n_genotyped=n_genotyped)
        given = {"variances": None, "route": "auto"} if arguments.estimate else {}
        for seed, design in itertools.product(range(arguments.seeds or n_seeds), DESIGNS):
            with tempfile.TemporaryDirectory() as folder:
                data = selected_herd(Path(folder), options, design, seed)
                fits = {"default": judged(data, **given)}
                if arguments.plain:
                    fits["plain H"] = judged(
                        data, genotyped_mean="founders", polygenic=0.1, **given
                    )
                if design == DESIGNS[0]:
                    alone = judged(data, markers=False, **given)
                    rows.append(
                        {"animals": size, "genotyped": "none", "model": "pedigree", **alone}
                    )
            case = {"animals": size, "genotyped": design}
            rows += [case | {"model": name} | figures for name, figures in fits.items()]
    cases = pd.DataFrame(rows).groupby(["animals", "genotyped", "model"], sort=False)
    errors = cases[["trend / truth", "slope of young"]].sem().add_prefix("SE of ")
    show("Selected herds, on average over seeds", cases.mean().join(errors).reset_index())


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
    selected.add_argument("--animals", type=int, choices=_HERDS, action="append")
    selected.add_argument("--seeds", type=int, help="default: more for smaller herds")
    selected.add_argument("--markers", type=int, default=3000)
    selected.add_argument("--estimate", action="store_true", help="the variances")
    selected.add_argument("--plain", action="store_true", help="also fit the textbook's H")
    selected.set_defaults(run=selection)
    given = parser.parse_args()
    given.run(given)
