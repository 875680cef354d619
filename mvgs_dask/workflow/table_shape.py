"""The sizes of a table of records, counted in bounded memory: all that a memory plan needs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mvgs_dask.design.fixed_columns import FixedModel
from mvgs_dask.design.formula import parse_formula
from mvgs_dask.design.hybrid_column import with_hybrid_column
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.record_options import RecordOptions
from mvgs_dask.design.records import Records, read_records
from mvgs_dask.design.reshaping import as_records
from mvgs_dask.design.roles import assign_roles, named_columns, random_columns
from mvgs_dask.design.variables import Variables
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.stores.phenotype_store import open_table
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader
from mvgs_storage.tables.reading import read_table
from mvgs_storage.tables.text_blocks import Batch

_SAMPLED_CELLS, _LEAST_SAMPLED_ROWS = 100_000, 2000
_HASHES = 16_384  # behind a count of distinct keys, which is then good to 1%
_MIXER = np.uint64(0x9E3779B97F4A7C15)

Key = tuple[Any, ...]  # the columns whose combinations are counted


@dataclass(frozen=True)
class Shape:
    rows: int
    values: int
    traits: int
    columns: int  # of the model: traits in environments
    largest: int  # values of one column
    lines: int  # with records
    cells: int  # lines in columns
    pairs: float  # of values on one line
    fixed_terms: int  # entries of X for each value, beside the intercept
    fixed_effects: int  # in all columns, beside the intercepts
    random_terms: int
    random_effects: int
    variables: int  # weights, groups and the variables of the terms, each held for every row
    levels: int  # names in those
    parents: int = 0  # of hybrids
    text: int = 0  # bytes of the cells that reading holds; 0 once they are read
    reshaping: int = 0  # bytes that it takes to turn them into a row for each record

    @classmethod
    def of(cls, records: Records) -> "Shape":
        codes: dict[Any, np.ndarray] = {_LINE: records.line, _ENV: records.env}
        codes |= {("random", factor.name): factor.codes for factor in records.random}
        levels = sum(len(factor.levels) for factor in records.random)
        variables = (records.weight is not None) + len(records.groups) + len(records.random)
        if fixed := records.fixed:
            codes |= {name: labels.codes for name, labels in fixed.factors.items()}
            levels += sum(len(labels.categories) for labels in fixed.factors.values())
            variables += len(fixed.factors) + len(fixed.covariates)
        random = [(("random", factor.name),) for factor in records.random]
        tally = _Tally((_LINE,), (_ENV,), fixed, random)
        counts = np.zeros((len(records.traits), len(records.envs)))
        for rows in row_tiles(records.n_records, 1, 4 * _HASHES):  # each lets later ones skip more
            tally.add({name: own[rows].astype(np.uint64) for name, own in codes.items()})
            for own, values in zip(counts, records.values[rows].T, strict=True):
                own += np.bincount(records.env[rows], ~np.isnan(values), len(own))
        parents = 0 if records.parents is None else len(pd.unique(records.parents.values.ravel()))
        shape = tally.shape(records.n_records, counts)
        return replace(shape, variables=variables, levels=levels, parents=parents)


_LINE, _ENV = object(), object()


def survey(
    source: Any, lines: np.ndarray | None, options: RecordOptions, groups: Sequence[str]
) -> Shape | None:
    """The shape of a file, store or DataFrame, from two passes that hold only a sample of it.

    `lines` help to find their column. None if the counts need a column that reading makes up.
    """
    notes, formulas = Notes(silent=True), tuple(map(parse_formula, options.formulas))
    expected = [*named_columns(options, formulas), *groups]

    def read(sieve: Callable[[list[str], Batch], np.ndarray]) -> Table:
        return open_table(source, sheet=options.sheet, expected=expected, notes=notes, sieve=sieve)

    sampler = _Sampler()
    sample = sampler.even(read(sampler))
    if sample.n_rows == sampler.rows:
        shape = Shape.of(read_records(sample, lines, options, notes, None, tuple(groups)))
        return replace(shape, text=sum(sampler.text.values()))
    index = None
    if lines is not None:
        seen = {name for column in sample.columns for name in column.labels().categories}
        index = NameIndex(np.array([name for name in lines if name in seen] or lines, object))
    shaped = as_records(sample, options, [*expected, *random_columns(options)], index, notes, None)
    if not {column.name for column in sample.columns} <= set(sampler.text):
        return None
    is_reshaped = shaped.table is not sample
    sides: Key = ()
    if options.female is not None:
        sides = tuple(sample.column(name).name for name in (options.female, options.male) if name)
        shaped, index = with_hybrid_column(shaped, None, notes)[0], None
    reader = NumberReader(shaped.table, notes, options.missing, options.decimal)
    roles = assign_roles(shaped, formulas, tuple(groups), index, reader, notes)
    variables = Variables(shaped.table, reader, notes)
    fixed = variables.fixed(roles.fixed)
    envs = tuple(column.name for column in roles.envs if column.name in sampler.text)
    random = [tuple(column.name for column in role.columns) for role in roles.random.values()]
    tally = _Tally(sides or (roles.line.name,), envs, fixed, random)
    if not all(sample.find(name) for key in tally.keys for name in key):
        return None
    names = {name: sample.column(name).name for key in tally.keys for name in key}

    def count(header: list[str], batch: Batch) -> np.ndarray:
        tally.add({name: _hashes(batch[1][header.index(own)]) for name, own in names.items()})
        return np.zeros(1, int)

    read(count)
    env = np.zeros(shaped.table.n_rows, int)
    if roles.envs:
        env = variables.environments(roles.envs).codes.astype(int) + 1
    present = [~np.isnan(variables.measurements.read(column)) for column in roles.traits]
    counts = np.array([np.bincount(env, own) for own in present]) * sampler.rows / sample.n_rows
    in_terms = [*([*fixed.factors, *fixed.covariates] if fixed else []), *random]
    unused = {column.name for column in roles.unused if options.id and options.traits}
    shape = tally.shape(sampler.rows, counts, shaped.copies if len(envs) < len(roles.envs) else 1)
    rows = sampler.rows * shaped.copies or round(counts.max(axis=0).sum())
    return replace(
        shape,
        rows=rows,
        variables=(roles.weights is not None) + len(groups) + len(in_terms),
        levels=sum(tally.distinct(key) for key in tally.factors),
        parents=sum(tally.distinct((side,)) for side in sides),
        text=sum(size for name, size in sampler.text.items() if name not in unused),
        reshaping=is_reshaped * shaped.reshaping_bytes(rows),
    )


def row_count(source: Any) -> int:
    """Of a file or DataFrame; 0 if it cannot be read as a table."""
    sampler = _Sampler()
    with suppress(InputError):
        read_table(source, notes=Notes(silent=True), sieve=sampler)
    return sampler.rows


class _Sampler:
    """A sieve that counts rows and bytes, and holds ever fewer of the rows."""

    def __init__(self) -> None:
        self.rows, self.text = 0, dict[str, int]()
        self._random, self._draws = np.random.default_rng(0), list[np.ndarray]()

    def __call__(self, header: list[str], batch: Batch) -> np.ndarray:
        self.rows += len(batch[0])
        for name, cells in zip(header, batch[1], strict=True):
            self.text[name] = self.text.get(name, 0) + cells.nbytes
        self._share = max(_SAMPLED_CELLS / len(header), _LEAST_SAMPLED_ROWS) / self.rows
        draws = self._random.random(len(batch[0]))
        self._draws.append(draws[draws < self._share])
        return np.flatnonzero(draws < self._share)

    def even(self, table: Table) -> Table:
        """Without the early rows that the last batch's share would not have held."""
        rows = np.flatnonzero(np.concatenate(self._draws) < self._share)
        return replace(
            table,
            columns=[column.take(rows) for column in table.columns],
            row_numbers=table.row_numbers[rows],
            sheets=None if table.sheets is None else table.sheets[rows],
        )


class _Tally:
    """Counts distinct lines, cells and levels from the least of their hashes."""

    def __init__(self, line: Key, env: Key, fixed: FixedModel | None, random: list[Key]) -> None:
        self._line, self._env, self._random = line, env, random
        self._fixed: list[tuple[Key, int]] = []  # each term's factors, and its slopes
        for term in fixed.terms if fixed else ():
            factors = [factor for factor in term if fixed and fixed.is_categorical(factor)]
            slopes = prod(factor.degree or 1 for factor in term)
            self._fixed.append((tuple(factor.columns[0] for factor in factors), slopes))
        self.factors = {key for key in [*random, *(key for key, _ in self._fixed)] if key}
        own = [(), line, *self.factors]
        self.keys = {*own, *(env + key for key in own), *((name,) for name in line)} - {()}
        self._least = {key: np.empty(0, np.uint64) for key in self.keys}
        self._rows: np.ndarray = np.empty(0)  # of each line among the least

    def add(self, codes: Mapping[Any, np.ndarray]) -> None:
        for key, least in self._least.items():
            hashes = np.ones(len(codes[key[0]]), np.uint64)
            for name in key:
                hashes += codes[name]
                for _ in range(2):
                    hashes *= _MIXER
                    hashes ^= hashes >> np.uint64(32)
            if len(least) == _HASHES:
                hashes = hashes[hashes <= least[-1]]
            hashes = np.concatenate([least, hashes])
            self._least[key] = np.sort(pd.unique(hashes))[:_HASHES]
            if key == self._line:
                rows = np.append(self._rows, np.ones(len(hashes) - len(least)))
                self._rows = np.bincount(np.searchsorted(self._least[key], hashes), rows)[:_HASHES]

    def distinct(self, key: Key) -> int:
        least = self._least.get(key, np.zeros(1))
        return len(least) if len(least) < _HASHES else int(_HASHES * 2.0**64 / float(least[-1]))

    def shape(self, rows: int, counts: np.ndarray, envs_in_a_row: int = 1) -> Shape:
        """`counts` are the values of each trait in all environments, or in a sample of them."""
        values = max(round(counts.sum()), 1)
        in_an_env = max(np.count_nonzero(counts) / max(counts.any(axis=0).sum(), 1), 1)

        def in_columns(key: Key) -> int:
            return min(round(in_an_env * envs_in_a_row * self.distinct(self._env + key)), values)

        return Shape(
            rows=rows,
            values=values,
            traits=len(counts),
            columns=in_columns(()),
            largest=round(counts.max()),
            lines=min(self.distinct(self._line), rows),
            cells=in_columns(self._line),
            pairs=self.distinct(self._line) * float(np.mean((self._rows * values / rows) ** 2)),
            fixed_terms=sum(slopes for _, slopes in self._fixed),
            fixed_effects=sum(slopes * in_columns(key) for key, slopes in self._fixed),
            random_terms=len(self._random),
            random_effects=sum(map(in_columns, self._random)),
            variables=0,
            levels=0,
        )


def _hashes(cells: pa.Array) -> np.ndarray:
    labels = Column("", pa.chunked_array([cells])).labels()
    return pd.util.hash_array(labels.categories.to_numpy(object), categorize=False)[labels.codes]
