"""The variances of PEGS and THGS, in the form in which they are updated."""

from dataclasses import dataclass, fields

import numpy as np

from mvgs_dask.engine.checkpoints import State


@dataclass(frozen=True)
class Estimates:
    genetic: np.ndarray  # terms x K x K
    residual: np.ndarray
    main: np.ndarray  # traits x traits, of a line's effect in all environments
    interaction: np.ndarray  # K x K, of its effects in single environments
    random: np.ndarray  # factors x K

    def arrays(self) -> State:
        return {f"variance_{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, state: State) -> "Estimates":
        return cls(*(state[f"variance_{field.name}"] for field in fields(cls)))

    def flattened(self) -> list[np.ndarray]:
        """The genetic variances, and all others."""
        return [self.genetic.ravel(), np.concatenate([part.ravel() for part in self._others])]

    def like(self, genetic: np.ndarray, others: np.ndarray) -> "Estimates":
        """The inverse of `flattened`, for estimates of the same shape."""
        parts = [genetic, *np.split(others, np.cumsum([part.size for part in self._others[:-1]]))]
        pairs = zip(parts, (self.genetic, *self._others), strict=True)
        return Estimates(*(part.astype(float).reshape(own.shape) for part, own in pairs))

    def matrices(self) -> list[np.ndarray]:
        return [
            self.residual,
            self.main,
            self.interaction,
            *self.genetic,
            *map(np.diag, self.random),
        ]

    def with_matrices(self, matrices: list[np.ndarray]) -> "Estimates":
        residual, main, interaction, *rest = matrices
        genetic, random = rest[: len(self.genetic)], rest[len(self.genetic) :]
        variances = np.reshape([matrix.diagonal() for matrix in random], self.random.shape)
        return Estimates(np.array(genetic), residual, main, interaction, variances)

    @property
    def _others(self) -> tuple[np.ndarray, ...]:
        return self.residual, self.main, self.interaction, self.random
