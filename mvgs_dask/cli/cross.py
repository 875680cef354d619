"""`mvgs cross`."""

from contextlib import ExitStack
from typing import Any

import click

from mvgs_dask.cli import flags, genotype_flags
from mvgs_dask.cli.select import index_flags

_MOST_ALTERNATIVES = 8


@click.command("cross")
@click.argument("folder", metavar="DIR")
@click.argument("genotypes", nargs=-1, required=True)
@click.option("--out", required=True, metavar="FILE.csv", help="The crosses, best first.")
@index_flags
@click.option(
    "--map",
    metavar="FILE",
    help="A genetic map: marker, chromosome, cM; or a .map or .bim. Default: from the genotypes.",
)
@click.option(
    "--progeny",
    type=click.Choice(["dh", "f1"], case_sensitive=False),
    help="Doubled haploids, or the offspring themselves. Default: dh, or f1 for outbred parents.",
)
@click.option(
    "--parents",
    metavar="FILE",
    help="The lines to consider, such as select's table; it may have a column sex.",
)
@click.option("--females", metavar="FILE", help="Plan one mating for each of these, among --males.")
@click.option("--males", metavar="FILE", help="The mates to choose from, for --females.")
@click.option("--crosses", metavar="FILE", help="Only these pairs: parent_1, parent_2.")
@click.option(
    "--require",
    multiple=True,
    metavar="LIMIT",
    help='On a cross, such as "protein<13.5" or "yield_sd>0.2"; or on a column of the parents\' '
    "pedigree. Repeatable.",
)
@click.option("--max-uses", type=int, metavar="N", help="The most crosses of one parent.")
@click.option("--max-inbreeding", type=float, metavar="X", help="Of each pair's offspring.")
@click.option("--number", type=int, metavar="N", help="Choose N crosses. Default: rank all pairs.")
@click.option(
    "--max-coancestry",
    type=float,
    metavar="X",
    help="Of the chosen set; about 1/n for n unrelated inbred parents. Sets --number to 20 if "
    "that is not given.",
)
@click.option(
    "--selected",
    type=float,
    default=0.1,
    metavar="SHARE",
    help="Of each cross's progeny. Default: 0.1.",
)
@click.option("--plot", metavar="FILE.svg", help="Draw gain against diversity for --number N.")
@genotype_flags.candidates
@flags.threads
@flags.memory
@flags.overwrite
@flags.quiet
def command(
    folder: str,
    genotypes: tuple[str, ...],
    out: str,
    index: tuple[str, ...],
    plot: str | None,
    overwrite: bool,
    **keywords: Any,
) -> None:
    """Rank pairs of parents by usefulness, and choose crosses or plan matings.

    For GENOTYPES, give - to use the fit's pedigree alone.
    """
    from pathlib import Path

    from mvgs_dask.breeding.crossing.usefulness import cross
    from mvgs_dask.report.diversity_plot import diversity
    from mvgs_storage.common.errors import logger
    from mvgs_storage.files.atomic import staged_file
    from mvgs_storage.tables.csv_output import write_csv

    if plot is not None:
        if keywords["number"] is None and keywords["max_coancestry"] is None:
            raise click.UsageError("--plot compares sets of crosses, so it needs --number.")
        if not plot.lower().endswith(".svg") or Path(plot).resolve() == Path(out).resolve():
            raise click.UsageError("--plot must name an .svg file of its own.")
    with ExitStack() as stack:
        table_path = stack.enter_context(staged_file(out, overwrite=overwrite))
        plot_path = plot and stack.enter_context(staged_file(plot, overwrite=overwrite))
        source = genotypes[0] if len(genotypes) == 1 else list(genotypes)
        crosses = cross(
            folder,
            source,
            ",".join(index) if index else None,
            **keywords,
        )
        write_csv(table_path, crosses)
        if plot_path:
            plot_path.write_text(diversity(crosses).svg, encoding="utf-8")
    if "chosen" in crosses.attrs:
        logger.info(_alternatives(crosses.attrs["frontier"], crosses.attrs["chosen"]))
    best = ", ".join(f"{row.parent_1} x {row.parent_2}" for row in crosses[:3].itertuples())
    logger.info(f"Wrote {out} ({len(crosses):,} ranked). Best: {best}.")


def _alternatives(frontier: list[dict[str, float]], chosen: dict[str, float]) -> str:
    """The chosen set among a few others, evenly spread over the range of coancestry."""
    most, least = frontier[0]["coancestry"], frontier[-1]["coancestry"]
    shown = [chosen]
    for step in range(_MOST_ALTERNATIVES):
        aim = least + (most - least) * step / (_MOST_ALTERNATIVES - 1)
        nearest = min([chosen, *frontier], key=lambda block: abs(block["coancestry"] - aim))
        if nearest not in shown:
            shown.append(nearest)
    lines = ["Gain against diversity:", "  coancestry  parents  mean usefulness"]
    for block in sorted(shown, key=lambda block: -block["coancestry"]):
        row = f"{block['coancestry']:12.3f}{block['parents']:9,}{block['gain']:17.4g}"
        lines.append(row + ("  <- chosen" if block is chosen else ""))
    return "\n".join(lines)
