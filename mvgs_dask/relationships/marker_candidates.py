"""How new lines relate to a model's training lines, by their markers."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np
import xarray as xr

from mvgs_dask.relationships import kernel_functions
from mvgs_dask.relationships.kept_calls import KeptCalls
from mvgs_dask.relationships.relations import CandidateSource, Relations, Tile
from mvgs_dask.relationships.smaller_panels import Panels
from mvgs_dask.relationships.stored_markers import marker_panel
from mvgs_storage.importing.genotype_import import open_candidates

_TILE = 2_000_000  # elements of a relationship matrix


class ByMarkers(Relations):
    """A few missing calls take the training mean; `Panels` makes up for more."""

    def __init__(self, dataset: xr.Dataset, given: CandidateSource) -> None:
        source, notes, memory, threads, reading = given
        self._dataset = dataset
        if "training_line" in dataset:
            self.training = dataset["training_line"].to_numpy()
        self._store, self._aligned = store, aligned = open_candidates(
            source, *marker_panel(dataset), memory=memory, threads=threads, notes=notes, **reading
        )
        self.lines, self.counts = store.lines, aligned.counts
        self._panels = Panels(dataset, store, aligned, notes, memory, threads)
        self._to_training: dict[tuple[int, str], np.ndarray] = {}
        found = aligned.source[aligned.source >= 0]
        if missing := int(store.markers["missing"].to_numpy()[found].sum()):
            notes.inform(f"{missing / len(found) / len(self.lines):.2%} of the calls are missing.")

    def additive(self, effects: np.ndarray) -> np.ndarray:
        return self._panels.values(effects)

    def resolved(self) -> np.ndarray:
        return self._panels.resolved()

    def among(self, names: list[str]) -> list[np.ndarray]:
        inner = {kind: self._training.gram(kind) for kind in _kinds(names)}
        return [
            self._related(name, inner[_kind(name)], inner[_kind(name)].diagonal())[0]
            for name in names
        ]

    def tiles(self, names: list[str]) -> Iterator[Tile]:
        """With absent markers, the relationships are those expected at all markers."""
        observed = {kind: self._panels.observed(kind) for kind in _kinds(names)}
        step = int(np.clip(_TILE // len(self.training), 64, 4096))
        for start in range(0, len(self.lines), step):
            tile = slice(start, min(start + step, len(self.lines)))
            inner, norms = self._products(tile, _kinds(names))
            pairs = [
                self._related(name, inner[kind], norms[kind] / observed[kind][tile])
                for name, kind in zip(names, map(_kind, names), strict=True)
            ]
            yield tile, [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def _products(
        self, tile: slice, kinds: list[str]
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """By kind of code: the lines' products with the training lines, and with themselves."""
        panels, training, size = self._panels, self._training, tile.stop - tile.start
        of_line = panels.of_line[tile]
        carried = [panel for panel in np.unique(of_line).tolist() if panels.is_carried(panel)]
        inner = {kind: np.zeros((training.n_lines, size), np.float32) for kind in kinds}
        norms = {kind: np.zeros(size) for kind in kinds}
        reference = panels.reference if carried else None
        n_reference = reference.n_lines if reference else 0
        with_reference = {kind: np.zeros((n_reference, size), np.float32) for kind in kinds}
        for markers, dosages in self._dosages(tile):
            for kind in kinds:
                codes, means = training.codes(kind, markers)
                theirs = kernel_functions.centre(training.coded(kind, dosages), means)
                theirs *= panels.weight[tile]
                inner[kind] += codes.T @ theirs
                norms[kind] += np.einsum("ml,ml->l", theirs, theirs)
                if reference:
                    with_reference[kind] += reference.codes(kind, markers)[0].T @ theirs
        for key in product(carried, kinds):
            own, kind, regression = of_line == key[0], key[1], panels.regression(*key)
            if key not in self._to_training:
                self._to_training[key] = regression.to_lines(training)
            inner[kind][:, own] *= 1 + regression.stretch
            inner[kind][:, own] += self._to_training[key] @ with_reference[kind][:, own]
        return inner, norms

    def _dosages(self, tile: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the model's markers, and their dosages; NaN where a line's panel has none."""
        store, aligned, panels = self._store, self._aligned, self._panels
        chunk_of, row_of = np.divmod(aligned.source, store.chunk_markers)
        for chunk in np.unique(chunk_of[chunk_of >= 0]).tolist():
            markers = np.flatnonzero(chunk_of == chunk)
            dosages = store.read_dosages(chunk, tile.start, tile.stop)[row_of[markers]]
            dosages *= aligned.scale[markers, None]
            dosages += aligned.offset[markers, None]
            for panel, absent in enumerate(panels.absent[1:], 1):
                dosages[np.ix_(absent[markers], panels.of_line[tile] == panel)] = np.nan
            yield markers, dosages

    def _related(
        self, name: str, inner: np.ndarray, norms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        dataset, inner = self._dataset, inner.astype(np.float64)
        if name == "additive":
            total = float(dataset["marker_variance"].sum())
            return inner / total, norms / total
        own = self._training_norms[_kind(name)]
        unit = own.mean()
        kernel = kernel_functions.similarity(name, inner / unit, own[:, None] / unit, norms / unit)
        diagonal = kernel_functions.similarity(name, norms / unit, norms / unit, norms / unit)
        at = dataset["kernel_name"].to_numpy().tolist().index(name)
        ours, scale = dataset["kernel_mean"].to_numpy()[at], float(dataset["kernel_scale"][at])
        theirs = kernel.mean(axis=0)
        kernel -= ours[:, None] + theirs - ours.mean()
        return kernel / scale, (diagonal - 2 * theirs + ours.mean()) / scale

    @cached_property
    def _training(self) -> KeptCalls:
        return KeptCalls.training(self._dataset)

    @cached_property
    def _training_norms(self) -> dict[str, np.ndarray]:
        kinds = _kinds(self._dataset["kernel_name"].to_numpy().tolist())
        norms = {kind: np.zeros(len(self.training)) for kind in kinds}
        for kind, total in norms.items():
            for _, codes in self._training.runs(kind):
                total += np.square(codes).sum(axis=0)
        return norms


def _kind(name: str) -> str:
    return "dominance" if name == "dominance" else "dosage"


def _kinds(names: list[str]) -> list[str]:
    return sorted(set(map(_kind, names)))
