"""Crosses, against simulated meiosis, dense formulas and exhaustive search."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvgs_dask as mvgs
from mvgs_dask.breeding.crossing.crossing_block import BlockSearch
from mvgs_dask.breeding.crossing.genetic_map import linkage_of
from mvgs_dask.breeding.crossing.parents import Parents
from mvgs_dask.cli.main import main
from mvgs_storage.common.errors import InputError, Notes
from tests import trials

N_MARKERS, N_PROGENY = 300, 20_000
RANDOM = np.random.default_rng(0)
# In no order along the genome, so that a map that is not sorted by its reader shows.
MAP = pd.DataFrame(
    {
        "marker": [f"M{j}" for j in range(N_MARKERS)],
        "chromosome": RANDOM.integers(1, 4, N_MARKERS),
        "cM": RANDOM.uniform(0, 120, N_MARKERS).round(),
    }
)
OUTBRED = trials.dosages(60, N_MARKERS)
INBRED = 2 * trials.dosages(60, N_MARKERS, ploidy=1)
TETRAPLOID = trials.dosages(60, N_MARKERS, ploidy=4)


def fitted(genotypes, **options):
    records = trials.simulate(genotypes, 2, 2)[0]
    return trials.fit(genotypes, records, tolerance=0.05, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(OUTBRED)


def effects_of(fit, trait="y0"):
    return fit.marker_effects.to_numpy()[:, fit.dataset["trait"] == trait].mean(axis=1)


def haplotypes(dosages, ploidy, random):
    """Progeny x homologues x markers, each progeny's parent with a phase of its own."""
    orders = np.array(list(permutations(range(ploidy))), np.int8)
    phases = orders[random.integers(len(orders), size=(N_PROGENY, N_MARKERS), dtype=np.int8)]
    return (phases < dosages.to_numpy(np.int8)[:, None]).transpose(0, 2, 1)


def gametes(first, second, random):
    """Crossovers fall along each chromosome as a Poisson process."""
    copied = np.empty(first.shape, bool)
    for _, markers in MAP.sort_values("cM").groupby("chromosome"):
        gaps = np.diff(markers["cM"], prepend=0) / 100
        switches = np.zeros((N_PROGENY, len(gaps)), np.uint8)
        switches[:, 0] = random.integers(2, size=N_PROGENY)
        marker = np.repeat(np.arange(len(gaps)), random.poisson(gaps * N_PROGENY))
        np.add.at(switches, (random.integers(N_PROGENY, size=len(marker)), marker), 1)
        copied[:, markers.index] = switches.cumsum(axis=1, dtype=np.uint8) % 2
    return np.where(copied, first, second).astype(np.int8)


@pytest.mark.parametrize(
    "progeny, first, second",
    [
        ("dh", INBRED, INBRED),
        ("dh", OUTBRED, OUTBRED),
        ("dh", INBRED, OUTBRED),
        ("f1", OUTBRED, OUTBRED),
        ("f1", INBRED, OUTBRED),
        ("f1", INBRED, INBRED),
    ],
)
def test_the_stated_spread_is_that_of_simulated_progeny(fit, progeny, first, second):
    parents, random = pd.concat([first[:1], second[1:2]]), np.random.default_rng(1)
    phased = [haplotypes(parent, 2, random) for _, parent in parents.iterrows()]
    egg, pollen = (gametes(own[:, 0], own[:, 1], random) for own in phased)
    dosages = 2 * gametes(egg, pollen, random) if progeny == "dh" else egg + pollen
    values = (dosages - OUTBRED.mean().to_numpy()) @ effects_of(fit)
    (row,) = mvgs.cross(fit, parents, "y0=1", map=MAP, progeny=progeny, coding="0/1/2").itertuples()
    assert row.sd == pytest.approx(values.std(), rel=0.03, abs=1e-9)
    assert row.mean == pytest.approx(values.mean(), abs=0.03 * row.sd + 1e-6)


def test_tetraploid_spread_is_that_of_simulated_seedlings():
    fit, random = fitted(TETRAPLOID), np.random.default_rng(1)
    dosages = 0
    for _, parent in TETRAPLOID[:2].iterrows():
        own = haplotypes(parent, 4, random)
        dosages += gametes(own[:, 0], own[:, 1], random) + gametes(own[:, 2], own[:, 3], random)
    crosses = mvgs.cross(fit, TETRAPLOID, "y0=1", parents=TETRAPLOID.index[:2])
    assert crosses["sd"][0] == pytest.approx((dosages @ effects_of(fit)).std(), rel=0.03)
    assert not crosses.attrs["warnings"]
    with pytest.raises(InputError, match='Use progeny="f1"'):
        mvgs.cross(fit, TETRAPLOID, progeny="dh")


def test_all_pairs_match_the_dense_formula_with_gaps_in_calls_and_map(fit):
    parents = INBRED[:12].mask(RANDOM.random((12, N_MARKERS)) < 0.05).drop(columns=["M3", "M7"])
    crosses = mvgs.cross(
        fit, parents.iloc[:, ::-1], {"y0": 1, "y1": -0.5}, map=MAP[10:], selected=0.05
    )
    effects = effects_of(fit) - 0.5 * effects_of(fit, "y1")
    filled = parents.reindex(columns=OUTBRED.columns).fillna(OUTBRED.mean())
    chromosome, cm = MAP["chromosome"].to_numpy(copy=True), MAP["cM"].to_numpy()
    chromosome[:10] = -np.arange(10)
    linkage = (chromosome[:, None] == chromosome) * np.exp(-0.02 * np.abs(cm[:, None] - cm))
    first, second = (filled.loc[crosses[name]].to_numpy() for name in ("parent_1", "parent_2"))
    half = (first - second) / 2 * effects
    sd = np.sqrt(np.einsum("pj,jk,pk->p", half, linkage, half, optimize=True))
    mean = ((first + second) / 2 - OUTBRED.mean().to_numpy()) @ effects
    own = filled.mean().to_numpy()
    coancestry = ((first - own) * (second - own)).sum(axis=1) / (own @ (2 - own))
    expected = np.column_stack([mean, sd, mean + 2.0627128 * sd, coancestry])
    np.testing.assert_allclose(crosses.iloc[:, 2:6], expected, atol=1e-5)
    assert len(crosses) == 66 and crosses["usefulness"].is_monotonic_decreasing
    assert "10 markers have no place" in " ".join(crosses.attrs["warnings"])


def test_lines_coded_0_1_are_inbred():
    crosses = [
        mvgs.cross(fitted(lines), lines[:9], "y0=1", map=MAP) for lines in (INBRED, INBRED / 2)
    ]
    pd.testing.assert_frame_equal(*crosses, atol=1e-3)


def test_reading_in_several_passes_gives_the_same_dosages(fit):
    parents, order = Parents(fit.dataset, OUTBRED, Notes()), RANDOM.permutation(N_MARKERS)
    for spare_bytes in (0, 1e9):
        dosages = np.vstack([block for _, block in parents.blocks(order, spare_bytes)])
        np.testing.assert_array_equal(dosages, OUTBRED.to_numpy().T[order])


def test_base_pairs_stand_in_for_what_the_map_lacks():
    markers = pd.DataFrame(
        {"id": list("abcdef"), "chromosome": list("111220"), "position": [10, 40, 20, 5, 9, 7]}
    )
    markers["centimorgans"], notes = np.nan, Notes()
    assumed = linkage_of(markers, None, notes)
    assert assumed.order.tolist() == [5, 0, 2, 1, 3, 4] and "150 cM" in notes.facts[0]
    np.testing.assert_allclose(assumed.to_next, [0, np.exp(-1), np.exp(-2), 0, np.exp(-3), 0])
    partial = pd.DataFrame({"marker": list("abd"), "chr": ["Chr01", "1", "2"], "cm": [0, 30, 4]})
    filled = linkage_of(markers, partial, notes)
    assert filled.order.tolist() == [4, 5, 0, 2, 1, 3]
    np.testing.assert_allclose(filled.to_next, [0, 0, np.exp(-0.2), np.exp(-0.4), 0, 0])
    assert linkage_of(markers.assign(position=-1), None, notes) is None


def small_problem(seed, n_parents=8, number=3):
    random = np.random.default_rng(seed)
    markers = random.normal(size=(n_parents, 12))
    markers -= markers.mean(axis=0)
    related, value = markers @ markers.T / 12, markers @ random.normal(size=12)
    usefulness = (value + value[:, None]) / 2 + np.linalg.norm(markers - markers[:, None], axis=2)
    pairs = np.array(sorted(combinations(range(n_parents), 2), key=lambda p: -usefulness[p]))
    sets = pairs[np.array(list(combinations(range(len(pairs)), number)))]
    shares = np.eye(n_parents)[sets].mean(axis=(1, 2))
    gains = usefulness[sets[..., 0], sets[..., 1]].mean(axis=1)
    coancestries = ((shares @ related) * shares).sum(axis=1)
    selfs, uses = np.eye(n_parents, dtype=bool), np.full(n_parents, number)
    return (
        BlockSearch(usefulness, related, pairs[:number], selfs, uses),
        related,
        gains,
        coancestries,
    )


@given(st.integers(0, 10_000), st.floats(0, 1.2))
def test_a_chosen_set_has_distinct_crosses_and_keeps_its_limit(seed, share):
    search, related, gains, _ = small_problem(seed)
    most, *_, least = [search.frontier()[0], *search.frontier()]
    limit = least.coancestry + share * (most.coancestry - least.coancestry)
    block = search.within(limit)
    assert len({frozenset(pair) for pair in block.pairs.tolist() if pair[0] != pair[1]}) == 3
    used = block.pairs.ravel()
    assert related[np.ix_(used, used)].mean() <= limit + 1e-12
    assert least.gain - 1e-12 <= block.gain <= most.gain + 1e-12
    assert most.gain == pytest.approx(gains.max())


def test_chosen_sets_are_near_the_best_of_an_exhaustive_search():
    shortfalls = []
    for seed in range(30):
        search, _, gains, coancestries = small_problem(seed)
        limit = (coancestries.min() + coancestries[0]) / 2
        allowed = gains[coancestries <= limit]
        shortfalls.append((allowed.max() - search.within(limit).gain) / gains.std())
    assert np.median(shortfalls) < 1e-9 and np.mean(shortfalls) < 0.05


@pytest.mark.parametrize(
    "options, message",
    [
        ({"map": MAP.rename(columns={"cM": "place"})}, "no column of cM"),
        ({"map": MAP.assign(cM=MAP["cM"] * 1e6)}, "base pairs"),
        ({"map": MAP.assign(cM=MAP["cM"] / 100)}, "If these are morgans, rename"),
        ({"map": MAP.assign(cM=0)}, "holds no distances"),
        ({"map": MAP.assign(cM=MAP["cM"] - 99)}, r"row \d+: the position -99 cM is negative"),
        ({"map": MAP.assign(cM="far")}, "row 1: the column 'cM' holds 'far'"),
        ({"map": pd.concat([MAP, MAP[:1].assign(cM=500)])}, "row 301: the marker 'M0' has another"),
        ({"map": MAP.assign(marker="x" + MAP["marker"])}, "places none of the fit's markers"),
        ({"map": MAP[:100]}, "only 100 of the fit's 300"),
        ({"parents": ["L0001", "L00002"]}, "no genotypes: 'L00002'. Did you mean 'L0002'"),
        ({"parents": ["L0001"]}, "needs two parents"),
        ({"index": "y9=1"}, "'y9'"),
        ({"number": 1771}, "60 parents make 1,770"),
        ({"number": 2, "max_coancestry": 0.001}, "the least found is 0.0"),
        ({"max_coancestry": float("nan")}, "from 0 to 1"),
        ({"selected": 10}, "a share"),
        ({"memory": "10MB"}, "needs at least"),
    ],
)
def test_bad_input_is_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        mvgs.cross(fit, OUTBRED, **options)


@pytest.mark.parametrize("header", ["", "parent\n", "id\n"])
def test_parents_are_read_from_a_list_with_or_without_a_header(fit, tmp_path, header):
    (tmp_path / "parents.txt").write_text(header + "L0007\nL0002\nL0005\n")
    crosses = mvgs.cross(fit, OUTBRED, parents=tmp_path / "parents.txt")
    assert {*crosses["parent_1"], *crosses["parent_2"]} == {"L0002", "L0005", "L0007"}


def test_a_fit_without_marker_effects_is_refused():
    with pytest.raises(InputError, match="a fit of 'gaussian' has none"):
        mvgs.cross(fitted(OUTBRED, kernels="gaussian"), OUTBRED)


def test_the_command_chooses_among_selected_parents(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("model.zarr")
    INBRED.to_csv("lines.csv")
    MAP.to_csv("map.csv", index=False)
    best = mvgs.select(fit, "y0=1", top=30)
    best.to_csv("best.csv", index=False)
    options = "--map map.csv --parents best.csv --number 6 --max-coancestry 0.1 --plot gain.svg"
    with pytest.raises(SystemExit, match="^0$"):
        main(f"cross model.zarr lines.csv --index y0=1 {options} --out crosses.csv".split())
    table, offered = pd.read_csv("crosses.csv"), INBRED.loc[best["id"]]
    assert list(table)[:5] == ["parent_1", "parent_2", "mean", "sd", "usefulness"]
    free = mvgs.cross(fit, offered, "y0=1", map=MAP, number=6)

    def coancestry(crosses):
        p = offered.mean() / 2
        drift = offered.loc[[*crosses["parent_1"], *crosses["parent_2"]]].mean() / 2 - p
        return drift @ drift / (p @ (1 - p))

    assert len(table) == 6 and coancestry(table) <= 0.1 < coancestry(free)
    assert free.attrs["chosen"]["coancestry"] == pytest.approx(coancestry(free))
    assert "<- chosen" in capsys.readouterr().err
    assert "Chosen: " in (tmp_path / "gain.svg").read_text()
