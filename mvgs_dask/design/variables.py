"""The columns behind environments, fixed effects, random terms and weights."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.column_names import names_groups, names_labels
from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.formula import Term, summed
from mvgs_dask.design.names import (
    combined,
    merged_spellings,
    sorted_levels,
    warn_of_near_misses,
    warn_of_spellings,
    with_levels,
)
from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import canonical, listed, looks_missing, looks_numeric, loosely
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.measurements import Measurements, kept_code
from mvgs_storage.tables.numbers import NumberReader

_LEVELS_THAT_LOOK_MISSING = ("none", "null")  # as of a treatment
FEW_VALUES = 12  # of a covariate that may be a factor
# A number as accountants write it, or with a unit: (0.35), 0.35-, <5, 12 cm, 1.5kg; but not 2A.
_DRESSED_NUMBER = re.compile(r"[-(<>~]? ?\d+([.,]\d+ ?[^\W\d]*| [^\W\d]+)? ?[-)%]?")


class Variables:
    """Reads the columns of a table that are not measured traits."""

    def __init__(
        self, table: Table, reader: NumberReader, notes: Notes, of_traits: bool = False
    ) -> None:
        """Codes such as -9 stand for a missing value only in the columns `of_traits`."""
        self.table, self.notes = table, notes
        self.reader = reader if of_traits else reader.beside_traits()
        self.measurements = Measurements(table, self.reader, notes)

    def names(self, column: Column, key: Callable[[str], str] = canonical) -> pd.Categorical:
        """Names of lines or groups, among which NA is a name."""
        labels = self._labels(column, lambda name: not any(map(str.isalpha, name)), key)
        if doubtful := [name for name in labels.categories if looks_missing(name)]:
            self.notes.warn(
                f"{listed(doubtful)} in the column {column.name!r} was read as a name. If it "
                f"stands for a missing one, give --missing {doubtful[0]}."
            )
        return labels

    def environments(self, columns: list[Column]) -> pd.Categorical:
        """Case tells levels such as AA and Aa apart, but never two places."""
        return combined(list(map(self._places, columns)), self.table.name)

    def _places(self, column: Column) -> pd.Categorical:
        labels = self.names(column, loosely)
        names = labels.categories
        if len(names) > limits.MAX_MODEL_COLUMNS:  # the caller refuses them
            return labels
        if all(canonical(name).isdigit() for name in filter(looks_numeric, names)):
            # pandas writes a year as 2021.0 once its column has an empty cell.
            whole = [canonical(name) if looks_numeric(name) else name for name in names]
            labels = labels.rename_categories(pd.Index(whole, dtype=object))
        warn_of_near_misses(labels.categories, f"The column {column.name!r}", self.notes)
        return labels

    def factor(self, columns: list[Column]) -> pd.Categorical:
        parts = [
            self._labels(column, lambda name: name.lower() not in _LEVELS_THAT_LOOK_MISSING)
            for column in columns
        ]
        return combined(parts, self.table.name)

    def _labels(
        self,
        column: Column,
        may_be_missing: Callable[[str], bool],
        key: Callable[[str], str] = canonical,
    ) -> pd.Categorical:
        labels, place = column.labels(), f"The column {column.name!r}"
        codes = self.reader.codes.in_column(column.name) - set(_LEVELS_THAT_LOOK_MISSING)
        for code in sorted(self.reader.codes.withheld(column.name)):
            if code in labels.categories:
                where = f"{code} (in {column.name!r} of {self.table.name})"
                self.notes.inform(kept_code(where, column.name, code))
        is_name = [
            name.lower() not in codes and not (looks_missing(name) and may_be_missing(name))
            for name in labels.categories.to_numpy(object)
        ]
        if not all(is_name):
            labels = with_levels(labels, np.flatnonzero(is_name))
        labels = merged_spellings(labels, key, place, self.notes)
        warn_of_spellings(labels.categories.to_numpy(object), place, self.notes)
        return labels

    def weights(self, column: Column) -> np.ndarray:
        weights = self.measurements.read(column)
        if len(negative := np.flatnonzero(weights < 0)):
            place, weight = self.table.place(negative[0], column), column.text(negative[0])
            raise InputError(f"{place}: the weight {weight} in {column.name!r} is negative.")
        return weights

    def fixed(self, per_trait: tuple[tuple[Term, ...], ...]) -> FixedModel | None:
        """The variables in the terms of each trait; None if there are only intercepts."""
        if not (terms := summed(per_trait)):
            return None
        factors, covariates = {}, {}
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            for name in factor.columns:
                column = self.table.column(name, "--fixed")
                if factor.categorical or (factor.is_bare and self._holds_levels(column)):
                    if name not in factors:
                        factors[name] = self.factor([column])
                    if not (factor.categorical or names_groups(name)):
                        self._doubt_factor(name, factors[name].categories)
                    continue
                if name not in covariates:
                    advice = f" If the column is a factor, write C({name})."
                    covariates[name] = self.measurements.read(column, advice)
                if factor.is_bare:
                    self._doubt_covariate(name, covariates[name])
        return FixedModel(terms, factors, covariates, per_trait if len(set(per_trait)) > 1 else ())

    def _holds_levels(self, column: Column) -> bool:
        """Whether a column is a factor without C(): it holds text, or numbers blocks or herds."""
        numbers, texts = self.reader.count(column)
        if texts >= numbers or not names_groups(column.name):
            return texts >= numbers
        levels = list(filter(looks_numeric, column.labels().categories))
        if len(levels) < 3 or not all(canonical(level).isdigit() for level in levels):
            return False  # with two values, slope and factor agree
        self.notes.inform(
            f"--fixed fits {column.name!r} as a factor. For one slope, write I({column.name})."
        )
        return True

    def _doubt_factor(self, name: str, levels: pd.Index) -> None:
        if len(levels) > FEW_VALUES and all(map(_DRESSED_NUMBER.fullmatch, levels)):
            example = next((level for level in levels if not looks_numeric(level)), levels[0])
            self.notes.warn(
                f"--fixed fits {name!r} as a factor of {len(levels):,} levels, because it holds "
                f"text such as {example!r}. If these are measurements, write them as plain "
                f"numbers; if they are levels, write C({name})."
            )

    def _doubt_covariate(self, name: str, values: np.ndarray) -> None:
        distinct = pd.unique(values[~np.isnan(values)])
        if len(distinct) < 3 or (distinct % 1).any():  # with two values, slope and factor agree
            return
        are_years = distinct.min() >= 1900 and distinct.max() <= 2100
        if are_years or len(distinct) <= FEW_VALUES or names_labels(name):
            self.notes.warn(
                f"--fixed fits {name!r} as a covariate, with one slope, because it holds numbers. "
                f"If its {len(distinct):,} values are levels of a factor, write C({name})."
            )


def fixed_subset(model: FixedModel, rows: Any) -> FixedModel:
    return replace(
        model,
        factors={name: filled_levels(labels[rows]) for name, labels in model.factors.items()},
        covariates={name: values[rows] for name, values in model.covariates.items()},
    )


def filled_levels(labels: pd.Categorical) -> pd.Categorical:
    """Sorted levels, with the level '' for the records of columns that lack the factor."""
    if (labels.codes < 0).any():
        labels = labels.add_categories([""]).fillna("")
    return sorted_levels(labels)
