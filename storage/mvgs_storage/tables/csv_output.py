"""Writing CSV quickly, with text that stays text in a spreadsheet."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mvgs_storage.files.compression import PathLike
from mvgs_storage.tables.cell_text import cell_text, neutralised

_CELLS_AT_ONCE = 250_000
# Semicolons and tabs too: some spreadsheets split there, and would find a formula after.
_SEPARATOR = re.compile(r'[,";\t\n\r|]')
_MAY_NEED_GUARD = rf"^[^A-Za-z0-9]|{_SEPARATOR.pattern}"  # no formula starts with one of these


def _rows_as_text(frame: pd.DataFrame) -> Any:
    """A buffer with the rows, each of which ends in a newline."""
    cells = []
    for _, column in frame.items():
        codes, texts = _coded_texts(column)
        cells.append(texts.take(pa.array(codes, mask=codes < 0)))
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    whole = pa.ListArray.from_arrays([0, len(rows) + 1], pa.concat_arrays([rows, pa.array([""])]))
    return pc.binary_join(whole, "\n")[0].as_buffer()


def write_csv(path: PathLike, frames: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Writes frames with the same columns as one UTF-8 table, without their index.

    Missing values are empty, and numbers have the fewest digits that read back the same.
    """
    with open(path, "wb") as file:
        for position, frame in enumerate([frames] if isinstance(frames, pd.DataFrame) else frames):
            if position == 0:
                file.write((",".join(map(_quoted, frame.columns)) + "\n").encode())
            step = max(_CELLS_AT_ONCE // max(frame.shape[1], 1), 1)
            for start in range(0, len(frame), step):
                file.write(
                    _rows_as_text(frame if len(frame) <= step else frame.iloc[start:][:step])
                )
    pa.default_memory_pool().release_unused()


def _coded_texts(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Each cell's place among some texts, or -1 if it is missing; and those texts as written."""
    if column.dtype.kind == "f":
        texts = pa.array(column, from_pandas=True).cast(pa.string())
        return np.where(column.isna(), -1, np.arange(len(column))), texts
    if isinstance(array := column.array, pd.Categorical) and len(array.categories) <= len(array):
        codes, values = array.codes, array.categories
    else:
        codes, values = pd.factorize(column)
    if column.dtype.kind in "iu":
        return codes, pa.array(values).cast(pa.string())
    return codes, _all_quoted(values.tolist())


def _all_quoted(values: list[object]) -> pa.Array:
    """Most names need no guard, which one search through all of them shows."""
    if set(map(type, values)) == {str}:
        texts = pa.array(values, pa.string())
        if not pc.any(pc.match_substring_regex(texts, _MAY_NEED_GUARD)).as_py():
            return texts
    return pa.array([_quoted(value) for value in values], pa.string())


def _quoted(value: object) -> str:
    text = neutralised(value) if isinstance(value, str) else cell_text(value)
    if _SEPARATOR.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text
