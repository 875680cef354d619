"""One name for a line from PLINK's two, the same in every PLINK format."""

from collections.abc import Sequence

from mvgs_storage.common.errors import Notes


def line_names(fids: Sequence[str], iids: Sequence[str], path: object, notes: Notes) -> list[str]:
    """The individual IDs, or FID_IID if only the family tells some lines apart."""
    distinct = len(set(iids))
    if distinct == len(iids) or distinct == len(set(zip(fids, iids, strict=True))):
        return list(iids)
    notes.inform(f"{path}: individual IDs repeat between families, so lines are named FID_IID.")
    return [f"{fid}_{iid}" for fid, iid in zip(fids, iids, strict=True)]


def without_family(
    names: list[str], known: frozenset[str], path: object, notes: Notes
) -> list[str]:
    """Undo PLINK's FID_IID in an exported file, if every FID is 0 or repeats the IID."""
    if len(names) < 2 or not known.isdisjoint(names):
        return names
    halves = [name[: len(name) // 2] for name in names]
    if all(name == f"{half}_{half}" for name, half in zip(names, halves, strict=True)):
        short = halves
    elif all(name.startswith("0_") for name in names):
        short = [name[2:] for name in names]
    else:
        return names
    notes.inform(
        f"{path}: every line is named FID_IID, as PLINK exports them; "
        f"{names[0]!r} is read as {short[0]!r}, and so on."
    )
    return short
