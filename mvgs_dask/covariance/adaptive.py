"""The `auto` covariance of PEGS and THGS: keep what stands out of the noise, shrink the rest.

The moment estimate gives each principal component of the markers a share w of its weight.
So its noise is that of a weighted sample covariance, whose largest eigenvalue follows
from w and K. The rule is a continuous function of the estimate: it runs inside the one fit, and a
resumed fit repeats it exactly.
"""

import numpy as np
from scipy import linalg

from mvgs_dask.covariance.bending import bend, correlations
from mvgs_dask.covariance.compound import CompoundSymmetry
from mvgs_dask.covariance.link_strength import trait_and_env
from mvgs_dask.covariance.simple import Unstructured
from mvgs_dask.covariance.weak_links import WeakLinks
from mvgs_dask.design.design import Design
from mvgs_dask.linalg.roots import in_quick_precision, quick_eigh

_PRIOR_RECORDS = 20  # a column with this many records goes half way to its trait's average
_RAMP = (1.0, 1.6)  # multiples of the noise's edge, between which a factor comes in
_POWER = 6  # the share of the rest falls as (1 + K sum(w^2)) to this power
_LEAST_SPECIFIC = 0.02
_LEAST_OF_MEAN = 0.3  # a column's least specific variance, as a share of the mean one
_LEAST_LEVEL = 0.15  # noise in the loadings remains when the specific variance is gone
_MOST_LOST = 0.3  # of a variance, with its loadings in one sweep
_ROUNDS = 30
_LEAST_REST = 0.01
_NEAR_SINGULAR = (0, 0.15), (0.5, 1)  # the least eigenvalue, and the part of that share that stays
# The specific variance is balanced where many environments add up, but never all the way to zero.
_ENVIRONMENTS_RAMP, _SPECIFIC_RAMP = (5, 15), (0.05, 0.25)


class Adaptive(Unstructured):
    """Any covariance can come of it, so only the projection differs from the unstructured one.

    `shares` are those of the principal components in a sample of the lines with records.
    """

    name = "auto"

    def __init__(self, design: Design, shares: np.ndarray, links: WeakLinks) -> None:
        size = design.n_columns
        super().__init__(size)
        trait, env = trait_and_env(design)
        self._links = links
        self._trait, self._same_env = trait, env[:, None] == env
        self._compound = CompoundSymmetry(trait, env)
        self._peers = trait[:, None] == trait
        self._own = design.counts / (design.counts + _PRIOR_RECORDS)
        n_lines = len(design.tested)
        self._noise = max(shares @ shares - 1 / len(shares), 0) + 1 / n_lines
        self._edge = noise_edge(shares, max(size - 1, 1))
        self._rest_share = (1 + (size - 1) * self._noise) ** -_POWER
        # Relatives within a column tell its genetic from its residual variance: about n sum(w^2).
        pushback = design.counts.mean() * self._noise
        self._balancing = np.interp(env.max() + 1, _ENVIRONMENTS_RAMP, (0, 1)) / (1 + pushback**2)
        self._n_factors = 0

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        average = self._compound.trait_means(moment.diagonal(), counts)
        variances = average + self._own * (moment.diagonal() - average)
        raw, deviations = correlations(moment + np.diag(variances - moment.diagonal()))
        correlation, compound = self._toward_compound(raw, counts)
        evened = self._evened(correlation, compound, variances, counts)
        result, lost = self._factors(evened, raw - evened, counts)
        result = _with_specific_variance(result)
        result += self._compound.pattern(evened - result, counts)
        result += self._rest_kept(correlation) * (correlation - result)
        np.fill_diagonal(result, 1)
        # Left in place, what the loadings lost would pile up as specific variance, sweep by sweep.
        result -= (1 - self._rest_share) * np.clip(lost, -_MOST_LOST, _MOST_LOST) * self._same_env
        result, rescaled = correlations(result)
        deviations *= rescaled
        shrunk = self._links.swept(result) * np.outer(deviations, deviations)
        return bend(self._balanced(shrunk, moment, counts))[0]

    def drawn_together(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        raw, deviations = correlations(moment)
        return self._toward_compound(raw, counts)[0] * np.outer(deviations, deviations)

    def warnings(self) -> list[str]:
        return self._links.warnings()

    def describe(self) -> str:
        if self.size == 1:
            return "auto: one variance"
        if self._rest_share > 0.5:
            return "auto: a correlation for each pair, drawn toward their average"
        factors = f"{self._n_factors} factor{'' if self._n_factors == 1 else 's'}"
        return f"auto: a common correlation and {factors}"

    def _toward_compound(self, raw: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Correlations of few records drawn toward their traits' averages; and those averages."""
        compound = self._compound.pattern(raw, counts)
        return compound + np.sqrt(np.outer(self._own, self._own)) * (raw - compound), compound

    def _rest_kept(self, correlation: np.ndarray) -> float:
        """Less near a singular estimate, whose weakest direction would keep turning round."""
        if self._rest_share < _LEAST_REST:
            return self._rest_share
        least = np.linalg.eigvalsh(correlation)[0]
        return self._rest_share * float(np.interp(least, *_NEAR_SINGULAR))

    def _balanced(self, shrunk: np.ndarray, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """S = shrunk + c (its part within environments), with tr(shrunk^-1 (moment - S)) = 0.

        A sweep gives moment = S + (D S + S D) / 2, with D the score. Shrinking leaves part of D
        unmet, in step with S, so matching the diagonal would add up K small excesses as specific
        variance. Among unrelated lines little pushes back, and h2 runs away. This c asks instead
        that tr D = 0, the equation of the specific variance itself.
        """
        if not self._balancing:
            return shrunk
        specific = bend(shrunk * self._same_env)[0]
        pair = map(in_quick_precision, (shrunk, specific))
        least = linalg.eigvalsh(*pair, subset_by_index=(0, 0), check_finite=False)[0]
        share = self._balancing * np.interp(least, _SPECIFIC_RAMP, (0, 1))
        if not share:
            return shrunk
        weights = linalg.inv(shrunk, check_finite=False) * (counts[:, None] + counts)
        shift = np.vdot(weights, moment - shrunk) / np.vdot(weights, specific)
        return shrunk + share * max(shift, -least / 2) * specific

    def _evened(
        self,
        correlation: np.ndarray,
        compound: np.ndarray,
        variances: np.ndarray,
        counts: np.ndarray,
    ) -> np.ndarray:
        """James-Stein shrinkage of how far each column's mean correlation is from its trait's."""
        n_peers = self._peers.sum(axis=1)
        departure = ((correlation - compound) * self._peers).sum(axis=1) / np.maximum(
            n_peers - 2, 1
        )
        shared = ((compound * self._peers).sum(axis=1) - 1) / np.maximum(n_peers - 1, 1)
        shared, genetic = np.clip(shared, 0.01, 0.99), np.clip(variances, 0.05, 0.95)
        noise = shared * ((1 - shared) * self._noise + (1 - genetic) / (4 * genetic * counts))
        spread = np.maximum(self._peers @ (departure**2 - noise) / n_peers, 0)
        cut = departure * noise / (noise + spread) * (n_peers > 3)
        return correlation - (cut[:, None] + cut) * self._peers * ~self._same_env

    def _factors(
        self, correlation: np.ndarray, removed: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The part along the eigenvectors that stand out of the noise.

        And, to first order, how much larger it would be with what shrinking has `removed`.
        """
        colour = None
        if self._trait.max() > 0:  # the traits' own correlations within environments are no factors
            within, between = self._compound.averages(correlation, counts)
            specific = (within - between)[np.ix_(self._trait, self._trait)] * self._same_env
            values, vectors = np.linalg.eigh(specific)
            roots = np.sqrt(np.maximum(values, 2 * _LEAST_SPECIFIC))
            colour, whiten = vectors * roots, vectors / roots
            correlation, removed = (whiten.T @ m @ whiten for m in (correlation, removed))
        values, vectors = quick_eigh(correlation)
        level = values[: max(self.size - self._trait.max() - 1, 1)].mean()
        for _ in range(_ROUNDS):
            # Noise also reaches down, and so shows its size where the theory falls short.
            edge = max(self._edge * max(level, _LEAST_LEVEL), -2 * values[0])
            share = np.interp((values - level) / edge, _RAMP, (0, 1))
            level = np.average(values, weights=1 - share + 1e-9)
        self._n_factors = int((share > 0.5).sum())
        values, vectors, share = (part[..., share > 0] for part in (values, vectors, share))
        moved = removed @ vectors
        moved -= vectors * share @ (vectors.T @ moved) / 2
        if colour is not None:
            vectors, moved = colour @ vectors, colour @ moved
        lost = vectors * share @ moved.T
        return vectors * (share * (values - level)) @ vectors.T, lost + lost.T


def _with_specific_variance(common: np.ndarray) -> np.ndarray:
    """Loadings that leave a column nothing of its own (a Heywood case) have no resting point."""
    explained = np.maximum(common.diagonal(), 1e-9)
    most = 1 - _LEAST_OF_MEAN * max(1 - explained.mean(), 0)
    scale = np.sqrt(np.minimum(most / explained, 1))
    return np.asarray(common * np.outer(scale, scale))


def noise_edge(shares: np.ndarray, size: int) -> float:
    """The largest eigenvalue of sum(w z z') - I for standard normal z of this size.

    That is the least value of the inverse Stieltjes transform.
    """
    points = np.linspace(0.005, 0.995, 199)[:, None] / (size * shares.max())
    return float((1 / points[:, 0] + (shares / (1 - size * shares * points)).sum(axis=1)).min() - 1)
