"""Pedigrees in the conventions of PLINK, RENUMF90 and R, where a parent is not simply a name."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.pedigree.ancestry import first_loop
from mvgs_dask.pedigree.file_layout import PedigreeColumns
from mvgs_dask.pedigree.parent_codes import is_unknown
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.formats.file_sets import split_name
from mvgs_storage.readers.formats.plink_names import line_names
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.columns import Column, Table

_PLINK_HEADER = ["FID", "IID", "PAT", "MAT"]
_LEAST_LATE = 30  # parents below their progeny, before chance is ruled out


def plink_columns(table: Table, notes: Notes) -> PedigreeColumns | None:
    """The columns of a .fam or .psam file, with the names that its genotypes get; else None.

    PLINK's names hold within a family. They hold throughout if no individual's name repeats, and
    either a parent has its row in another family or each individual is a family of its own.
    """
    is_fam = not table.has_header and split_name(Path(table.name))[1] in (".fam", ".tfam")
    is_psam = [name.upper() for name in table.header[:4]] == _PLINK_HEADER
    if len(table.columns) < 4 or not (is_fam or is_psam):
        return None
    family, own, *parents = (np.asarray(column.labels()) for column in table.columns[:4])
    names = np.array(line_names(family.tolist(), own.tolist(), table.name, notes), object)
    given, home = np.concatenate(parents), np.tile(family, 2)
    is_known = ~is_unknown(given)
    if (names != own).any():
        within = is_known
    else:
        their_home = pd.Series(given).map(dict(zip(own, family, strict=True)))
        has_row = their_home.notna().to_numpy()
        is_global = (their_home != home)[has_row].any() or len({*family}) == len(family)
        n_families = pd.Series(home).groupby(given).transform("nunique").to_numpy()
        within = is_known & ~has_row & (n_families > 1) & (not is_global)
        if within.any():
            notes.warn(
                f"{table.name}: the parents {listed(pd.unique(given[within]), 3)} have no row and "
                "occur in several families. As in PLINK, each family's is another individual. If "
                "they are the same, give --pedigree-columns 2,3,4."
            )
    given[within] = home[within] + "_" + given[within]
    cells = names, *np.split(given, 2)
    individual, sire, dam = map(_with_cells, table.columns[1:4], cells)
    return PedigreeColumns(individual, sire, dam, table.find("column 5" if is_fam else "sex"))


def renumf90_columns(table: Table, given: list[str], notes: Notes) -> PedigreeColumns | None:
    """The columns of RENUMF90's renaddNN.ped; None for any other table.

    Its ten columns number the animals from 1, and the groups of unknown parents after them. The
    fifth has the year of birth, and the last the animal's original name, which `given` may ask
    for. The sixth counts the known parents, plus 10 for the genotyped: that identifies the layout.
    """
    if table.has_header or len(table.columns) != 10 or given[1:] not in ([], ["2", "3"]):
        return None
    try:
        own, sire, dam, n_known = (
            table.columns[at].cells.cast(pa.uint32()).to_numpy() for at in (0, 1, 2, 5)
        )
    except pa.ArrowInvalid:
        return None
    parents, size = np.stack([sire, dam]), table.n_rows
    is_numbered = np.array_equal(np.sort(own), np.arange(1, size + 1))
    if not is_numbered or (((parents > 0) & (parents <= size)).sum(axis=0) != n_known % 10).any():
        return None
    if given and given[0] not in ("1", "10"):
        return None
    individual = table.columns[int(given[0]) - 1 if given else 0]
    numbers = np.unique(parents[parents > size])
    groups = tuple(f"UPG{number}" for number in numbers)
    names = np.concatenate([["0"], np.asarray(individual.labels())[np.argsort(own)], groups])
    rows = np.where(parents > size, size + 1 + np.searchsorted(numbers, parents), parents)
    notes.inform(
        f"{table.name} has the layout of RENUMF90, with {len(groups):,} groups of unknown parents."
        + ("" if given else " For the animals' original names, give --pedigree-columns 10,2,3.")
    )
    sires, dams = map(_with_cells, table.columns[1:3], names[rows])
    birth = Column("year of birth", table.columns[4].cells)
    return PedigreeColumns(individual, sires, dams, birth=birth, groups=groups)


def unless_row_numbers(
    parents: np.ndarray, names: np.ndarray, n_rows: int, source: str, notes: Notes, settled: bool
) -> np.ndarray:
    """`parents`, or the rows that their names give where they can only be row numbers.

    R's pedigree objects hold parents so. The sign is that all come before their progeny if read as
    rows, while as names many come later or have no row. If they can be names all the same, that is
    refused unless the user has `settled` it.
    """
    own, side = np.nonzero(parents >= 0)
    rows = parents[own, side]
    if (rows < n_rows).any() and (rows >= own).sum() < max(_LEAST_LATE, len(own) / 10):
        return parents
    numbers = pd.to_numeric(names[rows], errors="coerce") - 1
    if not len(own) or not ((numbers >= 0) & (numbers < own) & (numbers % 1 == 0)).all():
        return parents
    example = f"{numbers[0] + 1:.0f} for {names[int(numbers[0])]!r}"
    if not first_loop(np.maximum(parents, -1)):
        if settled:
            return parents
        raise InputError(
            f"{source}: the parents may be names, or row numbers as in R, such as {example}. If "
            "they are row numbers, replace them by the names in those rows. If they are names, "
            "say so with --pedigree-columns ID,SIRE,DAM."
        )
    notes.inform(
        f"{source}: the parents were read as row numbers, such as {example}. So read, all "
        f"{len(own):,} come before their progeny; read as names, they make individuals their own "
        "ancestors. If they are names, correct the file."
    )
    parents = parents[:n_rows]
    parents[own, side] = numbers
    return parents


def _with_cells(column: Column, names: np.ndarray) -> Column:
    return Column(column.name, pa.chunked_array([pa.array(names, pa.string())]))
