"""One cap for every stage of a fit or a cross-validation, refused before any stage passes it."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from mvgs_dask.design.records import Records
from mvgs_dask.design.replication import LEAST_REPEATS
from mvgs_dask.engine.footprint import Arrays, Form
from mvgs_dask.engine.plan import Workload, holds_idle_lines
from mvgs_dask.estimators.sweep_memory import SweepMemory
from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.markers.sources import Source
from mvgs_dask.model.field_trend import KNOT_SPACINGS
from mvgs_dask.options import ModelOptions
from mvgs_dask.pedigree.reading import BYTES_PER_ROW
from mvgs_dask.relationships.nonadditive import kernel_bytes
from mvgs_dask.workflow import stage_arrays as arrays
from mvgs_dask.workflow.equation_memory import Equations
from mvgs_dask.workflow.settings import Settings
from mvgs_dask.workflow.table_shape import Shape, row_count, survey
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import (
    Panel,
    TooLittleMemory,
    format_size,
    headroom,
    least_cap,
    release_memory,
    require,
    resident_bytes,
)
from mvgs_storage.importing.genotype_import import imported_bytes
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.stores.store_variables import CHUNK_MARKERS

_READING = 6  # the most bytes that reading takes for each byte of a plain table
_READERS, _COMPILER = 25e6, 18e6  # what stays of libraries once they have run


class Folding(NamedTuple):
    """What a cross-validation does with the records."""

    share: float  # of them in the largest fold's fit
    pooled: bool  # whether its simpler model joins the environments


class _Markers(NamedTuple):
    """What a plan asks of a source."""

    n_markers: int
    chunk_markers: int
    encoding: str


class MemoryBudget:
    """Each stage is a sum of named arrays, beside what the process held before the records."""

    def __init__(
        self, phenotypes: Any, settings: Settings, groups: tuple[str, ...], folding: Folding | None
    ) -> None:
        self._table, self._settings, self._groups = phenotypes, settings, groups
        self._folding, self._cap = folding, settings.run.memory
        self._task = "This cross-validation" if folding else "This fit"
        self._store: GenotypeStore | None = None
        self._base, self._opened = resident_bytes(), False
        self._panel, self._lines = Panel(), 0
        self._shape: Shape | None = None
        self._model: ModelOptions | None = None

    @contextmanager
    def naming_the_whole(self) -> Iterator[None]:
        """A step that refuses the cap names one that all other stages keep too."""
        try:
            yield
        except TooLittleMemory as refusal:
            traceback.clear_frames(refusal.__traceback__)
            pa.default_memory_pool().release_unused()
            release_memory()
            self._panel = refusal.panel or self._panel
            self._lines = max(self._lines, self._panel.lines)
            if (shape := self._shape or self._survey()) is None:
                raise refusal.advising("The steps that follow may need more.") from None
            if (pedigree := self._settings.sources.pedigree) is not None:
                self._lines = max(self._lines, row_count(pedigree))
            whole = self._refusal(shape, self._model or self._likely(shape))
            raise (whole if whole and whole.least >= refusal.least else refusal) from None

    def before_reading(self, store: GenotypeStore | None, n_lines: int) -> None:
        """The genotypes or the kinship are open, and have `n_lines`; 0 if there are none."""
        release_memory()
        self._base, self._opened = resident_bytes(), True
        self._store, self._lines = store, n_lines
        self._panel = Panel(n_lines, store.n_markers, store.encoding) if store else Panel(n_lines)
        is_file = isinstance(self._table, str | os.PathLike) and os.path.isfile(self._table)
        size = os.path.getsize(self._table) if is_file else 0
        most = _READING * size + (arrays.NAME + arrays.MATCHING) * n_lines + _READERS
        if most > headroom(self._cap) and (shape := self._survey()):
            self._check(shape, self._likely(shape), "reading")

    def before_design(self, records: Records) -> None:
        self._shape, self._lines = Shape.of(records), len(records.lines)
        self._check(self._shape, self._likely(self._shape), "design")

    def before_fitting(self, model: ModelOptions) -> None:
        """`model` has nothing left to decide."""
        assert self._shape is not None
        self._model = model
        self._check(self._shape, model, None)

    def _survey(self) -> Shape | None:
        options, store, lines = self._settings.records, self._store, None
        is_small = store and arrays.NAME * store.n_lines < max(headroom(self._cap), 1e7)
        if store and is_small and options.id is None and options.female is None:
            lines = store.lines
        try:
            self._shape = survey(self._table, lines, options, self._groups)
        except InputError:  # reading the table says what is wrong with it
            return None
        return self._shape

    def _likely(self, shape: Shape) -> ModelOptions:
        """The options as the records will probably decide them."""
        model = self._settings.model
        once = shape.cells if model.covariance == "diag" else shape.lines * shape.traits
        repeated = shape.values >= min(once, shape.cells) + LEAST_REPEATS
        correlated = shape.values > shape.rows and model.covariance != "diag"
        return replace(
            model,
            residual=model.residual or ("us" if correlated else "diag"),
            line_effect=repeated if model.line_effect is None else model.line_effect,
        )

    def _check(self, shape: Shape, model: ModelOptions, stage: str | None) -> None:
        stages = self._stages(shape, model, self._cap)
        require(self._more(stages[stage] if stage else max(stages.values())), self._cap, self._task)

    def _more(self, needed: float) -> float:
        return self._base + needed - resident_bytes()

    def _refusal(self, shape: Shape, model: ModelOptions) -> TooLittleMemory | None:
        """With what the estimate cannot know yet; None if the cap will do."""
        sources = self._settings.sources
        if (refusal := self._of_model(shape, model)) is None:
            return None
        if not (self._opened or self._panel.lines):
            return refusal.advising("Many markers or a large kinship may need more.")
        if model.route == "sparse" or model.parent_groups is not None:
            return refusal.advising("The equations of this model may need more.")
        if model.method == "auto" and sources.variances is None and sources.pedigree is None:
            selected = self._of_model(shape, replace(model, method="mlgs"))
            if selected and selected.least > 1.01 * refusal.least:
                refusal.advising(f"If the records look selected, {format_size(selected.least)}.")
        lighter = {"method": "mlgs" if sources.pedigree is not None else "pegs"}
        for name, value in (lighter | {"reliability": "approximate"}).items():
            if getattr(model, name) in ("reml", "exact"):
                other = self._of_model(shape, replace(model, **{name: value}))  # type: ignore[arg-type]
                if other is None or other.least < 0.9 * refusal.least:
                    refusal.advising(f"--{name} {value} needs less.")
        return refusal

    def _of_model(self, shape: Shape, model: ModelOptions) -> TooLittleMemory | None:
        def needed(cap: int) -> float:
            return self._more(max(self._stages(shape, model, cap, estimated=True).values()))

        try:  # a larger cap takes a larger window, so the least that works is a fixed point
            require(needed(least_cap(needed, self._cap)), self._cap, self._task)
        except TooLittleMemory as refusal:
            return refusal
        return None

    def _stages(
        self, shape: Shape, model: ModelOptions, cap: int | None, estimated: bool = False
    ) -> Arrays:
        """The most that each stage holds; if `estimated`, also those that plan for themselves."""
        settings = self._settings
        lines = shape.lines if shape.parents else max(self._lines, shape.lines)
        always = {"readers": _READERS, "names": arrays.NAME * (lines + shape.levels)}
        if not self._opened:
            always["genotypes or a kinship"] = self._unopened(cap)
        kernels = {"kernels": _COMPILER + loading_bytes()} | arrays.parents(shape)
        if dense := [kernel for kernel in model.kernels if kernel not in ("additive", "auto")]:
            kernels["relationships"] = kernel_bytes(lines, len(dense))
        if settings.sources.pedigree is not None:
            kernels |= arrays.pedigree(lines)
        records, design = arrays.records(shape), arrays.design(shape)
        building = arrays.building(shape)
        if settings.records.spatial:
            design |= arrays.fields(shape)
            building["copies of the bases"] = 2 * sum(arrays.fields(shape).values())
        stages = {"design": [kernels, records, design, building]}
        if self._folding is None:
            drops = model.outliers == "drop"
            kept = [kernels, design, *([records, design] if drops else [{"rows": 4 * shape.rows}])]
            for name, parts in self._solving(shape, model, lines, cap, estimated).items():
                stages[name] = [*kept, *parts]
            if model.outliers == "auto":  # a second design, if there are gross errors
                stages["screening"] = [*stages["design"], records, design]
            stages["outliers"] = [*kept, arrays.judging(shape, model)]
            stages["results"] = [*kept, arrays.results(shape, model, lines, self._panel.markers)]
        else:
            kept = [kernels, records, arrays.folds(shape)]
            stages["scoring"] = [*kept, arrays.scoring(shape, lines)]
            if settings.run.client is None:
                for name, parts in self._of_a_fold(shape, model, lines, cap, estimated).items():
                    stages[name] = [*kept, *parts]
        stages["reading"] = [arrays.reading(shape, lines)]
        if estimated and settings.sources.pedigree is not None:
            stages["pedigree"] = [{"its table, and its names": (BYTES_PER_ROW + 60) * lines}]
        if estimated and shape.parents:
            stages["parents"] = [records, {"relating them": 36 * shape.parents**2}]
        return {
            stage: sum(sum(held.values()) for held in (always, *parts))
            for stage, parts in stages.items()
        }

    def _unopened(self, cap: int | None) -> float:
        """What the genotypes or the kinship will hold."""
        if self._settings.sources.has_kinship_matrix:
            return 8.0 * self._panel.lines**2 + _READERS
        return imported_bytes(self._panel, cap)

    def _solving(
        self, shape: Shape, model: ModelOptions, lines: int, cap: int | None, estimated: bool
    ) -> dict[str, list[Arrays]]:
        sweeps = self._sweeps(shape, model, lines, cap)
        if not estimated:
            return {"sweeps": [sweeps]}
        equations = Equations(shape, self._panel._replace(lines=lines), model, self._settings)
        stages = {"sweeps": [sweeps], "equations": [equations.solving()]}
        if self._folding is None:
            values = {"values and counts of records": 16.0 * lines * shape.columns}
            stages["reliabilities"] = [values, equations.assessing()]
            if trials := equations.simulating():
                stages["trials"] = [values, trials, sweeps]
        return stages

    def _of_a_fold(
        self, whole: Shape, model: ModelOptions, lines: int, cap: int | None, estimated: bool
    ) -> dict[str, list[Arrays]]:
        assert self._folding is not None
        scaled = ("values", "cells", "largest")
        shape = replace(
            whole, **{n: round(self._folding.share * getattr(whole, n)) for n in scaled}
        )
        design = arrays.design(shape)
        hidden: Arrays = {"values without the fold's": 8 * whole.rows * whole.traits}
        predicting: Arrays = {
            "values of lines": (24 if model.line_effect else 12) * lines * shape.columns,
            "places and values of an environment's records": 40 * whole.largest + 12 * whole.rows,
        }
        # Of the model and of the simpler one: breeding values and genetic values.
        each: Arrays = {"predictions of all records": 8 * whole.rows * whole.traits}
        correcting = [each] * 4
        if whole.fixed_terms:
            correcting += [each, arrays.design(whole), arrays.building(whole)]
        stages: dict[str, list[Arrays]] = {
            "a fold's design": [design, hidden, arrays.building(shape)],
            "a fold's predictions": [design, hidden, predicting, each, each],
            "a fold's corrections": correcting,
        }
        for name, parts in self._solving(shape, model, lines, cap, estimated).items():
            stages[f"a fold's {name}"] = [design, hidden, each, *parts]
        if self._folding.pooled and shape.columns > shape.traits:
            pooled = replace(
                shape,
                columns=shape.traits,
                largest=min(shape.values, shape.rows),
                cells=min(shape.lines * shape.traits, shape.values),
                fixed_terms=shape.fixed_terms + 1,
                fixed_effects=shape.fixed_effects + shape.columns,
            )
            simpler = replace(model, residual="diag")
            joining: Arrays = {
                "X of all environments, sorted": 50 * shape.values * pooled.fixed_terms
            }
            stages["pooling"] = [design, arrays.design(pooled), joining]
            stages["pooled sweeps"] = [
                arrays.design(pooled),
                self._sweeps(pooled, simpler, lines, cap),
            ]
        return stages

    def _sweeps(self, shape: Shape, model: ModelOptions, lines: int, cap: int | None) -> Arrays:
        settings, panel = self._settings, self._panel
        if settings.sources.pedigree is not None:  # its solver plans for itself
            return {}
        sources, held_apart = [], {}
        if panel.markers and {"additive", "auto"} & set(model.kernels) and not shape.parents:
            chunk = self._store.chunk_markers if self._store else CHUNK_MARKERS
            sources.append(_Markers(panel.markers, chunk, panel.encoding))
        if settings.sources.has_kinship_matrix:
            held_apart["eigenvectors"] = 4 * shape.lines**2
        fixed, form, trend = shape.columns + shape.fixed_effects, None, settings.records.spatial
        correlated = model.residual == "us" and shape.traits > 1
        if correlated or model.line_effect or shape.fixed_terms or shape.random_terms or trend:
            entries = (
                1 + shape.fixed_terms + shape.random_terms + arrays.FIELD_ENTRIES * bool(trend)
            )
            splined = int(arrays.FIELD_EFFECTS * shape.values) * bool(trend)
            effects, rank = (
                fixed + shape.random_effects + splined,
                shape.traits * bool(model.line_effect),
            )
            form = Form(entries, effects, shape.traits, correlated, rank, splined)
        markers = cast(tuple[Source, ...], tuple(sources or [_Markers(1, CHUNK_MARKERS, "packed")]))
        held = np.arange(lines if holds_idle_lines(shape.lines, lines, markers) else shape.lines)
        work = Workload(held, np.arange(shape.columns), shape.cells, shape.values, form)
        known = settings.sources.variances is not None
        sizes = lines, shape.largest, fixed, shape.random_terms + len(KNOT_SPACINGS) * bool(trend)
        memory = SweepMemory(work, markers, model, settings.run, known, *sizes)
        return held_apart | memory.prepared() | {"sweeps": memory.needed(cap)}
