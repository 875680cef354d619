"""Whether a table has its markers in rows or in columns."""

import re
from collections.abc import Sequence

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.reader import ReadOptions

MARKER_WORDS = frozenset(
    {"marker", "markers", "markerid", "markername", "snp", "snps", "snpid", "snpname", "rs"}
    | {"rsid", "locus", "loci", "variant", "variantid", "probe", "probesetid", "alleleid"}
)
LINE_WORDS = frozenset(
    {"line", "lines", "lineid", "linename", "iid", "gid", "taxa", "taxon", "sample", "samples"}
    | {"sampleid", "samplename", "individual", "individuals", "ind", "genotype", "genotypes"}
    | {"variety", "varietyid", "accession", "strain", "clone", "cultivar", "entry", "hybrid"}
    | {"animal", "animalid", "germplasm", "germplasmname"}
)
_MARKER_NAME = re.compile(r"snp|marker|^(rs|ss|ax-|m|mk|mrk)[_.]?\d|^(chr|s)?\d+[a-z]?[_:]\d{4}")
_LINE_NAME = re.compile(r"^(line|l|g|gid|geno|id|ind|sample|acc|clone|animal)[-_. ]?\d")


def word(header: str) -> str:
    return re.sub(r"[^a-z0-9]", "", header.lower())


def _known(names: Sequence[str], known: frozenset[str]) -> float:
    """Jaccard's index: where both axes are numbered, the one of the right length wins."""
    if not known:
        return 0
    folded, others = ({name.casefold() for name in group} for group in (names, known))
    return len(folded & others) / len(folded | others)


def _marker_likeness(names: Sequence[str]) -> float:
    sample = [name.lower() for name in names[:: len(names) // 200 + 1]]
    votes = [bool(_MARKER_NAME.search(name)) - bool(_LINE_NAME.search(name)) for name in sample]
    return sum(votes) / max(len(votes), 1)


def _by_known_names(
    rows: Sequence[str], columns: Sequence[str], options: ReadOptions
) -> bool | None:
    """True if names from the phenotypes or the model put the markers in rows; None if unclear."""
    for known, in_rows in ((options.known_markers, True), (options.known_lines, False)):
        down, across = _known(rows, known), _known(columns, known)
        if down != across and min(down, across) == 0:
            return (down > across) == in_rows
    return None


def markers_in_rows(
    rows: Sequence[str],
    columns: Sequence[str],
    hint: bool | None,
    options: ReadOptions,
    name: str,
    notes: Notes,
) -> bool:
    """By the strongest evidence there is. `hint` is what the header's first cells suggest."""
    if options.markers_in is not None:
        return options.markers_in == "rows"
    if (known := _by_known_names(rows, columns, options)) is not None:
        return known
    likeness = _marker_likeness(rows) - _marker_likeness(columns)
    looks = likeness > 0 if abs(likeness) > 0.5 else None
    # A spreadsheet that transposes a table leaves its corner cell as it was.
    if (looks is None) != (hint is None) or (looks is not None and looks == hint):
        in_rows = bool(looks if hint is None else hint)
        if looks is not None or in_rows == (len(rows) > len(columns)):
            return in_rows
        reason = "by its first header cell, though it then has more lines than markers"
    elif looks is not None:
        in_rows, reason = looks, "by the look of the names, though its first header cell disagrees"
    else:
        in_rows, reason = _last_resort(rows, columns, options, name)
    # A wrong guess stops the run that follows, since no names match then.
    say = notes.inform if looks is None else notes.warn
    say(
        f"{name} is read with markers in {'rows' if in_rows else 'columns'} {reason}. If that is "
        f"wrong, import it with --markers-in {'columns' if in_rows else 'rows'}."
    )
    return in_rows


def frame_orientation(
    rows: Sequence[str], columns: Sequence[str], hint: bool, options: ReadOptions, notes: Notes
) -> bool:
    """As `markers_in_rows`, for a DataFrame: lines x markers unless something says otherwise."""
    if options.markers_in is not None:
        return options.markers_in == "rows"
    if (known := _by_known_names(rows, columns, options)) is not None:
        return known
    if hint or _marker_likeness(rows) - _marker_likeness(columns) <= 0.5:
        return hint
    notes.warn(
        "The DataFrame is read with markers in rows, by the look of the names. If that is wrong, "
        "open it with markers_in='columns'."
    )
    return True


def _last_resort(
    rows: Sequence[str], columns: Sequence[str], options: ReadOptions, name: str
) -> tuple[bool, str]:
    for known, in_rows in ((options.known_markers, True), (options.known_lines, False)):
        down, across = _known(rows, known), _known(columns, known)
        if down != across:
            return (down > across) == in_rows, "because more of the names then match"
    if len(rows) == len(columns):
        raise InputError(
            f"{name}: nothing shows whether the markers are in rows or in columns. "
            "Import it with --markers-in rows or --markers-in columns."
        )
    return len(rows) > len(columns), "because markers usually outnumber lines"
