"""A simulation as a folder of files, of any size in bounded memory."""

import tempfile
from collections.abc import Iterator
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.model.variances import PERMANENT
from mvgs_dask.options import RunOptions
from mvgs_dask.results.result_tables import line_rows, pair_rows
from mvgs_dask.simulate.covariances import TrueCovariances, draw_covariances
from mvgs_dask.simulate.genotypes import write_plink
from mvgs_dask.simulate.herd import Herd, HerdOptions
from mvgs_dask.simulate.population import Population
from mvgs_dask.simulate.trial_options import TrialOptions
from mvgs_dask.simulate.trials import Simulation
from mvgs_storage.common.errors import InputError, logger
from mvgs_storage.common.resources import parse_size, require
from mvgs_storage.files.atomic import staged_folder
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.tables.csv_output import write_csv

_POPULATION_KEYWORDS = ("n_lines", "n_markers", "n_families", "n_chromosomes", "inbred")
_DEFAULT_POPULATION: dict[str, Any] = {"n_lines": 500, "n_markers": 2000}
_HERD_ONLY = {"n_generations", "n_genotyped", "genotype_sires", "n_records", "n_groups"}
_OF_TRAITS = {"n_traits", "heritability", "trait_correlation", "residual_correlation"}
_VALUES_AT_ONCE = 1_000_000


def write_simulation(
    out: str | PathLike[str],
    genotypes: Any = None,
    *,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Write phenotypes.csv and truth/ into `out`, and genotypes.bed unless `genotypes` are given.

    The further keywords are those of `simulate_genotypes` and `TrialOptions`. With
    `n_generations` they are those of `HerdOptions`, and pedigree.csv is written too.
    """
    run = RunOptions(threads, None if memory is None else parse_size(memory), seed)
    if options.keys() & _HERD_ONLY:
        _write_herd(out, genotypes, run, overwrite, options)
        return
    population = {name: options.pop(name) for name in _POPULATION_KEYWORDS if name in options}
    trial_options = TrialOptions(**options)
    if genotypes is not None and population:
        raise InputError(
            "Lines, markers, families, chromosomes and inbreeding describe simulated genotypes; "
            "leave them out when genotypes are given."
        )
    with (
        staged_folder(out, overwrite=overwrite, kind="simulation") as folder,
        threadpool_limits(threads),
    ):
        source: Population | GenotypeStore
        if genotypes is None:
            source = Population(seed=seed, **_DEFAULT_POPULATION | population)
        else:
            from mvgs_storage.importing.genotype_import import open_genotypes

            source = open_genotypes(genotypes, memory=run.memory, threads=threads)
        write_files(source, Simulation(source, trial_options, seed, run.memory), folder)


def write_files(
    genotypes: Population | GenotypeStore, simulation: Simulation, folder: Path
) -> None:
    if isinstance(genotypes, Population):
        logger.info(f"Simulating {genotypes.n_lines:,} lines x {genotypes.n_markers:,} markers.")
        write_plink(genotypes, folder / "genotypes.bed")
    logger.info(f"Simulating {simulation.n_records:,} records.")
    truth, truth_folder = simulation.covariances, folder / "truth"
    _write_covariances(truth, truth_folder)
    # True values come column by column and are written line by line, so they wait on disk.
    with tempfile.TemporaryFile(dir=folder) as scratch:
        write_csv(folder / "phenotypes.csv", _records(simulation, scratch))
        labels = {"trait": truth.traits, "env": truth.envs}
        write_csv(truth_folder / "values.csv", _value_rows(scratch, genotypes.lines, labels))


def _write_herd(
    out: str | PathLike[str],
    genotypes: Any,
    run: RunOptions,
    overwrite: bool,
    given: dict[str, Any],
) -> None:
    if "n_generations" not in given:
        raise InputError("These options describe a herd, so they need --generations.")
    of_traits = {name: given.pop(name) for name in given.keys() & _OF_TRAITS}
    if genotypes is not None or given.keys() - {entry.name for entry in fields(HerdOptions)}:
        raise InputError(
            "--generations simulates a herd with genotypes of its own; leave out --genotypes and "
            "the options of families, environments and replicates."
        )
    options, random = HerdOptions(**given), np.random.default_rng([run.seed, 4])
    truth = draw_covariances(TrialOptions(n_envs=1, **of_traits), random)
    truth = replace(truth, envs=np.full(len(truth.traits), "", object))
    require(options.n_bytes(len(truth.traits)) + loading_bytes(), run.memory, "This simulation")
    with (
        staged_folder(out, overwrite=overwrite, kind="simulation") as folder,
        threadpool_limits(run.threads),
    ):
        logger.info(f"Simulating {options.n_lines:,} animals.")
        write_herd_files(Herd(options, truth, run.seed), truth, folder)


def write_herd_files(herd: Herd, truth: TrueCovariances, folder: Path) -> None:
    sires, dams = np.append(herd.names, "0")[herd.parents.T]
    pedigree = {"id": herd.names, "sire": sires, "dam": dams, "generation": herd.generation}
    pedigree["sex"] = pd.Categorical.from_codes(herd.is_male.astype(np.int8), ["F", "M"])
    write_csv(folder / "pedigree.csv", pd.DataFrame(pedigree))
    write_csv(folder / "phenotypes.csv", herd.records)
    _write_covariances(truth, folder / "truth", herd.permanent)
    if herd.is_repeated:
        rows = pd.concat(pair_rows(truth.traits, truth.envs, {"covariance": herd.permanent}))
        rows.insert(0, "term", PERMANENT.name)
        write_csv(folder / "truth" / "terms.csv", rows)
    coords = {"line": herd.names, "trait": ("column", truth.traits), "env": ("column", truth.envs)}
    values = xr.Dataset({"true_value": (("line", "column"), herd.values.astype("f4"))}, coords)
    write_csv(folder / "truth" / "values.csv", line_rows(values))
    if len(herd.lines):
        write_plink(herd, folder / "genotypes.bed")


def _write_covariances(
    truth: TrueCovariances, truth_folder: Path, permanent: np.ndarray | float = 0.0
) -> None:
    """`permanent` is the part of the residual covariance that an animal's records share."""
    truth_folder.mkdir()
    residual = truth.residual - permanent
    labels = {"trait": truth.traits, "env": truth.envs}
    variances = {"genetic": truth.genetic.diagonal(), "residual": residual.diagonal()}
    write_csv(
        truth_folder / "variances.csv",
        pd.DataFrame(labels | variances | {"h2": truth.heritability}),
    )
    # Every genetic variance is 1, so the covariances are the correlations.
    matrices = {"genetic": truth.genetic, "correlation": truth.genetic, "residual": residual}
    write_csv(truth_folder / "covariances.csv", pair_rows(truth.traits, truth.envs, matrices))


def _records(simulation: Simulation, scratch: IO[bytes]) -> Iterator[pd.DataFrame]:
    for environment in simulation.environments():
        for column, values in zip(environment.columns, environment.true_values.T, strict=True):
            scratch.seek(column * values.nbytes)
            scratch.write(values.tobytes())
        yield environment.records


def _value_rows(
    scratch: IO[bytes], lines: np.ndarray, labels: dict[str, np.ndarray]
) -> Iterator[pd.DataFrame]:
    n_columns = len(labels["trait"])
    coords = {name: ("column", values) for name, values in labels.items()}
    step = max(_VALUES_AT_ONCE // n_columns, 1)
    for start in range(0, len(lines), step):
        names = lines[start : start + step]
        values = np.empty((n_columns, len(names)), np.float32)
        for column, row in enumerate(values):
            scratch.seek((column * len(lines) + start) * row.itemsize)
            row[:] = np.frombuffer(scratch.read(row.nbytes), np.float32)
        variables = {"true_value": (("line", "column"), values.T)}
        yield from line_rows(xr.Dataset(variables, {"line": names, **coords}))
