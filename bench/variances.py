"""The default estimator's variances beside those of exact REML, and how often their errors hold.

Trials are simulated with additive values alone, and fitted so. The truth is the variance of the
distribution that the marker effects were drawn from.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import show

POPULATIONS = {"10 families": 10, "200 families": 200}
_MODEL = {"env": "env", "kernels": "additive", "line_effect": False, "reliability": "none"}


def compared(store: Any, seed: int, n_envs: int, with_reml: bool) -> dict[str, float]:
    trials = mvgs.simulate_trials(store, seed, n_envs=n_envs, heritability=0.4)
    found = mvgs.fit(store, trials.records, route="markers", threads=1, **_MODEL).table("variances")
    row = {
        f"{name.title()} covered": np.mean(
            abs(found[name] - getattr(trials.covariances, name).diagonal())
            < 1.96 * found[f"{name}_se"]
        )
        for name in ("genetic", "residual")
    }
    if with_reml:
        exact = mvgs.fit(store, trials.records, method="reml", **_MODEL).table("variances")
        for name in ("genetic", "residual"):
            apart = abs(found[name] - exact[name]) / exact[f"{name}_se"]
            row[f"{name.title()} from REML, SE"] = apart.max()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=2000)
    parser.add_argument("--envs", type=int, default=4)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--with-reml", type=int, default=6, help="trials")
    given, rows = parser.parse_args(), []
    for name, n_families in POPULATIONS.items():
        store = mvgs.simulate_genotypes(given.lines, 2000, n_families=n_families)
        trials = range(given.trials)
        table = pd.DataFrame([compared(store, s, given.envs, s < given.with_reml) for s in trials])
        ways = {key: "max" if "REML" in key else "mean" for key in table}
        rows.append({"Population": name, **table.agg(ways)})
    show("95% intervals, and the largest distance from exact REML", rows)


if __name__ == "__main__":
    main()
