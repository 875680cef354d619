"""What an earlier fit gives to a new one: known variances, or a warm start."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvgs_dask.design.design import Design
from mvgs_dask.design.known_variances import KnownVariances, read_variances
from mvgs_dask.estimators.problem import Problem
from mvgs_dask.model.mixed_model import MixedModel, standardised
from mvgs_dask.model.variances import LINE, PERMANENT, RESIDUAL, TermKey, Variances
from mvgs_dask.options import ModelOptions
from mvgs_dask.relationships.stored_markers import marker_panel
from mvgs_dask.results.fit_result import Fit, load_fit
from mvgs_dask.results.result_tables import pair_rows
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
    design = model.design
    known = _read(source, design, notes)
    keys, given = [term.key for term in model.terms], known.terms | {RESIDUAL.name: known.residual}
    if len(genetic := model.of_kind("genetic")) == 1:
        given[genetic[0].key.name] = known.genetic
    # A factor whose variance these records could not estimate can still be given one.
    factors = [TermKey("random", factor.name) for factor in design.random if factor.name in given]
    first = [term.key for term in model.terms if term.is_related]
    keys = list(dict.fromkeys([*first, *factors, *keys]))
    wanted = options.line_effect or (options.line_effect is None and design.line_is_random)
    is_permanent = model.terms[0].relationship.permanent_environment or PERMANENT.name in given
    own = PERMANENT if is_permanent else LINE
    if LINE.name in given:  # as other programs and earlier fits may call an animal's term
        given.setdefault(own.name, given[LINE.name])
    if wanted or (options.line_effect is None and own.name in given):
        keys.insert(len(first), own)
    if lacking := [key.name for key in keys if key.name not in given]:
        raise InputError(
            f"The known variances lack the terms {listed(lacking)}. They come from the terms.csv "
            "of a fit with the same terms."
        )
    return standardised(Variances({key: given[key.name] for key in keys}), design)


def known_terms(source: Any, design: Design) -> list[str]:
    """The names of the terms that `source` has variances for."""
    return list(_read(source, design, Notes(silent=True)).terms)


def _read(source: Any, design: Design, notes: Notes) -> KnownVariances:
    return (_of_fit if isinstance(source, Fit) else read_variances)(source, design, notes)


def _of_fit(fit: Fit, design: Design, notes: Notes) -> KnownVariances:
    dataset = fit.dataset
    matrices = {name: dataset[f"{name}_covariance"].to_numpy() for name in ("genetic", "residual")}
    rows = pair_rows(dataset["trait"].to_numpy(), dataset["env"].to_numpy(), matrices)
    known = read_variances(pd.concat(rows, ignore_index=True), design, notes)
    if (columns := _columns_in(fit, design)).min() < 0:
        return known
    terms = dataset["term_covariance"].to_numpy()[:, columns][:, :, columns]
    return replace(known, terms=dict(zip(dataset["term"].to_numpy(), terms, strict=True)))


def warm_started(problem: Problem, source: Any) -> Problem:
    """Columns that the earlier fit shares start from its variances and marker effects."""
    fit = source if isinstance(source, Fit) else load_fit(source)
    design, dataset = problem.design, fit.dataset
    columns = _columns_in(fit, design)
    shared = np.flatnonzero(columns >= 0)
    if not len(shared):
        problem.notes.warn("The warm start is not used: it shares no column with these records.")
        return problem
    logger.info(f"Warm start for {len(shared):,} of {design.n_columns:,} columns.")
    theirs, scale = columns[shared], design.scale[shared]

    model = problem.model
    stored = dict(
        zip(dataset["term"].to_numpy(), dataset["term_covariance"].to_numpy(), strict=True)
    )
    stored[RESIDUAL.name] = dataset["residual_covariance"].to_numpy()
    found, share = Variances(), 0.5 / (len(model.terms) - 1)
    for term in model.terms:
        key = term.key._replace(part="")
        found[key] = np.zeros((design.n_columns,) * 2)
        if key.name in stored:
            found[key][np.ix_(shared, shared)] = stored[key.name][np.ix_(theirs, theirs)]
    found, start = standardised(found, design), Variances()
    for term in model.terms:
        key, groups = term.key._replace(part=""), term.structure.groups()
        even = (0.5 if key == RESIDUAL else share) / model.unit_variances[term.key]
        pull = np.where((columns >= 0) & (key.name in stored), _PULL, 1)
        linked = True if key == LINE else groups[:, None] == groups
        start[key] = (1 - _PULL) * found[key] * linked + np.diag(pull * even)
    effects = None
    markers = next((term.markers for term in problem.relationships if term.markers), None)
    if markers is not None and fit.marker_effects is not None:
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
    return replace(problem, start=start, start_effects=effects)


def _columns_in(fit: Fit, design: Design) -> np.ndarray:
    """For each column of the design, the fit's column with records, or -1."""
    dataset = fit.dataset
    keys = zip(*(dataset[name].to_numpy() for name in ("trait", "env", "mean")), strict=True)
    place = {(trait, env): at for at, (trait, env, mean) in enumerate(keys) if np.isfinite(mean)}
    return np.array([place.get(key, -1) for key in zip(design.traits, design.envs, strict=True)])
