"""Terms whose effects are not one for each column: curves, and maternal effects.

Such a term has *components*, and Sigma is between those. An observation is a sum of parts, each a
coefficient times one component of one level: a polynomial of its animal's curve, or its dam's
maternal effect. Results are *read* off the components, as linear combinations.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from mvgs_dask.design.design import Columns, Design
from mvgs_dask.model.terms import Incidence
from mvgs_storage.common.errors import InputError

MATERNAL = ":maternal"  # after a trait's name
_MOST_COMPONENTS = 30
# They are as large as the records, so designs that differ only in their values share them.
_MADE_FROM = ("line", "record", "starts", "scale", "curve", "dams")
_MADE = WeakKeyDictionary[Design, dict[bool, tuple[Columns, Incidence]]]()


@dataclass(frozen=True, kw_only=True)
class Readings(Columns):
    """The columns in which results are reported. All matrices are on the standardised scale."""

    of_components: np.ndarray  # components x readings
    of_columns: np.ndarray  # K x readings: for the covariances of the other terms
    direct: np.ndarray  # for a maternal reading, that of its trait; for the others, their own
    points: list[np.ndarray]  # of the curve, that each one sums; empty without a curve


def components_of(design: Design, maternal: bool = True) -> tuple[Columns, Incidence] | None:
    """Of the genetic term, or without `maternal` of a line's own; None if they are the columns."""
    if design.curve is None and not (maternal and design.dams):
        return None
    alike = (
        made
        for other, made in list(_MADE.items())
        if all(getattr(other, name) is getattr(design, name) for name in _MADE_FROM)
    )
    made, maternal = _MADE.setdefault(design, next(alike, {})), maternal and bool(design.dams)
    if maternal not in made:
        made[maternal] = _components(design, maternal)
    return made[maternal]


def _components(design: Design, maternal: bool) -> tuple[Columns, Incidence]:
    (own, component, values), line = _own_parts(design), design.line[:, None]
    codes = np.repeat(line, values.shape[1], axis=1)
    if maternal and design.dams:
        own, copies = _with_maternal(own, design.dams.traits)
        of_dam = np.zeros(own.n_columns, np.int8)
        of_dam[copies] = np.arange(own.n_columns - len(copies), own.n_columns)
        dam = design.dams.of_lines[line]
        acts = (dam >= 0) & np.isin(component, copies)
        codes = np.hstack([codes, np.where(acts, dam, codes)])
        component = np.hstack([component, np.where(acts, of_dam[component], component)])
        values = np.hstack([values, values * acts])
    if own.n_columns > _MOST_COMPONENTS:
        raise InputError(
            f"With --curve and --maternal, each {'animal' if design.dams else 'line'} would have "
            f"{own.n_columns} genetic effects, and the limit is {_MOST_COMPONENTS}. Fit fewer "
            "traits or environments at a time, or a lower --order."
        )
    parts = component.astype(np.int8), own.n_columns
    return own, Incidence(codes, len(design.lines), values, *parts)


def readings_of(design: Design) -> Readings:
    size, curve = design.n_columns, design.curve
    if curve is None:
        own, points = Columns(traits=design.traits, envs=design.envs, scale=design.scale), []
        of_components = of_columns = np.eye(size)
    else:
        traits, unit, share = _by_trait(design)
        points = list(curve.readings.values()) * len(traits)
        counts, labels = np.array(list(map(len, points))), np.array(list(curve.readings), object)
        own = Columns(
            traits=traits.repeat(len(labels)),
            envs=np.tile(labels, len(traits)),
            scale=unit.repeat(len(labels)) * counts,
        )
        means = [curve.basis(values).mean(axis=0) for values in curve.readings.values()]
        of_components = np.kron(np.eye(len(traits)), np.transpose(means))
        # What is not on the curve is independent from one point of a sum to the next.
        of_columns = share.repeat(len(labels), axis=1) ** 0.5 * design.scale[:, None]
        of_columns *= counts**0.5 / own.scale
    direct = np.arange(own.n_columns)
    if design.dams:
        rows = _with_maternal(_own_components(design), design.dams.traits)[1]
        own, copies = _with_maternal(own, design.dams.traits)
        beside = np.zeros((len(of_components), len(copies)))
        below = np.zeros((len(rows), len(direct))), of_components[np.ix_(rows, copies)]
        of_components = np.block([[of_components, beside], [*below]])
        of_columns, direct = np.pad(of_columns, [(0, 0), (0, len(copies))]), np.r_[direct, copies]
        points += [points[at] for at in copies if points]
    return Readings(
        **vars(own),
        of_components=of_components,
        of_columns=of_columns,
        direct=direct,
        points=points,
    )


def from_columns(design: Design, n_components: int) -> np.ndarray:
    """K x components: takes a constant in each column, in the trait's units, to the lines' own."""
    matrix = np.zeros((design.n_columns, n_components))
    if design.curve is None:
        np.fill_diagonal(matrix, 1)
    else:
        share, width = _by_trait(design)[2], design.curve.order + 1
        matrix[:, : share.shape[1] * width : width] = share * 2**0.5
    return matrix


def _by_trait(design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The traits, their typical scales, and each column's share of their records: K x traits."""
    traits = np.array(list(dict.fromkeys(design.traits)), object)
    share = (design.traits[:, None] == traits) * design.counts[:, None].astype(float)
    share /= share.sum(axis=0)
    return traits, np.sqrt(design.scale**2 @ share), share


def _own_components(design: Design) -> Columns:
    if design.curve is None:
        return Columns(traits=design.traits, envs=design.envs, scale=design.scale)
    (traits, unit, _), width = _by_trait(design), design.curve.order + 1
    labels = np.array([f"order {degree}" for degree in range(width)], object)
    envs = np.tile(labels, len(traits))
    return Columns(traits=traits.repeat(width), envs=envs, scale=unit.repeat(width))


def _own_parts(design: Design) -> tuple[Columns, np.ndarray, np.ndarray]:
    """A line's own components; and each observation's parts, as components and coefficients."""
    own, column = _own_components(design), design.column[:, None]
    if (curve := design.curve) is None:
        return own, column, np.ones(column.shape, np.float32)
    first = design.trait_codes * (curve.order + 1)
    values = curve.basis(curve.values[design.record]) * (own.scale[first] / design.scale)[column]
    return own, first.astype(np.int8)[column] + np.arange(curve.order + 1, dtype=np.int8), values


def _with_maternal(own: Columns, traits: tuple[str, ...]) -> tuple[Columns, np.ndarray]:
    """With a maternal copy of those of these traits; and which those are."""
    copies = np.flatnonzero(np.isin(own.traits, traits))
    joined = replace(
        own,
        traits=np.r_[own.traits, own.traits[copies] + MATERNAL],
        envs=np.r_[own.envs, own.envs[copies]],
        scale=np.r_[own.scale, own.scale[copies]],
    )
    return joined, copies
