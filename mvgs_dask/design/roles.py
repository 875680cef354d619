"""Which column of the table plays which part in the model."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain
from typing import Any

from mvgs_dask.design.categories import declared
from mvgs_dask.design.formula import Formula, Term, names_in, sides, summed
from mvgs_dask.design.line_column import find_line_column
from mvgs_dask.design.names import NameIndex
from mvgs_dask.design.reshaping import Shaped
from mvgs_dask.design.traits import default_traits
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.options import KERNELS
from mvgs_storage.common.errors import InputError, Notes, suggestion
from mvgs_storage.tables.cell_text import listed
from mvgs_storage.tables.columns import Column, Table
from mvgs_storage.tables.numbers import NumberReader

# What terms.csv and --variances call the terms that are no column of the table.
_OTHER_TERMS = frozenset(
    {*KERNELS, "line", "residual", "kinship", "identity", "pedigree", "single-step", "spatial"}
    | {"gca", "female_gca", "male_gca", "sca"}
)


@dataclass(frozen=True)
class RandomRole:
    columns: list[Column]  # several make an interaction, such as rep:block
    traits: list[int]  # positions in `Roles.traits`


@dataclass(frozen=True)
class Roles:
    line: Column
    envs: list[Column]
    traits: list[Column]
    weights: Column | None
    fixed: tuple[tuple[Term, ...], ...]  # the terms of each trait
    random: dict[str, RandomRole]  # by the term's name
    line_is_random: bool
    unused: list[Column]  # as far as the table has kept them
    left_out: dict[str, str]  # why, for each column that plays no part
    positions: list[Column]  # a plot's row and column in its field, or neither

    def described(self) -> dict[str, Any]:
        """What summary.json says of the table's columns."""
        return {
            "line": self.line.name,
            "env": [column.name for column in self.envs],
            "traits": [column.name for column in self.traits],
            "left_out": self.left_out,
        }

    def in_words(self) -> str:
        parts = [f"lines in {self.line.name!r}" if self.line.name else "lines in the row names"]
        if self.envs:
            parts.append(f"environments in {listed(column.name for column in self.envs)}")
        parts.append(f"traits {listed((column.name for column in self.traits), 8)}")
        by_cause = defaultdict(list)
        for name, why in self.left_out.items():
            by_cause[why].append(name)
        unused = "; ".join(f"{listed(names)} ({why})" for why, names in by_cause.items())
        return "; ".join(parts) + (f". Not used: {unused}." if unused else ".")


def named_columns(options: RecordOptions, formulas: tuple[Formula, ...]) -> list[str]:
    """Every name in the options, except random terms, which may be combinations."""
    in_formulas = [name for formula in formulas for name in formula.columns]
    names = [options.id, *options.env, *options.traits, options.weights, *in_formulas]
    names += [options.female, options.male, *options.spatial, options.curve]
    names += declared(options.categorical)
    return [name for name in names if name is not None]


def random_columns(options: RecordOptions) -> list[str]:
    """The names of the columns that --random may mean."""
    terms = [term for text in options.random for term in (text, sides(text)[1])]
    terms += [name for term in terms for name in names_in(term)]
    return [part.strip("` ") for term in terms for part in (term, *term.split(":"))]


def assign_roles(
    shaped: Shaped,
    formulas: tuple[Formula, ...],
    groups: tuple[str, ...],
    index: NameIndex | None,
    reader: NumberReader,
    notes: Notes,
) -> Roles:
    """Finds the columns that the options name, and chooses the lines and traits if they do not."""
    table, options = shaped.table, shaped.options
    envs = _distinct([table.column(name, "--env") for name in options.env])
    traits = _distinct([table.column(name, "--trait") for name in options.traits])
    scored = [table.column(name, "--categorical") for name in declared(options.categorical)]
    are_named, traits = bool(traits), _distinct([*traits, *scored])
    weights = None if options.weights is None else table.column(options.weights, "--weights")
    fixed = [table.column(name, "--fixed") for formula in formulas for name in formula.columns]
    random = [term for text in options.random for term in _random_terms(table, text)]
    positions = [table.column(name, "--spatial") for name in options.spatial]
    _refuse_second_use(positions[:1], "--spatial's row", {"its column": positions[1:]})
    used = {
        "--env": envs,
        "--spatial": positions,
        "--weights": [] if weights is None else [weights],
        "--fixed": fixed,
        "--curve": [] if options.curve is None else [table.column(options.curve, "--curve")],
        "--trait": traits,
    }
    if options.id is None:
        line = find_line_column(table, _others(table.columns, *used.values()), index, notes)
    else:
        line = table.column(options.id, "--id")
    _refuse_second_use([line], "--id", used)
    del used["--trait"]
    for side, name in (("--female", options.female), ("--male", options.male)):
        used[side] = [] if name is None else [table.column(name, side)]
    used["--random"] = [column for _, columns in random for column in columns]
    _refuse_second_use(traits, "--trait", used)
    used["--leave-out"] = [table.column(name, "--leave-out") for name in groups]
    unused = _others(table.columns, [line], traits, *used.values())
    left_out = _left_out(shaped, [line, *traits, *chain(*used.values())])
    if not are_named:
        candidates = [c for c in unused if shaped.measured is None or c.name in shaped.measured]
        traits, causes = default_traits(table, candidates, reader, notes, scored)
        unused, chosen = _others(unused, traits), {column.name for column in traits}
        left_out = {name: why for name, why in (left_out | causes).items() if name not in chosen}
    responses = [_responses(formula.response, traits, "--fixed") for formula in formulas]
    terms = tuple(
        summed(f.terms for f, own in zip(formulas, responses, strict=True) if trait in own)
        for trait in range(len(traits))
    )
    factors, line_is_random = _random_roles(random, line, envs, traits, notes)
    return Roles(
        line, envs, traits, weights, terms, factors, line_is_random, unused, left_out, positions
    )


def _left_out(shaped: Shaped, used: list[Column]) -> dict[str, str]:
    taken = {"", *(column.name for column in used)}
    unnamed = [name for name in shaped.table.header if name not in taken]
    return dict.fromkeys(unnamed, "no option names it") | shaped.left_out


def _random_terms(table: Table, text: str) -> list[tuple[str, list[Column]]]:
    """The response and the columns of each term in 'rep:block' or 'milk ~ herd + pen'."""
    response, right = ("", text) if table.find(text) else sides(text)
    terms = []
    for term in [right] if table.find(right) else names_in(right) or [right]:
        parts = [term] if table.find(term) else [part.strip("` ") for part in term.split(":")]
        terms.append((response, _distinct([table.column(part, "--random") for part in parts])))
    return terms


def _random_roles(
    terms: list[tuple[str, list[Column]]],
    line: Column,
    envs: list[Column],
    traits: list[Column],
    notes: Notes,
) -> tuple[dict[str, RandomRole], bool]:
    """The random factors, and whether the line itself was named as one."""
    factors: dict[str, RandomRole] = {}
    of_line: set[int] = set()
    for response, columns in terms:
        own = _responses(response, traits, "--random")
        # Within a column the environment is constant, so line:env is the line again.
        if list(map(id, _others(columns, envs))) == [id(line)]:
            of_line.update(own)
            continue
        name = ":".join(column.name for column in columns)
        if name in _OTHER_TERMS or name.startswith("spatial "):
            name += " (random)"
        earlier = factors[name].traits if name in factors else []
        factors[name] = RandomRole(columns, sorted({*earlier, *own}))
    if 0 < len(of_line) < len(traits):
        notes.warn(f"--random {line.name} is the line effect, which is fitted for every trait.")
    return factors, bool(of_line)


def _responses(response: str, traits: list[Column], option: str) -> list[int]:
    """The positions of the traits that stand before a ~; all of them if none does."""
    if not response:
        return list(range(len(traits)))
    names = [column.name for column in traits]
    positions = {name.casefold(): at for at, name in enumerate(names)}
    positions |= {name: at for at, name in enumerate(names)}
    found = []
    for name in [response] if response.casefold() in positions else names_in(response):
        if (position := positions.get(name, positions.get(name.casefold()))) is None:
            raise InputError(
                f"{option} has {name!r} before its ~, but the traits are {listed(names, 12)}."
                f"{suggestion(name, names)} Name the traits with --trait."
            )
        found.append(position)
    return found


def _distinct(columns: list[Column]) -> list[Column]:
    return list({id(column): column for column in columns}.values())


def _others(columns: list[Column], *excluded: list[Column]) -> list[Column]:
    taken = {id(column) for group in excluded for column in group}
    return [column for column in columns if id(column) not in taken]


def _refuse_second_use(columns: list[Column], option: str, used: dict[str, list[Column]]) -> None:
    for other, taken in used.items():
        if both := _others(columns, _others(columns, taken)):
            raise InputError(f"The column {both[0].name!r} cannot serve both {option} and {other}.")
