"""What `cross` gives without being told of maps, phases, progeny or sexes."""

import logging

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.main import main
from mvgs_storage.common.errors import InputError
from tests.breeding import meioses
from tests.breeding.meioses import MAP, fitted, frame, simulated_sd, write_vcf

RANDOM = np.random.default_rng(0)
PLANTS = meioses.population(200, RANDOM)
LINES = meioses.doubled(PLANTS, RANDOM)
OUTBRED, INBRED = frame(PLANTS), frame(LINES)
FEW = INBRED.index[:12]


@pytest.fixture(scope="module")
def inbred():
    return fitted(INBRED)


@pytest.fixture(scope="module")
def outbred(tmp_path_factory):
    return fitted(write_vcf(tmp_path_factory.mktemp("fit") / "all.vcf", PLANTS), OUTBRED)


def by_pair(crosses):
    return crosses.set_index(["parent_1", "parent_2"]).sort_index()


def test_without_a_map_sd_is_that_of_simulated_doubled_haploids(inbred):
    crosses = mvgs.cross(inbred, INBRED[:12])
    real = simulated_sd(inbred, LINES, crosses, "dh", 300)
    assert crosses["sd"].mean() == pytest.approx(real.mean(), rel=0.15)
    assert np.corrcoef(crosses["sd"], real)[0, 1] > 0.8 and not crosses.attrs["warnings"]


def test_without_a_map_sd_is_that_of_the_barley_map(shared_data):
    folder = shared_data / "barley"
    genotypes = pd.read_csv(folder / "genotypes.csv", index_col=0).sample(
        frac=1, axis=1, random_state=0
    )
    plots = pd.read_csv(folder / "plots.csv").groupby("gen", as_index=False)["yield"].mean()
    fit = mvgs.fit(genotypes, plots, id="gen", threads=1)
    estimated = by_pair(mvgs.cross(fit, genotypes))
    mapped = by_pair(mvgs.cross(fit, genotypes, map=folder / "map.csv"))
    assert estimated["sd"].mean() == pytest.approx(mapped["sd"].mean(), rel=0.1)
    assert np.corrcoef(estimated["sd"], mapped["sd"])[0, 1] > 0.9


def test_a_fit_that_keeps_no_calls_takes_linkage_from_the_file_or_stops():
    whole = fitted(INBRED, kernels="additive")
    bare = fitted(INBRED, reliability="none", kernels="additive")
    crosses = mvgs.cross(bare, INBRED, parents=FEW)
    np.testing.assert_allclose(crosses["sd"], mvgs.cross(whole, INBRED[:12])["sd"], rtol=1e-3)
    with pytest.raises(InputError, match="Give map="):
        mvgs.cross(bare, INBRED[:12])


def test_markers_that_a_map_lacks_are_placed_by_their_correlations(inbred):
    whole = by_pair(mvgs.cross(inbred, INBRED[:12], map=MAP))
    part = by_pair(mvgs.cross(inbred, INBRED[:12], map=MAP.sample(frac=0.55, random_state=0)))
    assert part["sd"].mean() == pytest.approx(whole["sd"].mean(), rel=0.05)


def test_parents_on_a_smaller_panel_are_not_shrunk(inbred):
    whole = by_pair(mvgs.cross(inbred, INBRED[:30], map=MAP))
    part = by_pair(mvgs.cross(inbred, INBRED.iloc[:30, :500], map=MAP))
    values = inbred.predict(INBRED.iloc[:30, :500]).to_pandas().iloc[:, 0]
    np.testing.assert_allclose(
        part["mean"], [values[[*two]].mean() for two in part.index], atol=1e-4
    )
    assert part["sd"].mean() == pytest.approx(whole["sd"].mean(), rel=0.1)


def test_outbred_parents_give_offspring_whose_sd_heeds_the_likely_phases(outbred):
    crosses = mvgs.cross(outbred, OUTBRED, parents=OUTBRED.index[:30])[::7]
    real = simulated_sd(outbred, PLANTS, crosses, "f1", 300)
    assert crosses["sd"].mean() == pytest.approx(real.mean(), rel=0.15)


@pytest.mark.parametrize("progeny", ["f1", "dh"])
def test_phased_parents_give_each_cross_its_own_sd(outbred, tmp_path, progeny):
    path = write_vcf(tmp_path / "parents.vcf", PLANTS[:3])
    crosses = mvgs.cross(outbred, path, map=MAP, progeny=progeny)
    real = simulated_sd(outbred, PLANTS, crosses, progeny, 5000)
    np.testing.assert_allclose(crosses["sd"], real, rtol=0.03)


def test_phases_hold_with_swapped_alleles_and_in_bcf(outbred, tmp_path):
    cyvcf2 = pytest.importorskip("cyvcf2")
    plain = write_vcf(tmp_path / "plain.vcf", PLANTS[:4])
    rows = plain.read_text().split("\n")
    others = write_vcf(tmp_path / "others.vcf", ~PLANTS[:4]).read_text().replace("A\tC", "C\tA")
    rows[::2] = others.split("\n")[::2]
    (swapped := tmp_path / "swapped.vcf").write_text("\n".join(rows))
    source = cyvcf2.VCF(str(plain))
    writer = cyvcf2.Writer(str(tmp_path / "plain.bcf"), source, mode="wb")
    for record in source:
        writer.write_record(record)
    writer.close()
    expected = mvgs.cross(outbred, plain, map=MAP)
    for path in (swapped, tmp_path / "plain.bcf"):
        pd.testing.assert_frame_equal(mvgs.cross(outbred, path, map=MAP), expected)


def test_marks_that_are_no_phase_along_a_chromosome_are_not_used(outbred, tmp_path):
    plants = PLANTS[:4]
    expected = mvgs.cross(outbred, write_vcf(tmp_path / "unphased.vcf", plants, "/"))
    one_way = write_vcf(tmp_path / "one-way.vcf", np.sort(plants, axis=1))
    in_blocks = write_vcf(tmp_path / "blocks.vcf", plants, keys="GT:PS", more=":5")
    sporadic = write_vcf(tmp_path / "sporadic.vcf", plants)
    rows = sporadic.read_text().split("\n")
    sporadic.write_text("\n".join(r.replace("|", "/") if n % 5 else r for n, r in enumerate(rows)))
    for path in (one_way, in_blocks, sporadic):
        pd.testing.assert_frame_equal(mvgs.cross(outbred, path), expected)


def plink_map(unit=1):
    table = MAP.assign(cM=MAP["cM"] * unit, bases=1000 * MAP.index + 1, one="A", two="C")
    return table[["chromosome", "marker", "cM", "bases", "one", "two"]]


@pytest.mark.parametrize(
    "name, text, said",
    [
        ("qtl2.csv", MAP.to_csv(index=False, header=["marker", "chr", "pos"]), "cM in 'pos'"),
        ("both.csv", MAP.assign(pos=MAP.index * 1e6).to_csv(index=False), "cM in 'cM'"),
        ("early.csv", MAP.assign(cM=MAP["cM"] - 3).to_csv(index=False), "markers in 'marker'"),
        ("bare.csv", MAP.to_csv(index=False, header=False), "markers in column 1"),
        ("a.map", plink_map().iloc[:, :4].to_csv(sep="\t", index=False, header=False), "column 3"),
        ("a.bim", plink_map(0.01).to_csv(sep=" ", index=False, header=False), "as morgans"),
    ],
    ids=lambda value: value[:9],
)
def test_common_maps_give_one_result(inbred, tmp_path, caplog, name, text, said):
    (tmp_path / name).write_text(text)
    with caplog.at_level(logging.INFO, "mvgs"):
        crosses = mvgs.cross(inbred, INBRED[:5], map=tmp_path / name)
    pd.testing.assert_frame_equal(crosses, mvgs.cross(inbred, INBRED[:5], map=MAP))
    assert said in caplog.text and not crosses.attrs["warnings"]


@pytest.mark.parametrize("unit, is_in_fit", [(1, True), (0.01, True), (1, False)])
def test_centimorgans_that_came_with_genotypes_are_used(tmp_path, unit, is_in_fit):
    genotypes = INBRED[MAP["marker"]][:40]
    plink_map(unit).iloc[:, :4].to_csv(tmp_path / "g.map", sep="\t", index=False, header=False)
    calls = genotypes.replace({0: "A A", 2: "C C"})
    rows = (f"{name} {name} 0 0 0 0 {' '.join(own)}\n" for name, own in calls.iterrows())
    (ped := tmp_path / "g.ped").write_text("".join(rows))
    named = mvgs.open_genotypes(ped).to_frame()
    fit, parents = fitted(ped if is_in_fit else named, genotypes), named if is_in_fit else ped
    pd.testing.assert_frame_equal(mvgs.cross(fit, parents), mvgs.cross(fit, parents, map=MAP))


@pytest.mark.parametrize(
    "text",
    [
        "Crossing block, spring\n\nid\nL007\nL002\nL005\n",
        "L007,3.5\nL002,3.1\nL005,2.9\n",
        "rank,Parents\n1,L007\n2,L002\n3,L005\n",
    ],
)
def test_lists_of_parents_are_read_whole(inbred, tmp_path, text):
    (tmp_path / "parents.txt").write_text(text)
    crosses = mvgs.cross(inbred, INBRED, map=MAP, parents=tmp_path / "parents.txt")
    assert {*crosses["parent_1"], *crosses["parent_2"]} == {"L002", "L005", "L007"}


@pytest.mark.parametrize(
    "option, text, said",
    [
        ("--parents", "L1\nL002\nL003\n", "no genotypes: 'L1'"),
        ("--parents", "L002\nL1\nL003\n", "no genotypes: 'L1'"),
        ("--parents", "female,male\nL001,L004\nL002,L005\n", "choose one by naming it id"),
        ("--parents", "id,sex\nL001,M\nL002,2\n", "line 3: the sex '2' is not M or F"),
        ("--map", "marker,chr,cM\nM0,1,2.5\nM1,1,unmapped\n", "line 3: the column 'cM' holds"),
        ("--map", "marker,chr,pos\nM0,1,2500\nM1,1,800000\n", "base pairs"),
    ],
)
def test_refusals_advise_only_what_cross_can_do(inbred, tmp_path, capsys, option, text, said):
    inbred.save(tmp_path / "fit.zarr")
    INBRED[:8].to_csv(tmp_path / "lines.csv")
    (tmp_path / "table.csv").write_text(text)
    paths = [str(tmp_path / name) for name in ("fit.zarr", "lines.csv", "table.csv", "out.csv")]
    with pytest.raises(SystemExit, match="^2$"):
        main(["cross", *paths[:2], option, paths[2], "--out", paths[3]])
    error = capsys.readouterr().err
    assert said in error and "--id" not in error and "--missing" not in error


@pytest.fixture(scope="module")
def herd():
    """Even numbers are males. The first 40 are the parents of the others."""
    random = np.random.default_rng(2)
    sires, dams = 2 * (np.arange(80) % 20), 2 * random.permutation(np.arange(80) % 20) + 1
    young = meioses.offspring(PLANTS[sires], PLANTS[dams], random)
    genotypes = frame(np.concatenate([PLANTS[:40], young]))
    names = genotypes.index
    pedigree = pd.DataFrame({"id": names[40:], "sire": names[sires], "dam": names[dams]})
    return fitted(genotypes, pedigree=pedigree, polygenic=0.4), genotypes


def is_male(names):
    return np.array([int(name[1:]) % 2 == 0 for name in names])


@pytest.mark.parametrize("options", [{}, {"number": 10, "max_coancestry": 0.04}])
def test_animals_are_mated_across_the_sexes_for_their_offspring(herd, options):
    fit, genotypes = herd
    young = genotypes.index[60:90]
    parents = pd.DataFrame({"id": young, "sex": np.where(is_male(young), "M", "F")})
    crosses = mvgs.cross(fit, genotypes, parents=parents, **options)
    assert is_male(crosses["parent_1"]).all() and not is_male(crosses["parent_2"]).any()
    assert len(crosses) == options.get("number", 15 * 15) and not crosses.attrs["warnings"]
    as_f1 = mvgs.cross(fit, genotypes, parents=parents, progeny="f1", **options)
    pd.testing.assert_frame_equal(crosses, as_f1)
    sires, dams = (fit.gebv.sel(line=list(crosses[side])).values for side in crosses.columns[:2])
    np.testing.assert_allclose(crosses["mean"], (sires + dams)[:, 0] / 2, atol=1e-3)


def test_sexes_come_from_the_pedigree(herd):
    fit, genotypes = herd
    crosses = mvgs.cross(fit, genotypes)
    assert len(crosses) == 20 * 20 and "80 of the 120 parents" in crosses.attrs["warnings"][0]
    assert is_male(crosses["parent_1"]).all() and not is_male(crosses["parent_2"]).any()
    with pytest.raises(InputError, match="no doubled haploids"):
        mvgs.cross(fit, genotypes, progeny="dh")
    with pytest.raises(InputError, match="All 2 parents are male"):
        mvgs.cross(fit, genotypes, parents=["L000", "L002"])
    young = mvgs.cross(fit, genotypes, parents=genotypes.index[50:54])
    assert "may be of one sex" in young.attrs["warnings"][0]
