"""Refusing a cap on memory before the first fold, not in the last one or after it."""

from dataclasses import replace

import numpy as np

from mvgs_dask.estimators.methods import check_memory
from mvgs_dask.workflow.memory_budget import Folding
from mvgs_dask.workflow.stage_arrays import FOLD_RESULT
from mvgs_dask.workflow.validation.fold_fits import FoldFits
from mvgs_dask.workflow.validation.folds import DEFAULT_FOLDS
from mvgs_dask.workflow.validation.schemes import Scheme
from mvgs_storage.common.resources import TooLittleMemory, headroom, release_memory, require


def folding_of(scheme: Scheme) -> Folding:
    """A fold that holds out a group, an environment or a year may keep nearly all records."""
    even = scheme.name in ("cv1", "cv2") and scheme.group is None
    share = 1 - 1 / max(scheme.folds or DEFAULT_FOLDS, 2) if even else 1
    return Folding(share, pooled=scheme.name in ("cv0", "forward"))


def require_fits(fits: FoldFits, cap: int) -> None:
    """Plan both models of the fold with the most records, beside the other folds' results.

    This is for the solvers that choose a route by the cap. `MemoryBudget` covers the sweeps.
    """
    if fits.settings.model.method != "reml" and fits.settings.sources.pedigree is None:
        return
    folds, least = fits.folds, 0
    sizes = np.bincount(folds.fold.ravel() + 1, minlength=len(folds.names) + 1)[1:]
    states = FOLD_RESULT * int(sizes.sum()) * (1 if fits.scored.fixed is None else 2)
    for problem in fits.models(len(sizes) - 1 if folds.forward else int(sizes.argmin())):
        release_memory()
        try:
            check_memory(replace(problem, run=replace(problem.run, memory=max(cap - states, 1))))
        except TooLittleMemory as refusal:
            least = max(least, refusal.least + states)
    del problem
    release_memory()
    if least:
        require(headroom(cap) + max(least - cap, 1), cap, "This cross-validation")
