"""Default fits of seeded random designs: do they converge, how soon, and how accurately?

Each has 1 to 40 traits, 1 to 30 environments and 30 to 400 lines, and may have replicates in
blocks, selection between its environments, and traits without genetic variance.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import relative_error, show, timed
from bench.revisions import call_in

_MOST_COLUMNS = 120


class Trial(NamedTuple):
    calls: pd.DataFrame
    plots: pd.DataFrame
    options: dict[str, Any]
    truth: pd.DataFrame  # lines x (trait, env): the breeding values


def family_calls(n_lines: int, n_markers: int, rng: np.random.Generator) -> pd.DataFrame:
    """Inbred lines from crosses among eight parents."""
    parents = 2 * rng.binomial(1, 0.5, (8, n_markers))
    pairs = np.array([rng.choice(8, 2, replace=False) for _ in range(10)])[np.arange(n_lines) % 10]
    side = np.cumsum(rng.random((n_lines, n_markers)) < 0.04, axis=1) + rng.integers(
        0, 2, (n_lines, 1)
    )
    calls = parents[np.take_along_axis(pairs, side % 2, 1), np.arange(n_markers)]
    return pd.DataFrame(calls).rename(index="L{}".format, columns="m{}".format)


def _root(size: int, common: float, rng: np.random.Generator) -> np.ndarray:
    """Of a correlation matrix with two factors."""
    loadings = rng.normal(size=(size, 2)) * 0.4 + [common, 0]
    root = np.column_stack([loadings, np.diag(rng.uniform(0.1, 0.5, size) ** 0.5)])
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def trial(seed: int) -> Trial:
    rng = np.random.default_rng([24, seed])
    n_traits, n_lines = (round(np.exp(rng.uniform(*np.log(ends)))) for ends in ((1, 40), (30, 400)))
    n_traits = 1 if rng.random() < 0.3 else n_traits
    n_envs = round(np.exp(rng.uniform(0, np.log(min(30, _MOST_COLUMNS / n_traits)))))
    replicates, fill = rng.choice([1, 1, 2, 3]), rng.choice([1, 0.8, 0.5]) if n_envs > 1 else 1
    is_selected, calls = n_envs > 1 and rng.random() < 0.25, family_calls(n_lines, 400, rng)
    centred = (calls - calls.mean()).to_numpy() / calls.var().sum() ** 0.5
    root = np.kron(_root(n_envs, rng.uniform(0.3, 1.2), rng), _root(n_traits, 0.3, rng))
    sizes = rng.uniform(0.4, 1.3, n_traits) * (rng.random(n_traits) > 0.1)
    sizes[0] = sizes[0] or 0.7
    values = centred @ rng.normal(size=(400, root.shape[1])) @ root.T
    values = values.reshape(n_lines, n_envs, n_traits) * sizes
    of_lines = rng.normal(size=(n_lines, n_traits)) * sizes * rng.choice([0, 0.5])
    noise, kept, tables = _root(n_traits, 0.3, rng), np.arange(n_lines), []
    for env in range(n_envs):
        tested = kept if is_selected else kept[rng.random(n_lines) < fill]
        line = np.concatenate([rng.permutation(tested) for _ in range(replicates)])
        block = np.arange(len(line)) // 15
        errors = rng.normal(size=(len(line), noise.shape[1])) @ noise.T * rng.uniform(0.7, 1.4)
        errors += rng.normal(size=(block[-1] + 1, n_traits))[block] * 0.5 * (replicates > 1)
        records = values[line, env] + of_lines[line] + errors
        if is_selected and env in (0, n_envs // 2):
            means = pd.Series(records[:, 0]).groupby(line).mean()
            kept = means.nlargest(max(len(means) // 2, 20)).index.to_numpy()
        records[rng.random(records.shape) < 0.03] = np.nan
        table = pd.DataFrame(records).rename(columns="t{}".format)
        tables.append(table.assign(line=calls.index[line], env=f"E{env}", block=block))
    traits = [f"t{trait}" for trait in range(n_traits)]
    options = {"id": "line", "env": "env", "traits": traits, "threads": 1}
    columns = pd.MultiIndex.from_product([[f"E{env}" for env in range(n_envs)], traits])
    truth = pd.DataFrame(values.reshape(n_lines, -1), calls.index, columns.swaplevel())
    plots = pd.concat(tables, ignore_index=True)
    return Trial(calls, plots, options | {"random": "block" if replicates > 1 else None}, truth)


def breeding_values(fit: mvgs.Fit) -> pd.DataFrame:
    labels = (fit.gebv[name].to_numpy() for name in ("trait", "env"))
    return pd.DataFrame(
        fit.gebv.to_numpy(), fit.gebv["line"], pd.MultiIndex.from_arrays(list(labels))
    )


def fitted(seeds: list[int], most_sweeps: int = 500) -> list[dict[str, Any]]:
    rows = []
    for seed in seeds:
        own = trial(seed)
        options = own.options | {"reliability": "none", "max_sweeps": most_sweeps}
        seconds, fit = timed(lambda: mvgs.fit(own.calls, own.plots, **options))  # noqa: B023
        truth = own.truth.loc[:, own.truth.std() > 0]
        rows.append(
            {"Seed": seed, "Converged": fit.converged, "Sweeps": fit.summary["sweeps"]}
            | {"Accuracy": breeding_values(fit).corrwith(truth).mean(), "Seconds": seconds}
        )
    return rows


def moved(seed: int) -> float:
    """How far the values move with shuffled rows, other names, another seed and two threads."""
    own = trial(seed)
    other = own.plots.sample(frac=1, random_state=seed)
    names = {name: f"site {99 - at}" for at, name in enumerate(own.plots["env"].unique())}
    options = own.options | {"reliability": "none"}
    first = breeding_values(mvgs.fit(own.calls, own.plots, **options)).rename(columns=names)
    options |= {"seed": 5, "threads": 2}
    second = breeding_values(mvgs.fit(own.calls, other.replace({"env": names}), **options))
    return relative_error(second[first.columns], first.to_numpy())


def summary(rows: list[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame(rows)
    return {
        "Designs": len(table),
        "Not converged": int((~table["Converged"]).sum()),
        "Median sweeps": table["Sweeps"].median(),
        "Most": int(table["Sweeps"].max()),
        "Accuracy": table["Accuracy"].mean(),
        "Seconds": table["Seconds"].sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="seed")
    parser.add_argument("--designs", type=int, default=200)
    parser.add_argument("--shuffled", type=int, default=40, help="designs that are fitted twice")
    parser.add_argument("--baseline", help="a git revision")
    given = parser.parse_args()
    seeds = list(range(given.first, given.first + given.designs))
    rows = [{"Revision": "this"} | summary(fitted(seeds))]
    if given.baseline:
        theirs = call_in(given.baseline, "bench.random_designs:fitted", seeds)
        rows.append({"Revision": given.baseline} | summary(theirs))
    show("Random designs", rows)
    if moves := [100 * moved(seed) for seed in seeds[: given.shuffled]]:
        show("Shuffled and renamed", [{"Median change, %": np.median(moves), "Most": max(moves)}])


if __name__ == "__main__":
    main()
