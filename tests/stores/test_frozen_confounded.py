"""Checkpoints of commit 85dfd72 with terms in columns that cannot tell them from the others.

In their simulated records no line has y1 twice, E1 has one block, and the fixed sets hold the reps.
"""

import logging
import zipfile
from pathlib import Path

import pytest

import mvgs_dask as mvgs
from tests.trials import error

OPTIONS = {
    "id": "line",
    "env": "env",
    "traits": ["y0", "y1"],
    "covariance": "us",
    "fixed": "C(set)",
    "random": ["rep", "block"],
    "reliability": "none",
    "tolerance": 1e-5,
}


@pytest.mark.parametrize("method", ["pegs", "reml"])
def test_they_resume_to_the_result_of_a_new_fit(method, tmp_path, monkeypatch, caplog):
    with zipfile.ZipFile(Path(__file__).with_name("format-1-confounded.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    with caplog.at_level(logging.INFO, "mvgs"):
        resumed = mvgs.fit("lines.csv", "trials.csv", **OPTIONS, method=method, checkpoint=method)
    assert "Resuming" in caplog.text and resumed.converged
    new = mvgs.fit("lines.csv", "trials.csv", **OPTIONS, method=method)
    assert list(resumed.dataset["term"].values) == ["additive", "line", "block"]
    for variable in ("gebv", "term_covariance"):
        assert error(resumed.dataset[variable], new.dataset[variable]) < 1e-3
