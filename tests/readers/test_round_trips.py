"""The text parsers give back what was written, however it was saved, or refuse."""

import bz2
import gzip
import lzma
import tracemalloc
import zipfile
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.keywords import encoded_as
from mvgs_storage.readers.detect import open_reader
from mvgs_storage.readers.reader import ReadOptions
from tests.readers.files import TEXT_FORMATS, Panel, assert_holds, read

names = st.sampled_from(["007", "1E5", "NA", "-9", "=SUM(A1)", "<script>", "$(x)"]) | st.text(
    "abAB01-/:é稻", min_size=1, max_size=6
)
every_format = pytest.mark.parametrize("form", TEXT_FORMATS)


@st.composite
def panels(draw):
    lines = draw(st.lists(names, min_size=1, max_size=9, unique=True))
    markers = draw(st.lists(names, min_size=3, max_size=9, unique=True))
    alleles = ["".join(draw(st.permutations("ACGT"))[:2]) for _ in markers]
    dosages = draw(arrays(int, (len(markers), len(lines)), elements=st.integers(-1, 2)))
    return Panel(lines, markers, alleles, dosages)


@every_format
@given(panel=panels(), block_bytes=st.sampled_from([1, 20, 10_000]))
def test_round_trip(tmp_path, form, panel, block_bytes):
    assert_holds(read(getattr(panel, form)(tmp_path), block_bytes=block_bytes), panel)


@every_format
def test_saved_in_other_ways(tmp_path, form):
    panel = Panel.random(6, 7)
    panel.lines[3] = "Désirée"
    path = getattr(panel, form)(tmp_path)
    data = path.read_bytes()
    text = data.decode()
    for content in (
        data.replace(b"\n", b"\r\n"),
        data.replace(b"\n", b"\r"),
        data.replace(b"\n", b"\n\n"),
        data.rstrip(),
        *(text.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
    ):
        path.write_bytes(content)
        with encoded_as("cp1252" if b"\xe9s" in content else None):
            assert_holds(read(path), panel)
    path.unlink()
    for suffix, compress in {
        "gz": gzip.compress,
        "bz2": bz2.compress,
        "xz": lzma.compress,
        "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    }.items():
        packed = path.with_name(f"{path.name}.{suffix}")
        packed.write_bytes(compress(data))
        assert_holds(read(packed), panel)
        packed.write_bytes(compress(data)[:-12])
        with pytest.raises(InputError, match="cut short"):
            read(packed)
    with zipfile.ZipFile(f"{path}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(path.name, data)
    assert_holds(read(f"{path}.zip"), panel)


@every_format
def test_a_file_cut_within_its_last_row_is_refused_or_flagged(tmp_path, form):
    panel = Panel.random(6, 7)
    panel.dosages[-1, -1] = 1
    path = getattr(panel, form)(tmp_path)
    data = path.read_bytes().rstrip()
    refused = 0
    for end in range(len(data) - len(data.splitlines()[-1].lstrip()) + 1, len(data)):
        path.write_bytes(data[:end])
        try:
            assert "check that it is complete" in read(path).warnings
        except InputError as error:
            assert "truncated" in str(error)
            refused += 1
    assert refused > 5


@every_format
@given(place=st.floats(0, 1, exclude_max=True), junk=st.binary(max_size=3))
def test_damage_never_gives_another_kind_of_error(tmp_path, form, place, junk):
    path = getattr(Panel.random(6, 7), form)(tmp_path)
    data = path.read_bytes()
    at = int((1 - place / 2) * (len(data) - 1))
    path.write_bytes(data[:at] + junk + data[at + 1 :])
    with suppress(InputError):
        content = read(path)
        assert 0 <= np.nanmin(content.dosages) <= np.nanmax(content.dosages) <= content.ploidy


@pytest.mark.parametrize("form", ["vcf", "hapmap_one_letter", "ped", "raw", "traw", "blupf90"])
def test_memory_does_not_grow_with_the_calls(tmp_path, form):
    panel = Panel.random(1500, 1000)
    path = getattr(panel, form)(tmp_path)
    reader = open_reader(path, ReadOptions(block_bytes=50_000), Notes(silent=True))
    tracemalloc.start()
    try:
        n_calls = sum(block.dosages.size for block in reader.blocks())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert n_calls == panel.dosages.size
    assert peak < n_calls
