"""Small simulated trials as problems, and REML written out with dense matrices."""

import numpy as np
import pandas as pd
from scipy import linalg

from mvgs_dask.design.building import build_design
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.options import ModelOptions, RunOptions
from mvgs_dask.relationships.explicit import Identity
from mvgs_dask.relationships.from_options import build_relationships
from mvgs_dask.relationships.kinship import Kinship
from mvgs_storage.common.errors import Notes
from mvgs_storage.importing.genotype_import import open_genotypes
from tests.trials import normal


def genotypes(n_lines, n_markers=120, seed=0):
    rng = np.random.default_rng(seed)
    frequencies = rng.uniform(0.1, 0.9, (4, n_markers))[np.arange(n_lines) % 4]
    names = [f"L{line:04}" for line in range(n_lines)]
    markers = [f"M{marker}" for marker in range(n_markers)]
    return pd.DataFrame(rng.binomial(2, frequencies), names, markers)


def breeding_values(dosages, covariance, rng):
    centred = (dosages - dosages.mean()).to_numpy() / np.sqrt(dosages.var(ddof=0).sum())
    return centred @ normal(rng, covariance, centred.shape[1])


def trial(dosages, n_traits=2, n_envs=2, replicates=1, missing=0.0, seed=0, genetic=None):
    """Traits t0, t1... with correlated residuals, blocks, a covariate and weights."""
    rng, size = np.random.default_rng([seed, 1]), n_traits * n_envs
    genetic = 0.5 * np.eye(size) + 0.5 if genetic is None else genetic
    values = breeding_values(dosages, genetic, rng).reshape(len(dosages), n_traits, n_envs)
    line, env, _ = np.indices((len(dosages), n_envs, replicates)).reshape(3, -1)
    block = rng.integers(0, 5, len(line))
    noise = normal(rng, 0.7 * np.eye(n_traits) + 0.3, len(line))
    records = (values[line, :, env] + noise) * (1 + np.arange(n_traits)) + 10
    records[rng.random(records.shape) < missing] = np.nan
    table = pd.DataFrame(records, columns=[f"t{trait}" for trait in range(n_traits)])
    return table.assign(
        line=dosages.index[line],
        env=[f"E{code}" for code in env],
        block=[f"B{code}" for code in block],
        day=rng.normal(100, 2, len(line)),
        weight=rng.uniform(0.5, 3, len(line)),
    )


def problem_of(table, source, *, fixed=None, random=(), weights=None, run=None, **model):
    """`source` is a DataFrame of dosages, a Kinship, or None for unrelated lines."""
    notes, run = Notes(silent=True), run or RunOptions()
    model = ModelOptions(**{"method": "reml", "residual": "us", "line_effect": False} | model)
    traits = tuple(name for name in table if name[0] == "t" and name[1:].isdigit())
    options = RecordOptions("line", ("env",), traits, fixed, random, weights)
    if source is None:
        records = read_records(table, None, options, notes)
        relationships = (Identity(len(records.lines)),)
    elif isinstance(source, Kinship):
        records, relationships = read_records(table, source.lines, options, notes), (source,)
    else:
        store = open_genotypes(source, notes=notes)
        records = read_records(table, store.lines, options, notes)
        relationships = build_relationships(
            MarkerMatrix(store, None, None), None, model.kernels, store.lines, run, notes
        )
    return Problem(build_design(records, notes), relationships, model, run, Notes(silent=True))


class Dense:
    """The textbook formulas. Covariances come in the order genetic, line, random, residual."""

    def __init__(self, problem):
        self.design = design = problem.design
        everyone = np.arange(len(design.lines))
        self.relationships = [each.matrix(everyone) for each in problem.relationships]
        self.kernels = [each[np.ix_(design.line, design.line)] for each in self.relationships]
        self.kernels += [design.line[:, None] == design.line for _ in problem.model.of_kind("line")]
        self.kernels += [factor.codes[:, None] == factor.codes for factor in design.random]
        self.kernels.append((design.record[:, None] == design.record) / design.weight)
        fixed = [design.fixed_matrix(column).toarray() for column in range(design.n_columns)]
        self.fixed, self.pairs = linalg.block_diag(*fixed), np.ix_(design.column, design.column)

    def covariance(self, matrices):
        pairs = zip(matrices, self.kernels, strict=True)
        return sum(matrix[self.pairs] * kernel for matrix, kernel in pairs)

    def projection(self, matrices):
        inverse = np.linalg.inv(self.covariance(matrices))
        weighted = inverse @ self.fixed
        return inverse - weighted @ np.linalg.solve(self.fixed.T @ weighted, weighted.T)

    def log_likelihood(self, matrices):
        root = np.linalg.cholesky(self.covariance(matrices))
        both = np.column_stack([self.fixed, self.design.value])
        upper = np.linalg.qr(linalg.solve_triangular(root, both, lower=True), mode="r")
        determinants = np.log(root.diagonal()).sum() + np.log(abs(upper.diagonal()[:-1])).sum()
        freedom = len(both) - self.fixed.shape[1]
        return -determinants - (upper[-1, -1] ** 2 + freedom * np.log(2 * np.pi)) / 2

    def slopes(self, derivatives):
        pairs = zip(derivatives, self.kernels, strict=True)
        return [slope[self.pairs] * kernel for stack, kernel in pairs for slope in stack]

    def score_variances(self, matrices, derivatives):
        products = self.slopes(derivatives) @ self.projection(matrices)
        return np.einsum("pij,pji->p", products, products) / 2

    def score_and_information(self, matrices, derivatives):
        projection, slopes = self.projection(matrices), self.slopes(derivatives)
        projected = projection @ self.design.value
        variates = np.array([slope @ projected for slope in slopes])
        traces = np.array([(slope * projection).sum() for slope in slopes])
        return (variates @ projected - traces) / 2, variates @ projection @ variates.T / 2

    def fixed_effects(self, matrices):
        weighted = np.linalg.solve(self.covariance(matrices), self.fixed)
        return np.linalg.solve(weighted.T @ self.fixed, weighted.T @ self.design.value)
