"""The keywords of `fit` and `cross_validate`, sorted by who needs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any, Literal

import pandas as pd

from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.options import ModelOptions, RunOptions
from mvgs_storage.common.errors import InputError, suggestion
from mvgs_storage.common.resources import parse_size

Location = str | PathLike[str]
Table = Location | pd.DataFrame
Names = str | Sequence[str] | None
Method = Literal["auto", "pegs", "thgs", "mlgs", "reml"]
Reliability = Literal["auto", "exact", "approximate", "sampled", "none"]

_REPEATABLE = [
    entry.name
    for group in (RecordOptions, ModelOptions)
    for entry in fields(group)
    if isinstance(entry.default, tuple)
]
_READING = ("markers_in", "coding", "ploidy", "field", "alleles", "duplicates")


@dataclass(frozen=True)
class Sources:
    """Further inputs, each a path or an object."""

    kinship: Any = None
    pedigree: Any = None
    pedigree_columns: Any = None
    unknown_parent: Any = None
    base: Any = None
    variances: Any = None
    env_covariates: Any = None
    warm_start: Any = None
    marker_weights: Any = None  # a table
    scratch: Any = None  # where files that are imported on the way wait

    @property
    def has_kinship_matrix(self) -> bool:
        is_identity = isinstance(self.kinship, str) and self.kinship == "identity"
        return self.kinship is not None and not is_identity


@dataclass(frozen=True)
class Settings:
    records: RecordOptions
    model: ModelOptions
    run: RunOptions
    sources: Sources
    reading: dict[str, Any] = field(default_factory=dict)  # of a genotype file

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Settings":
        """None and empty values leave the defaults."""
        groups = RecordOptions, ModelOptions, RunOptions, Sources
        names = [[entry.name for entry in fields(group)] for group in groups]
        known = [*_READING, *(name for group in names for name in group if name != "finds_genes")]
        for name in keywords.keys() - set(known):
            raise InputError(f"There is no option {name!r}.{suggestion(name, known)}")
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in given.keys() & set(_REPEATABLE):
            value = given.pop(name)
            values = [value] if isinstance(value, str | int | float) else list(value)
            if values:
                given[name] = tuple(map(_text, values))
        is_default = {given.get(name, "auto") for name in ("method", "covariance")} == {"auto"}
        if is_default and not given.keys() & {"pedigree", "kinship", "female", "curve", "maternal"}:
            given.setdefault("kernels", ("auto",))
        weights = given.get("marker_weights", "auto" if is_default else "none")
        given["finds_genes"] = isinstance(weights, str) and weights == "auto"
        if isinstance(weights, str) and weights in ("auto", "none"):
            given.pop("marker_weights", None)
        if "memory" in given:
            given["memory"] = parse_size(given["memory"])
        parts: list[Any] = [
            group(**{name: given[name] for name in own if name in given})
            for group, own in zip(groups, names, strict=True)
        ]
        return cls(*parts, reading={name: given[name] for name in _READING if name in given})  # type: ignore[misc]

    def deciding(self) -> dict[str, Any]:
        """The options that decide the result, as opposed to how the machine is used."""
        run = {"seed": self.run.seed, "tolerance": self.run.tolerance}
        return vars(self.records) | vars(self.model) | run

    def described(self) -> dict[str, Any]:
        names = ("threads", "memory", "max_sweeps")
        return self.deciding() | {name: getattr(self.run, name) for name in names} | self.reading


def _text(value: object) -> str:
    """A pair of numbers is written as on the command line."""
    return ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)


def options_among(arguments: dict[str, Any], besides: tuple[str, ...]) -> dict[str, Any]:
    """The options among a public call's arguments, unknown ones too, which `Settings` refuses."""
    besides = (*besides, "unknown", "encoding")  # `keywords.public` has taken the encoding
    named = {name: value for name, value in arguments.items() if name not in besides}
    return named | arguments["unknown"]
