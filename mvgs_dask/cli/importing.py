"""`mvgs import`."""

from typing import Any

import click

from mvgs_dask.cli import flags, genotype_flags


@click.command("import")
@click.argument("sources", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="STORE.zarr", help="A folder or URL.")
@click.option("--append", is_flag=True, help="Add the files' lines to the store at --out.")
@click.option(
    "--min-maf",
    type=float,
    default=0,
    metavar="X",
    help="Leave out markers with a lower minor allele frequency.",
)
@click.option(
    "--max-missing",
    type=float,
    default=1,
    metavar="X",
    help="Leave out markers with a larger share of missing calls.",
)
@genotype_flags.reading
@genotype_flags.duplicates
@genotype_flags.same_alleles
@click.option(
    "--min-overlap",
    type=click.FloatRange(0, 1),
    metavar="X",
    help="With --append: least share of the store's markers to find. Default: 0.9.",
)
@click.option("--phenotypes", is_flag=True, help="The file is a table of trial records.")
@click.option("--scratch", metavar="DIR", help="For temporary files. Default: beside the store.")
@flags.threads
@flags.memory
@flags.cluster
@flags.overwrite
@flags.quiet
def command(
    sources: tuple[str, ...],
    out: str,
    phenotypes: bool,
    workers: int | None,
    scheduler: str | None,
    **keywords: Any,
) -> None:
    """Write genotype files to a store, which later commands open at once.

    Several files hold different markers of the same lines, such as one per chromosome.
    """
    from mvgs_dask.cluster.tasks import connect
    from mvgs_storage.common.errors import InputError, logger
    from mvgs_storage.common.resources import parse_size
    from mvgs_storage.importing.describing import looks_like_records
    from mvgs_storage.importing.genotype_import import import_genotypes

    memory = None if keywords["memory"] is None else parse_size(keywords["memory"])
    if phenotypes:
        _import_phenotypes(sources, out, memory, keywords)
        return
    with connect(workers, scheduler, keywords["threads"]) as client:
        try:
            store = import_genotypes(sources, out, client=client, **keywords)
        except InputError as error:
            if sources[0] in str(error) and looks_like_records(sources[0], keywords["sheet"]):
                raise InputError(f"{error} If it holds trial records, give --phenotypes.") from None
            raise
    source = store.sources[-1]
    logger.info(
        f"Wrote {out}: {store.n_lines:,} lines x {store.n_markers:,} markers "
        f"({source['format']}; {store.full_coding})."
    )


def _import_phenotypes(
    sources: tuple[str, ...], out: str, memory: int | None, keywords: dict[str, Any]
) -> None:
    from mvgs_storage.common.errors import logger
    from mvgs_storage.stores.phenotype_store import import_phenotypes

    if len(sources) > 1:
        raise click.UsageError("--phenotypes takes one table.")
    unused = ["append", "min_maf", "missing", "markers_in", "coding", "ploidy", "field"]
    unused += ("alleles", "duplicates", "same_alleles", "min_overlap")
    given = [name for name in unused if keywords[name]]
    if given or keywords["max_missing"] != 1:
        flag = "--" + (given or ["max_missing"])[0].replace("_", "-")
        later = " The store keeps cells as written: give it to `mvgs fit`." * (flag == "--missing")
        raise click.UsageError(f"{flag} does not go with --phenotypes.{later}")
    import_phenotypes(
        sources[0], out, sheet=keywords["sheet"], memory=memory, overwrite=keywords["overwrite"]
    )
    logger.info(f"Wrote {out}.")
