"""Trial tables in the shapes of field apps, databases and spreadsheets."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask import InputError, import_phenotypes
from mvgs_dask.design.records import candidate_names, read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common import limits
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.text import stream_rows

LINES = np.array([f"G{number}" for number in range(1, 13)], object)
SITES = ["Alnarp", "Bonn", "Gatton"]
TRAITS = ["height", "yield"]


def trial(n_reps=1, seed=0):
    """The usual shape: a row per plot and a column per trait."""
    random = np.random.default_rng(seed)
    levels = [SITES, range(1, n_reps + 1), LINES]
    table = pd.MultiIndex.from_product(levels, names=["site", "rep", "line"]).to_frame(index=False)
    table["height"] = random.normal(90, 8, len(table)).round(1)
    table["yield"] = random.normal(6, 1, len(table)).round(2)
    return table if n_reps > 1 else table.drop(columns="rep")


def read(source, lines=LINES, **options):
    notes = Notes(silent=True)
    return read_records(source, lines, RecordOptions(**options), notes), " ".join(notes.warnings)


def plots(records):
    """Each record as its line, environment and values, in a form that compares."""
    values = np.nan_to_num(records.values[:, np.argsort(records.traits)], nan=-1)
    names = records.lines[records.line], records.envs[records.env]
    return sorted(zip(*names, *values.T, strict=True))


def plots_of(table):
    table = table.dropna(how="all", subset=TRAITS).fillna(-1)
    return sorted(table[["line", "site", *TRAITS]].itertuples(index=False, name=None))


def wide(table):
    return table.pivot(index="line", columns="site", values=TRAITS)


@given(
    seed=st.integers(0, 999),
    names=st.sampled_from([("trait", "value"), ("observationVariableName", "Value")]),
    plot=st.sampled_from(["plot_id", "Parzelle"]),
    lost=st.floats(0, 0.3),
)
def test_a_row_per_measurement_gives_the_plots_back(seed, names, plot, lost):
    random, table = np.random.default_rng(seed), trial(2, seed).drop(columns="rep")
    table[TRAITS] = table[TRAITS].mask(random.random((len(table), 2)) < lost)
    table[plot] = [f"p{number}" for number in range(len(table))]
    long = table.melt(["site", "line", plot], TRAITS, *names).dropna()
    long = long.sample(frac=1, random_state=seed).reset_index(drop=True)
    long.insert(0, "timestamp", [f"2024-07-01 09:{number:04}" for number in range(len(long))])
    long["number"], long["unit"] = 1, long[names[0]].map({"height": "cm", "yield": "t/ha"})
    assert plots(read(long, env=("site",))[0]) == plots_of(table)


def test_measurements_are_found_by_their_trait_and_keep_their_rows(tmp_path):
    long = trial().melt(["site", "line"], TRAITS, "Merkmal", "Wert")
    long.to_csv(path := tmp_path / "long.csv", index=False)
    with pytest.raises(InputError, match="'Merkmal'.*give each with --trait"):
        read(path, env=("site",))
    records = read(path, env=("site",), id="line", traits=tuple(TRAITS))[0]
    assert plots(records) == plots_of(trial())
    assert (records.spot(0, 0), records.spot(0, 1)) == ("line 2", "line 38")
    long.astype({"Wert": object}).replace({long["Wert"][40]: "lost"}).to_csv(path, index=False)
    with pytest.raises(InputError, match="line 42: the column 'yield' holds 'lost'"):
        read(path, env=("site",), traits=("yield",))


def test_a_trait_column_that_an_option_uses_is_not_spread():
    long = trial().melt(["site", "line"], TRAITS, "trait", "value")
    records = read(long, env=("site", "trait"))[0]
    assert records.traits.tolist() == ["value"] and len(records.envs) == 6
    assert plots(read(long, env=("site",), traits=("value",))[0]) == plots_of(trial())


def test_repeats_without_plots_are_paired_in_order_with_a_warning():
    long = trial(2).melt(["site", "line"], TRAITS, "trait", "value")
    records, warnings = read(long, env=("site",))
    assert plots(records) == plots_of(trial(2)) and "paired in the file's order" in warnings


@pytest.mark.parametrize(
    "name, levels, shift, outcome",
    [
        ("rep", ["1", "2"], 9, ""),
        ("Wdh", ["I", "II"], 0, ""),
        ("year", ["2021", "2022"], 0, "warned"),
        ("water", ["dry", "wet"], 0, "warned"),
        ("nitrogen", ["0", "120"], 9, "warned"),
        ("water", ["dry", "wet"], 9, "refused"),
        ("observationLevel", ["plot", "plant"], 0, "refused"),
    ],
)
def test_rows_that_an_unused_column_tells_apart(name, levels, shift, outcome):
    table = trial(2)
    second = table.pop("rep") - 1
    table[name], table["yield"] = np.array(levels)[second], table["yield"] + shift * second
    options = {"id": "line", "env": ("site",), "traits": ("yield",)}
    if outcome == "refused":
        with pytest.raises(InputError, match=f"--env {name}"):
            read(table, **options)
    else:
        assert (f"--env {name}" in read(table, **options)[1]) == bool(outcome)
    assert not read(table.assign(code=second), **options, fixed="C(code)")[1]


def two_rows(upper, lower, body):
    return "\n".join(",".join(map(str, row)) for row in (upper, lower, *body)) + "\n"


@given(
    seed=st.integers(0, 999),
    corner=st.sampled_from([("line", ""), ("", "line"), ("line", "line")]),
    traits_above=st.booleans(),
    sparse=st.booleans(),
    title=st.sampled_from(["", "Variety trial,,,,,,\n"]),
    id=st.sampled_from([None, "line"]),
)
def test_headers_of_two_rows(seed, corner, traits_above, sparse, title, id, tmp_path):
    table = wide(trial(seed=seed))
    table = table if traits_above else table.swaplevel(axis=1).sort_index(axis=1)
    upper, lower = (pd.Series(table.columns.get_level_values(level)) for level in (0, 1))
    upper = upper.mask(upper.duplicated(), "") if sparse else upper
    text = two_rows([corner[0], *upper], [corner[1], *lower], table.itertuples())
    (tmp_path / "wide.csv").write_text(title + text)
    assert plots(read(tmp_path / "wide.csv", id=id)[0]) == plots_of(trial(seed=seed))


@pytest.mark.parametrize("id", [None, "line"])
def test_two_row_headers_as_pandas_writes_them(id, tmp_path):
    wide(trial()).to_csv(tmp_path / "wide.csv")
    wide(trial()).to_excel(tmp_path / "wide.xlsx")
    import_phenotypes(tmp_path / "wide.xlsx", tmp_path / "wide.zarr")
    for name in ("wide.csv", "wide.xlsx", "wide.zarr"):
        assert plots(read(tmp_path / name, id=id)[0]) == plots_of(trial())


def test_sites_above_years_and_groups_above_traits(tmp_path):
    body = list(wide(trial()).itertuples())
    upper = ["line", "Bonn", "", "", "Lund", "", ""]
    (path := tmp_path / "wide.csv").write_text(two_rows(upper, ["", *[2021, 2022, 2023] * 2], body))
    records = read(path)[0]
    assert records.traits[[0, -1]].tolist() == ["Bonn_2021", "Lund_2023"]
    assert records.values.tolist() == [list(row[1:]) for row in body]
    path.write_text(two_rows(["line", "Field", "", "", "Lab", "", ""], ["", *"uvwxyz"], body))
    assert read(path)[0].traits.tolist() == list("uvwxyz")


@pytest.mark.parametrize("form", ["{0}_{1}", "{1}.{0}", "{0} ({1})"])
def test_traits_and_environments_in_one_row_of_names(form):
    table = wide(trial())
    table.columns = [form.format(*column) for column in table.columns]
    records, warnings = read(table)
    assert len(records.traits) == 6 and "--trait height --trait yield" in warnings
    assert plots(read(table, traits=tuple(TRAITS))[0]) == plots_of(trial())


@pytest.mark.parametrize("labels", [["line", "site"], ["site", "line"]])
def test_merged_cells_count_for_each_row(labels, tmp_path):
    trial().set_index(labels).sort_index().to_excel(tmp_path / "book.xlsx", merge_cells=True)
    records, warnings = read(tmp_path / "book.xlsx", env=("site",))
    assert plots(records) == plots_of(trial()) and "merged cells" in warnings
    pd.read_excel(tmp_path / "book.xlsx").to_csv(tmp_path / "saved.csv", index=False)
    with pytest.raises(InputError, match=f"line 3: '{labels[0]}' is empty.*merged cells"):
        read(tmp_path / "saved.csv", env=("site",))


def test_a_merged_measurement_counts_once(tmp_path):
    trial().to_excel(tmp_path / "book.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book.active.merge_cells("D2:D4")
    book.save(tmp_path / "book.xlsx")
    assert np.isnan(read(tmp_path / "book.xlsx", env=("site",))[0].values[:, 1]).sum() == 2


@pytest.mark.parametrize("flag, message", [(b"1", "never calculated"), (b"0", "may never have")])
def test_formulas_that_hold_zero_for_a_result(flag, message, tmp_path):
    table = trial().astype({"yield": object})
    table.loc[4, "yield"] = "=61/10"
    table.to_excel(tmp_path / "empty.xlsx", index=False, engine="openpyxl")
    assert "without results (cell D6)" in read(tmp_path / "empty.xlsx", env=("site",))[1]
    with (
        zipfile.ZipFile(tmp_path / "empty.xlsx") as old,
        zipfile.ZipFile(tmp_path / "zero.xlsx", "w") as new,
    ):
        for name in old.namelist():
            part = old.read(name).replace(b'CalcOnLoad="1"', b'CalcOnLoad="%s"' % flag)
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                part = part.replace(empty, b"<v>0</v>")
            new.writestr(name, part)
    try:
        said = read(tmp_path / "zero.xlsx", env=("site",))[1]
    except InputError as refusal:
        said = f"Refused: {refusal}"
    assert message in said and "D6" in said and said.startswith("Refused") == (flag == b"1")


@pytest.mark.parametrize("form, mark", [("{}%", "."), ("{} %", ","), ("{}\u00a0%", ",")])
def test_percentages(form, mark):
    table = trial()
    table["height"] = [form.format(value).replace(".", mark) for value in table["height"]]
    assert plots(read(table, env=("site",))[0]) == plots_of(trial())
    table.loc[3, "height"] = f"0{mark}9"
    with pytest.raises(InputError, match="row 4.*among percentages"):
        read(table, env=("site",))


@pytest.mark.parametrize(
    "units",
    [
        ",,cm,Mg ha\u207b\u00b9",
        ",,% DM,tonnes per hectare",
        "place,name,cm,t/ha",
    ],
)
@pytest.mark.parametrize("env", [("site",), ()])
def test_a_row_of_units_is_skipped(units, env, tmp_path):
    header, body = trial().to_csv(index=False).split("\n", 1)
    (tmp_path / "trial.csv").write_text(f"{header}\n{units}\n{body}", "utf-8")
    records, warnings = read(tmp_path / "trial.csv", env=env)
    assert records.traits.tolist() == TRAITS and records.n_records == 36
    assert "skipped a row of units" in warnings


def test_of_two_rows_of_words_the_options_show_which_is_the_header(tmp_path):
    header, body = trial().to_csv(index=False).split("\n", 1)
    (tmp_path / "trial.csv").write_text(f"{header}\nFarm,Cultivar,to the tip,dried\n{body}")
    assert plots(read(tmp_path / "trial.csv", env=("site",))[0]) == plots_of(trial())
    assert "was skipped as a title" in read(tmp_path / "trial.csv")[1]


def test_a_first_record_with_remarks_is_no_row_of_units(tmp_path):
    header, body = trial().to_csv(index=False).split("\n", 1)
    (tmp_path / "trial.csv").write_text(f"{header}\nBonn,Check,lost,lost\n{body}")
    with pytest.raises(InputError, match="line 2.*'lost'"):
        read(tmp_path / "trial.csv", env=("site",))


@pytest.mark.parametrize("title", ["Remark {} on the trial", "# {}", "Remark {},,,"])
def test_title_lines_up_to_their_limit(title, tmp_path):
    def saved(n_titles):
        titles = "".join(title.format(number) + "\n" for number in range(n_titles))
        (tmp_path / "trial.csv").write_text(titles + trial().to_csv(index=False))
        return tmp_path / "trial.csv"

    for n_titles in (120, limits.MAX_TITLE_LINES):
        assert plots(read(saved(n_titles), env=("site",))[0]) == plots_of(trial())
    with pytest.raises(InputError, match="1,100 title lines.*limit of 1,000"):
        read(saved(1100), env=("site",))


def test_a_workbook_of_genotypes_and_records_says_how_to_give_both(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name in ("calls", "plots"):
            trial().to_excel(book, sheet_name=name)
    with pytest.raises(InputError, match="mvgs import .* --sheet"):
        next(stream_rows(tmp_path / "book.xlsx"))


def test_only_the_named_column_offers_names_of_lines():
    assert candidate_names(trial(), RecordOptions(id="line")) == set(LINES)
