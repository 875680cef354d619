"""Variances taken as known: the covariances.csv of an earlier fit, or one written by hand."""

from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.design import Columns, Design, column_labels
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.traits import short_name
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.phenotype_store import open_table
from mvgs_storage.tables.cell_text import listed, looks_missing
from mvgs_storage.tables.columns import Table
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.text import ONE_SHEET

# Negative eigenvalues of a correlation matrix, relative to the largest: up to the first they are
# arithmetic noise, and up to the second they can come from typing two decimals.
_NOISE = 1e-6
_ROUNDING = 0.005
_USUAL_CORRELATION = 0.5  # genetic, between environments
_DISAGREEMENT = 0.02  # between a stated correlation and the one that the covariances give


class KnownVariances:
    """Covariances in the traits' units, from tables like covariances.csv and terms.csv."""

    def __init__(self, covariances: Any, terms: Any, notes: Notes) -> None:
        """Each is a file or a DataFrame; `terms` may be None."""
        expected, self._notes = ["genetic", "residual"], notes
        self._table = open_table(
            covariances, expected=expected, notes=notes, sheet_advice=ONE_SHEET
        )
        self._terms, self.names = None, list[str]()
        if terms is not None:
            self._terms = open_table(terms, expected=["term", "covariance"], notes=notes)
            self._term = self._terms.column("term").labels()
            self.names = list(self._term.categories)

    def genetic(self, columns: Columns) -> np.ndarray:
        """Summed over the genetic terms."""
        pairs = _Pairs(self._table, columns, self._notes)
        genetic = pairs.matrix("genetic")
        if pairs.table.find("correlation"):
            _apply_correlations(genetic, pairs)
        given = np.isfinite(genetic.diagonal())
        if n_absent := np.isnan(genetic[np.ix_(given, given)]).sum() // 2:
            self._notes.warn(
                f"{pairs.table.name} has no genetic covariance for {n_absent:,} of the pairs of "
                "columns; it is taken as zero there."
            )
        genetic = pairs.for_columns(genetic, "genetic", of_lines=True)
        return _semi_definite(genetic, f"{pairs.table.name}: the genetic", self._notes)

    def residual(self, design: Design) -> np.ndarray:
        pairs = _Pairs(self._table, design, self._notes)
        residual = pairs.for_columns(pairs.matrix("residual"), "residual", of_lines=False)
        for column in np.flatnonzero(np.isin(design.traits, list(design.categories))):
            if abs(residual[column, column] - 1) > _ROUNDING:
                raise InputError(
                    f"{pairs.table.name}: {design.labels[column]!r} is a threshold trait, so its "
                    f"residual variance must be 1, not {residual[column, column]:g}."
                )
        return _checked_residual(residual, design, pairs.table.name)

    def term(self, name: str, columns: Columns, of_lines: bool) -> np.ndarray:
        assert self._terms is not None
        pairs = _Pairs(self._terms, columns, self._notes)
        matrix = pairs.matrix("covariance", np.asarray(self._term == name))
        matrix = pairs.for_columns(matrix, "covariance", of_lines)
        return _semi_definite(matrix, f"{self._terms.name}: the term {name!r}'s", self._notes)


class _Pairs:
    """A table with a row per pair of columns. Rows on other traits than those wanted are ignored.

    Its own columns are the wanted ones, and then their traits in its other environments.
    """

    def __init__(self, table: Table, wanted: Columns, notes: Notes) -> None:
        self.table, self.wanted, self.notes = table, wanted, notes
        self._reader, self._envs = NumberReader(table, notes), list(pd.unique(wanted.envs))
        sides = [(self._traits_of(side), self._envs_of(side)) for side in "12"]
        width = len(self._envs)
        keys = [np.where(trait < 0, -1, trait * width + env) for trait, env in sides]
        own = pd.unique(np.concatenate([wanted.trait_codes * width + wanted.env_codes, *keys]))
        own = pd.Index(own[own >= 0])
        self._first, self._second = map(own.get_indexer, keys)
        self._trait, self._env = np.divmod(own.to_numpy(), width)
        names = pd.unique(wanted.traits)[self._trait], np.array(self._envs, object)[self._env]
        self.labels = np.array(column_labels(*names), object)

    def matrix(self, name: str, among: np.ndarray | bool = True) -> np.ndarray:
        """The symmetric matrix in the column `name`, NaN for the pairs that it does not give."""
        values = self._reader.read(self.table.column(name))
        rows = np.flatnonzero((self._first >= 0) & (self._second >= 0) & ~np.isnan(values) & among)
        low, high = np.sort([self._first[rows], self._second[rows]], axis=0)
        matrix = np.full((len(self.labels),) * 2, np.nan)
        matrix[low, high] = values[rows]
        matrix[high, low] = matrix[low, high]
        for at in np.flatnonzero(~np.isclose(matrix[low, high], values[rows], 1e-5, 0))[:1]:
            raise InputError(
                f"{self.table.place(rows[at])}: another row gives {self.labels[low[at]]!r} and "
                f"{self.labels[high[at]]!r} a different value of {name!r}."
            )
        return matrix

    def for_columns(self, matrix: np.ndarray, name: str, of_lines: bool) -> np.ndarray:
        """Between the wanted columns. A new environment is like the mean of the known ones."""
        size, variances = self.wanted.n_columns, matrix.diagonal()
        is_known, is_new = (
            variances >= 0,
            np.isnan(variances[:size]) & np.isnan(matrix[:size]).all(1),
        )
        alike = (self._trait[:, None] == self._trait[:size]) & is_known[:, None]
        is_new &= alike.any(axis=0) & isinstance(self.wanted, Design)
        if (lacking := ~(is_known[:size] | is_new)).any():
            raise InputError(
                f"{self.table.name}: the variance in {name!r} is missing or negative for "
                f"{listed(np.array(self.wanted.labels)[lacking])}. Each needs a row that names it "
                "on both sides."
            )
        matrix, same_env = np.nan_to_num(matrix), self._env[:, None] == self._env
        if not is_new.any():
            return matrix[:size, :size]
        if any(envs := pd.unique(self.wanted.envs[is_new])):
            self.notes.inform(f"{listed(envs)}: no known variances, so their traits' mean ones.")
        means = alike / alike.sum(axis=0)
        roots = np.where(is_new, np.sqrt(means), np.eye(*means.shape))
        means = np.where(is_new, means, np.eye(*means.shape))
        across = means.T @ matrix @ means
        if len(set(self._env[is_known])) == 1:  # which tells nothing of environments' correlation
            across *= _USUAL_CORRELATION * of_lines
        elif not matrix[~same_env].any():
            across[:] = 0
        result = np.where(same_env[:size, :size], roots.T @ (matrix * same_env) @ roots, across)
        result *= ~(same_env[:size, :size] & (is_new[:, None] != is_new))
        return np.where(is_new[:, None] | is_new, result, matrix[:size, :size])

    def _traits_of(self, side: str) -> np.ndarray:
        """For each row, the position of the wanted trait that one side names, or -1."""
        known = pd.unique(self.wanted.traits)
        if len(known) == 1 and self.table.find(f"trait_{side}") is None:
            return np.zeros(self.table.n_rows, int)
        labels = self.table.column(f"trait_{side}").labels()
        names = [name if name in known else short_name(name) for name in labels.categories]
        positions = NameIndex(known).match(names, self.table.name, "names", self.notes)
        if len(known) == 1:
            positions[list(map(looks_missing, names))] = 0
        if (positions < 0).all():
            raise InputError(
                f"{self.table.name}: trait_{side} holds {listed(names)}; the fit has "
                f"{listed(known)}."
            )
        return positions.astype(int)[labels.codes]

    def _envs_of(self, side: str) -> np.ndarray:
        if self.wanted.env_codes.max() == 0 and self.table.find(f"env_{side}") is None:
            return np.zeros(self.table.n_rows, int)
        labels = self.table.column(f"env_{side}").labels()
        index = NameIndex(np.array(self._envs, object))
        positions = index.match(labels.categories, self.table.name, "names", self.notes).astype(int)
        if self.wanted.env_codes.max() == 0:  # R writes an empty environment as NA
            positions[list(map(looks_missing, labels.categories))] = 0
        if not (any(self.wanted.envs) or getattr(self.wanted, "curve", None) or 0 in positions):
            raise InputError(
                f"{self.table.name}: env_{side} holds {listed(labels.categories)}; the fit "
                "has no --env."
            )
        others = np.flatnonzero(positions < 0)
        positions[others] = len(self._envs) + np.arange(len(others))
        self._envs += list(labels.categories[others])
        return positions[labels.codes]


def _apply_correlations(genetic: np.ndarray, pairs: _Pairs) -> None:
    """Correlations stand in for the covariances that are left empty."""
    scale = np.sqrt(np.outer(genetic.diagonal(), genetic.diagonal()))
    implied = pairs.matrix("correlation") * scale
    for pair in np.argwhere(np.abs(implied - genetic) > _DISAGREEMENT * scale)[:1]:
        pairs.notes.warn(
            f"{pairs.table.name}: 'correlation' disagrees with 'genetic', as for "
            f"{listed(pairs.labels[pair])}; 'genetic' is used. Leave "
            "it empty where the correlation should count."
        )
    np.copyto(genetic, implied, where=np.isnan(genetic))


def _semi_definite(matrix: np.ndarray, whose: str, notes: Notes) -> np.ndarray:
    deviation = np.sqrt(matrix.diagonal())
    scale = np.outer(deviation, deviation)
    correlation = np.divide(matrix, scale, out=np.sign(matrix), where=scale > 0)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] >= -_NOISE * values[-1]:
        return matrix
    if values[0] < -_ROUNDING * values[-1]:
        raise InputError(
            f"{whose} covariances cannot all hold: their correlation matrix has the negative "
            f"eigenvalue {values[0]:.3g}. Check that they are covariances, in the traits' units."
        )
    notes.warn(
        f"{whose} correlations have a slightly negative eigenvalue ({values[0]:.2g}), as rounding "
        "gives; it was set to zero."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale


def _checked_residual(residual: np.ndarray, design: Design, name: str) -> np.ndarray:
    labels = np.array(design.labels, object)
    env = pd.factorize(design.envs)[0]
    for pair in np.argwhere((residual != 0) & (env[:, None] != env))[:1]:
        raise InputError(
            f"{name}: {listed(labels[pair])} have a residual covariance, but are in different "
            "environments and share no record. Make it 0."
        )
    for columns in (np.flatnonzero(env == code) for code in range(env.max() + 1)):
        try:
            np.linalg.cholesky(residual[np.ix_(columns, columns)])
        except np.linalg.LinAlgError:
            raise InputError(
                f"{name}: the residual covariances of {listed(labels[columns])} are not positive "
                "definite. Variances must be above 0, and correlations between -1 and 1."
            ) from None
    return residual
