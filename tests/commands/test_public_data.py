"""The public data sets, unedited."""

import numpy as np
import pytest

import mvgs_dask as mvgs

SETS = {
    "wheat": ("genotypes.csv", "yield.csv", "line", "env", "yield", 599, 4, (0.3, 0.6)),
    "soybean": ("genotypes.bed", "plots.csv", "strain", "environ", "yield", 5180, 18, (0.02, 0.3)),
    "potato": ("genotypes.csv", "plots.csv", "id", "env", "Yield.Mg.ha", 336, 43, (0.1, 0.9)),
    "maize": (
        *("genotypes.bed", "yield-25-environments.csv", "Variety_ID", "Experiment", "grain.yield"),
        *(246, 25, (0.2, 1)),
    ),
}


def arguments(shared_data, name):
    genotypes, records, line, env, trait = SETS[name][:5]
    files = [shared_data / name / file for file in (genotypes, records)]
    return files, {"id": line, "env": env, "traits": trait}


@pytest.mark.parametrize("name", SETS)
def test_each_set_converges_to_plausible_values(shared_data, name):
    files, options = arguments(shared_data, name)
    fit = mvgs.fit(*files, **options, reliability="none")
    *shape, (low, high) = SETS[name][5:]
    assert fit.converged and list(fit.gebv.shape) == shape
    assert low < fit.heritability.min() < fit.heritability.max() < high
    assert np.median(fit.genetic_correlation) > 0.2


def test_soybean_sets_absorb_the_families(shared_data):
    files, options = arguments(shared_data, "soybean")
    fit = mvgs.fit(*files, **options, fixed="C(set)", reliability="none", max_sweeps=3)
    assert any("absorb" in warning for warning in fit.summary["warnings"])


def test_wheat_cv2_is_near_what_bglr_documents(shared_data):
    files, options = arguments(shared_data, "wheat")
    accuracy = mvgs.cross_validate(*files, **options, scheme="cv2").accuracy[1:]
    np.testing.assert_allclose(accuracy["accuracy"], [0.647, 0.591, 0.529], atol=0.05)
    np.testing.assert_allclose(accuracy["accuracy_univariate"], [0.485, 0.377, 0.441], atol=0.05)


def test_maize_traits_with_empty_combinations(shared_data):
    folder = shared_data / "maize"
    fit = mvgs.fit(
        folder / "genotypes.bed", folder / "traits.csv", env="Experiment", reliability="none"
    )
    assert fit.converged and fit.gebv.shape == (246, 75) and fit.summary["residual"] == "us"


@pytest.mark.parametrize(
    "genotypes, records, options",
    [
        ("tassel/mdp_genotype.hmp.txt", "tassel/mdp_traits.txt", {}),
        (
            "tassel/mdp_genotype.hmp.txt",
            "tassel/mdp_phenotype.txt",
            {"env": "location", "traits": "EarHT"},
        ),
        ("rmvp/mvp.vcf", "rmvp/mvp.phe", {}),
        ("per-chromosome/chr*.bed", "per-chromosome/pheno.txt", {"id": "IID", "traits": "FT10"}),
    ],
)
def test_the_files_of_other_tools(shared_data, genotypes, records, options):
    folder = shared_data / "formats"
    fit = mvgs.fit(folder / genotypes, folder / records, reliability="none", **options)
    assert fit.converged and np.isfinite(fit.gebv).all()
    assert fit.dataset["scale"].max() < 100 or "mvp" in records  # -999 was not taken for a value
