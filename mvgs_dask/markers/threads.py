"""Sharing out the parts of a product or a reading."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from mvgs_storage.common.resources import blas_threads


def in_threads(function: Callable[[Any], None], tasks: Sequence[Any], threads: int) -> None:
    """Call `function` for each task. BLAS keeps to one thread, which would else fight these."""
    with blas_threads(1):
        if min(threads, len(tasks)) <= 1:
            for task in tasks:
                function(task)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(function, tasks))
