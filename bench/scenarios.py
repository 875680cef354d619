"""Scenarios 1 to 3 of Xavier & Habier (2022): accuracy and bias, with replicates spread over Dask.

Each replicate covers three heritabilities x three ranges of correlations.
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import COLUMNS, dosages, genotypes, show, timed
from bench.per_marker import PerMarker, until_close
from mvgs_dask.cluster.tasks import connect, share_and_run, task_seed

SETTINGS = list(product((0.2, 0.5, 0.8), ((0.2, 0.4), (0.4, 0.6), (0.6, 0.8))))
METHODS: dict[str, dict[str, str]] = {
    "REML-EVD": {"method": "reml", "covariance": "us", "route": "evd"},
    "PEGS": {"covariance": "us"},
    "THGS": {"method": "thgs", "covariance": "us"},
    "THGS-EVD": {"method": "thgs", "covariance": "us", "route": "evd"},
    "Univariate": {"method": "thgs", "covariance": "diag"},
    "Default": {},
}
# Genotypes, design, and the published accuracy and slope of each method.
SCENARIOS: dict[str, tuple[str, dict[str, Any], dict[str, tuple[float, ...]]]] = {
    "1": (
        "wheat",
        {},
        {"REML-EVD": (0.87, 1.0), "PEGS": (0.86, 1.02), "THGS": (0.86, 1.02)}
        | {"THGS-EVD": (0.87, 1.0), "Univariate": (0.84, 1.06)},
    ),
    "2": (
        "soybean",
        {"disjoint": True},
        {"PEGS": (0.88, 1.0), "THGS": (0.88, 1.0), "Univariate": (0.86,)},
    ),
    "3, 250 lines": ("soybean", {"lines_per_env": 250}, {"PEGS": (0.82,), "Univariate": (0.79,)}),
    "3, 3,000 lines": (
        "soybean",
        {"lines_per_env": 3000},
        {"PEGS": (0.96,), "Univariate": (0.95,)},
    ),
}


def replicate(shared: tuple[Any, dict[str, Any], list[str]], index: int) -> list[dict[str, Any]]:
    store, design, methods = shared
    heritability, correlation = SETTINGS[index % len(SETTINGS)]
    options = {"n_envs": 10, "heritability": heritability, "correlation": correlation}
    records, values, truth = mvgs.simulate_trials(store, task_seed(0, index), **options, **design)
    rows, pairs = [], np.triu_indices(10, 1)
    for method in methods:
        settings = {**COLUMNS, **METHODS[method], "threads": 1, "reliability": "none"}
        seconds, fit = timed(lambda: mvgs.fit(store, records, **settings))  # noqa: B023
        tested = fit.dataset["n_records"].to_numpy() > 0  # as in the paper
        found, true = (pd.DataFrame(v.to_numpy()).where(tested) for v in (fit.gebv, values))
        accuracies = found.corrwith(true)
        rows.append(
            {
                "method": method,
                "setting": index % len(SETTINGS),
                "accuracy": accuracies.fillna(0).mean(),
                "slope": (accuracies * true.std() / found.std()).to_numpy(),
                "h2": fit.heritability.to_numpy() - heritability,
                "correlation": (fit.genetic_correlation.to_numpy() - truth.genetic)[pairs],
                "seconds": seconds,
                "unconverged": not fit.converged,
            }
        )
    return rows


def summarised(rows: pd.DataFrame, published: tuple[float, ...]) -> dict[str, Any]:
    def mean_and_error(values: pd.Series) -> str:
        error = np.sqrt(values.groupby(rows["setting"]).var().mean() / len(values))
        return f"{values.mean():.3f} ± {error:.3f}"

    def spread(name: str) -> str:
        within = rows.groupby("setting")[name].apply(
            lambda parts: np.nanstd(np.concatenate(list(parts)))
        )
        return f"{np.nanmean(np.concatenate(list(rows[name]))):+.2f} ({within.mean():.2f})"

    accuracy, slope = (*(f"{value:.2f}" for value in published), "", "")[:2]
    return {
        "Accuracy": mean_and_error(rows["accuracy"]),
        "Paper's accuracy": accuracy,
        "Slope": mean_and_error(rows["slope"].map(np.nanmedian)),
        "Paper's slope": slope,
        "h² bias (SE)": spread("h2"),
        "Correlation bias (SE)": ""
        if rows["method"].iloc[0] == "Univariate"
        else spread("correlation"),
        "Median s": rows["seconds"].median(),
        "Not converged": int(rows["unconverged"].sum()),
    }


def marker_orders() -> None:
    store = genotypes("soybean")
    records = mvgs.simulate_trials(store, 1, n_envs=10, disjoint=True).records
    fit = mvgs.fit(store, records, **COLUMNS, covariance="us", tolerance=2e-5, reliability="none")
    wide = records.pivot(index="line", columns="env", values="trait1").reindex(store.lines)
    model = PerMarker(dosages(store), wide.to_numpy())
    solvers = {
        "Random order": {},
        "Random order, full conditional (Appendix E)": {"full_conditional": True},
        "Fixed order": {"random_order": False},
    }
    converged = fit.gebv.to_numpy() / model.scale
    rows = [
        {"Solver": s, "Sweeps": until_close(model, converged, **o)[1]} for s, o in solvers.items()
    ]
    show("Scenario 2: sweeps until the breeding values are within 1e-3 (at most 3,000)", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5, help="the paper has 100")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--scheduler")
    arguments, table = parser.parse_args(), []
    with connect(arguments.workers, arguments.scheduler, 1) as client:
        for name, (data, design, published) in SCENARIOS.items():
            shared = genotypes(data), design, [*published, "Default"]
            indices = range(arguments.replicates * len(SETTINGS))
            results = share_and_run(replicate, shared, indices, client)
            rows = pd.DataFrame([row for result in results for row in result])
            for method, own in rows.groupby("method", sort=False):
                table.append(
                    {"Scenario": name, "Method": method}
                    | summarised(own, published.get(method, ()))
                )
    show(f"{arguments.replicates} replicates of {len(SETTINGS)} settings", table, 2)
    marker_orders()


if __name__ == "__main__":
    main()
