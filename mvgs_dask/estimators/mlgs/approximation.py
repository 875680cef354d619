"""The expectations in REML's equations, without solving any: V^-1 seen from three sides.

Let W be the mean of the lines' K x K blocks of V^-1.

- From a line it is (C + line effect + residual)^-1 on the line's own records, where the cavity C
  is what its relatives leave unknown of its genetic values.
- From an eigenvector of the relationships it is (eigenvalue x Sigma + N)^-1, where the noise N is
  what the records leave unknown of it.
- Fixed effects, blocks and field trends add a cavity of their own to the residual. Their traces
  come from their own small equations, given each record's variance from all else.

Lines and eigenvectors must average to the same W = (C + N)^-1, and a few rounds find C and N. This
is expectation propagation. It is exact for balanced records and one relationship, and otherwise
takes the lines' patterns of records to be unrelated to their relationships.
"""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.mlgs.line_sample import MOST_ENTRIES, Classes, LineSample
from mvgs_dask.estimators.mlgs.spectrum import Spectrum, spectrum_of
from mvgs_dask.estimators.problem import Cavity
from mvgs_dask.linalg.roots import definite_inverse, eigen_root
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.model.mixed_model import MixedModel, ModelSizes
from mvgs_dask.model.variances import RESIDUAL, TermKey, Variances
from mvgs_dask.solvers.choosing import choose
from mvgs_dask.solvers.interface import Likelihood, Solver, Task

_MOST_ROUNDS, _AGREEMENT = 8, 2e-3
_MOST_LEVERAGE, _RIDGE = 0.95, 1e-12
_FIELD_WORK = 3e10  # operations up to which the random terms' traces are always exact
_FIELD_VALUES, _FIELD_SAMPLES = 2e6, (2, 16)  # otherwise, simulated: in all trials, and the trials

Traces = dict[TermKey, np.ndarray]  # the expectation of each term's S'A S


def cavity_at(task: Task, variances: Variances) -> Cavity:
    """For a fit that MLGS has not made. The random terms matter little to it, and are left out."""
    approximation = Approximation(task, spectrum_of(task.layout, rough=True))
    approximation.settle(variances, approximation.field_traces)
    return approximation.cavity


class Approximation:
    """After `settle`, `precisions` (bins x K x K) holds W for each bin of eigenvalues."""

    def __init__(self, task: Task, spectrum: Spectrum) -> None:
        self._task, self.spectrum, self.layout = task, spectrum, (layout := task.layout)
        model, design = task.model, task.model.design
        self.classes = Classes(layout)
        self._sample = LineSample(layout, self.classes, self.classes.for_traces())
        self.in_fields = [term for term in model.of_kind("random") if not term.by_line]
        self.n_levels = {  # in each column
            term.key: (model.sums(term, np.ones(design.n_observations)) != 0).sum(axis=0)
            for term in self.in_fields
        }
        self._of_lines = [term for term in model.terms if term.by_line and not term.is_related]
        self._n_fixed = np.array([len(design.fixed_names(k)) for k in range(design.n_columns)])
        groups = members(model.terms[-1].structure.groups())
        self._linked = np.array(list(zip_longest(*groups, fillvalue=-1))).T  # groups x columns
        self._fields: Solver | None = None
        self.restore(None)

    def state(self) -> State:
        return {"cavities": np.array([self._cavity, self._of_fields, *self.field_traces.values()])}

    def restore(self, state: State | None) -> None:
        unit = np.eye(self.layout.design.n_columns)
        saved = (
            state["cavities"] if state else [0.3 * unit, *[0 * unit] * (1 + len(self.in_fields))]
        )
        self._cavity, self._of_fields, traces = np.array(saved[0]), np.array(saved[1]), saved[2:]
        self.field_traces = dict(zip((term.key for term in self.in_fields), traces, strict=True))

    def settle(self, variances: Variances, field_traces: Traces | None = None) -> Traces:
        """All terms' traces. Those of the random terms need not be found if they are given."""
        (counts, values), n_lines = self.spectrum, self.layout.sizes.tested
        related = np.array(variances.related)
        self._own = sum(variances[term.key] for term in self._of_lines)
        self._variances, self.field_traces = variances, field_traces or self.field_traces
        total, of_residual = self._from_lines()
        for number in range(_MOST_ROUNDS):
            noise = n_lines * definite_inverse(total) - self._cavity
            self.precisions = np.array(
                [definite_inverse(np.tensordot(own, related, 1) + noise) for own in values]
            )
            of_bins = np.tensordot(counts, self.precisions, 1)
            self._cavity = n_lines * definite_inverse(of_bins) - noise
            self._absorb_fields(of_residual, solves=number == 1 and field_traces is None)
            total, of_residual = self._from_lines()
            is_early = number < bool(self.in_fields) * 2
            if not is_early and np.allclose(total.diagonal(), of_bins.diagonal(), _AGREEMENT, 0):
                break
        self.mean_precision = of_bins / n_lines
        keys = [term.key for term in self.layout.model.related]
        traces = dict(zip(keys, np.tensordot(counts * values.T, self.precisions, 1), strict=True))
        traces |= dict.fromkeys((term.key for term in self._of_lines), total)
        return traces | self.field_traces | {RESIDUAL: of_residual}

    @property
    def line_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """What a line's records share, and their residual covariance, each with its cavity."""
        return self._cavity + self._own, self._variances.residual + self._of_fields

    @property
    def cavity(self) -> Cavity:
        return Cavity(self._cavity, *self.spectrum)

    def close(self) -> None:
        if self._fields is not None:
            self._fields.close()
        self._fields = None

    def _from_lines(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sample.invert(*self.line_covariances)[1:]

    def _absorb_fields(self, of_residual: np.ndarray, solves: bool) -> None:
        """Effects of leverage H on records of variance N leave the cavity N H / (1 - H)."""
        counts, variances = self.layout.design.counts, self._variances
        per_record = 1 / np.sqrt(np.outer(counts, counts))
        residual = self._blocks(variances.residual, 1)
        noise = np.linalg.inv(self._blocks(of_residual * per_record, 1))
        # Rounds that overshoot must leave N beyond the residual, and H below 1 in every direction.
        beyond = eigen_root(noise - self._blocks(self._of_fields, 0) - residual)
        noise = residual + beyond @ beyond.mT
        if solves and self.in_fields:
            self.field_traces = self._field_traces(self._whole(noise))
        leverage = np.diag(self._n_fixed) + sum(
            own @ variances[key] for key, own in self.field_traces.items()
        )
        root = np.linalg.cholesky(noise + _RIDGE * np.eye(noise.shape[1]))
        whitened = np.linalg.solve(root, noise @ self._blocks(leverage * per_record, 0))
        whitened = np.linalg.solve(root, whitened.mT)
        shares, axes = np.linalg.eigh((whitened + whitened.mT) / 2)
        shares, axes = shares.clip(0, _MOST_LEVERAGE), root @ axes
        self._of_fields = self._whole((axes * (shares / (1 - shares))[:, None]) @ axes.mT)

    def _blocks(self, matrix: np.ndarray, filling: float) -> np.ndarray:
        """Those of the columns whose residuals are linked. Smaller ones are filled diagonally."""
        rows, present = self._linked, self._linked >= 0
        own = matrix[rows[:, :, None], rows[:, None]]
        return np.where(
            present[:, :, None] & present[:, None], own, filling * np.eye(rows.shape[1])
        )

    def _whole(self, blocks: np.ndarray) -> np.ndarray:
        size, rows = len(self._n_fixed), self._linked
        matrix = np.zeros((size + 1, size + 1))  # the last is for the filling
        matrix[rows[:, :, None], rows[:, None]] = blocks
        return matrix[:size, :size]

    def _field_traces(self, noise: np.ndarray) -> Traces:
        """In a model of these terms alone, with records of zero, the gradient is -trace / 2."""
        self._fields = self._fields or self._field_solver()
        variances = Variances({term.key: self._variances[term.key] for term in self.in_fields})
        solved = self._fields.at(Variances(variances | {RESIDUAL: noise}), 0.03)
        assert isinstance(solved, Likelihood)
        return {
            term.key: -2 * gradient * term.links
            for term, gradient in zip(self.in_fields, solved.gradients(), strict=False)
        }

    def _field_solver(self) -> Solver:
        design, terms = self.layout.design, (*self.in_fields, self.layout.terms[-1])
        model = MixedModel(replace(design, value=np.zeros(design.n_observations)), terms)
        samples = int(np.clip(_FIELD_VALUES / design.n_observations, *_FIELD_SAMPLES))
        run, routes = replace(self._task.run, client=None, seed=0), ("direct", "sparse", "pcg")
        task = Task(model, run, routes, self._task.n_solves, _FIELD_WORK, samples)
        return choose(task, "Estimating the variances of the random terms").build()


def approximation_bytes(sizes: ModelSizes, n_terms: int) -> tuple[float, float]:
    """What it holds beside the solver, and what passes in a step of the variances."""
    covariances = 8.0 * sizes.columns**2 * (25 + 4 * n_terms)
    in_blocks = 8.0 * sizes.columns * sizes.traits * n_terms * 100
    entries = min(sizes.cells * sizes.columns, sizes.pairs, MOST_ENTRIES)
    layout = sizes.observations * 12.0 + 4.0 * sizes.records * (sizes.traits + 1)
    passing = max(30.0 * sizes.observations, 40.0 * entries)
    return covariances + in_blocks + layout + 25.0 * entries, passing
