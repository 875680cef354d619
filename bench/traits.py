"""Maternal effects, curves and thresholds: their estimates against the truth, and their cost.

    python -m bench.traits maternal|curve|threshold [--seeds N] [--width N] [--method mlgs]
    python -m bench.traits test-days FOLDER [--share 0.1 --share 1]

A maternal or threshold fit should take at most 4 times its plain counterpart. The full test-day
model has 5M records of 500,000 animals, 20,000 of them genotyped, and should take at most 15 times
a tenth of that.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import show, timed
from bench.measured_run import run
from tests.traits import herds

Row = dict[str, Any]


def _fitted(records: pd.DataFrame, feature: Row, **options: Any) -> tuple[mvgs.Fit, Row]:
    """With the feature; and its time over that of the fit without."""
    options |= {"id": "id", "threads": 1}
    plain = timed(lambda: mvgs.fit(None, records, **options), clock=time.process_time)[0]
    seconds, fit = timed(
        lambda: mvgs.fit(None, records, **options, **feature), 1, time.process_time
    )
    return fit, {"converged": fit.converged, "seconds": seconds, "over plain": seconds / plain}


def _slope(fit: mvgs.Fit, column: int, truth: np.ndarray, young: int) -> np.ndarray:
    """The young animals' sum of squares and of products with the truth, to be pooled."""
    return np.cov(fit.gebv[-young:, column], truth[-young:])[0]


def _against(fit: mvgs.Fit, truth: np.ndarray) -> Row:
    errors = (fit.genetic_covariance - truth) / fit.dataset["genetic_covariance_se"]
    within = (np.abs(errors.to_numpy()) <= 2)[np.triu_indices(len(truth))].mean()
    ratios = fit.genetic_covariance.to_numpy().diagonal() / truth.diagonal()
    return {"within 2 SE": within, "first variance / true": ratios[0], "last": ratios[-1]}


def maternal(seed: int, width: int, method: str) -> Iterator[Row]:
    records, pedigree, _, truth = herds.weaning(seed, width)
    fit, row = _fitted(records, {"maternal": "ww"}, pedigree=pedigree, traits="ww", method=method)
    slopes = {f"slope {at}": _slope(fit, at, truth[:, at], width) for at in (0, 1)}
    yield {"case": "weaning"} | row | _against(fit, herds.MATERNAL) | slopes


def curve(seed: int, width: int, method: str) -> Iterator[Row]:
    records, pedigree, _, truth = herds.milkings(seed, width)
    feature, basis = {"curve": "dim", "at": (5, 155, 305)}, herds.polynomials([5, 155, 305])
    fit, row = _fitted(records, feature, pedigree=pedigree, traits="milk", method=method)
    slopes = {f"slope {at}": _slope(fit, at, truth @ basis[at], width) for at in range(3)}
    yield {"case": "test days"} | row | _against(fit, basis @ herds.CURVE @ basis.T) | slopes


def threshold(seed: int, width: int, method: str) -> Iterator[Row]:
    cases: dict[str, tuple[float, list[float], Row]] = {
        "5%, h2 0.3": (0.3, [0.95], {}),
        "20%, h2 0.3": (0.3, [0.8], {}),
        "50%, h2 0.3": (0.3, [0.5], {}),
        "5%, h2 0.1": (0.1, [0.95], {}),
        "20%, h2 0.6": (0.6, [0.8], {}),
        "10%, h2 0.3, herds of 20": (0.3, [0.9], {"group": 20}),
        "10%, h2 0.5, 8 records each": (0.5, [0.9], {"repeats": 8}),
        "4 categories, h2 0.3": (0.3, [0.3, 0.7, 0.9], {}),
    }
    for case, (h2, shares, design) in cases.items():
        records, pedigree, _, truth = herds.scored(seed, width, h2, shares, **design)
        options = {
            "pedigree": pedigree,
            "traits": "score",
            "fixed": "C(herd)" * ("group" in design),
        }
        fit, row = _fitted(records, {"categorical": "score"}, **options, method=method)
        own = {"h2": fit.heritability.item(), "its SE": fit.dataset["heritability_se"].item()}
        yield {"case": case} | row | own | {"slope": _slope(fit, 0, truth[:, 0], width)}


def _test_day_files(folder: Path, share: float) -> np.ndarray:
    """Writes them, and gives the young animals' true values. The markers are of no effect."""
    width, random = round(50_000 * share), np.random.default_rng(0)
    records, pedigree, parents, truth = herds.milkings(0, width, 10, 11)
    if folder.exists():
        return truth[-width:, 0]
    folder.mkdir(parents=True)
    herd = pd.factorize(records["id"])[0] // 100
    records.assign(test=herd * 10 + records["dim"] // 31).to_csv(
        folder / "records.csv", index=False
    )
    pedigree.to_csv(folder / "pedigree.csv", index=False)
    count = round(20_000 * share)
    calls = random.integers(0, 2, (2, count, 42_000), np.int8).sum(axis=0, dtype=np.int8)
    names = pedigree["id"].to_numpy()[random.choice(len(parents), count, replace=False)]
    table = pd.DataFrame(calls, names).rename(columns="m{}".format)
    mvgs.import_genotypes(table, folder / "genotypes.zarr")
    first, second = np.triu_indices(3)
    pairs = pd.DataFrame({"env_1": first, "env_2": second}).map("order {}".format)
    pairs.assign(genetic=herds.CURVE[first, second], residual=[4, *[None] * 5]).to_csv(
        folder / "covariances.csv", index=False
    )
    own = {"term": "permanent environment", "covariance": herds.PERMANENT[first, second]}
    pairs.assign(**own).to_csv(folder / "terms.csv", index=False)
    return truth[-width:, 0]


def test_days(folder: Path, share: float) -> Row:
    truth = _test_day_files(folder, share)
    options = (
        "--id id --trait milk --curve dim --fixed C(test) --memory 3GB --threads 1 --overwrite"
    )
    files = "--pedigree", folder / "pedigree.csv", "--variances", folder, "--out", folder / "fit"
    seconds, peak = run(
        "fit", folder / "genotypes.zarr", folder / "records.csv", *options.split(), *files
    )
    summary = json.loads((folder / "fit/summary.json").read_text())
    found = mvgs.load_fit(folder / "fit").dataset["curve_coefficient"][-len(truth) :, 0, 0]
    sizes = {key: summary.get(key) for key in ("n_lines", "n_records", "conjugate_gradient_steps")}
    return sizes | {"seconds": seconds, "peak MB": peak, "slope": np.polyfit(found, truth, 1)[0]}


def main() -> None:
    parts = {part.__name__: part for part in (maternal, curve, threshold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*parts, "test-days"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("test-days"))
    parser.add_argument("--share", type=float, action="append")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--width", type=int, default=1500, help="animals in a generation")
    parser.add_argument("--method", default="auto")
    given = parser.parse_args()
    if given.part == "test-days":
        shares = given.share or (0.1, 1)
        show("Test days", [test_days(given.folder / f"{share:g}", share) for share in shares])
        return
    part = parts[given.part]
    rows = [row for seed in range(given.seeds) for row in part(seed, given.width, given.method)]
    table = pd.DataFrame(rows)
    for name in table.filter(like="slope"):  # so that the mean is the slope of all seeds together
        squares, products = np.array(table[name].tolist()).T
        means = pd.DataFrame({"squares": squares, "products": products}).groupby(table["case"])
        typical, pooled = means["squares"].transform("mean"), means["products"].transform("mean")
        table[name] = (pooled + products - squares * pooled / typical) / typical
    cases = table.groupby("case", sort=False)
    errors = cases.sem().filter(regex="h2|slope|true").add_prefix("SE of ")
    show("On average over seeds", cases.mean().join(errors).reset_index())


if __name__ == "__main__":
    main()
