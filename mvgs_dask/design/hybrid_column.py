"""Records of hybrids: the columns of the two parents become one column of lines."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.reshaping import Shaped
from mvgs_dask.design.screening import Screen
from mvgs_dask.design.variables import Variables
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.columns import Column
from mvgs_storage.tables.missing_codes import MissingCodes
from mvgs_storage.tables.numbers import NumberReader

_JOINT = " x "


def with_hybrid_column(
    shaped: Shaped, genotyped: NameIndex | None, notes: Notes
) -> tuple[Shaped, pd.DataFrame]:
    """The table with lines named like 'B73 x Mo17', and by those names the `female` and `male`.

    Parents are spelt as in the genotypes. A row that lacks a parent has no line.
    """
    table, options = shaped.table, shaped.options
    columns = [table.column(getattr(options, side), f"--{side}") for side in ("female", "male")]
    if columns[0] is columns[1]:
        raise InputError(f"The column {columns[0].name!r} cannot serve both --female and --male.")
    screen = Screen(table, np.zeros((table.n_rows, 1)), notes)
    for column in columns:
        screen.require_repeated(column)
    # Read as one column, so that a parent has one spelling on both sides.
    cells = pa.chunked_array([_as_text(column) for column in columns], pa.string())
    both = Column(_JOINT.join(column.name for column in columns), cells)
    codes = MissingCodes.of((*options.missing, *table.missing)).beside_traits()
    own = [f"{both.name}={code}" for column in columns for code in codes.in_column(column.name)]
    reader = NumberReader(table, notes, own, options.decimal)
    labels = Variables(table, reader, notes).names(both)
    names = labels.categories.to_numpy(object, copy=True)
    if genotyped is not None:
        positions = genotyped.match(names, table.name, "genotyped lines", notes)
        names[positions >= 0] = genotyped.names.to_numpy(object)[positions[positions >= 0]]
    female, male = labels.codes.astype(np.int64).reshape(2, -1)
    complete = (female >= 0) & (male >= 0)
    if not complete.any():
        raise InputError(f"No row of {table.name} names both a female and a male parent.")
    hybrid = np.full(table.n_rows, -1)
    hybrid[complete], pairs = pd.factorize((female * len(names) + male)[complete])
    females, males = names[pairs // len(names)], names[pairs % len(names)]
    hybrids = females + _JOINT + males
    parents = pd.DataFrame({"female": females, "male": males}, hybrids).drop_duplicates()
    if not parents.index.is_unique:
        raise InputError(
            f"{table.name}: different pairs of parents get the one name "
            f"{parents.index[parents.index.duplicated()][0]!r}. Take {_JOINT!r} out of their names."
        )
    name = both.name
    while table.find(name):
        name += " (hybrid)"
    line = Column(name, pa.chunked_array([pa.array(hybrids, pa.string())])).take(hybrid)
    table = replace(table, columns=[*table.columns, line])
    return replace(shaped, table=table, options=replace(options, id=name)), parents


def _as_text(column: Column) -> pa.Array:
    labels = column.labels()
    return pa.array(labels.categories.to_numpy(object), pa.string()).take(labels.codes)
