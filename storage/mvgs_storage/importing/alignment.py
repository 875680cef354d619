"""Matching another file's markers to those of a model or store, by name and by allele."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.coding import CALLS, CENTRED, Coding, counts_up_to
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.unique_names import place_names

MIN_OVERLAP = 0.5
FEW_ABSENT = 0.1  # share of the markers that may stay at their means; values shrink by up to that
_DIPLOID = Coding()
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A", "": ""}
_ALPHABETS = ("ACGT", "AB", "12")
_LEAST_EVIDENCE = 30  # markers, before allele frequencies are trusted to show a mistake
_CLEAR = 0.1  # how far from 1/2 a frequency must lie for its allele to be clearly the major one
_LEAST_CLEAR = 8
_LEAST_SLOPE, _MOST_MIRRORED = 0.5, 0.03


@dataclass(frozen=True)
class Alignment:
    """Per reference marker: its dosage is `offset + scale *` that of candidate row `source`."""

    source: np.ndarray  # -1 where no candidate marker is usable
    offset: np.ndarray
    scale: np.ndarray
    # matched, flipped, strand_flipped, unresolved, mismatched, absent, extra
    counts: dict[str, int]


def align_markers(
    reference: pd.DataFrame,
    candidate: pd.DataFrame,
    reference_coding: Coding = _DIPLOID,
    candidate_coding: Coding = _DIPLOID,
    *,
    notes: Notes | None = None,
    name: str = "the candidates",
    min_overlap: float = MIN_OVERLAP,
    appending: bool = False,
    same_alleles: bool = False,
) -> Alignment:
    """Both frames have `MARKER_FIELDS`. With `mean` in both, frequencies check what alleles cannot.

    A marker whose `mean` is NaN has no calls; in the candidates it counts as absent.
    `same_alleles` trusts markers without allele names, whatever their frequencies.
    """
    notes = notes or Notes()
    source = _match_names(reference, candidate)
    extra = len(candidate) - np.count_nonzero(source >= 0)
    if "mean" in candidate:
        source[candidate["mean"].isna().to_numpy()[source]] = -1
    present = source >= 0
    ours, theirs = reference[present], candidate.iloc[source[present]]
    sign, strand, verdict = np.zeros(len(source)), np.zeros_like(present), np.full(len(source), "")
    verdict = verdict.astype(object)
    sign[present], strand[present], verdict[present] = _compare_alleles(ours, theirs)
    usable = sign != 0
    counts = {
        "matched": usable.sum(),
        "flipped": (sign < 0).sum(),
        "strand_flipped": strand.sum(),
        "unresolved": (verdict == "unresolved").sum(),
        "mismatched": (verdict == "mismatched").sum(),
        "absent": (~present).sum(),
        "extra": extra,
    }
    counts = {key: int(count) for key, count in counts.items()}
    if counts["matched"] < max(min_overlap * len(reference), 1):
        raise InputError(_too_little(reference, candidate, counts, name, min_overlap, appending))

    means = None
    if "mean" in reference and "mean" in candidate:
        usable_means = usable & reference["mean"].notna().to_numpy()
        expected = reference["mean"].to_numpy() / reference_coding.ploidy
        expected = np.where(sign < 0, 1 - expected, expected)
        means = np.stack([expected, candidate["mean"].to_numpy()[source]])[:, usable_means]
    coding = _reading(reference_coding, candidate_coding, means, name, notes)
    shift = coding.shift - candidate_coding.shift
    ratio = reference_coding.ploidy / coding.ploidy
    _report(reference["id"], verdict, present, counts, name, notes, appending)
    if means is not None and not same_alleles:
        means[1] = (means[1] + shift) / coding.ploidy
        _check_frequencies(means, np.isin(verdict[usable_means], ("unknown", "assumed")), name)
    offset = np.where(sign < 0, reference_coding.ploidy, 0) + sign * ratio * shift
    return Alignment(np.where(usable, source, -1), offset, sign * ratio, counts)


def _match_names(reference: pd.DataFrame, candidate: pd.DataFrame) -> np.ndarray:
    """By name; then ignoring case and R's renaming; then by place, for markers without an ID."""
    source = np.full(len(reference), -1)
    free = np.ones(len(candidate), bool)
    for key in (_exact, _loose, _place):
        wanted, offered = np.flatnonzero(source < 0), np.flatnonzero(free)
        if not len(wanted) or not len(offered):
            break
        left, right = (
            pd.Series(rows, key(markers.iloc[rows]).to_numpy(object))
            for markers, rows in ((reference, wanted), (candidate, offered))
        )
        left, right = (s[~s.index.duplicated(keep=False) & s.index.notna()] for s in (left, right))
        at = right.index.get_indexer(left.index)
        ours, theirs = left.to_numpy()[at >= 0], right.to_numpy()[at[at >= 0]]
        if key is _place:
            unnamed = _is_unnamed(reference.iloc[ours]) | _is_unnamed(candidate.iloc[theirs])
            ours, theirs = ours[unnamed], theirs[unnamed]
        source[ours], free[theirs] = theirs, False
    return source


def _exact(markers: pd.DataFrame) -> pd.Series:
    return markers["id"]


def _loose(markers: pd.DataFrame) -> pd.Series:
    names = markers["id"].str.lower().str.replace(r"[-:/ #+|]", ".", regex=True)
    return names.str.replace(r"^x(\d)", r"\1", regex=True)


def _place(markers: pd.DataFrame) -> pd.Series:
    places = place_names(markers).str.lower().str.removeprefix("chr")
    return places.where(markers["position"] >= 0)


def _is_unnamed(markers: pd.DataFrame) -> np.ndarray:
    pairs = zip(markers["id"], place_names(markers), strict=True)
    return np.array([f"{name}:".startswith(f"{place}:") for name, place in pairs], bool)


def _sign(ours: tuple[str, str], theirs: tuple[str, str]) -> int:
    """1 if both count the same allele, -1 if the other, 0 if the pairs do not fit."""
    for sign in (1, -1):
        pairs = list(zip(ours, theirs[::sign], strict=True))
        if all(a == b or not a or not b for a, b in pairs) and any(a and a == b for a, b in pairs):
            return sign
    # PLINK's raw files and monomorphic markers name one allele. Two different ones make the pair.
    named = {*ours, *theirs} - {""}
    if ours.count("") == theirs.count("") == 1 and any(named <= set(a) for a in _ALPHABETS):
        return 1 if ours.index("") != theirs.index("") else -1
    return 0


@cache
def _signs(counted: str, other: str, their_counted: str, their_other: str) -> tuple[int, int, int]:
    """`_sign` on the same strand and on the other; and how many alleles the sparser side names."""
    ours, theirs = (counted.upper(), other.upper()), (their_counted.upper(), their_other.upper())
    named = min(sum(map(bool, pair)) for pair in (ours, theirs))
    same, opposite = _sign(ours, theirs), 0
    if all(allele in _COMPLEMENT for allele in ours + theirs):
        opposite = _sign(ours, (_COMPLEMENT[theirs[0]], _COMPLEMENT[theirs[1]]))
    return same, opposite, named


def _compare_alleles(
    ours: pd.DataFrame, theirs: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    columns = [f[c].tolist() for f in (ours, theirs) for c in ("counted_allele", "other_allele")]
    same, opposite, named = np.array(list(map(_signs, *columns)), int).reshape(-1, 3).T
    _signs.cache_clear()
    only_same, only_opposite = (same != 0) & (opposite == 0), (same == 0) & (opposite != 0)
    either = same * opposite < 0
    sign = only_opposite * opposite + ~only_opposite * same
    strand = only_opposite.copy()
    verdict = np.where(sign == 0, "mismatched", "").astype(object)
    sign[named == 0], verdict[named == 0] = 1, "unknown"
    # A/T and C/G read the same on both strands. They follow the other markers if all those agree.
    if only_opposite.any() and only_same.any():
        sign[either], verdict[either] = 0, "unresolved"
    elif only_opposite.any():
        sign[either], strand[either] = opposite[either], True
    elif not only_same.any():
        verdict[either] = "assumed"
    return sign, strand, verdict


def _reading(
    reference: Coding, candidate: Coding, means: np.ndarray | None, name: str, notes: Notes
) -> Coding:
    """How to read the candidates' numbers. A few lines' values may fit several codings."""
    # Values that may be swapped or start at 1 were settled as they were read.
    plain = reference.name == CALLS or reference.is_swapped or reference.shift < 0
    own = counts_up_to(reference.ploidy) if plain else reference
    if (largest := candidate.guessed_from) is None:
        chosen = candidate
    else:
        rivals = [own, candidate, counts_up_to(1), counts_up_to(2), Coding(CENTRED, 2)]
        fitting = {c.name: c for c in rivals[::-1] if largest + c.shift <= c.ploidy}
        chosen = fitting.get(own.name, candidate)
        if means is not None and means.shape[1] >= _LEAST_EVIDENCE:
            misfit = {
                c.name: np.mean(((means[1] + c.shift) / c.ploidy - means[0]) ** 2)
                for c in fitting.values()
            }
            bias = abs(np.mean((means[1] + chosen.shift) / chosen.ploidy - means[0]))
            best = min(misfit, key=misfit.__getitem__)
            other = fitting[best]
            if bias > 0.1 + abs(np.mean((means[1] + other.shift) / other.ploidy - means[0])) or (
                misfit[best] < 0.5 * misfit[chosen.name] and bias > 0.1
            ):
                raise InputError(
                    f"{name}: the values fit the coding {chosen.name}, but their allele "
                    f"frequencies suggest {best}. Say which it is with --coding."
                )
        if chosen.name != candidate.name:
            notes.inform(
                f"{name}: the values fit several codings, and are read as {chosen.name} like the "
                "genotypes that they are matched to. If that is wrong, give --coding."
            )
    if chosen.ploidy != reference.ploidy:
        notes.inform(
            f"{name}: dosages of 0 to {chosen.ploidy} are rescaled to 0 to {reference.ploidy}."
        )
    return chosen


def _check_frequencies(means: np.ndarray, unknown: np.ndarray, name: str) -> None:
    """Without alleles, only frequencies can show that a file counts the other one.

    With both frequencies measured from 1/2, drift and sampling leave the regression of theirs on
    ours at 1, even for a single line. Reversing a share s of the markers makes it 1 - 2s.
    """
    ours, theirs = means[:, unknown] - 0.5
    clear = np.abs(ours) > _CLEAR
    ours, theirs = ours[clear], theirs[clear]
    if len(ours) < _LEAST_CLEAR:
        return
    slope = ours @ theirs / (ours @ ours)
    error = np.linalg.norm(ours * (theirs - slope * ours)) / (ours @ ours)
    # A line from a corner of the population reaches about 0.6. Weak major alleles may all lie on
    # one segment of a biparental cross.
    strong = np.count_nonzero(np.abs(ours) > 2 * _CLEAR) >= _LEAST_CLEAR / 2
    is_flat = slope < _LEAST_SLOPE and 1 - slope > 2.5 * error
    # Where most frequencies agree closely, a smaller share of mirror images stands out.
    scatter = 1.5 * np.median(np.abs(theirs - ours))
    mirrored = (np.abs(theirs - ours) > 6 * scatter) & (np.abs(theirs + ours) <= 3 * scatter + 1e-6)
    if strong and (is_flat or mirrored.sum() > max(_MOST_MIRRORED * len(ours), _LEAST_CLEAR / 2)):
        raise InputError(
            f"{name}: at {np.count_nonzero(theirs / ours < -0.5):,} of {len(ours):,} markers with "
            "a clear major allele, it is the rare one here. The file may count the other allele, "
            "and no allele names can settle it. Recode it, or give both sets in a format that "
            "names alleles. If these lines are merely of another population, give --same-alleles."
        )


def _report(
    ids: pd.Series,
    verdict: np.ndarray,
    present: np.ndarray,
    counts: dict[str, int],
    name: str,
    notes: Notes,
    appending: bool,
) -> None:
    notes.inform(
        f"Matched {counts['matched']:,} of {len(ids):,} markers: {counts['flipped']:,} flipped to "
        f"the other allele, {counts['strand_flipped']:,} on the other strand, "
        f"{counts['absent']:,} absent; {counts['extra']:,} further markers are not used."
    )
    for which, why in (
        (~present, f"absent from {name}, or without calls there"),
        (verdict == "mismatched", f"other alleles in {name}"),
        (verdict == "unresolved", f"A/T or C/G, so the strand in {name} cannot be resolved"),
    ):
        if not appending:
            notes.drop("markers", why, which.sum(), ids[which], expected=not present[which].any())
        elif which.any():
            notes.warn(
                f"The new lines get no calls at {which.sum():,} of the markers: {why} "
                f"({listed(ids[which])})."
            )
    if assumed := np.count_nonzero(verdict == "assumed"):
        notes.inform(
            f"{name}: {assumed:,} markers whose alleles cannot show the strand, such as A/T and "
            "C/G, are taken to be on the same one."
        )
    if unknown := np.count_nonzero(verdict == "unknown"):
        notes.inform(
            f"{name}: at {unknown:,} markers one side names no alleles, so both are taken to "
            "count the same one."
        )


def _too_little(
    reference: pd.DataFrame,
    candidate: pd.DataFrame,
    counts: dict[str, int],
    name: str,
    min_overlap: float,
    appending: bool,
) -> str:
    advice = "If it is a smaller panel of the same markers, lower --min-overlap."
    if appending:
        advice = (
            "A fit would shrink the values of lines on a smaller panel, so leave them out of the "
            "store and give them to `mvgs predict`. To add them all the same, lower --min-overlap."
        )
    if not counts["matched"]:
        advice = "Is it another marker panel?"
    return (
        f"Too little overlap: {name} has only {counts['matched']:,} of the {len(reference):,} "
        f"markers, and at least {min_overlap:.0%} are needed ({counts['absent']:,} absent, "
        f"{counts['mismatched']:,} with other alleles, {counts['unresolved']:,} of unknown "
        f"strand). It has {listed(candidate['id'], 3)}; "
        f"wanted are {listed(reference['id'], 3)}. {advice}"
    )
