"""A genetic variance far above that of the records is reported."""

import numpy as np
import pandas as pd
import pytest

from tests import trials


def few_families(seed=0):
    """Four families, whose lines differ at one call in a hundred."""
    random = np.random.default_rng(seed)
    founders = trials.dosages(4, 300, seed).to_numpy()
    lines = trials.dosages(160, 300, seed + 1)
    return lines.where(random.random(lines.shape) < 0.01, founders[np.arange(160) % 4])


def warned(fit):
    return [text for text in fit.summary["warnings"] if "times the whole variance" in text]


@pytest.mark.parametrize("method", ["mlgs", "reml"])
def test_markers_that_stand_in_for_a_line_effect_are_reported(method):
    genotypes = few_families()
    genetic = trials.compound(5, 0.9, 0.1)
    records, _ = trials.simulate(genotypes, 5, fill=1, genetic=genetic, line_variance=1)
    fit = trials.fit(genotypes, records, method=method, line_effect=False)
    (warning,) = warned(fit)
    related = trials.relationship(genotypes)
    expected = fit.dataset["genetic_covariance"].values[0, 0] * related.diagonal().mean()
    expected /= records.query("env == 'E0'")["y0"].var(ddof=0)
    assert f"'y0:E0' is {expected:.1f} times" in warning and "line_effect=True" in warning
    assert not warned(trials.fit(genotypes, records, method=method))


def test_records_of_one_family_may_vary_far_less_than_all_lines():
    family = few_families().iloc[::4]
    others = trials.dosages(200, 300, 5).rename(index=lambda name: f"other {name}")
    genotypes = pd.concat([family, others])
    genetic = trials.compound(3, 0.9, 100)
    records, _ = trials.simulate(genotypes, fill=1, genetic=genetic)
    records = records[records["line"].isin(family.index)]
    fit = trials.fit(genotypes, records, method="reml", covariance="cs")
    observed = records.groupby("env")["y0"].var()
    assert (np.diag(fit.dataset["genetic_covariance"]) > 3 * observed).all()
    assert not warned(fit)
