"""Five-fold CV2 and CV1 of the whole genetic value, by default and by an earlier revision."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import COLUMNS, DATA, genotypes, show, timed
from bench.revisions import call_in

FOLDS = 5
_BEST_OF_BASELINE = {"kernels": "auto", "line_effect": True}


class Case(NamedTuple):
    genotypes: Any
    records: pd.DataFrame  # line, env and the traits
    targets: pd.DataFrame  # what each trait's predictions are held against


def public(name: str, file: str, line: str, env: str, *traits: str, within: str = "") -> Case:
    """Line means; of the deviations `within` a block, if one is named."""
    plots = pd.read_csv(DATA / name / file, dtype={line: str, env: str})
    plots = plots[plots[line].isin(genotypes(name).lines)]
    plots, names = plots.assign(line=plots[line], env=plots[env]), list(traits)
    if within:
        plots[names] -= plots.groupby(["env", within])[names].transform("mean")
    means = plots.groupby(["line", "env"])[names].mean().dropna(how="all").reset_index()
    return Case(genotypes(name), means, means[names])


def simulated(name: str, **options: Any) -> Case:
    store = genotypes(name) if name else mvgs.simulate_genotypes(500, 600)
    trials = mvgs.simulate_trials(store, 1, **options)
    truth = at(trials.true_values, trials.records, "trait1")
    return Case(store, trials.records, pd.DataFrame({"trait1": truth}))


_BARLEY = "barley", "plots.csv", "gen", "env"
_MAIZE = "maize", "traits.csv", "Variety_ID", "Experiment"
CASES: dict[str, Callable[[], Case]] = {
    "wheat": lambda: public("wheat", "yield.csv", "line", "env", "yield"),
    "barley": lambda: public(*_BARLEY, "yield"),
    "potato": lambda: public("potato", "plots.csv", "id", "env", "Yield.Mg.ha"),
    "maize": lambda: public("maize", "yield-25-environments.csv", *_MAIZE[2:], "grain.yield"),
    "soybean": lambda: public("soybean", "plots.csv", "strain", "environ", "yield", within="set"),
    "barley-4": lambda: public(*_BARLEY, "yield", "height", "hddate", "protein"),
    "maize-4": lambda: public(*_MAIZE, "grain.yield", "grain.number", "anthesis", "plant.height"),
    "200x100": lambda: simulated("soybean", n_envs=200, lines_per_env=100, factors=3),
    "50x300": lambda: simulated("wheat", n_envs=50, lines_per_env=300, heritability=0.3),
    "30x60": lambda: simulated("maize", n_envs=30, lines_per_env=60, factors=2),
    "20x200": lambda: simulated("wheat", n_envs=20, lines_per_env=200, correlation=0),
    "60x150": lambda: simulated("potato", n_envs=60, lines_per_env=150, factors=6),
    "40x200": lambda: simulated("", n_envs=40, lines_per_env=200, correlation=0.6),
}


def at(values: Any, records: pd.DataFrame, trait: str) -> np.ndarray:
    """Of each record's line and environment."""
    own = values.isel(column=np.flatnonzero(values["trait"] == trait))
    rows = own.indexes["line"].get_indexer(records["line"])
    columns = pd.Index(own["env"].to_numpy()).get_indexer(records["env"])
    return np.where(columns >= 0, own.to_numpy()[rows, columns], np.nan)


def held_out(records: pd.DataFrame, scheme: str) -> Iterator[np.ndarray]:
    random = np.random.default_rng(0)
    unit = pd.factorize(records["line"])[0] if scheme == "cv1" else np.arange(len(records))
    fold = (random.permutation(unit.max() + 1) % FOLDS)[unit]
    return (fold == number for number in range(FOLDS))


def accuracy(name: str, scheme: str, n_folds: int, options: dict[str, Any]) -> dict[str, float]:
    """The mean correlation within columns; and the sweeps and seconds of a mean fit."""
    case, seconds, sweeps = CASES[name](), [], []
    records, found = case.records, case.targets * np.nan
    options = {**COLUMNS, "traits": list(found), "reliability": "none", "threads": 1, **options}
    for held in list(held_out(records, scheme))[:n_folds]:
        taken, fit = timed(lambda: mvgs.fit(case.genotypes, records[~held], **options))  # noqa: B023
        values = fit.dataset.get("genetic_value", fit.gebv)
        for trait in found:
            found.loc[held, trait] = at(values, records[held], trait)
        seconds.append(taken)
        sweeps.append(fit.summary["sweeps"])
    within = [own.corrwith(case.targets) for _, own in found.groupby(records["env"])]
    return {"Accuracy": np.nanmean(within), "Sweeps": np.mean(sweeps), "Seconds": np.mean(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--schemes", nargs="+", default=["cv2", "cv1"])
    parser.add_argument("--folds", type=int, default=FOLDS, help="to run, of the five")
    parser.add_argument("--baseline", help="a git revision, to run with its best options")
    given, rows = parser.parse_args(), []
    for name in given.cases:
        for scheme in given.schemes:
            job = name, scheme, given.folds
            row = {"Data": name, "Scheme": scheme} | accuracy(*job, {})
            if given.baseline:
                theirs = call_in(given.baseline, "bench.accuracy:accuracy", *job, _BEST_OF_BASELINE)
                row |= {f"Baseline's {key.lower()}": value for key, value in theirs.items()}
            rows.append(row)
            print(*row.values(), flush=True)
    show("Accuracy", rows)


if __name__ == "__main__":
    main()
