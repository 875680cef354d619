"""The tables of a fit, written a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.prediction.probabilities import categories_of, probabilities
from mvgs_dask.results.residual_table import residual_rows
from mvgs_storage.common.errors import Notes, logger
from mvgs_storage.tables.csv_output import write_csv

MOST_GEBV_ROWS = 10_000_000
MOST_MARKER_ROWS = 2_000_000
_ROWS_AT_ONCE = 60_000
_PER_LINE = ("gebv", "n_records", "reliability", "reliability_se")
_PER_MARKER = ("marker", "chromosome", "position", "counted_allele", "other_allele")
_VARIANCE_ERRORS = {
    "genetic_se": "genetic_se",
    "residual_se": "residual_se",
    "h2_se": "heritability_se",
}
_COVARIANCE_ERRORS = {
    "genetic_se": "genetic_covariance_se",
    "correlation_se": "correlation_se",
    "residual_se": "residual_covariance_se",
}


def tables_of(dataset: xr.Dataset) -> dict[str, Callable[[], Iterable[pd.DataFrame]]]:
    """What makes the pieces of each table that the fit has, by the stem of its file's name."""
    tables: dict[str, Callable[[], Iterable[pd.DataFrame]]] = {
        "gebv": lambda: _gebv_rows(dataset),
        "variances": lambda: [variance_table(dataset)],
        "covariances": lambda: _covariance_rows(dataset),
        "fixed_effects": lambda: [_fixed_effect_table(dataset)],
    }
    if dataset.sizes["term"] > 1:
        tables["terms"] = lambda: _term_rows(dataset)
    if "marker_effects" in dataset:
        tables["marker_effects"] = lambda: _marker_rows(dataset)
    if "solution_effect" in dataset:
        tables["random_effects"] = lambda: [_random_effect_table(dataset)]
    if "curve_coefficient" in dataset:
        tables["curves"] = lambda: _curve_rows(dataset)
    if "category" in dataset and np.isfinite(dataset["liability_offset"]).any():
        tables["probabilities"] = lambda: _probability_rows(dataset)
    if "gca" in dataset:
        tables["combining_abilities"] = lambda: ability_rows(dataset)
    for name, table in pedigree_tables(dataset):
        tables[name.removesuffix(".csv")] = partial(list, [table])
    if "record_row" in dataset:
        tables["residuals"] = lambda: [residual_rows(dataset)]
    return tables


def write_tables(dataset: xr.Dataset, folder: Path, notes: Notes) -> None:
    """Write each of `tables_of` as CSV, unless it is too long to be of use as one."""
    tables = tables_of(dataset)
    if (size := dataset["gebv"].size) > MOST_GEBV_ROWS:
        del tables["gebv"]
        notes.warn(
            f"gebv.csv is not written: it would have {size:,} rows, and the limit is "
            f"{MOST_GEBV_ROWS:,}. The breeding values are in the model, and `mvgs select` ranks "
            "the lines."
        )
    if "marker_effects" in tables and (size := dataset["marker_effects"].size) > MOST_MARKER_ROWS:
        del tables["marker_effects"]
        logger.info(f"The {size:,} marker effects are in the model only: too many for a table.")
    for name, pieces in tables.items():
        write_csv(Path(folder, f"{name}.csv"), pieces())


def genetic_correlation(dataset: xr.Dataset) -> np.ndarray:
    """K x K; NaN for a column without genetic variance."""
    values = dataset["genetic_covariance"].to_numpy()
    deviations = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), np.nan))
    correlation = np.clip(values / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(correlation, deviations / deviations)
    return correlation


def _gebv_rows(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    values = dataset[[name for name in _PER_LINE if name in dataset]]
    return line_rows(values.assign(genetic_value=dataset.get("genetic_value", dataset["gebv"])))


def _marker_rows(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    traits, envs = (pd.Categorical(dataset[name].to_numpy()) for name in ("trait", "env"))
    fields = {name: dataset[name].to_numpy() for name in _PER_MARKER}
    for piece in row_tiles(dataset.sizes["marker"], len(traits), _ROWS_AT_ONCE):
        effects = dataset["marker_effects"].variable[piece].to_numpy()
        described = {name: _repeated(own[piece], len(traits)) for name, own in fields.items()}
        labels = {"trait": _tiled(traits, len(effects)), "env": _tiled(envs, len(effects))}
        numbers = {"effect": effects.astype(np.float32).ravel()}
        yield pd.DataFrame(described | labels | numbers, copy=False)


def line_rows(values: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Line x column variables as a long table: id, trait, env and one column for each."""
    lines = values["line"].to_numpy()
    traits, envs = (pd.Categorical(values[name].to_numpy()) for name in ("trait", "env"))
    step = max(_ROWS_AT_ONCE // len(traits), 1)
    for start in range(0, len(lines), step):
        piece = slice(start, start + step)
        names = lines[piece]
        labels = {"trait": _tiled(traits, len(names)), "env": _tiled(envs, len(names))}
        numbers = {name: array.variable[piece].to_numpy().ravel() for name, array in values.items()}
        yield pd.DataFrame({"id": _repeated(names, len(traits))} | labels | numbers, copy=False)


def _repeated(values: np.ndarray, count: int) -> np.ndarray | pd.Categorical:
    """Texts become categories as they come: sorting them, or changing their type, is slow."""
    if values.dtype.kind not in "OUT":
        return values.repeat(count)
    codes, texts = pd.factorize(values.astype(object, copy=False))
    dtype = pd.CategoricalDtype(pd.Index(texts, dtype=object))
    return pd.Categorical.from_codes(codes.astype(np.int32).repeat(count), dtype=dtype)


def _tiled(labels: pd.Categorical, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.tile(labels.codes, count), dtype=labels.dtype)


def ability_rows(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    """id, side, trait, env and gca: the females of a fit of hybrids, then its males."""
    for position, side in enumerate(("female", "male")):
        used = np.unique(dataset["hybrid_parents"][position])
        own = dataset[["gca"]].isel(side=position, parent=used).rename(parent="line")
        for rows in line_rows(own):
            rows.insert(1, "side", side)
            yield rows


def pair_rows(
    traits: np.ndarray, envs: np.ndarray, matrices: Mapping[str, np.ndarray]
) -> Iterator[pd.DataFrame]:
    """Symmetric K x K matrices as a long table with each pair of columns once."""
    size = len(traits)
    labels = {"trait": pd.Categorical(traits), "env": pd.Categorical(envs)}
    step = max(_ROWS_AT_ONCE // size, 1)
    for start in range(0, size, step):
        first, second = np.triu_indices(min(step, size - start), start, size)
        first += start
        yield pd.DataFrame(
            {f"{name}_1": values[first] for name, values in labels.items()}
            | {f"{name}_2": values[second] for name, values in labels.items()}
            | {name: matrix[first, second] for name, matrix in matrices.items()}
        )


def variance_table(dataset: xr.Dataset) -> pd.DataFrame:
    """One row per column. `other` sums the terms outside the breeding value, if any."""
    table = {
        "trait": dataset["trait"].to_numpy(),
        "env": dataset["env"].to_numpy(),
        "n_records": dataset["n_records"].to_numpy().sum(axis=0, dtype=np.int64),
        "mean": dataset["mean"].to_numpy(),
        "genetic": dataset["genetic_covariance"].to_numpy().diagonal(),
        "residual": dataset["residual_covariance"].to_numpy().diagonal(),
        "h2": dataset["heritability"].to_numpy(),
    }
    errors = _present(dataset, _VARIANCE_ERRORS)
    # Those that come unasked go last, so that no other column moves.
    if errors and dataset["heritability_se"].attrs.get("method") != "information":
        table |= errors
    other = ~np.isin(dataset["term_kind"], ("genetic", "genes"))
    if other.any():
        variances = dataset["term_covariance"].to_numpy().diagonal(axis1=1, axis2=2)
        table["other"] = variances[other].sum(axis=0)
    if "reliability" in dataset:
        table["h2_entry_mean"] = _entry_mean_heritability(dataset)
    return pd.DataFrame(table | _present(dataset, {"h2_broad": "broad_heritability"}) | errors)


def _entry_mean_heritability(dataset: xr.Dataset) -> np.ndarray:
    """The mean reliability of the lines with records in each column; NaN if there are none.

    Reliabilities are of deviations from the mean of all lines. So for unrelated lines that are all
    tested this is Cullis's 1 - (mean error variance of a difference) / (2 genetic variance).
    """
    tested = dataset["n_records"].to_numpy() > 0
    sums = dataset["reliability"].to_numpy().sum(axis=0, dtype=np.float64, where=tested)
    return sums / np.where(tested.any(axis=0), tested.sum(axis=0), np.nan)


def _part_rows(dataset: xr.Dataset, matrices: dict[str, np.ndarray]) -> pd.DataFrame:
    """A curve's covariances are between its coefficients, the others between the columns."""
    traits, envs = (dataset[name].to_numpy() for name in ("part_trait", "part_env"))
    return pd.concat(pair_rows(traits, envs, matrices)).dropna(subset=list(matrices), how="all")


def _random_effect_table(dataset: xr.Dataset) -> pd.DataFrame:
    def named(name: str, *names: str) -> pd.Categorical:
        codes, texts = pd.factorize(np.concatenate([dataset[own].to_numpy() for own in names]))
        at = codes[dataset[f"solution_{name}"].to_numpy()]
        return pd.Categorical.from_codes(at, pd.Index(texts, dtype=object))

    return pd.DataFrame(
        {
            "term": named("term", "term"),
            "level": named("level", "line", "level_name"),
            "trait": named("part", "part_trait"),
            "env": named("part", "part_env"),
            "effect": dataset["solution_effect"].to_numpy(),
        }
    )


def _curve_rows(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    lines, (_, n_traits, width) = dataset["line"].to_numpy(), dataset["curve_coefficient"].shape
    traits = pd.Categorical(dataset["curve_trait"].to_numpy().repeat(width))
    for piece in row_tiles(len(lines), len(traits), _ROWS_AT_ONCE):
        values = dataset["curve_coefficient"].variable[piece].to_numpy()
        labels = {"id": _repeated(lines[piece], len(traits)), "trait": _tiled(traits, len(values))}
        orders = np.tile(np.arange(width), n_traits * len(values))
        yield pd.DataFrame(labels | {"order": orders, "coefficient": values.ravel()})


def _probability_rows(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    lines, values = dataset["line"].to_numpy(), dataset.get("genetic_value", dataset["gebv"])
    for column in range(dataset.sizes["column"]):
        names = pd.Categorical(categories_of(dataset, column))
        labels = {name: dataset[name].item(column) for name in ("trait", "env")}
        for piece in row_tiles(len(lines) * bool(len(names)), len(names), _ROWS_AT_ONCE):
            chances = probabilities(dataset, column, values.variable[piece, column].to_numpy())
            own = {
                "category": _tiled(names, len(chances)),
                "probability": chances.astype("f4").ravel(),
            }
            yield pd.DataFrame({"id": _repeated(lines[piece], len(names))} | labels | own)


def _covariance_rows(dataset: xr.Dataset) -> Iterable[pd.DataFrame]:
    if "part_covariance" in dataset:
        genetic, *_, residual = dataset["part_covariance"].to_numpy()
        deviations = np.sqrt(np.where(genetic.diagonal() > 0, genetic.diagonal(), np.nan))
        correlation = genetic / np.outer(deviations, deviations)
        own = {"genetic": genetic, "correlation": correlation, "residual": residual}
        return [_part_rows(dataset, own)]
    matrices = {
        "genetic": dataset["genetic_covariance"].to_numpy(),
        "correlation": genetic_correlation(dataset),
        "residual": dataset["residual_covariance"].to_numpy(),
        **_present(dataset, _COVARIANCE_ERRORS),
    }
    return pair_rows(dataset["trait"].to_numpy(), dataset["env"].to_numpy(), matrices)


def _term_rows(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    traits, envs = dataset["trait"].to_numpy(), dataset["env"].to_numpy()
    for number, term in enumerate(dataset["term"].to_numpy()):
        pieces: Iterable[pd.DataFrame]
        if "part_covariance" in dataset:
            pieces = [
                _part_rows(dataset, {"covariance": dataset["part_covariance"][number].values})
            ]
        else:
            pieces = pair_rows(
                traits, envs, {"covariance": dataset["term_covariance"][number].values}
            )
        for rows in pieces:
            rows.insert(0, "term", str(term))
            yield rows


def _fixed_effect_table(dataset: xr.Dataset) -> pd.DataFrame:
    """The effects are in the order of the design's columns, each of which has some."""
    columns = pd.factorize(dataset["effect_column"].to_numpy())[0]
    return pd.DataFrame(
        {
            "trait": dataset["part_trait"].to_numpy()[columns],
            "env": dataset["part_env"].to_numpy()[columns],
            "effect": dataset["effect_name"].to_numpy(),
            "estimate": dataset["fixed_effect"].to_numpy(),
        }
    )


def _present(dataset: xr.Dataset, names: Mapping[str, str]) -> dict[str, np.ndarray]:
    return {head: dataset[name].to_numpy() for head, name in names.items() if name in dataset}


def trend_table(dataset: xr.Dataset) -> pd.DataFrame:
    """The mean breeding value and inbreeding of each cohort, for each column."""
    cohort = dataset["cohort"].to_numpy()
    known = np.flatnonzero(np.isfinite(cohort))
    cohorts, codes, counts = np.unique(cohort[known], return_inverse=True, return_counts=True)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, values[known]) / counts

    gebv, inbreeding = dataset["gebv"].to_numpy(), means(dataset["inbreeding"].to_numpy())
    columns = zip(dataset["trait"].to_numpy(), dataset["env"].to_numpy(), gebv.T, strict=True)
    shared = {"cohort": cohorts.astype(int), "n_individuals": counts, "inbreeding": inbreeding}
    tables = [
        pd.DataFrame({"trait": trait, "env": env, **shared, "gebv": means(values)})
        for trait, env, values in columns
    ]
    return pd.concat(tables, ignore_index=True)


def pedigree_tables(dataset: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """File names and their tables; none for a fit without a pedigree."""
    if "cohort" not in dataset:
        return
    names = dataset["line"].to_numpy()
    yield "trend.csv", trend_table(dataset)
    yield "inbreeding.csv", pd.DataFrame({"id": names, "inbreeding": dataset["inbreeding"].data})
    if "conflict" in dataset.sizes:
        table = {
            "id": names[dataset["conflict_progeny"].to_numpy()],
            "parent": names[dataset["conflict_parent"].to_numpy()],
            "opposed": dataset["conflict_opposed"].to_numpy(),
            "compared": dataset["conflict_compared"].to_numpy(),
        }
        yield "parent_conflicts.csv", pd.DataFrame(table)
