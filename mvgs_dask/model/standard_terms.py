"""The terms that a fit's options ask for."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import get_args

import numpy as np

from mvgs_dask.covariance.by_name import residual_structure, structure_for
from mvgs_dask.covariance.simple import Diagonal, Factored, Known, Unstructured
from mvgs_dask.covariance.structure import Structure, codes_of
from mvgs_dask.design.design import Columns, Design, RandomFactor
from mvgs_dask.design.replication import (
    identifying_columns,
    replicated_columns,
    retested_columns,
    well_replicated,
)
from mvgs_dask.linalg.sparse_matrices import renumbered
from mvgs_dask.model.components import MATERNAL, components_of
from mvgs_dask.model.field_trend import field_terms
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.sharing import Shared
from mvgs_dask.model.terms import Incidence, Term
from mvgs_dask.model.variances import LINE, PERMANENT, RESIDUAL, Kind, TermKey, Variances
from mvgs_dask.options import ModelOptions
from mvgs_dask.relationships.explicit import Identity
from mvgs_dask.relationships.relationship import Relationship

# Further terms for a design. Folds and single traits have designs of their own, so what belongs to
# a record is found through `Design.record`.
TermMaker = Callable[[Design], Iterable[Term]]

MAIN, INTERACTION = LINE._replace(part="main"), LINE._replace(part="interaction")


def build_model(
    design: Design,
    relationships: tuple[Relationship, ...],
    options: ModelOptions,
    known: Variances | None = None,
    makers: tuple[TermMaker, ...] = (),
) -> MixedModel:
    """The model of these options. With `known` variances, no term has parameters."""
    lines, unrelated = Incidence(design.line, len(design.lines)), Identity(len(design.lines))
    labels = design.traits, design.envs, design.scale
    covariance = "us" if options.covariance == "auto" else options.covariance  # all may covary
    terms = [
        Term(
            key,
            lines,
            relationship,
            _by_traits(design, np.ones(design.n_columns, bool))
            if covariance == "main"
            else structure_for(covariance, *labels),
        )
        for key, relationship in zip(related_keys(relationships), relationships, strict=True)
    ]
    if known is None:
        parts = _line_structures(design, options)
        if relationships[0].permanent_environment:
            parts = {
                PERMANENT._replace(part=key.part if len(parts) > 1 else ""): structure
                for key, structure in parts.items()
            }
    else:
        of_lines = (key for key in known if key._replace(part="") in (LINE, PERMANENT))
        parts = {key: Known(known[key]) for key in of_lines}
    if design.curve and parts:
        parts = {next(iter(parts))._replace(part=""): Diagonal(1)}
    terms += [Term(key, lines, unrelated, structure) for key, structure in parts.items()]
    if genetic := components_of(design):
        own = components_of(design, maternal=False) if design.dams else genetic
        terms = [_with_components(t, genetic if t.is_related else own, options) for t in terms]
    for factor in design.random:
        if known is None:
            columns = identifying_columns(design, factor)
        else:
            columns = factor.among(design.traits) & (TermKey("random", factor.name) in known)
        if columns.any():
            terms.append(_factor_term(factor, columns, design, options))
    terms += field_terms(design, correlated=options.residual == "us")
    terms += [term for maker in makers for term in maker(design)]
    terms.append(_residual_term(design, options))
    terms.sort(key=lambda term: get_args(Kind).index(term.key.kind))
    model = MixedModel(design, tuple(terms))
    return model if known is None else model.given(known)


def related_keys(relationships: tuple[Relationship, ...]) -> list[TermKey]:
    return [TermKey(relationship.kind, relationship.name) for relationship in relationships]


def _with_components(
    term: Term, found: tuple[Columns, Incidence] | None, options: ModelOptions
) -> Term:
    """All components covary; in the univariate model, those of one trait."""
    if found is None:
        return term
    traits = np.array([name.removesuffix(MATERNAL) for name in found[0].traits])
    groups = codes_of(traits)[1] if options.covariance == "diag" else None
    structure = Unstructured(len(traits), groups)
    return replace(term, components=found[0], incidence=found[1], structure=structure)


def _line_structures(design: Design, options: ModelOptions) -> dict[TermKey, Structure]:
    """A main effect and an interaction, for the traits whose records tell them from the residual.

    Elsewhere any split would fit alike, and a line's value would take any share of its own errors.
    """
    if not options.line_effect or not (retested := retested_columns(design)).any():
        return {}
    replicated, trait = replicated_columns(design), design.trait_codes
    # A few repeated checks barely tell the two apart, and the estimates would drift for long.
    if options.covariance != "diag" and design.env_codes.max() > 0:
        replicated &= well_replicated(design)
    if options.covariance == "diag":
        if not replicated.any():
            return {}
        return {INTERACTION: Shared.among(Diagonal(int(replicated.sum())), replicated)}
    parts = {MAIN: _by_traits(design, retested)}
    interacts = np.isin(trait, trait[replicated])
    if interacts.any() and design.env_codes.max() > 0:
        parts[INTERACTION] = _by_traits(design, interacts, design.env_codes)
    return parts


def _by_traits(design: Design, columns: np.ndarray, groups: np.ndarray | None = None) -> Structure:
    """One covariance between the traits of these columns."""
    component = np.full(design.n_columns, -1)
    component[columns] = renumbered(design.trait_codes[columns], design.n_columns)[1]
    size = component.max() + 1
    is_common = groups is None and size < columns.sum()  # to several environments
    return Shared((Factored if is_common else Unstructured)(size), component, groups)


def _factor_term(
    factor: RandomFactor, columns: np.ndarray, design: Design, options: ModelOptions
) -> Term:
    structure: Structure = Diagonal(int(columns.sum()))
    if options.random_covariance == "us":
        structure = Unstructured(structure.size, groups=design.env_codes[columns])
    size = len(factor.levels)
    return Term(
        TermKey("random", factor.name),
        Incidence(factor.codes, size),
        Identity(size),
        Shared.among(structure, columns),
    )


def _residual_term(design: Design, options: ModelOptions) -> Term:
    size = int(design.record.max()) + 1
    roots = None if (design.weight == 1).all() else design.weight**-0.5
    labels = design.traits, design.envs, design.scale * np.sqrt(design.weight_units)
    structure = residual_structure(options.residual or "diag", *labels)
    return Term(RESIDUAL, Incidence(design.record, size, roots), Identity(size), structure)
