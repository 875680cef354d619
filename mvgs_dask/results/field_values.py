"""Each plot's trend and residual, which a fit keeps for the maps of its fields."""

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.design.design import Design
from mvgs_dask.design.positions import NOWHERE
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.model.field_trend import KNOT_SPACINGS
from mvgs_dask.model.terms import Term
from mvgs_dask.results.residual_table import MOST_RESIDUALS

_TYPES = {
    "column": np.int32,
    "field_row": np.int32,
    "field_column": np.int32,
    "trend": np.float32,
    "residual": np.float32,
}


def field_variables(problem: Problem, solution: Solution) -> xr.Dataset:
    """The `plot_*` variables, of as many whole columns as `MOST_RESIDUALS` plots hold."""
    design, model = problem.design, problem.model
    terms = [term for term in model.of_kind("random") if term.key.name in KNOT_SPACINGS]
    if design.positions is None or not terms:
        return xr.Dataset()
    fitted = np.flatnonzero(np.any([term.incidence.squares() for term in terms], axis=0))
    columns, counts = np.unique(design.column[fitted], return_counts=True)
    parts = []
    for column in columns[np.cumsum(counts) <= max(MOST_RESIDUALS, counts[0])]:
        records = design.record[design.span(column)]
        placed = design.positions.grid[records, 0] != NOWHERE
        trend = np.sum([_part(term, column, design, solution) for term in terms], axis=0)[placed]
        residual = _part(model.terms[-1], column, design, solution)[placed]
        in_units = design.scale[column] * np.array([trend - trend.mean(), residual])
        numbers = design.positions.numbers(records[placed]).T
        parts.append([np.full(len(trend), column), *numbers, *in_units])
    variables = xr.Dataset(
        {
            f"plot_{name}": ("plot", np.concatenate(arrays).astype(kind))
            for (name, kind), arrays in zip(_TYPES.items(), zip(*parts, strict=True), strict=True)
        }
    )
    variables["plot_column"].attrs = {"axes": list(design.positions.names), "total": len(columns)}
    return variables


def stored_plots(dataset: xr.Dataset) -> pd.DataFrame | None:
    """Column, field_row, field_column, trend and residual; None for a fit without a trend.

    `attrs` holds the user's names of the two `axes`, and the `total` of columns with a trend.
    """
    if "plot_column" not in dataset:
        return None
    table = pd.DataFrame({name: dataset[f"plot_{name}"].to_numpy() for name in _TYPES})
    table.attrs = dict(dataset["plot_column"].attrs)
    return table


def _part(term: Term, column: int, design: Design, solution: Solution) -> np.ndarray:
    """Z u in one column, with u = Z'(P y) Sigma; no table of levels x columns is formed."""
    covariances, effects = solution.variances[term.key][column], np.zeros(term.incidence.n_levels)
    for other in np.flatnonzero(covariances).tolist():
        span = design.span(other)
        sums = term.incidence.take(span).matrix().T @ solution.effects.weighted_residuals[span]
        effects += covariances[other] * sums
    return term.incidence.take(design.span(column)).times(effects)
