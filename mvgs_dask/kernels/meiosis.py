"""Gametes of biparental families, marker by marker."""

import numpy as np

from mvgs_dask.kernels.jit import kernel


@kernel
def add_gametes(
    parent_alleles: np.ndarray,
    family_starts: np.ndarray,
    crossover_starts: np.ndarray,
    crossover_lines: np.ndarray,
    origin: np.ndarray,
    dosages: np.ndarray,
) -> None:
    """Add one gamete of each line to `dosages` (markers x lines).

    `parent_alleles` is markers x families x 2. `origin` (0 or 1) says which parent a line is
    copying; it switches before marker j for the lines in
    `crossover_lines[crossover_starts[j]:crossover_starts[j + 1]]`, and carries over to the
    next call.
    """
    for marker in range(dosages.shape[0]):
        for event in range(crossover_starts[marker], crossover_starts[marker + 1]):
            origin[crossover_lines[event]] ^= 1
        for family in range(len(family_starts) - 1):
            first, second = parent_alleles[marker, family, 0], parent_alleles[marker, family, 1]
            start, stop = family_starts[family], family_starts[family + 1]
            # Slices indexed from zero let the compiler vectorise the loop.
            row, copying = dosages[marker, start:stop], origin[start:stop]
            for line in range(len(row)):
                row[line] += second if copying[line] else first
