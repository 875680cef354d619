"""Ranking crosses by usefulness: the expected mean of a cross's selected progeny."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import comb
from os import PathLike
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from mvgs_dask.breeding.crossing.crossing_block import MATRICES, BlockSearch, CrossingBlock
from mvgs_dask.breeding.crossing.disequilibrium import LEAST_LINES
from mvgs_dask.breeding.crossing.genetic_map import linkage_of
from mvgs_dask.breeding.crossing.parent_lists import can_be_mated
from mvgs_dask.breeding.crossing.parents import Parents
from mvgs_dask.breeding.crossing.progeny import Meiosis, Progeny, block_bytes, predict_progeny
from mvgs_dask.breeding.selection.criteria import index_weights
from mvgs_dask.pedigree.vital_records import FEMALE, MALE
from mvgs_dask.results.fit_result import Fit, load_fit
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import TooLittleMemory, blas_threads, parse_size, require
from mvgs_storage.tables.cell_text import listed

_DEFAULT_NUMBER = 20
_MANY_MISSING = 0.5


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
    alleles: str | None = None,
    sheet: str | None = None,
    duplicates: Literal["first", "merge", "drop"] | None = None,
    same_alleles: bool = False,
    encoding: str | None = None,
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
        A file or DataFrame with `marker`, `chromosome` and `cM`, or PLINK's .map or .bim. Without
        it, linkage comes from the genotypes' own cM, their base pairs, or their correlations.
    progeny
        "dh" for doubled haploids of the F1, or "f1" for the offspring themselves. The default is
        "dh" for inbred parents and "f1" for outbred ones. Phases come from a phased VCF or BCF, or
        are estimated.
    number
        How many crosses to choose. The default is every pair, or 20 with `max_coancestry`.
    max_coancestry
        A limit on the mean coancestry of the chosen crosses' parents, weighted by use. It is 0
        for all the parents offered, and about 1/n for n unrelated inbred lines.
    parents
        The lines to consider: names, or a table of them such as that of `select`. Default: all.
        A column `sex` (M or F) gives sexes that the fit's pedigree lacks.
    selected
        The share of each cross's progeny that will be kept, which sets the intensity.
    memory, threads
        A cap on peak memory, such as "2GB", and the cores to use.
    min_overlap, missing, markers_in, coding, ploidy, field, alleles, sheet, duplicates, \
    same_alleles
        How to read `genotypes`, as in `Fit.predict`.
    encoding
        Of the text files, such as "cp1252". The default is UTF-8.

    Returns
    -------
    `parent_1, parent_2, mean, sd, usefulness, coancestry`, best first, in units of the index and
    from the base of the fit's breeding values. Where sexes are known, `parent_1` is the male.
    `attrs` holds `warnings`. For a chosen set it also holds `chosen` and `frontier`: the `gain`,
    `coancestry` and `parents` of that set and of the alternatives.

    Examples
    --------
    >>> crosses = cross(fit, "parents.vcf", {"yield": 1}, map="map.csv", max_coancestry=0.1)
    >>> plots.diversity(crosses).save("diversity.svg")
    """
    _check_options(progeny, number, max_coancestry, selected, threads)
    fit = fit if isinstance(fit, Fit) else load_fit(fit)
    notes, cap = Notes(), None if memory is None else parse_size(memory)
    effects = _marker_effects(fit, notes)
    weights = index_weights(
        fit, index, environments=environments, standardise=standardise, notes=notes
    )
    reading: dict[str, Any] = {
        "min_overlap": min_overlap,
        "missing": missing,
        "markers_in": markers_in,
        "coding": coding,
        "ploidy": ploidy,
        "field": field,
        "alleles": alleles,
        "sheet": sheet,
        "duplicates": duplicates,
        "same_alleles": same_alleles or None,
    }
    reading = {name: value for name, value in reading.items() if value not in (None, ())}
    choosing = number is not None or max_coancestry is not None
    offered = Parents(
        fit.dataset, genotypes, parents, notes, memory=cap, threads=threads, **reading
    )
    have_sexes = bool(offered.sexes.any()) or "sex" in fit.dataset
    doubled = _is_doubled(progeny, offered, have_sexes, notes)
    if not doubled and have_sexes:
        offered.keep(can_be_mated(offered.names, offered.sexes, notes))
    sexes = offered.sexes * (not doubled)
    number = _number(number, max_coancestry, sexes)
    spare = _spare_memory(offered, choosing, cap)
    with blas_threads(threads):
        meiosis = _meiosis(offered, map, doubled, notes, cap)
        predicted = predict_progeny(offered, effects @ weights, meiosis, doubled, spare / 2)
        if _has_more_than_markers(fit):
            predicted = replace(predicted, value=offered.breeding_values() @ weights)
    intensity = NormalDist().pdf(NormalDist().inv_cdf(selected)) / selected if selected < 1 else 0
    notes.inform(
        f"Crossing {len(offered.names):,} parents. Usefulness is the mean of the best "
        f"{100 * selected:g}% of a cross's {'doubled haploids' if doubled else 'offspring'}: "
        f"mean + {intensity:.3f} sd."
    )
    _report_missing(predicted, offered.names, notes)
    table = _crosses(predicted, offered.names, sexes, intensity, number, max_coancestry)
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


def _genetic_terms(fit: Fit) -> np.ndarray:
    return fit.dataset["term"].to_numpy()[fit.dataset["term_kind"].to_numpy() == "genetic"]


def _has_more_than_markers(fit: Fit) -> bool:
    """Whether the breeding values have a part from a pedigree or from another kernel."""
    return _genetic_terms(fit).tolist() != ["additive"] or "parent_rows" in fit.dataset


def _marker_effects(fit: Fit, notes: Notes) -> np.ndarray:
    if fit.marker_effects is None:
        raise InputError(
            "Crosses are predicted from marker effects, and a fit of "
            f"{listed(_genetic_terms(fit))} has none. Fit again with genotypes and --kernel "
            "additive."
        )
    if _has_more_than_markers(fit):
        notes.inform("mean holds the whole breeding values, and sd their additive marker effects.")
    if not fit.converged:
        notes.warn("The fit did not converge, so the ranking may change with more sweeps.")
    return fit.marker_effects.to_numpy()


def _is_doubled(progeny: str | None, parents: Parents, have_sexes: bool, notes: Notes) -> bool:
    """By default, inbred parents give doubled haploids, and outbred ones their own offspring."""
    ploidy, are_outbred = parents.ploidy, parents.outbred.mean() > 0.5
    if ploidy > 2 and ploidy % 2:
        raise InputError(f"Parents of ploidy {ploidy} make no balanced gametes to predict.")
    if progeny == "dh" and ploidy > 2:
        raise InputError(
            f"Doubled haploids of parents of ploidy {ploidy} are not inbred, and cannot be "
            "predicted. Use --progeny f1, or code inbred allopolyploids as 0/1/2."
        )
    if progeny == "dh" and are_outbred and have_sexes:
        raise InputError(
            "These parents are outbred and have sexes, so they are taken for animals, which give "
            "no doubled haploids. Use --progeny f1."
        )
    if progeny == "f1" and not parents.outbred.any():
        notes.warn(
            "The parents are inbred, so the F1 plants of a cross are alike and usefulness is "
            "about the mean. For the lines that come from them, use --progeny dh."
        )
    if progeny is None and ploidy == 2 and parents.outbred.any():
        notes.inform(
            f"{parents.outbred.sum():,} of the {len(parents.names):,} parents are outbred, so the "
            f"default is --progeny {'f1' if are_outbred else 'dh'}."
        )
    return not are_outbred if progeny is None else progeny == "dh"


def _meiosis(
    parents: Parents, genetic_map: Any, doubled: bool, notes: Notes, cap: int | None
) -> Meiosis:
    """Linkage and phase from the best source of each. It says which, and stops if there is none."""
    phases, unphased = parents.phases(), parents.outbred
    if phases is not None:
        unphased = unphased & ~phases.any(axis=0)
        notes.inform(f"The file gives the phases of {phases.any(axis=0).sum():,} parents.")
    linkage, needs_linkage = None, doubled or phases is not None
    if needs_linkage or genetic_map is not None:
        linkage = linkage_of(
            parents.placed_markers, genetic_map, notes, cap, lambda: parents.population
        )
    if genetic_map is not None and not needs_linkage:
        notes.inform("The map does not change the sd of offspring whose parents have no phases.")
    lacks_map = needs_linkage and linkage is None
    if not (lacks_map or unphased.any()):
        return Meiosis(linkage, None, phases)
    remedy = f"GENOTYPES with at least {LEAST_LINES} lines, of which --parents names the parents"
    if (population := parents.population) is None and lacks_map:
        raise InputError(
            "sd depends on which markers are linked, but they have no positions, and the fit "
            f"keeps no calls that show it. Give --map, or {remedy}."
        )
    if population is None:
        notes.warn(
            "The parents' phases are unknown, and the fit keeps no calls that show the likely "
            f"ones. sd is the mean over all phases, which is often too low. Give {remedy}."
        )
        return Meiosis(linkage, None, phases)
    source = f"from the correlations between markers in {population.n_lines:,} lines"
    if lacks_map:
        notes.inform(f"Without --map, linkage is estimated {source}.")
    if unphased.any():
        notes.inform(f"The phases of {unphased.sum():,} outbred parents are estimated {source}.")
    return Meiosis(linkage, population, phases)


def _number(number: int | None, limit: float | None, sexes: np.ndarray) -> int | None:
    n_parents = len(sexes)
    of_one_sex = sum(comb(np.count_nonzero(sexes == sex), 2) for sex in (MALE, FEMALE))
    n_pairs = comb(n_parents, 2) - of_one_sex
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


def _report_missing(progeny: Progeny, names: np.ndarray, notes: Notes) -> None:
    if progeny.missing.any():
        notes.inform(
            f"{progeny.missing.mean():.2%} of the parents' calls are missing, and take their "
            "marker's training mean."
        )
    if len(poor := names[progeny.missing > _MANY_MISSING]):
        notes.warn(
            f"Over half the calls of {listed(poor)} are missing, so their sd is a rough one."
        )


def _crosses(
    progeny: Progeny,
    names: np.ndarray,
    sexes: np.ndarray,
    intensity: float,
    number: int | None,
    limit: float | None,
) -> pd.DataFrame:
    usefulness = intensity * progeny.sd
    usefulness += progeny.value / 2
    usefulness += progeny.value[:, None] / 2
    barred = (sexes == sexes[:, None]) & (sexes != 0)
    np.fill_diagonal(barred, True)
    pairs = np.argwhere(np.triu(~barred)).astype(np.int32)
    pairs, described = _best_first(pairs, usefulness, number), {}
    if number is not None:
        search = BlockSearch(usefulness, progeny.coancestry, pairs, barred)
        chosen = search.within(limit)
        pairs = np.unique(np.sort(chosen.pairs, axis=1), axis=0)
        pairs = _best_first(pairs, usefulness, None)
        described = {
            "chosen": _described(chosen),
            "frontier": [_described(block) for block in search.frontier()],
            "max_coancestry": limit,
        }
    female_first = (sexes[pairs[:, 0]] == FEMALE) | (sexes[pairs[:, 1]] == MALE)
    pairs[female_first] = pairs[female_first, ::-1]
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
