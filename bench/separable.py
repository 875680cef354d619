"""The separable factor model on the maize data, against a separate fit for each trait."""

import pandas as pd

import mvgs_dask as mvgs
from bench.common import DATA, genotypes, show, timed

THREE = ["grain.yield", "anthesis", "plant.height"]
OPTIONS = {"id": "Variety_ID", "env": "Experiment", "method": "reml", "reliability": "none"}


def main() -> None:
    store, records = genotypes("maize"), pd.read_csv(DATA / "maize" / "traits.csv")
    rows = []
    for traits, covariance in ((THREE, "sfa2,2"), (THREE, "sfa3,2"), (list(records)[2:], "sfa3,2")):
        options = OPTIONS | {"traits": traits, "covariance": covariance}
        seconds, fit = timed(lambda: mvgs.fit(store, records, **options))  # noqa: B023
        keys = ("converged", "sweeps", "n_parameters", "aic", "variance_explained")
        rows.append({"Traits": len(traits), "Covariance": covariance, "Seconds": seconds})
        rows[-1] |= {key: fit.summary[key] for key in keys}
        print(rows[-1], flush=True)
    show("SFA-LMM by REML: 246 hybrids, 41,722 markers, 10 environments", rows)

    def validate(traits: list[str], **options: str) -> pd.Series:
        # The seed and the cells are the same, so the folds are too.
        result = mvgs.cross_validate(
            store, records, scheme="cv2", traits=traits, **OPTIONS | options
        )
        return result.accuracy.groupby("trait")["accuracy"].mean()

    table = {
        "sfa3,2, REML": validate(THREE, covariance="sfa3,2"),
        "sfa3,2, PEGS": validate(THREE, covariance="sfa3,2", method="pegs"),
        "Default": validate(THREE),
        "fa2 for each trait, REML": pd.concat([validate([t], covariance="fa2") for t in THREE]),
    }
    show("Five-fold CV2", pd.DataFrame(table).reset_index())


if __name__ == "__main__":
    main()
