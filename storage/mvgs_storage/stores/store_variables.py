"""The variables of a genotype store."""

from typing import NamedTuple

CHUNK_MARKERS = 256


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    meaning: str


# A store has one of these, as its `encoding` attribute says.
CALL_VARIABLES = {"packed": "packed_dosage", "bytes": "dosage", "float": "fractional_dosage"}

VARIABLES = {
    "packed_dosage": Variable(
        ("marker", "line_byte"), "uint8", "Line i in bits 2(i % 4) of byte i // 4; 3 is missing"
    ),
    "dosage": Variable(("marker", "line"), "uint8", "Copies of the counted allele; 255 is missing"),
    "fractional_dosage": Variable(
        ("marker", "line"), "float32", "Expected copies of the counted allele; NaN is missing"
    ),
    "line": Variable(("line",), "str", "Name of the line"),
    "marker": Variable(("marker",), "str", "Name of the marker"),
    "chromosome": Variable(("marker",), "str", "Chromosome; empty if unknown"),
    "position": Variable(("marker",), "int64", "Base-pair position; -1 if unknown"),
    "centimorgans": Variable(
        ("marker",), "float64", "Place on the input's genetic map, if it had one; NaN if unknown"
    ),
    "counted_allele": Variable(("marker",), "str", "Allele that dosages count; empty if unknown"),
    "other_allele": Variable(("marker",), "str", "The other allele; empty if unknown"),
    "input_index": Variable(("marker",), "int64", "Rank of the marker in the input's order"),
    "marker_mean": Variable(("marker",), "float64", "Mean dosage of the calls; 0 without any"),
    "marker_variance": Variable(
        ("marker",), "float64", "Variance of the dosages when missing calls take the mean"
    ),
    "n_missing": Variable(("marker",), "int64", "Lines without a call"),
    "chunk_checksum": Variable(
        ("marker_chunk", "line_chunk"), "uint32", "CRC-32C of each chunk of dosages"
    ),
}

# The columns of `GenotypeStore.markers`, and the variables that hold them.
MARKER_COLUMNS = {
    "id": "marker",
    "chromosome": "chromosome",
    "position": "position",
    "counted_allele": "counted_allele",
    "other_allele": "other_allele",
    "index": "input_index",
    "mean": "marker_mean",
    "variance": "marker_variance",
    "missing": "n_missing",
    "centimorgans": "centimorgans",  # a store without a genetic map lacks it
}
