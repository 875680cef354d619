"""Large genes and the scan, beside BGLR's BayesB and GEMMA.

    python -m bench.genes [simulated] [barley] [scan] [--seeds N]

With three large genes the default should be within 0.02 of BayesB and 10 times as fast. Without
any it should lose under 0.003, and a fifth more time. The scan should be twice as fast as GEMMA.
"""

import argparse
import subprocess
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import DATA, dosages, genotypes, show, timed
from bench.measured_run import run
from bench.r_peers import in_r
from mvgs_dask.simulate.writing import write_simulation

_BAYES_B = """ETA <- list(list(X = X, model = "BayesB"))
BGLR::BGLR(Y[, 1], ETA = ETA, nIter = 6000, burnIn = 1000, verbose = FALSE)$yHat"""


def _trait(random: np.random.Generator, calls: np.ndarray, n_large: int) -> np.ndarray:
    """Of variance 1, of which any large genes have a half, and 200 small ones the rest."""
    loci = random.choice(np.flatnonzero(calls.std(axis=0) > 0.4), 200 + n_large, replace=False)
    small = calls[:, loci[n_large:]] @ random.normal(size=200)
    large = calls[:, loci[:n_large]] @ random.choice([-1, 1], n_large)
    total = small / small.std() + large / (large.std() or 1)
    return total / total.std()


def simulated(seeds: int) -> None:
    rows: list[dict[str, Any]] = []
    for name, n_lines in ("wheat", 599), ("soybean", 1500):
        every = dosages(store := genotypes(name))
        for seed, n_large in np.ndindex(seeds, 2):
            random = np.random.default_rng(seed)
            lines = np.sort(random.choice(store.n_lines, n_lines, replace=False))
            calls, new = every[lines], random.random(n_lines) < 0.25
            own = mvgs.open_genotypes(pd.DataFrame(calls - every.min(axis=0), lines).clip(0, 2))
            truth = _trait(random, calls, 3 * n_large)
            y = np.where(new, np.nan, truth + random.normal(size=n_lines))
            fit, results = partial(mvgs.fit, own, pd.DataFrame({"id": lines, "y": y}).dropna()), {}
            for weights in "none", "auto":
                call = partial(fit, marker_weights=weights, threads=1)
                seconds, found = timed(call, 2, time.process_time)
                results[weights] = seconds, found.genetic_value.to_numpy()[:, 0]
            if n_large and seed < 3:
                results["BayesB"] = in_r(_BAYES_B, calls, y[:, None])
            accuracy = {k: np.corrcoef(v[new], truth[new])[0, 1] for k, (_, v) in results.items()}
            rows += (
                {"Lines": name, "Large genes": 3 * n_large, "Method": method}
                | {"Accuracy": accuracy[method], "Less auto's": accuracy[method] - accuracy["auto"]}
                | {"Time over auto's": seconds / results["auto"][0]}
                for method, (seconds, _) in results.items()
            )
    means = pd.DataFrame(rows).groupby(["Lines", "Large genes", "Method"]).mean()
    show("New lines, at an h² of 0.5", means.reset_index())


def barley(seeds: int) -> None:
    plots, rows = pd.read_csv(DATA / "barley/plots.csv").dropna(subset="hddate"), []
    means = (plots["hddate"] - plots.groupby("env")["hddate"].transform("mean")).groupby(
        plots["gen"]
    )
    tables = {"plots": (plots, "env"), "line means": (means.mean().reset_index(), None)}
    for (name, (table, env)), weights, seed in (
        (own, weights, seed)
        for own in tables.items()
        for weights in ("none", "auto")
        for seed in range(seeds)
    ):
        options = {"id": "gen", "env": env, "traits": "hddate", "marker_weights": weights}
        found = mvgs.cross_validate(genotypes("barley"), table, scheme="cv1", seed=seed, **options)
        predicted = found.predictions.groupby("id", observed=True)["genetic_value"].mean()
        accuracy = predicted.rename(str).corr(means.mean())
        rows.append({"Records": name, "--marker-weights": weights, "Accuracy": accuracy})
    means = pd.DataFrame(rows).groupby(["Records", "--marker-weights"]).mean()
    show("Heading date of new lines, against their means", means.reset_index())


def scan(seeds: int) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name, "data")
        write_simulation(folder, n_lines=5000, n_markers=42_000, inbred=False, n_envs=1)
        records, calls = folder / "phenotypes.csv", folder / "genotypes.bed"
        pd.read_csv(records)["trait1"].to_csv(folder / "trait.txt", header=False, index=False)
        fitting = run("fit", calls, records, "--method", "reml", "--out", folder / "fit")[0]
        scanning = run("scan", folder / "fit", calls, "--out", folder / "scan.csv")[0]
        start = "gemma -bfile genotypes -p trait.txt -maf 0 -o run"
        gemma = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        kinship, tests = (
            timed(partial(gemma, f"{start} {rest}".split()))[0]
            for rest in ("-gk", "-k output/run.cXX.txt -lmm")
        )
        theirs = pd.read_csv(folder / "output/run.assoc.txt", sep="\t", index_col="rs")
        ours = pd.read_csv(folder / "scan.csv", index_col="marker")["z"].abs()
    gap = (ours - (theirs["beta"] / theirs["se"]).abs()).abs()
    row = {"Fit s": fitting, "Scan s": scanning, "GEMMA's kinship s": kinship, "Its tests s": tests}
    row |= {"Speed-up": (kinship + tests) / (fitting + scanning), "z: mean gap": gap.mean()}
    show("5,000 lines x 42,000 markers, from files", [row | {"Largest": gap.max()}])


def main() -> None:
    parts = {part.__name__: part for part in (simulated, barley, scan)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given.seeds)


if __name__ == "__main__":
    main()
