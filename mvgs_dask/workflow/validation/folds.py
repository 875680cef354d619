"""Which values each fold of a cross-validation holds out, and which it is fitted to."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvgs_dask.design.records import Records
from mvgs_dask.workflow.validation.schemes import Scheme
from mvgs_storage.common.errors import InputError, Notes, logger
from mvgs_storage.tables.cell_text import listed

DEFAULT_FOLDS = 5
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# Labels whose natural order is that of time: C1, 2019/20, 2020B, 2020-03-01.
_COUNTED = re.compile(r"(\D*)(?:\d+[A-Za-z]?|\d{4}(?:[-/_.: T]\d+)+)")


@dataclass(frozen=True)
class Folds:
    fold: np.ndarray  # records x traits; -1 where there is no value, or it is never held out
    names: list[str]
    at_random: bool = False  # so an environment that a fold lacks is an accident, not the question
    forward: bool = False  # a fold is fitted to the earlier ones alone
    new_environments: bool = False  # no fold is fitted to an environment that it predicts

    def hidden(self, fold: int) -> np.ndarray:
        """Records x traits: what the fold's fit must not see."""
        return self.fold >= fold if self.forward else self.fold == fold


def assign_folds(records: Records, scheme: Scheme, seed: int, notes: Notes) -> Folds:
    random, seen = np.random.default_rng(seed), ~np.isnan(records.values)
    if scheme.time is not None:
        fold, names = _by_time(records, scheme.time, notes)
        predicted = names[-1:] if scheme.name == "lr" else names
        logger.info(f"Predicting {listed(predicted, 8)} from what came before.")
    elif scheme.group is not None:
        fold, names = _by_group(records, scheme.group, scheme.folds, random, notes)
    elif scheme.name == "cv0":
        fold, names = _by_environment(records, scheme.leave_out)
    else:
        return _at_random(records, scheme, seen, random, notes)
    return Folds(
        np.where(seen, fold.astype(np.int32)[:, None], np.int32(-1)),
        names,
        forward=scheme.time is not None,
        new_environments=is_nested(records.env, fold),
    )


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each code of `inner` occurs with only one of `outer`."""
    owner = np.zeros(int(inner.max()) + 2, outer.dtype)  # the spare place is for the code -1
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def _at_random(
    records: Records, scheme: Scheme, seen: np.ndarray, random: np.random.Generator, notes: Notes
) -> Folds:
    count = DEFAULT_FOLDS if scheme.folds is None else scheme.folds
    lines, line = np.unique(records.line, return_inverse=True)
    if not 2 <= count <= len(lines):
        raise InputError(f"--folds must be from 2 to the {len(lines):,} lines with records.")
    start = random.permutation(len(lines)) % count
    fold = start[line][:, None]
    if scheme.name == "cv2":
        place, n_places = records.env[:, None], len(records.envs)
        if not any(records.envs):
            place, n_places = np.arange(len(records.traits)), len(records.traits)
            if n_places > 1:
                notes.warn("Without --env, CV2 takes each trait column for an environment.")
        keys = np.broadcast_to(line[:, None].astype(np.int64) * n_places + place, seen.shape)
        cells, cell = np.unique(keys[seen], return_inverse=True)
        owner = cells // n_places
        # A line's cells take the folds in turn, so that it stays tested elsewhere if it can.
        order = np.lexsort((random.random(len(cells)), owner))
        turn = np.empty(len(cells), int)
        turn[order] = np.arange(len(cells)) - np.searchsorted(owner, owner)
        fold = np.zeros(seen.shape, int)
        fold[seen] = ((start[owner] + turn) % count)[cell]
    names = [str(n + 1) for n in range(count)]
    return Folds(np.where(seen, fold, -1).astype(np.int32), names, at_random=True)


def _by_environment(records: Records, leave_out: str | None) -> tuple[np.ndarray, list[str]]:
    if len(records.envs) < 2:
        raise InputError("CV0 leaves environments out, so it needs --env with at least two.")
    if leave_out is None:
        return records.env, list(map(str, records.envs))
    groups = _complete(records, leave_out)
    spread = pd.Series(groups.codes).groupby(records.env).nunique()
    if spread.max() > 1:
        raise InputError(
            f"The environment {records.envs[spread.idxmax()]!r} has several values of "
            f"{leave_out!r}, so it cannot be left out whole. Add --env {leave_out}."
        )
    return groups.codes, list(map(str, groups.categories))


def _by_time(records: Records, column: str, notes: Notes) -> tuple[np.ndarray, list[str]]:
    times = _complete(records, column)
    names = list(map(str, times.categories))  # in natural order
    prefixes = {match and match[1] for match in map(_COUNTED.fullmatch, names)}
    if all(map(_NUMBER.fullmatch, names)):
        names.sort(key=float)
    elif len(prefixes) > 1 or None in prefixes:
        raise InputError(
            f"The values of {column!r} (--time) have no certain order: {listed(names, 6)}. Write "
            "them as numbers, or as dates like 2024-03-31."
        )
    fold = times.reorder_categories(names).codes.astype(np.int32) - 1
    if not is_nested(records.env, fold) and not fits_time(records, column):
        notes.warn(
            f"The model has no effect of {column!r}, so differences between its values count as "
            f"genetic or as noise. If they are seasons, add --env {column} or "
            f'--fixed "C({column})".'
        )
    return fold, names[1:]


def fits_time(records: Records, column: str) -> bool:
    """Whether the fixed effects take up the differences between times, as herd-years do."""
    if (fixed := records.fixed) is None:
        return False
    times = records.groups[column].codes
    return column.casefold() in map(str.casefold, fixed.covariates) or any(
        is_nested(factor.codes, times) for factor in fixed.factors.values()
    )


def _by_group(
    records: Records, column: str, count: int | None, random: np.random.Generator, notes: Notes
) -> tuple[np.ndarray, list[str]]:
    groups = _several(records, column)
    sizes = np.bincount(groups.codes[groups.codes >= 0])
    count = min(DEFAULT_FOLDS, len(sizes)) if count is None else count
    if not 2 <= count <= len(sizes):
        raise InputError(f"--folds must be from 2 to the {len(sizes):,} values of {column!r}.")
    if loose := np.count_nonzero(groups.codes < 0):
        notes.warn(f"{loose:,} records have no value in {column!r}, and are never held out.")
    if count == len(sizes):
        return groups.codes, list(map(str, groups.categories))
    fold, filled = np.full(len(sizes) + 1, -1), np.zeros(count, int)
    for group in random.permutation(len(sizes)):  # each to the fold with the fewest records
        fold[group] = filled.argmin()
        filled[fold[group]] += sizes[group]
    return fold[groups.codes], [str(n + 1) for n in range(count)]


def _several(records: Records, column: str) -> pd.Categorical:
    groups = records.groups[column]
    if len(groups.categories) < 2:
        raise InputError(f"{column!r} has one value only, so nothing would be left to fit.")
    return groups


def _complete(records: Records, column: str) -> pd.Categorical:
    if len(lacking := np.flatnonzero(records.groups[column].codes < 0)):
        raise InputError(
            f"{len(lacking):,} records have no value in {column!r}; the first is in "
            f"{records.table_name}, {records.spot(lacking[0])}."
        )
    return _several(records, column)
