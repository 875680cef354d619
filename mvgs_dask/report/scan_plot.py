"""The Manhattan and quantile plots of a scan."""

import numpy as np
import pandas as pd
from scipy import special

from mvgs_dask.report.charts import thinned
from mvgs_dask.report.svg import BLUE, GREY, ORANGE, Canvas, Plot, Scale, draw_axes, shortened

_MOST_TRAITS, _HEIGHT, _MOST_TICKS = 8, 270, 30
_FALSE_ALARMS = 0.05


def manhattan(tests: pd.DataFrame) -> Plot:
    """A row for each trait of the table of `scan`. The line is Bonferroni's limit at 5%."""
    traits = list(tests.dropna(subset="z").groupby("trait", sort=False))[:_MOST_TRAITS]
    canvas = Canvas("Tests of the markers", 1000, _HEIGHT * max(len(traits), 1))
    for row, (trait, own) in enumerate(traits):
        own = own.assign(code=pd.factorize(own["chromosome"])[0]).sort_values(
            ["code", "position"], kind="stable"
        )
        # From z, since p itself can be too small for a number.
        heights = -(special.log_ndtr(-own["z"].abs().to_numpy()) + np.log(2)) / np.log(10)
        limit, places = -np.log10(_FALSE_ALARMS / len(own)), np.arange(len(own))
        y = Scale(0, 1.08 * max(heights.max(), limit), _HEIGHT * (row + 1) - 45, _HEIGHT * row + 15)
        x, code = Scale(-1, len(own), 70, 690), own["code"].to_numpy()
        middles = pd.Series(places).groupby(own["chromosome"].to_numpy(), sort=False).mean()
        ticks = [(at, shortened(name, 5)) for name, at in middles[:_MOST_TICKS].items()]
        draw_axes(canvas, x, y, ("Chromosome", f"−log₁₀ p, {shortened(trait)}"), ticks)
        canvas.line(x.start, y(limit), x.stop, y(limit), ORANGE, stroke_dasharray="5 4")
        for odd, colour in enumerate((BLUE, GREY)):
            _dots(canvas, x(places[code % 2 == odd]), y(heights[code % 2 == odd]), colour)
        best = heights.argmax()
        canvas.text(x(places[best]) + 6, y(heights[best]), shortened(own["marker"].iloc[best]))
        expected = -np.log10((places[::-1] + 0.5) / len(own))
        x = Scale(0, 1.05 * expected.max(), 770, 985)
        draw_axes(canvas, x, y, ("Expected without genes", ""))
        canvas.line(x(0), y(0), x(expected.max()), y(expected.max()), GREY)
        _dots(canvas, x(expected), y(np.sort(heights)), BLUE)
    return canvas.finish(tests)


def _dots(canvas: Canvas, xs: np.ndarray, ys: np.ndarray, colour: str) -> None:
    shown = thinned(xs, ys)
    canvas.dots(xs[shown], ys[shown], 4, colour)
