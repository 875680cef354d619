import pytest
from numpy.testing import assert_array_equal

from mvgs_storage.common.errors import InputError
from tests.readers.files import hapmap, nan, read


@pytest.mark.parametrize(
    ("row", "alleles", "dosages", "warning"),
    [
        ("G/A GG AG AA", "GA", [0, 1, 2], ""),
        ("g/a gg ag n", "GA", [0, 1, nan], ""),
        ("A/C A/A A/C ./.", "AC", [0, 1, nan], ""),
        ("A/C AA  CC", "AC", [0, nan, 2], ""),
        ("A/C CC CC NA", "AC", [2, 2, nan], ""),
        ("A/B AA AB BB", "AB", [0, 1, 2], ""),
        ("NA TT CT CC", "CT", [2, 1, 0], ""),
        ("A/C/G AA AG GG", "AG", [0, 1, 2], ""),
        ("A/C TT GT GG", "GT", [2, 1, 0], "at 1 markers the alleles column disagrees"),
        ("A/C A R G", "AG", [0, 1, 2], "alleles column disagrees"),
        ("A AA AC CC", "AC", [0, 1, 2], "alleles column disagrees"),
        ("+/- ++ +- --", "+-", [0, 1, 2], ""),
        ("+/- + 0 -", "+-", [0, 1, 2], ""),
        ("A/- A 0 -", "A-", [0, 1, 2], ""),
        ("I/D II DI DD", "ID", [0, 1, 2], ""),
        ("A/C AA -- CC", "AC", [0, nan, 2], "1 calls of '-'"),
        ("A/C A 0 -", "AC", [0, nan, nan], "2 calls of '-'"),
        ("A/C AA AN CC", "AC", [0, nan, 2], "1 half calls"),
        ("A/C AAAC ACCC NNNN", "AC", [1, 3, nan], ""),
    ],
)
def test_calls(tmp_path, row, alleles, dosages, warning):
    content = read(hapmap(tmp_path / "x.txt", f"m {row}"))
    assert content.alleles == [tuple(alleles)]
    assert_array_equal(content.dosages, [dosages])
    assert warning in content.warnings + content.facts
    assert bool(warning) == bool(content.warnings + content.facts)


def test_a_damaged_call_does_not_set_the_ploidy(tmp_path):
    content = read(hapmap(tmp_path / "g.hmp.txt", "m A/G AG GG. GG"))
    assert (content.ploidy, content.dosages[0, 2]) == (2, 2)


def test_three_alleles_are_left_out(tmp_path):
    content = read(hapmap(tmp_path / "x.txt", "m1 A/C AA CC GG", "m2 A/C A M R", "m3 A/C A M C"))
    assert content.markers.id.tolist() == ["m3"]
    assert content.notes.dropped[0]["examples"] == ["m1", "m2"]


@pytest.mark.parametrize("separator", [",", ";", " ", "  ", '","'])
def test_other_separators(tmp_path, separator):
    path = hapmap(tmp_path / "x.csv", "m A/C AA AC CC", separator=separator)
    assert_array_equal(read(path).dosages, [[0, 1, 2]])


def test_a_stray_code(tmp_path):
    path = hapmap(tmp_path / "x.txt", "m A/C AA ZZ CC")
    with pytest.raises(InputError, match="line 2, marker m: line 'b' has 'Z"):
        read(path)
    assert_array_equal(read(path, missing=("ZZ",)).dosages, [[0, nan, 2]])
    with pytest.raises(InputError, match="no allele"):
        read(hapmap(path, "m A/C 0 1 2"))


def test_a_deleted_leading_column_does_not_swallow_a_line(tmp_path):
    path = hapmap(tmp_path / "x.txt", "m A/C AA AC CC")
    path.write_text(path.read_text().replace("center\t", "").replace("NA\t", "", 1))
    with pytest.raises(InputError, match="eleventh column"):
        read(path)
