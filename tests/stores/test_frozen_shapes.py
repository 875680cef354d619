"""A model of each shape, as release 425e2c4 wrote it, with its simulated inputs and its results."""

import numpy as np
import pytest

import mvgs_dask as mvgs
from tests.stores.frozen import opened_whole, unzipped
from tests.trials import error

# Spelled out, since the defaults have changed since.
COMMON = {
    "id": "line",
    "env": "env",
    "traits": ["y0", "y1"],
    "covariance": "cs",
    "kernels": "additive",
    "line_effect": False,
    "outliers": "warn",
    "method": "pegs",
    "tolerance": 1e-4,
    "threads": 1,
}
MARKERS, ONE_TRAIT = ("lines.csv", "trials.csv"), {"traits": "y0"}
PEDIGREE = {"pedigree": "pedigree.csv", "method": "reml", "covariance": "us", "traits": "y0"}
SINGLE_STEP = PEDIGREE | {"genotyped_mean": "fitted", "polygenic": 0.1}
HYBRIDS = {"id": None, "female": "female", "male": "male", "traits": "y0"}
SHAPES = {  # the genotypes, the records and further options
    "exact": (*MARKERS, {"reliability": "exact", "fixed": "stand", "line_effect": True}),
    "balanced": ("lines.csv", "means.csv", {"reliability": "exact", "method": "thgs"}),
    "approximate": (*MARKERS, {"reliability": "approximate", "line_effect": True}),
    "sampled": (*MARKERS, ONE_TRAIT | {"reliability": "sampled", "samples": 8}),
    "kernels": (*MARKERS, ONE_TRAIT | {"kernels": ["additive", "dominance"], "method": "reml"}),
    "kernels-sampled": (
        *MARKERS,
        ONE_TRAIT | {"kernels": "gaussian", "reliability": "sampled", "samples": 8},
    ),
    "mixture": (*MARKERS, {"kernels": "auto", "reliability": "approximate", "line_effect": True}),
    "kinship": (None, "trials.csv", ONE_TRAIT | {"kinship": "kinship.csv"}),
    "factors": ("lines.csv", "means.csv", {"method": "reml", "covariance": "fa1"}),
    "conjugate": (*MARKERS, ONE_TRAIT | {"method": "reml", "route": "pcg", "samples": 20}),
    "field": (*MARKERS, ONE_TRAIT | {"spatial": "row,col", "random": "block", "method": "reml"}),
    "hybrids": ("lines.csv", "hybrids.csv", HYBRIDS | {"method": "reml"}),
    "pedigree": (None, "trials.csv", PEDIGREE | {"base": [f"L{i:04}" for i in range(12)]}),
    "pedigree-approximate": (
        *(None, "trials.csv"),
        PEDIGREE | {"method": "mlgs", "covariance": "diag", "reliability": "approximate"},
    ),
    "single-step": ("half.csv", "trials.csv", SINGLE_STEP),
    "single-step-sampled": (
        *("half.csv", "trials.csv"),
        SINGLE_STEP | {"reliability": "sampled", "samples": 8},
    ),
}


def fitted(name):
    genotypes, records, options = SHAPES[name]
    return mvgs.fit(genotypes, records, **COMMON | options)


def results(name, model):
    """What users get of a saved model: new lines with their reliabilities, and a ranking."""
    ranking = mvgs.select(model, value="breeding").sort_values("id")
    found = {"ranking": ranking[["index", "index_reliability"]].to_numpy()}
    if name == "hybrids":
        return found | {"new": model.predict_crosses("lines.csv")[["gebv", "genetic_value"]].values}
    if name.startswith("pedigree"):
        new = model.predict_with_reliability(None, pedigree="calves.csv")
    else:
        new = model.predict_with_reliability(
            "kinship.csv" if name == "kinship" else "candidates.csv"
        )
    return found | {"new": new[["gebv", "reliability", "genetic_value"]].to_dataarray().values}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return unzipped("format-2-shapes", tmp_path_factory)


@pytest.mark.parametrize("name", SHAPES)
def test_a_model_opens_whole_and_gives_the_same_results(name, archive, monkeypatch):
    monkeypatch.chdir(archive)
    model = opened_whole(f"{name}.zarr")[0]
    expected = np.load("expected.npz")
    for part, values in results(name, model).items():
        np.testing.assert_allclose(values, expected[f"{name}-{part}"], atol=2e-4)


# Their estimators have changed, or their simulated trials.
_CHANGED = ("single-step", "single-step-sampled", "mixture", "pedigree-approximate", "conjugate")


@pytest.mark.parametrize("name", [name for name in SHAPES if name not in _CHANGED])
def test_a_new_fit_agrees_with_the_recorded_one(name, archive, monkeypatch):
    monkeypatch.chdir(archive)
    fit, recorded = fitted(name), mvgs.load_fit(f"{name}.zarr")
    assert fit.converged
    for variable in "gebv", "genetic_value", "genetic_covariance":
        assert error(getattr(fit, variable), getattr(recorded, variable)) < 2e-3
    if name == "approximate":  # a new approximation, which must be no worse
        exact = mvgs.fit(
            *MARKERS, **COMMON | SHAPES[name][2] | {"reliability": "exact"}
        ).reliability
        assert error(fit.reliability, exact) <= error(recorded.reliability, exact)
    elif "sampled" not in name:
        np.testing.assert_allclose(fit.reliability, recorded.reliability, atol=2e-3)
