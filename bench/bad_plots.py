"""False alarms, errors found, and what one slipped decimal does to a selection list.

python -m bench.bad_plots simulated [--replicates N]
python -m bench.bad_plots slips [--slips N] [--outliers warn] [SET ...]
"""

from collections.abc import Callable
from typing import Any

import click
import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import DATA, genotypes, show
from tests.outliers.plots_with_errors import field_trial, fitted, left_out, named

TOP = 30
TRIALS: dict[str, dict[str, Any]] = {
    "24 lines x 3": {"lines": 24, "markers": 30, "h2": 0.8},
    "300 lines x 4": {"lines": 300, "envs": 4},
    "100 lines x 4 x 2 plots": {"lines": 100, "envs": 4, "reps": 2},
}
# From a standard normal trait.
SHAPES: dict[str, Callable[..., Any]] = {
    "normal": lambda y, rng: y,
    "lognormal": lambda y, rng: np.exp(y),
    "counts": lambda y, rng: rng.poisson(np.exp(0.8 * y)),
    "scores 1-9": lambda y, rng: np.clip(np.round(0.4 + 2 * y), 1, 9),
    "0 or 1": lambda y, rng: 1.0 * (y > 1.1),
    "mostly zero": lambda y, rng: np.round(20 * np.maximum(y - 0.5, 0) ** 2),
}
# Made in three plots of a trait with the mean 12 and the standard deviation 1.
ERRORS: dict[str, Callable[..., Any]] = {
    "x 10": lambda y: 10 * y,
    "0 for missing": lambda y: 0 * y,
    "+ 6 SD": lambda y: y + 6,
    "+ 4 SD": lambda y: y + 4,
}
# The records, their trait, and the options of the fit. Each folder's genotypes or pedigree go in.
PUBLIC: dict[str, tuple[str, str, dict[str, Any]]] = {
    "wheat": ("wheat/yield.csv", "yield", {"id": "line", "env": "env"}),
    "barley": ("barley/plots.csv", "yield", {"id": "gen", "env": "env"}),
    "maize": ("maize/traits.csv", "grain.yield", {"id": "Variety_ID", "env": "Experiment"}),
    "potato": ("potato/plots.csv", "Yield.Mg.ha", {"id": "id", "env": "env"}),
    "soybean": ("soybean/plots.csv", "yield", {"id": "strain", "env": "environ"}),
    "spectra": ("spectra/records.csv", "yield", {"id": "line"}),
    "hybrids": ("hybrids/records.csv", "GY", {"female": "dent", "male": "flint"}),
    "pine": ("pine/records.csv", "dbh", {"id": "id"}),
    "dairy": ("dairy/records.csv", "milk", {"id": "id", "fixed": "C(lact) + C(herd)"}),
    "douglas": ("douglas/records.csv", "C13", {"id": "id", "env": "site", "fixed": "C(block)"}),
    "gryphon": ("gryphon/records.csv", "BWT", {"id": "ANIMAL", "fixed": "C(SEX)"}),
    "stroup.nin": ("fields/stroup.nin.txt", "yield", {"id": "gen", "spatial": "row,col"}),
    "reml-example": ("reml-example/plots.csv", "Yield", {"id": "Name", "env": "Env"}),
}


def false_alarms(trial: dict[str, Any], shape: str, replicates: int) -> str:
    alarms = lost = records = 0
    for seed in range(replicates):
        calls, plots = field_trial(seed, **trial)
        plots["y"] = SHAPES[shape](plots["y"] - 12, np.random.default_rng(seed))
        fit = fitted(calls, plots, max_sweeps=60)
        alarms, lost = alarms + len(named(fit)), lost + len(left_out(fit))
        records += len(plots)
    return f"{alarms} of {records:,}, {lost} left out"


def errors_found(trial: dict[str, Any], error: str, replicates: int) -> str:
    found = gone = false = 0
    for seed in range(replicates):
        calls, plots = field_trial(seed, **trial)
        bad = np.random.default_rng(seed).choice(len(plots), 3, replace=False)
        plots.loc[bad, "y"] = ERRORS[error](plots["y"][bad])
        fit = fitted(calls, plots, max_sweeps=60)
        outliers, gone = named(fit), gone + len(left_out(fit) & set(bad))
        found, false = found + len(outliers & set(bad)), false + len(outliers - set(bad))
    return f"{found} of {3 * replicates}, {gone} left out, {false} false"


def relatives(folder: str) -> dict[str, Any]:
    """What relates the lines of a public set: its pedigree, else its markers, else nothing."""
    if (pedigree := DATA / folder / "pedigree.csv").exists():
        return {"genotypes": None, "pedigree": pedigree}
    if (parents := DATA / folder / "parents.csv").exists():
        return {"genotypes": mvgs.open_genotypes(parents)}
    if files := [*(DATA / folder).glob("genotypes.csv.gz")]:
        return {"genotypes": mvgs.open_genotypes(files[0])}
    if any((DATA / folder).glob("genotypes.*")):
        return {"genotypes": genotypes(folder)}
    return {"genotypes": None, "kinship": "identity"}


def after_slips(name: str, count: int, outliers: str) -> dict[str, Any]:
    """How many of the best lines remain when one random record is multiplied or divided by 10."""
    file, trait, options = PUBLIC[name]
    records = pd.read_csv(DATA / file, sep="\t" if file.endswith(".txt") else ",")
    options = options | relatives(file.split("/")[0]) | {"threads": 1, "reliability": "none"}

    def best(table: pd.DataFrame) -> tuple[set[str], set[int]]:
        fit = mvgs.fit(phenotypes=table, traits=trait, outliers=outliers, **options)
        return set(mvgs.select(fit, {trait: 1}, top=TOP)["id"]), left_out(fit)

    top, lost = best(records)
    row: dict[str, Any] = {"set": name, "clean: left out": len(lost)}
    rng, measured = np.random.default_rng(0), np.flatnonzero(records[trait].notna())
    for label, factor in (("x 10", 10), ("/ 10", 0.1)):
        remaining, caught = [], 0
        for at in rng.choice(measured, count, replace=False):
            slipped = records[trait].where(records.index != at, factor * records[trait])
            after, lost = best(records.assign(**{trait: slipped}))
            remaining.append(len(top & after))
            caught += at in lost
        row |= {f"{label}: left out": caught, f"{label}: least": min(remaining)}
        row[f"{label}: mean"] = float(np.mean(remaining))
    return row


@click.group()
def main() -> None:
    pass


@main.command()
@click.option("--replicates", default=10, help="Simulated trials for each figure.")
def simulated(replicates: int) -> None:
    for measure, cases in ((false_alarms, SHAPES), (errors_found, ERRORS)):
        table = {
            name: {case: measure(trial, case, replicates) for case in cases}
            for name, trial in TRIALS.items()
        }
        print(pd.DataFrame(table).to_string(), end="\n\n", flush=True)


@main.command()
@click.argument("sets", nargs=-1, type=click.Choice(list(PUBLIC)))
@click.option("--slips", "count", default=10, help="Of each kind, one at a time.")
@click.option("--outliers", default="auto")
def slips(sets: tuple[str, ...], count: int, outliers: str) -> None:
    rows = [after_slips(name, count, outliers) for name in sets or PUBLIC]
    show(f"Of the top {TOP}, those that remain after one slip (target: at least 28)", rows)


if __name__ == "__main__":
    main()
