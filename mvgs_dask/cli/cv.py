"""`mvgs cv`."""

from typing import TYPE_CHECKING, Any

import click

from mvgs_dask.cli import flags, genotype_flags, record_flags
from mvgs_dask.cli.main import NOT_CONVERGED

if TYPE_CHECKING:
    import pandas as pd


@click.command("cv")
@click.argument("genotypes")
@click.argument("phenotypes", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Folder for the results.")
@click.option(
    "--scheme",
    required=True,
    type=click.Choice(["cv1", "cv2", "cv0", "forward", "lr"], case_sensitive=False),
    help="Hold out lines (cv1), lines in some environments (cv2), environments (cv0), or each "
    "year with those after it (forward); or compare values without and with the last year (lr).",
)
@click.option("--folds", type=int, metavar="N", help="For cv1 and cv2. Default: 5.")
@click.option("--leave-out", metavar="COL", help="For cv0: leave out groups, such as sites.")
@click.option("--time", metavar="COL", help="For forward and lr: the year, season or cycle.")
@click.option("--group", metavar="COL", help="For cv1: hold out whole families or trials.")
@click.option("--within", metavar="COL", help="Also give accuracy within these. Default: --group.")
@record_flags.records
@flags.model
@genotype_flags.genotype_file
@genotype_flags.duplicates
@flags.run
def command(
    genotypes: str,
    phenotypes: tuple[str, ...],
    out: str,
    overwrite: bool,
    resume: bool,
    workers: int | None,
    scheduler: str | None,
    **keywords: Any,
) -> int:
    """Measure how well held-out records are predicted, beside the univariate model."""
    from mvgs_dask.cluster.tasks import connect
    from mvgs_dask.report.page import write_report
    from mvgs_dask.workflow.result_folder import ResultFolder
    from mvgs_dask.workflow.settings import Settings
    from mvgs_dask.workflow.summary import so_far
    from mvgs_dask.workflow.validation.cross_validation import ValidationJob
    from mvgs_dask.workflow.validation.schemes import Scheme
    from mvgs_storage.common.errors import logger
    from mvgs_storage.tables.csv_output import write_csv

    options = ("scheme", "folds", "leave_out", "time", "group", "within")
    scheme = Scheme(*(keywords.pop(name) for name in options))
    Settings.of(keywords)  # a wrong option is refused before workers start
    folder = ResultFolder(out, "cv", overwrite, resume)
    with folder.claimed():
        with connect(workers, scheduler, keywords["threads"]) as client:
            settings = Settings.of(keywords | {"client": client, "scratch": folder.scratch})
            job = ValidationJob(genotypes, phenotypes, settings, scheme)
            if not folder.begin(job.identity):
                return 0
            result = job.run(folder.checkpoint)
        summary, accuracy = dict(result.summary), result.accuracy
        with folder.writing(summary) as staged:
            write_csv(staged / "accuracy.csv", accuracy)
            write_csv(staged / "predictions.csv", result.predictions)
            write_report(None, staged / "report.html", accuracy, summary=summary)
            summary |= so_far(job.notes, job.started)
    logger.info(summary["question"])
    for trait, rows in accuracy.groupby("trait", sort=False):
        logger.info(_verdict(str(trait), rows, summary))
    logger.info(f"Wrote {out}.")
    return 0 if summary["converged"] else NOT_CONVERGED


def _verdict(trait: str, rows: "pd.DataFrame", summary: dict[str, Any]) -> str:
    """A trait's figures from its rows of accuracy.csv, each with the records behind it."""
    from mvgs_dask.workflow.validation.summaries import against_simpler, by_kind, weighted_mean

    if "bias_se" in rows:
        return f"{trait}:\n" + rows.drop(columns="trait").to_string(
            index=False, float_format="{:.3g}".format
        )
    lines = [
        f"{kind.held_out}: accuracy {kind.accuracy:.3f}, slope {kind.slope:.2f} (n = {kind.n:,})"
        for kind in by_kind(rows).itertuples()
    ]
    ours, simpler = against_simpler(rows)
    if ours.n:
        lines.append(
            f"all records: accuracy {ours.value:.3f}, against {simpler.value:.3f} for "
            f"{summary['compared_with']} (n = {ours.n:,})"
        )
    further = {
        "accuracy_pedigree": ("all records, by the pedigree alone: {:.3f}", "n"),
        "accuracy_genotyped": ("the genotyped: {:.3f}", "n_genotyped"),
        "accuracy_genotyped_pedigree": ("  by the pedigree alone: {:.3f}", "n_genotyped"),
        "accuracy_genotyped_markers": ("  by the markers alone: {:.3f}", "n_genotyped"),
        "accuracy_within": ("within groups: {:.3f}", "n"),
        "bias": (
            f"bias of new {summary['individuals']}, positive if overrated: {{:+.3g}}",
            "n_new",
        ),
    }
    for figure, (words, count) in further.items():
        if (mean := weighted_mean(rows, figure, count)).n:
            lines.append(f"{words.format(mean.value)} (n = {mean.n:,})")
    if not lines:
        return f"{trait}: no accuracy, since too few records are predicted, or all alike."
    return "\n  ".join([f"{trait}:", *lines])
