"""`mvgs fit`."""

import gc
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mvgs_dask.cli import flags, genotype_flags, record_flags
from mvgs_dask.cli.main import NOT_CONVERGED

if TYPE_CHECKING:
    from mvgs_dask.results.fit_result import Fit

_SHOWN_COLUMNS = 12
_SHOWN = "trait", "env", "n_records", "h2", "h2_se", "h2_broad", "h2_entry_mean"


@click.command("fit")
@click.argument("genotypes")
@click.argument("phenotypes", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Folder for the results.")
@record_flags.records
@flags.model
@flags.reliability
@click.option("--warm-start", metavar="DIR", help="Start from this earlier fit.")
@genotype_flags.genotype_file
@genotype_flags.duplicates
@flags.run
def command(genotypes: str, phenotypes: tuple[str, ...], out: str, **keywords: Any) -> int:
    """Estimate heritabilities, genetic correlations and breeding values.

    GENOTYPES is a store or a file, and PHENOTYPES one or more tables of trial records.
    """
    import_module("mvgs_dask.workflow.fitting")
    gc.freeze()  # or each full collection would go through all of the libraries' objects
    try:
        return 0 if fit_to_folder(genotypes, phenotypes, out, **keywords) else NOT_CONVERGED
    finally:
        gc.unfreeze()


def fit_to_folder(
    genotypes: Any,
    phenotypes: Any,
    out: str | Path,
    *,
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **keywords: Any,
) -> bool:
    """Whether the fit converged."""
    from mvgs_dask.cluster.tasks import connect
    from mvgs_dask.workflow.fitting import Job
    from mvgs_dask.workflow.result_folder import ResultFolder
    from mvgs_dask.workflow.settings import Settings
    from mvgs_storage.common.errors import logger

    Settings.of(keywords)  # a wrong option is refused before workers start
    folder = ResultFolder(out, "fit", overwrite, resume)
    with folder.claimed():
        with connect(workers, scheduler, keywords.get("threads")) as client:
            settings = Settings.of(keywords | {"client": client, "scratch": folder.scratch})
            job = Job(genotypes, phenotypes, settings)
            if not folder.begin(job.identity):
                return True
            fit = job.run(folder.checkpoint)
        summary = fit.summary
        with folder.writing(summary) as staged, job.problem.within_threads():
            summary |= write_results(fit, staged, job)
    logger.info(f"{overview(fit, summary)}\nWrote {out}; open {Path(out, 'report.html')}.")
    return fit.converged


def write_results(fit: "Fit", folder: Path, job: Any) -> dict[str, Any]:
    """Returns the keys of the summary that writing has changed."""
    from mvgs_dask.report.page import write_report
    from mvgs_dask.results.fit_result import MODEL_NAME
    from mvgs_dask.results.result_tables import write_tables
    from mvgs_dask.workflow.summary import so_far, to_json

    write_tables(fit.dataset, folder, job.notes)
    fit.dataset.attrs["summary"] = to_json(fit.summary | so_far(job.notes, job.started))
    write_report(fit, folder / "report.html")
    fit.save(folder / MODEL_NAME)
    return so_far(job.notes, job.started)


def overview(fit: "Fit", summary: dict[str, Any]) -> str:
    import numpy as np

    from mvgs_dask.results.result_tables import variance_table

    steps = "iterations" if summary["method"] == "reml" else "sweeps"
    lines = [
        "",
        f"{'Converged' if fit.converged else 'NOT converged'} after {summary['sweeps']} {steps}: "
        f"{summary['seconds']:.1f} s, {summary['peak_memory_bytes'] / 1e6:,.0f} MB at the peak.",
        f"{summary['method'].upper()}, route {summary['route']}; "
        f"covariance {summary['covariance']}.",
    ]
    table = variance_table(fit.dataset).query("n_records > 0")
    shown = table[[name for name in _SHOWN if name in table]]
    shown = shown.drop(columns=["env"] * (not any(table["env"])))
    if "genetic_value" not in fit.dataset:
        shown = shown.drop(columns="h2_broad")
    if len(table) <= _SHOWN_COLUMNS:
        shown = shown.rename(columns={"h2_entry_mean": "mean_reliability"})
        lines.append(shown.to_string(index=False, float_format="{:.2f}".format))
    else:
        lines.append(_spread(f"Heritabilities of {len(table)} columns", table["h2"]))
        if "h2_broad" in shown:
            lines.append(_spread("In the broad sense", table["h2_broad"]))
    if len(table) > 1 and summary["covariance"] != "diag":
        correlation = fit.genetic_correlation.to_numpy()[np.triu_indices(len(table), 1)]
        lines.append(_spread("Genetic correlations", np.nan_to_num(correlation)))
    return "\n".join(lines)


def _spread(what: str, values: Any) -> str:
    import numpy as np

    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return f"{what}: {low:.2f} to {high:.2f}, median {middle:.2f}."
