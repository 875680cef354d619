"""What the average information misses of the likelihood's curvature, learnt from the steps taken.

The two differ when the model fits badly or the data are few, and the steps then converge slowly.
The update, its sizing and the choice between the two are those of NL2SOL (Dennis, Gay and Welsch).
"""

from typing import NamedTuple

import numpy as np


class Correction(NamedTuple):
    matrix: np.ndarray
    trusted: bool  # whether it improved the forecast of the last step's gain


def learnt(
    last: Correction | None,
    step: np.ndarray,
    informed: np.ndarray,
    fall: np.ndarray,
    surprise: float,
) -> Correction | None:
    """The correction after a step.

    `informed` is the information times the step, `fall` how far the score fell instead, and
    `surprise` the gain beyond its forecast without a correction.
    """
    length = informed @ step
    if not length > 0:
        return None
    matrix = np.zeros((len(step), len(step))) if last is None else last.matrix
    claimed, missed = step @ matrix @ step, fall - informed
    if abs(claimed) > abs(missed @ step):
        matrix = matrix * abs(missed @ step / claimed)
    left, direction = missed - matrix @ step, informed / length
    half = np.outer(left - (left @ step) / 2 * direction, direction)
    return Correction(matrix + half + half.T, bool(abs(surprise + claimed / 2) < abs(surprise)))
