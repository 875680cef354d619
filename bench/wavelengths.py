"""Wheat yield beside 250 wavelengths: masked yields predicted from ever more of the spectrum.

Times are CPU seconds on one thread. The baseline takes all traits, and stops after 25 sweeps.
"""

import argparse
import time
from typing import Any

import pandas as pd

import mvgs_dask as mvgs
from bench.common import DATA, show, timed
from bench.revisions import call_in

_MASKED_TRIALS, _BASELINE_SWEEPS = 8, 25


def fitted(every: int, options: dict[str, Any]) -> dict[str, Any]:
    """With yield and every so many wavelengths."""
    records = pd.read_csv(DATA / "spectra/records.csv", dtype={"line": str})
    masked = records["trial"] > records["trial"].max() - _MASKED_TRIALS
    traits = ["yield", *records.filter(like="wl").columns[::every]]
    known = records.assign(**{"yield": records["yield"].mask(masked)})
    calls = mvgs.open_genotypes(DATA / "spectra/genotypes.csv.gz")
    seconds, fit = timed(
        lambda: mvgs.fit(calls, known, id="line", traits=traits, threads=1, **options),
        clock=time.process_time,
    )
    values = fit.genetic_value.sel(line=records["line"][masked].tolist(), column="yield")
    pairs = records.loc[masked, ["trial", "yield"]].assign(value=values.to_numpy())
    within = pairs[["yield", "value"]] - pairs.groupby("trial").transform("mean")
    overall, inside = (own["yield"].corr(own["value"]) for own in (pairs, within))
    row = {"Traits": len(traits), "Sweeps": fit.summary["sweeps"], "Converged": fit.converged}
    return row | {"Seconds": seconds, "Accuracy": overall, "Within trials": inside}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, nargs="+", default=[25, 5, 1])
    parser.add_argument("--baseline", help="a git revision")
    given = parser.parse_args()
    rows = [{"Revision": "this"} | fitted(every, {}) for every in given.every]
    if given.baseline:
        job = "bench.wavelengths:fitted", 1, {"max_sweeps": _BASELINE_SWEEPS}
        rows.append({"Revision": given.baseline} | call_in(given.baseline, *job))
    show("Masked yields", rows)


if __name__ == "__main__":
    main()
