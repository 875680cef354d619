"""The strength of the links between trials, and what their correlations fall back on."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.design.design import Design
from mvgs_dask.design.link_strength import WEAK, link_strengths, warn_of_weak_links
from mvgs_storage.common.errors import Notes
from tests.covariance.programmes import agreement, fitted, programme
from tests.trials import normal


def design_of(*lines, traits=None, envs=None):
    """One column for each list of line numbers."""
    line, size = np.concatenate([np.sort(each) for each in lines]).astype(np.int32), len(lines)
    return Design(
        lines=np.arange(line.max() + 1),
        traits=np.array(traits or ["y"] * size, object),
        envs=np.array(envs or [f"E{k}" for k in range(size)], object),
        starts=np.cumsum([0, *map(len, lines)]),
        line=line,
        record=np.arange(len(line)),
        value=np.zeros(len(line)),
        weight=np.ones(len(line)),
        mean=np.zeros(size),
        scale=np.ones(size),
    )


def trial(number, checks=5, plots=9):
    return [*range(checks)] * plots + [*range(100 * number + 100, 100 * number + 150)]


def information(kinship, first, second):
    """tr(P G P G) for the correlation of two environments, at variances of 1."""

    def projection(rows):
        inverse = np.linalg.inv(kinship[np.ix_(rows, rows)] + np.eye(len(rows)))
        return inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()

    between = kinship[np.ix_(first, second)]
    return np.trace(projection(first) @ between @ projection(second) @ between.T)


def test_checks_count_once_however_many_trials_hold_them():
    assert link_strengths(design_of(trial(0), trial(1)), None)[0, 1] == pytest.approx(4 * 0.81)
    assert link_strengths(design_of(*map(trial, range(30))), None)[0, 1:].max() < 4


def test_two_years_of_several_sites_are_linked_only_within_years():
    lines = [*[trial(0) + trial(1)] * 3, *[trial(2) + trial(3)] * 3]
    weak = link_strengths(design_of(*lines), None) < WEAK
    year = np.arange(6) // 3
    np.testing.assert_array_equal(weak, year[:, None] != year)


def test_environments_that_share_little_in_pairs_are_linked_through_the_others():
    random = np.random.default_rng(0)
    design = design_of(*(random.choice(600, 60, replace=False) for _ in range(60)))
    assert link_strengths(design, None, 24).min() > 0.9 * 24


def test_each_trait_has_its_own_links():
    lines = trial(0), trial(1), range(200), range(200)
    warn_of_weak_links(design_of(*lines, traits=[*"aabb"], envs=[*"XYXY"]), None, notes := Notes())
    assert "environments: 'a:X', 'a:Y'." in notes.warnings[0]


@pytest.mark.parametrize("size, n_markers, error", [(60, 400, 1e-3), (400, 4000, 0.3)])
def test_relatives_give_the_fisher_information(size, n_markers, error):
    markers = np.random.default_rng(0).choice([-1.0, 1.0], (2 * size, n_markers))
    kinship, halves = markers @ markers.T / n_markers, np.arange(2 * size).reshape(2, -1)
    found = link_strengths(design_of(*halves), lambda rows: kinship[np.ix_(rows, rows)], np.inf)
    assert found[0, 1] == pytest.approx(information(kinship, *halves), rel=error)


def test_families_link_only_the_trials_that_they_are_in():
    family = np.arange(400) // 4
    kinship, lines = (family[:, None] == family) / 2 + np.eye(400) / 2, np.arange(400)

    def strength(*halves):
        return link_strengths(design_of(*halves), lambda rows: kinship[np.ix_(rows, rows)], np.inf)[
            0, 1
        ]

    assert strength(lines[:200], lines[200:]) == 0
    mixed = lines[::2], lines[1::2]
    assert strength(*mixed) == pytest.approx(information(kinship, *mixed), rel=0.3)


def swapping_checks(markers, n_checks, n_trials):
    """Records of trials whose checks rank one way in the first, and the other way in the rest."""
    random, rows = np.random.default_rng(n_checks), []
    for env in range(n_trials):
        checks = np.linspace(-1.5, 1.5, n_checks) * (1 if env else -1)
        cells = [(f"C{i}", value, 12) for i, value in enumerate(checks)]
        cells += [(f"T{env}_{i}", value, 2) for i, value in enumerate(random.normal(size=50))]
        for line, value, plots in cells:
            rows += [(line, f"E{env}", 3**env * y) for y in random.normal(value, 1, plots)]
    records = pd.DataFrame(rows, columns=["line", "env", "y"])
    if not markers:
        return records, None
    lines = records["line"].unique()
    dosages = 2 * random.integers(0, 2, (len(lines), markers))
    return records, pd.DataFrame(dosages, lines).add_prefix("M")


def least_agreement(records, values):
    own = records[records["line"].str[0] == "T"].groupby(["line", "env"])["y"].mean().unstack()
    return own.corrwith(values.to_pandas().mean(axis=1)).min(skipna=False)


@pytest.mark.parametrize("markers, n_checks, n_trials", [(0, 4, 2), (0, 5, 3), (0, 5, 2)])
def test_checks_that_swap_places_do_not_reverse_a_trial(markers, n_checks, n_trials):
    records, genotypes = swapping_checks(markers, n_checks, n_trials)
    options = {"line_effect": False} if markers else {"kinship": "identity"}
    fit = mvgs.fit(genotypes, records, env="env", reliability="none", **options)
    assert fit.converged and least_agreement(records, fit.gebv) > 0.5
    assert any("Weakly linked environments" in text for text in fit.summary["warnings"])


def test_nor_do_they_through_the_line_effect():
    records, genotypes = swapping_checks(30, 6, 2)  # the markers explain nothing
    fit = mvgs.fit(genotypes, records, env="env", reliability="none")
    assert least_agreement(records, fit.dataset["genetic_value"]) > 0


def test_a_well_supported_negative_correlation_survives_beside_a_weak_link():
    random = np.random.default_rng(0)
    values = normal(random, [[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]], 260)
    lines = [range(200), range(200), range(195, 260)]
    rows = [
        (f"L{line}", f"E{env}", values[line, env] + random.normal(0, 0.7))
        for env in range(3)
        for line in [*lines[env]] * 2
    ]
    options = {"kinship": "identity", "env": "env", "reliability": "none"}
    fit = mvgs.fit(None, pd.DataFrame(rows, columns=["line", "env", "y"]), **options)
    correlation = fit.genetic_correlation.to_numpy()
    assert correlation[0, 1] == pytest.approx(-0.6, abs=0.15)
    assert any("environments: 'E2'. " in text for text in fit.summary["warnings"])


def test_a_negative_correlation_that_is_not_significant_does_not_reverse_a_trial():
    trials = programme(151)  # distant relatives make its links strong, but not by much
    fit = fitted(trials)
    assert fit.converged and agreement(trials, fit)[0] > 0.3


def test_loadings_that_few_lines_decide_settle():
    assert fitted(programme(147), max_sweeps=30).converged


def test_a_line_effect_of_low_rank_over_three_traits_settles():
    assert fitted(programme(1, n_traits=3), max_sweeps=150).converged


def test_checks_that_swap_places_do_not_reverse_a_trial_with_a_pedigree():
    records, _ = swapping_checks(0, 5, 2)
    lines = records["line"].unique()
    pedigree = pd.DataFrame({"id": lines, "sire": "S" + lines, "dam": "D" + lines})
    options = {"env": "env", "line_effect": False, "reliability": "none"}
    fit = mvgs.fit(None, records, pedigree=pedigree, **options)
    assert fit.converged and least_agreement(records, fit.gebv) > 0.5
