"""Fits of hybrids and their predictions, against the dense equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.relationships.crosses import Parentage
from tests import trials
from tests.hybrids import hybrid_trials
from tests.hybrids.hybrid_trials import fit, relationships, simulate, some_of

EVERYONE = hybrid_trials.inbreds()
NAMES = EVERYONE.index
PARENTS = EVERYONE.drop(NAMES[[29, 36, 37, 38, 39]])  # a tester, and lines that come later
DESIGNS = {
    "factorial": some_of(NAMES[:18], NAMES[18:30], 0.5),
    "diallel": some_of(NAMES[16:30], NAMES[16:30], 0.6),
    "testers": some_of(NAMES[:28], NAMES[27:30], 1.0),  # one is a female too
}


def pairs_of(fitted):
    names = [name.split(" x ") for name in fitted.dataset["line"].values]
    return pd.DataFrame(names, columns=["female", "male"])


def dense_values(fitted, records, pairs, diallel, parents=PARENTS):
    """Each term's values of `pairs`, as deviations from the fit's hybrids."""
    fitted_pairs = pairs_of(fitted)
    among = relationships(parents, fitted_pairs, diallel=diallel)
    across = relationships(parents, fitted_pairs, pairs, diallel)
    sums, covariances = trials.Dense(fitted, records, among).sums, fitted.dataset["term_covariance"]
    return {
        name: (across[name] - among[name].mean(axis=0)) @ sums @ covariances.sel(term=name).values
        for name in among
    }


@pytest.mark.parametrize(
    ("design", "n_envs", "method"),
    [
        *(("factorial", 2, method) for method in ("pegs", "thgs", "mlgs", "reml")),
        ("factorial", 5, "pegs"),
        ("factorial", 4, "reml"),
        ("diallel", 2, "pegs"),
        ("testers", 2, "pegs"),
    ],
)
def test_fits_and_new_crosses_match_the_dense_equations(design, n_envs, method):
    records = simulate(EVERYONE, DESIGNS[design], n_envs)
    fitted = fit(PARENTS, records, method=method, tolerance=1e-4, line_effect=False)
    assert fitted.converged
    terms = dense_values(fitted, records, pairs_of(fitted), design == "diallel")
    whole = sum(terms.values())
    assert trials.error(fitted.genetic_value, whole) < 2e-3
    assert trials.error(fitted.gebv, whole - terms["sca"]) < 2e-3

    abilities = fitted.table("combining_abilities").pivot(
        index=["side", "id"], columns="env", values="gca"
    )
    female, male = (abilities.loc[side].loc[pairs_of(fitted)[side]] for side in ("female", "male"))
    np.testing.assert_allclose(female.values + male.values, fitted.gebv, atol=1e-4)
    if design != "diallel":
        assert trials.error(male, terms["male_gca"]) < 5e-3
    assert (abilities.loc["male", NAMES[29]] != 0).all()  # without genotypes

    later = EVERYONE.drop(NAMES[29])
    wanted = some_of([*NAMES[16:18], *NAMES[36:38]], NAMES[[27, 28, 29, 30, 39]], 1.0)
    found = fitted.predict_crosses(later.iloc[::-1, ::-1], wanted)
    assert found[["female", "male"]].values[::n_envs].tolist() == wanted.values.tolist()
    terms = dense_values(fitted, records, wanted, design == "diallel", later)
    whole = sum(terms.values())
    assert trials.error(found["genetic_value"], whole.ravel()) < 2e-3
    assert trials.error(found["gebv"], (whole - terms["sca"]).ravel()) < 2e-3


def test_reliabilities_are_those_of_the_general_abilities():
    records = simulate(EVERYONE, DESIGNS["factorial"])
    fitted = fit(PARENTS, records, reliability="exact")
    dense = trials.Dense(fitted, records, relationships(PARENTS, pairs_of(fitted)))
    dense.terms = dense.terms[:2]
    np.testing.assert_allclose(fitted.reliability, dense.reliability(), atol=1e-3)
    for method in "approximate", "sampled":
        other = fit(PARENTS, records, reliability=method, variances=fitted, samples=40)
        assert abs(float((other.reliability - fitted.reliability).mean())) < 0.06


def test_tested_crosses_keep_their_values_with_a_line_effect_and_in_new_environments():
    records = simulate(EVERYONE, DESIGNS["factorial"], 5, replicates=2, own_variance=0.5)
    covariates = pd.DataFrame({"env": [f"E{n}" for n in range(6)], "rain": [1, 4, 2, 6, 3, 5]})
    fitted = fit(PARENTS, records, env_covariates=covariates)
    assert np.abs(fitted.dataset["line_effects"]).mean() > 0.1
    found = fitted.predict_crosses(PARENTS)
    assert len(found) == 18 * 12 * 6
    found.index = found["female"].astype(str) + " x " + found["male"].astype(str)
    tested = found.loc[fitted.dataset["line"].values]
    for name in "gebv", "genetic_value":
        np.testing.assert_allclose(tested[name], fitted.dataset[name].values.ravel(), atol=1e-4)


def test_one_tester_leaves_the_other_side_alone(caplog):
    caplog.set_level("INFO", "mvgs")
    records = simulate(EVERYONE, some_of(NAMES[:28], [NAMES[29]], 1.0))
    fitted = fit(PARENTS, records)
    assert fitted.dataset["term"].values.tolist() == ["female_gca", "line"]
    assert "All hybrids have the male" in caplog.text
    plain = trials.fit(PARENTS[:28], records.assign(line=records["female"]))
    tested = plain.gebv[plain.dataset["n_records"].any("column")]
    assert np.corrcoef(fitted.gebv.values.ravel(), tested.values.ravel())[0, 1] > 0.999
    with pytest.raises(mvgs.InputError, match="says nothing of 'L0030' as male"):
        fitted.predict_crosses(PARENTS, some_of(NAMES[:2], [NAMES[30]], 1.0))


@given(st.integers(0, 999), st.integers(3, 60), st.integers(0, 60), st.integers(0, 3))
def test_products_and_roots_agree_with_the_elements(seed, n_parents, shift, n_absent):
    random = np.random.default_rng(seed)
    genotyped = np.arange(n_parents + shift) >= n_absent
    markers = random.normal(size=(len(genotyped), 9)) * genotyped[:, None]
    pairs = np.unique(random.integers(0, n_parents, (2, 40)) + [[0], [shift]], axis=1)
    parentage = Parentage(np.arange(len(markers)), markers @ markers.T, genotyped, pairs)
    hybrids, vectors = np.arange(pairs.shape[1]), random.normal(size=(pairs.shape[1], 2))
    for term in parentage.terms():
        matrix = term.matrix(hybrids)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-8
        assert matrix.diagonal().mean() == pytest.approx(1)
        np.testing.assert_allclose(term.product(vectors), matrix @ vectors, atol=1e-8)
        if (root := term.thin_root(hybrids)) is not None:
            np.testing.assert_allclose(root @ root.T, matrix, atol=1e-8)
            np.testing.assert_allclose(matrix.sum(axis=0), 0, atol=1e-8)


@pytest.mark.parametrize("diallel", [False, True])
def test_draws_of_each_term_have_its_covariance(diallel):
    crosses = np.random.default_rng(0).integers(0, 8, (2, 30)) + [[0], [8 * (not diallel)]]
    genomic = trials.relationship(EVERYONE[:16])
    for term in Parentage(NAMES[:16], genomic, np.ones(16, bool), crosses).terms():
        rows = np.arange(0, 30, 2)
        sampler = term.sampler(rows)
        root = sampler(np.eye(sampler.size, dtype=np.float32))
        np.testing.assert_allclose(root @ root.T, term.matrix(rows), atol=1e-4)
