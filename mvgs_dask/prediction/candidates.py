"""Breeding values and reliabilities of lines that were not in the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.prediction.known_lines import (
    NAMES_AT_ONCE,
    genetic_values,
    has_other_values,
    rows_of,
)
from mvgs_dask.prediction.relatedness import PROJECTIONS, random_effects
from mvgs_dask.relationships.from_options import stored_terms
from mvgs_dask.relationships.pedigree_candidates import ByParents
from mvgs_dask.relationships.relations import CandidateSource
from mvgs_dask.reliability.approximate import Sample
from mvgs_dask.reliability.cell_means import Cells
from mvgs_dask.reliability.exact import ExactReliability
from mvgs_dask.reliability.own_records import Approximation
from mvgs_dask.reliability.share import share
from mvgs_dask.reliability.weighted_sums import (
    SumReliabilities,
    beside_genes,
    standardised_sum,
    standardised_weights,
)
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import (
    blas_threads,
    format_size,
    headroom,
    parse_size,
    release_memory,
    require,
)
from mvgs_storage.importing.joining import as_store
from mvgs_storage.stores.spill import read_rows

_COLUMNS_AT_ONCE = 8  # of a product with the markers, where the memory allows no more
_RELATED = 2_000_000  # elements in a tile of relationships
_NAME = 100  # bytes, for up to 30 characters
_WRITING = 20e6
_COMPILED = 25e6  # bytes
_SAME_VALUE = 0.01  # of a column's standard deviation
_DIMS = ("line", "column")


def predict(
    dataset: xr.Dataset,
    candidates: Any,
    reliability: bool,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    **reading: Any,
) -> xr.Dataset:
    """`gebv`, then `reliability` if it is wanted and the fit has it, then `genetic_value`."""
    wanted = reliability and "reliability" in dataset
    cap = None if memory is None else parse_size(memory)
    given = CandidateSource(candidates, Notes(), cap, threads, reading)
    with blas_threads(threads):
        found = Candidates(dataset, given, dataset.sizes["column"] * wanted)
        result = found.values()
        for name, values in found.reliabilities().items() if wanted else ():
            result[name] = (_DIMS, values)
        result["genetic_value"] = (_DIMS, found.genetic_values())
    return result.assign_attrs(found.counts, warnings=found.notes.warnings)


class Candidates:
    """New lines, aligned with a model. Call `values` before the other methods."""

    def __init__(
        self,
        dataset: xr.Dataset,
        given: CandidateSource,
        n_reliabilities: int,
        bytes_a_line: int = 0,
    ) -> None:
        """The memory must allow these many reliabilities for each line, and those bytes besides."""
        source, self.notes, self._cap, *_ = given
        self._dataset = dataset

        def needed(n_lines: int, more: int) -> float:
            return self._bytes(n_lines, n_reliabilities) + more * n_lines

        def spare(n_lines: int, more: int) -> float:
            least = needed(n_lines, more)
            return require(least, self._cap, f"Predicting {n_lines:,} lines") - least

        # A store tells its size before its names are read, which might pass the cap themselves.
        if "pedigree" in given.reading and "parent_rows" not in dataset:
            raise InputError("--pedigree is for a model that was fitted with one.")
        if "marker" in dataset.sizes and source is not None and (store := as_store(source)):
            spare(store.n_lines, bytes_a_line + _NAME)
        first = next(iter(stored_terms(dataset, "genetic")))
        self._relations = first.open_candidates(dataset, given)
        self.lines, self.counts = self._relations.lines, self._relations.counts
        release_memory()
        more_columns = spare(len(self.lines), bytes_a_line) / 2 // (8 * len(self.lines))
        self._relations.columns_at_once = _COLUMNS_AT_ONCE + int(more_columns)

    def _bytes(self, n_lines: int, n_reliabilities: int) -> float:
        dataset = self._dataset
        n_columns, n_markers = dataset.sizes["column"], dataset.sizes.get("marker", 0)
        sampled = n_reliabilities * ("draw" in dataset.sizes)
        by_tiles = "coefficients" in dataset or (n_reliabilities and not sampled)
        n_terms = dataset.sizes.get("kernel", 0) + 1
        related = min(_RELATED, dataset.sizes.get("training", 0) * n_lines) if by_tiles else 0
        kept = {
            "gebv and genetic values": 4 * n_lines * n_columns * (1 + has_other_values(dataset)),
            "reliabilities and their errors": 4 * n_lines * (n_reliabilities + 2 * sampled),
            "rows in the fit": 2 * 8 * n_lines,
            "compiled products, loaded on first use": _COMPILED,
            "marker effects": 3 * 4 * n_markers * n_columns,
            "calls of the training lines": n_markers * dataset.sizes.get("training", 0) / 2,
            "panel and weight of each line": 9 * n_lines,
            "a block of the table as text": _WRITING,
        }
        passing = {
            "index of the names": 40 * n_lines + 100 * min(dataset.sizes["line"], NAMES_AT_ONCE),
            "product with the markers": 8 * n_lines * min(_COLUMNS_AT_ONCE, n_columns),
            "tiles of relationships, this one and the last": 8 * (3 * n_terms + 4) * related,
        }
        return sum(kept.values()) + max(passing.values())

    def values(self) -> xr.Dataset:
        """`gebv`, with the names of lines and columns."""
        dataset = self._dataset
        self._gebv = gebv = np.zeros((len(self.lines), dataset.sizes["column"]), np.float32)
        self._add_terms(gebv, "genetic")
        self.rows_in_fit = rows_of(dataset, self.lines)
        release_memory()
        labels = {name: dataset[name] for name in ("column", "trait", "env")}
        lines = xr.Coordinates({"line": xr.Variable("line", pd.Index(self.lines, object))})
        return xr.Dataset({"gebv": (_DIMS, gebv)}, lines).assign_coords(labels)

    def genetic_values(self) -> np.ndarray:
        """All genetic terms, and the line effects of those that the fit knows."""
        if not has_other_values(self._dataset):
            return self._gebv
        values = self._gebv.copy()
        self._add_terms(values, "nonadditive")
        for ours, theirs in self._known():
            values[ours] = genetic_values(self._dataset, theirs)
        return values

    def relatedness(self) -> np.ndarray | None:
        """As a fit's `relatedness`; None for a kinship."""
        if not self._relations.has_markers:
            return None
        variances = self._dataset["marker_variance"].to_numpy()
        values = np.zeros((len(self.lines), PROJECTIONS), np.float16)
        self._relations.add_markers(values, random_effects(len(variances)) / variances.sum() ** 0.5)
        return values

    def reliabilities(
        self, weights: np.ndarray | None = None, total: bool = False
    ) -> dict[str, np.ndarray]:
        """`reliability` and perhaps `reliability_se`, of the sums gebv @ weights or of the columns.

        With `total` the sums are of whole genetic values. They are NaN where environments without
        records have a part.
        """
        if isinstance(self._relations, ByParents) and weights is None:
            return {"reliability": self._relations.parental_reliabilities()}
        if not self._relations.has_tiles:
            return {}
        dataset, size = self._dataset, self._dataset.sizes["column"]
        sums, known = standardised_weights(dataset, np.eye(size) if weights is None else weights)
        method = dataset["reliability"].attrs["method"]
        if method == "sampled" and "draw" not in dataset.sizes:
            return {}
        if method == "sampled":
            found = self._sampled(sums, total)
        elif method == "exact":
            found = self._exact(sums, weights, total)
        else:
            found = self._approximate(sums, total)
        if found:
            found["reliability"] = beside_genes(dataset, found["reliability"], sums, total)
        # Markers alone do not say which lines have records of their own.
        if found and (total or method == "approximate"):
            own = None if weights is None else SumReliabilities(dataset, weights, self.notes, total)
            for ours, theirs in self._known():
                stored = own.of(theirs) if own else read_rows(dataset["reliability"], theirs)
                found["reliability"][ours] = stored
        for values in found.values():
            values[:, ~known] = np.nan
        return found

    def _known(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Lines with the name and values of one of the fit's, in pieces: rows here and there."""
        ours = np.flatnonzero(self.rows_in_fit >= 0)
        ours = ours[np.argsort(self.rows_in_fit[ours])]
        allowed, pieces = _SAME_VALUE * self._dataset["scale"].to_numpy(), []
        for tile in row_tiles(len(ours), len(allowed)):
            theirs = self.rows_in_fit[ours[tile]]
            apart = np.abs(read_rows(self._dataset["gebv"], theirs) - self._gebv[ours[tile]])
            same = (apart <= allowed).all(axis=1)
            pieces.append((ours[tile][same], theirs[same]))
        return pieces

    def _add_terms(self, values: np.ndarray, kind: str) -> None:
        for relationship, names in stored_terms(self._dataset, kind).items():
            relationship.add_predictions(self._dataset, names, self._relations, values)

    @property
    def _terms(self) -> list[str]:
        return list(self._dataset["standardised_covariance"].attrs["terms"])

    @property
    def _genetic_terms(self) -> list[str]:
        """Those in the breeding value, which come first."""
        return self._terms[: self._dataset["standardised_covariance"].attrs["in_breeding_value"]]

    def _exact(
        self, sums: np.ndarray, weights: np.ndarray | None, total: bool
    ) -> dict[str, np.ndarray]:
        cells, training = Cells.from_dataset(self._dataset), self._relations.training
        cells = replace(cells, line=np.searchsorted(training, cells.line))
        exact = ExactReliability(cells, len(self.lines))
        among = 8 * (len(self._terms) + 2) * len(training) ** 2
        related = 8 * (len(self._terms) + 3) * min(_RELATED, len(training) * len(self.lines))
        results = 4 * len(self.lines) * sums.shape[1]
        if (lacking := exact.cost.memory + among + related + results - headroom(self._cap)) > 0:
            self.notes.warn(
                f"Reliabilities were left out: they need {format_size(lacking)} more of memory."
            )
            return {}
        exact.factorise(self._relations.among(self._terms))
        reliability = np.zeros((len(self.lines), sums.shape[1]), np.float32)
        terms, explain = (
            (self._terms, exact.of_totals) if total else (self._genetic_terms, exact.of)
        )
        for tile, parts, diagonals in self._relations.tiles(terms):
            found = explain(parts, diagonals, sums[:, :1] if weights is None else sums)
            if weights is None:
                reliability[tile, : len(sums)] = found.reliability
            else:
                reliability[tile] = share(*(np.einsum("lqq->lq", part) for part in found[1:]))
        return {"reliability": reliability}

    def _approximate(self, sums: np.ndarray, total: bool) -> dict[str, np.ndarray]:
        dataset, relations = self._dataset, self._relations
        approximation = Approximation.from_dataset(dataset)
        rows = np.searchsorted(relations.training, dataset["sample_line"].to_numpy())
        among = [matrix[np.ix_(rows, rows)] for matrix in relations.among(self._terms)]
        sample = Sample(among, dataset["sample_mixtures"].to_numpy(), len(self._genetic_terms))
        # What a smaller panel leaves open of a line, no records of its relatives can tell.
        resolved = np.minimum(relations.resolved(), 1)
        tiles = (
            (
                tile,
                [matrix[rows] for matrix in related],
                [own * resolved[tile] for own in diagonals],
            )
            for tile, related, diagonals in relations.tiles(self._terms)
        )
        nowhere = np.broadcast_to(-1, len(self.lines))
        reliability = np.empty((len(self.lines), sums.shape[1]), np.float32)
        groups = dataset["sample_group"].to_numpy()
        for tile, diagonal, curves, closeness in sample.judge(tiles, groups, nowhere):
            no_records = np.zeros((len(curves), len(sums)), np.float32)
            reliability[tile] = resolved[tile, None] * approximation.reliabilities(
                diagonal, curves, closeness.argmax(axis=1), no_records, sums, total
            )
        return {"reliability": reliability}

    def _sampled(self, sums: np.ndarray, total: bool) -> dict[str, np.ndarray]:
        """From the solutions of the fit's simulated trials."""
        dataset, shape = self._dataset, (len(self.lines), sums.shape[1])
        n_draws = dataset.sizes["draw"]
        if total and self._terms != self._genetic_terms:
            self.notes.warn(
                "Sampled reliabilities of new lines are of breeding values only, which --value "
                "breeding ranks on."
            )
            return {}
        unrelated = total * (standardised_sum(dataset, "line") @ sums * sums).sum(axis=0)
        explained, whole = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        if "draw_errors" in dataset:
            values = np.empty(shape, np.float32)
            for draw in range(n_draws):
                for name, squares in (("draw_effects", explained), ("draw_errors", whole)):
                    values[:] = 0
                    self._relations.add_markers(values, self._drawn_effects(name, draw) @ sums)
                    squares += np.square(values, out=values)
            del values
            whole += explained
            whole /= self._relations.resolved()[:, None]
            whole += n_draws * unrelated
            for tile in row_tiles(*shape):
                explained[tile] = found = share(explained[tile], whole[tile])
                whole[tile] = 2 * found * (1 - found) / n_draws**0.5
            return {"reliability": explained, "reliability_se": whole}
        # A new line's true value under a kernel was not simulated, but its variance is known.
        per_draw = (shape[0] + dataset.sizes["kernel"] * dataset.sizes["line"]) * max(sums.shape)
        for draws in row_tiles(n_draws, per_draw, 8 * TILE):
            coefficients = np.moveaxis(dataset["draw_coefficients"][draws].to_numpy() @ sums, 0, 2)
            values = np.zeros((shape[0], *coefficients.shape[2:]), np.float32)
            flat = values.reshape(shape[0], -1)
            self._relations.add_kernels(
                flat,
                dataset["kernel_name"].to_numpy().tolist(),
                coefficients.reshape(*coefficients.shape[:2], -1),
            )
            for offset in range(values.shape[1]) if "draw_effects" in dataset else ():
                effects = self._drawn_effects("draw_effects", draws.start + offset)
                self._relations.add_markers(values[:, offset], effects @ sums)
            explained += np.einsum("ldq,ldq->lq", values, values) / n_draws
        variances = (dataset["standardised_covariance"].to_numpy() @ sums * sums).sum(axis=1)
        for tile, _, diagonals in self._relations.tiles(self._genetic_terms):
            explained[tile] = share(
                explained[tile], np.transpose(diagonals) @ variances[: len(diagonals)] + unrelated
            )
        return {"reliability": explained, "reliability_se": explained * (2 / n_draws) ** 0.5}

    def _drawn_effects(self, name: str, draw: int) -> np.ndarray:
        unit = float(self._dataset["marker_variance"].sum()) ** 0.5
        return self._dataset[name][draw].to_numpy().astype(np.float32) / unit
