"""How the nodes of a batch job reach each other: the scheduler's address, and TLS."""

import ipaddress
import socket
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import psutil

from mvgs_storage.common.errors import InputError

_CLOCK_LAG = timedelta(days=1)  # a node whose clock is behind must accept the certificate
_VALIDITY = timedelta(days=365)


def scheduler_host(nodes: Sequence[str], interface: str | None) -> str:
    """An address of this node that the job's other `nodes` can reach.

    It is that of `interface`; else that of the host's name, which Debian and Ubuntu map to
    loopback; else the one that leads to another node; else the only one that there is.
    """
    addresses = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET
    }
    outward = {name: address for name, address in addresses.items() if not _is_loopback(address)}
    choices = ", ".join(f"{name} ({address})" for name, address in outward.items()) or "none"
    here = socket.gethostname()
    if interface is not None:
        if interface not in outward:
            raise InputError(
                f"--interface {interface} does not lead from {here} to other nodes. "
                f"Its interfaces are: {choices}."
            )
        return outward[interface]
    for node in (here, *nodes):
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((node, 1))  # asks the routing table, and sends nothing
            if (address := probe.getsockname()[0]) in outward.values():
                return str(address)
    if len(outward) != 1:
        raise InputError(
            f"Cannot tell how the other nodes reach {here}. Give --interface; it has: {choices}."
        )
    return next(iter(outward.values()))


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def tls_settings(folder: Path) -> dict[str, Any]:
    """Dask's settings for TLS, with a new key and self-signed certificate in `folder`.

    That of `Security.temporary` is valid from this second, so a node whose clock lags refuses it.
    """
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    secret, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mvgs")])
    signed = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(secret.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_LAG)
        .not_valid_after(now + _VALIDITY)
        .sign(secret, hashes.SHA256())
    )
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    key.touch(0o600)
    key.write_bytes(secret.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    certificate.write_bytes(signed.public_bytes(Encoding.PEM))
    settings: dict[str, Any] = {"require-encryption": True, "tls.ca-file": str(certificate)}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"tls.{role}.key": str(key), f"tls.{role}.cert": str(certificate)}
    return {f"distributed.comm.{name}": value for name, value in settings.items()}
