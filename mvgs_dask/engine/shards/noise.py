"""The covariances within a line that shards absorb: the residual's and the line effect's."""

from dataclasses import dataclass

import numpy as np

from mvgs_dask.linalg.roots import eigen_root, pivoted_root
from mvgs_dask.model.variances import Variances

_ROUNDS = 500
_EXACT = 1e-8


@dataclass(frozen=True)
class Noise:
    """The line effect's covariance is loadings @ loadings' + specific."""

    residual: np.ndarray
    loadings: np.ndarray  # K x any; no columns without a main effect
    specific: np.ndarray | None  # K x K, zero between environments

    @classmethod
    def of(cls, variances: Variances, env: np.ndarray) -> "Noise":
        """`env` has a code for each column."""
        same_env = env[:, None] == env
        loadings, specific = [np.zeros((len(env), 0))], []
        for key, matrix in variances.items():
            if key.kind != "line":
                continue
            if key in variances.loadings and key.part == "main":
                loadings.append(variances.loadings[key])
            elif key.part != "main" and not (matrix * ~same_env).any():
                specific.append(matrix)
            else:
                main, rest = _split(matrix, same_env)
                loadings.append(main)
                specific += [] if rest is None else [rest]
        total = np.sum(specific, axis=0) if specific else None
        return cls(variances.residual, np.hstack(loadings), total)


def _split(line: np.ndarray, same_env: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A main effect per trait and an interaction if that is exact; otherwise a full factor."""
    rank = int(same_env.sum(axis=1).max())
    limit = _EXACT * np.abs(line).max()
    whole = pivoted_root(line.copy(), 1e-4 * limit)
    specific = np.zeros_like(line)
    for _ in range(_ROUNDS if whole.shape[1] > 3 * rank else 0):
        loadings = eigen_root(line - specific)[:, -rank:]
        left = line - loadings @ loadings.T
        specific = left * same_env
        if np.abs(left - specific).max() <= limit:
            if np.linalg.eigvalsh(specific)[0] >= -100 * limit:
                return loadings, specific
            break
    return whole, None
