"""The public calls that rank lines and group environments."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import pandas as pd

from mvgs_dask.breeding.selection.measures import trait_models
from mvgs_dask.breeding.selection.ordering import Ranking, Request
from mvgs_dask.results.fit_result import Fit, load_fit


def select(
    fit: Fit | str | PathLike[str],
    index: Mapping[str, float] | str | None = None,
    *,
    top: int | None = None,
    standardise: bool = False,
    by: str | None = None,
    environments: Mapping[str, float] | Sequence[str] | str = (),
    factors: int | None = None,
    candidates: Any = None,
    untested: bool = False,
    require: Sequence[str] | str = (),
    checks: Sequence[str] | str = (),
    value: Literal["breeding", "total"] = "total",
    memory: int | str | None = None,
    threads: int | None = None,
    min_overlap: float | None = None,
    duplicates: Literal["first", "merge", "drop"] | None = None,
    same_alleles: bool = False,
    markers_in: str | None = None,
    coding: str | None = None,
    ploidy: int | None = None,
    field: str | None = None,
    alleles: str | None = None,
    missing: Sequence[str] | str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    scratch: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Rank lines on an index over traits, best first.

    Args:
        fit: A `Fit`, or the folder or store that holds one.
        index: Weights per unit of each trait, as a mapping or as "yield=1,height=-0.5". A
            negative weight prefers lower values. Measures such as "yield_stability" may have
            weights too. Default: the first trait.
        top: Keep this many lines. Default: all.
        standardise: The weights are per genetic standard deviation.
        by: Rank on this measure in place of the index.
        environments: The target environments, as names or as a mapping from name to weight.
            Default: all with records, weighted equally.
        factors: How many axes lie behind the classes and responsiveness.
        candidates: Genotypes, or a kinship, of lines to rank in place of the fit's own.
        untested: Rank only the lines without records.
        require: Culling limits such as "protein<13.5", on a trait in its own units or on any
            column of the result; or conditions on the pedigree's columns, such as "sex=F".
        checks: Names of check lines; each trait is also given as a percentage of their mean.
        value: "total" ranks lines to advance or cull, on all genetic terms and the line effect.
            "breeding" ranks parents, on what they pass on.
        memory: A cap on the process's peak memory, such as "2GB".
        threads: For predicting candidates. Default: all cores.
        min_overlap: The least share of the model's markers that candidates must have.
        duplicates: What to do with candidates that were genotyped twice. Default: refuse them.
        same_alleles: Trust markers without allele names, even if their frequencies look reversed.
        markers_in, coding, ploidy, field, alleles, missing, sheet, scratch: How to read the
            candidates, as in `open_genotypes`.
        encoding: Of the text files that are not UTF-8, such as "cp1252".

    Returns:
        A row for each line: `rank`, `id`, `index`, `n_records`, and for each trait its
        `performance` (the weighted mean over the environments), that mean's `reliability`, its
        `stability` and other measures. `attrs` holds the `environment_weights`, the `warnings`,
        and the `expected_gain` and `mean_relationship` of the first `n_chosen` lines.

    Raises:
        InputError: For an unknown trait, environment or check, and for limits that leave no line.

    Example:
        >>> best = select("fit", {"yield": 1, "height": -0.5}, top=50, require="protein>34")
        >>> best.attrs["expected_gain"]["yield"]
    """
    reading = {
        "min_overlap": min_overlap,
        "duplicates": duplicates,
        "same_alleles": same_alleles or None,
        "markers_in": markers_in,
        "coding": coding,
        "ploidy": ploidy,
        "field": field,
        "alleles": alleles,
        "missing": missing,
        "sheet": sheet,
        "scratch": scratch,
    }
    request = Request(
        index=index,
        top=top,
        standardise=standardise,
        by=by,
        environments=environments,
        factors=factors,
        candidates=candidates,
        untested=untested,
        require=_texts(require),
        checks=_texts(checks),
        value=value,
        memory=memory,
        threads=threads,
        reading={name: given for name, given in reading.items() if given is not None},
    )
    return Ranking(as_fit(fit), request, whole=True).table()


def environment_classes(
    fit: Fit | str | PathLike[str],
    *,
    environments: Mapping[str, float] | Sequence[str] | str = (),
    factors: int | None = None,
) -> pd.DataFrame:
    """Group each trait's environments by the signs of their loadings, as `select` does.

    Args:
        fit: A `Fit`, or the folder or store that holds one.
        environments: The target environments. Weights other than zero play no part here.
        factors: How many axes to take. Default: 2, or 3 for a factor analytic fit.

    Returns:
        A row for each trait and environment: `trait`, `env`, `class` ("pn" is positive on the
        first axis and negative on the second) and `loading_1`, `loading_2`, ...

    Example:
        >>> environment_classes("fit").groupby(["trait", "class"])["env"].agg(list)
    """
    fit = as_fit(fit)
    envs = fit.dataset["env"].to_numpy()
    tables = [
        pd.DataFrame(
            {"trait": model.name, "env": envs[model.columns], "class": model.axes.classes}
            | {f"loading_{n}": loading for n, loading in enumerate(model.axes.loadings.T, 1)}
        )
        for model in trait_models(fit, factors, environments)
    ]
    return pd.concat(tables, ignore_index=True)


def as_fit(fit: Fit | str | PathLike[str]) -> Fit:
    return fit if isinstance(fit, Fit) else load_fit(fit, lazy=True)


def _texts(given: Sequence[str] | str) -> list[str]:
    return [given] if isinstance(given, str) else [str(text) for text in given]
