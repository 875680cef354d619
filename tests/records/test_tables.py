"""Trial records, however they were saved, and the faults that other tools have had."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask import InputError
from mvgs_dask.design.building import build_design
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common.errors import Notes
from mvgs_storage.common.keywords import encoded_as
from mvgs_storage.stores.phenotype_store import import_phenotypes
from mvgs_storage.tables.csv_output import write_csv

LINES = np.array(["007", "7", "1E5", "NA", "Désirée", "B73"], object)
TABLE = pd.DataFrame(
    {
        "line": np.tile(LINES, 2),
        "site": np.repeat(["Köln", "Ames"], 6),
        "yield": [5.25, 6.5, np.nan, 4.75, 7.0, 1234.5, 3.5, 2.25, 8.0, 6.125, np.nan, 5.5],
    }
)


def read(source, lines=LINES, **options):
    """The values by line, environment and trait, and the warnings."""
    notes = Notes(silent=True)
    records = read_records(source, lines, RecordOptions(**{"env": ("site",)} | options), notes)
    values = {
        (records.lines[line], records.envs[env], trait): value
        for line, env, row in zip(records.line, records.env, records.values, strict=True)
        for trait, value in zip(records.traits, row, strict=True)
        if not np.isnan(value)
    }
    return values, " ".join(notes.warnings)


def expected(table=TABLE):
    return {(line, site, "yield"): value for line, site, value in table.dropna().to_numpy()}


def text(**options):
    return TABLE.to_csv(index=False, **options)


SAVED = {
    "plain.csv": text().encode(),
    "tabs.tsv": text(sep="\t", na_rep=".").encode(),
    "spaces.txt": TABLE.to_string(index=False, na_rep="NA").encode(),
    "german.csv": text(sep=";", decimal=",", na_rep="-", lineterminator="\r\n").encode("cp1252"),
    "marked.csv": text().encode("utf-8-sig"),
    "unicode.txt": text(sep="\t").encode("utf-16"),
    "old-mac.csv": text(lineterminator="\r").encode(),
    "titled.csv": ("Yield trial 2024,,\nMade in May,,\n\n" + text() + ",,\n\n").encode(),
    "gaps.csv": text().replace("\nB73", "\n,,\n\nB73").encode(),
    "capitals.csv": text().replace("line,site", "LINE, Site ").encode(),
    "quoted.csv": text(quoting=1).encode(),
    "shuffled.csv": TABLE.sample(frac=1, random_state=0).to_csv(index=False).encode(),
    "packed.csv.gz": gzip.compress(text().encode()),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_records(name, tmp_path):
    (tmp_path / name).write_bytes(SAVED[name])
    with encoded_as("cp1252" if name == "german.csv" else None):
        assert read(tmp_path / name)[0] == expected()


def test_workbooks_parquet_stores_and_wide_tables(tmp_path):
    TABLE.to_excel(tmp_path / "book.xlsx", index=False, startrow=2)
    TABLE.to_parquet(tmp_path / "table.parquet")
    import_phenotypes(tmp_path / "book.xlsx", tmp_path / "store.zarr")
    for name in ("book.xlsx", "table.parquet", "store.zarr"):
        assert read(tmp_path / name)[0] == expected()
    TABLE.pivot(index="line", columns="site", values="yield").to_csv(tmp_path / "wide.csv")
    wide = read(tmp_path / "wide.csv", env=())[0]
    assert {(line, site, "yield"): value for (line, _, site), value in wide.items()} == expected()


@given(
    names=st.lists(st.text("abcé=+-@'\",;<$ 01", min_size=1, max_size=6), min_size=1, max_size=5),
    values=st.lists(st.floats(1e-6, 900), min_size=5, max_size=5),
)
def test_what_we_write_reads_back(names, values, tmp_path):
    lines = [f"{name.strip()}x{number}" for number, name in enumerate(names)]
    table = pd.DataFrame({"line": lines, "site": "a", "yield": values[: len(lines)]})
    write_csv(tmp_path / "table.csv", table)
    assert read(tmp_path / "table.csv", np.array(lines, object), id="line")[0] == expected(table)


def test_names_in_another_case_match_unless_that_is_ambiguous():
    values, warnings = read(TABLE.replace({"B73": " b73 "}))
    assert values == expected() and "'b73' to 'B73'" in warnings
    with pytest.raises(InputError, match="could be any of"):
        read(TABLE.replace({"B73": "aB"}), np.array([*LINES, "ab", "AB"], object))
    assert "no genotypes" in read(TABLE.replace({"007": "07"}))[1]


@pytest.mark.parametrize("code", [-9, -999])
def test_a_code_for_missing_is_never_silently_a_value(code):
    table = TABLE.replace({1234.5: 5.0})
    values, warnings = read(table.fillna(code))
    assert values == expected(table) and f"{code} " in warnings
    assert read(table.fillna(code), missing=("none",))[0] == expected(table.fillna(code))
    centred = table.assign(**{"yield": np.linspace(-2000, 2000, 12)})
    centred.loc[0, "yield"] = code
    assert f"--missing {code}" in read(centred)[1]


@pytest.mark.parametrize(
    "old, new, options, message",
    [
        ("6.5", "6.5kg", {"traits": ("yield",)}, r"line 3.*'6.5kg'"),
        ("6.5", "6.5kg", {}, r"line 3.*'6.5kg'"),
        ("", "", {"traits": ("yeild",)}, "Did you mean 'yield'"),
        ("6.5", "6.5,1,2", {}, "line 3"),
        ("6.5", "x" * 40_000, {}, "limit"),
    ],
)
def test_faults_name_the_file_and_the_place(old, new, options, message, tmp_path):
    (tmp_path / "trial.csv").write_text(text().replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message) as refusal:
        read(tmp_path / "trial.csv", **options)
    assert "trial.csv" in str(refusal.value)


def test_a_transposed_table_and_a_decompression_bomb_are_refused(tmp_path):
    TABLE[6:].drop(columns="site").set_index("line").T.to_csv(tmp_path / "turned.csv")
    with pytest.raises(InputError, match="rows"):
        read(tmp_path / "turned.csv", env=())
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"0" * 10**7) * 100)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path / "bomb.csv.gz")


def test_numbered_blocks_are_a_factor():
    table = TABLE.assign(block=np.tile([1, 2, 3], 4))

    def n_effects(formula):
        notes = Notes(silent=True)
        options = RecordOptions(traits=("yield",), fixed=formula)
        design = build_design(read_records(table, LINES, options, notes), notes)
        return len(design.fixed_names(0))

    assert [n_effects(formula) for formula in ("block", "C(block)", "I(block)")] == [3, 3, 2]


def test_999_is_missing_only_far_above_the_values():
    table = TABLE.replace({1234.5: 5.0})
    assert read(table.fillna(999))[0] == expected(table)
    assert read(TABLE.fillna(999))[0] == expected(TABLE.fillna(999))


def test_a_year_as_a_covariate_is_doubted():
    table = TABLE.assign(year=np.tile([2019, 2020, 2021], 4))
    assert "write C(year)" in read(table, fixed="year")[1]
    assert "C(year)" not in read(table, fixed="C(year)")[1]


@pytest.mark.parametrize(
    "form", ["({:.2f})", "{:.1f}-", "{:.0f} cm", "{:.1f}kg", "{:.0f}A", "B{:.1f}"]
)
def test_measurements_that_are_fitted_as_a_factor_are_doubted(form):
    table = pd.concat([TABLE] * 4).assign(height=[form.format(n % 15) for n in range(48)])
    warnings = read(table, fixed="height")[1]
    assert (f"such as {form.format(0)!r}" in warnings) == (form not in ("{:.0f}A", "B{:.1f}"))
    assert "as a factor of" not in read(table, fixed="C(height)")[1]


def test_a_trait_absent_from_a_level_loses_only_that_effect():
    table = pd.DataFrame({"line": np.tile(LINES, 3), "block": np.repeat(list("abc"), 6)})
    table = table.assign(
        y=np.sin(np.arange(18)), z=np.where(table["block"] == "a", np.nan, np.cos(np.arange(18)))
    )
    notes = Notes(silent=True)
    design = build_design(read_records(table, LINES, RecordOptions(fixed="block"), notes), notes)
    assert [len(design.fixed_names(column)) for column in (0, 1)] == [3, 2]
    assert design.counts.tolist() == [18, 12]


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').mkdir('ran')",
        "I(open('ran', 'w'))",
        "{open('ran', 'w')}",
        "C(site.__class__)",
    ],
)
def test_a_formula_runs_no_code(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="--fixed"):
        read(TABLE, fixed=formula)
    assert not list(tmp_path.iterdir())
