"""PLINK 2 and BGEN."""

import numpy as np
import pytest
from bgen import BgenWriter
from numpy.testing import assert_allclose, assert_array_equal

from mvgs_storage.common.errors import InputError
from tests.readers.files import Panel, nan, read, run, vcf


def test_pgen_with_several_alleles_and_a_compressed_pvar(tmp_path):
    rows = "m1 A C,G GT 0/2 2|2 ./.", "m2 A C,G GT 0/1 0/2 0/0", ". A T GT 0|1 0/0 1/1"
    source = vcf(tmp_path / "x.vcf", *rows)
    run("plink2", "--vcf", source, "--make-pgen", "vzs", "--out", tmp_path / "x")
    content = read(tmp_path / "x.pvar.zst")
    assert content.alleles == [("A", "G"), ("A", "T")]
    assert content.markers.id.tolist() == ["m1", ""]
    assert_array_equal(content.dosages, [[1, 2, nan], [1, 0, 2]])
    assert content.notes.dropped[0]["examples"] == ["m2"]


def test_fractional_dosages(tmp_path):
    source = vcf(tmp_path / "x.vcf", "m1 A C DS 0.3 1.75 .")
    exports = "--make-pgen", "--export", "bgen-1.3"
    run("plink2", "--vcf", source, "dosage=DS", *exports, "--out", tmp_path / "x")
    for name in ("x.pgen", "x.bgen"):
        assert_allclose(read(tmp_path / name).counting("C"), [[0.3, 1.75, nan]], atol=1e-4)


@pytest.fixture
def exported(tmp_path):
    source = Panel.random(40, 30).vcf(tmp_path)
    run("plink2", "--vcf", source, "--make-pgen", "--export", "bgen-1.2", "--out", tmp_path / "x")
    return tmp_path


@pytest.mark.parametrize("name", ["x.pgen", "x.bgen"])
def test_truncated(exported, capfd, name):
    data = (exported / name).read_bytes()
    for length in (5, len(data) - 20):
        (exported / name).write_bytes(data[:length])
        with pytest.raises(InputError, match="truncated"):
            read(exported / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "message"),
    [("x.pvar", "30 markers, but .* 29"), ("x.psam", "40 lines, but .* 39"), ("x.sample", "39")],
)
def test_a_companion_of_another_set(exported, name, message):
    path = exported / name
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_sample_file_in_another_order(exported):
    rows = (exported / "x.sample").read_text().splitlines(keepends=True)
    (exported / "x.sample").write_text("".join(rows[:2] + rows[:1:-1]))
    with pytest.raises(InputError, match="different orders"):
        read(exported / "x.bgen")


def test_bgen_polyploid_phased_and_haploid(tmp_path):
    path = tmp_path / "x.bgen"
    with BgenWriter(str(path), 3, samples=["a", "b", "c"]) as file:
        four = np.array([np.eye(5)[1], np.eye(5)[4], np.full(5, nan)])
        file.add_variant("v1", "m1", "1", 1, ["A", "C"], four, ploidy=4)
        phased = np.array([[1, 0, 0, 1] * 2, [0, 1] * 4, [1, 0] * 4], float)
        file.add_variant("v2", ".", "1", 2, ["A", "C"], phased, ploidy=4, phased=True)
        mixed = np.array([[0, 1, nan], [0, 1, 0], [1, 0, nan]])
        file.add_variant("v3", "m3", "1", 3, ["A", "C"], mixed, ploidy=np.array([1, 2, 1], "u1"))
        file.add_variant("v4", "m4", "1", 4, ["A", "C", "G"], np.eye(6)[:3].copy())
    content = read(path)
    assert (content.lines, content.ploidy) == (["a", "b", "c"], 4)
    assert content.markers.id.tolist() == ["m1", "v2", "m3"]
    assert_array_equal(content.dosages, [[1, 4, nan], [2, 4, 0], [4, 2, 0]])
    assert "2 haploid calls" in content.facts
    assert content.notes.dropped[0]["examples"] == ["m4"]


def test_bgen_without_names(tmp_path):
    with BgenWriter(str(tmp_path / "x.bgen"), 3) as file:
        file.add_variant("v", "m", "1", 1, ["A", "C"], np.eye(3))
    with pytest.raises(InputError, match="does not name its lines"):
        read(tmp_path / "x.bgen")
