"""Several plants measured in each plot."""

import numpy as np
import pandas as pd

import mvgs_dask as mvgs
from tests.fields.simulated_fields import field_plots


def test_what_the_plants_of_a_plot_share_is_not_taken_for_genetic():
    random = np.random.default_rng(0)
    values = pd.Series(random.normal(size=60), [f"L{number}" for number in range(60)])
    plots = field_plots(values, (12, 10), (0.8, 0.8), 1, random)
    plants = plots.loc[plots.index.repeat(3)]
    plants["y"] += random.normal(0, 0.5, len(plants))
    options = {"id": "line", "traits": "y", "spatial": "row,col", "kinship": "identity"}
    of_plants, of_means = (
        mvgs.fit(None, table, method="reml", threads=1, **options)
        for table in (plants, plants.groupby(["line", "row", "col"], as_index=False)["y"].mean())
    )
    # In a balanced trial the plots' means hold all that the plants say of the lines.
    np.testing.assert_allclose(of_plants.gebv, of_means.gebv, atol=0.02)
    np.testing.assert_allclose(of_plants.reliability, of_means.reliability, atol=0.01)
    within = plants.groupby(level=0)["y"].var().mean()
    np.testing.assert_allclose(of_plants.dataset["residual_covariance"], within, rtol=0.01)
