"""Simulated genotypes and trials have the stated properties."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.simulate.writing import write_simulation


def test_families_and_linkage(tmp_path):
    open_bed = pytest.importorskip("bed_reader").open_bed
    write_simulation(tmp_path / "data", n_lines=4000, n_markers=300, n_families=4, n_chromosomes=2)
    bed = open_bed(tmp_path / "data" / "genotypes.bed")
    calls = bed.read()[bed.fid == bed.fid[0]]
    varies = calls.std(axis=0) > 0
    assert set(np.unique(calls)) == {0, 2} and 0.1 < varies.mean() < 0.9
    morgans, chromosome = bed.cm_position[varies] / 100, bed.chromosome[varies]
    haldane = np.exp(-2 * abs(morgans[:, None] - morgans)) * (chromosome[:, None] == chromosome)
    assert abs(abs(np.corrcoef(calls[:, varies].T)) - haldane).mean() < 0.04


def test_variances_and_correlations_are_those_of_the_truth():
    frame = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.4, (3000, 2000)))
    options = {"n_envs": 3, "n_traits": 2, "heritability": 0.2, "residual_correlation": 0.5}
    records, values, truth = mvgs.simulate_trials(frame.to_numpy(), 1, **options)
    np.testing.assert_allclose(np.cov(values.T), truth.genetic, atol=0.12)
    assert 0.4 <= truth.genetic[0, 1] <= 0.6
    errors = records.query("env == 'E1'")[["trait1", "trait2"]] - values.to_numpy()[:, [0, 3]]
    np.testing.assert_allclose(errors.cov(), [[4, 2], [2, 4]], atol=0.3)


def test_the_files_hold_what_the_call_gives(tmp_path):
    options = {"n_envs": 5, "disjoint": True, "factors": 2, "replicates": 2}
    write_simulation(tmp_path / "data", n_lines=100, n_markers=200, seed=4, **options)
    simulated = mvgs.simulate_trials(tmp_path / "data" / "genotypes.bed", 4, **options)
    records = pd.read_csv(tmp_path / "data" / "phenotypes.csv")
    np.testing.assert_allclose(records["trait1"], simulated.records["trait1"], atol=1e-4)
    assert (records.groupby("line")["env"].agg(["nunique", "size"]) == [1, 2]).all(axis=None)
    values = pd.read_csv(tmp_path / "data" / "truth" / "values.csv")["true_value"]
    np.testing.assert_allclose(values, simulated.true_values.to_numpy().ravel(), atol=1e-4)
