"""--memory is a promise about the peak resident size, as the system counts it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.design.records import read_records
from mvgs_dask.estimators.reml import reml_fit, routes
from mvgs_dask.reliability import method_choice
from mvgs_dask.workflow.equation_memory import Equations
from mvgs_dask.workflow.inputs import read_inputs
from mvgs_dask.workflow.settings import Settings
from mvgs_dask.workflow.table_shape import Shape, survey
from mvgs_storage.common import resources
from mvgs_storage.common.errors import Notes
from mvgs_storage.common.resources import Panel, parse_size
from tests.trials import dosages, error

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
MEASURED = """
import atexit, sys
from mvgs_dask.cli import main
status = open("/proc/self/status")
atexit.register(lambda: sys.stderr.writelines(line for line in status if "HWM" in line))
main()
"""


def run(folder, *arguments):
    command = [sys.executable, "-c", MEASURED, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return done, 1024 * int(re.search(r"VmHWM:\s*(\d+)", done.stderr)[1])


def under_the_least_cap(folder, *arguments, first="100MB", within=np.inf):
    """A cap that cannot work is refused with one that does."""
    done, peak = run(folder, *arguments, "--memory", first)
    assert done.returncode == 2, done.stderr
    assert first == "100MB" or peak <= parse_size(first)  # the interpreter alone passes 100MB
    least = re.search(r"at least (\w+) of memory", done.stderr)[1]
    done, peak = run(folder, *arguments, "--memory", least)
    assert done.returncode == 0, done.stderr
    assert peak <= parse_size(least) <= within * peak
    return parse_size(least)


def test_every_step_keeps_the_least_cap_that_it_names(tmp_path):
    sizes = ["--lines", 40_000, "--markers", 16_000, "--envs", 3, "--fill", 0.4]
    under_the_least_cap(tmp_path, "simulate", *sizes, "--out", "data")
    under_the_least_cap(tmp_path, "import", "data/genotypes.bed", "--out", "lines.zarr")
    fit = ["fit", "lines.zarr", "data/phenotypes.csv", "--env", "env", "--tolerance", 0.01]
    least = under_the_least_cap(tmp_path, *fit, "--out", "capped", first="320MB", within=1.3)
    assert least < 40_000 * 16_000
    under_the_least_cap(tmp_path, "predict", "capped", "data/genotypes.bed", "--out", "new.csv")
    assert run(tmp_path, *fit, "--out", "free")[0].returncode == 0
    capped, free, new = (
        pd.read_csv(tmp_path / name)["gebv"]
        for name in ("capped/gebv.csv", "free/gebv.csv", "new.csv")
    )
    assert error(capped, free) < 0.02 and error(new, capped) < 1e-5


@pytest.mark.parametrize("options", [[], ["--method", "reml", "--covariance", "cs"]])
def test_a_fit_from_files_names_one_cap_for_all_its_steps(trial_files, tmp_path, options):
    under_the_least_cap(tmp_path, "fit", *trial_files, *options, "--out", "out")


def long_table():
    random = np.random.default_rng(0)
    size = 150_000
    table = pd.DataFrame(
        {"line": random.integers(0, 30_000, size), "env": random.integers(0, 9, size)}
    )
    table["herd"], table["pen"] = random.integers(0, [[4000], [50]], (2, size))
    table["age"], table["y0"], table["y1"] = random.normal(size=(3, size)).round(3)
    return table.assign(y1=table["y1"].where(random.random(size) < 0.4))


@pytest.mark.parametrize("form", ["text", "frame", "store"])
def test_a_survey_and_the_records_give_the_table_s_sizes(form, tmp_path):
    table = source = long_table()
    if form == "text":
        table.to_csv(source := tmp_path / "records.csv", index=False)
    if form == "store":
        mvgs.import_phenotypes(table, source := tmp_path / "records.zarr")
    keywords = {"id": "line", "env": "env", "fixed": "C(herd) + poly(age, 2)", "random": "pen"}
    options = Settings.of(keywords | {"traits": ["y0", "y1"]}).records
    expected = {
        "rows": len(table),
        "values": table[["y0", "y1"]].count().sum(),
        "columns": 18,
        "lines": table["line"].nunique(),
        "pairs": (table.groupby("line").size() * table[["y0", "y1"]].count().sum() / len(table))
        .pow(2)
        .sum(),
        "fixed_terms": 3,
        "fixed_effects": 2 * len(table.groupby(["env", "herd"])),
        "random_effects": 18 * 50,
        "levels": 4050,
    }
    records = read_records(source, None, options, Notes(silent=True))
    for shape in (survey(source, None, options, ()), Shape.of(records)):
        assert {name: getattr(shape, name) for name in expected} == pytest.approx(
            expected, rel=0.03
        )


@pytest.mark.parametrize("form", ["environments in columns", "traits in rows"])
def test_a_survey_sizes_a_table_that_has_to_be_reshaped(form):
    table = long_table().drop_duplicates(["line", "env"])[["line", "env", "y0", "y1"]]
    keywords = {"id": "line", "traits": ["y0", "y1"]}
    if form == "traits in rows":
        source, keywords["env"] = table.melt(["line", "env"], var_name="trait").dropna(), "env"
    else:
        source = table.pivot(index="line", columns="env")
        source = source.set_axis([f"{t}_E{e}" for t, e in source.columns], axis=1).reset_index()
    shape = survey(source, None, Settings.of(keywords).records, ())
    values = table[["y0", "y1"]].count().sum()
    found = shape.values, shape.cells, shape.columns, shape.lines
    assert found == pytest.approx((values, values, 18, table["line"].nunique()), rel=0.03)
    assert shape.rows >= 0.97 * len(table) and shape.reshaping


def test_a_batch_job_sets_the_default_cap(monkeypatch):
    from mvgs_storage.common.resources import machine_memory

    monkeypatch.setenv("SLURM_MEM_PER_NODE", "700")
    assert machine_memory() == 700 * 2**20


@pytest.mark.parametrize("file", ["jobs/memory.max", "memory/jobs/7/memory.limit_in_bytes"])
def test_a_cgroup_or_its_parent_sets_the_default_cap(file, tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": "0::/jobs/7\n",
        "sys/fs/cgroup/jobs/7/memory.max": "max\n",
        f"sys/fs/cgroup/{file}": "600000000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(
        resources, "Path", lambda path: tmp_path / path[1:] if path[:1] == "/" else Path(path)
    )
    assert resources.machine_memory() == 600_000_000


@pytest.mark.parametrize(
    "options", ["--id female --spatial row,col", "--female female --male male"]
)
def test_fields_and_hybrids_keep_the_least_cap_that_they_name(options, tmp_path):
    genotypes, random = dosages(120, 300), np.random.default_rng(0)
    genotypes.to_csv(tmp_path / "lines.csv")
    female, male = random.integers([[0], [60]], [[60], [120]], (2, 900))
    values = (genotypes - genotypes.mean()).to_numpy() @ random.normal(0, 0.1, 300)
    row, col = np.divmod(np.arange(900), 30)
    y = values[female] + values[male] + np.sin(row / 5) + random.normal(size=900)
    parents = {"female": genotypes.index[female], "male": genotypes.index[male]}
    pd.DataFrame({**parents, "row": row, "col": col, "y": y}).to_csv(
        tmp_path / "plots.csv", index=False
    )
    fit = f"fit lines.csv plots.csv --trait y {options} --out out"
    under_the_least_cap(tmp_path, *fit.split())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "reml", "route": "direct"},
        {"method": "reml", "route": "evd"},
        {"method": "reml", "route": "pcg", "covariance": "fa1"},
        {"reliability": "exact"},
    ],
)
def test_equations_are_estimated_as_their_planners_count_them(options, monkeypatch):
    genotypes, random = dosages(700, 60), np.random.default_rng(0)
    line, env = np.nonzero(random.random((700, 4)) < [0.9, 0.9, 0.3, 0.3])
    table = pd.DataFrame({"line": genotypes.index[line], "env": env})
    table["y"] = random.normal(size=len(table))
    settings = Settings.of({"id": "line", "env": "env", **options})
    problem = read_inputs(genotypes, table, settings, Notes(silent=True))[1]
    shape = survey(table, None, settings.records, ())
    equations, asked = Equations(shape, Panel(700, 60), problem.model, settings), []
    for module in (routes, method_choice):
        monkeypatch.setattr(module, "require", lambda needed, *_: asked.append(needed))
    if "method" in options:
        monkeypatch.setattr(routes, "headroom", lambda cap: 0)
        reml_fit.planned(problem)
    else:
        method_choice.check_reliability(problem)
    estimate = sum((equations.solving() | equations.assessing()).values())
    assert estimate == pytest.approx(asked[0], rel=0.02)


def test_a_pedigree_names_one_cap(tmp_path):
    sizes = "--lines 60000 --generations 6 --genotyped 50 --markers 100 --traits 2"
    assert run(tmp_path, "simulate", *sizes.split(), "--out", "herd")[0].returncode == 0
    fit = "fit - herd/phenotypes.csv --pedigree herd/pedigree.csv --id id --fixed C(group)"
    quick = "--method mlgs --samples 2 --tolerance 0.3 --out out"
    under_the_least_cap(tmp_path, *fit.split(), *quick.split(), within=1.3)
