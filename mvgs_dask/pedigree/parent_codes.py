"""What stands in the place of a parent and is no individual: codes for unknown, and groups."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import MISSING_WORDS, folded, listed

# Regular expressions for whole names, in any case.
_UNKNOWN = "|".join([r"0+([.,]0+)?|\*|unk|unknown|missing", *map(re.escape, sorted(MISSING_WORDS))])
_NO_ANCESTOR = (
    r"o\.?p\.?|open([ _-]?poll\w*)?|bulk(ed)?|(poly|pollen[ _-]?)mix|pmx|polycross"
    r"|multi(ple)?[ _-]?sires?|unkn?\.?|(unknown|no)[ _-]?(sire|dam|parent)"
    r"|not[ _-]?(known|recorded|available)|unbekannt|inconnue?|desconocid[oa]|onbekend"
    r"|u{3,}|x{4,}|\?+|-+|[a-z]{3,7}0{10,}"
)
# An individual could be named so, and is one if it has a row.
_MAY_BE_CODE = r"9{4,}|xx+|uu|wind|mix(ed|ture)?|multi(ple)?|founder|base|self(ed|ing)?"
_NEGATIVE = r"-\d+"
_LEAST_SELFED = 3  # progeny, before a parent without a row looks like a code


def is_unknown(names: Any, codes: Collection[str] = ()) -> np.ndarray:
    """Whether each name stands for an unknown parent, as a usual code or as one of `codes`."""
    unknown = _matches(_UNKNOWN, names)
    if wanted := {*map(folded, codes)}:
        unknown |= np.fromiter((folded(name) in wanted for name in names), bool, len(names))
    return unknown


def evident_codes(names: pd.Index, parents: np.ndarray, source: str, notes: Notes) -> list[str]:
    """Those of the `names` that are plainly no ancestors, such as 'open'; and says so.

    `parents` are rows x 2 positions among the names.
    """
    found = np.flatnonzero(_matches(_NO_ANCESTOR, names))
    for name, count in zip(names[found], _count_progeny(parents, len(names))[found], strict=True):
        notes.warn(
            f"{source}: the parent {name!r} of {count:,} individuals is taken as unknown. Give "
            f"--unknown-parent {name!r} to confirm that, or rename it if it is one individual."
        )
    return list(names[found])


def negative_codes(names: pd.Index, source: str, notes: Notes) -> np.ndarray:
    """Which of the parents without a row are negative numbers, and so unknown; and says so."""
    negative = _matches(_NEGATIVE, names)
    message = f"{source}: the parents {listed(names[negative])} are taken as unknown."
    if negative.sum() > 1:
        notes.warn(f"{message} If they stand for groups, give --parent-groups '-*'.")
    elif negative.any():
        notes.inform(message)
    return negative


def check_ancestors(
    names: np.ndarray, parents: np.ndarray, is_new: np.ndarray, source: str, notes: Notes
) -> None:
    """Stop at a parent that may be a code: it would make sibs of all who have it.

    `is_new` marks those of whom nothing is known but that they are parents. Such a one that is both
    parents of many may also be a selfed plant, which is likely where selfing is common.
    """
    n_progeny = _count_progeny(parents, len(names))
    is_selfed = (parents[:, 0] == parents[:, 1]) & (parents[:, 0] >= 0)
    n_selfed = np.bincount(parents[is_selfed, 0], minlength=len(names))
    new = np.flatnonzero(is_new)
    for at in new[_matches(_MAY_BE_CODE, names[new])]:
        raise InputError(
            f"{source}: {names[at]!r} is a parent of {n_progeny[at]:,} individuals, and has no "
            f"row. If it stands for unknown, give --unknown-parent {names[at]!r}; if it is an "
            "individual, give it a row. For selfing, name the plant as both parents."
        )
    if len(doubted := new[n_selfed[new] >= _LEAST_SELFED]):
        at = doubted[n_selfed[doubted].argmax()]
        others = f" (nor {listed(names[doubted[doubted != at]], 3)})" if len(doubted) > 1 else ""
        message = (
            f"{source}: {names[at]!r} is both parents of {n_selfed[at]:,} individuals, and has no "
            f"row{others}. If it stands for unknown, give --unknown-parent {names[at]!r}; if for a "
            "group, give --parent-groups; if it is a plant that was selfed, give it a row."
        )
        if len(new) == 1 or not n_selfed[~is_new].any():
            raise InputError(message)
        notes.warn(f"{message} It was taken as selfed, as others are.")


def _count_progeny(parents: np.ndarray, size: int) -> np.ndarray:
    """Of each of `size` parents, from rows x 2 positions among them; selfing counts once."""
    used = np.concatenate([parents[:, 0], parents[parents[:, 0] != parents[:, 1], 1]])
    return np.bincount(used[used >= 0], minlength=size)


def _matches(pattern: str, names: Any) -> np.ndarray:
    cells = pa.array(np.asarray(names, object), pa.large_string())
    found = pc.match_substring_regex(cells, f"^({pattern})$", ignore_case=True)
    return np.array(found, bool)
