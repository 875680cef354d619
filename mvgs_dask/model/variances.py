"""The variance parameters of a model: one K x K covariance for each of its terms."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

# genetic: part of the breeding value. nonadditive: related between lines, and part of their whole
# genetic value only. line: what is left of a line. random: on other levels, such as blocks.
Kind = Literal["genetic", "nonadditive", "line", "random", "residual"]
LINE_TERM = "line"
GENES = "large genes"  # reported as a term, whose covariance is that of their part of the values


class TermKey(NamedTuple):
    """Unique within a model. Terms that differ only in `part` are reported as their sum."""

    kind: Kind
    name: str
    part: str = ""


RESIDUAL = TermKey("residual", "residual")
LINE = TermKey("line", LINE_TERM)
PERMANENT = TermKey("random", "permanent environment")  # an animal's, in the place of LINE


class Variances(dict[TermKey, np.ndarray]):
    """Covariances between the columns, per unit of each term's relationship, in the terms' order.

    They are on the standardised scale of `Design.value`, the residual's at a weight of 1.
    An estimator may add `loadings`: for some terms an L (K x factors) such that Sigma - L L' links
    no environments. Solvers use them to save work.
    """

    loadings: Mapping[TermKey, np.ndarray] = MappingProxyType({})

    @property
    def residual(self) -> np.ndarray:
        return self[RESIDUAL]

    @property
    def genetic(self) -> tuple[np.ndarray, ...]:
        """Of each term of the breeding value."""
        return self.of_kind("genetic")

    @property
    def related(self) -> tuple[np.ndarray, ...]:
        """Of each of a problem's relationships between lines."""
        return self.of_kind("genetic", "nonadditive")

    @property
    def line(self) -> np.ndarray | None:
        """Of the line effect, its parts summed; None without one."""
        parts = self.of_kind("line")
        return np.sum(parts, axis=0) if parts else None

    def of_kind(self, *kinds: Kind) -> tuple[np.ndarray, ...]:
        return tuple(matrix for key, matrix in self.items() if key.kind in kinds)

    def rescaled(self, factor: np.ndarray) -> "Variances":
        """The variances after column k is multiplied by factor[k]."""
        outer = np.outer(factor, factor)
        return Variances({key: matrix * outer for key, matrix in self.items()})

    def summed(self) -> "Variances":
        """With the parts of each term added up."""
        total = Variances()
        for key, matrix in self.items():
            whole = key._replace(part="")
            total[whole] = total.get(whole, 0) + matrix
        return total

    def without_covariances(self) -> "Variances":
        return Variances({key: np.diag(matrix.diagonal()) for key, matrix in self.items()})
