"""Crossing: the time to rank every pair, what a limit on coancestry keeps over five cycles, and
how near sd comes without a map or phases.

python -m bench.crossing [speed|cycles|linkage]
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from bench.common import sgemm_rate, show, timed
from mvgs_dask.simulate.population import CHROMOSOME_BASES, CHROMOSOME_MORGANS
from tests.breeding import meioses

CROSSES, FAMILY_SIZE, CYCLES, REPLICATES, N_QTL = 10, 20, 5, 5, 200
STRATEGIES = {
    "top means": {"selected": 1},
    "top usefulness": {},
    "usefulness, coancestry at most 0.1": {"max_coancestry": 0.1},
    "usefulness, coancestry at most 0.05": {"max_coancestry": 0.05},
}


def map_of(store: object) -> pd.DataFrame:
    markers = store.markers.sort_values("index")
    centimorgans = markers["position"] * (100 * CHROMOSOME_MORGANS / CHROMOSOME_BASES)
    columns = {"marker": markers["id"], "chromosome": markers["chromosome"], "cM": centimorgans}
    return pd.DataFrame(columns).reset_index(drop=True)


def fit_of(genotypes: object, lines: object, phenotypes: np.ndarray) -> mvgs.Fit:
    records = pd.DataFrame({"line": lines, "yield": phenotypes})
    return mvgs.fit(genotypes, records, id="line", reliability="none", tolerance=0.01, threads=1)


def speed(n_parents: int = 1000, n_markers: int = 42_000) -> None:
    store = mvgs.simulate_genotypes(n_parents, n_markers, n_families=40)
    records = mvgs.simulate_trials(store, n_envs=1).records
    fit = mvgs.fit(store, records, reliability="none", tolerance=0.01)
    gram_seconds, rows = n_parents**2 * n_markers / (sgemm_rate() / 2), []
    for task, options in {
        "rank all pairs": {},
        "choose 20, coancestry at most 0.05": {"number": 20, "max_coancestry": 0.05},
        "choose 200, coancestry at most 0.02": {"number": 200, "max_coancestry": 0.02},
    }.items():
        started = time.process_time()
        seconds, crosses = timed(
            lambda options=options: mvgs.cross(fit, store, map=map_of(store), threads=1, **options)
        )
        cpu = time.process_time() - started
        rows.append(
            {"task": task, "crosses": len(crosses), "seconds": seconds, "CPU seconds": cpu}
            | {"over one Gram matrix": cpu / gram_seconds}
        )
    show(f"{n_parents:,} parents at {n_markers:,} markers, one thread", rows)


def doubled_haploids(
    lines: pd.DataFrame, crosses: pd.DataFrame, places: pd.DataFrame, random: np.random.Generator
) -> pd.DataFrame:
    first, second = (
        lines.loc[crosses[side]].to_numpy().repeat(FAMILY_SIZE, axis=0)
        for side in ("parent_1", "parent_2")
    )
    gaps = places.groupby("chromosome")["cM"].diff().fillna(np.inf).to_numpy()
    switches = random.random(first.shape) < (1 - np.exp(-gaps / 50)) / 2
    progeny = np.where(switches.cumsum(axis=1) % 2, first, second)
    return pd.DataFrame(progeny, [f"L{n}" for n in range(len(progeny))], lines.columns)


def programme(seed: int, options: dict[str, float]) -> dict[str, float]:
    """Each cycle's lines get one record (h2 0.5 at the start), a new fit, and are crossed."""
    store = mvgs.simulate_genotypes(CROSSES * FAMILY_SIZE, 1000, seed, n_families=20)
    lines, places, random = store.to_frame(), map_of(store), np.random.default_rng(seed)
    effects = random.normal(size=lines.shape[1]) * (random.permutation(lines.shape[1]) < N_QTL)
    effects /= (lines @ effects).std()
    start, genic = (lines @ effects).mean(), lines.var() @ effects**2
    for _ in range(CYCLES):
        fit = fit_of(
            lines, lines.index, lines.to_numpy() @ effects + random.normal(size=len(lines))
        )
        crosses = mvgs.cross(fit, lines, map=places, number=CROSSES, threads=1, **options)
        lines = doubled_haploids(lines, crosses, places, random)
    return {
        "gain": (lines @ effects).mean() - start,
        "genetic variance": (lines @ effects).var(),
        "genic variance": lines.var() @ effects**2 / genic,
    }


def cycles() -> None:
    rows = []
    for name, options in STRATEGIES.items():
        results = pd.DataFrame([programme(seed, options) for seed in range(REPLICATES)])
        cells = {key: f"{runs.mean():.2f} ± {runs.sem():.2f}" for key, runs in results.items()}
        rows.append({"crosses chosen on": name} | cells)
    show(
        f"After {CYCLES} cycles of {CROSSES} crosses x {FAMILY_SIZE} doubled haploids, in units of "
        f"the first generation's sd and variance (mean ± standard error of {REPLICATES} runs)",
        rows,
    )


def against_map(
    name: str, lines: pd.DataFrame, places: pd.DataFrame, seed: int
) -> dict[str, object]:
    """For a trait of 100 loci with h2 0.5. Markers come shuffled, and without positions."""
    random = np.random.default_rng(seed)
    lines = lines.sample(min(len(lines), 600), random_state=seed).sample(
        frac=1, axis=1, random_state=seed
    )
    loci = lines.iloc[:, :100]
    values = loci.fillna(loci.mean()).to_numpy() @ random.normal(size=100)
    records = {"line": lines.index, "y": values / values.std() + random.normal(size=len(lines))}
    fit = mvgs.fit(lines, pd.DataFrame(records), id="line", tolerance=0.02, threads=1)
    keywords = {"parents": lines.index[:40], "progeny": "dh", "threads": 1}
    estimated, mapped = (
        mvgs.cross(fit, lines, map=own, **keywords).sort_values(["parent_1", "parent_2"])["sd"]
        for own in (None, places)
    )
    ratio, correlation = estimated.mean() / mapped.mean(), np.corrcoef(estimated, mapped)[0, 1]
    return {"lines": name, "sd over that with the map": ratio, "correlation": correlation}


def against_phases(seed: int) -> dict[str, object]:
    """Offspring of 40 outbred parents, against simulated meioses."""
    plants = meioses.population(300, np.random.default_rng(seed))
    genotypes = meioses.frame(plants)
    fit = meioses.fitted(genotypes)
    crosses = mvgs.cross(fit, genotypes[:40], threads=1)[::10]
    real = meioses.simulated_sd(fit, plants, crosses, "f1", 300)
    ratio, correlation = crosses["sd"].mean() / real.mean(), np.corrcoef(crosses["sd"], real)[0, 1]
    return {"seed": seed, "sd over the real one": ratio, "correlation": correlation}


def linkage() -> None:
    data = Path(os.environ["MVGS_DATA"])
    barley = data / "barley"
    sets = {
        "barley": (
            pd.read_csv(barley / "genotypes.csv", index_col=0),
            pd.read_csv(barley / "map.csv"),
        )
    }
    stores = {
        name: mvgs.open_genotypes(data / name / "genotypes.bed") for name in ("soybean", "maize")
    }
    for families in (1, 5, 40):
        store = mvgs.simulate_genotypes(400, 2000, families + 100, n_families=families)
        stores[f"{families} simulated families"] = store
    for name, store in stores.items():
        places = map_of(store)
        places["cM"] *= 150 / places.groupby("chromosome")["cM"].transform("max")
        sets[name] = store.to_frame(), places
    show("Without a map", [against_map(name, *own, seed=1) for name, own in sets.items()])
    show("Without phases", [against_phases(seed) for seed in (11, 12, 13)])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "cycles", "linkage"]:
        {"speed": speed, "cycles": cycles, "linkage": linkage}[part]()
