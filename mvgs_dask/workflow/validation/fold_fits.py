"""One fold's two fits, and their predictions of what the fold holds out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mvgs_dask.cluster.tasks import task_seed
from mvgs_dask.design.building import build_design
from mvgs_dask.design.design import Design
from mvgs_dask.design.regrouping import pooled
from mvgs_dask.design.usable_records import Records
from mvgs_dask.engine.checkpoints import State
from mvgs_dask.estimators.problem import Problem, Solution
from mvgs_dask.linalg.sparse_matrices import members
from mvgs_dask.outliers.handling import OutlierCheck
from mvgs_dask.prediction.new_environments import new_columns
from mvgs_dask.results.assembly import LineValues, as_reported, line_values
from mvgs_dask.workflow.estimation import decided
from mvgs_dask.workflow.inputs import Inputs, make_problem
from mvgs_dask.workflow.settings import Settings
from mvgs_dask.workflow.validation.corrections import fixed_parts
from mvgs_dask.workflow.validation.folds import Folds
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import TooLittleMemory, release_memory

Weights = dict[tuple[str, str], np.ndarray]  # of the fitted columns, by trait and environment
_PREDICTED = ("predictions", "genetic_values")


class UnfitFold(InputError):
    """The records that a fold leaves cannot carry the model."""


@dataclass(frozen=True)
class FoldFits:
    """All that a fold needs, so that a worker can run it."""

    inputs: Inputs
    settings: Settings
    folds: Folds
    scored: Records  # those that the predictions are compared with, and their fixed effects

    def predict(self, fold: int) -> State:
        """The fold's results, as a checkpoint keeps them.

        `predictions` (breeding values) and `genetic_values` are 2 x held-out values, in the order
        of `np.nonzero`: of the model, then of the simpler one. `fitted_means` is traits x
        environments: the model's mean genetic value over the records that it was fitted to, as it
        is scored. With fixed effects, `corrections` are what these take of the four rows.
        """
        try:
            problem, outliers = self._problem(fold)
        except UnfitFold as error:
            if self.folds.forward:  # the first years may hold too little
                return self._unfitted(fold, error)
            raise
        release_memory()
        problem, solution = outliers.solve(problem)
        state, values = self._predicted(problem, solution, fold)
        simpler, of_simpler = state, values
        del solution, outliers
        if problem.design.n_columns > 1:
            problem = self._simpler(problem)
            release_memory()
            simpler, of_simpler = self._predicted(problem, problem.estimate(), fold)
        del problem
        values = np.array([values[0], of_simpler[0], values[1], of_simpler[1]])
        del of_simpler
        both = self._held_out(values, fold)
        converged, bent = state["converged"] & simpler["converged"], state["bent"] | simpler["bent"]
        return state | both | {"converged": np.array(converged), "bent": np.array(bent)}

    def evaluate(self, fold: int, lines: np.ndarray) -> State:
        """These lines' breeding values by the fold's fit, with their `traits` and `envs`."""
        problem, outliers = self._problem(fold)
        problem, solution = outliers.solve(problem)
        reported, gebv = problem.model.reported, line_values(problem, solution).gebv[lines]
        labels = {"traits": reported.traits.astype(str), "envs": reported.envs.astype(str)}
        return _course(solution) | labels | {"gebv": as_reported(problem.model, gebv)}

    def _problem(self, fold: int) -> tuple[Problem, OutlierCheck]:
        """Both know the fold's own records alone."""
        records, notes = self.inputs.records, Notes(silent=True)
        seed = task_seed(self.settings.run.seed, fold)
        settings = replace(self.settings, run=replace(self.settings.run, seed=seed))
        records = replace(records, values=np.where(self.folds.hidden(fold), np.nan, records.values))

        def restate(design: Design, notes: Notes) -> Problem:
            problem = make_problem(design, self.inputs.relationships, settings, notes)
            return replace(problem, wants_errors=False)

        try:
            problem = restate(build_design(records, notes, settings.run.memory), notes)
        except TooLittleMemory:
            raise
        except InputError as error:
            raise UnfitFold(f"In fold {self.folds.names[fold]}: {error}") from None
        return problem, OutlierCheck(records, settings.model.outliers, restate)

    def _simpler(self, problem: Problem) -> Problem:
        """The univariate model; for new environments, one main effect for each trait."""
        model = replace(
            problem.options, covariance="diag", residual="diag", random_covariance="diag"
        )
        if self.folds.new_environments:
            model = replace(model, route="auto")
            problem = replace(problem, design=pooled(problem.design), known=None)
        known = problem.known
        if known and not problem.model.has_components:
            known = known.without_covariances()
        return decided(replace(problem, options=model, known=known))

    def _predicted(
        self, problem: Problem, solution: Solution, fold: int
    ) -> tuple[State, np.ndarray]:
        """How the fit went, and its breeding and genetic values: 2 x records x traits."""
        records, design = self.inputs.records, problem.design
        release_memory()
        values = line_values(problem, solution)
        if design.curve is not None:
            return _course(solution), self._on_curves(design, values)
        gebv, whole = (own[:, : design.n_columns] for own in values[:2])  # without the maternal
        fitted = dict(zip(_keys(design), np.eye(design.n_columns), strict=True))
        notes = Notes(silent=True)
        regressed = self._from_covariates(problem, solution, notes)
        predicted = np.full((2, *records.values.shape), np.nan, np.float32)
        for rows in members(records.env):
            lines, env = records.line[rows], records.envs[records.env[rows[0]]]
            for trait in np.flatnonzero((self.folds.fold[rows] == fold).any(axis=0)):
                key = records.traits[trait], env
                plain = fitted.get(key, _mean_of_columns(design, key[0]))
                if key in fitted or key in regressed or not self.folds.at_random:
                    own = _weighted_sums(gebv, lines, regressed.get(key, plain))
                    # Covariates say nothing of what a line carries beyond its breeding value.
                    beyond = _weighted_sums(whole, lines, plain) - _weighted_sums(
                        gebv, lines, plain
                    )
                    predicted[:, rows, trait] = own, own + beyond
        return _course(solution) | {"covariate_warnings": np.array(notes.warnings, str)}, predicted

    def _on_curves(self, design: Design, values: LineValues) -> np.ndarray:
        """Each record's line's curve, at the record's own point."""
        records = self.inputs.records
        assert design.curve is not None
        predicted = np.full((2, *records.values.shape), np.nan, np.float32)
        basis = design.curve.basis(design.curve.values)
        for number, trait in enumerate(
            pd.Index(records.traits).get_indexer(pd.unique(design.traits))
        ):
            own = slice(number * basis.shape[1], (number + 1) * basis.shape[1])
            predicted[:, :, trait] = [np.vecdot(u[records.line, own], basis) for u in values[:2]]
        return predicted

    def _held_out(self, values: np.ndarray, fold: int) -> State:
        """The fold's part of the four sets of predictions, which are 4 x records x traits."""
        records, held = self.scored, self.folds.fold == fold
        state = dict(zip(_PREDICTED, np.split(values[:, held], 2), strict=True))
        whole = values[2]
        if records.fixed is not None:
            release_memory()
            parts = fixed_parts(records, values)
            state["corrections"], whole = parts[:, held], whole - parts[2]
        whole[self.folds.hidden(fold) | np.isnan(records.values)] = np.nan
        means = pd.DataFrame(whole).groupby(records.env).mean().reindex(range(len(records.envs)))
        return state | {"fitted_means": means.to_numpy(float).T}

    def _from_covariates(self, problem: Problem, solution: Solution, notes: Notes) -> Weights:
        design = problem.design
        if self.inputs.covariates is None or not any(design.envs):
            return {}
        covariance = np.sum(solution.variances.rescaled(design.scale).genetic, axis=0)
        labels = design.traits, design.envs, design.scale
        new = new_columns(covariance, *labels, self.inputs.covariates, notes)
        return dict(zip(zip(new.traits, new.envs, strict=True), new.weights.T, strict=True))

    def _unfitted(self, fold: int, cause: InputError) -> State:
        nothing = np.full((2, np.count_nonzero(self.folds.fold == fold)), np.nan, np.float32)
        return dict.fromkeys(_PREDICTED, nothing) | {
            "converged": np.array(True),
            "sweeps": np.array(0),
            "bent": np.array(False),
            "refusal": np.array(str(cause)),
        }


def _course(solution: Solution) -> State:
    """How a fit went."""
    found = {"converged": solution.converged, "sweeps": len(solution.errors), "bent": solution.bent}
    return {name: np.array(value) for name, value in found.items()}


def _weighted_sums(values: np.ndarray, lines: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """values[lines] @ weights, without a copy of the columns that have no weight."""
    used = np.flatnonzero(weights)
    return values[np.ix_(lines, used)] @ weights[used].astype(np.float32)


def _keys(design: Design) -> list[tuple[str, str]]:
    return list(zip(design.traits, design.envs, strict=True))


def _mean_of_columns(design: Design, trait: str) -> np.ndarray:
    """The weights of the mean of a trait's standardised columns; NaN if it has none."""
    own = design.traits == trait
    if not own.any():
        return np.full(design.n_columns, np.nan)
    return own * design.scale[own].mean() / design.scale / own.sum()
