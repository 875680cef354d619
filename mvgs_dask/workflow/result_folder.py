"""The output folder of a long run: one writer, checkpoints, and results that appear whole."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mvgs_dask.engine.checkpoints import RELEASE, check_identity, discard
from mvgs_dask.workflow.summary import to_json
from mvgs_storage.common.errors import InputError, logger
from mvgs_storage.files.atomic import check_target, output_lock, staged_folder

_SUMMARY = "summary.json"


class ResultFolder:
    def __init__(self, out: str | Path, kind: str, overwrite: bool, resume: bool) -> None:
        if overwrite and resume:
            raise InputError("Give either --resume or --overwrite.")
        self._out, self._kind, self._overwrite, self._resume = out, kind, overwrite, resume
        self.path = Path(out)
        self.checkpoint = self.path / ".mvgs-checkpoint"
        # Beside the results there is room, and a cluster's workers can see it.
        self.scratch = self.path / ".mvgs-scratch"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        replacing = self._overwrite or self._resume
        with output_lock(self._out):
            check_target(self._out, overwrite=replacing, kind=self._kind)
            if any(self.checkpoint.glob("*.npz")) and not replacing:
                raise InputError(
                    f"{self._out} holds an unfinished run. Give --resume to go on with it, or "
                    "--overwrite to start afresh."
                )
            existed = self.path.exists()
            discard(self.scratch)
            self.scratch.mkdir(parents=True)
            try:
                yield
            finally:
                discard(self.scratch)
                for empty in (self.checkpoint, *[self.path] * (not existed)):
                    with suppress(OSError):
                        empty.rmdir()

    def begin(self, identity: dict[str, Any]) -> bool:
        """Call this once the inputs are known to be good. False: the results are there already."""
        if self._overwrite:
            discard(self.checkpoint)
        summary = self.path / _SUMMARY
        if not self._resume or any(self.checkpoint.glob("*.npz")):
            return True
        if not summary.exists():
            logger.info("There is no checkpoint, so the run starts afresh.")
            return True
        try:
            earlier = json.loads(summary.read_text("utf-8"))
            saved, converged = dict(earlier["identity"]), earlier["converged"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{summary} is damaged. Use --overwrite to start afresh.") from None
        if earlier.get("release") != RELEASE:
            logger.warning(f"{self._out} is of another release, so the run starts afresh.")
            return True
        check_identity(saved, json.loads(json.dumps(identity)), str(summary))
        if converged:
            logger.info(f"{self._out} is complete already.")
        return not converged

    @contextmanager
    def writing(self, summary: dict[str, Any]) -> Iterator[Path]:
        """`summary` is written last, as it is then."""
        with staged_folder(self._out, overwrite=True, kind=self._kind) as staged:
            yield staged
            (staged / _SUMMARY).write_text(to_json(summary | {"release": RELEASE}), "utf-8")
            if not summary["converged"] and self.checkpoint.exists():
                shutil.copytree(self.checkpoint, staged / self.checkpoint.name)
        if summary["converged"]:
            discard(self.checkpoint)
