"""The block Gauss-Seidel sweep. See docs/methods.md for the equations."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mvgs_dask.engine.shards.sums import Step
from mvgs_dask.engine.team import Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.engine.updaters.rounding import Progress, Rounding
from mvgs_dask.kernels.gauss_seidel import gauss_seidel
from mvgs_dask.linalg.roots import quick_eigh
from mvgs_dask.markers.sample import Sample
from mvgs_dask.markers.schedule import Schedule, Seed
from mvgs_dask.markers.sources import Source
from mvgs_dask.model.variances import TermKey


class Search(NamedTuple):
    """What a conjugate step needs of the last. Arrays are markers x K, and not in the basis T."""

    direction: np.ndarray
    guided: np.ndarray  # the preconditioned gradient
    reach: float  # its product with the gradient


@dataclass
class Course:
    """What a term's iteration remembers beside its effects. A checkpoint needs none of it."""

    rounding: Rounding = field(default_factory=Rounding)
    search: Search | None = None


@dataclass(frozen=True)
class SweptTerm:
    """One genetic term, as the driver holds it."""

    key: TermKey
    index: int  # among the swept terms
    source: Source
    schedule: Schedule
    sample: Sample  # of phenotyped lines
    effects: np.ndarray  # markers x K, updated in place
    course: Course = field(default_factory=Course, init=False)


class Basis(NamedTuple):
    """T, in which the columns decouple: T' information T = I and T' Sigma^-1 T = diag(ridge)."""

    forward: np.ndarray
    inverse: np.ndarray
    ridge: np.ndarray  # ascending, so the slowest direction comes first

    @classmethod
    def of(cls, information: np.ndarray, covariance: np.ndarray, dtype: np.dtype) -> "Basis":
        """`covariance` is that of one marker's effects, and may be singular."""
        scales = np.sqrt(information.diagonal())
        independent = np.count_nonzero(information) == len(information)
        if independent:
            whitened = covariance * np.outer(scales, scales)
        else:
            lower = np.linalg.cholesky(information)
            whitened = lower.T @ covariance @ lower
        signal, vectors = quick_eigh(whitened)
        signal, vectors = signal[::-1], vectors[:, ::-1]
        # A larger ridge would turn the effects' rounding errors into gradients.
        floor = max(signal[0], 1e-12) * (1e-10 if dtype == np.float64 else 1e-6)
        if independent:
            forward, inverse = vectors / scales[:, None], vectors.T * scales
        else:
            forward = linalg.solve_triangular(lower.T, vectors, check_finite=False)
            inverse = (lower @ vectors).T
        parts = forward, inverse, 1 / np.maximum(signal, floor)
        return cls(*(np.ascontiguousarray(part, dtype) for part in parts))


def sweep(
    team: Team,
    term: SweptTerm,
    basis: Basis,
    absorbed: AbsorbedEffects,
    seed: Seed,
    helper: Executor | None,
    rough: bool,
) -> tuple[Step, Progress]:
    """Visit every marker once. The last step, which is returned, is still to be committed."""
    ridge, inner_ridge = basis.ridge[:, None], basis.ridge.astype(np.float32)
    reference = term.course.rounding.reference

    def prepare(markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return term.sample.covariance(markers), basis.inverse @ term.effects[markers].T

    blocks = term.schedule.blocks(seed)
    prepared = _one_ahead(prepare, blocks, helper)
    team.begin(term.index, seed, rough)
    step, energy, rounded, prior = None, 0.0, 0.0, 0.0
    for markers in blocks:
        from_data = team.gradient(step)
        if reference is not None:
            from_data = from_data + reference[markers].T
        covariance, effects = next(prepared)
        from_prior = ridge * effects
        gradient = (basis.forward.T @ from_data - from_prior).astype(np.float32, copy=False)
        rotated = gauss_seidel(covariance, gradient, inner_ridge)
        change = basis.forward @ rotated
        trial = team.trial(change.astype(np.float32, copy=False))
        gain, squares = float(np.vdot(gradient, rotated)), np.vecdot(rotated, rotated)
        prior_curvature = float(squares @ basis.ridge)
        step = absorbed.step(gain, prior_curvature, trial)
        term.effects[markers] += step.length * change.T
        energy += step.length * gain
        rounded += step.length**2 * float(squares.sum())
        prior += float(np.vdot(effects, from_prior)) + step.length**2 * prior_curvature
    assert step is not None
    return step, Progress(max(energy, 0), rough * rounded, prior)


def _one_ahead(function: Callable, items: list, helper: Executor | None) -> Iterator[Any]:
    """function(item) in order. A helper works on the next while the shards' threads are idle."""
    if helper is None:
        yield from map(function, items)
        return
    current = helper.submit(function, items[0])
    for item in items[1:]:
        result, current = current.result(), helper.submit(function, item)
        yield result
    yield current.result()
