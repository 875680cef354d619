"""Outliers in words, for warnings and summary.json.

A table of outliers has row, sheet, line, trait, env, observed, expected and studentised.
"""

from typing import Any

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import Notes

_IN_A_WARNING = 5
_IN_THE_SUMMARY = 1000


def warn_of_kept(
    notes: Notes,
    outliers: pd.DataFrame,
    lines: np.ndarray,
    offer: bool,
    listed_in: str | None = "residuals.csv",
) -> None:
    """One warning for all the outliers that are in the fit. `offer` mentions dropping them."""
    count = len(outliers)
    if not count:
        return
    one = count == 1
    named = "; ".join(_described(outliers, lines, _IN_A_WARNING))
    if count > _IN_A_WARNING:
        named += f"; and {count - _IN_A_WARNING:,} more" + (f" in {listed_in}" if listed_in else "")
    subject, them = ("1 outlier is", "it") if one else (f"{count:,} outliers are", "them")
    advice = f", or leave {them} out with --outliers drop" if offer else ""
    notes.warn(f"{subject} in the fit and may distort it: {named}. Check {them}{advice}.")


def report_dropped(notes: Notes, outliers: pd.DataFrame, lines: np.ndarray) -> None:
    why = "outlier" if len(outliers) == 1 else "outliers"
    notes.drop("records", why, len(outliers), _described(outliers, lines, _IN_THE_SUMMARY))


def report_errors(notes: Notes, errors: pd.DataFrame, lines: np.ndarray) -> None:
    """Name the records that were left out unasked, and say how to keep them."""
    why = "a gross error" if len(errors) == 1 else "gross errors"
    why += ", which --outliers warn would keep"
    notes.drop("records", why, len(errors), _described(errors, lines, _IN_THE_SUMMARY))


def summarise(dropped: pd.DataFrame, kept: pd.DataFrame, lines: np.ndarray) -> dict[str, Any]:
    """The counts, and the worst records."""
    both = pd.concat([dropped.assign(dropped=True), kept.assign(dropped=False)])
    worst = _worst(both, lines, _IN_THE_SUMMARY)
    names = ["row", "id", "trait", "env", "observed", "expected", "studentised", "dropped"]
    if any(both["sheet"]):
        names.append("sheet")
    return {"count": len(both), "dropped": len(dropped), "records": worst[names].to_dict("records")}


def _worst(outliers: pd.DataFrame, lines: np.ndarray, most: int) -> pd.DataFrame:
    worst = outliers.iloc[
        np.argsort(-outliers["studentised"].abs().to_numpy(), kind="stable")[:most]
    ]
    return worst.assign(id=lines[worst["line"].to_numpy()])


def _described(outliers: pd.DataFrame, lines: np.ndarray, most: int) -> list[str]:
    """Such as: row 5 (L004 in Ames): yield 1160, expected 10.12"""
    return [
        f"row {one.row}{f' of {one.sheet!r}' if one.sheet else ''} "
        f"({one.id}{f' in {one.env}' if one.env else ''}): "
        f"{one.trait} {one.observed:.10g}, expected {float(f'{one.expected:.4g}'):g}"
        for one in _worst(outliers, lines, most).itertuples()
    ]
