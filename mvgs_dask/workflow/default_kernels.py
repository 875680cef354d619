"""`--kernel auto`: the non-additive kernels, wherever they are cheap or the records call for them.

Their shares are estimated with all other variances. But a kernel is a lines x lines matrix, so for
many lines a score test on a sample of them first decides whether it is worth forming.
"""

from contextlib import suppress

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.linalg.roots import symmetric_eigen
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.model.fixed_effects import Adjustment
from mvgs_dask.relationships.kernel_functions import HIGHER_ORDER, similarity
from mvgs_dask.relationships.nonadditive import (
    NonAdditive,
    UniformKernel,
    heterozygous_share,
    kernel_bytes,
)
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.relationships.stored_markers import reference_rows
from mvgs_storage.common.errors import Notes
from mvgs_storage.common.resources import format_size, machine_memory

_ALWAYS_FORMED, _MOST_FORMED = 2000, 20_000  # genotyped lines
_TESTED_LINES, _TESTED_TRAITS, _LEAST_SCORE = 800, 8, 2.0
_LEAST_HETEROZYGOUS = 0.15  # share of calls; inbred lines show no dominance
_USUAL_SHARE = 0.3  # of the additive variance
_REST_OF_A_FIT = 450e6  # bytes
_HERITABILITIES = np.linspace(0.02, 0.98, 25)


def supported_kernels(
    markers: MarkerMatrix, design: Design, memory: int | None, notes: Notes
) -> list[str]:
    """The names of those to fit beside the additive one."""
    n_lines, names = markers.n_lines, [HIGHER_ORDER]
    if heterozygous_share(markers.store) >= _LEAST_HETEROZYGOUS:
        names.append("dominance")
    # With their parts among the tested lines. The cap decides, not the memory that is free.
    needed = kernel_bytes(n_lines, 2 * len(names) + 1) + _REST_OF_A_FIT
    if n_lines > _MOST_FORMED:
        return []
    if n_lines > _ALWAYS_FORMED and _score(markers, design) < _LEAST_SCORE:
        return []
    if needed > (memory or machine_memory()):
        notes.inform(
            f"The non-additive kernels are left out: they need --memory {format_size(needed)}. "
            "The line effect stands in for them in tested lines."
        )
        return []
    return names


def beyond_additive(markers: MarkerMatrix, names: list[str]) -> tuple[Relationship, ...]:
    """These kernels as parts of the whole genetic value alone, if they tell the lines apart."""
    kernels = []
    for name in names:
        with suppress(UniformKernel):
            kernels.append(NonAdditive(name, markers))
            kernels[-1].kind, kernels[-1].usual_share = "nonadditive", _USUAL_SHARE
    return tuple(kernels)


def _score(markers: MarkerMatrix, design: Design) -> float:
    """The largest over the first traits, for the kernel in the means of a sample of the lines."""
    lines = design.tested
    lines = lines[reference_rows(len(lines), _TESTED_LINES)]
    values, trait, scores = Adjustment(design).values, design.trait_codes[design.column], [0.0]
    inner = markers.gram(lines, np.float32) / markers.total_variance
    kernel, decomposed = (
        similarity(HIGHER_ORDER, inner, inner.diagonal()[:, None], inner.diagonal()),
        {},
    )
    for code in range(min(trait.max() + 1, _TESTED_TRAITS)):
        weight = design.weight * (trait == code)
        totals, sums = (
            np.bincount(design.line, own, markers.n_lines)[lines]
            for own in (weight, weight * values)
        )
        if np.count_nonzero(seen := totals > 0) < _TESTED_LINES / 8:
            continue
        if seen.tobytes() not in decomposed:
            own = inner[np.ix_(seen, seen)]
            means = own.mean(axis=0)
            roots, axes = symmetric_eigen(
                own + (means.mean() - 1 / len(own) - means - means[:, None])
            )
            axes = axes[:, 1:]  # the first is the mean
            decomposed[seen.tobytes()] = (
                roots[1:].clip(0),
                axes,
                axes.T @ kernel[np.ix_(seen, seen)] @ axes,
            )
        roots, axes, rotated = decomposed[seen.tobytes()]
        scores.append(
            _score_test(axes.T @ (sums[seen] / totals[seen]), roots / roots.mean(), rotated)
        )
    return max(scores)


def _score_test(records: np.ndarray, roots: np.ndarray, kernel: np.ndarray) -> float:
    """In standard errors, at the best heritability. All are on the additive eigenvectors."""
    variances = np.outer(_HERITABILITIES, roots - 1) + 1
    scales = (records**2 / variances).mean(axis=1)
    best = np.argmin(np.log(variances * scales[:, None]).sum(axis=1))
    root = (variances[best] * scales[best]) ** -0.5
    whitened, records = kernel * np.outer(root, root), records * root
    # What the additive and the residual variance could explain as well is taken out.
    others = np.column_stack([root**2, roots * root**2])
    whitened[np.diag_indices_from(whitened)] -= (
        others @ np.linalg.lstsq(others, whitened.diagonal())[0]
    )
    return float(
        (records @ whitened @ records - whitened.trace()) / (2**0.5 * np.linalg.norm(whitened))
    )
