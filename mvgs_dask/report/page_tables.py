"""The report's tables, as text ready for the page."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.breeding.selection.measures import TraitModel, mean_weights
from mvgs_dask.breeding.selection.ranking import environment_classes
from mvgs_dask.prediction.known_lines import has_other_values
from mvgs_dask.reliability.weighted_sums import SumReliabilities, has_reliabilities
from mvgs_dask.report.svg import shortened
from mvgs_dask.results.fit_result import Fit
from mvgs_dask.results.result_tables import variance_table
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import natural_key

_MOST_CELLS = 8000
MOST_LINES = 600
_MOST_COLUMNS = 800
_MOST_OUTLIERS = 200
_MOST_TEXT = 300
_MEASURES = ("performance", "stability", "reliability")
_RANKED_MEASURES = ("predicted", "percent_of_checks", *_MEASURES)
_OF_A_RANKING = ("rank", "id", "index", "index_reliability", "n_records")
_HEADINGS = {
    "id": "Line",
    "percent_of_checks": "% of checks",
    "index_reliability": "Reliability of index",
    "studentised": "Studentised residual",
    "dropped": "Left out",
    "env": "Environment",
    "n_records": "Records",
    "n": "Records",
    "h2": "h²",
    "h2_broad": "Broad-sense h²",
    "h2_entry_mean": "Mean reliability",
    "h2_se": "SE of h²",
    "genetic": "Genetic variance",
    "residual": "Residual variance",
    "other": "Other variance",
    "accuracy_univariate": "Simpler model",
    "accuracy_new": "New lines",
    "accuracy_tested": "Tested lines",
    "accuracy_two_parents": "Both parents tested",
    "accuracy_one_parent": "One parent tested",
    "accuracy_no_parents": "No parent tested",
    "accuracy_within": "Within groups",
}
_SHARES = ("h2", "h2_se", "h2_broad", "h2_entry_mean", "slope", "gain")
_STYLES = {"observed": ".8g", "studentised": ".1f"}


@dataclass(frozen=True)
class Table:
    headings: list[tuple[str, str]]  # the trait, if any, above the name
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    n_total: int


def line_table(fit: Fit, measures: pd.DataFrame, models: Sequence[TraitModel]) -> Table:
    """Without an index: the lines at both ends of each trait, since lower may be better.

    One trait sorts them. Of several none does, because its highest lines would pass for the best.
    """
    measures = measures[[key for key in measures if key[1] in _MEASURES]]
    orders = [
        np.argsort(-measures[key].to_numpy(), kind="stable")
        for key in measures
        if key[1] == "performance"
    ]
    reliable = has_reliabilities(fit.dataset, total=True)
    most = min(_MOST_CELLS // (measures.shape[1] + reliable * len(models) + 3), MOST_LINES)
    shown = np.full(len(measures), len(measures) <= most)
    each = most // len(orders) // 2
    for order in orders:
        shown[order[:each]] = shown[order[::-1][:each]] = True
    columns = {}
    if len(orders) == 1:
        places = np.flatnonzero(shown[orders[0]])
        columns["", "order"], lines = places + 1, orders[0][places]
    else:
        lines = np.array(
            sorted(np.flatnonzero(shown), key=lambda i: natural_key(measures.index[i]))
        )
    columns["", "line"] = measures.index[lines].to_numpy()
    columns["", "n_records"] = fit.dataset["n_records"].variable[lines].to_numpy().sum(axis=1)
    reliabilities = _reliabilities(fit, models, lines) if reliable else None
    for number, model in enumerate(models):
        own = measures[[model.name]]
        columns |= {key: own[key].to_numpy()[lines] for key in own}
        if reliabilities is not None:
            columns[model.name, "reliability"] = reliabilities[:, number]
    return _table(columns, len(measures))


def _reliabilities(fit: Fit, models: Sequence[TraitModel], lines: np.ndarray) -> np.ndarray:
    """Of the traits' performances, for these lines alone: all lines' would take long."""
    weights = mean_weights(models, fit.dataset.sizes["column"])
    ascending, place = np.unique(lines, return_inverse=True)
    found = SumReliabilities(fit.dataset, weights, Notes(silent=True), total=True)
    return found.of(ascending)[place]


def ranking_table(ranking: pd.DataFrame, traits: Sequence[str]) -> Table:
    """The head of `select`'s table, with the main measures of these traits."""
    names = {("", name): name for name in _OF_A_RANKING}
    names |= {(trait, kind): f"{trait}_{kind}" for trait in traits for kind in _RANKED_MEASURES}
    names = {key: name for key, name in names.items() if name in ranking}
    most = min(_MOST_CELLS // len(names), MOST_LINES)
    return _table(
        {key: ranking[name].to_numpy()[:most] for key, name in names.items()}, len(ranking)
    )


def column_table(fit: Fit) -> Table:
    """Each trait's groups of like environments are lettered, the largest first."""
    table = variance_table(fit.dataset).drop(columns=["genetic_se", "residual_se"], errors="ignore")
    if not has_other_values(fit.dataset):
        table = table.drop(columns="h2_broad", errors="ignore")
    beside = list(table).index("h2") + 1
    for name in ("h2_entry_mean", "h2_broad", "h2_se"):
        if name in table:
            table.insert(beside, name, table.pop(name))
    classes = environment_classes(fit)[["trait", "env", "class"]]
    if classes.groupby("trait")["class"].nunique().max() > 1:
        classes["group"] = classes.groupby("trait")["class"].transform(_lettered)
        table = table.merge(classes.drop(columns="class"), how="left", on=["trait", "env"])
        table = table.fillna({"group": ""})
    return frame_table(table)


def _lettered(classes: pd.Series) -> pd.Series:
    by_size = classes.value_counts().index
    letters = ascii_uppercase if len(by_size) > 1 else [""]
    return classes.map(dict(zip(by_size, letters, strict=False)))


def outlier_table(outliers: Mapping[str, Any]) -> Table:
    """From the summary's entry, worst first."""
    table = pd.DataFrame(outliers["records"][:_MOST_OUTLIERS])
    table["dropped"] = np.where(table["dropped"], "yes", "no")
    return replace(frame_table(table), n_total=outliers["count"])


def frame_table(frame: pd.DataFrame) -> Table:
    """The first rows, without columns that are empty."""
    columns = {
        ("", str(name)): column.to_numpy()[:_MOST_COLUMNS]
        for name, column in frame.items()
        if (column.notna() & (column != "")).any()
    }
    return _table(columns, len(frame))


def facts(content: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Nested parts of the summary as names and texts, without those that are not set."""
    if isinstance(content, Mapping):
        for key, value in content.items():
            yield from facts(value, f"{name} {key}".strip().replace("_", " "))
    elif isinstance(content, list) and any(isinstance(item, Mapping) for item in content):
        for number, item in enumerate(content[:5], 1):
            yield from facts(item, f"{name} {number}" if len(content) > 1 else name)
        if len(content) > 5:
            yield name, f"and {len(content) - 5:,} more"
    elif isinstance(content, list):
        if content:
            yield name, shortened(", ".join(map(str, content)), _MOST_TEXT)
    elif content is not None and content != "":
        text = content if isinstance(content, str) else json.dumps(content)
        yield name, shortened(text, _MOST_TEXT)


def _table(columns: Mapping[tuple[str, str], np.ndarray], n_total: int) -> Table:
    return Table(
        [
            (trait, _HEADINGS.get(name, name.replace("_", " ").capitalize()))
            for trait, name in columns
        ],
        [values.dtype.kind in "iuf" for values in columns.values()],
        list(zip(*(_texts(name, values) for (_, name), values in columns.items()), strict=True)),
        n_total,
    )


def _texts(name: str, values: np.ndarray) -> list[str]:
    if values.dtype.kind != "f":
        return [shortened(value, _MOST_TEXT) for value in values]
    # The rows of these tables mix traits, and so units; a line's measure has one unit.
    is_share = name in _SHARES or name.startswith("accuracy") or name.endswith("reliability")
    style = "z.2f" if is_share else _STYLES.get(name, ".4g")
    largest = np.fmax.reduce(np.abs(values), initial=0)
    if name in ("index", "predicted", "performance", "stability") and 1e-5 < largest < 1e9:
        style = f"z.{max(2 - math.floor(math.log10(largest)), 0) + 1}f"
    return [_plain(format(value, style)) if np.isfinite(value) else "" for value in values]


def _plain(text: str) -> str:
    """1.235e+05 as 123500."""
    return f"{float(text):.0f}" if "e+0" in text else text
