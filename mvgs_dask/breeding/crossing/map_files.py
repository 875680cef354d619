"""Reading a genetic map: a table of markers, chromosomes and cM, or PLINK's .map or .bim."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.names import NameIndex
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.writer import known_centimorgans
from mvgs_storage.tables.cell_text import folded, listed, looks_missing
from mvgs_storage.tables.column_roles import Role, choose_columns, plain_name, report_columns
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.reading import read_table

LEAST_CM, MOST_CM = 10, 5000  # of a map's longest chromosome, if its unit is the centimorgan
_CODE_FOR_MISSING = -9  # and below; an interpolated map may start a little before 0
_NOWHERE = frozenset({"0", "u", "un", "unk", "unknown", "unmapped", "unplaced"})
_CM = r"((genetic|map)?(pos(ition)?|dist(ance)?)?(in)?)(cm|centimorgans?)(pos(ition)?)?"
_ROLES = (
    Role("markers", (r"(marker|snp|locus)(name|id)?", r"id|name|rs")),
    Role("chromosomes", (r"chr(om(osome)?)?", r"linkagegroup|lg")),
    Role("cM", (_CM, r"(genetic|map)?pos(ition)?")),
)
_ADVICE = "Name the columns marker, chromosome and cM."


def read_map(
    source: Any, ids: pd.Series, notes: Notes, memory: int | None
) -> tuple[pd.DataFrame, str]:
    """`chromosome` and `cM`, indexed by the positions in `ids` that have both; the map's name."""
    expected = ("marker", "chromosome", "cM")
    table = read_table(source, expected=expected, notes=notes, memory=memory, is_header=_is_header)
    index = NameIndex(ids)
    names, chromosomes, positions = _columns(table, index, notes)
    rows = pd.DataFrame(
        {
            "name": np.asarray(names.labels(), object),
            "chromosome": plain_chromosomes(chromosomes.labels()),
            "cM": NumberReader(table, notes).read(positions),
        }
    )
    if not table.has_header and names is table.columns[1] and rows["cM"].any():  # PLINK
        bases = NumberReader(table, notes).read(table.columns[3])
        rows["cM"] = known_centimorgans(rows.assign(centimorgans=rows["cM"], position=bases))
    rows = rows.dropna()
    rows["marker"] = index.match(rows["name"].tolist(), table.name, "markers", notes)
    used = rows[rows["marker"] >= 0].drop_duplicates(["marker", "chromosome", "cM"])
    if used.empty:
        raise InputError(
            f"{table.name} places none of the fit's markers, such as {listed(ids, 3)}. It has "
            f"{listed(names.labels().categories, 3)}. {index.near_miss(rows['name'])}".strip()
        )
    if len(twice := used.index[used["marker"].duplicated()]):
        raise InputError(
            f"{table.place(twice[0])}: the marker {names.text(twice[0])!r} has another place "
            "earlier in the map. Keep one."
        )
    unit = _unit(rows["cM"], table, positions, notes)
    return used.set_index("marker").assign(cM=lambda own: unit * own["cM"]), table.name


def plain_chromosomes(names: Any) -> np.ndarray:
    """One spelling for Chr01 and 1; None where the name says that the marker has no place."""

    def plain(name: str) -> str | None:
        name = re.sub(r"^(chr(om(osome)?)?[ _]?)?(0+(?=\d))?", "", folded(name))
        return None if looks_missing(name) or name in _NOWHERE else name

    codes, distinct = pd.factorize(np.asarray(names, object))
    return np.array([*map(plain, distinct), None], object)[codes]


def _is_header(cells: list[str]) -> bool | None:
    return any(role.fits(cell) for role in _ROLES for cell in cells) or None


def _columns(table: Table, index: NameIndex, notes: Notes) -> list[Column]:
    """Of the markers, the chromosomes and the positions."""
    if table.has_header:
        return list(choose_columns(table, _ROLES, notes, _ADVICE).values())
    columns = table.columns
    found = [np.count_nonzero(index.locate(c.labels().categories) >= 0) for c in columns[:2]]
    if len(columns) in (4, 6) and found[1] > found[0]:  # PLINK
        chosen = [columns[1], columns[0], columns[2]]
    elif len(columns) == 3 and found[0] > found[1]:
        chosen = columns
    else:
        raise InputError(
            f"{table.name} has no header, and is not PLINK's .map or .bim of the fit's markers, "
            f"such as {listed(index.names, 3)}. {_ADVICE}"
        )
    report_columns(table, {role.name: c for role, c in zip(_ROLES, chosen, strict=True)}, notes)
    return chosen


def _unit(values: pd.Series, table: Table, column: Column, notes: Notes) -> int:
    """The cM in one unit of the positions, which are refused if they are no genetic distances."""
    without = "or leave --map out, and linkage is taken from the genotypes."
    if values.min() <= _CODE_FOR_MISSING:
        raise InputError(
            f"{table.place(values.idxmin())}: the position {column.text(values.idxmin())} cM is "
            "negative. Leave it empty if the marker has no place."
        )
    if (last := values.max()) > MOST_CM:
        raise InputError(
            f"{table.place(values.idxmax())}: {last:,.0f} cM is longer than any chromosome. If "
            f"these are base pairs, give a map in centimorgans, {without}"
        )
    if last == values.min():
        raise InputError(
            f"{table.name} has every marker at {last:g} cM, so it holds no distances. Give another "
            f"map, {without}"
        )
    if last >= LEAST_CM:
        return 1
    if re.fullmatch(_CM, plain_name(column.name)):
        raise InputError(
            f"{table.name}: no position is past {last:g} cM, which is shorter than any chromosome. "
            f"If these are morgans, rename the column {column.name!r} to pos."
        )
    notes.inform(f"{table.name}: no position is past {last:g}, so they are taken as morgans.")
    return 100
