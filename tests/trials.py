"""Small simulated trials, and the dense equations that fits are held against."""

import numpy as np
import pandas as pd
from scipy import linalg

import mvgs_dask as mvgs


def dosages(n_lines=120, n_markers=300, seed=0, ploidy=2, missing=0.0, fractional=False):
    """Lines x markers, in four groups with different allele frequencies."""
    random = np.random.default_rng(seed)
    frequency = np.clip(
        random.uniform(0.1, 0.9, n_markers) + random.normal(0, 0.12, (4, n_markers)), 0.05, 0.95
    )
    values = random.binomial(ploidy, frequency[np.arange(n_lines) % 4]).astype(float)
    if fractional:
        values = np.clip(values + random.normal(0, 0.1, values.shape), 0, ploidy).round(3)
    values[random.random(values.shape) < missing] = np.nan
    return pd.DataFrame(
        values, [f"L{i:04}" for i in range(n_lines)], [f"M{j}" for j in range(n_markers)]
    )


def centred(genotypes):
    return (genotypes - genotypes.mean()).fillna(0).to_numpy()


def relationship(genotypes):
    markers = centred(genotypes)
    return markers @ markers.T / markers.var(axis=0).sum()


def compound(size, correlation, variance=1.0):
    return variance * (correlation + (1 - correlation) * np.eye(size))


def normal(random, covariance, count):
    """The same draws on any processor, which `multivariate_normal` does not give."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return random.standard_normal((count, len(root))) @ root


def simulate(
    genotypes,
    n_envs=3,
    n_traits=1,
    fill=0.7,
    replicates=1,
    seed=1,
    genetic=None,
    residual_correlation=0.0,
    line_variance=0.0,
    block_variance=0.0,
    missing=0.0,
    weighted=False,
):
    """Records with the columns line, env, block, stand, w, y0, y1, ...; and the true values."""
    random = np.random.default_rng(seed)
    markers, size = centred(genotypes), n_envs * n_traits
    genetic = compound(size, 0.5) if genetic is None else genetic
    effects = normal(random, genetic, markers.shape[1])
    truth = markers @ effects / np.sqrt(markers.var(axis=0).sum())
    own = random.normal(0, line_variance**0.5, (len(markers), n_traits))
    frames = []
    for env in range(n_envs):
        lines = np.repeat(np.flatnonzero(random.random(len(markers)) < fill), replicates)
        weight = random.uniform(0.5, 3, len(lines)) if weighted else np.ones(len(lines))
        block = random.integers(0, 12, len(lines))
        covariance = compound(n_traits, residual_correlation)
        errors = normal(random, covariance, len(lines))
        values = (
            10 + env + truth[lines][:, env::n_envs] + own[lines] + errors / weight[:, None] ** 0.5
        )
        values += random.normal(0, block_variance**0.5, (12, n_traits))[block]
        values[random.random(values.shape) < missing] = np.nan
        frame = {"line": genotypes.index[lines], "env": f"E{env}", "block": block, "w": weight}
        frame["stand"] = random.normal(size=len(lines))
        frames.append(pd.DataFrame(frame | {f"y{t}": values[:, t] for t in range(n_traits)}))
    return pd.concat(frames, ignore_index=True), truth


def traits_of(records):
    return [name for name in records if name.startswith("y")]


def fit(genotypes, records, **options):
    """With the additive kernel alone, which the dense equations are written for."""
    defaults = {"id": "line", "env": "env", "traits": traits_of(records), "reliability": "none"}
    return mvgs.fit(genotypes, records, **defaults | {"kernels": "additive"} | options)


def variance_table(records, genetic, residual):
    columns = [(t, e) for t in traits_of(records) for e in sorted(set(records["env"]))]
    rows = [
        (*columns[k], *columns[n], genetic[k, n], residual[k, n])
        for k, n in zip(*np.triu_indices(len(columns)), strict=True)
    ]
    return pd.DataFrame(
        rows, columns=["trait_1", "env_1", "trait_2", "env_2", "genetic", "residual"]
    )


class Dense:
    """Generalised least squares under a fit's variances."""

    def __init__(self, fitted, records, relationships, weighted=False, fixed=False):
        dataset = fitted.dataset
        long = records.reset_index().melt(
            ["index", "line", "env", "block", "stand", "w"], traits_of(records), "trait"
        )
        long = long.dropna(subset="value")
        keys = pd.MultiIndex.from_arrays([dataset["trait"].values, dataset["env"].values])
        column = keys.get_indexer(pd.MultiIndex.from_frame(long[["trait", "env"]]))
        line = pd.Index(dataset["line"].values).get_indexer(long["line"])
        pairs = np.ix_(column, column)

        def same(name):
            return long[name].to_numpy()[:, None] == long[name].to_numpy()

        root = long["w"].to_numpy() ** -0.5 if weighted else np.ones(len(long))
        total = dataset["residual_covariance"].values[pairs] * same("index") * np.outer(root, root)
        self.terms = []
        for name, matrix in zip(
            dataset["term"].values, dataset["term_covariance"].values, strict=True
        ):
            if name in relationships:
                total += matrix[pairs] * relationships[name][np.ix_(line, line)]
                self.terms.append((matrix, relationships[name]))
            elif name != "large genes":
                total += matrix[pairs] * same(name)
        design = np.eye(len(keys))[column]
        if fixed:
            within = np.column_stack([pd.get_dummies(long["block"]), long["stand"]]).astype(float)
            design = linalg.orth((design[:, :, None] * within[:, None]).reshape(len(long), -1))
        inverse = np.linalg.inv(total)
        information = design.T @ inverse @ design
        self.projection = inverse - inverse @ design @ np.linalg.solve(
            information, design.T @ inverse
        )
        self.fixed = np.linalg.solve(information, design.T @ inverse @ long["value"].to_numpy())
        self.line, self.column = line, column
        self.sums = np.zeros((len(self.terms[0][1]), len(keys)))
        np.add.at(self.sums, (line, column), self.projection @ long["value"].to_numpy())

    def gebv(self):
        return sum(related @ self.sums @ matrix for matrix, related in self.terms)

    def marker_effects(self, genotypes):
        markers = centred(genotypes)
        return markers.T @ self.sums @ self.terms[0][0] / markers.var(axis=0).sum()

    def reliability(self):
        columns = []
        for k in range(self.sums.shape[1]):
            shared = sum(g[:, self.line] * m[k, self.column] for m, g in self.terms)
            variance = sum(g.diagonal() * m[k, k] for m, g in self.terms)
            columns.append((shared @ self.projection * shared).sum(axis=1) / variance)
        return np.transpose(columns)


def error(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
