"""Longer steps for a term whose whole variance creeps in one direction.

Updates multiply a variance, so one that is on its way to zero slows down as it goes: a line's
interaction with few replicates, or the residual at a heritability near 1. The longer a term's
share of the variance keeps moving one way, the longer its steps. A turn starts them afresh, and
the fixed point stays where it is.
"""

import numpy as np

_PATIENCE = 16  # sweeps in one direction
_GROWTH, _MOST_GAIN = 1.2, 300.0
_MOST_LOG_STEP = 0.1


def lengthened(
    sizes: np.ndarray, used: np.ndarray, runs: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logs of further factors for the terms' variances, and the new `runs`.

    The last update took what each term adds to a record's variance from `used` to `sizes`. `runs`
    count the sweeps for which each share has risen, or below zero fallen. Only terms that are
    `free` take longer steps, and all make room for them.
    """
    shares = sizes / sizes.sum()
    moves = np.log(shares / used * used.sum())
    runs = np.where(runs * moves > 0, runs, 0) + np.sign(moves)
    powers = np.minimum(np.abs(runs) - _PATIENCE, np.log(_MOST_GAIN) / np.log(_GROWTH))
    steps = np.clip((powers > 0) * free * _GROWTH**powers * moves, -_MOST_LOG_STEP, _MOST_LOG_STEP)
    return steps - np.log(shares @ np.exp(steps) / shares.sum()), runs
