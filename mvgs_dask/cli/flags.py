"""Options that several commands share. Their names are the Python calls' keywords."""

import logging
from collections.abc import Callable
from typing import Any

import click

from mvgs_dask.options import (
    GENOTYPED_MEANS,
    KERNELS,
    METHODS,
    OUTLIERS,
    RANDOM_COVARIANCES,
    RELIABILITIES,
    RESIDUALS,
    ROUTES,
)

Decorator = Callable[[Any], Any]


def given(keywords: dict[str, Any]) -> dict[str, Any]:
    """Without the options that were left out, which click gives as None, () or False."""
    return {
        name: value
        for name, value in keywords.items()
        if value is not False and value not in (None, ())
    }


def together(*options: Decorator) -> Decorator:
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
cluster = together(
    click.option("--workers", type=int, metavar="N", help="Run on N local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS|FILE", help="Run on this Dask cluster."),
)
reliability = together(
    click.option(
        "--reliability",
        type=click.Choice(RELIABILITIES),
        default="auto",
        help="How to get reliabilities. Default: auto.",
    ),
    click.option(
        "--standard-errors", is_flag=True, help="Simulate standard errors for all methods but REML."
    ),
)
pedigree_file = together(
    click.option(
        "--pedigree-columns",
        metavar="ID,SIRE,DAM",
        help="Names or numbers, where the header does not settle them; - for an absent parent.",
    ),
    click.option(
        "--unknown-parent",
        multiple=True,
        metavar="CODE",
        help="A further code for an unknown parent. Repeatable.",
    ),
)
model = together(
    click.option(
        "--method",
        type=click.Choice(METHODS),
        default="auto",
        help="Default: auto, which is mlgs, or reml for a pedigree with few traits.",
    ),
    click.option(
        "--covariance",
        default="auto",
        metavar="auto|us|diag|cs|main|faN|sfaT,E",
        help="Genetic covariance; diag is the univariate model. Default: auto.",
    ),
    click.option(
        "--residual",
        type=click.Choice(RESIDUALS),
        help="Default: us if a record holds several traits, otherwise diag.",
    ),
    click.option(
        "--random-covariance",
        type=click.Choice(RANDOM_COVARIANCES),
        default="diag",
        help="Of each --random term between traits. Default: diag.",
    ),
    click.option(
        "--kernel",
        "kernels",
        multiple=True,
        type=click.Choice(KERNELS),
        help="Repeatable; auto finds the mix that best predicts varieties. Default: auto, or "
        "additive with a named method or covariance.",
    ),
    click.option(
        "--line-effect/--no-line-effect",
        default=None,
        help="Fit what the markers miss about a line. Default: if lines have several records.",
    ),
    click.option(
        "--outliers",
        type=click.Choice(OUTLIERS),
        default="auto",
        help="Leave out gross errors and name other outliers; only name them; leave out all; or "
        "keep all in silence. Default: auto.",
    ),
    click.option(
        "--fixed-marker",
        multiple=True,
        metavar="NAME",
        help="A known gene, whose effect is not shrunk. Repeatable.",
    ),
    click.option(
        "--marker-weights",
        metavar="auto|none|FILE",
        help="auto gives large genes a variance of their own. Default: auto, or none with a named "
        "method or covariance.",
    ),
    click.option("--env-covariates", metavar="FILE", help="One row per environment."),
    click.option(
        "--kinship", metavar="FILE|identity", help="Relationships in place of markers (give -)."
    ),
    click.option(
        "--bend-kinship", is_flag=True, help="Set the kinship's negative eigenvalues to zero."
    ),
    click.option("--pedigree", metavar="FILE", help="Individual, then its two parents."),
    pedigree_file,
    click.option(
        "--polygenic",
        type=float,
        metavar="W",
        help="The pedigree's share in G. Default: from how much the markers miss.",
    ),
    click.option(
        "--genotyped-mean",
        type=click.Choice(GENOTYPED_MEANS),
        help="Fit it, or trace the markers to the founders. Default: the latter under selection.",
    ),
    click.option(
        "--parent-groups",
        metavar="COLUMN|PATTERN",
        help="Groups of unknown parents: a column of the pedigree, or parents named like 'G*'.",
    ),
    click.option(
        "--base",
        metavar="FILE|COLUMN=VALUE",
        help="Individuals whose mean breeding value is zero. Default: the founders.",
    ),
    click.option("--variances", metavar="DIR", help="Take the variances in DIR as known."),
    click.option(
        "--route", type=click.Choice(ROUTES), default="auto", help="How to solve. Default: auto."
    ),
    click.option("--samples", type=int, metavar="N", help="Draws behind sampled quantities."),
)
run = together(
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
