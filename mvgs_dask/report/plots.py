"""The report's plots. Each call returns a `Plot`, which notebooks show and `save` writes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from mvgs_dask.breeding.selection.measures import line_measures, line_pieces, trait_models
from mvgs_dask.design.design import column_labels
from mvgs_dask.report.charts import curves, dot_rows, histogram, scatter
from mvgs_dask.report.diversity_plot import diversity
from mvgs_dask.report.heat_map import DIVERGING, SEQUENTIAL, Colouring, clustered_order, heat_map
from mvgs_dask.report.residual_plots import residuals
from mvgs_dask.report.scan_plot import manhattan
from mvgs_dask.report.svg import BLUE, GREY, ORANGE, Canvas, Plot, Scale, draw_axes, shortened
from mvgs_dask.report.trait_correlations import genetic_correlations
from mvgs_dask.results.fit_result import Fit
from mvgs_dask.results.result_tables import trend_table, variance_table
from mvgs_storage.common.errors import InputError
from mvgs_storage.tables.cell_text import listed

_CURVES = 8  # lines in a picture
__all__ = [
    "accuracy",
    "connections",
    "convergence",
    "correlation",
    "diversity",
    "heritability",
    "manhattan",
    "performance",
    "residuals",
    "trait_correlation",
]

_MOST_ROWS = 40
_NAMED_LINES = 12


def heritability(fit: Fit) -> Plot:
    """A row for each column, with standard errors if there are any; past 40, a histogram."""
    values = {"h2": fit.heritability.to_numpy()}
    if "heritability_se" in fit.dataset:
        values["h2_se"] = fit.dataset["heritability_se"].to_numpy()
    if "h2_entry_mean" in (table := variance_table(fit.dataset)):
        values["h2_entry_mean"] = table["h2_entry_mean"].to_numpy()
    data = pd.DataFrame(values, fit.dataset["column"].to_numpy()).dropna(subset="h2")
    if len(data) > _MOST_ROWS:
        return histogram("Heritability", data["h2"], "Trait-environment combinations").finish(data)
    series = (
        {"Mean reliability": (data["h2_entry_mean"], ORANGE)} if "h2_entry_mean" in data else {}
    )
    series["h² of one record"] = data["h2"], BLUE
    return dot_rows("Heritability", series, (0, 1), data.get("h2_se")).finish(data)


def correlation(fit: Fit) -> Plot:
    """Genetic correlations, with similar columns side by side."""
    values = fit.genetic_correlation.to_numpy()
    order = clustered_order(values)
    labels = fit.dataset["column"].to_numpy()[order]
    matrix = pd.DataFrame(values[np.ix_(order, order)], labels, labels, copy=False)
    colouring = Colouring("Genetic correlation", DIVERGING, -1, 1, "z.2f")
    return heat_map("Genetic correlations", matrix, colouring)


def trait_correlation(fit: Fit) -> Plot:
    """Genetic correlations between the traits, each as its mean over the environments."""
    return between_traits("Genetic", genetic_correlations(fit, trait_models(fit)))


def between_traits(kind: str, matrix: pd.DataFrame) -> Plot:
    colouring = Colouring(f"{kind} correlation", DIVERGING, -1, 1, "z.2f")
    most_side = 340 if len(matrix) <= 8 else 480  # two of the smaller stand side by side
    return heat_map(f"{kind} correlations between traits", matrix, colouring, most_side)


def connections(fit: Fit) -> Plot:
    """Lines in common between environments. The diagonal counts an environment's own."""
    shared = shared_lines(fit)
    counts = shared.to_numpy()
    own = counts.diagonal()
    order = clustered_order(counts / (own[:, None] + own - counts))
    colours = Colouring("Lines in common", SEQUENTIAL, 0, own.max(), ",d", least_step=1, blank=0)
    return heat_map("Lines in common", shared.iloc[order, order], colours)


def performance(fit: Fit, trait: str | None = None) -> Plot:
    """Overall performance against stability, for `trait` or the first one."""
    models = {model.name: model for model in trait_models(fit)}
    trait = next(iter(models)) if trait is None else trait
    if trait not in models:
        raise InputError(f"The fit has no trait {trait!r}. It has {listed(models, 20)}.")
    if len(models[trait].columns) < 2:
        raise InputError(f"{trait!r} has one environment, so it has no stability to plot.")
    return performance_of(line_measures(fit.dataset, [models[trait]])[trait], trait)


def performance_of(measures: pd.DataFrame, trait: str, best: Sequence[str] = ()) -> Plot:
    """The first of the `best` lines are named; without any, both ends, as either may be better."""
    data = measures[["performance", "stability"]]
    named = data.index.get_indexer(best[:_NAMED_LINES])
    named = named[named >= 0]
    if not len(named):
        order, each = np.argsort(data["performance"].to_numpy(), kind="stable"), _NAMED_LINES // 2
        named = pd.unique(np.concatenate([order[::-1][:each], order[:each]]))
    names = ("Stability: deviation across environments, lower is steadier", "Overall performance")
    title = f"Performance and stability of {shortened(trait)}"
    return scatter(title, data["stability"], data["performance"], names, named).finish(data)


def convergence(fit: Fit) -> Plot:
    """The estimated error left after each sweep or iteration."""
    errors = fit.dataset["sweep_error"].to_numpy()
    data = pd.DataFrame({"error": errors}, pd.RangeIndex(1, len(errors) + 1, name="sweep"))
    drawn = np.isfinite(errors) & (errors > 0)
    sweeps, powers = data.index.to_numpy()[drawn], np.log10(errors[drawn])
    tolerance = fit.summary.get("options", {}).get("tolerance")
    limits = [*powers, *([math.log10(tolerance)] if tolerance else [])] or [0]
    canvas = Canvas("Convergence", 500, 260)
    x = Scale(0, len(errors) + 1, 70, 485)
    y = Scale(math.floor(min(limits) - 0.1), math.ceil(max(limits) + 0.1), 215, 12)
    y_ticks = [(power, f"{10.0**power:g}") for power, _ in y.ticks(1)]
    draw_axes(canvas, x, y, ("Sweep or iteration", "Estimated relative error"), x.ticks(1), y_ticks)
    if tolerance:
        level = y(math.log10(tolerance))
        canvas.line(x.start, level, x.stop, level, ORANGE, stroke_dasharray="5 4")
        canvas.text(x.start + 6, level - 9, "Tolerance", fill=ORANGE)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x(sweeps), y(powers), strict=True))
    canvas.add("polyline", points=points, fill="none", stroke=BLUE, stroke_width=2)
    if len(sweeps) <= 60:
        canvas.dots(x(sweeps), y(powers), 6, BLUE)
    return canvas.finish(data)


def accuracy(table: pd.DataFrame) -> Plot:
    """Cross-validated accuracy against the univariate model's, from the rows of accuracy.csv."""
    labels = column_labels(table["trait"].to_numpy(), table["env"].fillna("").to_numpy())
    if len(set(labels)) < len(labels) and "time" in table:
        labels = [f"{label}, {time}" for label, time in zip(labels, table["time"], strict=True)]
    data = table[["accuracy", "accuracy_univariate"]].astype(float).set_axis(labels)
    ours, theirs = data["accuracy"], data["accuracy_univariate"]
    if len(data) <= _MOST_ROWS:
        series = {"Simpler model": (theirs, GREY), "This model": (ours, BLUE)}
        least = float(np.fmin.reduce(data.to_numpy(), axis=None, initial=0))
        return dot_rows("Accuracy", series, (math.floor(least * 10) / 10, 1)).finish(data)
    if theirs.isna().all():
        return histogram("Accuracy", ours, "Trait-environment combinations").finish(data)
    both = data.dropna()
    names = ("Accuracy of the simpler model", "Accuracy of this model")
    x, y = both["accuracy_univariate"], both["accuracy"]
    return scatter("Accuracy", x, y, names, np.array([], int), diagonal=True).finish(data)


def trend_section(fit: Fit, traits: list[str]) -> dict[str, Any]:
    """The base in words and a picture for each trait, with its environments averaged."""
    dataset = fit.dataset
    if "cohort" not in dataset:
        return {"base": "the mean of all lines", "trend": None}
    table, across = trend_table(dataset), str(dataset["cohort"].attrs["name"])
    means = table.groupby(["trait", "cohort"])[["gebv", "n_individuals"]].mean()
    plots = {trait: _plot(means.loc[trait], trait, across) for trait in traits}
    return {
        "base": dataset["parent_rows"].attrs["base"],
        "trend": plots if table["cohort"].nunique() > 1 else None,
    }


def _plot(means: pd.DataFrame, trait: str, across: str) -> Plot:
    cohorts, values = means.index.to_numpy(float), means["gebv"].to_numpy()
    canvas = Canvas(f"Genetic trend of {trait}", 460, 280)
    x, y = Scale.around(cohorts, 70, 445), Scale.around(np.append(values, 0), 235, 12)
    draw_axes(canvas, x, y, (across, "Mean breeding value"), x.ticks(1))
    canvas.line(x.start, y(0), x.stop, y(0), GREY)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x(cohorts), y(values), strict=True))
    canvas.add("polyline", points=points, fill="none", stroke=BLUE, stroke_width=2)
    for cohort, value, count in zip(cohorts, values, means["n_individuals"], strict=True):
        tip = f"{cohort:.0f}: {value:.3g}, the mean of {count:,.0f}"
        canvas.add("circle", tip=tip, cx=float(x(cohort)), cy=float(y(value)), r=3.5, fill=BLUE)
    return canvas.finish(means)


def curve_section(fit: Fit, best: list[str]) -> dict[str, Any]:
    """For each trait, h2 along the curve and the curves of the best; by default, of the highest."""
    dataset, plots = fit.dataset, {}
    if "curve_point" not in dataset:
        return {"curves": None}
    points, across = dataset["curve_point"].to_numpy(), fit.summary["options"]["curve"]
    names = pd.Index(dataset["line"].to_numpy())
    for number, trait in enumerate(dataset["curve_trait"].to_numpy()):
        coefficients = dataset["curve_coefficient"].to_numpy()[:, number]
        rows = names.get_indexer(best[:_CURVES])
        if not len(rows := rows[rows >= 0]):
            rows = np.argsort(-coefficients[:, 0])[:_CURVES]
        values = dataset["curve_basis"].to_numpy() @ coefficients[rows].T
        tables = {
            "h²": pd.DataFrame(dataset["curve_heritability"].to_numpy()[number], points),
            "Breeding value": pd.DataFrame(values, points, names[rows]),
        }
        for what, table in tables.items():
            title = f"{what} of {trait}"
            plots[title] = curves(title, table, (across, what)).finish(table)
    return {"curves": plots}


def shared_lines(fit: Fit) -> pd.DataFrame:
    """Lines with records in both of two environments (traits, in a fit without environments)."""
    dataset = fit.dataset
    envs = dataset["env"].to_numpy()
    codes, names = pd.factorize(envs if any(envs) else dataset["trait"].to_numpy())
    # A bit per line keeps 200,000 lines in 400 environments at 10 MB.
    bits = np.zeros((len(names), -(-dataset.sizes["line"] // 64) * 8), np.uint8)
    for piece in line_pieces(dataset):
        tested = np.ascontiguousarray((dataset["n_records"].variable[piece].to_numpy() > 0).T)
        packed = np.packbits(tested, axis=1)
        first = piece.start // 8
        np.bitwise_or.at(bits[:, first : first + packed.shape[1]], codes, packed)
    with_records = bits.any(axis=1)
    words, names = bits.view(np.uint64)[with_records], names[with_records]
    shared = np.empty((len(words), len(words)), np.int64)
    for place, own in enumerate(words):
        counts = np.bitwise_count(words[place:] & own).sum(axis=1, dtype=np.int64)
        shared[place, place:] = shared[place:, place] = counts
    return pd.DataFrame(shared, names, names)


def describe(shared: pd.DataFrame) -> str:
    pairs = shared.to_numpy()[np.triu_indices(len(shared), 1)]
    if not pairs.any():
        return "No two share a line, so only the relationships between lines connect them."
    if pairs.min() == pairs.max():
        return f"Each pair shares {pairs[0]:,} lines."
    text = f"Pairs share {pairs.min():,} to {pairs.max():,} lines (median {np.median(pairs):,.0f})."
    if not pairs.all():
        text += f" Pairs that share none: {np.sum(pairs == 0):,} of {len(pairs):,}."
    n_groups = connected_components(shared.to_numpy() > 0, directed=False)[0]
    if n_groups > 1:
        text += f" They form {n_groups:,} groups that only the relationships between lines connect."
    return text
