"""Limits on crosses, planned crosses and mating plans, against enumeration."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import mvgs_dask as mvgs
from mvgs_dask.breeding.crossing.mating_plan import best_plan
from mvgs_storage.common.errors import InputError
from tests import trials
from tests.breeding.test_crossing import INBRED, MAP, OUTBRED, fitted
from tests.traits import herds

PARENTS = ["parent_1", "parent_2"]
MALES, FEMALES = ["A120", "A121", "A122"], [f"A{row}" for row in range(140, 146)]


@pytest.fixture(scope="module")
def fit():
    return fitted(OUTBRED)


@pytest.fixture(scope="module")
def herd():
    records, pedigree, parents, _ = herds.scored(0, 40, 0.4, [0.5], generations=4)
    known = pd.DataFrame({"genetic": [2.0], "residual": [3.0]})
    pedigree["year"] = 2020 + np.arange(len(pedigree)) // 40
    fit = mvgs.fit(None, records, id="id", traits="y", pedigree=pedigree, variances=known)
    return fit, pd.DataFrame(herds.relationship(parents), pedigree["id"], pedigree["id"])


@pytest.mark.parametrize("parents", [INBRED[:9], OUTBRED[:9]], ids=["dh", "f1"])
def test_each_trait_is_as_if_it_were_the_index(fit, parents):
    both = mvgs.cross(fit, parents, "y0=1,y1=-2", map=MAP).set_index(PARENTS)
    for trait in "y0", "y1":
        alone = mvgs.cross(fit, parents, {trait: -3}, map=MAP).set_index(PARENTS).loc[both.index]
        np.testing.assert_allclose(both[f"{trait}_sd"], alone["sd"] / 3, rtol=1e-4)
        level = both[f"{trait}_mean"] + alone["mean"] / 3
        ranked = mvgs.select(fit, trait + "=1", value="breeding").iloc[0]
        expected = ranked[f"{trait}_predicted"] - ranked[f"{trait}_performance"]
        np.testing.assert_allclose(level, expected, atol=1e-4)


def test_limits_keep_the_crosses_that_meet_them(fit):
    every = mvgs.cross(fit, OUTBRED[:20], "y0=1")
    mean, sd = every["y1_mean"].mean(), every["y0_sd"].mean()
    some = mvgs.cross(fit, OUTBRED[:20], "y0=1", require=[f"y1<{mean}", f"y0_sd>={sd}"])
    expected = every[(every["y1_mean"] < mean) & (every["y0_sd"] >= sd)]
    pd.testing.assert_frame_equal(some, expected.reset_index(drop=True))


@pytest.mark.parametrize("header", ["", "parent_1,parent_2\n", "Male;Female\n"])
def test_planned_crosses_are_those_of_the_whole_table(fit, tmp_path, header):
    text = "L0007,L0002\nL0001,L0007\n".replace(",", ";" if ";" in header else ",")
    (tmp_path / "plan.csv").write_text(header + text)
    planned = mvgs.cross(fit, INBRED, "y0=1", crosses=tmp_path / "plan.csv", map=MAP)
    every = mvgs.cross(fit, INBRED, "y0=1", map=MAP).set_index(PARENTS)
    assert set(planned["parent_1"].astype(str) + planned["parent_2"].astype(str)) == {
        "L0007L0002",
        "L0001L0007",
    }
    expected = every.loc[[tuple(sorted(pair)) for pair in planned[PARENTS].to_numpy()]]
    np.testing.assert_allclose(planned[["mean", "sd"]], expected[["mean", "sd"]], atol=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_a_set_with_limited_uses_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    pairs = random.permutation(list(combinations(range(7), 2)))[:16]
    worth = random.normal(size=7)[pairs].sum(axis=1) + random.normal(size=len(pairs))
    uses, number = random.integers(1, 3, 7), int(random.integers(2, 5))
    found = best_plan(pairs, worth, uses, number)
    best = max(
        (size, worth[list(own)].sum())
        for size in range(1, number + 1)
        for own in combinations(range(len(pairs)), size)
        if (np.bincount(pairs[list(own)].ravel(), minlength=7) <= uses).all()
    )
    assert (len(found), worth[found].sum()) == pytest.approx(best)


def test_a_plan_for_many_females_is_the_best_assignment():
    random = np.random.default_rng(0)
    merit, spread = random.normal(size=720), random.gamma(10, 0.01, 720)
    pairs = np.array(list(product(range(20), range(20, 720))))
    worth = merit[pairs].sum(axis=1) + np.sqrt(spread[pairs].sum(axis=1))
    found = best_plan(pairs, worth, np.repeat([50, 1], [20, 700]), 700)
    places = worth.reshape(20, 700).repeat(50, axis=0)
    best = places[linear_sum_assignment(places, maximize=True)].sum()
    assert len(found) == 700 and worth[found].sum() == pytest.approx(best, abs=1e-3)


def test_uses_stay_limited_when_diversity_is_weighed(fit):
    options = {"index": "y0=1", "number": 8, "max_uses": 2, "map": MAP}
    free = mvgs.cross(fit, INBRED, **options)
    limit = 0.8 * free.attrs["chosen"]["coancestry"]
    for crosses in free, mvgs.cross(fit, INBRED, max_coancestry=limit, **options):
        assert len(crosses) == 8 and crosses[PARENTS].astype(str).stack().value_counts().max() <= 2
    assert crosses.attrs["chosen"]["coancestry"] <= limit


def test_a_pedigree_alone_gives_the_tabular_values(herd):
    fit, related = herd
    crosses = mvgs.cross(fit, None, require="year>=2023")
    assert len(crosses) == 20 * 20 and crosses["parent_1"].astype(str).max() == "A139"
    first, second = (related.index.get_indexer(crosses[name].astype(str)) for name in PARENTS)
    table, values = related.to_numpy(), fit.gebv.sel(line=related.index.to_numpy()).to_numpy()[:, 0]
    sampling = 1 - (table[first, first] + table[second, second]) / 4
    np.testing.assert_allclose(crosses["inbreeding"], table[first, second] / 2, atol=1e-6)
    np.testing.assert_allclose(crosses["sd"] ** 2, 2 * sampling, rtol=1e-5)
    np.testing.assert_allclose(crosses["mean"], (values[first] + values[second]) / 2, atol=1e-6)


@pytest.mark.parametrize("most, limit", [(2, 1), (3, 0.16), (5, 0.16), (6, 0.16)])
@pytest.mark.parametrize("genotyped", [False, True])
def test_a_mating_plan_is_the_best_of_all(herd, fit, genotyped, most, limit):
    model, calls, males, females = herd[0], None, MALES, FEMALES
    if genotyped:
        model, calls, males, females = fit, OUTBRED, OUTBRED.index[:3], OUTBRED.index[3:9]
        limit = 1 if limit == 1 else 0
    every = mvgs.cross(model, calls, crosses=list(product(males, females))).set_index(PARENTS)
    allowed = every["usefulness"].where(every["coancestry"] <= limit, -np.inf).to_dict()
    best = max(
        sum(allowed[pair] for pair in zip(own, females, strict=True))
        for own in product(males, repeat=len(females))
        if max(map(own.count, males)) <= most
    )
    options = {"females": females, "males": males, "max_uses": most, "max_inbreeding": limit}
    if best == -np.inf:
        with pytest.raises(InputError, match="leave room for"):
            mvgs.cross(model, calls, **options)
        return
    plan = mvgs.cross(model, calls, **options)
    assert sorted(plan["parent_2"]) == sorted(females) and plan["coancestry"].max() <= limit
    assert plan["usefulness"].sum() == pytest.approx(best, abs=1e-4)


def test_of_equally_useful_plans_the_least_inbred_is_taken(herd):
    fit, related = herd
    plan = mvgs.cross(fit, females=FEMALES, males=MALES, max_uses=2, selected=1)
    least = min(
        related.loc[list(own), FEMALES].to_numpy().trace() / 2
        for own in product(MALES, repeat=6)
        if max(map(own.count, MALES)) == 2
    )
    assert plan["inbreeding"].sum() == pytest.approx(least)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"females": FEMALES, "males": MALES, "max_uses": 1}, "room for 3 of the 6"),
        ({"females": FEMALES, "males": ["A120", "B7"]}, "neither the pedigree nor GENOTYPES: 'B7'"),
        ({"females": FEMALES, "males": FEMALES[:1]}, "both name 'A140'"),
        ({"females": FEMALES}, "both females= and males=|both --females and --males"),
        ({"crosses": [FEMALES[:2]]}, "of one sex: 'A140 x A141'"),
        ({"crosses": [("A120", None)]}, "row 1: the cross lacks a parent"),
        ({"require": "y>99"}, "none of the 6,400 crosses: 0 meet y>99"),
        ({"require": "yy>0"}, "'yy', which is no trait"),
        ({"genotypes": OUTBRED}, "Give - for GENOTYPES"),
    ],
)
def test_bad_input_is_refused(herd, options, message):
    with pytest.raises(InputError, match=message):
        mvgs.cross(herd[0], **options)


def test_the_command_plans_matings_from_a_pedigree(herd, tmp_path, mvgs_command):
    herd[0].save(tmp_path / "model.zarr")
    (tmp_path / "cows.txt").write_text("\n".join(["cow", *FEMALES]))
    (tmp_path / "bulls.txt").write_text("\n".join(MALES))
    words = "cross model.zarr - --females cows.txt --males bulls.txt --max-uses 2 --out plan.csv"
    mvgs_command(*words.split(), cwd=tmp_path)
    plan = pd.read_csv(tmp_path / "plan.csv")
    assert sorted(plan["parent_1"]) == sorted(MALES * 2) and sorted(plan["parent_2"]) == FEMALES
    assert trials.error(plan["y_sd"], plan["sd"]) < 1e-6
