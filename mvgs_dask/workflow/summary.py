"""What `summary.json` says about a run."""

import json
import platform
import time
from importlib.metadata import version
from typing import Any

from mvgs_dask.estimators.problem import Problem
from mvgs_dask.relationships.pedigree_based import pedigree_of
from mvgs_dask.version import __version__
from mvgs_dask.workflow.inputs import Inputs
from mvgs_dask.workflow.settings import Settings
from mvgs_storage.common.errors import Notes
from mvgs_storage.common.resources import peak_bytes

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask")


def describe_run(problem: Problem, inputs: Inputs, settings: Settings) -> dict[str, Any]:
    design, store = problem.design, inputs.store
    pedigree = pedigree_of(problem.relationships)
    return {
        "n_lines": len(design.lines),
        "n_lines_with_records": len(design.tested),
        "n_markers": 0 if store is None else int((store.markers["variance"] > 0).sum()),
        "n_records": design.n_observations,
        "n_columns": design.n_columns,
        "method": problem.options.method,
        **({"method_reason": problem.reason} if problem.reason else {}),
        "residual": problem.options.residual,
        "line_effect": bool(problem.options.line_effect),
        "individuals": "animals" if pedigree and pedigree.origin.sex is not None else "lines",
        **({"curve_limits": design.curve.limits} if design.curve else {}),
        "seed": problem.run.seed,
        "inputs": inputs.described,
        "columns": dict(inputs.records.columns),
        "options": settings.described(),
        "versions": {"mvgs-dask": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }


def so_far(notes: Notes, started: float) -> dict[str, Any]:
    """The keys that change until the last file is written."""
    return {
        "seconds": round(time.perf_counter() - started, 3),
        "peak_memory_bytes": peak_bytes(),
        "warnings": list(notes.warnings),
        "dropped": list(notes.dropped),
    }


def to_json(summary: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    loose = json.dumps(summary, default=lambda value: value.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2) + "\n"
