"""`mvgs info`."""

from typing import Any

import click

from mvgs_dask.cli import flags, genotype_flags

Facts = list[tuple[str, str]]

_SUMMARY_KEYS = ("method", "covariance", "residual", "route", "converged", "sweeps", "seconds")
_OF_PEDIGREE = ("pedigree", "pedigree_columns", "unknown_parent", "parent_groups")


@click.command("info")
@click.argument("path")
@genotype_flags.reading
@genotype_flags.duplicates
@click.option("--phenotypes", is_flag=True, help="Read the file as a table of trial records.")
@click.option("--pedigree", is_flag=True, help="Read the file as a pedigree.")
@flags.pedigree_file
@click.option("--parent-groups", metavar="COLUMN|PATTERN", help="Of a pedigree, as for fit.")
@click.option("--no-check", is_flag=True, help="Do not verify every chunk of a store.")
@flags.threads
@flags.memory
def command(path: str, phenotypes: bool, no_check: bool, **keywords: Any) -> None:
    """Show what a store, file, model or output folder holds, as mvgs understands it."""
    from mvgs_storage.files.atomic import describe_kind, kind_of

    kind = kind_of(path)
    if kind is None:
        title, facts = _file(path, phenotypes, keywords)
    else:
        title, facts = describe_kind(kind), _output(path, kind, not no_check, keywords)
    click.echo(f"{path}: {title}")
    width = min(max((len(label) for label, _ in facts), default=0), 24)
    for label, text in facts:
        line = f"  {label:<{width}}  {text}"
        # Names come from files, and must not steer the terminal.
        click.echo("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line))


def _file(path: str, phenotypes: bool, keywords: dict[str, Any]) -> tuple[str, Facts]:
    from mvgs_dask.pedigree.file_layout import looks_like_pedigree
    from mvgs_storage.common.errors import InputError, Notes
    from mvgs_storage.importing.describing import describe_genotypes, looks_like_records
    from mvgs_storage.importing.genotype_import import open_genotypes

    of_pedigree = {name: keywords.pop(name) for name in _OF_PEDIGREE}
    if not phenotypes:
        notes = Notes(silent=True)
        if any(of_pedigree.values()) or looks_like_pedigree(path):
            return "a pedigree", _pedigree(path, of_pedigree, keywords["memory"])
        try:
            store = open_genotypes(path, notes=notes, **keywords)
            return "genotypes", describe_genotypes(store) + _warnings(notes.warnings)
        except InputError:
            if not looks_like_records(path, keywords["sheet"]):
                raise
    return "a table of records", _table(path, keywords)


def _pedigree(path: str, options: dict[str, Any], memory: str | None) -> Facts:
    from mvgs_dask.pedigree.description import describe_pedigree
    from mvgs_dask.pedigree.reading import read_pedigree
    from mvgs_storage.common.errors import Notes
    from mvgs_storage.common.resources import parse_size

    notes = Notes(silent=True)
    table = read_pedigree(
        path,
        notes,
        None if memory is None else parse_size(memory),
        options["parent_groups"],
        columns=options["pedigree_columns"],
        unknown=options["unknown_parent"],
    )
    read = [("note", fact.removeprefix(f"{path}: ")) for fact in notes.facts]
    return read + describe_pedigree(table) + _warnings(notes.warnings)


def _table(path: str, keywords: dict[str, Any]) -> Facts:
    from mvgs_storage.common.errors import Notes
    from mvgs_storage.common.resources import parse_size
    from mvgs_storage.importing.describing import describe_table
    from mvgs_storage.stores.phenotype_store import open_table

    notes = Notes(silent=True)
    memory = None if keywords["memory"] is None else parse_size(keywords["memory"])
    table = open_table(path, sheet=keywords["sheet"], notes=notes, memory=memory)
    return describe_table(table, keywords["missing"], notes) + _warnings(notes.warnings)


def _warnings(warnings: list[str]) -> Facts:
    return [("warning", warning) for warning in warnings]


def _output(path: str, kind: str, check: bool, keywords: dict[str, Any]) -> Facts:
    from mvgs_storage.files.folders import folder_at
    from mvgs_storage.importing.describing import describe_genotypes
    from mvgs_storage.importing.stored_notes import standing_notes
    from mvgs_storage.stores.genotype_store import GenotypeStore
    from mvgs_storage.stores.integrity import read_root, verify_chunks

    if kind == "genotypes":
        store = GenotypeStore(path)
        facts = describe_genotypes(store) + _warnings(standing_notes(store).warnings)
    elif kind == "phenotypes":
        facts = _table(path, keywords)
    elif kind == "model":
        facts = _model(path)
    else:
        return _folder(path, check, keywords)
    folder = folder_at(path)
    facts.append(("format", f"version {read_root(folder, kind)['attributes']['format_version']}"))
    if check:
        facts.append(("checksums", f"all {verify_chunks(folder, kind):,} chunks are intact"))
    return facts


def _model(path: str) -> Facts:
    import json

    from mvgs_storage.importing.describing import counted
    from mvgs_storage.stores.datasets import open_dataset

    model = open_dataset(path, kind="model", lazy=True)
    summary = json.loads(model.attrs["summary"])
    heritability = model["heritability"].to_series()
    facts = [("lines", counted(model["line"]))]
    if "marker" in model:
        facts.append(("markers", counted(model["marker"])))
    for label, name in (("traits", "trait"), ("environments", "env"), ("terms", "term")):
        if names := [text for text in dict.fromkeys(model[name].to_numpy()) if text]:
            facts.append((label, counted(names, 5)))
    facts.append(("records", f"{summary['n_records']:,} in {model.sizes['column']:,} columns"))
    facts.append(("heritability", f"{heritability.min():.2f} to {heritability.max():.2f}"))
    facts += [(key, _shown(summary[key])) for key in _SUMMARY_KEYS if key in summary]
    return facts + _warnings(summary.get("warnings", []))


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return f"{value:,.1f}" if isinstance(value, float) else str(value)


def _folder(path: str, check: bool, keywords: dict[str, Any]) -> Facts:
    from mvgs_storage.files.atomic import kind_of, listed_files
    from mvgs_storage.files.folders import local_path

    folder = local_path(path)
    if folder is None:
        return []
    names = listed_files(folder)
    facts = [("files", ", ".join(name for name in names if (folder / name).exists()))]
    if lost := [name for name in names if not (folder / name).exists()]:
        facts.append(("no longer there", ", ".join(lost)))
    for name in names:
        if kind_of(folder / name) == "model":
            facts += _output(str(folder / name), "model", check, keywords)
    return facts
