"""--outliers in a cross-validation."""

import numpy as np
import pytest

import mvgs_dask as mvgs
from tests.outliers.plots_with_errors import field_trial


def validated(genotypes, plots, **options):
    usual = {"id": "line", "env": "env", "traits": ["y"], "threads": 1, "folds": 2}
    return mvgs.cross_validate(genotypes, plots, scheme="cv1", **usual | options)


def test_a_gross_error_is_named_and_dropping_it_restores_the_accuracy():
    genotypes, plots = field_trial(6, envs=2)
    clean = validated(genotypes, plots).accuracy["accuracy"]
    plots.loc[7, "y"] = 1160
    warned = validated(genotypes, plots, outliers="warn")
    assert any("row 8 (L7 in E0)" in text for text in warned.summary["warnings"])
    assert warned.accuracy["accuracy"][0] < clean[0] - 0.2
    for policy in ({}, {"outliers": "drop"}):
        dropped = validated(genotypes, plots, **policy)
        np.testing.assert_allclose(dropped.accuracy["accuracy"], clean, atol=0.03)
        ((example,),) = (entry["examples"] for entry in dropped.summary["dropped"])
        assert example.startswith("row 8 (L7 in E0): y 1160")


@pytest.mark.parametrize("policy", ["auto", "drop"])
def test_held_out_records_do_not_decide_what_a_fold_drops(policy):
    genotypes, plots = field_trial(6, envs=2)
    plots.loc[7, "y"] = 22
    before = validated(genotypes, plots, outliers=policy).predictions
    # So wide a spread among the other fold's records would make 22 an ordinary value.
    others = before["fold"] != before["fold"][before["id"] == "L7"].iloc[0]
    held_out = plots["line"].isin(before["id"][others])
    plots.loc[held_out, "y"] = 12 + 30 * (plots["y"][held_out] - 12)
    after = validated(genotypes, plots, outliers=policy)
    assert not after.summary["dropped"]
    np.testing.assert_array_equal(after.predictions["gebv"][others], before["gebv"][others])
