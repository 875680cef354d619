"""Names are read as they were written, or the file is refused."""

import gzip

import pytest

import mvgs_dask as mvgs
from mvgs_dask.cli.main import main
from mvgs_storage.common.keywords import encoded_as
from mvgs_storage.files.decoding import open_text

TRIAL = "line,site,yield\nA,Bonn,1.5\nB,Łódź,2.5\nC,Plzeň,3.5\n"


def text_of(path, encoding=None):
    with encoded_as(encoding), open_text(path) as stream:
        return stream.read()


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code, "".join(capsys.readouterr())


def test_a_code_page_is_refused_until_it_is_named(tmp_path, capsys):
    (path := tmp_path / "trial.csv").write_bytes(TRIAL.encode("cp1250"))
    status, shown = run(capsys, "info", path, "--phenotypes", "--encoding", "cp1250")
    assert status == 0 and "Łódź" in shown and "Plzeň" in shown
    status, shown = run(capsys, "info", path, "--phenotypes")
    assert status == 2 and "trial.csv, line 3" in shown and "--encoding cp1250" in shown
    status, shown = run(capsys, "info", path, "--phenotypes", "--encoding", "polish")
    assert status == 2 and "not 'polish'" in shown


def test_a_python_call_takes_the_keyword(tmp_path):
    (path := tmp_path / "g.csv").write_bytes("id,m1,m2\nŁ1,0,2\nŁ2,2,1\nŁ3,1,0\n".encode("cp1250"))
    with pytest.raises(mvgs.InputError, match='line 2.*encoding="cp1250"'):
        mvgs.open_genotypes(path)
    assert list(mvgs.open_genotypes(path, encoding="cp1250").lines) == ["Ł1", "Ł2", "Ł3"]


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1250"])
def test_the_other_files_of_a_run_are_not_garbled(tmp_path, saved_as):
    (path := tmp_path / "trial.csv").write_bytes(TRIAL.encode(saved_as))
    assert text_of(path, "cp1250") == TRIAL


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_late_accent_is_found_in_a_compressed_file(tmp_path, end):
    text = "L1,2.5\n" * 100_000 + "Désirée,1\n"
    (path := tmp_path / "late.gz").write_bytes(
        gzip.compress(text.replace("\n", end).encode("cp1252"))
    )
    with pytest.raises(mvgs.InputError, match="line 100001 "):
        text_of(path)
    assert text_of(path, "cp1252") == text


def test_a_letter_may_span_two_blocks_but_not_the_end(tmp_path):
    text = "x" + "é" * 300_000
    (path := tmp_path / "long.txt").write_bytes(text.encode())
    assert text_of(path) == text
    path.write_bytes(text.encode()[:-1])
    with pytest.raises(mvgs.InputError, match="line 1 .*not UTF-8"):
        text_of(path)


def test_utf_16_without_its_mark_must_be_named(tmp_path):
    (path := tmp_path / "trial.txt").write_bytes("line\tyield\n".encode("utf-16-le"))
    with pytest.raises(mvgs.InputError, match="--encoding utf-16-le"):
        text_of(path)
    assert text_of(path, "utf-16-le") == "line\tyield\n"


def test_the_name_of_a_file_does_not_decide_its_compression(tmp_path):
    (tmp_path / "unpacked.csv.gz").write_text(TRIAL, "utf-8")
    (tmp_path / "packed.csv").write_bytes(gzip.compress(TRIAL.encode()))
    assert text_of(tmp_path / "unpacked.csv.gz") == text_of(tmp_path / "packed.csv") == TRIAL
