"""Pictures of what a fit leaves: its studentised residuals, and the maps of its fields."""

import math

import numpy as np
import pandas as pd

from mvgs_dask.report.charts import draw_bars, draw_cloud
from mvgs_dask.report.heat_map import DIVERGING, Colouring, draw_legend
from mvgs_dask.report.svg import GREY, INK, ORANGE, Canvas, Plot, Scale, draw_axes, shortened
from mvgs_dask.results.fit_result import Fit
from mvgs_dask.results.residual_table import stored_residuals
from mvgs_storage.common.errors import InputError

_LEAST_REACH, _MOST_REACH = 4, 12  # of the axis; records further out are drawn on its edge
_MOST_MARKED = 300
_AXIS = "Studentised residual"
MOST_MAPS = 24
_MOST_CELLS = 120  # along a side; beyond it neighbouring plots are averaged
_WIDTH, _LEFT, _GAP, _TOP = 190, 56, 16, 24
_HEIGHTS = 140, 260
_PANELS = {"trend": "Trend", "residual": "Residuals"}


def residuals(fit: Fit) -> Plot:
    """Studentised residuals by their row in the table of phenotypes, with the outliers marked."""
    table = stored_residuals(fit.dataset)
    if table is None:
        raise InputError("This model holds no residuals; fit it again to get them.")
    return residuals_by_row(table)


def residuals_by_row(table: pd.DataFrame) -> Plot:
    reach, scores = _reach(table), table["studentised"].to_numpy()
    canvas = Canvas("Residuals by row", 620, 320)
    x = Scale.around(table["row"].to_numpy(), 50, 605)
    y = Scale(-1.06 * reach, 1.06 * reach, 275, 12)
    draw_axes(canvas, x, y, ("Row in the table of phenotypes", _AXIS), x.ticks(1))
    xs, ys = x(table["row"].to_numpy()), y(np.clip(scores, -reach, reach))
    outlier = table["outlier"].to_numpy()
    draw_cloud(canvas, xs[~outlier], ys[~outlier])
    canvas.line(x.start, y(0), x.stop, y(0), GREY)
    marked = np.flatnonzero(outlier)
    marked = marked[np.argsort(-np.abs(scores[marked]), kind="stable")]
    canvas.dots(xs[marked[_MOST_MARKED:2000]], ys[marked[_MOST_MARKED:2000]], 6, ORANGE)
    for place in marked[:_MOST_MARKED]:
        one = table.iloc[place]
        where = ", ".join(shortened(one[name]) for name in ("id", "trait", "env") if one[name])
        tip = f"Row {one['row']}: {where}: {one['studentised']:.1f}"
        fill = "#fff" if one["dropped"] else ORANGE
        style = {"fill": fill, "stroke": ORANGE, "stroke_width": "2"}
        canvas.add("circle", tip=tip, cx=float(xs[place]), cy=float(ys[place]), r=3.5, **style)
    return canvas.finish(table)


def residual_histogram(table: pd.DataFrame) -> Plot:
    """Of the records that are not outliers, beside the normal curve."""
    scores = table.loc[~table["outlier"], "studentised"].to_numpy()
    reach = 5
    n_bins = 20 if len(scores) < 500 else 40
    counts, edges = np.histogram(np.clip(scores, -reach, reach), n_bins, (-reach, reach))
    grid = np.linspace(-reach, reach, 81)
    normal = len(scores) * (edges[1] - edges[0]) * np.exp(-(grid**2) / 2) / math.sqrt(2 * math.pi)
    canvas = Canvas("Distribution of the residuals", 440, 320)
    x, y = Scale(-reach, reach, 70, 430), Scale(0, 1.05 * max(*counts, *normal, 1), 275, 12)
    counted = "Records" if table.attrs["complete"] else "Records in a sample"
    draw_axes(canvas, x, y, (_AXIS, counted), y_ticks=y.ticks(1))
    draw_bars(canvas, x, y, counts, edges)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x(grid), y(normal), strict=True))
    canvas.add("polyline", points=points, fill="none", stroke=INK, stroke_width=1.5)
    return canvas.finish(pd.DataFrame({"from": edges[:-1], "to": edges[1:], "records": counts}))


def _reach(table: pd.DataFrame) -> float:
    return float(np.clip(table["studentised"].abs().max(), _LEAST_REACH, _MOST_REACH))


def field_maps(plots: pd.DataFrame, labels: np.ndarray) -> dict[str, Plot]:
    """By the columns' `labels`, from `stored_plots`. Of too many, the strongest trends."""
    fields = plots.groupby("column")
    strength = fields["trend"].std() / fields["residual"].std()
    shown = np.sort(strength.fillna(0).nlargest(MOST_MAPS).index)
    return {
        str(labels[column]): _field_map(fields.get_group(column), plots.attrs["axes"])
        for column in shown
    }


def _field_map(plots: pd.DataFrame, axes: list[str]) -> Plot:
    """Both panels have one colour scale, so that their sizes compare."""
    rows, columns = (plots[name].to_numpy() for name in ("field_row", "field_column"))
    cell = _cells(rows), _cells(columns)
    shape = cell[0].max() + 1, cell[1].max() + 1
    place = np.ravel_multi_index(cell, shape)
    counts = np.bincount(place, minlength=shape[0] * shape[1])
    reach = float(plots[list(_PANELS)].abs().quantile(0.99).max()) or 1.0
    colouring = Colouring("In the trait's units", DIVERGING, -reach, reach, "g")
    height = float(np.clip(_WIDTH * shape[0] / shape[1], *_HEIGHTS))
    bottom, right = _TOP + height, _LEFT + 2 * (_WIDTH + _GAP)
    canvas = Canvas("Field trend and residuals", right + 76, bottom + 26)
    for number, (name, heading) in enumerate(_PANELS.items()):
        left = _LEFT + number * (_WIDTH + _GAP)
        means = np.bincount(place, plots[name], len(counts)) / np.where(counts, counts, np.nan)
        codes = colouring.codes(means.reshape(shape))
        canvas.image((left, _TOP, _WIDTH, height), codes, colouring.palette)
        canvas.text(left, 12, f"{heading}, SD {plots[name].std():.3g}")
        canvas.text(left, bottom + 12, str(columns.min()), fill=GREY)
        canvas.text(left + _WIDTH / 2, bottom + 12, shortened(axes[1], 16), "middle", fill=GREY)
        canvas.text(left + _WIDTH, bottom + 12, str(columns.max()), "end", fill=GREY)
    canvas.text(_LEFT - 6, _TOP + 6, str(rows.min()), "end", fill=GREY)
    canvas.text(_LEFT - 12, _TOP + height / 2, shortened(axes[0], 14), "middle", -90, fill=GREY)
    canvas.text(_LEFT - 6, bottom - 6, str(rows.max()), "end", fill=GREY)
    draw_legend(canvas, right, height, colouring, _TOP)
    return canvas.finish(plots)


def _cells(numbers: np.ndarray) -> np.ndarray:
    """Each plot's pixel along one side. Numbers such as 10, 20, 30 are neighbours."""
    steps = numbers.astype(np.int64) - numbers.min()
    steps //= max(np.gcd.reduce(steps), 1)
    return steps // (steps.max() // _MOST_CELLS + 1)
