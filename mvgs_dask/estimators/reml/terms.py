"""The random terms of the mixed model.

Var(y)[i, j] is the sum over terms of Sigma[column i, column j] * A[unit i, unit j] * f[i] * f[j].
A is a relationship between lines, or the identity over lines, levels or records.
"""

from dataclasses import dataclass

import numpy as np

from mvgs_dask.covariance.base import Structure
from mvgs_dask.covariance.simple import Diagonal, Known
from mvgs_dask.covariance.structures import line_structure, residual_structure, structure_for
from mvgs_dask.design.design import Design
from mvgs_dask.engine.relationships.base import Relationship
from mvgs_dask.engine.variances import Variances
from mvgs_dask.estimators.problem import Problem

# Added to residual variances, so that the likelihood is bounded even if two traits are the same.
RESIDUAL_FLOOR = 1e-6


@dataclass(frozen=True)
class Term:
    name: str
    kind: str  # genetic, line, random or residual
    structure: Structure
    unit: np.ndarray  # per observation
    factor: np.ndarray  # f, per observation
    relationship: Relationship | None = None  # None: independent units
    floor: np.ndarray | float = 0.0  # added to the structure's matrix

    @property
    def mean_diagonal(self) -> float:
        return 1.0 if self.relationship is None else self.relationship.mean_diagonal


class MixedModel:
    """The terms in the order genetic, line, random, residual, and their joint parameters.

    Parameters are a list with one array for each term.
    """

    def __init__(self, problem: Problem, covariance: str) -> None:
        self.design = design = problem.design
        self.rows, self.line = np.unique(design.line, return_inverse=True)  # lines with records
        self.column = design.column
        self.fixed = [design.fixed_matrix(column) for column in range(design.n_columns)]
        self.n_fixed = sum(matrix.shape[1] for matrix in self.fixed)
        self.n_cells = len(np.unique(self.line.astype(np.int64) * design.n_columns + self.column))
        self.terms = self._terms(problem, covariance)

    def _terms(self, problem: Problem, covariance: str) -> list[Term]:
        design, ones = self.design, np.ones(self.design.n_observations)
        traits, envs, size = design.traits, design.envs, design.n_columns
        terms = []
        for relationship in problem.relationships:
            structure = structure_for(covariance, traits, envs, design.scale)
            related = None if relationship.name == "identity" else relationship
            terms.append(Term(relationship.name, "genetic", structure, self.line, ones, related))
        known = problem.known
        if problem.model.line_effect if known is None else known.line is not None:
            # Without replicates, a line's interaction with an environment is its residual.
            structure = line_structure(traits, envs, self.n_cells < design.n_observations)
            terms.append(Term("line", "line", structure, self.line, ones))
        terms += [Term(f.name, "random", Diagonal(size), f.codes, ones) for f in design.random]
        structure = residual_structure(problem.model.residual or "diag", traits, envs, design.scale)
        floor = RESIDUAL_FLOOR * structure.matrix(structure.parameters(np.eye(size)))
        root = design.weight**-0.5
        terms.append(Term("residual", "residual", structure, design.record, root, None, floor))
        if known is None:
            return terms
        matrices = as_matrices(known)
        if np.linalg.eigvalsh(known.residual)[0] < RESIDUAL_FLOOR:
            matrices[-1] = known.residual + floor
        return [
            Term(term.name, term.kind, Known(matrix), term.unit, term.factor, term.relationship)
            for term, matrix in zip(terms, matrices, strict=True)
        ]

    def matrices(self, parameters: list[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(self.terms, parameters, strict=True)
        return [term.structure.matrix(values) + term.floor for term, values in pairs]

    def variances(self, matrices: list[np.ndarray]) -> Variances:
        def of(kind: str) -> list[np.ndarray]:
            return [m for term, m in zip(self.terms, matrices, strict=True) if term.kind == kind]

        random = tuple(np.diag(matrix).copy() for matrix in of("random"))
        return Variances(tuple(of("genetic")), matrices[-1], next(iter(of("line")), None), random)

    def by_line(self, values: np.ndarray) -> np.ndarray:
        """Sums of the observations' values: lines with records x K."""
        shape = (len(self.rows), self.design.n_columns)
        cells = np.ravel_multi_index((self.line, self.column), shape)
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)


def as_matrices(variances: Variances) -> list[np.ndarray]:
    """One matrix for each term, in the order of `MixedModel.terms`."""
    line = [] if variances.line is None else [variances.line]
    return [*variances.genetic, *line, *map(np.diag, variances.random), variances.residual]


def members(codes: np.ndarray) -> list[np.ndarray]:
    """The ascending positions of each distinct code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def observations_of(design: Design, columns: np.ndarray) -> np.ndarray:
    return np.concatenate([np.arange(*design.starts[column : column + 2]) for column in columns])
