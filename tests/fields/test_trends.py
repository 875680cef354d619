"""Fits with --spatial, against dense equations and published trials."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import mvgs_dask as mvgs
from mvgs_dask.design.building import build_design
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.engine.updaters import absorbed
from mvgs_dask.model.field_trend import field_terms
from mvgs_dask.report import residual_plots
from mvgs_dask.results.field_values import stored_plots
from mvgs_dask.results.result_tables import variance_table, write_tables
from mvgs_storage.common.errors import Notes
from tests import trials
from tests.fields.simulated_fields import field_plots

GENOTYPES = trials.dosages(48, 80)
KINSHIP = trials.relationship(GENOTYPES)
OPTIONS = {"id": "line", "env": "env", "traits": "y", "spatial": "row,col", "threads": 1}
SPACINGS = {
    "spatial rows": (1, None),
    "spatial columns": (None, 1),
    "spatial along rows": (1, 3),
    "spatial along columns": (3, 1),
    "spatial surface": (6, 6),
}


def three_fields():
    """One with gaps and two unplaced plots, a single strip, and a trial without positions."""
    random = np.random.default_rng(3)
    truth = pd.Series(trials.normal(random, KINSHIP, 1)[0], GENOTYPES.index)
    shapes = {"gaps": (12, 8), "strip": (48, 1), "unmapped": (6, 8)}
    fields = [field_plots(truth, shapes[env], (0.8, 0.6), 3, random, env) for env in shapes]
    plots = pd.concat(fields, ignore_index=True).astype({"row": float, "col": float})
    plots.loc[(plots["env"] == "unmapped") | plots.index.isin([20, 50]), ["row", "col"]] = np.nan
    return plots.drop(index=[5, 6, 7, 33, *range(56, 64)]).reset_index(drop=True)


PLOTS = three_fields()


def spline_covariance(numbers, spacing):
    """B B' of SciPy's linear B-splines, with a mean diagonal of 1 between two knots."""
    if spacing is None:
        return 1.0
    if spacing == 1:
        return numbers[:, None] == numbers
    knots = 0.5 + spacing * np.arange(-1, 60)
    basis, period = (
        BSpline.design_matrix(x, knots, 1).toarray() for x in (numbers, np.arange(spacing) + 1.0)
    )
    return basis @ basis.T / np.square(period).sum(axis=1).mean()


class DenseFields:
    """The mixed model equations of `PLOTS` under a fit's variances."""

    def __init__(self, fit):
        dataset, line = fit.dataset, GENOTYPES.index.get_indexer(PLOTS["line"])
        self.column = pd.Index(dataset["env"].values).get_indexer(PLOTS["env"])
        self.placed = PLOTS["row"].notna().to_numpy()
        pairs, numbers = np.ix_(self.column, self.column), PLOTS[["row", "col"]].fillna(1).values.T
        related = {"additive": KINSHIP[np.ix_(line, line)], "line": line[:, None] == line}
        for name, spacings in SPACINGS.items():
            rows, columns = map(spline_covariance, numbers, spacings)
            related[name] = rows * columns * np.outer(self.placed, self.placed)
            related[name] = related[name] + np.diag(~self.placed)
        terms = zip(dataset["term"].values, dataset["term_covariance"].values, strict=True)
        self.parts = {name: matrix[pairs] * related[name] for name, matrix in terms}
        self.parts["residual"] = np.diag(dataset["residual_covariance"].values[pairs].diagonal())
        inverse = np.linalg.inv(sum(self.parts.values()))
        means = np.eye(3)[self.column]
        solved = inverse @ means
        self.projection = inverse - solved @ np.linalg.solve(means.T @ solved, solved.T)
        self.weighted = self.projection @ PLOTS["y"].to_numpy()
        genetic = dataset["genetic_covariance"].values
        self.shared = [KINSHIP[:, line] * row[self.column] for row in genetic]
        self.gebv = np.transpose(np.array(self.shared) @ self.weighted)
        explained = [(own @ self.projection * own).sum(axis=1) for own in self.shared]
        self.reliability = np.transpose(explained) / np.outer(
            KINSHIP.diagonal(), genetic.diagonal()
        )

    def plots(self):
        trend = sum(part for name, part in self.parts.items() if name in SPACINGS) @ self.weighted
        table = PLOTS.assign(trend=trend, residual=self.parts["residual"] @ self.weighted)
        table = table[self.placed]
        return table.assign(trend=table["trend"] - table.groupby("env")["trend"].transform("mean"))


@pytest.fixture(scope="module")
def reml():
    return mvgs.fit(GENOTYPES, PLOTS, method="reml", line_effect=False, tolerance=1e-5, **OPTIONS)


def check_against_dense(fit, tolerance):
    dense = DenseFields(fit)
    assert fit.converged and trials.error(fit.gebv, dense.gebv) < tolerance
    found = stored_plots(fit.dataset).sort_values(["column", "field_row", "field_column"])
    expected = dense.plots()
    np.testing.assert_array_equal(found[["field_row", "field_column"]], expected[["row", "col"]])
    for name in ("trend", "residual"):
        assert trials.error(found[name], expected[name]) < tolerance
    return dense


@pytest.mark.parametrize("method", ["pegs", "thgs", "mlgs"])
def test_sweeps_match_the_dense_equations(method):
    fit = mvgs.fit(GENOTYPES, PLOTS, method=method, reliability="none", **OPTIONS)
    check_against_dense(fit, 5e-3)


def test_reml_matches_the_dense_equations_and_zeroes_their_scores(reml):
    dense = check_against_dense(reml, 1e-4)
    np.testing.assert_allclose(reml.reliability, dense.reliability, atol=1e-3)
    for name in set(SPACINGS) & set(dense.parts):
        for column in range(2):
            part = dense.parts[name] * (dense.column == column)
            score = dense.weighted @ part @ dense.weighted - (dense.projection * part).sum()
            assert abs(score) < 0.01, (name, column)


def test_terms_act_only_where_the_layout_shows_them(reml):
    variances = reml.dataset["term_covariance"].to_numpy().diagonal(axis1=1, axis2=2)
    table = pd.DataFrame(variances, reml.dataset["term"].values, reml.dataset["env"].values)
    assert not table.loc[list(SPACINGS), "unmapped"].any()
    assert not table.loc[["spatial rows", "spatial columns", "spatial along rows"], "strip"].any()
    assert (table.loc[list(SPACINGS), ["gaps", "strip"]].sum() > 0.5).all()
    warnings = " ".join(reml.summary["warnings"])
    assert "No plot has a position in 'unmapped'" in warnings and "positions: 2," in warnings
    assert "spatial" not in warnings and "outlier" not in warnings


@pytest.mark.parametrize("method, route", [("pegs", "auto"), ("reml", "pcg")])
def test_known_variances_come_from_terms_csv(reml, tmp_path, method, route):
    write_tables(reml.dataset, tmp_path, Notes())
    options = {"variances": tmp_path, "method": method, "route": route, "tolerance": 1e-5}
    fit = mvgs.fit(GENOTYPES, PLOTS, reliability="none", **options, **OPTIONS)
    check_against_dense(fit, 1e-3)
    assert trials.error(fit.gebv, reml.gebv) < 1e-3


def test_equations_formed_in_pieces_or_too_large_to_factorise_give_the_same(reml, monkeypatch):
    options = OPTIONS | {"variances": reml, "reliability": "none", "tolerance": 1e-5}
    for most_entries in (5000, 300):
        monkeypatch.setattr(absorbed, "affordable_entries", lambda *_, most=most_entries: most)
        assert trials.error(mvgs.fit(GENOTYPES, PLOTS, **options).gebv, reml.gebv) < 1e-3


def test_the_trends_of_traits_can_covary_within_a_field_alone():
    options = RecordOptions(id="line", env=("env",), traits=("y", "trend"), spatial=("row,col",))
    notes = Notes(silent=True)
    design = build_design(read_records(PLOTS, None, options, notes), notes)
    for correlated in (False, True):
        groups = list(field_terms(design, correlated))[-1].structure.groups()
        linked = (design.envs[:, None] == design.envs) & (design.envs != "unmapped") & correlated
        np.testing.assert_array_equal(groups[:, None] == groups, linked | np.eye(6, dtype=bool))


def test_a_checkpoint_is_refused_after_two_plots_swap_places(tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path, "max_sweeps": 2, "method": "pegs"}
    mvgs.fit(GENOTYPES, PLOTS, reliability="none", **options)
    swapped = PLOTS.copy()
    swapped.loc[[0, 1], "col"] = PLOTS["col"][[1, 0]].to_numpy()
    with pytest.raises(mvgs.InputError, match="phenotypes"):
        mvgs.fit(GENOTYPES, swapped, reliability="none", **options)


def test_a_held_out_value_does_not_reach_its_neighbours():
    plots = PLOTS[PLOTS["env"] != "unmapped"]
    options = OPTIONS | {"scheme": "cv0", "method": "pegs", "max_sweeps": 4}
    changed = plots.assign(y=plots["y"] + (plots["env"] == "strip") * plots["row"].fillna(0))
    first, second = (
        mvgs.cross_validate(GENOTYPES, table, **options).predictions.groupby("env")["gebv"]
        for table in (plots, changed)
    )
    np.testing.assert_array_equal(first.get_group("strip"), second.get_group("strip"))
    assert trials.error(first.get_group("gaps"), second.get_group("gaps")) > 0.01


def test_the_report_maps_the_strongest_trends_from_a_saved_model(reml, tmp_path, monkeypatch):
    reml.save(tmp_path / "model.zarr")
    fit, page = mvgs.load_fit(tmp_path / "model.zarr"), tmp_path / "report.html"
    mvgs.write_report(fit, page)
    text = page.read_text("utf-8")
    assert text.count('aria-label="Field trend') == 2 and "Mean reliability" in text
    monkeypatch.setattr(residual_plots, "MOST_MAPS", 1)
    plots = stored_plots(fit.dataset)
    plots.loc[plots["column"] == 0, "trend"] *= 1e-3
    assert list(residual_plots.field_maps(plots, fit.dataset["column"].values)) == ["strip"]


def published(shared_data, name, **options):
    usual = {"kinship": "identity", "id": "gen", "traits": "yield", "threads": 1}
    return mvgs.fit(None, shared_data / "fields" / f"{name}.txt", **usual, **options)


def test_buckskin_rises_from_a_poor_corner_of_the_field(shared_data):
    plots = pd.read_csv(shared_data / "fields" / "stroup.nin.txt", sep="\t")
    assert plots.groupby("gen")["yield"].mean().rank(ascending=False)["Buckskin"] == 28
    fit = published(shared_data, "stroup.nin", spatial="row,col")
    assert "Buckskin" in fit.gebv[:, 0].to_series().nlargest(3).index
    assert not any("variance" in warning for warning in fit.summary["warnings"])


def test_the_heritability_of_entry_means_is_that_of_asreml(shared_data):
    fit = published(shared_data, "john.alpha", fixed="C(rep)", random="rep:block", method="reml")
    table = variance_table(fit.dataset)
    assert list(table.columns[-2:]) == ["h2_entry_mean", "h2_broad"]
    assert table["h2_entry_mean"][0] == pytest.approx(0.809, abs=5e-4)
    assert table["h2"][0] == pytest.approx(0.48, abs=5e-3)
