"""One data set in every format gives the same breeding values."""

import pandas as pd
import pytest

from tests import trials
from tests.readers.files import TEXT_FORMATS, Panel, run, to_bcf, to_vcf_zarr

PANEL = Panel.random(60, 90)
FRAME = pd.DataFrame(PANEL.expected.T, PANEL.lines, PANEL.markers)
RECORDS = trials.simulate(FRAME, 2)[0]


def by_plink(name, *options):
    def write(folder):
        run("plink2", "--vcf", PANEL.vcf(folder), *options, "--out", folder / "plink")
        return folder / name

    return write


def as_table(frame, name):
    def write(folder):
        frame.to_csv(folder / name, index_label="name")
        return folder / name

    return write


WRITERS = {name: getattr(PANEL, name) for name in TEXT_FORMATS} | {
    "bcf": lambda folder: to_bcf(PANEL.vcf(folder)),
    "vcf zarr": lambda folder: to_vcf_zarr(PANEL.vcf(folder)),
    "plink bed": by_plink("plink.bed", "--make-bed"),
    "plink pgen": by_plink("plink.pgen", "--make-pgen"),
    "plink bgen": by_plink("plink.bgen", "--export", "bgen-1.2"),
    "plink raw": by_plink("plink.raw", "--export", "A"),
    "plink vcf.gz": by_plink("plink.vcf.gz", "--export", "vcf", "bgz"),
    "table": as_table(FRAME, "table.csv"),
    "transposed, -1/0/1": as_table(FRAME.T - 1, "table.csv.gz"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_format_does_not_matter(name, tmp_path):
    options = {"tolerance": 1e-5}
    found = trials.fit(WRITERS[name](tmp_path), RECORDS, **options).gebv
    expected = trials.fit(FRAME, RECORDS, **options).gebv
    assert trials.error(found.sel(line=PANEL.lines), expected) < 1e-4
