"""New kinds of term, defined here alone, are fitted, saved, predicted from and simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import mvgs_dask as mvgs
from mvgs_dask.covariance.simple import Diagonal
from mvgs_dask.model.drawing import Drawing
from mvgs_dask.model.terms import Incidence, Term
from mvgs_dask.model.variances import TermKey
from mvgs_dask.relationships.relations import Relations
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.results import registry
from mvgs_dask.workflow.fitting import Job
from mvgs_dask.workflow.settings import Settings
from tests.trials import compound, error, normal

N_LINES, N_DAYS = 90, 15
RANDOM = np.random.default_rng(0)
SPECTRA = pd.DataFrame(RANDOM.normal(size=(N_LINES + 10, 30)) / 30**0.5).rename("L{:03}".format)
DAYS = 0.7 ** np.abs(np.subtract.outer(np.arange(N_DAYS), np.arange(N_DAYS)))


class Dense(Relationship):
    def __init__(self, elements):
        self._elements, self.n_levels, self.fingerprint = elements, len(elements), self.name
        self.mean_diagonal = elements.diagonal().mean()

    def product(self, coefficients):
        return self._elements @ coefficients

    def between(self, rows, others):
        return self._elements[np.ix_(rows, others)]

    def diagonal(self):
        return self._elements.diagonal().copy()


class Spectra(Dense):
    """Lines are related by their near-infrared spectra, from which new ones are predicted."""

    name, stored_as = "spectra", ("spectra",)

    def __init__(self, spectra):
        self._mean = spectra.mean().to_numpy()
        self._centred = spectra.to_numpy() - self._mean
        super().__init__(self._centred @ self._centred.T)

    def keep(self, model, effects, scale, tested):
        slopes = self._centred.T @ effects.coefficients * scale
        return model.assign(band_mean=("band", self._mean), slopes=(("band", "column"), slopes))

    @classmethod
    def open_candidates(cls, model, candidates):
        found = Relations()
        found.lines, found.spectra = candidates.source.index.to_numpy(), candidates.source
        return found

    @classmethod
    def add_predictions(cls, model, names, candidates, values):
        values += (candidates.spectra.to_numpy() - model["band_mean"].values) @ model[
            "slopes"
        ].values


class Days(Dense):
    """The weather of a day is like that of the day before."""

    name = "days"


def records():
    """Each plot was harvested partly on one day and partly on the next."""
    line, env = np.indices((N_LINES, 2, 2)).reshape(3, -1)[:2]
    day, early = RANDOM.integers(0, N_DAYS - 1, len(line)), RANDOM.random(len(line))
    genetic = SPECTRA.to_numpy() @ normal(RANDOM, compound(2, 0.6), 30)
    weather = normal(RANDOM, DAYS, 2).T
    values = genetic[line, env] + early * weather[day, env] + (1 - early) * weather[day + 1, env]
    table = pd.DataFrame({"line": SPECTRA.index[line], "env": env, "day": day, "early": early})
    return table.assign(y=values + RANDOM.normal(size=len(line)), place=line)


RECORDS = records()
HARVEST = Incidence(
    RECORDS["day"].to_numpy()[:, None] + [0, 1],
    N_DAYS,
    np.c_[RECORDS["early"], 1 - RECORDS["early"]],
)


def harvest_term(design):
    key, structure = TermKey("random", "harvest"), Diagonal(design.n_columns)
    return [Term(key, HARVEST.take(design.record), Days(DAYS), structure)]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(registry.VARIABLES, "band_mean", registry.Variable("band", "Mean spectrum"))
    monkeypatch.setitem(registry.VARIABLES, "slopes", registry.Variable("band column", "Per band"))


def job_for(**options):
    options = {"id": "line", "env": "env", "traits": "y", "covariance": "us"} | options
    job = Job(None, RECORDS, Settings.of(options | {"kinship": "identity", "tolerance": 1e-5}))
    relationships = (Spectra(SPECTRA[:N_LINES]),)
    job.problem = replace(job.problem, relationships=relationships, more_terms=(harvest_term,))
    return job


def dense_model(genetic, harvest, residual):
    """Cov(u, y) for all lines, tested or not, and Var(y), in the order of the records."""
    env, place = RECORDS["env"].to_numpy(), RECORDS["place"].to_numpy()
    centred = (SPECTRA - SPECTRA[:N_LINES].mean()).to_numpy()
    related, days = centred @ centred[place].T, HARVEST.matrix().toarray()
    total = related[place] * genetic[np.ix_(env, env)] + np.diag(residual.diagonal()[env])
    total += days @ DAYS @ days.T * harvest[np.ix_(env, env)]
    return np.array([related * genetic[k, env] for k in range(2)]), total


def log_likelihood(total):
    design = np.eye(2)[RECORDS["env"]]
    root = np.linalg.cholesky(total)
    both = linalg.solve_triangular(root, np.c_[design, RECORDS["y"]], lower=True)
    upper = np.abs(np.linalg.qr(both, mode="r").diagonal())
    return -np.log(root.diagonal()).sum() - np.log(upper[:-1]).sum() - upper[-1] ** 2 / 2


@pytest.mark.parametrize(
    "options",
    [{"method": "pegs"}, {"method": "mlgs"}]
    + [{"method": "reml", "route": route} for route in ("direct", "pcg")],
    ids=str,
)
def test_it_is_fitted_saved_and_predicts_as_the_dense_equations_do(options, tmp_path):
    job_for(**options, samples=8).run().save(tmp_path / "model.zarr")
    fit = mvgs.load_fit(tmp_path / "model.zarr")
    assert fit.converged and list(fit.dataset["term"].values) == ["spectra", "harvest"]
    variances = [*fit.dataset["term_covariance"].values, fit.dataset["residual_covariance"].values]
    shared, total = dense_model(*variances)
    inverse, design = np.linalg.inv(total), np.eye(2)[RECORDS["env"]]
    weighted = inverse @ design
    projection = inverse - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    expected = (shared @ projection @ RECORDS["y"].to_numpy()).T
    assert error(fit.gebv, expected[:N_LINES]) < 1e-4
    assert error(fit.predict(SPECTRA[N_LINES:]), expected[N_LINES:]) < 1e-4
    prior = np.outer(
        np.square(SPECTRA - SPECTRA[:N_LINES].mean()).sum(axis=1), variances[0].diagonal()
    )
    reliability = np.einsum("kln,nm,klm->lk", shared, projection, shared, optimize=True) / prior
    np.testing.assert_allclose(fit.reliability, reliability[:N_LINES], atol=2e-3)
    if options.get("route") == "direct":  # no variance can be changed for a higher likelihood
        for term in range(3):
            for factor in (0.97, 1.03):
                moved = [m * factor if at == term else m for at, m in enumerate(variances)]
                assert log_likelihood(dense_model(*moved)[1]) < log_likelihood(total)


def test_its_simulated_records_have_the_dense_covariance():
    model = job_for(method="pegs").problem.model
    variances = model.typical_variances()
    drawing, random = Drawing(model), np.random.default_rng(1)
    trials = [drawing.unit_effects(random) for _ in range(3000)]
    drawn = np.array(list(drawing.records(trials, variances)))
    order = np.ix_(model.design.record, model.design.record)
    expected = dense_model(*variances.values())[1][order]
    spread = np.sqrt(
        (np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / len(drawn)
    )
    errors = (drawn.T @ drawn / len(drawn) - expected) / spread
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.1) and np.abs(errors).max() < 6
