"""Passes over the observations, for `solvers/products.py`, which gives their equations."""

import numpy as np

from mvgs_dask.kernels.jit import kernel


@kernel
def through_levels(
    codes: np.ndarray,
    weights: np.ndarray,
    components: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    to_table: bool,
) -> None:
    for column in range(len(starts) - 1):
        for row in range(starts[column], starts[column + 1]):
            for at in range(codes.shape[1]):
                weight = weights[row, at] if len(weights) else 1.0
                level, own = codes[row, at], components[row, at] if len(components) else column
                for vector in range(values.shape[1]):
                    if to_table:
                        table[level, vector, own] += weight * values[row, vector]
                    else:
                        values[row, vector] += weight * table[level, vector, own]


@kernel
def by_record(
    slots: np.ndarray,
    pattern: np.ndarray,
    blocks: np.ndarray,
    scale: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    width = slots.shape[1]
    own = np.empty(width)
    for record in range(len(slots)):
        for vector in range(values.shape[1]):
            for at in range(width):
                row = slots[record, at]
                own[at] = values[row, vector] * (scale[row] if len(scale) else 1) if row >= 0 else 0
            for at in range(width):
                row, total = slots[record, at], 0.0
                if row >= 0:
                    for other in range(width):
                        total += blocks[pattern[record], at, other] * own[other]
                    out[row, vector] = total * scale[row] if len(scale) else total
