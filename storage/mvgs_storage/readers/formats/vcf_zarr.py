"""VCF Zarr, as bio2zarr and sgkit write it."""

import json
import math
import tempfile
from collections.abc import Iterator
from itertools import product, repeat
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, ZipStore

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.file_sets import decoded
from mvgs_storage.readers.formats.marker_records import Site
from mvgs_storage.readers.formats.plink_names import without_family
from mvgs_storage.readers.formats.variants import PASSED, Variant, VariantReader, as_numbers
from mvgs_storage.readers.reader import ReadOptions

# Zarr runs whichever codec a store names, and one of them unpickles.
_CODECS = {
    *("blosc", "bytes", "bz2", "crc32c", "delta", "gzip", "lz4", "lzma", "packbits", "shuffle"),
    *("sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8", "zlib", "zstd"),
}
_MAX_CHUNK_VALUES = 500_000_000


class VcfZarrReader(VariantReader):
    format = "VCF Zarr"

    def __init__(self, path: str | Path, options: ReadOptions, notes: Notes) -> None:
        super().__init__(path, options, notes)
        self._store = (
            LocalStore(self.path, read_only=True)
            if self.path.is_dir()
            else sync(ZipStore.open(self.path, mode="r"))
        )
        names = _texts(self._read(self._required("sample_id"), slice(None)))
        self.lines = without_family(names, options.known_lines, self.path, notes)

    def variants(self) -> Iterator[Variant]:
        try:
            alleles = self._required("variant_allele")
            calls = self._open("call_genotype")
            dosages = None
            if self.wants("DS"):
                dosages = self._open("call_DS") or self._open("call_dosage")
            for array, ranks in ((calls, (3,)), (dosages, (2, 3))):
                shape = (alleles.shape[0], len(self.lines))
                if array is not None and (array.shape[:2] != shape or array.ndim not in ranks):
                    raise InputError(f"{self.path}: {array.path} is not markers x samples.")
            rows = zip(self._sites(alleles), self._rows(calls), self._rows(dosages), strict=False)
            for site, called, values in rows:
                if values is not None:
                    values = as_numbers(values).reshape(len(self.lines), -1)
                    values = values[:, : max(1, len(site.alleles) - 1)]
                yield self.variant_of(site, called, values)
        finally:
            self._store.close()

    def _sites(self, alleles: Any) -> Iterator[Site]:
        names = self._open("variant_id")
        numbers, positions = self._required("variant_contig"), self._required("variant_position")
        if any(a is not None and a.shape != alleles.shape[:1] for a in (names, numbers, positions)):
            raise InputError(f"{self.path}: the variant arrays differ in length.")
        contigs = dict(enumerate(_texts(self._read(self._required("contig_id"), slice(None)))))
        failing = self._failing_filters(alleles.shape[0])
        for start in range(0, alleles.shape[0], alleles.chunks[0]):
            part = slice(start, start + alleles.chunks[0])
            for name, number, position, listed, fails in zip(
                repeat("") if names is None else _texts(self._read(names, part)),
                self._read(numbers, part).tolist(),
                self._read(positions, part).tolist(),
                self._read(alleles, part),
                failing[part].tolist(),
                strict=False,
            ):
                texts = [allele for allele in _texts(listed) if allele not in ("", ".")]
                site = Site(name, contigs.get(number, ""), position or -1, texts or [""])
                self.tally.add("filter", site.label, fails)
                yield site

    def _failing_filters(self, n_markers: int) -> np.ndarray:
        names, flags = (self._open(name, checked=False) for name in ("filter_id", "variant_filter"))
        if names is None or flags is None or flags.shape != (n_markers, *names.shape):
            return np.zeros(n_markers, bool)
        others = ~np.isin(_texts(self._read(names, slice(None))), PASSED)
        return np.asarray(self._read(flags, slice(None))[:, others].any(axis=1))

    def _rows(self, array: Any) -> Iterator[np.ndarray | None]:
        if array is None:
            yield from repeat(None)
        height = array.chunks[0]
        row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
        step = max(1, self.options.block_bytes // max(1, row_bytes))
        for start in range(0, array.shape[0], height):
            part = slice(start, min(start + height, array.shape[0]))
            if part.stop - start <= step:
                yield from self._read(array, part)
            else:
                yield from self._through_scratch(array, part, step)

    def _through_scratch(self, array: Any, part: slice, step: int) -> Iterator[np.ndarray]:
        """A row of chunks that is too large for memory, with each chunk decoded only once."""
        width, height = array.chunks[1], part.stop - part.start
        with tempfile.TemporaryFile(dir=self.options.scratch) as file:
            pieces = []
            for start in range(0, array.shape[1], width):
                lines, offset = slice(start, start + width), file.tell()
                file.write(np.ascontiguousarray(self._read(array, (part, lines))).data)
                pieces.append((lines, offset))
            for first in range(0, height, step):
                rows = np.empty((min(step, height - first), *array.shape[1:]), array.dtype)
                for lines, offset in pieces:
                    target = rows[:, lines]
                    file.seek(offset + first * target[0].nbytes)
                    target[:] = np.frombuffer(file.read(target.nbytes), rows.dtype).reshape(
                        target.shape
                    )
                yield from rows

    def _read(self, array: Any, selection: Any) -> np.ndarray:
        try:
            return np.asarray(array[selection])
        except Exception as error:  # each codec has errors of its own
            raise InputError(
                f"{self.path}: a chunk of {array.path} is damaged ({error})."
            ) from None

    def _required(self, name: str) -> Any:
        if (array := self._open(name)) is None:
            raise InputError(f"{self.path} has no {name} array; it is not complete VCF Zarr.")
        return array

    def _open(self, name: str, checked: bool = True) -> Any:
        for version, key in ((3, "zarr.json"), (2, ".zarray")):
            content = sync(self._store.get(f"{name}/{key}", default_buffer_prototype()))
            if content is None:
                continue
            try:
                if unknown := _codecs(json.loads(content.to_bytes())) - _CODECS:
                    raise ValueError(f"the codec {min(unknown)!r} is not one that mvgs runs")
                options: dict[str, Any] = {"path": name, "mode": "r", "zarr_format": version}
                array = zarr.open_array(self._store, **options)
                if not 0 < math.prod(array.chunks) <= _MAX_CHUNK_VALUES:
                    raise ValueError(f"a chunk may hold at most {_MAX_CHUNK_VALUES:,} values")
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
                raise InputError(f"{self.path}: cannot open {name} ({error}).") from None
            if checked:
                self._check_chunks(array)
            return array
        return None

    def _check_chunks(self, array: Any) -> None:
        """Writers omit a chunk of zeros, and Zarr reads a lost one as zeros too."""
        sizes = array.shards or array.chunks
        counts = [-(-total // size) for total, size in zip(array.shape, sizes, strict=True)]
        for index in product(*map(range, counts)):
            key = f"{array.path}/{array.metadata.encode_chunk_key(index)}"
            region = [slice(at * n, (at + 1) * n) for at, n in zip(index, sizes, strict=True)]
            if not (sync(self._store.exists(key)) or self._are_zeros(array, region)):
                raise InputError(
                    f"{self.path}: the chunk {key} is missing. Nothing shows whether it was lost, "
                    "or held only zeros and was never written. Restore it, or import the VCF."
                )

    def _are_zeros(self, array: Any, region: list[slice]) -> bool:
        """Whether the rest of the store shows that an absent chunk held nothing else."""
        if array.path == "variant_contig":  # the first chromosome, unless others came before
            return not self._read(array, slice(region[0].start)).any()
        if array.path == "call_genotype" and array.ndim == 3:  # the others have all ALT copies
            counts = self._open("variant_AC", checked=False)
            if counts is None or counts.shape[:1] != array.shape[:1] or array.fill_value:
                return False
            stated = np.maximum(self._read(counts, region[0]), 0)
            width, found = array.chunks[1], 0
            for start in range(0, array.shape[1], width):
                calls = self._read(array, (region[0], slice(start, start + width)))
                found += np.count_nonzero(calls > 0, axis=(1, 2))
            return bool(stated.any() and (stated.reshape(len(stated), -1).sum(1) == found).all())
        if array.path in ("call_DS", "call_dosage"):
            calls = self._open("call_genotype")
            return calls is not None and not self._read(calls, tuple(region[:2])).any()
        return bool(array.path == "variant_position")  # where 0 is read as unknown


def _codecs(metadata: dict[str, Any]) -> set[str]:
    """The codecs that an array's metadata names, in Zarr format 2 or 3."""
    names = set()
    for key in ("compressor", "filters", "codecs", "index_codecs"):
        listed = metadata.get(key) or []
        for codec in listed if isinstance(listed, list) else [listed]:
            names |= {
                str(codec[k]).removeprefix("numcodecs.") for k in ("id", "name") if k in codec
            }
            names |= _codecs(codec.get("configuration") or {})
    return names


def _texts(values: np.ndarray) -> list[str]:
    return [
        decoded(text, "The VCF Zarr store") if isinstance(text, bytes) else str(text).strip()
        for text in values.tolist()
    ]
