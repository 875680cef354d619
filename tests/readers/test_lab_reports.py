"""Labs' layouts give back what was written, and no damage to any parser gives a traceback."""

import os
import re
import tracemalloc
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.importing.joining import read_sources
from mvgs_storage.readers.detect import open_reader
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.stores.writer import Budget
from tests.readers import reports
from tests.readers.files import TEXT_FORMATS, Panel, read, run, to_bcf, write
from tests.readers.reports import WRITERS, assert_panel, dart_names
from tests.stores.data import opened

NAMES = st.sampled_from(["007", "1E5", "NA", "-9", "<script>", "$(x)", "Désirée 2"]) | (
    st.from_regex(r"[e-h][e-h3-9é:]{1,5}", fullmatch=True)
)


def marker_names(writer, panel):
    is_dartseq = writer in (reports.dart_one_row, reports.dart_two_rows)
    return dart_names(panel) if is_dartseq else panel.markers


@st.composite
def panels(draw):
    lines, markers = (draw(st.lists(NAMES, min_size=3, max_size=8, unique=True)) for _ in "lm")
    alleles = ["".join(draw(st.permutations("ACGT"))[:2]) for _ in markers]
    dosages = draw(arrays(int, (len(markers), len(lines)), elements=st.integers(-1, 2)))
    dosages[0] = np.arange(len(lines)) % 3  # every line has a call, and the coding shows
    return Panel(lines, markers, alleles, dosages)


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=15)
@given(panel=panels(), block_bytes=st.sampled_from([1, 100, 10_000]))
def test_round_trip(tmp_path, writer, panel, block_bytes):
    content = read(writer(tmp_path, panel), block_bytes=block_bytes)
    count = len(panel.lines)
    assert content.lines == panel.lines + ["NTC"] * (writer is reports.kasp)
    assert content.markers.id.tolist() == marker_names(writer, panel)
    flipped = (content.markers.counted_allele == [a for a, _ in panel.alleles]).to_numpy()
    dosages = np.where(flipped[:, None], 2 - content.dosages, content.dosages)
    np.testing.assert_array_equal(dosages[:, :count], panel.expected)


@pytest.mark.parametrize("writer", WRITERS)
def test_as_text_and_as_a_workbook(tmp_path, writer):
    panel = Panel.random(14, 30)
    path = writer(tmp_path, panel)
    assert_panel(opened(path)[0], panel, marker_names(writer, panel))
    rows = [re.split("[,;\t]", line) for line in path.read_text().splitlines()]
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    pd.DataFrame(rows).to_excel(tmp_path / "g.xlsx", header=False, index=False)
    assert_panel(opened(tmp_path / "g.xlsx")[0], panel, marker_names(writer, panel))


def test_hapmap_below_the_column_numbers_of_r(tmp_path):
    panel = Panel.random(8, 12)
    frame = reports.hapmap_frame(panel)
    rows = [[n + 1, *row] for n, row in enumerate([frame.columns, *frame.to_numpy()])]
    path = write(tmp_path / "g.txt", [[f"V{n + 1}" for n in range(frame.shape[1])], *rows], " ")
    assert_panel(opened(path)[0], panel)


def test_dart_with_blanks_in_place_of_stars(tmp_path):
    panel = Panel.random(9, 12)
    path = reports.dart_one_row(tmp_path, panel)
    path.write_text(path.read_text().replace("*", ""))
    assert_panel(opened(path)[0], panel, dart_names(panel))


def test_alleles_that_lie_apart_are_refused(tmp_path):
    (tmp_path / "g.csv").write_text("line,m_1,n_1,m_2,n_2\nx,A,C,G,C\ny,G,T,G,C\n")
    with pytest.raises(InputError, match="'m_1', 'm_2'. Put each two side by side"):
        opened(tmp_path / "g.csv")


def test_dart_describes_its_markers(tmp_path):
    panel = Panel.random(6, 4)
    first = read(reports.dart_one_row(tmp_path, panel)).markers.iloc[0].tolist()
    assert first[1:5] == ["1A", 500, *panel.alleles[0][::-1]]


def test_silicodart_and_tetraploid_doses(tmp_path):
    stars = ["*", "*", "*", "P1", "P1", "P1"]
    rows = [stars, ["CloneID", "OneRatio", "Reproducibility", *"xyz"], [17, 0.5, 1, 0, 1, "-"]]
    content = read(write(tmp_path / "s.csv", [*rows, [18, 0.3, 1, 1, 0, 0]], ","))
    assert (content.lines, content.ploidy) == (list("xyz"), 1)
    np.testing.assert_array_equal(content.dosages, [[0, 1, np.nan], [1, 0, 0]])
    rows = [stars, ["MarkerID", "AvgCountRef", "Chrom", *"xyz"], ["m1", 9, 1, 0, 3, 4]]
    content = read(write(tmp_path / "t.csv", [*rows, ["m2", 9, 1, 2, 1, 3]], ","))
    assert (content.ploidy, content.dosages.tolist()) == (4, [[0, 3, 4], [2, 1, 3]])


def test_a_dart_report_that_was_recoded_is_refused(tmp_path):
    panel = Panel.random(60, 40)
    path = reports.dart_one_row(tmp_path, panel)
    path.write_text(re.sub(r"(?<=,)[12](?=[,\n])", lambda m: str(3 - int(m[0])), path.read_text()))
    with pytest.raises(InputError, match="recoded to dosages, give --coding 0/1/2"):
        opened(path)
    assert_panel(opened(path, coding="0/1/2")[0], panel, dart_names(panel))


def test_faults_of_two_rows(tmp_path):
    path = reports.dart_two_rows(tmp_path, Panel.random(6, 8))
    rows = path.read_text().splitlines(keepends=True)
    path.write_text("".join(rows[:6] + rows[7:]))
    with pytest.raises(InputError, match="line 7: the report has two rows per marker"):
        opened(path)
    path.write_text("".join(rows).replace(",1,1,", ",1,37,"))
    with pytest.raises(InputError, match="counts of reads"):
        opened(path)


@pytest.mark.parametrize(
    "ends", [("", ".1"), ("", ""), ("a", "b"), ("_2", "_1"), (" Allele1", " Allele2")]
)
def test_names_of_allele_columns(tmp_path, ends):
    panel = Panel.random(9, 7)
    assert_panel(opened(reports.allele_columns(tmp_path, panel, ends))[0], panel)


def test_alleles_as_numbers_and_in_two_columns_per_line(tmp_path):
    text = "line,m_1,m_2,n_1,n_2\nx,1,2,2,2\ny,1,1,0,0\nz,2,2,2,1\n"
    (tmp_path / "n.csv").write_text(text)
    np.testing.assert_array_equal(read(tmp_path / "n.csv").dosages, [[1, 0, 2], [2, np.nan, 1]])
    (tmp_path / "l.csv").write_text("marker,x,x,y,y\nsnp1,A,G,G,G\nsnp2,C,C,T,C\nsnp3,A,A,C,C\n")
    content = read(tmp_path / "l.csv")
    assert (content.lines, content.dosages.tolist()) == (["x", "y"], [[1, 2], [0, 1], [0, 2]])


def test_long_tables_with_repeats_indels_and_gaps(tmp_path):
    rows = ["x,m,A:-", "y,m,-:-", "x,m,A:A", "z,m,A:A", "x,n,INS:DEL", "y,n,INS:INS", "x,m,A:-"]
    path = write(tmp_path / "k.csv", [["SubjectID,SNPID,Call"], *([row] for row in rows)])
    with pytest.raises(InputError, match="duplicate line names: 'x'.*--duplicates"):
        opened(path)
    store, warnings = opened(path, duplicates="merge")
    np.testing.assert_array_equal(store.to_frame(), [[1, 1], [2, 2], [0, np.nan]])
    assert "no row for some markers" in warnings


def test_a_long_table_with_other_headings_is_named_as_long(tmp_path):
    rows = [[f"P{i}", f"Q{j}", (i + j) % 3] for i in range(5) for j in range(4)]
    with pytest.raises(InputError, match="seems to be long.*line, marker and call"):
        opened(write(tmp_path / "g.csv", [["Plant", "Test", "Outcome"], *rows], ","))


def test_a_long_table_is_never_held_whole(tmp_path):
    n_lines, n_markers = 1000, 1200
    path = tmp_path / "large.csv"
    rows = "".join(f"@,m{j},{j % 3}\n" for j in range(n_markers))
    path.write_text(
        "line,marker,dosage\n" + "".join(rows.replace("@", f"L{i}") for i in range(n_lines))
    )
    read(reports.long_dosages(tmp_path, Panel.random(5, 5)))  # the imports
    tracemalloc.start()
    try:
        reader = open_reader(path, ReadOptions(block_bytes=400_000), Notes(silent=True))
        total = sum(int(block.dosages.sum()) for block in reader.blocks())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == n_lines * n_markers
    assert peak < 12 * n_lines * n_markers  # what the records alone would take


JUNK = [b"", b"\n", b"\t", b",", b'"', b"*", b"|", b":", b"/", b".", b"-", b"9", b"0.5", b"1e99"]
JUNK += [b"\0", b"\xff", b"NA", b"A", b" ", b"#", b"-1", b"\n\n,,,\n"]


def damaged(data, rng):
    for _ in range(rng.integers(1, 4)):
        rows = data.splitlines(keepends=True) or [b""]
        at, row, kind = rng.integers(len(data) + 1), rng.integers(len(rows)), rng.integers(8)
        junk = JUNK[rng.integers(len(JUNK))]
        cells = re.split(rb"([,;\t \n])", data)
        cells[rng.integers(len(cells)) // 2 * 2] = junk
        data = [
            data[:at] + junk + data[at + rng.integers(3) :],
            data[:at],
            b"".join(rows[:row] + rows[row + 1 :]),
            b"".join(rows[: row + 1] + rows[row:]),
            b"".join(rows[: row + 1]),
            data.replace(data[at : at + 1] or b"?", junk),
            *[b"".join(cells)] * 2,
        ][kind]
    return data


def wide_table(folder, panel):
    frame = pd.DataFrame(panel.expected.T, panel.lines, panel.markers).assign(height=81.5)
    frame.to_csv(folder / "wide.csv", float_format="%g")
    return folder / "wide.csv"


def workbook(folder, panel):
    pd.DataFrame(panel.expected.T, panel.lines, panel.markers).to_excel(folder / "wide.xlsx")
    return folder / "wide.xlsx"


def bcf(folder, panel):
    return to_bcf(panel.vcf(folder))


def by_plink(suffix, *options):
    def write(folder, panel):
        run("plink2", "--vcf", panel.vcf(folder), *options, "--out", folder / "plink")
        return folder / f"plink.{suffix}"

    return pytest.param(write, id=suffix)


BINARY = [
    workbook,
    bcf,
    by_plink("bed", "--make-bed"),
    by_plink("pgen", "--make-pgen"),
    by_plink("bgen", "--export", "bgen-1.2"),
    by_plink("vcf.gz", "--export", "vcf", "bgz"),
]


@pytest.mark.parametrize("writer", [wide_table, *WRITERS, *TEXT_FORMATS, *BINARY])
def test_fuzz(tmp_path, writer):
    """MVGS_FUZZ_RUNS makes it longer."""
    panel, rng = Panel.random(6, 6), np.random.default_rng(1)
    path = getattr(panel, writer)(tmp_path) if isinstance(writer, str) else writer(tmp_path, panel)
    data, options = path.read_bytes(), ReadOptions(scratch=str(tmp_path), duplicates="merge")
    for _ in range(int(os.environ.get("MVGS_FUZZ_RUNS", 20))):
        path.write_bytes(damaged(data, rng))
        with suppress(InputError):
            found = read_sources([path], options, Budget(threads=1), Notes(silent=True))
            dosages = found.rows.read(found.markers.index.to_numpy(), "float")
            assert dosages.shape == (len(found.markers), len(set(found.lines)))
            assert not ((dosages < 0) | (dosages > found.coding.ploidy)).any()
