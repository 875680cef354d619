"""Longer steps for a variance that creeps."""

import numpy as np
import pytest

from mvgs_dask.estimators.updates.creeping import lengthened


def sweeps_to_settle(boosted, target=0.02):
    """A share that moves toward its target by 1% of the distance, in logs."""
    sizes, runs, free = np.array([0.8, 0.2]), np.zeros(2), np.array([False, boosted])
    for sweep in range(2000):
        share = sizes[1] * (target / sizes[1]) ** 0.01
        updated = np.array([1 - share, share])
        shifts, runs = lengthened(updated, sizes, runs, free)
        sizes = updated * np.exp(shifts)
        assert sizes.sum() == pytest.approx(1)
        if abs(sizes[1] / target - 1) < 1e-3:
            return sweep
    raise AssertionError("it never settled")


def test_a_creeping_share_reaches_the_same_point_in_a_fraction_of_the_sweeps():
    assert sweeps_to_settle(True) < sweeps_to_settle(False) / 4
