"""Environmental covariates: a table with one row per environment."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.column_names import is_unnamed
from mvgs_dask.design.names import NameIndex, sorted_levels
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.design.variables import Variables
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.phenotype_store import open_table
from mvgs_storage.tables.cell_text import listed, looks_like_summary
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.text import ONE_SHEET


def read_env_covariates(
    source: Any, notes: Notes, envs: Iterable[str], options: RecordOptions
) -> pd.DataFrame:
    """Complete columns of numbers, indexed by environment: spelt as in `envs`, or else new."""
    index = NameIndex(dict.fromkeys(envs))
    if not any(index.names):
        raise InputError("--env-covariates needs --env, the column of environments in the records.")
    table = open_table(source, expected=options.env, notes=notes, sheet_advice=ONE_SHEET)
    reader = NumberReader(table, notes, options.missing, options.decimal)
    variables = Variables(table, reader, notes)
    keys = _key_columns(table, index, options)
    rows, names = _environments(keys, variables, index)
    others = [column for column in table.columns if all(column is not key for key in keys)]
    covariates = _read_numbers(others, variables).iloc[rows].set_axis(pd.Index(names, dtype=object))
    covariates = _completed(covariates, table, notes)
    return covariates.iloc[np.argsort(sorted_levels(pd.Categorical(covariates.index)).codes)]


def _key_columns(table: Table, index: NameIndex, options: RecordOptions) -> list[Column]:
    """The columns that --env names, or else the one that holds most of the environments."""
    if options.env and all(table.find(name) for name in options.env):
        return list(map(table.column, dict.fromkeys(options.env)))
    found = [(index.locate(column.labels().categories) != -1).sum() for column in table.columns]
    if not max(found):
        raise InputError(
            f"No column of {table.name} holds environments of the records, such as "
            f"{listed(index.names, 3)}. Its columns are {listed(table.header, 12)}; environments "
            "belong in rows."
        )
    rivals = [column for column, n in zip(table.columns, found, strict=True) if 2 * n > max(found)]
    rivals = [column for column in rivals if not is_unnamed(column.name)] or rivals
    if len(rivals) > 1:
        raise InputError(
            f"The columns {listed(column.name for column in rivals)} of {table.name} all hold "
            f"names of environments. Name the right one as in the records: {listed(options.env)}."
        )
    return rivals


def _environments(
    keys: list[Column], variables: Variables, index: NameIndex
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that describe an environment, and its name in each."""
    table, notes = variables.table, variables.notes
    names = np.array(variables.environments(keys), object)
    named = np.array([isinstance(name, str) and not looks_like_summary(name) for name in names])
    rows, names = np.flatnonzero(named), names[named]
    others = list(map(table.place, np.flatnonzero(~named).tolist()))
    notes.drop("rows", "no environment is named", len(others), others)
    positions = index.match(names, table.name, "environments", notes)
    if (positions < 0).all():
        raise InputError(
            f"No environment in {table.name} ({listed(names, 3)}) has records "
            f"({listed(index.names, 3)}). {index.near_miss(names)}".strip()
        )
    if hint := index.near_miss(names[positions < 0]):
        notes.warn(hint)
    names[positions >= 0] = index.names[positions[positions >= 0]]
    for row in np.flatnonzero(pd.Index(names).duplicated())[:1]:
        raise InputError(
            f"{table.place(rows[row])}: a second row for {names[row]!r}. Give one row per "
            "environment, with a column for each covariate and period."
        )
    return rows, names


def _read_numbers(columns: list[Column], variables: Variables) -> pd.DataFrame:
    table, notes = variables.table, variables.notes
    numbers, texts = {}, []
    for column in columns:
        n_numbers, n_texts = variables.reader.count(column)
        if n_texts > n_numbers:
            texts.append(column.name)
        elif not is_unnamed(column.name):
            numbers[column.name] = variables.measurements.read(table.column(column.name))
        elif n_numbers and column is not table.columns[0]:
            notes.warn(f"{table.name} has a column of numbers without a name; it was not used.")
    variables.measurements.report()
    notes.drop("covariates", "text; code a factor as columns of 0 and 1", len(texts), texts)
    return pd.DataFrame(numbers, index=range(table.n_rows))


def _completed(covariates: pd.DataFrame, table: Table, notes: Notes) -> pd.DataFrame:
    useless = covariates.columns[covariates.nunique() < 2]
    notes.drop("covariates", "constant or empty", len(useless), useless)
    covariates = covariates.drop(columns=useless)
    if covariates.empty:
        raise InputError(
            f"{table.name} has no column of numbers that differ between environments; its columns "
            f"are {listed(table.header, 12)}."
        )
    blank = covariates.index[covariates.isna().all(axis=1)]
    notes.drop("environments", f"no covariate has a value in {table.name}", len(blank), blank)
    covariates = covariates.drop(index=blank)
    if n_missing := int(covariates.isna().to_numpy().sum()):
        notes.warn(
            f"{table.name}: missing covariates took their column's median ({n_missing:,} in "
            f"{listed(covariates.columns[covariates.isna().any()])})."
        )
    return covariates.fillna(covariates.median())
