"""What --fixed-marker and a file of --marker-weights add to a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.usable_records import Records
from mvgs_dask.relationships.additive import Additive, WeightedAdditive
from mvgs_dask.relationships.relationship import Relationship, marker_effect_name
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.tables.cell_text import listed, looks_numeric
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.reading import read_table

_MOST_FIXED = 100


def with_fixed_markers(records: Records, first: Relationship, names: tuple[str, ...]) -> Records:
    """The records with each marker's dosage as a covariate, which `first` counts in its values."""
    if (panel := first.panel) is None:
        raise InputError("--fixed-marker needs the lines' own genotypes, and the additive kernel.")
    if len(names := tuple(dict.fromkeys(names))) > _MOST_FIXED:
        raise InputError(f"--fixed-marker takes at most {_MOST_FIXED} markers, not {len(names):,}.")
    ids = panel.store.markers["id"].to_numpy()
    rows, fixed = NameIndex(ids).locate(names), records.fixed or FixedModel((), {}, {})
    for name, row in zip(names, rows, strict=True):
        if row < 0:
            raise InputError(
                f"The genotypes have no marker {name!r}.{suggestion(name, ids[:50_000])}"
            )
        if not panel.source.variances[row] > 0:
            raise InputError(f"--fixed-marker {name}: all lines have the same calls there.")
    first.fixed_markers = rows
    for name, dosages in zip(ids[rows], first.gene_dosages(rows).T, strict=True):
        fixed = fixed.with_covariate(marker_effect_name(name), dosages[records.line])
    return replace(records, fixed=fixed)


def weighted(first: Relationship, source: Any, notes: Notes) -> WeightedAdditive:
    """With the weights of a table: a marker, and its variance relative to the others'."""
    if not isinstance(first, Additive) or first.markers is None:
        raise InputError("A table of --marker-weights needs the additive kernel, and no pedigree.")
    table = read_table(source, expected=("marker", "weight"), notes=notes, is_header=_is_header)
    column = table.find("weight") or table.columns[-1]
    if len(table.columns) < 2 or (len(table.columns) > 2 and not table.find("weight")):
        raise InputError(
            f"{table.name} needs the columns marker and weight; it has {listed(table.header)}."
        )
    names = np.asarray((table.find("marker") or table.columns[0]).labels(), object)
    given, ids = (
        NumberReader(table, notes).read(column),
        first.markers.store.markers["id"].to_numpy(),
    )
    rows = NameIndex(ids).locate(names)
    for row in np.flatnonzero(rows < 0)[:1].tolist():
        raise InputError(f"{table.place(row)}: the genotypes have no marker {names[row]!r}.")
    for row in np.flatnonzero(~(given >= 0))[:1].tolist():
        raise InputError(
            f"{table.place(row)}: the weight must be 0 or more, not {column.text(row)!r}."
        )
    for row in np.flatnonzero(pd.Index(rows).duplicated())[:1].tolist():
        raise InputError(f"{table.place(row)}: {names[row]!r} has a weight already.")
    weights = np.ones(len(ids))
    weights[rows] = given
    if not weights @ first.markers.source.variances > 0:
        raise InputError(f"{table.name} gives a weight of 0 to every marker that varies.")
    if len(rows) < len(ids):
        notes.inform(
            f"The {len(ids) - len(rows):,} markers that {table.name} lacks have a weight of 1."
        )
    return WeightedAdditive(first.markers, weights)


def _is_header(cells: list[str]) -> bool | None:
    if {"marker", "weight"} & {cell.casefold() for cell in cells}:
        return True
    return False if looks_numeric(cells[-1]) else None
