"""Trials of hybrids that hold the inbred parents too."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from tests.hybrids.hybrid_trials import fit, inbreds

PARENTS = inbreds(12, 90)
DEPRESSION = 5


def half_diallel(envs=("E0",)):
    """Griffing's method 2 with two plots, no SCA and no reciprocal effects; and the true GCAs."""
    random = np.random.default_rng(0)
    gca = (PARENTS - PARENTS.mean()) @ random.normal(size=PARENTS.shape[1])
    gca /= gca.std()
    female, male = (PARENTS.index[side] for side in np.triu_indices(len(PARENTS)))
    pairs = pd.DataFrame({"female": female, "male": male, "inbred": female == male})
    pairs["y0"] = 12 + gca[female].to_numpy() + gca[male].to_numpy() - DEPRESSION * pairs["inbred"]
    plots = pd.concat([pairs.assign(env=env) for env in envs for _ in range(2)], ignore_index=True)
    return plots.assign(y0=plots["y0"] + random.normal(0, 0.6, len(plots))), gca


@pytest.mark.parametrize("method", ["auto", "pegs", "reml"])
def test_heterosis_is_neither_sca_nor_a_reciprocal_effect(method):
    plots, gca = half_diallel()
    fitted = fit(PARENTS, plots, method=method)
    variances = fitted.dataset["term_covariance"].to_series().droplevel([1, 2])
    # Priors keep each of the four other variances off zero.
    assert variances.drop("gca").agg("sum" if method == "reml" else "max") < 0.1 * variances["gca"]
    assert fitted.heritability.item() > 0.75 and not fitted.summary["outliers"]["count"]
    for _, side in fitted.table("combining_abilities").groupby("side"):
        assert np.corrcoef(side["gca"], gca[side["id"]])[0, 1] > 0.97
    without = plots.assign(y0=plots["y0"] + DEPRESSION * plots["inbred"])
    np.testing.assert_allclose(fit(PARENTS, without, method=method).gebv, fitted.gebv, atol=0.01)


def test_the_parents_keep_their_low_values_also_where_they_were_not_grown():
    plots, gca = half_diallel(("E0", "E1"))
    absent = f"{gca.index[0]} x {gca.index[0]}"
    unseen = plots["inbred"] & ((plots["env"] == "E1") | (plots["female"] == gca.index[0]))
    fitted = fit(PARENTS, plots[~unseen])
    assert absent not in fitted.gebv["line"]
    assert not [text for text in fitted.summary["warnings"] if "inbred" in text]
    for table in (fitted.predict_crosses(PARENTS, "all"), fitted.table("gebv")):
        sides = table["id"].str.split(" x ", expand=True) if "id" in table else table
        is_parent = sides.iloc[:, 0].astype(str) == sides.iloc[:, 1].astype(str)
        beyond = table["genetic_value"] - table["gebv"]
        np.testing.assert_allclose(beyond, -DEPRESSION * is_parent, atol=0.6)
    best = mvgs.select(fitted, {"y0": 1}, value="total", top=10)["id"].str.split(" x ")
    assert all(female != male for female, male in best)


def test_a_term_of_the_users_for_the_same_thing_gives_the_same_fit():
    plots = half_diallel()[0]
    own, default = fit(PARENTS, plots, fixed="C(inbred)"), fit(PARENTS, plots)
    np.testing.assert_allclose(own.gebv, default.gebv, atol=1e-3)
    assert own.summary["warnings"] == default.summary["warnings"]
