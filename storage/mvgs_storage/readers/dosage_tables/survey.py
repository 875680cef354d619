"""Rows and columns among a table's calls that hold something else, such as a yield or a PIC."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.dosage_tables.census import HIGHEST_PLOIDY, OVERSHOOT, Census
from mvgs_storage.readers.dosage_tables.labels import is_statistic
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.tables.cell_text import listed

Place = Callable[[int, int], str]  # names a row and column
Batches = Callable[[], Iterator[np.ndarray]]  # a pass over the table: floats, some rows at a time
IsOdd = Callable[[np.ndarray], np.ndarray]

_MOST_ODD = 50  # rows or columns; at most a third of them
_LEAST_LEFT = 4
_NAMED_SO = "being named as statistics"


def _is_fraction(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # infinity, which the census refuses
        return np.abs(values - np.rint(values)) > 0


def _beyond(top: float) -> IsOdd:
    return lambda values: (values > top + OVERSHOOT) | (values < -1 - OVERSHOOT)


class Survey:
    """Takes a table's numbers, and then tells which rows and columns are calls."""

    def __init__(self, name: str, options: ReadOptions, notes: Notes) -> None:
        self.census = Census()
        self._name, self._options, self._notes = name, options, notes
        self._refusal: InputError | None = None  # of a value that may be in an odd column

    @property
    def is_whole(self) -> bool:
        """Whether all values so far are whole numbers from -1 to the highest ploidy."""
        return self._refusal is None and not self.census.fractional

    def add(self, values: np.ndarray, place: Place) -> None:
        if self._refusal is None:
            try:
                self.census.add(values, place)
            except InputError as refusal:
                if len(values) > _MOST_ODD and _beyond(HIGHEST_PLOIDY)(values).mean() > 1 / 3:
                    raise  # no table of calls, so there is no use in reading on
                self._refusal = refusal

    def calls(
        self, batches: Batches, names: tuple[Sequence[str], Sequence[str]], place: Place
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which rows and which columns to keep. `census` then counts those alone."""
        kept = [np.ones(len(axis), bool) for axis in names]

        def remaining() -> Iterator[np.ndarray]:
            start = 0
            for values in batches():
                rows = kept[0][start : start + len(values)]
                start += len(values)
                whole = rows.all() and kept[1].all()
                yield values if whole else np.where(rows[:, None] & kept[1], values, np.nan)

        for axis, own in enumerate(names):
            ends = {*range(len(own))[:_MOST_ODD], *range(len(own))[-_MOST_ODD:]}
            statistics = sorted(at for at in ends if is_statistic(own[at]))
            self._leave_out(statistics, kept[axis], own, _NAMED_SO)
        for is_odd, what in self._kinds():
            for axis, places, vectors in _few_holders(remaining, is_odd, kept):
                odd = self._judged(vectors, [names[axis][at] for at in places], is_odd)
                self._leave_out(places[odd].tolist(), kept[axis], names[axis], what)
        if kept[0].all() and kept[1].all():
            if self._refusal is not None:
                raise self._refusal
        else:
            self.census, done = Census(), 0
            for values in remaining():
                self.census.add(values, lambda row, column, done=done: place(done + row, column))  # type: ignore[misc]
                done += len(values)
        return kept[0], kept[1]

    def _kinds(self) -> Iterator[tuple[IsOdd, str]]:
        """The ways in which some values of this table are odd. A stated coding allows its own."""
        stated, census = self._options.stated_coding, self.census
        unknown = self._refusal is not None
        tops = [HIGHEST_PLOIDY, 2] if stated is None else [stated.ploidy - min(stated.shift, 0)]
        for top in tops:
            if unknown or census.largest > top + OVERSHOOT:
                yield _beyond(top), "values outside the range of all others"
        if self._options.coding is None and (unknown or census.fractional):
            yield _is_fraction, "fractions among whole calls (--coding would keep them)"

    def _judged(self, vectors: np.ndarray, names: list[str], is_odd: IsOdd) -> np.ndarray:
        """Which are no calls. One odd value that repeats is a missing code or an imputed mean."""
        odd = is_odd(vectors)
        share = odd.sum(axis=1) / np.maximum((~np.isnan(vectors)).sum(axis=1), 1)
        distinct = np.array([len(np.unique(v[o])) for v, o in zip(vectors, odd, strict=True)])
        known = self._options.known_lines | self._options.known_markers
        new = np.array([name not in known for name in names])
        if is_odd is not _is_fraction:
            return (share > 0.25) & (distinct > 1) & new
        gone = (share > 0.5) & (distinct > 1) & new
        if (doubtful := (share > 0.1) & (distinct > 2) & new & ~gone).any():
            self._notes.warn(
                f"{self._name}: only {listed(np.array(names)[doubtful])} hold fractions. They are "
                "read as dosages; remove them if they are something else."
            )
        return gone

    def _leave_out(
        self, places: list[int], kept: np.ndarray, names: Sequence[str], why: str
    ) -> None:
        if places:
            kept[places] = False
            shown = listed([names[at] for at in places], 10)
            say = self._notes.inform if why == _NAMED_SO else self._notes.warn
            say(f"{self._name}: not read as calls, for {why}: {shown}.")


def _few_holders(
    batches: Batches, is_odd: IsOdd, kept: list[np.ndarray]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """If a few rows or columns hold all odd values: the axis, their places, and their values."""
    in_rows: list[np.ndarray] = []
    in_columns = np.zeros(len(kept[1]), np.int64)
    crowded = 0
    for values in batches():
        odd = is_odd(values)
        in_rows.append(np.count_nonzero(odd, axis=1))
        in_columns += np.count_nonzero(odd, axis=0)
        crowded += int(np.count_nonzero(in_rows[-1] > _MOST_ODD))
        if crowded > _MOST_ODD:
            return
    counts = np.concatenate(in_rows), in_columns
    sizes = [int(axis.sum()) for axis in kept]
    few = [min(_MOST_ODD, size // 3, size - _LEAST_LEFT) for size in sizes]
    for axis in (0, 1):
        # A column of statistics puts an odd value into every row, and the reverse.
        across = np.count_nonzero(2 * counts[1 - axis] > sizes[axis])
        places = np.flatnonzero(counts[axis] > (across if across <= few[1 - axis] else 0))
        if 0 < len(places) <= few[axis]:
            yield axis, places, _vectors(batches, axis, places)


def _vectors(batches: Batches, axis: int, places: np.ndarray) -> np.ndarray:
    parts, start = [], 0
    for values in batches():
        within = places[(places >= start) & (places < start + len(values))] - start
        parts.append(values[:, places] if axis else values[within])
        start += len(values)
    return np.concatenate(parts).T if axis else np.concatenate(parts)
