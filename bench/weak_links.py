"""Programmes of trials that share 4 to 8 checks: is any trial ranked upside down?

A trial is a set of entries at one to three sites. It is reversed if their mean breeding values or
whole genetic values over all environments correlate negatively with their own mean records.
"""

import argparse

import numpy as np
import pandas as pd

from bench.common import show
from tests.covariance.programmes import KINDS, agreement, fitted, programme


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programmes", type=int, default=200)
    parser.add_argument("--traits", type=int, default=1)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, rows = parser.parse_args(), []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.programmes):
        trials = programme(seed, arguments.traits)
        fit = fitted(trials, method=arguments.method)
        worst, accuracy = agreement(trials, fit)
        worst = np.minimum(worst, agreement(trials, fit, "genetic_value")[0])
        rows.append(
            {"Lines": KINDS[seed % len(KINDS)], "seed": seed, "worst": worst, "accuracy": accuracy}
            | {"sweeps": fit.summary["sweeps"], "unconverged": not fit.converged}
            | {"named": any("Weakly linked" in text for text in fit.summary["warnings"])}
        )
    results = pd.DataFrame(rows).assign(reversed=lambda table: ~(table["worst"] > 0))
    columns = {
        "Programmes": ("seed", "size"),
        "With a reversed trial": ("reversed", "sum"),
        "Worst agreement": ("worst", "min"),
        "Accuracy": ("accuracy", "mean"),
        "Warned": ("named", "sum"),
        "Mean sweeps": ("sweeps", "mean"),
        "Not converged": ("unconverged", "sum"),
    }
    show("Weakly linked programmes", results.groupby("Lines").agg(**columns).reset_index())
    for failure in ("reversed", "unconverged"):
        print(f"Seeds {failure}: {results['seed'][results[failure]].tolist()}")


if __name__ == "__main__":
    main()
