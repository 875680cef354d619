"""Which values lie too far from the rest, whatever the shape of the rest.

A value is extreme if normal data would hardly ever reach it, and if it also lies beyond where the
data's own tail leads. The second rule spares skewed traits and counts.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, stdtrit

from mvgs_dask.design.design import Design

_FALSE_ALARMS = 0.01  # the chance that a fit of normal data names any record
_TENTHS_ALARMS = (
    0.05  # the same for the limit of `tenths`, few of whose values pass its other tests
)
LEAST_LIMIT = 4.0  # standard deviations
_EFFICIENCY = 0.8  # of the robust standard deviation: its share of the degrees of freedom
_LEAST_RECORDS = 5  # in a column that is judged
_MAD_TO_SD = 1.4826
_BULK = 3.5  # standard deviations within which values count towards the centre and the spread
_SAMPLE = 50_000  # values behind a median
_TAIL_SHARE, _TAIL_COUNT = 0.02, 30  # the outermost ordinary values, which show the tail's shape
# An exponential tail passes its fence with the chance exp(-margin).
_TRAIT_MARGIN, _COLUMN_MARGIN = 4.0, 2.5
_BANDS = 0.7 + 0.3 * np.arange(9)  # in units of the normal limit
_RISE = 2.5  # standard errors by which a band's count must pass one further in
_CHANCE_SKEW, _MOST_SKEW = 1.25, 3.0
_QUANTILE = 1.645  # standard deviations; the quantiles this far out show the skew
# The SD of a lognormal tail's logarithms: the least, and 2.4 standard errors times sqrt(n).
_LEAST_SKEW, _SKEW_ERROR = 0.1, 3.0
_LEAST_STEPS = 3.0  # of a count or a rounded value
_PILED_UP, _BEYOND_A_PILE = 0.4, 15.0  # the share of equal values; median distances from them
_RECORDS_PER_GRADE = 8  # fewer do not show where a scale ends
_MOST_GRADES, _SCALE_STEPS = 12, 8.5  # of a score; the steps are just over a scale from 1 to 9


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the bulk, which up to a third of wild values leave alone.

    Values tied with the median do not count towards the first guess of the spread, so a trait
    that is mostly zero is measured by the rest.
    """
    values = thinned(values).astype(float)
    centre = float(np.median(values))
    distances = np.abs(values - centre)
    distances = distances[distances > 0]
    if not len(distances):
        return centre, np.inf
    first_guess = spread = _MAD_TO_SD * float(np.median(distances))
    for _ in range(3):
        bulk = values[np.abs(values - centre) <= _BULK * spread]
        centre = float(bulk.mean())
        spread = max(float(bulk.std(ddof=1)) if len(bulk) > 1 else 0.0, first_guess / 2)
    return centre, spread


def thinned(values: np.ndarray) -> np.ndarray:
    """Evenly spaced values, enough for a median."""
    return values[:: 1 + len(values) // _SAMPLE]


def normal_limits(design: Design, false_alarms: float = _FALSE_ALARMS) -> np.ndarray:
    """For each column, the robust score that normal data rarely pass in a fit of this size."""
    return _limits(design.counts, design.n_observations, false_alarms)


def _limits(counts: np.ndarray | int, total: int, false_alarms: float) -> np.ndarray:
    """The same for spreads that rest on `counts` values, in a fit of `total`."""
    freedom = _EFFICIENCY * np.maximum(counts - 1, 1)
    limits = -stdtrit(freedom, false_alarms / (2 * total))
    return np.where(counts < _LEAST_RECORDS, np.inf, np.maximum(limits, LEAST_LIMIT))


def extremes(design: Design, scores: np.ndarray, across_columns: bool = True) -> np.ndarray:
    """The ascending observations whose robust scores are extreme.

    Each side of each column has a fence. With `across_columns`, a score must also pass one that
    the trait's skew and its tail in all environments set.
    """
    limits, found = normal_limits(design), [np.empty(0, np.int64)]
    for columns in _trait_columns(design):
        first = design.starts[columns[0]]
        excess = scores[first : design.starts[columns[-1] + 1]].copy()
        parts = np.split(excess, design.starts[columns[1:]] - first)
        for column, part in zip(columns, parts, strict=True):
            part /= limits[column]
        if max(excess.max(), -excess.min()) <= 1:
            continue
        skew = _skew(design, columns) if across_columns else 1.0
        for lean in (skew, 1 / skew):  # the upper side, then the lower
            shared = (
                max(_fence(excess, _TRAIT_MARGIN), lean / _CHANCE_SKEW) if across_columns else 1
            )
            for column, part in zip(columns, parts, strict=True):
                if part.max() > shared:
                    fence = max(shared, _fence(part, _COLUMN_MARGIN))
                    found.append(design.starts[column] + np.flatnonzero(part > fence))
            np.negative(excess, out=excess)
    return np.sort(np.concatenate(found))


def remoteness(values: np.ndarray, ordinary: np.ndarray, total: int) -> np.ndarray:
    """How far out the values lie, where a lognormal tail rarely passes 1 in a fit of `total`.

    The score is log(1 + (y - m) / b) over its root mean square among the `ordinary` values beyond
    their median m. The smaller b, the longer the tail. It is set by the most skew that their
    quantiles allow, but m - b lies beyond all of them. A pile of values at that end does not count.
    """
    scores, ordinary = np.zeros(len(values)), thinned(ordinary)
    for side in (1, -1):
        end = (side * ordinary).min()
        if not len(rest := side * ordinary[side * ordinary > end]):
            continue
        low, median, high = np.quantile(rest, ndtr([-_QUANTILE, 0, _QUANTILE]))
        base = median - end
        if low < median < high:
            skew = np.log((high - median) / (median - low)) / _QUANTILE
            skew = max(skew + _SKEW_ERROR / np.sqrt(len(rest)), _LEAST_SKEW)
            base = max(base, (high - median) / np.expm1(skew * _QUANTILE))
        spread = np.sqrt(np.mean(np.log1p((rest[rest >= median] - median) / base) ** 2))
        limit = max(spread, _LEAST_SKEW) * _limits(len(rest), total, _FALSE_ALARMS)
        scores += np.log1p(np.maximum(side * values - median, 0) / base) / limit
    return scores


def off_scale(values: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """Whether the trait is a score of few grades, and a value lies a whole scale beyond them."""
    grades = np.unique(thinned(ordinary))
    is_score = len(grades) <= min(_MOST_GRADES, len(ordinary) / _RECORDS_PER_GRADE)
    return is_score & (np.maximum(values - grades[-1], grades[0] - values) > np.ptp(grades))


def tenths(design: Design, scores: np.ndarray) -> np.ndarray:
    """The ascending observations that look like a tenth of an ordinary value.

    Such a value cannot lie further below the mean than zero does, so no fence need catch it. But
    it is under half of the least ordinary value, and ten times it is not below that.
    """
    limits, found = normal_limits(design, _TENTHS_ALARMS), [np.empty(0, np.int64)]
    for column in range(design.n_columns):
        span = design.span(column)
        if (low := scores[span] < -limits[column]).any():
            values = design.mean[column] + design.scale[column] * design.value[span]
            lowest = np.append(np.sort(values[low]), values[~low].min())
            if lowest[0] >= 0 and len(gaps := np.flatnonzero(2 * lowest[:-1] < lowest[1:])):
                least = lowest[gaps[-1] + 1]
                tenth = low & (2 * values < least) & (10 * values >= least)
                found.append(span.start + np.flatnonzero(tenth))
    return np.concatenate(found)


def least_deviation(values: np.ndarray) -> float:
    """How far from what was expected a bad record must be, given the steps of these values.

    A score is bad only if it is off its scale. Where many values are the same, as a disease's
    zeros are, the others set the measure.
    """
    values = thinned(values)
    distinct, counts = np.unique(values, return_counts=True)
    steps = np.diff(distinct)
    if not len(steps):
        return np.inf
    step = float(np.quantile(steps, 0.5, method="lower"))
    least = step * _LEAST_STEPS
    if len(steps) < min(_MOST_GRADES, len(values) / 2):
        least = max(
            step * _SCALE_STEPS, _scale_length(steps, step, int(counts.argmax())) + step / 2
        )
    if counts.max() > _PILED_UP * len(values):
        distances = np.abs(values - distinct[counts.argmax()])
        return max(least, _BEYOND_A_PILE * float(np.median(distances[distances > 0])))
    return least


def _scale_length(steps: np.ndarray, usual: float, commonest: int) -> float:
    """From the commonest grade outwards, up to a leap. Grades may widen towards the ends."""
    length = 0.0
    for outwards in (steps[commonest:], steps[:commonest][::-1]):
        widest = usual
        for step in outwards:
            if step > _LEAST_STEPS * widest:
                break
            length, widest = length + step, max(widest, step)
    return length


def by_column(design: Design, observations: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each column that holds some of these ascending observations, and which of them."""
    edges = np.searchsorted(observations, design.starts)
    for column in np.flatnonzero(np.diff(edges)):
        yield int(column), slice(int(edges[column]), int(edges[column + 1]))


def columns_of(design: Design, observations: np.ndarray) -> np.ndarray:
    return np.searchsorted(design.starts, observations, side="right") - 1


def _trait_columns(design: Design) -> list[np.ndarray]:
    changes = 1 + np.flatnonzero(design.traits[1:] != design.traits[:-1])
    return np.split(np.arange(design.n_columns), changes)


def _skew(design: Design, columns: np.ndarray) -> float:
    """How much further the values reach above their median than below it, within bounds.

    A small trial shows this, though it has too few records to show its tail.
    """
    logs = []
    for column in columns:
        low, middle, high = np.quantile(thinned(design.value[design.span(column)]), (0.2, 0.5, 0.8))
        ratio = (high - middle + 1e-12) / (middle - low + 1e-12)
        logs.append(np.log(np.clip(ratio, 1 / _MOST_SKEW, _MOST_SKEW)))
    return float(np.exp(np.average(logs, weights=design.counts[columns])))


def _fence(excess: np.ndarray, margin: float) -> float:
    """f = u + b (log m + margin), at least 1, for values in units of their normal limit.

    The m largest values inside the fence exceed the next one, u, by b on average. The fence starts
    at 1 and moves out as long as it takes in more values, so those beyond a gap never shape it.
    """
    n_beyond = int(np.count_nonzero(excess > 1))
    size = min(max(int(_TAIL_SHARE * len(excess)), _TAIL_COUNT), (len(excess) - n_beyond) // 4)
    if not n_beyond or size < 2:
        return 1.0
    first = len(excess) - n_beyond - size - 1
    tail = np.sort(np.partition(excess, first)[first:]).astype(float)
    fence, inside = 1.0, size + 1
    while True:
        base = tail[inside - size - 1]
        slope = tail[inside - size : inside].mean() - base
        fence = max(fence, base + slope * (np.log(size) + margin))
        reached = int(np.searchsorted(tail, fence, side="right"))
        if reached == inside:
            return min(float(fence), _valley(excess[excess > _BANDS[0]]))
        inside = reached


def _valley(tail: np.ndarray) -> float:
    """Where values become more frequent again, as no tail does; infinite if they never do.

    Many bad records would otherwise pass for a heavy tail.
    """
    counts = np.histogram(tail, _BANDS)[0]
    for band, count in enumerate(counts[:-1]):
        further = counts[band + 1 :].max()
        if further - count > _RISE * np.sqrt(further + count):
            return max(float(_BANDS[band : band + 2].mean()), 1.0)
    return np.inf
