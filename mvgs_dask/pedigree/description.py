"""What `mvgs info` says of a pedigree."""

import numpy as np

from mvgs_dask.pedigree.reading import PedigreeTable
from mvgs_dask.pedigree.vital_records import FEMALE, MALE
from mvgs_storage.tables.cell_text import listed


def describe_pedigree(table: PedigreeTable) -> list[tuple[str, str]]:
    """Labels and their texts."""
    names, ancestry = table.names, table.ancestry
    parents, inbreeding = ancestry.parents, ancestry.inbreeding
    n_known = np.bincount((parents >= 0).sum(axis=1), minlength=3)
    progeny = [np.bincount(side[side >= 0], minlength=len(names)) for side in parents.T]
    facts = [
        ("individuals", f"{len(names):,} ({listed(names[:3])})"),
        ("founders", f"{n_known[0]:,}"),
        ("one parent known", f"{n_known[1]:,}"),
        ("both parents known", f"{n_known[2]:,}"),
        ("generations", f"{ancestry.generation.max() + 1:,}, by the longest line of descent"),
    ]
    for label, counts in zip(("sires", "dams"), progeny, strict=True):
        if counts.any():
            most = f"{names[counts.argmax()]!r} has the most progeny, {counts.max():,}"
            facts.append((label, f"{np.count_nonzero(counts):,}; {most}"))
    if len(both := names[(progeny[0] > 0) & (progeny[1] > 0)]):
        facts.append(("both sire and dam", f"{len(both):,} ({listed(both[:3])})"))
    if n_selfed := np.count_nonzero((parents[:, 0] == parents[:, 1]) & (parents[:, 0] >= 0)):
        facts.append(("from selfing", f"{n_selfed:,}"))
    inbred = f"{np.count_nonzero(inbreeding):,}"
    if inbreeding.any():
        inbred += f"; the mean of all is {inbreeding.mean():.2%}, and the highest is "
        inbred += f"{inbreeding.max():.1%} ({names[inbreeding.argmax()]!r})"
    facts.append(("inbred", inbred))
    if table.sex is not None:
        unknown, males, females = np.bincount(table.sex, minlength=3)[[0, MALE, FEMALE]]
        facts.append(("sexes", f"{males:,} male, {females:,} female, {unknown:,} unknown"))
    if table.group_names:
        facts.append(("parent groups", f"{len(table.group_names):,} ({listed(table.group_names)})"))
    if table.cohort is None:
        facts.append(("trend by", "counted generations"))
    else:
        span = f"{np.nanmin(table.cohort):.0f} to {np.nanmax(table.cohort):.0f}"
        facts.append(("trend by", f"the column {table.birth_column!r}, {span}"))
    return facts
