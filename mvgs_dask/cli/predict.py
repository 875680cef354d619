"""`mvgs predict`."""

from typing import Any

import click

from mvgs_dask.cli import flags, genotype_flags


@click.command("predict")
@click.argument("folder", metavar="DIR")
@click.argument("genotypes", nargs=-1, required=True)
@click.option("--out", required=True, metavar="FILE.csv", help="The breeding values.")
@click.option(
    "--crosses",
    metavar="FILE|all",
    help="For a fit of hybrids: a table of female and male, or each female with each male.",
)
@click.option(
    "--reliability/--no-reliability", default=True, help="Default: if the fit has reliabilities."
)
@click.option("--pedigree", metavar="FILE", help="The candidates' parents; GENOTYPES may be -.")
@flags.pedigree_file
@genotype_flags.candidates
@flags.threads
@flags.memory
@flags.overwrite
@flags.quiet
def command(
    folder: str,
    genotypes: tuple[str, ...],
    out: str,
    crosses: str | None,
    reliability: bool,
    overwrite: bool,
    **keywords: Any,
) -> None:
    """Predict new lines from their genotypes.

    Markers are matched by name and allele. For a fit with --kinship, give a kinship that holds
    the training lines and the new ones. For a fit of hybrids, give the parents and --crosses.
    """
    from mvgs_dask.prediction.candidates import predict
    from mvgs_dask.prediction.untested_crosses import CrossPredictions
    from mvgs_dask.results.fit_result import load_fit
    from mvgs_dask.results.result_tables import line_rows
    from mvgs_storage.common.errors import logger
    from mvgs_storage.files.atomic import staged_file
    from mvgs_storage.tables.csv_output import write_csv

    given = flags.given(keywords)
    with staged_file(out, overwrite=overwrite) as path:
        fit = load_fit(folder, lazy=True)
        if not fit.converged:
            logger.warning("The fit did not converge, so these predictions are provisional.")
        source = genotypes[0] if len(genotypes) == 1 else list(genotypes)
        if crosses is None:
            values = predict(fit.dataset, source, reliability, **given)
            rows, counted = line_rows(values), f"{values.sizes['line']:,} lines"
        else:
            wanted = CrossPredictions(fit.dataset, source, crosses, **given)
            rows, counted = wanted.frames(), f"{len(wanted):,} crosses"
        write_csv(path, rows)
    logger.info(f"Wrote {out}: {counted} x {fit.dataset.sizes['column']:,} columns.")
