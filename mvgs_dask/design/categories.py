"""Traits that are recorded in ordered categories, which a fit numbers from 0."""

import numpy as np
import pandas as pd

from mvgs_dask.design.fixed_columns import FixedModel, level_cells
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed, looks_numeric
from mvgs_storage.tables.columns import Column, Table

_MOST_CATEGORIES = 20
_NO_AND_YES = (("n", "y"), ("no", "yes"), ("false", "true"), ("absent", "present"))


def declared(texts: tuple[str, ...]) -> dict[str, list[str]]:
    """Each trait of TRAIT or TRAIT=A,B,C, with the categories that it was given."""
    parts = (text.partition("=") for text in texts)
    return {
        name.strip(): [own.strip() for own in listing.split(",")] if listing else []
        for name, _, listing in parts
    }


def read_categories(
    table: Table, column: Column, labels: pd.Categorical, given: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's number among the categories that occur, or NaN; and their names, in order."""
    seen = [str(name) for name in labels.remove_unused_categories().categories]
    names = given or _natural_order(table, column, seen)
    if len(set(keys := list(map(_key, names)))) < len(names):
        raise InputError(f"--categorical {column.name} names a category twice.")
    if unknown := [name for name in seen if _key(name) not in keys]:
        row = int(np.argmax(labels == unknown[0]))
        raise InputError(
            f"{table.place(row, column)}: {unknown[0]!r} is not among the categories of "
            f"{column.name!r} ({listed(names, 12)}). Add it to --categorical, or to --missing."
        )
    names = [name for name in names if _key(name) in map(_key, seen)]
    if not 2 <= len(names) <= _MOST_CATEGORIES:
        raise InputError(
            f"--categorical takes 2 to {_MOST_CATEGORIES} categories, and {column.name!r} of "
            f"{table.name} has {len(names):,} ({listed(names)})."
        )
    numbers = {_key(name): number for number, name in enumerate(names)}
    codes = [numbers.get(_key(name), np.nan) for name in labels.categories]
    return np.array([*codes, np.nan])[labels.codes], tuple(names)


def informative(
    fixed: FixedModel, rows: np.ndarray, codes: np.ndarray, n_categories: int
) -> np.ndarray:
    """Which of these records are in no fixed group that is wholly in the first or last category.

    Such a group's effect is infinite, and its records then tell nothing of any other.
    """
    groupings = [
        level_cells([fixed.factors[factor.columns[0]][rows] for factor in term], len(rows))[0]
        for term in fixed.terms
        if all(map(fixed.is_categorical, term))
    ]
    kept, count = np.ones(len(rows), bool), -1
    while count != (count := int(kept.sum())):
        for group in groupings:
            for end in (0, n_categories - 1):
                kept &= np.bincount(group, kept & (codes != end))[group] > 0
    return kept


def warn_of_binary(name: str, values: np.ndarray, notes: Notes) -> None:
    """Of a trait that is taken as continuous."""
    if (ones := values == 1).any() and (ones | (values == 0) | np.isnan(values)).all():
        notes.warn(
            f"{name!r} holds only 0 and 1, and is fitted as continuous, so its h2 is far below "
            "that of the liability. Name it with --categorical for a threshold model."
        )


def _key(name: str) -> str | float:
    return float(name.replace(",", ".")) if looks_numeric(name) else name.casefold()


def _natural_order(table: Table, column: Column, names: list[str]) -> list[str]:
    if all(map(looks_numeric, names)):
        return sorted({_key(name): name for name in names}.values(), key=_key)
    spellings = {name.casefold(): name for name in names}
    for pair in _NO_AND_YES:
        if set(pair) == set(spellings):
            return [spellings[name] for name in pair]
    raise InputError(
        f"The categories of {column.name!r} in {table.name} are words ({listed(names, 12)}). List "
        f"them from lowest to highest: --categorical {column.name}=A,B,C."
    )
