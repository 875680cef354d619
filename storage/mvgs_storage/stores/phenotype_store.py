"""Phenotype stores: a table's cells in a checksummed Zarr store, one variable per column.

Cells are kept as written, since only a fit tells names from numbers, so a store gives the same
fit as its table. A column of numbers is also there as floats, for other programs.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import parse_size, require
from mvgs_storage.files.atomic import check_target, staged_store
from mvgs_storage.files.folders import Location, folder_at
from mvgs_storage.stores.datasets import chunk_length, read_array, write_array
from mvgs_storage.stores.integrity import read_root, write_root
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.measurements import Measurements
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.reading import STACK_SHEETS, Request, Sieve, collect, read_table, stacked
from mvgs_storage.tables.text_blocks import Batch

_KIND = "phenotypes"
_ROW_NUMBERS = "source_row"
_AS_WRITTEN = "_as_written"
_RESERVED = {"record", "zarr.json", _ROW_NUMBERS}


def import_phenotypes(
    source: str | os.PathLike[str] | pd.DataFrame,
    out: Location,
    *,
    missing: Iterable[str | float] | str | float = (),
    decimal: Literal[".", ","] | None = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a table of trial records to a store, which `fit` takes in place of the table.

    Parameters
    ----------
    source
        A text, xlsx or Parquet file, or a DataFrame.
    out
        The folder or URL of the store. It appears whole or not at all.
    missing
        Further codes for a missing value, such as "weight=0" for one column. The store remembers
        them for every fit.
    decimal
        The decimal mark, where the numbers leave it in doubt. The store remembers it too.
    sheet
        The sheet of a workbook. Several are stacked, with their names in a column `sheet`;
        "*" stands for all.
    encoding
        Of a text file that is not UTF-8, such as "cp1252".
    memory
        A cap on peak memory, in bytes or such as "2GB".
    overwrite
        Whether to replace a phenotype store at `out`.

    Raises
    ------
    InputError
        If the table cannot be read, or `out` is taken.

    Examples
    --------
    >>> import_phenotypes("trials.xlsx", "trials.zarr", sheet=["2023", "2024"], missing=-1)
    >>> fit("lines.zarr", "trials.zarr", env=["site", "sheet"])
    """
    check_target(out, overwrite=overwrite, kind=_KIND)
    cap = None if memory is None else parse_size(memory)
    notes = Notes()
    table = open_table(source, sheet=sheet, notes=notes, memory=cap)
    require(40 * table.n_rows, cap, f"Importing {table.name}")
    codes = [missing] if isinstance(missing, str | int | float) else missing
    reader = NumberReader(table, notes, map(str, codes), decimal)
    measurements = Measurements(table, reader, notes)
    with staged_store(out, overwrite=overwrite, kind=_KIND) as folder:
        arrays = {}

        def write(name: str, values: Any, meaning: str) -> None:
            arrays[name] = write_array(folder, name, ("record",), values, {"long_name": meaning})

        write(_ROW_NUMBERS, table.row_numbers, f"The record's {table.row_word} in the source")
        variables = []
        for column, name in zip(table.columns, _variable_names(table.header), strict=True):
            if (numbers := _numbers(column, reader, measurements)) is not None:
                write(name, numbers, column.name)
                name += _AS_WRITTEN
            write(name, _Cells(column), column.name)
            variables.append(name)
        measurements.report()
        attributes: dict[str, Any] = {
            "source": table.name,
            "columns": table.header,
            "variables": variables,
            "row_word": table.row_word,
            "separator": table.separator,
            "titles": table.titles[-1:],  # the last may declare the columns' types
            "missing": sorted(reader.codes.entries),
            "decimal": decimal or table.decimal,
        }
        if table.header_parts:
            attributes["header_parts"] = table.header_parts
        if table.sheets is not None:
            sizes = np.bincount(table.sheets.codes).tolist()
            attributes["sheets"] = list(zip(table.sheets.categories, sizes, strict=True))
        write_root(folder, _KIND, attributes, arrays)


def open_table(
    source: Any,
    *,
    expected: Collection[str] = (),
    only: Collection[str] | None = None,
    memory: int | None = None,
    sieve: Sieve | None = None,
    **reading: Any,
) -> Table:
    """The table in a phenotype store, or else as `read_table` reads it with these keywords.

    A caller that passes `sheet`, if only None, has the option --sheet, and messages advise it.
    """
    if "sheet" in reading:
        reading["sheet_advice"] = STACK_SHEETS
    if isinstance(source, str | os.PathLike) and (
        "://" in str(source) or os.path.isfile(os.path.join(source, "zarr.json"))
    ):
        return open_phenotypes(source, Request.of(source, expected, only, memory, sieve))
    return read_table(source, expected=expected, only=only, memory=memory, sieve=sieve, **reading)


def open_tables(source: Any, needed: Collection[str], **keywords: Any) -> Table:
    """As `open_table`; a list of tables, each with the columns `needed`, is stacked by name."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    tables = {}
    for number, own in enumerate(sources, 1):
        name = str(own) if isinstance(own, str | os.PathLike) else f"table {number}"
        if name in tables:
            raise InputError(f"{name} is given twice, so its records would count twice.")
        tables[name] = open_table(own, **keywords)
    if len(tables) == 1:
        return tables.popitem()[1]
    if not tables:
        raise InputError("The list of tables of records is empty.")
    headers = {name: {c.casefold(): c for c in table.header} for name, table in tables.items()}
    for (name, own), (other, theirs) in permutations(headers.items(), 2):
        lacking, beyond = (
            [a[key] for key in a if key not in b] for a, b in ((theirs, own), (own, theirs))
        )
        if lacking and (beyond or {key.casefold() for key in needed} & theirs.keys() - own.keys()):
            raise InputError(
                f"The tables' columns disagree: {name} lacks {listed(lacking)}, which {other} has"
                + (f", and has {listed(beyond)}" if beyond else "")
                + ". Name the same column alike in each, or add it empty."
            )
    return stacked(tables, " + ".join(tables), keywords["notes"], "table")


def open_phenotypes(source: Any, request: Request) -> Table:
    folder = folder_at(source)
    root = read_root(folder, _KIND)
    attributes = root["attributes"]
    row_numbers = read_array(folder, root, _ROW_NUMBERS)
    header, variables, n_rows = attributes["columns"], attributes["variables"], len(row_numbers)
    request = replace(request, name=f"{source} (from {attributes['source']})")
    kept, step = request.kept(header, n_rows), min(chunk_length(root, own) for own in variables)

    def batches() -> Iterator[Batch]:
        """With the rows' positions in place of their numbers."""
        for start in range(0, n_rows, step):
            rows = slice(start, min(start + step, n_rows))
            cells: list[Any] = [None] * len(header)
            for at in kept:
                values = read_array(folder, root, variables[at], rows)
                kind = pa.string() if values.dtype.kind == "O" else None
                cells[at] = pa.array(values, kind, from_pandas=True)
            yield np.arange(rows.start, rows.stop), cells

    details = {key: attributes[key] for key in ("row_word", "separator", "titles", "decimal")}
    table, sheets = collect(header, batches(), request, n_rows, **details), None
    if sizes := attributes.get("sheets"):
        codes = np.repeat(np.arange(len(sizes)), [size for _, size in sizes])
        sheets = pd.Categorical.from_codes(codes[table.row_numbers], [title for title, _ in sizes])
    return replace(
        table,
        row_numbers=row_numbers[table.row_numbers],
        missing=tuple(attributes["missing"]),
        sheets=sheets,
        header_parts=attributes.get("header_parts", {}),
    )


def _variable_names(header: list[str]) -> Iterator[str]:
    """The columns' names, where every file system can hold them and tell them apart."""
    taken = set(_RESERVED)
    for position, name in enumerate(header, 1):
        name = re.sub(r"[^\w .()%+-]", "_", name, flags=re.ASCII)[:100].strip("._ ")
        name = name or f"column_{position}"
        while not taken.isdisjoint(spellings := {name.lower(), name.lower() + _AS_WRITTEN}):
            name += f"_{position}"
        taken |= spellings
        yield name


def _numbers(column: Column, reader: NumberReader, measurements: Measurements) -> np.ndarray | None:
    numbers, texts = reader.count(column)
    if texts or not numbers:
        return None
    try:
        return measurements.read(column)
    except InputError:  # a fit says why, if it uses the column
        return None


class _Cells:
    """A column as `write_array` takes it, a slice at a time."""

    def __init__(self, column: Column) -> None:
        self._cells = column.cells
        if pa.types.is_integer(column.cells.type) and column.cells.null_count:
            self._cells = column.cells.cast(pa.string()).fill_null("")  # floats lose long IDs
        self.shape = (len(self._cells),)
        self.dtype = self[:0].dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._cells[rows].to_numpy()
