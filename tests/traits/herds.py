"""Simulated herds whose traits have maternal effects, curves or thresholds."""

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from tests.trials import normal

MATERNAL = np.array([[30.0, -6], [-6, 15]])
CURVE = np.array([[3.3, 0.6, -0.5], [0.6, 0.9, -0.1], [-0.5, -0.1, 0.5]])
PERMANENT = np.diag([3.0, 1, 0.5])


def pedigree(random, width, generations, sires=None):
    """The table, and the parents' rows. Males are the first half of each generation."""
    parents, half = np.full((width * generations, 2), -1), width // 2
    for start in range(width, len(parents), width):
        sire = random.integers(0, sires or max(width // 20, 3), width)
        dam = half + random.integers(0, max(half // 2, 3), width)
        parents[start : start + width] = np.column_stack([sire, dam]) + start - width
    names = np.array([f"A{row}" for row in range(len(parents))] + ["0"])
    table = pd.DataFrame(
        {"id": names[:-1], "sire": names[parents[:, 0]], "dam": names[parents[:, 1]]}
    )
    return table.assign(sex=np.where(np.arange(len(parents)) % width < half, "M", "F")), parents


def inherited(random, parents, covariance, width):
    """Breeding values, taking no account of the little inbreeding."""
    values = np.vstack([normal(random, covariance, len(parents)), np.zeros(len(covariance))])
    for start in range(width, len(parents), width):
        own = slice(start, start + width)
        values[own] = values[parents[own]].mean(axis=1) + values[own] / 2**0.5
    return values[:-1]


def relationship(parents):
    """By the tabular method."""
    table = np.zeros((len(parents) + 1,) * 2)
    for own, (sire, dam) in enumerate(parents):
        table[own, :own] = table[:own, own] = (table[sire, :own] + table[dam, :own]) / 2
        table[own, own] = 1 + table[sire, dam] / 2
    return table[:-1, :-1]


def polynomials(values, low=5, high=305, order=2):
    scaled = 2 * (np.asarray(values, float) - low) / (high - low) - 1
    return legendre.legvander(scaled, order) * np.sqrt(np.arange(order + 1) + 0.5)


def _herd(seed, width, generations, covariance):
    random = np.random.default_rng(seed)
    table, parents = pedigree(random, width, generations)
    return random, table, parents, inherited(random, parents, covariance, width)


def weaning(seed, width, generations=5):
    """Records of all but the founders and the young; the pedigree, its rows, and true values."""
    random, table, parents, truth = _herd(seed, width, generations, MATERNAL)
    calf = np.arange(width, width * (generations - 1))
    dam, lasting = parents[calf, 1], random.normal(0, 10**0.5, len(parents))
    weight = (
        200 + truth[calf, 0] + truth[dam, 1] + lasting[dam] + random.normal(0, 50**0.5, len(calf))
    )
    records = pd.DataFrame({"id": table["id"][calf], "ww": weight, "year": calf // width})
    return records, table, parents, truth


def milkings(seed, width, generations=4, tests=8):
    random, table, parents, truth = _herd(seed, width, generations, CURVE)
    cow = np.arange(width * (generations - 1)).repeat(tests)
    day = random.integers(5, 306, len(cow))
    day[:2] = 5, 305
    own = truth + normal(random, PERMANENT, len(truth))
    milk = 20 - day / 50 + np.vecdot(polynomials(day), own[cow]) + random.normal(0, 2, len(cow))
    records = pd.DataFrame({"id": table["id"].to_numpy()[cow], "dim": day, "milk": milk})
    return records.assign(year=cow // width), table, parents, truth


def scored(seed, width, h2, shares, generations=5, group=0, correlation=0.0, repeats=1):
    """Records in categories that end at these `shares`; `y` is a continuous trait."""
    from scipy.special import ndtri

    genetic = h2 / (1 - h2) * np.array([[1, 0.5], [0.5, 1]])
    random, table, parents, truth = _herd(seed, width, generations, genetic)
    own = np.arange(width * (generations - 1)).repeat(repeats)
    values = truth[own] + normal(random, np.array([[1, correlation], [correlation, 1]]), len(own))
    herd = random.permutation(len(own)) // (group or len(own))
    values += random.normal(0, 0.3, herd.max() + 1)[herd, None] * bool(group)
    score = np.searchsorted(ndtri(shares) / (1 - h2) ** 0.5, values[:, 0])
    records = pd.DataFrame(
        {"id": table["id"].to_numpy()[own], "score": score, "y": values[:, 1], "herd": herd}
    )
    return records, table, parents, truth
