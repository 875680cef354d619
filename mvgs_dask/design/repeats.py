"""Whether a line's rows in one environment are truly replicates."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from mvgs_dask.design import column_names
from mvgs_dask.design.names import crossed_codes
from mvgs_dask.design.usable_records import Records
from mvgs_dask.design.variables import FEW_VALUES
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.tables.cell_text import listed, looks_missing, looks_numeric
from mvgs_storage.tables.columns import Column

_ROWS_JUDGED = 50_000
_TRAITS_JUDGED = 10
_COLUMNS_JUDGED = 60
_LEAST_FREEDOM = 10
_LEAST_LINES_PER_LEVEL = 3
_MOST = 0.5  # of the variance between a line's rows: a column that explains more is no replicate
_UNEVEN = 3  # the most by which a design repeats one of a line's levels more than another
_COMMON = 0.02  # of an environment's records: a value that so many share is a score or a limit
_LIKENESS = 10  # how much likelier a line's replicates may be equal than any two records
_FALSE_ALARM = 1e-3
_LEAST_TWINS = 20
_REPLICATE = re.compile(r"(r|rep|b|bl|blk|block)?[ ._-]?(\d+|[ivx]+|[a-h])", re.IGNORECASE)
_UNITS_OF_OBSERVATION = frozenset({"plot", "subplot", "plant", "tissue_sample", "sample"})


@dataclass(frozen=True)
class _Separation:
    """How a column's levels divide the repeated rows of one trait."""

    levels: list[str]
    explained: float  # share of the variance within lines and environments
    is_balanced: bool  # most lines have their levels about equally often, as by design

    @property
    def are_numbers(self) -> bool:
        return all(map(looks_numeric, self.levels))


def check_unused_columns(
    records: Records, unused: list[Column], rows: np.ndarray | slice, notes: Notes
) -> None:
    """Refuses or warns if an unused column shows that repeated rows measure different things.

    `rows` are those of the columns that became records. A large table is judged by some lines.
    """
    unused = [column for column in unused if not column_names.names_plots(column.name)]
    if not unused:
        return
    step = max(min(records.n_records // _ROWS_JUDGED, len(records.lines) // 10), 1)
    judged = np.flatnonzero(records.line % step == 0)[: 4 * _ROWS_JUDGED]
    if not len(judged):
        return
    cell = _cells(records, judged)
    is_repeated = np.bincount(cell)[cell] > 1
    repeated, cell = judged[is_repeated], cell[is_repeated]
    if not len(repeated):
        return
    env, values = records.env[repeated], records.values[repeated, :_TRAITS_JUDGED]
    rows = repeated if isinstance(rows, slice) else rows[repeated]
    doubts = []
    for column in unused[:_COLUMNS_JUDGED]:
        labels = column.take(rows).labels()
        if not 1 < len(labels.categories) <= len(repeated) / _LEAST_LINES_PER_LEVEL:
            continue
        found = [found for trait in values.T if (found := _separation(labels, cell, env, trait))]
        if found:
            strongest = max(found, key=lambda separation: separation.explained)
            if doubt := _doubt(column.name, strongest, any(records.envs), records.table_name):
                doubts.append((strongest.are_numbers, doubt))
    if doubts:  # a study's name and its number in the database say the same
        notes.warn(min(doubts, key=lambda doubt: doubt[0])[1])


def _cells(records: Records, judged: np.ndarray) -> np.ndarray:
    """Numbers the groups that the model cannot tell apart: by line, environment and factors."""
    factors = [records.env[judged], *(factor.codes[judged] for factor in records.random)]
    if records.fixed:
        factors += [labels.codes[judged] for labels in records.fixed.factors.values()]
        numbered = (pd.factorize(values[judged]) for values in records.fixed.covariates.values())
        factors += [codes + 1 for codes, distinct in numbered if len(distinct) <= FEW_VALUES]
    cell = records.line[judged]
    for codes in factors:
        cell = crossed_codes(cell, codes)
    return cell


def _separation(
    labels: pd.Categorical, cell: np.ndarray, env: np.ndarray, values: np.ndarray
) -> _Separation | None:
    """None unless the levels differ between the rows of most lines that have several."""
    is_name = np.array([not looks_missing(name) for name in labels.categories])
    frame = pd.DataFrame({"cell": cell, "env": env, "level": labels.codes, "value": values})
    frame = frame[is_name[labels.codes] & ~np.isnan(values)]
    frame = frame[frame.duplicated("cell", keep=False)]
    cells = frame.groupby("cell")
    n_levels = cells["level"].nunique()
    if len(n_levels) < _LEAST_LINES_PER_LEVEL or (n_levels > 1).mean() < 0.8:
        return None
    within = frame["value"] - cells["value"].transform("mean")
    levels = within.groupby([frame["env"], frame["level"]])
    left = within - levels.transform("mean")
    freedom = len(frame) - len(n_levels)
    freedom_left = freedom - (levels.ngroups - frame["env"].nunique())
    explained = 0.0
    if freedom_left >= _LEAST_FREEDOM and within.any():
        explained = 1 - (left @ left / freedom_left) / (within @ within / freedom)
    counts = frame.groupby(["cell", "level"]).size().groupby("cell")
    is_balanced = bool((counts.max() <= _UNEVEN * counts.min()).mean() >= 0.5)
    return _Separation(list(labels.categories[np.unique(frame["level"])]), explained, is_balanced)


def _doubt(name: str, found: _Separation, has_env: bool, table_name: str) -> str | None:
    """A warning, unless the levels look like replicates. Rows that cannot be those are refused."""
    is_trial, is_strong = column_names.names_trials(name), found.explained > _MOST
    like_replicates = found.are_numbers or all(map(_REPLICATE.fullmatch, found.levels))
    if like_replicates and not is_trial and not (is_strong and _are_labels(name, found.levels)):
        return None
    are_units = {level.casefold() for level in found.levels} <= _UNITS_OF_OBSERVATION
    if not (is_trial or are_units or found.is_balanced):  # an outcome, such as 'ill' or 'well'
        return None
    told = (
        f"{table_name}: the column {name!r} ({listed(found.levels, 3)}) tells a line's rows apart"
    )
    term = name if name.isidentifier() else f"`{name}`"
    advice = f'Give --env {name} to fit its levels apart, or --fixed "C({term})" to pool them.'
    if are_units:
        raise InputError(f"{told}, so they are no replicates. Keep the rows of one kind. {advice}")
    # Without --env, a trial's sites are pooled on purpose often enough.
    if is_strong and not like_replicates and (has_env or not is_trial):
        raise InputError(
            f"{told} and explains {found.explained:.0%} of the variance between them, so they are "
            f"no replicates. {advice} If it names traits, give each with --trait."
        )
    return f"{told}, but no option uses it; they are fitted as replicates. {advice}"


def _are_labels(name: str, levels: list[str]) -> bool:
    """Whether these are no further trait, such as a score, that merely goes with the one fitted."""
    return len(levels) <= FEW_VALUES and not column_names.names_common_trait(name)


def _repeats(keys: np.ndarray) -> np.ndarray:
    keys = np.sort(keys)
    return keys[1:][keys[1:] == keys[:-1]]


def report_repeats(records: Records, notes: Notes, expected: bool = False) -> None:
    """Says that a line's rows are replicates, unless that is `expected`, and warns of copies."""
    lines, line, env = records.lines, records.line, records.env
    cell = env.astype(np.int64) * len(lines) + line
    if not len(repeated := _repeats(cell)):
        return
    if not (expected or env.any()):
        names = lines[np.unique(repeated)]
        notes.inform(
            f"{len(names):,} of the lines have several rows ({listed(names, 3)}), which are fitted "
            "as replicates in one environment. If they are from several, give --env."
        )
    content = env.astype(np.uint64)
    for trait in records.values.T:
        content = content * np.uint64(1_000_003) + pd.util.hash_array(trait)
    whole = content + pd.util.hash_array(cell)
    if not len(_repeats(whole)):
        return
    if len(copies := _copies(env, cell, content, whole)):
        notes.warn(
            f"{len(copies):,} of the records repeat another's line, environment and values "
            f"(as for {listed(lines[pd.unique(line[copies])[:3]])}). They are fitted as "
            "replicates; remove them if they are copies."
        )


def _copies(
    env: np.ndarray, cell: np.ndarray, content: np.ndarray, whole: np.ndarray
) -> np.ndarray:
    """The records that repeat an earlier one of their line, if chance cannot explain so many.

    Per record, `cell` stands for its line and environment, `content` for its environment and
    values, and `whole` for all three. Records of different lines show how often values are equal
    by chance. Scores and 0/1 records are equal too often to tell, unless all of them are doubled.
    """
    is_again, n_same = pd.Series(whole).duplicated().to_numpy(), _n_alike(whole)
    n_env, n_equal = np.bincount(env)[env], _n_alike(content)
    is_doubled = not (n_same % 2).any() and is_again.sum() >= _LEAST_TWINS
    if is_doubled and len(pd.unique(content)) > 2 * len(pd.unique(env)):
        return np.flatnonzero(is_again)
    judged = np.flatnonzero(n_equal - n_same <= _COMMON * n_env)
    if 2 * len(judged) < len(env):
        return judged[:0]
    n_cell, n_env = _n_alike(cell[judged]), _n_alike(env[judged])
    chance = (n_equal - n_same)[judged].sum() / max((n_env - n_cell).sum(), 1)
    by_chance = _LIKENESS * chance * (n_cell - 1).sum() / 2
    copies = judged[is_again[judged]]
    is_beyond_chance = len(copies) and pdtrc(len(copies) - 1, by_chance) < _FALSE_ALARM
    return copies if is_beyond_chance else copies[:0]


def _n_alike(keys: np.ndarray) -> np.ndarray:
    """For each key, how often it occurs."""
    codes = pd.factorize(keys)[0]
    return np.bincount(codes).astype(np.int32)[codes]
