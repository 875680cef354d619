"""How much memory and how many cores this process may use."""

import ctypes
import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import psutil

from mvgs_storage.common.errors import InputError

# Kept free for the interpreter, BLAS buffers and allocator slack, which no plan itemises.
_RESERVE = 60_000_000
# Of a limit that others draw on too, or near which a process is paused: Dask does so at 80%.
_USABLE = 0.8
_CGROUP_LIMITS = "{}/memory.max", "{}/memory.high", "memory/{}/memory.limit_in_bytes"
_RECOUNT_SECONDS = 5
_counted: dict[str, tuple[float, int]] = {}  # by address: when, and the workers on its host


class TooLittleMemory(InputError):
    def advising(self, advice: str) -> "TooLittleMemory":
        self.args = (f"{self} {advice}",)
        return self


def parse_size(size: str | int) -> int:
    """Bytes in '2GB' (powers of 1,000) or '2GiB' (powers of 1,024)."""
    from dask.utils import parse_bytes

    with suppress(ValueError, OverflowError):
        if any(map(str.isdigit, str(size))) and (n_bytes := parse_bytes(size)) > 0:
            return n_bytes
    raise InputError(f"Cannot read the memory size {size!r}; write it like 500MB or 2GB.")


def format_size(n_bytes: float) -> str:
    """A size that `parse_size` reads, rounded up."""
    if n_bytes < 1e10:
        return f"{math.ceil(n_bytes / 1e6)}MB"
    return f"{math.ceil(n_bytes / 1e9)}GB"


def machine_memory() -> int:
    """The least of what the machine, the cgroup, the batch job and `ulimit -v` allow.

    A Dask worker gets its share of these among the workers of its host, within its own limit.
    """
    machine, shared = _USABLE * psutil.virtual_memory().total, _cgroup_memory()
    own = [_address_space_room(), _worker_ceiling()]
    per_node = os.environ.get("SLURM_MEM_PER_NODE", "")
    per_core = os.environ.get("SLURM_MEM_PER_CPU", "")
    if per_node.isdigit() and int(per_node):
        shared = min(shared, int(per_node) * 2**20)
    elif per_core.isdigit() and int(per_core):
        own.append(int(per_core) * 2**20 * machine_cores())
    if worker := _current_worker():
        machine /= worker.on_host
        if not worker.memory_limit:  # one with a limit may have a batch job to itself
            shared *= _USABLE / worker.on_host
    return int(min(machine, shared, *own))


@dataclass(frozen=True)
class _WorkerShare:
    memory_limit: int  # bytes; 0 if it has none
    on_host: int  # workers of the cluster on its host, itself included
    tasks_at_once: int  # that may run in its process; an actor has it to itself


def _current_worker() -> _WorkerShare | None:
    """None unless this thread runs a task or an actor's call."""
    # Importing distributed is slow, and a worker has done so already.
    state: Any = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    worker = getattr(state, "execution_state", {}).get("worker")
    if worker is None:
        return None
    tasks = 1 if getattr(state, "actor", False) else worker.state.nthreads
    return _WorkerShare(worker.memory_manager.memory_limit or 0, _on_host(worker), tasks)


def _on_host(worker: Any) -> int:
    from distributed.comm import get_address_host
    from distributed.utils import sync

    when, count = _counted.get(worker.address, (-_RECOUNT_SECONDS, 1))
    if time.monotonic() - when >= _RECOUNT_SECONDS:
        hosts = list(map(get_address_host, sync(worker.loop, worker.scheduler.ncores)))
        count = max(hosts.count(get_address_host(worker.address)), 1)
        _counted[worker.address] = time.monotonic(), count
    return count


def _worker_ceiling() -> float:
    worker = _current_worker()
    return _USABLE * worker.memory_limit if worker and worker.memory_limit else math.inf


def _address_space_room() -> float:
    """The resident size at which `ulimit -v` is reached, which counts untouched pages too."""
    if sys.platform != "linux":
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    if limit == psutil.RLIM_INFINITY:
        return math.inf
    used = process.memory_info()
    return used.rss + _USABLE * (limit - used.vms)


def _cgroup_memory() -> float:
    """The least limit of this process's control groups and their parents, in version 1 or 2.

    Dask's `memory_limit` reads the root group alone, which does not hold a batch job's.
    """
    limit, listing = math.inf, Path("/proc/self/cgroup")
    entries = listing.read_text() if listing.exists() else ""
    for name in re.findall(r"(?m)^\d+:(?:memory)?:/(.*)", entries):
        for group, file in product((Path(name), *Path(name).parents), _CGROUP_LIMITS):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limit = min(limit, int(Path(f"/sys/fs/cgroup/{file.format(group)}").read_text()))
    return limit


def machine_cores() -> int:
    """The least of the cores that the affinity, a CPU quota and the batch job allow."""
    from dask.system import cpu_count

    cores = cpu_count()
    for variable in ("SLURM_CPUS_PER_TASK", "NCPUS"):
        if os.environ.get(variable, "").isdigit():
            cores = min(cores, int(os.environ[variable]))
    return max(int(cores), 1)


_blas_guard = threading.Lock()
_blas_requests: dict[object, tuple[int, int]] = {}  # who asks and for how many, oldest first
_blas_originals: dict[str, tuple[Any, int]] = {}  # by file: the library, and the caller's setting


@contextmanager
def blas_threads(count: int | None) -> Iterator[None]:
    """Run BLAS on `count` threads (None: all that this process may use).

    The setting belongs to the whole process. Within one thread the innermost request holds, and
    among threads the smallest. The caller's own setting returns when the last request has ended.
    """
    request = object()
    try:
        with _blas_guard:
            for library in _blas_libraries(len(sys.modules)):
                _blas_originals.setdefault(library.filepath, (library, library.num_threads))
            _blas_requests[request] = threading.get_ident(), count or machine_cores()
            _apply_blas_requests()
        yield
    finally:
        with _blas_guard:
            _blas_requests.pop(request, None)
            _apply_blas_requests()


@lru_cache(maxsize=1)
def _blas_libraries(n_modules: int) -> list[Any]:
    """The search takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply_blas_requests() -> None:
    innermost = dict(_blas_requests.values())
    for library, original in _blas_originals.values():
        # Newer threadpoolctl heeds only the thread that came first; the lock does that job here.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(min(innermost.values(), default=original))
        release(force=True)
    if not innermost:
        _blas_originals.clear()


def resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


def release_memory() -> None:
    """Give freed memory back to the system, which glibc otherwise keeps for itself."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def peak_bytes() -> int:
    """The process's peak resident size so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "linux":
        # ru_maxrss would include the peak of the parent that forked this process.
        status = Path("/proc/self/status").read_text()
        if match := re.search(r"VmHWM:\s*(\d+)", status):
            return int(match[1]) * 1024
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return int(peak if sys.platform == "darwin" else peak * 1024)


def headroom(cap: int | None) -> int:
    """Bytes that may still be allocated under `cap` (None: what the machine allows).

    On a Dask worker its memory limit holds too, and tasks that run side by side share the room.
    """
    worker = _current_worker()
    return _room_under(_limit(cap)) // (worker.tasks_at_once if worker else 1)


def _limit(cap: int | None) -> int:
    return int(min(cap or machine_memory(), _worker_ceiling()))


def _room_under(limit: int) -> int:
    return limit - resident_bytes() - _RESERVE


def least_cap(needed: Callable[[int], float], cap: int | None) -> int:
    """A cap from `cap` upwards that has room for `needed(cap)` bytes, which may grow with it."""
    least = cap or machine_memory()
    while (short := needed(least) - _room_under(least)) > 0:
        least = int(1.04 * (least + short))
    return least


def require(needed: float, cap: int | None, task: str) -> int:
    """The headroom under `cap`, or a refusal that names the least cap that would do."""
    limit = _limit(cap)
    if needed > _room_under(limit):
        release_memory()
    if needed > _room_under(limit):
        raise refusal(needed, cap, task)
    return max(headroom(cap), math.ceil(needed))


def refusal(needed: float, cap: int | None, task: str) -> TooLittleMemory:
    """Names the least cap with room for `needed` bytes."""
    limit = _limit(cap)
    # The margin covers the small differences in resident size from run to run.
    least = format_size((limit + needed - _room_under(limit)) * 1.02)
    source = "--memory is" if cap else "this machine allows"
    if limit != cap and _current_worker():
        source = "a Dask worker may use"
    return TooLittleMemory(
        f"{task} needs at least {least} of memory; {source} {format_size(limit)}."
    )
