"""A cost model for choosing between forms, in nanoseconds on one core.

Only ratios matter, and the figures are fixed, so that a choice never depends on the machine.
"""

ROUND_TRIP = 3e6  # to a Dask actor and back
BLOCK = 1.2e5  # the interpreter's share of a block step
CELL = 0.5  # passes over one cell's residual in a block step
GENERAL_OBSERVATION = 20.0  # the same with fixed effects, random terms or residual covariances
MULTIPLY_ADD = 0.02  # in BLAS
READ_BYTE, HELD_BYTE = 0.3, 0.1  # of genotypes, from a store and from memory
EXACT = 3.0  # times the cost of a rough product
EIGEN, CHOLESKY = 0.12, 0.01  # times size^3


def dense_genotype(n_columns: int) -> float:
    """Both products of a block step, for one genotype: rough, or exact on AVX-512 without VNNI."""
    return 0.08 + 0.022 * n_columns


def sparse_genotype(cells_per_line: float) -> float:
    return 0.35 + 0.16 * cells_per_line
