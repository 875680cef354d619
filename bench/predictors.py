"""Methods and kernels on the public data: accuracy in five-fold CV2, and whether fits converge.

Accuracy is that of `genetic_value`, on the line means and folds of `bench.accuracy`. Convergence is
also counted on the raw plots of each set with genotypes, whole and in five folds.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.accuracy import CASES, at, held_out
from bench.common import COLUMNS, DATA, genotypes, show

FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "pegs": {"method": "pegs"},
    "mlgs": {"method": "mlgs"},
    "kernel-auto": {"kernels": "auto"},
    "two-kernels": {"kernels": ["additive", "gaussian"]},
}
PLOTS = {  # the file, and its columns of lines, environments and a trait
    "wheat": ("yield.csv", "line", "env", "yield"),
    "maize": ("yield-25-environments.csv", "Variety_ID", "Experiment", "grain.yield"),
    "potato": ("plots.csv", "id", "env", "Yield.Mg.ha"),
    "barley": ("plots.csv", "gen", "env", "yield"),
    "pine": ("records.csv", "id", None, "dbh"),
    "soybean": ("plots.csv", "strain", "environ", "yield"),
}


def raw_plots(name: str) -> pd.DataFrame:
    file, line, env, trait = PLOTS[name]
    plots = pd.read_csv(DATA / name / file, dtype={line: str})
    envs = plots[env].astype(str) if env else "all"
    return pd.DataFrame({"line": plots[line], "env": envs, "y": plots[trait]}).dropna()


def measured(name: str, fit_name: str, raw: bool) -> dict[str, Any]:
    records = raw_plots(name) if raw else CASES[name]().records
    records, summaries, started = records.assign(value=np.nan), [], time.process_time()
    options = {**COLUMNS, "traits": "y", "reliability": "none", "threads": 1, **FITS[fit_name]}
    for held in [*held_out(records, "cv2"), *[np.zeros(len(records), bool)] * raw]:
        fit = mvgs.fit(genotypes(name), records.loc[~held, ["line", "env", "y"]], **options)
        records.loc[held, "value"] = at(fit.genetic_value, records[held])
        summaries.append(fit.summary)
    within = records.groupby("env").apply(lambda rows: rows["value"].corr(rows["y"]))
    return {
        "Data": name,
        "Fit": fit_name,
        "Method": " ".join(sorted({summary["method"] for summary in summaries})),
        "Accuracy": float(within.mean()),
        "Converged": f"{sum(summary['converged'] for summary in summaries)} of {len(summaries)}",
        "Most sweeps": max(summary["sweeps"] for summary in summaries),
        "s per fit": (time.process_time() - started) / len(summaries),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(PLOTS))
    parser.add_argument("--fits", nargs="+", default=list(FITS), choices=list(FITS))
    parser.add_argument("--on", nargs="+", default=["means", "plots"], choices=["means", "plots"])
    given = parser.parse_args()
    for on in given.on:
        rows = []
        for name in (name for name in given.cases if on == "plots" or name in CASES):
            for fit_name in given.fits:
                rows.append(measured(name, fit_name, raw=on == "plots"))
                print(rows[-1], flush=True)
        show(f"On {on}", rows)


if __name__ == "__main__":
    main()
