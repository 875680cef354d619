import json
import logging

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.main import main
from mvgs_dask.pedigree.parentage import contradicted_parents
from mvgs_dask.pedigree.reading import read_pedigree
from mvgs_storage.common.errors import Notes


@pytest.fixture(autouse=True, scope="module")
def own_log_handlers():
    """The command line's handler would outlive the stream that it writes to."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(logging.getLogger("mvgs"), "handlers", [])
        yield


def run(*arguments):
    try:
        status = main(list(map(str, arguments)))
    except SystemExit as stop:
        status = stop.code
    assert not status


@pytest.fixture(scope="module")
def herd(tmp_path_factory):
    folder = tmp_path_factory.mktemp("herd") / "data"
    sizes = "--generations=4 --lines=2000 --markers=1300 --genotyped=300 --records=2200 --traits=2"
    run("simulate", "--out", folder, *sizes.split(), "--genotype-sires", "--heritability=0.3")
    return folder


def options(herd):
    return {"pedigree": herd / "pedigree.csv", "fixed": "C(group)", "threads": 1}


def test_the_simulated_herd_is_selected_and_its_genes_follow_the_pedigree(herd):
    table = read_pedigree(herd / "pedigree.csv", Notes())
    store = mvgs.open_genotypes(herd / "genotypes.bed")
    rows = pd.Index(table.names).get_indexer(store.lines)
    wrong = contradicted_parents(table.ancestry, rows, store)
    assert wrong.empty and wrong.attrs["pairs"] > 250
    assert len(contradicted_parents(table.ancestry, rows[::-1], store)) > 200
    true = pd.read_csv(herd / "truth" / "values.csv")["true_value"].to_numpy()[::2]
    assert true[:500].var() == pytest.approx(1, abs=0.1)
    assert (np.diff(true.reshape(4, -1).mean(axis=1)) > 0.3).all()
    sampling = true[500:] - true[table.ancestry.parents[500:]].mean(axis=1)
    assert sampling.var() == pytest.approx(0.5, abs=0.07) and abs(sampling.mean()) < 0.06


def test_info_fit_select_and_predict(herd, tmp_path, capsys):
    run("info", herd / "pedigree.csv")
    told = " ".join(capsys.readouterr().out.split())
    assert "individuals 2,000" in told and "founders 500" in told
    out, data = tmp_path / "fit", (herd / "genotypes.bed", herd / "phenotypes.csv")
    model = "--pedigree", herd / "pedigree.csv", "--fixed=C(group)", "--variances", herd / "truth"
    run("fit", *data, *model, "--out", out, "--base=generation=1", "--threads=1")
    gebv, trend = pd.read_csv(out / "gebv.csv"), pd.read_csv(out / "trend.csv")
    assert len(gebv) == 4000 and gebv["reliability"].between(0.01, 1).all()
    means = gebv["gebv"].to_numpy().reshape(4, 500, 2).mean(axis=1)
    np.testing.assert_allclose(trend["gebv"], means.T.ravel(), atol=1e-5)
    np.testing.assert_allclose(means[1], 0, atol=1e-5)
    page = (out / "report.html").read_text()
    assert "Genetic trend of trait2" in page and "500 individuals with generation=1" in page
    assert "--env" not in " ".join(json.loads((out / "summary.json").read_text())["warnings"])
    run("select", out, "--index=trait1=1", "--top=5", "--out", tmp_path / "best.csv")
    best = gebv.query("trait == 'trait1'").nlargest(5, "gebv")
    assert list(pd.read_csv(tmp_path / "best.csv")["id"]) == list(best["id"])
    (tmp_path / "calves.csv").write_text("id,sire,dam\ncalf,A1501,A1502\n")
    run("predict", out, "-", "--pedigree", tmp_path / "calves.csv", "--out", tmp_path / "new.csv")
    parents = gebv.query("id in ('A1501', 'A1502')").groupby("trait")["gebv"].mean()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "new.csv")["gebv"], parents, atol=1e-5)


@pytest.mark.parametrize("with_markers", [False, True])
def test_approximate_reliabilities_are_near_the_exact_ones_within_a_generation(herd, with_markers):
    data = herd / "genotypes.bed" if with_markers else None, herd / "phenotypes.csv"
    given = options(herd) | {"variances": herd / "truth", "traits": "trait1"}
    exact, rough = (
        mvgs.fit(*data, reliability=method, **given).reliability.to_numpy()[:, 0]
        for method in ("exact", "approximate")
    )
    assert np.corrcoef(exact, rough)[0, 1] > 0.95 and np.abs(rough - exact).mean() < 0.05


def test_selection_does_not_inflate_the_trend_unless_the_mean_is_fitted(herd):
    data, given = (herd / "genotypes.bed", herd / "phenotypes.csv"), options(herd)
    given |= {"variances": herd / "truth", "reliability": "none", "route": "pcg"}
    true = pd.read_csv(herd / "truth" / "values.csv")["true_value"].to_numpy()[::2]
    traced, fitted = (mvgs.fit(*data, genotyped_mean=mean, **given) for mean in (None, "fitted"))

    def gain(values):
        return float(values[-500:].mean() - values[:500].mean())

    assert gain(traced.gebv[:, 0]) == pytest.approx(gain(true), rel=0.15)
    assert gain(fitted.gebv[:, 0]) > 1.5 * gain(true)
    assert traced.summary["genotyped_mean"] == "founders" and not traced.summary["warnings"]
    assert "distorts the trend" in " ".join(fitted.summary["warnings"])


@pytest.mark.parametrize("route", ["sparse", "pcg"])
def test_mlgs_is_within_a_standard_error_of_reml(herd, route):
    data, given = (None, herd / "phenotypes.csv"), options(herd) | {"reliability": "none"}
    exact, found = mvgs.fit(*data, **given), mvgs.fit(*data, method="mlgs", route=route, **given)
    assert (exact.summary["method"], exact.summary["route"]) == ("reml", "sparse")
    errors = exact.dataset["heritability_se"]
    assert found.converged and (abs(found.heritability - exact.heritability) < errors).all()
    ratios = found.dataset["heritability_se"] / errors  # priors narrow what few repeats leave open
    assert ratios.min() > 0.5 and ratios.max() < 1.1


def test_cross_validation_shows_each_part_as_it_would_be_alone(herd):
    given = options(herd) | {"variances": herd / "truth", "traits": "trait1"}
    given |= {"scheme": "cv1", "folds": 2}
    both = mvgs.cross_validate(herd / "genotypes.bed", herd / "phenotypes.csv", **given)
    alone = mvgs.cross_validate(None, herd / "phenotypes.csv", **given)
    held = both.predictions
    np.testing.assert_allclose(held["observed"], alone.predictions["observed"])
    np.testing.assert_allclose(held["genetic_value_pedigree"], alone.predictions["gebv"], atol=1e-4)
    assert both.accuracy["accuracy_pedigree"][0] == pytest.approx(alone.accuracy["accuracy"][0])
    typed = held["id"].isin(mvgs.open_genotypes(herd / "genotypes.bed").lines)
    assert np.array_equal(held["genetic_value_markers"].notna(), typed)
    assert both.accuracy["n_genotyped"][0] == typed.sum()


def test_crosses_among_a_list_include_its_ungenotyped_animals(herd):
    calls = mvgs.open_genotypes(herd / "genotypes.bed")
    fit = mvgs.fit(
        calls,
        herd / "phenotypes.csv",
        variances=herd / "truth",
        reliability="none",
        **options(herd),
    )
    best = mvgs.select(fit, top=100)["id"]
    crosses = mvgs.cross(fit, calls, parents=best)
    assert (
        set(crosses["parent_1"]) | set(crosses["parent_2"])
        == set(best)
        > set(best) & set(calls.lines)
    )
    typed = mvgs.cross(fit, calls, parents=best[best.isin(calls.lines)])
    both = typed.merge(crosses, on=["parent_1", "parent_2"])
    for name in "mean", "sd", "inbreeding":
        np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], atol=1e-6)
    values = fit.gebv.to_pandas().iloc[:, 0]
    means = (values[crosses["parent_1"]].to_numpy() + values[crosses["parent_2"]].to_numpy()) / 2
    np.testing.assert_allclose(crosses["mean"], means, atol=1e-3)
    assert crosses["sd"].mean() == pytest.approx(typed["sd"].mean(), rel=0.05)
