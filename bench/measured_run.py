"""Running `mvgs` in a new process, for its wall time and peak memory."""

import re
import subprocess
import sys
import time
from typing import Any

MEASURED = """
import atexit
from mvgs_dask.cli import main
from mvgs_storage.common.resources import peak_bytes
atexit.register(lambda: print("peak", peak_bytes()))
main()
"""


def attempt(*arguments: Any) -> tuple["subprocess.CompletedProcess[str]", float, float]:
    """The ended process, its seconds, and its peak resident size in MB."""
    started = time.perf_counter()
    command = [sys.executable, "-c", MEASURED, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if not (peak := re.search(r"peak (\d+)", done.stdout)):
        sys.exit(done.stderr)
    return done, time.perf_counter() - started, int(peak[1]) / 1e6


def run(*arguments: Any, allowed: tuple[int, ...] = (0,)) -> tuple[float, float]:
    """Seconds, and the peak resident size in MB."""
    done, seconds, peak = attempt(*arguments)
    if done.returncode not in allowed:
        sys.exit(done.stderr)
    return seconds, peak
