"""`select` ranks on the whole genetic value, with that value's own reliability."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.reliability import approximate, exact
from mvgs_dask.results.fit_result import Fit
from tests import trials

GENOTYPES = trials.dosages(100, 120)
TARGET = {"environments": {"E0": 3, "E2": 1}, "index": {"y0": 1, "y1": -2}}
# Of the columns y0 and y1 in E0, E1 and E2: the traits' means, then the index.
WEIGHTS = np.kron([[1, 0, 1], [0, 1, -2]], [[0.75], [0], [0.25]])
STATED = ["y0_reliability", "y1_reliability", "index_reliability"]
UNITS = np.outer(*[np.repeat([1, 7], 3)] * 2)
TERMS = {
    "additive": np.kron([[0.3, 0.2], [0.2, 0.8]], trials.compound(3, 0.6)) * UNITS,
    "line": np.kron([[0.5, 0.1], [0.1, 0.3]], np.ones((3, 3))) * UNITS,
}


@cache
def records(fill):
    table = trials.simulate(GENOTYPES[:80], 3, 2, fill, residual_correlation=0.5)[0]
    return table.assign(y1=7 * table["y1"])


def fitted(folder, method, fill=0.6, **options):
    table, residual = records(fill), np.kron(trials.compound(2, 0.5), np.eye(3)) * UNITS
    whole = trials.variance_table(table, TERMS["additive"], residual)
    whole.to_csv(folder / "covariances.csv", index=False)
    parts = pd.concat(trials.variance_table(table, m, m).assign(term=t) for t, m in TERMS.items())
    parts = parts.drop(columns="residual").rename(columns={"genetic": "covariance"})
    parts.to_csv(folder / "terms.csv", index=False)
    fit = trials.fit(GENOTYPES, table, variances=folder, reliability=method, threads=1, **options)
    return fit, table


def stated(fit, lines=GENOTYPES.index, **options):
    return mvgs.select(fit, **TARGET | options).set_index("id").loc[lines, STATED].to_numpy()


def dense_reliabilities(fit, table, relationships=None):
    """c'Pc / Var for each sum, over all terms of the lines."""
    relationships = relationships or {"additive": trials.relationship(GENOTYPES)}
    dense, columns = trials.Dense(fit, table, relationships | {"line": np.eye(100)}), []
    for w in WEIGHTS.T:
        shared = sum(a[:, dense.line] * (w @ m)[dense.column] for m, a in dense.terms)
        variance = sum(a.diagonal() * (w @ m @ w) for m, a in dense.terms)
        columns.append((shared @ dense.projection * shared).sum(axis=1) / variance)
    return np.transpose(columns)


def rms(differences):
    return float(np.sqrt(np.mean(np.square(differences))))


@pytest.mark.parametrize("fill, way", [(0.6, "DenseEquations"), (1.0, "BalancedEquations")])
def test_exact_ones_match_the_dense_equations(fill, way, tmp_path, monkeypatch):
    other = {"DenseEquations": "balanced_cost", "BalancedEquations": "dense_cost"}[way]
    monkeypatch.setattr(exact, other, lambda *_: (1e30, 0))
    monkeypatch.setattr(exact, "total_cost", lambda _: exact.Cost(0, 0))
    fit, table = fitted(tmp_path, "exact", fill)
    fit.save(tmp_path / "model.zarr")
    expected = dense_reliabilities(fit, table)
    np.testing.assert_allclose(stated(tmp_path / "model.zarr"), expected, atol=3e-4)
    assert rms(stated(fit, value="breeding") - expected) > 0.05


@pytest.mark.parametrize("method, within", [("approximate", 0.03), ("sampled", 0.06)])
def test_the_other_methods_are_near_the_dense_equations(method, within, tmp_path, monkeypatch):
    monkeypatch.setattr(approximate, "_SAMPLES", (50, 50))
    fit, table = fitted(tmp_path, method, samples=150 if method == "sampled" else None)
    errors = stated(fit) - dense_reliabilities(fit, table)
    assert rms(errors) < within and abs(errors.mean()) < 0.02


@pytest.mark.parametrize("method", ["exact", "approximate", "sampled"])
def test_a_candidate_has_the_reliability_that_it_would_have_in_the_fit(method, tmp_path):
    fit = fitted(tmp_path, method, samples=40 if method == "sampled" else None)[0]
    new = GENOTYPES[80:].rename(index="new {}".format)
    found = stated(
        fit, [*GENOTYPES.index[:80], *new.index], candidates=pd.concat([GENOTYPES[:80], new])
    )
    if (
        method == "sampled"
    ):  # the fit's own lines have drawn line effects, and new ones their variance
        np.testing.assert_allclose(found[80:].mean(), stated(fit)[80:].mean(), atol=0.02)
    else:
        np.testing.assert_allclose(found, stated(fit), atol=2e-3)


def test_they_follow_from_those_of_breeding_values_where_a_model_holds_no_others(tmp_path):
    fit, table = fitted(tmp_path, "exact")
    without = Fit(
        fit.dataset.drop_vars([name for name in fit.dataset if name.startswith("total_")])
    )
    assert rms(stated(without) - dense_reliabilities(fit, table)) < 0.015


@pytest.mark.parametrize("method, within", [("exact", 3e-4), ("approximate", 0.03)])
def test_non_additive_terms_count(method, within):
    def scaled(kernel):
        centred = (np.eye(100) - 0.01) @ kernel @ (np.eye(100) - 0.01)
        return centred / centred.diagonal().mean()

    additive = trials.relationship(GENOTYPES)
    norms, heterozygous = additive.diagonal(), (GENOTYPES == 1).to_numpy(float)
    relationships = {
        "additive": additive,
        "higher_order": scaled(
            (np.exp(additive) - additive) * np.exp(-(norms[:, None] + norms) / 2)
        ),
        "dominance": scaled(heterozygous @ heterozygous.T),
    }
    values = np.random.default_rng(1).multivariate_normal(np.zeros(100), scaled(additive**2))
    table = records(0.6)
    own = pd.Series(values, GENOTYPES.index)[table["line"]].to_numpy()
    table = table.assign(y0=table["y0"] + own, y1=table["y1"] + 7 * own)
    fit = trials.fit(GENOTYPES, table, kernels="auto", reliability=method, max_sweeps=8, threads=1)
    assert "nonadditive" in fit.dataset["term_kind"]
    assert rms(stated(fit) - dense_reliabilities(fit, table, relationships)) < within


def test_a_limit_culls_lines_for_what_their_markers_miss():
    random = np.random.default_rng(3)
    score = pd.Series(np.where(np.arange(100) % 5, 1.0, 4.0), GENOTYPES.index)
    table = pd.concat(
        pd.DataFrame({"line": score.index, "env": env, "score": score + random.normal(0, 0.4, 100)})
        for env in "ABCD"
    )
    fit = mvgs.fit(GENOTYPES, table, env="env", threads=1)
    assert set(mvgs.select(fit, require="score<2.5")["id"]) == set(score.index[score < 2.5])
    variances = fit.table("variances")
    np.testing.assert_allclose(variances["h2_broad"], 1.44 / (1.44 + 0.16), atol=0.06)
    assert (variances["h2"] < variances["h2_broad"] / 2).all()


def test_untested_lines_of_a_table_of_means_are_as_reliable_as_stated():
    """The markers carry half of the genetic variance."""
    genotypes, stated_, realised, slopes = trials.dosages(400, 150), [], [], []
    markers = trials.centred(genotypes) / trials.centred(genotypes).var(axis=0).sum() ** 0.5
    for seed in range(6):
        random = np.random.default_rng(seed)
        truth = markers @ random.normal(size=150) + random.normal(size=400)
        table = pd.concat(
            pd.DataFrame(
                {
                    "line": genotypes.index[:250],
                    "env": env,
                    "y": truth[:250] + random.normal(0, 1.4, 250),
                }
            )
            for env in "ABCDEF"
        )
        fit = mvgs.fit(genotypes, table, env="env", threads=1)
        new = mvgs.select(fit).set_index("id").loc[genotypes.index[250:]]
        stated_.append(new["y_reliability"].mean())
        realised.append(np.corrcoef(new["y_performance"], truth[250:])[0, 1] ** 2)
        slopes.append(np.polyfit(new["y_performance"], truth[250:], 1)[0])
    assert np.mean(stated_) == pytest.approx(np.mean(realised), abs=0.1)
    assert np.mean(slopes) == pytest.approx(1, abs=0.15)
