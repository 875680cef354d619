"""What the records tell of each marker's effects: M = (D (x) x)' P (D (x) x).

P is that of cell means, from a dense inverse. A small fit keeps its own cells, and M is exact.
Otherwise the cells are each line's means over the groups of columns. Of many lines, a sample then
stands for all, with errors as much smaller as it is. That gives how M varies with a marker's
frequency and with the families, but not its size.
"""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.linalg import blas

from mvgs_dask.design import ungenotyped
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.markers.sample import Sample
from mvgs_dask.relationships.marker_candidates import ByMarkers
from mvgs_dask.relationships.relations import CandidateSource
from mvgs_dask.relationships.stored_markers import reference_rows
from mvgs_dask.reliability.cell_means import Cells
from mvgs_dask.reliability.dense import DenseEquations
from mvgs_dask.reliability.weighted_sums import standardised_sum
from mvgs_dask.results.fit_result import Fit
from mvgs_storage.common.errors import Notes
from mvgs_storage.common.resources import machine_memory, require
from mvgs_storage.stores.spill import read_rows

_MOST_CELLS, _MOST_WORK = 6000, 1.5e12  # and operations over all markers
_BYTES_PER_PAIR, _SHARE_OF_CAP = 30, 0.3  # of cells
_MOST_ENVIRONMENTS = 300  # whose means are allowed for one by one
_MARKERS_AT_ONCE, _LITTLE_ABSORBED = 1024, 0.02


def has_own_cells(model: xr.Dataset, cap: int | None) -> bool:
    """Whether M is exact."""
    return "training_calls" in model and model.sizes.get("cell", np.inf) <= _most_cells(cap)


def _most_cells(cap: int | None) -> int:
    affordable = (_SHARE_OF_CAP * (cap or machine_memory()) / _BYTES_PER_PAIR) ** 0.5
    return int(min(_MOST_CELLS, affordable))


def marker_information(
    model: xr.Dataset, markers: MarkerMatrix, rows: np.ndarray, directions: np.ndarray, notes: Notes
) -> tuple[np.ndarray, bool]:
    """Markers x groups x groups, and whether its size is rough. `rows` are in the model."""
    size, most = directions.shape[1], _most_cells(markers.memory)
    require(
        _BYTES_PER_PAIR * min(most, len(rows) * len(directions)) ** 2, markers.memory, "The scan"
    )
    if has_own_cells(model, markers.memory):
        cells, lines, among = _own_cells(model, markers, rows)
        sample, is_rough = Sample(markers.source, np.sort(lines[lines >= 0]), len(lines), 0), False
        columns = directions[cells.column]
    else:
        precision = _precisions(model, len(directions))[rows] * (rows >= 0)[:, None]
        tested = np.flatnonzero(precision.any(axis=1))
        # Few cells need no pooling.
        is_few, scale = (
            np.count_nonzero(precision) <= most,
            model["scale"].to_numpy()[: len(directions)],
        )
        groups, of_groups = (
            (np.diag(1 / scale), directions * scale[:, None])
            if is_few
            else (directions, np.eye(size))
        )
        most = min(
            most if is_few else most // size,
            int((2 * _MOST_WORK / markers.n_markers) ** 0.5 / size),
        )
        lines = tested[reference_rows(len(tested), most)]
        sample = Sample(markers.source, lines, len(lines), 0)
        cells = _pooled_cells(model, precision[lines], groups, len(lines) / len(tested))
        among, columns = [sample.gram(np.float32) / markers.total_variance], of_groups[cells.column]
        is_rough = len(lines) < len(tested) or "genotyped" in model
        is_rough |= _absorbed(model) > _LITTLE_ABSORBED
        if is_rough:
            notes.inform("The standard errors are scaled so that the median z is that of no gene.")
    # A line without genotypes has a mean of its own, so P is zero there.
    place = np.where(lines >= 0, np.searchsorted(np.sort(lines[lines >= 0]), lines), 0)[cells.line]
    to_lines = [incidence(place, sample.n_lines, own).T for own in columns.T]
    projection = DenseEquations(cells, among).projection
    information = np.empty((markers.n_markers, size, size))
    for first, second in zip(*np.tril_indices(size), strict=True):
        block = (to_lines[first] @ projection).astype(np.float32) @ to_lines[second].T.astype("f4")
        forms = _quadratic_forms(block, sample)
        information[:, first, second] = information[:, second, first] = forms
    return information, is_rough


def _absorbed(model: xr.Dataset) -> float:
    """The markers' variance that fixed effects may take, which lines' means cannot show."""
    names = model["effect_name"].to_numpy().astype(str)
    if (
        np.count_nonzero(~np.char.startswith(names, ungenotyped.TERM))
        <= model.sizes["scored_column"]
    ):
        return 0.0
    return float(max(Fit(model).summary.get("absorbed_by_fixed_effects", [1])))


def _quadratic_forms(matrix: np.ndarray, sample: Sample) -> np.ndarray:
    """x' matrix x for each marker, from one triangle."""
    lower = np.asfortranarray(matrix + matrix.T)
    lower[np.diag_indices_from(lower)] /= 2
    forms = [
        np.vecdot(blas.strmm(1.0, lower, dosages.T, lower=True).T, dosages)
        for dosages in sample.dosages(_MARKERS_AT_ONCE)
    ]
    return np.concatenate(forms)


def _own_cells(
    model: xr.Dataset, markers: MarkerMatrix, rows: np.ndarray
) -> tuple[Cells, np.ndarray, list[np.ndarray]]:
    """The fit's cells; their lines among the genotyped, or -1; and each term's relationships."""
    given = CandidateSource(markers.store, Notes(silent=True), markers.memory, markers.threads, {})
    relations, cells = ByMarkers(model, given), Cells.from_dataset(model)
    tested, line = np.unique(cells.line, return_inverse=True)
    kept = np.ix_(*[np.searchsorted(relations.training, tested)] * 2)
    among = relations.among(list(model["standardised_covariance"].attrs["terms"]))
    in_store = np.full(model.sizes["line"] + 1, -1)
    in_store[rows] = np.arange(len(rows))
    return Cells(**vars(cells) | {"line": line}), in_store[tested], [own[kept] for own in among]


def _precisions(model: xr.Dataset, size: int) -> np.ndarray:
    """Lines x K: the weight of each one's records, and of those of its ungenotyped progeny."""
    weights = model.get("record_precision", model["n_records"])
    precision = read_rows(weights, np.arange(model.sizes["line"]))[:, :size].astype(np.float32)
    if "genotyped" in model:
        own = model["heritability"].to_numpy()[:size].astype(np.float32)
        told = precision / (4 + 3 * precision * own / (1 - own))
        told[model["genotyped"].to_numpy()] = 0
        for parent in model["parent_rows"].to_numpy().T:
            np.add.at(precision, parent[parent >= 0], told[parent >= 0])
    return precision


def _pooled_cells(
    model: xr.Dataset, precision: np.ndarray, directions: np.ndarray, sampled: float
) -> Cells:
    """Each line's mean over each group of columns, in the traits' units.

    What a term has in one column beyond its group's mean counts as error there.
    """
    size, scale = len(directions), model["scale"].to_numpy()[: len(directions)]
    genetic = standardised_sum(model, "genetic")[:size, :size]
    own = standardised_sum(model, "nonadditive", "line")[:size, :size]
    residual = model["residual_covariance"].to_numpy()[:size, :size] / np.outer(scale, scale)
    shares = precision.sum(axis=0)[:, None] * directions
    means = shares / np.maximum((shares * directions).sum(axis=0), 1e-30)  # means' D = I
    common = [means.T @ matrix @ means for matrix in (genetic, own)]
    specific = np.maximum((genetic + own - directions @ sum(common) @ directions.T).diagonal(), 0)
    same = model["env"].to_numpy()[:size, None] == model["env"].to_numpy()[:size]
    # A line that is in every column has all of that in its mean already.
    beyond = specific * (1 - (precision > 0) @ (means * directions) @ (directions > 0).T).clip(0)
    weights = precision / (residual.diagonal() + precision * beyond)
    totals = weights @ directions**2
    column, line = np.nonzero(totals.T)
    # The groups' errors correlate as their records' residuals do.
    pooled = np.sqrt(means.T) @ (residual * same) @ np.sqrt(means)
    correlation = pooled / np.sqrt(np.outer(pooled.diagonal(), pooled.diagonal()))
    members = incidence(line, len(precision))
    first, second = (members @ members.T).tocoo().coords
    errors = correlation[column[first], column[second]] * sampled
    errors /= np.sqrt(totals[line[first], column[first]] * totals[line[second], column[second]])
    effects = weights[line] * directions.T[column] / totals[line, column][:, None]
    if size > _MOST_ENVIRONMENTS:
        effects = np.eye(directions.shape[1])[column]
    return Cells(
        line=line,
        column=column,
        error=sparse.csr_array((errors, (first, second))),
        effects=sparse.csr_array(effects),
        precision=sparse.csr_array(1e-6 * sparse.eye_array(effects.shape[1])),
        effect_column=np.zeros(effects.shape[1], int),
        genetic=common[0][None],
        line_covariance=common[1] * sampled,
    )
