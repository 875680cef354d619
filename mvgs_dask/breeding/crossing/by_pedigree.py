"""What a pedigree says of matings: their inbreeding, and the progeny of ungenotyped parents.

A parent with inbreeding F has gametes of variance (1 - F) / 4, in units of the genetic variance.
Doubled haploids add 1 - f, where f is the parents' coancestry.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from mvgs_dask.breeding.crossing.parent_lists import Offer
from mvgs_dask.breeding.crossing.progeny import Progeny
from mvgs_dask.pedigree.ancestry import Ancestry
from mvgs_dask.relationships.pedigree_based import Pedigree
from mvgs_storage.stores.spill import read_rows


def with_pedigree(
    model: xr.Dataset,
    offer: Offer,
    firsts: np.ndarray,
    weights: np.ndarray,
    genotyped: Progeny | None,
    doubled: bool,
) -> Progeny:
    """Of all parents, given that of the genotyped, who come first. `weights`: columns x sums."""
    rows, n_genotyped = offer.rows, np.count_nonzero(offer.lines >= 0)
    inbreeding = model["inbreeding"].to_numpy().astype(np.float64)
    ancestry = Ancestry(model["parent_rows"].to_numpy(), inbreeding)
    coancestry, is_known = np.zeros((len(firsts), len(rows))), rows >= 0
    if is_known[firsts].any():
        kept, ancestry = ancestry.with_ancestors(rows[is_known])
        place = np.searchsorted(kept, rows)
        between = Pedigree(ancestry).between(place[firsts[is_known[firsts]]], place[is_known])
        coancestry[np.ix_(is_known[firsts], is_known)] = between / 2
    gametes = (1 - np.append(inbreeding, 0)[rows, None]) / 4
    order = np.argsort(others := rows[n_genotyped:])
    value = (read_rows(model["gebv"], others[order]) @ weights)[np.argsort(order)]
    if genotyped is None:
        covariance = np.nan_to_num(model["genetic_covariance"].to_numpy())
        variances = np.einsum("cs,cd,ds->s", weights, covariance, weights)
        shared = [(1 - coancestry) * variance for variance in variances] if doubled else []
        return Progeny(value, gametes * variances, shared, firsts, coancestry, coancestry)
    # Markers say what the pedigree cannot: how genotyped parents from outside it are related.
    outside = ~(is_known[firsts, None] & is_known)
    own_firsts = len(genotyped.firsts)
    among = np.s_[:own_firsts, :n_genotyped]
    np.copyto(coancestry[among], genotyped.coancestry, where=outside[among])
    if not len(others):
        return replace(genotyped, inbreeding=coancestry)
    # The others' spread is to be comparable, so it is what markers would predict on average.
    variances = genotyped.own.sum(axis=0) / gametes[:n_genotyped].sum()
    own = np.vstack([genotyped.own, gametes[n_genotyped:] * variances])
    return Progeny(np.vstack([genotyped.value, value]), own, [], firsts, coancestry, coancestry)
