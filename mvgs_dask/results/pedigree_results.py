"""What a fit with a pedigree has beside any other's: a base, a trend and contradicted parents."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

if TYPE_CHECKING:  # these load numba, which reading a fit's tables should not
    from mvgs_dask.estimators.problem import Problem, Solution
    from mvgs_dask.relationships.pedigree_based import Pedigree, SingleStep

_LEAST_GAP = 0.5  # genetic standard deviations


def add_origins(problem: "Problem", solution: "Solution", values: np.ndarray) -> np.ndarray:
    """Add the parent groups and the genotyped's mean to `values`; give the base's mean of them."""
    pedigree = cast("Pedigree", problem.relationships[0])
    effects = _origin_effects(pedigree, problem, solution)
    if len(pedigree.genotyped) and effects[-1].any():
        _check_mean(cast("SingleStep", pedigree), problem, solution, values, effects[-1])
    if effects.any():
        values += pedigree.shares(effects)
    if pedigree.origin.base is None:
        return np.zeros(values.shape[1])
    return values[pedigree.origin.base].mean(axis=0, dtype=np.float64)


def origin_variables(
    problem: "Problem", solution: "Solution", centre: np.ndarray
) -> dict[str, Any]:
    """What candidates with unknown parents need; nothing without a pedigree."""
    from mvgs_dask.relationships.pedigree_based import pedigree_of

    if (pedigree := pedigree_of(problem.relationships)) is None:
        return {}
    if not len(pedigree.genotyped):
        return {"founder_value": -centre}
    mean = _origin_effects(pedigree, problem, solution)[-1]
    return {"founder_value": -centre, "genotyped_mean": mean}


def _origin_effects(pedigree: "Pedigree", problem: "Problem", solution: "Solution") -> np.ndarray:
    design = problem.design
    names = [design.fixed_names(column) for column in range(design.n_columns)]
    return pedigree.fixed_part(names, solution.effects.fixed) * design.scale


def _check_mean(
    pedigree: "SingleStep",
    problem: "Problem",
    solution: "Solution",
    values: np.ndarray,
    mean: np.ndarray,
) -> None:
    """The genotyped individuals' values, traced back, should put the founders at zero."""
    to_founders, doubt = pedigree.founder_weights
    deviations = np.sqrt(solution.variances.genetic[0].diagonal()) * problem.design.scale
    gaps = np.abs(to_founders @ values[pedigree.genotyped] + mean) * (mean != 0)
    gaps /= np.where(deviations > 0, deviations, np.inf)
    if gaps.max() > _LEAST_GAP + 3 * doubt**0.5:
        problem.notes.warn(
            f"In {problem.design.labels[gaps.argmax()]!r}, the records put the genotyped "
            f"individuals {gaps.max():.1f} genetic standard deviations from where their markers "
            "and pedigree put them. That distorts the trend and comparisons with the ungenotyped. "
            "It happens if animals were genotyped because of their own records, or if few "
            "ungenotyped have records. --genotyped-mean founders is proof against both."
        )


def trend_table(dataset: xr.Dataset) -> pd.DataFrame:
    """The mean breeding value and inbreeding of each cohort, for each column."""
    cohort = dataset["cohort"].to_numpy()
    known = np.flatnonzero(np.isfinite(cohort))
    cohorts, codes, counts = np.unique(cohort[known], return_inverse=True, return_counts=True)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, values[known]) / counts

    gebv, inbreeding = dataset["gebv"].to_numpy(), means(dataset["inbreeding"].to_numpy())
    columns = zip(dataset["trait"].to_numpy(), dataset["env"].to_numpy(), gebv.T, strict=True)
    shared = {"cohort": cohorts.astype(int), "n_individuals": counts, "inbreeding": inbreeding}
    tables = [
        pd.DataFrame({"trait": trait, "env": env, **shared, "gebv": means(values)})
        for trait, env, values in columns
    ]
    return pd.concat(tables, ignore_index=True)


def pedigree_tables(dataset: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """File names and their tables; none for a fit without a pedigree."""
    if "cohort" not in dataset:
        return
    names = dataset["line"].to_numpy()
    yield "trend.csv", trend_table(dataset)
    yield "inbreeding.csv", pd.DataFrame({"id": names, "inbreeding": dataset["inbreeding"].data})
    if "conflict" in dataset.sizes:
        table = {
            "id": names[dataset["conflict_progeny"].to_numpy()],
            "parent": names[dataset["conflict_parent"].to_numpy()],
            "opposed": dataset["conflict_opposed"].to_numpy(),
            "compared": dataset["conflict_compared"].to_numpy(),
        }
        yield "parent_conflicts.csv", pd.DataFrame(table)
