"""How a pedigree is read in fit, cv, predict and info."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.info import command as info
from mvgs_storage.common.errors import InputError
from tests.pedigree.dense_pedigrees import tabular

SIZE, FOUNDERS = 60, 12


@pytest.fixture(scope="module")
def herd():
    """Even rows are males. The founders' parents are of the groups G1 and G2."""
    rng = np.random.default_rng(0)
    parents = np.full((SIZE, 2), -1)
    for own in range(FOUNDERS, SIZE):
        parents[own] = 2 * rng.integers(0, own // 2, 2) + [0, 1]
    names = np.array([f"a{own}" for own in range(SIZE)] + ["0"])
    pedigree = pd.DataFrame(names[parents], columns=["sire", "dam"])
    pedigree.insert(0, "id", names[:-1])
    grouped = pedigree.copy()
    grouped.iloc[:FOUNDERS, 1:] = np.repeat(["G1", "G2"], FOUNDERS).reshape(-1, 2)
    values = np.linalg.cholesky(tabular(parents) + np.eye(SIZE)) @ rng.normal(size=SIZE)
    return pedigree, grouped, pd.DataFrame({"id": names[:-1], "weight": 30 + 3 * values})


def fitted(herd, pedigree, **options):
    return mvgs.fit(None, herd[2], pedigree=pedigree, threads=1, **options)


@pytest.fixture(scope="module")
def plain(herd):
    return fitted(herd, herd[0])


def disguised(pedigree):
    return pedigree.replace("0", "ZZ").set_axis(["calf", "by", "out of"], axis=1).iloc[:, ::-1]


READING = {"pedigree_columns": "calf,by,out of", "unknown_parent": "ZZ"}


def test_the_options_give_the_result_of_the_clean_file(herd, plain):
    np.testing.assert_allclose(fitted(herd, disguised(herd[0]), **READING).gebv, plain.gebv)
    options = {"scheme": "cv1", "folds": 2, "variances": plain, "threads": 1}
    clean = mvgs.cross_validate(None, herd[2], pedigree=herd[0], **options)
    found = mvgs.cross_validate(None, herd[2], pedigree=disguised(herd[0]), **READING, **options)
    pd.testing.assert_frame_equal(found.predictions, clean.predictions)
    with pytest.raises(InputError, match="unknown_parent.* needs pedigree"):
        mvgs.fit(None, herd[2], kinship="identity", unknown_parent="ZZ")


def test_the_fit_keeps_sexes_and_years_of_birth(herd, plain, tmp_path):
    used = herd[0]["id"].isin(herd[0][["sire", "dam"]].stack())
    np.testing.assert_array_equal(plain.dataset["sex"], used * np.tile([1, 2], SIZE // 2))
    years = 15 + np.arange(SIZE) // 12
    stated = herd[0].assign(sex=["m", "f"] * (SIZE // 2), born=[f"03/04/{y}" for y in years])
    fitted(herd, stated, variances=plain).save(tmp_path / "model.zarr")
    model = mvgs.load_fit(tmp_path).dataset
    np.testing.assert_array_equal(model["sex"], np.tile([1, 2], SIZE // 2))
    np.testing.assert_array_equal(model["cohort"], 2000 + years)


def test_candidates_are_warned_only_of_parents_that_the_fit_lacks(plain):
    gebv = plain.gebv.to_pandas()["weight"]
    calves = pd.DataFrame([("n1", "a20", "a21"), ("n2", "0", "a21"), ("n3", "0", "0")])
    found = plain.predict(None, pedigree=disguised(calves), **READING)
    np.testing.assert_allclose(found[:, 0], [gebv[20:22].mean(), gebv["a21"] / 2, 0], atol=1e-5)
    assert not found.attrs["warnings"]
    calves = pd.DataFrame([("n1", "a20", "stray"), ("a0", "a20", "a21")])
    strays, reused = plain.predict(None, pedigree=calves).attrs["warnings"]
    assert "1 of the parents have no row ('stray'), are not in the fit" in strays
    assert "in the fit with other parents ('a0')" in reused


def test_groups_with_rows_and_as_parents_of_candidates(herd, plain):
    options = {"parent_groups": "G*", "variances": plain}
    fit = fitted(herd, herd[1], **options)
    rows = pd.DataFrame({"id": ["G1", "G2"], "sire": "0", "dam": "0"})
    with_rows = fitted(herd, pd.concat([rows, herd[1]], ignore_index=True), **options)
    np.testing.assert_allclose(with_rows.gebv, fit.gebv)
    assert with_rows.summary["warnings"] == fit.summary["warnings"]
    # Without records, they leave a fit as it is, which gives their right values.
    calves = herd[1][:3].assign(
        id=["n1", "n2", "n3"], sire=["G1", "G2", "G2"], dam=["a3", "a3", "G2"]
    )
    both = fitted(herd, pd.concat([herd[1], calves], ignore_index=True), **options).gebv
    found = fit.predict(None, pedigree=calves)
    np.testing.assert_allclose(found, both[SIZE:], atol=1e-4)
    assert abs(found[2, 0]) > 0.1 and not found.attrs["warnings"]
    (warning,) = fit.predict(None, pedigree=calves.replace("G2", "G3")).attrs["warnings"]
    assert "no effect for the parent groups 'G3'" in warning


def test_info_takes_the_options_and_names_the_columns(herd, tmp_path, capsys):
    disguised(herd[0]).to_csv(tmp_path / "herd.csv", index=False)
    options = "--pedigree-columns=calf,by,out of", "--unknown-parent=ZZ"
    info.main([str(tmp_path / "herd.csv"), *options], standalone_mode=False)
    said = " ".join(capsys.readouterr().out.split())
    assert "individuals in 'calf'; sires in 'by'; dams in 'out of'" in said
    assert f"founders {FOUNDERS} " in said and "warning" not in said
