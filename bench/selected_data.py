"""Trials in stages, with the best lines advanced: the default fit beside PEGS and the truth.

Lines are advanced on their records, on a second trait, or at random. The figures are means over
data sets. Times are CPU seconds of whole fits on one thread.
"""

import argparse
import logging
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import genotypes, show

H2, CORRELATION, BETWEEN_TRAITS = 0.3, 0.6, 0.7
KEPT = (1.0, 0.2, 0.05)  # shares of the lines in each stage
STAGES = {10: (2, 3, 5), 9: (2, 3, 4), 100: (20, 30, 50)}  # environments
LINES = 1700


class Programme(NamedTuple):
    records: pd.DataFrame
    truth: np.ndarray  # lines x columns, by trait and then by environment
    variances: pd.DataFrame
    finalists: np.ndarray


def programme(markers: pd.DataFrame, n_envs: int, on: str, seed: int) -> Programme:
    """With many environments, each line is in as many of each stage's as it is with nine."""
    random, n_traits = np.random.default_rng(seed), 2 if on == "second" else 1
    traits = BETWEEN_TRAITS + (1 - BETWEEN_TRAITS) * np.eye(n_traits)
    genetic = H2 * np.kron(traits, CORRELATION + (1 - CORRELATION) * np.eye(n_envs))
    centred = (markers - markers.mean()).fillna(0).to_numpy()
    centred = centred / centred.var(axis=0).sum() ** 0.5
    truth = centred @ random.standard_normal((centred.shape[1], len(genetic)))
    truth = truth @ np.linalg.cholesky(genetic).T
    values = truth + random.normal(0, (1 - H2) ** 0.5, truth.shape)
    tested, lines = np.zeros((len(truth), n_envs), bool), np.arange(len(truth))
    for stage, envs in enumerate(np.split(np.arange(n_envs), np.cumsum(STAGES[n_envs])[:-1])):
        if stage:
            merit = (values[:, -n_envs:] * tested)[lines].sum(axis=1)
            merit = random.random(len(lines)) if on == "random" else merit
            lines = lines[np.argsort(-merit)[: int(KEPT[stage] * len(truth))]]
        each = len(envs) if n_envs <= 10 else (2, 6, 25)[stage]
        tested[
            lines[:, None], random.permuted(np.tile(envs, (len(lines), 1)), axis=1)[:, :each]
        ] = 1
    line, env = np.nonzero(tested)
    records = pd.DataFrame({"line": markers.index[line], "env": [f"E{k:03}" for k in env]})
    for trait in range(n_traits):
        records[f"y{trait}"] = values[line, trait * n_envs + env]
    names = [(f"y{trait}", f"E{k:03}") for trait in range(n_traits) for k in range(n_envs)]
    variances = pd.DataFrame(
        [
            (*names[a], *names[b], genetic[a, b], (1 - H2) * (a == b))
            for a, b in zip(*np.triu_indices(len(names)), strict=True)
        ],
        columns=["trait_1", "env_1", "trait_2", "env_2", "genetic", "residual"],
    )
    return Programme(records, truth, variances, lines)


def scores(store: Any, data: Programme, n_envs: int, **options: Any) -> dict[str, Any]:
    """Of the first trait. The gain is the finalists' mean value, as a share of the true one."""
    started = time.process_time()
    fit = mvgs.fit(
        store, data.records, id="line", env="env", reliability="none", threads=1, **options
    )
    seconds = time.process_time() - started
    found, truth = fit.gebv.to_numpy()[:, :n_envs], data.truth[:, :n_envs]
    correlation = fit.genetic_correlation.to_numpy()[:n_envs, :n_envs]
    return {
        "Accuracy": np.mean(
            [np.corrcoef(pair)[0, 1] for pair in zip(found.T, truth.T, strict=True)]
        ),
        "Slope": np.vdot(found, truth) / np.vdot(found, found),
        "Gain": found[data.finalists].mean(),
        "True gain": truth[data.finalists].mean(),
        "Correlation": correlation[np.triu_indices(n_envs, 1)].mean(),
        "h2": float(fit.heritability[:n_envs].mean()),
        "Converged": fit.converged,
        "Sweeps": fit.summary["sweeps"],
        "s": seconds,
    }


def rows(cases: list[str], fits: list[str], seeds: range) -> Iterator[dict[str, Any]]:
    whole = genotypes("soybean")
    chosen = np.sort(np.random.default_rng(0).permutation(whole.n_lines)[:LINES])
    order = np.argsort(whole.markers["index"].to_numpy())
    calls = np.vstack([whole.read_dosages(chunk)[:, chosen] for chunk in range(whole.n_chunks)])
    markers = pd.DataFrame(calls[order].T, whole.lines[chosen]).add_prefix("m")
    store = mvgs.open_genotypes(markers)
    scores(store, programme(markers, 9, "records", 0), 9, max_sweeps=4)  # loads the kernels
    for case in cases:
        on, n_envs = case.split(":")[0], int(case.split(":")[1])
        sets = [programme(markers, n_envs, on, seed) for seed in seeds]
        for name in fits:
            found = [
                scores(
                    store,
                    data,
                    n_envs,
                    **{"variances": data.variances} if name == "true" else {"method": name},
                )
                for data in sets
            ]
            yield {"Advanced on": on, "K": n_envs, "Fit": name, **pd.DataFrame(found).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = [f"{on}:{k}" for on in ("records", "second", "random") for k in (10, 100)]
    parser.add_argument("cases", nargs="*", default=default, metavar="ON:K")
    parser.add_argument("--fits", nargs="+", default=["auto", "pegs", "true"], help="or reml")
    parser.add_argument("--replicates", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.replicates)
    logging.getLogger("mvgs").setLevel(logging.ERROR)
    title = f"True h2 {H2}, correlation {CORRELATION}; {given.replicates} data sets"
    show(title, list(rows(given.cases, given.fits, seeds)))


if __name__ == "__main__":
    main()
