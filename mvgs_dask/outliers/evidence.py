"""Which extreme records are errors beyond reasonable doubt, so that a fit may go without them.

Being far out is not enough: so is a dwarf. The line's other records must contradict the value,
or it must have the form of a mistake.
"""

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.outliers import tails
from mvgs_dask.outliers.suspects import AGREEING, MISSING_CODES, most, observed_values, witnesses

# Remoteness, where 1 is about 6 standard deviations of normal data.
_ALONE = 1.2  # that a line's only record needs; about 7.5
_ABSURD, _ABSURD_SCORE = 2.0, 30.0  # and the standard deviations, beyond which no line is real
_STANDING_OUT = 3.5  # standard deviations at which another record agrees with any on its side
_SOME = 0.25  # of a line's records: a check shows only where there is disease
_ALSO_REAL = (0, 99)  # codes for missing, but also an immune line and a susceptible one
_SHIFTS = 10.0 ** np.arange(1, 10)


def beyond_doubt(
    design: Design, scores: np.ndarray, observations: np.ndarray, remoteness: np.ndarray
) -> np.ndarray:
    """Which of these ascending, extreme observations are errors.

    `scores` are the robust scores of all observations. `remoteness` is at least 1 where a value
    is off its scale, or beyond the reach of even a lognormal tail.
    """
    values = observed_values(design, observations)
    absurd = (remoteness > _ABSURD) & (np.abs(scores[observations]) > _ABSURD_SCORE)
    too_large, too_small = _slipped_decimals(design, observations)
    is_code = np.isin(values, MISSING_CODES)
    # Any large value is ten times some smaller one, but few small ones are a tenth of a usual one.
    has_form = is_code | too_small | (too_large & (remoteness > _ALONE))
    wrong = np.zeros(len(observations), bool)
    for at, (others, replicate, _) in enumerate(witnesses(design, observations)):
        score = scores[observations[at]]
        agrees = scores[others] * np.sign(score) > min(AGREEING * abs(score), _STANDING_OUT)
        if most(agrees[replicate]):
            continue
        if not len(others):
            wrong[at] = has_form[at] or absurd[at]
        elif agrees.mean() >= _SOME:
            wrong[at] = has_form[at] and absurd[at]
        else:
            wrong[at] = has_form[at] or remoteness[at] >= 1
    # A number that stands for missing in one record does so in all of its trait.
    trait = design.trait_codes[tails.columns_of(design, observations)]
    for code in np.unique(values[is_code]):
        coded = values == code
        wrong |= coded & (np.isin(trait, trait[coded & wrong]) | (code not in _ALSO_REAL))
    return wrong


def _slipped_decimals(design: Design, observations: np.ndarray) -> np.ndarray:
    """2 x observations: whether a decimal point further left, or right, gives an ordinary value.

    Among whole numbers, such as counts, it must give a whole number.
    """
    slipped = np.zeros((2, len(observations)), bool)
    for column, part in tails.by_column(design, observations):
        span, own = design.span(column), observations[part]
        others = np.delete(np.arange(span.start, span.stop), own - span.start)
        ordinary = observed_values(design, tails.thinned(others))
        mended = observed_values(design, own)[:, None] * np.stack([1 / _SHIFTS, _SHIFTS])[:, None]
        fits = (mended >= ordinary.min()) & (mended <= ordinary.max())
        if not (ordinary % 1).any():
            fits &= np.isclose(mended, mended.round(), rtol=1e-9, atol=0)
        slipped[:, part] = fits.any(axis=2)
    return slipped
