"""AI-REML: augmented against standard, against GEMMA, and at the size of its paper."""

import argparse
import re
import subprocess
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import show, timed
from bench.measured_run import run
from mvgs_dask.simulate.writing import write_simulation
from mvgs_dask.solvers.conjugate import IteratedLikelihood
from mvgs_dask.solvers.interface import Likelihood

TRAITS = {"n_envs": 1, "heritability": (0.2, 0.5), "residual_correlation": (0.1, 0.4)}
REML = {"method": "reml", "reliability": "none"}


def augmented_against_standard() -> None:
    store, rows = mvgs.simulate_genotypes(3000, 10_000, inbred=False), []
    for n_traits in range(2, 6):
        records = mvgs.simulate_trials(store, n_traits=n_traits, **TRAITS).records
        fit = partial(mvgs.fit, store, records, route="pcg", samples=25, **REML)
        ours, augmented = timed(fit)
        with mock.patch.object(IteratedLikelihood, "augmented", Likelihood.augmented):
            theirs, standard = timed(fit)
        rows.append(
            {
                "Traits": n_traits,
                "Iterations": f"{augmented.summary['sweeps']} / {standard.summary['sweeps']}",
                "Seconds": f"{ours:.1f} / {theirs:.1f}",
                "Saved": f"{1 - ours / theirs:.0%}",
            }
        )
    show("Augmented / standard, PCG, 3,000 lines x 10,000 markers, 25 samples", rows)


def against_gemma() -> None:
    with TemporaryDirectory() as name:
        folder = Path(name, "data")
        write_simulation(folder, n_lines=5000, n_markers=20_000, inbred=False, n_traits=5, **TRAITS)
        records = pd.read_csv(folder / "phenotypes.csv").drop(columns=["line", "env"])
        records.to_csv(folder / "traits.txt", sep=" ", header=False, index=False)
        (folder / "one.txt").write_text((folder / "genotypes.bim").read_text().split()[1] + "\n")

        def gemma() -> None:
            start = "gemma -bfile genotypes -p traits.txt -maf 0 -o run"
            for rest in ("-gk", "-k output/run.cXX.txt -snps one.txt -n 1 2 3 4 5 -lmm"):
                subprocess.run(
                    f"{start} {rest}".split(), cwd=folder, check=True, capture_output=True
                )

        theirs = timed(gemma)[0]
        inputs = folder / "genotypes.bed", folder / "phenotypes.csv", "--env", "env"
        ours = run(
            "fit", *inputs, "--method", "reml", "--reliability", "none", "--out", folder / "fit"
        )[0]
        printed = re.search(
            r"REMLE estimate for Ve.*\n([^#]*)", (folder / "output/run.log.txt").read_text()
        )
        residual = mvgs.load_fit(folder / "fit").dataset["residual_covariance"].to_numpy()
    difference = abs(residual[np.tril_indices(5)] - np.array(printed[1].split(), float)).max()
    row = {"GEMMA s": theirs, "mvgs s": ours, "Speed-up": theirs / ours}
    show(
        "5,000 lines x 20,000 markers, 5 traits, from files",
        [row | {"Largest difference in residual covariances": difference}],
    )


def size_of_the_paper() -> None:
    with TemporaryDirectory() as name:
        folder, rows = Path(name, "data"), []
        write_simulation(
            folder, n_lines=12_200, n_markers=54_000, inbred=False, n_traits=5, **TRAITS
        )
        records = pd.read_csv(folder / "phenotypes.csv", index_col=["line", "env"])
        records.mask(np.random.default_rng(0).random(records.shape) < 0.15).to_csv(
            folder / "gaps.csv"
        )
        truth = pd.read_csv(folder / "truth/variances.csv")["h2"].to_numpy()
        inputs = folder / "genotypes.bed", folder / "gaps.csv", "--env", "env", "--method", "reml"
        for cap in ("8GB", "1GB"):
            seconds, peak = run("fit", *inputs, "--memory", cap, "--out", folder / cap)
            fit = mvgs.load_fit(folder / cap)
            scores = (fit.heritability - truth) / fit.dataset["heritability_se"]
            row = {"--memory": cap, "Route": fit.summary["route_description"], "Seconds": seconds}
            row |= {"Peak MB": peak, "Iterations": fit.summary["sweeps"]}
            rows.append(row | {"Largest h² error / SE": float(abs(scores).max())})
    show("12,200 animals x 54,000 markers, 5 traits, 15% missing", rows)


def main() -> None:
    parts = {
        "augmented": augmented_against_standard,
        "gemma": against_gemma,
        "paper": size_of_the_paper,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
