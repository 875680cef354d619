"""Candidates with fewer markers than the fit: unshrunk values, with honest reliabilities."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mvgs_dask import fit, load_fit, select
from mvgs_dask.prediction.candidates import predict
from mvgs_dask.relationships import stored_markers
from mvgs_storage.common.errors import InputError
from mvgs_storage.importing.genotype_import import open_genotypes

N_LINES, N_MARKERS, N_FITTED = 500, 600, 250
QUICK = {"threads": 1, "min_overlap": 0}


def population(switching: float = 0.02) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Mosaics of six founders, and records of the first lines."""
    random = np.random.default_rng(3)
    founders = random.random((6, N_MARKERS)) < random.uniform(0.2, 0.8, N_MARKERS)
    segment = np.cumsum(random.random((2 * N_LINES, N_MARKERS)) < switching, axis=1)
    origin = np.take_along_axis(random.integers(6, size=(2 * N_LINES, N_MARKERS + 1)), segment, 1)
    dosages = founders[origin, np.arange(N_MARKERS)].reshape(N_LINES, 2, -1).sum(axis=1)
    lines = [f"L{at}" for at in range(N_LINES)]
    genotypes = pd.DataFrame(dosages.astype(float), lines).add_prefix("m")
    values = dosages @ random.standard_normal(N_MARKERS)
    observed = values / values.std() + 0.7 * random.standard_normal(N_LINES)
    return genotypes, pd.DataFrame({"id": lines, "y": observed})[:N_FITTED]


GENOTYPES, RECORDS = population()
NEW = GENOTYPES[N_FITTED:]
PANEL = np.arange(N_MARKERS) % 5 == 0


@cache
def fitted(**options):
    return fit(GENOTYPES[:N_FITTED], RECORDS, threads=1, **{"kernels": "additive"} | options)


def slope(full, part) -> float:
    return np.polyfit(np.ravel(part), np.ravel(full), 1)[0]


@pytest.mark.parametrize(
    "options",
    [{}, {"reliability": "approximate"}, {"reliability": "sampled"}, {"kernels": "gaussian"}],
)
def test_values_are_unshrunk_and_reliabilities_fall_by_what_is_lost(options):
    model = fitted(**options).dataset
    full, part = (predict(model, calls, True, **QUICK) for calls in (NEW, NEW.loc[:, PANEL]))
    assert slope(full["gebv"], part["gebv"]) == pytest.approx(1, abs=0.1)
    kept = np.corrcoef(full["gebv"][:, 0], part["gebv"][:, 0])[0, 1] ** 2
    assert 0.7 < kept < 0.97
    ratio = float(part["reliability"].mean() / full["reliability"].mean())
    assert ratio == pytest.approx(kept, abs=0.1)


def test_a_copy_of_a_marker_takes_over_its_effect():
    twice = GENOTYPES.iloc[:, :40].join(GENOTYPES.iloc[:, :40].add_suffix("b"))
    model = fit(twice[:N_FITTED], RECORDS, threads=1)
    full, half = (model.predict(calls[N_FITTED:], **QUICK) for calls in (twice, twice.iloc[:, :40]))
    assert_allclose(half, full, atol=0.02 * float(full.std()))


def test_nothing_is_made_up_where_markers_are_unlinked():
    genotypes, records = population(switching=1)
    model, new = fit(genotypes[:N_FITTED], records, threads=1), genotypes[N_FITTED:]
    gappy = new.mask(np.random.default_rng(0).random(new.shape) < 0.4)
    for calls in (new.iloc[:, ::2], gappy):
        found = model.predict(calls, **QUICK)
        assert slope(model.predict(new, **QUICK), found) == pytest.approx(1, abs=0.15)


def test_lines_on_two_smaller_panels_in_a_file_with_others():
    model, mixed = fitted().dataset, NEW.copy()
    panels = {(0, 60): PANEL, (60, 100): np.arange(N_MARKERS) % 3 == 1}
    for (start, stop), panel in panels.items():
        mixed.iloc[start:stop, ~panel] = np.nan
    together = predict(model, mixed, True, **QUICK)
    for (start, stop), panel in (panels | {(100, len(NEW)): slice(None)}).items():
        alone = predict(model, NEW.iloc[start:stop, panel], True, **QUICK)
        for name in ("gebv", "reliability"):
            assert_allclose(together[name][start:stop], alone[name], atol=1e-4)


def test_calls_that_are_missing_at_random():
    gappy = NEW.mask(np.random.default_rng(0).random(NEW.shape) < 0.5)
    full, part = (fitted().predict(calls, **QUICK) for calls in (NEW, gappy))
    assert slope(full, part) == pytest.approx(1, abs=0.1)


def test_the_lines_of_a_fit_with_missing_calls_keep_their_values():
    gappy = GENOTYPES.copy()
    gappy.iloc[::25, ~PANEL] = np.nan
    model = fit(gappy, RECORDS, threads=1)
    assert_allclose(model.predict(gappy, **QUICK), model.gebv, atol=1e-4)


def test_select_ranks_on_the_carried_values():
    part = NEW.loc[:, PANEL]
    chosen = select(fitted(), {"y": 1}, candidates=part, value="breeding", **QUICK).set_index("id")
    expected = fitted().predict(part, **QUICK).to_pandas().iloc[:, 0]
    assert_allclose(chosen["index"], expected[chosen.index], atol=1e-4)


def test_a_large_fit_keeps_a_sample_of_its_lines(monkeypatch, tmp_path):
    monkeypatch.setattr(stored_markers, "REFERENCE_LINES", 150)
    store = open_genotypes(GENOTYPES[:N_FITTED])
    model = stored_markers.with_reference(fitted(reliability="none").dataset, store)
    assert model["reference_calls"].attrs["lines"] == 150
    type(fitted())(model).save(tmp_path / "model.zarr")
    saved = load_fit(tmp_path / "model.zarr")
    full = saved.predict(NEW, **QUICK)
    # The slope of one panel varies by about 0.07.
    slopes = [slope(full, saved.predict(NEW.iloc[:, first::5], **QUICK)) for first in range(5)]
    assert np.mean(slopes) == pytest.approx(1, abs=0.1)


def test_single_step():
    pedigree = pd.DataFrame({"id": RECORDS["id"], "sire": "0", "dam": "0"})
    pedigree.loc[N_FITTED - 1, ["sire", "dam"]] = "L0", "L1"
    model = fit(GENOTYPES[: N_FITTED - 1], RECORDS, pedigree=pedigree, threads=1)
    full, part = (model.predict(calls, **QUICK) for calls in (NEW, NEW.loc[:, PANEL]))
    assert slope(full, part) == pytest.approx(1, abs=0.1)


def test_a_model_without_calls_stops_unless_little_is_absent():
    model = fitted(reliability="none")
    assert not {"training_calls", "reference_calls"} & set(model.dataset)
    with pytest.raises(InputError, match="have only .* markers.*Fit again"):
        model.predict(NEW.loc[:, PANEL], **QUICK)
    full, most = (model.predict(calls, **QUICK) for calls in (NEW, NEW.iloc[:, 10:]))
    assert slope(full, most) == pytest.approx(1, abs=0.05)


def test_maize_on_a_half_and_a_tenth_of_its_markers(shared_data):
    calls = open_genotypes(shared_data / "maize/genotypes.bed", threads=1).to_frame().iloc[:, ::4]
    records = pd.read_csv(shared_data / "maize/traits.csv", dtype={"Variety_ID": str})
    means = records.groupby("Variety_ID")["grain.yield"].mean()
    random = np.random.default_rng(0)
    new = random.random(len(calls)) < 0.3
    model = fit(calls[~new], means[calls.index[~new]].reset_index(), threads=1)
    full = model.predict(calls[new], **QUICK)
    for share in (0.55, 0.1):
        part = model.predict(calls.loc[new, random.random(calls.shape[1]) < share], **QUICK)
        assert slope(full, part) == pytest.approx(1, abs=0.1)
