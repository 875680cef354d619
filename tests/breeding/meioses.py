"""A population with linkage disequilibrium, whose haplotypes and meioses are known."""

import numpy as np
import pandas as pd

import mvgs_dask as mvgs

N_MARKERS = 900
_RANDOM = np.random.default_rng(7)
MAP = pd.DataFrame(
    {
        "marker": [f"M{j}" for j in range(N_MARKERS)],
        "chromosome": np.repeat(np.arange(1, 7), N_MARKERS // 6),
        "cM": np.sort(_RANDOM.uniform(1, 140, (6, N_MARKERS // 6))).ravel().round(2),
    }
)
_GAPS = MAP.groupby("chromosome")["cM"].diff().fillna(np.inf).to_numpy()
SHUFFLED = _RANDOM.permutation(N_MARKERS)  # so that a file's order tells nothing of linkage


def gametes(homologues, random):
    """One for each of individuals x 2 x markers."""
    switches = random.random((len(homologues), N_MARKERS), np.float32) < -np.expm1(-_GAPS / 50) / 2
    return np.where(np.logical_xor.accumulate(switches, 1), homologues[:, 0], homologues[:, 1])


def offspring(mothers, fathers, random):
    return np.stack([gametes(mothers, random), gametes(fathers, random)], axis=1)


def doubled(plants, random):
    return gametes(plants, random)[:, None].repeat(2, axis=1)


def population(size, random):
    """The third generation of random mating from five founders."""
    plants = random.random((5, 2, N_MARKERS)) < random.uniform(0.2, 0.8, N_MARKERS)
    for count in (20, 20, size):
        plants = offspring(*plants[random.integers(len(plants), size=(2, count))], random)
    return plants


def frame(plants):
    names = [f"L{number:03}" for number in range(len(plants))]
    return pd.DataFrame(plants.sum(axis=1), names, MAP["marker"].tolist()).iloc[:, SHUFFLED]


def records_of(genotypes):
    random = np.random.default_rng(0)
    values = genotypes.to_numpy() @ random.normal(size=genotypes.shape[1])
    noise = random.normal(size=len(values))
    return pd.DataFrame({"line": genotypes.index, "y": values / values.std() + noise})


def fitted(source, genotypes=None, **options):
    records = records_of(source if genotypes is None else genotypes)
    return mvgs.fit(source, records, id="line", tolerance=0.05, threads=1, **options)


def simulated_sd(fit, plants, crosses, progeny, size):
    """Of the predicted values of so many real progeny of each cross."""
    random, spreads = np.random.default_rng(1), []
    effects = fit.marker_effects.to_series().droplevel(1).reindex(MAP["marker"], fill_value=0)
    for pair in zip(crosses["parent_1"], crosses["parent_2"], strict=True):
        young = offspring(*(plants[[int(name[1:])] * size] for name in pair), random)
        if progeny == "dh":
            young = doubled(young, random)
        spreads.append((young.sum(axis=1, dtype=np.int8) @ effects.to_numpy("f4")).std())
    return np.array(spreads)


def write_vcf(path, plants, joint="|", keys="GT", more=""):
    """The base pairs say nothing of the cM."""
    names = [f"L{number:03}" for number in range(len(plants))]
    rows = ["##fileformat=VCFv4.2", *(f"##contig=<ID={n}>" for n in range(1, 7))]
    rows.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="">')
    rows.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *names]))
    for at, (name, chromosome, _) in enumerate(MAP.itertuples(index=False)):
        calls = "\t".join(f"{one:d}{joint}{two:d}{more}" for one, two in plants[..., at].tolist())
        rows.append(f"{chromosome}\t{at + 1}\t{name}\tA\tC\t.\t.\t.\t{keys}\t{calls}")
    path.write_text("\n".join(rows) + "\n")
    return path
