"""The rows of long tables as CSV, by a compiled kernel that is worth loading for them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.kernels.text_rows import MOST_CHARACTERS, fill_rows
from mvgs_storage.tables.csv_output import coded_texts


def compiled_rows(frame: pd.DataFrame) -> memoryview:
    """The same bytes as `csv_output.rows_as_text`."""
    cells = np.empty(frame.shape[::-1], np.int32)
    is_number = (frame.dtypes == np.float32).to_numpy(copy=True)
    parts, first, size = [pa.array([""])], 1, 0
    for row, number, (_, column) in zip(cells, is_number, frame.items(), strict=True):
        if number:
            row[:], size = column.to_numpy().view(np.int32), size + MOST_CHARACTERS * len(row)
            continue
        codes, texts = coded_texts(column)
        row[:] = np.where(codes < 0, 0, np.add(codes, first, dtype=np.int32))
        parts.append(texts)
        first += len(texts)
    _, offsets, content = pa.concat_arrays(parts).buffers()
    ends = np.frombuffer(offsets, np.int32, first + 1).copy()
    size += int((np.diff(ends) + 1)[cells[~is_number]].sum())
    out = np.empty(size, np.uint8)
    return out[
        : fill_rows(cells, is_number, np.frombuffer(content, np.uint8).copy(), ends, out)
    ].data
