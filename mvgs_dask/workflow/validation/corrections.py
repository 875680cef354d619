"""Predictions lose to the fixed effects what the records that score them have lost.

A record is scored as its deviation from the least-squares fit of the fixed effects. That fit takes
genetic differences too: those between generations go with the contemporary groups, and those of
families with their blocks. So the fold's predictions of all the column's records get the same fit,
and are scored as deviations from it. Best linear predictions then have a slope of 1.
"""

import numpy as np
import pandas as pd

from mvgs_dask.design.building import build_design
from mvgs_dask.design.usable_records import Records
from mvgs_dask.design.weights import tempered
from mvgs_dask.linalg.sparse_equations import unexplained
from mvgs_dask.relationships.pedigree_based import pedigree_of
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.workflow.pedigree_inputs import without_shares
from mvgs_storage.common.errors import Notes


def as_scored(records: Records, relationships: tuple[Relationship, ...]) -> Records:
    """Parent groups are part of breeding values, so nothing is corrected for them."""
    pedigree = pedigree_of(relationships)
    return records if pedigree is None else without_shares(records, pedigree.effect_names)


def fixed_parts(scored: Records, predicted: np.ndarray) -> np.ndarray:
    """X b - mean(X b), with b fitted within each column to each of several sets of predictions.

    Both arrays are sets x records x traits. A column without predictions gets NaN.
    """
    design, parts = build_design(scored, Notes(silent=True)), np.zeros_like(predicted)
    for column, trait in enumerate(pd.Index(scored.traits).get_indexer(design.traits)):
        rows = design.record[design.span(column)]
        values = predicted[:, rows, trait].T
        if np.isnan(values).any():
            parts[:, rows, trait] = np.nan
            continue
        weights = tempered(design.weight[design.span(column)])
        fitted = values - unexplained(design.fixed_matrix(column), weights, values)
        parts[:, rows, trait] = (fitted - np.average(fitted, 0, weights)).T
    return parts
