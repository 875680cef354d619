"""The scheduler's address on hosts of several kinds, and the privacy of the key."""

import socket
from types import SimpleNamespace

import psutil
import pytest
from distributed import utils

from mvgs_dask import InputError
from mvgs_dask.cluster import network

INTERFACES = {"lo": "127.0.0.1", "eth0": "192.0.2.1", "ib0": "198.51.100.1"}


@pytest.fixture
def host(monkeypatch):
    """Chooses on a host named `a`; `routes` give its interface on the way to each name."""
    listed = {
        name: [SimpleNamespace(family=socket.AF_INET, address=address)]
        for name, address in INTERFACES.items()
    }
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: listed)
    monkeypatch.setattr(socket, "gethostname", lambda: "a")

    def choose(routes, interface=None):
        monkeypatch.setattr(utils, "get_ip", lambda name: INTERFACES[routes[name]])
        return network.scheduler_host(["a", "b"], interface)

    return choose


def test_the_address_is_never_loopback(host):
    assert host({"a": "eth0", "b": "ib0"}) == INTERFACES["eth0"]
    assert host({"a": "lo", "b": "ib0"}) == INTERFACES["ib0"]
    assert host({"a": "eth0"}, "ib0") == INTERFACES["ib0"]


@pytest.mark.parametrize("interface", [None, "lo", "ib1"])
def test_without_a_sure_address_an_interface_is_asked_for(host, interface):
    with pytest.raises(InputError, match="--interface"):
        host({"a": "lo", "b": "lo"}, interface)


def test_the_key_is_private(tmp_path):
    settings = network.tls_settings(tmp_path)
    assert settings["distributed.comm.tls.worker.key"] == str(tmp_path / "key.pem")
    assert (tmp_path / "key.pem").stat().st_mode & 0o077 == 0
