"""--memory is a promise about the peak resident size, as the system counts it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvgs_storage.common import resources
from mvgs_storage.common.resources import parse_size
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
    """A step that lacks memory names the cap that it needs, and none passes the cap that it has."""
    cap = first
    for _ in range(6):
        # A late step may refuse after a checkpoint has been written.
        done, peak = run(folder, *arguments, "--overwrite", "--memory", cap)
        assert cap == "100MB" or peak <= parse_size(cap)  # the interpreter alone passes 100MB
        if done.returncode != 2:
            break
        assert (named := re.search(r"at least (\w+) of memory", done.stderr)), done.stderr
        cap = named[1]
    assert done.returncode == 0 and cap != first, done.stderr
    assert parse_size(cap) <= within * peak
    return parse_size(cap)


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
def test_a_fit_from_files_keeps_its_cap(trial_files, tmp_path, options):
    under_the_least_cap(tmp_path, "fit", *trial_files, *options, "--out", "out")


def test_a_batch_job_sets_the_default_cap(monkeypatch):
    from mvgs_storage.common.resources import machine_memory

    monkeypatch.setenv("SLURM_MEM_PER_NODE", "700")
    assert machine_memory() == 700 * 2**20


@pytest.mark.parametrize("file", ["jobs/memory.max", "memory/jobs/7/memory.limit_in_bytes"])
def test_a_cgroup_or_its_parent_sets_the_default_cap(file, tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": "0::/jobs/7\n4:memory:/jobs/7\n",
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


def test_a_pedigree_keeps_its_cap(tmp_path):
    sizes = "--lines 60000 --generations 6 --genotyped 50 --markers 100 --traits 2"
    assert run(tmp_path, "simulate", *sizes.split(), "--out", "herd")[0].returncode == 0
    fit = "fit - herd/phenotypes.csv --pedigree herd/pedigree.csv --id id --fixed C(group)"
    quick = "--method mlgs --tolerance 0.3 --out out"
    under_the_least_cap(tmp_path, *fit.split(), *quick.split(), within=1.3)


def test_a_hundred_million_samples_are_refused_with_a_pedigree(tmp_path):
    sizes = "--lines 300 --generations 3 --genotyped 50 --markers 100"
    assert run(tmp_path, "simulate", *sizes.split(), "--out", "herd")[0].returncode == 0
    fit = "fit - herd/phenotypes.csv --pedigree herd/pedigree.csv --id id --fixed C(group)"
    options = "--reliability sampled --samples 100000000 --out out"
    done = run(tmp_path, *fit.split(), *options.split())[0]
    assert done.returncode == 2 and "--samples" in done.stderr


def test_many_groups_of_unknown_parents_keep_the_cap(tmp_path):
    random, size, cohort = np.random.default_rng(0), 12_000, 3000
    ids, start = (
        np.char.add("A", np.arange(size).astype(str)),
        (np.arange(size) // cohort - 1) * cohort,
    )
    sire, dam = (ids[start + random.integers(*ends, size)] for ends in ((0, 300), (1500, cohort)))
    groups = np.char.add("G", random.integers(0, 300, size).astype(str))
    dam = np.where((start < 0) | (random.random(size) < 0.15), groups, dam)
    table = pd.DataFrame({"id": ids, "sire": np.where(start < 0, "0", sire), "dam": dam})
    table.to_csv(tmp_path / "pedigree.csv", index=False)
    table[["id"]].assign(y=random.normal(size=size)).to_csv(tmp_path / "y.csv", index=False)
    fit = "fit - y.csv --id id --pedigree pedigree.csv --parent-groups G* --tolerance 0.1 --out out"
    under_the_least_cap(tmp_path, *fit.split(), first="400MB")
