"""Reliabilities of performance and of the index, and the approximate ones of large fits."""

import pickle
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvgs_dask as mvgs
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.nonadditive import NonAdditive
from mvgs_dask.reliability import approximate, by_relationships, own_records, weighted_sums
from mvgs_storage.stores import spill
from tests import trials

GENOTYPES, BETWEEN = trials.dosages(100, 120), MarkerMatrix.between
TARGET = {"environments": {"E0": 3, "E2": 1}, "index": {"y0": 1, "y1": -2}}
# Of the columns y0 and y1 in E0, E1 and E2: the traits' means, then the index.
WEIGHTS = np.kron([[1, 0, 1], [0, 1, -2]], [[0.75], [0], [0.25]])
STATED = ["y0_reliability", "y1_reliability", "index_reliability"]


@cache
def records(fill=0.6, n_lines=80):
    table = trials.simulate(GENOTYPES[:n_lines], 3, 2, fill, residual_correlation=0.5)[0]
    return table.assign(y1=7 * table["y1"])


def stated(fit, lines=GENOTYPES.index, **options):
    ranking = mvgs.select(fit, **TARGET | options, value="breeding")
    return ranking.set_index("id").loc[lines, STATED].to_numpy()


def dense_reliabilities(fit, table, relationships, weights=WEIGHTS):
    """c'Pc / Var for each sum, as a deviation from the mean of all lines."""
    dense, columns = trials.Dense(fit, table, relationships), []
    for w in weights.T:
        shared = variance = 0
        for matrix, related in dense.terms[: int((fit.dataset["term_kind"] == "genetic").sum())]:
            centred = related - related.mean(axis=0)
            shared = shared + centred[:, dense.line] * (w @ matrix)[dense.column]
            variance = variance + (centred.diagonal() - centred.mean(axis=1)) * (w @ matrix @ w)
        columns.append((shared @ dense.projection * shared).sum(axis=1) / variance)
    return np.transpose(columns)


def two_terms(table, folder):
    """Known variances by which y0 is mostly epistatic and y1 mostly additive."""
    units = np.outer(*[np.repeat([1, 7], 3)] * 2)
    terms = {
        "additive": np.kron([[0.3, 0.2], [0.2, 0.8]], trials.compound(3, 0.6)) * units,
        "epistasis": np.kron([[0.6, 0.05], [0.05, 0.1]], trials.compound(3, 0.3)) * units,
    }
    residual = np.kron(trials.compound(2, 0.5), np.eye(3)) * units
    whole = trials.variance_table(table, sum(terms.values()), residual)
    whole.to_csv(folder / "covariances.csv", index=False)
    parts = pd.concat(trials.variance_table(table, m, m).assign(term=t) for t, m in terms.items())
    parts = parts.drop(columns="residual").rename(columns={"genetic": "covariance"})
    parts.to_csv(folder / "terms.csv", index=False)
    return folder


def fitted(kind, method, fill=0.6, **options):
    """A fit, its records, and its relationships."""
    options = {"reliability": method, "tolerance": 0.05, "covariance": "cs", "threads": 1} | options
    related = trials.relationship(GENOTYPES)
    if kind == "identity":
        table = records(fill, 100)
        known = trials.variance_table(table, trials.compound(6, 0.4), np.eye(6))
        fit = trials.fit(None, table, kinship="identity", variances=known, **options)
        return fit, table, {"identity": np.eye(fit.dataset.sizes["line"])}
    table = records(fill)
    if kind == "kinship":
        kinship = pd.DataFrame(2 * related + 0.3, GENOTYPES.index, GENOTYPES.index)
        return trials.fit(None, table, kinship=kinship, **options), table, {kind: kinship.values}
    relationships = {"additive": related}
    if kind == "kernels":
        centring = np.eye(100) - 0.01
        squared = centring @ related**2 @ centring
        relationships["epistasis"] = squared / squared.diagonal().mean()
    with TemporaryDirectory() as folder:
        if kind == "kernels":
            options["variances"] = two_terms(table, Path(folder))
        fit = trials.fit(GENOTYPES, table, kernels=[*relationships], **options)
    return fit, table, relationships


def rms(differences):
    return float(np.sqrt(np.mean(np.square(differences))))


@pytest.mark.parametrize(
    "kind, fill, covariance",
    [
        ("markers", 0.4, "cs"),
        ("markers", 1.0, "cs"),
        ("markers", 0.6, "diag"),
        ("kernels", 0.6, "cs"),
        ("kinship", 0.6, "cs"),
        ("identity", 0.6, "cs"),
    ],
)
def test_exact_ones_match_the_dense_equations(kind, fill, covariance, tmp_path):
    fit, table, relationships = fitted(kind, "exact", fill, covariance=covariance)
    fit.save(tmp_path / "model.zarr")
    found = stated(tmp_path / "model.zarr", fit.dataset["line"].values)
    np.testing.assert_allclose(found, dense_reliabilities(fit, table, relationships), atol=3e-4)


@pytest.mark.parametrize("kind", ["markers", "kernels", "kinship", "identity"])
def test_approximate_ones_are_near_the_dense_equations(kind, monkeypatch):
    monkeypatch.setattr(approximate, "_SAMPLES", (50, 50))
    fit, table, relationships = fitted(kind, "approximate")
    found = stated(fit, fit.dataset["line"].values)
    assert rms(found - dense_reliabilities(fit, table, relationships)) < 0.03
    assert rms(fit.reliability - dense_reliabilities(fit, table, relationships, np.eye(6))) < 0.03


def test_lines_may_be_related_to_the_sample_by_a_part_of_the_markers(monkeypatch):
    genotypes = mvgs.simulate_genotypes(600, 3 * approximate._LEAST_MARKERS + 500)
    table = mvgs.simulate_trials(genotypes, n_envs=2, fill=0.7).records.rename(
        columns={"trait1": "y"}
    )
    exact = trials.fit(genotypes, table, reliability="exact")
    monkeypatch.setattr(approximate, "_RELATING_WORK", 1)
    monkeypatch.setattr(approximate, "_RELATED_AT_ONCE", 50_000)
    monkeypatch.setattr(approximate, "_SAMPLES", (200, 200))
    with mock.patch.object(MarkerMatrix, "between", autospec=True, side_effect=BETWEEN) as called:
        thinned = trials.fit(genotypes, table, variances=exact, reliability="approximate")
    assert called.call_args.args[2] == 3 and rms(thinned.reliability - exact.reliability) < 0.03


def test_sampled_ones_are_near_the_dense_equations():
    fit, table, relationships = fitted("markers", "sampled", samples=30)
    expected = dense_reliabilities(fit, table, relationships)
    errors = stated(fit) - expected
    assert np.abs(errors.mean(axis=0)).max() < 0.03
    assert rms(errors / (2 * expected * (1 - expected) / 30**0.5)) < 1.4
    np.testing.assert_allclose(stated(fit, candidates=GENOTYPES), stated(fit), atol=2e-3)


@pytest.mark.parametrize("kind", ["markers", "kernels", "kinship"])
@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_candidates_get_what_they_would_in_the_fit(kind, method):
    fit, _, relationships = fitted(kind, method)
    # Half of the untested lines come under other names, so the fit does not know them.
    names = [f"new {name}" if i >= 90 else name for i, name in enumerate(GENOTYPES.index)]
    candidates = GENOTYPES.set_axis(names)
    if kind == "kinship":
        twice = [*range(100), *range(90, 100)]
        labels = [*GENOTYPES.index, *names[90:]]
        candidates = pd.DataFrame(relationships[kind][np.ix_(twice, twice)], labels, labels)
    np.testing.assert_allclose(stated(fit, names, candidates=candidates), stated(fit), atol=1e-3)
    found = fit.predict_with_reliability(candidates)["reliability"].sel(line=names)
    np.testing.assert_allclose(found, fit.reliability, atol=1e-3)


@pytest.mark.parametrize(
    "method, most", [("exact", 3e-4), ("approximate", 0.03), ("sampled", 0.15)]
)
def test_a_term_outside_the_breeding_value_is_only_noise_to_it(method, most, monkeypatch):
    """Twelve simulated trials have a standard error of up to 0.15."""
    monkeypatch.setattr(NonAdditive, "kind", "nonadditive")
    monkeypatch.setattr(approximate, "_SAMPLES", (50, 50))
    fit, table, relationships = fitted("kernels", method, samples=12)
    assert "nonadditive" in fit.dataset["term_kind"].values
    assert rms(stated(fit) - dense_reliabilities(fit, table, relationships)) < most
    new = GENOTYPES[90:].add_prefix("new ", axis=0)
    np.testing.assert_allclose(stated(fit, new.index, candidates=new), stated(fit)[90:], atol=2e-3)


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_stated_reliabilities_are_the_realised_ones(method):
    genotypes, genetic = trials.dosages(200, 150), trials.compound(6, 0.3)
    said, errors, variances = [], 0, 0
    for seed in range(20):
        table, truth = trials.simulate(genotypes, 3, 2, 0.35, seed=seed, genetic=genetic)
        variances_known = trials.variance_table(table, genetic, np.eye(6))
        fit = trials.fit(genotypes, table, variances=variances_known, reliability=method, threads=1)
        ranking = mvgs.select(fit, **TARGET).set_index("id").loc[genotypes.index]
        estimates = ranking[["y0_performance", "y1_performance", "index"]].to_numpy()
        said.append(ranking[STATED].mean())
        errors += ((truth @ WEIGHTS - estimates) ** 2).sum(axis=0)
        variances += ((truth @ WEIGHTS) ** 2).sum(axis=0)
    np.testing.assert_allclose(np.mean(said, axis=0), 1 - errors / variances, atol=0.03)


def test_a_model_without_the_lines_covariances_says_so(monkeypatch):
    monkeypatch.setattr(weighted_sums, "_MOST_KEPT", 0)
    fit, table, relationships = fitted("markers", "exact")
    even = np.kron([[1, 0, 1], [0, 1, -2]], np.ones((3, 1)))
    expected = dense_reliabilities(fit, table, relationships, even)
    np.testing.assert_allclose(stated(fit, environments=()), expected, atol=3e-4)
    assert "too large to keep" in mvgs.select(fit, **TARGET).attrs["warnings"][0]

    old = mvgs.Fit(fit.dataset.drop_vars(["kept_sums", "estimate_covariance", "error_covariance"]))
    assert "are rough" in mvgs.select(old, **TARGET).attrs["warnings"][0]
    assert rms(stated(old, environments=()) - expected) < 0.08
    one_column = mvgs.select(old, "y1=1", environments="E2", value="breeding")
    one_column = one_column.set_index("id").loc[GENOTYPES.index]
    np.testing.assert_allclose(one_column["index_reliability"], fit.reliability[:, 5], atol=1e-6)
    assert not any("rough" in warning for warning in one_column.attrs["warnings"])


def test_past_its_budget_auto_approximates_and_never_simulates(monkeypatch):
    assert fitted("markers", "auto")[0].reliability.attrs["method"] == "exact"
    monkeypatch.setattr(by_relationships, "A_MOMENT", 0)
    assert fitted("markers", "auto")[0].reliability.attrs["method"] == "approximate"


@pytest.mark.parametrize("by_factors", [False, True])
def test_own_records_update_the_errors_by_bayes_rule(by_factors, monkeypatch):
    """With few columns and independent residuals, the form for wide trials is exact too."""
    monkeypatch.setattr(own_records, "_MOST_WORK", 0 if by_factors else 1e6)
    random = np.random.default_rng(0)
    loadings, errors = random.normal(size=(7, 7)), random.random((9, 7))
    precision, weights = random.integers(0, 3, (9, 7)).astype(float), random.normal(size=(7, 2))
    line, residual = np.full((7, 7), 0.4), np.diag(random.uniform(0.5, 2, 7))
    own = own_records.OwnRecords(line, residual)
    of_sums, of_columns = (
        own.error_variances(loadings, errors, precision, w) for w in (weights, None)
    )
    for i, seen in enumerate(precision > 0):
        prior = loadings * errors[i] @ loadings.T
        total = (prior + line)[np.ix_(seen, seen)] + np.diag(
            residual.diagonal()[seen] / precision[i, seen]
        )
        left = prior - prior[:, seen] @ np.linalg.solve(total, prior[seen])
        np.testing.assert_allclose(of_columns[i], left.diagonal(), rtol=1e-4)
        np.testing.assert_allclose(of_sums[i], (weights.T @ left @ weights).diagonal(), rtol=1e-4)


@pytest.mark.parametrize("in_memory", [0, 10**9])
def test_a_spilled_array_reads_back_and_travels(in_memory, monkeypatch):
    monkeypatch.setattr(spill, "IN_MEMORY", in_memory)
    monkeypatch.setattr(spill, "_CHUNK_VALUES", 50)
    values = np.random.default_rng(0).normal(size=(23, 4, 3)).astype(np.float16)
    spilled = spill.Spill(values.shape, values.dtype)
    for row in np.random.default_rng(1).permutation(23):
        spilled.put(int(row), values[row])
    array = xr.DataArray(xr.Variable(("a", "b", "c"), spilled.data()))
    del spilled
    rows = np.array([0, 3, 4, 17, 22])
    np.testing.assert_array_equal(spill.read_rows(array, rows), values[rows])
    for copy in (array.copy(deep=True), pickle.loads(pickle.dumps(array)), array):
        np.testing.assert_array_equal(copy, values)
