"""Steps in all markers at once, for many lines on a cluster, where exchanges must be few.

These are conjugate gradients in the basis T, preconditioned by a sample of lines. Each step takes
its gradient from the residuals and its length from a trial, and Polak and Ribiere's formula joins
the steps, so the iteration runs on while the variances change.
"""

import numpy as np

from mvgs_dask.engine import passes
from mvgs_dask.engine.shards.sums import Step
from mvgs_dask.engine.team import Team
from mvgs_dask.engine.updaters.absorbed import AbsorbedEffects
from mvgs_dask.engine.updaters.block_sweep import Basis, Search, SweptTerm
from mvgs_dask.engine.updaters.rounding import Progress
from mvgs_dask.markers.sample import SampleInverse

STEPS = 3  # in a sweep, between two updates of the variances


def conjugate_steps(
    team: Team,
    term: SweptTerm,
    basis: Basis,
    absorbed: AbsorbedEffects,
    guide: SampleInverse,
    rough: bool,
) -> tuple[Step, Progress]:
    """The last step, which is still to be committed, and the progress of all."""
    step, progress, course = None, Progress(), term.course
    for _ in range(STEPS):
        from_data = team.run(passes.gradients, term.index, step, rough)
        if course.rounding.reference is not None:
            from_data = from_data + course.rounding.reference
        rotated = term.effects @ basis.inverse.T
        gradient = from_data @ basis.forward - basis.ridge * rotated
        search = guided = guide.times(gradient.T, basis.ridge).T
        reach = float(np.vdot(gradient, guided))
        if (last := course.search) is not None and last.reach > 0:
            share = (reach - float(np.vdot(gradient @ basis.inverse, last.guided))) / last.reach
            search = guided + max(share, 0) * (last.direction @ basis.inverse.T)
        if np.vdot(gradient, search) <= 0:
            search = guided
        change = search @ basis.forward.T
        course.search = Search(change, guided @ basis.forward.T, reach)
        trial = team.run(passes.spread, term.index, change.astype(np.float32), rough)
        gain, squares = float(np.vdot(gradient, search)), np.vecdot(search.T, search.T)
        step = absorbed.step(gain, float(squares @ basis.ridge), trial, longest=np.inf)
        term.effects[:] += step.length * change
        progress += Progress(step.length * gain, rough * step.length**2 * float(squares.sum()))
    assert step is not None
    return step, progress + Progress(prior=float(np.vecdot(rotated.T, rotated.T) @ basis.ridge))
