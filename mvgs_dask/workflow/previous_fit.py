"""What an earlier fit gives to a new one: known variances, or a warm start."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvgs_dask.design.design import Design
from mvgs_dask.design.known_variances import KnownVariances
from mvgs_dask.design.usable_records import Records
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.linalg.roots import eigen_root
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.model.components import components_of
from mvgs_dask.model.mixed_model import MixedModel, standardised
from mvgs_dask.model.variances import GENES, LINE, PERMANENT, RESIDUAL, TermKey, Variances
from mvgs_dask.options import ModelOptions
from mvgs_dask.relationships.stored_markers import marker_panel
from mvgs_dask.results.fit_result import MODEL_NAME, Fit, load_fit
from mvgs_storage.common.errors import InputError, Notes, logger
from mvgs_storage.importing.alignment import align_markers
from mvgs_storage.tables.cell_text import listed

# A variance or correlation that starts on its boundary is slow to leave it.
_PULL = 0.02


def known_variances(
    source: Any, model: MixedModel, options: ModelOptions, notes: Notes
) -> Variances:
    """For the model's terms, and a line effect or permanent environment if there is one.

    `source` is a fit, its folder, a covariances.csv or such a DataFrame.
    """
    design, known = model.design, _read(source, notes)
    names, keys = set(known.names), [term.key for term in model.terms[:-1]]
    # A factor whose variance these records could not estimate can still be given one.
    factors = [TermKey("random", factor.name) for factor in design.random if factor.name in names]
    first = [term.key for term in model.terms if term.is_related]
    keys = list(dict.fromkeys([*first, *factors, *keys]))
    wanted = options.line_effect or (options.line_effect is None and design.line_is_random)
    is_permanent = model.terms[0].relationship.permanent_environment or PERMANENT.name in names
    own = PERMANENT if is_permanent else LINE
    # Other programs and earlier fits may call an animal's own term the line's.
    spelled = {key: key.name for key in keys} | {own: own.name if own.name in names else LINE.name}
    if wanted or (options.line_effect is None and spelled[own] in names):
        keys.insert(len(first), own)
    axes = dict.fromkeys(first, model.terms[0].components or design)
    axes[own] = (components_of(design, maternal=False) or [design])[0]
    given = Variances({first[0]: known.genetic(axes[first[0]])})
    if GENES in names and (options.finds_genes or options.fixed_marker):  # and are fitted again
        given[first[0]] = known.term(first[0].name, axes[first[0]], True)
    if len(model.of_kind("genetic")) > 1:
        given.clear()
    if lacking := [key.name for key in keys if key not in given and spelled[key] not in names]:
        raise InputError(
            f"The known variances lack the terms {listed(lacking)}. They come from the terms.csv "
            "of a fit with the same terms."
        )
    for key in keys:
        if key not in given:
            given[key] = known.term(spelled[key], axes.get(key, design), key in axes)
    given[RESIDUAL] = known.residual(design)
    return standardised(given, design, axes)


def known_terms(source: Any) -> list[str]:
    """The names of the terms that `source` has variances for."""
    return _read(source, Notes(silent=True)).names


def with_known_limits(records: Records, source: Any) -> Records:
    """A curve's variances belong to the polynomials over the range of the fit that gave them."""
    if records.curve is None or not (
        isinstance(source, Fit) or _is_model(source) or _is_model(source, MODEL_NAME)
    ):
        return records
    fit = source if isinstance(source, Fit) else load_fit(source, lazy=True)
    limits = tuple(fit.summary.get("curve_limits", records.curve.limits))
    return replace(records, curve=replace(records.curve, limits=limits))


def _is_model(source: Any, within: str = "") -> bool:
    return isinstance(source, str | os.PathLike) and Path(source, within, "gebv").is_dir()


def _read(source: Any, notes: Notes) -> KnownVariances:
    terms: Any = None
    if _is_model(source):
        source = load_fit(source, lazy=True)
    if isinstance(source, Fit):
        terms = source.table("terms") if "terms" in source.table_names else None
        source = source.table("covariances")
    elif isinstance(source, str | os.PathLike) and os.path.isdir(source):
        terms = path if os.path.exists(path := os.path.join(source, "terms.csv")) else None
        source = os.path.join(source, "covariances.csv")
    return KnownVariances(source, terms, notes)


def warm_started(problem: Problem, source: Any) -> Problem:
    """Columns that the earlier fit shares start from its variances and marker effects."""
    fit = source if isinstance(source, Fit) else load_fit(source)
    design, dataset = problem.design, fit.dataset
    model, columns = problem.model, _columns_in(fit, design)
    shared = np.flatnonzero(columns >= 0)
    if not np.isin(design.traits, dataset["trait"].to_numpy()).any():
        problem.notes.warn("The warm start is not used: it shares no trait with these records.")
        return problem
    logger.info(f"Warm start, with {len(shared):,} of {design.n_columns:,} columns in common.")
    theirs, scale, known = columns[shared], design.scale[shared], _read(fit, Notes(silent=True))
    found, axes = Variances(), {term.key: term.components or design for term in model.terms}
    for term in model.terms:
        with suppress(InputError):  # a term or a trait may be new
            if term.key == RESIDUAL:
                found[term.key] = known.residual(design)
            elif term.key.name in known.names:
                found[term.key] = known.term(term.key.name, axes[term.key], term.by_line)
            elif term is model.terms[0]:
                found[term.key] = known.genetic(axes[term.key])
    start = standardised(found, design, axes)
    for term in (term for term in model.terms if term.key in start):
        own = start[term.key] * term.links
        if term.key.part:  # a line's main effect is what different environments share
            main = term.key._replace(part="main")
            if term.key == main and (apart := design.env_codes[:, None] != design.env_codes).any():
                pairs = term.distinct(apart * 1.0)
                own = term.spread(term.distinct(own * apart) / np.where(pairs > 0, pairs, 1))
            elif term.key != main and main in start:
                own = (own - start[main]) * term.links
        root = eigen_root(own)
        start[term.key] = (1 - _PULL) * root @ root.T + np.diag(
            _PULL / 4 / model.unit_variances[term.key]
        )
    effects = None
    markers = next((term.markers for term in problem.relationships if term.markers), None)
    if markers is not None and fit.marker_effects is not None and not model.has_components:
        store = markers.store
        reference, coding = marker_panel(fit.dataset)
        aligned = align_markers(
            reference,
            store.markers,
            coding,
            store.full_coding,
            notes=Notes(silent=True),
            name="the genotypes, against the warm start",
        )
        matched = aligned.source >= 0
        earlier = fit.marker_effects.to_numpy()[np.ix_(matched, theirs)]
        effects = np.zeros((store.n_markers, design.n_columns), np.float32)
        effects[np.ix_(aligned.source[matched], shared)] = (
            earlier * aligned.scale[matched, None] / scale
        )
        # A new environment starts from the others' mean.
        for columns in members(design.trait_codes):
            if len(old := np.intersect1d(columns, shared)):
                effects[:, np.setdiff1d(columns, old)] = effects[:, old].mean(axis=1, keepdims=True)
    return replace(problem, start=start, start_effects=effects)


def _columns_in(fit: Fit, design: Design) -> np.ndarray:
    """For each column of the design, the fit's column with records, or -1."""
    dataset = fit.dataset
    keys = zip(*(dataset[name].to_numpy() for name in ("trait", "env", "mean")), strict=True)
    place = {(trait, env): at for at, (trait, env, mean) in enumerate(keys) if np.isfinite(mean)}
    return np.array([place.get(key, -1) for key in zip(design.traits, design.envs, strict=True)])
