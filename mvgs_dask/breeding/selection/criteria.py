"""What a breeder asks of a line: an index over traits, and culling limits."""

import math
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.breeding.selection.measures import TraitModel, trait_models
from mvgs_dask.breeding.selection.targets import Environments
from mvgs_dask.design.traits import short_name
from mvgs_dask.results.fit_result import Fit
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.tables.cell_text import listed

Measure = tuple[str, str]  # a trait, and "performance", "stability", ...
IndexWeights = Mapping[str, float] | str | None
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"\s*(.+?)\s*=\s*({_NUMBER})\s*(?:,|$)", re.DOTALL)
_LIMIT = re.compile(rf"\s*(.+?)\s*([<>]=?)\s*({_NUMBER})\s*(?:,|$)", re.DOTALL)
_FILTER = re.compile(r"\s*(.+?)\s*(!=|[<>]=?|=)\s*(.+?)\s*", re.DOTALL)
_OF_EVERY_PEDIGREE = ("sex", "sire", "dam")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Index:
    """A weighted sum of measures, and the measure that ranks the lines if it is another."""

    def __init__(
        self,
        models: Sequence[TraitModel],
        n_columns: int,
        index: IndexWeights,
        notes: Notes,
        standardise: bool = False,
        by: str | None = None,
    ) -> None:
        self._models, self._n_columns = {model.name: model for model in models}, n_columns
        no_lines = np.empty((0, n_columns))
        measures = [(model.name, kind) for model in models for kind in model.measures(no_lines)]
        if index is None:
            index = {_default_trait(by, measures, notes): 1}
        self.weights = _weights(parse_index(index) if isinstance(index, str) else index, measures)
        self.traits = list(dict.fromkeys(trait for trait, _ in self.weights))
        self.by = None if by is None else _find(by, measures, set(self.traits))
        for trait, kind in self.weights if standardise else ():
            if not self._models[trait].spread > 0:
                raise InputError(
                    f"{trait!r} has no genetic variance, so it cannot be standardised."
                )
            self.weights[trait, kind] /= self._models[trait].spread

    @cached_property
    def of_columns(self) -> np.ndarray | None:
        """w such that index = gebv @ w; None if the index weighs stability, which is not linear."""
        total, unit_lines = np.zeros(self._n_columns), np.eye(self._n_columns)
        for (trait, kind), weight in self.weights.items():
            if kind == "stability" and weight:
                return None
            total += weight * self._models[trait].measures(unit_lines)[kind]
        return total

    def sign(self, measure: Measure) -> int:
        """-1 if lower is better: for stability, and where the index says so."""
        trait, kind = measure
        weight = self.weights.get(measure, self.weights.get((trait, "performance"), 1))
        return -1 if kind == "stability" or weight < 0 else 1


def index_weights(
    fit: Fit,
    index: IndexWeights,
    *,
    environments: Environments = (),
    standardise: bool = False,
    notes: Notes | None = None,
) -> np.ndarray:
    """The weight of each of the fit's columns, such that `select`'s index is gebv @ weights."""
    models, n_columns = trait_models(fit, None, environments), fit.dataset.sizes["column"]
    weights = Index(models, n_columns, index, notes or Notes(), standardise).of_columns
    if weights is None:
        raise InputError("Stability cannot be in this index: it is not a sum of breeding values.")
    return weights


@dataclass(frozen=True)
class Limit:
    """A culling limit on one column of the ranking."""

    text: str
    column: str
    comparison: str
    bound: float

    def met_by(self, values: np.ndarray) -> np.ndarray:
        return _COMPARISONS[self.comparison](values, self.bound)


def parse_limits(texts: Sequence[str], names: Mapping[str, str]) -> list[Limit]:
    """The limits in texts such as 'protein<13.5'. `names` gives the column that each stands for."""
    limits = []
    for text in texts:
        for name, comparison, bound in _terms(_LIMIT, text, "limit", '"protein<13.5"'):
            if (column := names.get(name, names.get(short_name(name)))) is None:
                raise InputError(
                    f"--require names {name!r}, which is no trait or column of this ranking."
                    f"{suggestion(name, names)} It has {listed(names, 20)}."
                )
            limits.append(Limit(name + comparison + bound, column, comparison, float(bound)))
    return limits


def pedigree_filters(
    model: xr.Dataset, texts: Sequence[str]
) -> tuple[np.ndarray | None, list[str]]:
    """Which lines meet the texts on a pedigree's columns, or None; and the other texts.

    They are such as 'sex=F', 'breed!=HO,JE', 'sire=A12' or 'year>=2021'.
    """
    columns = list(model["pedigree_column"].to_numpy()) if "pedigree_column" in model else []
    known = [name.casefold() for name in (*columns, *_OF_EVERY_PEDIGREE * ("parent_rows" in model))]
    passing, others = None, []
    for text in texts:
        match = _FILTER.fullmatch(text)
        if (
            match is None
            or match[1] in model["trait"].to_numpy()
            or match[1].casefold() not in known
        ):
            if match and match[2] in ("=", "!=") and "parent_rows" in model:
                raise InputError(
                    f"--require {text}: the pedigree has only {listed(dict.fromkeys(known), 16)}."
                )
            others.append(text)
            continue
        cells, codes = _pedigree_cells(
            model, match[1].casefold(), known.index(match[1].casefold()), match[3]
        )
        if match[2] in _COMPARISONS:
            bound = _terms(_LIMIT, text, "limit", '"year>=2021"')[0][2]
            met = _COMPARISONS[match[2]](pd.to_numeric(cells, errors="coerce"), float(bound))
        else:
            wanted = [own.strip().casefold() for own in match[3].split(",")]
            met = cells.str.casefold().isin(wanted) == (match[2] == "=")
        if not (met := np.append(met, False)[codes]).any():
            found = listed(cells[np.unique(codes[codes >= 0])], 8)
            raise InputError(f"No line meets --require {text}; there are {found}.")
        passing = met if passing is None else passing & met
    return passing, others


def _pedigree_cells(
    model: xr.Dataset, name: str, place: int, wanted: str
) -> tuple[pd.Index, np.ndarray]:
    """Some texts, and each line's place among them or -1."""
    if name in ("sire", "dam"):
        parents = model["parent_rows"].to_numpy()[:, int(name == "dam")]
        return pd.Index(model["line"].to_numpy()), parents
    is_stored = place < model.sizes.get("pedigree_column", 0)
    # M and F hold however the pedigree coded them.
    if name == "sex" and (wanted.strip().upper() in ("M", "F") or not is_stored):
        sexes = model["sex"].to_numpy() if "sex" in model else np.zeros(model.sizes["line"], int)
        return pd.Index(["M", "F"]), sexes.astype(int) - 1
    return pd.Index(model["pedigree_text"].to_numpy()), model["pedigree_cell"].to_numpy()[:, place]


def parse_index(text: str) -> dict[str, float]:
    """The weights in 'yield=1,height=-0.5'. A name may hold commas and equals signs."""
    weights: dict[str, float] = {}
    for name, weight in _terms(_TERM, text, "index", "yield=1,height=-0.5"):
        if name in weights:
            raise InputError(f"The index names {name!r} twice.")
        weights[name] = float(weight)
    return weights


def column_name(measure: Measure) -> str:
    return "_".join(measure)


def _terms(pattern: re.Pattern[str], text: str, what: str, example: str) -> list[tuple[str, ...]]:
    terms: list[tuple[str, ...]] = []
    position = 0
    while position < len(text) or not terms:
        if (match := pattern.match(text, position)) is None:
            raise InputError(f"Cannot read the {what} {text!r}; write it like {example}.")
        terms.append(match.groups())
        position = match.end()
    return terms


def _default_trait(by: str | None, measures: list[Measure], notes: Notes) -> str:
    traits = list(dict.fromkeys(trait for trait, _ in measures))
    if by is not None:
        return _find(by, measures, set(traits))[0]
    if len(traits) > 1:
        notes.warn(
            f"Ranked on {traits[0]!r} alone, highest first. To weigh {listed(traits)} "
            "give --index TRAIT=WEIGHT,..."
        )
    return traits[0]


def _find(name: str, measures: list[Measure], traits: set[str]) -> Measure:
    """A trait (its performance), a column, or a bare measure if `traits` holds just one."""
    names = {column_name(measure): measure for measure in measures}
    if len(traits) == 1:
        names |= {measure[1]: measure for measure in measures if measure[0] in traits}
    plain = {trait: (trait, kind) for trait, kind in measures if kind == "performance"}
    names |= plain
    # "responsiveness" is that to the second factor.
    for spelling in name, short_name(name), f"{name}_2":
        if spelling in names:
            return names[spelling]
    others = [column_name(measure) for measure in measures if measure[1] != "performance"]
    raise InputError(
        f"The fit has no trait or measure {name!r}.{suggestion(name, names)} "
        f"It has {listed([*plain, *others], 20)}."
    )


def _weights(index: Mapping[str, float], measures: list[Measure]) -> dict[Measure, float]:
    weights: dict[Measure, float] = {}
    for name, weight in index.items():
        measure = _find(name, measures, {trait for trait, _ in measures})
        if measure in weights:
            raise InputError(f"The index names {column_name(measure)!r} twice.")
        if not math.isfinite(weight):
            raise InputError(f"The weight of {name!r} must be a finite number, not {weight}.")
        weights[measure] = float(weight)
    if not any(weights.values()):
        raise InputError("The index needs a weight that is not zero.")
    return weights
