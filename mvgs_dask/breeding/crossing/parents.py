"""The parents' dosages and phases at a model's markers, read in the order of the genome."""

import os
from collections.abc import Iterator
from functools import cached_property
from glob import glob
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.breeding.crossing.disequilibrium import LEAST_LINES, MOST_LINES, Disequilibrium
from mvgs_dask.prediction.candidates import Candidates
from mvgs_dask.relationships.kept_calls import KeptCalls
from mvgs_dask.relationships.relations import CandidateSource
from mvgs_dask.relationships.smaller_panels import Panels
from mvgs_dask.relationships.stored_markers import (
    marker_panel,
    model_markers,
    reference_rows,
    training_variables,
)
from mvgs_storage.common.errors import Notes
from mvgs_storage.importing.genotype_import import open_candidates
from mvgs_storage.readers.phases import may_be_phased, phased_records
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.stores.encoding import convert, dtype_of, row_bytes, width_of

BLOCK_MARKERS = 256
_SAMPLED_MARKERS = 1024
# Of the heterozygosity under random mating. F2 plants of several families have about half.
_OUTBRED = 0.4
_MOSTLY_PHASED = 0.7  # share of a parent's heterozygous calls
_SITE = ["chromosome", "position", "counted_allele", "other_allele"]


class Parents:
    """Genotypes matched to a model's markers by name and allele.

    Attributes
    ----------
    names
        All of the file's, until `keep`.
    markers
        The model's.
    """

    def __init__(self, model: xr.Dataset, source: Any, notes: Notes, **reading: Any) -> None:
        self._model, self._source, self._notes, self._reading = model, source, notes, reading
        self.markers, coding = marker_panel(model)
        self.ploidy = coding.ploidy
        self._store, self._aligned = open_candidates(
            source, self.markers, coding, notes=notes, **reading
        )
        self.names = self._store.lines
        self._lines = np.arange(len(self.names))

    def keep(self, lines: np.ndarray) -> None:
        """Go on with these of the file's lines only."""
        self._lines, self.names = lines, self._store.lines[lines]
        self._heterozygous, self.outbred = self._heterozygosity()

    @property
    def genotyped(self) -> np.ndarray:
        """Which of the model's markers the parents' file has."""
        return self._aligned.source >= 0

    @property
    def placed_markers(self) -> pd.DataFrame:
        """`markers`, with the places that the parents' file gives where it has more of them."""
        theirs = self._store.markers.reset_index(drop=True).reindex(self._aligned.source)
        theirs = theirs.fillna({"chromosome": "", "position": -1}).reset_index(drop=True)

        def n_places(markers: pd.DataFrame) -> tuple[int, int]:
            return markers["centimorgans"].notna().sum(), (markers["position"] > 0).sum()

        return max(self.markers, theirs.assign(id=self.markers["id"]), key=n_places)

    @property
    def reading_bytes(self) -> int:
        """The least memory in which `blocks`, `population` and `phases` work."""
        store, model = self._store, self._model
        encoded = row_bytes(store.encoding, store.n_lines)
        chunk, decoded = 3 * store.chunk_markers * encoded, 5 * BLOCK_MARKERS * store.n_lines
        kept = [name for name in ("reference_calls", "training_calls") if name in model]
        sample = store.n_markers * row_bytes(store.encoding, min(store.n_lines, MOST_LINES))
        population = model[kept[0]].nbytes if kept else 2 * sample
        phases = len(self.markers) * len(self.names) * bool(self._phased_files)
        return chunk + BLOCK_MARKERS * encoded + decoded + population + phases

    def blocks(self, order: np.ndarray, spare_bytes: float) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of `order`, with their dosages: markers x parents, NaN where there is no call.

        A store keeps its markers shuffled, so it is read once for each `spare_bytes` of calls.
        """
        store, aligned = self._store, self._aligned
        block_bytes = BLOCK_MARKERS * row_bytes(store.encoding, store.n_lines)
        step = BLOCK_MARKERS * (1 + int(max(spare_bytes, 0) // block_bytes))
        shape = min(step, len(order)), width_of(store.encoding, store.n_lines)
        rows = np.zeros(shape, dtype_of(store.encoding))
        for first in range(0, len(order), step):
            markers = order[first : first + step]
            chunk_of, row_of = np.divmod(aligned.source[markers], store.chunk_markers)
            for chunk in np.unique(chunk_of[chunk_of >= 0]).tolist():
                own = np.flatnonzero(chunk_of == chunk)
                rows[own] = store.read_encoded(chunk, 0, store.n_lines)[row_of[own]]
            for start in range(0, len(markers), BLOCK_MARKERS):
                run = markers[start : start + BLOCK_MARKERS]
                calls = convert(rows[start:][: len(run)], store.encoding, "float", store.n_lines)
                dosages = calls[:, self._lines] * aligned.scale[run, None]
                dosages += aligned.offset[run, None]
                dosages[aligned.source[run] < 0] = np.nan
                yield slice(first + start, first + start + len(run)), dosages

    def carried(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects on each panel (markers x sums x panels); each parent's panel and weight."""
        limits = self._reading.get("memory"), self._reading.get("threads")
        panels = Panels(self._model, self._store, self._aligned, self._notes, *limits)
        used, panel = np.unique(panels.of_line[self._lines], return_inverse=True)
        by_panel = np.dstack([panels.carried(effects, int(own)) for own in used])
        return by_panel, panel, panels.weight[self._lines]

    def breeding_values(self) -> np.ndarray:
        """Parents x columns, over all genetic terms, as `predict` gives them."""
        reading = {k: v for k, v in self._reading.items() if k in ("min_overlap", "same_alleles")}
        limits = self._reading.get("memory"), self._reading.get("threads")
        given = CandidateSource(self._store, Notes(silent=True), *limits, reading)
        return Candidates(self._model, given, 0).values()["gebv"].to_numpy()[self._lines]

    @cached_property
    def population(self) -> Disequilibrium | None:
        """Of the lines whose calls the model keeps, or else of the file's; None if too few."""
        reference = KeptCalls.reference(self._model)
        if reference is not None and reference.n_lines >= LEAST_LINES:
            return Disequilibrium(reference.dosages, len(self.markers))
        store, aligned = self._store, self._aligned
        if store.n_lines < LEAST_LINES:
            return None
        lines, varying = reference_rows(store.n_lines, MOST_LINES), model_markers(store)
        calls = training_variables(store, lines)["training_calls"].to_numpy()
        rows = pd.Index(varying).get_indexer(aligned.source)
        scale = (aligned.scale * (rows >= 0)).astype(np.float32)

        def dosages(markers: np.ndarray) -> np.ndarray:
            own = convert(calls[rows[markers]], store.encoding, "float", len(lines))
            return own * scale[markers, None]

        return Disequilibrium(dosages, len(self.markers)) if len(varying) else None

    def phases(self) -> np.ndarray | None:
        """Markers x parents: 1 or -1 by the homologue that has the counted allele, 0 if unknown.

        None unless a VCF or BCF file phases most heterozygous calls of some parent.
        """
        phases, rows = None, None
        for path in self._phased_files:
            columns = None
            options = ReadOptions(field="GT", known_lines=frozenset(self._store.lines))
            for lines, (marker, signs) in phased_records(path, options):
                if phases is None or rows is None:
                    phases = np.zeros((len(self.markers), len(self.names)), np.int8)
                    rows = self._rows_of_sites()
                if columns is None:  # a line that was genotyped twice has two phases
                    once = pd.Series(range(len(lines)), lines)[~pd.Index(lines).duplicated(False)]
                    columns = once.reindex(self.names, fill_value=-1).to_numpy()
                if (row := rows.get(marker[1:5])) is not None:
                    phases[row] = signs[columns] * (columns >= 0)
        if phases is None:
            return None
        phases *= np.sign(self._aligned.scale).astype(np.int8)[:, None]
        phased = np.array([np.count_nonzero(own) for own in phases.T]) / self.genotyped.sum()
        phases *= phased > _MOSTLY_PHASED * self._heterozygous
        return phases if phases.any() else None

    @property
    def _phased_files(self) -> list[str]:
        """Those that may hold a phase that matters."""
        if self.ploidy != 2 or not self.outbred.any():
            return []
        given = self._source if isinstance(self._source, list | tuple) else [self._source]
        names = [os.fspath(name) for name in given if isinstance(name, str | os.PathLike)]
        files = [
            file for name in names for file in ([name] if os.path.exists(name) else glob(name))
        ]
        return [file for file in files if may_be_phased(file)]

    def _rows_of_sites(self) -> dict[tuple, int]:
        """The model's marker for each place and pair of alleles that the file has once."""
        found = np.flatnonzero(self.genotyped)
        sites = self._store.markers[_SITE].iloc[self._aligned.source[found]]
        once = ~sites.duplicated(keep=False).to_numpy()
        return dict(zip(sites[once].itertuples(False, None), found[once].tolist(), strict=True))

    def _heterozygosity(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parent's share of heterozygous calls, and whether it is outbred.

        A store's first markers are a random sample.
        """
        size = len(self.names)
        if self.ploidy != 2:  # lines coded 0/1 are inbred
            return np.zeros(size), np.full(size, self.ploidy > 2)
        found = np.flatnonzero(self.genotyped)
        sample = found[np.argsort(self._aligned.source[found])[:_SAMPLED_MARKERS]]
        means = self.markers["mean"].to_numpy()[sample]
        observed, expected = np.zeros((2, size))
        for run, dosages in self.blocks(sample, 0):
            observed += (np.abs(dosages - 1) < 0.25).sum(axis=0)
            expected += means[run] * (1 - means[run] / 2) @ ~np.isnan(dosages)
        return observed / len(sample), observed > _OUTBRED * expected
