import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Idle BLAS threads would spin on the core of the other test process, which inherits this.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _warnings_are_logged():
    """Importing a benchmark silences them."""
    logging.getLogger("mvgs").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def shared_data():
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MVGS_DATA", beside))
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def mvgs_command():
    """Runs `mvgs` in a new process and checks its exit status."""

    def run(*arguments, status=0, **keywords):
        command = [sys.executable, "-m", "mvgs_dask", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, **keywords)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run
