"""Finding the table among a file's first rows: its header, and its first and last column."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

from mvgs_storage.common import limits
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed, looks_missing, looks_numeric, restored
from mvgs_storage.tables.header_rows import is_units, measured_heading, plain_heading

Row = tuple[int, list[str]]  # line number, cells
# Whether a row names columns (True), is data (False), or may be either (None).
HeaderTest = Callable[[list[str]], bool | None]

_COLUMNS_JUDGED = 60
_ROWS_JUDGED = 100
LONG_PREAMBLE = 50  # title lines, which would outweigh the rows below them


@dataclass(frozen=True)
class Hints:
    """What a caller knows of a table, which helps to find it in a file."""

    expected: Collection[str] = ()  # names of columns
    measured: bool = False  # unlike a table of calls, it may have a header of several rows
    is_header: HeaderTest | None = None  # given if the table may have no header
    may_be_list: bool = False  # of names, one to a line, which may hold spaces


@dataclass(frozen=True)
class Layout:
    """Where a table lies in its file. Its rows are those below `header_line`."""

    header: list[str]
    header_line: int
    margin: int  # empty columns left of the table
    titles: list[list[str]]  # the rows above the header
    units: list[str]  # a row of units below the header, on the line that `header_line` gives
    parts: dict[str, list[str]] = field(default_factory=dict)  # of names joined from several rows
    has_header: bool = True  # if not, the columns are 'column 1', 'column 2', ...
    padding: int = 0  # empty cells at the end of most rows
    first_row: int | None = None  # its line, if there is no header or only a comment for one


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//"))


def usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1 and not is_comment(cells))
    if not widths:
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 1, 0
    width = max(widths, key=lambda width: (widths[width], width))
    return width, sum(len(cells) == width for cells in rows)


def find_layout(sample: list[Row], name: str, hints: Hints) -> Layout:
    """The layout of a table, from its first filled rows."""
    if not sample:
        raise InputError(f"{name} is empty.")
    rows = [cells for _, cells in sample]
    in_table = (sum(map(bool, cells)) > 1 and not is_comment(cells) for cells in rows)
    start = next((at for at, is_row in enumerate(in_table) if is_row), 0)
    start = start - 1 if start >= LONG_PREAMBLE else 0  # the header may begin with a #
    at = start + _header_row(rows[start:], {column.casefold() for column in hints.expected})
    if hints.is_header:
        if (found := _tested_header(rows, at, hints.is_header)) is None:
            return _without_header(sample, name)
        at = found
    if at > limits.MAX_TITLE_LINES:
        raise InputError(
            f"{name} has {at:,} title lines above its header, past the limit of "
            f"{limits.MAX_TITLE_LINES:,}."
        )
    heading = (measured_heading if hints.measured else plain_heading)(rows, at)
    header, body = [restored(cell) for cell in heading.names], rows[heading.last + 1 :]
    if len(header) > limits.MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {limits.MAX_COLUMNS:,} columns.")
    width = usual_width(body)[0]
    if header[0] == "#" and len(header) == width + 1:
        del header[0]
    elif header[0].startswith("#") and header[0][1:].strip()[:1].isalpha():
        header[0] = header[0][1:].strip()  # as in PLINK 2's #FID
    if _has_row_names(header, body, width):
        header.insert(0, "")
    while not header[-1] and not _filled(body, len(header) - 1):
        header.pop()
    margin = 0
    while not header[margin] and not _filled(body, margin):
        margin += 1
    titles, line = rows[: heading.first], sample[heading.last][0]
    layout = Layout(header[margin:], line, margin, titles, heading.units, heading.parts)
    layout = replace(layout, padding=max(width - len(header), 0))
    if hints.is_header and is_comment(rows[at]):
        below = (number for number, cells in sample[at:] if not is_comment(cells))
        return replace(layout, first_row=next(below, None))
    return layout


def _tested_header(rows: list[list[str]], likeliest: int, is_header: HeaderTest) -> int | None:
    """Which row is the header, if any. Where the test is unsure, the rows below decide."""
    for at, cells in enumerate(rows):
        names = [cells[0].lstrip("# "), *cells[1:]]
        width = len(next((row for row in rows[at + 1 :] if not is_comment(row)), cells))
        if abs(len(cells) - width) <= 1 and is_header(names[1:] if cells[0] == "#" else names):
            return at
        if at >= likeliest and not (is_comment(cells) or " " in cells[0] or _is_prose(cells, rows)):
            break
    cells, below = rows[likeliest], rows[likeliest + 1 :]
    if is_comment(cells) or is_header(cells) is False or _is_prose(cells, rows):
        return None
    recurs = not {cell for row in below for cell in row}.isdisjoint(filter(None, cells))
    numeric = [cell for cell, values in _columns(cells, below) if _mostly_numbers(values)]
    return None if recurs or any(map(looks_numeric, numeric)) else likeliest


def _is_prose(cells: list[str], rows: list[list[str]]) -> bool:
    """Whether a row is a title: words that share nothing with the other rows, nor their shape."""
    words = " ".join(cells).split()
    others = [row for row in rows if row is not cells and not is_comment(row)]
    if len(words) < 2 or not others or not {c for row in others for c in row}.isdisjoint(words):
        return False
    if (width := usual_width(others)[0]) > 1:
        is_wordy = 2 * sum(not _has_digit(word) for word in words) >= len(words)
        return is_wordy and (len(cells) != width or not any(cells[1:]))
    # In a list, 'Golden Promise' is a name and 'Crossing block, spring' is not.
    longest = max(len(row[0].split()) for row in others[-_ROWS_JUDGED:][len(others) // 4 :])
    return len(words) > longest + 1 or (len(words) > longest and not {*",;:"}.isdisjoint(cells[0]))


def _without_header(sample: list[Row], name: str) -> Layout:
    """The layout of a table that begins with its first row that is no comment or title."""
    rows = [cells for _, cells in sample]
    is_row = (not is_comment(cells) and not _is_prose(cells, rows) for cells in rows)
    if (first := next((at for at, found in enumerate(is_row) if found), None)) is None:
        raise InputError(f"{name} holds only comments.")
    body = [cells for cells in rows[first:] if not is_comment(cells)]
    margin = next(column for column in range(len(rows[first])) if _filled(body, column))
    # Empty columns stay: the first rows of a pedigree may all be founders.
    header = [f"column {at + 1}" for at in range(len(rows[first]) - margin)]
    line = sample[first][0]
    return Layout(header, line - 1, margin, rows[:first], [], has_header=False, first_row=line)


def report_skipped(layout: Layout, name: str, notes: Notes) -> None:
    """Says which rows were not read as data, and warns of those that are not evidently titles."""
    if not layout.has_header:
        if titles := [" ".join(cells).strip() for cells in layout.titles if not is_comment(cells)]:
            notes.inform(f"{name}: skipped the title {listed(titles, 3)}.")
        return
    if layout.units:
        notes.warn(f"{name}: skipped a row of units ({listed(filter(None, layout.units))}).")
    if layout.parts:
        notes.warn(f"{name}: the header has several rows, read as {listed(layout.parts, 3)}.")
    for cells in layout.titles:
        is_full = sum(map(bool, cells)) == len(layout.header) > 2
        if is_full and not is_comment(cells) and "taxa" not in cells:  # TASSEL's row of types
            notes.warn(
                f"{name}: the row {listed(cells)} was skipped as a title, and the header is taken "
                f"to be {listed(layout.header)}."
            )
            return


def _filled(rows: list[list[str]], column: int) -> bool:
    return any(len(cells) > column and cells[column] for cells in rows)


def _has_row_names(header: list[str], body: list[list[str]], width: int) -> bool:
    """R's write.table leaves the column of row names out of the header."""
    if width != len(header) + 1 or not _filled(body, width - 1):
        return False
    names = [cells[0] for cells in body if len(cells) == width]
    # Decimal commas in a comma-separated file also add a cell, but then not to every row, or
    # under a first column that repeats.
    return len(set(names)) == len(names) == sum(not is_comment(cells) for cells in body)


def _header_row(rows: list[list[str]], expected: set[str]) -> int:
    if expected:
        for at, cells in enumerate(rows[:-1]):
            folded = {cell.casefold().lstrip("#") for cell in cells}
            if expected <= folded and abs(len(cells) - len(rows[at + 1])) <= 1 < len(cells):
                return at
    width = usual_width(rows)[0]
    filled = sorted(sum(map(bool, cells)) for cells in rows)[len(rows) * 3 // 4]
    candidates = [at for at, cells in enumerate(rows) if not _is_title(cells, width, filled)]
    if not candidates:
        return 0
    header = candidates[0]
    # A title can have as many cells as the header. Then the next row is no data either.
    for position, at in enumerate(candidates[1:20], 1):
        if is_units(rows[at]) and not is_units(rows[header]):
            break
        below = [rows[index] for index in candidates[position + 1 : position + _ROWS_JUDGED]]
        if is_comment(rows[header]) and is_comment(rows[at]) or _is_header(rows[at], below):
            header = at
        elif not is_comment(rows[at]):
            break
    above = rows[header - 1] if header else []
    if len(above) > 1 and all(above) and _is_data(rows[header], rows[header + 1 :], above):
        return header - 1  # a header of the wrong width: `conform` says so
    return header


def _is_title(cells: list[str], width: int, usually_filled: int) -> bool:
    filled = sum(map(bool, cells))
    if width > 1 and filled == 1 and cells[0] and (len(cells) > 1 or width > 2 or " " in cells[0]):
        return True
    if 2 * filled < usually_filled:
        return True
    if len(cells) > width and is_comment(cells):
        return cells[0] != "#" or len(cells) > width + 1
    return len(cells) < width - 1 or (filled > width and not _is_text(cells))


def _is_text(cells: list[str]) -> bool:
    return not any(looks_numeric(cell) for cell in cells[:_COLUMNS_JUDGED])


def _columns(cells: list[str], below: list[list[str]]) -> Iterator[tuple[str, list[str]]]:
    """Each cell with the values under it."""
    shift = int(usual_width(below)[0] == len(cells) + 1 and _filled(below, len(cells)))
    for column, cell in enumerate(cells[:_COLUMNS_JUDGED], shift):
        values = [row[column] for row in below[:_ROWS_JUDGED] if len(row) > column]
        if values := [value for value in values if not looks_missing(value)]:
            yield cell, values


def _mostly_numbers(values: list[str]) -> bool:
    return 2 * sum(map(looks_numeric, values)) > len(values)


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is unlike the rows below it in at least two columns, and like them in none."""
    unlike = 0
    for position, (cell, values) in enumerate(_columns(cells, below)):
        if not cell and position == 0:
            unlike += len(cells) > 3
        elif looks_missing(cell) or cell in values:
            return False
        elif _mostly_numbers(values):
            if looks_numeric(cell):
                return False
            unlike += 1
        elif _has_digit(cell) < all(map(_has_digit, values)) or 4 * len(set(values)) < len(values):
            unlike += 1
    return unlike >= 2 and len(set(cells[:_COLUMNS_JUDGED]) - {""}) > 1


def _is_data(cells: list[str], below: list[list[str]], above: list[str]) -> bool:
    """Whether a supposed header reads as data, while the row above it is all text."""
    numeric = [cell for cell, values in _columns(cells, below) if _mostly_numbers(values)]
    repeats = any(cell in values for cell, values in _columns(cells, below))
    return repeats and bool(numeric) and all(map(looks_numeric, numeric)) and _is_text(above)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def conform(rows: Iterable[Row], layout: Layout, name: str) -> Iterator[Row]:
    """The data rows, each as wide as the header. Comments and repeated headers are skipped."""
    start, stop = layout.margin, layout.margin + len(layout.header)
    for number, cells in rows:
        if len(cells) != stop or start:
            if len(cells) < stop or any(cells[stop:]) or any(cells[:start]):
                if is_comment(cells):
                    continue
                raise ragged_row(name, number, len(cells), layout)
            cells = cells[start:stop]
        if cells != layout.header and not (is_comment(cells) and not any(cells[1:])):
            yield number, cells


def ragged_row(name: str, number: int, n_cells: int, layout: Layout) -> InputError:
    """The refusal of a row whose cells do not fit the table."""
    width = layout.margin + len(layout.header)
    cause = (
        "Is the file cut short, or a value left out?"
        if n_cells < width
        else "Does a name or number hold the separator, or a column lack its name?"
    )
    model = f"the header (line {layout.header_line})"
    if layout.first_row is not None and layout.first_row != number:
        model = f"the first row (line {layout.first_row})"
    return InputError(
        f"{name}, line {number}: {n_cells:,} cell{'s' * (n_cells > 1)} where {model} "
        f"has {width:,}. {cause}"
    )
