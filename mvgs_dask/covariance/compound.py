"""Compound symmetry over environments, with a variance for each column."""

import numpy as np

from mvgs_dask.covariance.bending import bend, correlations
from mvgs_dask.covariance.structure import Structure, leading_factor, triangular

_LEAST_START = 0.02


class CompoundSymmetry(Structure):
    """D (A (x) J + B (x) (I - c J)) D, with A and B over traits, and J, I over environments.

    Each pair of traits has one correlation within environments and one between them. With
    c = 1 / environments these take any values that a covariance allows.

    The parameters of D are its square roots: a negative entry would turn its column's correlations
    round, and give one pair of traits both r and -r.
    """

    name = "cs"

    def __init__(self, trait: np.ndarray, env: np.ndarray) -> None:
        self.size = len(trait)
        self._trait = trait
        self._n_traits = int(trait.max()) + 1
        self._indicator = np.eye(self._n_traits)[trait]
        self._same_env = env[:, None] == env
        self._centring = 1 / (int(env.max()) + 1)
        self._contrast = self._same_env - self._centring

    @classmethod
    def over(cls, trait: np.ndarray, env: np.ndarray) -> "CompoundSymmetry":
        """The columns of a wide table, which has no environments, all share one correlation."""
        if env.max() == 0:
            return cls(np.zeros(len(trait), dtype=np.intp), np.arange(len(trait)))
        return cls(trait, env)

    def project(self, moment: np.ndarray, counts: np.ndarray) -> np.ndarray:
        correlation, deviations = correlations(moment)
        result, factor = bend(self.pattern(correlation, counts))
        self.bent = factor < 1
        return result * np.outer(deviations, deviations)

    def pattern(self, correlation: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Each correlation replaced by the mean of its kind."""
        within, between = self.averages(correlation, counts)
        pairs = np.ix_(self._trait, self._trait)
        return np.where(self._same_env, within[pairs], between[pairs])

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        correlation, deviations = correlations(matrix)
        within, between = self.averages(correlation, np.ones(self.size))
        interaction = within - between
        parts = (between + self._centring * interaction, interaction)
        factors = [leading_factor(part, self._n_traits, _LEAST_START).ravel() for part in parts]
        return np.concatenate([np.sqrt(deviations), *factors])

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        deviations, main, interaction = self._split(parameters)
        return self._core(main, interaction) * np.outer(deviations, deviations)

    def pull_back(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        deviations, main, interaction = self._split(parameters)
        scaled = gradient * np.outer(deviations, deviations)
        parts = (
            (gradient * self._core(main, interaction)) @ deviations * 2 * parameters[: self.size],
            self._by_traits(scaled) @ main,
            self._by_traits(scaled * self._contrast) @ interaction,
        )
        return 2 * np.concatenate([part.ravel() for part in parts])

    def constrain(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        deviations, main, interaction = self._split(parameters)
        # A trait's scale could sit in D or in A and B: hold its largest entry of D at 1.
        free = np.ones(self.size, dtype=bool)
        held = (deviations[:, None] * self._indicator - 1 + self._indicator).argmax(axis=0)
        free[held] = False
        unit = np.where(deviations[held] == 0, 1.0, deviations[held])
        main, free_main = triangular(main * unit[:, None])
        interaction, free_interaction = triangular(interaction * unit[:, None])
        roots = parameters[: self.size] / np.sqrt(unit[self._trait])
        return (
            np.concatenate([roots, main.ravel(), interaction.ravel()]),
            np.concatenate([free, free_main.ravel(), free_interaction.ravel()]),
        )

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        main, interaction = parameters[self.size :].reshape(2, self._n_traits, self._n_traits)
        return parameters[: self.size] ** 2, main, interaction

    def _core(self, main: np.ndarray, interaction: np.ndarray) -> np.ndarray:
        main, interaction = main[self._trait], interaction[self._trait]
        return main @ main.T + interaction @ interaction.T * self._contrast

    def _by_traits(self, matrix: np.ndarray) -> np.ndarray:
        return self._indicator.T @ matrix @ self._indicator

    def averages(self, correlation: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        """Mean correlations of the pairs of traits, within and between environments."""
        root = np.sqrt(np.maximum(counts, 1e-12))
        # A variance near zero makes wild correlations, which must not swamp the others.
        bounded = np.clip(correlation, -1.5, 1.5)
        means = []
        for pairs in (self._same_env, ~self._same_env):
            weights = np.outer(root, root) * pairs
            total = self._by_traits(weights)
            means.append(self._by_traits(weights * bounded) / np.where(total > 0, total, 1))
        return means
