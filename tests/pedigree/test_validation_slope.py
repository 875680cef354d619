"""Cross-validation takes the fixed effects from the predictions as it does from the records."""

import numpy as np
import pandas as pd
import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.cv import _verdict
from mvgs_dask.simulate.writing import write_simulation
from mvgs_dask.workflow.validation.summaries import by_kind
from tests import trials


@pytest.fixture(scope="module")
def herd(tmp_path_factory):
    """Selected, so that the contemporary groups take a genetic trend of several deviations."""
    folder = tmp_path_factory.mktemp("herd") / "data"
    sizes = {"n_generations": 5, "n_lines": 20_000, "n_markers": 20, "n_genotyped": 0}
    write_simulation(folder, heritability=0.3, **sizes)
    born = pd.read_csv(folder / "pedigree.csv")[["id", "generation"]]
    return folder, pd.read_csv(folder / "phenotypes.csv").merge(born)


@pytest.mark.parametrize(
    "scheme",
    [
        {"scheme": "cv1", "folds": 3},
        {"scheme": "cv1", "folds": 3, "group": "group"},
        {"scheme": "forward", "time": "generation"},
    ],
    ids=str,
)
def test_pedigree_blup_at_the_true_variances_has_a_slope_of_one(herd, scheme):
    folder, records = herd
    model = {"pedigree": folder / "pedigree.csv", "variances": folder / "truth", "route": "pcg"}
    options = {"traits": "trait1", "fixed": "C(group)", "threads": 1}
    result = mvgs.cross_validate(None, records, **model, **options, **scheme)
    (new,) = by_kind(result.accuracy).itertuples()
    assert new.held_out == "new animals"
    standard_error = new.slope / new.accuracy * np.sqrt((1 - new.accuracy**2) / new.n)
    assert standard_error < 0.1 and new.slope == pytest.approx(1, abs=3 * standard_error)


def test_predictions_are_deviations_from_those_of_the_whole_block():
    genotypes = trials.dosages(100, 80)
    records = trials.simulate(genotypes, 1, fill=1)[0]
    records["block"] = genotypes.loc[records["line"]].iloc[:, :2].sum(axis=1).to_numpy()  # by kin
    options = {"id": "line", "traits": "y0", "fixed": "C(block)", "method": "reml"}
    result = mvgs.cross_validate(genotypes, records, scheme="cv1", folds=2, **options)
    table = records.merge(result.predictions, left_on="line", right_on="id")
    held = table["fold"] == "1"
    fit = mvgs.fit(genotypes, table.loc[~held, ["line", "block", "y0"]], **options)
    both = table[["y0"]].assign(gebv=fit.gebv.sel(line=table["line"].to_numpy())[:, 0].to_numpy())
    within = both - both.groupby(table["block"]).transform("mean")
    shares_a_block = table["block"].duplicated(keep=False)
    np.testing.assert_allclose(table["observed"], within["y0"].where(shares_a_block), atol=1e-5)
    expected = within["gebv"] + both["gebv"].mean()
    np.testing.assert_allclose(table["predicted"][held], expected[held], atol=1e-3)
    assert result.accuracy["accuracy"][0] == pytest.approx(
        table["predicted"].corr(table["observed"]), abs=1e-5
    )


def test_summaries_weigh_by_records_and_put_new_lines_first():
    rows = pd.DataFrame({"trait": "y", "n_tested": [10, 30, 60], "n_new": [3, 97, 2]})
    rows = rows.assign(accuracy_tested=[0.1, 0.5, 0.9], slope_tested=1.0)
    rows = rows.assign(accuracy_new=[-1, 0.3, np.nan], slope_new=[-9, 1, np.nan])
    rows = rows.assign(n=[13, 127, 62], accuracy=0.5, accuracy_univariate=0.4)
    told = _verdict("y", rows, {"compared_with": "one main effect", "individuals": "lines"})
    assert told.splitlines()[1:] == [
        "  new lines: accuracy 0.261, slope 0.70 (n = 100)",
        "  tested lines: accuracy 0.700, slope 1.00 (n = 100)",
        "  all records: accuracy 0.500, against 0.400 for one main effect (n = 202)",
    ]
