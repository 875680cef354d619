"""Maternal effects, curves and thresholds against textbook solutions and dense equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special

import mvgs_dask as mvgs
from mvgs_storage.common.errors import InputError
from tests import trials
from tests.traits import herds

SOLVERS = ["sparse", "pcg"]


def maternal_variances(folder, genetic, lasting, residual, trait):
    names, (first, second) = np.array([trait, f"{trait}:maternal"]), np.triu_indices(2)
    pairs = pd.DataFrame({"trait_1": names[first], "trait_2": names[second]})
    own = {"genetic": np.array(genetic)[first, second], "residual": [residual, None, None]}
    pairs.assign(**own).to_csv(folder / "covariances.csv", index=False)
    own = {"term": "maternal permanent environment", "covariance": lasting}
    pairs[:1].assign(**own).to_csv(folder / "terms.csv", index=False)
    return folder


def curve_variances(folder, genetic, lasting, residual):
    """From upper triangles."""
    first, second = np.triu_indices(3)
    pairs = pd.DataFrame({"env_1": first, "env_2": second}).map("order {}".format)
    own = {"genetic": genetic, "residual": [residual, *[None] * 5]}
    pairs.assign(**own).to_csv(folder / "covariances.csv", index=False)
    own = {"term": "permanent environment", "covariance": lasting}
    pairs.assign(**own).to_csv(folder / "terms.csv", index=False)
    return folder


def textbook(shared_data, name, **options):
    records, pedigree = (shared_data / "mrode" / f"{name}{end}.csv" for end in ("", "-pedigree"))
    fit = mvgs.fit(None, records, id="id", pedigree=pedigree, **options)
    return fit, lambda values, last: values.sel(line=[str(n + 1) for n in range(last)])


def test_mrodes_maternal_model(shared_data, tmp_path):
    known = maternal_variances(tmp_path, [[150, -40], [-40, 90]], 40, 350, "bw")
    options = {"traits": "bw", "maternal": "bw", "fixed": "C(herd)+C(pen)", "variances": known}
    fit, first = textbook(shared_data, "maternal", **options)
    direct = [0.564, -1.244, 1.165, -0.484, 0.630, -0.859, -1.156, 1.917, -0.553, -1.055]
    maternal = [0.262, -1.583, 0.736, 0.586, -0.507, 0.841, 1.299, -0.158, 0.660, -0.153]
    np.testing.assert_allclose(first(fit.gebv, 10).T, [direct, maternal], atol=6e-4)


def test_mrodes_test_day_model(shared_data, tmp_path):
    genetic = [3.297, 0.594, -1.381, 0.921, -0.289, 1.005]
    known = curve_variances(tmp_path, genetic, [6.872, -0.254, -1.101, 3.171, 0.167, 2.457], 3.71)
    options = {"traits": "fat", "fixed": "C(htd)+poly(dim,4)", "curve": "dim", "variances": known}
    fit, first = textbook(shared_data, "test-days", sum="6,310", **options)
    sums = [-12.37, -15.73, 28.11, 74.82, -98.41, -118.43, 184.17, 47.69]
    np.testing.assert_allclose(first(fit.gebv, 8)[:, 0], sums, atol=0.011)
    third = first(fit.dataset["curve_coefficient"], 3)[2, 0]
    np.testing.assert_allclose(third, [0.1311, -0.0247, 0.0686], atol=6e-5)


def test_mrodes_threshold_model(shared_data):
    known = pd.DataFrame({"genetic": [1 / 19], "residual": [1]})
    options = {"categorical": "ease", "fixed": "C(herd)+C(sex)", "variances": known}
    fit, first = textbook(shared_data, "calving-ease", **options)
    np.testing.assert_allclose(
        first(fit.gebv, 4)[:, 0], [-0.0434, 0.0592, 0.0412, -0.066], atol=6e-5
    )
    assert np.diff(fit.dataset["category_threshold"])[0] == pytest.approx(1.0675 - 0.4378, abs=2e-4)


def sources(kind, pedigree, parents, solver):
    """The options of a fit, and the relationships that it should use."""
    related, names = herds.relationship(parents), pedigree["id"].to_numpy()
    options = {"genotypes": None, "id": "id", "tolerance": 1e-5, "route": solver}
    calls = trials.dosages(len(names), 200).set_axis(names)
    if kind == "markers":
        return options | {"genotypes": calls, "route": "auto"}, trials.relationship(calls)
    return options | {"pedigree": pedigree}, related


def blup(y, fixed, covariance, shared):
    """Values and their variances, where `shared` is their covariance with the records."""
    inverse, fixed = np.linalg.inv(covariance), linalg.orth(fixed)
    projection = inverse - inverse @ fixed @ np.linalg.solve(
        fixed.T @ inverse @ fixed, fixed.T @ inverse
    )
    return shared @ projection @ np.asarray(y), np.vecdot(shared @ projection, shared)


@pytest.mark.parametrize("seed, solver", list(enumerate(SOLVERS)))
def test_maternal_effects_solve_the_dense_equations(tmp_path, seed, solver):
    records, pedigree, parents, _ = herds.weaning(seed, 40)
    parents[45:50, 1], pedigree.loc[45:49, "dam"] = -1, "0"
    options, related = sources("pedigree", pedigree, parents, solver)
    known = maternal_variances(tmp_path, herds.MATERNAL, 10, 50, "ww")
    fit = mvgs.fit(phenotypes=records, traits="ww", maternal="ww", variances=known, **options)
    units = np.eye(len(parents) + 1)[:, :-1]
    own, dam = units[records.index], units[parents[records.index, 1]]
    shared = np.kron(herds.MATERNAL, related) @ (both := np.hstack([own, dam])).T
    covariance = both @ shared + 10 * dam @ dam.T + np.diag(50 + 10 * (1 - dam.sum(axis=1)))
    values, explained = blup(records["ww"], np.ones((len(own), 1)), covariance, shared)
    found = fit.dataset.sel(line=pedigree["id"].to_numpy())
    assert trials.error(found["gebv"].T.to_numpy().ravel(), values) < 1e-3
    reliability = explained / np.kron(herds.MATERNAL, related).diagonal()
    assert np.abs(found["reliability"].T.to_numpy().ravel() - reliability).mean() < 0.03
    ranked = mvgs.select(fit, "ww=1,ww:maternal=0.5").set_index("id").loc[pedigree["id"]]
    assert trials.error(ranked["index"], [1, 0.5] @ values.reshape(2, -1)) < 1e-3


@pytest.mark.parametrize(
    "kind, solver", [*(("pedigree", own) for own in SOLVERS), ("markers", "auto")]
)
def test_curves_solve_the_dense_equations(tmp_path, kind, solver):
    records, pedigree, parents, _ = herds.milkings(len(solver), 30, tests=4)
    options, related = sources(kind, pedigree, parents, solver)
    upper = np.triu_indices(3)
    known = curve_variances(tmp_path, herds.CURVE[upper], herds.PERMANENT[upper], 4)
    options |= {"traits": "milk", "curve": "dim", "at": (5, 100), "variances": known}
    fit, basis = mvgs.fit(phenotypes=records, **options), herds.polynomials(records["dim"])
    cow, at = records["id"].str[1:].astype(int).to_numpy(), herds.polynomials([5, 100])
    covariance = basis @ herds.CURVE @ basis.T * related[np.ix_(cow, cow)] + 4 * np.eye(len(cow))
    covariance += basis @ herds.PERMANENT @ basis.T * (cow[:, None] == cow)
    found = fit.dataset.sel(line=pedigree["id"].to_numpy())
    for column, point in enumerate(at):
        shared = related[:, cow] * (basis @ herds.CURVE @ point)
        values, explained = blup(records["milk"], basis, covariance, shared)
        assert trials.error(found["gebv"][:, column], values) < 1e-3
        reliability = explained / (point @ herds.CURVE @ point * related.diagonal())
        assert np.abs(found["reliability"][:, column] - reliability).mean() < 0.04
    if kind == "markers":
        assert trials.error(fit.predict(options["genotypes"]), fit.gebv) < 1e-3


@pytest.mark.parametrize("correlation", [0, 0.4])
@pytest.mark.parametrize(
    "kind, solver", [("pedigree", "direct"), ("pedigree", "pcg"), ("markers", "auto")]
)
def test_liabilities_are_the_posterior_mode(kind, solver, correlation):
    records, pedigree, parents, _ = herds.scored(1, 30, 0.3, [0.4, 0.8], 4, correlation=correlation)
    options, related = sources(kind, pedigree, parents, solver)
    genetic, words = np.array([[0.5, 0.2], [0.2, 0.4]]), np.array(["mild", "bad", "dead"])
    known = {"trait_1": ["score", "score", "y"], "trait_2": ["score", "y", "y"]}
    known |= {"genetic": [0.5, 0.2, 0.4], "residual": [1, correlation, 1]}
    options |= {"categorical": "score=mild,bad,dead", "variances": pd.DataFrame(known)}
    fit = mvgs.fit(
        phenotypes=records.assign(score=words[records["score"]]), traits=["score", "y"], **options
    )
    spectrum, axes = np.linalg.eigh(np.kron(genetic, related))
    root, score = axes * np.sqrt(spectrum.clip(0)), records["score"].to_numpy()

    def loss(unknown):
        (low, gap, mean), values = unknown[:3], (root @ unknown[3:]).reshape(2, -1)[:, : len(score)]
        error = records["y"].to_numpy() - mean - values[1]
        cuts = np.array([-np.inf, low, low + np.exp(gap), np.inf])
        edges = cuts[[score, score + 1]] - values[0] - correlation * error
        chances = np.diff(special.ndtr(edges / (1 - correlation**2) ** 0.5), axis=0)
        return (error @ error + unknown[3:] @ unknown[3:]) / 2 - np.log(chances).sum()

    mode = root @ optimize.minimize(loss, np.zeros(3 + len(root))).x[3:]
    found = fit.gebv.sel(line=pedigree["id"].to_numpy()).T.to_numpy().ravel()
    assert trials.error(found, mode) < 2e-3
    ranked = mvgs.select(fit, "y=1", require="score_probability_dead<0.2")
    chances = ranked.filter(like="score_probability")
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-6)
    assert 0 < len(ranked) < len(parents) and chances["score_probability_dead"].max() < 0.2


@pytest.mark.parametrize("case", ["maternal", "curve"])
def test_estimated_variances_are_near_the_truth(case):
    (simulate, options), basis, errors = CASES[case], herds.polynomials([5, 155]), []
    width, truth = 700, herds.MATERNAL
    if case == "curve":
        width, truth, options = 200, basis @ herds.CURVE @ basis.T, options | {"at": (5, 155)}
    for seed in range(5):
        records, pedigree, _, _ = simulate(seed, width)
        fit = mvgs.fit(None, records, id="id", pedigree=pedigree, reliability="none", **options)
        assert fit.converged
        errors.append((fit.genetic_covariance - truth) / fit.dataset["genetic_covariance_se"])
    assert np.abs(np.mean(errors, axis=0)).max() < 3 / 5**0.5 and np.std(errors) < 1.5


def test_the_liabilitys_heritability_is_unbiased_with_one_record_each():
    found = []
    for seed in range(4):
        records, pedigree, _, _ = herds.scored(seed, 1500, 0.3, [0.8], group=20)
        options = {"traits": "score", "categorical": "score", "fixed": "C(herd)"}
        assert (records.groupby("herd")["score"].nunique() == 1).any()
        fit = mvgs.fit(None, records, id="id", pedigree=pedigree, reliability="none", **options)
        found.append(fit.heritability.item())
    assert np.mean(found) == pytest.approx(0.3, abs=0.05)


CASES = {
    "maternal": (herds.weaning, {"traits": "ww", "maternal": "ww"}),
    "curve": (herds.milkings, {"traits": "milk", "curve": "dim"}),
    "threshold": (
        lambda *sizes: herds.scored(*sizes, 0.4, [0.6]),
        {"traits": ["score", "y"], "categorical": "score"},
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("genotyped", [0, 80])
def test_every_command_takes_each_kind(case, genotyped, tmp_path, mvgs_command):
    (records, pedigree, parents, _), options = CASES[case][0](2, 100), CASES[case][1]
    random = np.random.default_rng(0)
    genes = random.random((len(parents), 2, 150)) < 0.4
    for own in range(100, len(parents)):
        genes[own] = np.where(random.random((2, 150)) < 0.5, *genes[parents[own]].swapaxes(0, 1))
    calls = pd.DataFrame(genes.sum(axis=1), pedigree["id"]).rename(columns="M{}".format)[-180:]
    calls, options = (
        calls[:genotyped] if genotyped else None,
        options | {"id": "id", "pedigree": pedigree},
    )
    records["year"] = records["id"].str[1:].astype(int) // 100
    fit = mvgs.fit(calls, records, **options)
    fit.save(tmp_path / "fit")
    again = mvgs.fit(
        calls, records, variances=tmp_path / "fit", route="pcg", memory="3GB", **options
    )
    assert fit.converged and trials.error(again.gebv, fit.gebv) < 0.01
    calf = pd.DataFrame({"id": ["new"], "sire": ["A201"], "dam": ["A260"]})
    average = fit.gebv.sel(line=["A201", "A260"]).mean("line")
    assert trials.error(fit.predict(None, pedigree=calf)[0], average) < 1e-4
    words = "select fit --out best.csv --report report.html --require sex=F"
    mvgs_command(*words.split(), cwd=tmp_path)
    assert set(pd.read_csv(tmp_path / "best.csv")["id"]) == set(pedigree.query("sex == 'F'")["id"])
    assert len(mvgs.cross(fit, parents=pedigree["id"][-100:], number=3)) == 3
    checked = mvgs.cross_validate(calls, records, scheme="cv1", folds=2, variances=fit, **options)
    assert checked.accuracy["accuracy"].max() > 0.05


def test_lr_validation_is_the_regression_of_later_values_on_earlier_ones():
    records, pedigree, _, _ = herds.scored(0, 300, 0.4, [0.5])
    records["year"] = 2020 + np.arange(len(records)) // 300
    known = pd.DataFrame({"genetic": [2 / 3], "residual": [1]})
    options = {"id": "id", "traits": "y", "pedigree": pedigree, "variances": known}
    found = mvgs.cross_validate(None, records, scheme="lr", time="year", **options).accuracy
    young = records["id"][900:].to_numpy()
    early, whole = (
        mvgs.fit(None, own, **options).gebv.sel(line=young)[:, 0]
        for own in (records[:900], records)
    )
    expected = (
        (early - whole).mean(),
        np.polyfit(early, whole, 1)[0],
        np.corrcoef(early, whole)[0, 1],
    )
    np.testing.assert_allclose(found[["bias", "slope", "correlation"]].iloc[0], expected, atol=2e-3)
    assert abs(found["slope"][0] - 1) < 3 * found["slope_se"][0] < 0.6


def test_bad_input_is_refused():
    records, pedigree, _, _ = herds.milkings(0, 30)
    options = {"id": "id", "traits": "milk", "pedigree": pedigree}
    with pytest.raises(InputError, match="order"):
        mvgs.fit(None, records.assign(dim=records["dim"] % 2), curve="dim", **options)
    words = records.assign(milk=np.resize(["a", "b", "c"], len(records)))
    with pytest.raises(InputError, match="'c'"):
        mvgs.fit(None, words, categorical="milk=a,b", **options)
    with pytest.raises(InputError, match="dam"):
        mvgs.fit(None, records, maternal="milk", **options | {"pedigree": pedigree.assign(dam="0")})
