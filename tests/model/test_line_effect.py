"""A trait has only those parts of the line effect that its own records tell from the residual."""

import numpy as np
import pytest

from tests import trials
from tests.trials import Dense, error

GENOTYPES = trials.dosages(200, 120)
LINE_VARIANCE = 0.4  # beside a residual one of 1


def second_trait_on_one_plot(n_envs, envs):
    """y0 is on two plots in each environment, and y1 on the first of them in `envs`."""
    simulation = {"fill": 1, "replicates": 2, "line_variance": LINE_VARIANCE}
    records = trials.simulate(GENOTYPES, n_envs, 2, **simulation)[0]
    records.loc[~records["env"].isin(envs) | records.duplicated(["line", "env"]), "y1"] = np.nan
    return records


def line_covariance(fit):
    return fit.dataset["term_covariance"].sel(term="line").to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pegs"},
        {"method": "mlgs"},
        {"method": "reml", "route": "direct"},
        {"method": "reml", "route": "pcg"},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_envs", [1, 3])
def test_a_trait_that_no_line_has_twice_keeps_its_line_effect_in_the_residual(
    n_envs, options, caplog
):
    caplog.set_level("INFO", "mvgs")
    records = second_trait_on_one_plot(n_envs, ["E0"])
    fit = trials.fit(GENOTYPES, records, max_sweeps=100, reliability="exact", **options)
    assert fit.converged and "two records of 'y1'" in caplog.text
    line = line_covariance(fit)
    assert not line[-1].any() and line.diagonal()[:-1].min() > LINE_VARIANCE / 3
    assert fit.dataset["residual_covariance"][-1, -1] == pytest.approx(1 + LINE_VARIANCE, rel=0.25)
    np.testing.assert_allclose(fit.genetic_value[:, -1], fit.gebv[:, -1], atol=1e-6)
    dense = Dense(fit, records, {"additive": trials.relationship(GENOTYPES)})
    assert error(fit.gebv, dense.gebv()) < 2e-3
    assert error(fit.dataset["line_effects"], dense.sums @ line) < 5e-3
    np.testing.assert_allclose(fit.reliability, dense.reliability(), atol=1e-3)


def test_reml_gives_no_interaction_to_a_trait_without_replicates(caplog):
    caplog.set_level("INFO", "mvgs")
    fit = trials.fit(GENOTYPES, second_trait_on_one_plot(3, ["E0", "E1", "E2"]), method="reml")
    assert fit.converged and "two records" not in caplog.text
    values = np.linalg.eigvalsh(line_covariance(fit)[3:, 3:])
    assert values[-2] < 1e-9 and values[-1] / 3 == pytest.approx(LINE_VARIANCE, rel=0.5)
    found, errors = (np.diag(fit.dataset[f"residual_covariance{end}"]) for end in ("", "_se"))
    assert (np.abs(found - 1) < 3 * errors).all() and errors.max() < 0.25


@pytest.mark.parametrize("method", ["auto", "thgs", "mlgs", "reml"])
def test_one_record_in_each_of_several_environments_gives_a_line_effect(method):
    records = trials.simulate(GENOTYPES, 4, fill=1, line_variance=1)[0]
    fit = trials.fit(GENOTYPES, records, method=method, tolerance=0.02)
    assert line_covariance(fit).mean() == pytest.approx(1, abs=0.25)
    assert np.diag(fit.genetic_covariance).mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("method", ["pegs", "reml"])
def test_the_univariate_model_analyses_each_environment_alone(method):
    records = trials.simulate(GENOTYPES[:60], 2, fill=1, replicates=2, line_variance=1)[0]
    options = {"method": method, "covariance": "diag", "tolerance": 1e-4}
    both = trials.fit(GENOTYPES, records, **options)
    alone = trials.fit(GENOTYPES, records.query("env == 'E0'"), **options)
    assert error(both.genetic_value[:, 0], alone.genetic_value[:, 0]) < 5e-3


def test_a_row_that_was_typed_twice_gives_no_line_effect():
    records = trials.simulate(GENOTYPES, 1, fill=1)[0]
    assert not trials.fit(GENOTYPES, records.iloc[[0, *range(200)]]).summary["line_effect"]
