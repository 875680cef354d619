"""Runs the benchmarks' functions on the product as it was at another git revision."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import gettempdir
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
_CALL = """
import json, pkgutil, sys
print(json.dumps(pkgutil.resolve_name(sys.argv[1])(*json.loads(sys.argv[2]))))
"""


def checkout(revision: str) -> Path:
    """Its source. It is kept, with its compiled kernels, for the next run."""
    commit = _output(["git", "rev-parse", revision]).decode().strip()
    target = Path(gettempdir()) / f"mvgs-{commit}"
    if not target.exists():
        files = _output(["git", "archive", commit, "mvgs_dask", "storage"])
        with tarfile.open(fileobj=io.BytesIO(files)) as archive:
            archive.extractall(target, filter="data")
    return target


def run_in(source: Path, script: str, *arguments: str) -> Any:
    """What a script prints last, as JSON, in a new process that imports the product from there."""
    paths = os.pathsep.join(map(str, (source, source / "storage", ROOT)))
    command = [sys.executable, "-c", script, *arguments]
    output = _output(command, cwd=source, env=os.environ | {"PYTHONPATH": paths})
    return json.loads(output.splitlines()[-1])


def call_in(revision: str | Path, function: str, *arguments: Any) -> Any:
    """`function` is named as "module:name"; it takes and gives what JSON can hold."""
    source = revision if isinstance(revision, Path) else checkout(revision)
    return run_in(source, _CALL, function, json.dumps(arguments))


def _output(command: list[str], cwd: Path = ROOT, **options: Any) -> bytes:
    done = subprocess.run(command, cwd=cwd, capture_output=True, **options)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout
