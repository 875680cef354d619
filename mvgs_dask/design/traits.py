"""Which columns are traits, when the options do not say."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from mvgs_dask.design import column_names
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed, looks_missing
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader

_FRACTION = re.compile(r"[.,]\d*[1-9]")
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?(\.0)?")
_YEAR = re.compile(r"(19|20)\d\d(\.0)?")
_SPREADSHEET_DATE = re.compile(r"4[0-7]\d{3}")  # days since 1900, for 2009 to 2031
_QUANTITY = re.compile(
    r"[<>~\u2264\u2265$\u20ac\u00a3] ?[\d.,]+|-?\d+([.,]\d+ ?| |(?=[a-z]{2}))[^\W\d_][\w/ -]{0,9}|"
    r"-?[\d.,]+ ?[*\u00b0\u20ac\u2030]\w?"
)
_ONTOLOGY = re.compile(r"\s*\|[A-Za-z]\w*:\d+$")
_LEAST_SERIAL_NUMBERS = 20

# Why a column is no trait. The remark, if any, has the columns' names in place of {}.
_TEXT, _EMPTY = "text", "no records"
_LABELS, _STATISTICS = "labels or covariates", "standard errors or the like"
_MIXED, _QUANTITIES, _NAMELESS = "more text than numbers", "numbers with units or signs", "no name"
_EXPECTED = (_LABELS, _STATISTICS)  # in a clean table
_REMARKS = {
    _LABELS: "The numbers in {} look like labels or covariates and were not taken as traits. To "
    "fit such a column, name it with --trait.",
    _STATISTICS: "The numbers in {} look like standard errors or the like and were not taken as "
    "traits. To fit such a column, name it with --trait.",
    _MIXED: "{}: more text than numbers, so not taken as a trait.",
    _QUANTITIES: "{}: numbers with units or signs, so not taken as a trait. To fit such a column, "
    "leave only the numbers in its cells.",
}


def short_name(name: str) -> str:
    """Without the ontology's number that Breedbase adds: 'fresh root yield|CO_334:0000013'."""
    return _ONTOLOGY.sub("", name) or name


def with_short_names(
    table: Table, options: RecordOptions, named: list[str], notes: Notes
) -> tuple[Table, RecordOptions]:
    """The columns under the names of --trait NAME=COLUMN, or else under their `short_name`.

    One that an option calls by its whole name keeps that, as do two with the same short one.
    """
    shorts, names, traits = Counter(map(short_name, table.header)), {}, []
    for name in table.header:
        if (short := short_name(name)) != name and shorts[short] == 1 and name not in named:
            names[name] = short
    for text in options.traits:
        name, equals, column = (part.strip() for part in text.partition("="))
        if equals and name and table.find(text) is None:
            if (found := table.column(column, "--trait").name) != name and table.find(name):
                raise InputError(f"--trait {text}: {table.name} has a column {name!r} already.")
            names[found], text = name, name
        traits.append(text)
    if not names:
        return table, options
    notes.inform(f"Short names: {listed(names.values(), 8)}.")
    columns = [replace(own, name=names.get(own.name, own.name)) for own in table.columns]
    header = [names.get(name, name) for name in table.header]
    return replace(table, header=header, columns=columns), replace(options, traits=tuple(traits))


def default_traits(
    table: Table, unused: list[Column], reader: NumberReader, notes: Notes, named: list[Column]
) -> tuple[list[Column], dict[str, str]]:
    """The `named` and all columns of measurements; and by name why each other one is none."""
    declared = _declared_as_other(table)
    all_words = set(map(column_names.words, table.header))
    traits, left_out, n_nameless = list(named), {}, 0
    for column in unused:
        why = _why_no_trait(column, reader, declared, all_words)
        if why is None:
            traits.append(table.column(column.name))  # which refuses a repeated name
        elif column.name:
            left_out[column.name] = why
        n_nameless += why == _NAMELESS and column is not table.columns[0]
    if n_nameless:
        count = "a column" if n_nameless == 1 else f"{n_nameless:,} columns"
        notes.warn(f"{table.name} has {count} of numbers without a name, which no trait takes.")
    if not traits:
        causes = "; ".join(f"{name!r}: {why}" for name, why in list(left_out.items())[:12])
        raise InputError(
            f"{table.name} has no column of numbers to take as a trait. Name one with --trait; "
            f"its columns are {listed(table.header, 12)}." + (f" ({causes}.)" if causes else "")
        )
    empty = [name for name, why in left_out.items() if why == _EMPTY]
    notes.drop("columns", _EMPTY, len(empty), empty, expected=True)
    for cause, remark in _REMARKS.items():
        if names := [name for name, why in left_out.items() if why == cause]:
            say = notes.inform if cause in _EXPECTED else notes.warn
            say(remark.format(listed(names, 12)))
    return traits, left_out


def _why_no_trait(
    column: Column, reader: NumberReader, declared: set[str], all_words: set[str]
) -> str | None:
    name = column.name
    numbers, texts = reader.count(column)
    if not (numbers or texts):
        return _EMPTY
    sample = [cell for cell in column.sample(1000) if not looks_missing(cell)]
    is_label = column_names.names_labels(name) or column_names.names_lines(name)
    if numbers <= texts:
        if is_label:
            return _TEXT
        if 2 * sum(bool(_QUANTITY.fullmatch(cell)) for cell in sample) > len(sample):
            return _QUANTITIES
        return _MIXED if numbers else _TEXT
    if column_names.is_unnamed(name):
        return _NAMELESS
    if name in declared or column_names.names_place_or_time(name):
        return _LABELS
    if column_names.names_statistic(name, all_words):
        return _STATISTICS
    if not sample or any(map(_FRACTION.search, sample)):
        return None
    are_years = "year" in column_names.words(name).split() and all(map(_YEAR.fullmatch, sample))
    are_dates = all(map(_DATE.fullmatch, sample)) or (
        column_names.names_trial_date(name) and all(map(_SPREADSHEET_DATE.fullmatch, sample))
    )
    if is_label or are_years or are_dates:
        return _LABELS
    return _LABELS if not texts and _are_serial_numbers(column, sample, reader) else None


def _are_serial_numbers(column: Column, sample: list[str], reader: NumberReader) -> bool:
    """Whether the column holds each of a run of numbers equally often, as no trait does."""
    if len(set(sample)) < _LEAST_SERIAL_NUMBERS or not all(map(str.isdecimal, sample)):
        return False
    numbers, counts = np.unique(reader.read(column), return_counts=True)
    return bool((np.diff(numbers) == 1).all() and counts.min() == counts.max())


def _declared_as_other(table: Table) -> set[str]:
    """The columns that TASSEL's row of types calls factors or covariates."""
    kinds = [cell.lower() for cell in table.titles[-1] if cell] if table.titles else []
    if len(kinds) != len(table.header) or "taxa" not in kinds:
        return set()
    return {name for name, kind in zip(table.header, kinds, strict=True) if kind != "data"}
