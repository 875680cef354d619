"""The equations written for the records, by conjugate gradients. They take every model.

    V x + X b = y,    X' x = 0

Then x = P y. Only products with the relationships are needed, so no relationship or covariance is
inverted, and the fixed effects are absorbed exactly at each step.

The expectations in the gradient come from trials that are simulated from the current variances.
Their standard normal numbers are the same at every call, so the gradient is smooth. With S trials,
the Monte Carlo error of an estimate is its standard error over sqrt(S).
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.linalg.conjugate_gradients import column_products, conjugate_steps, reduce_residuals
from mvgs_dask.linalg.tiles import row_tiles
from mvgs_dask.model.drawing import Drawing
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.relationship import Relationship
from mvgs_dask.solvers.independent_terms import IndependentEffects
from mvgs_dask.solvers.interface import (
    PER_ELEMENT,
    SWEEP_REDUCTION,
    Effects,
    Likelihood,
    Plan,
    Solver,
    Task,
    Update,
)
from mvgs_dask.solvers.preconditioner import MOST_DIRECTIONS, Leading, Preconditioner
from mvgs_dask.solvers.products import add_effects, level_sums, mixed
from mvgs_storage.common.resources import headroom

_STEPS_IN_A_SWEEP = 10  # once the variances stand
_ERROR_PER_RESIDUAL = 20  # the effects' relative error, at most, for the equations' relative one
_LEAST_RESIDUAL = 1e-7  # products with markers are in single precision
_MOST_RANK, _MOST_LEADING, _MOST_BATCH = 64, 10_000_000, 64
_COLUMNS_AT_ONCE = 160  # in one pass over the genotypes
_NARROWEST = 12  # a product with fewer columns takes as long, since it waits for memory
_USUAL_BLOCK, _USUAL_CELLS = 20, 15_000  # up to which the steps are a relationship's usual ones
_SETTLING, _STREAM = 4, 13

Images = dict[int, np.ndarray]  # A Z'x of each related term: levels x vectors x K


class Settings(NamedTuple):
    hold: bool  # whether to form the relationships that could be streamed
    batch: int = 1  # responses that are solved together
    rank: int = 0  # of the preconditioner


def product_among(relationship: Relationship, rows: np.ndarray, hold: bool) -> Callable:
    """Multiplies (rows x any shape) by the relationship among these rows."""

    def held(values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), -1).astype(np.float32, copy=False)
        return (relationship.among(rows) @ columns).reshape(values.shape)

    def streamed(values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), -1)
        result = np.empty(columns.shape, values.dtype)
        dtype = values.dtype if relationship.has_precision else np.float32
        for batch in row_tiles(columns.shape[1], 1, _COLUMNS_AT_ONCE):
            everyone = np.zeros((relationship.n_levels, batch.stop - batch.start), dtype)
            everyone[rows] = columns[:, batch]
            result[:, batch] = relationship.product(everyone)[rows]
        return result.reshape(values.shape)

    return held if hold or relationship.held else streamed


class ConjugateGradients(Solver):
    """A subclass may add `n_further` equations after the records', with a response of zero."""

    _variances: Variances | None
    _images: Images | None
    _steps: Iterator[np.ndarray] | None
    _norms: np.ndarray  # squared, of the residual
    _whole: np.ndarray  # and of the records

    @classmethod
    def plans(cls, task: Task, most_work: float) -> Iterator[Plan]:
        sizes, free = task.model.sizes, headroom(task.run.memory) - task.reserved
        rank = min(_MOST_RANK, sizes.tested // 4, _MOST_LEADING // sizes.tested) * bool(
            sizes.related
        )
        for hold in {False, sizes.related > sizes.held and not task.streams}:
            settings = Settings(hold, min(max(task.samples, task.n_variates, 1), _MOST_BATCH), rank)
            while settings.batch > 1 and _bytes(task, settings) > free:
                settings = settings._replace(batch=settings.batch * 2 // 3)
            yield _plan(task, settings, partial(cls, task, settings))

    def __init__(self, task: Task, settings: Settings, n_further: int = 0) -> None:
        self.layout = layout = task.layout
        self.task, self.settings = task, settings
        self.accuracy = max(task.run.tolerance / _ERROR_PER_RESIDUAL, _LEAST_RESIDUAL)
        self.n_steps, self._n_records = 0, layout.sizes.observations
        self._held, self.products = ExitStack(), {}
        for index, term in enumerate(layout.terms):
            if not (own := term.relationship).independent:
                self.products[index] = product_among(own, layout.levels[index].rows, settings.hold)
                if not settings.hold:
                    self._held.enter_context(own.holding(_bytes(task, settings) + task.reserved))
        related = (t.relationship for t in layout.model.related if not t.relationship.independent)
        of_lines = [product_among(own, layout.rows, settings.hold) for own in related]
        self._leading = Leading.of(of_lines, layout.sizes.tested, settings.rank)
        self.solution = np.zeros((self._n_records + n_further, 1))
        self.restore(None)

    def at(self, variances: Variances, reduction: float = SWEEP_REDUCTION) -> "IteratedLikelihood":
        if variances is self._variances and self._steps is not None:
            least = self.accuracy**2 * self._whole
            for _ in range(_STEPS_IN_A_SWEEP):
                if self._norms > least:
                    self._norms = next(self._steps)
        else:
            self.reweigh(variances)
            self._steps, self._whole = self.steps(
                self.padded(self.layout.design.value), self.solution
            )
            # Simulated trials lag as the records do. Other expectations need settled effects.
            must_settle = self.task.n_solves > 1 and not self.task.samples
            share = reduction**_SETTLING if must_settle else reduction
            self._norms = reduce_residuals(self._steps, share, self.accuracy**2 * self._whole)
        self._images = None
        left = float(np.sqrt(self._norms[0] / max(self._whole[0], 1e-300)))
        return IteratedLikelihood(self, variances, reduction, left / self.accuracy)

    def state(self) -> State:
        return {"weighted_residuals": self.solution[:, 0]}

    def restore(self, state: State | None) -> None:
        self.solution[:] = self.padded(state["weighted_residuals"]) if state else 0
        self._variances = self._images = self._steps = None

    def close(self) -> None:
        self._held.close()
        self._steps, self._variances, self._images = None, None, None

    def reweigh(self, variances: Variances) -> None:
        """Take these variances, unless it has them."""
        if variances is self._variances:
            return
        self._steps = None  # frees its vectors first
        self.matrices, self._variances = self.layout.matrices(variances), variances
        self._residual = self.layout.records.blocks(self.matrices[-1])
        self._inverse = Preconditioner(self.layout, self._leading, self.matrices)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """As one column, with zeros for the further equations."""
        result = np.zeros((len(self.solution), 1))
        result[: len(values), 0] = values
        return result

    def steps(
        self, right: np.ndarray, start: np.ndarray
    ) -> tuple[Iterator[np.ndarray], np.ndarray]:
        """Steps that take `start` to P @ right; and the squared norms of `right`, which is lost."""
        self.layout.contrasts(right[: self._n_records])
        whole = column_products(right, self.precondition(right))
        if start.any():
            right -= self.contrasted(start, self._images if start is self.solution else None)
        return conjugate_steps(self.contrasted, self.precondition, start, right), whole

    def solve(self, right: np.ndarray, start: np.ndarray, reduction: float) -> np.ndarray:
        """P @ right in the place of `start`, as far as `reduction` or the solver's accuracy ask."""
        steps, whole = self.steps(right, start)
        reduce_residuals(steps, reduction, self.accuracy**2 * whole)
        return start

    @property
    def images(self) -> Images:
        """Of the solution."""
        if self._images is None:
            self._images = self.relate(self.solution[: self._n_records])
        return self._images

    def sums(self, term: int, vectors: np.ndarray) -> np.ndarray:
        return level_sums(self.layout.levels[term].incidence, self.layout.design, vectors)

    def relate(self, vectors: np.ndarray) -> Images:
        self.n_steps += 1
        return {term: times(self.sums(term, vectors)) for term, times in self.products.items()}

    def covary(self, vectors: np.ndarray, images: Images | None = None) -> np.ndarray:
        """V @ vectors; `images` spare the products with the relationships."""
        layout, images = self.layout, images or self.relate(vectors)
        result = layout.records.times(self._residual, layout.terms[-1].incidence.values, vectors)
        for index, matrix in enumerate(self.matrices[:-1]):
            table = images[index] if index in images else self.sums(index, vectors)
            effects = mixed(table, matrix.astype(table.dtype))
            add_effects(layout.levels[index].incidence, layout.design, effects, result)
        return result

    def contrasted(self, vectors: np.ndarray, images: Images | None = None) -> np.ndarray:
        """`covary`, less the least-squares fixed effects."""
        result = self.covary(vectors, images)
        self.layout.contrasts(result[: self._n_records])
        return result

    def precondition(self, residuals: np.ndarray) -> np.ndarray:
        """For residuals without fixed effects."""
        return self.layout.contrasts(self._inverse(residuals))

    def related_effects(self, usual: Effects) -> Effects:
        """With what further equations add to the effects."""
        return usual

    def batches(self, count: int) -> list[slice]:
        pieces = -(-count // self.settings.batch)
        return list(row_tiles(count, 1, -(-count // pieces)))

    def expected_squares(self, reduction: float) -> list[np.ndarray]:
        """The mean of each term's S'A S over the simulated trials."""
        drawing, trials, solved = self._trials
        layout, model = self.layout, self.layout.model
        variances = Variances(zip((term.key for term in model.terms), self.matrices, strict=True))
        totals = [np.zeros_like(matrix) for matrix in self.matrices]
        for batch in self.batches(len(trials)):
            responses = np.array(list(drawing.records(trials[batch], variances)), float).T.copy()
            solved[:, batch] = vectors = self.solve(responses, solved[:, batch].copy(), reduction)
            images = self.relate(vectors)
            for index, total in enumerate(totals[:-1]):
                sums = self.sums(index, vectors).reshape(-1, len(total))
                product = sums.T @ images.get(index, sums).reshape(sums.shape)
                total += (product + product.T) / 2
            for vector in vectors.T:
                sums = model.sums(layout.terms[-1], vector)
                totals[-1] += (sums.T @ sums).toarray()
        return [total / len(trials) for total in totals]

    @cached_property
    def residual_effects(self) -> IndependentEffects:
        layout = self.layout
        return IndependentEffects(
            layout.design, layout.levels[-1].incidence, layout.terms[-1].structure
        )

    @cached_property
    def _trials(self) -> tuple[Drawing, list, np.ndarray]:
        """Their unit effects, and their last P y."""
        drawing, seed, count = Drawing(self.layout.model), self.task.run.seed, self.task.samples
        streams = (np.random.default_rng([seed, _STREAM, trial]) for trial in range(count))
        return drawing, list(map(drawing.unit_effects, streams)), np.zeros((self._n_records, count))


class IteratedLikelihood(Likelihood):
    """Other solves than the records' go as far as that did: each shrinks its residual alike."""

    def __init__(
        self, solver: ConjugateGradients, variances: Variances, reduction: float, excess: float
    ) -> None:
        super().__init__(solver.layout, variances)
        self._solver, self._reduction = solver, reduction
        self.error = excess * solver.task.run.tolerance
        self.details = {"conjugate_gradient_steps": solver.n_steps}
        self._whole = solver.solution.copy()
        self._weighted = self._whole[: solver.layout.sizes.observations, 0]
        self._gradients: list[np.ndarray] = []
        self._images: Images = {}

    @property
    def weighted_residuals(self) -> np.ndarray:
        return self._weighted

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        solver, design = self._current, self.layout.design
        left = solver.padded(design.value) - solver.covary(self._whole)
        return self._weighted, self.layout.least_squares(left[: design.n_observations])[:, 0]

    def effects(self) -> Effects:
        return self._current.related_effects(super().effects())

    def images(self, term: Term) -> np.ndarray:
        if term.relationship.independent:
            return super().images(term)
        self._images = self._images or self._solver.images
        return self._images[self.layout.terms.index(term)][:, 0]

    def gradients(self) -> list[np.ndarray]:
        if not self._gradients:
            expected = self._current.expected_squares(self._reduction)
            pairs = zip(self.layout.terms, expected, strict=True)
            self._gradients = [(self.squares(term) - mean) / 2 for term, mean in pairs]
        return self._gradients

    def project(self, vectors: np.ndarray) -> np.ndarray:
        solver, result = self._current, np.empty(vectors.shape)
        for batch in solver.batches(vectors.shape[1]):
            right = np.array(vectors[:, batch], float, order="C")
            result[:, batch] = solver.solve(right, np.zeros(right.shape), self._reduction)
        return result

    def predict(self, response: np.ndarray, accuracy: float) -> Effects:
        solver, right = self._current, np.array(response, float)[:, None]
        weighted = solver.solve(right, np.zeros(right.shape), accuracy / _ERROR_PER_RESIDUAL)[:, 0]
        return Effects(self._related(weighted), weighted)

    def related_sums(self, term: int) -> Callable[[int], np.ndarray]:
        solver, layout = self._solver, self.layout
        if term == len(layout.terms) - 1:
            return solver.residual_effects.related_sums(self._weighted)
        if term in solver.products:
            table = self.images(layout.terms[term])
        else:
            table = solver.sums(term, self._weighted[:, None])[:, 0]
        own = layout.levels[term].incidence
        return lambda column: own.take(layout.design.span(column)).times(table)

    def augmented(self, variates: np.ndarray) -> tuple[np.ndarray, Update]:
        """The step d is one more effect in the equations, with the variates F as its design.

            V x + X b = F d,    X' x = 0,    F' x / 2 + D d = s

        The preconditioner solves these with M for V, so every iterate meets the last two.
        """
        size, weighted = len(variates), np.empty(variates.shape)
        variates = self.layout.contrasts(variates)
        for batch in self._current.batches(variates.shape[1]):
            weighted[:, batch] = self._current.precondition(variates[:, batch])
        approximate = variates.T @ weighted
        approximate = (approximate + approximate.T) / 4

        def update(penalty: np.ndarray, score: np.ndarray) -> np.ndarray:
            solver, inverse = self._current, np.linalg.inv(approximate + penalty)

            def apply(state: np.ndarray) -> np.ndarray:
                image = solver.contrasted(state[:size]) - variates @ state[size:]
                return np.vstack([image, np.zeros_like(state[size:])])

            def precondition(residual: np.ndarray) -> np.ndarray:
                step = inverse @ (weighted.T @ residual[:size]) / -2
                return np.vstack([solver.precondition(residual[:size] + variates @ step), step])

            step = inverse @ score[:, None]
            state = np.vstack([weighted @ step, step])
            residual = -apply(state)
            goal = max(self._reduction, solver.accuracy) ** 2 * (score @ step)
            reduce_residuals(conjugate_steps(apply, precondition, state, residual), 0, goal)
            # Without a penalty d is a Lagrange multiplier, which the last residual still holds.
            return (state + precondition(residual))[size:, 0]

        return approximate, update

    @property
    def _current(self) -> ConjugateGradients:
        """The solver, back at these variances if a step was tried and rejected since."""
        self._solver.reweigh(self.variances)
        return self._solver


def _plan(task: Task, settings: Settings, build: Callable[[], Solver]) -> Plan:
    sizes, terms = task.model.sizes, task.model.terms
    related = [term.relationship for term in terms if not term.relationship.independent]
    streamed = [own for own in related if not (own.held or settings.hold)]
    product = sum(own.product_work if own in streamed else sizes.tested**2 for own in related)
    tables = (
        sum(min(n, sizes.observations) for n in sizes.levels) + 6 * sizes.tested
    ) * sizes.components
    are_dense = not any(own.has_precision for own in related)
    width = max(sizes.components, are_dense * _NARROWEST / (1 + task.samples))
    step = width * (product + 4 * sizes.tested * settings.rank)
    step += tables * (PER_ELEMENT + sizes.columns / 2) + 3e6
    step += sizes.observations * (10 * PER_ELEMENT + 40 * sizes.traits)
    tenfold = max((own.conjugate_steps for own in related), default=5) * step
    tenfold *= _ill_conditioning(task, bool(related) and are_dense) ** 0.5
    work = task.of_variates(sizes.observations)[0] + 100 * sizes.columns**3
    work += (1 + task.samples) * tenfold * (0.6 if task.samples and not task.n_variates else 2)
    setup = task.layout.forming_work * settings.hold + 3 * settings.rank * product
    words = "conjugate gradients" + f" with {task.samples} Monte Carlo samples" * bool(task.samples)
    stores = [own.store for own in streamed if own.store]
    words += ", streaming the genotypes" * bool(stores)
    shared = any(store.location is not None for store in stores)
    finishing = -np.log10(task.run.tolerance) * tenfold
    return Plan("pcg", words, setup, work, _bytes(task, settings), build, False, finishing, shared)


def _ill_conditioning(task: Task, of_markers: bool) -> float:
    """The condition number over the usual one. It grows with what the preconditioner leaves.

    That is blocks of many records, and in large trials the families past its leading eigenvectors.
    """
    model, design = task.model, task.model.design
    largest = design.span(int(design.counts.argmax()))
    codes = (term.incidence.codes[largest] for term in model.of_kind("random"))
    in_a_block = [len(own) / len(np.unique(own)) for own in codes]
    of_families = of_markers * model.sizes.cells / _USUAL_CELLS
    return max(max(in_a_block, default=0) / _USUAL_BLOCK, 1) * max(of_families, 1)


def _bytes(task: Task, settings: Settings) -> float:
    """At the peak, beside the calls that it may hold."""
    sizes, terms = task.model.sizes, task.model.terms
    vector, size = 8.0 * sizes.observations, sizes.components
    tables = [8.0 * size * min(levels, sizes.observations) for levels in sizes.levels]
    of_lines, n_traits = 8.0 * size * sizes.tested, sizes.traits
    directions = min(MOST_DIRECTIONS, size) * (sizes.records > sizes.tested)
    streamed = (sizes.related - sizes.held) * (not settings.hold)
    of_column = streamed * (24.0 * sizes.lines + 12 * sizes.markers)
    step = 6 * vector + 2 * max(tables) + sizes.related * of_lines
    step = step * settings.batch + of_column * min(size * settings.batch, _COLUMNS_AT_ONCE)
    parts = {
        "solutions, X and the levels' codes": (4 + len(terms) / 2 + 1.5 * task.samples) * vector,
        "the trials' unit effects": task.samples * sum(tables) / 2,
        "a step, or finding the eigenvectors": max(step, of_column * settings.rank),
        "setting up the preconditioner": directions * (vector + 2 * of_lines),
        "leading eigenvectors": 16.0 * sizes.tested * settings.rank,
        "slots and patterns": 4.0 * sizes.records * (n_traits + 1),
        "blocks": 32.0 * n_traits**2 * min(sizes.records, size * 2.0 ** min(n_traits, 8)),
        "covariances and bases": 8.0 * size**2 * (2 * len(terms) + 10),
        "normal equations": 200.0 * sizes.fixed
        + 24 * sum(own.matrix.nnz for own in task.model.design.fixed),
        "relationships": 4.0 * sizes.tested**2 * (sizes.related - streamed),
        "forming them": task.layout.forming_bytes * settings.hold,
        "variates": task.of_variates(sizes.observations)[1] * bool(task.n_variates),
        "compiled code": loading_bytes(),
    }
    return sum(parts.values())
