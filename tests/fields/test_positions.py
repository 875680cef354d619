"""Reading the positions of plots."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask.design.building import build_design
from mvgs_dask.design.records import read_records
from mvgs_dask.design.regrouping import pooled
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.model.field_trend import field_terms, warn_of_small_fields
from mvgs_storage.common.errors import InputError, Notes
from tests.fields.simulated_fields import field_plots


def field(shape=(6, 5), env="E0"):
    values = pd.Series(0.0, [f"L{number}" for number in range(10)])
    plots = field_plots(values, shape, (0.5, 0.5), 1, np.random.default_rng(0), env)
    return plots.drop(columns="trend")


def read(source, spatial=("row,col",), **options):
    options = RecordOptions(id="line", env=("env",), spatial=spatial, **options)
    return read_records(source, None, options, Notes(silent=True))


@pytest.mark.parametrize(
    "name, cell, cause",
    [
        ("row", "B", "'row' holds 'B'"),
        ("row", "2.5", "'row' holds 2.5, too near to 2 in a field whose plots are 1 apart"),
        ("col", "-9", "'col' holds -9, but .* --missing"),
        ("col", "1e30", "'col' holds 1e30"),
        ("col", "", "'row' holds 2, but 'col' is empty"),
        ("row", "999", "'row' holds 999, far from the rest of its field, where the nearest is 6"),
        ("row", "1", "two plots are in one place. In 'E0', row 1 and col 3 is also that of line 4"),
    ],
)
def test_a_bad_position_is_refused_with_its_file_line_and_cause(tmp_path, name, cell, cause):
    plots = field().astype(str)
    plots.loc[7, name] = cell
    plots.to_csv(tmp_path / "plots.csv", index=False)
    with pytest.raises(InputError, match=rf"plots.csv.*line 9.*{cause}"):
        read(tmp_path / "plots.csv")


@pytest.mark.parametrize(
    "spatial, options, cause",
    [
        (("row",), {}, "two different columns"),
        (("row,row",), {}, "two different columns"),
        (("row,ROW",), {}, "cannot serve both"),
        (("row,column",), {}, "'column'"),
        (("row,col",), {"traits": ("y", "row")}, "both --trait and --spatial"),
    ],
)
def test_the_option_names_two_columns_of_their_own(spatial, options, cause):
    with pytest.raises(InputError, match=cause):
        read(field(), spatial, **options)


def test_positions_must_be_there():
    with pytest.raises(InputError, match="no record has a position"):
        read(field().assign(row=np.nan, col=np.nan))


def test_rows_of_one_line_share_a_place_and_its_trend():
    plots = field((8, 6))
    split = pd.concat([plots, plots.rename(columns={"y": "z"})], ignore_index=True)
    assert list(read(split).traits) == ["y", "z"]
    plants = pd.concat([plots, plots.assign(y=plots["y"] + 1)], ignore_index=True)
    design = build_design(read(plants), Notes(silent=True))
    *trend, of_plots = field_terms(design)
    first, second = np.argsort(design.record).reshape(2, -1)
    assert len(trend) == 5 and of_plots.incidence.n_levels == 48
    for term in (*trend, of_plots):
        matrix = term.incidence.matrix().toarray()
        np.testing.assert_array_equal(matrix[first], matrix[second])


def test_plants_do_not_count_as_plots():
    """Neither towards a field's size, nor as sharing a row, nor beside a line's only plot."""
    small, strip = field((4, 4), "small"), field((30, 1), "strip")
    strip["line"] = [f"L{number}" for number in range(30)]
    plots = pd.concat([small, strip])
    names = [
        [(term.key.name, *term.columns) for term in field_terms(build_design(read(table), Notes()))]
        for table in (plots, pd.concat([plots, plots.assign(y=plots["y"] + 1)]))
    ]
    assert names[0] and names[0] == names[1]


@pytest.mark.parametrize("metres", [[2.5, 5, 7.5, 12.5, 15], [0.33, 0.67, 1, 1.67, 2]])
def test_positions_in_metres_are_counted_in_steps_of_the_usual_distance(metres):
    plots = field()
    measured = plots.assign(
        row=4_100_000.1 + 1.5 * plots["row"], col=np.take(metres, plots["col"] - 1)
    )
    with_gap = np.column_stack([plots["row"] - 1, np.take([0, 1, 2, 4, 5], plots["col"] - 1)])
    np.testing.assert_array_equal(read(measured).positions.grid, with_gap)


def test_a_field_with_rows_only_gets_no_trend_and_the_others_keep_theirs():
    plots, notes = pd.concat([field(), field(env="West").assign(col=np.nan)]), Notes(silent=True)
    options = RecordOptions(id="line", env=("env",), spatial=("row,col",))
    design = build_design(read_records(plots, None, options, notes), notes)
    assert [term.columns.tolist() for term in field_terms(design)] == [[True, False]] * 5
    (warning,) = notes.warnings
    assert design.counts.tolist() == [30, 30] and "'col' is empty in 'West'" in warning


def test_a_small_field_gets_no_trend_and_a_warning():
    notes = Notes(silent=True)
    design = build_design(read(pd.concat([field(), field((4, 4), "small")])), notes)
    warn_of_small_fields(design, notes)
    assert "No field trend is fitted in 'small'" in notes.warnings[-1]
    assert [term.columns.tolist() for term in field_terms(design)] == [[True, False]] * 5


def test_pooled_environments_keep_their_fields_apart():
    design = pooled(build_design(read(pd.concat([field(), field(env="E1")])), Notes(silent=True)))
    first, terms = design.record < 30, list(field_terms(design))
    assert len(terms) == 5
    for term in terms:
        assert not term.incidence.between(first, ~first, None).any()


@given(st.integers(0, 5000), st.integers(1, 12), st.integers(0, 2**32 - 1))
def test_neither_the_numbering_nor_the_order_of_rows_moves_a_plot(first, step, seed):
    plots = field().sample(frac=1, random_state=seed)
    renumbered = plots.assign(row=first + step * plots["row"])
    positions = read(renumbered).positions
    np.testing.assert_array_equal(positions.grid, plots[["row", "col"]] - 1)
    np.testing.assert_array_equal(positions.numbers(np.arange(30)), renumbered[["row", "col"]])
