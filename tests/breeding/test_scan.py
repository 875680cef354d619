"""The scan against dense generalised least squares, and on markers of no effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mvgs_dask as mvgs
from mvgs_dask.breeding.scanning import information
from mvgs_storage.common.errors import InputError
from tests import trials
from tests.traits import herds

GENOTYPES = trials.dosages(150, 300, missing=0.02)


def dense_tests(dense, genotypes, groups, contrasts):
    """Markers x contrasts, of effects and of their standard errors."""
    effects, errors = [], []
    for marker in trials.centred(genotypes).T:
        design = marker[dense.line, None] * groups[dense.column]
        inverse = np.linalg.inv(design.T @ dense.projection @ design)
        effects.append(contrasts.T @ inverse @ (marker @ dense.sums @ groups))
        errors.append(np.sqrt(np.diag(contrasts.T @ inverse @ contrasts)))
    return np.array(effects), np.array(errors)


@pytest.mark.parametrize(
    "design, options, pooled",
    [
        ({"n_envs": 1}, {}, False),
        ({"n_envs": 3, "n_traits": 2, "residual_correlation": 0.4, "missing": 0.1}, {}, False),
        ({"n_envs": 2, "replicates": 2, "block_variance": 0.5}, {"random": "block"}, False),
        ({"n_envs": 1}, {"reliability": "none"}, True),
        ({"n_envs": 4, "line_variance": 0.3}, {"reliability": "none"}, True),
    ],
)
def test_statistics_are_those_of_dense_equations(design, options, pooled):
    records = trials.simulate(GENOTYPES, **design)[0]
    fit = trials.fit(GENOTYPES, records, **{"reliability": "auto"} | options)
    dense = trials.Dense(fit, records, {"additive": trials.relationship(GENOTYPES)})
    traits = trials.traits_of(records)
    means = (fit.dataset["trait"].to_numpy()[:, None] == traits) / design["n_envs"]
    groups = fit.genetic_covariance.to_numpy() @ means if pooled else np.eye(len(means))
    weights = [1.0, -0.5][: len(traits)]
    contrasts = groups.T @ np.column_stack([means, means @ weights])
    effects, errors = dense_tests(dense, GENOTYPES, groups, contrasts)
    found = mvgs.scan(fit, GENOTYPES.iloc[::-1], dict(zip(traits, weights, strict=True)))
    assert list(found["trait"].unique()) == [*traits, "index"]
    assert list(found["marker"][:300]) == list(GENOTYPES)
    np.testing.assert_allclose(found["z"], (effects / errors).T.ravel(), atol=0.1)
    assert trials.error(found["effect"], effects.T.ravel()) < (0.1 if pooled else 0.02)


@pytest.mark.parametrize("most", [6000, 300], ids=["all lines", "a sample"])
def test_null_markers_in_families_are_uniform(monkeypatch, most):
    monkeypatch.setattr(information, "_MOST_CELLS", most)
    random, family = np.random.default_rng(0), np.arange(900) // 45
    alleles = random.random((20, 2, 2, 4000)) < 0.5  # of each family's two parents
    passed = np.where(random.random((900, 2, 4000)) < 0.5, *alleles[family].transpose(2, 0, 1, 3))
    genotypes = pd.DataFrame(passed.sum(axis=1)).rename("L{}".format).rename(columns="M{}".format)
    records = trials.simulate(genotypes.iloc[:, :1000], 2)[0]
    null = mvgs.scan(trials.fit(genotypes, records), genotypes)[1000:]
    assert null["z"].std() == pytest.approx(1, abs=0.07)
    assert stats.kstest(null["p"], "uniform").statistic < 0.04
    assert 0.03 < (null["p"] < 0.05).mean() < 0.06


@pytest.mark.parametrize("n_envs", [4, 16])
def test_the_effect_is_that_on_the_mean_though_the_environments_differ(n_envs):
    records = trials.simulate(GENOTYPES, n_envs)[0]
    sizes = np.linspace(0, 4, n_envs)[pd.factorize(records["env"])[0]]
    records["y0"] += sizes * GENOTYPES["M7"].fillna(1)[records["line"]].to_numpy()
    found = mvgs.scan(trials.fit(GENOTYPES, records, reliability="auto"), GENOTYPES)
    assert found.set_index("marker").loc["M7", "effect"] == pytest.approx(2, abs=0.4)


def test_a_gene_is_found_after_single_step():
    random = np.random.default_rng(0)
    pedigree, parents = herds.pedigree(random, 300, 4)
    genes = random.random((1200, 2, 400)) < 0.4
    for own in range(300, 1200):
        genes[own] = np.where(random.random((2, 400)) < 0.5, *genes[parents[own]].swapaxes(0, 1))
    genotypes = pd.DataFrame(genes.sum(axis=1), pedigree["id"]).rename(columns="M{}".format)
    y = genotypes @ random.normal(0, 0.05, 400) + 0.8 * genotypes["M7"] + random.normal(size=1200)
    typed, records = genotypes[-500:], y.rename("y").reset_index()
    found = mvgs.scan(mvgs.fit(typed, records, id="id", pedigree=pedigree), typed).set_index(
        "marker"
    )
    assert found["p"].idxmin() == "M7" and found["z"].drop("M7").std() == pytest.approx(1, abs=0.15)
    assert found.loc["M7", "effect"] == pytest.approx(0.8, abs=3 * found.loc["M7", "se"])


def test_the_command_writes_a_table_and_plots(tmp_path, mvgs_command):
    fit = trials.fit(GENOTYPES, trials.simulate(GENOTYPES, 2)[0])
    fit.save(tmp_path / "model.zarr")
    GENOTYPES.to_csv(tmp_path / "calls.csv")
    mvgs_command(
        *["scan", "model.zarr", "calls.csv", "--plot", "scan.svg", "--out", "scan.csv"],
        cwd=tmp_path,
    )
    table = pd.read_csv(tmp_path / "scan.csv")
    assert list(table) == ["marker", "chromosome", "position", "trait", "effect", "se", "z", "p"]
    np.testing.assert_allclose(table["z"], mvgs.scan(fit, GENOTYPES)["z"], atol=1e-3)
    assert (tmp_path / "scan.svg").read_text().count("<svg") >= 1
    with pytest.raises(InputError, match="lack .* of the fit's lines"):
        mvgs.scan(fit, GENOTYPES[:100])
