"""What is read from a store, and when."""

import os
import threading

import numpy as np
import pytest

import mvgs_dask as mvgs
from mvgs_dask.markers.blocks import Block
from mvgs_dask.markers.feed import Feed
from mvgs_dask.markers.schedule import Schedule
from mvgs_dask.markers.sources import StoredMarkers, read_all
from mvgs_storage.stores import writer
from tests import trials


def test_the_next_window_is_read_while_this_one_is_in_use(monkeypatch):
    source = StoredMarkers.of(mvgs.open_genotypes(trials.dosages(40, 1100)))
    read, arrived = StoredMarkers.read, threading.Event()

    def watched(self, chunk, lines, out):
        read(self, chunk, lines, out)
        if chunk == 1:
            arrived.set()

    monkeypatch.setattr(StoredMarkers, "read", watched)
    schedule = Schedule(source.n_markers, source.chunk_markers, window=1, block=64)
    feed = Feed(source, np.arange(40), schedule, capacity=2)
    blocks = feed.blocks(None)
    next(blocks)
    assert arrived.wait(30)
    feed.close()


@pytest.mark.parametrize("capacity", range(2, 8))
def test_any_room_from_one_window_up_gives_the_right_calls(capacity):
    source, lines = StoredMarkers.of(mvgs.open_genotypes(trials.dosages(40, 1700))), np.arange(40)
    whole = Block.of(read_all(source, lines), source.tables).dosages(40)
    schedule = Schedule(source.n_markers, source.chunk_markers, window=2, block=200)
    feed = Feed(source, lines, schedule, capacity)
    assert len(feed.rows) == capacity * source.chunk_markers
    for seed in ((1,), (2,)):
        for markers, block in zip(schedule.blocks(seed), feed.blocks(seed), strict=True):
            np.testing.assert_array_equal(block.dosages(40), whole[markers])
    feed.fill_cache()
    blocks = (run for span in feed.spans() for _, run in feed.runs(span, slice(0, 40), False))
    runs = [run.dosages(40) for run in blocks]
    np.testing.assert_array_equal(np.vstack(runs), whole)
    feed.close()


@pytest.mark.parametrize("kind", [{}, {"ploidy": 4}, {"fractional": True}])
@pytest.mark.parametrize("every", [1, 2])
def test_a_thread_reads_its_own_lines_and_leaves_the_others_alone(kind, every):
    store = mvgs.open_genotypes(trials.dosages(300, 1700, **kind), ploidy=kind.get("ploidy"))
    source, lines = StoredMarkers.of(store), np.arange(0, 300, every)
    whole = Block.of(read_all(source, lines), source.tables).dosages(len(lines))
    feed = Feed(source, lines, Schedule(source.n_markers, source.chunk_markers, 2, 200), 5, 2)
    feed.fill_cache()
    (span,) = feed.spans()
    left, right = (feed.runs(span, own, False) for own in (slice(0, 64), slice(64, len(lines))))
    markers, block = next(left)
    for at, run in right:  # a thread that is ahead uses the same rows
        found = run._replace(first=64).dosages(len(lines) - 64)
        np.testing.assert_array_equal(found, whole[at, 64:])
    np.testing.assert_array_equal(block.dosages(64), whole[markers, :64])
    assert markers.stop > source.chunk_markers  # beyond the cache
    feed.close()


@pytest.mark.parametrize("kind", [{}, {"ploidy": 4}, {"fractional": True}])
def test_a_file_is_checked_once_and_again_when_it_has_changed(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(writer, "_TILE_LINES", dict.fromkeys(writer._TILE_LINES, 40))
    genotypes = trials.dosages(101, 300, **kind)
    store = mvgs.import_genotypes(genotypes, tmp_path / "lines.zarr", ploidy=kind.get("ploidy"))
    assert np.allclose(store.to_frame(), genotypes)
    expected = genotypes.to_numpy().T[store.markers["index"]]
    with monkeypatch.context() as unchecked:
        unchecked.setattr(type(store), "_tile", None if os.name == "posix" else type(store)._tile)
        for first, stop in ((0, 101), (4, 9), (30, 77), (96, 101)):
            assert np.allclose(store.read_dosages(1, first, stop), expected[256:, first:stop])
    (file,) = tmp_path.glob("lines.zarr/*/c/1/2")
    file.write_bytes(bytes([file.read_bytes()[0] ^ 1]) + file.read_bytes()[1:])
    with pytest.raises(mvgs.InputError, match="damaged"):
        store.read_dosages(1)
