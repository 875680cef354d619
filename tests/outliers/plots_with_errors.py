"""Small simulated trials, into which tests put bad plots."""

import numpy as np
import pandas as pd

import mvgs_dask as mvgs


def field_trial(seed, lines=120, envs=3, reps=1, h2=0.5, markers=60, correlation=0.6):
    """Genotypes and plots. `y` has the mean 12 and the variance 1; `z` is a correlated trait."""
    rng = np.random.default_rng(seed)
    names = np.array([f"L{number}" for number in range(lines)])
    calls = 2 * rng.integers(0, 2, (lines, markers))
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(envs))
    effects = rng.normal(size=(2, markers, envs)) @ root.T
    values = (calls - 1) @ effects * np.sqrt(h2 / markers)
    env, rep, line = np.indices((envs, reps, lines)).reshape(3, -1)
    y, other = values[:, line, env] + rng.normal(0, np.sqrt(1 - h2), (2, len(line)))
    plots = pd.DataFrame({"line": names[line], "env": env.astype(str), "rep": rep})
    plots = plots.assign(env="E" + plots["env"], y=12 + y, z=50 + 0.9 * y + 0.44 * other)
    return pd.DataFrame(calls, names, [f"m{number}" for number in range(markers)]), plots


def fitted(genotypes, plots, **options):
    usual = {"id": "line", "env": "env", "traits": ["y"], "threads": 1, "reliability": "none"}
    return mvgs.fit(genotypes, plots, **usual | options)


def named(fit):
    """The positions in the DataFrame of the records that the fit calls outliers."""
    return {record["row"] - 1 for record in fit.summary["outliers"]["records"]}


def left_out(fit):
    """Those of them that it went without."""
    return {record["row"] - 1 for record in fit.summary["outliers"]["records"] if record["dropped"]}
