"""The public data sets, unedited, against published values and dense computations."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import mvgs_dask as mvgs
from tests.trials import error

HAPMAP = "formats/tassel/mdp_genotype.hmp.txt"
# Genotypes, records, and their columns of lines, environments and one trait.
SETS = {
    "wheat": ("wheat/genotypes.csv", "wheat/yield.csv", "line", "env", "yield"),
    "soybean": ("soybean/genotypes.bed", "soybean/plots.csv", "strain", "environ", "yield"),
    "potato": ("potato/genotypes.csv", "potato/plots.csv", "id", "env", "Yield.Mg.ha"),
    "maize": (
        *("maize/genotypes.bed", "maize/yield-25-environments.csv"),
        *("Variety_ID", "Experiment", "grain.yield"),
    ),
    "barley": ("barley/genotypes.csv", "barley/plots.csv", "gen", "env", "yield"),
    "pine": ("pine/genotypes.bed", "pine/records.csv", "id", None, "dbh"),
    "sommer": (None, "reml-example/plots.csv", "Name", "Env", "Yield"),
    "alpha design": (None, "fields/john.alpha.txt", "gen", None, "yield"),
    "field trend": (None, "fields/stroup.nin.txt", "gen", None, "yield"),
    "dairy": (None, "dairy/records.csv", "id", None, "milk"),
    "tassel": (HAPMAP, "formats/tassel/mdp_phenotype.txt", "Taxa", "location", "EarHT"),
    "per chromosome": (
        *("formats/per-chromosome/chr*.bed", "formats/per-chromosome/pheno.txt"),
        *("IID", None, "FT10"),
    ),
}


def arguments(folder, name):
    genotypes, records, line, env, trait = SETS[name]
    options = {"id": line, "traits": trait} | ({"env": env} if env else {})
    options |= {} if genotypes else {"kinship": "identity"}
    return [genotypes and folder / genotypes, folder / records], options


@cache
def default_fit(folder, name):
    files, options = arguments(folder, name)
    return mvgs.fit(*files, **options, reliability="none")


def plots_of(folder, name):
    """Line, env and y, as pandas reads them."""
    _, file, line, env, trait = SETS[name]
    layout = {"sep": "," if file.endswith(".csv") else r"\s+", "skiprows": 2 * (name == "tassel")}
    table = pd.read_csv(folder / file, dtype={line: str}, na_values=[-999], **layout)
    envs = table[env].astype(str) if env else ""
    return pd.DataFrame({"line": table[line], "env": envs, "y": table[trait]}).dropna()


@pytest.mark.parametrize("name", SETS)
def test_a_line_s_own_records_count_in_its_favour(shared_data, name):
    fit, plots = default_fit(shared_data, name), plots_of(shared_data, name)
    index = mvgs.select(fit).set_index("id")["index"]
    plots = plots[plots["line"].isin(index.index)]
    n_records = int(fit.dataset["n_records"].sum()) + fit.summary["outliers"]["dropped"]
    assert fit.converged and n_records == len(plots)
    # What one more unit in an environment does to a line's mean has the sign of this sum.
    whole = fit.dataset["term_covariance"].to_numpy().sum(axis=0)
    assert (whole.sum(axis=1) > 0).all()
    own = plots["y"] - plots.groupby("env")["y"].transform("mean")
    assert own.groupby(plots["line"]).mean().corr(index) > 0.5


def test_mlgs_settles_where_the_structure_keeps_its_step_at_the_bound(shared_data):
    files, options = arguments(shared_data, "barley")
    fit = mvgs.fit(*files, **options, method="mlgs", seed=5, max_sweeps=60, reliability="none")
    assert fit.converged


@pytest.mark.parametrize(
    "name, line, env, trait", [("douglas", "id", "site", "C13"), ("gryphon", "ANIMAL", None, "BWT")]
)
def test_own_records_count_in_favour_with_a_pedigree(shared_data, name, line, env, trait):
    file, pedigree = (shared_data / name / f"{part}.csv" for part in ("records", "pedigree"))
    fit = mvgs.fit(None, file, pedigree=pedigree, id=line, env=env, traits=trait)
    index = mvgs.select(fit).set_index("id")["index"]
    records = pd.read_csv(file, dtype={line: str}).dropna(subset=trait).set_index(line)
    own = records[trait] - (records.groupby(env)[trait].transform("mean") if env else 0)
    assert fit.converged and (fit.genetic_covariance.to_numpy().sum(axis=1) > 0).all()
    assert own.corr(index) > 0.5


def test_a_hybrid_s_own_record_counts_in_its_favour(shared_data):
    parents, file = (shared_data / "hybrids" / f"{part}.csv" for part in ("parents", "records"))
    fit = mvgs.fit(parents, file, female="dent", male="flint", traits="GY", reliability="none")
    index = mvgs.select(fit).set_index("id")["index"]
    records = pd.read_csv(file, dtype={"dent": str, "flint": str})
    names = {tuple(re.findall(r"\d+", name)): name for name in index.index}
    own = records["GY"].set_axis(
        [names[pair] for pair in zip(records["dent"], records["flint"], strict=True)]
    )
    assert fit.converged and own.corr(index) > 0.5


@cache
def wheat_arrays(folder):
    dosages = pd.read_csv(folder / "wheat/genotypes.csv", dtype={"line": str}).set_index("line")
    records = plots_of(folder, "wheat").pivot(index="line", columns="env", values="y")
    centred = (dosages - dosages.mean()).to_numpy()
    values, vectors = np.linalg.eigh(centred @ centred.T / centred.var(axis=0).sum())
    return values, vectors, records.loc[dosages.index] - records.mean()


def test_wheat_breeding_values_solve_the_dense_equations(shared_data):
    files, options = arguments(shared_data, "wheat")
    fit, (values, vectors, records) = (
        mvgs.fit(*files, **options, kernels="additive"),
        wheat_arrays(shared_data),
    )
    genetic = values[:, None, None] * fit.genetic_covariance.to_numpy()
    line = fit.dataset["term_covariance"].sel(term="line").to_numpy()
    total = genetic + line + fit.dataset["residual_covariance"].to_numpy()
    rotated = (vectors.T @ records[fit.gebv["column"].to_numpy()].to_numpy())[..., None]
    expected = vectors @ (genetic @ np.linalg.solve(total, rotated))[..., 0]
    assert error(fit.gebv.sel(line=records.index.to_numpy(object)), expected) < 3e-3


def test_wheat_reml_is_the_dense_optimum_and_the_default_has_its_signs(shared_data):
    fit, (values, vectors, records) = default_fit(shared_data, "wheat"), wheat_arrays(shared_data)
    kept = np.abs(vectors.sum(axis=0)) < 1e-3  # without the mean, it is REML's
    rotated = (vectors.T @ records[fit.gebv["column"].to_numpy()].to_numpy())[kept, :, None]

    def matrices(parameters):
        root = np.zeros((4, 4))
        root[np.tril_indices(4)] = parameters[4:]
        return root @ root.T, np.diag(parameters[:4] ** 2)

    def deviance(parameters):
        genetic, residual = matrices(parameters)
        total = values[kept, None, None] * genetic + residual
        return np.linalg.slogdet(total)[1].sum() + np.vdot(rotated, np.linalg.solve(total, rotated))

    start = 0.7 * np.concatenate([np.ones(4), np.eye(4)[np.tril_indices(4)]])
    genetic, residual = matrices(optimize.minimize(deviance, start, method="L-BFGS-B").x)
    variances = genetic.diagonal()
    correlation = genetic / np.sqrt(np.outer(variances, variances))
    files, options = arguments(shared_data, "wheat")
    reml = mvgs.fit(*files, **options, method="reml", line_effect=False, reliability="none")
    expected = variances / (variances + residual.diagonal())
    np.testing.assert_allclose(reml.heritability, expected, atol=5e-3)
    np.testing.assert_allclose(reml.genetic_correlation, correlation, atol=5e-3)
    assert correlation.min() < -0.2
    np.testing.assert_array_equal(np.sign(fit.genetic_correlation), np.sign(correlation))


def test_wheat_cv2_is_near_what_bglr_documents(shared_data):
    files, options = arguments(shared_data, "wheat")
    options = options | {"kernels": "additive", "line_effect": False}  # as in that model
    accuracy = mvgs.cross_validate(*files, **options, scheme="cv2").accuracy[1:]
    np.testing.assert_allclose(accuracy["accuracy"], [0.647, 0.591, 0.529], atol=0.05)
    np.testing.assert_allclose(accuracy["accuracy_univariate"], [0.485, 0.377, 0.441], atol=0.05)


def test_the_alpha_design_has_the_genetic_variance_that_asreml_gives(shared_data):
    plots = pd.read_csv(shared_data / "fields/john.alpha.txt", sep="\t")
    options = {"id": "gen", "traits": "yield", "fixed": "C(rep)", "random": "block"}
    plots["block"] = plots["rep"] + plots["block"]
    fit = mvgs.fit(None, plots, kinship="identity", method="reml", **options)
    assert fit.genetic_covariance.item() == pytest.approx(0.142902, rel=1e-3)


def test_soybean_sets_absorb_the_families(shared_data):
    files, options = arguments(shared_data, "soybean")
    fit = mvgs.fit(*files, **options, fixed="C(set)", reliability="none", max_sweeps=3)
    assert any("absorb" in warning for warning in fit.summary["warnings"])


def test_maize_traits_with_empty_combinations(shared_data):
    folder = shared_data / "maize"
    fit = mvgs.fit(
        folder / "genotypes.bed", folder / "traits.csv", env="Experiment", reliability="none"
    )
    assert fit.converged and fit.gebv.shape == (246, 75) and fit.summary["residual"] == "us"
    plots = pd.read_csv(folder / "traits.csv", index_col=["Variety_ID", "Experiment"])
    own = (plots - plots.groupby("Experiment").transform("mean")).groupby("Variety_ID").mean()
    table = mvgs.select(fit, {"grain.yield": 1}).set_index("id")
    assert min(own[trait].corr(table[f"{trait}_performance"]) for trait in own) > 0.9


@pytest.mark.parametrize(
    "genotypes, records, layout",
    [
        (HAPMAP, "formats/tassel/mdp_traits.txt", {"na_values": [-999]}),
        ("formats/rmvp/mvp.vcf", "formats/rmvp/mvp.phe", {}),
    ],
)
def test_the_wide_tables_of_other_tools(shared_data, genotypes, records, layout):
    fit = mvgs.fit(shared_data / genotypes, shared_data / records, reliability="none")
    gebv = fit.gebv.to_pandas()
    own = pd.read_csv(shared_data / records, sep=r"\s+", index_col=0, **layout).reindex(gebv.index)
    assert fit.converged and gebv.corrwith(own).min(skipna=False) > 0
    genotyped = own.loc[mvgs.open_genotypes(shared_data / genotypes).lines, gebv.columns]
    np.testing.assert_allclose(fit.dataset["scale"], genotyped.std(), rtol=1e-5)
