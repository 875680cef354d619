import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mvgs_dask.pedigree.reading import read_pedigree
from mvgs_storage.common.errors import InputError, Notes
from tests.pedigree.dense_pedigrees import frame_of, random_parents


def parents_in(table):
    names = np.append(table.names, "")
    return {
        own: tuple(names[pair]) for own, pair in zip(names, table.ancestry.parents, strict=False)
    }


def read(tmp_path, text, name="pedigree.csv", **options):
    (tmp_path / name).write_text(text)
    notes = Notes(silent=True)
    return read_pedigree(tmp_path / name, notes, **options), " ".join(notes.warnings + notes.facts)


@given(
    seed=st.integers(0, 2**32 - 1),
    size=st.integers(8, 300),
    unknown=st.sampled_from(["0", "NA", "", ".", "0.0", "unknown"]),
    separator=st.sampled_from([",", ";", "\t", " "]),
    header=st.sampled_from([False, True, ["Tier", "Vater", "Mutter"]]),
    prefix=st.sampled_from(["a", "1", "USA 0"]),
    shuffled=st.booleans(),
)
@settings(max_examples=100, phases=[Phase.generate])
def test_any_order_spelling_and_layout_gives_the_same_parents(
    tmp_path_factory, seed, size, unknown, separator, header, prefix, shuffled
):
    rng = np.random.default_rng(seed)
    frame = frame_of(random_parents(rng, size)).replace("^a", prefix, regex=True)
    expected = {own: tuple(pair) for own, *pair in frame.replace("0", "").to_numpy()}
    frame = frame.replace("0", unknown or ("0" if separator == " " else ""))
    path = tmp_path_factory.mktemp("pedigree") / "pedigree.txt"
    frame = frame.sample(frac=1, random_state=rng) if shuffled else frame
    frame.to_csv(path, sep=separator, index=False, header=header)
    assert parents_in(read_pedigree(path, Notes(silent=True))) == expected


def test_named_columns_parents_without_rows_selfing_and_copies(tmp_path):
    text = (
        "born,Mother,Tree ID,Father,note\n2001,M,X,F,a\n2002,X,Y,X,b\n2003,F,Z,Y,c\n2001,M,X,F,d\n"
    )
    table, warnings = read(tmp_path, text)
    founders = {"F": ("", ""), "M": ("", "")}
    assert parents_in(table) == {"X": ("F", "M"), "Y": ("X", "X"), "Z": ("Y", "F")} | founders
    assert table.ancestry.inbreeding[:3].tolist() == [0, 0.5, 0.25]
    assert table.birth_column == "born"
    assert "2 of the parents have no row" in warnings and "a copy of an earlier row" in warnings


def test_spellings_of_a_parent_without_a_row_and_a_total(tmp_path):
    table, _ = read(tmp_path, "id,sire,dam\nA,7,0\nB,7.0,0\nTotal,,\n")
    assert table.ancestry.parents.tolist() == [[2, -1], [2, -1], [-1, -1]]


def test_a_fam_file_and_numbers_in_a_frame(tmp_path):
    table, _ = read(tmp_path, "f 1 0 0 1 -9\nf 2 0 0 2 -9\nf 3 1 2 1 -9\n", "herd.fam")
    expected = {"1": ("", ""), "2": ("", ""), "3": ("1", "2")}
    assert parents_in(table) == expected
    frame = pd.DataFrame({"id": [1, 2, 3], "sire": [np.nan, np.nan, 1], "dam": [0, 0, 2]})
    assert parents_in(read_pedigree(frame, Notes(silent=True))) == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,C,0\nB,A,0\nC,B,0\nD,A,0", "'A' is its own ancestor.*'C' .line 4.*'B' .line 3"),
        ("A,0,0\nB,A,B", "line 3: 'B' is its own parent"),
        ("A,0,0\nC,A,B\nC,A,D", "'C' the parents 'A', 'B' in line 3, but 'A', 'D' in line 4"),
    ],
)
def test_impossible_pedigrees_are_refused_with_the_names(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"id,sire,dam\n{rows}\n")


def test_years_of_birth_are_not_taken_for_the_missing_individuals(tmp_path):
    with pytest.raises(InputError, match="has no column of individuals"):
        read(tmp_path, "sire,dam,born\n0,0,2001\nA,B,2003\n")
    assert "C" in read(tmp_path, "born,sire,dam,tag\n2003,A,B,C\n")[0].names


def test_negative_parents_are_unknown_or_groups(tmp_path):
    text = "id,sire,dam,origin\nA,-1,-2,x\nB,-1,0,y\nC,A,B,z\n"
    table, warnings = read(tmp_path, text)
    assert list(table.names) == ["A", "B", "C"] and "--parent-groups '-*'" in warnings
    table, _ = read(tmp_path, text, groups="-*")
    assert table.group.tolist() == [[0, 1], [0, -1], [-1, -1]]
    table, _ = read(tmp_path, text, groups="origin")
    assert table.group.tolist() == [[0, 0], [1, 1], [-1, -1]] and table.group_names == ("x", "y")
    with pytest.raises(InputError, match="no column 'orign'.*Did you mean 'origin'"):
        read(tmp_path, text, groups="orign")


def test_row_numbers_are_taken_for_parents_only_if_names_are_impossible(tmp_path):
    rng = np.random.default_rng(0)
    parents, names = random_parents(rng, 200), 1 + rng.permutation(200)
    frame = pd.DataFrame({"id": names, "sire": parents[:, 0] + 1, "dam": parents[:, 1] + 1})
    table, warnings = read(tmp_path, frame.to_csv(index=False))
    assert np.array_equal(table.ancestry.parents, parents) and "read as row numbers" in warnings
    frame[["sire", "dam"]] = np.append(names, 0)[parents]
    table, warnings = read(tmp_path, frame.to_csv(index=False))
    assert np.array_equal(table.ancestry.parents, parents) and "row numbers" not in warnings
