"""The state of an unfinished fit, saved atomically: a NumPy archive with a JSON header.

The header lists each array's type, shape and checksum, so a state that loads is the one that was
saved. A checkpoint is scratch: that of another release is discarded, and the run starts afresh.
"""

import json
import os
import shutil
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mvgs_dask.version import __version__
from mvgs_storage.common.errors import InputError, logger

RELEASE = f"{__version__}, format 3"
INTERVAL_VARIABLE = "MVGS_CHECKPOINT_SECONDS"
_DEFAULT_INTERVAL = 30.0

State = dict[str, np.ndarray]


class Checkpoints:
    """`identity` names the data and options; a state saved under another is refused.

    Without a folder the last state is held in memory, which is enough to outlive a worker.
    """

    def __init__(self, folder: Path | None, identity: dict[str, Any], prefix: str = "") -> None:
        self.folder, self._prefix = folder, prefix
        self._identity = json.loads(json.dumps(identity))
        self._held: dict[str, State] = {}
        self._saved_at = time.monotonic()
        setting = os.environ.get(INTERVAL_VARIABLE, _DEFAULT_INTERVAL)
        try:
            self._interval = float(setting)
        except ValueError:
            raise InputError(f"{INTERVAL_VARIABLE} must be a number, not {setting!r}.") from None

    def part(self, prefix: str) -> "Checkpoints":
        """For one of several tasks that have the same stages."""
        return Checkpoints(self.folder, self._identity, prefix)

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._interval

    def save(self, stage: str, state: State) -> None:
        """Replace the state of one stage of the fit, such as "sweeps"."""
        if self.folder is None:
            self._held[stage] = {name: np.array(value) for name, value in state.items()}
        else:
            self._write(self.folder / f"{self._prefix}{stage}.npz", state)
        self._saved_at = time.monotonic()

    def load(self, stage: str) -> State | None:
        if self.folder is None:
            return {name: value.copy() for name, value in self._held.get(stage, {}).items()} or None
        path = self.folder / f"{self._prefix}{stage}.npz"
        return self._read(path, everything=True) if path.exists() else None

    def verify(self) -> None:
        """Refuse now a saved state that belongs to another fit."""
        for path in sorted(self.folder.glob("*.npz")) if self.folder else ():
            self._read(path, everything=False)

    def _write(self, path: Path, state: State) -> None:
        header = {"release": RELEASE, "identity": self._identity, "arrays": _listing(state)}
        partial = path.with_suffix(".partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                # Not `allow_pickle`: NumPy before 2.2 would save it as one more array.
                np.savez(file, header=json.dumps(header), **state)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {path}: {error.strerror}. "
                "Mend that, then run the same command with --resume."
            ) from None
        finally:
            partial.unlink(missing_ok=True)

    def _read(self, path: Path, everything: bool) -> State | None:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                identity, is_ours = dict(header["identity"]), header.get("release") == RELEASE
                listed = dict(header["arrays"]) if is_ours and everything else {}
                state = {name: np.asarray(archive[name]) for name in listed}
        except PermissionError:
            raise InputError(f"No permission to read the checkpoint {path}.") from None
        except Exception as error:  # zipfile, zlib and NumPy's parser raise a dozen types
            raise _damaged(path, str(error)[:200] or type(error).__name__) from None
        if not is_ours:
            logger.warning(
                f"The checkpoint {path} is of another release, so the run starts afresh."
            )
            path.unlink()
            return None
        check_identity(identity, self._identity, f"the checkpoint {path}")
        for name, found in _listing(state).items():
            if found != listed[name]:
                raise _damaged(path, f"{name!r} is not as it was saved")
        return state


def _listing(state: State) -> dict[str, list[Any]]:
    """Each array's type, shape and checksum."""
    arrays = {name: np.asarray(value) for name, value in state.items()}
    return {
        name: [array.dtype.str, list(array.shape), zlib.crc32(array.ravel().view(np.uint8).data)]
        for name, array in arrays.items()
    }


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"The checkpoint {path} is damaged ({cause}). Use --overwrite in place of --resume to "
        "start afresh."
    )


def check_identity(saved: dict[str, Any], current: dict[str, Any], what: str) -> None:
    if changed := [key for key in saved | current if saved.get(key) != current.get(key)]:
        raise InputError(
            f"Cannot resume: these have changed since {what} was written: {', '.join(changed)}. "
            "Restore them, or use --overwrite in place of --resume to start afresh."
        )


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
