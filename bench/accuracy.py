"""Each covariance structure on the same folds: five-fold CV2 and CV1 on line means."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import COLUMNS, DATA, genotypes, show, timed

STRUCTURES = ("diag", "us", "cs", "fa1", "fa2", "auto")
_COMPARED = {"cv2": STRUCTURES, "cv1": ("diag", "auto")}
FOLDS = 5


class Case(NamedTuple):
    genotypes: Any
    records: pd.DataFrame  # line, env, y, and the `target` that predictions are held against


def public(name: str, file: str, line: str, env: str, trait: str, within: str = "") -> Case:
    plots = pd.read_csv(DATA / name / file, dtype={line: str, env: str}).dropna(subset=trait)
    plots = plots[plots[line].isin(genotypes(name).lines)]
    plots = plots.assign(line=plots[line], env=plots[env], y=plots[trait])
    if within:
        plots["y"] -= plots.groupby(["env", within])["y"].transform("mean")
    means = plots.groupby(["line", "env"], as_index=False)["y"].mean().dropna()
    return Case(genotypes(name), means.assign(target=means["y"]))


def simulated(name: str, **options: Any) -> Case:
    store = genotypes(name) if name else mvgs.simulate_genotypes(500, 600)
    trials = mvgs.simulate_trials(store, 1, **options)
    records = trials.records.rename(columns={"trait1": "y"})
    return Case(store, records.assign(target=at(trials.true_values, records)))


CASES: dict[str, Callable[[], Case]] = {
    "wheat": lambda: public("wheat", "yield.csv", "line", "env", "yield"),
    "maize": lambda: public(
        "maize", "yield-25-environments.csv", "Variety_ID", "Experiment", "grain.yield"
    ),
    "potato": lambda: public("potato", "plots.csv", "id", "env", "Yield.Mg.ha"),
    "soybean": lambda: public("soybean", "plots.csv", "strain", "environ", "yield", "set"),
    "200x100": lambda: simulated("soybean", n_envs=200, lines_per_env=100, factors=3),
    "50x300 even": lambda: simulated("wheat", n_envs=50, lines_per_env=300, heritability=0.3),
    "30x60 two factors": lambda: simulated("maize", n_envs=30, lines_per_env=60, factors=2),
    "20x200 unrelated": lambda: simulated("wheat", n_envs=20, lines_per_env=200, correlation=0),
    "60x150 six factors": lambda: simulated("potato", n_envs=60, lines_per_env=150, factors=6),
    "40x200 families": lambda: simulated("", n_envs=40, lines_per_env=200, correlation=0.6),
}


def at(values: Any, records: pd.DataFrame) -> np.ndarray:
    rows = values.indexes["line"].get_indexer(records["line"])
    columns = values.indexes["column"].get_indexer(records["env"])
    return np.where(columns >= 0, values.to_numpy()[rows, columns], np.nan)


def held_out(records: pd.DataFrame, scheme: str) -> Iterator[np.ndarray]:
    random = np.random.default_rng(0)
    unit = pd.factorize(records["line"])[0] if scheme == "cv1" else np.arange(len(records))
    fold = (random.permutation(unit.max() + 1) % FOLDS)[unit]
    return (fold == number for number in range(FOLDS))


def accuracy(case: Case, scheme: str, covariance: str) -> tuple[float, float, list[int]]:
    """The mean correlation within environments, seconds for all folds, and their sweeps."""
    records, seconds, sweeps = case.records.assign(gebv=np.nan), 0.0, []
    options = {**COLUMNS, "traits": "y", "covariance": covariance, "reliability": "none"}
    options["method"] = "pegs"
    for held in held_out(records, scheme):
        taken, fit = timed(lambda: mvgs.fit(case.genotypes, case.records[~held], **options))  # noqa: B023
        records.loc[held, "gebv"] = at(fit.gebv, records[held])
        seconds += taken
        sweeps.append(fit.summary["sweeps"])
    within = records.groupby("env").apply(lambda rows: rows["gebv"].corr(rows["target"]))
    return float(within.mean()), seconds, sweeps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--auto", action="store_true", help="without the other structures")
    given = parser.parse_args()
    rows: dict[str, list] = {"cv2": []} | ({} if given.auto else {"cv1": []})
    for name in given.cases:
        case = CASES[name]()
        for scheme in rows:
            structures = ("auto",) if given.auto else _COMPARED[scheme]
            found = {structure: accuracy(case, scheme, structure) for structure in structures}
            row = {"Data": name} | {s: f"{result[0]:.3f}" for s, result in found.items()}
            if scheme == "cv2" and not given.auto:
                best = max(STRUCTURES[:-1], key=lambda structure: found[structure][0])
                row["auto's time / the best's"] = f"{found['auto'][1] / found[best][1]:.1f}"
            rows[scheme].append(row)
            print(scheme, row, flush=True)
    for scheme, table in rows.items():
        show(f"Accuracy in {scheme.upper()}", table)


if __name__ == "__main__":
    main()
