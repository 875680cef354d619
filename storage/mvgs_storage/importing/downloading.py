"""Genotype files at a URL, fetched with the files that go with them."""

import tempfile
from contextlib import suppress
from pathlib import Path

from mvgs_storage.common.errors import InputError
from mvgs_storage.files.folders import RemoteFolder, split_query
from mvgs_storage.readers.formats.file_sets import COMPRESSED

_BED = (".bed", ".bim", ".fam")
_PGEN = (".pgen", ".pvar", ".pvar.zst", ".psam")
_SETS = (_BED, _PGEN, (".ped", ".map"), (".bgen", ".sample"))
_VCF_ZARR_KEYS = ("variant_allele/.zarray", "variant_allele/zarr.json")


def is_remote_vcf_zarr(url: str) -> bool:
    folder = RemoteFolder(url)
    return any(folder.read(key) is not None for key in _VCF_ZARR_KEYS)


def downloaded(url: str, scratch: str | None) -> str:
    """The local copy of VCF Zarr, a file, or a set that is named by a file or its prefix."""
    folder = tempfile.mkdtemp(dir=scratch)
    remote = RemoteFolder(url)
    if remote.is_folder():
        if not is_remote_vcf_zarr(url):
            raise InputError(f"{url} is a folder, but neither a genotype store nor VCF Zarr.")
        return remote.download_folder(folder)
    url, query = split_query(url)
    try:
        path = remote.download(folder)
    except InputError:
        for endings in _SETS:
            with suppress(InputError):
                path = RemoteFolder(url + endings[0] + query).download(folder)
                break
        else:
            raise
        url += endings[0]
    packing = next((ending for ending in COMPRESSED if url.endswith(ending)), "")
    own = Path(url.removesuffix(packing)).suffix
    stem = url.removesuffix(own + packing)
    # BLUPF90's files, which have no ending of their own, may have a map.
    for ending in next((endings for endings in _SETS if own in endings), (".map",)):
        for name in {stem + ending, stem + ending + packing} - {url}:
            with suppress(InputError):  # the reader says so if it needs one that is not there
                RemoteFolder(name + query).download(folder)
    return path
