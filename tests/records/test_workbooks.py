"""Cells of a workbook are read as the spreadsheet shows them."""

import datetime

import openpyxl
import pytest

from mvgs_storage.common.errors import InputError
from mvgs_storage.tables.reading import read_table


def saved(tmp_path, cells, formats=(), name="book.xlsx"):
    book = openpyxl.Workbook()
    book.active.title = "R&D"
    for place, value in cells.items():
        book.active[place] = value
    for place in formats:
        book.active[place].number_format = "000"
    book.save(tmp_path / name)
    return tmp_path / name


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls", "book"])
def test_cells_keep_their_look_and_their_row(tmp_path, name):
    cells = {"C4": "line", "D4": "sown", "E4": "yield"}
    cells |= {"C5": 7, "D5": datetime.date(2024, 5, 3), "E5": 6.25}
    cells |= {"C7": 8, "D7": datetime.datetime(2024, 5, 4, 9, 30), "E7": "#DIV/0!"}
    table = read_table(saved(tmp_path, cells, ["C5"], name))
    assert table.row_numbers.tolist() == [5, 7]
    assert [column.cells.to_pylist() for column in table.columns] == [
        ["007", "8"],
        ["2024-05-03", "2024-05-04 09:30:00"],
        ["6.25", "#DIV/0!"],
    ]


def test_a_stray_cell_in_the_far_corner_is_refused_before_it_fills_the_memory(tmp_path):
    path = saved(tmp_path, {"A1": "line", "B1": "y", "A2": "a", "B2": 1, "XFD1048576": "x"})
    with pytest.raises(InputError, match="row 1,048,576 and column 16,384, needs at least"):
        read_table(path, memory=8 << 30)
