"""Leaps, against linear iterations whose fixed points are known, and in fits."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvgs_dask.estimators.updates import momentum
from mvgs_dask.estimators.updates.extrapolation import leap
from tests import trials
from tests.trials import error


def iterates(rate, seed):
    """Nine iterates of one mode with this rate, and their fixed point."""
    random = np.random.default_rng(seed)
    centre, axes = random.normal(size=30), np.linalg.qr(random.normal(size=(30, 2)))[0].T
    away = 0.1 * complex(rate) ** np.arange(9)
    return centre + np.column_stack([away.real, away.imag]) @ axes, centre


@given(st.sampled_from([0.5, 0.99, -0.9, -1.05, 0.9 * np.exp(0.3j)]), st.integers(0, 99))
def test_a_leap_ends_at_the_fixed_point(rate, seed):
    points, centre = iterates(rate, seed)
    np.testing.assert_allclose(points[-1] + leap(points), centre, atol=1e-9)


def test_a_drift_that_speeds_up_is_followed_but_not_far():
    points, _ = iterates(1.1, 0)
    found = leap(points)
    assert found @ (points[-1] - points[-2]) > 0 and np.abs(found).max() == pytest.approx(0.5)


def test_iterates_at_rest_stay():
    assert not leap(np.ones((9, 4))).any()


@pytest.mark.parametrize("method", ["pegs", "mlgs"])
def test_a_fit_leaps_to_the_same_result_and_resumes_within_a_run(method, tmp_path, monkeypatch):
    genotypes = trials.dosages()
    records, _ = trials.simulate(genotypes, 2, replicates=2, line_variance=0.5)
    fit = partial(trials.fit, genotypes, records, method=method)
    settled = fit(tolerance=1e-4)
    monkeypatch.setattr(momentum, "FIRST_RUN", 10)
    leaping = fit()
    assert leaping.converged and leaping.summary["sweeps"] > 33  # the first leap
    assert error(leaping.gebv, settled.gebv) < 2e-3
    assert not fit(checkpoint=tmp_path, max_sweeps=25).converged
    np.testing.assert_array_equal(fit(checkpoint=tmp_path).gebv, leaping.gebv)
