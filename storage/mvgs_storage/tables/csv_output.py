"""Writing CSV quickly, with text that stays text in a spreadsheet."""

import re
from collections.abc import Iterable
from typing import BinaryIO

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
                _write_rows(file, frame.iloc[start : start + step])
    pa.default_memory_pool().release_unused()


def _write_rows(file: BinaryIO, frame: pd.DataFrame) -> None:
    cells: list[pa.Array] = []
    written: dict[tuple[str, bytes], pa.Array] = {}  # digits take most of the time, and may repeat
    for _, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
            if (key := (column.dtype.str, column.to_numpy().tobytes())) not in written:
                written[key] = _as_text(column)
            cells.append(written[key])
        else:
            cells.append(_as_text(column))
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    whole = pa.ListArray.from_arrays([0, len(rows)], rows)
    file.write(pc.binary_join(whole, "\n")[0].as_buffer())
    file.write(b"\n")


def _as_text(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "iuf":
        return pa.array(column, from_pandas=True).cast(pa.string())
    if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) <= len(column):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, values = pd.factorize(column)
    return _all_quoted(values.tolist()).take(pa.array(codes, mask=np.asarray(codes < 0)))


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
