"""Calls that name parents, indels of KASP assays, and reports with several codings."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mvgs_storage.common.errors import InputError
from mvgs_storage.importing.genotype_import import open_candidates, open_genotypes
from tests.readers.files import read, write

DOSAGES = np.random.default_rng(0).integers(0, 3, (30, 6))  # lines x markers
LINES, MARKERS = [f"L{i:02}" for i in range(30)], [f"snp{j}" for j in range(6)]


def grid(path, calls):
    """`calls` has, for each marker, the cells that stand for 0, 1 and 2."""
    cells = [[own[dosage] for own, dosage in zip(calls, row, strict=True)] for row in DOSAGES]
    rows = [[line, *row] for line, row in zip(LINES, cells, strict=True)]
    return write(path, [["id", *MARKERS], *rows], ",")


def assert_same_up_to_the_counted_allele(content):
    assert_array_equal(np.abs(np.diff(content.dosages)), np.abs(np.diff(DOSAGES.T)))
    assert not content.warnings and not content.notes.dropped


@pytest.mark.parametrize("letters", ["LHC", "BHD", "AHB"])
def test_initials_of_two_parents(tmp_path, letters):
    assert_same_up_to_the_counted_allele(read(grid(tmp_path / "g.csv", [letters] * 6)))


def test_a_coding_names_the_parents(tmp_path):
    path = grid(tmp_path / "g.csv", ["LMC"] * 6)
    assert_array_equal(read(path, coding="L/M/C").dosages, DOSAGES.T)
    with pytest.raises(InputError, match="--coding") as refusal:
        read(path)
    assert "--missing" not in str(refusal.value)


@pytest.mark.parametrize("one, other", [("-", "T"), ("ACT", "-"), ("CA", "TG")])
def test_an_allele_is_the_text_on_either_side_of_the_colon(tmp_path, one, other):
    indel = f"{one}:{one}", f"{one}:{other}", f"{other}:{other}"
    calls = [indel] * 4 + [("A:A", "A:G", "G:G")] * 2
    assert_same_up_to_the_counted_allele(read(grid(tmp_path / "g.csv", calls)))


def final_report(path, codings):
    alleles = {"Top": ("AA", "AG", "GG"), "AB": ("BB", "AB", "AA")}
    header = [f"Allele{copy} - {coding}" for coding in codings for copy in (1, 2)]
    rows = [
        [marker, line, *(allele for coding in codings for allele in alleles[coding][dosage])]
        for line, own in zip(LINES, DOSAGES, strict=True)
        for marker, dosage in zip(MARKERS, own, strict=True)
    ]
    return write(path, [["[Header]"], ["[Data]"], ["SNP Name", "Sample ID", *header], *rows])


def test_a_report_is_read_in_the_coding_that_matches(tmp_path):
    top = open_genotypes(final_report(tmp_path / "top.txt", ["Top"]))
    both = final_report(tmp_path / "both.txt", ["Top", "AB"])
    assert open_genotypes(both, alleles="top").fingerprint == top.fingerprint
    assert open_genotypes(both).fingerprint != top.fingerprint
    candidates, alignment = open_candidates(both, top.markers, top.full_coding)
    assert candidates.fingerprint == top.fingerprint and alignment.counts["matched"] == 6
