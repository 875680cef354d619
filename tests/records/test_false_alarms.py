"""A clean table gives no warning, and a faulty one still does."""

import numpy as np
import pandas as pd
import pytest

from mvgs_dask import InputError
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common.errors import Notes

KINDS = {
    "0/1": lambda y: (y > 1).astype(int),
    "score": lambda y: np.clip(np.round(y + 1.5), 1, 5),
    "rounded": lambda y: np.round(y + 9, 1),
    "often zero": lambda y: np.maximum(y + 1.5, 0),
    "measured": lambda y: y + 9,
}


def trial(kind, n_lines=200, seed=0):
    """Three replicates, with a repeatability of 0.9."""
    random, line = np.random.default_rng(seed), np.repeat(np.arange(n_lines), 3)
    values = random.normal(size=n_lines)[line] + random.normal(size=len(line)) / 3
    columns = {"line": [f"L{n}" for n in line], "rep": [1, 2, 3] * n_lines}
    return pd.DataFrame(columns | {"y": KINDS[kind](values)})


def warnings_of(table, **options):
    notes = Notes(silent=True)
    read_records(table, None, RecordOptions(id="line", **options), notes)
    return " ".join(notes.warnings)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_lines", [30, 1000])
def test_values_that_are_equal_by_chance_are_no_copies(kind, n_lines):
    options = {"categorical": ("y",)} if kind == "0/1" else {}
    assert [warnings_of(trial(kind, n_lines, seed), **options) for seed in range(3)] == [""] * 3


def test_copies_are_named():
    table = trial("measured")
    assert "1 of the records repeat" in warnings_of(pd.concat([table, table[9:10]]))
    assert "'L3'" in warnings_of(pd.concat([table, table[9:10]]))
    assert "if they are copies" in warnings_of(pd.concat([trial("score")] * 2))


def test_an_outcome_does_not_part_replicates_but_a_treatment_does():
    line = np.repeat(np.arange(20), 20)
    noise = np.random.default_rng(0).normal(size=400) / 9
    for period, is_refused in ((10, False), (2, True)):
        marked = np.arange(400) % period == 0
        table = pd.DataFrame({"line": line, "mark": np.where(marked, "yes", "no")})
        if is_refused:
            with pytest.raises(InputError, match="no replicates"):
                warnings_of(table.assign(y=marked + noise))
        else:
            assert warnings_of(table.assign(y=marked + noise)) == ""


def test_long_names_are_shown_whole():
    start = "cassava mosaic disease severity evaluated on the whole plot by visual rating|"
    names = [start + "month 3|CO_334:0000192", start + "month 6|CO_334:0000194"]
    with pytest.raises(InputError) as refusal:
        warnings_of(pd.DataFrame({"line": ["a"], names[0]: [1], names[1]: [2]}), traits=("z",))
    assert all(name.partition("|CO_")[0] in str(refusal.value) for name in names)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("soybean/plots.csv", {"id": "strain", "env": ("environ",), "traits": ("lodging",)}),
        ("potato/plots.csv", {"id": "id", "env": ("env",)}),
        ("dairy/mastitis.csv", {"id": "sire", "traits": ("NCM",), "fixed": "C(calvingYear)"}),
        ("fields/john.alpha.txt", {"id": "gen"}),
    ],
)
def test_real_tables_give_no_warning(shared_data, name, options):
    notes = Notes(silent=True)
    read_records(shared_data / name, None, RecordOptions(**options), notes)
    assert notes.warnings == []
