"""A diploid pedigree, and its relationship A = T D T', which is never formed.

T passes half of each parent's value to its progeny, and D holds the variances of Mendelian
sampling. So A v takes two passes through the pedigree, and A^-1 = T^-T D^-1 T^-1 is sparse.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mvgs_dask.pedigree import passes

# After some 30 generations of selfing there is no variance left to sample, and A has no inverse.
_LEAST_SAMPLING = 1e-9
_WIDEST_TABLE = 1000  # parents at one time


@dataclass(frozen=True)
class Ancestry:
    """Individuals in any order, without a loop."""

    parents: np.ndarray  # individuals x 2, int32; -1 where unknown
    known_inbreeding: np.ndarray | None = None  # spares computing it

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def generation(self) -> np.ndarray:
        """0 for founders, and otherwise one more than the later parent's."""
        return passes.generations(self.parents)

    @cached_property
    def order(self) -> np.ndarray:
        """Parents first."""
        return np.argsort(self.generation, kind="stable").astype(np.int32)

    @cached_property
    def inbreeding(self) -> np.ndarray:
        if self.known_inbreeding is not None:
            return self.known_inbreeding
        last_use, steps = np.full(len(self) + 1, -1), np.arange(len(self))
        np.maximum.at(last_use, self.parents[self.order], steps[:, None])
        last_use, is_parent = last_use[:-1], last_use[self.order] >= 0
        leaving = np.bincount(last_use[last_use >= 0] + 1, minlength=len(self) + 1)[:-1]
        # Tracing ancestors is quadratic in the generations; a table is so in their width.
        if (width := np.cumsum(is_parent - leaving).max(initial=0)) <= _WIDEST_TABLE:
            return passes.inbreeding_by_table(self.parents, self.order, last_use, width)
        progeny = np.flatnonzero((self.parents >= 0).all(axis=1))
        parents, mated = self.parents, self.parents[progeny]
        if len(np.unique(mated[:, 1])) < len(np.unique(mated[:, 0])):  # the fewer act as sires
            parents, mated = np.ascontiguousarray(parents[:, ::-1]), mated[:, ::-1]
        starts = np.concatenate([[0], np.cumsum(np.bincount(mated[:, 0], minlength=len(self)))])
        progeny = progeny[np.argsort(mated[:, 0], kind="stable")]
        return passes.inbreeding(parents, self.order, starts, progeny)

    @cached_property
    def sampling(self) -> np.ndarray:
        """The diagonal of D."""
        of_parents = np.append(self.inbreeding, -1.0)[self.parents].sum(axis=1)
        return np.maximum(0.5 - 0.25 * of_parents, _LEAST_SAMPLING)

    def descended(self, values: np.ndarray) -> np.ndarray:
        """T values, in place of contiguous float64 individuals x any."""
        passes.descend(self.parents, self.order, values)
        return values

    def ascended(self, values: np.ndarray) -> np.ndarray:
        """T' values, in place likewise."""
        passes.ascend(self.parents, self.order, values)
        return values

    def related(self, values: np.ndarray) -> np.ndarray:
        """A values, in place likewise."""
        self.ascended(values)
        values *= self.sampling[:, None]
        return self.descended(values)

    def drawn(self, standard: np.ndarray) -> np.ndarray:
        """Draws from N(0, A), from as many standard normal numbers."""
        return self.descended(np.multiply(standard, np.sqrt(self.sampling)[:, None], order="C"))

    def precision(self) -> sparse.csr_array:
        """A^-1."""
        own, side = np.nonzero(self.parents >= 0)
        entries = np.full(len(own), 0.5), (own.astype(np.int32), self.parents[own, side])
        inherited = sparse.csr_array(entries, (len(self),) * 2)
        deviations = sparse.eye_array(len(self), format="csr") - inherited
        return sparse.csr_array(deviations.T @ (deviations / self.sampling[:, None]))

    def ancestors(self, members: np.ndarray) -> np.ndarray:
        """The ascending rows of these individuals and their ancestors."""
        shares = np.zeros((len(self), 1))
        shares[members] = 1e300  # halved in each generation
        return np.flatnonzero(self.ascended(shares))

    def with_ancestors(self, members: np.ndarray) -> tuple[np.ndarray, "Ancestry"]:
        """`ancestors`, and their pedigree."""
        rows = self.ancestors(members)
        place = np.full(len(self) + 1, -1, np.int32)
        place[rows] = np.arange(len(rows))
        return rows, Ancestry(place[self.parents[rows]], self.inbreeding[rows])

    def with_founders(self, count: int) -> "Ancestry":
        """With this many unrelated individuals after the others."""
        more = np.full((count, 2), -1, np.int32)
        return replace(self, parents=np.concatenate([self.parents, more]), known_inbreeding=None)


def first_loop(parents: np.ndarray) -> list[int]:
    """Individuals of which each has the next as a parent, and the last the first; [] if none."""
    caught = np.append(passes.generations(parents) < 0, False)
    if not caught.any():
        return []
    path: dict[int, None] = {}
    own = int(caught.argmax())
    while own not in path:
        path[own] = None
        own = int(parents[own, caught[parents[own]].argmax()])
    return list(path)[list(path).index(own) :]
