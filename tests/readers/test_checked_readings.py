"""A reading that the data contradict is mended, reported or refused, and the advice is right."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError
from mvgs_storage.importing.genotype_import import import_genotypes, open_candidates
from tests.readers.files import Panel, nan, read, to_bcf, to_vcf_zarr, vcf, write
from tests.stores.data import assert_stores, bed, dosages, opened

FRAME = dosages(30, 50)
GT = np.array(["0/0", "0/1", "1/1"])


def saved(folder, frame):
    frame.to_csv(folder / "g.csv", float_format="%g")
    return folder / "g.csv"


def with_dosages(folder, calls, values):
    rows = [
        " ".join([f"m{j} A G GT:DS", *(f"{g}:{d:.2f}" for g, d in zip(GT[c], v, strict=True))])
        for j, (c, v) in enumerate(zip(calls, values, strict=True))
    ]
    return vcf(folder / "g.vcf", *rows, lines=[f"L{i}" for i in range(calls.shape[1])])


def test_dosages_against_calls(tmp_path):
    calls = dosages(30, 40, missing=0).to_numpy(int).T
    for wrong in (2 - calls, calls[:, ::-1]):
        path = with_dosages(tmp_path, calls, wrong)
        with pytest.raises(InputError, match="DS contradicts GT.*--field GT"):
            read(path)
        assert_array_equal(read(path, field="GT").dosages, calls)
    one_reversed = np.vstack([2 - calls[:1], calls[1:]])
    content = read(with_dosages(tmp_path, calls, one_reversed))
    assert_array_equal(content.dosages, calls)
    assert "at 1 markers DS counts the other allele" in content.warnings
    assert "far from GT" in read(with_dosages(tmp_path, calls, calls / 2)).warnings
    assert read(with_dosages(tmp_path, calls, 0.3 + 0.7 * calls)).warnings == ""


def test_missing_codes_in_a_vcf(tmp_path):
    path = vcf(tmp_path / "g.vcf", "m A G GT:DS NA/NA:NA 0/1:1 ./.:-1", "n A G GT NA 1/1 0/0")
    with pytest.raises(InputError, match="--missing"):
        read(path)
    assert_array_equal(read(path, missing=("NA", "-1")).dosages, [[nan, 1, nan], [nan, 2, 0]])


def test_one_dosage_for_two_alt_alleles(tmp_path):
    path = vcf(tmp_path / "g.vcf", "m A G,T GT:DS 0/2:1 2/2:2 0/0:0", "n A G GT:DS 0/1:.5 . .")
    assert_array_equal(read(path).dosages, [[1, 2, 0], [0.5, nan, nan]])
    assert read(path, field="DS").notes.dropped[0]["examples"] == ["m"]


@pytest.mark.parametrize("field", [None, "DS"])
def test_haploid_dosages(tmp_path, field):
    rows = "m A G GT:DS .:0.75 0/1:1 .:0.5", "n A G GT:DS .:0.75 1:1 0/1:1"
    path = vcf(tmp_path / "g.vcf", *rows)
    assert_allclose(read(path, field=field).dosages, [[0.75, 1, 0.5], [1.5, 2, 1]])


def test_leading_phase_marks(tmp_path):
    path = vcf(tmp_path / "g.vcf", "m A G GT |1|0 /1/1 0/0", "n A G GT:DP /0/0:3 |1|1:4 |0|1")
    path.write_text(path.read_text().replace("v4.2", "v4.4"))
    assert read(path).dosages.tolist() == [[1, 2, 0], [0, 2, 1]]


@pytest.mark.parametrize("convert", [None, to_bcf])
def test_failed_filters_are_counted(tmp_path, convert):
    path = vcf(tmp_path / "g.vcf", "m A G GT:FT 0/1:q9 1/1:PASS ./.:q9", "n A G GT 0/0 1/1 0/1")
    declared = (
        '##FILTER=<ID=q9,Description="">\n##FORMAT=<ID=FT,Number=1,Type=String,Description="">'
    )
    text = path.read_text().replace("#CHROM", declared + "\n#CHROM")
    path.write_text(text.replace("n\tA\tG\t.\t.", "n\tA\tG\t.\tq9"))
    warnings = read(convert(path) if convert else path).warnings
    assert "1 markers fail their FILTER" in warnings and "1 calls fail" in warnings


def test_a_chunk_of_reference_calls_that_is_absent_is_refused(tmp_path):
    panel = Panel.random(20, 20)
    panel.dosages[:10, :10] = 0
    path = to_vcf_zarr(panel.vcf(tmp_path), variants_chunk_size=10, samples_chunk_size=10)
    (path / "call_genotype/0.0.0").unlink(missing_ok=True)
    with pytest.raises(InputError, match="call_genotype/0.0.0 is missing"):
        read(path)


@pytest.mark.parametrize("packed", [False, True])
def test_plink_excludes_negative_positions(tmp_path, packed):
    path = bed(tmp_path / "g.bed", FRAME)
    bim = path.with_suffix(".bim")
    bim.write_text(bim.read_text().replace("\t3\tA", "\t-3\tA"))
    if packed:
        path = tmp_path / "g.bed.gz"
        path.write_bytes(gzip.compress((tmp_path / "g.bed").read_bytes()))
    assert_stores(opened(path)[0], FRAME.drop(columns="snp2"))
    ped = Panel.random(5, 3).ped(tmp_path)
    write(ped.with_suffix(".map"), [[1, name, 0, at] for name, at in zip("xyz", (5, -6, 7))])  # noqa: B905
    assert read(ped).markers.id.tolist() == ["x", "z"]


def test_raw_markers_with_three_alleles(tmp_path):
    rows = [["FID IID PAT MAT SEX PHENOTYPE m_A(/C,T) n_G(/T)"], ["0 a 0 0 0 -9 1 2"]]
    assert read(write(tmp_path / "g.raw", rows)).markers.id.tolist() == ["n"]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "values", [np.linspace(0.1, 0.99, 30), np.arange(30) * 90 + 3000, np.arange(30) % 4 + 1]
)
def test_a_measurement_among_the_calls(tmp_path, values, transposed):
    frame = FRAME.copy()
    frame.insert(7, "odd", values)
    frame = frame.T.rename_axis("marker") if transposed else frame
    for source in (saved(tmp_path, frame), frame):
        store, warnings = opened(source)
        assert_stores(store, FRAME)
        assert store.ploidy == 2 and "'odd'" in warnings


def test_statistics_on_both_sides_and_beside_letters(tmp_path):
    frame = FRAME.assign(quality=np.linspace(0.8, 0.99, 30))
    frame.loc["spread"] = np.linspace(0.1, 0.4, 51)
    assert_stores(opened(saved(tmp_path, frame))[0], FRAME)
    letters = FRAME.fillna(3).map(lambda value: ["AA", "AB", "BB", "--"][int(value)])
    letters.insert(0, "height", np.arange(30) + 70)
    assert_stores(opened(saved(tmp_path, letters))[0], FRAME)


def test_imputed_dosages_are_no_measurements(tmp_path):
    frame = FRAME.copy()
    frame.iloc[3, 5:], frame.iloc[4:, 2] = nan, nan
    frame = frame.fillna(frame.mean()).round(2)
    store, warnings = opened(saved(tmp_path, frame))
    assert_stores(store, frame)
    assert warnings == ""
    one_line = FRAME.astype(float)
    one_line.iloc[3] = np.linspace(0, 2, 50).round(2)
    assert_stores(opened(saved(tmp_path, one_line), coding="0/1/2")[0], one_line)


@pytest.mark.parametrize("coding", ["0/2/1", "1/0/2"])
def test_heterozygotes_where_none_can_be(tmp_path, coding):
    path = saved(tmp_path, FRAME.replace(dict(enumerate(map(int, coding.split("/"))))))
    with pytest.raises(InputError, match=f"--coding={coding}"):
        opened(path)
    store, warnings = opened(path, coding=coding)
    assert_stores(store, FRAME)
    assert warnings == ""
    with pytest.raises(InputError, match=f"--coding {coding} or --coding 0/1/2"):
        open_candidates(FRAME, store.markers, store.full_coding)


@pytest.mark.parametrize("kind", ["inbred", "hybrid", "testcross", "full sibs", "F2"])
def test_real_kinds_of_population_pass(kind):
    rng = np.random.default_rng(0)
    p, q = rng.beta(0.6, 0.6, (2, 300))
    mother, father = rng.binomial(2, [p, p]) / 2
    sides = {
        "hybrid": (p, q),
        "testcross": (p, q.round()),
        "full sibs": (mother, father),
        "F2": (0.5, 0.5),
        "inbred": (p, p),
    }
    one, other = (rng.binomial(1, side, (80, 300)) for side in sides[kind])
    if kind == "inbred":
        other = np.where(rng.random(one.shape) < 0.05, other, one)
    values = one + other
    assert opened(values)[1] == ""
    assert opened(np.where(values.mean(axis=0) > 1, 2 - values, values))[1] == ""


def test_a_field_plan_is_not_taken_for_a_high_ploidy(tmp_path):
    plan = pd.DataFrame({"row": np.arange(40) + 1, "column": 0}).rename("P{}".format)
    with pytest.raises(InputError, match="40 may be a dosage or a stray code"):
        opened(saved(tmp_path, plan))


def test_classes_numbered_from_one(tmp_path):
    path = saved(tmp_path, FRAME + 1)
    for options in ({}, {"missing": 3}):
        with pytest.raises(InputError, match="holds no 0.*--coding=1/2/3"):
            opened(path, **options)
    store = opened(path, coding="1/2/3")[0]
    assert_stores(store, FRAME)
    for candidates in (FRAME + 1, FRAME):
        found, aligned = open_candidates(candidates, store.markers, store.full_coding)
        assert_stores(found, FRAME)
        assert (aligned.offset == 0).all() and (aligned.scale == 1).all()


def test_map_rows_of_rqtl_and_the_header_that_bimbam_lacks(tmp_path):
    rows = ["pheno,id,m,n,o", ",,1,1,X", ",,0,12.5,3", "4.5,x,A,H,B", "3.25,y,B,-,A", "5,z,H,A,A"]
    content = read(write(tmp_path / "q.csv", [[row] for row in rows]))
    assert (content.lines, content.markers.chromosome.tolist()) == (list("xyz"), list("11X"))
    assert_array_equal(content.dosages, [[0, 2, 1], [1, nan, 0], [2, 0, 0]])
    rows = [[f"rs{j}", "T", "C", *row] for j, row in enumerate(FRAME.fillna(1).to_numpy(int).T)]
    with pytest.raises(InputError, match="BIMBAM.*marker, counted_allele, other_allele"):
        read(write(tmp_path / "b.txt", rows, ", "))
    header = ["marker", "counted_allele", "other_allele", *FRAME.index]
    assert read(write(tmp_path / "b.txt", [header, *rows], ", ")).alleles[0] == ("C", "T")


@pytest.mark.parametrize("n_markers", [60, 600])
def test_candidates_that_count_the_minor_allele(n_markers):
    store, right = opened(dosages(60, n_markers))[0], dosages(15, n_markers, seed=1)
    minor = right.where(pd.DataFrame([right.mean() <= 1] * 15, right.index), 2 - right)
    reference = store.markers, store.full_coding
    with pytest.raises(InputError, match="may count the other allele.*--same-alleles"):
        open_candidates(minor, *reference)
    assert_stores(open_candidates(minor, *reference, same_alleles=True)[0], minor)
    for lines in (right, right[:1]):
        assert open_candidates(lines, *reference)[1].counts["matched"] > 0.9 * n_markers


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ("first", {"x": [0, nan, 2], "y": [1, 1, 0]}),
        ("merge", {"x": [0, 1, nan], "y": [1, 1, 0]}),
        ("drop", {"y": [1, 1, 0]}),
    ],
)
def test_lines_genotyped_twice(tmp_path, choice, expected):
    rows = ["m A G GT 0/0 0/1 0/0 . .", "n A G GT . 0/1 0/1 . .", "o A G GT 1/1 0/0 0/0 . ."]
    path = vcf(tmp_path / "g.vcf", *rows, lines="x y x water water")
    with pytest.raises(InputError, match="duplicate line names: 'x'. .*--duplicates merge"):
        opened(path)
    assert_stores(opened(path, duplicates=choice)[0], pd.DataFrame(expected, list("mno")).T)


def test_appending_a_line_again(tmp_path):
    import_genotypes(FRAME[:20].mask(FRAME[:20] == 1), tmp_path / "g.zarr")
    store = import_genotypes(FRAME, tmp_path / "g.zarr", append=True, duplicates="merge")
    assert_stores(store, FRAME)


def test_a_line_of_a_table_without_calls_is_left_out(tmp_path):
    store, warnings = opened(saved(tmp_path, FRAME.reindex([*FRAME.index, "blank"])))
    assert_stores(store, FRAME)
    assert "Left out 1 line: no calls" in warnings


@pytest.mark.parametrize("form", ["vcf", "blupf90"])
@pytest.mark.parametrize("filler", [b"", b"\n", b"no row at all\n"])
def test_growth_past_the_limit_is_named(tmp_path, monkeypatch, form, filler):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 20)
    data = getattr(Panel.random(5, 5), form)(tmp_path).read_bytes()
    more = (filler or data.splitlines(keepends=True)[-1]) * 200_000
    (tmp_path / "g.gz").write_bytes(gzip.compress(data + more))
    with pytest.raises(InputError, match="expands to over 20 times"):
        opened(tmp_path / "g.gz")


def test_file_systems_with_real_folders(tmp_path):
    url = f"local://{tmp_path}/new/g.zarr"
    import_genotypes(FRAME[:20], url)
    assert_stores(import_genotypes(FRAME[20:], url, append=True), FRAME)
    assert not list(tmp_path.rglob(".mvgs*"))
    assert_stores(opened(tmp_path / "new/g.zarr")[0], FRAME)
