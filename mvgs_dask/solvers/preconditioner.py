"""An approximate inverse of V that costs no product with a relationship.

It has three layers. The first inverts the covariance between the traits of each record. The second,
B, adds the strongest directions in which a line's records covary, by Woodbury's identity. The third
damps the relationships' leading eigenvectors U: M^-1 = (I - B U G U') B (I - U G U' B). That is
positive definite for any G, and G is chosen to make it exact if all lines had the average B.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mvgs_dask.linalg.roots import eigen_root, quick_eigh
from mvgs_dask.model.variances import RESIDUAL
from mvgs_dask.solvers.layout import Layout
from mvgs_dask.solvers.products import add_effects, level_sums, mixed

MOST_DIRECTIONS = 8  # of the second layer
_UNSHARED = 0.5  # of the genetic variance that U leaves: what relatives do not share
_RIDGE = 1e-8


class Leading(NamedTuple):
    """Eigenvectors of the sum of the relationships, among the lines with records."""

    vectors: np.ndarray  # lines x rank
    values: np.ndarray  # related terms x rank

    @classmethod
    def of(
        cls, products: Sequence[Callable[[np.ndarray], np.ndarray]], n_lines: int, rank: int
    ) -> "Leading":
        """By two rounds of subspace iteration from a start that depends on no option."""
        if not (rank and products):
            return cls(np.zeros((n_lines, 0), np.float32), np.zeros((len(products), 0)))
        basis = np.random.default_rng(0).standard_normal((n_lines, rank), np.float32)
        for _ in range(2):
            basis = np.sum([times(basis - basis.mean(axis=0)) for times in products], axis=0)
            basis = linalg.qr(basis - basis.mean(axis=0), mode="economic", check_finite=False)[0]
        inner = np.array([basis.T @ times(basis) for times in products], float)
        axes = np.linalg.eigh(inner.sum(axis=0))[1]
        values = np.einsum("ar,tab,br->tr", axes, inner, axes, optimize=True)
        return cls((basis @ axes).astype(np.float32), np.maximum(values, 0))


class Preconditioner:
    """M^-1 at one value of the variances; `matrices` are in the order of the terms."""

    def __init__(self, layout: Layout, leading: Leading, matrices: list[np.ndarray]) -> None:
        self._layout, self._vectors = layout, leading.vectors
        model, design = layout.model, layout.design
        roots = np.sqrt(model.unit_variances[RESIDUAL])
        residual = matrices[-1] * np.outer(roots, roots)
        size = layout.own_parts.n_components or len(roots)
        of_line, of_record = np.zeros((size, size)), _RIDGE * np.eye(len(roots))
        # Maternal effects are left to the iterations.
        own = zip(layout.terms, matrices, strict=True)
        matrices = [matrix[:size, :size] if term.by_line else matrix for term, matrix in own]
        for index, (term, matrix) in enumerate(zip(layout.terms[:-1], matrices, strict=False)):
            unit = float(model.unit_variances[term.key].mean())
            if term.is_related and not term.relationship.independent:
                unit = term.relationship.mean_diagonal
                left = unit - leading.values[index].sum() / layout.sizes.tested
                of_line += _UNSHARED * max(left, 0) * matrix
            elif term.by_line:
                of_line += matrix
            else:
                n_effects = term.incidence.n_levels * design.n_columns
                of_record += unit * min(n_effects / design.n_observations, 1) * matrix
        if design.curve is None:
            self._loadings = _strongest(of_line, residual + of_record, layout)
            of_record += of_line - self._loadings @ self._loadings.T
        else:
            self._loadings = eigen_root(of_line)
        typical = of_record + residual
        self._inverses, self._scale = np.linalg.inv(layout.records.blocks(typical)), None
        if layout.terms[-1].incidence.values is not None:
            column = design.column
            actual = of_record.diagonal()[column] + matrices[-1].diagonal()[column] / design.weight
            self._scale = np.sqrt(typical.diagonal()[column] / actual)
        total = self._absorb_lines()
        if self._vectors.size:
            self._find_damping(total / layout.sizes.tested, leading.values, matrices)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """M^-1 @ vectors."""
        weighed = self._within_lines(vectors)
        if not self._vectors.size:
            return weighed
        weighed -= self._within_lines(self._damped(weighed))
        return weighed - self._within_lines(self._damped(weighed))

    def _within_records(self, vectors: np.ndarray) -> np.ndarray:
        return self._layout.records.times(self._inverses, self._scale, vectors)

    def _within_lines(self, vectors: np.ndarray) -> np.ndarray:
        """B @ vectors."""
        weighed = self._within_records(vectors)
        if self._loadings.size:
            scores = mixed(self._to_lines(weighed), self._loadings)
            scores = np.einsum("lvf,lfg->lvg", scores, self._of_lines)
            weighed -= self._within_records(self._from_lines(mixed(scores, self._loadings.T)))
        return weighed

    def _damped(self, vectors: np.ndarray) -> np.ndarray:
        """U G U' @ vectors."""
        table = self._to_lines(vectors)
        along = self._vectors.T @ table.reshape(len(table), -1).astype(np.float32)
        along = mixed(along.reshape(-1, *table.shape[1:]), self._basis) * self._damping[:, None]
        along = mixed(along, self._basis.T).reshape(len(along), -1).astype(np.float32)
        return self._from_lines((self._vectors @ along).reshape(table.shape))

    def _to_lines(self, vectors: np.ndarray) -> np.ndarray:
        return level_sums(self._layout.own_parts, self._layout.design, vectors)

    def _from_lines(self, table: np.ndarray) -> np.ndarray:
        result = np.zeros((self._layout.sizes.observations, table.shape[1]))
        add_effects(self._layout.own_parts, self._layout.design, table, result)
        return result

    def _absorb_lines(self) -> np.ndarray:
        """Set up the second layer. Returns the sum over lines of their K x K blocks of B."""
        layout, design = self._layout, self._layout.design
        if design.curve is not None:
            return self._absorb_curves()
        counts = np.bincount(layout.records.pattern)[:, None, None]
        total = layout.records.total(self._inverses * counts, design.n_columns)
        if self._scale is not None:
            typical = np.sqrt(design.by_column(self._scale**2) / design.counts)
            total *= np.outer(typical, typical)
        if not self._loadings.size:
            return total
        sums = self._to_lines(self._within_records(np.repeat(self._loadings, design.counts, 0)))
        self._of_lines = np.linalg.inv(mixed(sums, self._loadings) + np.eye(sums.shape[1]))
        if self._vectors.size:
            absorbed = self._of_lines @ sums
            total -= sums.reshape(-1, len(total)).T @ absorbed.reshape(-1, len(total))
        return total

    def _absorb_curves(self) -> np.ndarray:
        """The same where a line's effects are its curves' coefficients."""
        loadings, size = self._loadings, len(self._loadings)
        own = np.empty((self._layout.sizes.tested, size, size))  # each line's Z'R^-1 Z
        for at, unit in enumerate(np.eye(size)):
            parts = self._from_lines(np.broadcast_to(unit, (len(own), 1, size)))
            own[:, at] = self._to_lines(self._within_records(parts))[:, 0]
        sums = loadings.T @ own
        self._of_lines = np.linalg.inv(sums @ loadings + np.eye(loadings.shape[1]))
        return (own - sums.mT @ self._of_lines @ sums).sum(axis=0)

    def _find_damping(
        self, mean: np.ndarray, values: np.ndarray, matrices: list[np.ndarray]
    ) -> None:
        """In a basis where the mean B is I and the genetic covariance diagonal, G is diagonal."""
        strengths, axes = quick_eigh(mean)
        roots = np.sqrt(np.maximum(np.abs(strengths), 1e-6 * strengths[-1]))
        whitened = [
            (axes * roots).T @ matrix @ (axes * roots) for matrix in matrices[: len(values)]
        ]
        rotation = quick_eigh(np.tensordot(values.sum(axis=1), whitened, 1))[1]
        signals = np.array([((own @ rotation) * rotation).sum(axis=0) for own in whitened])
        self._basis = (axes / roots) @ rotation
        self._damping = 1 - (1 + values.T @ np.maximum(signals, 0)) ** -0.5


def _strongest(of_line: np.ndarray, of_record: np.ndarray, layout: Layout) -> np.ndarray:
    """Loadings (K x few) of the directions in which a line's variance outweighs its records'."""
    sizes, envs = layout.sizes, layout.design.env_codes
    if sizes.records <= sizes.tested or not of_line.any():
        return np.zeros((len(envs), 0))
    replicates = np.sqrt(sizes.observations / sizes.cells)
    noise, wanted = of_record * (envs[:, None] == envs), min(MOST_DIRECTIONS, len(envs))
    # LAPACK's drivers for a few eigenvectors fail where eigenvalues repeat.
    values, axes = (own[..., -wanted:] for own in linalg.eigh(of_line, noise))
    return (noise @ axes * np.sqrt(np.maximum(values, 0)))[:, values * replicates > 0.3]
