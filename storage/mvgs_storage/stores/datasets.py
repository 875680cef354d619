"""xarray Datasets as checksummed Zarr stores."""

import asyncio
import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, StorePath

from mvgs_storage.files.atomic import staged_store
from mvgs_storage.files.folders import Folder, Location, folder_at
from mvgs_storage.stores.integrity import (
    ROOT_METADATA,
    check_chunk,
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


class _WrittenStore(MemoryStore):
    """Passes what Zarr writes on to a `Folder`."""

    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self._folder = folder

    async def set(self, key: str, value: Buffer, byte_range: Any = None) -> None:
        self._folder.write(key, value.as_numpy_array().data)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """Zarr's own root is not wanted: `write_root` completes the store."""


def create_array(
    folder: Folder, name: str, attributes: dict[str, Any], compress: bool, **layout: Any
) -> zarr.Array:
    """An array with checksums, of which every chunk is written. `layout` is as Zarr takes it."""
    return zarr.create_array(
        _WrittenStore(folder),
        name=name,
        attributes=json.loads(json.dumps(attributes, default=plain_value)),
        compressors=[*[ZstdCodec(level=_LEVEL)] * compress, Crc32cCodec()],
        config={"write_empty_chunks": True},
        **layout,
    )


def write_array(
    folder: Folder, name: str, dims: tuple[str, ...], values: Any, attributes: dict[str, Any]
) -> dict[str, Any]:
    """Write an array, which may be lazy, a chunk at a time. Returns its metadata."""
    shape, is_text = tuple(values.shape), values.dtype.kind in "OUTS"
    length, *rest = (max(size, 1) for size in shape or (1,))
    # Even chunks, because the last one is stored at full size.
    most = max((_TEXT_CHUNK_VALUES if is_text else _CHUNK_VALUES) // math.prod(rest), 1)
    step = math.ceil(length / math.ceil(length / most))
    layout = {"shape": shape, "chunks": (step, *rest)[: len(shape)], "dimension_names": dims}
    dtype = np.dtypes.StringDType() if is_text else values.dtype
    array = create_array(folder, name, attributes, dtype.kind != "f", dtype=dtype, **layout)
    for start in range(0, length if math.prod(shape) else 0, step):
        piece = slice(start, start + step) if shape else ...
        array[piece] = np.asarray(values[piece], dtype)
    return array.metadata.to_dict()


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
