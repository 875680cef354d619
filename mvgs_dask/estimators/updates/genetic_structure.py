"""The covariance structure of a genetic term, with all that `auto` must first measure."""

import numpy as np

from mvgs_dask.covariance.adaptive import Adaptive
from mvgs_dask.covariance.by_name import Structure, structure_for
from mvgs_dask.covariance.link_strength import Kinship
from mvgs_dask.covariance.weak_links import WeakLinks
from mvgs_dask.design.design import Design
from mvgs_dask.engine.measuring import Measures
from mvgs_dask.estimators.updates.levelling import flatten
from mvgs_dask.markers.sample import Sample
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.relationships.relationship import Relationship


def genetic_structure(
    name: str,
    relationship: Relationship,
    sample: Sample,
    adjustment: Adjustment,
    measures: Measures,
) -> tuple[Structure, Measures]:
    """The structure `name`, and the measures from which to form the moments that it projects.

    `auto` reweighs the measures, partly in place.
    """
    design = adjustment.design
    if name != "auto":
        return structure_for(name, design.traits, design.envs, design.scale), measures
    flattened = flatten(measures, relationship, sample, adjustment)
    return Adaptive(design, flattened.shares, weak_links(design, relationship)), flattened.measures


def weak_links(design: Design, relationship: Relationship) -> WeakLinks:
    """The links between the design's environments under this relationship."""
    return WeakLinks(design, kinship_of(relationship))


def kinship_of(relationship: Relationship) -> Kinship | None:
    """The relationship as the links are measured with it; None for unrelated lines."""
    if relationship.name == "identity":
        return None
    return lambda lines: relationship.matrix(lines, np.float32) / relationship.mean_diagonal
