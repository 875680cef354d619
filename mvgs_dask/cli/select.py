"""`mvgs select`."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mvgs_dask.cli import flags, genotype_flags

if TYPE_CHECKING:
    from mvgs_dask.results.fit_result import Fit

_READING = (
    *("min_overlap", "missing", "markers_in", "coding", "ploidy", "field", "alleles", "sheet"),
    *("duplicates", "same_alleles"),
)
_REPORTED = 1000  # lines

index_flags = flags.together(
    click.option(
        "--index",
        multiple=True,
        metavar="TRAIT=WEIGHT,...",
        help="Weights per unit of each trait; negative if lower is better. Default: first trait.",
    ),
    click.option("--standardise", is_flag=True, help="Weights are per genetic standard deviation."),
    click.option(
        "--environment",
        "environments",
        multiple=True,
        metavar="NAME[=WEIGHT]",
        help="A target environment. Repeatable. Default: all with records, weighted equally.",
    ),
)
value_flag = click.option(
    "--value",
    type=click.Choice(["breeding", "total"]),
    default="total",
    help="Rank on all that a line carries, or on what it passes on. Default: total.",
)


@click.command("select")
@click.argument("folder", metavar="DIR")
@click.option("--out", metavar="FILE.csv", help="Write all ranked lines, with every measure.")
@index_flags
@click.option("--by", metavar="COLUMN", help="Rank on this, such as stability or yield_class_pn.")
@click.option("--top", type=int, metavar="N", help="Keep the best N. Default: all.")
@click.option(
    "--require",
    multiple=True,
    metavar="LIMIT",
    help='A culling limit in the trait\'s units, such as "protein<13.5"; or on a column of the '
    'pedigree, such as "sex=F". Repeatable.',
)
@click.option(
    "--check",
    "checks",
    multiple=True,
    metavar="NAME",
    help="Also give each trait as a percentage of these lines' mean. Repeatable.",
)
@value_flag
@click.option("--report", metavar="FILE.html", help="Also write the report, with this ranking.")
@click.option("--factors", type=int, metavar="N", help="Factors behind classes and responsiveness.")
@click.option("--classes", metavar="FILE.csv", help="Also write each environment's class.")
@click.option("--candidates", metavar="GENOTYPES", help="Rank these lines, not the fit's own.")
@click.option("--untested", is_flag=True, help="Rank only the lines without records.")
@genotype_flags.candidates
@flags.threads
@flags.memory
@flags.overwrite
@flags.quiet
def command(
    folder: str,
    out: str | None,
    index: tuple[str, ...],
    classes: str | None,
    report: str | None,
    overwrite: bool,
    **keywords: Any,
) -> None:
    """Rank lines by performance, stability or an index over traits.

    The best are shown on the screen, with the gain to expect from them in each trait.
    """
    from mvgs_dask.breeding.selection.ordering import Ranking, Request
    from mvgs_dask.breeding.selection.ranking import environment_classes
    from mvgs_dask.breeding.selection.screen import on_a_screen
    from mvgs_dask.results.fit_result import load_fit
    from mvgs_storage.common.errors import logger
    from mvgs_storage.common.resources import require
    from mvgs_storage.files.atomic import staged_file
    from mvgs_storage.tables.csv_output import write_csv

    named = [path for path in (out, classes, report) if path is not None]
    if len({Path(path).resolve() for path in named}) < len(named):
        raise click.UsageError("--out, --classes and --report must name different files.")
    reading = flags.given({name: keywords.pop(name) for name in _READING})
    request = Request(",".join(index) if index else None, reading=reading, **keywords)
    with ExitStack() as stack:
        staged = {
            path: stack.enter_context(staged_file(path, overwrite=overwrite)) for path in named
        }
        fit = load_fit(folder, lazy=True)
        ranking = Ranking(fit, request)
        if out is not None:
            write_csv(staged[out], ranking.blocks())
        if classes is not None:
            table = environment_classes(
                fit, environments=request.environments, factors=request.factors
            )
            write_csv(staged[classes], table)
        if report is not None:
            from mvgs_dask.report.page import write_report

            table = ranking.table(_REPORTED)
            require(_report_bytes(fit), request.cap, "The report")
            write_report(
                load_fit(folder),
                staged[report],
                index=request.index,
                standardise=request.standardise,
                environments=request.environments,
                ranking=table,
            )
    if out is None or logger.isEnabledFor(logging.INFO):
        click.echo(on_a_screen(ranking))
    if named:
        logger.info(f"Wrote {', '.join(named)} ({len(ranking):,} ranked).")


def _report_bytes(fit: "Fit") -> int:
    dataset = fit.dataset
    by_line = sum(array.nbytes for array in dataset.data_vars.values() if "line" in array.dims)
    names, measures = 100, 2 * 8 * 10 * len(set(dataset["trait"].to_numpy()))  # for each line
    return by_line + dataset.sizes["line"] * (names + measures)
