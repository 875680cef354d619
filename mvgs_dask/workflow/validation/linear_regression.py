"""Legarra and Reverter's LR method: how the values of the young hold up once they have records.

With p their breeding values without the last time's records and w those with them, a sound
evaluation has a bias mean(p - w) of 0 and a slope of w on p of 1. The correlation is the ratio of
the two accuracies. Standard errors come from resampling whole sire families.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.relationships.pedigree_based import pedigree_of
from mvgs_dask.workflow.validation.fold_fits import FoldFits
from mvgs_storage.common.errors import InputError

_RESAMPLES, _LEAST_LINES = 200, 5
FIGURES = ("bias", "slope", "correlation")


def focal_lines(fits: FoldFits) -> np.ndarray:
    """Those whose first records are of the last time."""
    records, last = fits.inputs.records, len(fits.folds.names) - 1
    is_late = fits.folds.hidden(last).any(axis=1)
    lines = np.setdiff1d(records.line[is_late], records.line[~is_late])
    if len(lines) < _LEAST_LINES:
        raise InputError(
            f"--scheme lr follows those whose first records are of {fits.folds.names[last]!r}. It "
            f"needs {_LEAST_LINES}, and {records.table_name} has {len(lines)}."
        )
    return lines


def evaluation(fits: FoldFits, whole: int) -> State:
    """The focal lines' breeding values, from the earlier records or the `whole`."""
    return fits.evaluate(len(fits.folds.names) - 1 + whole, focal_lines(fits))


def lr_tables(fits: FoldFits, states: list[State]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The figures of each column that both evaluations have; and the values behind them."""
    lines, records = focal_lines(fits), fits.inputs.records
    families, groups = np.arange(len(lines)), {"all": np.ones(len(lines), bool)}
    if pedigree := pedigree_of(fits.inputs.relationships):
        sires = pedigree.ancestry.parents[lines, 0]
        families = np.where(sires < 0, -1 - families, sires)
        if len(pedigree.genotyped):
            typed = np.isin(lines, pedigree.genotyped)
            groups |= {"genotyped": typed, "not genotyped": ~typed}
    partial, whole = (
        pd.DataFrame(own["gebv"], columns=pd.MultiIndex.from_arrays([own["traits"], own["envs"]]))
        for own in states
    )
    rows, values = [], []
    for trait, env in partial.columns.intersection(whole.columns):
        pairs = np.column_stack([partial[trait, env], whole[trait, env]]).astype(float)
        named = {"id": records.lines[lines], "trait": trait, "env": env}
        values.append(
            pd.DataFrame(named | {"gebv_partial": pairs[:, 0], "gebv_whole": pairs[:, 1]})
        )
        for group, own in groups.items():
            if own.sum() >= _LEAST_LINES:
                figures = dict(_figures(pairs[own], families[own]))
                rows.append({"trait": trait, "env": env, "group": group, "n": own.sum(), **figures})
    return pd.DataFrame(rows), pd.concat(values, ignore_index=True)


def _figures(pairs: np.ndarray, families: np.ndarray) -> Iterator[tuple[str, float]]:
    (partial, whole), family = pairs.T, pd.factorize(families)[0]
    moments = np.ones(len(pairs)), partial, whole, partial**2, whole**2, partial * whole
    sums = np.array([np.bincount(family, own) for own in moments])
    size, random = sums.shape[1], np.random.default_rng(0)
    draws = [np.bincount(random.integers(0, size, size), minlength=size) for _ in range(_RESAMPLES)]
    totals = sums @ np.transpose([np.ones(size), *draws])
    p, w, pp, ww, pw = totals[1:] / totals[0]
    with np.errstate(all="ignore"):  # values that are all alike have no slope
        slope = (pw - p * w) / (pp - p**2)
        found = p - w, slope, slope * np.sqrt((pp - p**2) / (ww - w**2))
    for name, own in zip(FIGURES, found, strict=True):
        yield name, own[0]
        yield f"{name}_se", pd.Series(own[1:]).std() if size > 1 else np.nan
