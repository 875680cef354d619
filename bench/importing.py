"""Import of PLINK and VCF files, beside plink2 and bio2zarr, each with two threads or workers."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.common import show, timed
from mvgs_dask.simulate.writing import write_simulation

LINES, MARKERS = 5000, 42_000


def main() -> None:
    with TemporaryDirectory() as name:
        folder, rows = Path(name, "data"), []
        write_simulation(folder, n_lines=LINES, n_markers=MARKERS, n_envs=1, inbred=False)

        def seconds(command: str) -> float:
            words = command.replace("python", sys.executable, 1).split()
            shutil.rmtree(folder / "out.zarr", ignore_errors=True)
            return timed(
                lambda: subprocess.run(words, cwd=folder, check=True, capture_output=True)
            )[0]

        seconds("plink2 --bfile genotypes --export vcf bgz id-paste=iid --out genotypes")
        seconds("bcftools index genotypes.vcf.gz")
        for file, plink, converter in (
            ("genotypes.bed", "--bfile genotypes", "plink2zarr convert genotypes"),
            ("genotypes.vcf.gz", "--vcf genotypes.vcf.gz", "vcf2zarr convert genotypes.vcf.gz"),
        ):
            row = {
                "mvgs s": seconds(f"python -m mvgs_dask import {file} --threads 2 --out out.zarr"),
                "plink2 s": seconds(f"plink2 {plink} --threads 2 --make-pgen --out out"),
                "bio2zarr s": seconds(f"python -m bio2zarr {converter} out.zarr -p 2"),
            }
            rows.append({"File": file, **row, "bio2zarr / mvgs": row["bio2zarr s"] / row["mvgs s"]})
    show(f"{LINES:,} lines x {MARKERS:,} markers, whole commands", rows)


if __name__ == "__main__":
    main()
