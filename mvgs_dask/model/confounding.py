"""How much of what the markers could explain goes to the fixed effects."""

from typing import Any

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.linalg.tiles import TILE, row_tiles
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed

_MUCH = 0.2


def absorbed_shares(model: MixedModel) -> np.ndarray:
    """How much of the marker variance the fixed effects take, per column.

    It is the larger of two shares: of the markers' own variance, and of the trait variance that
    they explain. The second is the excess of |Z'W M y|^2 over chance, with and without them.
    """
    design, term = model.design, model.terms[0]
    adjustment, markers = Adjustment(design), term.relationship.markers
    assert markers is not None

    def excess(values: np.ndarray, traces: np.ndarray, rank: Any) -> tuple[np.ndarray, np.ndarray]:
        """The excess, and the chance level."""
        sums = model.sums(term, design.weight * values, np.float32)
        tiles = (sums[:, at].toarray() for at in row_tiles(sums.shape[1], sums.shape[0], 16 * TILE))
        squares = [np.square(markers.transpose_multiply(own)).sum(axis=0) for own in tiles]
        chance = traces * design.by_column(design.weight * values**2) / (design.counts - rank)
        return np.concatenate(squares) / markers.total_variance - chance, chance

    left, whole = adjustment.sampled_traces(term)
    means = design.by_column(design.weight * design.value) / adjustment.total_weights
    before, chance = excess(design.value - np.repeat(means, design.counts), whole, 1)
    after = np.maximum(excess(adjustment.values, left, adjustment.ranks)[0], 0)
    # A loss smaller than the chance level itself could be noise.
    lost = np.where(before - after > chance, 1 - after / np.maximum(before, 1e-30), 0)
    return np.maximum(lost, 1 - left / np.maximum(whole, 1e-30))


def warn_of_absorption(shares: np.ndarray, design: Design, notes: Notes) -> None:
    if (much := shares > _MUCH).any():
        labels = np.array(design.labels, object)[much]
        notes.warn(
            f"The fixed effects absorb up to {shares.max():.0%} of the marker variance in "
            f"{listed(labels)}: their levels hold different families or groups of lines. Genetic "
            "differences between the levels do not inform the breeding values. If you want them "
            "to, give that term to --random."
        )
