"""Environments without records, predicted from their covariates.

Within a trait the genetic values are scores times loadings. Regressing the loadings on the
covariates gives a new environment's loadings, so its values are a weighted sum of the fitted
columns. The same weights carry over to marker effects and covariances.
"""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from mvgs_dask.design.design import column_labels
from mvgs_dask.prediction.covariate_support import within_range, without_slips
from mvgs_storage.common.errors import InputError, Notes

LEAST_ENVIRONMENTS = 3
_OWN_PENALTY = 3  # leading factors with a ridge penalty each; the rest share one
# Shares of the loadings' variance that the covariates may explain, equally likely beforehand.
_EXPLAINED = np.concatenate([[0.0], np.linspace(0.025, 0.975, 20), [0.99, 0.999]])
# Variables that are linear in the genetic values. Others are unknown in a new column.
_LINEAR = (
    *("gebv", "genetic_value", "marker_effects", "coefficients", "cross_coefficients", "gca"),
    *("founder_value", "genotyped_mean", "polygenic_value", "line_covariates"),
)


@dataclass(frozen=True)
class NewColumns:
    """Columns that are weighted sums of the fitted ones, in the traits' units."""

    traits: np.ndarray
    envs: np.ndarray
    weights: np.ndarray  # fitted x new columns
    scale: np.ndarray
    unexplained: np.ndarray  # genetic variance that the covariates cannot predict
    doubts: np.ndarray  # warnings of covariates that were not taken as given, a line each


def regress_loadings(
    covariance: np.ndarray, known: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, float]:
    """Weights (known x new environments), and the genetic variance that they leave unexplained.

    `known` and `new` hold a row of covariates per environment. Each ridge regression is averaged
    over its penalties by their restricted likelihood, so useless covariates give a plain mean.
    """
    size = len(known)
    varies = np.ptp(known, axis=0) > 0
    centre, spread = known[:, varies].mean(axis=0), known[:, varies].std(axis=0)
    spread *= np.sqrt(varies.sum())
    known, new = (known[:, varies] - centre) / spread, (new[:, varies] - centre) / spread
    contrasts = np.linalg.qr(np.ones((size, 1)), mode="complete")[0][:, 1:]
    similarity, rotation = np.linalg.eigh(contrasts.T @ known @ known.T @ contrasts)
    axes = contrasts @ rotation
    expected = np.outer(_EXPLAINED, np.maximum(similarity, 0)) + 1 - _EXPLAINED[:, None]

    values, vectors = np.linalg.eigh(covariance)
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    weights, unexplained = np.zeros((size, len(new))), 0.0
    for group in np.split(np.arange(size), range(1, min(_OWN_PENALTY + 1, size))):
        factors = vectors[:, group]
        squares = (axes.T @ factors) ** 2 @ values[group]
        variance = np.maximum((squares / expected).mean(axis=1), np.finfo(float).tiny)
        deviance = (size - 1) * np.log(variance) + np.log(expected).sum(axis=1)
        belief = special.softmax(-len(group) * deviance / 2)
        gain = belief @ (_EXPLAINED[:, None] / expected)
        smoother = 1 / size + (axes * gain) @ (axes.T @ known) @ new.T
        weights += factors @ (factors.T @ smoother)
        unexplained += float(belief @ (variance * (1 - _EXPLAINED)))
    return weights, unexplained


def new_columns(
    covariance: np.ndarray,
    traits: np.ndarray,
    envs: np.ndarray,
    scale: np.ndarray,
    covariates: pd.DataFrame,
    notes: Notes,
) -> NewColumns:
    """Each trait in each environment of `covariates` (its index) where it has no column.

    No covariate counts beyond its range in the trait's fitted environments.
    """
    described = np.isin(envs, covariates.index)
    if not described.any():
        raise InputError(
            "No environment with records is in the table of covariates: the records have "
            f"{str(envs[0])!r}, the table has {str(covariates.index[0])!r}."
        )
    lacking = list(dict.fromkeys(envs[~described]))
    notes.drop("environments", "no covariates, so not used for new ones", len(lacking), lacking)
    covariates, slips = without_slips(covariates)
    parts = []
    for trait in dict.fromkeys(traits):
        fitted = np.flatnonzero((traits == trait) & described)
        wanted = covariates.index[~covariates.index.isin(envs[traits == trait])]
        if len(wanted) and len(fitted) < LEAST_ENVIRONMENTS:
            notes.warn(
                f"{trait} is not predicted in new environments: that takes records and covariates "
                f"in {LEAST_ENVIRONMENTS} environments, and it has {len(fitted)}."
            )
            continue
        if not len(wanted):
            continue
        known = covariates.loc[envs[fitted]]
        new, far = within_range(known, covariates.loc[wanted], notes)
        of_all = [text for env in known.index for text in slips.get(env, [])]
        doubts = [[*of_all, *slips.get(env, []), *far.get(env, [])] for env in wanted]
        for text in chain.from_iterable(doubts):
            notes.warn(text)
        unit = scale[fitted]
        standardised = covariance[np.ix_(fitted, fitted)] / np.outer(unit, unit)
        part, unexplained = regress_loadings(standardised, known.to_numpy(), new.to_numpy())
        typical = unit.mean()
        weights = np.zeros((len(traits), len(wanted)))
        weights[fitted] = part * typical / unit[:, None]
        parts += [
            (trait, env, column, typical, unexplained * typical**2, "\n".join(texts))
            for env, column, texts in zip(wanted, weights.T, doubts, strict=True)
        ]
    return NewColumns(
        traits=np.array([part[0] for part in parts], dtype=object),
        envs=np.array([part[1] for part in parts], dtype=object),
        weights=np.reshape([part[2] for part in parts], (len(parts), len(traits))).T,
        scale=np.array([part[3] for part in parts]),
        unexplained=np.array([part[4] for part in parts]),
        doubts=np.array([part[5] for part in parts], dtype=object),
    )


def add_environments(dataset: xr.Dataset, covariates: pd.DataFrame, notes: Notes) -> xr.Dataset:
    """The model with a further column for each trait in each environment that lacks records."""
    traits, envs = (dataset[name].to_numpy().astype(object) for name in ("trait", "env"))
    covariance = dataset["genetic_covariance"].to_numpy()
    new = new_columns(covariance, traits, envs, dataset["scale"].to_numpy(), covariates, notes)
    if not len(new.traits):
        notes.warn("The environmental covariates were not used: no environment is left to predict.")
        return dataset
    traits, envs = np.concatenate([traits, new.traits]), np.concatenate([envs, new.envs])
    labels = np.array(column_labels(traits, envs), dtype=object)
    replaced = {
        "column": labels,
        "column_2": labels,
        "trait": traits,
        "env": envs,
        "scale": np.concatenate([dataset["scale"], new.scale]),
        "genetic_covariance": _extended_covariance(covariance, new, 1.0),
        "term_covariance": _extended_terms(dataset, new),
    }
    variables = {}
    for name, variable in dataset.variables.items():
        if name in replaced:
            variable = xr.Variable(variable.dims, replaced[str(name)], variable.attrs)
        elif name in _LINEAR:
            variable = _extended_values(variable, new.weights)
        elif widths := {d: (0, len(new.traits)) for d in variable.dims if d in replaced}:
            kind = variable.dtype.kind
            unknown: Any = np.nan if kind == "f" else "" if kind in "OUT" else 0
            variable = variable.pad(widths, constant_values=unknown, keep_attrs=True)
        variables[name] = variable
    if any(new.doubts):
        doubts = np.concatenate([np.full(dataset.sizes["column"], "", object), new.doubts])
        variables["covariate_warnings"] = xr.Variable("column", doubts)
    return xr.Dataset(variables, attrs=dataset.attrs).set_coords(list(dataset.coords))


def _extended_values(variable: xr.Variable, weights: np.ndarray) -> xr.Variable:
    values = variable.transpose(..., "column")
    fitted = values.to_numpy()
    joined = np.concatenate([fitted, fitted @ weights.astype(fitted.dtype)], axis=-1)
    return xr.Variable(values.dims, joined, variable.attrs).transpose(*variable.dims)


def _extended_covariance(covariance: np.ndarray, new: NewColumns, share: ArrayLike) -> np.ndarray:
    across = covariance @ new.weights
    within = new.weights.T @ across + np.diag(new.unexplained * share)
    return np.block([[covariance, across], [across.T, within]])


def _extended_terms(dataset: xr.Dataset, new: NewColumns) -> np.ndarray:
    """Genetic terms share the unexplained variance as they do the explained; others are unknown."""
    terms = dataset["term_covariance"].to_numpy()
    genetic = np.isin(dataset["term_kind"], ("genetic", "genes"))
    explained = (terms[genetic] @ new.weights * new.weights).sum(axis=1) + np.finfo(float).tiny
    added = (0, len(new.traits))
    result = np.pad(terms, ((0, 0), added, added), constant_values=np.nan)
    for index, share in zip(np.flatnonzero(genetic), explained / explained.sum(0), strict=True):
        result[index] = _extended_covariance(terms[index], new, share)
    return result
