"""Plain writers of each format, and a way to read a whole file."""

import shutil
import subprocess
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from mvgs_storage.common.errors import Notes
from mvgs_storage.readers.detect import open_reader
from mvgs_storage.readers.reader import ReadOptions
from mvgs_storage.readers.transposing import as_float

nan = np.nan
VCF_HEADER = (
    "##fileformat=VCFv4.2\n##contig=<ID=1>\n"
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="Calls">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosages">\n'
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth">\n'
    "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
)
HAPMAP_HEADER = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
IUPAC = {"AG": "R", "CT": "Y", "CG": "S", "AT": "W", "GT": "K", "AC": "M"}


@dataclass
class Content:
    format: str
    lines: list
    markers: pd.DataFrame
    dosages: np.ndarray
    ploidy: int | None
    notes: Notes
    block_sizes: list

    @property
    def warnings(self):
        return "\n".join(self.notes.warnings)

    @property
    def facts(self):
        return "\n".join(self.notes.facts)

    @property
    def alleles(self):
        return list(zip(self.markers.other_allele, self.markers.counted_allele, strict=True))

    def counting(self, alleles):
        """Diploid dosages of the given allele of each marker."""
        same = (self.markers.counted_allele == list(alleles)).to_numpy()
        other = (self.markers.other_allele == list(alleles)).to_numpy()
        unknown = (self.markers.counted_allele == "").to_numpy()
        return np.where((same | (unknown & ~other))[:, None], self.dosages, 2 - self.dosages)


def read(path, **options):
    notes = Notes(silent=True)
    reader = open_reader(path, ReadOptions(**options), notes)
    blocks = list(reader.blocks())
    markers = pd.concat([b.markers for b in blocks], ignore_index=True) if blocks else None
    dosages = np.vstack([as_float(b.dosages) for b in blocks]) if blocks else None
    sizes = [block.dosages.nbytes for block in blocks]
    return Content(reader.format, reader.lines, markers, dosages, reader.ploidy, notes, sizes)


def run(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    limits = ["--threads", "1", "--memory", "640"] if program == "plink2" else []
    done = subprocess.run([program, *map(str, arguments), *limits], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def write(path, rows, separator="\t"):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path


def vcf(path, *rows, lines="a b c"):
    """Each row is 'ID REF ALT FORMAT cell cell ...'."""
    text = VCF_HEADER + "\t".join(lines.split() if isinstance(lines, str) else lines) + "\n"
    for position, row in enumerate(rows, 1):
        name, reference, others, *rest = row.split(" ")
        text += "\t".join(["1", str(position), name, reference, others, ".", ".", ".", *rest])
        text += "\n"
    path.write_text(text, "utf-8")
    return path


def hapmap(path, *rows, lines="a b c", separator="\t"):
    """Each row is 'name alleles call call ...'."""
    table = [HAPMAP_HEADER.split() + (lines.split() if isinstance(lines, str) else lines)]
    for position, row in enumerate(rows, 1):
        name, alleles, *calls = row.split(" ")
        table.append([name, alleles, 1, position, "+", *["NA"] * 6, *calls])
    return write(path, table, separator)


@dataclass
class Panel:
    """Diploid dosages, markers x lines with -1 for missing, of each marker's second allele."""

    lines: list
    markers: list
    alleles: list
    dosages: np.ndarray

    @classmethod
    def random(cls, n_lines, n_markers, seed=0):
        rng = np.random.default_rng(seed)
        dosages = rng.binomial(2, rng.uniform(0.1, 0.9, (n_markers, 1)), (n_markers, n_lines))
        dosages[rng.random(dosages.shape) < 0.05] = -1
        alleles = ["".join(rng.permutation(list("ACGT"))[:2]) for _ in range(n_markers)]
        lines = ["007", "1E5", "NA", *(f"L{i}" for i in range(n_lines - 3))]
        return cls(lines, [f"m_{j}" for j in range(n_markers)], alleles, dosages)

    @property
    def expected(self):
        return np.where(self.dosages < 0, nan, self.dosages)

    @property
    def counted(self):
        return [pair[1] for pair in self.alleles]

    def _cells(self, spell):
        """markers x lines of text; `spell(a, b)` lists the calls 0, 1, 2 and missing."""
        pairs = zip(self.alleles, self.dosages, strict=True)
        return np.array([np.array(spell(*pair), object)[row] for pair, row in pairs])

    def _rows(self, prefix, spell):
        rows = zip(self.markers, self.alleles, self._cells(spell), strict=True)
        return [" ".join([name, prefix.format(*pair), *cells]) for name, pair, cells in rows]

    def vcf(self, folder):
        rows = self._rows("{} {} GT", lambda a, b: ["0/0", "1|0", "1/1", "./."])
        return vcf(folder / "calls.vcf", *rows, lines=self.lines)

    def vcf_with_depths(self, folder):
        rows = self._rows("{} {} GT:DP", lambda a, b: ["0/0:12", "0/1", "1|1:3", "."])
        return vcf(folder / "depths.vcf", *rows, lines=self.lines)

    def vcf_dosages(self, folder):
        rows = self._rows("{} {} DS", lambda a, b: ["0", "1.0", "2", "."])
        return vcf(folder / "dosages.vcf", *rows, lines=self.lines)

    def hapmap_two_letters(self, folder):
        rows = self._rows("{}/{}", lambda a, b: [a + a, b + a, b + b, "NN"])
        return hapmap(folder / "two.hmp.txt", *rows, lines=self.lines)

    def hapmap_one_letter(self, folder):
        rows = self._rows("{}/{}", lambda a, b: [a, IUPAC["".join(sorted(a + b))], b, "N"])
        return hapmap(folder / "one.hmp.txt", *rows, lines=self.lines)

    def _map(self, path):
        write(path, [[1, name, 0, j + 1] for j, name in enumerate(self.markers)])

    def _by_line(self, spell):
        return zip(self.lines, self._cells(spell).T, strict=True)

    def ped(self, folder):
        self._map(folder / "text.map")
        rows = self._by_line(lambda a, b: [f"{a} {a}", f"{b} {a}", f"{b} {b}", "0 0"])
        return write(folder / "text.ped", [[0, n, 0, 0, 0, -9, *cells] for n, cells in rows], " ")

    def raw(self, folder):
        columns = [f"{name}_{b}" for name, b in zip(self.markers, self.counted, strict=True)]
        rows = [[0, n, 0, 0, 0, -9, *c] for n, c in self._by_line(lambda a, b: [*"012", "NA"])]
        header = ["FID IID PAT MAT SEX PHENOTYPE", *columns]
        return write(folder / "additive.raw", [header, *rows], " ")

    def traw(self, folder):
        rows = self._rows("0 1 {1} {0}", lambda a, b: [*"012", "NA"])
        header = ["CHR SNP (C)M POS COUNTED ALT", *self.lines]
        return write(folder / "additive.traw", [header, *(["1", row] for row in rows)], " ")

    def blupf90(self, folder):
        self._map(folder / "snps.map")
        rows = self._by_line(lambda a, b: list("0125"))
        return write(folder / "snps.txt", [[f"{n:>20}", "".join(c)] for n, c in rows], "  ")


TEXT_FORMATS = [
    *("vcf", "vcf_with_depths", "vcf_dosages", "hapmap_one_letter", "hapmap_two_letters"),
    *("ped", "raw", "traw", "blupf90"),
]


def assert_holds(content, panel, lines=None):
    assert content.lines == (lines or panel.lines)
    assert content.markers.id.tolist() == panel.markers
    np.testing.assert_array_equal(content.counting(panel.counted), panel.expected)


def to_bcf(source):
    run("bcftools", "view", "-Ob", "-o", source.with_suffix(".bcf"), source)
    return source.with_suffix(".bcf")


def to_vcf_zarr(source, **chunks):
    converter = pytest.importorskip("bio2zarr.vcf")
    converter.convert([source], source.with_suffix(".vcz"), worker_processes=0, **chunks)
    return source.with_suffix(".vcz")
