"""Tables that may have no header: pedigrees, maps and lists of names."""

import openpyxl
import pytest

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.column_roles import Role, choose_columns
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.reading import read_table

FAMILY = [["A", "", ""], ["B", "", ""], ["C", "A", "B"], ["D", "C", "B"]]
ROWS = "A,,\nB,,\nC,A,B\nD,C,B\n"
NUMBERED = [["1", "0", "0"], ["2", "0", "0"], ["3", "1", "2"]]


def names_parents(cells):
    return True if "sire" in cells else None


def read(tmp_path, text, is_header=names_parents, **keywords):
    (path := tmp_path / "table.txt").write_text(text)
    return read_table(path, is_header=is_header, **keywords)


def rows_of(table):
    return [[column.text(row) for column in table.columns] for row in range(table.n_rows)]


@pytest.mark.parametrize(
    ("text", "header", "rows"),
    [
        (ROWS, None, FAMILY),
        ("# made in May\n# by us, at home, quickly\n" + ROWS, None, FAMILY),
        ("Herd book 2020,,\n\n" + ROWS, None, FAMILY),
        ("Herd book\nid,sire,dam\n" + ROWS, "id", FAMILY),
        ("#id,sire,dam\n" + ROWS, "id", FAMILY),
        ("Tier,Vater,Mutter\n" + ROWS, "Tier", FAMILY),
        ("1 0 0\n2 0 0\n# a remark\n3 1 2\n", None, NUMBERED),
        ("# my herd\n1  0 0\n2\t0 0\n3 1 2\n", None, NUMBERED),
        ("# id sire dam\n1 0 0\n2 0 0\n3 1 2\n", "id", NUMBERED),
        ("Pedigree of the herd\n1 0 0\n2 0 0\n3 1 2\n", None, NUMBERED),
        ("1\tm1\t0.5\n2\tm2\t0.7\n", None, [["1", "m1", "0.5"], ["2", "m2", "0.7"]]),
        ("2,#1\n#1,0\n3,2\n", None, [["2", "#1"], ["#1", "0"], ["3", "2"]]),
    ],
)
def test_every_row_is_read_with_or_without_a_header(tmp_path, text, header, rows):
    notes = Notes()
    table = read(tmp_path, text, notes=notes)
    assert rows_of(table) == rows
    assert (table.has_header, table.header[0]) == (bool(header), header or "column 1")
    assert not notes.warnings


def test_a_sheet_needs_no_header(tmp_path):
    book = openpyxl.Workbook()
    for row in FAMILY:
        book.active.append(row)
    book.save(tmp_path / "herd.xlsx")
    assert rows_of(read_table(tmp_path / "herd.xlsx", is_header=names_parents)) == FAMILY


def test_a_row_that_was_commented_out_is_skipped_and_named(tmp_path):
    notes = Notes()
    assert rows_of(read(tmp_path, "1 0 0\n2 0 0\n#4 1 2\n3 1 2\n", notes=notes)) == NUMBERED
    assert notes.dropped[0]["examples"] == ["line 3"]


def test_a_short_row_is_compared_with_the_first(tmp_path):
    with pytest.raises(InputError, match=r"line 5: 2 cells where the first row \(line 3\) has 3"):
        read(tmp_path, "# herd\n# founders last\nC,A,B\nA,0,0\nB,0\n")


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ("", ["L1", "L2"]),
        ("", ["L1"]),
        ("", ["Golden Promise", "Morex"]),
        ("", ["Line 1", "Line 2"]),
        ("id\n", ["Line 1", "Line 2"]),
        ("Crossing block, spring\n\nid\n", ["L1", "L2"]),
        ("Selected parents\nid\n", ["L1", "L2"]),
        ("Crossing block, spring\n", ["L1", "L2"]),
        ("# parents, best first\n", ["L1", "L2"]),
        ("rank,id\n1,", ["L1"]),
        ("rank id\n1 ", ["L1"]),
    ],
)
def test_a_list_keeps_every_name(tmp_path, above, names):
    table = read(tmp_path, above + "\n".join(names), lambda row: "id" in row, may_be_list=True)
    assert [row[-1] for row in rows_of(table)] == names


def test_columns_are_chosen_by_role_and_named(tmp_path):
    roles = [Role("individuals", ("id|animal", "line")), Role("sires", ("sire(tag)?",))]
    notes = Notes()
    table = read(tmp_path, "line,Animal,Sire Tag\nlow,A,B\n")
    chosen = choose_columns(table, roles, notes, "Rename it.")
    assert [column.name for column in chosen.values()] == ["Animal", "Sire Tag"]
    assert notes.facts[0].endswith("individuals in 'Animal'; sires in 'Sire Tag'.")
    with pytest.raises(InputError, match="'id', 'animal' may hold the individuals. Rename it."):
        choose_columns(read(tmp_path, "id,animal,sire\n1,A,B\n"), roles, notes, "Rename it.")


def test_numbers_advise_no_option_that_the_table_lacks(tmp_path):
    table = read(tmp_path, "marker,cM\nm1,1.5\nm2,unmapped\n")
    with pytest.raises(InputError, match="leave the cell empty") as refusal:
        NumberReader(table, Notes()).read(table.column("cM"))
    assert "--" not in str(refusal.value)
