"""The lines that are offered as parents, their sexes, and the crosses that are planned."""

import re
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.design.column_names import names_lines
from mvgs_dask.design.line_column import find_line_column
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.ungenotyped import effect_name
from mvgs_dask.pedigree.vital_records import FEMALE, MALE, SEX, stated_sexes
from mvgs_dask.prediction.known_lines import rows_of
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.tables.cell_text import listed, looks_missing
from mvgs_storage.tables.column_roles import Role, plain_name, report_columns
from mvgs_storage.tables.reading import read_table

_PARENTS = re.compile(r"(parent|candidate|male|female|sire|dam|bull|cow)s?(id|name|line)?")
_SEXES = Role("sexes", (SEX.pattern,), required=False)
_SIDES = (
    Role("first parents", ("p(arent)?1", "(male|sire|father|bull)(parent|id)?"), required=False),
    Role("second parents", ("p(arent)?2", "(female|dam|mother|cow)(parent|id)?"), required=False),
)
_GIVE_SEXES = "Give --parents a table with the columns id and sex (M or F)."


@dataclass(frozen=True)
class Offer:
    """The parents to consider."""

    names: np.ndarray
    sexes: np.ndarray  # 0 is unknown
    lines: np.ndarray  # ascending positions among the genotypes, then -1 for those without
    rows: np.ndarray  # in the model's pedigree, or -1
    planned: np.ndarray | None = None  # crosses x 2 parents

    def only(self, kept: np.ndarray) -> "Offer":
        planned = self.planned
        if planned is not None:
            planned = (np.cumsum(kept) - 1)[planned[kept[planned].all(axis=1)]]
        own = (self.names, self.sexes, self.lines, self.rows)
        names, sexes, lines, rows = (values[kept] for values in own)
        if len(names) < 2 and planned is None:
            only = f"only {listed(names)}" if len(names) else "none"
            raise InputError(f"A cross needs two parents, and there is {only}.")
        return Offer(names, sexes, lines, rows, planned)


def offered_parents(
    model: xr.Dataset,
    genotyped: np.ndarray,
    lists: dict[str, Any],
    notes: Notes,
    memory: int | None,
) -> Offer:
    """Those in `lists` (parents; or females and males; or crosses), or else all.

    A sex comes from the lists, or else from the model's pedigree.
    """
    known, has_pedigree = genotyped, "parent_rows" in model
    if has_pedigree and (lists or not len(genotyped)):
        others = pd.Index(model["line"].to_numpy(), object).difference(genotyped, sort=False)
        known = np.concatenate([genotyped, others.to_numpy()])
    lacking = "are in neither the pedigree nor GENOTYPES" if has_pedigree else "have no genotypes"
    sexes, wanted = np.zeros(len(known), np.int8), np.full(len(known), not lists)
    index, planned = NameIndex(known), None
    for role, given in lists.items():
        read = _read_crosses if role == "crosses" else _read_list
        names, stated, source = read(given, index, f"--{role}", notes, memory)
        if role != "crosses":  # `select` also ranks checks that have only records
            names, stated = _without_ungenotyped(model, index, names, stated, notes)
        positions = _located(names, index, source, lacking, notes, role != "crosses")
        if sex := {"females": FEMALE, "males": MALE}.get(role):
            stated[:] = sex
            if (both := wanted[positions]).any():
                raise InputError(f"--females and --males both name {listed(names[both])}.")
        sexes[positions[::-1]], wanted[positions] = stated[::-1], True
        if role == "crosses":
            planned = positions.reshape(2, -1).T
            first = np.unique(np.sort(planned), axis=0, return_index=True)[1]
            notes.drop("crosses", "listed twice", len(planned) - len(first))
            planned = planned[np.sort(first)]
    rows, lines = np.full(len(known), -1), np.arange(len(known))
    if has_pedigree:
        rows[wanted] = rows_of(model, known[wanted])
    if "sex" in model:
        recorded = np.append(model["sex"].to_numpy(), 0)[rows]
        if (differs := (sexes * recorded > 0) & (sexes != recorded)).any():
            notes.warn(f"The pedigree gives {listed(known[differs])} the other sex.")
        sexes = np.where(sexes == 0, recorded, sexes)
    lines[len(genotyped) :] = -1
    return Offer(known, sexes, lines, rows, planned).only(wanted)


def that_can_be_mated(offer: Offer, notes: Notes) -> Offer:
    """The animals of known sex, unless they make no pair. A plan keeps all of its own."""
    names, sexes = offer.names, offer.sexes
    if offer.planned is not None:
        first, second = sexes[offer.planned].T
        if len(wrong := names[offer.planned[(first == second) & (first != 0)]]):
            pairs = [" x ".join(pair) for pair in wrong]
            raise InputError(f"--crosses pairs parents of one sex: {listed(pairs)}.")
        return offer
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
    return offer.only(known) if has_both else offer


def _is_table(given: Any) -> bool:
    return isinstance(given, str | PathLike) or getattr(given, "ndim", 1) == 2


def _read_list(
    source: Any, index: NameIndex, flag: str, notes: Notes, memory: int | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The names and sexes in a list or a table's rows, and what to call it."""
    if not _is_table(source):
        names = np.array([str(name) for name in source], object)
        return names, np.zeros(len(names), np.int8), flag

    def is_header(cells: list[str]) -> bool | None:
        if any(names_lines(cell) or _PARENTS.fullmatch(plain_name(cell)) for cell in cells):
            return True
        is_data = len(cells) == 1 or (index.locate(cells) >= 0).any()
        return False if is_data else None

    table = read_table(source, notes=notes, memory=memory, is_header=is_header, may_be_list=True)
    column = table.columns[0] if len(table.columns) == 1 else table.find("id")
    column = column or find_line_column(table, table.columns, index, notes, "by naming it id")
    taken, sexes = {flag[2:]: column}, np.zeros(table.n_rows, np.int8)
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
    return names[filled], sexes[filled], table.name


def _read_crosses(
    source: Any, index: NameIndex, flag: str, notes: Notes, memory: int | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """As `_read_list`: all the first parents, and then all the second."""
    if not _is_table(source):
        source = pd.DataFrame(list(source)).rename(columns={0: "parent_1", 1: "parent_2"})

    def is_header(cells: list[str]) -> bool | None:
        if any(_SIDES[0].fits(cell) for cell in cells):
            return True
        return False if (index.locate(cells) >= 0).any() else None

    table = read_table(source, notes=notes, memory=memory, is_header=is_header)
    columns = [column for side in _SIDES if (column := side.find(table, "Keep one.")) is not None]
    if len(columns := columns if len(columns) == 2 else table.columns) != 2:
        raise InputError(f"{table.name}: {flag} needs the columns parent_1 and parent_2.")
    report_columns(table, {"first parents": columns[0], "second parents": columns[1]}, notes)
    names = np.concatenate([np.asarray(column.labels(), object) for column in columns])
    for place in (place for place, name in enumerate(names) if looks_missing(name)):
        raise InputError(f"{table.place(place % table.n_rows)}: the cross lacks a parent.")
    return names, np.zeros(len(names), np.int8), table.name


def _without_ungenotyped(
    model: xr.Dataset, index: NameIndex, names: np.ndarray, sexes: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """A list, less the lines that had no genotypes in the fit and still have none."""
    effects = set(model["effect_name"].to_numpy())
    left_out = np.array([effect_name(name) in effects for name in names], bool)
    left_out &= ~np.isin(names, index.names)
    notes.drop("parents", "no genotypes", int(left_out.sum()), names[left_out])
    return names[~left_out], sexes[~left_out]


def _located(
    names: np.ndarray, index: NameIndex, source: str, lacking: str, notes: Notes, is_list: bool
) -> np.ndarray:
    if not len(names):
        raise InputError(f"{source} names no parent.")
    codes, distinct = pd.factorize(names)
    positions = index.match(list(distinct), source, "lines that can be crossed", notes)
    if unknown := list(distinct[positions < 0]):
        is_first_alone = is_list and unknown == [names[0]] and not source.startswith("--")
        raise InputError(
            f"{source} names parents that {lacking}: {listed(unknown)}."
            + suggestion(unknown[0], index.names)
            + (" If that is a header, write id in its place." if is_first_alone else "")
        )
    return positions[codes]
