"""The report in Chromium."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.breeding.selection.measures import trait_models
from mvgs_dask.report.plain_words import columns_in_words, model_in_words
from mvgs_dask.report.trait_correlations import residual_correlations
from mvgs_dask.results.residual_table import residual_variables
from tests.outputs.fits import drawn_fit

HOSTILE = "<script>document.title='run'</script>"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync disable-dev-shm-usage window-size=1100,900"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in [*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('browser')}"]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def cells(browser, column):
    script = "return [...document.querySelectorAll('#line-table tbody tr')].filter(r => !r.hidden)"
    return browser.execute_script(f"{script}.map(r => r.cells[{column}].textContent.trim())")


@pytest.mark.parametrize("n_envs, n_lines", [(4, 60), (400, 5000)])
def test_the_page_is_small_offline_sortable_and_searchable(browser, tmp_path, n_envs, n_lines):
    lines = [f"L{number}{HOSTILE * (number % 2)}" for number in range(n_lines)]
    envs = [HOSTILE, *(f"E{number}" for number in range(1, n_envs))]
    reliability = ("line", "column"), np.full((n_lines, n_envs), 0.25)
    fit = drawn_fit(n_lines, envs=envs, lines=lines, reliability=reliability)
    mvgs.write_report(fit, page := tmp_path / "report.html")
    assert page.stat().st_size < 1_000_000
    browser.get(page.as_uri())
    assert browser.title == "Genomic prediction: yield" and not browser.get_log("browser")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
    for section in ("performance", "heritability", "correlation", "connections", "convergence"):
        assert browser.find_element("css selector", f"#{section} svg").size["height"] > 50

    table = mvgs.select(fit)
    ranking = table["id"].tolist()
    assert cells(browser, 1)[:10] == ranking[:10]
    assert set(cells(browser, 5)) == {f"{table['yield_reliability'][0]:.2f}"}
    heading = browser.find_element("css selector", "#line-table th")
    heading.click()
    heading.click()
    assert cells(browser, 1)[0] == ranking[-1]
    wanted = next(name for name in ranking if "<" in name)
    browser.find_element("css selector", "#line-table input").send_keys(wanted[:12])
    assert cells(browser, 1) == [wanted]


def test_the_plots_are_python_calls(tmp_path):
    fit = drawn_fit()
    plot = mvgs.plots.correlation(fit)
    expected = fit.genetic_correlation.to_pandas().loc[plot.data.index, plot.data.columns]
    np.testing.assert_allclose(plot.data, expected)
    plot.save(tmp_path / "correlation.svg")
    assert "<svg" in (tmp_path / "correlation.svg").read_text("utf-8")
    tested = (fit.dataset["n_records"] > 0).to_pandas()
    assert mvgs.plots.connections(fit).data.loc["a", "b"] == (tested["a"] & tested["b"]).sum()


def test_only_an_index_makes_lines_the_best(browser, tmp_path):
    fit, page = drawn_fit(traits=("lodging", "yield")), tmp_path / "report.html"
    mvgs.write_report(fit, page)
    browser.get(page.as_uri())
    assert cells(browser, 0) == [f"L{number}" for number in range(60)]
    assert not re.search("best|top lines", browser.find_element("id", "lines").text, re.IGNORECASE)

    weights = {"a": 3, "b": 1}
    mvgs.write_report(fit, page, index="yield=1,lodging=-0.5", environments=weights)
    browser.get(page.as_uri())
    index = fit.gebv.to_pandas() @ np.kron([-0.5, 1], [3, 1, 0, 0])
    assert cells(browser, 1) == list(index.sort_values(ascending=False).index)
    assert "1 × yield − 0.5 × lodging" in browser.find_element("id", "lines").text
    assert "a 0.75, b 0.25" in browser.page_source

    chosen = mvgs.select(fit, by="yield_stability", top=5)
    chosen.attrs["limits"] = ["lodging<20"]
    mvgs.write_report(fit, page, ranking=chosen)
    browser.get(page.as_uri())
    assert "Only lines with lodging<20" in browser.find_element("id", "lines").text
    assert cells(browser, 1) == list(chosen["id"])
    with pytest.raises(mvgs.InputError, match="no trait or measure 'height'"):
        mvgs.write_report(fit, page, index={"height": 1})


def test_traits_have_a_table_of_their_own(tmp_path):
    between, within = np.array([[4, -1.2], [-1.2, 1]]), 0.4 + 0.6 * np.eye(4)
    residual = np.kron([[1, 0], [0, 9]], np.eye(4)) + np.kron(
        1 - np.eye(2), np.diag([0.3, 0.9, 0, 0])
    )
    fit = drawn_fit(
        traits=("yield", "protein"),
        covariance=np.kron(between, within),
        residual_covariance=(("column", "column_2"), residual),
    )
    assert mvgs.plots.trait_correlation(fit).data.loc["yield", "protein"] == pytest.approx(-0.6)
    assert residual_correlations(fit, trait_models(fit)).iloc[0, 1] == pytest.approx(0.2)
    mvgs.write_report(fit, page := tmp_path / "report.html")
    section = page.read_text("utf-8").split('<section id="traits">')[1].split("</section>")[0]
    assert section.count(">-0.60<") == section.count(">0.20<") == 2


def test_residuals_are_drawn_and_outliers_listed_as_text(browser, tmp_path):
    size, rng = 200_000, np.random.default_rng(0)
    scores = np.append(500, rng.normal(size=size - 1))
    table = pd.DataFrame({"row": np.arange(size), "studentised": scores, "outlier": scores > 9})
    table = table.assign(line=0, column=0, observed=1.0, fitted=1.0, dropped=False)
    worst = {"row": 0, "id": HOSTILE, "observed": 1160.0, "studentised": 500.0, "dropped": False}
    fit = drawn_fit(
        lines=[HOSTILE, *map(str, range(59))],
        summary={"outliers": {"count": 1, "dropped": 0, "records": [worst]}},
        **residual_variables(table, size),
    )
    mvgs.write_report(fit, page := tmp_path / "report.html")
    assert page.stat().st_size < 200_000
    browser.get(page.as_uri())
    assert not browser.get_log("browser")
    assert len(browser.find_elements("css selector", "#residuals circle")) == 1
    assert f"0 {HOSTILE} 1160 500.0 no" in browser.find_element("id", "outlier-table").text
    assert len(mvgs.plots.residuals(fit).data) == size
    with pytest.raises(mvgs.InputError, match="holds no residuals"):
        mvgs.plots.residuals(drawn_fit())


def test_codes_become_words(tmp_path):
    assert dict(model_in_words({"covariance": "fa2", "residual": "us"})) == {
        "Genetic correlations": "factor analytic, with 2 factors",
        "Residuals": "correlated between the traits of a plot",
    }
    columns = {"line": "gen", "env": ["site", "year"], "traits": ["y"], "left_out": {"a": "text"}}
    assert dict(columns_in_words({"columns": columns})) == {
        "Lines": "gen",
        "Environments": "site, year",
        "Traits": "y",
        "Not used": "a (text)",
    }
    two_groups = 0.3 + np.kron(np.eye(2), np.ones((2, 2))) + 0.1 * np.eye(4)
    mvgs.write_report(drawn_fit(covariance=two_groups), page := tmp_path / "report.html")
    groups = re.findall(r'<td class="text">(\w+)\n', page.read_text("utf-8"))
    assert groups in (list("AABB"), list("BBAA"))
