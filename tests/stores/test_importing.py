"""Arrays, PLINK 1, several files, filters and new lines."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from bed_reader import open_bed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.importing.genotype_import import import_genotypes, open_genotypes
from tests.readers.files import vcf
from tests.stores.data import assert_stores, bed, contents, dosages, opened


def test_arrays_of_every_kind():
    values = dosages(missing=0).to_numpy()
    for array in (values, values.astype("i1"), values.tolist(), scipy.sparse.csr_array(values)):
        assert_array_equal(open_genotypes(array).to_frame(), values)
    gaps = np.where(values == 1, np.nan, values)
    assert_array_equal(open_genotypes(np.ma.masked_equal(values, 1)).to_frame(), gaps)
    assert_array_equal(open_genotypes(np.nan_to_num(gaps, nan=9), missing=9).to_frame(), gaps)
    assert_array_equal(open_genotypes(values.T - 1, markers_in="rows").to_frame(), values)


def test_frames_of_every_kind():
    frame = dosages()
    for source in (
        frame.astype("Int8"),
        frame.astype(str),
        frame.reset_index(),
        frame.reset_index(drop=True).assign(line=frame.index),
        frame.T,
        frame.T.rename_axis("marker"),
        xr.DataArray(frame.rename_axis(columns="marker")).T,
    ):
        assert_stores(open_genotypes(source), frame)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros(3), {}, "lines x markers"),
        (np.zeros((0, 3)), {}, "empty"),
        ([[0, 1], [2]], {}, "differ in length"),
        (np.full((2, 3), np.nan), {}, "every value is missing"),
        ([[0, 1], [2, -9]], {}, "line '1', marker '1': -9 is not a dosage"),
        ([[0, 1], [2, np.inf]], {}, "inf is not a dosage"),
        (dosages(), {"ploidy": 0}, "--ploidy"),
        (dosages().iloc[[0, 1, 0]], {}, "duplicate line names: 'L0'"),
        (dosages().iloc[:, [0, 1, 0]], {}, "duplicate marker names: 'snp0'"),
        (dosages().rename({"L1": " L0 "}), {}, "duplicate line names: 'L0'"),
    ],
)
def test_bad_arrays(source, options, message):
    with pytest.raises(InputError, match=message):
        open_genotypes(source, **options)


def test_names_that_differ_in_case_stay_apart():
    frame = dosages().rename({"L1": "l0"})
    store, warnings = opened(frame)
    assert_stores(store, frame)
    assert "differ only in case" in warnings


@given(n_lines=st.integers(3, 70), n_markers=st.sampled_from([1, 7, 300]), packed=st.booleans())
def test_bed(tmp_path_factory, n_lines, n_markers, packed):
    frame = dosages(n_lines, n_markers).rename({"L0": "007", "L1": "1E5", "L2": "NA"})
    path = bed(tmp_path_factory.mktemp("bed") / "g.bed", frame)
    for file in list(path.parent.iterdir()) if packed else []:
        file.with_name(f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    store, warnings = opened(path.with_suffix(""))
    assert_stores(store, frame)
    assert set(store.markers.counted_allele) == {"A"}
    assert "have no calls" in warnings if frame.isna().all(axis=1).any() else warnings == ""


def test_individual_ids_that_repeat_between_families(tmp_path):
    frame = dosages(4).set_axis(list("1212"))
    store, _ = opened(bed(tmp_path / "g.bed", frame, families=list("aabb")))
    assert store.lines.tolist() == ["a_1", "a_2", "b_1", "b_2"]
    with pytest.raises(InputError, match="duplicate line names: '1', '2'"):
        opened(bed(tmp_path / "g.bed", frame))


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda data: data[:-1], "cut short"),
        (".bed", lambda data: b"chr1\t1\t2\n", "not a PLINK 1 bed"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "line-major"),
        (".bim", lambda data: data[:-12], "g.bim, line 40"),
        (".bim", lambda data: data.partition(b"\n")[2], "39 markers"),
        (".fam", lambda data: data.partition(b"\n")[2], "12 lines"),
        (".fam", None, "needs .*g.fam"),
    ],
)
def test_a_faulty_bed_set(tmp_path, suffix, change, message):
    file = bed(tmp_path / "g.bed", dosages()).with_suffix(suffix)
    file.write_bytes(change(file.read_bytes())) if change else file.unlink()
    with pytest.raises(InputError, match=message):
        import_genotypes(tmp_path / "g.bed", tmp_path / "g.zarr")
    assert not list(tmp_path.glob("*zarr*"))


def test_a_fam_one_line_short_that_still_fits_the_size(tmp_path):
    fam = bed(tmp_path / "g.bed", dosages(15)).with_suffix(".fam")
    fam.write_text(fam.read_text().partition("\n")[2])
    with pytest.raises(InputError, match="misnamed"):
        opened(tmp_path / "g.bed")


def test_markers_without_names_or_with_the_same(tmp_path):
    rows = [f"{name} A C GT 0/0 0/1 1/1" for name in (".", "twin", "twin", "m")]
    store, _ = opened(vcf(tmp_path / "x.vcf", *rows))
    assert store.to_frame().columns.tolist() == ["1:1", "1:2:A:C", "1:3:A:C", "m"]


def test_one_file_per_chromosome_joins_by_name(tmp_path):
    frame = dosages(13, 600)
    bed(tmp_path / "chr1.bed", frame.iloc[:, :100])
    bed(tmp_path / "chr2.bed", frame.iloc[::-1, 100:400])
    bed(tmp_path / "chr10.bed", frame.iloc[:, 400:].sample(frac=1, random_state=0))
    assert_stores(open_genotypes(tmp_path / "chr*.bed"), frame)
    frame.iloc[:, 100:] *= 0.9
    frame.iloc[::-1, 100:].T.to_csv(tmp_path / "rest.csv")
    assert_stores(open_genotypes([tmp_path / "chr1.bed", tmp_path / "rest.csv"]), frame)


def test_a_small_file_takes_the_coding_of_the_others():
    frame = dosages()
    frame["snp0"] = frame["snp0"].clip(lower=1)
    assert_stores(open_genotypes([frame.iloc[:, :1] - 1, frame.iloc[:, 1:] - 1]), frame)


def test_files_that_do_not_go_together(tmp_path):
    first = bed(tmp_path / "g.bed", dosages())
    for second, message in (
        (first, "given twice"),
        (dosages(12).add_prefix("x"), "different lines .*'L12'.*--append"),
        (dosages(ploidy=4).add_prefix("x"), "must agree"),
    ):
        with pytest.raises(InputError, match=message):
            open_genotypes([first, second])


def test_filters(tmp_path):
    frame, notes = dosages(20, 300, missing=0.1), Notes(silent=True)
    path = tmp_path / "g.zarr"
    store = import_genotypes(frame, path, min_maf=0.25, max_missing=0.1, notes=notes)
    gappy = frame.isna().sum() > 2
    rare = 4 * np.minimum(frame.sum(), (2 - frame).sum()) < 2 * frame.count()
    assert_stores(store, frame.loc[:, ~gappy & ~rare])
    assert [drop["count"] for drop in store.notes.dropped] == [gappy.sum(), (rare & ~gappy).sum()]
    assert store.notes.dropped == notes.dropped
    with pytest.raises(InputError, match="leave no marker"):
        import_genotypes(frame * 0, path, min_maf=0.1, overwrite=True)
    with pytest.raises(InputError, match="between 0 and 0.5"):
        import_genotypes(frame, path, min_maf=5)


def test_appended_lines_are_aligned_by_allele(tmp_path):
    old, new = dosages(13, 300), dosages(6, 310, seed=1, prefix="N")
    import_genotypes(bed(tmp_path / "old.bed", old, "AG"), tmp_path / "g.zarr")
    written = new.iloc[:, 10:].copy()
    written.iloc[:, ::2] = 2 - written.iloc[:, ::2]
    alleles = ["GA", "AG", "CT", "TC"] * 75
    source = bed(tmp_path / "new.bed", written.iloc[:, ::-1], alleles[::-1])
    store = import_genotypes(source, tmp_path / "g.zarr", append=True)
    expected = pd.concat([old, new.iloc[:, 10:300]])
    assert_stores(store, expected)
    assert store.fingerprint == opened(bed(tmp_path / "all.bed", expected))[0].fingerprint
    warnings = "\n".join(store.notes.warnings)
    assert "no calls at 10 of the markers" in warnings
    assert {"not in the store": 10}.items() <= {
        entry["why"]: entry["count"] for entry in store.notes.dropped
    }.items()


def test_appending_fractions_or_a_few_lines_of_a_centred_table(tmp_path):
    old, one, imputed = dosages(), dosages(1, prefix="N").clip(lower=1), dosages(5, prefix="I")
    import_genotypes(old - 1, tmp_path / "g.zarr")
    import_genotypes(one - 1, tmp_path / "g.zarr", append=True)
    store = import_genotypes(imputed * 0.9 - 1, tmp_path / "g.zarr", append=True)
    assert_stores(store, pd.concat([old, one, imputed * 0.9]))


def test_new_lines_bring_an_allele_that_the_store_had_not_seen(tmp_path):
    def letters(name, *calls):
        return pd.DataFrame([calls], [name], ["m1", "m2", "m3"])

    import_genotypes(letters("a", "AA", "CC", "AG"), tmp_path / "g.zarr")
    import_genotypes(letters("b", "GG", "CT", "AG"), tmp_path / "g.zarr", append=True)
    store = import_genotypes(letters("c", "AG", "TT", "AA"), tmp_path / "g.zarr", append=True)
    assert_array_equal(store.to_frame(), [[2, 2, 1], [0, 1, 1], [1, 0, 0]])
    assert store.markers.sort_values("id").other_allele.tolist() == ["G", "T", "A"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (dosages(3), "already holds the lines 'L0'"),
        (dosages(prefix="N").add_prefix("other"), "Too little overlap"),
        (dosages(prefix="N").replace(2, 9), "--missing=9"),
    ],
)
def test_a_refused_append_does_no_harm(tmp_path, source, message):
    import_genotypes(dosages(), tmp_path / "g.zarr")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        import_genotypes(source, tmp_path / "g.zarr", append=True)
    assert contents(tmp_path) == before


def test_threads_and_workers_write_the_same_store(tmp_path):
    from mvgs_dask.cluster.tasks import connect

    frame = dosages(30, 2000)
    sources = [bed(tmp_path / f"{i}.bed", frame.iloc[:, i : i + 1000]) for i in (0, 1000)]
    assert_stores(import_genotypes(sources, tmp_path / "one", threads=1), frame)
    import_genotypes(sources, tmp_path / "threads", threads=3)
    with connect(2, None, 1) as client:
        client.get_task_stream()
        import_genotypes(sources, tmp_path / "workers", client=client)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 2
        sources[1].write_bytes(b"")
        with pytest.raises(InputError, match="1000.bed is not a PLINK 1 bed"):
            import_genotypes(sources, tmp_path / "failed", client=client)
    expected = contents(tmp_path / "one")
    assert contents(tmp_path / "threads") == contents(tmp_path / "workers") == expected


def test_a_cap_that_cannot_work_names_one_that_does(tmp_path, mvgs_command):
    arguments = "import", bed(tmp_path / "g.bed", dosages()), "--out", tmp_path / "g.zarr"
    refusal = mvgs_command(*arguments, "--memory", "50MB", status=2).stderr
    mvgs_command(*arguments, "--memory", re.search(r"at least (\w+)", refusal)[1])


@pytest.mark.parametrize("name", ["soybean/genotypes", "maize/genotypes", "formats/rmvp/mvp"])
def test_real_bed_files(shared_data, name):
    with open_bed(shared_data / f"{name}.bed", num_threads=1) as file:
        expected = pd.DataFrame(file.read(), file.iid, file.sid)
    found = open_genotypes(shared_data / f"{name}.bed").to_frame()
    assert found.equals(expected.set_axis(found.index)) and list(found.index) == list(file.iid)


def test_real_tables(shared_data):
    for name, ploidy in (("wheat", 1), ("potato", 4)):
        path = shared_data / name / "genotypes.csv"
        table = pd.read_csv(path, index_col=0).rename(str)
        store, warnings = opened(path)
        assert_stores(store, table.T if name == "potato" else table)
        assert (store.ploidy, warnings) == (ploidy, "")


def test_real_files_of_other_formats(shared_data):
    def squares(pattern):  # whichever allele is counted
        return (open_genotypes(shared_data / "formats" / pattern).to_frame() - 1) ** 2

    assert squares("rmvp/mvp.bed").equals(squares("rmvp/mvp.vcf"))
    assert squares("rmvp/mvp.bed").equals(squares("rmvp/mvp.hmp.txt"))
    assert squares("per-chromosome/chr*.bed").equals(squares("per-chromosome/chr*.raw"))
    assert squares("tassel/*.vcf").shape == (189, 493)
    store, warnings = opened(shared_data / "formats/tassel/mdp_genotype.hmp.txt")
    assert (store.n_lines, store.n_markers) == (281, 3092)
    assert "47 markers the alleles column disagrees" in warnings
    assert store.notes.dropped[0]["why"].startswith("more than two alleles")
