"""The sexes and years of birth in a pedigree, and the parents that these make impossible."""

import datetime
import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import canonical, cell_text, listed, looks_missing
from mvgs_storage.tables.columns import Column

MALE, FEMALE = 1, 2  # as in PLINK; 0 is unknown
# Names of columns, in lower case and without signs.
SEX = re.compile(r"(sex|gender|sexe|sexo|geschlecht)(code)?")
BIRTH = re.compile(r"(year|date)?(born|(of)?birth)(year|yr|date|day)?|b(year|date)|[yd]ob")
COHORT = re.compile(r"year|cohort|generation")

_SEX_WORDS = {
    **dict.fromkeys(("m", "male", "bull", "boar", "ram", "buck", "stallion", "♂"), MALE),
    **dict.fromkeys(("f", "female", "cow", "heifer", "sow", "ewe", "doe", "mare", "♀"), FEMALE),
}
_GROUPED_YEAR = re.compile(r"([12])[,.' ](\d{3})")
_GENERATION = re.compile(r"(?:[cfgs]|gen|cycle)[ _-]?(\d{1,3})", re.IGNORECASE)
_TIME = re.compile(r"[ T]\d{1,2}:\d\d.*")
_SPREADSHEET_DAY_ZERO = datetime.date(1899, 12, 30)


def holds_sexes(column: Column) -> bool:
    """Whether every cell of a column is a sex, in words or as 1 and 2, and both occur."""
    if len(cells := pc.unique(column.cells)) > 4:
        return False
    words = {cell_text(cell).casefold() for cell in cells.to_pylist()}
    sexes = {_SEX_WORDS.get(word) for word in words if not looks_missing(word)}
    return words == {"1", "2"} or sexes == {MALE, FEMALE}


def sexes_by_use(parents: np.ndarray) -> np.ndarray:
    """MALE for the sires and FEMALE for the dams among individuals x (sire, dam); else 0.

    All are 0 if any is both, as plants are, or if only one kind of parent is ever known.
    """
    sex = np.zeros(len(parents), np.int8)
    sires, dams = (side[side >= 0] for side in parents.T)
    sex[sires] = MALE
    if not len(sires) or not len(dams) or sex[dams].any():
        return np.zeros_like(sex)
    sex[dams] = FEMALE
    return sex


def stated_sexes(labels: pd.Categorical, parents: np.ndarray) -> np.ndarray:
    """The sex of each individual by a column's `labels`, which the first of them have; else 0.

    Codes such as 1 and 2 have no fixed meaning, so the male's is the commonest among the sires,
    and the female's that among the dams.
    """
    words = [canonical(word).casefold() for word in labels.categories]
    meaning = np.array([_SEX_WORDS.get(word, 0) for word in words], np.int8)
    is_sex = np.array([not looks_missing(word) for word in words])
    if {"1", "2"} <= {*words}:
        is_sex &= ~np.isin(words, ["0", "-9"])
    commonest = {}
    for sex, side in zip((MALE, FEMALE), parents.T, strict=True):
        used = np.unique(side[(side >= 0) & (side < len(labels))])
        counts = np.bincount(labels.codes[used], minlength=len(words)) * is_sex
        if counts.any():
            commonest[sex] = counts.argmax()
    if len({*commonest.values()}) == 2:
        for sex, code in commonest.items():
            meaning[code] = meaning[code] or sex
    return np.pad(meaning[labels.codes], (0, len(parents) - len(labels)))


def warn_of_wrong_sexes(
    sex: np.ndarray, parents: np.ndarray, names: np.ndarray, source: str, notes: Notes
) -> None:
    """Names the sires that are female, and the dams that are male."""
    found = []
    for side, other, words in zip(
        parents.T, (FEMALE, MALE), ("sires are female", "dams are male"), strict=True
    ):
        if len(progeny := np.flatnonzero((side >= 0) & (sex[side] == other))):
            wrong = np.unique(side[progeny])
            found.append(
                f"{len(wrong):,} of the {words} ({listed(names[wrong], 3)}, given for "
                f"{listed(names[progeny], 3)})"
            )
    if found:
        notes.warn(
            f"{source}: {', and '.join(found)}. They were kept as parents. Are sire and dam "
            "swapped, or is a name used twice?"
        )


def years_of_birth(
    labels: pd.Categorical, parents: np.ndarray, place: str, notes: Notes
) -> np.ndarray | None:
    """The year or generation of each individual, by `labels` that the first of them have; or NaN.

    A date such as 14/03/17 has its year last, unless the other way round reads more of the cells,
    or puts fewer parents after their progeny. None if no cell can be read.
    """
    texts = labels.categories.to_numpy(object)
    readings = np.array(list(map(_years, texts)), np.float32)
    is_missing = np.array(list(map(looks_missing, texts)))
    if (readings[:, 0] > 1000).any():  # among years, unlike generations, 0 stands for unknown
        is_missing |= np.array([not text.strip("0-/.") for text in texts])
    readings[is_missing] = np.nan
    both_ways = np.full((len(parents), 2), np.nan, np.float32)
    both_ways[: len(labels)] = readings[labels.codes]

    def faults(years: np.ndarray) -> tuple[int, int]:
        return np.isnan(years).sum(), _born_later(years, parents).sum()

    years = min(both_ways.T, key=faults).copy()
    is_read = np.isfinite(years).any()
    if len(unread := labels[~is_missing[labels.codes] & np.isnan(years[: len(labels)])]):
        notes.warn(
            f"{place}: {len(unread):,} of the cells are no year or date "
            f"({listed(unread.unique(), 3)}), so the trend "
            + ("leaves those individuals out." if is_read else "is by counted generations.")
        )
    return years if is_read else None


def warn_of_late_parents(
    years: np.ndarray, parents: np.ndarray, names: np.ndarray, source: str, notes: Notes
) -> None:
    """Names the parents that were born in a later year than their progeny."""
    progeny, side = np.nonzero(_born_later(years, parents))
    if len(progeny):
        examples = "; ".join(
            f"{names[parent]!r} of {years[parent]:.0f} for {names[own]!r} of {years[own]:.0f}"
            for own, parent in zip(progeny[:3], parents[progeny, side], strict=False)
        )
        notes.warn(
            f"{source}: {len(np.unique(progeny)):,} of the individuals have a parent that was born "
            f"after them ({examples}). These were kept as parents. Is a name used twice?"
        )


def _born_later(years: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Individuals x 2: whether that parent is the younger."""
    return (parents >= 0) & (years[parents] > years[:, None])


def _years(text: str) -> tuple[float, float]:
    """The year in a cell if a date has it last, and if it has it first; NaN where it cannot be."""
    text = _TIME.sub("", canonical(text))
    if grouped := _GROUPED_YEAR.fullmatch(text):
        text = grouped[1] + grouped[2]
    if numbered := _GENERATION.fullmatch(text):
        return int(numbered[1]), int(numbered[1])
    if text.isdecimal() and len(text) == 5:
        year = (_SPREADSHEET_DAY_ZERO + datetime.timedelta(int(text))).year
        return (year, year) if 1927 < year < 2100 else (np.nan, np.nan)
    if text.isdecimal() and len(text) <= 4:  # 98 and 02 may be years, and 1 and 2 generations
        return int(text), _with_century(text) if len(text) <= 2 else int(text)
    if text.isdecimal():  # such as 14032017 and 20170314
        return _full_year(text[-4:]), _full_year(text[:4])
    fields = re.findall(r"\d+", text)
    if full := [field for field in fields if len(field) == 4]:
        return _full_year(full[0]), _full_year(full[0])
    if len(fields) + bool(re.search(r"[^\W\d]{3}", text)) == 3 and max(map(len, fields)) <= 2:
        last, first = _with_century(fields[-1]), _with_century(fields[0])
        return last if int(fields[0]) <= 31 else np.nan, first if int(fields[-1]) <= 31 else np.nan
    return np.nan, np.nan


def _full_year(digits: str) -> float:
    return int(digits) if 1800 <= int(digits) < 2100 else np.nan


def _with_century(digits: str) -> int:
    """The latest year up to the next that ends in these two digits."""
    latest = datetime.date.today().year + 1
    return latest - (latest - int(digits)) % 100
