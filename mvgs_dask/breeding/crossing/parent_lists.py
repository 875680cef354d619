"""The lines that are offered as parents, and their sexes."""

import re
from itertools import compress
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.design.column_names import names_lines
from mvgs_dask.design.line_column import find_line_column
from mvgs_dask.design.names import NameIndex
from mvgs_dask.pedigree.vital_records import FEMALE, MALE, SEX, stated_sexes
from mvgs_dask.prediction.known_lines import rows_of
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.tables.cell_text import listed, looks_missing
from mvgs_storage.tables.column_roles import Role, plain_name, report_columns
from mvgs_storage.tables.reading import read_table

_PARENTS = re.compile(r"(parent|candidate)s?(id|name|line)?")
_SEXES = Role("sexes", (SEX.pattern,), required=False)
_GIVE_SEXES = "Give --parents a table with the columns id and sex (M or F)."


def offered_parents(
    model: xr.Dataset, lines: np.ndarray, wanted: Any, notes: Notes, memory: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The ascending positions in `lines` of the `wanted` (None: all), and their sexes.

    `wanted` is a list of names, or a table such as that of `select`. A sex comes from that table,
    or else from the model's pedigree; 0 is unknown.
    """
    positions, sexes = np.arange(len(lines)), np.zeros(len(lines), np.int8)
    if wanted is not None:
        index = NameIndex(lines)
        if isinstance(wanted, str | PathLike) or getattr(wanted, "ndim", 1) == 2:
            names, sexes, source = _read_list(wanted, index, notes, memory)
        else:
            names, source = [str(name) for name in wanted], "--parents"
            sexes = np.zeros(len(names), np.int8)
        if "genotyped" in model:  # single-step ranks the others too
            lacking = np.isin(names, model["line"].to_numpy()) & ~np.isin(names, lines)
            if lacking.any() and not lacking.all():
                notes.drop(
                    "parents", "no genotypes", int(lacking.sum()), list(compress(names, lacking))
                )
                names, sexes = list(compress(names, ~lacking)), sexes[~lacking]
        positions, first = np.unique(_located(names, index, source, notes), return_index=True)
        sexes = sexes[first]
    if "sex" in model:
        rows = rows_of(model, lines[positions])
        sexes = np.where((sexes == 0) & (rows >= 0), model["sex"].to_numpy()[rows], sexes)
    return positions, sexes


def can_be_mated(names: np.ndarray, sexes: np.ndarray, notes: Notes) -> np.ndarray:
    """Which animals to consider: those of known sex, unless they make no pair."""
    known, has_both = sexes != 0, {MALE, FEMALE} <= {*sexes.tolist()}
    if known.all() and not has_both:
        raise InputError(
            f"All {len(names):,} parents are {'male' if sexes[0] == MALE else 'female'}, so they "
            "make no cross. Offer both sexes, in GENOTYPES and in --parents."
        )
    if not known.all():
        fate = "They were left out." if has_both else "A pair with one of them may be of one sex."
        notes.warn(
            f"The sex of {np.count_nonzero(~known):,} of the {len(names):,} parents is unknown "
            f"({listed(names[~known], 3)}). {fate} {_GIVE_SEXES}"
        )
    return known if has_both else np.ones(len(names), bool)


def _read_list(
    source: Any, index: NameIndex, notes: Notes, memory: int | None
) -> tuple[list[str], np.ndarray, str]:
    """The names and sexes of a table's rows, and the table's name."""

    def is_header(cells: list[str]) -> bool | None:
        if any(names_lines(cell) or _PARENTS.fullmatch(plain_name(cell)) for cell in cells):
            return True
        is_data = len(cells) == 1 or (index.locate(cells) >= 0).any()
        return False if is_data else None

    table = read_table(source, notes=notes, memory=memory, is_header=is_header, may_be_list=True)
    column = table.columns[0] if len(table.columns) == 1 else table.find("id")
    column = column or find_line_column(table, table.columns, index, notes, "by naming it id")
    taken, sexes = {"parents": column}, np.zeros(table.n_rows, np.int8)
    if (stated := _SEXES.find(table, "Keep one.")) is not None:
        taken["sexes"] = stated
        sexes = stated_sexes(stated.labels(), np.full((table.n_rows, 2), -1))
        for row in np.flatnonzero(sexes == 0).tolist():
            if not looks_missing(stated.text(row)):
                raise InputError(
                    f"{table.place(row)}: the sex {stated.text(row)!r} is not M or F. Leave it "
                    "empty if it is unknown."
                )
    report_columns(table, taken, notes)
    names = np.asarray(column.labels(), object)
    filled = np.array([not looks_missing(name) for name in names], bool)
    return names[filled].tolist(), sexes[filled], table.name


def _located(names: list[str], index: NameIndex, source: str, notes: Notes) -> np.ndarray:
    if not names:
        raise InputError(f"{source} names no parent.")
    positions = index.match(names, source, "genotyped lines", notes)
    if unknown := [name for name, at in zip(names, positions, strict=True) if at < 0]:
        is_first_alone = unknown == names[:1] and source != "--parents"
        raise InputError(
            f"{source} names parents that have no genotypes: {listed(unknown)}."
            + suggestion(unknown[0], index.names)
            + (" If that is a header, write id in its place." if is_first_alone else "")
        )
    return positions
