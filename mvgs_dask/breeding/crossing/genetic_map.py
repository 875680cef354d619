"""Where a model's markers lie on the chromosomes, and so how tightly neighbours are linked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.breeding.crossing.disequilibrium import Disequilibrium
from mvgs_dask.breeding.crossing.map_files import LEAST_CM, MOST_CM, plain_chromosomes, read_map
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed

ASSUMED_CM = 150  # of a chromosome, without a map
_LEAST_PLACED = 0.5
_FEW_UNLINKED = 0.05  # share of the markers; sd falls by about as much
_MOST_CHROMOSOMES = 60  # further sequences are scaffolds


@dataclass(frozen=True)
class Linkage:
    """Markers along the genome."""

    order: np.ndarray  # of the model's markers
    to_next: np.ndarray  # 1 - 2r between each marker in that order and the next; 0 if unlinked


def linkage_of(
    markers: pd.DataFrame,
    genetic_map: Any,
    notes: Notes,
    memory: int | None = None,
    population: Callable[[], Disequilibrium | None] = lambda: None,
) -> Linkage | None:
    """1 - 2r = exp(-2d) for markers d morgans apart (Haldane: crossovers do not interfere).

    `markers` has `id`, `chromosome`, `position` in base pairs and `centimorgans`. The places come
    from the table `genetic_map`, or else from those cM, or else from the base pairs. None if these
    place too few markers. The `population` is asked where the other markers belong.
    """
    chromosomes = plain_chromosomes(markers["chromosome"])
    physical = pd.DataFrame({"chromosome": chromosomes, "bases": markers["position"].to_numpy()})
    physical = physical[physical["chromosome"].notna() & (physical["bases"] > 0)]
    least = _LEAST_PLACED * len(markers)
    if genetic_map is not None:
        places, name = read_map(genetic_map, markers["id"], notes, memory)
        places = _between_neighbours(places, physical, notes)
        if len(places) < least:
            raise InputError(
                f"{name} places only {len(places):,} of the fit's {len(markers):,} markers, and at "
                f"least {_LEAST_PLACED:.0%} are needed. It lacks "
                f"{listed(markers['id'].drop(places.index))}."
            )
    elif len(places := _own_centimorgans(markers, chromosomes)) >= least:
        notes.inform("Linkage is taken from the genetic positions that came with the genotypes.")
        places = _between_neighbours(places, physical, notes)
    elif len(places := _from_base_pairs(physical)) >= least:
        notes.inform(
            f"Linkage is taken from the base pairs, with {ASSUMED_CM} cM for each of "
            f"{places['chromosome'].nunique():,} chromosomes."
        )
    else:
        return None
    if len(places) < len(markers):
        places = _beside_linked(places, markers["id"], population(), notes)
    places = places.reindex(range(len(markers)))
    chromosome = pd.factorize(places["chromosome"], sort=True)[0]
    centimorgans = places["cM"].fillna(0).to_numpy(float)
    order = np.lexsort((centimorgans, chromosome))
    linked = (np.diff(chromosome[order]) == 0) & (chromosome[order][1:] >= 0)
    distance = np.where(linked, np.diff(centimorgans[order]), np.inf)
    return Linkage(order, np.append(np.exp(-distance / 50), 0))


def _own_centimorgans(markers: pd.DataFrame, chromosomes: np.ndarray) -> pd.DataFrame:
    """PLINK's files may hold morgans there, and converters have put base pairs."""
    places = pd.DataFrame({"chromosome": chromosomes, "cM": markers["centimorgans"].to_numpy()})
    places = places.dropna()
    if (last := places["cM"].max()) > MOST_CM or last == places["cM"].min():
        return places[:0]
    return places.assign(cM=places["cM"] * (100 if last < LEAST_CM else 1))


def _from_base_pairs(physical: pd.DataFrame) -> pd.DataFrame:
    """Chromosomes of one length, with crossovers spread evenly."""
    largest = physical["chromosome"].value_counts().index[:_MOST_CHROMOSOMES]
    physical = physical[physical["chromosome"].isin(largest)]
    bases = physical.groupby("chromosome")["bases"]
    first, last = bases.transform("min"), bases.transform("max")
    share = (physical["bases"] - first) / np.maximum(last - first, 1)
    return physical.assign(cM=ASSUMED_CM * share)


def _between_neighbours(places: pd.DataFrame, physical: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """With the markers that the map lacks put between their mapped neighbours, by base pairs."""
    added = []
    for _, markers in physical.groupby("chromosome"):
        known = markers[["bases"]].join(places, how="inner").sort_values("bases")
        wanted = markers.loc[markers.index.difference(places.index), "bases"]
        if len(known) < 2 or wanted.empty:
            continue
        name = known["chromosome"].mode()[0]  # the map may number its chromosomes otherwise
        known = known[known["chromosome"] == name]
        between = np.interp(wanted, known["bases"], known["cM"])
        added.append(pd.DataFrame({"chromosome": name, "cM": between}, wanted.index))
    if added:
        notes.inform(
            f"{sum(map(len, added)):,} markers that the map lacks were put between their mapped "
            "neighbours, by base pairs."
        )
    return pd.concat([places, *added])


def _beside_linked(
    places: pd.DataFrame, ids: pd.Series, population: Disequilibrium | None, notes: Notes
) -> pd.DataFrame:
    """With each other marker at the place of one that the genotypes show it to be linked to."""
    placed = np.sort(places.index.to_numpy(int))
    absent = np.delete(np.arange(len(ids)), placed)
    if population is not None:
        neighbours = population.neighbours(absent, placed)
        if (found := neighbours >= 0).any():
            notes.inform(
                f"{found.sum():,} markers without a place were put beside those that they are "
                "most correlated with."
            )
            places = pd.concat([places, places.loc[neighbours[found]].set_axis(absent[found])])
            absent = absent[~found]
    if len(absent):
        is_doubtful = population is None or len(absent) > _FEW_UNLINKED * len(ids)
        (notes.warn if is_doubtful else notes.inform)(
            f"{len(absent):,} markers have no place in the map, and are taken to be unlinked: "
            f"{listed(ids.to_numpy()[absent])}."
        )
    return places
