"""Candidates' dosages come out in the training set's terms, or are refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.importing.alignment import align_markers
from mvgs_storage.importing.genotype_import import open_candidates, open_genotypes
from mvgs_storage.readers.formats.marker_records import Marker, marker_block
from tests.stores.data import bed, dosages

OTHER_STRAND = str.maketrans("ACGT", "TGCA")


def markers(pairs):
    """Each pair is the counted and the other allele, with ? for one that is not named."""
    rows = [Marker(f"m{i}", "1", i, *(a.strip("?") for a in pair)) for i, pair in enumerate(pairs)]
    return marker_block(rows, None).markers


def aligned(training, candidates, **options):
    """The candidates as lines x training markers, the counts and the warnings."""
    reference, notes = open_genotypes(training), Notes(silent=True)
    wanted = reference.markers.sort_values("index")
    store, found = open_candidates(
        candidates, wanted, reference.full_coding, notes=notes, **options
    )
    values = store.to_frame()[store.markers.id].to_numpy()[:, found.source]
    values = np.where(found.source < 0, np.nan, found.offset + found.scale * values)
    return values, found.counts, "\n".join(notes.warnings)


@pytest.mark.parametrize(
    ("ours", "theirs", "signs"),
    [
        ("AG AG AT AT", "AG GA AT TA", [1, -1, 1, -1]),  # all on the same strand
        ("AG AG AT CG", "TC CT TA CG", [1, -1, 1, -1]),  # all on the other
        ("AG AG AT CG", "AG TC AT GC", [1, 1, 0, 0]),  # mixed, so A/T and C/G are unresolved
        ("AG AG AG", "ag AC AT", [1, 0, 0]),
        ("AG AG AG AG", "A? G? ?A ??", [1, -1, -1, 1]),
        ("AG A? A? A? C?", "AG T? A? ?G T?", [1, -1, 1, 1, -1]),
        ("AG AG A? C?", "AG TC T? T?", [1, 1, 0, -1]),
        ("AB AB A?", "AB BA 1?", [1, -1, 0]),
    ],
)
def test_alleles(ours, theirs, signs):
    found = align_markers(markers(ours.split()), markers(theirs.split()), min_overlap=0)
    assert_array_equal(found.scale, signs)
    assert_array_equal(found.offset, [2 * (sign < 0) for sign in signs])
    assert_array_equal(found.source < 0, np.equal(signs, 0))


@given(seed=st.integers(0, 1000), strands=st.sampled_from([0, 0.5, 1]))
def test_a_marker_is_right_or_left_out(tmp_path, seed, strands):
    rng = np.random.default_rng(seed)
    truth = dosages(9, 60, seed=seed, missing=0)
    pairs = np.array(["".join(rng.permutation(list("ACGT"))[:2]) for _ in range(60)])
    flip, strand = rng.random(60) < 0.5, rng.random(60) < strands
    theirs = np.where(flip, [pair[::-1] for pair in pairs], pairs)
    theirs = np.where(strand, [pair.translate(OTHER_STRAND) for pair in theirs], theirs)
    kept = rng.permutation(60)[:55]
    written = (truth - 2 * flip).abs().iloc[:, kept]
    training = bed(tmp_path / "training.bed", dosages(9, 60), pairs)
    values, counts, _ = aligned(training, bed(tmp_path / "new.bed", written, theirs[kept]))
    ambiguous = np.isin(pairs, ["AT", "TA", "CG", "GC"]) & (strands == 0.5)
    usable = np.isin(np.arange(60), kept) & ~ambiguous
    assert_array_equal(values, np.where(usable, truth, np.nan))
    assert (counts["absent"], counts["unresolved"]) == (5, ambiguous[kept].sum())
    assert (counts["flipped"], counts["strand_flipped"]) == (
        flip[usable].sum(),
        strand[usable].sum(),
    )


def test_names_that_r_changed_and_markers_without_a_name():
    ours = markers(["AG"] * 4).assign(id=["1-a", "PZA-1", "rs3", "rs4"])
    theirs = markers(["AG"] * 4).assign(id=["X1.a", "pza.1", "1:2", "rs9"])
    assert align_markers(ours, theirs).source.tolist() == [0, 1, 2, -1]


def test_too_little_overlap():
    frame = dosages()
    assert aligned(frame, frame.iloc[:, :20])[1]["matched"] == 20
    for candidates in (
        frame.iloc[:, :19],
        frame.assign(**dict.fromkeys(frame.columns[19:], np.nan)),
    ):
        with pytest.raises(InputError, match="only 19 of the 40 markers.*lower --min-overlap"):
            aligned(frame, candidates)


def test_a_table_that_counts_the_other_allele_is_refused():
    with pytest.raises(InputError, match="may count the other allele"):
        aligned(dosages(50, 400), 2 - dosages(30, 400, seed=1))


@pytest.mark.parametrize(
    ("ploidy", "training", "candidates", "expected"),
    [
        (2, lambda x: x, lambda x: x - 1, 1),
        (2, lambda x: x - 1, lambda x: x, 1),
        (1, lambda x: x, lambda x: 2 * x, 1),
        (1, lambda x: 2 * x, lambda x: x, None),
        (4, lambda x: x, lambda x: x / 2, None),
    ],
)
def test_other_codings(ploidy, training, candidates, expected):
    old, new = dosages(50, 400, ploidy), dosages(20, 400, ploidy, seed=1)
    if expected is None:  # the values alone also fit the training set's coding
        with pytest.raises(InputError, match="Say which it is with --coding"):
            aligned(training(old), candidates(new))
        coding = "0/1" if ploidy == 1 else "0/1/2"
        values = aligned(training(old), candidates(new), coding=coding)[0]
        assert_allclose(values, training(new))
    else:
        assert_allclose(aligned(training(old), candidates(new))[0], new)


def test_a_transposed_table_of_candidates_is_told_by_the_models_markers(tmp_path):
    frame = dosages(50, 10).rename(columns=lambda name: name[3:] + "x").rename(lambda n: n[1:])
    frame.T.to_csv(tmp_path / "new.csv")
    assert_array_equal(aligned(frame, tmp_path / "new.csv")[0], frame)
