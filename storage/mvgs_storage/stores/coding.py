"""How a table's numbers stand for dosages."""

import re
from typing import NamedTuple

from mvgs_storage.common.errors import InputError

CALLS = "calls"  # the input names alleles, so no numbers need interpreting
CENTRED = "-1/0/1"
DART = "0/2/1"
# A name lists the values of one homozygote, the heterozygote and the other homozygote.
SWAPPED = (DART, "1/0/2")
MAX_PLOIDY = 100


class Coding(NamedTuple):
    """Stored dosages run from 0 to `ploidy`; `name` says how the input wrote them."""

    name: str = CALLS
    ploidy: int = 2
    guessed_from: float | None = None  # the largest value, if the values fit other codings too

    def __str__(self) -> str:
        written = "allele calls" if self.name == CALLS else f"coded {self.name}"
        return f"{written}, stored as dosages of 0 to {self.ploidy}"

    @property
    def shift(self) -> int:
        """What is added to a written value to give the dosage."""
        return 1 if self.name == CENTRED else -1 if self.name.startswith(("1/2", "1-")) else 0

    @property
    def is_swapped(self) -> bool:
        """Whether the heterozygote is not the middle value, so that no shift gives the dosage."""
        return self.name in SWAPPED


def counts_up_to(ploidy: int) -> Coding:
    return Coding({1: "0/1", 2: "0/1/2"}.get(ploidy, f"0-{ploidy}"), ploidy)


def counts_from_one(ploidy: int) -> Coding:
    return Coding({1: "1/2", 2: "1/2/3"}.get(ploidy, f"1-{ploidy + 1}"), ploidy)


def parse_coding(name: str) -> Coding:
    if name in (CENTRED, *SWAPPED):
        return Coding(name, 2)
    if match := re.fullmatch(r"1-([2-9]|[1-9]\d)|1(?:/\d)*/([2-9])", name):
        return counts_from_one(int(match[1] or match[2]) - 1)
    if match := re.fullmatch(r"0-([1-9]\d?)|0(?:/\d)*/([1-9])", name):
        return counts_up_to(int(match[1] or match[2]))
    raise InputError(
        f"Unknown coding {name!r}; write 0/1/2, -1/0/1, 0/1, 1/2/3, DArT's 0/2/1, a range such "
        "as 0-4, or three letters such as L/H/C."
    )
