"""Damage of any kind gives a result or an InputError: never another exception."""

import io
import os
import random
import zipfile
from contextlib import suppress
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

from mvgs_dask import InputError
from mvgs_dask.breeding.crossing.genetic_map import linkage_of
from mvgs_dask.design.covariates import read_env_covariates
from mvgs_dask.design.records import read_records
from mvgs_dask.design.usable_records import RecordOptions
from mvgs_dask.pedigree.reading import read_pedigree
from mvgs_storage.common.errors import Notes
from mvgs_storage.tables.kinship_files import read_kinship

ROUNDS = int(os.environ.get("MVGS_FUZZ_ROUNDS", 40))
LINES = np.array(["1", "2", "3", "4", "5"], object)
PLOTS = pd.DataFrame({"line": np.tile(LINES, 2), "site": np.repeat(["Lund", "Bonn"], 5)})
PLOTS = PLOTS.assign(**{"yield": np.arange(10) / 4, "oil": [f"{n}%" for n in range(30, 40)]})
TABLES = {
    "plain": pd.concat([PLOTS.assign(water=level) for level in ("dry", "wet")]).to_csv(index=False),
    "long": PLOTS.melt(["line", "site"], var_name="trait").to_csv(index=False, sep=";"),
    "wide": PLOTS.pivot(index="line", columns="site").to_csv(),
}
OPTIONS = [
    RecordOptions(),
    RecordOptions(env=("site",)),
    RecordOptions(id="line", env=("site",), traits=("yield",), fixed="yield ~ oil"),
    RecordOptions(id="line", random=("oil ~ site",)),
]
LOWER = [[name, *[0.25] * at, 1] for at, name in enumerate(LINES)]
PAIRS = [[i, j, 1 / (1 + i - j)] for i in range(5) for j in range(i + 1)]
KINSHIPS = {
    "triangle.txt": LOWER,
    "square.txt": [["id", *LINES], *(row + [0] * (6 - len(row)) for row in LOWER)],
    "pairs.txt": PAIRS,
    "listed.txt": PAIRS,
    "k.grm.sp": PAIRS,
    "k.grm": [[i + 1, j + 1, 9, value] for i, j, value in PAIRS],
}
PIECES = [
    *',;\t \n"#%-.0',
    "",
    "",
    "NA",
    "1e999",
    "nan",
    "\u00b2",
    "\u0663",
    "line",
    "t/ha",
    "9" * 30,
]


def damaged(text, chance, pieces=PIECES):
    for _ in range(chance.randint(1, 4)):
        at, lines = chance.randrange(len(text) + 1), text.splitlines(keepends=True) or [""]
        line = chance.randrange(len(lines))
        text = chance.choice(
            [
                text[:at] + chance.choice(pieces) + text[at + chance.randrange(4) :],
                text[: at // 6] + chance.choice(pieces) + text[at // 6 + chance.randrange(6) :],
                text.replace(text[at : at + chance.randint(1, 4)] or "?", chance.choice(pieces)),
                "".join(lines[:line] + lines[line + 1 :]),
                "".join(lines[: line + 1] + lines[line:]),
                text[:at],
            ]
        )
    return text


def read_or_refuse(path, chance):
    notes = Notes(silent=True)
    with suppress(InputError):
        records = read_records(path, chance.choice([LINES, None]), chance.choice(OPTIONS), notes)
        assert records.values.shape == (len(records.row), len(records.traits))
        assert not np.isinf(records.values).any() and records.line.min() >= 0
    with suppress(InputError):
        covariates = read_env_covariates(path, notes, LINES, RecordOptions(env=("line",)))
        assert np.isfinite(covariates.to_numpy()).all()


@pytest.mark.parametrize("shape", TABLES)
def test_damaged_text(shape, tmp_path):
    chance = random.Random(shape)
    for _ in range(ROUNDS):
        (tmp_path / "table.csv").write_text(damaged(TABLES[shape], chance), "utf-8")
        read_or_refuse(tmp_path / "table.csv", chance)


def test_damaged_workbooks(tmp_path):
    chance, book = random.Random(0), io.BytesIO()
    PLOTS.set_index(["site", "line"]).to_excel(book)
    parts = zipfile.ZipFile(book)
    for _ in range(ROUNDS):
        with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
            for name in parts.namelist():
                text = parts.read(name).decode()
                if "sheet1" in name:  # a line to a row, cell value or merged range keeps it XML
                    for start in ("<row ", "<mergeCell ", "</sheetData>", "</mergeCells>"):
                        text = text.replace(start, "\n" + start)
                    text = damaged(text, chance, [*"0159AZ", ""])
                archive.writestr(name, text)
        read_or_refuse(tmp_path / "book.xlsx", chance)


@pytest.mark.parametrize("name", KINSHIPS)
def test_damaged_kinships(name, tmp_path):
    chance = random.Random(name)
    text = "".join(" ".join(map(str, row)) + "\n" for row in KINSHIPS[name])
    for _ in range(ROUNDS):
        names = "\n".join(LINES)
        for id_file in ("k.grm.id", "listed.txt.id"):
            listed = damaged(names, chance) if chance.random() < 0.2 else names
            (tmp_path / id_file).write_text(listed, "utf-8")
        (tmp_path / name).write_text(damaged(text, chance), "utf-8")
        with suppress(InputError):
            lines, values = read_kinship(tmp_path / name, Notes(silent=True))
            assert values.shape == (len(lines),) * 2
            assert np.isfinite(values).all() and (values == values.T).all()


def test_damaged_pedigrees(tmp_path):
    chance, path = random.Random(0), tmp_path / "pedigree.csv"
    text = "id,sire,dam,born\nA,0,0,1\nB,NA,,1\nC,A,B,2\nD,A,A,2\nE,C,D,3\nF,E,G1,4\n"
    for _ in range(5 * ROUNDS):
        path.write_text(damaged(text, chance), "utf-8")
        with suppress(InputError):
            read_pedigree(path, Notes(silent=True), groups=chance.choice([None, "G*", "born"]))


def test_damaged_maps(tmp_path):
    chance, path = random.Random(0), tmp_path / "map.csv"
    markers = pd.DataFrame({"id": list("abcdef"), "chromosome": list("111222")})
    text = (
        markers.assign(cM=[0, 12.5, 80, 3, 40, 95])
        .rename(columns={"id": "marker"})
        .to_csv(index=False)
    )
    markers["position"] = [1000, 2000, 9000] * 2
    for _ in range(5 * ROUNDS):
        path.write_text(damaged(text, chance), "utf-8")
        with suppress(InputError):
            order, neighbours = astuple(linkage_of(markers, path, Notes(silent=True)))
            assert sorted(order) == list(range(6)) and ((neighbours >= 0) & (neighbours <= 1)).all()
