"""The one choice of a solver: the least work among the plans that fit in memory."""

from mvgs_dask.solvers.conjugate import ConjugateGradients
from mvgs_dask.solvers.dense import Dense
from mvgs_dask.solvers.eigen import Eigen
from mvgs_dask.solvers.henderson import Henderson
from mvgs_dask.solvers.interface import Plan, Solver, Task
from mvgs_dask.solvers.sweep import Sweep
from mvgs_storage.common.errors import InputError
from mvgs_storage.common.resources import headroom, require

# The iterative ones come first: their work bounds what is worth planning for the others.
SOLVERS: dict[type[Solver], set[str]] = {
    Sweep: {"markers", "spectral"},
    ConjugateGradients: {"pcg"},
    Eigen: {"evd"},
    Dense: {"direct"},
    Henderson: {"sparse"},
}
_WORTH_OF_EXACT = 3  # times the work of an iterative solver


def choose(task: Task, job: str = "This fit") -> Plan:
    """The best plan, or a refusal that names the memory which `job` needs at the least."""
    free, plans = headroom(task.run.memory) - task.reserved, list[Plan]()

    def burden(plan: Plan) -> float:
        work = plan.work(task)
        return work if plan.exact else max(_WORTH_OF_EXACT * work, task.patience + 1e-6 * work)

    for solver, routes in SOLVERS.items():
        if not routes.isdisjoint(task.routes):
            most_work = min((burden(p) for p in plans if p.memory <= free), default=float("inf"))
            plans += (plan for plan in solver.plans(task, most_work) if plan.route in task.routes)
    if not plans:
        raise InputError(
            f"--route {task.routes[0]} cannot solve this model: markers needs the additive kernel, "
            "spectral takes no pedigree, sparse needs a pedigree of moderate size with a polygenic "
            "share above 0, and only sparse and pcg take --curve or --maternal. Leave --route out."
        )
    if task.run.client is not None and any(plan.on_workers for plan in plans):
        shared = (burden(plan) for plan in plans if plan.on_workers)
        if min(shared) <= len(task.run.client.nthreads()) * min(map(burden, plans)):
            plans = [plan for plan in plans if plan.on_workers]
    least = min(plan.memory for plan in plans)
    best = min((plan for plan in plans if plan.memory <= max(free, least)), key=burden)
    del plans  # some hold their ordered equations
    if best.memory > free:
        require(best.memory + task.reserved, task.run.memory, job)
    return best
