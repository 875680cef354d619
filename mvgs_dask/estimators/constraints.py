"""Where estimated variances start, and how a raw estimate becomes an admissible one."""

import numpy as np

from mvgs_dask.covariance.bending import correlations
from mvgs_dask.covariance.compound import CompoundSymmetry
from mvgs_dask.design.replication import scarce_columns
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.standard_terms import INTERACTION, MAIN
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import LINE, RESIDUAL, TermKey, Variances
from mvgs_dask.model.zero_variances import report_zeros
from mvgs_storage.common.errors import Notes

# Floors, as shares of a column's variance after its fixed effects.
LEAST_GENETIC = 1e-4
LEAST_RESIDUAL = 5e-3  # below it the sweeps, and with them the estimates, only creep
LEAST_OTHER = 1e-6
# A variance near zero makes wild correlations, which would bend all the others away.
MOST_CORRELATION = 1.5


class Constraints:
    """Floors, and each term's structure.

    `spreads` say what a unit of a term's relationship adds to the variance between lines, if that
    is not its mean diagonal.
    """

    def __init__(self, model: MixedModel, spreads: dict[TermKey, float]) -> None:
        self._model = model
        self.structures = {term.key: term.structure for term in model.terms}
        size = model.design.n_columns
        self._units = model.unit_variances | {key: np.full(size, s) for key, s in spreads.items()}
        scarce = scarce_columns(model.design)
        self._scarce = scarce & ~scarce.all()
        self._floors = {term.key: _least(term) / self._units[term.key] for term in model.terms}

    @property
    def bent(self) -> bool:
        """Whether the last genetic or residual estimate was not positive definite."""
        watched = (term for term in self._model.terms if term.is_related or term.key == RESIDUAL)
        return any(self.structures[term.key].bent for term in watched)

    def start(self, earlier: Variances | None) -> Variances:
        """An earlier fit's variances, or half of each column's shared out, with no covariances."""
        share, variances = 0.5 / (len(self._model.terms) - 1), Variances()
        for term in self._model.terms:
            even = np.diag((0.5 if term.key == RESIDUAL else share) / self._units[term.key])
            variances[term.key] = term.spread(np.diag(_distinct_diagonal(term, even)))
        for key, matrix in self._by_part(earlier or Variances()).items():
            if key in variances:
                own = key.kind in ("line", "random")
                variances[key] = self.admissible(key, matrix) if own else matrix
        return variances

    def admissible(self, key: TermKey, estimate: np.ndarray) -> np.ndarray:
        """The member of the term's structure that stands for a raw K x K estimate."""
        estimate = bounded(estimate, self._floors[key])
        if self._scarce.any() and key.kind not in ("line", "random"):
            estimate = self._borrowed(estimate, self._units[key])
        return self.structures[key].project(estimate, self._model.design.counts)

    def report(self, variances: Variances, notes: Notes) -> None:
        """Warn of what the last update bent or held at a floor."""
        model = self._model
        for term in model.terms:
            words, structure = model.words(term), self.structures[term.key]
            if structure.bent and term.key.kind != "line" and not term.may_vanish:
                notes.warn(
                    f"The {words} covariance estimate was not positive definite and was bent: its "
                    "correlations are shrunk toward zero."
                )
        at_floor = {
            key: variances[key].diagonal() <= 1.001 * own for key, own in self._floors.items()
        }
        report_zeros(model, at_floor, notes)

    def _borrowed(self, estimate: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Columns with a handful of lines take the average of the others, lest they bend all."""
        design, scarce = self._model.design, self._scarce
        counts, trait = design.counts * ~scarce, design.trait_codes
        peers = (trait[scarce, None] == trait) * counts
        peers[~peers.any(axis=1)] = counts
        correlation, deviations = correlations(estimate)
        average = CompoundSymmetry.over(trait, design.env_codes).pattern(correlation, counts)
        correlation = np.where(scarce[:, None] | scarce, average, correlation)
        np.fill_diagonal(correlation, 1)
        deviations[scarce] = np.sqrt(
            peers @ (deviations**2 * units) / peers.sum(axis=1) / units[scarce]
        )
        return correlation * np.outer(deviations, deviations)

    def _by_part(self, earlier: Variances) -> Variances:
        """With a whole line effect split: what links environments is its main effect."""
        if LINE not in earlier:
            return earlier
        whole, main = earlier[LINE], self.structures.get(MAIN)
        if not isinstance(main, Shared) or INTERACTION not in self.structures:
            return Variances(earlier | {MAIN: whole, INTERACTION: whole})
        env = self._model.design.env_codes
        apart = env[:, None] != env
        shared = main.spread(main.pooled(whole * apart) / np.maximum(main.pooled(apart), 1))
        return Variances(earlier | {MAIN: shared, INTERACTION: whole - shared})


def _least(term: Term) -> float:
    if term.key == RESIDUAL:
        return LEAST_RESIDUAL
    return LEAST_GENETIC if term.is_related else LEAST_OTHER


def _distinct_diagonal(term: Term, diagonal: np.ndarray) -> np.ndarray:
    """The mean variance of the columns that share each of the term's own."""
    if not isinstance(term.structure, Shared):
        return diagonal.diagonal()
    totals = term.structure.totals
    return totals(diagonal.diagonal()) / totals(np.ones(len(diagonal)))


def bounded(moment: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """With variances of at least `least`, and no wild correlation."""
    variances = np.maximum(moment.diagonal(), least)
    limit = MOST_CORRELATION * np.sqrt(np.outer(variances, variances))
    result = np.clip(moment, -limit, limit)
    np.fill_diagonal(result, variances)
    return result
