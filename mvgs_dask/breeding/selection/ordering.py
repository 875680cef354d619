"""Ranking lines on an index over traits, or on one measure of one trait."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.breeding.selection.criteria import (
    Index,
    IndexWeights,
    Limit,
    column_name,
    parse_limits,
    pedigree_filters,
)
from mvgs_dask.breeding.selection.measures import mean_weights, trait_models
from mvgs_dask.breeding.selection.pool import FittedLines, NewLines
from mvgs_dask.breeding.selection.sheet import Sheet
from mvgs_dask.breeding.selection.targets import Environments, describe_weights, warn_of_scales
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.prediction.covariate_support import warn_of_covariates
from mvgs_dask.prediction.known_lines import has_other_values
from mvgs_dask.reliability.weighted_sums import has_reliabilities
from mvgs_dask.results.fit_result import Fit
from mvgs_storage.common.errors import InputError, Notes, logger, suggestion
from mvgs_storage.common.resources import headroom, parse_size, release_memory, require
from mvgs_storage.tables.cell_text import listed

VALUES = ("breeding", "total")
CHOSEN_BY_DEFAULT = 20
_CLOSE_RELATIVES = 0.25  # the mean relationship of half sibs
_MOST_COMPARED = 20_000  # chosen lines whose relationship is looked at
_KEY_AND_ORDER = 8 + 8 + 4  # bytes a line, with the sort's own buffer
_LEAST_BLOCK = 25_000  # rows of the table in memory at a time
_NAME = 16 + 60  # bytes: as stored, and as text in the table


@dataclass(frozen=True)
class Request:
    """The keywords of `select`, which explains them."""

    index: IndexWeights = None
    top: int | None = None
    standardise: bool = False
    by: str | None = None
    environments: Environments = ()
    factors: int | None = None
    candidates: Any = None
    untested: bool = False
    require: Sequence[str] = ()
    checks: Sequence[str] = ()
    value: str = "total"
    memory: int | str | None = None
    threads: int | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # of the candidates

    def __post_init__(self) -> None:
        if self.top is not None and self.top < 1:
            raise InputError(f"--top must be at least 1, not {self.top}.")
        if self.value not in VALUES:
            hint = suggestion(self.value, VALUES)
            raise InputError(f"--value must be breeding or total, not {self.value!r}.{hint}")
        if self.candidates is None and self.reading:
            raise InputError(f"Only candidates take the options {listed(self.reading)}.")

    @property
    def cap(self) -> int | None:
        return None if self.memory is None else parse_size(self.memory)


class Ranking:
    """The order of the lines. Their table is made from the model again, a block at a time.

    With `whole`, the memory must also hold all of the table at once.
    """

    def __init__(self, fit: Fit, request: Request, whole: bool = False) -> None:
        dataset, self._notes = fit.dataset, Notes()
        self._cap, self.individuals = request.cap, fit.summary.get("individuals", "lines")
        self.models = trait_models(fit, request.factors, request.environments)
        n_columns = dataset.sizes["column"]
        self.index = Index(
            self.models, n_columns, request.index, self._notes, request.standardise, request.by
        )
        self._weights = self._describe_targets(fit)
        total = request.value == "total" and has_other_values(dataset)
        self._asked = {"limits": list(request.require), "value": "total" if total else "breeding"}
        sums = self._sums(fit, total)
        own_sums = sums if request.candidates is None else None
        self._pool = fitted = FittedLines(dataset, total, own_sums, self._notes)
        self._width = 4 + sum(
            len(model.measures(np.empty((0, n_columns)))) + 3 for model in self.models
        )
        self._width += dataset.sizes.get("category", 0)
        if request.candidates is not None:
            options = {
                "source": request.candidates,
                "notes": self._notes,
                "memory": self._cap,
                "threads": request.threads,
                "reading": request.reading,
            }
            self._pool = NewLines(fitted, total, sums, _KEY_AND_ORDER, options)
        self._require_memory(min(request.top or len(self._pool), len(self._pool)), whole)
        self._sheet = Sheet(
            self.models, self.index, fitted, self._pool, request.checks, self._notes
        )
        self._columns = list(self._sheet.of(np.arange(1)))
        self._eligible, texts = None, list(request.require)
        if request.candidates is None:
            self._eligible, texts = pedigree_filters(dataset, texts)
        names = {trait: f"{trait}_predicted" for trait in self._weights}
        limits = parse_limits(
            texts, names | {name: name for name in self._columns if name not in names}
        )
        order, self.n_compared, means = self._ordered(limits, request.untested)
        self.n_passed, self._order = len(order), order[: request.top]
        if request.top and limits and self.n_passed < request.top:
            self._notes.warn(f"Only {self.n_passed:,} lines meet the limits, fewer than --top.")
        chosen = np.sort(self._order[: request.top or CHOSEN_BY_DEFAULT])
        self.n_chosen = len(chosen)
        gains = sum(self._pool.values(rows).sum(axis=0) for rows in self._pool.pieces(chosen))
        gains = (gains / len(chosen) - means) @ mean_weights(self.models, n_columns)
        self.gains = dict(zip(self._weights, gains.tolist(), strict=True))
        self._relationship = self._relationship_among(chosen)

    def __len__(self) -> int:
        return len(self._order)

    def blocks(self, most: int | None = None) -> Iterator[pd.DataFrame]:
        """The table, or its first `most` rows, in as few blocks as the memory allows."""
        release_memory()
        affordable = (headroom(self._cap) - self._working_bytes) // self._row_bytes
        for block in row_tiles(len(self._order[:most]), 1, max(int(affordable), _LEAST_BLOCK)):
            yield self._table(block)

    def table(self, most: int | None = None) -> pd.DataFrame:
        """The table, or its first `most` rows, with what `select` puts in `attrs`."""
        table = self._table(slice(0, len(self._order[:most])))
        table.attrs = {
            "environment_weights": self._weights,
            "n_chosen": self.n_chosen,
            "expected_gain": self.gains,
            "mean_relationship": self._relationship,
            "warnings": list(self._notes.warnings),
            **self._asked,
        }
        return table

    def _table(self, block: slice) -> pd.DataFrame:
        places = np.argsort(self._order[block])
        rows, done = self._order[block][places], 0
        columns: dict[str, Any] = {"rank": np.arange(block.start, block.stop) + 1}
        columns["id"] = np.empty(len(rows), object)
        columns["id"][places] = self._pool.names(rows)
        for some in self._pool.pieces(rows):
            for name, values in self._sheet.of(some).items():
                if not done:
                    columns[name] = np.empty(len(rows), values.dtype)
                columns[name][places[done : done + len(some)]] = values
            done += len(some)
        columns["id"] = pd.Series(columns["id"], dtype=object, copy=False)
        return pd.DataFrame(columns, copy=False)

    def _describe_targets(self, fit: Fit) -> dict[str, dict[str, float]]:
        """Say what each trait's performance is a mean of, and what may mislead."""
        envs, weights = fit.dataset["env"].to_numpy(), {}
        traits_by_words: dict[str, list[str]] = {}
        for model in self.models:
            weights[model.name] = dict(
                zip(envs[model.columns], model.weights.tolist(), strict=True)
            )
            traits_by_words.setdefault(describe_weights(weights[model.name]), []).append(model.name)
            warn_of_scales(fit.dataset, model.name, model.columns, model.weights, self._notes)
            warn_of_covariates(fit.dataset, model.columns, self._notes)
        for words, traits in traits_by_words.items() if any(envs) else ():
            logger.info(f"Weights of the environments for {listed(traits)}: {words}.")
        used = {*self.index.weights, self.index.by}
        averaged = [model.name for model in self.models if model.axes.first_is_average]
        if averaged:
            matters = any((trait, "first_axis") in used for trait in averaged)
            (self._notes.warn if matters else logger.info)(
                f"No principal axis is common to the environments of {listed(averaged)}, so the "
                "plain mean stands for it in first_axis, stability and the classes."
            )
        if not fit.converged:
            self._notes.warn(
                "The fit did not converge, so the ranking may change with more sweeps."
            )
        return weights

    def _sums(self, fit: Fit, total: bool) -> np.ndarray | None:
        """Columns x (the traits' means, then the index), if they have reliabilities."""
        if "reliability" not in fit.dataset:
            return None
        if not has_reliabilities(fit.dataset, total):
            self._notes.warn(
                "This model holds reliabilities of breeding values only, which --value breeding "
                "ranks on. A new fit with --reliability approximate has those of whole values."
            )
            return None
        means, index = mean_weights(self.models, fit.dataset.sizes["column"]), self.index.of_columns
        if index is None:
            logger.info("An index with stability in it has no reliability.")
        if means[np.isnan(fit.dataset["mean"].to_numpy())].any():
            logger.info("A mean over environments without records has no reliability.")
        return np.column_stack([means, means[:, 0] if index is None else index])

    @property
    def _row_bytes(self) -> int:
        """Two blocks of the table overlap, as the next is made before the last is let go."""
        return 2 * (8 * self._width + _NAME) + 3 * 8

    @property
    def _working_bytes(self) -> int:
        """Tiles of the model and of the output, which `resources` keeps a reserve for, aside."""
        return 8 * min(4 * TILE, len(self._pool) * self._pool.dataset.sizes["column"])

    def _require_memory(self, n_rows: int, whole: bool) -> None:
        n_lines, held = len(self._pool), n_rows / 2 if whole else min(n_rows, _LEAST_BLOCK)
        needed = max(_KEY_AND_ORDER * n_lines, 8 * n_lines + held * self._row_bytes)
        require(needed + self._working_bytes, self._cap, f"Ranking {n_lines:,} lines")

    def _ordered(self, limits: list[Limit], untested: bool) -> tuple[np.ndarray, int, np.ndarray]:
        """The rows that pass, best first; the number compared, and their mean values."""
        pool, by = self._pool, self.index.by
        ranked_on, sign = ("index", 1) if by is None else (column_name(by), self.index.sign(by))
        on_reliabilities = any(limit.column.endswith("_reliability") for limit in limits)
        key, totals = np.empty(len(pool)), np.zeros(pool.dataset.sizes["column"])
        n_compared, n_passed, alone = 0, 0, np.zeros(len(limits), int)
        ranges = np.tile([np.inf, -np.inf], (len(limits), 1))
        for rows in pool.pieces():
            columns = self._sheet.of(rows, on_reliabilities)
            compared = (columns["n_records"] == 0) | (not untested)
            if self._eligible is not None:
                compared &= self._eligible[rows]
            passed = compared.copy()
            for number, limit in enumerate(limits):
                values = columns[limit.column]
                met = limit.met_by(values) & compared
                passed &= met
                alone[number] += met.sum()
                seen = np.concatenate(
                    [values[compared], ranges[number][np.isfinite(ranges[number])]]
                )
                ranges[number] = (
                    np.fmin.reduce(seen, initial=np.inf),
                    np.fmax.reduce(seen, initial=-np.inf),
                )
            key[rows] = np.where(passed, -sign * columns[ranked_on], np.inf)
            totals += compared @ pool.values(rows)
            n_compared, n_passed = n_compared + int(compared.sum()), n_passed + int(passed.sum())
        if not n_compared and self._eligible is not None:
            raise InputError("No line meets all of --require's conditions on the pedigree.")
        if not n_compared:
            raise InputError("Every line has records, so there is no untested line to rank.")
        if not n_passed:
            facts = [
                f"{count:,} meet {limit.text} "
                + (
                    f"(the lines run from {low:.4g} to {high:.4g})"
                    if low <= high
                    else "(no values)"
                )
                for limit, count, (low, high) in zip(limits, alone, ranges, strict=True)
            ]
            raise InputError(
                f"--require leaves none of the {n_compared:,} lines: {'; '.join(facts)}."
            )
        if limits:
            logger.info(f"{n_passed:,} of {n_compared:,} lines meet the limits.")
        return np.argsort(key, kind="stable")[:n_passed], n_compared, totals / n_compared

    def _relationship_among(self, chosen: np.ndarray) -> float | None:
        """The mean between the chosen lines, where a line's with itself is 1 on average."""
        rows = self._pool.relatedness(chosen[:: -(-len(chosen) // _MOST_COMPARED)])
        if rows is None or len(rows) < 2:
            return None
        rows = rows.astype(np.float64)
        between = np.square(rows.sum(axis=0)).sum() - np.square(rows).sum()
        if (relationship := float(between / (len(rows) * (len(rows) - 1)))) >= _CLOSE_RELATIVES:
            self._notes.warn(
                f"The best {len(chosen):,} lines are close relatives: their mean relationship is "
                f"about {relationship:.2f}, where half sibs have 0.25 and full sibs 0.5. Advancing "
                "only these narrows the programme."
            )
        return relationship
