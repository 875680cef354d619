"""Which columns become lines, environments and traits, and what is said about it."""

import logging

import numpy as np
import pandas as pd
import pytest

from mvgs_dask import InputError
from mvgs_dask.design.covariates import read_env_covariates
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common.errors import Notes

NUMBERS = np.arange(1, 31)
NUMBERED = NUMBERS.astype(str).astype(object)
SHUFFLED = np.random.default_rng(0).permutation(NUMBERS)
YIELD = np.random.default_rng(1).normal(6, 1, 30).round(2)


def read(columns, lines=NUMBERED, **options):
    notes = Notes(silent=True)
    table = pd.DataFrame(columns) if isinstance(columns, dict) else columns
    return read_records(table, lines, RecordOptions(**options), notes), " ".join(notes.warnings)


@pytest.mark.parametrize("names", [("entry", "RIL"), ("entry", "Stamm"), ("Nummer", "Stamm")])
def test_two_columns_that_both_match_the_lines_are_refused(names):
    table = {names[0]: NUMBERS, names[1]: SHUFFLED, "yield": YIELD}
    with pytest.raises(InputError, match="disagree; choose one with --id"):
        read(table)
    assert (read(table, id=names[1])[0].line == SHUFFLED - 1).all()


@pytest.mark.parametrize("line", ["line", "Stamm"])
@pytest.mark.parametrize("other", ["plot", "plotNumber", "No.", "height", "Unnamed: 0"])
def test_plot_numbers_and_counts_are_no_rivals_of_the_lines(line, other):
    assert read({other: NUMBERS, line: SHUFFLED, "yield": YIELD})[0].columns["line"] == line


def test_a_column_of_ids_is_not_passed_over_in_silence():
    table = {"id": [f"lamb{n}" for n in NUMBERS], "dam": NUMBERS % 7 + 1, "weight": YIELD}
    records, warnings = read(table)
    assert records.columns["line"] == "dam" and "few or none in 'id'" in warnings
    with pytest.raises(InputError, match="'id' has 'lamb1'.*If the numbers in 'plot' are"):
        read({"id": table["id"], "plot": NUMBERS, "weight": YIELD})
    with pytest.raises(InputError, match="kinship have '1', '2', '3'.*'id' has 'lamb1'"):
        read({"id": table["id"], "y": [7, *YIELD[1:]]})


def test_what_became_of_each_column_is_printed_and_recorded(caplog):
    table = pd.DataFrame({"germplasmName": NUMBERS, "studyName": "Ibadan", "root yield": YIELD})
    table["pod number"], table["Se"] = SHUFFLED % 9, YIELD[::-1]
    others = {
        "labels or covariates": {
            "germplasmDbId": SHUFFLED + 500,
            "sample_id": SHUFFLED + 900,
            "studyYear": 2020 + NUMBERS % 2,
            "sown": 20240400 + SHUFFLED,
            "Lfd": SHUFFLED + 100,
            "harvested": 45500 + SHUFFLED % 3,
            "latitude": YIELD + 1,
        },
        "standard errors or the like": {"SE": YIELD / 9, "root yield_sd": YIELD / 8},
        "numbers with units or signs": {"mass": [f"{value} kg" for value in YIELD]},
        "text": {"remark": "fine"},
    }
    table = table.assign(**{name: x for group in others.values() for name, x in group.items()})
    notes = Notes()
    with caplog.at_level(logging.INFO, "mvgs"):
        records = read_records(table, NUMBERED, RecordOptions(env=("studyName",)), notes)
    left_out = {name: why for why, group in others.items() for name in group}
    assert records.columns == {
        "line": "germplasmName",
        "env": ["studyName"],
        "traits": ["root yield", "pod number", "Se"],
        "left_out": left_out,
    }
    assert "lines in 'germplasmName'; environments in 'studyName'" in caplog.text
    warned = {name for name in left_out if repr(name) in " ".join(notes.warnings)}
    told = {name for name in left_out if repr(name) in " ".join(notes.facts[:-1])}
    assert warned == {"mass"} and told == left_out.keys() - {"remark", "mass"}


@pytest.mark.parametrize(
    "first, second, alike",
    [
        ("Los Banos", "Los_Baños", True),
        ("LosBanos", "Los Banos", True),
        ("T7", "T007", True),
        ("Lund-2021", "Lund 21", True),
        ("Obregon", "Obergon", True),
        ("Göttingen", "Goettingen", True),
        ("2022-06-13", "13/06/2022", True),
        ("6/3/2022", "06/03/2022", True),
        ("2022-06-03", "2022-03-06", False),
        ("06/03/2022", "03/06/2022", False),
        ("T1_11", "T11_1", False),
        ("Lund 2021", "Lund 2022", False),
        ("Field A", "Field B", False),
        ("TrialI", "TrialII", False),
        ("N+", "N-", False),
    ],
)
def test_environments_that_nearly_match_are_kept_apart_with_a_warning(first, second, alike):
    records, warnings = read({"id": NUMBERS, "at": [first, second] * 15, "y": YIELD}, env=("at",))
    assert set(records.envs) == {first, second}
    assert ("nearly match" in warnings) == alike


def test_a_year_with_a_decimal_zero_is_that_year():
    table = {"id": NUMBERS, "site": "Lund", "year": ["2021.0", "2022.0"] * 15, "y": YIELD}
    options = RecordOptions(env=("site", "year"))
    envs = read(table, env=options.env)[0].envs
    weather = pd.DataFrame({"site": "Lund", "year": [2021, 2022], "rain": [510, 640]})
    covariates = read_env_covariates(weather, Notes(silent=True), envs, options)
    assert envs.tolist() == covariates.index.tolist() == ["Lund_2021", "Lund_2022"]


@pytest.mark.parametrize("lines", [NUMBERED, None])
@pytest.mark.parametrize("row", ["{0} 1 {1}", "{0} {2} 7", "A{0} north {1}"])
def test_a_table_without_a_header_is_named_as_that(lines, row, tmp_path):
    rows = map(row.format, NUMBERS, YIELD, SHUFFLED)
    (tmp_path / "data.txt").write_text("\n".join(rows))
    with pytest.raises(InputError, match="no header"):
        read(tmp_path / "data.txt", lines)
