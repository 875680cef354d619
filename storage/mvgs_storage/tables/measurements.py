"""Columns of measurements, in which -9 or -999 may stand for a missing value."""

import numpy as np

from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import canonical, listed
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader

_MISSING_CODES = (-99999.0, -9999.0, -999.99, -999.9, -999.0, -99.99, -99.9, -99.0, -9.0)
_DOUBTFUL_CODES = (999.0, 9999.0, 99999.0)
_MOST_LEVELS = 12  # of numbers that may be doses or classes, of which 0 is often one
NO_GUESSING = "none"  # as a --missing code


class Measurements:
    """Reads number columns, and never lets -9 or -999 pass silently as a value."""

    def __init__(self, table: Table, reader: NumberReader, notes: Notes) -> None:
        self._table, self._reader, self._notes = table, reader, notes
        self._found: dict[tuple[float, bool], dict[str, int]] = {}

    def read(self, column: Column, advice: str = "") -> np.ndarray:
        """The column's numbers, NaN where missing. `report` then says what was taken for that."""
        values = self._reader.read(column, advice)
        withheld = {
            float(code) for code in map(canonical, self._reader.codes.withheld(column.name))
        }
        for code in sorted(withheld):
            self._judge_trait_code(column, values, code)
        may_guess = NO_GUESSING not in self._reader.codes.in_column(column.name)
        far = values[(values <= max(_MISSING_CODES)) | (values >= min(_DOUBTFUL_CODES))]
        codes = [code for code in (*_MISSING_CODES, *_DOUBTFUL_CODES) if (far == code).any()]
        codes = [code for code in codes if code not in withheld]
        others = values[~np.isnan(values) & ~np.isin(values, codes)] if codes else values
        for code in codes:
            is_code = values == code
            count = int(is_code.sum())
            apart = _stands_apart(code, count, others)
            if code < 0 or apart:
                is_evident = code < 0 or (len(others) > 0 and code > 2 * others.max())
                missing = apart and is_evident and may_guess
                self._found.setdefault((code, missing), {})[column.name] = count
                if missing:
                    values[is_code] = np.nan
        return values

    def _judge_trait_code(self, column: Column, values: np.ndarray, code: float) -> None:
        """The traits' code is missing in a covariate only if it lies far from the other values."""
        if not (is_code := values == code).any():
            return
        others = values[~is_code & ~np.isnan(values)]
        where = f"{code:g} ({is_code.sum():,} in {column.name!r} of {self._table.name})"
        is_measured = len(np.unique(others)) > _MOST_LEVELS
        gap = max(others.min() - code, code - others.max()) if len(others) else 0
        if is_measured and gap > 3 * others.std() or (code in _DOUBTFUL_CODES and gap > code / 2):
            values[is_code] = np.nan
            self._notes.inform(f"{where} lies far from the other values and was read as missing.")
        else:
            say = self._notes.warn if is_measured and gap > 0 else self._notes.inform
            say(kept_code(where, column.name, f"{code:g}"))

    def report(self) -> None:
        for (code, missing), counts in self._found.items():
            where = f"{code:g} ({sum(counts.values()):,} in {listed(counts)} of {self._table.name})"
            if missing:
                self._notes.warn(
                    f"{where} does not fit the other values and was read as missing. Give "
                    f"--missing {code:g} to confirm that, or --missing {NO_GUESSING} to keep it."
                )
            else:
                self._notes.warn(
                    f"{where} was read as a value. If it stands for a missing one, give "
                    f"--missing {code:g}."
                )


def kept_code(where: str, column: str, code: str) -> str:
    """Tells the user that the traits' code for missing was a value in another column."""
    return (
        f"{where} was read as a value, since --missing {code} is for the traits. If it is missing "
        f'there too, empty those cells or, in the records, give --missing "{column}={code}".'
    )


def _stands_apart(code: float, count: int, others: np.ndarray) -> bool:
    if not len(others):
        return True
    if code > 0:
        return bool(code > others.max() + 3 * others.std())
    if others.min() >= 0 or code < others.min() - 2 * others.std():
        return True
    # Inside the range, a code shows by being far commoner than any true value.
    return count >= 5 * int(np.unique(others, return_counts=True)[1].max())
