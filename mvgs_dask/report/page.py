"""The report: one page that needs no network and no other file."""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from mvgs_dask.breeding.selection.criteria import parse_index
from mvgs_dask.breeding.selection.measures import TraitModel, line_measures, trait_models
from mvgs_dask.breeding.selection.ranking import select
from mvgs_dask.breeding.selection.targets import Environments, describe_weights
from mvgs_dask.prediction.known_lines import has_other_values
from mvgs_dask.report import page_tables, plain_words, plots, residual_plots, trait_correlations
from mvgs_dask.report.plots import describe, trend_section
from mvgs_dask.report.residual_plots import field_maps
from mvgs_dask.results.field_values import stored_plots
from mvgs_dask.results.fit_result import Fit
from mvgs_dask.results.residual_table import stored_residuals
from mvgs_dask.workflow.validation.summaries import by_kind
from mvgs_storage.common.errors import InputError
from mvgs_storage.files.atomic import staged_file

MOST_TRAITS = 12
_ACCURACY = (
    *("trait", "env", "time", "n", "accuracy", "accuracy_univariate", "slope", "gain"),
    *("accuracy_new", "accuracy_tested", "accuracy_within", "bias"),
    *("accuracy_two_parents", "accuracy_one_parent", "accuracy_no_parents"),
    *("accuracy_pedigree", "accuracy_genotyped"),
    *("accuracy_genotyped_pedigree", "accuracy_genotyped_markers"),
)


def write_report(
    fit: Fit | None,
    path: str | PathLike[str],
    accuracy: pd.DataFrame | None = None,
    *,
    index: Mapping[str, float] | str | None = None,
    standardise: bool = False,
    environments: Environments = (),
    ranking: pd.DataFrame | None = None,
    summary: Mapping[str, Any] | None = None,
) -> None:
    """Write the page of a fit, of a cross-validation, or of both, as one HTML file.

    Parameters
    ----------
    fit
        From `fit` or `load_fit`; None for a cross-validation alone.
    path
        The file to write. An earlier one is replaced.
    accuracy
        The `accuracy` table of `cross_validate`.
    index
        Weights of the traits, as in `select`: negative where lower is better. The page ranks the
        lines on it. Without an index or a ranking, it calls no line the best.
    standardise
        Whether the weights are per genetic standard deviation, and not per unit of the trait.
    environments
        The target environments, or their weights, as in `select`. Default: all with records.
    ranking
        A table from `select` to show as it is, such as one with culling limits. `index` and
        `standardise` then only say how it was made.
    summary
        Adds to the fit's own summary, or stands for it.

    Examples
    --------
    >>> write_report(load_fit("results"), "list.html", index={"yield": 1, "lodging": -0.02})
    """
    if fit is None and (index is not None or ranking is not None):
        raise InputError("A report needs a fit to rank its lines.")
    summary = {**(fit.summary if fit is not None else {}), **(summary or {})}
    individuals = summary.get("individuals", "lines")
    counted = {"n_lines": individuals, "n_markers": "markers", "n_records": "records"}
    content: dict[str, Any] = {
        "lines": individuals,
        "line": individuals.removesuffix("s"),
        "summary": summary,
        "model": plain_words.model_in_words(summary),
        "roles": plain_words.columns_in_words(summary),
        "counts": {noun: summary[key] for key, noun in counted.items() if summary.get(key)},
        "facts": {
            key: list(page_tables.facts(summary.get(key)))
            for key in ("inputs", "options", "versions")
        },
        "warnings": summary.get("warnings") or [],
    }
    if fit is not None:
        if ranking is None and index is not None:
            most = page_tables.MOST_LINES
            ranking = select(
                fit, index, top=most, standardise=standardise, environments=environments
            )
        models = trait_models(fit, None, environments)
        content["fit"] = {
            **_line_sections(fit, models, ranking, index, standardise),
            **_trait_section(fit, models),
            **_column_sections(fit),
            **_field_section(fit),
            **plots.curve_section(fit, [] if ranking is None else list(ranking["id"][:100])),
            **_residual_section(fit),
            **trend_section(fit, [model.name for model in models[:MOST_TRAITS]]),
        }
        if ranking is not None:
            warnings = [*ranking.attrs.get("warnings", ()), *content["warnings"]]
            content["warnings"] = list(dict.fromkeys(warnings))
        envs, traits = (set(fit.dataset[name].to_numpy()) - {""} for name in ("env", "trait"))
        content["counts"] |= {"traits": len(traits)} | ({"environments": len(envs)} if envs else {})
    if accuracy is not None and accuracy.attrs.get("scheme") == "lr":
        content["lr"] = {"table": page_tables.frame_table(accuracy), **accuracy.attrs}
    elif accuracy is not None:
        content["cv"] = _accuracy_section(accuracy)
    with staged_file(path, overwrite=True) as staged:
        staged.write_text(_render(content), encoding="utf-8", errors="replace", newline="\n")


def _line_sections(
    fit: Fit,
    models: list[TraitModel],
    ranking: pd.DataFrame | None,
    index: Mapping[str, float] | str | None,
    standardise: bool,
) -> dict[str, Any]:
    weights = parse_index(index) if isinstance(index, str) else dict(index or {})
    shown = sorted(models, key=lambda model: model.name not in weights)[:MOST_TRAITS]
    measures = line_measures(fit.dataset, shown)
    traits = [model.name for model in shown]
    reliability = fit.reliability
    total = ranking is not None and ranking.attrs.get("value") == "total"
    if ranking is None:
        lines, best, ranked = page_tables.line_table(fit, measures, shown), [], None
    else:
        lines, best = page_tables.ranking_table(ranking, traits), list(ranking["id"][:100])
        ranked = {
            "index": plain_words.index_in_words(weights),
            "standardised": standardise,
            "limits": ranking.attrs.get("limits", ()),
            "on_index": ranking["index"].is_monotonic_decreasing,
            "gain": plain_words.gains_in_words(ranking.attrs),
            "named": bool(measures.index.isin(best[:1]).any()),
        }
    return {
        "total": has_other_values(fit.dataset) if ranking is None else total,
        "traits": traits,
        "n_traits": len(models),
        "n_lines": len(measures),
        "reliability": None if reliability is None else reliability.attrs.get("method", ""),
        "lines": lines,
        "ranked": ranked,
        "targets": _targets(fit, shown),
        "performance": {
            model.name: plots.performance_of(measures[model.name], model.name, best)
            for model in shown
            if len(model.columns) > 1
        },
    }


def _targets(fit: Fit, models: list[TraitModel]) -> list[tuple[str, str]]:
    """The weights of the environments; traits that have the same ones share an entry."""
    envs, traits = fit.dataset["env"].to_numpy(), defaultdict(list)
    for model in models if any(envs) else ():
        weights = dict(zip(envs[model.columns], model.weights, strict=True))
        traits[describe_weights(weights)].append(model.name)
    return [(", ".join(names), text) for text, names in traits.items()]


def _trait_section(fit: Fit, models: list[TraitModel]) -> dict[str, Any]:
    matrices = {
        "Genetic": trait_correlations.genetic_correlations(fit, models),
        "Residual": trait_correlations.residual_correlations(fit, models),
    }
    return {
        "between_traits": {
            kind: plots.between_traits(kind, matrix)
            for kind, matrix in matrices.items()
            if trait_correlations.is_estimated(matrix)
        }
    }


def _column_sections(fit: Fit) -> dict[str, Any]:
    connections, errors = plots.connections(fit), fit.dataset["sweep_error"].to_numpy()
    envs = set(fit.dataset["env"].to_numpy())
    return {
        "has_envs": any(envs),
        "has_errors": "heritability_se" in fit.dataset,
        "heritability": plots.heritability(fit),
        "columns": page_tables.column_table(fit),
        # In one environment the table of traits says it all.
        "correlation": plots.correlation(fit) if len(envs) > 1 else None,
        "connections": connections if len(connections.data) > 1 else None,
        "connections_differ": np.ptp(connections.data.to_numpy()) > 0,
        "connections_text": describe(connections.data),
        "convergence": plots.convergence(fit) if np.isfinite(errors).sum() > 1 else None,
    }


def _field_section(fit: Fit) -> dict[str, Any]:
    if (table := stored_plots(fit.dataset)) is None:
        return {"fields": None}
    maps = field_maps(table, fit.dataset["column"].to_numpy())
    counts = {"n_kept": table["column"].nunique(), "n_total": table.attrs["total"]}
    return {"fields": {"maps": maps, **counts}}


def _residual_section(fit: Fit) -> dict[str, Any]:
    table, outliers = stored_residuals(fit.dataset), fit.summary.get("outliers")
    if table is None or outliers is None:
        return {"residuals": None}
    return {
        "residuals": {
            "by_row": residual_plots.residuals_by_row(table),
            "histogram": residual_plots.residual_histogram(table),
            "complete": table.attrs["complete"],
            "n_outliers": outliers["count"],
            "n_dropped": outliers["dropped"],
            "outliers": page_tables.outlier_table(outliers) if outliers["count"] else None,
        }
    }


def _accuracy_section(accuracy: pd.DataFrame) -> dict[str, Any]:
    table = accuracy.assign(gain=accuracy["accuracy"] - accuracy["accuracy_univariate"])
    compared, kinds = table.dropna(subset="gain"), by_kind(accuracy)
    return {
        "scheme": plain_words.scheme_in_words(accuracy.attrs.get("scheme")),
        "question": accuracy.attrs.get("question"),
        "compared_with": accuracy.attrs.get("compared_with", "the univariate model"),
        "parts": page_tables.frame_table(kinds) if len(kinds) else None,
        "has_within": "accuracy_within" in table,
        "has_bias": "bias" in table,
        "plot": plots.accuracy(accuracy),
        "table": page_tables.frame_table(table[[name for name in _ACCURACY if name in table]]),
        "n_compared": len(compared),
        "n_better": int((compared["gain"] > 0).sum()),
    }


def _render(content: dict[str, Any]) -> str:
    return _template().render(content)


@cache
def _template() -> jinja2.Template:
    template, style, script = (
        (files("mvgs_dask.report") / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "page.js")
    )
    # The page's policy lets this one script run, and loads nothing.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["thousands"] = "{:,}".format
    return environment.from_string(template, {"style": style, "script": script, "digest": digest})
