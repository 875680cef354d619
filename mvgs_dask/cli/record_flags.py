"""Options for reading trial records."""

import click

from mvgs_dask.cli.flags import together

missing = click.option(
    "--missing", multiple=True, metavar="CODE", help="A further code for missing. Repeatable."
)
sheet = click.option("--sheet", metavar="NAME", help="Sheet of a workbook.")
sheets = click.option(
    "--sheet", multiple=True, metavar="NAME", help="Sheet of a workbook. Repeat to stack; * is all."
)
decimal = click.option(
    "--decimal", type=click.Choice([".", ","]), help="Decimal mark, if in doubt."
)
table = together(decimal, sheets)
records = together(
    click.option("--id", metavar="COL", help="Line names. Default: the column that matches."),
    click.option("--female", metavar="COL", help="With --male: the parents of hybrids, for --id."),
    click.option("--male", metavar="COL", help="The genotypes are then those of the parents."),
    click.option("--env", multiple=True, metavar="COL", help="Environments. Repeat to combine."),
    click.option(
        "--trait",
        "traits",
        multiple=True,
        metavar="[NAME=]COL",
        help="Repeatable. Default: the numeric columns that no other option uses.",
    ),
    click.option(
        "--fixed",
        multiple=True,
        metavar="FORMULA",
        help='Within each column: "C(block) + stand"; for one trait: "milk ~ age". Repeatable.',
    ),
    click.option(
        "--random",
        multiple=True,
        metavar="COL",
        help='A random term; for one trait: "milk ~ herd". Repeatable.',
    ),
    click.option(
        "--spatial", metavar="ROW,COL", help="Plot positions: fit a trend in each environment."
    ),
    click.option(
        "--maternal", multiple=True, metavar="TRAIT", help="Fit its maternal effect. Repeatable."
    ),
    click.option("--curve", metavar="COL", help="Random regression on this, such as days in milk."),
    click.option("--order", type=int, metavar="N", help="Of the curve. Default: 2."),
    click.option("--at", multiple=True, metavar="X", help="Report the curve here. Repeatable."),
    click.option(
        "--sum", multiple=True, metavar="A,B", help="Report its sum from A to B. Repeatable."
    ),
    click.option(
        "--categorical",
        multiple=True,
        metavar="TRAIT[=A,B,C]",
        help="A threshold trait, with its categories in order unless they are numbers. Repeatable.",
    ),
    click.option("--weights", metavar="COL", help="Record weights: residual variance / weight."),
    click.option(
        "--missing",
        multiple=True,
        metavar="[COL=]CODE",
        help="A further code for missing; 0 or 99 alone is for the traits. Repeatable.",
    ),
    table,
)
