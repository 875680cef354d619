"""Reliabilities of weighted sums of a line's values, such as a mean or an index.

With A and B the K x K covariances of a line's estimates and of their errors, the sum with weights
w has the reliability w'Aw / (w'Aw + w'Bw). No mean of the columns' own reliabilities gives that.
"""

from functools import cached_property

import numpy as np
import xarray as xr

from mvgs_dask.design.design import Columns
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.mixed_model import MixedModel, ModelSizes
from mvgs_dask.reliability.own_records import PER_LINE, Approximation
from mvgs_dask.reliability.share import share
from mvgs_storage.common.errors import Notes
from mvgs_storage.stores.spill import read_rows

TOTAL = "total_"  # before the names of variables that are of whole genetic values
_MOST_KEPT = 10_000_000  # elements of the lines' covariances
_COVARIANCES = ("estimate_covariance", "error_covariance")
_LINES_FOR_CORRELATIONS = 20_000


def kept_sums(columns: Columns, n_lines: int) -> np.ndarray:
    """The sums (K x q) whose covariances a model keeps for each line: all, or the traits' means."""
    size = columns.n_columns
    if _keeps_all(n_lines, size):
        return np.eye(size)
    means = (columns.traits[:, None] == np.unique(columns.traits)) * columns.scale[:, None]
    return means / np.linalg.norm(means, axis=0)


def _keeps_all(n_lines: int, n_columns: int) -> bool:
    return n_lines * n_columns * (n_columns + 1) // 2 <= _MOST_KEPT


class LineCovariances:
    """A and B of every line, between the `kept_sums`, as packed triangles."""

    def __init__(self, model: MixedModel) -> None:
        self.sums = kept_sums(model.reported, model.sizes.lines)
        self._pairs = np.triu_indices(self.sums.shape[1])
        self._packed = np.zeros((2, model.sizes.lines, len(self._pairs[0])), np.float32)

    @staticmethod
    def bytes_for(sizes: ModelSizes) -> int:
        count = sizes.columns if _keeps_all(sizes.lines, sizes.columns) else sizes.traits
        return (1 + sizes.has_totals) * 2 * 4 * sizes.lines * count * (count + 1) // 2

    def put(self, rows: np.ndarray, explained: np.ndarray, whole: np.ndarray) -> None:
        """Both are rows x q x q."""
        self._packed[0, rows] = explained[:, *self._pairs]
        self._packed[1, rows] = whole[:, *self._pairs] - self._packed[0, rows]

    def add_trial(self, estimates: np.ndarray, errors: np.ndarray, weight: float) -> None:
        """Both are lines x K."""
        first, second = self._pairs
        for packed, values in zip(self._packed, (estimates, errors), strict=True):
            for tile in row_tiles(len(values), len(first)):
                sums = values[tile] @ self.sums
                packed[tile] += weight * sums[:, first] * sums[:, second]

    def to_dataset(self, prefix: str = "") -> xr.Dataset:
        parts = zip(_COVARIANCES, self._packed, strict=True)
        variables = {prefix + name: (("line", "kept_pair"), part) for name, part in parts}
        return xr.Dataset(variables | {"kept_sums": (("fitted_column", "kept_sum"), self.sums)})


def standardised_weights(dataset: xr.Dataset, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights (columns x q) as unit vectors over the fitted columns, and which have a reliability.

    Environments without records follow the fitted columns, and have none.
    """
    n_fitted = np.count_nonzero(np.isfinite(dataset["mean"].to_numpy()))
    scaled = (weights * dataset["scale"].to_numpy()[:, None])[:n_fitted]
    lengths = np.linalg.norm(scaled, axis=0)
    return scaled / np.where(lengths > 0, lengths, 1), np.abs(weights[n_fitted:]).sum(0) == 0


def standardised_sum(dataset: xr.Dataset, *kinds: str) -> np.ndarray:
    """The summed covariance of the terms of these kinds, over the fitted columns' scales."""
    size = np.count_nonzero(np.isfinite(dataset["mean"].to_numpy()))
    scale, wanted = dataset["scale"].to_numpy()[:size], np.isin(dataset["term_kind"], kinds)
    covariances = dataset["term_covariance"].to_numpy()[wanted, :size, :size]
    return covariances.sum(axis=0) / np.outer(scale, scale)


def beside_genes(
    dataset: xr.Dataset, reliabilities: np.ndarray, weights: np.ndarray, total: bool
) -> np.ndarray:
    """Those (lines x q) of sums with these standardised weights, once the large genes count.

    Their effects are taken as known. In single-step that overstates the ungenotyped's a little.
    """
    if "genes" not in dataset["term_kind"].to_numpy():
        return reliabilities
    genes, others = (
        (standardised_sum(dataset, *kinds) @ weights * weights).sum(axis=0)
        for kinds in (["genes"], ["genetic", *("nonadditive", "line") * total])
    )
    return reliabilities + (1 - reliabilities) * share(genes, genes + others)


def _has_totals(dataset: xr.Dataset) -> bool:
    return bool(np.isin(dataset["term_kind"], ("nonadditive", "line")).any())


def has_reliabilities(dataset: xr.Dataset, total: bool) -> bool:
    """Whether the model holds, or implies, those of breeding values or of whole values."""
    if not (total and _has_totals(dataset)):
        return "reliability" in dataset
    if "learning_curve" in dataset or f"{TOTAL}reliability" in dataset:
        return True
    keeps_all = "kept_sums" in dataset and len(set(dataset["kept_sums"].shape)) == 1
    return keeps_all and "nonadditive" not in dataset["term_kind"].to_numpy()


class SumReliabilities:
    """Of the fit's own lines, for the sums values @ weights (columns x q, in the traits' units).

    The values are breeding values, or with `total` whole genetic values.
    """

    def __init__(
        self, dataset: xr.Dataset, weights: np.ndarray, notes: Notes, total: bool = False
    ) -> None:
        total = total and _has_totals(dataset)
        self._dataset, self._total, self._prefix = dataset, total, TOTAL * total
        self._weights, self._known = standardised_weights(dataset, weights)
        self._approximation = None
        self._kept = np.zeros(weights.shape[1], bool)
        if "learning_curve" in dataset:
            self._approximation = Approximation.from_dataset(dataset)
            return
        if "kept_sums" in dataset:
            sums = dataset["kept_sums"].to_numpy()
            parts = sums.T @ self._weights
            self._kept = np.linalg.norm(sums @ parts - self._weights, axis=0) < 1e-6
            first, second = np.triu_indices(len(parts))
            products = parts[first] * parts[second] * (2 - (first == second))[:, None]
            self._products = products[:, self._kept]
        if (self._known & ~self._kept & (np.count_nonzero(self._weights, axis=0) > 1)).any():
            lack = (
                "is too large to keep each line's covariances between single environments"
                if "kept_sums" in dataset
                else "was written without each line's covariances between environments and traits"
            )
            notes.warn(
                f"This model {lack}, so the reliabilities of means and of the index are rough: "
                "they take one correlation between estimates for all lines. A new fit with "
                f"--reliability {'approximate' if 'kept_sums' in dataset else 'auto'} has the "
                "lines' own."
            )

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Ascending rows x q; NaN for a sum over environments without records."""
        dataset = self._dataset
        result = np.empty((len(rows), len(self._known)), np.float32)
        if self._approximation:
            parts = (read_rows(dataset[name], rows) for name in PER_LINE)
            result[:] = self._approximation.reliabilities(*parts, self._weights, self._total)  # type: ignore[call-arg, arg-type]
        elif f"{self._prefix}reliability" not in dataset:
            for tile in row_tiles(len(rows), len(self._weights) ** 2):
                result[tile] = self._with_line_effect(rows[tile])
        else:
            if not self._kept.all():
                result[:] = self._from_columns(rows)
            for tile in row_tiles(len(rows), len(self._products)) if self._kept.any() else ():
                explained, left = (own @ self._products for own in self._packed(rows[tile]))
                result[tile, self._kept] = share(explained, explained + left)
        with_genes = beside_genes(dataset, result, self._weights, self._total)
        if not (self._approximation or self._total):  # a column's own holds the genes already
            with_genes = np.where(self._kept, with_genes, result)
        return np.where(self._known, with_genes, np.nan)

    def _packed(self, rows: np.ndarray, prefix: str | None = None) -> list[np.ndarray]:
        prefix = self._prefix if prefix is None else prefix
        return [read_rows(self._dataset[prefix + name], rows) for name in _COVARIANCES]

    def _with_line_effect(self, rows: np.ndarray) -> np.ndarray:
        """Of whole values, from the breeding values' errors B, as if fixed effects were known.

        A line effect with covariance L shows only in the line's own mean records, whose noise is
        N. With S = I - L (L + N)^-1, the whole value is left with the error S B S' + S L.
        """
        dataset, weights, size = self._dataset, self._weights, len(self._weights)
        sums, line = dataset["kept_sums"].to_numpy(), standardised_sum(dataset, "line")
        scale, (first, second) = dataset["scale"].to_numpy()[:size], np.triu_indices(size)
        residual = dataset["residual_covariance"].to_numpy()[:size, :size] / np.outer(scale, scale)
        full = np.empty((2, len(rows), size, size))
        full[..., first, second] = full[..., second, first] = self._packed(rows, "")
        estimates, errors = sums @ full @ sums.T
        precision = read_rows(dataset.get("record_precision", dataset["n_records"]), rows)[:, :size]
        both = (precision[:, :, None] > 0) & (precision[:, None] > 0)
        most = np.maximum(precision[:, :, None], precision[:, None])
        own = np.where(both, line + residual / np.where(both, most, 1), np.eye(size))
        left = weights - (np.linalg.inv(own) * both) @ (line @ weights)  # S'w
        whole = np.einsum("kq,lkq->lq", weights, (estimates + errors + line) @ weights)
        return share(whole - np.einsum("lkq,lkq->lq", left, errors @ left + line @ weights), whole)

    def _from_columns(self, rows: np.ndarray) -> np.ndarray:
        """A = D C D, with D from the columns' reliabilities and C from all lines' estimates."""
        weights, size = self._weights, len(self._weights)
        genetic, correlation = self._pooled
        reliability = read_rows(self._dataset[f"{self._prefix}reliability"], rows)[:, :size]
        spreads = np.sqrt(reliability * genetic.diagonal())
        explained = [((spreads * w) @ correlation * spreads) @ w for w in weights.T]
        return share(np.transpose(explained), (genetic @ weights * weights).sum(axis=0))

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        dataset, size = self._dataset, len(self._weights)
        scale, n_lines = dataset["scale"].to_numpy()[:size], dataset.sizes["line"]
        genetic = standardised_sum(dataset, "genetic", *("nonadditive", "line") * self._total)
        values = dataset["genetic_value" if self._total else "gebv"]
        rows = np.arange(0, n_lines, -(-n_lines // _LINES_FOR_CORRELATIONS))
        products = np.zeros((size, size))
        for tile in row_tiles(len(rows), size):
            estimates = read_rows(values, rows[tile])[:, :size] / scale
            products += estimates.T @ estimates
        lengths = np.sqrt(np.maximum(products.diagonal(), 1e-150))
        return genetic, products / np.outer(lengths, lengths)
