"""Where the plots lie in their fields: the columns that --spatial names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader

NOWHERE = -1
_LARGEST, _DECIMALS = 10**9, 6
# A field may have gaps, but not be nearly all gaps: that is a slip, or a code for missing.
_FREE_SPAN, _SPAN_PER_USED = 100, 20
_CLOSEST = 0.75  # of the usual distance between neighbours, where positions are measured
_ADVICE = " --spatial takes the numbers of a plot's row and column in the field."


@dataclass(frozen=True)
class Positions:
    """The place of each record. Each environment is one field."""

    names: tuple[str, str]  # of the table's two columns
    field: np.ndarray  # per record, int32 into the two arrays at the end
    grid: np.ndarray  # records x 2, int32: plots from the field's first row and column, or NOWHERE
    origin: np.ndarray  # fields x 2: the user's numbers of the first row and column
    step: np.ndarray  # fields x 2: between the user's numbers of neighbours, as 10 in 10, 20, 30

    def numbers(self, records: np.ndarray) -> np.ndarray:
        """Records x 2: the row and column of records that have a place, as the user wrote them.

        Measured positions, such as 2.5 and 5.0, are counted from 1 instead.
        """
        field = self.field[records]
        return self.origin[field] + self.step[field] * self.grid[records]


def read_positions(
    table: Table,
    columns: list[Column],
    reader: NumberReader,
    rows: np.ndarray | slice,
    env: pd.Categorical,
    line: np.ndarray,
    values: np.ndarray,
    notes: Notes,
) -> Positions | None:
    """The positions of the table's usable `rows`; None without `columns`.

    `env`, `line` and `values` cover all rows of the table. Places that cannot be are refused.
    """
    if not columns:
        return None
    sheet = _PositionColumns(table, columns, reader)
    usable = np.arange(table.n_rows)[rows]
    sheet.check_numbers(usable)
    field, n_fields = env.codes[usable].astype(np.int32), len(env.categories)
    placed = sheet.placed(usable, field)
    if not placed.any():
        raise InputError(
            f"{table.name}: no record has a position in both {listed(c.name for c in columns)}. "
            "Leave --spatial out; rows or columns alone can be given to --random."
        )
    grid = np.full((len(usable), 2), NOWHERE, np.int32)
    origin, step = np.zeros((n_fields, 2), np.int64), np.ones((n_fields, 2), np.int64)
    order = np.flatnonzero(placed)[np.argsort(field[placed], kind="stable")]
    for own in np.split(order, np.flatnonzero(np.diff(field[order])) + 1):
        at, plots = field[own[0]], usable[own]
        for axis in range(2):
            origin[at, axis], step[at, axis], grid[own, axis] = sheet.on_grid(plots, axis)
        place = grid[own, 0].astype(np.int64) * (int(grid[own, 1].max()) + 1) + grid[own, 1]
        sheet.check_one_line_each(plots, place, line, env.categories[at])
        if any(pd.Index(place[~np.isnan(trait[plots])]).has_duplicates for trait in values.T):
            notes.inform("Rows of one line in one place are fitted as samples of one plot.")
    sheet.report_unplaced(usable, field, placed, env.categories.to_numpy(object), notes)
    return Positions((columns[0].name, columns[1].name), field, grid, origin, step)


class _PositionColumns:
    """The two columns as numbers. Its refusals name the cell."""

    def __init__(self, table: Table, columns: list[Column], reader: NumberReader) -> None:
        self._table, self._columns = table, columns
        self.numbers = np.column_stack([reader.read(column, _ADVICE) for column in columns])

    def check_numbers(self, rows: np.ndarray) -> None:
        numbers = self.numbers[rows]
        if (wrong := (numbers < 0) | (numbers > _LARGEST)).any():
            at, axis = np.argwhere(wrong)[0]
            raise InputError(
                f"{self._cell(rows[at], axis)}, but positions run from 0 to {_LARGEST:,}. Correct "
                "it or, if it stands for no position, name it with --missing."
            )

    def placed(self, rows: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Whether each row has both numbers. One alone is a slip, if its field has the other."""
        given = ~np.isnan(self.numbers[rows])
        in_field = np.column_stack([np.bincount(field, axis) > 0 for axis in given.T])[field]
        if (half := ~given & given[:, ::-1] & in_field).any():
            at, axis = np.argwhere(half)[0]
            raise InputError(
                f"{self._cell(rows[at], 1 - axis)}, but {self._columns[axis].name!r} is empty. "
                "Give the plot both numbers, or neither."
            )
        return given.all(axis=1)

    def on_grid(self, plots: np.ndarray, axis: int) -> tuple[int, int, np.ndarray]:
        """A field's first number and step along one axis, and each plot's count of steps.

        Whole numbers count plots. Fractions are distances, and the usual gap is then one step.
        """
        numbers = self.numbers[plots, axis].round(_DECIMALS)
        used, among, counts = np.unique(numbers, return_inverse=True, return_counts=True)
        gaps, is_measured = np.diff(used), len(used) > 1 and (used % 1).any()
        if is_measured:
            step = float(np.quantile(gaps, 0.5, method="lower"))
        else:
            step = max(int(np.gcd.reduce(gaps.astype(np.int64))), 1)
        if gaps.min(initial=step) < _CLOSEST * step:
            close = gaps.argmin() + np.arange(2)
            stray, next_to = used[close[np.argsort(counts[close])]]
            raise InputError(
                f"{self._cell(plots[np.argmax(numbers == stray)], axis)}, too near to "
                f"{next_to:.10g} in a field whose plots are {step:g} apart. Correct it, or number "
                "the rows and columns."
            )
        if gaps.sum() / step > _FREE_SPAN + _SPAN_PER_USED * len(used):
            below, above = used[gaps.argmax() :][:2]
            stray, next_to = (below, above) if np.median(numbers) > below else (above, below)
            raise InputError(
                f"{self._cell(plots[np.argmax(numbers == stray)], axis)}, far from the rest of its "
                f"field, where the nearest is {next_to:.10g}. Correct it, name a code for no "
                "position with --missing, or tell separate fields apart with --env."
            )
        steps = np.append(0, np.rint(gaps / step).cumsum())[among]
        return (1, 1, steps) if is_measured else (int(used[0]), int(step), steps)

    def check_one_line_each(
        self, plots: np.ndarray, place: np.ndarray, line: np.ndarray, env: str
    ) -> None:
        """Rows may share a place only if they are of one line: its plants, or different traits."""
        order = np.argsort(place, kind="stable")
        place, plots = place[order], plots[order]
        if (clash := (np.diff(place) == 0) & (np.diff(line[plots]) != 0)).any():
            first, second = plots[clash.argmax() :][:2]
            where = " and ".join(f"{c.name} {c.text(second)}" for c in self._columns)
            raise InputError(
                f"{self._table.place(second)}: two plots are in one place. "
                f"{f'In {env!r}, ' if env else 'The position '}{where} is also that of "
                f"{self._table.spot(first)}. If trials or replicates are numbered apart, add their "
                "column to --env, or number the plots across the whole field. If a field has only "
                "rows or only columns, leave the other empty."
            )

    def report_unplaced(
        self,
        rows: np.ndarray,
        field: np.ndarray,
        placed: np.ndarray,
        envs: np.ndarray,
        notes: Notes,
    ) -> None:
        """Warn of the fields and the records that get no trend."""
        is_mapped = np.bincount(field[placed], minlength=len(envs)) > 0
        unmapped = ~is_mapped[field]
        for axis, (given, empty) in enumerate((self._columns, self._columns[::-1])):
            if len(halved := np.unique(field[unmapped & ~np.isnan(self.numbers[rows, axis])])):
                unmapped &= ~np.isin(field, halved)
                notes.warn(
                    f"{empty.name!r} is empty in {listed(envs[halved])}, so no trend is fitted "
                    f"there. If each {given.name!r} is a single plot, write 1 for {empty.name!r}."
                )
        if unmapped.any():
            names = listed(envs[np.unique(field[unmapped])])
            notes.warn(f"No plot has a position in {names}; no trend is fitted there.")
        if len(lost := rows[is_mapped[field] & ~placed]):
            notes.warn(
                f"Records without a position in a field that has positions: {len(lost):,}, the "
                f"first at {self._table.place(lost[0])}. They are fitted, but not corrected for "
                "the trend."
            )

    def _cell(self, row: int, axis: int) -> str:
        column = self._columns[axis]
        place = self._table.place(row, column)
        return f"{place}: the column {column.name!r} holds {column.text(row)}"
