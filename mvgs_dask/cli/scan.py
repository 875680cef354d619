"""`mvgs scan`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from mvgs_dask.cli import flags, genotype_flags
from mvgs_dask.cli.select import index_flags


@click.command("scan")
@click.argument("folder", metavar="DIR")
@click.argument("genotypes")
@click.option("--out", required=True, metavar="FILE.csv", help="Each marker's effect and test.")
@index_flags
@click.option("--plot", metavar="FILE.svg", help="Draw a Manhattan and a quantile plot.")
@genotype_flags.reading
@genotype_flags.duplicates
@flags.threads
@flags.memory
@flags.overwrite
@flags.quiet
def command(
    folder: str,
    genotypes: str,
    out: str,
    index: tuple[str, ...],
    plot: str | None,
    overwrite: bool,
    **keywords: Any,
) -> None:
    """Test every marker for a large gene, under a fitted model."""
    from mvgs_dask.breeding.scanning.scan import scan
    from mvgs_dask.report.scan_plot import manhattan
    from mvgs_storage.common.errors import logger
    from mvgs_storage.files.atomic import staged_file
    from mvgs_storage.tables.csv_output import write_csv

    if plot and (not plot.lower().endswith(".svg") or Path(plot).resolve() == Path(out).resolve()):
        raise click.UsageError("--plot must name an .svg file of its own.")
    with ExitStack() as stack:
        table_path = stack.enter_context(staged_file(out, overwrite=overwrite))
        plot_path = plot and stack.enter_context(staged_file(plot, overwrite=overwrite))
        tests = scan(folder, genotypes, ",".join(index) if index else None, **keywords)
        write_csv(table_path, tests)
        if plot_path:
            plot_path.write_text(manhattan(tests).svg, encoding="utf-8")
    for trait, own in tests.dropna(subset="z").groupby("trait", sort=False):
        best, passing = own.loc[own["z"].abs().idxmax()], (own["p"] < 0.05 / len(own)).sum()
        logger.info(
            f"{trait}: {passing:,} of {len(own):,} markers pass Bonferroni's limit. The best is "
            f"{best['marker']!r}, with an effect of {best['effect']:.3g} and p = {best['p']:.2g}."
        )
    logger.info(f"Wrote {out}.")
