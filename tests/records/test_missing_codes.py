"""A code for missing empties the cells that it is meant for, and no others."""

import numpy as np
import pandas as pd
import pytest

from mvgs_dask import InputError, import_phenotypes
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_storage.common.errors import Notes

N = np.arange(40)
HERD = pd.DataFrame(
    {
        "id": N,
        "site": N // 20,
        "sex": N % 2,
        "dose": 50 * (N % 3),
        "age": 300 + N,
        "row": N // 5,
        "col": N % 5,
        "lesions": N % 4,
        "weight": np.where(N % 10 == 3, 0, 30 + N / 8),
    }
)


def read(source, *missing, **options):
    notes = Notes(silent=True)
    options = {"id": "id", "traits": ("weight",), "missing": missing} | options
    return read_records(source, None, RecordOptions(**options), notes), notes


def test_zero_is_missing_in_the_traits_alone(tmp_path):
    HERD.to_csv(tmp_path / "herd.csv", index=False)
    options = {"env": ("site",), "fixed": "C(sex) + I(dose)", "spatial": "row,col"}
    records, notes = read(tmp_path / "herd.csv", "0", **options)
    weighed = HERD[HERD["weight"] > 0]
    assert records.lines[records.line].tolist() == weighed["id"].astype(str).tolist()
    assert records.values[:, 0].tolist() == weighed["weight"].tolist()
    assert records.envs.tolist() == records.fixed.factors["sex"].categories.tolist() == ["0", "1"]
    assert records.fixed.covariates["dose"].tolist() == weighed["dose"].tolist()
    assert not notes.warnings and any('--missing "sex=0"' in fact for fact in notes.facts)


def test_a_code_for_one_column(tmp_path):
    import_phenotypes(HERD, tmp_path / "herd.zarr", missing="Weight=0")
    traits = ("weight", "lesions")
    for source, codes in ((HERD, ["WEIGHT = 0"]), (tmp_path / "herd.zarr", [])):
        values = read(source, *codes, traits=traits)[0].values
        assert np.isnan(values).sum(axis=0).tolist() == [4, 0]
    assert read(HERD, "sex=0", fixed="C(sex)")[0].n_records == 20
    with pytest.raises(
        InputError, match=r"no column 'wieght' \(--missing\). Did you mean 'weight'"
    ):
        read(HERD, "wieght=0")


@pytest.mark.parametrize("code", [0, 999, -1, "lost"])
def test_a_code_that_cannot_be_a_value_counts_in_a_covariate_too(code):
    herd = HERD.assign(age=HERD["age"].astype(object).where(N != 8, code), weight=30 + N / 8)
    assert read(herd, str(code), fixed="age")[0].n_records == 39


def test_a_zero_that_may_be_either_is_doubted():
    herd = HERD.assign(age=np.where(N == 8, 0, 20 + 10 * N))
    records, notes = read(herd, "0", fixed="age")
    assert 0 in records.fixed.covariates["age"] and '--missing "age=0"' in notes.warnings[0]
    assert not read(herd, "weight=0", fixed="age")[1].warnings
