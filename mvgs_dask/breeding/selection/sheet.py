"""The columns of a ranking, for any of the lines."""

from collections.abc import Sequence

import numpy as np

from mvgs_dask.breeding.selection.criteria import Index, column_name
from mvgs_dask.breeding.selection.measures import TraitModel
from mvgs_dask.breeding.selection.pool import FittedLines
from mvgs_dask.prediction.known_lines import rows_of
from mvgs_dask.prediction.probabilities import categories_of, probabilities
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.stores.spill import read_rows

_NAMES_FOR_SUGGESTIONS = 20_000


class Sheet:
    """The pool's reliabilities are those of each trait's mean and then of the index."""

    def __init__(
        self,
        models: Sequence[TraitModel],
        index: Index,
        fitted: FittedLines,
        pool: FittedLines,
        checks: Sequence[str],
        notes: Notes,
    ) -> None:
        self._models, self._index, self._pool = models, index, pool
        levels, self._dataset = column_levels(fitted), fitted.dataset
        self.levels = {model.name: levels[model.columns] @ model.weights for model in models}
        self._of_checks: dict[str, float] = {}
        values = _values_of_checks(checks, fitted, pool)
        for model in models if checks else ():
            level = self.levels[model.name]
            of_checks = level + values[model.columns] @ model.weights
            # A trait that is centred, or can be negative, has no zero to measure from.
            if min(level, of_checks) <= model.spread / 10:
                notes.warn(
                    f"{model.name} is not given as a percentage of the checks: its mean, "
                    f"{min(level, of_checks):.3g}, is not clearly above zero."
                )
                of_checks = np.nan
            self._of_checks[model.name] = of_checks

    def of(self, rows: np.ndarray, with_reliabilities: bool = True) -> dict[str, np.ndarray]:
        """Every column after `rank` and `id`, for a few ascending rows."""
        pool, values = self._pool, self._pool.values(rows)
        measures = {model.name: model.measures(values) for model in self._models}
        weights = self._index.weights.items()
        index = np.sum([weight * measures[trait][kind] for (trait, kind), weight in weights], 0)
        first, last = {"index": index, "n_records": pool.record_counts(rows)}, {}
        if with_reliabilities and pool.has_reliabilities:
            *of_traits, last["index_reliability"] = pool.reliabilities(rows).T.astype(np.float64)
            for own, reliability in zip(measures.values(), of_traits, strict=True):
                own["reliability"] = reliability
            if self._index.of_columns is None:
                last["index_reliability"] = np.full(len(rows), np.nan)
        for trait, own in measures.items():
            later = {"predicted": self.levels[trait] + own["performance"]}
            if "line_covariates" in pool.dataset:
                model = next(model for model in self._models if model.name == trait)
                added = read_rows(pool.dataset["line_covariates"], rows)
                later["predicted"] += added[:, model.columns] @ model.weights
            if trait in self._of_checks:
                later["percent_of_checks"] = 100 * later["predicted"] / self._of_checks[trait]
            if "first_axis" in own:
                later["first_axis"] = own.pop("first_axis")
            later |= self._chances(trait, values)
            first |= {column_name((trait, kind)): column for kind, column in own.items()}
            last |= {column_name((trait, kind)): column for kind, column in later.items()}
        return first | last

    def _chances(self, trait: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """Of each category of a threshold trait, on average over the target environments."""
        model, dataset = next(own for own in self._models if own.name == trait), self._dataset
        if not all(len(categories_of(dataset, column)) for column in model.columns):
            return {}
        chances = [probabilities(dataset, column, values[:, column]) for column in model.columns]
        names, means = (
            categories_of(dataset, model.columns[0]),
            np.tensordot(model.weights, chances, 1),
        )
        return {f"probability_{name}": own for name, own in zip(names, means.T, strict=True)}


def column_levels(fitted: FittedLines) -> np.ndarray:
    """What a line of value zero would show in each column.

    That is the mean record less the mean value of the lines behind the records. An environment
    without records takes its trait's mean.
    """
    dataset = fitted.dataset
    totals, counts = np.zeros((2, dataset.sizes["column"]))
    for rows in fitted.pieces():
        records = read_rows(dataset["n_records"], rows)
        totals += np.einsum("lk,lk->k", records, fitted.values(rows))
        counts += records.sum(axis=0)
    levels = dataset["mean"].to_numpy() - totals / np.maximum(counts, 1)
    traits = dataset["trait"].to_numpy()
    for column in np.flatnonzero(unknown := np.isnan(levels)):
        levels[column] = levels[(traits == traits[column]) & ~unknown].mean()
    return levels


def _values_of_checks(checks: Sequence[str], fitted: FittedLines, pool: FittedLines) -> np.ndarray:
    """Their mean in each column. A check is one of the fit's lines, or else a candidate."""
    missing = np.array(list(dict.fromkeys(checks)), object)
    total, count = np.zeros(fitted.dataset.sizes["column"]), len(missing)
    for lines in (fitted, pool):
        rows = rows_of(lines.dataset, missing)
        total += lines.values(np.sort(rows[rows >= 0])).sum(axis=0)
        if "line_covariates" in lines.dataset:
            total += read_rows(lines.dataset["line_covariates"], np.sort(rows[rows >= 0])).sum(
                axis=0
            )
        missing = missing[rows < 0]
    if len(missing):
        known = fitted.names(np.arange(min(len(fitted), _NAMES_FOR_SUGGESTIONS))).tolist()
        raise InputError(
            f"The check {missing[0]!r} is not among the fit's lines"
            f"{'' if pool is fitted else ' or the candidates'}.{suggestion(missing[0], known)} "
            "A check needs records or a genotype, and with --kinship a place there."
        )
    return total / max(count, 1)
