"""In cross-validation, single-step stands beside its parts: the pedigree and the markers alone."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from mvgs_dask.design.usable_records import Records
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.relationships.additive import Additive
from mvgs_dask.relationships.pedigree_based import (
    GENOTYPED_EFFECT,
    Pedigree,
    SingleStep,
)
from mvgs_dask.workflow.pedigree_inputs import without_shares
from mvgs_dask.workflow.validation.fold_fits import FoldFits, UnfitFold
from mvgs_dask.workflow.validation.scores import gathered

_PARTS = ["genetic_value_pedigree", "genetic_value_markers"]
_LEAST_RECORDS = 3  # behind an accuracy


def predict_with_parts(fits: FoldFits, fold: int) -> State:
    """`fits.predict`, and for single-step `parts`: each part's genetic values alone."""
    state, whole = fits.predict(fold), fits.inputs.relationships[0]
    if not isinstance(whole, SingleStep) or "refusal" in state:
        return state
    records = without_shares(fits.inputs.records, [GENOTYPED_EFFECT])
    alone = Pedigree(whole.ancestry, whole.origin)
    alone.permanent_environment = whole.permanent_environment
    inputs = replace(fits.inputs, records=records, relationships=(alone,))
    states = [replace(fits, inputs=inputs).predict(fold)]
    line = _lines_in_store(whole)[records.line]

    def of_genotyped(records: Records) -> Records:
        values = np.where(line[:, None] >= 0, records.values, np.nan)
        lines = records.lines[whole.genotyped]
        return replace(records, lines=lines, line=np.maximum(line, 0), values=values)

    records = of_genotyped(without_shares(records, whole.effect_names))
    markers = Additive(whole.genotypes)
    markers.permanent_environment = whole.permanent_environment
    inputs = replace(fits.inputs, records=records, relationships=(markers,))
    settings = replace(fits.settings, model=replace(fits.settings.model, route="auto"))
    with suppress(UnfitFold):  # the genotyped may have too few records
        typed = replace(fits, inputs=inputs, settings=settings, scored=of_genotyped(fits.scored))
        states.append(typed.predict(fold))
    parts = np.full((2, 2, state["genetic_values"].shape[1]), np.nan, np.float32)
    for part, own in zip(parts, states, strict=False):
        part[:] = own["genetic_values"][0]
        part[1] -= own["corrections"][2] if "corrections" in own else 0
    parts[1, :, line[np.nonzero(fits.folds.fold == fold)[0]] < 0] = np.nan
    converged = all(own["converged"] for own in (state, *states))
    return state | {
        "parts": parts[:, 0],
        "scored_parts": parts[:, 1],
        "converged": np.array(converged),
    }


def add_parts(
    accuracy: pd.DataFrame, predictions: pd.DataFrame, fits: FoldFits, states: list[State]
) -> None:
    """Give both tables their columns for the parts. Markers predict only the genotyped."""
    whole, folds = fits.inputs.relationships[0], fits.folds
    if not isinstance(whole, SingleStep):
        return
    values = gathered(folds, states, "parts", 2, np.nan)
    for name, own in zip(_PARTS, values, strict=True):  # before the last column, which is newer
        predictions.insert(predictions.shape[1] - 1, name, own)
    if fits.scored.fixed is not None:
        values = gathered(folds, states, "scored_parts", 2, np.nan)
    row = np.nonzero(folds.fold.T >= 0)[1]
    genotyped = _lines_in_store(whole)[fits.inputs.records.line[row]] >= 0
    keys = {"trait": "trait", "env": "env"} | ({"time": "fold"} if folds.forward else {})
    trials = predictions.groupby(list(keys.values()), observed=True).indices
    rows = []
    for key in accuracy[list(keys)].itertuples(index=False, name=None):
        held = predictions.take(trials[key])
        held[_PARTS] = values[:, trials[key]].T
        typed = held[genotyped[trials[key]] & held["observed"].notna()]
        rows.append(
            {
                "accuracy_pedigree": _accuracy(held, "genetic_value_pedigree"),
                "n_genotyped": len(typed),
                "accuracy_genotyped": _accuracy(typed, "predicted"),
                "accuracy_genotyped_pedigree": _accuracy(typed, "genetic_value_pedigree"),
                "accuracy_genotyped_markers": _accuracy(typed, "genetic_value_markers"),
            }
        )
    for name, column in pd.DataFrame(rows, accuracy.index).items():
        accuracy[name] = column


def _lines_in_store(relationship: SingleStep) -> np.ndarray:
    """Of each individual, or -1."""
    line = np.full(relationship.n_levels, -1, np.int32)
    line[relationship.genotyped] = np.arange(len(relationship.genotyped))
    return line


def _accuracy(held: pd.DataFrame, predicted: str) -> float:
    return float(held[["observed", predicted]].corr(min_periods=_LEAST_RECORDS).iloc[0, 1])
