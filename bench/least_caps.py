"""The least cap that each command names, beside its peak under that cap.

A command first runs under a cap that cannot work. Each refusal names what its step needs, and
the last should lie within 30% of the peak. Fits stop after a few sweeps, which leaves their peak.
"""

import argparse
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.cases import work_folder
from bench.common import show
from bench.measured_run import attempt, run
from mvgs_storage.common.resources import parse_size

_SHORT = "--max-sweeps 3 --out out"
_FIT = f"fit lines.zarr lines/phenotypes.csv --env env {_SHORT}"
_HERD = f"herd/phenotypes.csv --pedigree herd/pedigree.csv --id id --fixed C(group) {_SHORT}"
_CV = "cv lines.zarr lines/phenotypes.csv --env env --scheme cv2 --folds 2 --out cv"
_REML = "--method reml --max-sweeps 1 --samples 2"
COMMANDS = {
    "fit": _FIT,
    "pegs": f"{_FIT} --method pegs",
    "reml": f"{_FIT} --method reml",
    "reml-direct": f"{_FIT} --method reml --route direct --max-sweeps 1",
    "exact": f"{_FIT} --reliability exact",
    "sampled": f"{_FIT} --reliability sampled --samples 3",
    "errors": f"{_FIT} --method pegs --standard-errors --samples 3",
    "kernels": f"{_FIT} --kernel additive --kernel gaussian",
    "kinship": f"fit - lines/phenotypes.csv --kinship kinship.csv --env env {_SHORT}",
    "kinship-pairs": f"fit - lines/phenotypes.csv --kinship pairs.csv --env env {_SHORT}",
    "wide": f"fit some.zarr wide.csv --trait yield {_SHORT}",
    "long": f"fit some.zarr long.csv --env env {_SHORT}",
    "store": f"fit many.zarr records.zarr --env env {_SHORT}",
    "file": f"fit many/genotypes.bed many/phenotypes.csv --env env {_SHORT}",
    "table": f"fit lines.csv lines/phenotypes.csv --env env {_SHORT}",
    "pcg": f"fit some.zarr some/phenotypes.csv --env env {_SHORT} {_REML}",
    "spatial": f"fit lines.zarr plots.csv --id line --env env --spatial row,col {_SHORT}",
    "hybrids": f"fit lines.zarr hybrids.csv --female female --male male --env env {_SHORT}",
    "pedigree": f"fit - {_HERD} --samples 3",
    "single-step": f"fit herd/genotypes.bed {_HERD} --samples 2 --max-sweeps 1 --tolerance 0.1",
    "cv": _CV,
    "cv-reml": f"{_CV} {_REML}",
    "predict": "predict model many/genotypes.bed --out out.csv",
    "select": "select model --candidates many/genotypes.bed --out out.csv",
    "cross": "cross model lines/genotypes.bed --number 20 --out out.csv",
    "pairs": "cross model lines.zarr --out out.csv",
}


def prepare() -> None:
    """The files of `COMMANDS`, in the working directory."""
    import mvgs_dask as mvgs
    from bench.common import dosages

    sizes = {
        "lines": "--lines 2400 --markers 2000 --envs 4 --fill 0.5",
        "some": "--lines 40000 --markers 100 --envs 6 --fill 0.4",
        "many": "--lines 200000 --markers 2000 --envs 10 --fill 0.2",
        "herd": "--lines 300000 --markers 2000 --generations 8 --genotyped 4000 --traits 3",
    }
    for name, options in sizes.items():
        run("simulate", *options.split(), "--out", name)
    for name in ("lines", "some", "many"):
        run("import", f"{name}/genotypes.bed", "--out", f"{name}.zarr")
    store = mvgs.open_genotypes("lines.zarr")
    calls, names, random = dosages(store), store.lines, np.random.default_rng(0)
    kinship = calls @ calls.T / calls.var(axis=0).sum() + 0.01 * np.eye(len(names))
    pd.DataFrame(kinship, names, names).to_csv("kinship.csv", float_format="%.4f")
    first, second = np.tril_indices(len(names))
    pairs = {"id1": names[first], "id2": names[second], "value": kinship[first, second].round(4)}
    pd.DataFrame(pairs).to_csv("pairs.csv", index=False)
    run("import", "many/phenotypes.csv", "--phenotypes", "--out", "records.zarr")
    pd.DataFrame((calls > 0) * 2, names).add_prefix("m").to_csv("lines.csv")
    values = calls @ random.normal(0, calls.shape[1] ** -0.5, calls.shape[1])
    env, row, col = np.indices((40, 60, 50)).reshape(3, -1)
    line = random.integers(0, len(names), len(env))
    y = values[line] + np.sin(row / 5 + env) + random.normal(size=len(env))
    plots = {"line": names[line], "env": env, "row": row, "col": col, "y": y}
    pd.DataFrame(plots).to_csv("plots.csv", index=False)
    female, male = np.tile(random.integers([[0], [300]], [[300], [600]], (2, 2400)), 2)
    y = values[female] + values[male] + random.normal(size=len(male))
    hybrids = {"female": names[female], "male": names[male], "env": np.repeat([1, 2], 2400)}
    pd.DataFrame(hybrids | {"y": y}).to_csv("hybrids.csv", index=False)
    names = mvgs.open_genotypes("some.zarr").lines
    wide = pd.DataFrame(random.normal(size=(len(names), 60)).round(3), pd.Index(names, name="line"))
    wide.add_prefix("yield_E").to_csv("wide.csv")
    cells = wide.iloc[:, :32].melt(ignore_index=False)
    trait, env = np.divmod(cells.pop("variable").astype(int), 8)
    cells.assign(env=env, trait=np.array(list("abcd"))[trait]).to_csv("long.csv")
    run("fit", "lines.zarr", "lines/phenotypes.csv", "--env", "env", "--out", "model")


def measured(name: str, first: str) -> dict[str, Any]:
    caps: list[str] = [first]
    while True:
        done, seconds, peak = attempt(*COMMANDS[name].split(), "--overwrite", "--memory", caps[-1])
        if not (least := re.search(r"at least (\w+) of memory", done.stderr)):
            break
        caps.append(least[1])
    if done.returncode not in (0, 3):
        raise SystemExit(done.stderr)
    return {
        "Command": name,
        "Caps named": " ".join(caps[1:]),
        "Peak MB": peak,
        "Cap / peak": parse_size(caps[-1]) / 1e6 / peak,
        "Seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", default=list(COMMANDS))
    parser.add_argument("--first", default="100MB", help="the cap that cannot work")
    parser.add_argument("--folder", type=Path, help="keeps the data for the next run")
    given, rows = parser.parse_args(), []
    with work_folder(given.folder) as folder:
        folder.mkdir(exist_ok=True)
        os.chdir(folder)
        if not Path("model").exists():
            prepare()
        for name in given.commands:
            rows.append(measured(name, given.first))
            print(rows[-1], flush=True)
    show("Least caps", rows)


if __name__ == "__main__":
    main()
