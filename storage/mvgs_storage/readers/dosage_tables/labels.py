"""The columns of a dosage table that come before the calls: names, places and alleles."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.readers.dosage_tables.orientation import LINE_WORDS, MARKER_WORDS, word
from mvgs_storage.tables.cell_text import listed, looks_missing, looks_numeric

_NAME_WORDS = MARKER_WORDS | LINE_WORDS | {"id", "name"}
_MARKER_FACTS = {
    **dict.fromkeys(("chr", "chrom", "chromosome", "lg", "contig"), "chromosome"),
    **dict.fromkeys(("pos", "position", "bp", "posbp", "positionbp"), "position"),
    **dict.fromkeys(("cm", "poscm", "positioncm"), "centimorgans"),
    **dict.fromkeys(("strand", "maf", "alleles", "allele"), "unused"),
    **dict.fromkeys(("counted", "countedallele", "effectallele"), "counted_allele"),
    "otherallele": "other_allele",
    "ref": "ref",
    "alt": "alt",
}
_LINE_FACTS = {"fid", "family", "pat", "mat", "sire", "dam", "sex", "phenotype", "population"}
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average"}
_STATISTICS = re.compile(
    r"call(rate|freq)|pic|maf|m(in|aj)orallelefreq(uency)?|gentrainscore|het(erozygosity|rate)"
    r"|(n|pct|prop)missing|missingrate"
)
MOST_LABELS = 16


def is_label(header: str) -> bool:
    return word(header) in _NAME_WORDS or word(header) in _MARKER_FACTS or header == "FID"


def marker_fact(header: str) -> str | None:
    return _MARKER_FACTS.get(word(header))


def is_summary(name: str) -> bool:
    """Whether a row or column of this name is what a spreadsheet adds below or beside a table."""
    return name.replace(" ", "").rstrip(":").lower() in _SUMMARIES


def is_statistic(name: str) -> bool:
    """Whether this is what labs call a figure about a marker's or a line's calls."""
    return _STATISTICS.fullmatch(word(name)) is not None


def trailing_labels(
    header: list[str], sample: list[list[str]], is_call: Callable[[str], bool]
) -> int:
    """How many of the last columns hold names, remarks or totals, and no calls."""
    for count in range(min(MOST_LABELS, len(header) - 2)):
        cells = [row[-1 - count] for row in sample if not looks_missing(row[-1 - count])]
        heading = header[-1 - count]
        # One cell cannot tell a column of text from a stray code.
        is_text = len(cells) > 1 and not any(map(is_call, cells))
        is_map = marker_fact(heading) in ("chromosome", "position")
        is_named = is_summary(heading) or is_statistic(heading) or word(heading) in _NAME_WORDS
        if not (is_text or is_map or is_named):
            return count
    return 0


@dataclass(frozen=True)
class Labels:
    count: int  # of columns before the calls
    name: int  # the column of names
    facts: dict[str, int]  # columns that describe markers
    markers_in_rows: bool | None  # as the header suggests


def find_labels(
    header: list[str],
    sample: list[list[str]],
    is_call: Callable[[str], bool],
    table: str,
    notes: Notes,
) -> Labels:
    """From the header and the first cells of the first rows."""

    def filled(column: int) -> list[str]:
        return [row[column] for row in sample if not looks_missing(row[column])]

    def is_text(column: int) -> bool:
        cells = filled(column)
        return bool(cells) and not any(map(is_call, cells))

    def are_fractions(column: int) -> bool:  # R/qtl has the traits before the names
        cells = filled(column)
        return all(map(looks_numeric, cells)) and any("." in cell for cell in cells)

    def is_named_label(column: int) -> bool:
        # A line may be called Alt or Sire; then its column holds calls, and no map comes first.
        heading = word(header[column])
        if heading in ("ref", "alt"):
            return "chromosome" in facts or {"ref", "alt"} <= set(map(word, header[:MOST_LABELS]))
        is_figure = is_summary(header[column]) or is_statistic(header[column])
        return is_label(header[column]) or heading in _LINE_FACTS or is_figure

    facts: dict[str, int] = {}
    count = 0
    while count < min(len(header), MOST_LABELS):
        # One row cannot tell a column of text from a stray code, unless row numbers precede it.
        telling = len(sample) > 1 or (count == 1 and word(header[0]) in ("", "unnamed0"))
        if count and not is_named_label(count) and not (telling and is_text(count)):
            break
        if fact := marker_fact(header[count]):
            facts.setdefault(fact, count)
        count += 1
    if count == len(header):
        raise InputError(f"{table} has no columns of calls; its header is {listed(header)}.")

    others = [at for at in range(count) if not marker_fact(header[at])]
    named = [at for at in others if word(header[at]) in _NAME_WORDS]
    plain = [at for at in others if word(header[at]) not in _LINE_FACTS]
    numbered = [row[0] for row in sample] in (
        [str(number) for number in range(first, first + len(sample))] for first in (0, 1)
    )
    if numbered and word(header[0]) in ("", "unnamed0", "x", "index") and len(plain) > 1:
        plain = plain[1:]  # the row numbers of R or pandas
    elif plain[:1] == [0] and not numbered and not (named and are_fractions(0)):
        named = [0]
    name = (named or plain or [-1])[0]
    unused = [header[at] for at in others if at != name and (at or not numbered)]
    if unused:
        notes.inform(f"{table}: the columns {listed(unused)} are not read as calls.")

    if "counted_allele" in facts and "alt" in facts:  # PLINK's traw
        facts.setdefault("other_allele", facts["alt"])
    elif "ref" in facts and "alt" in facts:
        facts |= {"counted_allele": facts["alt"], "other_allele": facts["ref"]}
    heading = word(header[name])
    hint = True if facts or heading in MARKER_WORDS else False if heading in LINE_WORDS else None
    return Labels(count, name, facts, hint)
