"""Several relationships with one covariance between the columns, of which each has a share.

Free covariances on nearly the same relationship are barely identified, and without priors their
estimates do not settle. So the shares come from MLGS, and the mixture is fitted as one term.
"""

from dataclasses import replace

import numpy as np

from mvgs_dask.estimators.mlgs.scoring import estimate_by_mlgs
from mvgs_dask.estimators.problem import Estimator, Problem, Solution
from mvgs_dask.model.standard_terms import related_keys
from mvgs_dask.model.variances import Variances
from mvgs_dask.relationships.explicit import Mixture
from mvgs_dask.solvers.interface import LIKELIHOOD_ROUTES, SWEEP_ROUTES
from mvgs_storage.common.errors import Notes


def with_one_covariance(estimator: Estimator, problem: Problem) -> Solution:
    """The estimator's solution for the mixture, with each relationship's part of it."""
    relationships, shares = problem.relationships, _shares(problem)
    named = {own.name: share for own, share in zip(relationships, shares, strict=True)}
    problem.say(
        "One covariance serves the genetic terms, in the shares that the records support: "
        + ", ".join(f"{name} {share:.0%}" for name, share in named.items())
        + "."
    )
    mixture, start = Mixture(list(zip(relationships, shares, strict=True))), problem.start
    if start is not None:
        start = Variances({related_keys((mixture,))[0]: np.sum(start.related, axis=0)} | start)
    single = estimator(replace(problem, relationships=(mixture,), start=start, kept=None))
    (_, covariance), *others = single.variances.items()
    variances = zip(related_keys(relationships), (s * covariance for s in shares), strict=True)
    assert (whole := single.effects.related[0].coefficients) is not None
    related = (own.effects(share * whole) for own, share in zip(relationships, shares, strict=True))
    return replace(
        single,
        variances=Variances([*variances, *others]),
        effects=single.effects._replace(related=tuple(related)),
        extras=single.extras.drop_vars("loadings", errors="ignore"),
        cavity=None,
        details=single.details | {"kernel_shares": named},
    )


def _shares(problem: Problem) -> list[float]:
    """They add up to 1, and depend on no option of the run."""
    rough = replace(
        problem,
        options=replace(problem.options, covariance="auto"),
        run=replace(problem.run, tolerance=0.01, seed=0, client=None),
        routes=SWEEP_ROUTES + LIKELIHOOD_ROUTES,
        notes=Notes(silent=True),
        checkpoints=None,
        wants_errors=False,
        kept=None,
    )
    return list(rough.model.related_shares(estimate_by_mlgs(rough).variances).values())
