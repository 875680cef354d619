"""Genotypes from a web server on loopback."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from mvgs_storage.importing.genotype_import import open_genotypes
from tests.stores.data import assert_stores, bed, dosages

pytest.importorskip("aiohttp")


def test_a_query_stays_behind_the_name_of_each_file(tmp_path, monkeypatch):
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    bed(tmp_path / "g.bed", dosages())
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        store = open_genotypes(f"http://127.0.0.1:{server.server_port}/g.bed?download=1")
        server.shutdown()
    assert_stores(store, dosages())
    assert asked.count("/g.bed?download=1") == asked.count("/g.bim?download=1") == 1
    assert all(path.endswith("?download=1") for path in asked)
