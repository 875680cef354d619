"""The engine's team on Dask: one actor on each worker holds the residuals of its observations."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate

import numpy as np
from scipy import sparse

from mvgs_dask.cluster.relay import Member, Parcel, WorkerLost, relayed
from mvgs_dask.engine.plan import Plan, Workload
from mvgs_dask.engine.shards.observations import Observations
from mvgs_dask.engine.shards.sums import Step, Trial
from mvgs_dask.engine.team import Arguments, Node, Result, ShardMethod, add_up
from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.markers.schedule import Seed
from mvgs_dask.markers.sources import Source
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import blas_threads

_POLL_SECONDS = 1.0
_WORKER_SECONDS = 600  # to wait for a first worker
_RESTART_SECONDS = 15  # to wait for a lost one to be started again
_IMBALANCE = 0.05  # of a worker's share; beyond it an environment is split by lines
_REREADING = 1.3  # times that the average line may be read
_FEW_LINES = 10_000  # of one worker, which take little time to read


@dataclass
class Traffic:
    """To and from the driver, without the observations that they start from."""

    workers: int = 0
    round_trips: int = 0
    n_bytes: int = 0

    def count(self, sent: Any, received: Any) -> None:
        self.round_trips += 1
        self.n_bytes += _size(sent) + _size(received)

    def per_sweep(self, sweeps: int) -> dict[str, float]:
        return {
            "workers": self.workers,
            "round_trips_per_sweep": self.round_trips / max(sweeps, 1),
            "bytes_per_sweep": self.n_bytes / max(sweeps, 1),
        }


class NodeActor:
    """Starts empty. Dask may build a lost actor again, and that one must not pass for ours."""

    def __init__(self) -> None:
        self._node: Node | None = None
        self._held = ExitStack()

    def load(self, given: Parcel) -> Parcel:
        self._held.enter_context(blas_threads(1))
        sources, observations, plan, threads = given.content
        self._node = Node(sources, observations, plan, threads, loading_bytes())
        return Parcel(self._node.columns)

    def call(self, given: Parcel) -> Parcel:
        return Parcel(self._call(*given.content))

    async def relay(self, given: Parcel) -> Parcel:
        """The sum of a call here and on some other actors."""
        return Parcel(await relayed(self._call, *given.content))

    def _call(self, begin: tuple | None, method: Callable[..., Any], *arguments: Any) -> Any:
        if self._node is None:
            raise WorkerLost("its worker was restarted")
        if begin is not None:
            self._node.begin(*begin)
        return method(self._node, *arguments)

    def close(self) -> None:
        if self._node is not None:
            self._node.close()
        self._held.close()
        self._node = None


class ClusterTeam:
    """A `Team` on the workers that the client has now.

    Whole passes go through a tree. Block steps go straight to each worker, with its columns only.
    """

    def __init__(
        self,
        client: Any,
        sources: tuple[Source, ...],
        observations: Observations,
        plan: Plan,
        traffic: Traffic,
    ) -> None:
        from distributed import Actor

        self._client, self._traffic = client, traffic
        self._n_columns = observations.n_columns
        self._begin: tuple | None = None
        threads = _workers(client, traffic.workers)
        traffic.workers = len(threads)
        owner = owners(observations, len(threads))
        self._addresses = [sorted(threads)[index] for index in np.unique(owner)]
        self._tasks = [
            client.submit(NodeActor, actor=True, workers=[address], pure=False)
            for address in self._addresses
        ]
        self._actors: list[Any] = []
        self._columns = []
        try:
            for started in self._tasks:
                self._wait(started)
            with client.as_current():  # an actor from a result would bind to the default client
                pairs = zip(self._addresses, self._tasks, strict=True)
                self._actors = [Actor(NodeActor, address, task.key) for address, task in pairs]
            for index, actor, address in zip(
                np.unique(owner), self._actors, self._addresses, strict=True
            ):
                part = observations.take(owner == index)
                needed = Workload.of(part, sources).lines
                portable = tuple(source.portable(needed) for source in sources)
                task = portable, part, plan, threads[address]
                self._columns += self._exchange("load", [actor], [task])
        except BaseException:
            self.close()
            raise

    def begin(self, term: int, seed: Seed, rough: bool = False) -> None:
        self._begin = term, seed, rough  # rides with the next call

    def gradient(self, step: Step | None) -> np.ndarray:
        return self._by_column(self._each(Node.gradient, [(step,)] * len(self._actors)))

    def trial(self, effects: np.ndarray) -> Trial:
        shares = [(effects[c],) for c in self._columns]
        return add_up(self._each(Node.trial, shares))

    def total(
        self,
        method: ShardMethod[Arguments, Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return self.run(Node.total, partial(method, **keywords), *arguments)

    def run(
        self,
        function: Callable[Concatenate[Node, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        begin, self._begin = self._begin, None
        pairs = zip(self._addresses[1:], self._tasks[1:], strict=True)
        below = [Member(address, task.key) for address, task in pairs]
        task = below, begin, partial(function, **keywords), *arguments
        (result,) = self._exchange("relay", self._actors[:1], [task])
        self._traffic.count(arguments, result)
        return result

    def close(self) -> None:
        with suppress(Exception):  # whatever is lost needs no closing
            alive = self._client.nthreads()
            pairs = zip(self._actors, self._addresses, strict=False)
            for call in [actor.close() for actor, address in pairs if address in alive]:
                call.result(timeout=_POLL_SECONDS)
        with suppress(Exception):
            self._client.cancel(self._tasks)
        self._actors, self._tasks = [], []

    def _by_column(self, parts: Any) -> np.ndarray:
        total = np.zeros((self._n_columns, parts[0].shape[1]), np.float32)
        for columns, part in zip(self._columns, parts, strict=True):
            total[columns] += part
        return total

    def _each(self, method: Callable[..., Any], arguments: list[tuple]) -> list[Any]:
        begin, self._begin = self._begin, None
        results = self._exchange("call", self._actors, [(begin, method, *own) for own in arguments])
        self._traffic.count(arguments, results)
        return results

    def _exchange(self, method: str, actors: list[Any], tasks: list[tuple]) -> list[Any]:
        """Each actor's answer to its task. The client's thread is woken once for all of them."""

        async def answers() -> list[Any]:
            pairs = zip(actors, tasks, strict=True)
            with _as_lost_worker():
                calls = [getattr(actor, method)(Parcel(task)) for actor, task in pairs]
            return [(await call).content for call in calls]

        with _as_lost_worker():
            pending = asyncio.run_coroutine_threadsafe(answers(), self._client.loop.asyncio_loop)
        try:
            return self._wait(pending)
        finally:
            pending.cancel()

    def _wait(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                self._check_workers()
            except (OSError, CancelledError, KilledWorker) as error:
                raise WorkerLost(str(error)) from None
            except InputError:
                raise
            except Exception:
                self._check_workers()
                raise

    def _check_workers(self) -> None:
        for address in set(self._addresses) - set(self._client.nthreads()):
            raise WorkerLost(f"{address} has left the cluster")


@contextmanager
def _as_lost_worker() -> Iterator[None]:
    """Dask refuses in several ways to send to an actor that is gone."""
    try:
        yield
    except (RuntimeError, ValueError, OSError) as error:
        raise WorkerLost(str(error)) from None


def _workers(client: Any, earlier: int) -> dict[str, int]:
    """Each worker's threads. After a loss, the lost worker gets some time to come back."""
    if client.status != "running":
        raise InputError("The connection to the Dask scheduler is closed.")
    started = time.monotonic()
    while True:
        if earlier:
            time.sleep(0.5)  # the scheduler may still list the dead one
        threads, waited = dict(client.nthreads()), time.monotonic() - started
        if threads and (len(threads) >= earlier or waited > _RESTART_SECONDS):
            return threads
        if waited > _WORKER_SECONDS:
            raise InputError(f"The cluster has had no worker for {_WORKER_SECONDS} seconds.")
        time.sleep(0.1)


def _size(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    if sparse.issparse(value):
        return 12 * int(value.nnz)
    if callable(value):
        return 0
    if hasattr(value, "__dict__"):
        return _size(list(vars(value).values()))
    return int(getattr(value, "nbytes", 8))


def owners(observations: Observations, n_workers: int) -> np.ndarray:
    """A worker for each observation: runs of whole environments, of about equal size.

    The records of one line in one environment stay together. The workers own ranges of lines
    if a line effect links a line's environments, or if each would have to read many of the same.
    """
    if not observations.line_rank:
        owner = _even_runs(observations, n_workers, by_environment=True)
        n_lines, line = len(observations.lines()), observations.line
        read = sum(np.count_nonzero(np.bincount(line[owner == n])) for n in range(n_workers))
        if read <= max(_REREADING * n_lines, _FEW_LINES * n_workers):
            return owner
    return _even_runs(observations, n_workers, by_environment=False)


def _even_runs(observations: Observations, n_workers: int, by_environment: bool) -> np.ndarray:
    n_lines = int(observations.line.max()) + 1
    key = observations.line.astype(np.int64)
    if by_environment:
        # In the order of the columns, where neighbours tend to share their lines.
        first = np.unique(observations.env, return_index=True)[1]
        key += np.repeat(first[observations.env] * n_lines, np.diff(observations.starts))
    ordered = np.sort(key)
    share = len(key) / n_workers
    cuts = []
    for target in (share * np.arange(1, n_workers)).astype(int):
        cut = ordered[target]
        for edge in (cut // n_lines * n_lines, (cut // n_lines + 1) * n_lines):
            if abs(np.searchsorted(ordered, edge) - target) <= _IMBALANCE * share:
                cut = edge
        cuts.append(cut)
    return np.searchsorted(np.sort(cuts), key, side="right").astype(np.int32)
