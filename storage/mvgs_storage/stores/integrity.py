"""Format versions and checksums: what is read is what was written, or an error says where."""

import json
import os
from typing import Any

import google_crc32c
import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.files.atomic import describe_kind
from mvgs_storage.files.folders import Folder, LocalFolder

# What this release writes. It reads every earlier version too.
FORMAT_VERSIONS = {"genotypes": 1, "phenotypes": 1, "model": 3}

ROOT_METADATA = "zarr.json"
CHECKSUM_BYTES = 4
# No other codec is ever run on a stored file, so that opening one cannot unpickle.
_CODECS = {"bytes", "vlen-utf8", "zstd", "crc32c"}


def checksum(content: bytes | np.ndarray) -> int:
    try:
        return int(google_crc32c.value(content))
    except TypeError:  # older releases take bytes only
        return int(google_crc32c.value(bytes(content)))


def check_chunk(content: bytes | np.ndarray | None, folder: Folder, key: str) -> int:
    """The checksum of a chunk that ends in its own CRC-32C, as Zarr's codec writes it."""
    if content is None:
        raise InputError(f"{folder}: the chunk {key} is missing. Restore it or write it anew.")
    stored = int.from_bytes(bytes(content[-CHECKSUM_BYTES:]), "little")
    body = np.frombuffer(content, np.uint8)[:-CHECKSUM_BYTES]
    if len(body) == 0 or checksum(body) != stored:
        raise InputError(
            f"{folder}: the chunk {key} is damaged (wrong checksum). Restore it or write it anew."
        )
    return stored


def _metadata_checksum(root: dict[str, Any]) -> int:
    attributes = {k: v for k, v in root["attributes"].items() if k != "metadata_checksum"}
    content = [attributes, root["consolidated_metadata"]["metadata"]]
    return checksum(json.dumps(content, sort_keys=True).encode())


def write_root(
    folder: Folder, kind: str, attributes: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write the group's metadata, which makes the store complete."""
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {
            **attributes,
            "format": f"mvgs-{kind}",
            "format_version": FORMAT_VERSIONS[kind],
        },
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    root = json.loads(json.dumps(root, default=plain_value))
    root["attributes"]["metadata_checksum"] = _metadata_checksum(root)  # type: ignore[index]
    folder.write(ROOT_METADATA, json.dumps(root, indent=1).encode())


def plain_value(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def read_root(folder: Folder, kind: str) -> dict[str, Any]:
    """The group's metadata, once it is known to be an intact store of this kind and version."""
    wanted = describe_kind(kind)
    content = folder.read(ROOT_METADATA)
    if content is None:
        if isinstance(folder, LocalFolder) and not os.path.exists(folder.location):
            raise InputError(f"{folder} does not exist.")
        raise InputError(f"{folder} is not {wanted}, or is unfinished: it has no {ROOT_METADATA}.")
    try:
        root = json.loads(content)
        attributes = root.get("attributes", {})
        found = str(attributes.get("format"))
        if found != f"mvgs-{kind}":
            other = describe_kind(found[5:]) if found.startswith("mvgs-") else "another Zarr store"
            raise InputError(f"{folder} is {other}, not {wanted} written by mvgs.")
        if attributes["format_version"] > FORMAT_VERSIONS[kind]:
            raise InputError(
                f"{folder} has format version {attributes['format_version']}, and this mvgs reads "
                f"up to version {FORMAT_VERSIONS[kind]}. Install a newer mvgs-dask."
            )
        intact = attributes["metadata_checksum"] == _metadata_checksum(root) and all(
            array["zarr_format"] == 3 and {codec["name"] for codec in array["codecs"]} <= _CODECS
            for array in root["consolidated_metadata"]["metadata"].values()
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        intact = False
    if not intact:
        raise InputError(f"{folder}: {ROOT_METADATA} is damaged, or another program changed it.")
    return root


def verify_chunks(folder: Folder, kind: str, skipped: str = "") -> int:
    """Check every chunk but those of the array `skipped`, and return how many there are."""
    count = 0
    for name, array in read_root(folder, kind)["consolidated_metadata"]["metadata"].items():
        if name == skipped:
            continue
        chunks = array["chunk_grid"]["configuration"]["chunk_shape"]
        grid = [-(-size // chunk) for size, chunk in zip(array["shape"], chunks, strict=True)]
        for index in np.ndindex(*grid):
            key = "/".join([name, "c", *map(str, index)])
            check_chunk(folder.read(key), folder, key)
            count += 1
    return count
