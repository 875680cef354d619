"""The mixed model equations written for the records, by conjugate gradients.

    V x + X b = y,    X' x = 0,    V = the sum over terms of Z (Sigma (x) A) Z'

Then x = P y, and each term's effects are A Z'x Sigma. Only products with A are needed, so no
relationship or covariance is inverted, and the fixed effects are absorbed exactly at each step.
The preconditioner inverts the covariance between the traits of each record.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.animal_model.record_operators import (
    Contrasts,
    RecordBlocks,
    add_effects,
    level_sums,
)
from mvgs_dask.kernels.jit import loading_bytes
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.sizes import ModelSizes
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, TermKey, Variances
from mvgs_dask.relationships.relationship import GeneticEffects

STEPS_IN_A_SWEEP = 10
_MOST_STEPS = 5000
_ROUNDING = 1e-7  # of a response: the products with markers are in single precision
_OWN_SHARE = 0.5  # of the genetic variance: what relatives do not share
_WATCHED = 20_000  # individuals by whose values convergence is judged
_RIDGE = 1e-8


@dataclass
class _Answer:
    """x for one response, and A Z'x of each term whose levels are related."""

    weighted: np.ndarray
    images: dict[TermKey, np.ndarray]


@dataclass
class _Search:
    variances: Variances
    residual: np.ndarray
    direction: np.ndarray
    norm: float  # of the residual, squared, in the preconditioner's metric
    whole: float  # the same of the response


def solver_bytes(sizes: ModelSizes, n_responses: int) -> float:
    """What a `RecordSolver` takes at its peak, beside the calls that it may hold."""
    size, n_traits, n_records = sizes.columns, sizes.traits, sizes.records
    vector, tables = 8.0 * sizes.observations, [8.0 * size * levels for levels in sizes.levels]
    parts = {
        "answers": n_responses * (vector + tables[0]),
        "residual, direction, image and two temporaries": 5 * vector,
        "tables of a product": 4 * max(tables),
        "slots and patterns": 4.0 * n_records * (n_traits + 1),
        "blocks": 32.0 * n_traits**2 * min(n_records, size * 2.0 ** min(n_traits, 30)),
        "normal equations": 200.0 * sizes.fixed,
        "marker effects": 32.0 * size * sizes.markers,
        "compiled code": loading_bytes(),
    }
    return sum(parts.values())


class RecordSolver:
    """An `Iterative` solver for the driver's loop, which keeps an answer for each response."""

    rounding_error = 0.0  # it sums in double precision

    def __init__(self, model: MixedModel, n_further: int = 0) -> None:
        """A subclass may add `n_further` equations after the records', with a response of zero."""
        self._size = model.design.n_observations + n_further
        self.model, self._design = model, model.design
        self._records, self._contrasts = RecordBlocks(model.design), Contrasts(model.design)
        self._related = [term for term in model.terms if not term.relationship.independent]
        self._answers: dict[int, _Answer] = {}
        self._variances: Variances | None = None
        self.steps = 0
        self.respond(0, None)

    def respond(self, number: int, values: np.ndarray | None) -> None:
        """Turn to response `number`, which now has these values; None stands for the data."""
        if number not in self._answers:
            size = self._design.n_columns
            images = {t.key: np.zeros((t.incidence.n_levels, size)) for t in self._related}
            self._answers[number] = _Answer(np.zeros(self._size), images)
        self._answer, self._values = self._answers[number], values
        self._search: _Search | None = None

    def sweep(self, variances: Variances, number: int) -> None:
        """Some steps. While the variances and the response stay, they continue the last ones."""
        self._improve(variances, STEPS_IN_A_SWEEP, _ROUNDING)

    def settle(self, variances: Variances, accuracy: float) -> bool:
        """Step until the residual is this share of the response; False if that takes too long."""
        return self._improve(variances, _MOST_STEPS, accuracy)

    def predicted(self, values: np.ndarray, variances: Variances, accuracy: float) -> np.ndarray:
        """The first term's effects for another response, solved afresh."""
        self._answers.clear()
        self.respond(0, values)
        if not self.settle(variances, accuracy):
            raise np.linalg.LinAlgError("conjugate gradients did not converge")
        key = self.model.terms[0].key
        return self._answer.images[key] @ variances[key]

    def squares(self, variances: Variances) -> Variances:
        """u'A^-1 u = Sigma (Z'x)' A (Z'x) Sigma of each term."""
        result = Variances()
        for term in self.model.terms:
            sums, covariance = self.sums(term), variances[term.key]
            inner = sums.T @ self._answer.images.get(term.key, sums)
            result[term.key] = covariance @ (inner + inner.T) @ covariance / 2
        return result

    def sums(self, term: Term) -> np.ndarray:
        """Z'x: levels x K."""
        return self._sums(term, self._answer.weighted)

    def genetic_effects(self, variances: Variances) -> GeneticEffects:
        """The solution of the first term."""
        term = self.model.terms[0]
        return term.relationship.effects(self.sums(term) @ variances[term.key])

    def sampled_values(self) -> np.ndarray:
        assert self._variances is not None
        key = self.model.terms[0].key
        image = self._answers[0].images[key]
        return image[:: -(-len(image) // _WATCHED)] @ self._variances[key]

    def finish(self, variances: Variances) -> tuple[list[np.ndarray], np.ndarray]:
        """Each column's fixed effects, and P y."""
        self._search = None
        self._reweigh(variances)
        fixed = self._contrasts.remove(self._left(variances))
        return fixed, self._answer.weighted[: self._design.n_observations]

    def state(self) -> State:
        return {f"weighted_{number}": own.weighted for number, own in self._answers.items()}

    def restore(self, state: State | None) -> None:
        self._answers.clear()
        for name in (name for name in state or () if name.startswith("weighted_")):
            assert state is not None
            weighted = self._padded(state[name][: self._size])
            answer = _Answer(weighted, self._images(weighted))
            self._answers[int(name.removeprefix("weighted_"))] = answer
        self.respond(0, None)

    def _improve(self, variances: Variances, most_steps: int, accuracy: float) -> bool:
        if self._search is None or self._search.variances is not variances:
            self._search = None
            self._search = self._start(variances)
        search, answer = self._search, self._answer
        for _ in range(most_steps):
            if search.norm <= accuracy**2 * search.whole:
                return True
            images = self._images(search.direction)
            change = self._covary(search.direction, images, variances)
            length = search.norm / (search.direction @ change)
            daxpy(search.direction, answer.weighted, a=length)
            for key in list(images):
                daxpy(images.pop(key).ravel(), answer.images[key].ravel(), a=length)
            self._contrasts.remove(change)
            daxpy(change, search.residual, a=-length)
            del change
            step = self._precondition(search.residual)
            last, search.norm = search.norm, float(search.residual @ step)
            search.direction = daxpy(search.direction, step, a=search.norm / last)
            self.steps += 1
        return False

    def _start(self, variances: Variances) -> _Search:
        self._reweigh(variances)
        response = self._padded(self._response)
        self._contrasts.remove(response)
        whole = float(response @ self._precondition(response))
        del response
        residual = self._left(variances)
        self._contrasts.remove(residual)
        direction = self._precondition(residual)
        return _Search(variances, residual, direction, float(residual @ direction), whole)

    @property
    def _response(self) -> np.ndarray:
        return self._design.value if self._values is None else self._values

    def _left(self, variances: Variances) -> np.ndarray:
        """y - V x."""
        fitted = self._covary(self._answer.weighted, self._answer.images, variances)
        fitted[: self._design.n_observations] -= self._response
        return np.negative(fitted, out=fitted)

    def _padded(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self._size)
        result[: len(values)] = values
        return result

    def _sums(self, term: Term, vector: np.ndarray) -> np.ndarray:
        return level_sums(term.incidence, self._design, vector)

    def _image(self, term: Term, vector: np.ndarray) -> np.ndarray:
        """A Z'x."""
        return term.relationship.product(self._sums(term, vector))

    def _images(self, vector: np.ndarray) -> dict[TermKey, np.ndarray]:
        return {term.key: self._image(term, vector) for term in self._related}

    def _covary(
        self, vector: np.ndarray, images: dict[TermKey, np.ndarray], variances: Variances
    ) -> np.ndarray:
        *terms, residual = self.model.terms
        result = self._records.times(self._residual, residual.incidence.values, vector)
        for term in terms:
            image = images.get(term.key)
            image = self._sums(term, vector) if image is None else image
            add_effects(term.incidence, self._design, image @ variances[term.key], result)
        return result

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        step = self._records.times(self._inverses, self._scale, residual)
        self._contrasts.remove(step)
        return step

    def _reweigh(self, variances: Variances) -> None:
        if variances is self._variances:
            return
        model, design = self.model, self._design
        own = _RIDGE * np.eye(design.n_columns)
        for term in model.terms[:-1]:
            alone = min(term.incidence.n_levels * design.n_columns / design.n_observations, 1)
            own += variances[term.key] * (_OWN_SHARE if term.is_related else alone)
        roots = np.sqrt(model.unit_variances[RESIDUAL])
        typical = own + variances.residual * np.outer(roots, roots)
        self._residual = self._records.blocks(variances.residual)
        self._inverses, self._scale = np.linalg.inv(self._records.blocks(typical)), None
        if model.terms[-1].incidence.values is not None:
            column = design.column
            actual = own.diagonal()[column] + variances.residual.diagonal()[column] / design.weight
            self._scale = np.sqrt(typical.diagonal()[column] / actual)
        self._variances = variances
