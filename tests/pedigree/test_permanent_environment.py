"""What an individual's records share beyond its breeding value: in animals, and in clones."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.pedigree.ancestry import Ancestry
from tests.pedigree.dense_pedigrees import frame_of, names_of

SIZE, AGES = 1200, ["6", "12", "18"]
OPTIONS = {"id": "id", "env": "age", "threads": 1, "reliability": "none"}


@pytest.fixture(scope="module")
def weighed():
    """One record at each age: variances of 0.3 (genetic), 0.4 (permanent) and 0.3 (residual)."""
    rng = np.random.default_rng(0)
    parents = np.full((SIZE, 2), -1, np.int32)
    parents[300:] = rng.integers([0, 100], [100, 300], (SIZE - 300, 2))
    own = 0.3**0.5 * Ancestry(parents).drawn(rng.normal(size=(SIZE, 1)))
    own += 0.4**0.5 * rng.normal(size=(SIZE, 1))
    weights = pd.DataFrame(own + 0.3**0.5 * rng.normal(size=(SIZE, 3)), columns=AGES)
    records = weights.assign(id=names_of(SIZE)).melt("id", var_name="age", value_name="weight")
    return frame_of(parents), records


@pytest.mark.parametrize("method", ["reml", "mlgs"])
def test_ages_share_a_permanent_environment_that_is_not_genetic(weighed, method):
    pedigree, records = weighed
    fit = mvgs.fit(None, records, pedigree=pedigree, method=method, **OPTIONS)
    assert list(fit.dataset["term"].to_numpy()) == ["pedigree", "permanent environment"]
    np.testing.assert_allclose(fit.heritability, 0.3, atol=0.12)
    assert "genetic_value" not in fit.dataset
    again = mvgs.fit(None, records, pedigree=pedigree, variances=fit, **OPTIONS)
    np.testing.assert_allclose(again.gebv, fit.gebv, atol=0.01)


def test_diag_analyses_each_age_alone(weighed):
    pedigree, records = weighed
    fit = mvgs.fit(None, records, pedigree=pedigree, covariance="diag", **OPTIONS)
    alone = mvgs.fit(None, records[records["age"] == "6"], pedigree=pedigree, **OPTIONS)
    np.testing.assert_allclose(fit.gebv.sel(column="6"), alone.gebv[:, 0], atol=0.005)


def test_a_sire_model_has_no_permanent_environment_and_four_times_the_sires_share():
    rng = np.random.default_rng(1)
    sires, size = 60, 30
    milk = 0.3 * rng.normal(size=(sires, 1)) + rng.normal(size=(sires, size))
    records = pd.DataFrame({"sire": np.repeat(names_of(sires), size), "milk": milk.ravel()})
    pedigree = frame_of(np.full((sires, 2), -1))
    fit = mvgs.fit(None, records, pedigree=pedigree, id="sire", threads=1, tolerance=1e-6)
    within = milk.var(axis=1, ddof=1).mean()  # REML is the analysis of variance here
    between = milk.mean(axis=1).var(ddof=1) - within / size
    assert fit.heritability.item() == pytest.approx(4 * between / (between + within), rel=1e-3)


def test_in_clones_it_is_genetic_and_their_variances_serve_animals(weighed):
    pedigree, records = weighed
    sexless = pedigree.set_axis(["id", "parent1", "parent2"], axis=1)
    clones = mvgs.fit(None, records, pedigree=sexless, **OPTIONS)
    means = records.groupby("id", sort=False)["weight"].mean()
    whole, gebv = (clones.dataset[name].mean("column") for name in ("genetic_value", "gebv"))
    assert np.corrcoef(whole, means)[0, 1] > 0.99 > np.corrcoef(gebv, means)[0, 1]
    animals = mvgs.fit(None, records, pedigree=pedigree, variances=clones, **OPTIONS)
    assert "genetic_value" not in animals.dataset
    np.testing.assert_allclose(animals.gebv, clones.gebv, atol=0.005)
