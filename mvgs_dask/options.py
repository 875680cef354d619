"""The options of a fit: what is modelled, and how the run uses the machine."""

import math
import re
from dataclasses import dataclass
from typing import Any

from mvgs_storage.common.errors import InputError, suggestion

_MOST_SAMPLES = 100_000  # their Monte Carlo error is then 0.3% of a standard error
METHODS = ("auto", "pegs", "thgs", "mlgs", "reml")
RESIDUALS = ("diag", "common", "us")
KERNELS = ("additive", "dominance", "epistasis", "gaussian", "arccosine", "auto")
ROUTES = ("auto", "markers", "spectral", "evd", "direct", "sparse", "pcg")
RANDOM_COVARIANCES = ("diag", "us")
GENOTYPED_MEANS = ("auto", "fitted", "founders")
OUTLIERS = ("auto", "warn", "drop", "keep")
RELIABILITIES = ("auto", "exact", "approximate", "sampled", "none")
_COVARIANCE = re.compile(r"auto|us|diag|cs|main|fa[1-9]\d*|sfa[1-9]\d*,[1-9]\d*")


@dataclass(frozen=True)
class ModelOptions:
    """What is estimated, and how. None leaves the choice to the data."""

    method: str = "auto"
    covariance: str = "auto"
    residual: str | None = None
    kernels: tuple[str, ...] = ("additive",)
    line_effect: bool | None = None
    bend_kinship: bool = False
    route: str = "auto"
    reliability: str = "auto"
    standard_errors: bool = False
    samples: int | None = None  # simulations behind sampled reliabilities, errors and traces
    outliers: str = "auto"
    random_covariance: str = "diag"
    polygenic: float | None = None  # with a pedigree, the share of the variance that markers miss
    parent_groups: str | None = None
    fixed_marker: tuple[str, ...] = ()
    finds_genes: bool = False
    genotyped_mean: str | None = None  # in single-step; None is "auto"

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        _check_choice("route", self.route, ROUTES)
        _check_choice("reliability", self.reliability, RELIABILITIES)
        _check_choice("outliers", self.outliers, OUTLIERS)
        _check_choice("random_covariance", self.random_covariance, RANDOM_COVARIANCES)
        if self.residual is not None:
            _check_choice("residual", self.residual, RESIDUALS)
        for kernel in self.kernels:
            _check_choice("kernel", kernel, KERNELS)
        if len(set(self.kernels)) < len(self.kernels):
            raise InputError("Each kernel can be named only once.")
        if "auto" in self.kernels and len(self.kernels) > 1:
            raise InputError("--kernel auto chooses the kernels, so it takes no others beside it.")
        if not _COVARIANCE.fullmatch(self.covariance):
            raise InputError(
                f"Unknown covariance {self.covariance!r}; use auto, us, diag, cs, main, "
                "faN (such as fa2) or sfaT,E (such as sfa2,1)."
            )
        if self.genotyped_mean is not None:
            _check_choice("genotyped_mean", self.genotyped_mean, GENOTYPED_MEANS)
        if self.polygenic is not None and not 0 <= self.polygenic < 1:
            raise InputError(f"--polygenic must be at least 0 and below 1, not {self.polygenic}.")
        if self.samples is not None and not 2 <= self.samples <= _MOST_SAMPLES:
            raise InputError(
                f"--samples must be from 2 to {_MOST_SAMPLES:,}, not {self.samples:,}."
            )


@dataclass(frozen=True)
class RunOptions:
    """Resources and stopping. None means what the machine allows."""

    threads: int | None = None
    memory: int | None = None  # bytes
    seed: int = 0
    tolerance: float = 1e-3
    max_sweeps: int = 500
    client: Any = None  # a dask.distributed.Client

    def __post_init__(self) -> None:
        if not (math.isfinite(self.tolerance) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance must lie between 0 and 1, not {self.tolerance}.")
        for name, least in (("threads", 1), ("max_sweeps", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and value < least:
                raise InputError(f"{name} must be at least {least}, not {value}.")


def _check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(
            f"Unknown {option} {value!r}; choose from {', '.join(choices)}."
            + suggestion(str(value), choices)
        )
