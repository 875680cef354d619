"""A damaged checkpoint is refused by name, whatever the damage."""

from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_equal

from mvgs_dask.engine.checkpoints import Checkpoints
from mvgs_storage.common.errors import InputError

STATE = {"effects": np.arange(12.0).reshape(3, 4).T, "done": np.array(True), "none": np.zeros(0)}


@pytest.fixture
def saved(tmp_path):
    checkpoints = Checkpoints(tmp_path, {"seed": 1})
    checkpoints.save("pegs", STATE)
    assert_equal(dict(checkpoints.load("pegs")), STATE)
    return checkpoints


def rewrite(checkpoints, **changes):
    path = checkpoints.folder / "pegs.npz"
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **{name: a for name, a in (arrays | changes).items() if a is not None})


def test_any_changed_byte_is_refused_or_harmless(saved):
    path = saved.folder / "pegs.npz"
    data = path.read_bytes()
    for at in range(0, len(data), 3):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        with suppress(InputError):
            assert_equal(dict(saved.load("pegs")), STATE)


@pytest.mark.parametrize(
    "changes",
    [
        {"effects": None},
        {"effects": np.zeros((4, 3))},
        {"effects": STATE["effects"].T},
        {"effects": STATE["effects"].astype(str)},
        {"header": None},
        {"header": "[]"},
    ],
)
def test_rewritten_archives(saved, changes):
    rewrite(saved, **changes)
    with pytest.raises(InputError, match="pegs.npz is damaged.*--overwrite"):
        saved.load("pegs")
