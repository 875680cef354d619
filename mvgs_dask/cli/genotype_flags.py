"""Options for reading genotype files."""

import click

from mvgs_dask.cli.flags import together
from mvgs_dask.cli.record_flags import missing, sheet

# What a genotype file may leave open.
genotype_file = together(
    click.option(
        "--markers-in",
        type=click.Choice(["rows", "columns"]),
        help="Of a dosage table, if in doubt.",
    ),
    click.option(
        "--coding",
        metavar="0/1/2|-1/0/1|0/1|0-4",
        help="Of a dosage table, if in doubt. Also 1/2/3, DArT's 0/2/1, and letters such as L/H/C.",
    ),
    click.option("--ploidy", type=int, metavar="N", help="If the genotype file leaves it open."),
    click.option(
        "--field",
        type=click.Choice(["GT", "DS"], case_sensitive=False),
        help="Of a VCF. Default: DS where it is filled, otherwise GT.",
    ),
    click.option(
        "--alleles",
        type=click.Choice(["ab", "top", "forward", "plus"], case_sensitive=False),
        help="Of an Illumina FinalReport. Default: those that match a model or store, or else AB.",
    ),
)
duplicates = click.option(
    "--duplicates",
    type=click.Choice(["first", "merge", "drop"]),
    help="For lines that were genotyped twice. Default: refuse them.",
)
reading = together(missing, genotype_file, sheet)
# For genotypes that are matched to a model or a store.
same_alleles = click.option(
    "--same-alleles",
    is_flag=True,
    help="Trust markers without allele names, even if their frequencies look reversed.",
)
min_overlap = click.option(
    "--min-overlap",
    type=click.FloatRange(0, 1),
    metavar="X",
    help="Least share of the model's markers to find. Default: 0.5.",
)
candidates = together(min_overlap, reading, duplicates, same_alleles)
