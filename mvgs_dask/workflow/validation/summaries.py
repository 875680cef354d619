"""The figures of accuracy.csv by trait, as the screen and the report give them.

Each is a mean over the rows that have it, weighted by their records. Traits are never averaged, nor
are new lines with tested ones: the new are what a breeder must choose among, and come first.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

# The kinds of held-out lines, and what they are called; {} stands for "lines" or "animals".
_KINDS = {
    "new": "new {}",
    "two_parents": "new hybrids with two tested parents",
    "one_parent": "new hybrids with one tested parent",
    "no_parents": "new hybrids with no tested parents",
    "tested": "tested {}",
}


class Mean(NamedTuple):
    """A figure, NaN if no row has it, and the held-out records behind it."""

    value: float
    n: int


def weighted_mean(rows: pd.DataFrame, figure: str, count: str = "n") -> Mean:
    """Of one column of accuracy.csv, by another that counts its records."""
    if figure not in rows or (rows := rows.dropna(subset=figure))[count].sum() == 0:
        return Mean(np.nan, 0)
    return Mean(float(np.average(rows[figure], weights=rows[count])), int(rows[count].sum()))


def by_kind(accuracy: pd.DataFrame) -> pd.DataFrame:
    """`trait`, `held_out`, `n`, `accuracy` and `slope` of each kind of line that has them."""
    found, who = [], accuracy.attrs.get("individuals", "lines")
    for trait, rows in accuracy.groupby("trait", sort=False):
        for kind, words in _KINDS.items():
            value, n = weighted_mean(rows, f"accuracy_{kind}", f"n_{kind}")
            if n:
                slope = weighted_mean(rows, f"slope_{kind}", f"n_{kind}").value
                found.append((trait, words.format(who), n, value, slope))
    return pd.DataFrame(found, columns=["trait", "held_out", "n", "accuracy", "slope"])


def against_simpler(rows: pd.DataFrame) -> tuple[Mean, Mean]:
    """The accuracy over all of a trait's records, and the simpler model's in the same rows."""
    both = rows.dropna(subset=["accuracy", "accuracy_univariate"])
    return weighted_mean(both, "accuracy"), weighted_mean(both, "accuracy_univariate")
