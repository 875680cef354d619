"""Small genotype sets whose right reading is known."""

import numpy as np
import pandas as pd
from bed_reader import to_bed
from numpy.testing import assert_allclose

from mvgs_storage.common.errors import Notes
from mvgs_storage.importing.genotype_import import open_genotypes


def dosages(n_lines=13, n_markers=40, ploidy=2, missing=0.05, seed=0, prefix="L"):
    """Lines x markers."""
    rng = np.random.default_rng(seed)
    frequencies = np.random.default_rng(99).uniform(0.1, 0.9, n_markers)
    values = rng.binomial(ploidy, frequencies, (n_lines, n_markers)).astype(np.float32)
    values[rng.random(values.shape) < missing] = np.nan
    lines = pd.Index([f"{prefix}{i}" for i in range(n_lines)], name="line")
    return pd.DataFrame(values, lines, [f"snp{j}" for j in range(n_markers)])


def bed(path, frame, alleles="AG", families=None):
    """Written by bed-reader. `alleles` holds the counted and the other one, or a pair a marker."""
    pairs = [alleles] * frame.shape[1] if isinstance(alleles, str) else alleles
    properties = {
        "iid": frame.index,
        "fid": families or ["0"] * len(frame),
        "sid": frame.columns,
        "chromosome": ["1"] * frame.shape[1],
        "bp_position": np.arange(1, frame.shape[1] + 1),
        "allele_1": [pair[0] for pair in pairs],
        "allele_2": [pair[1] for pair in pairs],
    }
    to_bed(path, np.array(frame, order="C"), properties, num_threads=1)
    return path


def opened(source, **options):
    """The store, and its warnings as one text."""
    notes = Notes(silent=True)
    return open_genotypes(source, notes=notes, **options), "\n".join(notes.warnings)


def assert_stores(store, frame):
    found = store.to_frame()
    assert found.index.tolist() == frame.index.tolist()
    assert found.columns.tolist() == frame.columns.tolist()
    assert_allclose(found, frame, rtol=0, atol=1e-6)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def facts_of(source, **options):
    """What opening the source states without a warning, as one text."""
    notes = Notes(silent=True)
    open_genotypes(source, notes=notes, **options)
    return "\n".join(notes.facts)
