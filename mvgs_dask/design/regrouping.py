"""Designs made from another's columns."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mvgs_dask.design.design import Design, FixedEffects, RandomFactor


def on_common_scales(design: Design) -> Design:
    """With one scale for the columns of a trait, so that an effect can be the same in all."""
    codes = design.trait_codes
    scale = np.sqrt(
        np.bincount(codes, design.counts * design.scale**2) / np.bincount(codes, design.counts)
    )
    value = design.value * (design.scale / scale[codes])[design.column]
    return replace(design, value=value, scale=scale[codes])


def pooled(design: Design) -> Design:
    """One column for each trait: a main effect, with each environment's other effects kept."""
    traits = np.array(list(dict.fromkeys(design.traits)), object)
    groups = [np.flatnonzero(design.traits == trait).tolist() for trait in traits]
    rows, fixed = [], []
    for columns in groups:
        own = np.flatnonzero(np.isin(design.column, columns))
        order = np.argsort(design.line[own], kind="stable")
        blocks = sparse.csr_array(sparse.block_diag([design.fixed_matrix(c) for c in columns]))
        names = [f"{design.envs[c]}:{name}" for c in columns for name in design.fixed_names(c)]
        fixed.append(FixedEffects(tuple(names[1:]), blocks[order][:, 1:]))
        rows.append(own[order])
    within = tuple(
        RandomFactor(factor.name, *_crossed(factor.codes, design.column), factor.traits)
        for factor in design.random
    )
    return replace(
        _of_rows(replace(design, random=within), np.concatenate(rows)),
        traits=traits,
        envs=np.full(len(traits), "", object),
        starts=np.cumsum([0, *map(len, rows)]),
        mean=np.zeros(len(traits)),
        weight_unit=None,
        scale=np.array([design.scale[columns].mean() for columns in groups]),
        fixed=tuple(fixed) if any(effects.names for effects in fixed) else (),
    )


def _of_rows(design: Design, rows: np.ndarray) -> Design:
    return replace(
        design,
        random=tuple(replace(factor, codes=factor.codes[rows]) for factor in design.random),
        **{name: getattr(design, name)[rows] for name in ("line", "record", "value", "weight")},
    )


def _crossed(codes: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys = column.astype(np.int64) * (codes.max() + 1) + codes
    levels, crossed = np.unique(keys, return_inverse=True)
    return levels, crossed.astype(np.int32)
