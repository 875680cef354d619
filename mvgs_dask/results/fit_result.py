"""The result of a fit: what every estimator gives, and all that later steps read."""

import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.results.migration import migrated
from mvgs_dask.results.registry import VARIABLES, check_dataset
from mvgs_dask.results.result_tables import genetic_correlation, tables_of
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.keywords import public

MODEL_NAME = "model.zarr"
_LAZY_NAMES = 100_000
_LAZY_BYTES = 1e6
_READ_WHEN_NEEDED = 20e6  # bytes of a variable that only the prediction of new lines uses


class PredictionKeywords(TypedDict, total=False):
    """Those of `open_genotypes`, and two that say how closely the markers must match."""

    min_overlap: float  # the least share of the model's markers; default 0.5
    same_alleles: bool  # trust unnamed alleles, though their frequencies look reversed
    memory: int | str | None
    threads: int | None
    missing: str | Sequence[str] | None
    markers_in: str | None
    coding: str | None
    ploidy: int | None
    field: str | None
    alleles: str | None
    sheet: str | None
    duplicates: str | None
    scratch: str | PathLike[str] | None
    pedigree: Any  # the candidates' parents, for a fit with a pedigree; read as for `fit`
    pedigree_columns: str | Sequence[str] | None
    unknown_parent: str | Sequence[str] | None


class Fit:
    """A fitted model, in the traits' units. A column is one trait in one environment.

    `dataset` holds every variable; the properties are the ones most often wanted.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset.set_coords([name for name in ("trait", "env") if name in dataset])

    @property
    def gebv(self) -> xr.DataArray:
        """Breeding values (line x column), as deviations from the mean of the genotyped lines."""
        return self.dataset["gebv"]

    @property
    def genetic_value(self) -> xr.DataArray:
        """All that a line carries (line x column): `gebv`, non-additive terms, the line effect."""
        return self.dataset.get("genetic_value", self.gebv)

    @property
    def heritability(self) -> xr.DataArray:
        """Of one record of weight 1, for each column."""
        return self.dataset["heritability"]

    @property
    def genetic_covariance(self) -> xr.DataArray:
        """Of the breeding values (column x column_2)."""
        return self.dataset["genetic_covariance"]

    @property
    def genetic_correlation(self) -> xr.DataArray:
        """NaN for a column without genetic variance."""
        covariance = self.genetic_covariance
        return (
            covariance.copy(data=genetic_correlation(self.dataset), deep=False)
            .rename("genetic_correlation")
            .drop_attrs(deep=False)
        )

    @property
    def marker_effects(self) -> xr.DataArray | None:
        """Effects per counted allele (marker x column); None without the additive kernel."""
        return self.dataset.get("marker_effects")

    @property
    def reliability(self) -> xr.DataArray | None:
        """Reliabilities of `gebv`; None if they were not computed."""
        return self.dataset.get("reliability")

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return dict(json.loads(self.dataset.attrs["summary"]))

    @property
    def converged(self) -> bool:
        """Whether the error left is within the tolerance."""
        return bool(self.summary["converged"])

    @property
    def table_names(self) -> list[str]:
        """The tables that this fit has, such as "gebv", "variances" and "residuals"."""
        return list(tables_of(self.dataset))

    @public
    def table(self, name: str) -> pd.DataFrame:
        """The rows and columns of the file NAME.csv of `mvgs fit`, whatever their number.

        >>> fit.table("variances").sort_values("h2")
        """
        tables, stem = tables_of(self.dataset), name.removesuffix(".csv")
        if stem not in tables:
            raise InputError(f"This fit has no table {name!r}, only {', '.join(tables)}.")
        pieces = (
            own.astype(dict.fromkeys(own.select_dtypes("category"), str)) for own in tables[stem]()
        )
        return pd.concat(pieces, ignore_index=True)

    @public
    def predict(self, candidates: Any, **options: Unpack[PredictionKeywords]) -> xr.DataArray:
        """Breeding values of new lines (line x column), centred on the training means.

        `candidates` is a store, a file or a DataFrame; markers are matched by name and allele.
        The result's attributes count the markers that were matched, and hold the warnings.

        >>> fit.predict("candidates.vcf.gz", memory="2GB").to_pandas()
        """
        from mvgs_dask.prediction.candidates import predict  # loads numba, which `select` spares

        values = predict(self.dataset, candidates, False, **options)
        return values["gebv"].assign_attrs(values.attrs)

    @public
    def predict_with_reliability(
        self, candidates: Any, **options: Unpack[PredictionKeywords]
    ) -> xr.Dataset:
        """As `predict`, with `genetic_value` and, if the fit has them, `reliability`."""
        from mvgs_dask.prediction.candidates import predict

        return predict(self.dataset, candidates, True, **options)

    @public
    def predict_crosses(
        self, parents: Any, crosses: Any = "all", **options: Unpack[PredictionKeywords]
    ) -> pd.DataFrame:
        """The crosses of a fit of hybrids: female, male, trait, env, gebv and genetic_value.

        `parents` are genotypes, as for `predict`, and may be new lines. `crosses` is a file or a
        DataFrame with the columns female and male, or "all" for each of the fit's females with
        each of its males. `gebv` sums the general abilities; `genetic_value` adds the specific one.

        >>> fit.predict_crosses("parents.vcf.gz").nlargest(10, "genetic_value")
        """
        from mvgs_dask.prediction.untested_crosses import CrossPredictions

        return CrossPredictions(self.dataset, parents, crosses, **options).table()

    @public
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store, which appears only when it is complete."""
        from mvgs_storage.stores.datasets import save_dataset

        save_dataset(self.dataset, path, kind="model", overwrite=overwrite)

    def __repr__(self) -> str:
        sizes = self.dataset.sizes
        terms = " + ".join(map(str, self.dataset["term"].to_numpy()))
        state = "converged" if self.converged else "NOT converged"
        return f"<Fit: {sizes['line']:,} lines x {sizes['column']:,} columns, {terms}, {state}>"


def load_fit(path: str | PathLike[str], *, lazy: bool = False) -> Fit:
    """The model in a store that `Fit.save` wrote, or in the folder that `mvgs fit` wrote.

    With `lazy`, large arrays and the names of very many lines stay on disk until they are used,
    so the store must stay where it is, and lines may have to be picked by position.
    """
    from mvgs_storage.stores.datasets import open_dataset

    location = str(path)
    if "://" in location:
        if not location.rstrip("/").endswith(".zarr"):
            location = f"{location.rstrip('/')}/{MODEL_NAME}"
    elif (Path(location) / MODEL_NAME).is_dir():
        location = str(Path(location) / MODEL_NAME)
    elif not Path(location).exists():
        raise InputError(f"{location} does not exist.")
    elif not (Path(location) / "zarr.json").is_file():
        raise InputError(
            f"{location} holds no model; give the folder that `mvgs fit` wrote, "
            f"or the {MODEL_NAME} in it."
        )
    dataset = open_dataset(
        location, kind="model", lazy=True, most_names=_LAZY_NAMES if lazy else np.inf
    )
    check_dataset(dataset, location)
    for name, variable in dataset.variables.items():
        small = variable.nbytes <= (_LAZY_BYTES if lazy else _READ_WHEN_NEEDED)
        if small or not (lazy or name not in VARIABLES or VARIABLES[str(name)].on_demand):
            variable.load()
    return Fit(migrated(dataset))
