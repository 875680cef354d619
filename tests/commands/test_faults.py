"""Killed, interrupted and starved runs, and their resumption."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.fit import fit_to_folder
from mvgs_storage.files.atomic import output_lock
from tests import trials

SLOW = [
    "--method",
    "pegs",
    "--tolerance",
    "1e-5",
    "--route",
    "markers",
    "--reliability",
    "none",
    "--threads",
    "1",
]
EVERY_SWEEP = {**os.environ, "MVGS_CHECKPOINT_SECONDS": "0"}


@pytest.fixture(scope="module")
def unbroken(trial_files, tmp_path_factory, mvgs_command):
    out = tmp_path_factory.mktemp("unbroken") / "out"
    mvgs_command("fit", *trial_files, *SLOW, "--out", out)
    return out


def stop_at_random(arguments, checkpoint, number, random):
    """Sends the signal a random time after this run has written a checkpoint."""

    def written():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0

    command, before = [sys.executable, "-m", "mvgs_dask", *map(str, arguments)], written()
    # A shell starts its background jobs with Ctrl-C ignored.
    options = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "text": True}
    with subprocess.Popen(command, env=EVERY_SWEEP, stderr=subprocess.PIPE, **options) as process:
        while written() == before and process.poll() is None:
            time.sleep(0.002)
        time.sleep(random.uniform(0, 0.05))
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    return process.returncode


def test_after_kill_term_and_interrupt_the_result_is_the_same(
    trial_files, unbroken, tmp_path, mvgs_command
):
    out, random = tmp_path / "out", np.random.default_rng(0)
    arguments = ["fit", *trial_files, *SLOW, "--out", out]
    for number, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        checkpoint = out / ".mvgs-checkpoint" / "sweeps.npz"
        assert stop_at_random([*arguments, "--resume"], checkpoint, number, random) == status
        assert not (out / "gebv.csv").exists()
    assert "unfinished run" in mvgs_command(*arguments, status=2).stderr
    assert "seed" in mvgs_command(*arguments, "--resume", "--seed", 1, status=2).stderr
    assert "Resuming after sweep" in mvgs_command(*arguments, "--resume").stderr
    for name in ("gebv.csv", "covariances.csv"):
        assert (out / name).read_text() == (unbroken / name).read_text()
    assert sorted(os.listdir(out)) == sorted(os.listdir(unbroken))


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "thgs"}, {"method": "reml", "covariance": "cs"}, {"random": "block"}],
)
def test_a_fit_stopped_after_any_sweep_goes_on_alike(options, tmp_path):
    genotypes = trials.dosages(80, 150)
    records, _ = trials.simulate(genotypes, 4, 2, replicates=1 + len(options) % 2, line_variance=1)
    options = options | {
        "tolerance": 1e-4,
        "route": "auto" if "covariance" in options else "markers",
    }
    whole = trials.fit(genotypes, records, **options)
    for sweeps in np.linspace(1, whole.summary["sweeps"] - 1, 4).astype(int).tolist():
        stopped = trials.fit(genotypes, records, checkpoint=tmp_path, max_sweeps=sweeps, **options)
        assert not stopped.converged
    resumed = trials.fit(genotypes, records, checkpoint=tmp_path, **options)
    assert resumed.summary["sweeps"] == whole.summary["sweeps"]
    np.testing.assert_allclose(resumed.gebv, whole.gebv, atol=1e-6)


def test_changed_data_and_a_damaged_checkpoint_are_refused(tmp_path):
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes)
    trials.fit(genotypes, records, checkpoint=tmp_path, max_sweeps=2)
    other = genotypes.copy()
    other.iloc[0, 0] = (other.iloc[0, 0] + 1) % 3
    for name, data in (("phenotypes", (genotypes, records[1:])), ("genotypes", (other, records))):
        with pytest.raises(mvgs.InputError, match=f"have changed .*: {name}"):
            trials.fit(*data, checkpoint=tmp_path)
    saved = tmp_path / "sweeps.npz"
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(mvgs.InputError, match="sweeps.npz is damaged"):
        trials.fit(genotypes, records, checkpoint=tmp_path)


def test_a_full_disk_loses_nothing(trial_files, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("MVGS_CHECKPOINT_SECONDS", "0")
    options = {"env": "env", "tolerance": 1e-5, "route": "markers", "reliability": "none"}
    options["method"] = "pegs"
    save, calls, out = np.savez, [], tmp_path / "out"

    def full(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    def filling(file, **arrays):
        calls.append(file.write(b"PK") if len(calls) == 4 else save(file, **arrays))
        if len(calls) == 5:
            full()

    for target, fault in (
        ("numpy.savez", filling),
        ("mvgs_dask.results.fit_result.Fit.save", full),
    ):
        with (
            monkeypatch.context() as patch,
            pytest.raises((mvgs.InputError, OSError), match="space"),
        ):
            patch.setattr(target, fault)
            fit_to_folder(*trial_files[:2], out, resume=True, **options)
        assert not (out / "gebv.csv").exists()
    assert fit_to_folder(*trial_files[:2], out, resume=True, threads=1, **options)
    pd.testing.assert_frame_equal(*(pd.read_csv(folder / "gebv.csv") for folder in (out, unbroken)))


def test_two_runs_cannot_write_one_output(trial_files, tmp_path, mvgs_command):
    with output_lock(tmp_path / "out"):
        done = mvgs_command("fit", *trial_files, "--out", tmp_path / "out", status=2)
    assert "another" in done.stderr.lower()


def test_an_unconverged_run_says_so_and_can_go_on(trial_files, unbroken, tmp_path, mvgs_command):
    arguments = ["fit", *trial_files, *SLOW, "--out", tmp_path / "out"]
    assert "NOT converged" in mvgs_command(*arguments, "--max-sweeps", 4, status=3).stderr
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["converged"] is False
    mvgs_command(*arguments, "--resume")
    assert (tmp_path / "out" / "gebv.csv").read_text() == (unbroken / "gebv.csv").read_text()
    assert "complete already" in mvgs_command(*arguments, "--resume").stderr
