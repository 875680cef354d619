"""New individuals for a model with a pedigree: by their parents, and by their markers if any."""

import json
import re
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.design.names import NameIndex
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.pedigree.reading import PedigreeTable, read_pedigree
from mvgs_dask.relationships.marker_candidates import ByMarkers
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.spill import read_rows
from mvgs_storage.tables.cell_text import listed, natural_key

_FIXED_EFFECTS = ("effect_name", "effect_column", "fixed_effect")
_GROUP_EFFECT = re.compile(r"Parent group\[(.*)\]")


class ByParents(Relations):
    """Those of a further pedigree that the model lacks, and all that have genotypes.

    With genotypes a value is Z (marker effects) plus the mean polygenic value of the parents, and
    without them the mean value of the parents. Who is in the model keeps the parents given there.
    """

    def __init__(self, dataset: xr.Dataset, given: CandidateSource) -> None:
        self._dataset, self._markers, notes = dataset, None, given.notes
        reading = dict(given.reading)
        source = reading.pop("pedigree", None)
        columns, unknown = (
            reading.pop("pedigree_columns", None),
            reading.pop("unknown_parent", None),
        )
        if source is None and (columns or unknown is not None):
            raise InputError("--pedigree-columns and --unknown-parent need --pedigree.")
        if not (given.source is None or (isinstance(given.source, str) and given.source == "-")):
            if "marker_effects" not in dataset:
                raise InputError(
                    "This model was fitted without genotypes, so it predicts through parents "
                    "alone: give - for GENOTYPES, and --pedigree with the new individuals."
                )
            self._markers = ByMarkers(dataset, given._replace(reading=reading))
            self.counts = self._markers.counts
        elif source is None:
            raise InputError("Give genotypes, or --pedigree with the parents of the candidates.")
        known = NameIndex(dataset["line"].to_numpy())
        table = PedigreeTable(np.empty(0, object), Ancestry(np.empty((0, 2), np.int32)), 0, "")
        groups = json.loads(dataset.attrs["summary"])["options"].get("parent_groups")
        if source is not None:
            table = read_pedigree(
                source, notes, given.memory, groups, columns=columns, unknown=unknown, fitted=known
            )
        typed = np.empty(0, object) if self._markers is None else self._markers.lines
        self._typed = NameIndex(table.names).match(typed, "The genotypes", "individuals", notes)
        lacking = self._typed < 0
        self._typed[lacking] = len(table.names) + np.arange(lacking.sum())
        names = np.concatenate([table.names, typed[lacking]])
        self._rows = known.match(names, "The candidates", "individuals of the fit", notes)
        self._ancestry = table.ancestry.with_founders(int(lacking.sum()))
        self._group = np.full((len(names), 2), -1, np.int32)
        if table.group is not None:
            self._group[: len(table.group)] = table.group
        self._group_effects = _group_effects(dataset, table, notes)
        wanted = np.setdiff1d(np.flatnonzero(self._rows < 0), self._typed)
        self._wanted = np.concatenate([self._typed, wanted])
        if not len(self._wanted):
            self._wanted = np.arange(len(names))
        self.lines = names[self._wanted]
        _warn_of_other_parents(dataset, table, self._rows, notes)
        is_open = (table.ancestry.parents < 0).any(axis=1) & (self._rows[: len(table.names)] < 0)
        if groups is not None and table.group is None and is_open.any():
            notes.warn(
                f"{table.source} gives no groups, as the fit had in {groups!r}, so the unknown "
                f"parents of {listed(table.names[is_open], 3)} are taken to equal its founders."
            )
        if len(alone := typed[lacking & (self._rows[self._typed] < 0)]):
            notes.warn(
                f"{len(alone):,} of the candidates have no known parent ({listed(alone, 3)}), so "
                "what markers do not tell of them is taken from the founders. Give their parents "
                "with --pedigree."
            )

    def values(self) -> np.ndarray:
        """Candidates x columns."""
        dataset = self._dataset
        founder = dataset["founder_value"].to_numpy() + self._group_effects
        own = np.full((len(self._rows), founder.shape[1]), np.nan)
        if self._markers is not None:
            rest = self._inherited(
                "polygenic_value", founder + dataset["genotyped_mean"].to_numpy()
            )
            values = rest[self._typed]
            self._markers.add_markers(values, dataset["marker_effects"].to_numpy())
            own[self._typed] = values
        return self._inherited("gebv", founder, own)[self._wanted]

    def parental_reliabilities(self) -> np.ndarray:
        """A quarter of the sum of the parents'. NaN for the newly genotyped, who have more."""
        values = self._inherited("reliability", np.zeros_like(self._group_effects), share=0.25)
        if self._markers is not None:
            rows = self._rows[self._typed]
            new = (rows < 0) | ~self._dataset["genotyped"].to_numpy()[rows]
            values[self._typed[new]] = np.nan
        return values[self._wanted].astype(np.float32)

    def _inherited(
        self, name: str, unknown: np.ndarray, own: np.ndarray | None = None, share: float = 0.5
    ) -> np.ndarray:
        """`own` where it is a number, else the model's value, else that from the parents.

        `unknown` has the value of an unknown parent of each group, and last of one without.
        """
        values = np.full((len(self._rows), unknown.shape[1]), np.nan)
        known = np.flatnonzero(self._rows >= 0)
        rows = np.unique(self._rows[known])
        found = read_rows(self._dataset[name], rows)
        values[known] = found[pd.Index(rows).get_indexer(self._rows[known])]
        if own is not None:
            np.copyto(values, own, where=~np.isnan(own))
        for generation in members(self._ancestry.generation):
            new = generation[np.isnan(values[generation, 0])]
            parents = self._ancestry.parents[new]
            of_parents = values[parents]
            of_parents[parents < 0] = unknown[self._group[new][parents < 0]]
            values[new] = share * of_parents.sum(axis=1)
        return values


def _group_effects(dataset: xr.Dataset, table: PedigreeTable, notes: Notes) -> np.ndarray:
    """The fit's effect of each of the table's groups, and then a zero, x columns."""
    fitted: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(dataset.sizes["column"]))
    if table.group_names:
        parts = (dataset[name].to_numpy() for name in _FIXED_EFFECTS)
        names, labels, effects = parts
        for name, part, effect in zip(names, pd.factorize(labels)[0], effects, strict=True):
            if not (group := _GROUP_EFFECT.search(name)):
                continue
            if "curve_point" in dataset:  # the same at each point
                own = dataset["trait"].to_numpy() == dataset["part_trait"].item(part)
                fitted[group[1]][own] = effect * dataset["curve_summed"].to_numpy()[own]
            else:
                fitted[group[1]][part] = effect
    # The base has no effect of its own, and is the first of the groups.
    first = min(map(natural_key, fitted), default="")
    if new := [n for n in table.group_names if n not in fitted and natural_key(n) > first]:
        notes.warn(
            f"{table.source}: the fit has no effect for the parent groups {listed(new)}, so they "
            "are taken to equal its founders."
        )
    return np.array([fitted[name] for name in (*table.group_names, "")])


def _warn_of_other_parents(
    dataset: xr.Dataset, table: PedigreeTable, rows: np.ndarray, notes: Notes
) -> None:
    """Names those of the fit whom the table gives a parent that they did not have there."""
    ours = np.flatnonzero(rows[: table.n_with_rows] >= 0)
    if not len(ours):
        return
    parents, fitted = table.ancestry.parents[ours], dataset["parent_rows"].to_numpy()[rows[ours]]
    is_same = (rows[parents][:, :, None] == fitted[:, None]).any(axis=2) & (rows[parents] >= 0)
    if len(others := table.names[ours[((parents >= 0) & ~is_same).any(axis=1)]]):
        notes.warn(
            f"{table.source}: {len(others):,} of the individuals are in the fit with other parents "
            f"({listed(others, 3)}), and keep their values from there. Rename them if they are new "
            "individuals, or fit again with the corrected pedigree."
        )
