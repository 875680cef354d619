"""The default covariances: whatever repeats over environments, traits or terms is a random effect.

Each term is made of pieces: a main one that all environments share, and a specific one within each.
A piece has a covariance between the traits, Q exp(X) Q', where Q Q' is the residual's. So at X = 0
its correlations are the residual ones. The pieces' X are normal about a common one, which is normal
about a multiple of I. Each column then scales its pieces, by factors that are normal about its
trait's. Further factors between environments have loadings that are normal about zero.

A small or weakly linked environment therefore falls back on its trait's variances and on the
common correlation. The variances of these priors are estimated from how much the others differ.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.mlgs.parameters import Group, Parameters, Parts
from mvgs_dask.estimators.mlgs.trait_factors import trait_axes
from mvgs_dask.linalg.conjugate_gradients import Operator
from mvgs_dask.linalg.sparse_matrices import incidence
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import RESIDUAL, Variances
from mvgs_dask.solvers.layout import LEAST_RESIDUAL, Layout

# Centres and variances of the priors, for logarithms of variances. A column's variance is 1.
_RESIDUAL = np.log(0.55), 1.0
_GENETIC = np.log(0.55), 1.5**2  # of the first term's pieces together, over the residual
_SHARE_SPREAD = 1.5**2  # of each further piece of the lines, over the first
_LESSER = 0.3  # the usual share of a line effect
_RANDOM = np.log(0.3), 2.0**2  # of all random terms together, over the residual
_SPECIFIC_SHARE = 0.25  # about that of the specific effects in what is unique to a column
_PRIORS_PULL = 2.0  # the most that lasts of a gradient in X; more would only slow the first steps
_WARM_FACTOR = 0.01  # the least mean squared loading
FACTOR_LIMIT, _LOG_LIMIT = 0.3, 2.0  # of a step in a loading, and in the logarithm of a variance


class _Piece(NamedTuple):
    number: int  # of its term
    term: Term
    is_main: bool
    scale: np.ndarray  # of each column; zero where the term is absent

    @property
    def has_factors(self) -> bool:
        return self.is_main and self.term.is_related


class Hierarchy(Parameters):
    """`units` are what a variance of 1 in each related term adds to that between the lines.

    The parameters map linearly to `_Natural` ones, and these to the parts.
    """

    def __init__(self, layout: Layout, units: np.ndarray) -> None:
        design = layout.design
        super().__init__(layout, design.env_codes)
        self._trait, self._n_traits = design.trait_codes, layout.sizes.traits
        self._pieces = list(_pieces(layout, units))
        self._with_factors = [at for at, piece in enumerate(self._pieces) if piece.has_factors]
        self._is_correlated = bool(np.triu(layout.terms[-1].links, 1).any())
        self._start_root, self._n_leading = np.eye(self._n_traits), self._n_traits
        if self._is_correlated:
            self._start_root, self._n_leading = trait_axes(layout)
        first, second = self.pairs
        # Loadings of further factors are parametrised where the traits are uncorrelated.
        mixing = self._start_root[self._trait[first], self._trait[second]]
        self.mixing = sparse.csr_array((mixing, self.pairs))
        self._links = np.array([piece.term.links[self.pairs] for piece in self._pieces])
        self._to_traits = incidence(self._trait, self._n_traits)
        self._to_trait_pairs = incidence(
            self._trait[first] * self._n_traits + self._trait[second], self._n_traits**2
        )
        self._to_columns = incidence(first, design.n_columns)
        self.groups = {}
        self._maps: dict[Hashable, dict[str, sparse.sparray]] = {}
        self._centrings: dict[Hashable, tuple[np.ndarray, ...]] = {}
        self._add_traits()
        self._add_columns()
        self._add_random_terms()
        self._evaluate()

    @property
    def factors(self) -> list[Hashable]:
        """The names of the further factors' groups."""
        return [name for name in self.groups if isinstance(name, int)]

    @property
    def factor_shares(self) -> np.ndarray:
        """Of each related term in the factors' covariance, per unit of its relationship."""
        scales = [self._pieces[at].scale.max() for at in self._with_factors]
        return self._shares * np.square(scales)

    @property
    def room_for_factors(self) -> int:
        return max(int(self.block.max()) - 1 - len(self.factors), 0) * bool(self._with_factors)

    def add_factors(self, loadings: np.ndarray) -> None:
        """With these loadings (K x any), before `mixing`."""
        for own in loadings.T:
            name = 1 + max((int(str(name)) for name in self.factors), default=0)
            group = self.groups[name] = Group(
                own.copy(), 0, 0, FACTOR_LIMIT, True, self._trait, True
            )
            group.spreads = np.bincount(self._trait, own**2) / np.bincount(self._trait) + 1e-6
        self._evaluate()

    def start_from(self, wanted: Variances) -> None:
        """Near these variances, with the further factors that the first term's show."""
        self.approach(wanted)
        key = self.layout.terms[0].key
        if self.room_for_factors and key in wanted:
            between = np.nan_to_num(wanted[key] - self.variances[key]) / self.factor_shares[0]
            sizes, axes = np.linalg.eigh(between * (self.block[:, None] != self.block))
            count = min(int((sizes > _WARM_FACTOR * len(sizes)).sum()), self.room_for_factors)
            if count and not self._is_correlated:
                self.add_factors((axes * np.sqrt(np.abs(sizes)))[:, -count:])
                self.approach(wanted)

    def drop_factors(self, names: list[Hashable]) -> None:
        for name in names:
            del self.groups[name]
        self._evaluate()

    def state(self) -> State:
        return super().state() | {"factors": np.array(len(self.factors))}

    def restore(self, state: State) -> None:
        self.drop_factors(self.factors)
        self.add_factors(np.zeros((len(self.block), int(state["factors"]))))
        super().restore(state)

    def describe(self) -> str:
        if len(self.block) == 1:
            return "auto: one variance"
        if not self._with_factors:
            return "auto: a correlation for each pair, drawn toward the residual one"
        count = len(self.factors)
        further = f" and {count} further factor{'s' * (count > 1)}" if count else ""
        return f"auto: a main effect{further}, with the environments drawn toward each other"

    def excess(self, step: np.ndarray) -> float:
        """Also in any direction between the traits, where many small changes can add up."""
        largest = np.abs(np.linalg.eigvalsh(self._natural(step[None]).logs)).max()
        return max(super().excess(step), float(largest) / _LOG_LIMIT)

    def bending(self, gradients: list[np.ndarray]) -> Operator:
        """Pieces and loadings near zero have no information, but the gradient there curves."""
        slopes = self._natural_gradients(self.by_parts(gradients)).logs
        values, axes = np.linalg.eigh(-(slopes + slopes.mT) / 4)
        pressing = (axes * np.clip(values, 0, _PRIORS_PULL)[..., None, :]) @ axes.mT
        by_column = np.zeros(len(self.block))
        for piece, share in zip(
            (self._pieces[at] for at in self._with_factors), self._shares, strict=True
        ):
            by_column -= 2 * share * piece.scale**2 * gradients[piece.number].diagonal()
        by_column = np.maximum(by_column, 0)[:, None]

        def times(directions: np.ndarray) -> np.ndarray:
            logs, scales, factors, logits = self._natural(directions.T)
            logs = pressing @ logs + logs @ pressing
            bent = _Natural(logs, 0 * scales, by_column * factors, 0 * logits)
            return self._from_natural(bent).T

        return times

    def push(self, directions: np.ndarray) -> Parts:
        change, count = self._natural(directions), len(directions)
        d_halves = self._through_exponential(change.logs)
        d_roots = (
            self._start_root @ d_halves[:, -1:] @ self._halves[:-1] + self._root @ d_halves[:, :-1]
        )
        d_logits = change.logits - (change.logits @ self._shares)[:, None]
        loadings, blocks = (
            [np.zeros((count, len(self.block), 0))],
            np.zeros((count, *self.parts.blocks.shape)),
        )
        for at, piece in enumerate(self._pieces):
            d_root, d_scale = d_roots[:, at], change.scales[:, at]
            if piece.is_main:
                own = d_root[:, self._trait] * self._scales[at, :, None]
                loadings.append(
                    own + (piece.scale * d_scale)[:, :, None] * self._roots[at, self._trait]
                )
            else:
                half = d_root @ self._roots[at].T
                between = (half + half.mT).reshape(count, -1)[:, self._to_trait_pairs.indices]
                relative = (d_scale[:, self.pairs[0]] + d_scale[:, self.pairs[1]]) / 2
                blocks[:, piece.number] += (
                    between * self._pair_scales[at] + relative * self._blocks[at]
                )
            if piece.has_factors:
                place = self._with_factors.index(at)
                own = change.factors + d_logits[:, place, None, None] / 2 * self._factors
                loadings.append(own * (piece.scale[:, None] * self._shares[place] ** 0.5))
        return Parts(np.concatenate(loadings, axis=2), blocks)

    def pull(self, gradients: Parts) -> np.ndarray:
        return self._from_natural(self._natural_gradients(gradients))

    def _natural_gradients(self, gradients: Parts) -> "_Natural":
        count, size, start = len(gradients.blocks), self._n_traits, 0
        found = self._natural(np.zeros((count, len(self.vector))))
        by_root = np.empty((count, len(self._pieces), size, size))
        for at, piece in enumerate(self._pieces):
            if piece.is_main:
                own = gradients.loadings[:, :, start : (start := start + size)]
                found.scales[:, at] = piece.scale * (own * self._roots[at, self._trait]).sum(axis=2)
                by_root[:, at] = self._to_traits.T.toarray() @ (own * self._scales[at, :, None])
            else:
                own = gradients.blocks[:, piece.number]
                found.scales[:, at] = (own * self._blocks[at]) @ self._to_columns
                between = ((own * self._pair_scales[at]) @ self._to_trait_pairs).reshape(
                    count, size, size
                )
                by_root[:, at] = (between + between.mT) @ self._roots[at]
            if piece.has_factors:
                place, rank = self._with_factors.index(at), self._factors.shape[1]
                own = gradients.loadings[:, :, start : (start := start + rank)]
                own = own * (piece.scale[:, None] * self._shares[place] ** 0.5)
                found.factors[:] += own
                found.logits[:, place] = (own * self._factors).sum(axis=(1, 2)) / 2
        found.logits[:] -= found.logits.sum(axis=1, keepdims=True) * self._shares
        of_residual = self._start_root.T @ (by_root @ self._halves[:-1]).sum(axis=1, keepdims=True)
        found.logs[:] = self._through_exponential(
            np.concatenate([self._root.T @ by_root, of_residual], 1)
        )
        return found

    def _evaluate(self) -> None:
        self._assemble()
        logs, scales, self._factors, logits = (own[0] for own in self._natural(self.vector[None]))
        values, self._axes = np.linalg.eigh(logs)
        self._halves = (self._axes * np.exp(values / 2)[:, None]) @ self._axes.mT
        gaps, means = (
            (values[:, :, None] - values[:, None]) / 4,
            (values[:, :, None] + values[:, None]) / 4,
        )
        self._slopes = np.exp(means) * np.sinc(1j * gaps / np.pi).real / 2  # divided differences
        self._root = self._start_root @ self._halves[-1]
        self._roots, self._shares = (
            self._root @ self._halves[:-1],
            special.softmax(logits) if len(logits) else logits,
        )
        pairs = zip(self._pieces, scales, strict=True)
        self._scales = np.array(
            [p.scale * (1 + own if p.is_main else np.exp(own / 2)) for p, own in pairs]
        )
        self._pair_scales = (
            self._scales[:, self.pairs[0]] * self._scales[:, self.pairs[1]] * self._links
        )
        between = (self._roots @ self._roots.mT).reshape(len(self._roots), -1)
        self._blocks = between[:, self._to_trait_pairs.indices] * self._pair_scales
        terms, loadings, owners = self.layout.terms, [np.zeros((len(self.block), 0))], []
        blocks = np.zeros((len(terms), len(self.pairs[0])))
        blocks[-1] = LEAST_RESIDUAL * np.diag(self._pieces[-1].scale ** 2)[self.pairs]
        for at, piece in enumerate(self._pieces):
            if piece.is_main:
                loadings.append(self._scales[at, :, None] * self._roots[at, self._trait])
                owners += [piece.number] * self._n_traits
            else:
                blocks[piece.number] += self._blocks[at]
            if piece.has_factors:
                share = self._shares[self._with_factors.index(at)]
                loadings.append(self._factors * piece.scale[:, None] * share**0.5)
                owners += [piece.number] * len(self.factors)
        self.parts, self.loading_terms = Parts(np.hstack(loadings), blocks), np.array(owners, int)
        self.variances = Variances(
            zip((term.key for term in terms), self.matrices(self.parts), strict=True)
        )
        self.variances.loadings = {
            terms[index].key: self.parts.loadings[:, self.loading_terms == index]
            for index in set(owners)
        }

    def _through_exponential(self, changes: np.ndarray) -> np.ndarray:
        """The derivative of exp(X / 2) for each X, which is its own adjoint."""
        return self._axes @ (self._axes.mT @ changes @ self._axes * self._slopes) @ self._axes.mT

    # The linear map. A group adds to the X of some pieces, or to their columns' scales.

    def _add(
        self, name: Hashable, group: Group, *centrings: np.ndarray, **maps: sparse.sparray
    ) -> None:
        """Values with the same code in one of the `centrings` are taken less their mean."""
        if len(group.values):
            self.groups[name], self._maps[name], self._centrings[name] = group, maps, centrings

    def _add_traits(self) -> None:
        size, pieces = self._n_traits, self._pieces
        slots, diagonal = np.eye(len(pieces) + 1), self._diagonal(np.arange(size))
        of_lines = slots[:, [at for at, piece in enumerate(pieces) if piece.term.by_line]]
        everyone, unit = of_lines.sum(axis=1, keepdims=True), diagonal @ np.ones((size, 1))
        self._add(
            "residual",
            _centred_on(*_RESIDUAL, size, 0.7),
            logs=sparse.kron(slots[:, -1:], diagonal),
        )
        genetic = sum(_usual_share(p.term) for p in pieces if p.term.key.kind == "genetic")
        level = _centred_on(_GENETIC[0] - np.log(genetic), _GENETIC[1], 1, 1.2)
        self._add("level", level, logs=sparse.kron(everyone, unit))
        for place, own in enumerate(of_lines.T[1:], 1):
            share = _centred_on(np.log(_usual_share(pieces[place].term)), _SHARE_SPREAD, 1, 1.2)
            logits = sparse.csr_array(own[self._with_factors, None])
            self._add(("share", place), share, logs=sparse.kron(own[:, None], unit), logits=logits)
        self._add_between_traits(slots[:, -1:], of_lines, 0, self._n_leading)
        self._add_between_traits(slots[:, -1:], of_lines, self._n_leading, size)

    def _add_between_traits(
        self, residual: np.ndarray, of_lines: np.ndarray, first: int, stop: int
    ) -> None:
        """For these axes, and their pairs with all earlier ones. The arrays mark pieces."""
        if stop == first or self._n_traits == 1:
            return
        size, count = stop - first, of_lines.shape[1]
        diagonal, off = self._diagonal(np.arange(first, stop)), self._off_diagonal(first, stop)
        everyone, n_pairs = of_lines.sum(axis=1, keepdims=True), off.shape[1]
        if self._is_correlated:
            self._add(
                ("residual pairs", first), _of_pairs(n_pairs, stop), logs=sparse.kron(residual, off)
            )
        # The level and the shares are the means of the leading axes, which hold the variance.
        together = [np.zeros(size, int)] * (first == 0)
        self._add(
            ("traits", first),
            _deviations(size, 0.5, 1.2),
            *together,
            logs=sparse.kron(everyone, diagonal),
        )
        self._add(("pairs", first), _of_pairs(n_pairs, stop), logs=sparse.kron(everyone, off))
        if count > 1:
            piece, trait = np.divmod(np.arange(count * size), size)
            apart, logs = _deviations(count * size, 0.5, 1.2), sparse.kron(of_lines, diagonal)
            self._add(("traits apart", first), apart, trait, *[piece] * (first == 0), logs=logs)
            apart, pair = _of_pairs(count * n_pairs, stop), np.tile(np.arange(n_pairs), count)
            self._add(("pairs apart", first), apart, pair, logs=sparse.kron(of_lines, off))

    def _diagonal(self, axes: np.ndarray) -> sparse.sparray:
        """From a value for each of these to the entries of an X."""
        return incidence(axes * (self._n_traits + 1), self._n_traits**2).T

    def _off_diagonal(self, first: int, stop: int) -> sparse.sparray:
        size, (later, earlier) = self._n_traits, np.tril_indices(stop, -1)
        later, earlier = later[later >= first], earlier[later >= first]
        return (
            incidence(later * size + earlier, size**2) + incidence(earlier * size + later, size**2)
        ).T

    def _add_columns(self) -> None:
        if len(self.block) == self._n_traits:
            return
        is_main = np.array([piece.is_main for piece in self._pieces])
        specific = np.array([piece.term.by_line for piece in self._pieces]) & ~is_main
        residual = np.array([piece.term.key == RESIDUAL for piece in self._pieces])
        if _is_common(self._pieces[-1].term):
            self._add_by_column("ratio", specific, 0.3, 1.2)
        else:
            self._add_by_column("unique", specific | residual, 0.05, 0.7)
            self._add_by_column(
                "ratio", specific - _SPECIFIC_SHARE * (specific | residual), 0.3, 1.2
            )
        self._add_by_column("main", is_main, 0.08, 0.6)

    def _add_random_terms(self) -> None:
        places = [at for at, piece in enumerate(self._pieces[:-1]) if not piece.term.by_line]
        slots, size = np.eye(len(self._pieces) + 1), self._n_traits
        for at in places:
            means = _centred_on(_RANDOM[0] - np.log(len(places)), _RANDOM[1], size, 1.2)
            self._add(("random", at), means, scales=sparse.kron(slots[:-1, [at]], self._to_traits))
            if len(self.block) > size:
                self._add_by_column(("random by column", at), slots[:-1, at], 1.0, 1.2)
            if np.triu(self._pieces[at].term.links, 1).any():
                logs = sparse.kron(slots[:, [at]], self._off_diagonal(0, size))
                self._add(("random pairs", at), _of_pairs(logs.shape[1], size), logs=logs)

    def _add_by_column(
        self, name: Hashable, weights: np.ndarray, spread: float, limit: float
    ) -> None:
        group = Group(np.zeros(len(self.block)), 0, spread, limit, True, self._trait, True)
        scales = sparse.kron(weights[:, None].astype(float), sparse.eye_array(len(self.block)))
        self._add(name, group, self._trait, scales=scales)

    def _assemble(self) -> None:
        """The map's matrix, and those that take the means off, if the groups have changed."""
        if getattr(self, "_assembled", None) == list(self.groups):
            return
        self._assembled, size, factors = list(self.groups), len(self.block), self.factors
        n_pieces = len(self._pieces)
        shapes = (n_pieces + 1, *[self._n_traits] * 2), (n_pieces, size), (size, len(factors))
        self._shapes = (*shapes, (len(self._with_factors),))
        columns, self._means = [], []
        for name, place in self.places.items():
            maps, width = self._maps.get(name, {}), place.stop - place.start
            if name in factors:
                maps = {
                    "factors": sparse.kron(
                        self.mixing, np.eye(len(factors))[:, [factors.index(name)]]
                    )
                }
            empty = (sparse.csr_array((int(np.prod(shape)), width)) for shape in self._shapes)
            columns.append(
                sparse.vstack(
                    [maps.get(*pair) for pair in zip(_Natural._fields, empty, strict=True)]
                )
            )
            for codes in self._centrings.get(name, ()):
                self._means.append(
                    (place, incidence(codes, codes.max() + 1, np.bincount(codes)[codes] ** -0.5))
                )
        self._map = sparse.csr_array(sparse.hstack(columns))

    def _centred(self, vectors: np.ndarray) -> np.ndarray:
        """Parameters x any, in place."""
        for place, members in self._means:
            vectors[place] -= members @ (members.T @ vectors[place])
        return vectors

    def _natural(self, vectors: np.ndarray) -> "_Natural":
        flat = (self._map @ self._centred(np.array(vectors.T, order="C"))).T
        parts = np.split(flat, np.cumsum([np.prod(shape) for shape in self._shapes[:-1]]), axis=1)
        return _Natural(
            *(
                part.reshape(len(flat), *shape)
                for part, shape in zip(parts, self._shapes, strict=True)
            )
        )

    def _from_natural(self, gradients: "_Natural") -> np.ndarray:
        flat = np.hstack([own.reshape(len(own), own[0].size) for own in gradients])
        return self._centred(self._map.T @ flat.T).T


class _Natural(NamedTuple):
    """Each has a further first axis."""

    logs: np.ndarray  # (pieces + 1) x traits x traits: each X, then that of Q = Q0 exp(X / 2)
    scales: np.ndarray  # pieces x K: a main one's relative loading, a specific one's log variance
    factors: np.ndarray  # K x further factors
    logits: np.ndarray  # of the related terms' shares in those


def _pieces(layout: Layout, units: np.ndarray) -> Iterator[_Piece]:
    """Those of the lines come first, and the residual last."""
    env, terms = layout.design.env_codes, list(enumerate(layout.terms))
    for index, term in sorted(terms, key=lambda pair: not pair[1].by_line):
        variance = 1 / (units[index] if term.is_related else layout.model.unit_variances[term.key])
        if _is_common(term):  # in the trait's units
            ratios = term.structure.matrix(term.structure.parameters(np.eye(len(env)))).diagonal()
            variance = ratios * np.mean(variance)
        scale, is_shared = (
            np.sqrt(variance) * term.columns,
            (term.links & (env[:, None] != env)).any(),
        )
        if is_shared:
            yield _Piece(index, term, True, scale)
        if term.is_related or not is_shared:
            yield _Piece(index, term, False, scale)


def _usual_share(term: Term) -> float:
    return term.relationship.usual_share if term.is_related else _LESSER


def _is_common(term: Term) -> bool:
    """Whether it is a residual with one variance for all environments of a trait."""
    return term.key == RESIDUAL and term.structure.n_parameters() < term.structure.size


def _centred_on(centre: float, spread: float, count: int, limit: float) -> Group:
    return Group(np.full(count, float(centre)), centre, spread, limit)


def _deviations(count: int, spread: float, limit: float) -> Group:
    return Group(np.zeros(count), 0, spread, limit, learns=True)


def _of_pairs(count: int, n_axes: int) -> Group:
    return _deviations(count, min(0.1, 1 / n_axes), 0.8 / n_axes**0.5)
