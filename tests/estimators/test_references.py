"""REML estimates against other programs."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from tests import trials

MOUSE = Path("/usr/share/doc/gemma/example")
UPPER = np.triu_indices(2)


@pytest.mark.parametrize(
    "covariance, genetic, residual",
    [
        (
            "us",
            [[15.9937, 6.1726, 6.3662], [6.1726, 5.2741, 0.3749], [6.3662, 0.3749, 7.6895]],
            4.3862,
        ),
        ("diag", np.diag([17.493, 5.337, 7.884]), 4.381),
    ],
)
def test_the_documented_results_of_sommer(shared_data, covariance, genetic, residual):
    table = shared_data / "reml-example" / "plots.csv"
    options = {"id": "Name", "env": "Env", "traits": "Yield", "residual": "common"}
    fit = mvgs.fit(None, table, kinship="identity", method="reml", covariance=covariance, **options)
    np.testing.assert_allclose(fit.genetic_covariance, genetic, atol=1e-3)
    np.testing.assert_allclose(np.diag(fit.dataset["residual_covariance"]), residual, atol=1e-3)


def test_gemma_on_its_mouse_data(tmp_path):
    if not (shutil.which("gemma") and (MOUSE / "mouse_hs1940.geno.txt.gz").exists()):
        pytest.skip("gemma and gemma-doc are not installed")
    for name in ("pheno", "anno", "geno"):
        packed = (MOUSE / f"mouse_hs1940.{name}.txt.gz").read_bytes()
        (tmp_path / name).write_bytes(gzip.decompress(packed))
    (tmp_path / "snps").write_text("rs3683945\n")
    gemma = ["gemma", "-g", "geno", "-p", "pheno", "-a", "anno", "-o", "run"]
    for more in ("-gk", "-k output/run.cXX.txt -snps snps -n 1 6 -lmm"):
        subprocess.run([*gemma, *more.split()], cwd=tmp_path, check=True, capture_output=True)
    log = (tmp_path / "output" / "run.log.txt").read_text()
    theirs = [np.array(part.split(), float) for part in re.findall(r"V[ge].*: *\n([^#]*)", log)[:4]]

    table = pd.read_csv(tmp_path / "pheno", sep=r"\s+", header=None)[[0, 5]].dropna()
    matrix = np.loadtxt(tmp_path / "output" / "run.cXX.txt")[np.ix_(table.index, table.index)]
    names = [f"M{row}" for row in table.index]
    table = table.set_axis(["CD8", "MCH"], axis=1).assign(mouse=names)
    kinship = pd.DataFrame(matrix, names, names)
    fit = mvgs.fit(None, table, kinship=kinship, method="reml", reliability="none")
    assert fit.summary["route"] == "evd"
    np.testing.assert_allclose(theirs[0], [1.39398, -0.226714, 2.08168], atol=1e-4)
    ours = [f"{term}_covariance{se}" for term in ("genetic", "residual") for se in ("", "_se")]
    for name, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(fit.dataset[name].values[UPPER], expected, atol=1e-3)


def test_lme4_with_a_random_term(tmp_path):
    found = (
        shutil.which("Rscript")
        and subprocess.run(["Rscript", "-e", "library(lme4)"]).returncode == 0
    )
    if not found:
        pytest.skip("R and lme4 are not installed")
    options = {"replicates": 2, "block_variance": 0.5, "weighted": True, "missing": 0.1}
    records, _ = trials.simulate(trials.dosages(), 1, **options)
    records.dropna().to_csv(tmp_path / "plots.csv", index=False)
    code = """library(lme4)
    m <- lmer(y0 ~ stand + (1 | line) + (1 | block), read.csv("plots.csv"), weights = w)
    cat(as.data.frame(VarCorr(m))$vcov, fixef(m), logLik(m), ranef(m)$line[, 1])"""
    done = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True)
    options = {"fixed": "stand", "random": "block", "weights": "w", "method": "reml"}
    fit = trials.fit(None, records.dropna(), kinship="identity", **options)
    ours = [
        fit.dataset[n].values.ravel()
        for n in ("term_covariance", "residual_covariance", "fixed_effect")
    ]
    ours += [[fit.summary["log_likelihood"]], fit.gebv.values.ravel()]
    np.testing.assert_allclose(
        np.concatenate(ours), np.array(done.stdout.split(), float), atol=1e-3
    )
