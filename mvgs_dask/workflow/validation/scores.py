"""The tables of a cross-validation: each held-out record's prediction, and how well they agree."""

import numpy as np
import pandas as pd

from mvgs_dask.design.records import Records
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.workflow.validation.folds import Folds, fits_time
from mvgs_dask.workflow.validation.schemes import Scheme

_LEAST_RECORDS = 3  # behind an accuracy
_LEAST_LINES = 3  # behind that of a part of the lines
_VALUES = ["gebv", "gebv_univariate", "genetic_value", "genetic_value_univariate"]
_BY_TESTED_PARENTS = ("no_parents", "one_parent", "two_parents")


def score(
    records: Records,
    observed: np.ndarray,
    scheme: Scheme,
    folds: Folds,
    states: list[State],
    columns: list[tuple[str, str]],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of accuracy and of predictions.

    `observed` is records x traits, net of fixed effects. `columns` are the traits and environments.
    """
    predictions = _predictions(records, scheme, folds, states, observed)
    corrections = gathered(folds, states, "corrections", len(_VALUES), 0)
    keys = ["trait", "env", "fold"] if folds.forward else ["trait", "env"]
    trials = predictions.groupby(keys, observed=True)
    order = {column: place for place, column in enumerate(columns)}
    rows = []
    for key, at in sorted(trials.indices.items(), key=lambda item: item[1][0]):
        if key[:2] not in order:
            continue
        held = predictions.take(at)
        held[_VALUES] -= corrections[:, at].T
        held = held.dropna(subset=["observed", "gebv", "gebv_univariate"])
        row = {"trait": key[0], "env": key[1], **_agreement(held)}
        if scheme.families is not None:
            row["accuracy_within"] = _within_groups(held)
        if scheme.time is not None:
            fold, base = folds.names.index(key[2]), np.nan
            if "fitted_means" in states[fold] and not fits_time(records, scheme.time):
                base = _earlier_error(records, folds, fold, states[fold], observed, key[:2])
            row |= {"bias": _bias(held, base), "time": key[2]}
        rows.append(((order[key[:2]], fold if folds.forward else 0), row))
    predictions["predicted"] = predictions["genetic_value"] - corrections[2]
    return pd.DataFrame([row for _, row in sorted(rows, key=lambda pair: pair[0])]), predictions


def gathered(folds: Folds, states: list[State], name: str, size: int, absent: float) -> np.ndarray:
    """The folds' `size` x held-out values of this name, in the order of predictions.csv."""
    trait, row = np.nonzero(folds.fold.T >= 0)
    fold, values = folds.fold[row, trait], np.empty((size, len(row)), np.float32)
    for number, state in enumerate(states):
        own = np.flatnonzero(fold == number)
        own = own[np.argsort(row[own], kind="stable")]  # a state has them record by record
        values[:, own] = state.get(name, absent)
    return values


def _predictions(
    records: Records, scheme: Scheme, folds: Folds, states: list[State], observed: np.ndarray
) -> pd.DataFrame:
    trait, row = np.nonzero(folds.fold.T >= 0)
    fold = folds.fold[row, trait]
    gebv, whole = (gathered(folds, states, n, 2, np.nan) for n in ("predictions", "genetic_values"))
    table = {
        "id": pd.Categorical.from_codes(records.line[row], records.lines),
        "trait": pd.Categorical.from_codes(trait, records.traits),
        "env": pd.Categorical.from_codes(records.env[row], records.envs),
        "fold": pd.Categorical.from_codes(fold, folds.names),
        "observed": observed[row, trait],
        **dict(zip(_VALUES, [*gebv, *whole], strict=True)),
        "status": _statuses(records, folds, row, fold),
    }
    if scheme.families is not None:
        table["group"] = records.groups[scheme.families][row]
    return pd.DataFrame(table, copy=False)


def _statuses(records: Records, folds: Folds, row: np.ndarray, fold: np.ndarray) -> pd.Categorical:
    """What its fold knew of each held-out record's line. Each status gets its own accuracy.

    A new hybrid's status is how many of its parents had records in other hybrids.
    """
    seen, status = ~np.isnan(records.values), np.empty(len(row), np.int8)
    names, parents = ["new", "tested"], None
    if records.parents is not None:
        names = [*_BY_TESTED_PARENTS, "tested"]
        parents = pd.factorize(records.parents.to_numpy().ravel())[0].reshape(-1, 2)
    for number in range(len(folds.names)):
        known = np.zeros(len(records.lines), bool)
        known[records.line[(seen & ~folds.hidden(number)).any(axis=1)]] = True
        n_parents = 0 if parents is None else np.isin(parents, parents[known]).sum(axis=1)
        own = fold == number
        status[own] = np.where(known, len(names) - 1, n_parents)[records.line[row[own]]]
    return pd.Categorical.from_codes(status, names)


def _agreement(held: pd.DataFrame) -> dict[str, float]:
    observed, value = held["observed"].to_numpy(), held["genetic_value"].to_numpy()
    accuracy, slope = _regression(observed, value)
    scores = {
        "n": len(held),
        "accuracy": accuracy,
        "accuracy_univariate": _regression(observed, held["genetic_value_univariate"])[0],
        "slope": slope,
        "accuracy_gebv": _regression(observed, held["gebv"])[0],
    }
    line, statuses = held["id"].array.codes, held["status"].array
    parts = {"new": statuses != "tested", "tested": statuses == "tested"}
    parts |= {
        name: statuses == name for name in _BY_TESTED_PARENTS[::-1] if name in statuses.categories
    }
    for status, own in parts.items():
        enough = len(np.unique(line[own])) >= _LEAST_LINES
        accuracy, slope = _regression(observed[own], value[own]) if enough else (np.nan, np.nan)
        scores[f"n_{status}"] = int(own.sum())
        scores |= {f"accuracy_{status}": accuracy, f"slope_{status}": slope}
    return scores


def _regression(observed: np.ndarray, predicted: np.ndarray | pd.Series) -> tuple[float, float]:
    """The correlation, and the slope of the records on the predictions."""
    if len(observed) < _LEAST_RECORDS or not np.ptp(np.asarray(predicted)) > 0:
        return np.nan, np.nan
    (of_records, shared), (_, of_predictions) = np.cov(observed, predicted)
    correlation = shared / np.sqrt(of_records * of_predictions) if of_records > 0 else np.nan
    return correlation, shared / of_predictions


def _within_groups(held: pd.DataFrame) -> float:
    """The correlation of deviations from the means of the groups that have several lines."""
    held = held.dropna(subset="group")
    held = held[held.groupby("group", observed=True)["id"].transform("nunique") > 1]
    values = held[["observed", "genetic_value"]].astype(float)
    values -= values.groupby(held["group"], observed=True).transform("mean")
    return _regression(values["observed"].to_numpy(), values["genetic_value"])[0]


def _bias(held: pd.DataFrame, earlier_error: float) -> float:
    """By how much the new lines were overrated, in the trait's units.

    Predictions are deviations, and a season's mean is unknown beforehand, so this needs a base:
    the tested lines that grew beside them, or else the earlier records of the same environment.
    """
    error, tested = held["genetic_value"] - held["observed"], held["status"] == "tested"
    base = error[tested].mean() if tested.any() else earlier_error
    return float(error[~tested].mean() - base)


def _earlier_error(
    records: Records,
    folds: Folds,
    fold: int,
    state: State,
    observed: np.ndarray,
    column: tuple[str, str],
) -> float:
    """The mean of prediction less record over what the fold was fitted to in this column."""
    trait, env = list(records.traits).index(column[0]), list(records.envs).index(column[1])
    if np.isnan(fitted := state["fitted_means"][trait, env]):
        return np.nan
    earlier = observed[(records.env == env) & (folds.fold[:, trait] < fold), trait]
    return float(fitted - pd.Series(earlier).mean())
