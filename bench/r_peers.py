"""Timing a call of an R package on genotypes and records in memory, on one thread."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

_SCRIPT = """
load <- function(name, n) matrix(readBin(name, "double", {lines} * n), {lines}, n)
X <- load("X.bin", {markers})
Y <- load("Y.bin", {columns})
Y[is.nan(Y)] <- NA
set.seed(0)
seconds <- system.time(result <- {{ {call} }})
writeBin(as.double(c(sum(seconds[1:2]), {values})), "result.bin")
"""


def in_r(
    call: str, calls: np.ndarray, records: np.ndarray, values: str = "result"
) -> tuple[float, np.ndarray]:
    """The CPU seconds of `call` on X and Y, lines x markers and lines x columns; and `values`."""
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R.")
    sizes = {"lines": len(calls), "markers": calls.shape[1], "columns": records.shape[1]}
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with TemporaryDirectory() as folder:
        for name, matrix in ("X.bin", calls), ("Y.bin", records):
            matrix.T.astype(np.float64).tofile(Path(folder, name))
        Path(folder, "run.R").write_text(_SCRIPT.format(call=call, values=values, **sizes))
        command = ["Rscript", "run.R"]
        subprocess.run(command, cwd=folder, env=one_thread, check=True, stdout=subprocess.DEVNULL)
        result = np.fromfile(Path(folder, "result.bin"))
    return float(result[0]), result[1:].reshape(-1, len(calls)).T.squeeze()
