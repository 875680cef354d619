"""What the equations of a model will take, estimated from the shape of its records.

Their solvers plan for themselves once the records are read. These figures refuse nothing: they
complete the cap that an earlier refusal names.
"""

import numpy as np

from mvgs_dask.covariance.by_name import residual_structure, structure_for
from mvgs_dask.engine.footprint import Arrays
from mvgs_dask.estimators.animal_model.by_size import iterating_bytes
from mvgs_dask.estimators.reml import route_memory
from mvgs_dask.estimators.reml.pcg import PcgSettings
from mvgs_dask.estimators.spectral import factor_bytes, takes_cholesky
from mvgs_dask.model.sizes import ModelSizes
from mvgs_dask.model.standard_terms import covariance_name
from mvgs_dask.options import ModelOptions
from mvgs_dask.reliability import by_pedigree, method_choice
from mvgs_dask.reliability.balanced import balanced_cost
from mvgs_dask.reliability.dense import dense_cost
from mvgs_dask.reliability.simulated_trials import simulation_bytes
from mvgs_dask.reliability.weighted_sums import LineCovariances
from mvgs_dask.workflow.settings import Settings
from mvgs_dask.workflow.table_shape import Shape
from mvgs_storage.common.resources import Panel

_ABILITIES = 3  # of females, of males, and the specific one


class Equations:
    """`model` has nothing left to decide but its method."""

    def __init__(self, shape: Shape, panel: Panel, model: ModelOptions, settings: Settings) -> None:
        self._shape, self._model = shape, model
        self._is_plain = shape.values == shape.cells and settings.records.weights is None
        self._known = settings.sources.variances is not None
        has_pedigree = settings.sources.pedigree is not None
        is_hybrid = settings.records.female is not None
        kernels = [name for name in model.kernels if name not in ("additive", "auto")]
        held = len(kernels) + settings.sources.has_kinship_matrix
        streams = panel.markers > 0 and len(kernels) < len(model.kernels) and not is_hybrid
        related = _ABILITIES if is_hybrid else held + (streams or has_pedigree)
        lines = shape.lines if is_hybrid else max(panel.lines, shape.lines)
        on_lines = max(related, 1) + bool(model.line_effect)
        random = (shape.random_effects // max(shape.random_terms * shape.columns, 1),)
        self._triangular = bool(kernels) and takes_cholesky(model, shape.lines)
        self._factors = 1 if is_hybrid else held  # a general ability has few eigenvectors
        self.sizes = ModelSizes(
            lines=lines,
            tested=shape.lines,
            columns=shape.columns,
            traits=shape.traits,
            records=shape.rows,
            observations=shape.values,
            cells=shape.cells,
            pairs=shape.pairs,
            fixed=shape.columns + shape.fixed_effects,
            levels=(lines,) * on_lines + random * shape.random_terms,
            parameters=0 if self._known else self._parameter_count(max(related, 1)),
            related=related,
            held=held,
            markers=panel.markers * streams,
            pedigree=has_pedigree,
        )

    def solving(self) -> Arrays:
        """Empty for sweeps on markers alone."""
        sizes, model = self.sizes, self._model
        implied = sizes.pedigree and (model.standard_errors or model.route not in ("auto", "pcg"))
        if model.method == "reml" or implied:
            return {"REML": self._reml()}
        if sizes.pedigree:
            return {"conjugate gradients": iterating_bytes(sizes, model, self._known)}
        spectral = self._factors + (model.route in ("spectral", "evd") and sizes.markers > 0)
        if not spectral:
            return {}
        earlier = 4 * (spectral - 1) * sizes.tested**2
        return {"factors": factor_bytes(sizes.tested, self._triangular) + earlier}

    def assessing(self) -> Arrays:
        """The reliabilities that were asked for by name."""
        sizes, method = self.sizes, self._model.reliability
        if sizes.pedigree and method in ("exact", "approximate", "sampled"):
            return {"reliabilities": by_pedigree.least_bytes(sizes, method)}
        if method != "exact":
            return {}
        groups = sizes.columns if self._model.covariance == "diag" else 1
        size, cells = sizes.columns // groups, sizes.cells / groups
        effects = (sizes.fixed + self._shape.random_effects) / groups
        ways = [dense_cost(cells, effects, size, max(sizes.related, 1), sizes.lines)]
        if sizes.related == 1 and sizes.observations % sizes.cells == 0:
            lines = min(sizes.tested, cells)
            ways.append(balanced_cost(lines, effects + lines * size - cells, size, sizes.lines))
        return {"reliabilities": method_choice.exact_base(sizes).memory + groups * min(ways)[1]}

    def simulating(self) -> Arrays:
        """Beside the sweeps that solve each trial."""
        sizes, model = self.sizes, self._model
        sampled = model.reliability == "sampled"
        if sizes.pedigree or not (sampled or (model.standard_errors and model.method != "reml")):
            return {}
        return {"trials": simulation_bytes(sizes) + sampled * LineCovariances.bytes_for(sizes)}

    def _parameter_count(self, n_related: int) -> int:
        shape, model = self._shape, self._model
        envs, traits = np.divmod(np.arange(shape.columns), shape.traits)
        name = covariance_name(model, shape.columns)
        residual = residual_structure(model.residual or "diag", traits, envs, np.ones(len(envs)))
        count = n_related * structure_for(name, traits, envs).n_parameters()
        count += residual.n_parameters() + shape.random_terms * shape.columns
        return count + shape.traits * (shape.traits + 1) * bool(model.line_effect)

    def _reml(self) -> float:
        sizes, model = self.sizes, self._model
        covariances = float(sizes.observations) * (sizes.traits if model.residual == "us" else 1)
        covariances += min(sizes.pairs, sizes.observations * sizes.columns) * bool(
            model.line_effect
        )
        independent = route_memory.PER_COVARIANCE * covariances
        samples = route_memory.sample_count(sizes, model.samples)
        least = PcgSettings(samples, route_memory.LEAST_RANK, batch=1)
        whole = np.array([sizes.observations], float)
        routes = {
            "pcg": route_memory.pcg_bytes(sizes, least, independent),
            "direct": route_memory.direct_bytes(sizes, whole, sizes.fixed, independent),
        }
        if model.route == "evd" or (self._is_plain and sizes.related == 1):
            missing = sizes.tested * sizes.columns - sizes.cells
            effects = sizes.fixed + missing + self._shape.random_effects
            routes["evd"] = route_memory.evd_bytes(sizes, effects)
        return routes.get(model.route, min(routes.values()))
