"""Less weight on the leading principal components in the moment estimate of `auto`.

PEGS weighs each component by its variance, so in a population of a few families its estimate
rests on a few draws. With any fixed A, the expectation of (A Z_k'W M y_k)'u_l is still
tr(A Z_k'W M Z_k) times the covariance. Here A = I - V D V' levels the components V off where the
records determine them well, as REML would.
"""

from dataclasses import dataclass

import numpy as np

from mvgs_dask.engine.measuring import Measures
from mvgs_dask.markers.sample import Sample
from mvgs_dask.markers.sources import FactorMarkers, Source
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.model.terms import Incidence
from mvgs_dask.relationships.relationship import Relationship

_COMPONENTS = 32
# The samples depend on no option, so neither does the estimate.
_SAMPLED_LINES = 512
_ROUGH_GENOTYPES = 1e9  # only the scores' sums of squares count, in which rounding averages out
_LEVEL = 2.0  # a component with this share of the variance times the records is half weighted


@dataclass(frozen=True)
class Flattened:
    measures: Measures
    shares: np.ndarray  # each component's weight in the estimate


def flatten(
    measures: Measures, relationship: Relationship, sample: Sample, adjustment: Adjustment
) -> Flattened:
    """Changes `measures.adjusted` in place. THGS has weights of its own, and is left as it is."""
    design, source, lines = adjustment.design, sample.source, adjustment.design.tested
    # Components fit their own sample too well, so the weights are measured on another.
    first, second = (sample.redrawn(lines, _SAMPLED_LINES, seed) for seed in (0, 1))
    gram = second.gram()
    if measures.diagonals is None and design.n_columns > 1:
        values, vectors = (part[..., ::-1].astype(float) for part in first.components)
        count = min(_COMPONENTS, int((values > 1e-4 * values[0]).sum()) // 4)
        damping = 1 + values[: count + 1] / values.sum() * np.median(design.counts) / _LEVEL
        cut = np.sqrt((1 - damping[-1] / damping[:-1]) / values[:count])
        if count:
            directions = first.transposed(vectors[:, :count] * cut)  # V sqrt(D)
            sampled = second.values(directions)
            gram -= sampled.T @ sampled
            _deflate(measures.adjusted, directions)
            lost = _traces(_scores(relationship, source, directions), adjustment)
            measures = measures._replace(traces=np.maximum(measures.traces - lost, 0))
    shares = np.maximum(np.linalg.eigvalsh(gram), 1e-20)
    return Flattened(measures, shares / shares.sum())


def _deflate(adjusted: np.ndarray, directions: np.ndarray) -> None:
    along = directions.T.astype(adjusted.dtype) @ adjusted
    for start in range(0, len(adjusted), 2048):
        adjusted[start : start + 2048] -= directions[start : start + 2048] @ along


def _scores(relationship: Relationship, source: Source, directions: np.ndarray) -> np.ndarray:
    """Z V for all genotyped lines."""
    if not isinstance(source, FactorMarkers):
        assert relationship.markers is not None
        markers = relationship.markers
        large = markers.n_lines * markers.n_markers > _ROUGH_GENOTYPES
        return (markers.rough() if large else markers).multiply(directions)
    scores = np.zeros((relationship.n_levels, directions.shape[1]))
    scores[source.lines] = source.rows[:, : len(source.lines)].T @ directions
    return scores


def _traces(scores: np.ndarray, adjustment: Adjustment) -> np.ndarray:
    """tr(S'W M S) for each column."""
    return adjustment.sums_of_squares(Incidence(adjustment.design.line, len(scores)), scores)[0]
