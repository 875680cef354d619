"""Single-step under selection. `python -m bench.single_step selection` has more sizes and seeds."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from bench.single_step import DESIGNS, judged, selected_herd
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.relationships.pedigree_based import SingleStep
from mvgs_dask.simulate.herd import HerdOptions
from tests.pedigree.dense_pedigrees import dropped_genes, random_parents, tabular


def test_a_small_herd_gets_its_trend(tmp_path):
    figures = []
    for seed in range(12):
        (folder := tmp_path / str(seed)).mkdir()
        options = HerdOptions(5, 720, 600, n_chromosomes=10)
        figures.append(judged(selected_herd(folder, options, DESIGNS[seed % 3], seed)))
    assert pd.DataFrame(figures)["trend / truth"].mean() == pytest.approx(1, abs=0.1)


def test_a_herd_with_many_genotyped_sires_is_calibrated(tmp_path):
    options = HerdOptions(8, 40_000, 2000, n_genotyped=3000)
    herd = selected_herd(tmp_path, options, "sires and young", 0)
    default, plain = judged(herd), judged(herd, genotyped_mean="founders", polygenic=0.1)
    assert default["trend / truth"] == pytest.approx(1, abs=0.1)
    assert default["slope of young"] == pytest.approx(1, abs=0.1)
    assert plain["slope of young"] < default["slope of young"] - 0.1
    assert default["accuracy of young"] > plain["accuracy of young"] - 0.01


@pytest.mark.parametrize("route", ["sparse", "pcg"])
def test_the_allowance_for_selection_is_omega_on_the_markers_part(tmp_path, route):
    herd = selected_herd(tmp_path, HerdOptions(8, 1200, 400, n_genotyped=300), "at random", 0)
    data = herd / "genotypes.bed", herd / "phenotypes.csv"
    options = {"pedigree": herd / "pedigree.csv", "variances": herd / "truth", "fixed": "C(group)"}
    fit = mvgs.fit(*data, route=route, tolerance=1e-5, reliability="none", threads=1, **options)
    share, excess = fit.summary["polygenic"], fit.summary["selection_excess"]
    related, rows = tabular(fit.dataset["parent_rows"].to_numpy()), fit.dataset["genotyped"].data
    inverse = np.linalg.inv(among := related[np.ix_(rows, rows)])
    dosages = MarkerMatrix(store := mvgs.open_genotypes(data[0]), None, 1)
    dosages, means = dosages.multiply(np.eye(store.n_markers)), store.markers["mean"]
    dosages -= inverse.sum(axis=0) @ dosages / inverse.sum()
    penalty = excess / (1 + (1 - share) * excess) * dosages.T @ inverse @ dosages
    prior = np.eye(store.n_markers) * (means @ (2 - means)) / 2 / (1 - share)
    genomic = dosages @ np.linalg.solve(prior + penalty, dosages.T) + (1 - share) / inverse.sum()
    imputing = related[:, rows] @ inverse
    related += imputing @ (genomic - (1 - share) * among) @ imputing.T
    records = pd.read_csv(data[1])
    animal = records["id"].str[1:].astype(int).to_numpy() - 1
    weights = np.linalg.inv(related[np.ix_(animal, animal)] + np.eye(len(animal)) * 0.7 / 0.3)
    groups = weights @ (fixed := pd.get_dummies(records["group"]).to_numpy(float))
    weights -= groups @ np.linalg.solve(fixed.T @ groups, groups.T)
    values = related[:, animal] @ weights @ records["trait1"].to_numpy()
    np.testing.assert_allclose(fit.gebv[:, 0], values, atol=1e-3)
    np.testing.assert_allclose(fit.predict(store)[:, 0], values[rows], atol=1e-3)


@pytest.mark.parametrize("n_genotyped", [200, 700])
@pytest.mark.parametrize(("copies", "share"), [(1, 0.5), (3, 0.35), (5, 0.2), (20, 0.1)])
def test_markers_that_each_tag_k_loci_miss_one_in_k(n_genotyped, copies, share):
    rng = np.random.default_rng(0)
    parents = random_parents(rng, 800, founders=700, selfing=0)
    rows = np.sort(rng.permutation(800)[:n_genotyped])
    dosages = np.repeat(dropped_genes(rng, parents, 100)[rows], copies, axis=1)
    markers = MarkerMatrix(mvgs.open_genotypes(dosages), None, 1)
    assert SingleStep(Ancestry(parents), markers, rows, None).polygenic == share
