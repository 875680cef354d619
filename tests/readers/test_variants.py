"""VCF, BCF and VCF Zarr follow one set of rules."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mvgs_storage.common.errors import InputError
from tests.readers.files import Panel, assert_holds, nan, read, run, to_bcf, to_vcf_zarr, vcf

ODD_ROWS = {
    "plain A C GT 0/0 0|1 1/1": [0, 1, 2],
    "half A C GT ./1 0/. 1/1": [nan, nan, 2],
    "lone A C GT . 0/1 ./.": [nan, 1, nan],
    "haploid A C GT 1 0 0/1": [2, 0, 1],
    "unused A C,G GT 0/2 2/2 0/0": [1, 2, 0],
    "no_reference A C,G GT 1/1 1/2 2/2": [0, 1, 2],
    "three A C,G GT 0/1 0/2 0/0": None,
    ". AT A GT 0/1 1/1 0/0": [1, 2, 0],
    "fixed A . GT 0/0 0/0 ./.": [0, 0, nan],
    "only_ds A C GT:DS ./.:0.25 .:1.5 ./.:.": [0.25, 1.5, nan],
    "both A C GT:DS 0/0:0.125 0/1:. 1:0.75": [0.125, 1, 1.5],
    "second_ds A C,G GT:DS 0/2:0,0.5 2/2:0,2 0/0:0,0": [0.5, 2, 0],
}
containers = pytest.mark.parametrize(
    "convert", [lambda path: path, to_bcf, to_vcf_zarr], ids=["vcf", "bcf", "vcf_zarr"]
)


@containers
def test_odd_calls(tmp_path, convert):
    content = read(convert(vcf(tmp_path / "odd.vcf", *ODD_ROWS)))
    assert_array_equal(content.dosages, [row for row in ODD_ROWS.values() if row])
    assert content.alleles[4:8] == [("A", "G"), ("C", "G"), ("AT", "A"), ("A", "")]
    assert content.markers.iloc[6].tolist()[:3] == ["", "1", 8]
    assert content.ploidy == 2
    for report in ("2 half calls", "3 haploid calls", "1 calls without a dosage"):
        assert report in content.warnings + content.facts
    assert [(d["count"], d["examples"]) for d in content.notes.dropped] == [(1, ["three"])]


@containers
def test_tetraploids(tmp_path, convert):
    rows = "m1 A C GT 0/0/0/1 1/1/1/1 ./.", "m2 A C GT 0/1/1/1 0/./1/1 0/1"
    content = read(convert(vcf(tmp_path / "x.vcf", *rows)))
    assert content.ploidy == 4
    assert_array_equal(content.dosages, [[1, 4, nan], [3, nan, 2]])
    assert "another ploidy" in content.warnings


def test_ploidy_from_dosages_alone(tmp_path):
    content = read(vcf(tmp_path / "x.vcf", "m A C DS 0 1 3.5"))
    assert content.ploidy == 4
    assert "ploidy as 4" in content.warnings
    with pytest.raises(InputError, match="line 'c' has DS 9, outside 0 to 2"):
        read(vcf(tmp_path / "x.vcf", "m A C DS 0 1 9"))


def test_one_field_can_be_chosen(tmp_path):
    path = vcf(tmp_path / "x.vcf", "m A C GT:DS 0/0:0.25 ./.:1 1/1:.")
    assert_array_equal(read(path, field="GT").dosages, [[0, nan, 2]])
    assert_array_equal(read(path, field="DS").dosages, [[0.25, 1, nan]])
    with pytest.raises(InputError, match="no marker has a DS field"):
        read(vcf(path, "m A C GT 0/0 0/1 1/1"), field="DS")


def test_an_empty_dosage_is_not_zero(tmp_path):
    path = vcf(tmp_path / "x.vcf", "m1 A C GT:DS ./.: 1/1: ./.:", "m2 A C DS  1 ")
    assert_array_equal(read(path).dosages, [[nan, 2, nan], [nan, 1, nan]])


def test_spaces_at_the_end_of_a_row_are_no_part_of_its_last_call(tmp_path):
    path = vcf(tmp_path / "x.vcf", "m1 A C GT 0/0 0/1 1/1", "m2 A C GT:DS 0/0:0 0/1:1 1/1:2")
    path.write_text(path.read_text().replace("\n", "  \n"))
    assert_array_equal(read(path).dosages, [[0, 1, 2]] * 2)


def test_declarations_in_the_header_are_not_needed(tmp_path):
    path = vcf(tmp_path / "x.vcf", "m A C DP:DS 1.5:0.1 x:1.9 .")
    path.write_text("#CHROM" + path.read_text().partition("#CHROM")[2])
    assert_allclose(read(path).dosages, [[0.1, 1.9, nan]])


@given(
    st.integers(1, 5).flatmap(
        lambda ploidy: st.lists(
            st.lists(st.sampled_from("0001."), min_size=ploidy, max_size=ploidy)
            | st.lists(st.sampled_from("01."), min_size=1, max_size=4),
            min_size=3,
            max_size=3,
        )
    ),
    st.sampled_from("/|"),
)
def test_the_fast_path_agrees_with_htslib(tmp_path, calls, mark):
    cells = " ".join(mark.join(call) for call in calls)
    ours = read(vcf(tmp_path / "x.vcf", f"m A C GT {cells}"))
    theirs = read(vcf(tmp_path / "x.vcf", f"m A C GT:DP {cells}"))
    assert_array_equal(ours.dosages, theirs.dosages)
    assert (ours.ploidy, ours.warnings) == (theirs.ploidy, theirs.warnings)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("m A C GT 0/0 0/x 1/1", "line 7, marker m: line 'b' has GT '0/x'"),
        ("m A C GT 0/0 A/C 1/1", "line 'b' has GT 'A/C'"),
        ("m A C GT 0/0 0/1 1/2", "line 'c' has allele 2"),
        ("m A C GT 0/0 0/1", "line 7 has 11 columns, and the header has 12"),
        ("m A C GT 0/0 0/1 1/1 1/1", "has 13 columns"),
        ("m A C GT 0 1 0 1 0 1", "has 15 columns"),
        ("m A C GT 0/0 0/1:3 1/1", "more fields than FORMAT"),
        ("m A C GT:DS 0/0:0 0/1:one 1/1:2", "line 'b' has DS 'one'"),
        ("m A C GT:DS 0/0:0 0/1:-9 1/1:2", "line 'b' has DS -9"),
        ("m A C GT:DS 0/0:0 0/1:1 1/1:2.5", "outside 0 to 2"),
        ("m A C GT:DS 0/0:0,1 0/1:1,0 1/1:1,9", "decimal point"),
        ("m A C DP 1 2 3", "no marker has a GT or DS field"),
    ],
)
def test_faults_are_named(tmp_path, capfd, row, message):
    with pytest.raises(InputError, match=message):
        read(vcf(tmp_path / "x.vcf", row))
    assert capfd.readouterr() == ("", "")


def test_faults_of_the_header(tmp_path):
    path = vcf(tmp_path / "x.vcf", "m A C GT 0/0 0/1 1/1")
    text = path.read_text()
    for changed, message in {
        text + text: "second header",
        text.replace("\t", " "): "not separated by tabs",
        text.partition("\tFORMAT")[0]: "sites only",
        text[:60]: "no #CHROM line",
    }.items():
        path.write_text(changed)
        with pytest.raises(InputError, match=message):
            read(path)


def test_names_that_plink_doubled(tmp_path):
    path = vcf(tmp_path / "x.vcf", "m A C GT 0/0 0/1", lines="0_a 0_b_1")
    assert read(path).lines == ["a", "b_1"]
    assert read(path, known_lines=frozenset(["0_a"])).lines == ["0_a", "0_b_1"]
    assert read(vcf(path, "m A C GT 0/0 0/1", lines="a_a b_1_b_1")).lines == ["a", "b_1"]
    assert read(vcf(path, "m A C GT 0/0 0/1", lines="a_a b_c")).lines == ["a_a", "b_c"]


@pytest.mark.parametrize("kind", ["z", "b"])
def test_a_bgzip_file_cut_between_blocks(tmp_path, kind):
    path = tmp_path / "packed"
    run("bcftools", "view", f"-O{kind}", "-o", path, Panel.random(5, 5).vcf(tmp_path))
    path.write_bytes(path.read_bytes()[:-28])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_an_uncompressed_bcf_cut_short(tmp_path):
    path = tmp_path / "plain"
    run("bcftools", "view", "-Ou", "-o", path, Panel.random(50, 5).vcf(tmp_path))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(path)


@pytest.fixture(scope="module")
def chunked(tmp_path_factory):
    panel = Panel.random(25, 23)
    source = panel.vcf(tmp_path_factory.mktemp("vcz"))
    return panel, to_vcf_zarr(source, variants_chunk_size=10, samples_chunk_size=10)


def test_vcf_zarr_in_chunks_and_zipped(chunked, tmp_path):
    panel, path = chunked
    assert_holds(read(path), panel)
    assert_holds(read(path, block_bytes=160), panel)
    assert_holds(read(shutil.make_archive(tmp_path / "x.vcz", "zip", path)), panel)


def test_vcf_zarr_with_a_lost_or_damaged_chunk(chunked, tmp_path):
    path = shutil.copytree(chunked[1], tmp_path / "x.vcz")
    (path / "call_genotype/1.0.0").write_bytes(bytes(np.arange(40, dtype="u1")))
    with pytest.raises(InputError, match="call_genotype is damaged"):
        read(path)
    (path / "call_genotype/1.0.0").unlink()
    with pytest.raises(InputError, match="call_genotype/1.0.0 is missing"):
        read(path)


def test_vcf_zarr_is_never_unpickled(chunked, tmp_path):
    path = shutil.copytree(chunked[1], tmp_path / "x.vcz")
    metadata = path / "sample_id/.zarray"
    metadata.write_text(
        json.dumps(json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]})
    )
    with pytest.raises(InputError, match="the codec 'pickle'"):
        read(path)
