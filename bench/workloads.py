"""Seeded inputs for every feature, each with a usual size and the axes along which it grows."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from tests.traits import herds

_HAPLOTYPES, _SWITCH = 16, 0.02  # of the founders; the chance of a crossover between markers


class Job(NamedTuple):
    """A command with its arguments and options, as the Python call takes them."""

    command: str
    arguments: list[Any]
    options: dict[str, Any]


class Workload(NamedTuple):
    make: Callable[..., Job]  # from a folder, a random generator and the sizes
    sizes: dict[str, int]  # the usual one along each axis that is grown


def calls(random: np.random.Generator, lines: int, markers: int, kind: str) -> pd.DataFrame:
    """Biparental families: "inbred", "heterozygous", "tetraploid" or "fractional"."""
    founders = (random.random((_HAPLOTYPES, markers)) < random.uniform(0.1, 0.9, markers)).astype(
        np.int8
    )
    family, total = np.arange(lines) * 12 // lines, np.zeros((lines, markers), np.float32)
    n_gametes = {"inbred": 1, "tetraploid": 4}.get(kind, 2)
    for _ in range(n_gametes):
        parents = random.integers(0, _HAPLOTYPES, (2, 12))[:, family]
        switches = random.random((lines, markers), np.float32) < _SWITCH
        switches[:, 0] = random.random(lines) < 0.5
        total += np.where(np.logical_xor.accumulate(switches, 1), *founders[parents])
    total *= 2 if kind == "inbred" else 1
    if kind == "fractional":
        total = np.clip(total + random.normal(0, 0.1, total.shape), 0, 2).round(2)
    return pd.DataFrame(total).rename(index="L{}".format, columns="m{}".format)


def correlated(random: np.random.Generator, size: int, common: float) -> np.ndarray:
    """A root of correlations with two factors, the first with loadings near `common`."""
    root = np.c_[random.normal([common, 0], 0.4, (size, 2)), np.eye(size) * 0.6]
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _drawn(random: np.random.Generator, count: int, root: np.ndarray) -> np.ndarray:
    return random.normal(size=(count, root.shape[1])) @ root.T


def _stored(genotypes: pd.DataFrame, folder: Path) -> Path:
    mvgs.import_genotypes(genotypes, folder / "genotypes.zarr")
    return folder / "genotypes.zarr"


def _written(table: pd.DataFrame, path: Path) -> Path:
    table.to_csv(path, index=False, float_format="%.5g")
    return path


def trial(
    folder: Path,
    random: np.random.Generator,
    lines: int = 400,
    markers: int = 1000,
    environments: int = 4,
    traits: int = 1,
    records: int = 1,
    levels: int = 0,
    kind: str = "heterozygous",
    selected: bool = False,
    **options: Any,
) -> Job:
    """`records` of each line in each environment, in `levels` of blocks."""
    genotypes, names = calls(random, lines, markers, kind), [f"t{t}" for t in range(traits)]
    centred = genotypes.to_numpy() - genotypes.to_numpy().mean(axis=0)
    root = np.kron(correlated(random, environments, 0.9), correlated(random, traits, 0.3))
    values = centred @ _drawn(random, markers, root) / centred.var(axis=0).sum() ** 0.5
    noise, who, tables = 1.2 * correlated(random, traits, 0.3), np.arange(lines), []
    for env, own in enumerate(np.split(values, environments, axis=1)):
        line = np.concatenate([random.permutation(who) for _ in range(records)])
        plot = np.arange(len(line))
        block, (row, column) = plot * max(levels, 1) // len(line), np.divmod(plot, 20)
        y = own[line] + _drawn(random, len(line), noise)
        y += random.normal(0, 0.5, (block[-1] + 1, traits))[block]
        if "spatial" in options:
            y += (np.sin(row / 4) + np.cos(column / 5))[:, None] * random.normal(0, 0.7, traits)
        if selected and env % 2:
            who = line[np.argsort(-y[:, 0])[: len(line) // 3]]
        y[random.random(y.shape) < 0.05] = np.nan
        labels = {"id": genotypes.index[line], "env": f"E{env}", "block": block}
        tables.append(pd.DataFrame(y, columns=names).assign(**labels, row=row, col=column))
    options = {"id": "id", "env": "env", "traits": names} | options
    if levels:
        options["random"] = "block"
    files = [_stored(genotypes, folder), _written(pd.concat(tables), folder / "records.csv")]
    return Job("fit", files, options)


def herd(
    folder: Path,
    random: np.random.Generator,
    animals: int = 2000,
    generations: int = 5,
    genotyped: int = 0,
    traits: int = 1,
    environments: int = 1,
    ages: int = 0,
    **options: Any,
) -> Job:
    """Each animal has a record in one of the `environments`, or at each of the `ages`."""
    width, markers = animals // generations, 300
    genes, parents = random.random((animals, 2, markers)) < 0.3, np.full((2, animals), -1)
    for born in np.arange(width, width * generations).reshape(-1, width):
        parents[0, born] = born[0] - width + random.integers(0, max(width // 10, 5), width)
        parents[1, born] = born[0] - width + random.integers(width // 2, width, width)
        for side, own in enumerate(parents[:, born]):
            first = random.random((width, markers)) < 0.5
            genes[born, side] = np.where(first, genes[own, 0], genes[own, 1])
    ids, dosages = np.array([f"A{at}" for at in range(animals)] + ["0"]), genes.sum(1, np.int8)
    names, places = [f"t{t}" for t in range(traits)], max(ages, 1)
    root = np.kron(correlated(random, places, 0.9), correlated(random, traits, 0.3))
    y = (dosages - 0.6) @ _drawn(random, markers, root) / (0.42 * markers) ** 0.5
    y += random.normal(0, 1.3, y.shape) + random.normal(0, 0.5, (animals, 1)) * bool(ages)
    env = np.tile(np.arange(ages), animals) if ages else random.integers(0, environments, animals)
    table = pd.DataFrame(y.reshape(-1, traits), columns=names)
    table = table.assign(id=ids[:-1].repeat(places), env=np.char.add("E", env.astype(str)))
    sexes = np.where(np.arange(animals) % width < width // 2, "M", "F")
    pedigree = {"id": ids[:-1], "sire": ids[parents[0]], "dam": ids[parents[1]], "sex": sexes}
    options = {"id": "id", "env": "env", "traits": names} | options
    options["pedigree"] = _written(pd.DataFrame(pedigree), folder / "pedigree.csv")
    store: Any = "-"
    if genotyped:
        typed = pd.DataFrame(dosages[-genotyped:], ids[-genotyped - 1 : -1])
        store = _stored(typed.rename(columns="m{}".format), folder)
    return Job("fit", [store, _written(table, folder / "records.csv")], options)


def closed_line(folder: Path, random: np.random.Generator, generations: int) -> Job:
    return herd(folder, random, 10 * generations, generations)


def hybrids(folder: Path, random: np.random.Generator, lines: int) -> Job:
    parents = calls(random, lines // 5, 1000, "inbred")
    values, half = parents.to_numpy() @ random.normal(0, 0.03, 1000), len(parents) // 2
    female, male = random.integers(0, half, (2, 3 * lines)) + [[0], [half]]
    table = pd.DataFrame({"female": parents.index[female], "male": parents.index[male]})
    table["y"] = values[female] + values[male] + random.normal(size=len(table))
    table["env"] = np.repeat(list("ABC"), lines)
    files = [_stored(parents, folder), _written(table, folder / "records.csv")]
    return Job("fit", files, {"female": "female", "male": "male", "env": "env"})


def validation(folder: Path, random: np.random.Generator, lines: int) -> Job:
    return trial(folder, random, lines, scheme="cv2")._replace(command="cv")


def _fitted(folder: Path, job: Job) -> Path:
    mvgs.fit(*job.arguments, **job.options).save(folder / "model.zarr")
    return folder / "model.zarr"


def using(
    command: str, folder: Path, random: np.random.Generator, candidates: int, markers: int = 1000
) -> Job:
    """A command that takes a fit and further genotypes."""
    (folder / "new").mkdir()
    model = _fitted(folder, trial(folder, deepcopy(random), markers=markers, kind="inbred"))
    of_same_founders = calls(random, candidates, markers, "inbred").rename("N{}".format)
    new = _stored(of_same_founders, folder / "new")
    if command == "select":
        return Job(command, [model], {"candidates": new})
    return Job(command, [model, new], {})


def scanning(folder: Path, random: np.random.Generator, lines: int, markers: int) -> Job:
    job = trial(folder, random, lines, markers)
    return Job("scan", [_fitted(folder, job), job.arguments[0]], {})


def comparing(folder: Path, random: np.random.Generator, animals: int) -> Job:
    return Job("compare", [_fitted(folder, herd(folder, random, animals))] * 2, {})


def mating(folder: Path, random: np.random.Generator, females: int, genotyped: bool) -> Job:
    """Of the youngest generation, with 200 males."""
    job = herd(folder, random, 8 * females, 4, 2 * females * genotyped, reliability="none")
    young, options = (
        np.arange(6 * females, 8 * females),
        {"max_uses": females // 100, "max_inbreeding": 0.04},
    )
    sides = {"males": young[:200], "females": young[females:]}
    lists = {
        name: _written(pd.DataFrame({"id": rows}).map("A{}".format), folder / f"{name}.csv")
        for name, rows in sides.items()
    }
    return Job("cross", [_fitted(folder, job), job.arguments[0]], options | lists)


def recorded(kind: str, folder: Path, random: np.random.Generator, animals: int) -> Job:
    """A trait with a maternal effect, a curve or a threshold."""
    seed, width = int(random.integers(2**31)), animals // 5
    records, pedigree, _, _ = {
        "maternal": herds.weaning,
        "curve": herds.milkings,
        "categorical": partial(herds.scored, h2=0.3, shares=[0.5, 0.9]),
    }[kind](seed, width)
    trait = {"maternal": "ww", "curve": "milk", "categorical": "score"}[kind]
    options = {"id": "id", "traits": trait, kind: "dim" if kind == "curve" else trait}
    files = {"pedigree": _written(pedigree, folder / "pedigree.csv")}
    return Job("fit", ["-", _written(records, folder / "records.csv")], options | files)


def importing(folder: Path, random: np.random.Generator, lines: int, markers: int) -> Job:
    calls(random, lines, markers, "heterozygous").astype(np.int8).to_csv(folder / "calls.csv")
    return Job("import", [folder / "calls.csv"], {})


WORKLOADS = {
    "trial": Workload(trial, {"lines": 400, "markers": 1000, "environments": 4, "records": 1}),
    "inbred": Workload(partial(trial, kind="inbred"), {"lines": 2100}),
    "tetraploid": Workload(partial(trial, kind="tetraploid"), {"lines": 400}),
    "fractional": Workload(partial(trial, kind="fractional"), {"lines": 400}),
    "plots": Workload(partial(trial, lines=200, records=2), {"traits": 3, "levels": 20}),
    "one-trial": Workload(partial(trial, lines=300, environments=1), {"traits": 4}),
    "selected": Workload(partial(trial, environments=6, selected=True), {"traits": 2}),
    "spatial": Workload(partial(trial, lines=200, records=2, spatial="row,col"), {"traits": 2}),
    "pegs": Workload(partial(trial, method="pegs"), {"lines": 400, "environments": 4}),
    "reml": Workload(partial(trial, method="reml", environments=2), {"lines": 400}),
    "hybrids": Workload(hybrids, {"lines": 400}),
    "herd": Workload(partial(herd, traits=2), {"animals": 2000}),
    "herd-traits": Workload(herd, {"traits": 2}),
    "herd-environments": Workload(partial(herd, animals=3000), {"environments": 2}),
    "ages": Workload(partial(herd, ages=6), {"animals": 460}),
    "single-step": Workload(partial(herd, animals=6000, traits=2), {"genotyped": 300}),
    "closed-line": Workload(closed_line, {"generations": 1000}),
    "maternal": Workload(partial(recorded, "maternal"), {"animals": 3000}),
    "curve": Workload(partial(recorded, "curve"), {"animals": 1000}),
    "threshold": Workload(partial(recorded, "categorical"), {"animals": 3000}),
    "scan": Workload(scanning, {"lines": 400, "markers": 1000}),
    "compare": Workload(comparing, {"animals": 5000}),
    "matings": Workload(partial(mating, genotyped=False), {"females": 1000}),
    "matings-genotyped": Workload(partial(mating, genotyped=True), {"females": 1000}),
    "cv": Workload(validation, {"lines": 200}),
    "predict": Workload(partial(using, "predict"), {"candidates": 2000, "markers": 1000}),
    "select": Workload(partial(using, "select"), {"candidates": 2000}),
    "cross": Workload(partial(using, "cross", candidates=200), {"markers": 1000}),
    "import": Workload(importing, {"lines": 1000, "markers": 2000}),
}
