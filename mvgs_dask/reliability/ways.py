"""The ways to a fit's reliabilities, and the choice among them.

Costs are counted from sizes and never timed, so the same command makes the same choice.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from mvgs_dask.estimators.problem import Problem
from mvgs_storage.common.resources import TooLittleMemory, format_size, headroom, require


class Way(NamedTuple):
    method: str  # "exact" or "approximate"
    operations: float
    memory: float  # bytes
    compute: Callable[[], xr.Dataset]


def check_memory(ways: list[Way], method: str, memory: int | None) -> None:
    """Refuse before the fit a method that the memory could not meet after it."""
    try:
        needs = [way.memory for way in ways if way.method == method]
        require(min(needs, default=0), memory, f"Computing {method} reliabilities")
    except TooLittleMemory as error:
        raise error.advising(
            "--reliability approximate needs less." * (method == "exact")
        ) from None


def by_best_way(problem: Problem, ways: list[Way], method: str) -> xr.Dataset:
    """The quickest exact one that fits in memory, unless `method` is the approximate one."""
    free, notes = headroom(problem.run.memory), problem.notes
    *exact, approximate = ways
    exact = [way for way in exact if way.memory <= free and method != "approximate"]
    if exact:
        problem.say("Computing exact reliabilities")
        try:
            return min(exact, key=lambda way: way.operations).compute()
        except np.linalg.LinAlgError:
            notes.warn("The reliabilities are approximate: the exact equations are singular.")
    elif method == "exact":
        notes.warn("Exact reliabilities did not fit in memory.")
    if (lacking := approximate.memory - free) > 0:
        notes.warn(f"Reliabilities were left out: they need {format_size(lacking)} more --memory.")
        return xr.Dataset()
    problem.say("Computing approximate reliabilities")
    try:
        return approximate.compute()
    except TooLittleMemory as refusal:  # which must not cost the fit
        notes.warn(f"Reliabilities were left out. {refusal}")
        return xr.Dataset()
