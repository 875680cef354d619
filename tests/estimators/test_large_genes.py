"""Known genes, found ones and given marker weights, against dense equations and the truth."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_storage.common.errors import InputError
from tests import trials

GENOTYPES = trials.dosages(400, 500)
TESTED, NEW = GENOTYPES[:300], GENOTYPES[300:]


def with_gene(effect):
    records, truth = trials.simulate(GENOTYPES, 2, fill=1)
    gene = effect * GENOTYPES["M7"]
    records["y0"] += gene[records["line"]].to_numpy()
    return records[records["line"].isin(TESTED.index)], truth.mean(axis=1) + gene


def test_a_fixed_marker_is_a_covariate_that_counts_in_every_value():
    records = with_gene(1.5)[0]
    options = {"variances": trials.variance_table(records, trials.compound(2, 0.5), np.eye(2))}
    fit = trials.fit(TESTED, records, fixed_marker="M7", tolerance=1e-5, **options)
    dosage = TESTED["M7"] - TESTED["M7"].mean()
    plots = records.assign(stand=dosage[records["line"]].to_numpy(), block=0)
    dense = trials.Dense(fit, plots, {"additive": trials.relationship(TESTED)}, fixed=True)
    gene = np.asarray(fit.gebv) - dense.gebv()
    for column, own in enumerate(gene.T):
        slope = own @ dosage / (dosage @ dosage)
        assert trials.error(own, slope * dosage) < 1e-3 and slope == pytest.approx(1.5, abs=0.4)
        assert fit.marker_effects.sel(marker="M7")[column] == pytest.approx(slope, abs=1e-3)
    assert trials.error(fit.predict(TESTED), fit.gebv) < 1e-4
    with pytest.raises(InputError, match="'M07'.*Did you mean"):
        trials.fit(TESTED, records, fixed_marker="M07")


def test_a_large_gene_is_found_and_lifts_the_accuracy():
    records, truth = with_gene(1.5)
    found, plain = (trials.fit(TESTED, records, marker_weights=own) for own in ("auto", "none"))
    assert found.summary["large_genes"] == ["M7 (y0)"]
    ours, theirs = (
        np.corrcoef(own.predict(NEW).mean("column"), truth[300:])[0, 1] for own in (found, plain)
    )
    assert ours > theirs + 0.1
    assert trials.error(found.predict(TESTED), found.gebv) < 1e-3
    assert mvgs.scan(found, TESTED).nsmallest(1, "p")["marker"].item() == "M7"


def test_nothing_changes_without_a_large_gene():
    records = with_gene(0)[0]
    found, plain = (trials.fit(TESTED, records, marker_weights=own) for own in ("auto", "none"))
    np.testing.assert_array_equal(found.gebv, plain.gebv)


def test_given_weights_are_the_markers_relative_variances():
    records, weights = with_gene(1.5)[0], np.random.default_rng(0).exponential(size=500)
    table = pd.DataFrame({"marker": TESTED.columns, "weight": weights})
    fit = trials.fit(TESTED, records, marker_weights=table[::-1], tolerance=1e-4)
    dense = trials.Dense(fit, records, {"additive": trials.relationship(TESTED * weights**0.5)})
    assert trials.error(fit.gebv, dense.gebv()) < 2e-3
    assert trials.error(fit.predict(TESTED), fit.gebv) < 1e-3
    with pytest.raises(InputError, match="row 1"):
        trials.fit(TESTED, records, marker_weights=table.assign(weight=-weights))


def test_no_fold_learns_of_a_gene_from_its_hidden_records():
    records = with_gene(1.5)[0]
    options = {"id": "line", "env": "env", "traits": "y0", "scheme": "cv1", "folds": 3}
    first = mvgs.cross_validate(TESTED, records, kernels="additive", **options).predictions
    hidden = first.loc[first["fold"] == first["fold"].iloc[0]]
    records.loc[records["line"].isin(hidden["id"]), "y0"] *= -1
    second = mvgs.cross_validate(TESTED, records, kernels="additive", **options).predictions
    np.testing.assert_allclose(second.loc[hidden.index, "gebv"], hidden["gebv"], atol=1e-4)
