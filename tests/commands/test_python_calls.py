"""The Python calls: their keywords, types, tables and messages; and the docs that list them."""

import inspect
import pickle
import re
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.fit import fit_to_folder
from mvgs_dask.cli.main import mvgs as commands
from mvgs_dask.results.registry import markdown_table
from mvgs_storage.common.keywords import called_from, for_caller
from tests import trials

DOCS = Path(__file__).parents[2] / "docs"
GENOTYPES = trials.dosages(60, 80)
RECORDS = trials.simulate(GENOTYPES, replicates=2, line_variance=0.5)[0]
OPTIONS = {"id": "line", "env": "env", "traits": "y0"}
OF_THE_COMMAND_LINE = {"out", "workers", "scheduler", "resume", "overwrite", "quiet"}


def options_of(name):
    return commands.get_command(click.Context(commands), name).params


@pytest.mark.parametrize("command, call", [("fit", "fit"), ("cv", "cross_validate")])
def test_every_flag_is_a_typed_keyword(command, call):
    keywords = inspect.signature(getattr(mvgs, call)).parameters
    assert {option.name for option in options_of(command)} - OF_THE_COMMAND_LINE <= set(keywords)
    assert all(keyword.annotation is not keyword.empty for keyword in keywords.values())
    documented = mvgs.fit.__doc__ + getattr(mvgs, call).__doc__
    assert set(keywords) - set(re.findall(r"\w+", documented)) <= {"unknown"}


def test_the_manual_has_every_option_and_public_name_and_stored_variable():
    manual = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    flags = {
        flag
        for name in commands.list_commands(click.Context(commands))
        for option in options_of(name)
        for flag in option.opts
        if flag.startswith("--")
    }
    assert flags - set(re.findall(r"--[a-z][a-z0-9-]*", manual)) == set()
    assert [name for name in mvgs.__all__ if f"`{name}" not in manual] == []
    assert markdown_table(2) in manual


@pytest.mark.parametrize(
    "page", [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name
)
def test_the_manual_has_no_dead_link(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_public_calls_can_be_pickled_and_refuse_unknown_keywords():
    assert pickle.loads(pickle.dumps(mvgs.fit)) is mvgs.fit
    with pytest.raises(mvgs.InputError, match="no option 'trait'. Did you mean 'traits'"):
        mvgs.fit(GENOTYPES, RECORDS, trait="y0")


def test_a_fit_gives_the_result_files_as_tables(tmp_path):
    fit_to_folder(GENOTYPES, RECORDS, tmp_path, overwrite=True, **OPTIONS)
    fit = mvgs.load_fit(tmp_path)
    assert sorted(fit.table_names) == sorted(path.stem for path in tmp_path.glob("*.csv"))
    for name in fit.table_names:
        written = pd.read_csv(tmp_path / f"{name}.csv", keep_default_na=False)
        pd.testing.assert_frame_equal(fit.table(name), written, check_dtype=False, rtol=1e-5)
    effects = fit.table("marker_effects").pivot(index="marker", columns="env", values="effect")
    gebv = (GENOTYPES - GENOTYPES.mean())[effects.index] @ effects
    np.testing.assert_allclose(gebv, fit.gebv, atol=1e-4)
    fit = mvgs.fit(GENOTYPES, RECORDS, kernels="additive", **OPTIONS)
    np.testing.assert_allclose(fit.genetic_value, fit.gebv + fit.dataset["line_effects"], atol=1e-6)


def test_messages_name_keywords_in_python_and_flags_on_the_command_line():
    with pytest.raises(mvgs.InputError, match="Leave route= out"):
        mvgs.fit(GENOTYPES, RECORDS, route="sparse", **OPTIONS)
    warnings = mvgs.fit(GENOTYPES, RECORDS, max_sweeps=1, **OPTIONS).summary["warnings"]
    assert any("Raise max_sweeps=" in warning for warning in warnings)
    with called_from("command line"), pytest.raises(mvgs.InputError, match="Leave --route out"):
        mvgs.fit(GENOTYPES, RECORDS, route="sparse", **OPTIONS)
    with called_from("python"):
        message = (
            "The line's column '--env x' (--trait): give --missing=3, or `mvgs import --sheet`."
        )
        worded = (
            """The line's column '--env x' (traits=): give missing="3", or `mvgs import --sheet`."""
        )
        assert for_caller(message) == worded


def test_a_finished_run_is_not_complete_for_other_covariates(tmp_path):
    weather = pd.DataFrame({"env": ["E0", "E1", "E2", "new"], "rain": [1.0, 2.0, 4.0, 3.0]})
    fit_to_folder(GENOTYPES, RECORDS, tmp_path, overwrite=True, **OPTIONS)
    for change in ({"env_covariates": weather}, {"outliers": "drop"}):
        with pytest.raises(mvgs.InputError, match=f"have changed.*{next(iter(change))}"):
            fit_to_folder(GENOTYPES, RECORDS, tmp_path, resume=True, **OPTIONS, **change)
