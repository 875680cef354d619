from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.relationships.pedigree_based import SingleStep
from mvgs_storage.common.errors import InputError
from tests.pedigree.dense_pedigrees import (
    DenseModel,
    dropped_genes,
    frame_of,
    names_of,
    pair_table,
    random_parents,
    single_step,
    tabular,
)

SIZE, TRAITS = 160, ["milk", "fat"]
GENETIC = np.array([[4.0, 1.0], [1.0, 1.0]])
RESIDUAL = np.array([[5.0, -0.8], [-0.8, 2.0]])
PERMANENT = np.array([[1.5, 0.3], [0.3, 0.5]])


@pytest.fixture(scope="module")
def herd(tmp_path_factory):
    """Repeated, weighted records with gaps; a third genotyped; two groups of unknown parents."""
    rng = np.random.default_rng(5)
    parents, names = random_parents(rng, SIZE, founders=16), names_of(SIZE)
    related, dosages = tabular(parents), dropped_genes(rng, parents, 400)
    genotyped = rng.permutation(np.arange(30, SIZE))[:55]
    animal = rng.integers(20, SIZE - 10, 260)

    def normal(size, covariance):
        return rng.multivariate_normal([0, 0], covariance, size)

    values = (np.linalg.cholesky(related) @ normal(SIZE, GENETIC) + normal(SIZE, PERMANENT))[animal]
    values += normal(260, RESIDUAL) + [30, 4]
    values[np.arange(60), rng.integers(0, 2, 60)] = np.nan
    records = pd.DataFrame(values, columns=TRAITS).assign(
        id=names[animal], herd=rng.choice(list("pqrst"), 260), weight=rng.uniform(0.5, 2, 260)
    )
    origin, shares = rng.integers(0, 2, SIZE), np.zeros(SIZE + 1)
    for own, pair in enumerate(parents):
        shares[own] = np.where(pair < 0, origin[own], shares[pair]).mean()
    folder = tmp_path_factory.mktemp("variances")
    pairs = pair_table(TRAITS, genetic=GENETIC, residual=RESIDUAL)
    pairs.to_csv(folder / "covariances.csv", index=False)
    terms = pair_table(TRAITS, covariance=PERMANENT).assign(term="permanent environment")
    terms.to_csv(folder / "terms.csv", index=False)
    calls = pd.DataFrame(dosages, names, [f"m{at}" for at in range(400)])
    pedigree = frame_of(parents).assign(origin=np.array(["east", "west"])[origin])
    pedigree = pedigree.assign(born=2000 + np.arange(SIZE) // 40).sample(frac=1, random_state=1)
    options = {"id": "id", "traits": TRAITS, "fixed": "C(herd)", "weights": "weight", "threads": 1}
    return SimpleNamespace(**locals())


def fitted(herd, polygenic=None, **options):
    genotypes = None if polygenic is None else herd.calls.iloc[herd.genotyped]
    options = {"pedigree": herd.pedigree, "variances": herd.folder, **herd.options} | options
    if genotypes is not None:
        options = {"genotyped_mean": "fitted"} | options
    return mvgs.fit(genotypes, herd.records, polygenic=polygenic, **options)


def dense(herd, polygenic=None, groups=False):
    related, shares = herd.related, [herd.shares[:-1]] if groups else []
    if polygenic is not None:
        related, mean = single_step(
            related, herd.genotyped, herd.dosages[herd.genotyped], polygenic
        )
        shares.append(mean)
    return DenseModel(herd.records, TRAITS, related, np.reshape(shares, (-1, SIZE)).T)


def in_order(values):
    return values.sel(line=names_of(SIZE)).to_numpy()


@pytest.mark.parametrize("route", ["sparse", "pcg"])
def test_mrode_example(route):
    pedigree = pd.DataFrame(
        {"id": range(1, 9), "sire": [0, 0, 0, 1, 3, 1, 4, 3], "dam": [0, 0, 0, 0, 2, 2, 5, 6]}
    )
    records = pd.DataFrame({"id": range(4, 9), "sex": [*"MFFMM"], "gain": [4.5, 2.9, 3.9, 3.5, 5]})
    known = pair_table(["gain"], genetic=np.array([[20]]), residual=np.array([[40]]))
    fit = mvgs.fit(None, records, pedigree=pedigree, variances=known, fixed="C(sex)", route=route)
    values = [0.098445, -0.01877, -0.041084, -0.008663, -0.185732, 0.176872, -0.249459, 0.182615]
    reliabilities = [0.058, 0.016, 0.087, 0.145, 0.144, 0.115, 0.116, 0.155]
    np.testing.assert_allclose(fit.gebv[:, 0], values, atol=1e-6)
    np.testing.assert_allclose(fit.reliability[:, 0], reliabilities, atol=5e-4)


@pytest.mark.parametrize(
    ("polygenic", "groups", "route"),
    [
        *((None, True, route) for route in ("sparse", "pcg")),
        *((0.1, True, route) for route in ("sparse", "direct", "pcg")),
        (0.3, False, "auto"),
        (0.0, False, "auto"),
        (0.0, True, "pcg"),
    ],
)
def test_values_and_reliabilities_match_dense_blup(herd, polygenic, groups, route):
    options = {"parent_groups": "origin" if groups else None, "tolerance": 1e-5}
    fit = fitted(herd, polygenic, route=route, **options)
    values, reliability = dense(herd, polygenic, groups).solve(GENETIC, RESIDUAL, PERMANENT)
    assert fit.converged and fit.reliability.attrs["method"] == "exact"
    np.testing.assert_allclose(in_order(fit.gebv), values, atol=1e-4)
    np.testing.assert_allclose(in_order(fit.reliability), reliability, atol=1e-4)


@pytest.mark.parametrize("polygenic", [None, 0.0, 0.1])
def test_a_base_group_is_the_zero_of_values_and_reliabilities(herd, polygenic, tmp_path):
    base = np.arange(40, 80)
    values, reliability = dense(herd, polygenic).solve(GENETIC, RESIDUAL, PERMANENT, base)
    (tmp_path / "base.txt").write_text("\n".join(["id", *herd.names[base]]))
    for given in ("born=2001", tmp_path / "base.txt"):
        fit = fitted(herd, polygenic, base=given)
        np.testing.assert_allclose(in_order(fit.gebv), values, atol=1e-4)
        np.testing.assert_allclose(in_order(fit.reliability), reliability, atol=1e-4)
        assert "40 individuals" in fit.dataset["parent_rows"].attrs["base"]


@pytest.mark.parametrize("polygenic", [None, 0.1])
def test_sparse_reml_agrees_with_the_dense_route(herd, polygenic):
    options = {"variances": None, "reliability": "none", "tolerance": 1e-5}
    sparse, direct = (fitted(herd, polygenic, route=r, **options) for r in ("sparse", "direct"))
    assert list(sparse.dataset["term"].to_numpy())[1:] == ["permanent environment"]
    assert not any("env" in text.split("--")[-1][:4] for text in sparse.summary["warnings"])
    assert sparse.summary["log_likelihood"] == pytest.approx(direct.summary["log_likelihood"])
    for name in ("term_covariance", "residual_covariance", "heritability_se"):
        np.testing.assert_allclose(sparse.dataset[name], direct.dataset[name], atol=1e-3)


@pytest.mark.parametrize("route", ["sparse", "pcg"])
def test_markers_traced_to_the_founders(herd, route):
    rows, dosages = herd.genotyped, herd.dosages[herd.genotyped]
    among, frequency = herd.related[np.ix_(rows, rows)], dosages.mean(axis=0) / 2
    weights = np.linalg.solve(among, np.ones(len(rows)))
    centred = dosages - weights @ dosages / weights.sum()
    genomic = centred @ centred.T / (2 * frequency @ (1 - frequency)) + 1 / weights.sum()
    imputing = herd.related[:, rows] @ np.linalg.inv(among)
    related = herd.related + 0.9 * imputing @ (genomic - among) @ imputing.T
    model = DenseModel(herd.records, TRAITS, related, np.empty((SIZE, 0)))
    values, reliability = model.solve(GENETIC, RESIDUAL, PERMANENT)
    fit = fitted(herd, 0.1, genotyped_mean="founders", route=route, tolerance=1e-5)
    np.testing.assert_allclose(in_order(fit.gebv), values, atol=1e-4)
    np.testing.assert_allclose(in_order(fit.reliability), reliability, atol=1e-4)
    np.testing.assert_allclose(fit.predict(herd.calls.iloc[rows]), values[rows], atol=1e-4)


@pytest.mark.parametrize("anchored", [False, True])
def test_draws_have_the_single_step_relationship(herd, anchored):
    markers = MarkerMatrix(mvgs.open_genotypes(herd.calls.iloc[herd.genotyped]), None, 1)
    relationship = SingleStep(Ancestry(herd.parents), markers, herd.genotyped, 0.2)
    relationship.anchored = anchored
    root = relationship.drawn(np.eye(relationship.n_standard))
    np.testing.assert_allclose(root @ root.T, relationship.product(np.eye(SIZE)), atol=1e-4)


def test_sampled_reliabilities_are_within_their_errors(herd):
    fit = fitted(herd, reliability="sampled", samples=100)
    exact = dense(herd).solve(GENETIC, RESIDUAL, PERMANENT)[1]
    errors = (in_order(fit.reliability) - exact) / (2 * exact * (1 - exact) / 10 + 1e-4)
    assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.3


def test_an_iterative_fit_resumes_from_its_checkpoint(herd, tmp_path):
    options = {"route": "pcg", "tolerance": 1e-5, "reliability": "none", "checkpoint": tmp_path}
    assert not fitted(herd, 0.1, max_sweeps=2, **options).converged
    fit = fitted(herd, 0.1, **options)
    values = dense(herd, 0.1).solve(GENETIC, RESIDUAL, PERMANENT)[0]
    np.testing.assert_allclose(in_order(fit.gebv), values, atol=1e-4)
    fresh = fitted(herd, 0.1, **options | {"checkpoint": None})
    assert fit.summary["conjugate_gradient_steps"] < fresh.summary["conjugate_gradient_steps"]


def test_candidates_by_markers_and_by_parents(herd, tmp_path):
    options = {"base": "born=2001", "parent_groups": "origin"}
    fitted(herd, 0.2, **options).save(tmp_path / "model.zarr")
    fit, typed = mvgs.load_fit(tmp_path), herd.calls.iloc[herd.genotyped]
    np.testing.assert_allclose(fit.predict(typed), fit.gebv.sel(line=typed.index), atol=1e-4)
    sire, dam = typed.index[:2]
    calf = typed.iloc[[2]].set_axis(["calf"])
    rows = [("calf", sire, dam), ("twin", sire, dam), ("next", "calf", "a7")]
    new = fit.predict_with_reliability(calf, pedigree=pd.DataFrame(rows))
    gebv, known = new["gebv"].to_pandas(), fit.gebv.to_pandas()
    assert list(gebv.index) == ["calf", "twin", "next"]
    np.testing.assert_allclose(gebv.loc["twin"], known.loc[[sire, dam]].mean(), atol=1e-4)
    np.testing.assert_allclose(
        gebv.loc["next"], (gebv.loc["calf"] + known.loc["a7"]) / 2, atol=1e-4
    )
    effects = fit.marker_effects.to_pandas()
    beyond = (calf.iloc[0] - typed.iloc[:2].mean())[effects.index] @ effects
    np.testing.assert_allclose(gebv.loc["calf"] - gebv.loc["twin"], beyond, atol=1e-4)
    of_parents = fit.reliability.sel(line=[sire, dam]).sum("line") / 4
    np.testing.assert_allclose(new["reliability"].sel(line="twin"), of_parents, atol=1e-6)
    alone = fit.predict(None, pedigree=pd.DataFrame(rows[1:2]))
    np.testing.assert_allclose(alone.to_pandas(), gebv.loc[["twin"]], atol=1e-4)


def test_individuals_outside_the_pedigree_and_contradicted_parents(herd):
    pedigree = herd.pedigree.set_index("id").sort_index()
    typed = herd.calls.iloc[np.arange(10, SIZE)]
    pedigree.loc["a150", "sire"] = "a12"
    records = pd.concat([herd.records, herd.records[:1].assign(id="stray")])
    calls = pd.concat([typed, typed[:1].set_axis(["import"])])
    fit = mvgs.fit(calls, records, pedigree=pedigree, variances=herd.folder, **herd.options)
    assert list(fit.gebv["line"].to_numpy()[-2:]) == ["import", "stray"]
    warnings = " ".join(fit.summary["warnings"])
    assert "('import')" in warnings and "('stray')" in warnings
    lines = fit.gebv["line"].to_numpy()
    found = [lines[fit.dataset[f"conflict_{name}"]].tolist() for name in ("progeny", "parent")]
    assert found == [["a150"], ["a12"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pedigree": None, "polygenic": 0.1}, "needs .*pedigree"),
        ({"polygenic": 1.0}, "below 1"),
        ({"ploidy": 4}, "diploid inheritance"),
        ({"kinship": "identity"}, "either"),
        ({"kernels": "dominance", "polygenic": 0.1}, "additive"),
        ({"method": "pegs", "variances": None}, "unselected"),
        ({"base": "born=1990"}, "no individual .* '1990'"),
        ({"base": ["a1", "nobody"]}, "'nobody'"),
    ],
)
def test_refusals(herd, options, message):
    with pytest.raises(InputError, match=message):
        fitted(herd, **options)


def test_the_gryphon_and_dairy_models_agree_with_other_programs(shared_data):
    folder = shared_data / "gryphon"
    further = {"fixed": "C(SEX)", "random": ["BYEAR", "MOTHER"], "random_covariance": "us"}
    both = [1.98936, 3.31681, 10.22779, 0.97465, 0.16245, 3.73847]
    both += [1.14450, -1.55670, 4.82067, 1.84431, 4.01440, 12.48572]
    for traits, options, expected in (
        (["BWT"], {}, [3.395398, 3.828602]),
        (["BWT"], further, [2.298532, 0.882031, 1.118470, 1.629003]),
        (["BWT", "TARSUS"], further, both),
    ):
        options = {"pedigree": folder / "pedigree.csv", "id": "ANIMAL", "traits": traits} | options
        fit = mvgs.fit(None, folder / "records.csv", **options).dataset
        matrices = np.array([*fit["term_covariance"], fit["residual_covariance"]])
        found = matrices[:, *np.triu_indices(len(traits))].ravel()
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    records = pd.read_csv(shared_data / "dairy" / "records.csv")
    options = {"id": "id", "traits": "milk", "fixed": "lact + log(dim)", "random": "herd"}
    pedigree = shared_data / "dairy" / "pedigree-reduced.csv"
    fit = mvgs.fit(None, records, pedigree=pedigree, line_effect=False, **options).dataset
    found = np.append(fit["term_covariance"], fit["residual_covariance"]) / records["milk"].var()
    np.testing.assert_allclose(found, [0.27803, 0.20784, 0.48325], atol=2e-5)
