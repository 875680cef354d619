"""ped, raw and BLUPF90: the formats with a row per line."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvgs_storage.common.errors import InputError
from tests.readers.files import nan, read

RAW = "FID IID PAT MAT SEX PHENOTYPE"


def saved(path, *rows):
    path.write_text("\n".join(rows) + "\n")
    return path


def ped(folder, *rows):
    saved(folder / "x.map", "1 m1 0 1e+05", "1 m2 0 200")
    return saved(folder / "x.ped", *rows)


@pytest.mark.parametrize(
    ("calls", "alleles"),
    [
        (["A A G G", "A C G G", "0 0 T T"], [("A", "C"), ("G", "T")]),
        (["AA GG", "AC GG", "00 TT"], [("A", "C"), ("G", "T")]),
        (["1 1\t2 2", "1 2\t2 2", "0 0\t1 1"], [("1", "2"), ("2", "1")]),
        (["A  A GT GT", "A ACC GT GT", "0 0 G G"], [("A", "ACC"), ("GT", "G")]),
    ],
)
def test_ped_spellings(tmp_path, calls, alleles):
    content = read(ped(tmp_path, *(f"0 L{i} 0 0 0 -9 {row}" for i, row in enumerate(calls))))
    assert content.alleles == alleles
    assert content.markers.position.tolist() == [100_000, 200]
    assert_array_equal(content.dosages, [[0, 1, nan], [0, 0, 2]])


def test_ped_with_half_calls_and_three_alleles(tmp_path):
    content = read(ped(tmp_path, "0 a 0 0 0 1 A 0 A C", "0 b 0 0 0 1 C C G G"))
    assert_array_equal(content.counting("C"), [[nan, 2]])
    assert "1 half calls" in content.facts
    assert content.notes.dropped[0]["examples"] == ["m2"]


def test_ped_with_dashes(tmp_path):
    path = ped(tmp_path, "0 a 0 0 0 -9 - - A C", "0 b 0 0 0 -9 C C A A")
    assert "--missing=-" in read(path).facts
    assert_array_equal(read(path, missing=("-",)).dosages, [[nan, 0], [1, 0]])


def test_family_ids(tmp_path):
    rows = [f"{name} 0 0 0 -9 A A C C" for name in ("f1 a", "f2 a")]
    assert read(ped(tmp_path, *rows)).lines == ["f1_a", "f2_a"]
    assert read(ped(tmp_path, "0\tB 73\t0\t0\t0\t-9\tA A\tC C")).lines == ["B 73"]


def test_any_file_of_a_set_or_its_prefix_will_do(tmp_path):
    path = ped(tmp_path, "0 a 0 0 0 -9 A A C C")
    assert read(tmp_path / "x").format == read(tmp_path / "x.map").format == "PLINK ped"
    saved(tmp_path / "x.map", "1 m1 0 100")
    with pytest.raises(InputError, match="the 1 markers of .*x.map need 6 \\+ 2"):
        read(path)
    (tmp_path / "x.map").unlink()
    with pytest.raises(InputError, match="needs .*x.map"):
        read(path)
    with pytest.raises(InputError, match="no such file. Did you mean 'x.ped'"):
        read(tmp_path / "x.pde")


def test_raw_with_both_alleles_dominance_and_fractions(tmp_path):
    header = f"{RAW} S_1_A(/G) S_1_HET m2_0 m2_HET"
    content = read(saved(tmp_path / "x", header, "0 a 0 0 0 -9 1 1 0 0", "0 b 0 0 0 1 0.3 0 NA NA"))
    assert content.markers.id.tolist() == ["S_1", "m2"]
    assert content.alleles == [("G", "A"), ("", "")]
    assert_allclose(content.dosages, [[1, 0.3], [0, nan]])


@pytest.mark.parametrize("code", ["9", "-9", "x", "2.5"])
def test_raw_with_a_stray_code(tmp_path, code):
    path = saved(tmp_path / "x.raw", f"{RAW} m1_A m2_C", f"0 a 0 0 0 -9 1 {code}")
    with pytest.raises(InputError, match=f"line 2, m2_C: '{code}' is not a dosage"):
        read(path)
    assert_array_equal(read(path, missing=(code,)).dosages, [[1], [nan]])


def test_blupf90_without_and_with_a_map(tmp_path):
    path = saved(tmp_path / "x.dat", "  80 0125", "0081 2210")
    content = read(path)
    assert content.lines == ["80", "0081"]
    assert content.markers.id[0] == "snp1of4"
    assert "only by their order" in content.facts
    rows = ["CHR POS SNP_ID", *(f"2 {i} s{i}" for i in range(4))]
    saved(tmp_path / "x.map", *rows)
    assert read(path).markers.iloc[3].tolist()[:3] == ["s3", "2", 3]
    saved(tmp_path / "x.map", *rows[:-1])
    with pytest.raises(InputError, match="has 4 markers, but .* has 3"):
        read(path)


def test_blupf90_fractions_and_faults(tmp_path):
    path = saved(tmp_path / "x", "a 0.001.25", "b 2.005.00")
    assert_array_equal(read(path).dosages, [[0, 2], [1.25, nan]])
    with pytest.raises(InputError, match="line 2, marker 3: '9' is not a dosage"):
        read(saved(path, "a 0120", "b 0190"))
    with pytest.raises(InputError, match="line 2 has 3 characters"):
        read(saved(path, "a 0120", "b 012"))
