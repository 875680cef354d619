"""`mvgs compare`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from mvgs_dask.cli import flags
from mvgs_dask.cli.select import index_flags, value_flag

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 10


@click.command("compare")
@click.argument("old", metavar="OLD")
@click.argument("new", metavar="NEW")
@index_flags
@value_flag
@click.option("--top", type=int, metavar="N", help="The size of the top list. Default: 20.")
@click.option("--out", metavar="FILE.csv", help="Write both ranks and values of every line.")
@flags.overwrite
@flags.quiet
def command(
    old: str, new: str, index: tuple[str, ...], out: str | None, overwrite: bool, **keywords: Any
) -> None:
    """Show what moved between two evaluations."""
    from mvgs_dask.breeding.selection.comparing import compare
    from mvgs_storage.files.atomic import staged_file
    from mvgs_storage.tables.csv_output import write_csv

    with ExitStack() as stack:
        path = out and stack.enter_context(staged_file(out, overwrite=overwrite))
        moved = compare(old, new, ",".join(index) if index else None, **keywords)
        if path:
            write_csv(path, moved)
    click.echo(_in_words(moved))


def _in_words(moved: "pd.DataFrame") -> str:
    from mvgs_dask.breeding.selection.screen import shown
    from mvgs_storage.tables.cell_text import listed

    about, by_fate = moved.attrs, moved.groupby("top")["id"].agg(list)
    correlations = ", ".join(
        f"{shown(name)} {own:.3f}" for name, own in about["correlations"].items()
    )
    largest = moved.loc[moved["change"].abs().dropna().nlargest(_SHOWN).index].drop(columns="top")
    lines = [
        f"Both fits have {about['n_shared']:,} of the {len(moved):,} lines.",
        f"Correlations: {correlations}; of the ranks {about['rank_correlation']:.3f}.",
        f"Of the top {about['top']:,}, {len(by_fate.get('stayed', ())):,} stayed.",
        *(
            f"{fate.title()}: {listed(by_fate[fate], 20)}."
            for fate in ("entered", "left")
            if fate in by_fate
        ),
        f"The largest changes, beyond the shift of {about['shift']:+.3g} that all share:",
        largest.assign(id=largest["id"].map(shown)).to_string(
            index=False, float_format="{:.3g}".format
        ),
    ]
    return "\n".join(lines)
