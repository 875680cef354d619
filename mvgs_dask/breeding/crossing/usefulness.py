"""Ranking crosses by usefulness: the expected mean of a cross's selected progeny."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from mvgs_dask.breeding.crossing.by_pedigree import with_pedigree
from mvgs_dask.breeding.crossing.choosing import Choice, Columns, chosen_crosses
from mvgs_dask.breeding.crossing.crossing_block import MATRICES
from mvgs_dask.breeding.crossing.disequilibrium import LEAST_LINES
from mvgs_dask.breeding.crossing.genetic_map import linkage_of
from mvgs_dask.breeding.crossing.parent_lists import Offer, offered_parents, that_can_be_mated
from mvgs_dask.breeding.crossing.parents import Parents
from mvgs_dask.breeding.crossing.progeny import Meiosis, block_bytes, predict_progeny
from mvgs_dask.breeding.selection.criteria import (
    Limit,
    index_weights,
    parse_limits,
    pedigree_filters,
)
from mvgs_dask.breeding.selection.measures import mean_weights, trait_models
from mvgs_dask.breeding.selection.pool import FittedLines
from mvgs_dask.breeding.selection.sheet import column_levels
from mvgs_dask.pedigree.vital_records import MALE
from mvgs_dask.results.fit_result import Fit, load_fit
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import TooLittleMemory, blas_threads, parse_size
from mvgs_storage.common.resources import require as require_memory
from mvgs_storage.tables.cell_text import listed

_MOST_TRAITS = 12  # past that, only those in the index or a limit are shown
_ROUNDING = 1e-9


def cross(
    fit: Fit | str | PathLike[str],
    genotypes: Any = None,
    index: Mapping[str, float] | str | None = None,
    *,
    map: Any = None,
    progeny: str | None = None,
    number: int | None = None,
    max_coancestry: float | None = None,
    parents: Any = None,
    require: Sequence[str] | str = (),
    crosses: Any = None,
    max_uses: int | None = None,
    max_inbreeding: float | None = None,
    females: Any = None,
    males: Any = None,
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
        A fit with marker effects or a pedigree, or its folder.
    genotypes
        Of the parents: a store, file or DataFrame. Markers are matched by name and allele.
        With None, the fit's pedigree alone is used.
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
        How many crosses to choose. The default is every pair, or 20 under a limit on the set.
    max_coancestry
        A limit on the mean coancestry of the chosen crosses' parents, weighted by use. It is 0
        for all the parents offered, and about 1/n for n unrelated inbred lines.
    parents
        The lines to consider: names, or a table of them such as that of `select`. Default: all.
        A column `sex` (M or F) gives sexes that the fit's pedigree lacks.
    require
        Limits such as "protein<13.5", on a trait's mean or any column; or on the parents, by a
        column of the pedigree.
    crosses
        The only pairs to consider: a list of them, or a table with `parent_1` and `parent_2`.
    max_uses
        The most crosses that one parent may be in.
    max_inbreeding
        Of each pair's offspring: by the pedigree, or else the parents' coancestry.
    females, males
        In place of `parents`. Each female gets one male, such that the plan is the most useful.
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
    from the base of the fit's breeding values. Then, with a pedigree, `inbreeding`; and each
    trait's mean and sd in its own units. Where sexes are known, `parent_1` is the male.
    `attrs` holds `warnings`. For a chosen set it also holds `chosen` and `frontier`: the `gain`,
    `coancestry` and `parents` of that set and of the alternatives.

    Examples
    --------
    >>> crosses = cross(fit, "parents.vcf", {"yield": 1}, map="map.csv", max_coancestry=0.1)
    >>> plots.diversity(crosses).save("diversity.svg")
    """
    lists = {"parents": parents, "males": males, "females": females, "crosses": crosses}
    lists = {role: given for role, given in lists.items() if given is not None}
    counts = {"--number": number, "--threads": threads, "--max-uses": max_uses}
    shares = {"--max-coancestry": max_coancestry, "--max-inbreeding": max_inbreeding}
    _check_options(progeny, counts, shares, selected, set(lists))
    fit = fit if isinstance(fit, Fit) else load_fit(fit)
    model, notes, cap = fit.dataset, Notes(), None if memory is None else parse_size(memory)
    genotypes = None if isinstance(genotypes, str) and genotypes == "-" else genotypes
    _check_fit(fit, genotypes is not None, notes)
    eligible, texts = pedigree_filters(model, [require] if isinstance(require, str) else require)
    intensity = NormalDist().pdf(NormalDist().inv_cdf(selected)) / selected if selected < 1 else 0
    weights = index_weights(
        fit, index, environments=environments, standardise=standardise, notes=notes
    )
    weights, columns, limits = _columns(fit, weights, environments, intensity, texts)
    if max_inbreeding is not None:
        text = f"--max-inbreeding {max_inbreeding:g}"
        limits.append(Limit(text, "inbreeding", "<=", max_inbreeding + _ROUNDING))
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
    genotyped = None
    if genotypes is not None:
        genotyped = Parents(model, genotypes, notes, memory=cap, threads=threads, **reading)
    lines = np.empty(0, object) if genotyped is None else genotyped.names
    offer = offered_parents(model, lines, lists, notes, cap)
    if eligible is not None:
        offer = offer.only(np.append(eligible, False)[offer.rows])
    have_sexes = "sex" in model or (bool(offer.sexes.any()) and females is None)
    doubled = progeny == "dh"
    if genotyped is not None and (offer.lines >= 0).any():
        genotyped.keep(offer.lines[offer.lines >= 0])
        if doubled := _is_doubled(progeny, genotyped, have_sexes, notes):
            lacking = list(offer.names[offer.lines < 0])
            notes.drop("parents", "no genotypes", len(lacking), lacking)
            offer = offer.only(offer.lines >= 0)
    if have_sexes and not doubled:
        offer = that_can_be_mated(offer, notes)
    elif females is None:
        offer = replace(offer, sexes=offer.sexes * 0)
    choice = Choice(number, max_coancestry, max_uses, females is not None)
    # Pairs of one sex matter to the diversity of a set only.
    by_sex = offer.sexes.all() and not choice.weighs_diversity
    firsts = np.flatnonzero((offer.sexes == MALE) | (not by_sex))
    lines, predicted = offer.lines[offer.lines >= 0], None
    if genotyped is not None and 0 < len(lines) < len(genotyped.names):
        genotyped.keep(lines)
    needed = _bytes(offer, len(firsts), weights.shape[1], columns, choice, doubled)
    spare = _spare_memory(needed + (genotyped.reading_bytes if genotyped else 0), offer, cap)
    with blas_threads(threads):
        if genotyped is not None and len(lines):
            meiosis = _meiosis(genotyped, map, doubled, notes, cap)
            effects, own = np.asarray(fit.marker_effects) @ weights, firsts[firsts < len(lines)]
            predicted = predict_progeny(genotyped, own, effects, meiosis, doubled, spare / 2, notes)
            if _has_more_than_markers(fit):
                predicted = replace(predicted, value=genotyped.breeding_values() @ weights)
        if predicted is None or "parent_rows" in model:
            predicted = with_pedigree(model, offer, firsts, weights, predicted, doubled)
    notes.inform(
        f"Crossing {len(offer.names):,} parents. Usefulness is the mean of the best "
        f"{100 * selected:g}% of a cross's {'doubled haploids' if doubled else 'offspring'}: "
        f"mean + {intensity:.3f} sd."
    )
    if len(lines) < len(offer.names):
        notes.inform(
            f"{len(offer.names) - len(lines):,} have no genotypes, so their part of sd and all "
            "coancestries are from the pedigree."
        )
    table = chosen_crosses(predicted, offer, columns, limits, choice, notes)
    table.attrs["warnings"] = notes.warnings
    return table


def _check_options(
    progeny: str | None,
    counts: dict[str, int | None],
    shares: dict[str, float | None],
    selected: float,
    lists: set[str],
) -> None:
    if progeny not in (None, "dh", "f1"):
        raise InputError(f"--progeny is dh or f1, not {progeny!r}.")
    for flag, count in counts.items():
        if count is not None and count < 1:
            raise InputError(f"{flag} must be at least 1, not {count}.")
    for flag, share in shares.items():
        if share is not None and not 0 <= share <= 1:
            raise InputError(f"{flag} must be from 0 to 1, such as 0.1, not {share:g}.")
    if not 0 < selected <= 1:
        raise InputError(f"--selected is a share above 0 and up to 1, not {selected:g}.")
    if lists not in (set(), {"parents"}, {"crosses"}, {"females", "males"}):
        raise InputError("Give either --parents, or --crosses, or both --females and --males.")


def _columns(
    fit: Fit, index: np.ndarray, environments: Any, intensity: float, texts: list[str]
) -> tuple[np.ndarray, Columns, list[Limit]]:
    """The sums to predict (columns x sums), the table's columns from them, and their limits."""
    models = trait_models(fit, None, environments)
    means = mean_weights(models, len(index))
    levels = column_levels(FittedLines(fit.dataset, False, None, Notes(silent=True))) @ means
    sums = {f"{model.name}_": (n, 1.0, levels[n]) for n, model in enumerate(models)}
    columns = Columns(intensity, sums, "parent_rows" in fit.dataset)
    names = {model.name: f"{model.name}_mean" for model in models}
    limits = parse_limits(texts, {name: name for name in columns.names} | names)
    shown = (index @ means != 0) | (len(models) <= _MOST_TRAITS)
    for limit in limits:
        shown |= [limit.column in (f"{prefix}mean", f"{prefix}sd") for prefix in sums]
    means, prefixes = means[:, shown], [*np.array(list(sums), object)[shown]]
    sums = {prefix: (n, *sums[prefix][1:]) for n, prefix in enumerate(prefixes)}
    factors = index @ means / (means**2).sum(axis=0)
    which = int(np.abs(factors).argmax())
    if np.allclose(index, factors[which] * means[:, which], rtol=_ROUNDING, atol=0):
        sums[""] = which, factors[which], 0.0
    else:
        sums[""], means = (len(prefixes), 1.0, 0.0), np.column_stack([means, index])
    return means, replace(columns, sums=sums), limits


def _genetic_terms(fit: Fit) -> np.ndarray:
    return fit.dataset["term"].to_numpy()[fit.dataset["term_kind"].to_numpy() == "genetic"]


def _has_more_than_markers(fit: Fit) -> bool:
    """Whether the breeding values have a part from a pedigree or from another kernel."""
    return _genetic_terms(fit).tolist() != ["additive"] or "parent_rows" in fit.dataset


def _check_fit(fit: Fit, has_genotypes: bool, notes: Notes) -> None:
    has_pedigree = "parent_rows" in fit.dataset
    if fit.marker_effects is None and (has_genotypes or not has_pedigree):
        remedy = "Fit again with genotypes and --kernel additive"
        raise InputError(
            "Crosses are predicted from marker effects, and a fit of "
            f"{listed(_genetic_terms(fit))} has none. "
            f"{'Give - for GENOTYPES, to use the pedigree' if has_pedigree else remedy}."
        )
    if not has_genotypes and not has_pedigree:
        raise InputError("This fit has no pedigree, so give the parents' GENOTYPES.")
    if has_genotypes and _has_more_than_markers(fit):
        notes.inform("mean holds the whole breeding values, and sd their additive marker effects.")
    if not fit.converged:
        notes.warn("The fit did not converge, so the ranking may change with more sweeps.")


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


def _bytes(
    offer: Offer, n_firsts: int, n_sums: int, columns: Columns, choice: Choice, doubled: bool
) -> float:
    """The most of predicting, of choosing and of the table."""
    size, n_genotyped = len(offer.names), int((offer.lines >= 0).sum())
    matrix = 8 * n_firsts * size
    n_pairs = n_firsts * (size - n_firsts) or size**2 / 2
    n_pairs = n_pairs if offer.planned is None else len(offer.planned)
    ranking = n_pairs * (48 + 4 * len(columns.names))
    if choice.weighs_diversity or choice.limits_uses:
        ranking = n_pairs * (48 + 100 * choice.limits_uses)
        ranking += matrix * (1 + MATRICES) * choice.weighs_diversity
    held = matrix * (1 + doubled * n_sums + 2 * columns.has_pedigree)
    return held + max(block_bytes(n_genotyped * n_sums), ranking)


def _spare_memory(needed: float, offer: Offer, cap: int | None) -> float:
    try:
        doing = f"Ranking the crosses of {len(offer.names):,} parents"
        return require_memory(needed, cap, doing) - needed
    except TooLittleMemory as refusal:
        raise refusal.advising("Or name fewer with --parents.") from None
