"""MLGS against exact REML, and the signs of selection that warn against PEGS."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench import random_designs
from mvgs_dask.design.selection_signs import selection_in
from tests import trials
from tests.estimators.trials import problem_of
from tests.trials import Dense, error

GENOTYPES = trials.dosages(200, 120)
MODELS = {
    "environments": ({"n_envs": 3}, {}),
    "residual covariances": (
        {"n_envs": 1, "n_traits": 2, "fill": 1, "missing": 0.2, "residual_correlation": 0.5},
        {"fixed": "stand"},
    ),
    "several terms": (
        {"n_envs": 1, "n_traits": 2, "fill": 1, "replicates": 2, "weighted": True}
        | {"line_variance": 0.6, "block_variance": 0.4},
        {"random": "block", "weights": "w"},
    ),
}


def advanced(records, share=0.3, seed=None):
    """Only the best lines of E0, or with a seed random ones, go on to the other environments."""
    first = records.query("env == 'E0'").set_index("line")["y0"]
    kept = first.nlargest(int(share * len(first)))
    if seed is not None:
        kept = first.sample(len(kept), random_state=seed)
    return records[(records["env"] == "E0") | records["line"].isin(kept.index)]


@pytest.mark.parametrize("route", ["auto", "markers", "pcg"])
@pytest.mark.parametrize("name", MODELS)
def test_a_named_covariance_gets_the_estimates_and_errors_of_exact_reml(name, route):
    simulation, options = MODELS[name]
    records = trials.simulate(GENOTYPES, **simulation)[0]
    options = options | {"covariance": "us", "outliers": "keep"}
    exact = trials.fit(GENOTYPES, records, method="reml", **options).dataset
    found = trials.fit(GENOTYPES, records, route=route, **options)
    assert found.converged
    for variable in ("genetic_covariance", "residual_covariance", "heritability"):
        apart = np.abs(found.dataset[variable] - exact[variable]).to_numpy()
        assert (apart <= 0.75 * exact[f"{variable}_se"].to_numpy() + 1e-9).all()
    for variable in ("genetic_se", "residual_se", "heritability_se"):
        np.testing.assert_allclose(found.dataset[variable], exact[variable], rtol=0.25)
    if "fixed" not in options:
        related = {"additive": trials.relationship(GENOTYPES)}
        assert error(found.gebv, Dense(found, records, related, "weights" in options).gebv()) < 3e-3


def test_selection_biases_pegs_but_not_the_default():
    genotypes, truth = trials.dosages(600, 100), trials.compound(3, 0.7)
    means = {}
    for method in ("auto", "pegs"):
        fits = [
            trials.fit(
                genotypes,
                advanced(trials.simulate(genotypes, fill=1, seed=seed, genetic=truth)[0]),
                method=method,
                covariance="us",
                tolerance=0.01,
            )
            for seed in range(6)
        ]
        means[method] = np.mean([fit.genetic_correlation[0, 1:] for fit in fits])
        summary = fits[0].summary
        warned = any("look selected" in warning for warning in summary["warnings"])
        assert warned == (method == "pegs")
    assert means["auto"] == pytest.approx(0.7, abs=0.07) and means["pegs"] < 0.6


def stages(seed, on, sign=1):
    """Three environments in the first stage and three in the second, with two traits."""
    random = np.random.default_rng(seed)
    values = random.normal(size=(300, 1, 2)) + random.normal(size=(300, 6, 2))
    merit = random.random(300) if on is None else sign * values[:, :3, on].sum(axis=1)
    tested = np.ones((300, 6), bool)
    tested[merit < np.quantile(merit, 0.75), 3:] = False
    tested &= random.random(tested.shape) < 0.9
    line, env = np.nonzero(tested)
    table = pd.DataFrame(values[line, env], columns=["t0", "t1"])
    return problem_of(table.assign(line=line.astype(str), env=env.astype(str)), None).design


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(0, 1), st.sampled_from([1, -1]))
def test_selection_is_seen_on_either_trait_and_in_either_direction(seed, trait, sign):
    found = selection_in(stages(seed, trait, sign))
    assert found.where == f"t{trait}" and np.sign(found.correlation) == sign


def test_lines_advanced_at_random_rarely_look_selected():
    assert sum(selection_in(stages(seed, None)) is not None for seed in range(40)) <= 2


@pytest.mark.parametrize("role", [{"random": ("block",)}, {"fixed": "C(block)"}])
def test_blocks_that_share_their_trials_do_not_look_selected(role):
    random = np.random.default_rng(0)
    block = np.arange(600) // 30
    effects = np.linspace(-1, 1, 20)[block]
    first = pd.DataFrame({"line": np.arange(600).astype(str), "env": "a", "block": block})
    first["t0"] = effects + (own := random.normal(size=600))
    for kept, selected in ((block >= 14, False), (own > 0.5, True)):
        again = first[kept].assign(env="b", t0=random.normal(size=kept.sum()))
        table = pd.concat([first, again])
        assert selection_in(problem_of(table, None).design)
        assert bool(selection_in(problem_of(table, None, **role).design)) == selected


def test_auto_stays_clear_of_a_singular_covariance_in_small_late_stages():
    genotypes, truth = trials.dosages(300, 100), np.kron(*map(trials.compound, (2, 6), (0.7, 0.6)))
    records = trials.simulate(genotypes, 6, 2, fill=1, genetic=truth)[0]
    fit = trials.fit(genotypes, advanced(records, 0.1), max_sweeps=60, line_effect=False)
    assert fit.summary["method"] == "mlgs" and fit.converged
    least = np.linalg.eigvalsh(fit.genetic_correlation)[0]
    assert least == pytest.approx(np.linalg.eigvalsh(truth)[0], rel=0.6)


@pytest.mark.parametrize("covariance", ["us", "cs", "fa2"])
def test_named_structures_settle_in_many_small_environments(covariance):
    genotypes, truth = trials.dosages(150, 400), trials.compound(12, 0.99, 0.5)
    records, values = trials.simulate(genotypes, 12, fill=0.4, genetic=truth)
    fit = trials.fit(genotypes, records, method="mlgs", covariance=covariance, max_sweeps=100)
    exact = trials.fit(genotypes, records, method="reml", covariance=covariance)
    values = values[:, [int(env[1:]) for env in fit.dataset["env"].values]]
    assert fit.converged and error(fit.gebv, values) < 1.1 * error(exact.gebv, values)


@pytest.mark.parametrize("seed", [0, 5])
def test_small_line_effects_of_several_traits_settle(seed):
    simulation = {"fill": 0.5, "replicates": 2, "seed": seed, "line_variance": 0.1}
    records = advanced(trials.simulate(GENOTYPES, 3, 3, **simulation)[0], 0.5)
    fit = trials.fit(GENOTYPES, records, method="mlgs", max_sweeps=100)
    assert fit.summary["line_effect"] and fit.converged
    assert np.diag(fit.dataset["term_covariance"].sel(term="line")).max() < 0.3


@pytest.mark.parametrize("covariance", ["auto", "diag", "cs", "fa1", "sfa1,1"])
def test_every_structure_converges_near_the_truth(covariance):
    records, truth = trials.simulate(GENOTYPES, 3, 2, fill=0.8)
    fit = trials.fit(GENOTYPES, records, method="mlgs", covariance=covariance, tolerance=3e-3)
    assert fit.converged and np.corrcoef(fit.gebv.values.ravel(), truth.ravel())[0, 1] > 0.7
    assert float(fit.heritability.mean()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("seed", [21, 25, 44])
def test_steps_that_overshoot_in_small_late_stages_are_shortened(seed):
    genotypes, truth = trials.dosages(150, 400), trials.compound(15, 0.9, 0.3)
    records = advanced(trials.simulate(genotypes, 15, fill=1, seed=seed, genetic=truth)[0])
    fit = trials.fit(genotypes, records, max_sweeps=100)  # at full length they swing for ever
    assert fit.summary["method"] == "mlgs" and fit.converged


@pytest.mark.parametrize("route", ["auto", "markers", "pcg"])
def test_a_resumed_fit_repeats_the_unbroken_one(route, tmp_path, caplog):
    records = trials.simulate(GENOTYPES, 5, replicates=2, line_variance=0.5, block_variance=0.5)[0]
    options = {"random": "block", "route": route}
    unbroken = trials.fit(GENOTYPES, records, **options)
    assert not trials.fit(
        GENOTYPES, records, checkpoint=tmp_path, max_sweeps=3, **options
    ).converged
    with caplog.at_level(logging.INFO, "mvgs"):
        resumed = trials.fit(GENOTYPES, records, checkpoint=tmp_path, **options)
    assert "Resuming after sweep 3" in caplog.text
    assert error(resumed.gebv, unbroken.gebv) < 1e-5


@pytest.mark.parametrize("seed", [3, 9, 12, 20])
def test_random_designs_converge_whatever_the_order_of_rows_and_the_seed(seed):
    assert random_designs.fitted([seed], 30)[0]["Converged"]
    assert random_designs.moved(seed) < 0.01


def test_many_traits_with_few_factors_help_to_predict_one_that_is_missing():
    random = np.random.default_rng(0)
    genetic = trials.normal(random, trials.relationship(GENOTYPES), 2).T
    scores = genetic + 0.5 * random.normal(size=genetic.shape)
    table = pd.DataFrame(
        scores @ random.normal(size=(2, 40)) + 0.03 * random.normal(size=(200, 40))
    )
    table = table.add_prefix("y1").assign(line=GENOTYPES.index, env="E0")
    table.insert(
        0, "y0", np.where(np.arange(200) < 60, np.nan, genetic[:, 0] + random.normal(size=200))
    )
    together, alone = (trials.fit(GENOTYPES, own) for own in (table, table[["line", "env", "y0"]]))
    gains = [np.corrcoef(fit.gebv[:60, 0], genetic[:60, 0])[0, 1] for fit in (together, alone)]
    assert together.converged and gains[0] > max(gains[1] + 0.1, 0.85)
