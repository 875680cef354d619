"""What a fit by sweeps takes in the driver's process, from sizes alone."""

from dataclasses import dataclass

from mvgs_dask.engine.footprint import Arrays
from mvgs_dask.engine.plan import Plan, Workload, guide_bytes, least_bytes, make_plan, watched_size
from mvgs_dask.kernels import costs
from mvgs_dask.markers.sources import Source, stride_bytes
from mvgs_dask.model.fixed_effects import MOST_PRODUCTS, PROBES, ROWS_AT_ONCE, are_traces_cheap
from mvgs_dask.options import RunOptions
from mvgs_dask.relationships.additive import effects_dtype
from mvgs_storage.common.resources import machine_cores

_SEARCH_COPIES = 9  # arrays of markers x directions in conjugate gradients


@dataclass(frozen=True)
class SweepMemory:
    work: Workload
    sources: tuple[Source, ...]
    run: RunOptions
    known: bool  # whether the variances are
    by_marker: bool  # whether the estimator keeps each marker's diagonal
    genotyped: int  # lines
    largest: int  # observations of one column
    fixed_effects: int  # with the intercepts
    random_terms: int
    stepping: float  # bytes that the estimator takes between sweeps

    def plan(self, cap: int | None) -> Plan:
        latency = costs.ROUND_TRIP if self.run.client else 0
        return make_plan(self.work, self.sources, cap, latency, self.run.tolerance)

    def needed(self, cap: int | None) -> float:
        """Beyond the design and its adjusted values, with the smallest caches."""
        plan, sizes = self.plan(cap), self.work.sizes
        if self.run.client:
            row = 32 + (sizes.form.row_bytes if sizes.form else 0)
            parts = 2 * row * sizes.observations  # for the workers, and their messages
            return parts + sum(self._held(plan).values()) + max(self._passing(plan).values())
        return least_bytes(self.work, self.sources, plan, self._threads) + self.beside_node(plan)

    def beside_node(self, plan: Plan) -> float:
        """The node's passing arrays and the driver's never exist together."""
        of_node = max(self.work.sizes.passing(self._threads).values())
        return sum(self._held(plan).values()) + max(max(self._passing(plan).values()) - of_node, 0)

    @property
    def _threads(self) -> int:
        return self.run.threads or machine_cores()

    def _held(self, plan: Plan) -> Arrays:
        size, form = len(self.work.columns), self.work.form
        block = max(schedule.block for schedule in plan.schedules)
        watched, row = watched_size(block, size), size * effects_dtype(size).itemsize
        copies = 1 if self.known else 3 if self.by_marker else 2
        arrays: Arrays = {
            "sampled values of recent sweeps": 100 * watched * size,
            "covariances, their bases and their history": 400 * size**2,
            "a block of the sample": 16 * block * max(method.guide for method in plan.methods),
            "absorbed effects, with priors and steps": 150 * form.effects if form else 0,
            "the factor of H'B H": 12 * form.normal_entries if form else 0,
        }
        for at, source in enumerate(self.sources):
            references = 4 * plan.methods[at].rough_sweeps
            lines = watched, plan.methods[at].guide
            by_marker = {
                "effects, and products with the records": copies * row,
                "samples": sum(stride_bytes(source.encoding, count) for count in lines),
                "effects at the last exact pass": references * size,
                "conjugate searches": _SEARCH_COPIES * row * plan.methods[at].conjugate,
                "tables and orders": 100,
            }
            arrays[f"term {at}"] = source.n_markers * sum(by_marker.values())
            if not self.run.client:
                arrays[f"residuals at the last exact pass {at}"] = (
                    references * self.work.stored_cells
                )
            arrays[f"preconditioner {at}"] = guide_bytes(plan.methods[at].guide) / 3
        return arrays

    def _passing(self, plan: Plan) -> Arrays:
        """One at a time."""
        count, form, fixed = self.work.n_observations, self.work.form, self.fixed_effects
        searched = 8 * self.work.sizes.polished * _SEARCH_COPIES
        polishing = self.work.sizes.passing(self._threads)["polishing"] * (not self.run.client)
        arrays: Arrays = {
            "a step of the variances": self.stepping,
            "a checkpoint": 12 * count + 16e6,
            "decomposing a sample": guide_bytes(max(each.guide for each in plan.methods)) * 2 / 3,
            "polishing": polishing + searched * max(each.n_markers for each in self.sources),
        }
        if self.known:
            return arrays
        entries = form.entries if form else 1
        if form and form.splined:  # a piece holds X and one term, not all of a trend's terms
            entries = max(entries - 2 * self.random_terms, 1)
        piece = 50 * min(count, ROWS_AT_ONCE) * (1 + entries)
        products = 4 * 8 * min(PROBES * fixed, MOST_PRODUCTS)
        if form is None:
            return arrays
        if are_traces_cheap(fixed):
            block = max(schedule.block for schedule in plan.schedules)
            listed = 40 * count * (form.entries - self.random_terms)
            arrays["X'W Z of a block"] = (listed + 28 * fixed * block) * (
                fixed > len(self.work.columns)
            )
        else:
            arrays["random genetic values"] = 16 * PROBES * self.genotyped + piece + products
        signs = 3 * PROBES * max(form.effects - fixed, len(self.work.lines))
        arrays["traces of the other terms"] = max(signs + piece + products, 60 * self.largest)
        if self.random_terms:
            arrays["a term's incidence"] = 32 * count + 16 * self.largest
        if form.correlated:
            arrays["records that columns share"] = 60 * count
        return arrays
