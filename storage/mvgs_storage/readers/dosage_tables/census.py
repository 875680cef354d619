"""Telling a table's coding from its numbers alone."""

from collections.abc import Callable

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.stores.coding import (
    CENTRED,
    MAX_PLOIDY,
    Coding,
    counts_from_one,
    counts_up_to,
    parse_coding,
)

OVERSHOOT = 0.1  # how far an imputed dosage may lie outside its range; it is clipped
HIGHEST_PLOIDY = 12  # that is believed without --ploidy or --coding
# Below this share of the calls, a code is as likely a slip or a mark for missing as a dosage.
_RARE = 0.002
_MANY = 100  # calls; among so many, some would be 0 if that were a value of the coding
_HOW = "(--missing is an option of `mvgs import` and `mvgs predict`)"


class Census:
    """Counts a table's values by the whole number that each rounds away from zero to."""

    def __init__(self) -> None:
        self.counts: dict[int, int] = {}
        self.fractional = False
        self.least, self.largest = np.inf, -np.inf
        self._first: dict[int, tuple[float, str]] = {}

    def add(self, values: np.ndarray, place: Callable[[int, int], str]) -> None:
        """Count a block of floats, NaN where missing; `place` names a row and column of it."""
        least = float(np.fmin.reduce(values, axis=None, initial=np.inf))
        largest = float(np.fmax.reduce(values, axis=None, initial=-np.inf))
        if least > largest:
            return
        if least < -1 - OVERSHOOT or largest > MAX_PLOIDY:
            wrong = least if least < -1 - OVERSHOOT else largest
            row, column = np.argwhere(values == wrong)[0]
            raise InputError(
                f"{place(row, column)}: {wrong:g} is not a dosage. If it stands for a missing "
                f"call, give --missing={wrong:g} {_HOW}."
            )
        self.least, self.largest = min(self.least, least), max(self.largest, largest)
        codes = values
        gaps = np.rint(values)
        np.abs(np.subtract(gaps, values, out=gaps), out=gaps)
        if (gaps > 0).any():
            self.fractional = True
            codes = np.copysign(np.ceil(np.abs(values) - np.float32(OVERSHOOT + 1e-6)), values)
        for code in range(max(int(np.floor(least)), -1), int(np.ceil(largest)) + 1):
            found = codes == code
            if count := int(np.count_nonzero(found)):
                self.counts[code] = self.counts.get(code, 0) + count
                if code not in self._first:
                    at = divmod(int(found.argmax()), values.shape[1])
                    self._first[code] = float(values[at]), place(*at)

    def coding(self, options: ReadOptions, name: str, notes: Notes) -> Coding:
        """The coding that was stated or that the values show; an error if they leave it open."""
        if not self.counts:
            raise InputError(f"{name} holds no calls: every value is missing.")
        coding = options.stated_coding
        if coding and options.coding is None and coding.ploidy == 2 and self._within(-1, 1):
            coding = Coding(CENTRED, 2) if -1 in self.counts else coding
        if coding is None:
            coding = self._like_reference(options, name, notes)
        if coding is None:
            self._check_without_zeros(options, name, notes)
            coding = self._guess(options.likely_coding, notes)
        if coding.is_swapped and self.fractional:
            raise InputError(f"{name} holds fractions, which the coding {coding.name} cannot have.")
        for code in self.counts:
            if not 0 <= code + coding.shift <= coding.ploidy:
                raise self._stray(code, f"lies outside the coding {coding.name}")
        if self.least + coding.shift < 0 or self.largest + coding.shift > coding.ploidy:
            notes.inform(
                f"{name}: values run from {self.least:g} to {self.largest:g}; those outside "
                f"{-coding.shift} to {coding.ploidy - coding.shift} are clipped."
            )
        return coding

    def _within(self, low: int, high: int) -> bool:
        return low <= min(self.counts) and max(self.counts) <= high

    def _is_rare(self, code: int) -> bool:
        return self.counts.get(code, 0) < _RARE * sum(self.counts.values())

    def _like_reference(self, options: ReadOptions, name: str, notes: Notes) -> Coding | None:
        """An unusual coding of the genotypes that these are matched to, if the values fit it."""
        likely = parse_coding(options.likely_coding or "0/1/2")
        if likely.is_swapped and self._within(0, 2) and not self.fractional:
            raise InputError(
                f"{name} is matched to genotypes that were coded {likely.name}, and its values "
                f"fit 0/1/2 as well. Give --coding {likely.name} or --coding 0/1/2."
            )
        if likely.shift < 0 and self._within(1, likely.ploidy + 1):
            notes.inform(f"{name} is read as coded {likely.name}, like what it is matched to.")
            return likely
        return None

    def _check_without_zeros(self, options: ReadOptions, name: str, notes: Notes) -> None:
        """Classes that are numbered from 1, of which --missing must not delete the last."""
        if min(self.counts) != 1 or self.fractional:
            return
        top = max(code for code in self.counts if all(map(self.counts.get, range(1, code))))
        many = sum(self.counts.values()) >= _MANY
        declared = top == 2 and many and "3" in options.missing
        if declared or (top > 2 and (many or top == 3) and not self._is_rare(top)):
            coding = counts_from_one(2 if declared else top - 1).name
            raise InputError(
                f"{name} holds no 0, so its calls seem to be coded {coding}. If so, give "
                f"--coding={coding}{' in place of --missing=3' if declared else ''}; if they are "
                f"dosages, give --coding={counts_up_to(top + top % 2).name}."
            )
        if top == 2 == max(self.counts) and many:
            notes.warn(
                f"{name} holds only 1 and 2, which are read as a heterozygote and a homozygote. "
                "If they are the two homozygotes, give --coding=1/2."
            )

    def _guess(self, likely: str | None, notes: Notes) -> Coding:
        top = max(self.counts)
        if -1 in self.counts:
            if top > 1:
                odd = -1 if self.counts[-1] <= self.counts[top] or not self._is_rare(top) else top
                raise self._stray(odd, f"is in a table that also holds {top if odd < 0 else -1}")
            if self._is_rare(-1) and likely != CENTRED:
                raise self._stray(-1, "is rare among values of 0 and 1", CENTRED)
            return Coding(CENTRED, 2)
        expected = parse_coding(likely).ploidy if likely else 0
        if top > max(2, expected):
            self._check_polyploid(top)
        elif top == 2 and expected < 2 and 20 * self.counts[2] < _RARE * self.counts.get(1, 0):
            value, place = self._first[2]
            notes.warn(
                f"{place}: {value:g} is one of only {self.counts[2]:,} values above 1. "
                "If the table is coded 0/1, they are mistakes."
            )
        ploidy = max(top, 1) if top <= 2 else top + top % 2
        return counts_up_to(ploidy)._replace(guessed_from=float(top))

    def _check_polyploid(self, top: int) -> None:
        """Only a full, even range is evidence of polyploidy: 3, 5 and 9 often mean missing."""
        gap = next((code for code in range(3, top) if code not in self.counts), None)
        if gap is not None and (top > 4 or self._is_rare(top) or not self.fractional):
            raise self._stray(top, f"is in a table that holds no {gap}", f"0-{top + top % 2}")
        is_rare = self._is_rare(top - 1) or (top > 4 and self._is_rare(top))
        if top % 2 or is_rare or top > HIGHEST_PLOIDY:
            raise self._stray(top, "may be a dosage or a stray code", f"0-{top + top % 2}")

    def _stray(self, code: int, why: str, coding: str | None = None) -> InputError:
        value, place = self._first[code]
        count = self.counts[code]
        times = f" ({count:,} such values)" if count > 1 else ""
        otherwise = f"; if it is a dosage, --coding={coding}" if coding else ""
        advice = f"If it stands for a missing call, give --missing={value:g}{otherwise}"
        if code == 3 == max(self.counts) and self.counts.get(0, np.inf) < count:
            advice = (
                "If the calls are 1, 2 and 3, and 0 is missing, give --coding=1/2/3 --missing=0. "
                f"If 3 is missing, give --missing=3{otherwise}"
            )
        return InputError(f"{place}: {value:g} {why}{times}. {advice} {_HOW}.")


def as_dosages(values: np.ndarray, coding: Coding) -> np.ndarray:
    """Written values, which a `Census` has passed, as float32 dosages."""
    if coding.is_swapped:
        dosages = np.full(values.shape, np.nan, np.float32)
        for dosage, value in enumerate(coding.name.split("/")):
            dosages[values == int(value)] = dosage
        return dosages
    return np.clip(values + np.float32(coding.shift), 0, coding.ploidy, dtype=np.float32)
