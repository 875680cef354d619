"""Kinds of chart whose size does not grow with the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mvgs_dask.report.svg import (
    BLUE,
    FAINT,
    GREY,
    ORANGE,
    Canvas,
    Scale,
    draw_axes,
    shortened,
    text_width,
)

_ROW = 22
_MOST_DOTS = 1500
_CELL = 7  # pixels; of many dots, one in every occupied cell is kept, so that no outlier is lost


def dot_rows(
    title: str,
    series: Mapping[str, tuple[pd.Series, str]],
    limits: tuple[float, float],
    errors: pd.Series | None = None,
) -> Canvas:
    """A row for each label, with a dot for each series (values, colour), and the last's value."""
    last, _ = list(series.values())[-1]
    labels = [shortened(label, 32) for label in last.index]
    left = max(map(text_width, labels), default=0) + 14
    top = 30 if len(series) > 1 else 6
    canvas = Canvas(title, left + 430, top + _ROW * len(labels) + 44)
    x = Scale(*limits, left, left + 380)
    y = Scale(-0.5, max(len(labels), 1) - 0.5, top, top + _ROW * len(labels))
    draw_axes(canvas, x, y, (title, ""), y_ticks=[])
    for row, (label, value) in enumerate(zip(labels, last, strict=True)):
        name = str(last.index[row])
        canvas.line(x.start, y(row), x.stop, y(row), FAINT)
        canvas.text(left - 8, y(row), label, "end", tip="" if label == name else name)
        canvas.text(x.stop + 10, y(row), f"{value:.2f}" if np.isfinite(value) else "", fill=GREY)
        if errors is not None and np.isfinite(error := errors.iloc[row]):
            low, high = x(np.clip([value - error, value + error], *limits))
            canvas.line(low, y(row), high, y(row), BLUE, stroke_width="2")
    for place, (name, (values, colour)) in enumerate(series.items()):
        rows = np.flatnonzero(values.notna())
        canvas.dots(x(values.to_numpy()[rows]), y(rows), 10, colour)
        if len(series) > 1:
            canvas.dots(np.array([left + 5 + 110 * place]), np.array([12]), 10, colour)
            canvas.text(left + 15 + 110 * place, 12, name)
    return canvas


def curves(title: str, table: pd.DataFrame, names: tuple[str, str]) -> Canvas:
    """A line for each column over the index, named in the right margin if there are several."""
    labels = [shortened(name, 20) for name in table] if table.shape[1] > 1 else []
    canvas = Canvas(title, 470 + max(map(text_width, labels), default=0), 280)
    x = Scale.around(table.index.to_numpy(float), 70, 445)
    y = Scale.around(np.append(table.to_numpy(), 0), 235, 12)
    draw_axes(canvas, x, y, names)
    xs, ys = x(table.index.to_numpy(float)), y(table.to_numpy())
    for own in ys.T:
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(xs, own, strict=True))
        canvas.add("polyline", points=points, fill="none", stroke=BLUE, stroke_width=2)
    order = np.argsort(ys[-1])[: len(labels)]
    for place, height in zip(order, _spread(ys[-1, order], y.stop, y.start), strict=True):
        canvas.line(xs[-1], ys[-1, place], x.stop + 14, height, "#c3cad1", stroke_width=".7")
        canvas.text(x.stop + 18, height, labels[place])
    return canvas


def histogram(title: str, values: pd.Series, counted: str) -> Canvas:
    """Of values between 0 (or -1) and 1."""
    low = -1 if values.min() < 0 else 0
    counts, edges = np.histogram(values.dropna().clip(low, 1), 40, (low, 1))
    canvas = Canvas(title, 500, 280)
    x, y = Scale(low, 1, 60, 485), Scale(0, max(counts.max(), 1) * 1.05, 235, 12)
    draw_axes(canvas, x, y, (title, counted), y_ticks=y.ticks(1))
    draw_bars(canvas, x, y, counts, edges)
    return canvas


def draw_bars(canvas: Canvas, x: Scale, y: Scale, counts: np.ndarray, edges: np.ndarray) -> None:
    for count, start, stop in zip(counts, edges, edges[1:], strict=False):
        if count:
            box = {"x": x(start), "y": y(count), "width": x(stop) - x(start) - 1}
            tip = f"{start:.3f} to {stop:.3f}: {count:,}"
            canvas.add("rect", "", tip, **box, height=y(0) - y(count), fill=BLUE)


def draw_cloud(canvas: Canvas, xs: np.ndarray, ys: np.ndarray) -> None:
    """Dots at these pixels, thinned where they crowd."""
    shown = thinned(xs, ys)
    # Several translucent layers, because one path does not darken where it overlaps itself.
    for layer in range(4):
        part = shown[layer::4]
        canvas.dots(xs[part], ys[part], 6 if len(xs) <= _MOST_DOTS else 5, BLUE, opacity=".4")


def scatter(
    title: str,
    across: pd.Series,
    up: pd.Series,
    names: tuple[str, str],
    named: np.ndarray,
    diagonal: bool = False,
) -> Canvas:
    """Dots, with the labels of those at the positions `named` in the right margin."""
    labels = [shortened(across.index[place], 20) for place in named]
    canvas = Canvas(title, 470 + max(map(text_width, labels), default=0), 390)
    both = np.concatenate([across, up]) if diagonal else None
    x = Scale.around(across.to_numpy() if both is None else both, 70, 440)
    y = Scale.around(up.to_numpy() if both is None else both, 345, 12)
    draw_axes(canvas, x, y, names)
    if diagonal:
        canvas.line(x.start, y.start, x.stop, y.stop, GREY, stroke_dasharray="5 4")
    xs, ys = x(across.to_numpy()), y(up.to_numpy())
    draw_cloud(canvas, xs, ys)
    order = np.argsort(ys[named], kind="stable")
    for place, height in zip(order, _spread(ys[named][order], y.stop, y.start), strict=True):
        dot = named[place]
        canvas.line(xs[dot], ys[dot], x.stop + 14, height, "#c3cad1", stroke_width=".7")
        canvas.text(x.stop + 18, height, labels[place])
    for dot in named:
        tip = f"{across.index[dot]}: {up.iloc[dot]:.3g}"
        canvas.add("circle", tip=tip, cx=xs[dot], cy=ys[dot], r=4, fill=ORANGE)
    return canvas


def thinned(xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    if len(xs) <= _MOST_DOTS:
        return np.arange(len(xs))
    cells = (xs // _CELL).astype(int) * 1000 + (ys // _CELL).astype(int)
    evenly = np.linspace(0, len(xs) - 1, _MOST_DOTS).astype(int)
    return np.union1d(np.unique(cells, return_index=True)[1], evenly)


def _spread(heights: np.ndarray, top: float, bottom: float) -> np.ndarray:
    """Ascending heights, moved apart as far as lines of text need."""
    offsets = 14 * np.arange(len(heights))
    packed = np.maximum.accumulate(np.maximum(heights - offsets, top))
    return np.minimum(packed, bottom - offsets.max(initial=0)) + offsets
