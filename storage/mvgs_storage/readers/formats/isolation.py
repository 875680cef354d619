"""Runs a C decoder in a process of its own.

pgenlib, bgen and htslib trust their input, so a damaged file can crash them or make them print.
From a child process that becomes an `InputError`, and decoding overlaps with writing as well.
The pickles pass only between these two processes; no user's file is unpickled.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

from mvgs_storage.common.errors import InputError
from mvgs_storage.common.keywords import encoded_as
from mvgs_storage.readers.formats.marker_records import Record, RecordReader

_BATCH_BYTES = 1_000_000


class IsolatedReader(RecordReader):
    """A reader whose `decode` runs in the child, which sends back `ploidy` and `tally` too."""

    @abstractmethod
    def decode(self) -> Iterator[Record]: ...

    def records(self) -> Iterator[Record]:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        with tempfile.TemporaryFile(dir=self.options.scratch) as printed:
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=printed,
                env=environment,
            )
            with child:
                try:
                    yield from self._receive(child, printed)
                finally:
                    child.kill()

    def _receive(self, child: subprocess.Popen, printed: IO[bytes]) -> Iterator[Record]:
        assert child.stdin is not None and child.stdout is not None
        with suppress(BrokenPipeError), child.stdin:
            pickle.dump(self, child.stdin)
        place = ""
        while True:
            try:
                kind, content = pickle.load(child.stdout)
            except (EOFError, pickle.UnpicklingError):
                status = child.wait()
                printed.seek(max(0, printed.seek(0, os.SEEK_END) - 200))
                last_words = os.fsdecode(printed.read()).strip().rpartition("\n")[2]
                kind, content = "failed", f"it stopped with status {status}. {last_words}".strip()
            if kind == "records":
                yield from content
                place = f" after marker {content[-1][0].id or content[-1][0].position}"
            elif kind == "done":
                self.ploidy, self.tally = content
                return
            elif kind == "raise":
                raise content
            else:
                raise InputError(
                    f"{self.path} is truncated or damaged{place}; "
                    f"the {self.format} decoder could not go on: {content}"
                )


def _serve() -> None:
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not enter the channel
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def send(kind: str, content: Any) -> None:
        pickle.dump((kind, content), channel, pickle.HIGHEST_PROTOCOL)
        channel.flush()

    reader = pickle.load(sys.stdin.buffer)
    batch: list[Record] = []
    try:
        with encoded_as(reader.options.encoding):
            for record in reader.decode():
                batch.append(record)
                if len(batch) * (record[1].nbytes + 1000) > _BATCH_BYTES:
                    send("records", batch)
                    batch = []
        outcome: tuple[str, Any] = "done", (reader.ploidy, reader.tally)
    except InputError as error:
        outcome = "raise", error
    except ImportError as error:
        outcome = "raise", InputError(f"Reading {reader.path} needs the package {error.name}.")
    except Exception as error:  # the libraries raise many types, plain Exception among them
        outcome = "failed", " ".join(str(error).split())[:300] or type(error).__name__
    if batch:
        send("records", batch)
    send(*outcome)
