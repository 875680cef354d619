"""The top of a ranking as text that fits on a screen."""

import math

import pandas as pd

from mvgs_dask.breeding.selection.ordering import Ranking

ROWS = 20
_WIDTH = 80
_LONGEST_NAME = 24


def on_a_screen(ranking: Ranking) -> str:
    """The best lines with the index's traits first, and under each trait its expected gain."""
    table, who = ranking.table(ROWS), ranking.individuals.removesuffix("s")
    columns = [
        _column("rank", [str(rank) for rank in table["rank"]]),
        _column(who, [shown(name) for name in table["id"]], "gain", left=True),
        _column("index", _numbers(table["index"])),
    ]
    if "index_reliability" in table and table["index_reliability"].notna().any():
        columns.append(_column("reliability", [f"{r:.2f}" for r in table["index_reliability"]]))
    if by := ranking.index.by:
        columns.append(_column(shown(by[1]), _numbers(table["_".join(by)])))
    hidden = 0
    for trait in dict.fromkeys([*ranking.index.traits, *ranking.gains]):
        cells, gain = _numbers(table[f"{trait}_predicted"]), ranking.gains[trait]
        percents = table.get(f"{trait}_percent_of_checks")
        if percents is not None and percents.notna().all():
            cells = [f"{cell} {share:3.0f}%" for cell, share in zip(cells, percents, strict=True)]
        column = _column(shown(trait), cells, f"{gain:+.{_decimals(abs(gain), 3)}f}")
        if hidden or sum(len(each[0]) + 2 for each in columns) + len(column[0]) > _WIDTH:
            hidden += 1
        else:
            columns.append(column)
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    lines.append(
        f"Gain: the mean of the best {ranking.n_chosen:,} less that of all {ranking.n_compared:,}."
    )
    if hidden:
        lines.append(f"--out FILE.csv holds {hidden} more trait{'s' * (hidden > 1)}.")
    return "\n".join(lines)


def _column(head: str, cells: list[str], foot: str = "", left: bool = False) -> list[str]:
    cells = [head, *cells, foot]
    width = max(map(len, cells))
    return [cell.ljust(width) if left else cell.rjust(width) for cell in cells]


def _numbers(values: pd.Series) -> list[str]:
    decimals = _decimals(values.abs().max(), 4)
    return [f"{value:.{decimals}f}" for value in values]


def _decimals(size: float, digits: int) -> int:
    return min(max(digits - 1 - math.floor(math.log10(size)), 0), 8) if size > 0 else 0


def shown(name: str) -> str:
    """A name must not move the terminal's cursor, or fill the screen."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."
