"""New individuals for a model with a pedigree: by their parents, and by their markers if any."""

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.design.names import NameIndex
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.pedigree.reading import read_pedigree
from mvgs_dask.relationships.marker_candidates import ByMarkers
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_storage.common.errors import InputError
from mvgs_storage.stores.spill import read_rows
from mvgs_storage.tables.cell_text import listed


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
        names, parents = np.empty(0, object), np.empty((0, 2), np.int32)
        known = NameIndex(dataset["line"].to_numpy())
        if source is not None:
            table = read_pedigree(
                source, notes, given.memory, columns=columns, unknown=unknown, fitted=known
            )
            names, parents = table.names, table.ancestry.parents
        typed = np.empty(0, object) if self._markers is None else self._markers.lines
        self._typed = NameIndex(names).match(typed, "The genotypes", "individuals", notes)
        lacking = self._typed < 0
        self._typed[lacking] = len(names) + np.arange(lacking.sum())
        names = np.concatenate([names, typed[lacking]])
        self._rows = known.match(names, "The candidates", "individuals of the fit", notes)
        self._ancestry = Ancestry(parents).with_founders(int(lacking.sum()))
        wanted = np.setdiff1d(np.flatnonzero(self._rows < 0), self._typed)
        self._wanted = np.concatenate([self._typed, wanted])
        if not len(self._wanted):
            self._wanted = np.arange(len(names))
        self.lines = names[self._wanted]
        if len(alone := names[(self._rows < 0) & (self._ancestry.parents < 0).all(axis=1)]):
            notes.warn(
                f"{len(alone):,} of the candidates have no known parent ({listed(alone, 3)}), so "
                "what markers do not tell of them is taken from the founders. Give their parents "
                "with --pedigree."
            )

    def values(self) -> np.ndarray:
        """Candidates x columns."""
        dataset = self._dataset
        founder = dataset["founder_value"].to_numpy()
        own = np.full((len(self._rows), len(founder)), np.nan)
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
        size = self._dataset.sizes["column"]
        values = self._inherited("reliability", np.zeros(size), share=0.25)
        if self._markers is not None:
            rows = self._rows[self._typed]
            new = (rows < 0) | ~self._dataset["genotyped"].to_numpy()[rows]
            values[self._typed[new]] = np.nan
        return values[self._wanted].astype(np.float32)

    def _inherited(
        self, name: str, unknown: np.ndarray, own: np.ndarray | None = None, share: float = 0.5
    ) -> np.ndarray:
        """`own` where it is a number, else the model's value, else that from the parents."""
        values = np.full((len(self._rows) + 1, len(unknown)), np.nan)
        known = np.flatnonzero(self._rows >= 0)
        rows = np.unique(self._rows[known])
        found = read_rows(self._dataset[name], rows)
        values[known] = found[pd.Index(rows).get_indexer(self._rows[known])]
        if own is not None:
            np.copyto(values[:-1], own, where=~np.isnan(own))
        values[-1] = unknown
        for generation in members(self._ancestry.generation):
            new = generation[np.isnan(values[generation, 0])]
            values[new] = share * values[self._ancestry.parents[new]].sum(axis=1)
        return values[:-1]
