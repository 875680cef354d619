"""Rough products, polishing and conjugate steps change the way, and not the solution."""

from dataclasses import replace

import numpy as np
import pytest

import mvgs_dask as mvgs
from mvgs_dask.engine import footprint, plan, team
from mvgs_dask.engine.updaters import swept
from mvgs_dask.kernels.emitter import INTEGERS
from mvgs_dask.markers.blocks import RoughBlock
from mvgs_dask.markers.feed import Feed
from mvgs_dask.solvers import sweep_memory
from mvgs_storage.stores import writer
from tests import trials
from tests.engine.test_equations import check, known_fit
from tests.trials import error

integers = pytest.mark.skipif(not INTEGERS, reason="needs VNNI, or AVX2 without AVX-512")


@pytest.fixture
def rough(monkeypatch):
    """Takes rough products at any size, and lists their calls."""
    calls, product = [], RoughBlock.sum_over_markers

    def counted(*arguments, **keywords):
        calls.append(1)
        product(*arguments, **keywords)

    monkeypatch.setattr(plan, "_ROUGH_GENOTYPES", 0)
    monkeypatch.setattr(RoughBlock, "sum_over_markers", counted)
    return calls


def take_conjugate_steps(monkeypatch):
    def planned(*arguments, **keywords):
        usual = plan.make_plan(*arguments, **keywords)
        return replace(usual, methods=(replace(usual.methods[0], conjugate=True),))

    monkeypatch.setattr(sweep_memory, "make_plan", planned)


@integers
@pytest.mark.parametrize("missing, threads", [(0, 1), (0.25, 3)])
def test_rough_products_reach_the_dense_solution(rough, monkeypatch, missing, threads):
    monkeypatch.setattr(plan, "_THREAD_WORK", 1)
    genotypes = trials.dosages(300, missing=missing)
    records, _ = trials.simulate(genotypes, 4, fill=0.7)
    check(known_fit(genotypes, records, 4, route="markers", threads=threads), genotypes, records)
    assert rough


@pytest.mark.parametrize("conjugate", [False, True])
def test_the_general_form_reaches_it_too(rough, monkeypatch, conjugate):
    if conjugate:
        take_conjugate_steps(monkeypatch)
    genotypes = trials.dosages(200, 150, missing=0.02)
    records, _ = trials.simulate(genotypes, 2, 3, replicates=2, missing=0.3, weighted=True)
    options = {"weights": "w", "fixed": "C(block) + stand", "route": "markers"}
    fit = known_fit(genotypes, records, 2, residual_correlation=0.6, **options)
    check(fit, genotypes, records, weighted=True, fixed=True)
    assert bool(rough) == INTEGERS


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_the_tolerance_covers_the_rounding(monkeypatch, tolerance, conjugate):
    genotypes = trials.dosages(900, 300, missing=0.2)
    records, _ = trials.simulate(genotypes, 4, fill=0.8)
    options = {"route": "markers", "method": "pegs"}
    exact = trials.fit(genotypes, records, tolerance=1e-6, **options)
    monkeypatch.setattr(plan, "_ROUGH_GENOTYPES", 0)
    if conjugate:
        take_conjugate_steps(monkeypatch)
    fit = trials.fit(genotypes, records, tolerance=tolerance, **options)
    assert fit.converged and error(fit.gebv, exact.gebv) < 1.5 * tolerance
    assert error(fit.genetic_covariance, exact.genetic_covariance) < 1.5 * tolerance


@integers
def test_a_resumed_fit_sheds_the_rounding_errors_of_its_checkpoint(rough, tmp_path):
    genotypes = trials.dosages(300, missing=0.25)
    records, _ = trials.simulate(genotypes, 4, fill=0.7)
    options = {"route": "markers", "tolerance": 1e-5, "checkpoint": tmp_path}
    assert not trials.fit(genotypes, records, max_sweeps=2, **options).converged
    check(trials.fit(genotypes, records, **options), genotypes, records)


def test_polishing_saves_most_sweeps_where_lines_outnumber_markers(monkeypatch):
    genotypes = mvgs.simulate_genotypes(4000, 600, n_chromosomes=2).to_frame()  # linked
    records, _ = trials.simulate(genotypes, 4, genetic=trials.compound(4, 0.9, 3))
    options = {"route": "markers", "method": "pegs"}
    polished = trials.fit(genotypes, records, **options)
    monkeypatch.setattr(swept, "choose_passes", lambda *_: np.zeros(0, int))
    plain = trials.fit(genotypes, records, **options)
    assert error(polished.gebv, plain.gebv) < 3e-3
    assert polished.summary["sweeps"] < plain.summary["sweeps"] / 2


@pytest.mark.parametrize("threads, fill", [(1, 0.9), (3, 0.9), (1, 0.1)])
def test_polishing_by_runs_of_lines_reaches_the_dense_solution(rough, monkeypatch, threads, fill):
    """Eight directions make two batches, and the store has several files for each chunk."""
    monkeypatch.setitem(writer._TILE_LINES, "packed", 44)
    monkeypatch.setattr(plan, "_THREAD_WORK", 1)
    monkeypatch.setattr(plan, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(plan, "_WINDOW_BYTES", 0)
    monkeypatch.setattr(team, "feed_capacities", lambda *_: [5])
    monkeypatch.setattr(swept, "choose_passes", lambda *_: np.array([4, 3, *[2] * 6]))
    monkeypatch.setattr(footprint, "_POLISHED", (5, 5))
    runs, line_runs = [], Feed.line_runs

    def listed(*arguments):
        runs.append(list(line_runs(*arguments)))
        return runs[-1]

    monkeypatch.setattr(Feed, "line_runs", listed)
    genotypes = trials.dosages(300 if fill > 0.5 else 900, 1400, missing=0.1)
    records, _ = trials.simulate(genotypes, 8, fill=fill)
    check(known_fit(genotypes, records, 8, route="markers", threads=threads), genotypes, records)
    assert max(map(len, runs)) > 1


def test_a_warm_start_saves_most_sweeps_of_a_refit(rough):
    genotypes = mvgs.simulate_genotypes(1500, 600, n_chromosomes=2).to_frame()
    records, _ = trials.simulate(genotypes, 4, fill=0.8)
    options = {"route": "markers", "method": "pegs"}
    earlier = trials.fit(genotypes, records.sample(frac=0.99, random_state=0), **options)
    cold = trials.fit(genotypes, records, **options)
    warm = trials.fit(genotypes, records, warm_start=earlier, **options)
    assert warm.converged and error(warm.gebv, cold.gebv) < 3e-3
    assert warm.summary["sweeps"] < 0.7 * cold.summary["sweeps"]
