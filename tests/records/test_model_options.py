"""Options that add up, formulas for one trait, and the names and levels of random terms."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask import InputError, load_fit
from mvgs_dask.cli.main import main
from mvgs_dask.design.building import build_design
from mvgs_dask.design.names import sorted_levels
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common.errors import Notes


@pytest.fixture
def herd():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"cow": [f"c{i % 20}" for i in range(60)]})
    table["herd"] = [f"h{i // 10}" for i in range(60)]
    table["age"] = random.uniform(2, 9, 60)
    table["milk"], table["fat"] = random.normal(size=(2, 60))
    return table


def read(table, **options):
    notes = Notes(silent=True)
    return read_records(table, None, RecordOptions(id="cow", **options), notes), notes


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def test_records_know_their_place_in_the_file(herd, tmp_path):
    herd.loc[1, ["age", "milk", "fat"]] = np.nan
    (tmp_path / "herd.csv").write_text("Milk recording\n\n" + herd.to_csv(index=False))
    records = read(tmp_path / "herd.csv")[0]
    assert records.row.dtype == np.int32 and records.row[:3].tolist() == [4, 6, 7]
    assert records.spot(1) == "line 6" and records.table_name.endswith("herd.csv")


def test_sheets_are_stacked_by_the_names_of_their_columns(herd, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        herd[:25].to_excel(book, sheet_name="North", index=False)
        herd[25:][herd.columns[::-1]].to_excel(book, sheet_name="South", index=False, startrow=2)
    for sheet in (["North", "South"], "*"):
        records = read(tmp_path / "book.xlsx", sheet=sheet, env=("sheet",), traits=("milk",))[0]
        np.testing.assert_allclose(records.values[:, 0], herd["milk"])
        assert records.envs[records.env].tolist() == ["North"] * 25 + ["South"] * 35
        assert records.spot(25) == "row 4 of the sheet 'South'"


def test_formulas_add_up(herd):
    apart = read(herd, fixed=["herd:age", "herd", "age + herd"])[0].fixed
    assert apart.terms == read(herd, fixed="herd:age + herd + age")[0].fixed.terms
    assert not apart.per_trait
    assert RecordOptions(fixed=["age"], sheet=()) == RecordOptions(fixed="age", sheet=None)


def test_a_covariate_of_one_trait_costs_the_others_no_record(herd):
    herd.loc[:6, "age"] = np.nan
    records, notes = read(herd, fixed=["C(herd)", "milk ~ age"])
    design = build_design(records, notes)
    assert design.traits.tolist() == ["milk", "fat"] and design.counts.tolist() == [53, 60]
    assert design.fixed_names(0) == (*design.fixed_names(1), "age")
    assert len(design.fixed_names(1)) == 6
    with pytest.raises(InputError, match="Did you mean 'milk'"):
        read(herd, fixed="milc ~ age")


@pytest.mark.parametrize(
    "random, traits",
    [
        (("herd",), ()),
        (("Milk ~ herd",), ("milk",)),
        (("milk + `fat` ~ herd",), ("milk", "fat")),
        (("fat ~ herd", "milk ~ herd"), ("milk", "fat")),
        (("fat ~ herd", "herd"), ()),
    ],
)
def test_a_random_term_for_some_traits(herd, random, traits):
    (factor,) = read(herd, random=random, traits=("milk", "fat", "age"))[0].random
    assert (factor.name, factor.traits) == ("herd", traits)


def test_a_record_with_an_unknown_random_level_is_kept_with_its_own(herd):
    herd["site"] = np.repeat(["a", "b"], 30)
    herd.loc[[3, 14, *range(30, 60)], "herd"] = None
    records, notes = read(herd, random=("herd",), env=("site",))
    (factor,) = records.random
    sizes = np.bincount(factor.codes)[factor.codes]
    assert records.n_records == 60 and np.flatnonzero(sizes == 1).tolist() == [3, 14]
    assert (sizes[30:] == 30).all()  # a site without herds has no such term
    assert any("'herd' is unknown for 2 of the records" in warning for warning in notes.warnings)


@given(st.lists(st.text("aAbé _019", max_size=6), unique=True))
def test_levels_are_sorted_by_the_numbers_in_their_names(names):
    def parts(name):
        return [int(p) if p.isdigit() else p for p in re.split(r"(\d+)", name.casefold())], name

    labels = sorted_levels(pd.Categorical(names, pd.Index(names, dtype=object)))
    assert list(labels.categories) == sorted(names, key=parts) and list(labels) == names


@pytest.mark.parametrize("name", ["line", "identity", "residual"])
def test_a_random_column_named_like_another_term_refits_to_the_same(herd, name, tmp_path, capsys):
    herd["milk"] += np.tile(np.linspace(-2, 2, 20), 3) + np.repeat(np.cos(np.arange(6)), 10)
    herd.rename(columns={"herd": name}).to_csv(tmp_path / "herd.csv", index=False)
    fit = ["fit", "-", tmp_path / "herd.csv", "--kinship", "identity", "--trait", "milk"]
    fit += ["--id", "age", "--id", "cow", "--random", name, "--reliability", "none"]
    fit += ["--tolerance", 1e-6, "--threads", 1]
    assert run(*fit, "--out", tmp_path / "a") == 0
    assert "--id was given 2 times; only the last counts (cow)" in capsys.readouterr().err
    assert f"{name} (random)" in set(pd.read_csv(tmp_path / "a" / "terms.csv")["term"])
    assert run(*fit, "--out", tmp_path / "b", "--variances", tmp_path / "a") == 0
    first, second = (load_fit(tmp_path / out).gebv for out in "ab")
    np.testing.assert_allclose(second, first, atol=1e-3)
