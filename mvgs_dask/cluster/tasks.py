"""Connecting to a cluster, and independent tasks on it: folds, replicates and traits."""

import logging
import pickle
import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import machine_cores

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
_CONNECT_SECONDS = 30
WORKER_SECONDS = 600  # to wait for workers
LOOPBACK = "127.0.0.1"
WORKER_SETTINGS = {
    # The nanny's default makes every large temporary a system call.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64_000_000,
    "distributed.worker.profile.enabled": False,
    # By default a cluster closes for good a worker that is down 15 seconds after any of its deaths.
    "distributed.deploy.lost-worker-timeout": f"{WORKER_SECONDS}s",
}


def task_seed(seed: int, index: int) -> int:
    """The seed of task `index`, whichever worker runs it."""
    return int(np.random.SeedSequence([seed, index]).generate_state(1)[0])


def share_and_run(
    work: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item], client: Any
) -> Iterator[Result]:
    """work(shared, item) in order: on the cluster, or here without a client.

    Only a few results wait at any time.
    """
    if client is None:
        yield from (work(shared, item) for item in items)
        return
    from distributed import KilledWorker

    # As a task of its own it travels once, and comes back if its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        held = client.submit(pickle.loads, pickle.dumps(shared), pure=False)
    ahead = 2 * max(sum(client.nthreads().values()), 1)
    waiting: deque[Any] = deque()
    try:
        for item in items:
            waiting.append(client.submit(work, held, item, pure=False))
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except KilledWorker:
        raise InputError("A task killed several workers; give them more memory.") from None


@contextmanager
def connect(
    workers: int | None, scheduler: str | None, threads: int | None = None
) -> Iterator[Any]:
    """A client of the given scheduler, of new local workers, or None if neither is asked for.

    With a scheduler, `workers` is how many to wait for. `threads` is per local worker.
    """
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    if scheduler is not None:
        with _existing(scheduler, workers or 1) as client:
            yield client
        return
    import dask
    from distributed import Client

    assert workers is not None
    with (
        TemporaryDirectory(prefix="mvgs-workers-") as scratch,
        dask.config.set({**WORKER_SETTINGS, "temporary-directory": scratch}),
        local_cluster(
            n_workers=workers,
            threads_per_worker=threads or max(machine_cores() // workers, 1),
            host=LOOPBACK,
            memory_limit=0,
        ) as cluster,
        Client(cluster, direct_to_workers=True, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def local_cluster(**settings: Any) -> Iterator[Any]:
    """A quiet `LocalCluster` without a dashboard, whose workers leave Ctrl-C to this process."""
    from distributed import LocalCluster

    with ExitStack() as stack:
        with _interrupts_held():
            cluster = LocalCluster(
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                **settings,
            )
            stack.enter_context(cluster)
        yield cluster


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C until the block ends. Threads and processes started in it never get one.

    A terminal interrupts the whole process group, and each worker would print a traceback.
    """
    on_main = threading.current_thread() is threading.main_thread()
    if not (on_main and hasattr(signal, "pthread_sigmask") and signal.getsignal(signal.SIGINT)):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it unblocks the signal
    received = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if received:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _existing(scheduler: str, workers: int) -> Iterator[Any]:
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(f"--scheduler {scheduler} is neither a file nor an address with a port.")
    where = {"scheduler_file" if is_file else "address": scheduler}
    try:
        client = Client(
            timeout=_CONNECT_SECONDS, direct_to_workers=True, set_as_default=False, **where
        )
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"Cannot reach the Dask scheduler {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(workers, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The scheduler {scheduler} had fewer than {workers} workers after "
                f"{WORKER_SECONDS} seconds."
            ) from None
        yield client
