"""A dosage table gives the same store however it was saved, or says what is wrong."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.keywords import encoded_as
from tests.readers.files import read
from tests.stores.data import assert_stores, dosages, facts_of, opened

FRAME = dosages().rename({"L0": "007", "L1": "1E5", "L2": "NA", "L3": "Désirée 2"})
NAMES = st.sampled_from(["007", "1E5", "NA", "-9", "=SUM(A1)", "<script>", "$(x)", 'a,"b']) | (
    st.from_regex(r"[a-f][a-f0-9é;]{0,5}", fullmatch=True)
)


def text(frame=FRAME, **options):
    return frame.to_csv(**{"float_format": "%g", "na_rep": "NA", "lineterminator": "\n"} | options)


def saved(folder, content):
    path = folder / "g.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@given(
    data=st.data(),
    coding=st.sampled_from([("0/1/2", 2, 0), ("-1/0/1", 2, 1), ("0/1", 1, 0), ("0-4", 4, 0)]),
    step=st.sampled_from([1, 4]),
    separator=st.sampled_from(",;\t"),
    missing=st.sampled_from(["NA", "", ".", "-"]),
    markers_in=st.sampled_from(["rows", "columns"]),
)
def test_round_trip(tmp_path, data, coding, step, separator, missing, markers_in):
    name, ploidy, shift = coding
    lines, markers = (
        data.draw(st.lists(NAMES, min_size=3, max_size=25, unique=True)) for _ in "lm"
    )
    shape = len(lines), len(markers)
    values = data.draw(arrays(int, shape, elements=st.integers(-1, ploidy * step))) / step
    values[values < 0], values[:, 0] = np.nan, 1  # a line without calls would be left out
    frame = pd.DataFrame(values, lines, markers)
    written = (frame.T if markers_in == "rows" else frame).rename_axis("name") - shift
    path = saved(tmp_path, text(written, sep=separator, na_rep=missing))
    assert_stores(opened(path, coding=name, markers_in=markers_in)[0], frame)


@pytest.mark.parametrize(
    "content",
    [
        text(FRAME.T),
        text(FRAME.T.rename_axis("marker")),
        text(FRAME - 1),
        text(sep=";", float_format="%.1f", decimal=","),
        text(sep=" ", index_label=False, quoting=1),  # R's write.table
        text(FRAME.reset_index()),  # row numbers
        text(FRAME.reset_index().iloc[:, [*range(1, 41), 0]], index=False),  # names last
        text(lineterminator="\r\n").encode("utf-8-sig"),
        text(lineterminator="\r").encode("cp1252"),
        text(sep="\t").encode("utf-16"),
        gzip.compress(text().encode()),
        "Panel of 2024\n\n" + text().replace("\nL5", "\n\nL5") + "," * 40 + "\n",
        text().replace(",", ", ").rstrip(),
    ],
    ids=range(13),
)
def test_saved_in_other_ways(tmp_path, content):
    with encoded_as("cp1252"):
        store, warnings = opened(saved(tmp_path, content))
    assert_stores(store, FRAME)
    assert warnings == ""


def test_workbooks_and_parquet(tmp_path):
    FRAME.to_excel(tmp_path / "g.xlsx", startrow=2, startcol=1)
    FRAME.to_parquet(tmp_path / "g.parquet")
    for name in ("g.xlsx", "g.parquet"):
        assert_stores(opened(tmp_path / name)[0], FRAME)


@pytest.mark.parametrize(
    ("frame", "name"),
    [
        (FRAME.assign(Remarks="checked"), "Remarks"),
        (FRAME.assign(Total=FRAME.sum(axis=1)), "Total"),
        (pd.concat([FRAME, FRAME.mean().to_frame("Mean").T]), "Mean"),
    ],
)
def test_remarks_and_totals_are_no_calls(tmp_path, frame, name):
    store, warnings = opened(path := saved(tmp_path, text(frame)))
    assert_stores(store, FRAME)
    assert name in facts_of(path) and not warnings


@pytest.mark.parametrize(("ploidy", "factor"), [(1, 1), (2, 1), (4, 1), (6, 1), (2, 0.95)])
def test_codings_are_told_from_the_values(tmp_path, ploidy, factor):
    frame = dosages(30, 60, ploidy) * factor
    store, _ = opened(saved(tmp_path, text(frame)))
    assert_stores(store, frame)
    assert store.ploidy == ploidy


@pytest.mark.parametrize(
    "calls",
    ["AA GA GG NN", "A/A A/G G/G -/-", "A R G N", "aa ag gg --", "A H B -", "0/0 0|1 1/1 ./."],
)
def test_letters(tmp_path, calls):
    frame = dosages(60, 70)
    codes = frame.fillna(3).map(lambda value: calls.split()[int(value)])
    assert_stores(opened(saved(tmp_path, text(codes)))[0], frame)


def test_letters_of_tetraploids_and_a_third_allele(tmp_path):
    path = saved(tmp_path, "marker,a,b,c\nm1,AAAG,GGGG,AAGG\nm2,AAAA,CCCC,GGGG\nm3,CCCC,CTTT,NA\n")
    content = read(path)
    assert (content.ploidy, content.alleles) == (4, [("A", "G"), ("C", "T")])
    assert_array_equal(content.dosages, [[1, 4, 2], [0, 3, np.nan]])
    assert content.notes.dropped[0]["examples"] == ["m2"]


def test_columns_that_describe_markers(tmp_path):
    content = read(saved(tmp_path, "snp,chr,pos,ref,alt,a,b\nm1,1,1,A,C,0,2\nm2,2,1e+05,G,T,1,0\n"))
    assert content.markers.iloc[:, :5].to_numpy().tolist() == [
        ["m1", "1", 1, "C", "A"],
        ["m2", "2", 10**5, "T", "G"],
    ]
    assert (content.lines, content.dosages.tolist()) == (["a", "b"], [[0, 2], [1, 0]])


@pytest.mark.parametrize("code", ["3", "5", "9", "-1", "-9", "999", "x", "AG", "#DIV/0!"])
@pytest.mark.parametrize("row", [5, 29])
def test_a_stray_code_is_named_and_can_be_declared_missing(tmp_path, code, row):
    frame = dosages(30, 60)
    frame.iloc[row, 7] = 77
    path = saved(tmp_path, text(frame).replace(",77", f",{code}"))
    place = rf"line {row + 2} \(row 'L{row}', column 'snp7'\): '?{code}.*--missing"
    with pytest.raises(InputError, match=place):
        opened(path)
    assert_stores(opened(path, missing=code)[0], frame.replace(77, np.nan))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text()[:-20], "line 14.*cut short"),
        (text(header=False), "no header"),
        (text(index=False), "first column holds no names"),
        (text(FRAME * 0.9 + np.arange(13)[:, None] / 99, index=False), "holds no names"),
        (text(FRAME[:0]), "no rows of calls"),
        (text().replace("\nL5", "\n"), "line 7: the row has no name"),
        (text().replace("L5", "L4"), "duplicate line names: 'L4'"),
        (text().replace("L5", "x" * 40_000), "limit of 32,767 characters"),
        (",a,b\nc,0,1\nd,2,1\n", "--markers-in"),
        ("", "empty"),
    ],
    ids=range(10),
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        opened(saved(tmp_path, content))


def test_orientation_follows_known_names_and_a_guess_is_reported(tmp_path):
    frame = dosages(20, 5).rename(lambda name: f"a{name}").add_prefix("b").rename_axis(None)
    frame.columns = list("vwxyz")
    path = saved(tmp_path, text(frame))
    assert "--markers-in columns" in facts_of(path)
    store, warnings = opened(path, known_lines=["aL3", "aL4"])
    assert_stores(store, frame)
    assert warnings == ""


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_LINE_BYTES", "line longer"), ("FREE_EXPANSION_BYTES", "expands to over")],
)
def test_limits(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 100_000)
    with pytest.raises(InputError, match=message):
        opened(saved(tmp_path, gzip.compress(b"0," * 2_000_000)))
