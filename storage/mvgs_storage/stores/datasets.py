"""xarray Datasets as checksummed Zarr stores."""

import asyncio
import json
import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from zarr.abc.store import ByteRequest
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, StorePath

from mvgs_storage.files.atomic import staged_store
from mvgs_storage.files.folders import Folder, Location, folder_at
from mvgs_storage.stores.integrity import (
    CHECKSUM_BYTES,
    ROOT_METADATA,
    check_chunk,
    checksum,
    plain_value,
    read_root,
    write_root,
)

if TYPE_CHECKING:
    import xarray as xr

_CHUNK_VALUES = 2**18
_TEXT_CHUNK_VALUES = 2**16
_LEVEL = 1  # of compression


class _CheckedStore(MemoryStore):
    """Zarr's view of a `Folder`. Zarr alone would read a missing chunk as fill values."""

    def __init__(self, folder: Folder, root: dict[str, Any]) -> None:
        super().__init__(read_only=True)
        self._folder = folder
        self._root = root

    def __reduce__(self) -> tuple[Any, ...]:
        return _CheckedStore, (self._folder, self._root)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        assert prototype is not None and byte_range is None
        if key == ROOT_METADATA:
            return prototype.buffer.from_bytes(json.dumps(self._root).encode())
        if key.split("/")[1:2] != ["c"]:
            return None
        content = await asyncio.to_thread(self._folder.read, key)
        check_chunk(content, self._folder, key)
        return prototype.buffer.from_bytes(content or b"")


def declare_array(
    folder: Folder,
    name: str,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    attributes: dict[str, Any],
    *,
    compress: bool,
    fill_value: Any = None,
) -> dict[str, Any]:
    """Write an array's metadata, and return it."""
    metadata = _metadata_of(dtype, compress, fill_value) | {
        "shape": list(shape),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "attributes": attributes,
        **({"dimension_names": list(dims)} if dims else {}),
    }
    content = json.dumps(metadata, indent=2, default=plain_value)
    folder.write(f"{name}/{ROOT_METADATA}", content.encode())
    return dict(json.loads(content))


@lru_cache(maxsize=64)
def _metadata_of(dtype: Any, compress: bool, fill_value: Any) -> dict[str, Any]:
    """As Zarr describes such an array. Asking it each time would slow a small fit."""
    files: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(files),
        shape=(1,),
        dtype=dtype,
        fill_value=fill_value,
        compressors=[ZstdCodec(level=_LEVEL), Crc32cCodec()] if compress else [Crc32cCodec()],
    )
    return dict(json.loads(files[ROOT_METADATA].to_bytes()))


def _encoded(part: np.ndarray, shape: tuple[int, ...], is_text: bool, compress: bool) -> bytes:
    """A chunk's file. The last one is filled up to the full shape."""
    if is_text:
        cells = np.full(shape, "", object)
        cells.ravel()[: part.size] = part.astype(np.dtypes.StringDType()).astype(object).ravel()
        content = bytes(VLenUTF8().encode(cells.ravel()))
    else:
        numbers = part.astype(part.dtype.newbyteorder("<"), copy=False)
        content = numbers.tobytes().ljust(math.prod(shape) * part.itemsize, b"\0")
    content = bytes(Zstd(_LEVEL).encode(content)) if compress else content
    return content + checksum(content).to_bytes(CHECKSUM_BYTES, "little")


def write_array(
    folder: Folder, name: str, dims: tuple[str, ...], values: Any, attributes: dict[str, Any]
) -> dict[str, Any]:
    """Write an array, which may be lazy, a chunk at a time. Returns its metadata."""
    shape = tuple(values.shape)
    is_text = values.dtype.kind in "OUTS"
    chunks = tuple(max(size, 1) for size in shape)
    if shape:
        # Even chunks, because the last one is stored at full size.
        most = max((_TEXT_CHUNK_VALUES if is_text else _CHUNK_VALUES) // math.prod(chunks[1:]), 1)
        chunks = (math.ceil(chunks[0] / math.ceil(chunks[0] / most)), *chunks[1:])
    dtype = str if is_text else values.dtype
    compress = values.dtype.kind != "f"
    metadata = declare_array(
        folder, name, dims, shape, chunks, dtype, attributes, compress=compress
    )
    pieces: list[Any] = [...]
    if shape:
        pieces = [slice(start, start + chunks[0]) for start in range(0, shape[0], chunks[0])]
    for index, piece in enumerate(pieces if math.prod(shape) else ()):
        place = [index, *[0] * len(shape)][: len(shape)]
        content = _encoded(np.asarray(values[piece]), chunks, is_text, compress)
        folder.write("/".join([name, "c", *map(str, place)]), content)
    return metadata


def read_array(folder: Folder, root: dict[str, Any], name: str, part: Any = ...) -> np.ndarray:
    metadata = root["consolidated_metadata"]["metadata"][name]
    array = zarr.Array.from_dict(StorePath(_CheckedStore(folder, root), name), metadata)
    values = np.asarray(array[part])
    return values.astype(object) if values.dtype.kind == "T" else values


def chunk_length(root: dict[str, Any], name: str) -> int:
    """Along an array's first axis."""
    grid = root["consolidated_metadata"]["metadata"][name]["chunk_grid"]
    return int(grid["configuration"]["chunk_shape"][0])


def save_dataset(
    dataset: "xr.Dataset", target: Location, *, kind: str, overwrite: bool = False
) -> None:
    """Write `dataset` so that it appears only when complete."""
    attributes = dict(dataset.attrs)
    if labels := [str(name) for name in dataset.coords if name not in dataset.dims]:
        attributes["coordinates"] = " ".join(labels)
    with staged_store(target, overwrite=overwrite, kind=kind) as folder:
        arrays = {
            str(name): write_array(
                folder, str(name), tuple(map(str, variable.dims)), variable, variable.attrs
            )
            for name, variable in dataset.variables.items()
        }
        write_root(folder, kind, attributes, arrays)


def open_dataset(
    source: Location, *, kind: str, lazy: bool = False, most_names: float = math.inf
) -> "xr.Dataset":
    """Read a store of this kind. With `lazy`, numbers are read and checked when first used.

    So is an array of more than `most_names` texts, which then gives its dimension no index.
    """
    import xarray as xr

    folder = folder_at(source)
    store = _CheckedStore(folder, read_root(folder, kind))
    dataset = xr.open_zarr(
        store,
        chunks=None,
        zarr_format=3,
        consolidated=True,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        create_default_indexes=False,
    ).drop_encoding()
    del dataset.attrs["metadata_checksum"]
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind != "T":
            if variable.dims == (name,):
                dataset[name] = (variable.dims, variable.values, variable.attrs)
        elif variable.size <= most_names:
            dataset[name] = (variable.dims, variable.values.astype(object), variable.attrs)
    return dataset if lazy else dataset.load()
