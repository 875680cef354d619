"""The report in Chromium."""

import os
import shutil

import numpy as np
import pytest

import mvgs_dask as mvgs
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

    ranking = mvgs.select(fit)["id"].tolist()
    assert cells(browser, 1)[:10] == ranking[:10] and set(cells(browser, 5)) == {"0.25"}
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
