"""Estimated variances in a checkpoint."""

import numpy as np

from mvgs_dask.engine.checkpoints import State
from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.standard_terms import INTERACTION, MAIN
from mvgs_dask.model.variances import RESIDUAL, TermKey, Variances


def variance_arrays(variances: Variances) -> State:
    return {"variances": np.array(list(variances.values()))}


def saved_variances(state: State, model: MixedModel) -> Variances:
    keys = [term.key for term in model.terms]
    if is_first_format(state):
        return _of_first_format(state, model)
    return Variances(zip(keys, state["variances"], strict=True))


def is_first_format(state: State) -> bool:
    """Format 1 has an array for each kind of term; its momentum and trails follow that layout."""
    return "variance_residual" in state


def _of_first_format(state: State, model: MixedModel) -> Variances:
    trait = np.unique(model.design.traits, return_inverse=True)[1]  # in alphabetical order
    found = {
        RESIDUAL: state["variance_residual"],
        MAIN: state["variance_main"][np.ix_(trait, trait)],
        INTERACTION: state["variance_interaction"],
    }
    genetic = [term.key for term in model.of_kind("genetic")]
    found |= dict(zip(genetic, state["variance_genetic"], strict=True))
    for factor, variances in zip(model.design.random, state["variance_random"], strict=True):
        found[TermKey("random", factor.name)] = np.diag(variances)
    # It also has variances in columns that cannot tell a term from the others.
    return Variances({t.key: found[t.key] * np.outer(t.columns, t.columns) for t in model.terms})
