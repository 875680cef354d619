"""The values of any crosses, from a fit of hybrids and the genotypes of the parents."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.design.names import NameIndex
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.relationships.crosses import (
    SIDES,
    GeneralAbility,
    Parentage,
    Pool,
    SpecificAbility,
    inbred_effects,
    specific_values,
)
from mvgs_dask.relationships.marker_candidates import ByMarkers
from mvgs_dask.relationships.relations import CandidateSource
from mvgs_storage.common.errors import InputError, Notes, logger, suggestion
from mvgs_storage.common.resources import parse_size, release_memory, require
from mvgs_storage.stores.phenotype_store import open_table
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.columns import Column, Table

_ROWS_AT_ONCE = 200_000
_ROW_BYTES = 4 * 2 + 2 * 4
_PASSING = 100e6  # bytes: tiles of relationships and of crosses, and the latter's text
_OTHER_GENOTYPE = 0.2  # from 1, of the regression of a parent's earlier calls on those given now


class CrossPredictions:
    """The wanted crosses of a fit. `frames` computes them a piece at a time."""

    def __init__(
        self,
        dataset: xr.Dataset,
        parents: Any,
        crosses: Any,
        *,
        memory: int | str | None = None,
        threads: int | None = None,
        **reading: Any,
    ) -> None:
        """`crosses` is "all", or a file or DataFrame with the columns female and male."""
        if "hybrid_parents" not in dataset:
            raise InputError(
                "--crosses needs a fit of hybrids, made with --female and --male. To rank crosses "
                "between the lines of this fit, use `mvgs cross`."
            )
        self._dataset, self._parentage = dataset, Parentage.stored(dataset)
        self.notes, cap = Notes(), None if memory is None else parse_size(memory)
        self._cap = cap
        is_all = isinstance(crosses, str) and crosses == "all"
        table = None if is_all else open_table(crosses, notes=self.notes, memory=cap)
        given = ByMarkers(dataset, CandidateSource(parents, self.notes, cap, threads, reading))
        # The fit's parents keep their numbers, and the others follow.
        known = pd.Index(self._parentage.names, object)
        names = known.append(pd.Index(given.lines, object).difference(known, sort=False))
        self._listed = None
        if table is None:
            self._sides = [np.unique(side) for side in self._parentage.of_hybrids]
            if len(others := names[len(known) :]):
                logger.info(
                    f"{len(others):,} genotyped lines ({listed(others, 3)}) have no side in the "
                    "fit. To cross them, list their crosses in a table for --crosses."
                )
        else:
            index = NameIndex(names)
            found = [self._parents_in(table, column, index) for column in self._columns(table)]
            self._sides, self._listed = zip(*found, strict=True)  # type: ignore[assignment]
        del table
        self._names = [names[side] for side in self._sides]
        n_wanted, size = sum(map(len, self._sides)), len(known)
        pools, rows = 4 * 8 * size**2, (4 + 4 * 8) * n_wanted * size
        abilities = 8 * dataset.sizes["column"] * (n_wanted + 8 * dataset.sizes["line"])
        require(pools + rows + abilities + _PASSING, cap, f"Crossing {n_wanted:,} parents")
        self._combine(*self._relate(given, names))
        release_memory()

    def __len__(self) -> int:
        females, males = self._sides
        return len(females) * len(males) if self._listed is None else len(self._listed[0])

    def table(self) -> pd.DataFrame:
        """All `frames` as one, with the warnings among its `attrs`."""
        n_rows = len(self) * self._dataset.sizes["column"]
        require(2 * _ROW_BYTES * n_rows + _PASSING, self._cap, f"A table of {n_rows:,} predictions")
        table = pd.concat(self.frames(), ignore_index=True)
        table.attrs["warnings"] = self.notes.warnings
        return table

    def frames(self) -> Iterator[pd.DataFrame]:
        """Rows of female, male, trait, env, gebv and genetic_value."""
        traits, envs = (pd.Categorical(self._dataset[name].to_numpy()) for name in ("trait", "env"))
        sides, size = [pd.Categorical(names, names) for names in self._names], len(traits)
        for tile in row_tiles(len(self), size, _ROWS_AT_ONCE):
            if self._listed is None:
                female, male = np.divmod(np.arange(tile.start, tile.stop), len(sides[1]))
            else:
                female, male = (side[tile] for side in self._listed)
            gebv, whole = self._values(female, male)
            column = np.tile(np.arange(size), len(female))
            table = {
                "female": sides[0][female.repeat(size)],
                "male": sides[1][male.repeat(size)],
                "trait": traits[column],
                "env": envs[column],
                "gebv": gebv.astype(np.float32).ravel(),
                "genetic_value": whole.astype(np.float32).ravel(),
            }
            yield pd.DataFrame(table, copy=False)

    def _columns(self, table: Table) -> list[Column]:
        """Those named female and male, or else as in the records of the fit."""
        if not table.n_rows:
            raise InputError(f"{table.name} lists no crosses.")
        options = json.loads(self._dataset.attrs["summary"])["options"]
        for names in SIDES, [options[side] for side in SIDES]:
            if len(columns := [column for name in names if (column := table.find(name))]) == 2:
                return columns
        raise InputError(
            f"{table.name} (--crosses) needs the columns 'female' and 'male'; it has "
            f"{listed(table.header, 12)}."
        )

    def _parents_in(
        self, table: Table, column: Column, index: NameIndex
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distinct parents of a column, and each row's among them."""
        labels = column.labels()
        positions = index.match(labels.categories, table.name, "parents", self.notes)
        if len(unknown := labels.categories[positions < 0]):
            row = int(np.argmax(positions[labels.codes] < 0))
            if not (name := labels[row]):
                raise InputError(f"{table.place(row)}: {column.name!r} is empty.")
            raise InputError(
                f"{table.place(row)}: the parent {name!r} is neither in the genotypes nor in the "
                f"fit ({len(unknown):,} such in {column.name!r}).{suggestion(name, index.names)}"
            )
        parents, codes = np.unique(positions, return_inverse=True)
        return parents, codes.astype(np.int32)[labels.codes]

    def _relate(self, given: ByMarkers, names: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The fit's parents and the wanted new ones: their numbers, and `Parentage.genomic`."""
        parentage, size = self._parentage, len(self._parentage.names)
        numbers = np.union1d(np.arange(size), np.concatenate(self._sides))
        genomic = np.pad(parentage.genomic, ((0, len(numbers) - size), (0, 0)))
        row_of = pd.Index(numbers).get_indexer(names.get_indexer(pd.Index(given.lines, object)))
        n_genotyped, changed = int(parentage.genotyped.sum()), []  # which come first
        for tile, (related,), (own,) in given.tiles(["additive"]):
            rows = row_of[tile]
            genomic[rows[rows >= size], :n_genotyped] = related[:, rows >= size].T
            again = np.flatnonzero((rows >= 0) & (rows < n_genotyped))
            apart = np.abs(related[rows[again], again] - own[again])
            changed += parentage.names[rows[again[apart > _OTHER_GENOTYPE * own[again]]]].tolist()
        if changed:
            self.notes.warn(
                f"{len(changed):,} parents ({listed(changed)}) have other genotypes than in the "
                "fit. The fit's were used; rename those that are other lines."
            )
        if len(late := parentage.names[row_of[(row_of >= n_genotyped) & (row_of < size)]]):
            self.notes.warn(
                f"{listed(late)} had no genotypes in the fit, so those given now are not used. "
                "Fit again to use them."
            )
        return numbers, genomic

    def _combine(self, numbers: np.ndarray, genomic: np.ndarray) -> None:
        """Each side's general abilities, and what the specific ones need."""
        parentage, terms = self._parentage, self._parentage.terms()
        genotyped = np.pad(
            parentage.genotyped, (0, len(numbers) - len(parentage.names)), constant_values=True
        )
        rows = [np.searchsorted(numbers, side) for side in self._sides]

        def related(pool: Pool, side: int) -> np.ndarray:
            return pool.related(genomic, rows[side], genotyped[rows[side]])

        size = self._dataset.sizes["column"]
        self._general = [np.zeros((len(side), size)) for side in rows]
        self._specific, self._inbred_effects = None, inbred_effects(self._dataset)
        informed = [np.zeros(len(side), bool) for side in rows]
        for term, values in zip(terms, self._dataset["cross_coefficients"].to_numpy(), strict=True):
            if isinstance(term, SpecificAbility):
                sides = [related(pool, side) for side, pool in enumerate(term.pools)]
                self._specific = sides, term.by_members(values)
                self._centre = term.product(values).mean(axis=0)
            elif isinstance(term, GeneralAbility):
                for side in term.pool.sides:
                    self._general[side] += related(term.pool, side) @ term.by_member(values)
                    informed[side] |= genotyped[rows[side]] & term.pool.has_markers
                    informed[side] |= np.isin(rows[side], term.pool.members)
        for side, (ours, theirs) in enumerate((parentage.of_hybrids, parentage.of_hybrids[::-1])):
            names, is_new = self._names[side], ~np.isin(rows[side], ours)
            if len(unknown := names[is_new & ~informed[side]]):
                raise InputError(
                    f"The fit says nothing of {listed(unknown)} as {SIDES[side]}: that takes "
                    f"records on this side, or genotypes of the parent and of two of the fit's "
                    f"{SIDES[side]}s."
                )
            if not parentage.is_diallel and len(
                other := names[is_new & np.isin(rows[side], theirs)]
            ):
                self.notes.warn(
                    f"{len(other):,} of the {SIDES[side]}s ({listed(other)}) were "
                    f"{SIDES[1 - side]}s in the fit, so their values come from the marker effects "
                    "of another pool. Are the columns swapped?"
                )

    def _values(self, female: np.ndarray, male: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Crosses x columns: the sum of the general abilities, and the whole genetic value."""
        gebv = self._general[0][female] + self._general[1][male]
        whole = gebv.copy()
        if self._specific is not None:
            whole += specific_values(*self._specific, female, male) - self._centre
        whole[self._sides[0][female] == self._sides[1][male]] += self._inbred_effects
        if "line_effects" in self._dataset:  # which only the fit's own hybrids have
            tested = pd.MultiIndex.from_arrays(self._parentage.of_hybrids)
            wanted = pd.MultiIndex.from_arrays([self._sides[0][female], self._sides[1][male]])
            rows = tested.get_indexer(wanted)
            whole[rows >= 0] = self._dataset["genetic_value"].load().to_numpy()[rows[rows >= 0]]
        return gebv, whole
