"""What to say of variances that are estimated as zero."""

import numpy as np

from mvgs_dask.model.mixed_model import MixedModel
from mvgs_dask.model.terms import Term
from mvgs_dask.model.variances import TermKey
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.cell_text import listed


def report_zeros(model: MixedModel, zero: dict[TermKey, np.ndarray], notes: Notes) -> None:
    """Say where each term has no variance; `zero` holds that for each column.

    That is an ordinary result, unless it leaves a column without any genetic or residual variance.
    """
    by_words: dict[str, list[Term]] = {}
    for term in model.terms:
        if not term.may_vanish:
            by_words.setdefault(model.words(term), []).append(term)
    no_genetics = np.all([zero[term.key] for term in model.terms if term.is_related], axis=0)
    for words, terms in by_words.items():
        where = np.all([zero[term.key] for term in terms], axis=0)
        where &= np.any([term.columns for term in terms], axis=0)
        if where.any():
            kind = terms[0].key.kind
            labels = np.array((terms[0].components or model.design).labels, object)
            doubtful = kind == "residual" or (kind == "genetic" and (where & no_genetics).any())
            (notes.warn if doubtful else notes.inform)(
                f"The {words} variance is estimated as zero in {listed(labels[where])}."
            )
