"""Outputs on a file system whose `flock` fails."""

import errno
import fcntl
import os
import socket
import subprocess
import sys

import pytest

from mvgs_storage.common.errors import InputError
from mvgs_storage.files.atomic import staged_file

HOLDER = """
import errno, fcntl, sys
from mvgs_storage.files.atomic import output_lock
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
with output_lock(sys.argv[1]):
    print(flush=True)
    sys.stdin.read()
"""


def write(path):
    with staged_file(path, overwrite=True) as staged:
        staged.write_text("done")


@pytest.mark.parametrize(
    "code, host, job",
    [(errno.ENOSYS, socket.gethostname(), "8"), (errno.ENOLCK, "another-node", "7")],
)
def test_the_lock_of_a_killed_run_passes_to_its_host_or_job(tmp_path, monkeypatch, code, host, job):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setenv("MVGS_JOB", "7")
    path = tmp_path / "best.csv"
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        monkeypatch.delenv("MVGS_JOB")
        with pytest.raises(InputError, match="Another run"):
            write(path)
        holder.kill()

    monkeypatch.setattr(socket, "gethostname", lambda: "third-node")
    with pytest.raises(InputError, match="If that run has ended, delete") as refusal:
        write(path)
    assert os.path.exists(str(refusal.value).split("delete ")[1].split(": ")[0])

    monkeypatch.setattr(socket, "gethostname", lambda: host)
    monkeypatch.setenv("MVGS_JOB", job)
    write(path)
    assert os.listdir(tmp_path) == ["best.csv"]
