"""Which of a diploid table's three values is the heterozygote, told from their frequencies."""

from collections.abc import Iterator

import numpy as np

from mvgs_storage.common.errors import InputError
from mvgs_storage.readers.reader import MarkerBlock
from mvgs_storage.stores.coding import CENTRED, DART, SWAPPED, Coding

_MARKERS, _LINES = 500, 2_000  # that are looked at
_LEAST_LINES = 12
_INBREEDING = np.linspace(-1, 1, 41)
_LEAST_GAIN = 20  # in deviance


def class_counts(dosages: np.ndarray) -> np.ndarray:
    """Markers x 3: how many lines have 0, 1 and 2."""
    return np.stack([np.count_nonzero(dosages == value, axis=1) for value in range(3)], axis=1)


def _misfit(counts: np.ndarray, heterozygote: int, least_inbreeding: float) -> tuple[float, float]:
    """The deviance from P(het) = 2pq(1 - F), with a p for each marker and one F for all.

    Returns the sum over the markers and their upper quartile, each at its best F.
    """
    one, other = (counts[:, at] for at in range(3) if at != heterozygote)
    seen = np.stack([one, counts[:, heterozygote], other])
    total = seen.sum(axis=0)
    p = (one + seen[1] / 2) / total
    inbreeding = _INBREEDING[least_inbreeding - 1e-9 <= _INBREEDING, None]
    half = np.minimum(p * (1 - p) * (1 - inbreeding), np.minimum(p, 1 - p))
    # The floor allows for wrong calls.
    expected = np.maximum(np.stack([p - half, 2 * half, 1 - p - half], axis=1), 0.005)
    expected /= expected.sum(axis=1, keepdims=True)
    deviance = 2 * (seen * np.log(np.maximum(seen, 1) / (total * expected))).sum(axis=1)
    return float(deviance.sum(axis=1).min()), float(np.quantile(deviance, 0.75, axis=1).min())


def better_heterozygote(counts: np.ndarray, assumed: int) -> int | None:
    """The value that fits the heterozygote far better than the `assumed` one, if there is one.

    Hybrids and full-sib families have more heterozygotes than random mating gives, so only the
    assumed value is allowed that. A rival must fit most markers better: in inbred lines, a few
    duplicated loci that always look heterozygous can outweigh all others in the sum.
    """
    counts = counts[(counts.sum(axis=1) >= _LEAST_LINES) & ((counts > 0).sum(axis=1) > 1)]
    if not len(counts):
        return None
    own = _misfit(counts, assumed, -1)
    rivals = {value: _misfit(counts, value, -0.1) for value in range(3) if value != assumed}
    best = min(rivals, key=rivals.__getitem__)
    # Chance alone gives a deviance of about 1 for each marker.
    in_sum = own[0] > 2 * max(rivals[best][0], 0.8 * len(counts)) + _LEAST_GAIN
    return best if in_sum and own[1] > rivals[best][1] else None


def is_miscoded(dosages: np.ndarray) -> bool:
    """Whether 1 seems not to be the heterozygote among these markers x lines."""
    return better_heterozygote(class_counts(dosages), 1) is not None


def checking_heterozygotes(
    blocks: Iterator[MarkerBlock], coding: Coding, name: str
) -> Iterator[MarkerBlock]:
    """The blocks of a diploid table of whole numbers, and then a refusal if its coding is wrong."""
    counts = np.empty((0, 3), int)
    for block in blocks:
        if len(counts) < _MARKERS:
            sample = block.dosages[: _MARKERS - len(counts), :_LINES]
            counts = np.concatenate([counts, class_counts(sample)])
        yield block
    if not counts.any(axis=0).all() or (better := better_heterozygote(counts, 1)) is None:
        return
    value = better - coding.shift
    advice = f"If {value} stands for a missing call, import the table with --missing={value}."
    if coding.name != CENTRED:
        swapped = SWAPPED[better == 0]
        maker = ", as DArT writes it" if swapped == DART else ""
        advice = f"If {value} is the heterozygote{maker}, give --coding={swapped}. {advice}"
    raise InputError(
        f"{name}: read as coded {coding.name}, it has heterozygotes in numbers that a population "
        f"hardly can. {advice} If the calls are right as they are, give --coding={coding.name}."
    )
