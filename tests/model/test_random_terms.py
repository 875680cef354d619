"""Random terms that covary between traits or belong to some, and their variances in files."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.fit import fit_to_folder
from mvgs_dask.solvers import layout, spectral
from tests import trials
from tests.trials import Dense, error

GENOTYPES = trials.dosages(100, 150)
ADDITIVE = {"additive": trials.relationship(GENOTYPES)}


def with_blocks(seed=0, correlation=0.8, traits=(1, 1)):
    """Two traits in two environments, with 40 blocks whose effects on the traits are correlated."""
    records = trials.simulate(GENOTYPES, 2, 2, fill=1, replicates=2, seed=seed, missing=0.1)[0]
    random = np.random.default_rng(seed)
    block = random.integers(0, 40, len(records))
    effects = trials.normal(random, trials.compound(2, correlation, 9), 80)
    records[["y0", "y1"]] += effects[block + 40 * (records["env"] == "E1")] * traits
    return records.assign(block=block)


@pytest.mark.parametrize("method", ["pegs", "mlgs", "reml"])
def test_a_random_term_covaries_between_the_traits_of_an_environment(method):
    records = with_blocks()
    options = {"random": "block", "line_effect": False, "tolerance": 1e-5, "covariance": "cs"}
    fit = trials.fit(
        GENOTYPES,
        records,
        method=method,
        random_covariance="us",
        **options | {"reliability": "exact"},
    )
    block = fit.dataset["term_covariance"].sel(term="block").values
    correlation = block / np.sqrt(np.outer(block.diagonal(), block.diagonal()))
    np.testing.assert_allclose(correlation, np.kron(trials.compound(2, 0.8), np.eye(2)), atol=0.17)
    assert block[0, 1] == block[0, 3] == 0
    dense = Dense(fit, records, ADDITIVE)
    assert (
        error(fit.gebv, dense.gebv()) < 1e-4 and error(fit.reliability, dense.reliability()) < 1e-3
    )


@pytest.mark.parametrize("method", ["pegs", "mlgs", "reml"])
def test_a_random_term_of_one_trait_has_no_variance_in_the_other(method):
    records = with_blocks(traits=(0, 1))
    options = {"line_effect": False, "tolerance": 1e-5, "covariance": "cs", "method": method}
    fit = trials.fit(GENOTYPES, records, random="y1 ~ block", **options)
    block = fit.dataset["term_covariance"].sel(term="block").values.diagonal()
    assert (block[:2] == 0).all() and (block[2:] > 4).all()
    assert not any("block" in warning for warning in fit.summary["warnings"])
    assert error(fit.gebv, Dense(fit, records, ADDITIVE).gebv()) < 1e-4


@pytest.mark.parametrize("method", ["pegs", "reml"])
def test_the_written_terms_give_the_same_fit_again(method, tmp_path):
    records = with_blocks()
    records[["y0", "y1"]] += np.random.default_rng(1).normal(size=(100, 2))[
        GENOTYPES.index.get_indexer(records["line"])
    ]
    options = {"id": "line", "env": "env", "traits": ["y0", "y1"], "random": "block"}
    options |= {"reliability": "none", "tolerance": 1e-5, "kernels": ["additive", "dominance"]}
    model = {"method": method, "covariance": "diag", "residual": "us", "random_covariance": "us"}
    fit_to_folder(GENOTYPES, records, tmp_path, overwrite=True, **options, **model)
    first, written = mvgs.load_fit(tmp_path), pd.read_csv(tmp_path / "terms.csv")
    assert list(written["term"].unique()) == ["additive", "dominance", "line", "block"]
    upper = first.dataset["term_covariance"].values[:, *np.triu_indices(4)]
    np.testing.assert_allclose(written["covariance"], upper.ravel(), rtol=1e-6)
    again = mvgs.fit(GENOTYPES, records, variances=tmp_path, **options)
    assert error(again.gebv, first.gebv) < 1e-4
    assert error(again.genetic_value, first.genetic_value) < 1e-4
    with pytest.raises(mvgs.InputError, match="lack the terms 'stand'"):
        mvgs.fit(GENOTYPES, records.round(), variances=tmp_path, **options | {"random": "stand"})


@pytest.mark.parametrize("method", ["pegs", "mlgs", "reml"])
@pytest.mark.parametrize("step", [0, 1], ids=["one level", "a level for each record"])
def test_a_random_term_is_left_out_where_it_is_like_the_mean_or_the_residual(method, step):
    records = with_blocks()
    second = records["env"] == "E1"
    records.loc[second, "block"] = step * np.arange(second.sum())
    options = {"random": "block", "line_effect": False, "max_sweeps": 100}
    fit = trials.fit(GENOTYPES, records, method=method, random_covariance="us", **options)
    warnings = " ".join(fit.summary["warnings"])
    assert fit.converged and "'block' is left out in 'y0:E1', 'y1:E1'" in warnings
    assert "cannot tell" not in warnings
    block = np.diag(fit.dataset["term_covariance"].sel(term="block"))
    assert not block[1::2].any() and block[::2].min() > 4
    # The blocks of E1 are still in its records.
    np.testing.assert_allclose(np.diag(fit.dataset["residual_covariance"])[1::2], 1 + 9, rtol=0.35)
    assert error(fit.gebv, Dense(fit, records, ADDITIVE).gebv()) < 2e-3


@pytest.mark.parametrize("method", ["pegs", "mlgs", "reml"])
@pytest.mark.parametrize("envs", [["E1"], ["E0", "E1"]], ids=str)
def test_a_random_term_is_left_out_where_the_fixed_effects_hold_it(method, envs):
    records = with_blocks()
    records["rep"] = (records["block"] // 20).mask(records["env"].isin(envs), records["block"])
    options = {"method": method, "fixed": "C(rep) + stand", "line_effect": False}
    fit = trials.fit(GENOTYPES, records, random="block", **options)
    warnings = " ".join(fit.summary["warnings"])
    assert fit.converged and f"'block' is left out in 'y0:{envs[0]}'" in warnings
    held = fit.dataset["env"].isin(envs).to_numpy()
    genetic, residual = np.diag(fit.genetic_covariance), np.diag(fit.dataset["residual_covariance"])
    expected = genetic / (genetic + residual)
    np.testing.assert_allclose(fit.heritability[held], expected[held], rtol=1e-5)
    if len(envs) == 1:
        assert np.diag(fit.dataset["term_covariance"].sel(term="block"))[::2].min() > 4


def test_a_known_variance_counts_where_it_could_not_be_estimated():
    records, options = with_blocks(), {"random": "block", "line_effect": False}
    earlier = trials.fit(GENOTYPES, records, **options)
    records["block"] = np.arange(len(records)) * (records["env"] == "E1")
    assert "block" not in trials.fit(GENOTYPES, records, **options).dataset["term"]
    fit = trials.fit(GENOTYPES, records, variances=earlier, **options)
    assert np.diag(fit.dataset["term_covariance"].sel(term="block")).min() > 4
    assert error(fit.gebv, Dense(fit, records, ADDITIVE).gebv()) < 2e-3


def test_aliased_effects_are_left_out_in_the_formulas_order():
    records = trials.simulate(GENOTYPES, 2)[0]
    records["half"], records["twice"] = records["block"] // 6, 2 * records["stand"]
    formula = "C(block) + C(half) + stand + twice"
    fit = trials.fit(GENOTYPES, records, fixed=formula, tolerance=1e-5)
    kept = fit.table("fixed_effects")["effect"].str.replace(r"\[.*", "", regex=True)
    assert kept.value_counts().to_dict() == {"C(block)": 22, "Intercept": 2, "stand": 2}
    for term in ("C(half)", "twice"):
        assert any(f"{term} is not fitted" in warning for warning in fit.summary["warnings"])
    assert error(fit.gebv, Dense(fit, records, ADDITIVE, fixed=True).gebv()) < 1e-4


@pytest.mark.parametrize(
    "method, route", [("pegs", "spectral"), ("reml", "evd"), ("reml", "direct")]
)
def test_the_single_precision_routes_agree_with_the_double_ones(method, route, monkeypatch):
    records = trials.simulate(GENOTYPES, fill=0.9)[0]
    options = {"method": method, "route": route, "covariance": "us", "tolerance": 1e-5}
    double = trials.fit(GENOTYPES, records, **options)
    monkeypatch.setattr(spectral, "_DOUBLE_LINES", 0)
    monkeypatch.setattr(layout, "_SINGLE_PRECISION_FROM", 0)
    single = trials.fit(GENOTYPES, records, **options)
    assert 0 < error(single.genetic_covariance, double.genetic_covariance) < 1e-3
    assert error(single.gebv, Dense(single, records, ADDITIVE).gebv()) < 1e-4


def test_the_two_trait_gryphon_model_agrees_with_asreml(shared_data):
    pedigree = pd.read_csv(shared_data / "gryphon" / "pedigree.csv")
    ids = pedigree["id"]
    parents = pedigree[["sire", "dam"]].fillna(0).to_numpy(int) - 1  # the file gives their rows
    related = np.zeros((len(ids) + 1, len(ids) + 1))  # the last row stands for an unknown parent
    depth = np.zeros(len(related))
    for _ in range(30):  # more than the generations
        depth[:-1] = depth[parents].max(axis=1) + 1
    for animal in np.argsort(depth[:-1]):
        first, second = parents[animal]
        related[animal] = related[:, animal] = (related[first] + related[second]) / 2
        related[animal, animal] = 1 + related[first, second] / 2
    fit = mvgs.fit(
        None,
        shared_data / "gryphon" / "records.csv",
        kinship=pd.DataFrame(related[:-1, :-1], ids.astype(str), ids.astype(str)),
        id="ANIMAL",
        traits=["BWT", "TARSUS"],
        fixed="C(SEX)",
        random=["BYEAR", "MOTHER"],
        random_covariance="us",
        method="reml",
        reliability="none",
    )
    found = [*fit.dataset["term_covariance"].values, fit.dataset["residual_covariance"].values]
    published = [
        [1.98936, 3.31681, 10.22779],
        [0.97465, 0.16245, 3.73847],
        [1.14450, -1.55670, 4.82067],
        [1.84431, 4.01440, 12.48572],
    ]
    np.testing.assert_allclose(
        np.array(found)[:, *np.triu_indices(2)], published, rtol=2e-3, atol=2e-3
    )
