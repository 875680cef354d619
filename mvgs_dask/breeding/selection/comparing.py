"""What moved between two evaluations."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd

from mvgs_dask.breeding.selection.ordering import CHOSEN_BY_DEFAULT
from mvgs_dask.breeding.selection.ranking import as_fit, select
from mvgs_dask.results.fit_result import Fit
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed

_LEAST_SHARED = 3


def compare(
    old: Fit | str | PathLike[str],
    new: Fit | str | PathLike[str],
    index: Mapping[str, float] | str | None = None,
    *,
    top: int | None = None,
    standardise: bool = False,
    environments: Mapping[str, float] | Sequence[str] | str = (),
    value: Literal["breeding", "total"] = "total",
) -> pd.DataFrame:
    """Rank the lines of two fits on one index, and set the rankings side by side.

    Parameters
    ----------
    old, new
        Fits, or their folders.
    index, standardise, environments, value
        As in `select`. The default index is the first trait that both have.
    top
        The size of the top list. Default: 20.

    Returns
    -------
    A row for each line of either fit, in the new order: `id, rank_old, rank_new, index_old,
    index_new, change, new_records, top`. Each fit has a base of its own, so `change` is net of the
    shared lines' mean change. `top` is "stayed", "entered", "left" or empty. `attrs` holds that
    `shift`, the `correlations` of the index and each trait, and the `rank_correlation`.

    Examples
    --------
    >>> moved = compare("results-2025", "results-2026", "yield=1,height=-0.2", top=30)
    >>> moved.query("top == 'left'")
    """
    top, fits = CHOSEN_BY_DEFAULT if top is None else top, (as_fit(old), as_fit(new))
    if top < 1:
        raise InputError(f"--top must be at least 1, not {top}.")
    earlier, later = (pd.unique(fit.dataset["trait"].to_numpy()) for fit in fits)
    if not (traits := [name for name in later if name in earlier]):
        raise InputError(
            f"The fits share no trait: one has {listed(earlier)}, one {listed(later)}."
        )
    if index is None and len(traits) > 1:
        Notes().inform(f"Compared on {traits[0]!r}. To weigh traits, give --index TRAIT=WEIGHT,...")
    index = index or {traits[0]: 1}
    before, after = (
        select(
            fit, index, standardise=standardise, environments=environments, value=value
        ).set_index("id")
        for fit in fits
    )
    if len(shared := after.index.intersection(before.index)) < _LEAST_SHARED:
        raise InputError(
            f"The fits share {len(shared)} lines: one has {listed(before.index, 3)}, and one "
            f"{listed(after.index, 3)}."
        )
    ids = after.index.append(before.index.difference(after.index, sort=False))
    before, after = before.reindex(ids), after.reindex(ids)
    change, was_in, is_in = (
        after["index"] - before["index"],
        before["rank"] <= top,
        after["rank"] <= top,
    )
    table = pd.DataFrame(
        {
            "rank_old": before["rank"].astype("Int64"),
            "rank_new": after["rank"].astype("Int64"),
            "index_old": before["index"],
            "index_new": after["index"],
            "change": change - change.mean(),
            "new_records": (after["n_records"] - before["n_records"].fillna(0)).astype("Int64"),
            "top": np.select([was_in & is_in, is_in, was_in], ["stayed", "entered", "left"], ""),
        }
    ).reset_index(names="id")
    columns = {"index": "index"} | {name: f"{name}_performance" for name in traits}
    table.attrs = {
        "top": top,
        "n_shared": len(shared),
        "shift": float(change.mean()),
        "correlations": {
            name: float(before[own].corr(after[own]))
            for name, own in columns.items()
            if own in before and own in after
        },
        "rank_correlation": float(before["index"].corr(after["index"], method="spearman")),
    }
    return table
