"""A store gives back what went in, opens with xarray, and shows any damage."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mvgs_dask as mvgs
from mvgs_dask.markers.sources import StoredMarkers, read_all
from mvgs_storage.common.errors import InputError
from mvgs_storage.files.folders import LocalFolder
from mvgs_storage.importing.genotype_import import import_genotypes, open_genotypes
from mvgs_storage.stores import writer
from mvgs_storage.stores.datasets import open_dataset, save_dataset
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.stores.integrity import verify_chunks, write_root
from tests import trials
from tests.stores.data import assert_stores, dosages

KINDS = {"packed": (2, 1), "bytes": (4, 1), "float": (2, 0.75)}  # ploidy, factor


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(writer, "_TILE_LINES", dict.fromkeys(KINDS, 8))


@pytest.fixture
def path(tmp_path, small_tiles):
    import_genotypes(dosages(13, 300), tmp_path / "g.zarr")
    return tmp_path / "g.zarr"


@given(
    encoding=st.sampled_from(list(KINDS)),
    n_lines=st.integers(5, 35),
    n_markers=st.sampled_from([20, 255, 256, 257, 513]),
    span=st.tuples(st.integers(0, 5), st.integers(5, 40)),
)
def test_calls_and_their_statistics(small_tiles, encoding, n_lines, n_markers, span):
    ploidy, factor = KINDS[encoding]
    frame = dosages(n_lines, n_markers, ploidy, missing=0.2) * factor
    store = open_genotypes(frame, ploidy=ploidy)
    assert (store.encoding, store.ploidy) == (encoding, ploidy)
    assert_stores(store, frame)
    stored = frame[store.markers.id].astype(float)
    assert_array_equal(store.read_dosages(0, *span), stored.iloc[slice(*span), :256].T)
    assert_array_equal(store.markers.missing, stored.isna().sum())
    assert_allclose(store.markers["mean"], stored.mean().fillna(0))
    filled = stored.fillna(stored.mean()).fillna(0)
    assert_allclose(store.markers.variance, filled.var(ddof=0), atol=1e-12)
    assert_array_equal(store.markers.variance == 0, stored.nunique() < 2)


def test_diploid_calls_take_two_bits(tmp_path):
    import_genotypes(dosages(400, 512), tmp_path / "g.zarr")
    chunks = (tmp_path / "g.zarr").glob("packed_dosage/c/*/*")
    assert [chunk.stat().st_size for chunk in chunks] == [256 * 400 // 4 + 4] * 2


@pytest.mark.parametrize("encoding", KINDS)
def test_xarray_reads_it_as_the_manual_says(tmp_path, small_tiles, encoding):
    ploidy, factor = KINDS[encoding]
    frame = dosages(13, 300, ploidy) * factor
    import_genotypes(frame, tmp_path / "g.zarr")
    dataset = xr.open_zarr(tmp_path / "g.zarr")
    assert (dataset.format, dataset.format_version) == ("mvgs-genotypes", 1)
    if encoding == "packed":
        line = np.arange(dataset.sizes["line"])
        codes = dataset.packed_dosage.values[:, line // 4] >> 2 * (line % 4) & 3
        values = np.where(codes == 3, np.nan, codes)
    elif encoding == "bytes":
        values = dataset.dosage.where(dataset.dosage != 255)
    else:
        values = dataset.fractional_dosage
    assert_array_equal(values, frame.loc[dataset.line.values, dataset.marker.values].T)


@pytest.mark.parametrize("key", ["packed_dosage/c/1/1", "marker_mean/c/0", "line/c/0"])
@pytest.mark.parametrize("harm", ["delete", "flip", "cut", "empty"])
def test_a_lost_or_damaged_chunk_is_named(path, key, harm):
    data = (path / key).read_bytes()
    harmed = {"flip": bytes([data[0] ^ 1]) + data[1:], "cut": data[:-1], "empty": b""}
    (path / key).unlink()
    if harm in harmed:
        (path / key).write_bytes(harmed[harm])
    message = f"{key} is {'missing' if harm == 'delete' else 'damaged'}"
    with pytest.raises(InputError, match=message):
        open_genotypes(path).to_frame()
    with pytest.raises(InputError, match=message):
        verify_chunks(LocalFolder(path), "genotypes")


def test_an_intact_chunk_in_the_wrong_place(path):
    shutil.copy(path / "packed_dosage/c/0/0", path / "packed_dosage/c/0/1")
    with pytest.raises(InputError, match="c/0/1 does not belong there"):
        open_genotypes(path).to_frame()
    with pytest.raises(InputError, match="c/0/1 does not belong there"):
        open_genotypes(path).verify()


def test_a_store_replaced_while_it_is_open(path):
    store = open_genotypes(path)
    import_genotypes(dosages(13, 300, seed=1), path, overwrite=True)
    with pytest.raises(InputError, match="replaced while in use"):
        store.read_dosages(0)
    with pytest.raises(InputError, match="replaced while in use"):
        _ = store.markers


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "format version 2.*newer"), ({"n_lines": 12}, "is damaged")],
)
def test_other_metadata(path, change, message):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"] |= change
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=message):
        open_genotypes(path)


def test_a_store_without_its_root_is_unfinished(path):
    (path / "zarr.json").unlink()
    with pytest.raises(InputError, match="unfinished"):
        open_genotypes(path)


def test_a_pickle_codec_is_refused_even_with_a_valid_checksum(path):
    root = json.loads((path / "zarr.json").read_text())
    arrays = root["consolidated_metadata"]["metadata"]
    write_root(LocalFolder(path), "genotypes", root["attributes"], arrays)
    assert open_genotypes(path).n_lines == 13
    arrays["line"]["codecs"][0] = {"name": "numcodecs.pickle"}
    write_root(LocalFolder(path), "genotypes", root["attributes"], arrays)
    with pytest.raises(InputError, match="another program changed it"):
        open_genotypes(path)


def test_a_store_travels_to_workers_as_its_address(tmp_path):
    frame = dosages(2000, 300)
    published = import_genotypes(frame, tmp_path / "lines.zarr")
    assert_stores(published, frame)
    message = pickle.dumps(published)
    assert len(message) < 20_000
    assert_stores(pickle.loads(message), frame)


def test_format_1_still_opens():
    store = GenotypeStore(Path(__file__).parent / "format-1.zarr")
    calls = [[0, 1, 2], [2, np.nan, 0], [1, 1, 0], [2, 0, np.nan], [0, 2, 2]]
    lines = ["007", "1E5", "NA", "Désirée", "=SUM(A1)"]
    assert_stores(store, pd.DataFrame(calls, lines, ["m1", "m2", "m3"]))
    assert set(zip(store.markers.id, store.markers.counted_allele, strict=True)) == {
        ("m1", "A"),
        ("m2", "C"),
        ("m3", "T"),
    }


def test_datasets(tmp_path):
    names = np.array(["007", "NA", "", "稻"], object)
    dataset = xr.Dataset(
        {
            "zeros": (("line", "column"), np.zeros((4, 100_000), "f4"), {"unit": "t/ha"}),
            "gaps": ("line", [np.nan, 0, np.inf, 1]),
            "flags": ("line", [True, False, False, False]),
            "scalar": 3,
            "nothing": ("term", np.zeros(0)),
        },
        coords={"line": names, "family": ("line", names[::-1])},
        attrs={"summary": "{}"},
    )
    path = tmp_path / "m.zarr"
    save_dataset(dataset, path, kind="model")
    expected = dataset.assign_attrs(format="mvgs-model", format_version=3)
    xr.testing.assert_identical(open_dataset(path, kind="model"), expected)
    with pytest.raises(InputError, match="a model, not genotypes"):
        open_genotypes(path)
    (path / "zeros/c/1/0").unlink()
    lazy = open_dataset(path, kind="model", lazy=True)
    with pytest.raises(InputError, match="zeros/c/1/0 is missing"):
        lazy.zeros.load()


def test_only_the_files_of_the_wanted_lines_are_read(tmp_path, small_tiles):
    store = mvgs.import_genotypes(trials.dosages(100, 50), tmp_path / "lines.zarr")
    lines = np.array([0, 2, 3])
    expected = read_all(StoredMarkers.of(store), lines)
    others = [path for path in tmp_path.glob("lines.zarr/packed_dosage/c/*/*") if path.name != "0"]
    assert others
    for path in others:
        path.unlink()
    source = StoredMarkers.of(mvgs.open_genotypes(tmp_path / "lines.zarr"))
    np.testing.assert_array_equal(read_all(source, lines), expected)
