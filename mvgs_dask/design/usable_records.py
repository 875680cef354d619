"""How a table of records is read, and the records before they are arranged by column."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.curves import MOST_ORDER, Curve
from mvgs_dask.design.design import Dams, RandomFactor
from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.positions import Positions
from mvgs_storage.common.errors import InputError
from mvgs_storage.tables.columns import spot


@dataclass(frozen=True)
class Records:
    """The usable rows of a phenotype table, in its order. `Design.record` points into them."""

    lines: np.ndarray  # names of all genotyped lines, in the genotypes' order
    envs: np.ndarray  # names in natural order; one "" without environments
    traits: np.ndarray  # names
    line: np.ndarray  # per record, int32 into `lines`
    env: np.ndarray  # per record, int32 into `envs`
    values: np.ndarray  # records x traits, in the traits' units; NaN where missing
    weight: np.ndarray | None = None
    fixed: FixedModel | None = None
    random: tuple[RandomFactor, ...] = ()  # with codes per record
    line_is_random: bool = False
    positions: Positions | None = None
    curve: Curve | None = None
    dams: Dams | None = None
    n_ungenotyped: int = 0  # the last of the `lines`
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by threshold trait
    groups: Mapping[str, pd.Categorical] = field(default_factory=dict)  # per record
    # Where the records stand in the user's file.
    row: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))  # per record, int32
    table_name: str = "The table"
    row_word: str = "row"  # "line" in a text file
    sheet: pd.Categorical | None = None  # per record, if several sheets were stacked
    # By trait, the row of each record's value, where the file has a row for each measurement.
    trait_rows: Mapping[int, np.ndarray] = field(default_factory=dict)
    columns: Mapping[str, Any] = field(default_factory=dict)  # which played which part
    parents: pd.DataFrame | None = None  # of hybrids: the `female` and `male` of each of `lines`

    @property
    def n_records(self) -> int:
        return len(self.line)

    def rows_of(self, trait: int) -> np.ndarray:
        """Per record, the row in the user's file that holds this trait's value."""
        return self.trait_rows.get(trait, self.row)

    def spot(self, record: int, trait: int = -1) -> str:
        """Where the user finds a record: "line 12", or "row 5 of the sheet 'Ames'"."""
        return spot(self.row_word, self.rows_of(trait), self.sheet, record)


@dataclass(frozen=True)
class RecordOptions:
    """How the phenotype table is read.

    `fixed` and `sheet` take one value or several. A single one is held as a plain string, which is
    how checkpoints and summary.json record it.
    """

    id: str | None = None
    env: tuple[str, ...] = ()
    traits: tuple[str, ...] = ()
    fixed: str | tuple[str, ...] | None = None
    random: tuple[str, ...] = ()
    weights: str | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    sheet: str | tuple[str, ...] | None = None
    spatial: tuple[str, ...] = ()  # a plot's row and column, or both as "row,col"
    female: str | None = None  # with `male`, the parents of hybrids, in place of `id`
    male: str | None = None
    maternal: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    curve: str | None = None
    order: int | None = None
    at: tuple[str, ...] = ()
    sum: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("fixed", "sheet"):
            values = _each(getattr(self, name))
            object.__setattr__(self, name, values[0] if len(values) == 1 else values or None)
        for name in ("id", "weights", "female", "male", "curve"):
            if len(values := _each(getattr(self, name))) > 1:
                raise InputError(f"--{name} takes one column, not {len(values)}.")
            object.__setattr__(self, name, values[0] if values else None)
        axes = _each(self.spatial or None)
        if len(axes) == 1:
            axes = tuple(name.strip() for name in axes[0].split(","))
        if axes and not (len(axes) == len(set(axes)) == 2 and all(axes)):
            raise InputError(
                f"--spatial takes two different columns, as in row,col, not {','.join(axes)!r}."
            )
        object.__setattr__(self, "spatial", axes)
        if self.curve is None and (self.order is not None or self.at or self.sum):
            raise InputError("--order, --at and --sum need --curve.")
        if self.order is not None and not 1 <= self.order <= MOST_ORDER:
            raise InputError(f"--order must be from 1 to {MOST_ORDER}, not {self.order}.")
        if len(self.sum) == 2 and "," not in "".join(self.sum):  # one pair of numbers
            object.__setattr__(self, "sum", (",".join(self.sum),))
        if (self.female is None) != (self.male is None):
            raise InputError("Hybrids need both --female and --male.")

    @property
    def formulas(self) -> tuple[str, ...]:
        return tuple(formula for formula in _each(self.fixed) if formula.strip())


def _each(value: object) -> tuple[str, ...]:
    if isinstance(value, list | tuple):
        return tuple(dict.fromkeys(map(str, value)))
    return () if value is None else (str(value),)
