"""A check of the fitted genetic variance against the variance of the records themselves.

What the markers miss about a line shows in all its records. Without a term for it, the likelihood
puts it on the relationships' smallest eigenvalues, which takes a far too large genetic variance.
"""

import numpy as np

from mvgs_dask.design.replication import retested_columns
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.model.variances import Variances

_TOO_LARGE = 2.0  # times the records' variance; a true one reaches 1 only at an h2 of 1
_LEAST_RECORDS, _SAMPLED_LINES = 30, 200
_ADVICE = (
    " The relationships may be standing in for what they miss about each line: try --line-effect."
)


def warn_of_inflation(problem: Problem, variances: Variances) -> None:
    """Each trait is judged in its largest column, which selection has narrowed least."""
    design = problem.design
    if problem.known is not None or problem.model.has_components or design.categories:
        return
    for columns in members(design.trait_codes):
        column = int(columns[design.counts[columns].argmax()])
        if design.counts[column] < _LEAST_RECORDS:
            continue
        if (ratio := _over_the_records(problem, variances, column)) > _TOO_LARGE:
            advice = _ADVICE if variances.line is None and retested_columns(design)[column] else ""
            problem.notes.warn(
                f"The fitted genetic variance of {design.full_label(column)!r} is {ratio:.1f} "
                "times the whole variance of its records, so heritabilities and reliabilities are "
                f"probably too high.{advice}"
            )


def _over_the_records(problem: Problem, variances: Variances, column: int) -> float:
    """The variance that the model expects among the column's lines; roughly, if that is low."""
    span = problem.design.span(column)
    observed = problem.design.value[span].var()
    terms = [
        (covariance[column, column] / observed, relationship)
        for covariance, relationship in zip(variances.related, problem.relationships, strict=True)
    ]
    if (rough := sum(size * own.mean_diagonal for size, own in terms)) <= _TOO_LARGE:
        return float(rough)
    # These lines may be far more alike than all lines are.
    lines = np.unique(problem.design.line[span])
    lines = lines[:: -(-len(lines) // _SAMPLED_LINES)]
    among = sum(size * own.matrix(lines) for size, own in terms)
    return float(np.mean(np.diag(among)) - np.mean(among))
