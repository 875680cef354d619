"""Keeping environmental covariates within what the environments with records can support."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed

_BULK = 0.75  # the share of a covariate's values that are taken to be right
# A mistyped value lies this many ranges beyond the others; more where they are few.
_RANGES, _RANGES_OF_FEW = 3.0, 90.0
_AS_A_TENTH = 1 / 3  # of that, if ten times the value is ordinary


def without_slips(covariates: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The table with the others' mean for each mistyped value; and warnings, by environment.

    In an environment with records, such a value would silence its covariate in all the others.
    """
    mended, doubts = covariates.astype(float), defaultdict(list)
    for name, values in covariates.items():
        if (wrong := _mistyped(values.to_numpy(float))).any():
            others = values[~wrong]
            mended.loc[wrong, name] = others.mean()
            for env, value in values[wrong].items():
                doubts[str(env)].append(
                    f"The covariate {name!r} is {value:g} in {env}, but {others.min():g} to "
                    f"{others.max():g} elsewhere. It looks mistyped, and their mean is used."
                )
    return mended, dict(doubts)


def _mistyped(values: np.ndarray) -> np.ndarray:
    """Going outwards from the median, the first value far beyond those before it, and the rest."""
    order = np.argsort(np.abs(values - np.median(values)), kind="stable")
    wrong = np.zeros(len(values), bool)
    for count in range(int(np.ceil(_BULK * len(values))), len(values)):
        inner, value = np.unique(values[order[:count]]), values[order[count]]
        limit = np.ptp(inner) * max(_RANGES, _RANGES_OF_FEW / len(inner) ** 2)
        if inner[0] <= 10 * value <= inner[-1]:
            limit *= _AS_A_TENTH
        if max(inner[0] - value, value - inner[-1]) > limit > 0:
            wrong[order[count:]] = True
            break
    return wrong


def within_range(
    known: pd.DataFrame, new: pd.DataFrame, notes: Notes
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The `new` environments, each covariate held within its `known` range; and warnings, by name.

    A little beyond is usual for one of many covariates, so only a whole range beyond is a warning.
    """
    low, high = known.min(), known.max()
    held = new.clip(low, high, axis=1)
    beyond = (new - held).abs().loc[:, high > low]
    far, doubts = beyond > (high - low)[beyond.columns], defaultdict(list)
    for env, name in _cells(far):
        doubts[env].append(
            f"The covariate {name!r} is {new.loc[env, name]:g} in {env}, far outside the "
            f"{low[name]:g} to {high[name]:g} of the environments with records. {env} is predicted "
            f"as if it were {held.loc[env, name]:g}."
        )
    if near := [f"{name} in {env}" for env, name in _cells((beyond > 0) & ~far)]:
        notes.inform(f"Held within the range of the environments with records: {listed(near)}.")
    return held, dict(doubts)


def warn_of_covariates(dataset: xr.Dataset, columns: np.ndarray, notes: Notes) -> None:
    """Repeat the fit's warnings of the covariates from which these columns were predicted."""
    if "covariate_warnings" in dataset:
        for texts in dataset["covariate_warnings"].to_numpy()[columns]:
            for text in str(texts).splitlines():
                notes.warn(text)


def _cells(marked: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """The environment and covariate of each true cell."""
    rows, columns = np.nonzero(marked.to_numpy())
    return zip(marked.index[rows], marked.columns[columns], strict=True)
