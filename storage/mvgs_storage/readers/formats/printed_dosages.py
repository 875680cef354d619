"""Rows of diploid dosages, as PLINK and BLUPF90 print them."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.readers.formats.calls import compact
from mvgs_storage.readers.formats.file_sets import decoded
from mvgs_storage.stores.encoding import MISSING_CALL

_STRAY = 254


class DosageRows:
    """Decodes cells that hold 0 to 2 or one of the codes for a missing call."""

    def __init__(self, missing: Iterable[str]) -> None:
        self._missing = {code.encode() for code in missing}
        table = bytearray([_STRAY] * 256)
        table[ord("0") : ord("3")] = range(3)
        for code in (b"\xff", *self._missing):
            if len(code) == 1:
                table[code[0]] = MISSING_CALL
        self._table = bytes(table)

    def digits(self, text: bytes) -> np.ndarray | None:
        """One character per call; None if any is no dosage."""
        values = text.translate(self._table)
        return None if _STRAY in values else np.frombuffer(values, np.uint8)

    def spaced_digits(self, text: bytes, count: int) -> np.ndarray | None:
        """The usual row, of `count` digits or NA with one blank between; otherwise None."""
        if len(text) != 2 * count - 1 and b"\xff" not in text:
            text = text.replace(b"NA", b"\xff")
        if len(text) != 2 * count - 1 or text[1::2].strip():
            return None
        return self.digits(text[::2])

    def cells(self, cells: Sequence[bytes], place: Callable[[int], str]) -> np.ndarray:
        """Any row. `place` describes where a cell is, for the error."""
        values = {cell: self._value(cell) for cell in set(cells)}
        dosages = np.fromiter(map(values.__getitem__, cells), np.float32, len(cells))
        if (wrong := (dosages < 0) | (dosages > 2)).any():
            index = int(wrong.argmax())
            code = decoded(cells[index])[:40]
            raise InputError(
                f"{place(index)}: {code!r} is not a dosage from 0 to 2. "
                f"If it stands for a missing call, add --missing={code}."
            )
        return compact(dosages)

    def _value(self, cell: bytes) -> float:
        if cell in self._missing:
            return np.nan
        try:
            return -1 if b"_" in cell else min(max(float(cell), -1), 3)
        except ValueError:
            return -1
