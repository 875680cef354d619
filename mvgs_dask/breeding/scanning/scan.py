"""Generalised least squares for every marker, under a fit's variances.

A marker with dosages x has an effect in each column, and their mean over the target environments is
tested. Where columns are many, it has one effect on that mean, which shows in each environment as
breeding values do; and another in the others. With D those groups of columns, the effects are
M^-1 s, where

    s = (D (x) x)' P y,    M = (D (x) x)' P (D (x) x)

The model keeps each line's sums of P y, so s is exact and takes one pass over the genotypes.
`information.py` gives M.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from mvgs_dask.breeding.scanning.information import has_own_cells, marker_information
from mvgs_dask.breeding.selection.criteria import index_weights
from mvgs_dask.breeding.selection.targets import column_weights
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.prediction.known_lines import rows_of
from mvgs_dask.relationships.stored_markers import model_markers
from mvgs_dask.results.fit_result import Fit, load_fit
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import blas_threads, parse_size, require
from mvgs_storage.importing.genotype_import import open_genotypes
from mvgs_storage.tables.cell_text import listed

_MOST_GROUPS, _FEW_COLUMNS = 24, 12
_LEAST_SLOPE = 0.01
_MEDIAN_SQUARE = 0.4549  # of a standard normal number
_ABSORBED = 1e-3  # of the usual information


def scan(
    fit: Fit | str | PathLike[str],
    genotypes: Any,
    index: Mapping[str, float] | str | None = None,
    *,
    standardise: bool = False,
    environments: Mapping[str, float] | Sequence[str] | str = (),
    memory: int | str | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Test every marker for an effect on each trait, beside all that the fit holds.

    Parameters
    ----------
    fit
        A fit with markers, or its folder.
    genotypes
        Of the fit's lines: a store, file or DataFrame. It may have further markers.
    index, standardise, environments
        As in `select`. An index is tested as one more trait, called "index".
    memory, threads, encoding, reading
        A cap on peak memory, the cores to use, and the keywords of `open_genotypes`.

    Returns
    -------
    `marker, chromosome, position, trait, effect, se, z, p`, in the order of the genotypes. The
    effect is per copy of the counted allele. It is NaN where the fixed effects hold the marker.

    Examples
    --------
    >>> scan("results", "lines.vcf.gz").nsmallest(10, "p")
    """
    fit = fit if isinstance(fit, Fit) else load_fit(fit, lazy=True)
    model, notes, cap = fit.dataset, Notes(), None if memory is None else parse_size(memory)
    if "line_scores" not in model:
        raise InputError(
            "This model cannot be scanned. That takes a fit of this release, with the lines' own "
            "genotypes or a kinship, and without --curve."
        )
    directions, means, traits = _directions(model, environments, has_own_cells(model, cap))
    if index is not None:
        weights = index_weights(fit, index, environments=environments, standardise=standardise)
        means, traits = np.column_stack([means, weights[: len(means)]]), [*traits, "index"]
    contrasts = (directions.T * model["scale"].to_numpy()[: len(means)]) @ means
    given = {name: value for name, value in reading.items() if value not in (None, ())}
    store = open_genotypes(genotypes, memory=cap, threads=threads, notes=notes, **given)
    markers, rows = MarkerMatrix(store, cap, threads), rows_of(model, store.lines)
    size = directions.shape[1]
    require(8 * size * (3 * len(rows) + (size + 8) * store.n_markers), cap, "The scan")
    with blas_threads(threads):
        scores = markers.transpose_multiply(_sums(model, rows, directions))
        information, is_rough = marker_information(model, markers, rows, directions, notes)
    order = model_markers(store)
    notes.drop("markers", "monomorphic", store.n_markers - len(order), expected=True)
    variances = store.markers["variance"].to_numpy()[order]
    effects, errors = _tests(scores[order], information[order], variances, contrasts, is_rough)
    described = store.markers.iloc[np.tile(order, len(traits))]
    table = described[["id", "chromosome", "position"]].rename(columns={"id": "marker"})
    table["position"] = table["position"].astype("Int64").mask(table["position"] < 0)
    z = (effects / errors).T.ravel()
    numbers = {"effect": effects.T.ravel(), "se": errors.T.ravel(), "z": z}
    table = table.reset_index(drop=True).assign(trait=np.repeat(traits, len(order)), **numbers)
    table["p"] = 2 * special.ndtr(-np.abs(z))
    table.attrs["warnings"] = notes.warnings
    return table


def _directions(
    model: xr.Dataset, environments: Any, is_small: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """D, fitted columns x groups, on the standardised scale; and the tested traits' weights."""
    size = model.sizes["scored_column"]
    traits, scale = (model[name].to_numpy()[:size] for name in ("trait", "scale"))
    weights = column_weights(model, environments)[:size]
    if not (named := list(dict.fromkeys(traits[weights > 0]))):
        raise InputError("A scan needs a target environment with records.")
    groups = [(traits == name) * weights for name in named]
    groups += [(traits == name) & (weights == 0) for name in dict.fromkeys(traits[weights == 0])]
    if len(groups) > _MOST_GROUPS:
        raise InputError(
            f"A scan takes at most {_MOST_GROUPS} traits, or half as many with --environment. Fit "
            "those that matter on their own."
        )
    means = np.transpose(groups) / np.sum(groups, axis=1)
    slopes = np.eye(size)
    if size > _FEW_COLUMNS or not is_small:
        slopes = model["genetic_covariance"].to_numpy()[:size, :size] @ means
        slopes = np.maximum(slopes, _LEAST_SLOPE * (means * slopes).sum(axis=0) + 1e-100)
        slopes *= (means > 0) / (means * slopes).sum(axis=0)
    return slopes / scale[:, None], means[:, : len(named)], named


def _sums(model: xr.Dataset, rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Genotyped lines x groups: their sums of P y along D."""
    sums = np.zeros((model.sizes["line"] + 1, directions.shape[1]))  # the last is for other lines
    for tile in row_tiles(*model["line_scores"].shape):
        sums[tile] = model["line_scores"].variable[tile].to_numpy() @ directions
    lacking = np.setdiff1d(np.flatnonzero(sums.any(axis=1)), rows)
    if "genotyped" in model:
        lacking = lacking[model["genotyped"].to_numpy()[lacking]]
    if len(lacking):
        names = model["line"].variable[lacking[:5]].to_numpy()
        raise InputError(
            f"The genotypes lack {len(lacking):,} of the fit's lines with records "
            f"({listed(names)}). Give those that were fitted."
        )
    return sums[rows]


def _tests(
    scores: np.ndarray,
    information: np.ndarray,
    variances: np.ndarray,
    contrasts: np.ndarray,
    is_rough: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Markers x contrasts: effects and standard errors. Rough information gets its size from s."""
    diagonal = np.einsum("mgg->mg", information)
    usual = np.median(diagonal / variances[:, None], axis=0) * variances[:, None]
    is_lost = diagonal <= _ABSORBED * usual
    information = information + (1e-6 * usual + is_lost * usual)[:, None] * np.eye(usual.shape[1])
    if is_rough:
        squares = scores**2 / np.einsum("mgg->mg", information)
        root = np.sqrt(np.median(squares, axis=0) / _MEDIAN_SQUARE)
        information *= np.outer(root, root)
    weighed = np.linalg.solve(information, contrasts)
    errors = np.sqrt(np.einsum("gc,mgc->mc", contrasts, weighed))
    errors[is_lost @ (contrasts != 0)] = np.nan
    return np.einsum("mg,mgc->mc", scores, weighed) + 0 * errors, errors
