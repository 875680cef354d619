"""Ranking crosses by usefulness: the expected mean of a cross's selected progeny."""

from collections.abc import Mapping, Sequence
from os import PathLike
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from mvgs_dask.breeding.crossing.crossing_block import MATRICES, BlockSearch, CrossingBlock
from mvgs_dask.breeding.crossing.genetic_map import linkage_of
from mvgs_dask.breeding.crossing.parents import Parents
from mvgs_dask.breeding.crossing.progeny import Progeny, block_bytes, predict_progeny
from mvgs_dask.breeding.selection.criteria import index_weights
from mvgs_dask.results.fit_result import Fit, load_fit
from mvgs_storage.common.errors import InputError, Notes, logger
from mvgs_storage.common.resources import TooLittleMemory, blas_threads, parse_size, require
from mvgs_storage.importing.genotype_import import importing_for
from mvgs_storage.tables.cell_text import listed

_DEFAULT_NUMBER = 20
_HETEROZYGOUS = 0.05  # share of its calls, from which a parent's phase matters
_MANY_MISSING = 0.2


def cross(
    fit: Fit | str | PathLike[str],
    genotypes: Any,
    index: Mapping[str, float] | str | None = None,
    *,
    map: Any = None,
    progeny: str | None = None,
    number: int | None = None,
    max_coancestry: float | None = None,
    parents: Any = None,
    selected: float = 0.1,
    standardise: bool = False,
    environments: Mapping[str, float] | Sequence[str] | str = (),
    memory: int | str | None = None,
    threads: int | None = None,
    min_overlap: float | None = None,
    missing: Sequence[str] | str | None = None,
    markers_in: str | None = None,
    coding: str | None = None,
    ploidy: int | None = None,
    field: str | None = None,
    sheet: str | None = None,
    duplicates: Literal["first", "merge", "drop"] | None = None,
    same_alleles: bool = False,
) -> pd.DataFrame:
    """Pairs of parents, ranked by usefulness on an index: mean + intensity x sd of their progeny.

    Parameters
    ----------
    fit
        A fit with marker effects, or its folder.
    genotypes
        Of the parents: a store, file or DataFrame. Markers are matched by name and allele.
    index, standardise, environments
        The weights of traits and of environments, as in `select`.
    map
        A file or DataFrame with `marker`, `chromosome` and `cM`. Without it, chromosomes are
        150 cM long if the fit has base-pair positions, and markers are unlinked if not.
    progeny
        "dh" for doubled haploids of the F1, or "f1" for the seedlings themselves. The default is
        "dh", and "f1" for polyploids. In heterozygous parents all phases count as equally likely.
    number
        How many crosses to choose. The default is every pair, or 20 with `max_coancestry`.
    max_coancestry
        A limit on the mean coancestry of the chosen crosses' parents, weighted by use. It is 0
        for all the parents offered, and about 1/n for n unrelated inbred lines.
    parents
        The lines to consider: names, or a table of them such as that of `select`. Default: all.
    selected
        The share of each cross's progeny that will be kept, which sets the intensity.
    memory, threads
        A cap on peak memory, such as "2GB", and the cores to use.
    min_overlap, missing, markers_in, coding, ploidy, field, sheet, duplicates, same_alleles
        How to read `genotypes`, as in `Fit.predict`.

    Returns
    -------
    `parent_1, parent_2, mean, sd, usefulness, coancestry`, best first, in units of the index and
    from the training mean. `attrs` holds `warnings`. For a chosen set it also holds `chosen` and
    `frontier`: the `gain`, `coancestry` and `parents` of that set and of the alternatives.

    Examples
    --------
    >>> crosses = cross(fit, "parents.vcf", {"yield": 1}, map="map.csv", max_coancestry=0.1)
    >>> plots.diversity(crosses).save("diversity.svg")
    """
    _check_options(progeny, number, max_coancestry, selected, threads)
    fit = fit if isinstance(fit, Fit) else load_fit(fit)
    notes, cap = Notes(), None if memory is None else parse_size(memory)
    effects = _marker_effects(fit, notes) @ index_weights(
        fit, index, environments=environments, standardise=standardise, notes=notes
    )
    reading: dict[str, Any] = {
        "min_overlap": min_overlap,
        "missing": missing,
        "markers_in": markers_in,
        "coding": coding,
        "ploidy": ploidy,
        "field": field,
        "sheet": sheet,
        "duplicates": duplicates,
        "same_alleles": same_alleles or None,
    }
    reading = {name: value for name, value in reading.items() if value not in (None, ())}
    choosing = number is not None or max_coancestry is not None
    with importing_for(
        "Ranking these crosses", lambda lines: _bytes(lines * (parents is None), choosing), cap
    ):
        offered = Parents(
            fit.dataset, genotypes, parents, notes, memory=cap, threads=threads, **reading
        )
    doubled = _is_doubled(progeny, offered.ploidy)
    number = _number(number, max_coancestry, len(offered.names))
    # F1 plants need no map: with the phase unknown, linked markers do not covary.
    linkage = linkage_of(offered.markers, map, notes if doubled else Notes(silent=True), cap)
    spare = _spare_memory(offered, choosing, cap)
    with blas_threads(threads):
        predicted = predict_progeny(offered, effects, linkage, doubled, spare / 2)
    intensity = NormalDist().pdf(NormalDist().inv_cdf(selected)) / selected if selected < 1 else 0
    logger.info(
        f"Usefulness is the mean of the best {100 * selected:g}% of a cross's "
        f"{'doubled haploids' if doubled else 'F1 plants'}: mean + {intensity:.3f} sd."
    )
    _report_assumptions(predicted, offered, doubled, notes)
    table = _crosses(predicted, offered.names, intensity, number, max_coancestry)
    table.attrs["warnings"] = notes.warnings
    return table


def _check_options(
    progeny: str | None,
    number: int | None,
    limit: float | None,
    selected: float,
    threads: int | None,
) -> None:
    if progeny not in (None, "dh", "f1"):
        raise InputError(f"--progeny is dh or f1, not {progeny!r}.")
    for flag, count in (("--number", number), ("--threads", threads)):
        if count is not None and count < 1:
            raise InputError(f"{flag} must be at least 1, not {count}.")
    if limit is not None and not 0 <= limit <= 1:
        raise InputError(f"--max-coancestry must be from 0 to 1, such as 0.1, not {limit:g}.")
    if not 0 < selected <= 1:
        raise InputError(f"--selected is a share above 0 and up to 1, not {selected:g}.")


def _marker_effects(fit: Fit, notes: Notes) -> np.ndarray:
    dataset = fit.dataset
    terms = dataset["term"].to_numpy()[dataset["term_kind"].to_numpy() == "genetic"]
    if fit.marker_effects is None:
        raise InputError(
            f"Crosses are predicted from marker effects, and a fit of {listed(terms)} has none. "
            "Fit again with genotypes and --kernel additive."
        )
    if others := [term for term in terms if term != "additive"]:
        notes.warn(f"Crosses use the additive marker effects alone, without {listed(others)}.")
    if not fit.converged:
        notes.warn("The fit did not converge, so the ranking may change with more sweeps.")
    return fit.marker_effects.to_numpy()


def _is_doubled(progeny: str | None, ploidy: int) -> bool:
    if ploidy <= 2:
        return progeny != "f1"
    if ploidy % 2:
        raise InputError(f"Parents of ploidy {ploidy} make no balanced gametes to predict.")
    if progeny == "dh":
        raise InputError(
            f"Doubled haploids of parents of ploidy {ploidy} are not inbred, and cannot be "
            "predicted. Use --progeny f1, or code inbred allopolyploids as 0/1/2."
        )
    return False


def _number(number: int | None, limit: float | None, n_parents: int) -> int | None:
    n_pairs = n_parents * (n_parents - 1) // 2
    if number is None:
        return None if limit is None else min(_DEFAULT_NUMBER, n_pairs)
    if number > n_pairs:
        raise InputError(f"--number is {number:,}, but {n_parents:,} parents make {n_pairs:,}.")
    return number


def _bytes(n_parents: int, choosing: bool) -> float:
    """The most of predicting and of ranking."""
    matrix = 8 * n_parents**2
    sd_and_coancestry = 2 * matrix
    # Usefulness, and for each pair: both parents, the sort key, the order and a reordered copy.
    ranking = matrix * (1 + max(2, MATRICES * choosing))
    return sd_and_coancestry + max(block_bytes(n_parents), ranking)


def _spare_memory(parents: Parents, choosing: bool, cap: int | None) -> int:
    size = len(parents.names)
    needed = int(_bytes(size, choosing)) + parents.reading_bytes
    try:
        return require(needed, cap, f"Ranking the crosses of {size:,} parents") - needed
    except TooLittleMemory as refusal:
        raise refusal.advising("Or name fewer with --parents.") from None


def _report_assumptions(progeny: Progeny, parents: Parents, doubled: bool, notes: Notes) -> None:
    names = parents.names
    if len(heterozygous := names[progeny.heterozygous > _HETEROZYGOUS]):
        notes.warn(
            f"{len(heterozygous):,} of the {len(names):,} parents are heterozygous "
            f"({listed(heterozygous, 3)}), and their phase is unknown. sd averages over all "
            "phases, so one cross may spread more or less than stated"
            + ("." if doubled else ", and a map does not change it.")
        )
    elif not doubled:
        notes.warn(
            "The parents are inbred, so the F1 plants of a cross are alike and usefulness is "
            "about the mean. For the lines that come from them, use --progeny dh."
        )
    if parents.ploidy > 2:
        notes.warn(
            f"At ploidy {parents.ploidy}, chromosomes are taken to pair at random, without double "
            "reduction."
        )
    if progeny.missing.any():
        poor = names[progeny.missing > _MANY_MISSING]
        notes.warn(
            f"{progeny.missing.mean():.2%} of the parents' calls are missing, and take their "
            "marker's training mean."
            + (f" Distrust sd for {listed(poor)}: over a fifth is missing." if len(poor) else "")
        )


def _crosses(
    progeny: Progeny, names: np.ndarray, intensity: float, number: int | None, limit: float | None
) -> pd.DataFrame:
    usefulness = intensity * progeny.sd
    usefulness += progeny.value / 2
    usefulness += progeny.value[:, None] / 2
    pairs = np.argwhere(~np.tri(len(names), dtype=bool)).astype(np.int32)
    pairs, described = _best_first(pairs, usefulness, number), {}
    if number is not None:
        search = BlockSearch(usefulness, progeny.coancestry, pairs)
        chosen = search.within(limit)
        pairs = np.unique(np.sort(chosen.pairs, axis=1), axis=0)
        pairs = _best_first(pairs, usefulness, None)
        described = {
            "chosen": _described(chosen),
            "frontier": [_described(block) for block in search.frontier()],
            "max_coancestry": limit,
        }
    first, second = pairs.T
    lines = pd.Index(names, dtype=object)
    table = pd.DataFrame(
        {
            "parent_1": pd.Categorical.from_codes(first, lines),
            "parent_2": pd.Categorical.from_codes(second, lines),
            "mean": ((progeny.value[first] + progeny.value[second]) / 2).astype(np.float32),
            "sd": progeny.sd[first, second].astype(np.float32),
            "usefulness": usefulness[first, second].astype(np.float32),
            "coancestry": progeny.coancestry[first, second].astype(np.float32),
        },
        copy=False,
    )
    table.attrs |= described
    return table


def _best_first(pairs: np.ndarray, usefulness: np.ndarray, number: int | None) -> np.ndarray:
    return pairs[np.argsort(-usefulness[pairs[:, 0], pairs[:, 1]], kind="stable")[:number]]


def _described(block: CrossingBlock) -> dict[str, float]:
    return {"gain": block.gain, "coancestry": block.coancestry, "parents": block.n_parents}
