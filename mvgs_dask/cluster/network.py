"""How the nodes of a batch job reach each other: the scheduler's address, and TLS."""

import ipaddress
import socket
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mvgs_storage.common.errors import InputError


def scheduler_host(nodes: Sequence[str], interface: str | None) -> str:
    """The address of `interface`, or the one by which this node reaches itself or other `nodes`.

    It is never loopback, to which Debian and Ubuntu map the host's own name.
    """
    from distributed.utils import get_ip, get_ip_interface

    here = socket.gethostname()
    try:
        with warnings.catch_warnings(action="ignore"):  # of names that do not resolve
            found = [get_ip_interface(interface)] if interface else map(get_ip, (here, *nodes))
            return next(own for own in found if not ipaddress.ip_address(own).is_loopback)
    except ValueError as error:
        raise InputError(f"--interface on {here}: {error}") from None
    except StopIteration:
        raise InputError(
            f"Cannot tell how the other nodes reach {here}. Name that network with --interface."
        ) from None


def tls_settings(folder: Path) -> dict[str, Any]:
    """Dask's settings for TLS, with a new key and self-signed certificate in `folder`."""
    from distributed import Security

    security, key, certificate = Security.temporary(), folder / "key.pem", folder / "cert.pem"
    key.touch(0o600)
    key.write_text(security.tls_scheduler_key)
    certificate.write_text(security.tls_scheduler_cert)
    settings: dict[str, Any] = {"require-encryption": True, "tls.ca-file": str(certificate)}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"tls.{role}.key": str(key), f"tls.{role}.cert": str(certificate)}
    return {f"distributed.comm.{name}": value for name, value in settings.items()}
