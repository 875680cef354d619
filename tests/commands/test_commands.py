"""The commands as users run them."""

import json
import subprocess
import sys
import time
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvgs_dask as mvgs
from mvgs_dask.workflow.fitting import Job
from tests import trials


def test_help_loads_no_numerical_library():
    code = "import sys, atexit; from mvgs_dask.cli import main\n"
    code += "atexit.register(lambda: print(*sys.modules)); main(['--help'])"
    words = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "submit" in words and not {"numpy", "numba", "pandas", "dask"} & set(words)


def test_the_demo_writes_what_the_interface_names_from_cached_kernels(
    tmp_path, mvgs_command, monkeypatch
):
    assert "true breeding values: 0.8" in mvgs_command("demo", cwd=tmp_path).stderr
    out = tmp_path / "mvgs-demo"
    headers = {
        "gebv.csv": "id,trait,env,gebv,n_records,reliability,genetic_value",
        "variances.csv": "trait,env,n_records,mean,genetic,residual,h2,other,h2_entry_mean,"
        "h2_broad,genetic_se,residual_se,h2_se",
        "covariances.csv": "trait_1,env_1,trait_2,env_2,genetic,correlation,residual,"
        "genetic_se,correlation_se,residual_se",
    }
    assert {name: (out / name).read_text().split("\n")[0] for name in headers} == headers
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"] and (summary["n_lines"], summary["n_columns"]) == (600, 8)
    model, table = xr.open_zarr(out / "model.zarr"), pd.read_csv(out / "gebv.csv")
    np.testing.assert_allclose(model["gebv"].to_numpy().ravel(), table["gebv"], atol=1e-6)
    assert abs(table.groupby("env")["gebv"].mean()).max() < 1e-5
    assert "600" in mvgs_command("info", out).stdout

    assert "--overwrite" in mvgs_command("demo", cwd=tmp_path, status=2).stderr
    compiling = (
        "import atexit, sys; from numba.core import event; from mvgs_dask.cli import main\n"
        "recorder = event.RecordingListener(); event.register('numba:compile', recorder)\n"
        "atexit.register(lambda: print('compiled', len(recorder.buffer))); main()"
    )
    command = [sys.executable, "-c", compiling, "demo", "--overwrite"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.endswith("compiled 0\n")
    pd.testing.assert_frame_equal(pd.read_csv(out / "gebv.csv"), table, check_exact=True)


def test_stores_and_known_variances_give_the_fit_of_the_files(trial_files, tmp_path, mvgs_command):
    def run(*arguments):
        return mvgs_command(*arguments, cwd=tmp_path)

    run("fit", *trial_files, "--out", "first", "--tolerance", 1e-5)
    run("import", trial_files[0], "--out", "lines.zarr")
    run("import", trial_files[1], "--phenotypes", "--out", "trials.zarr")
    again = ["fit", "lines.zarr", "trials.zarr", "--env", "env", "--tolerance", 1e-5, "--quiet"]
    assert "Sweep" not in run(*again, "--variances", "first", "--out", "second").stderr
    first, second = (mvgs.load_fit(tmp_path / name) for name in ("first", "second"))
    assert trials.error(second.gebv, first.gebv) < 1e-4
    assert xr.open_zarr(tmp_path / "trials.zarr")


def test_bad_input_writes_nothing(trial_files, tmp_path, mvgs_command):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.txt").write_text("mine")
    for options, message in (
        (["--out", "out", "--trait", "triat1"], "'trait1'"),
        (["--out", "out", "--covariance", "fa0"], "faN"),
        (["--out", "mine", "--overwrite"], "mine"),
    ):
        assert message in mvgs_command("fit", *trial_files, *options, cwd=tmp_path, status=2).stderr
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "thesis.txt"]


def test_names_stay_text_and_round_trip(tmp_path, mvgs_command):
    names = ["=SUM(A1)", "<script>alert(1)</script>", "$(x)", "@a", "-1+2", "007", "1E5", "NA"]
    genotypes = trials.dosages(60, 100)
    genotypes.index = names + list(genotypes.index[len(names) :])
    genotypes.astype(int).to_csv(tmp_path / "lines.csv", index_label="line")
    records = trials.simulate(genotypes, fill=1)[0].replace({"E0": "=1+1"})
    records.to_csv(tmp_path / "trials.csv", index=False)
    fit = ["fit", "lines.csv", "--env", "env", "--out"]
    mvgs_command(*fit, "out", "trials.csv", "--trait", "y0", cwd=tmp_path)
    cells = pd.read_csv(tmp_path / "out" / "gebv.csv", dtype=str, na_filter=False)[["id", "env"]]
    assert not cells.stack().str.match("[=@+-]").any()
    assert "<script>alert" not in (tmp_path / "out" / "report.html").read_text()
    first = mvgs.load_fit(tmp_path / "out")
    assert list(first.gebv["line"].values[: len(names)]) == names
    again = mvgs.fit(
        genotypes, tmp_path / "out" / "gebv.csv", env="env", traits="gebv", max_sweeps=2
    )
    assert (again.dataset["n_records"] == 1).all() and "=1+1" in again.gebv["env"].values


@pytest.mark.parametrize("quiet", [[], ["--quiet"]])
def test_a_silent_step_gives_signs_of_life(quiet, trial_files, tmp_path, monkeypatch, capsys):
    module, run = import_module("mvgs_dask.cli.main"), Job.run
    monkeypatch.setattr(module, "_SILENT_SECONDS", 0.05)
    monkeypatch.setattr(module.signal, "signal", lambda *_: None)
    monkeypatch.setattr(Job, "run", lambda *given: time.sleep(0.5) or run(*given))
    with pytest.raises(SystemExit, match="0"):
        module.main(["fit", *map(str, trial_files), "--out", str(tmp_path / "fit"), *quiet])
    assert ("Still working" in capsys.readouterr().err) != bool(quiet)
