"""Options that several commands share. Their names are the Python calls' keywords."""

import logging
from collections.abc import Callable
from typing import Any

import click

from mvgs_dask.options import KERNELS, METHODS, RELIABILITIES, RESIDUALS, ROUTES

Decorator = Callable[[Any], Any]


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _silence(context: click.Context, parameter: click.Parameter, value: bool) -> None:
    if value:
        logging.getLogger("mvgs").setLevel(logging.WARNING)


quiet = click.option(
    "--quiet", is_flag=True, expose_value=False, callback=_silence, help="Show only warnings."
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
memory = click.option("--memory", metavar="SIZE", help="Cap on peak memory, such as 2GB.")
threads = click.option("--threads", type=int, metavar="N", help="Default: all cores.")
seed = click.option("--seed", type=int, default=0, metavar="N", help="Default: 0.")
missing = click.option(
    "--missing", multiple=True, metavar="CODE", help="A further code for missing. Repeatable."
)
sheet = click.option("--sheet", metavar="NAME", help="Sheet of a workbook.")
table = _together(
    click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, if in doubt."),
    sheet,
)
# What a genotype file may leave open.
genotype_file = _together(
    click.option(
        "--markers-in",
        type=click.Choice(["rows", "columns"]),
        help="Of a dosage table, if in doubt.",
    ),
    click.option(
        "--coding", metavar="0/1/2|-1/0/1|0/1|0-4", help="Of a dosage table, if in doubt."
    ),
    click.option("--ploidy", type=int, metavar="N", help="If the genotype file leaves it open."),
    click.option(
        "--field",
        type=click.Choice(["GT", "DS"], case_sensitive=False),
        help="Of a VCF. Default: DS where it is filled, otherwise GT.",
    ),
)
reading = _together(missing, genotype_file, sheet)
cluster = _together(
    click.option("--workers", type=int, metavar="N", help="Run on N local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS|FILE", help="Run on this Dask cluster."),
)
reliability = _together(
    click.option(
        "--reliability",
        type=click.Choice(RELIABILITIES),
        default="auto",
        help="How to get reliabilities. Default: auto.",
    ),
    click.option(
        "--standard-errors", is_flag=True, help="Simulate standard errors for PEGS and THGS."
    ),
)
model = _together(
    click.option("--id", metavar="COL", help="Line names. Default: the column that matches."),
    click.option("--env", multiple=True, metavar="COL", help="Environments. Repeat to combine."),
    click.option(
        "--trait",
        "traits",
        multiple=True,
        metavar="COL",
        help="Repeatable. Default: the numeric columns that no other option uses.",
    ),
    click.option("--fixed", metavar="FORMULA", help='Within each column: "C(block) + stand".'),
    click.option("--random", multiple=True, metavar="COL", help="A random term. Repeatable."),
    click.option("--weights", metavar="COL", help="Record weights: residual variance / weight."),
    missing,
    table,
    click.option("--method", type=click.Choice(METHODS), default="pegs", help="Default: pegs."),
    click.option(
        "--covariance",
        default="auto",
        metavar="auto|us|diag|cs|faN|sfaT,E",
        help="Genetic covariance; diag is the univariate model. Default: auto.",
    ),
    click.option(
        "--residual",
        type=click.Choice(RESIDUALS),
        help="Default: us if a record holds several traits, otherwise diag.",
    ),
    click.option(
        "--kernel",
        "kernels",
        multiple=True,
        type=click.Choice(KERNELS),
        help="Repeatable, each with its own covariance. Default: additive.",
    ),
    click.option(
        "--line-effect/--no-line-effect",
        default=None,
        help="Fit what the markers miss about a line. Default: if plots are replicated.",
    ),
    click.option("--env-covariates", metavar="FILE", help="One row per environment."),
    click.option(
        "--kinship", metavar="FILE|identity", help="Relationships in place of markers (give -)."
    ),
    click.option("--variances", metavar="DIR", help="Take the variances in DIR as known."),
    click.option(
        "--route", type=click.Choice(ROUTES), default="auto", help="How to solve. Default: auto."
    ),
    click.option("--samples", type=int, metavar="N", help="Draws behind sampled quantities."),
)
run = _together(
    threads,
    memory,
    cluster,
    click.option("--resume", is_flag=True, help="Go on from the last checkpoint."),
    seed,
    click.option(
        "--tolerance",
        type=float,
        default=1e-3,
        metavar="X",
        help="Relative error left in breeding values and variances. Default: 1e-3.",
    ),
    click.option("--max-sweeps", type=int, default=500, metavar="N", help="Default: 500."),
    overwrite,
    quiet,
)
