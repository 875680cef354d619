"""Where a pedigree file has its individuals and parents, and whether it has a header."""

import os
import re
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import MISSING_WORDS, listed
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.delimited import find_separator, split_lines
from mvgs_storage.tables.layout import Layout, is_comment
from mvgs_storage.tables.reading import read_table
from mvgs_storage.tables.text import ONE_SHEET, DelimitedText, open_text, table_format
from mvgs_storage.tables.text_blocks import text_batches

_UNKNOWN = re.compile(
    "|".join([r"0+([.,]0+)?|\*|unk|unknown|missing", *map(re.escape, sorted(MISSING_WORDS))]),
    re.IGNORECASE,
)
_SUFFIX = r"(id|name|no|code)?"
_INDIVIDUAL = re.compile(
    rf"(i?id|ind|indiv|individual|animal|anim|tree|plant|clone|line|genotype|progeny|self){_SUFFIX}"
)
_SIRE = re.compile(rf"(sire|father|dad|pat|pid|male|maleparent|parent2|par2|p2){_SUFFIX}")
_DAM = re.compile(rf"(dam|mother|mum|mom|mat|mid|female|femaleparent|parent1|par1|p1){_SUFFIX}")
_BIRTH = re.compile(r"born|birth|b?year|yob|birthyear|yearofbirth|birthdate|dob|cohort|generation")
_NUMBERED_COLUMNS = re.compile(r"(?P<word>v|x|col|column)1 (?P=word)2 (?P=word)3")
_LINES_JUDGED = 200


def open_pedigree(source: Any, notes: Notes, memory: int | None) -> Table:
    """The table with every individual among its rows, also if the first row is no header."""
    is_file = isinstance(source, str | os.PathLike) and os.path.isfile(source)
    if is_file and table_format(source) == "text" and (table := _without_header(source)):
        return table
    table = read_table(source, notes=notes, memory=memory, sheet_advice=ONE_SHEET)
    if isinstance(source, pd.DataFrame):
        table = replace(table, name="The pedigree")
    if len(table.header) < 3:
        raise InputError(
            f"{table.name} has only the columns {listed(table.header)}; a pedigree needs three: "
            "the individual, then its two parents."
        )
    if is_file and not _is_header(table.header):
        cells = [column.labels().categories for column in table.columns[:3]]
        is_known = any(name in known for name in table.header[:3] for known in cells if name)
        if is_known or _is_individual(table.header):
            raise InputError(
                f"{table.name} needs a header in its first row, such as id, sire, dam."
            )
    return table


def three_columns(table: Table) -> list[Column]:
    """The individual, sire and dam: by their names if these tell, and otherwise the first three."""
    columns = table.columns
    if table.name.endswith(".fam") and len(columns) > 3:  # PLINK's family comes first
        return columns[1:4]
    if not columns[0].name and len(columns) > 3:  # row numbers
        columns = columns[1:]
    sires, dams, individuals = (
        [column for column in columns if kind.fullmatch(_plain(column.name))]
        for kind in (_SIRE, _DAM, _INDIVIDUAL)
    )
    if len(sires) != 1 or len(dams) != 1:
        return columns[:3]
    others = [column for column in columns if column is not sires[0] and column is not dams[0]]
    others = [column for column in others if not _describes(_plain(column.name))]
    if not others:
        raise InputError(
            f"{table.name} has no column of individuals beside {listed(table.header, 12)}. "
            "Add one, named id."
        )
    return [(individuals or others)[0], sires[0], dams[0]]


def birth_column(table: Table) -> str | None:
    """One that is named as a year of birth or a generation."""
    return next((name for name in table.header if _BIRTH.fullmatch(_plain(name))), None)


def looks_like_pedigree(path: str) -> bool:
    """Whether a text file's header names parents, and nothing that may be a trait."""
    if not os.path.isfile(path) or table_format(path) != "text":
        return False
    try:
        with open_text(path) as stream:
            first = stream.readline(1000)
    except InputError:
        return False
    names = [name for name in re.split(r"[,;\t |]+", first.strip()) if _plain(name)]
    return all(_describes(_plain(name)) for name in names[3:]) and _is_header(names[:3])


def is_unknown(names: Any) -> np.ndarray:
    """Whether each name stands for an unknown parent."""
    return np.fromiter((_UNKNOWN.fullmatch(name) is not None for name in names), bool, len(names))


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _describes(name: str) -> bool:
    """Whether a column so named says something of an individual, and does not name it."""
    return bool(_BIRTH.fullmatch(name)) or name == "sex"


def _is_header(cells: list[str]) -> bool:
    names = list(map(_plain, cells))
    sire, dam, own = (any(map(kind.fullmatch, names)) for kind in (_SIRE, _DAM, _INDIVIDUAL))
    return sire and dam and (own or "p1" not in names)  # P1 and P2 may be the parents of an F1


def _is_individual(cells: list[str]) -> bool:
    """Whether a row has an unknown parent, or three names that are unlike those of columns."""
    if len(cells) < 3 or not cells[0] or _NUMBERED_COLUMNS.fullmatch(" ".join(cells[:3]).lower()):
        return False
    return bool(is_unknown(cells[1:3]).any()) or all(re.search(r"\d", name) for name in cells[:3])


def _without_header(path: Any) -> Table | None:
    """None unless the first row is an individual. Founders with blank parents look like titles."""
    with open_text(path) as stream:
        lines = list(islice(stream, _LINES_JUDGED))
        filled = [line for line in lines if line.strip() and not line.startswith("#")]
        if not filled:
            return None
        separator = find_separator(filled)
        rows = [cells for _, cells in split_lines(iter(lines), separator, str(path))]
        if any(map(_is_header, rows[:20])):
            return None
        first, *others = [cells for cells in rows if not is_comment(cells)] or [[]]
        recurs = {*first[:3]} & {name for cells in others for name in cells[:3]} - {""}
        if len(first) < 3 or not (recurs or _is_individual(first)):
            return None
        header = [f"column {at + 1}" for at in range(len(first))]
        text = DelimitedText(Layout(header, 1, 0, [], []), separator, lines, stream, 1)
        numbers, batches = zip(*text_batches(text, str(path)), strict=True)
    cells = map(pa.chunked_array, zip(*batches, strict=True))
    return Table(str(path), header, list(map(Column, header, cells)), np.concatenate(numbers))
