"""From the records of hybrids and the genotypes of their parents to the terms of the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import Records
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.additive import Additive
from mvgs_dask.relationships.crosses import INBRED_EFFECT, SIDES, Parentage
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.workflow.settings import Settings
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import listed


def read_hybrids(
    markers: MarkerMatrix | None,
    phenotypes: Any,
    settings: Settings,
    notes: Notes,
    groups: tuple[str, ...],
) -> tuple[Records, tuple[Relationship, ...]]:
    """The records, and the combining abilities that they can tell apart."""
    if markers is None or settings.sources.pedigree is not None:
        raise InputError(
            "--female and --male need the genotypes of the parents, not --kinship or --pedigree."
        )
    if other := [name for name in settings.model.kernels if name not in ("additive", "auto")]:
        raise InputError(
            f"--kernel {other[0]} needs the hybrids' own genotypes. With --female and --male the "
            "specific combining ability takes its place."
        )
    if not markers.total_variance > 0:
        raise InputError("No marker differs between the genotyped lines.")
    lines, memory = markers.store.lines, settings.run.memory
    records = read_records(phenotypes, lines, settings.records, notes, memory, groups)
    parentage = _parentage(records, markers, memory, notes)
    if not (terms := parentage.terms()):
        raise InputError(f"{records.table_name} has only one hybrid, {records.lines[0]!r}.")
    for side, parents in zip(SIDES, parentage.of_hybrids, strict=True):
        if np.ptp(parents) == 0:
            notes.inform(
                f"All hybrids have the {side} {parentage.names[parents[0]]!r}, so its ability is "
                "in the intercept, and the specific abilities are in those of the other side."
            )
    females, males = (len(np.unique(parents)) for parents in parentage.of_hybrids)
    both = females + males - len(parentage.names)
    notes.inform(
        f"{len(records.lines):,} hybrids of {females:,} females and {males:,} males"
        + (f", {both:,} of them on both sides" if both else "")
        + (", fitted as a diallel." if terms[0].name == "gca" else ".")
    )
    return _with_inbred_mean(records, parentage.inbred, notes), tuple(terms)


def _with_inbred_mean(records: Records, inbred: np.ndarray, notes: Notes) -> Records:
    """The records with a fixed effect for the lines that are `inbred` parents, if only some are."""
    if not np.ptp(of_records := inbred[records.line].astype(float)):
        return records
    notes.inform(
        f"The inbred parents in the trial ({listed(records.lines[inbred], 3)}) get a mean of their "
        "own, so that heterosis is not taken for combining ability."
    )
    fixed = records.fixed or FixedModel((), {}, {})
    return replace(records, fixed=fixed.with_covariate(INBRED_EFFECT, of_records))


def _parentage(
    records: Records, markers: MarkerMatrix, memory: int | None, notes: Notes
) -> Parentage:
    assert records.parents is not None
    pairs, index = records.parents[list(SIDES)].to_numpy(object).T, NameIndex(markers.store.lines)
    names = pd.unique(pairs.ravel())
    rows = index.names.get_indexer(pd.Index(names, object))
    if (rows < 0).all():
        raise InputError(
            f"No parent in {records.table_name} ({listed(names, 3)}) is a genotyped line "
            f"({listed(index.names, 3)}). With --female and --male, give the genotypes of the "
            f"parents. {index.near_miss(names)}".strip()
        )
    if len(absent := names[rows < 0]):
        notes.warn(
            f"No genotypes for {len(absent):,} of the parents ({listed(absent)}). Each gets an "
            f"effect of its own, from its hybrids alone. {index.near_miss(absent)}".strip()
        )
    order = np.argsort(np.where(rows < 0, markers.n_lines, rows), kind="stable")
    names, rows, size = names[order], rows[order], len(names)
    genomic_bytes, pool_bytes, passing_bytes = 4 * size**2, 3 * 8 * size**2, 8 * size**2
    require(genomic_bytes + pool_bytes + passing_bytes, memory, f"Relating {size:,} parents")
    genomic = np.pad(Additive(markers).matrix(rows[rows >= 0], np.float32), (0, len(absent)))
    of_hybrids = pd.Index(names, object).get_indexer(pairs.ravel()).reshape(2, -1)
    return Parentage(names, genomic, rows >= 0, of_hybrids.astype(np.int32), markers.store)
