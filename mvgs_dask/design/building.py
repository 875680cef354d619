"""Records become a `Design`: columns, standardised values, weights and fixed effects."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from mvgs_dask.design.categories import informative
from mvgs_dask.design.column_names import names_groups, names_place_or_time
from mvgs_dask.design.design import Design, FixedEffects, column_labels
from mvgs_dask.design.fixed_columns import FixedFit, fit_fixed, term_label
from mvgs_dask.design.formula import Term
from mvgs_dask.design.records import Records
from mvgs_dask.design.variables import FEW_VALUES
from mvgs_dask.design.weights import tempered, usable_weights
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.tables.cell_text import listed

_LEAST_LINES = 3
_LEAST_DEGREES_OF_FREEDOM = 2
_SCALES = 1e-30, 1e30  # of a trait, between which single precision holds its results
_LIABILITY_SCALE = 1.5  # about the standard deviation of its working values
_LEAST_REPEATED = 1.2  # records of a line, on average
_ROUNDING = 1e-12  # a standard deviation below this share of the values is none


def build_design(records: Records, notes: Notes, memory: int | None = None) -> Design:
    """The design of all values that are not missing.

    Columns are ordered by trait, then by environment. Unusable ones are left out and reported.
    """
    size = int((~np.isnan(records.values)).sum())
    n_terms = (len(records.fixed.terms) if records.fixed else 0) + len(records.random)
    passing = (88 if records.fixed else 48) * np.bincount(records.env).max()  # for one column
    require(size * (24 + 12 * n_terms) + passing, memory, "Arranging the records")
    record, value = np.empty(size, np.int32), np.empty(size)
    starts, traits, envs, means, scales = [0], [], [], [], []
    fixed: list[FixedEffects] = []
    all_weights, units = usable_weights(records, notes), []
    unusable, aliased = defaultdict(list), defaultdict(list)
    for trait, env, label, rows in _columns(records):
        if categories := records.categories.get(records.traits[trait]):
            rows = _informative(records, trait, rows, len(categories), label, notes)
        values = records.values[rows, trait]
        n_lines = int(np.count_nonzero(np.diff(records.line[rows], prepend=-1)))
        if cause := _unusable(values, n_lines):
            unusable[cause].append(label)
            continue
        _check_scale(values, label)
        weights = tempered(all_weights.at(rows))
        residuals, fit = _least_squares(records, trait, rows, weights, label)
        freedom = len(rows) - 1 - (len(fit.effects.names) if fit else 0)
        scale = np.sqrt(weights @ residuals**2 / weights.mean() / max(freedom, 1))
        if freedom < _LEAST_DEGREES_OF_FREEDOM or scale <= 1e-7 * values.std():
            unusable["the fixed effects leave no variation"].append(label)
            continue
        if fit:
            fixed.append(fit.effects)
            for term in fit.aliased:
                aliased[term].append(label)
        span = slice(starts[-1], starts[-1] + len(rows))
        mean, scale = (0.0, _LIABILITY_SCALE) if categories else (values.mean(), scale)
        record[span], value[span] = rows, (values - mean) / scale
        starts.append(span.stop)
        traits.append(records.traits[trait])
        envs.append(records.envs[env])
        means.append(mean)
        scales.append(scale)
        units.append(all_weights.unit[env])
    if not traits:
        causes = "; ".join(f"{cause} ({listed(labels)})" for cause, labels in unusable.items())
        raise InputError(f"No trait can be fitted: {causes}.")
    _report(notes, unusable, aliased)
    record, value = record[: starts[-1]], value[: starts[-1]]
    asked = (
        [t for t in records.fixed.terms if t not in records.fixed.unasked] if records.fixed else []
    )
    return Design(
        lines=records.lines,
        traits=np.array(traits, object),
        envs=np.array(envs, object),
        starts=np.array(starts, np.int64),
        line=records.line[record],
        record=record,
        value=value,
        weight=all_weights.at(record),
        mean=np.array(means),
        scale=np.array(scales),
        fixed=tuple(fixed) if any(effects.names for effects in fixed) else (),
        random=tuple(replace(factor, codes=factor.codes[record]) for factor in records.random),
        weight_unit=np.array(units),
        line_is_random=records.line_is_random,
        positions=records.positions,
        curve=records.curve,
        dams=records.dams,
        n_ungenotyped=records.n_ungenotyped,
        has_own_effects=any(effects.names for effects in fixed) and bool(asked),
        line_terms=tuple(term_label(term) for term in asked if _describes_lines(records, term)),
        categories={name: own for name, own in records.categories.items() if name in traits},
    )


def fixed_residuals(records: Records) -> np.ndarray:
    """`records.values` less each column's intercept and fixed effects, fitted to all its records.

    These score predictions of held-out records, and must not reach a fit. A value that the fixed
    effects fit exactly, such as the only one in its block, is NaN like a missing one.
    """
    net, weights = (
        np.full(records.values.shape, np.nan),
        usable_weights(records, Notes(silent=True)),
    )
    for trait, _, label, rows in _columns(records):
        if len(rows) > 1:
            values = records.values[rows, trait]
            residuals, fit = _least_squares(records, trait, rows, tempered(weights.at(rows)), label)
            if fit and fit.effects.names:
                residuals[np.abs(residuals) <= 1e-10 * values.std()] = np.nan
            if records.traits[trait] in records.categories:
                residuals /= _liability_slope(values)
            net[rows, trait] = residuals
    return net


def _liability_slope(codes: np.ndarray) -> float:
    """What a unit of liability adds to the mean of the categories' numbers."""
    below = np.cumsum(np.unique(codes, return_counts=True)[1])[:-1] / len(codes)
    return float(np.exp(-(special.ndtri(below) ** 2) / 2).sum() / np.sqrt(2 * np.pi)) or 1.0


def _columns(records: Records) -> Iterator[tuple[int, int, str, np.ndarray]]:
    """Trait, environment, label, and the records with a value, sorted by line."""
    n_envs = len(records.envs)
    labels = column_labels(
        np.repeat(records.traits, n_envs), np.tile(records.envs, len(records.traits))
    )
    order = np.argsort(records.env.astype(np.min_scalar_type(n_envs)), kind="stable")
    order = order.astype(np.int32)
    groups = np.split(order, np.cumsum(np.bincount(records.env, minlength=n_envs))[:-1])
    for rows in groups:
        rows[:] = rows[np.argsort(records.line[rows], kind="stable")]
    for trait in range(len(records.traits)):
        for env, rows in enumerate(groups):
            observed = rows[~np.isnan(records.values[rows, trait])]
            yield trait, env, labels[trait * n_envs + env], observed


def _describes_lines(records: Records, term: Term) -> bool:
    """Whether a term is the same in all of each line's records, as a gene or a maturity group is.

    It takes lines with several records to tell. A herd or a block is never a line's own.
    """
    assert (fixed := records.fixed) is not None
    name = term[0].columns[0]
    if len(term) > 1 or len(term[0].columns) > 1 or names_groups(name) or names_place_or_time(name):
        return False
    is_factor = fixed.is_categorical(term[0])
    if is_factor and len(fixed.factors[name].categories) > FEW_VALUES:
        return False
    values = fixed.factors[name].codes if is_factor else fixed.covariates[name]
    of_lines = np.empty(len(records.lines), values.dtype)
    of_lines[records.line] = values
    is_repeated = records.n_records >= _LEAST_REPEATED * len(np.unique(records.line))
    return is_repeated and np.array_equal(of_lines[records.line], values, equal_nan=True)


def _informative(
    records: Records, trait: int, rows: np.ndarray, n_categories: int, label: str, notes: Notes
) -> np.ndarray:
    if (fixed := records.fixed) is None or not len(rows):
        return rows
    fixed = replace(fixed, terms=fixed.per_trait[trait]) if fixed.per_trait else fixed
    kept = informative(fixed, rows, records.values[rows, trait], n_categories)
    why = f"their whole fixed group is in the lowest or the highest category of {label}"
    places = (records.spot(row, trait) for row in rows[~kept])
    notes.drop("records", why, int((~kept).sum()), places, expected=True)
    return rows[kept]


def _unusable(values: np.ndarray, n_lines: int) -> str | None:
    if not len(values):
        return "no records"
    if n_lines < _LEAST_LINES:
        return f"records of fewer than {_LEAST_LINES} lines"
    if (values / (np.abs(values).max() or 1)).std() <= _ROUNDING:
        return "constant values"
    return None


def _check_scale(values: np.ndarray, label: str) -> None:
    if not _SCALES[0] <= np.ptp(values) <= _SCALES[1]:
        raise InputError(
            f"The values of {label!r} run from {values.min():g} to {values.max():g}, but results "
            f"can be stored only for a range of {_SCALES[0]:g} to {_SCALES[1]:g}. Give the trait "
            "in other units, or name a code for missing values with --missing."
        )


def _least_squares(
    records: Records, trait: int, rows: np.ndarray, weights: np.ndarray, label: str
) -> tuple[np.ndarray, FixedFit | None]:
    values = records.values[rows, trait]
    centred = values - np.average(values, weights=weights)
    if records.fixed is None:
        return centred, None
    model = records.fixed
    if model.per_trait:
        model = replace(model, terms=model.per_trait[trait])
    fit = fit_fixed(model, rows, centred, weights, label)
    return fit.residuals, fit


def _report(notes: Notes, unusable: dict[str, list[str]], aliased: dict[str, list[str]]) -> None:
    for cause, labels in unusable.items():
        notes.drop("columns", cause, len(labels), labels)
    for term, labels in aliased.items():
        notes.warn(
            f"The fixed term {term} is not fitted in {listed(labels)}: there it is constant, or "
            "aliased with other terms."
        )
