"""Estimates on the edge of the parameter space, which are results to report."""

import numpy as np

from mvgs_dask.covariance.bending import correlations
from mvgs_dask.estimators.parametrised import ParametrisedModel
from mvgs_dask.model.zero_variances import report_zeros
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed

ZERO = 1e-5  # of a column's variance
PERFECT = 1 - 1e-4  # a correlation


def at_zero(model: ParametrisedModel, index: int, matrix: np.ndarray) -> np.ndarray:
    """The columns in which a term has no variance."""
    return matrix.diagonal() * model.unit_variances[index] < ZERO


def settle(model: ParametrisedModel, matrices: list[np.ndarray], notes: Notes) -> list[np.ndarray]:
    """The matrices with vanishing variances at exactly zero. Each boundary is noted.

    The residual keeps its floor, so that the fitted V can be inverted.
    """
    settled, zeros = [], {}
    for index, (term, matrix) in enumerate(zip(model.terms, matrices, strict=True)):
        zeros[term.key] = zero = at_zero(model, index, matrix)
        # A line's main effect is singular by design.
        is_main = term.key.kind == "line" or len(term.distinct(matrix)) < term.columns.sum()
        if not (is_main or term.may_vanish) and (~zero).sum() > 1:
            labels = np.array((term.components or model.design).labels, object)
            correlation = correlations(matrix[np.ix_(~zero, ~zero)])[0]
            _note_singular(correlation, labels[~zero], model.model.words(term), notes)
        settled.append(matrix if term.key.kind == "residual" else matrix * np.outer(~zero, ~zero))
    report_zeros(model.model, zeros, notes)
    return settled


def _note_singular(correlation: np.ndarray, labels: np.ndarray, words: str, notes: Notes) -> None:
    pairs = [
        f"{labels[a]} with {labels[b]}"
        for a, b in np.argwhere(np.triu(abs(correlation) > PERFECT, 1))
    ]
    rank = int((np.linalg.eigvalsh(correlation) > 1 - PERFECT).sum())
    if pairs:
        notes.warn(
            f"The {words} correlation is estimated at 1 or -1 for {listed(pairs)}; "
            "it has no standard error there."
        )
    elif rank < len(labels):
        notes.warn(
            f"The {words} covariance is estimated on the boundary, with rank {rank} for "
            f"{len(labels)} columns; standard errors take that rank as known."
        )
