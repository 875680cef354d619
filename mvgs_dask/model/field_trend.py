"""A field's trend as random terms: tensor products of linear B-splines at several spacings.

With a ridge penalty on each product's coefficients, the surface needs only variances. Their sizes
are its smoothness: a slope goes to the broad term, patches to the two local ones, and what the
drill or the combine did to the rows and columns. Each column has variances of its own.

Where a plot has several records, such as its plants, they share a further effect of the plot.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mvgs_dask.covariance.simple import Diagonal, Unstructured
from mvgs_dask.design.design import Design
from mvgs_dask.design.positions import NOWHERE
from mvgs_dask.design.replication import LEAST_REPEATS, lines_per_column
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.terms import Incidence, Term
from mvgs_dask.model.variances import TermKey
from mvgs_dask.relationships.explicit import Identity
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed

_PLOTS = "spatial plots"
# Rows and columns between the knots; None where the term is constant. Plots are seldom square, so
# each direction has a local term of its own.
KNOT_SPACINGS = {
    "spatial rows": (1, None),
    "spatial columns": (None, 1),
    "spatial along rows": (1, 3),
    "spatial along columns": (3, 1),
    "spatial surface": (6, 6),
    _PLOTS: (1, 1),
}
LEAST_PLOTS = 20  # with positions, for a trait in a field to have a trend
_MOST_CORRELATED = 6  # traits of a field; its few rows cannot tell the covariances of more
_LEAST_SHARING = 1.5  # plots on a typical coefficient; with 1 the term is a second residual


def field_terms(design: Design, correlated: bool = False) -> Iterator[Term]:
    """The terms of --spatial, each in the columns whose layout can tell it from the residual.

    If `correlated`, the traits of a field have trends that covary, as good soil helps them all.
    """
    if (positions := design.positions) is None:
        return
    grid = positions.grid[design.record]
    correlated &= np.bincount(design.env_codes).max() <= _MOST_CORRELATED
    opens = _opens_plot(design)
    n_plots = design.by_column(opens.astype(np.int32))
    placed = (grid[:, 0] != NOWHERE) & np.repeat(n_plots >= LEAST_PLOTS, design.counts)
    # Effects belong to a column, so fields need levels of their own only where a column pools them.
    field = positions.field[design.record] * (not any(design.envs))
    sampled = _sampled_columns(design, placed, n_plots)
    spans = [design.span(column) for column in range(design.n_columns)]
    for name, spacings in KNOT_SPACINGS.items():
        if name == _PLOTS and not sampled.any():
            continue
        basis = _tensor_basis(field, grid, placed, spacings)
        if name == _PLOTS:
            columns = sampled
        else:
            columns = np.array([_is_shared(basis.take(span), opens[span]) for span in spans])
        if columns.any():
            basis = _completed(basis, design.record, placed, np.repeat(columns, design.counts))
            size, fields = int(columns.sum()), design.env_codes[columns]
            inner = Unstructured(size, groups=fields) if correlated else Diagonal(size)
            structure = Shared.among(inner, columns)
            key = TermKey("random", name)
            yield Term(key, basis, Identity(basis.n_levels), structure, may_vanish=True)


def warn_of_small_fields(design: Design, notes: Notes) -> None:
    """Name the columns that have positions, but too few for a trend."""
    if design.positions is None:
        return
    counts = design.by_column(_opens_plot(design).astype(np.int32))
    if (small := (counts > 0) & (counts < LEAST_PLOTS)).any():
        notes.warn(
            f"No field trend is fitted in {listed(np.array(design.labels, object)[small])}: fewer "
            f"than {LEAST_PLOTS} plots there have a value and a position."
        )


def _opens_plot(design: Design) -> np.ndarray:
    """For each observation, whether it has a place and is its column's first there."""
    assert design.positions is not None
    opens = np.empty(design.n_observations, bool)
    for span in map(design.span, range(design.n_columns)):
        records = design.record[span]
        places = pd.DataFrame(design.positions.grid[records])
        places["field"] = design.positions.field[records]
        opens[span] = ~places.duplicated() & (places[0] != NOWHERE)
    return opens


def _sampled_columns(design: Design, placed: np.ndarray, n_plots: np.ndarray) -> np.ndarray:
    """Whether a column tells the effects of plots from both the residuals and the lines."""
    n_records = design.by_column(placed.astype(np.int32))
    return np.minimum(n_records - n_plots, n_plots - lines_per_column(design)) >= LEAST_REPEATS


def _tensor_basis(
    field: np.ndarray, grid: np.ndarray, placed: np.ndarray, spacings: tuple[int | None, int | None]
) -> Incidence:
    """Z[plot, (i, j)] = B_i(row) B_j(column), with zeros for the plots that are not `placed`."""
    codes, values = field.astype(np.int64)[:, None], placed.astype(np.float32)[:, None]
    size = int(field.max()) + 1
    for axis, spacing in enumerate(spacings):
        if spacing is not None:
            knots, heights = _hats(np.maximum(grid[:, axis], 0), spacing)
            n_knots = int(knots.max()) + 1
            codes = (codes[:, :, None] * n_knots + knots[:, None]).reshape(len(grid), -1)
            values = (values[:, :, None] * heights[:, None]).reshape(len(grid), -1)
            size *= n_knots
    if codes.shape[1] == 1:
        codes, values = codes[:, 0], values[:, 0]
    return Incidence(codes, size, values).compact()[1]


def _hats(position: np.ndarray, spacing: int) -> tuple[np.ndarray, np.ndarray]:
    """Each position's knots, and their linear B-splines there, whose squares add up to about 1."""
    if spacing == 1:
        return position[:, None], np.ones((len(position), 1), np.float32)
    # Knots lie between the plots, which evens out the variance.
    rising = (np.arange(spacing) + 0.5) / spacing
    heights = np.column_stack([1 - rising, rising])
    heights /= np.sqrt(np.square(heights).sum() / spacing)
    knot, beyond = np.divmod(position, spacing)
    return np.column_stack([knot, knot + 1]), heights.astype(np.float32)[beyond]


def _completed(
    basis: Incidence, record: np.ndarray, placed: np.ndarray, fitted: np.ndarray
) -> Incidence:
    """Zero where the term is not `fitted`, and with a level of its own for each unplaced plot.

    Such a plot has a trend too. Without one it would count as the most precise of its field.
    """
    assert basis.values is not None
    codes, values = (array.reshape(len(record), -1) for array in (basis.codes, basis.values))
    values[~fitted] = 0
    lost = np.flatnonzero(fitted & ~placed)
    plots, own = np.unique(record[lost], return_inverse=True)
    codes[lost, 0], values[lost, 0] = basis.n_levels + own, 1
    shape = basis.codes.shape
    return Incidence(codes.reshape(shape), basis.n_levels + len(plots), values.reshape(shape))


def _is_shared(basis: Incidence, opens_plot: np.ndarray) -> bool:
    """Whether a column's plots have several coefficients, and have them in common."""
    assert basis.values is not None
    codes, values = basis.codes[opens_plot], basis.values[opens_plot]
    counts = np.unique(codes[values > 0], return_counts=True)[1]
    return len(counts) > 1 and bool(counts @ counts >= _LEAST_SHARING * counts.sum())
