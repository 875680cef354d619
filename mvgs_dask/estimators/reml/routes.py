"""Choosing the route from the arithmetic and memory that each would take.

Arithmetic is counted in double-precision matrix-product operations; slower steps count for more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvgs_dask.estimators.problem import Problem
from mvgs_dask.estimators.reml import direct, evd, route_memory, sparse_route
from mvgs_dask.estimators.reml.likelihood import Route
from mvgs_dask.estimators.reml.parametrised import ParametrisedModel
from mvgs_dask.estimators.reml.pcg import PcgRoute, PcgSettings
from mvgs_dask.relationships.pedigree_based import Pedigree, pedigree_of
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import TooLittleMemory, format_size, headroom, require

MOST_PARAMETERS = 2500
MOST_WORK = 2e15  # several hours on two cores
# An exact route is taken if it needs no more than this, or than a few times the iterative one.
EXACT_WORK, EXACT_FACTOR = 1.5e13, 3
_ITERATIONS = 12
_QUICK_SOLVE = 3e10  # operations that a single exact solve may always take
_PCG_STEPS = 5  # per iteration, from the last one's solutions
_PEDIGREE_STEPS = 25  # few of its eigenvalues stand out, so the preconditioner helps less
_PER_ELEMENT = 100  # operations that a pass over one element of an array is worth
_ROUTES = ("auto", "evd", "direct", "sparse", "pcg")


@dataclass(frozen=True)
class Plan:
    route: str
    words: str
    setup: float  # operations
    iteration: float
    memory: float  # bytes
    build: Callable[[], Route]
    on_workers: bool = False  # whether a cluster can compute its products

    @property
    def work(self) -> float:
        return self.setup + _ITERATIONS * self.iteration


def choose(model: ParametrisedModel, problem: Problem) -> Plan:
    """The route that `--route` names, or the best that fits in memory; otherwise a refusal."""
    wanted, design = problem.model.route, model.design
    other = f"Use --method {'mlgs' if pedigree_of(problem.relationships) else 'pegs'}"
    alternative = f"{other}, which has no such limit"
    if wanted not in _ROUTES:
        raise InputError(f"REML has no route {wanted!r}; choose from {', '.join(_ROUTES)}.")
    if model.n_parameters > MOST_PARAMETERS:
        raise InputError(
            f"This model has {model.n_parameters:,} variance parameters for {design.n_columns:,} "
            f"columns, and REML fits at most {MOST_PARAMETERS:,}. {alternative}, or a "
            "covariance with fewer parameters, such as fa2."
        )
    obstacle = evd.obstacle(model)
    if wanted == "evd" and obstacle:
        raise InputError(f"--route evd cannot fit these data: {obstacle}. Leave --route out.")
    free = headroom(problem.run.memory)
    if wanted == "sparse":
        ordering = route_memory.ordering_bytes(model.sizes) * sparse_route.applies(model)
        free = require(ordering, problem.run.memory, "Ordering the sparse equations")
    plans = _exact_plans(model, free)
    plans += [_pcg(model, problem, hold, free) for hold in (False, True)]
    plans = [plan for plan in plans if wanted in ("auto", plan.route)]
    if not plans:
        raise InputError(
            "--route sparse needs a pedigree of moderate size, a polygenic share above 0, and no "
            "other term whose levels are related. Leave --route out."
        )
    task = f"REML on {design.n_observations:,} records of {len(model.rows):,} lines"
    try:
        require(min(plan.memory for plan in plans), problem.run.memory, task)
    except TooLittleMemory as error:
        raise error.advising(f"{other}, which needs less.") from None
    least = min(plan.memory for plan in plans)
    preference = _preference if model.n_parameters else _one_solve
    best = min((plan for plan in plans if plan.memory <= max(free, least)), key=preference)
    if best.work > MOST_WORK and wanted == "auto":
        raise InputError(
            f"{task} would take about {best.work:.0e} operations, that is many hours, and "
            f"{format_size(best.memory)} of memory. {alternative}, or insist with "
            f"--route {best.route}."
        )
    return best


def has_exact(problem: Problem, operations: float) -> bool:
    """Whether an exact route would fit the problem within these operations and its memory."""
    design = problem.design
    if len(design.lines) * design.n_columns > sparse_route.MOST_EQUATIONS and (
        float(design.counts.max()) ** 3 > operations
    ):
        return False
    model, free = ParametrisedModel(problem.mixed_model), headroom(problem.run.memory)
    return model.n_parameters <= MOST_PARAMETERS and any(
        (plan.work if model.n_parameters else _one_solve(plan)) <= operations
        for plan in _exact_plans(model, free)
        if plan.memory <= free
    )


def _exact_plans(model: ParametrisedModel, free: float) -> list[Plan]:
    plans = [] if evd.obstacle(model) else [_evd(model)]
    plans += [_direct(model, factored) for factored in (False, True)]
    return plans + [plan for plan in (sparse_plan(model, free),) if plan]


def sparse_plan(model: ParametrisedModel, free: float) -> Plan | None:
    """Of Henderson's equations, for a pedigree. Their cost is known only once they are ordered."""
    if not sparse_route.applies(model) or route_memory.ordering_bytes(model.sizes) > free:
        return None
    route = sparse_route.SparseRoute(model)
    elimination, pedigree, length = route.elimination, route.pedigree, model.design.n_observations
    genotyped, n_markers = float(len(pedigree.genotyped)), getattr(pedigree.store, "n_markers", 0)
    work, memory = _shared(model, length), route_memory.shared_bytes(model.sizes, length)
    work += elimination.operations + elimination.n_bytes * 4 * model.n_parameters
    work += 30 * _PER_ELEMENT * (route.n_entries + route.n_design)
    memory += 2.7 * elimination.n_bytes + 80 * route.n_entries + 60 * route.n_design
    memory += 32 * genotyped**2 + _cell_bytes(model) + 24 * elimination.size * model.n_parameters
    setup = genotyped**2 * (n_markers + 2 * genotyped)
    words = "exact, on the sparse mixed model equations"
    return Plan("sparse", words, setup, work, memory + 60e6, lambda: route)


def _preference(plan: Plan) -> float:
    return (
        max(plan.work * EXACT_FACTOR, EXACT_WORK) + plan.work * 1e-6
        if plan.route == "pcg"
        else plan.work
    )


def _one_solve(plan: Plan) -> float:
    """With known variances there is one solve, for which conjugate gradients start from zero."""
    if plan.route == "pcg":
        return max(EXACT_FACTOR * (plan.setup + 4 * plan.iteration), _QUICK_SOLVE)
    return plan.setup + plan.iteration


def _shared(model: ParametrisedModel, length: int) -> float:
    """Operations of an iteration that any route has, for vectors of this length."""
    count, size = model.n_parameters, model.design.n_columns
    return length * count * (2 * count + 6 * size + 4 * _PER_ELEMENT) + 30 * count**3


def _forming(model: ParametrisedModel) -> float:
    """Operations of forming the relationship matrices."""
    n_lines, work = len(model.rows), 0.0
    for relationship in (term.relationship for term in model.terms):
        if isinstance(relationship, Pedigree):
            work += n_lines * relationship.product_work
        elif relationship.markers is not None:
            work += n_lines**2 * relationship.markers.n_markers / 2
    return work


def _cell_bytes(model: ParametrisedModel) -> float:
    """Of the sparse covariances of the terms with independent units."""
    total = 0.0
    for term in model.terms:
        if term.relationship.independent and term.key.kind != "random":
            sets = term.incidence.codes.astype(np.int64) * model.design.n_columns
            counts = np.unique(sets + term.structure.groups()[model.column], return_counts=True)[1]
            total += (
                route_memory.PER_COVARIANCE * counts @ np.minimum(counts, model.design.n_columns)
            )
    return total


def _evd(model: ParametrisedModel) -> Plan:
    n_lines, size = len(model.rows), model.design.n_columns
    effects = float(model.n_fixed + n_lines * size - model.n_cells)
    for term in model.terms:
        if term.key.kind == "random":
            effects += len(term.incidence.in_columns(model.column, size).compact()[0])
    dtype = route_memory.precision(model.sizes)
    setup = _forming(model) + model.sizes.related * np.dtype(dtype).itemsize * n_lines**3
    work = _shared(model, n_lines * size)
    work += 2.5 * n_lines * effects**2 + 1.5 * effects**3 + 6 * n_lines * size**3
    work += effects * (effects * model.n_parameters + n_lines * (size * _PER_ELEMENT))
    memory = route_memory.evd_bytes(model.sizes, effects)
    words = "exact, on the eigenvectors of the relationship"
    return Plan("evd", words, setup, work, memory, partial(evd.EvdRoute, model, dtype))


def _direct(model: ParametrisedModel, factored: bool) -> Plan:
    n_lines, length, counts = len(model.rows), model.design.n_observations, model.design.counts
    blocks = np.array([counts[c].sum() for c in direct.column_blocks(model, factored)], float)
    n_factors = sum(term.structure.n_factors for term in model.terms) if factored else 0
    effects = float(model.n_fixed + n_factors * n_lines)
    related, work = model.sizes.related, _shared(model, length)
    setup = _forming(model) + related * 3 * n_lines**3
    passes = 2 * (effects + model.n_parameters) + 3 * _PER_ELEMENT * len(model.terms)
    work += 1.3 * (blocks**3).sum() + (blocks**2).sum() * passes
    work += length * effects * (3 * effects + 2 * related * n_lines + 2 * model.n_parameters)
    work += 2 * len(model.terms) * effects * n_lines * model.design.n_columns**2
    memory = route_memory.direct_bytes(model.sizes, blocks, effects, _cell_bytes(model))
    words = "exact, by factorisation" + (" with the factor scores as a term" if n_factors else "")
    build = partial(direct.DirectRoute, model, route_memory.precision(model.sizes), factored)
    return Plan("direct", words, setup, work, memory, build)


def _pcg(model: ParametrisedModel, problem: Problem, hold: bool, free: float) -> Plan:
    """The plan with the largest batches and preconditioner that fit, or else the smallest."""
    samples = route_memory.sample_count(model.sizes, problem.model.samples)
    size, related, independent = model.design.n_columns, model.sizes.related, _cell_bytes(model)
    # Setting up the preconditioner should cost about as much as two steps.
    core = min(
        np.sqrt(4 * (samples + 1) * size * _product_work(model, hold) / len(model.rows)), 4e3
    )
    rank = min(core / (size * max(related, 1)), len(model.rows) / 2, 5 * (samples + 1) * size)
    settings = PcgSettings(
        samples,
        rank=max(int(rank), 1),
        batch=min(samples + 1, 64),
        hold=hold,
        seed=problem.run.seed,
        accuracy=max(problem.run.tolerance / 30, 1e-6),
    )
    while (memory := route_memory.pcg_bytes(model.sizes, settings, independent)) > free:
        smaller = replace(
            settings,
            batch=max(settings.batch * 2 // 3, 1),
            rank=max(settings.rank * 5 // 6, min(settings.rank, route_memory.LEAST_RANK)),
        )
        if smaller == settings:
            break
        settings = smaller
    return _pcg_with(model, settings, memory)


def _product_work(model: ParametrisedModel, hold: bool) -> float:
    """Of multiplying one column by every relationship, in single precision."""
    total = 0.0
    for term in model.terms:
        if isinstance(term.relationship, Pedigree) and not hold:
            total += term.relationship.product_work
        elif not term.relationship.independent:
            markers = None if hold else term.relationship.markers
            total += 1.5 * markers.n_lines * markers.n_markers if markers else len(model.rows) ** 2
    return total


def _pcg_with(model: ParametrisedModel, settings: PcgSettings, memory: float) -> Plan:
    n_lines, length, size = len(model.rows), model.design.n_observations, model.design.n_columns
    product, core = _product_work(model, settings.hold), model.sizes.related * size * settings.rank
    vector = 2 * n_lines * core + 4 * core**2 + 40 * model.sizes.pairs + 20 * _PER_ELEMENT * length
    work = _shared(model, length)
    work += (settings.samples + 3) * (_PCG_STEPS + 1) * (size * product + vector)
    work += n_lines * core**2 / 2 + model.n_parameters * vector
    setup = _forming(model) * settings.hold
    setup += product * (2 * settings.rank + 6 * size * model.n_parameters)
    streamed = shared = False
    for relationship in (t.relationship for t in model.terms if not t.relationship.independent):
        if isinstance(relationship, Pedigree):
            shared = not settings.hold and relationship.store is not None
            work *= _PEDIGREE_STEPS / _PCG_STEPS
        elif markers := relationship.markers:
            streamed = not settings.hold
            shared = streamed and markers.store.location is not None
        else:
            setup += n_lines**3 / 2
    words = f"conjugate gradients with {settings.samples} Monte Carlo samples"
    words += ", streaming the genotypes" if streamed else ""
    return Plan("pcg", words, setup, work, memory, partial(PcgRoute, model, settings), shared)
