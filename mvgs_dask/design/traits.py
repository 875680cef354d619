"""Which columns are traits, and what their numbers mean."""

import re

import numpy as np

from mvgs_dask.design.names import is_unnamed
from mvgs_storage.cells import listed
from mvgs_storage.columns import Column, Table
from mvgs_storage.errors import InputError, Notes
from mvgs_storage.numbers import NumberReader

_LABEL_HEADER = re.compile(
    r"(year|yr|season|rep|replicate|replication|i?block|blk|plot|row|col|column|range|pass|entry|"
    r"family|fam|set|trial|site|loc|location|env|environment|experiment|herd|pen|batch|sex|"
    r"generation|sire|dam|id|index|fid|sid|pat|mat)[ ._-]?(id|no|nr|num|number|code)?\.?"
)
_MISSING_CODES = (-99999.0, -9999.0, -999.0, -99.0, -9.0)
_DOUBTFUL_CODES = (999.0, 9999.0, 99999.0)
NO_GUESSING = "none"  # as a --missing code


def is_named_like_label(name: str) -> bool:
    return _LABEL_HEADER.fullmatch(name.casefold()) is not None


def default_traits(
    table: Table, unused: list[Column], reader: NumberReader, notes: Notes
) -> list[Column]:
    """The columns of numbers, except those that evidently number rows, plots or years."""
    traits, labels, mixed, empty = [], [], [], []
    declared = _declared_as_other(table)
    for column in unused:
        numbers, texts = reader.count(column)
        if numbers <= texts:
            if numbers and not is_named_like_label(column.name):
                mixed.append(column.name)
            elif not texts and column.name:
                empty.append(column.name)
        elif is_unnamed(column):
            if column is not table.columns[0]:
                notes.warn(f"{table.name} has a column of numbers without a name; it was not used.")
        elif column.name in declared or (
            is_named_like_label(column.name)
            and not any(re.search(r"[.,]\d*[1-9]", cell) for cell in column.sample(1000))
        ):
            labels.append(column.name)
        else:
            traits.append(table.column(column.name))  # which refuses a repeated name
    if not traits:
        raise InputError(
            f"{table.name} has no column of numbers to take as a trait. Name one with --trait; "
            f"its columns are {listed(table.header, 12)}."
        )
    notes.drop("columns", "no records", len(empty), empty)
    if labels:
        notes.warn(
            f"The numbers in {listed(labels, 12)} look like labels or covariates and were not "
            "taken as traits. To fit such a column, name it with --trait."
        )
    if mixed:
        notes.warn(f"{listed(mixed, 12)}: more text than numbers, so not taken as a trait.")
    return traits


def _declared_as_other(table: Table) -> set[str]:
    """The columns that TASSEL's row of types calls factors or covariates."""
    kinds = [cell.lower() for cell in table.titles[-1] if cell] if table.titles else []
    if len(kinds) != len(table.header) or "taxa" not in kinds:
        return set()
    return {name for name, kind in zip(table.header, kinds, strict=True) if kind != "data"}


class Measurements:
    """Reads number columns, and never lets -9 or -999 pass silently as a value."""

    def __init__(self, table: Table, reader: NumberReader, notes: Notes) -> None:
        self._table, self._reader, self._notes = table, reader, notes
        self._found: dict[tuple[float, bool], dict[str, int]] = {}

    def read(self, column: Column, advice: str = "") -> np.ndarray:
        values = self._reader.read(column, advice)
        codes = [code for code in (*_MISSING_CODES, *_DOUBTFUL_CODES) if (values == code).any()]
        others = values[~np.isnan(values) & ~np.isin(values, codes)] if codes else values
        for code in codes:
            is_code = values == code
            count = int(is_code.sum())
            apart = _stands_apart(code, count, others)
            if code < 0 or apart:
                missing = code < 0 and apart and NO_GUESSING not in self._reader.codes
                self._found.setdefault((code, missing), {})[column.name] = count
                if missing:
                    values[is_code] = np.nan
        return values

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


def _stands_apart(code: float, count: int, others: np.ndarray) -> bool:
    if not len(others):
        return True
    if code > 0:
        return bool(code > others.max() + 3 * others.std())
    if others.min() >= 0 or code < others.min() - 2 * others.std():
        return True
    # Inside the range, a code shows by being far commoner than any true value.
    return count >= 5 * int(np.unique(others, return_counts=True)[1].max())
