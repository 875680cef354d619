"""Each line's performance, stability and responsiveness in each trait."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.breeding.selection.axes import GENERAL_SHARE, Axes, principal_axes
from mvgs_dask.breeding.selection.targets import Environments, column_weights
from mvgs_dask.prediction.known_lines import genetic_values
from mvgs_dask.results.fit_result import Fit
from mvgs_storage.common.errors import InputError

MOST_FACTORS = 6  # the classes double with each
_FACTORS = 2
_FACTORS_OF_A_FACTOR_MODEL = 3
_VALUES_AT_ONCE = 250_000


@dataclass(frozen=True)
class TraitModel:
    """How a line's breeding values are summed up for one trait."""

    name: str
    columns: np.ndarray  # of the target environments
    weights: np.ndarray  # of those columns; they sum to 1
    spread: float  # genetic standard deviation of the weighted mean
    axes: Axes
    # Of a factor analytic fit: scores = gebv[:, fitted] @ scoring; common = scores @ loadings'.
    fitted: np.ndarray | None = None
    scoring: np.ndarray | None = None
    loadings: np.ndarray | None = None

    def measures(self, gebv: np.ndarray) -> dict[str, np.ndarray]:
        """From lines x all columns. All but stability are linear in the values."""
        total = gebv[:, self.columns]
        if len(self.columns) == 1:
            return {"performance": total[:, 0]}
        effects = total
        if self.loadings is not None:
            effects = gebv[:, self.fitted] @ self.scoring @ self.loadings.T
        # One common factor leaves nothing to deviate by, so the specific effects count then.
        observed = total if self._has_one_factor else effects
        axes = self.axes
        result = {
            "performance": total @ self.weights,
            "stability": axes.stability(effects, observed),
        }
        for factor in range(1, len(axes.spreads)):
            result[f"responsiveness_{factor + 1}"] = axes.responsiveness(effects, factor)
        if len(classes := sorted(set(axes.classes), reverse=True)) > 1:
            result |= {f"class_{name}": axes.class_performance(effects, name) for name in classes}
        return result | {"first_axis": axes.first_axis(effects)}

    @property
    def _has_one_factor(self) -> bool:
        return self.loadings is not None and np.linalg.matrix_rank(self.loadings, rtol=1e-3) == 1


def trait_models(
    fit: Fit, factors: int | None = None, environments: Environments = ()
) -> list[TraitModel]:
    """One for each trait, over the named environments or else over those with records."""
    if factors is not None and not 1 <= factors <= MOST_FACTORS:
        raise InputError(f"The number of factors must be from 1 to {MOST_FACTORS}, not {factors}.")
    dataset = fit.dataset
    covariance = fit.genetic_covariance.to_numpy()
    traits = dataset["trait"].to_numpy()
    given = column_weights(dataset, environments)
    wanted = given > 0
    loadings = _loadings(dataset)
    fitted = np.flatnonzero(np.isfinite(loadings).all(axis=1))
    scoring = None
    models = []
    for trait in pd.unique(traits[wanted]):
        columns = np.flatnonzero(wanted & (traits == trait))
        own, total = loadings[columns], covariance[np.ix_(columns, columns)]
        common = own @ own.T
        weights = given[columns] / given[columns].sum()
        mean = (str(trait), columns, weights, float(max(weights @ total @ weights, 0) ** 0.5))
        # Factors that miss most of this trait would rank the lines on something else.
        if len(columns) > 1 and common.sum() > GENERAL_SHARE * total.sum():
            if scoring is None:
                scoring = _scoring(covariance[np.ix_(fitted, fitted)], loadings[fitted])
            axes = principal_axes(common, factors or _FACTORS_OF_A_FACTOR_MODEL)
            models.append(TraitModel(*mean, axes, fitted, scoring, own))
        else:
            models.append(TraitModel(*mean, principal_axes(total, factors or _FACTORS)))
    return models


def mean_weights(models: Sequence[TraitModel], n_columns: int) -> np.ndarray:
    """Columns x traits, such that the traits' performances are gebv @ weights."""
    weights = np.zeros((n_columns, len(models)))
    for number, model in enumerate(models):
        weights[model.columns, number] = model.weights
    return weights


def line_measures(values: xr.Dataset, models: Sequence[TraitModel]) -> pd.DataFrame:
    """Lines x (trait, measure), of their whole genetic values."""
    n_lines = values.sizes["line"]
    table: dict[tuple[str, str], np.ndarray] = {}
    for piece in line_pieces(values):
        whole = genetic_values(values, np.arange(n_lines)[piece]).astype(np.float64)
        for model in models:
            for name, measure in model.measures(whole).items():
                if piece.start == 0:
                    table[model.name, name] = np.empty(n_lines)
                table[model.name, name][piece] = measure
    return pd.DataFrame(table, pd.Index(values["line"].to_numpy(), object), copy=False)


def line_pieces(values: xr.Dataset) -> Iterator[slice]:
    """Runs of lines that take little memory; each but the last is a multiple of 64 long."""
    step = max(_VALUES_AT_ONCE // values.sizes["column"] // 64, 1) * 64
    return (slice(start, start + step) for start in range(0, values.sizes["line"], step))


def _loadings(dataset: xr.Dataset) -> np.ndarray:
    """Column x factor; NaN unless the factors describe the whole breeding value."""
    if "loadings" in dataset and np.sum(dataset["term_kind"].to_numpy() == "genetic") == 1:
        return dataset["loadings"].transpose("column", ...).to_numpy()
    return np.full((dataset.sizes["column"], 1), np.nan)


def _scoring(covariance: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The records depend on the scores f only through u, so BLUP(f) = L' Cov(u)^- BLUP(u)."""
    spread = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))[:, None]
    inverse = np.linalg.pinv(covariance / spread / spread.T, rcond=1e-7, hermitian=True)
    return inverse @ (loadings / spread) / spread
