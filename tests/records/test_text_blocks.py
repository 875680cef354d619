"""Arrow's blocks hold the same rows, with the same line numbers, as the csv module's lines."""

import random
from itertools import chain

import pytest

from mvgs_storage.common.errors import InputError
from mvgs_storage.tables import text as text_files
from mvgs_storage.tables import text_blocks
from mvgs_storage.tables.delimited import split_lines
from mvgs_storage.tables.layout import conform

CELLS = ["a", "1.5", "", " b ", "é", '5" pot', '"x, y"', ' "p,q"', '"say ""hi"""', '"two\n\nlines"']
ODD_ROWS = ["", "  ", ",,", ",,,,,", "# a remark", "#a,,", "#a,b,c,d,e", "id,site,y", "c,d,e,,"]


def block_rows(path):
    with text_files.open_delimited(path) as text:
        return [
            (number, list(cells))
            for numbers, columns in text_blocks.text_batches(text, "t")
            for number, *cells in zip(numbers, *(c.to_pylist() for c in columns), strict=True)
        ]


def both_readings(path):
    with text_files.open_delimited(path) as text:
        rows = split_lines(chain(text.pending, text.stream), text.separator, "t", text.next_line)
        return block_rows(path), list(conform(rows, text.layout, "t"))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_files, "_SAMPLE_ROWS", 8)
    monkeypatch.setattr(text_blocks, "_BLOCK_CHARACTERS", 9)


def table(tmp_path, rows, end=""):
    start = ["id,site,y", *(f"L{n},s,{n}{end}" for n in range(9))]
    (path := tmp_path / "t.csv").write_text("\n".join([*start, *rows]), "utf-8")
    return path


@pytest.mark.parametrize("end", ["", ","])
def test_blocks_agree_with_lines(tmp_path, end):
    chance = random.Random(end)
    for _ in range(40):
        rows = [
            chance.choice(ODD_ROWS)
            if chance.random() < 0.3
            else ",".join(chance.choices(CELLS, k=3)) + chance.choice(["", end])
            for _ in range(30)
        ]
        by_block, by_line = both_readings(table(tmp_path, rows, end))
        assert by_block == by_line and len(by_line) > 15


def test_words_may_be_aligned_and_quoted(tmp_path):
    rows = ["id site y", *(f"L{n} s {n}" for n in range(9)), '  "L  9"\t s   1 ', "", "L10 s 2"]
    (path := tmp_path / "t.txt").write_text("\n".join(rows))
    by_block, by_line = both_readings(path)
    assert by_block == by_line and by_block[-2] == (11, ["L  9", "s", "1"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["", 'a,"b\nc",1', "a,b"], "line 14: 2 cells where the header"),
        (["a,b,c,d"], "line 11: 4 cells"),
        (["a,b,c", 'a,"b,c', "a,b,c"], "line 12: a quotation mark is never closed"),
        (['a,b,"c', "a,b,c"], "line 11: a quotation mark is never closed"),
        (['a,"b,c', "a,b,c", 'a,b",c'], "line 11: a quotation mark opens a cell"),
        (["a,b," + "c" * 40_000], "line 11: a cell is longer"),
    ],
)
def test_faults_are_found_at_their_line(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        block_rows(table(tmp_path, rows))
