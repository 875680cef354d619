"""Columns, codes, sexes and births of pedigree files, and the files of other programs."""

import numpy as np
import pandas as pd
import pytest

from mvgs_dask.pedigree.file_layout import looks_like_pedigree
from mvgs_dask.pedigree.reading import read_pedigree
from mvgs_storage.common.errors import InputError, Notes
from tests.pedigree.test_pedigree_files import parents_in

HERD = pd.DataFrame(
    [
        ("a", "0", "0", "M", 2010),
        ("b", "0", "0", "F", 2011),
        ("c", "0", "0", "F", 2011),
        ("d", "a", "b", "M", 2013),
        ("e", "a", "c", "F", 2014),
        ("f", "d", "e", "F", 2016),
    ],
    columns=["id", "sire", "dam", "sex", "born"],
)
PARENTS = {own: (sire, dam) for own, sire, dam in HERD.replace("0", "").iloc[:, :3].to_numpy()}
MOTHERS = {own: ("", dam) for own, (_, dam) in PARENTS.items()}
FURTHER = HERD.assign(
    line=["low", "high"] * 3,
    mgs=["0"] * 5 + ["a"],
    nickname=HERD["id"] + "ob",
    sire_nickname=HERD["sire"].replace({"a": "aob", "d": "dob"}),
    weight=np.arange(6) + 30.5,
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="pedigree.csv", **options):
        (tmp_path / name).write_text(
            content if isinstance(content, str) else content.to_csv(index=False)
        )
        notes = Notes(silent=True)
        return read_pedigree(tmp_path / name, notes, **options), notes

    return read


def laid_out(columns, header):
    return FURTHER[columns.split()].to_csv(index=False, header=header and header.split(","))


@pytest.mark.parametrize(
    ("columns", "header", "taken"),
    [
        ("id sex sire dam", "Tag,Sex,Sire Tag,Dam Tag", "'Tag'; sires in 'Sire Tag'; dams in 'Dam"),
        ("line id sire dam", "line,animal,sire,dam", "individuals in 'animal'"),
        ("line id sire dam", "line,calf,sire,dam", "individuals in 'calf'"),
        ("id sire mgs dam", "id,sire,mgs,dam", "dams in 'dam'"),
        ("id dam sire", "Tier,Mutter,Vater", "sires in 'Vater'"),
        ("id dam sire", "tree,seed parent,pollen parent", "dams in 'seed parent'"),
        ("id sire_nickname sire dam", "id,sire name,sire id,dam id", "sires in 'sire id'"),
        ("id sire dam weight", "djur,far,mor,vikt", "sires in 'far'"),
        ("id sire dam sex born", False, "column 1; sires in column 2; dams in column 3"),
    ],
)
def test_the_columns_are_found_and_named(read, columns, header, taken):
    table, notes = read(laid_out(columns, header))
    assert parents_in(table) == PARENTS
    assert taken in notes.facts[0] and not notes.warnings


@pytest.mark.parametrize(
    ("columns", "header", "cause", "given", "expected"),
    [
        ("id dam mgs", "id,mother,grandmother", "'grandmother'.*'id,-,mother'", "id,-,mother", 0),
        ("id sire mgs dam", "id,sire,mgs,cow", "'mgs', 'cow' was not taken", "id,sire,cow", 1),
        ("id born sire dam", "djur,year,far,mor", "'year'.*something else", "djur,far,mor", 1),
        ("id line sire dam", "djur,ras,far,mor", "'ras'.*none of its names", "1,3,4", 1),
        ("id sex sire dam", False, "column 2.*sexes", "1,3,4", 1),
        ("id born sire dam", False, "column 2.*none of its names", [1, 3, 4], 1),
        ("id dam", False, "names no parent", "1,-,2", 0),
        ("nickname id sire dam", "id,name,sire,dam", "'id', 'name' may", "name,sire,dam", 1),
        ("id sire sire dam", "id,sire,father,dam", "'sire', 'father' may", "id,father,dam", 1),
    ],
)
def test_columns_in_doubt_are_refused_and_the_advice_works(
    read, columns, header, cause, given, expected
):
    with pytest.raises(InputError, match=cause) as refusal:
        read(laid_out(columns, header))
    assert "--pedigree-columns" in str(refusal.value)
    table, _ = read(laid_out(columns, header), columns=given)
    assert parents_in(table) == (MOTHERS, PARENTS)[expected]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("id,sire", "cannot be 'id', 'sire'"),
        ("id,-,-", "cannot be"),
        ("id,id,dam", "for individuals and for parents"),
        ("id,sir,dam", "no column 'sir'.*Did you mean 'sire'"),
        ("1,2,9", "no column '9'"),
    ],
)
def test_wrong_columns_are_refused(read, given, message):
    with pytest.raises(InputError, match=message):
        read(HERD, columns=given)


def test_one_parent_comments_and_short_rows(read):
    table, notes = read(laid_out("id dam born", "id,mother,born"))
    assert parents_in(table) == MOTHERS and not notes.warnings and table.sex is None
    table, notes = read("1 0 0\n2 0 0\n#3 1 2\n4 1 2\n")
    assert list(table.names) == ["1", "2", "4"] and "line 3" in notes.warnings[0]
    with pytest.raises(InputError, match=r"line 4: 3 cells where the first row \(line 2\)"):
        read("# the herd\nc,a,b,2020\na,0,0,2016\nb,0,0\nd,a,b,2020\n")


def test_records_with_parents_are_not_taken_for_a_pedigree(tmp_path):
    for header, expected in [
        ("Tag,Sex,Sire Tag,Dam Tag", True),
        ("id,mother,born,sex", True),
        ("id,sire,dam,weight", False),
        ("id,sex,born,year", False),
    ]:
        (tmp_path / "table.csv").write_text(laid_out("id sex sire dam", header))
        assert looks_like_pedigree(str(tmp_path / "table.csv")) == expected


@pytest.mark.parametrize("code", ["U" * 19, "open", "OP", "Bulk", "HOLUSAM000000000000"])
@pytest.mark.parametrize("has_row", [False, True])
def test_evident_codes_are_unknown_parents(read, code, has_row):
    text = HERD.replace("0", code).to_csv(index=False) + f"{code},0,0,,\n" * has_row
    table, notes = read(text)
    assert parents_in(table) == PARENTS
    assert len(notes.warnings) == 1 and f"{code!r} of 3 individuals" in notes.warnings[0]
    table, notes = read(text, unknown=[code])
    assert parents_in(table) == PARENTS and not notes.warnings


def test_a_parent_that_may_be_a_code_stops_the_run(read):
    with pytest.raises(InputError, match="'ZZ' is both parents of 3.*--unknown-parent 'ZZ'"):
        read(HERD.replace("0", "ZZ"))
    assert parents_in(read(HERD.replace("0", "ZZ"), unknown="zz")[0]) == PARENTS
    selfed, notes = read(HERD.replace("0", "ZZ").to_csv(index=False) + "ZZ,0,0,,\n")
    assert selfed.ancestry.inbreeding[:3].tolist() == [0.5] * 3 and not notes.warnings
    nines = HERD.replace({"sire": {"0": "99999"}})
    with pytest.raises(InputError, match="--unknown-parent '99999'"):
        read(nines)
    assert parents_in(read(nines, unknown=99999)[0]) == PARENTS


def test_parents_without_rows_are_a_fact_unless_they_look_misspelt(read):
    table, notes = read(HERD[3:])
    assert parents_in(table) == PARENTS
    assert "3 of the parents have no row" in notes.facts[1] and not notes.warnings
    _, notes = read("id,sire,dam\n0071,0,0\n0072,0,0\n0073,71,0072\n")
    assert "'71' was not taken for '0071'" in notes.warnings[0]


def test_parents_that_may_be_row_numbers_stop_the_run(read):
    numbered = HERD.replace({"sire": {"a": "1", "d": "4"}, "dam": {"b": "2", "c": "3", "e": "5"}})
    with pytest.raises(InputError, match="names, or row numbers.*1 for 'a'.*--pedigree-columns"):
        read(numbered)
    assert parents_in(read(numbered, columns="id,sire,dam")[0])["f"] == ("4", "5")


def test_rows_of_groups_are_left_out(read):
    rows = "a,G1,G1\nb,G2,G1\nGus,a,b\n"
    table, notes = read(f"id,sire,dam\nG1,0,0\nG2,0,0\nG3,0,0\n{rows}", groups="G*")
    assert list(table.names) == ["a", "b", "Gus"] and not notes.warnings
    assert table.group.tolist() == [[0, 0], [1, 0], [-1, -1]]
    with pytest.raises(InputError, match="line 4: 'Gus' has parents"):
        read(f"id,sire,dam\n{rows}c,Gus,b\n", groups="G*")


@pytest.mark.parametrize(("male", "female"), ["MF", "12", "21", "10", "mw", ("Bull", "Cow")])
def test_sexes_come_from_a_column_in_any_coding(read, male, female):
    table, notes = read(HERD.replace({"sex": {"M": male, "F": female}}))
    assert table.sex.tolist() == [1, 2, 2, 1, 2, 2] and not notes.warnings


def test_use_as_a_parent_shows_the_sex_of_animals_and_not_of_plants(read):
    three = HERD.iloc[:, :3]
    assert read(three)[0].sex.tolist() == [1, 2, 2, 1, 2, 0]
    assert read(three.to_csv(index=False) + "g,e,d\n")[0].sex is None
    assert read(three.set_axis(["line", "parent 1", "parent 2"], axis=1))[0].sex is None


def test_impossible_parents_are_named(read):
    _, notes = read(HERD.to_csv(index=False) + "g,e,d,M,2018\nh,a,f,M,2012\n")
    sexes, births = notes.warnings
    assert "sires are female ('e', given for 'g')" in sexes and "male ('d', given for 'g')" in sexes
    assert "1 of the individuals" in births and "('f' of 2016 for 'h' of 2012)" in births


@pytest.mark.parametrize(
    "spell",
    [
        *(
            lambda day, form=form: day.strftime(form)
            for form in (
                *("%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%d-%b-%y", "%d.%m.%Y", "%Y%m%d", "%d%m%Y"),
                *("%Y-%m-%d %H:%M", "%b %d %Y", "%Y.0", "%y"),
            )
        ),
        lambda day: f"{day.year:,}",
        lambda day: f"{day.year:,}".replace(",", "\u00a0"),
        lambda day: str((day - pd.Timestamp("1899-12-30")).days),
    ],
)
def test_years_of_birth_are_read_however_they_are_written(read, spell):
    years = [1997, 1998, 1998, 2001, 2002, 2004]
    days = map(pd.Timestamp, years, [3] * 6, [28, 20, 19, 14, 9, 2])
    table, notes = read(HERD.assign(born=list(map(spell, days))))
    assert table.cohort.tolist() == years and not notes.warnings


def test_births_that_cannot_be_read_are_reported(read):
    table, notes = read(HERD.assign(born="spring"))
    assert table.cohort is None and "counted generations" in notes.warnings[0]
    table, notes = read(HERD.assign(born=["old", "", "0000-00-00", 1993, 1994, 0]))
    np.testing.assert_array_equal(table.cohort, [np.nan] * 3 + [1993, 1994, np.nan])
    assert "1 of the cells are no year or date ('old')" in notes.warnings[0]
    table, notes = read(HERD.iloc[:, :3].assign(generation=["G0"] * 3 + ["G1", "G1", "G2"]))
    assert table.cohort.tolist() == [0, 0, 0, 1, 1, 2] and not notes.warnings


def test_the_names_of_a_fam_file_hold_within_families(read):
    family = "{0} 1 0 0 1 -9\n{0} 2 0 0 2 -9\n{0} 3 1 2 2 -9\n{0} 4 1 7 1 -9\n"
    table, _ = read(family.format("A") + family.format("B"), "trios.fam")
    found = parents_in(table)
    assert len(found) == 10 and found["A_3"] == ("A_1", "A_2") and found["B_4"] == ("B_1", "B_7")
    assert table.sex[:4].tolist() == [1, 2, 2, 1]
    sibs = "A a1 dad mum 1 -9\nA a2 dad mum 1 -9\nB b1 dad mum 2 -9\n"
    table, notes = read(sibs, "sibs.fam")
    assert parents_in(table)["b1"] == ("B_dad", "B_mum")
    assert "--pedigree-columns 2,3,4" in notes.warnings[0]
    assert parents_in(read(sibs, "sibs.fam", columns="2,3,4")[0])["b1"] == ("dad", "mum")
    # Families that are herds, with a sire that serves in both.
    table, notes = read("A s 0 0 1 -9\nA x s m 1 -9\nB y s m 2 -9\n", "herds.fam")
    assert parents_in(table)["y"] == parents_in(table)["x"] == ("s", "m") and not notes.warnings


def test_renumf90_numbers_its_groups_after_the_animals(read):
    text = "1 3 2 1 2019 12 1 0 0 calf\n3 4 4 3 2014 0 0 1 0 bull\n2 4 5 3 2015 0 1 0 1 cow\n"
    table, notes = read(text, "renadd04.ped")
    assert parents_in(table) == {"1": ("3", "2"), "3": ("", ""), "2": ("", "")}
    assert not table.ancestry.inbreeding.any() and not notes.warnings
    assert table.group.tolist() == [[-1, -1], [0, 0], [0, 1]]
    assert table.cohort.tolist() == [2019, 2014, 2015]
    table, _ = read(text, "renadd04.ped", columns="10,2,3")
    assert parents_in(table) == {"calf": ("bull", "cow"), "bull": ("", ""), "cow": ("", "")}


@pytest.mark.parametrize("name", ["gryphon", "dairy", "pine", "douglas"])
def test_public_pedigrees_give_no_warning(shared_data, name):
    notes = Notes(silent=True)
    table = read_pedigree(shared_data / name / "pedigree.csv", notes)
    assert not notes.warnings and (table.sex is None) == (name in ("pine", "douglas"))
    if name == "gryphon":  # its parents are row numbers, and its records name the mothers
        records, found = pd.read_csv(shared_data / name / "records.csv"), parents_in(table)
        assert [found[str(own)][1] for own in records["ANIMAL"]] == [*map(str, records["MOTHER"])]
