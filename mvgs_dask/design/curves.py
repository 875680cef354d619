"""The covariate of a random regression, and its Legendre polynomials."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from mvgs_storage.common.errors import InputError

DEFAULT_ORDER, MOST_ORDER = 2, 6
_DEFAULT_POINTS, _MOST_SUMMED = 5, 100_000


@dataclass(frozen=True)
class Curve:
    """`readings` name the points at which results are given; a sum has several."""

    name: str
    values: np.ndarray  # of each record
    order: int
    limits: tuple[float, float]  # which the polynomials take for -1 and 1
    readings: dict[str, np.ndarray]

    def basis(self, values: np.ndarray) -> np.ndarray:
        """Values x (order + 1): sqrt(j + 1/2) P_j, whose squares integrate to 1."""
        low, high = self.limits
        polynomials = legendre.legvander(2 * (values - low) / (high - low) - 1, self.order)
        return polynomials * np.sqrt(np.arange(self.order + 1) + 0.5)


def curve_of(
    name: str, values: np.ndarray, order: int | None, at: tuple[str, ...], sums: tuple[str, ...]
) -> Curve:
    """The curve over these records' covariate; `at` and `sums` are as the user wrote them."""
    order = DEFAULT_ORDER if order is None else order
    if (count := len(np.unique(values))) <= order:
        raise InputError(
            f"--curve {name} has {count} different value{'s' * (count > 1)}, and a curve of "
            f"--order {order} needs {order + 1}."
        )
    low, high = float(values.min()), float(values.max())
    points = [_numbers(text, "--at", 1)[0] for text in at]
    if not (at or sums):
        digits = 0 if high - low > 20 else 2 - int(np.floor(np.log10(high - low)))
        inner = np.linspace(low, high, _DEFAULT_POINTS)[1:-1].round(digits)
        points = [low, *inner, high]
    readings = {f"{point:.10g}": np.array([point]) for point in points}
    for first, last in (_numbers(text, "--sum", 2) for text in sums):
        if not 0 < last - first <= _MOST_SUMMED:
            raise InputError(
                f"--sum {first:g},{last:g} must rise, by at most {_MOST_SUMMED:,} steps of 1."
            )
        readings[f"{first:.10g}-{last:.10g}"] = np.arange(first, last + 1e-9)
    reach = (high - low) / 10  # such as day 305, where the last test was on day 300
    for label, own in readings.items():
        if own[0] < low - reach or own[-1] > high + reach:
            raise InputError(
                f"The records of {name!r} run from {low:g} to {high:g}, so the curve is unknown "
                f"at {label}. Give --at and --sum within that range."
            )
    return Curve(name, values, order, (low, high), readings)


def _numbers(text: str, flag: str, count: int) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        wanted = "a number" if count == 1 else "two numbers, as in 6,305"
        raise InputError(f"{flag} takes {wanted}, not {text!r}.")
    return numbers
