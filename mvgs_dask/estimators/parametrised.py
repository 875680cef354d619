"""The variances of a model as functions of its structures' parameters."""

import numpy as np

from mvgs_dask.design.weights import tempered
from mvgs_dask.model.variances import Variances
from mvgs_dask.solvers.layout import Layout


class ParametrisedModel:
    """Parameters are a list with one array for each term.

    A term's Sigma is its scale times its structure's matrix. The scale keeps the parameters near
    1, whatever the units of a kinship or of the weights.
    """

    def __init__(self, layout: Layout, units: np.ndarray | tuple[()] = ()) -> None:
        """`units` are what each related term adds between the lines, if not its mean diagonal."""
        self.model, self.terms, self.design = layout.model, layout.terms, layout.design
        self.n_parameters = sum(term.structure.n_parameters() for term in self.terms)
        self.unit_variances = [self.model.unit_variances[term.key] for term in self.terms]
        self.unit_variances[: len(units)] = [np.full(self.design.n_columns, u) for u in units]
        self.scales = [1 / float(unit.mean()) for unit in self.unit_variances[:-1]]
        self.scales.append(float(tempered(self.design.weight).mean()))
        # So that the likelihood is bounded even if two traits are the same.
        residual, identity = self.terms[-1].structure, np.eye(self.design.n_columns)
        self._floor = layout.least_residual * residual.matrix(residual.parameters(identity))

    def matrices(self, parameters: list[np.ndarray]) -> list[np.ndarray]:
        """Each term's Sigma."""
        parts = zip(self.terms, self.scales, parameters, strict=True)
        *matrices, residual = (s * term.structure.matrix(values) for term, s, values in parts)
        return [*matrices, residual + self._floor]

    def variances(self, parameters: list[np.ndarray]) -> Variances:
        """The same, with their loadings."""
        keys = [term.key for term in self.terms]
        variances = Variances(zip(keys, self.matrices(parameters), strict=True))
        variances.loadings = {
            term.key: term.structure.loadings(values) * scale**0.5
            for term, scale, values in zip(self.terms, self.scales, parameters, strict=True)
            if term.structure.n_factors
        }
        return variances

    def near(self, estimates: Variances) -> list[np.ndarray]:
        """Parameters to start from. A term without an estimate gets an even share.

        A square root that starts at zero has no score, so the start is pulled off every boundary.
        """
        parameters, pull = [], 0.1
        for term, unit, scale in zip(self.terms, self.unit_variances, self.scales, strict=True):
            matrix = np.diag(1 / (len(self.terms) * unit))
            if term.key in estimates and np.isfinite(estimates[term.key]).all():
                matrix += (1 - pull) * (estimates[term.key] - matrix)
            elif term.on_lines and term.components is None:
                matrix = 0.7 * matrix + 0.3 * np.sqrt(np.outer(*[matrix.diagonal()] * 2))
            parameters.append(term.structure.parameters(matrix / scale))
        return parameters

    def in_units(self, log_likelihood: float) -> float:
        """The log-likelihood of the records in the traits' units."""
        design = self.design
        freedom = design.counts - [len(design.fixed_names(k)) for k in range(design.n_columns)]
        return log_likelihood - float(freedom @ np.log(design.scale))
