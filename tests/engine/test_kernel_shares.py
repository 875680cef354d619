"""The kernels' shares, and the whole genetic value."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.workflow import default_kernels
from tests import trials
from tests.trials import Dense, error

GENOTYPES = trials.dosages(260, 25)
TRAINING = GENOTYPES[:240]


def kernels(genotypes):
    """By the formulas of the docs, centred on the training lines."""

    def inner(codes):
        centred = (codes - codes[:240].mean()).to_numpy()
        return centred @ centred.T / centred[:240].var(axis=0).sum()

    def standardised(kernel):
        means = kernel[:240].mean(axis=0)
        kernel = kernel - means - means[:, None] + means[:240].mean()
        return kernel / kernel.diagonal()[:240].mean()

    products = inner(genotypes)
    damping = np.exp(-np.add.outer(products.diagonal(), products.diagonal()) / 2)
    return {
        "additive": products,
        "gaussian": standardised(np.exp(products) * damping),
        "higher_order": standardised((np.exp(products) - products) * damping),
        "dominance": inner(genotypes * (2 - genotypes)),
    }


KERNELS = kernels(GENOTYPES)
AMONG = {name: kernel[:240, :240] for name, kernel in KERNELS.items()}


def records_with(kernel, variance):
    records = trials.simulate(TRAINING, fill=0.8)[0]
    values = trials.normal(np.random.default_rng(2), variance * AMONG[kernel], 1)[0]
    return records.assign(y0=records["y0"] + values[TRAINING.index.get_indexer(records["line"])])


@pytest.mark.parametrize("kernel", ["higher_order", "dominance"])
def test_auto_finds_the_kernel_and_keeps_it_out_of_the_breeding_values(kernel):
    records = records_with(kernel, 1.5)
    fit = trials.fit(TRAINING, records, kernels="auto", tolerance=1e-5, reliability="exact")
    shares = fit.summary["kernel_shares"]
    assert fit.converged and shares[kernel] > 0.3 and shares["additive"] > 0.15
    dense, terms = Dense(fit, records, AMONG), fit.dataset["term_covariance"]
    parts = {
        name: KERNELS[name][:, :240] @ dense.sums @ terms.sel(term=name).values for name in shares
    }
    whole = sum(parts.values())
    assert error(fit.gebv, parts["additive"][:240]) < 1e-4
    line = dense.sums @ terms.sel(term="line").values
    assert error(fit.table("gebv")["genetic_value"], (whole[:240] + line).ravel()) < 1e-3
    new = fit.predict_with_reliability(GENOTYPES[240:])
    assert error(new["gebv"], parts["additive"][240:]) < 1e-3
    assert error(new["genetic_value"], whole[240:]) < 1e-3
    dense.terms = dense.terms[:1]
    assert error(fit.reliability, dense.reliability()) < 1e-3


def test_auto_adds_little_to_an_additive_trait():
    fit = trials.fit(TRAINING, records_with("additive", 0), kernels="auto")
    assert fit.summary["kernel_shares"]["additive"] > 0.8


@pytest.mark.parametrize("repeated, interacts", [(5, False), (120, True)])
def test_auto_fits_no_interaction_from_a_few_repeated_checks(repeated, interacts):
    records = records_with("additive", 0)
    again = records[records["line"].isin(TRAINING.index[:repeated])]
    again = again.assign(y0=again["y0"] + np.random.default_rng(3).normal(size=len(again)))
    fit = trials.fit(TRAINING, pd.concat([records, again]), kernels="auto")
    line = fit.dataset["term_covariance"].sel(term="line").values
    assert fit.converged
    assert (np.linalg.matrix_rank(line, 1e-9 * line.max()) > 1) == interacts


@pytest.mark.parametrize("method", ["auto", "pegs"])
def test_two_kernels_that_are_much_alike_converge(method):
    records = records_with("higher_order", 1)
    options = {"kernels": ["additive", "gaussian"], "tolerance": 1e-5, "max_sweeps": 100}
    fit = trials.fit(TRAINING, records, method=method, **options)
    assert fit.converged and fit.summary["kernel_shares"]["gaussian"] > 0.5
    assert error(fit.gebv, Dense(fit, records, AMONG).gebv()) < 1e-4


def test_many_lines_get_a_kernel_only_if_a_score_test_calls_for_it(monkeypatch):
    monkeypatch.setattr(default_kernels, "_ALWAYS_FORMED", 100)
    for kernel, variance in (("higher_order", 1.5), ("additive", 0)):
        fit = trials.fit(TRAINING, records_with(kernel, variance), kernels="auto")
        assert ("higher_order" in fit.dataset["term"]) == bool(variance)


def test_auto_stands_alone():
    with pytest.raises(mvgs.InputError, match="no others"):
        trials.fit(TRAINING, records_with("additive", 0), kernels=["auto", "dominance"])
