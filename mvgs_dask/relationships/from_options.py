"""The relationships of a fit: from its options, or from the names in a saved model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.options import RunOptions

# A class is known by its stored names once it is imported, and a saved model may need any.
from mvgs_dask.relationships import crosses, pedigree_based  # noqa: F401
from mvgs_dask.relationships.additive import Additive
from mvgs_dask.relationships.explicit import Identity
from mvgs_dask.relationships.kinship import open_kinship
from mvgs_dask.relationships.nonadditive import NonAdditive, kernel_bytes
from mvgs_dask.relationships.relationship import Relationship
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require


def build_relationships(
    markers: MarkerMatrix | None,
    kinship: Any,
    kernels: Sequence[str],
    lines: np.ndarray,
    run: RunOptions,
    notes: Notes,
) -> tuple[Relationship, ...]:
    """One relationship for each kernel of `markers`, or the one that `kinship` gives.

    `kinship` is None, "identity", a file, a DataFrame, or what `open_kinship` made of one;
    the `lines` of a fit with a kinship are then that object's.
    """
    if kinship is not None:
        return (_without_markers(markers, kinship, kernels, lines, run, notes),)
    if markers is None:
        raise InputError("A fit needs genotypes, or --kinship in their place.")
    if not markers.total_variance > 0:
        raise InputError("No marker differs between the genotyped lines.")
    if "auto" in kernels:
        return (Additive(markers),)  # the records decide on the others
    if dense := [kernel for kernel in kernels if kernel != "additive"]:
        task = f"Fitting {' and '.join(dense)} for {markers.n_lines:,} lines"
        require(kernel_bytes(markers.n_lines, len(dense)), run.memory, task)
    return tuple(
        Additive(markers) if kernel == "additive" else NonAdditive(kernel, markers)
        for kernel in kernels
    )


def _without_markers(
    markers: MarkerMatrix | None,
    kinship: Any,
    kernels: Sequence[str],
    lines: np.ndarray,
    run: RunOptions,
    notes: Notes,
) -> Relationship:
    if markers is not None:
        raise InputError("--kinship takes the place of the genotypes; give - for GENOTYPES.")
    if any(kernel not in ("additive", "auto") for kernel in kernels):
        raise InputError("--kernel needs marker genotypes, so it cannot go with --kinship.")
    if isinstance(kinship, str) and kinship == "identity":
        return Identity(len(lines))
    opened = open_kinship(kinship, notes, run.memory)
    if not np.array_equal(opened.lines, lines):
        raise ValueError("the lines of a fit must be those of its kinship, in the same order")
    return opened


def stored_terms(model: xr.Dataset, kind: str) -> dict[type[Relationship], list[str]]:
    """The names of a saved model's terms of one kind, by the class that predicts for them."""
    groups: dict[type[Relationship], list[str]] = {}
    for name in model["term"].to_numpy()[model["term_kind"].to_numpy() == kind]:
        groups.setdefault(Relationship.named(name), []).append(name)
    return groups
