"""The default and the paper's model beside the R packages bWGR, BGLR and lme4, on the same data.

    python -m bench.peers 10|100|sparse|1000|bglr|lme4 ...

Each program starts from genotypes and records in memory, on one thread. Times are CPU seconds, and
accuracy is against the simulated truth. With 10, 100 and sparse environments the default should
lead bWGR's fastest method by 3, 30 and 10 times, and the paper's model by 6, 60 and 15.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.cases import Prepared, accuracy, work_folder
from bench.common import COLUMNS, dosages, genotypes, show, timed
from bench.r_peers import in_r

# Those that are left out would take many times as long as the others.
METHODS = {
    "10": ("PEGS", "mrr_float", "ZSEMF"),
    "100": ("PEGS", "ZSEMF"),
    "sparse": ("PEGS", "ZSEMF"),
    "1000": ("ZSEMF",),
}
PAPER = {"method": "pegs", "line_effect": False, "kernels": "additive", "reliability": "none"}
_MULTITRAIT = """fit <- BGLR::Multitrait(Y, list(list(K = tcrossprod(X) / ncol(X), model = "RKHS")),
  resCov = list(type = "DIAG"), nIter = 6000, burnIn = 1000, verbose = FALSE)
fit$ETAHat"""
_LMER = """cells <- data.frame(y = c(Y), line = factor(row(Y)), env = factor(col(Y)))
lme4::ranef(lme4::lmer(y ~ env + (1 | line), cells))$line[, 1]"""


def compare(name: str, folder: Path) -> list[dict[str, Any]]:
    models: dict[str, dict[str, Any]] = {"mvgs": {}, "mvgs, the paper's model": PAPER}
    if name in METHODS:
        data = Prepared(name, folder)
        store, records = mvgs.open_genotypes(data.store), pd.read_csv(data.records)
        peers = {own: (f"bWGR::{own}(Y, X)", "X %*% result$b") for own in METHODS[name]}
        truth = data.truth()
    else:
        store = genotypes("wheat" if name == "bglr" else "soybean")
        trials = mvgs.simulate_trials(store, n_envs=4 if name == "bglr" else 40, fill=0.7)
        records, truth = trials.records, trials.true_values.to_pandas()
        models, peers = {"mvgs": {}}, {"BGLR": (_MULTITRAIT, "result")}
    calls, lines, envs, results = dosages(store), store.lines, truth.columns, {}
    if name == "lme4":
        models, store, calls = {"mvgs": {"kinship": "identity"}}, None, calls[:, :1]
        peers = {"lme4": (_LMER, "rep(result, ncol(Y))")}
    for title, options in models.items():
        call = partial(mvgs.fit, store, records, **COLUMNS, **options, threads=1)
        seconds, fit = timed(call, 2, time.process_time)
        found = pd.DataFrame(fit.gebv, fit.dataset["line"], fit.dataset["env"])
        results[title] = seconds, found.loc[lines, envs].to_numpy()
    wide = records.pivot(index="line", columns="env", values="trait1").reindex(lines)[envs]
    for title, (script, values) in peers.items():
        results[title] = in_r(script, calls, wide.to_numpy(), values)
    fastest = min(results[title][0] for title in peers)
    return [
        {"Case": name, "Method": method, "CPU s": seconds, "Lead": fastest / seconds}
        | {"Accuracy": accuracy(pd.DataFrame(np.asarray(values), lines, envs), truth)}
        for method, (seconds, values) in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=[*METHODS, "bglr", "lme4"])
    parser.add_argument("--folder", type=Path, help="keeps the data for the next run")
    given = parser.parse_args()
    with work_folder(given.folder) as folder:
        for name in given.cases:
            show("The lead is over the fastest peer", compare(name, folder))


if __name__ == "__main__":
    main()
