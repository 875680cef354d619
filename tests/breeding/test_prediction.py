"""New lines, from a saved model alone."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from tests import trials
from tests.readers.files import Panel
from tests.trials import error

GENOTYPES = trials.dosages(150, 200, missing=0.02)
TRAINING, CANDIDATES = GENOTYPES[:110], GENOTYPES[110:]
RECORDS = trials.simulate(TRAINING)[0]


def saved(fit, folder):
    fit.save(folder / "model.zarr")
    return mvgs.load_fit(folder / "model.zarr")


def kernel(name):
    """Over all lines, with the centring and scale of the training lines."""
    codes = GENOTYPES * (2 - GENOTYPES) if name == "dominance" else GENOTYPES
    codes = (codes - codes[:110].mean()).fillna(0).to_numpy()
    inner = codes @ codes.T
    inner /= inner.diagonal()[:110].mean()
    lengths = np.sqrt(np.outer(inner.diagonal(), inner.diagonal()))
    angle = np.arccos(np.clip(inner / lengths, -1, 1))
    squared_distance = inner.diagonal()[:, None] + inner.diagonal() - 2 * inner
    matrix = {
        "epistasis": inner**2,
        "gaussian": np.exp(-squared_distance / 2),
        "arccosine": lengths * (np.sin(angle) + (np.pi - angle) * np.cos(angle)),
    }.get(name, inner)
    centring = np.eye(150) - (np.arange(150) < 110) / 110
    matrix = centring @ matrix @ centring.T
    return matrix / matrix.diagonal()[:110].mean()


@pytest.mark.parametrize(
    "kernels",
    [["additive"], ["epistasis"], ["gaussian"], ["arccosine"], ["additive", "dominance"]],
)
def test_values_and_reliabilities_match_the_dense_equations(kernels, tmp_path):
    options = {"kernels": kernels, "tolerance": 1e-5, "reliability": "exact"}
    fit = saved(trials.fit(TRAINING, RECORDS, **options), tmp_path)
    dense = trials.Dense(fit, RECORDS, {name: kernel(name) for name in kernels})
    found = fit.predict_with_reliability(CANDIDATES.iloc[:, ::-1])
    assert error(fit.gebv, dense.gebv()[:110]) < 1e-4
    assert error(found["gebv"], dense.gebv()[110:]) < 1e-4
    np.testing.assert_allclose(found["reliability"], dense.reliability()[110:], atol=1e-4)


@pytest.mark.parametrize("method", ["pegs", "reml"])
def test_a_kinship_gives_the_fit_and_predictions_of_its_markers(method, tmp_path):
    matrix = pd.DataFrame(kernel("additive"), GENOTYPES.index, GENOTYPES.index)
    options = {"method": method, "covariance": "cs", "tolerance": 1e-5, "reliability": "exact"}
    matrix.iloc[:110, :110].to_csv(tmp_path / "kinship.csv")
    related = saved(
        trials.fit(None, RECORDS, kinship=tmp_path / "kinship.csv", **options), tmp_path
    )
    marked = trials.fit(TRAINING, RECORDS, **options)
    assert error(related.heritability, marked.heritability) < 2e-4
    found = related.predict_with_reliability(matrix).sel(line=CANDIDATES.index)
    for name, expected in marked.predict_with_reliability(CANDIDATES).items():
        assert error(found[name], expected) < 3e-4
    with pytest.raises(mvgs.InputError, match="times that of the fit"):
        related.predict(2 * matrix)


def test_flipped_and_absent_markers_are_aligned_and_counted(tmp_path, mvgs_command):
    panel = Panel.random(80, 60)
    frame = pd.DataFrame(panel.expected.T, panel.lines, panel.markers)
    fit = saved(trials.fit(panel.vcf(tmp_path), trials.simulate(frame)[0]), tmp_path)
    other = Panel(panel.lines, panel.markers[5:], panel.alleles[5:], panel.dosages[5:].copy())
    flipped = [j for j, pair in enumerate(other.alleles) if set(pair) not in map(set, ("AT", "CG"))]
    for j in flipped[:7]:
        other.alleles[j] = other.alleles[j][::-1]
        other.dosages[j] = np.where(other.dosages[j] < 0, -1, 2 - other.dosages[j])
    out = tmp_path / "new.csv"
    log = mvgs_command("predict", tmp_path, other.vcf(tmp_path), "--out", out).stderr
    assert "7 flipped" in log and "5 absent" in log
    expected = trials.centred(frame)[:, 5:] @ fit.marker_effects.to_numpy()[5:]
    assert error(pd.read_csv(out)["gebv"], expected.ravel()) < 1e-5
    with pytest.raises(mvgs.InputError, match="Too little overlap"):
        fit.predict(frame.iloc[:, :10])
