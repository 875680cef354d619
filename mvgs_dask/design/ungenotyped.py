"""Lines with records but no genotypes, such as checks.

Each has a fixed effect in each of its columns. So its replicates tell of blocks, fields and the
residual, and it disturbs no genetic variance. Its value is predicted afterwards from those effects.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.formula import Factor
from mvgs_dask.design.usable_records import Records

TERM = "Ungenotyped"
_MOST_LINES, _MOST_SHARE = 200, 0.25  # of the genotyped lines with records


def most_recorded(counts: np.ndarray, n_genotyped: int) -> np.ndarray:
    """Which of the ungenotyped lines to keep, by their numbers of records."""
    most = int(min(_MOST_LINES, _MOST_SHARE * n_genotyped))
    return counts > (np.sort(counts)[-most - 1] if len(counts) > most else 0)


def with_own_effects(records: Records, n_genotyped: int) -> Records:
    """The records with an effect for each line past the genotyped."""
    names = pd.Index(["", *records.lines[n_genotyped:]], dtype=object)
    labels = pd.Categorical.from_codes(np.maximum(records.line - n_genotyped + 1, 0), names)
    fixed = (records.fixed or FixedModel((), {}, {})).with_term(Factor(TERM, TERM, (TERM,), True))
    fixed = replace(fixed, factors={**fixed.factors, TERM: labels})
    return replace(records, fixed=fixed, n_ungenotyped=len(names) - 1)


def effect_name(line: str) -> str:
    return f"{TERM}[{line}]"
