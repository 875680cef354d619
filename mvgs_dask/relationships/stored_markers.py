"""What a model keeps, beside its marker effects, so that it alone predicts new lines."""

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_storage.stores.coding import Coding
from mvgs_storage.stores.encoding import dtype_of, pack, row_bytes, width_of
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.stores.spill import Spill

# A model's variables, and the columns of a store's `markers` that they come from.
MARKER_FIELDS = {
    "marker": "id",
    "chromosome": "chromosome",
    "position": "position",
    "counted_allele": "counted_allele",
    "other_allele": "other_allele",
    "marker_mean": "mean",
}
# The lines whose calls show which markers are linked: as many as take so many bytes, within limits.
_LEAST_REFERENCE_LINES, REFERENCE_LINES, _REFERENCE_BYTES = 400, 2000, 32_000_000


def with_markers(model: xr.Dataset, store: GenotypeStore) -> xr.Dataset:
    """The model with the markers that new lines are matched to."""
    used = store.markers.iloc[model_markers(store)]
    variables = {name: ("marker", used[field].to_numpy()) for name, field in MARKER_FIELDS.items()}
    if used["centimorgans"].notna().any():
        variables["centimorgans"] = "marker", used["centimorgans"].to_numpy()
    coding = {"ploidy": store.ploidy, "coding": store.coding}
    return model.assign(variables).assign(
        marker_variance=("marker", used["variance"].to_numpy(), coding)
    )


def model_markers(store: GenotypeStore) -> np.ndarray:
    """The stored rows of a model's markers: those that vary, in the input's order."""
    order = np.argsort(store.markers["index"].to_numpy())
    return order[store.markers["variance"].to_numpy()[order] > 0]


def training_variables(store: GenotypeStore, rows: np.ndarray) -> xr.Dataset:
    """The calls of the lines `rows` (ascending) at the model's markers, in the store's encoding."""
    used = model_markers(store)
    place = np.full(store.n_markers, -1)
    place[used] = np.arange(len(used))
    calls = Spill((len(used), width_of(store.encoding, len(rows))), dtype_of(store.encoding))
    for chunk in range(store.n_chunks):
        places = place[chunk * store.chunk_markers :][: store.chunk_markers]
        for index, row in zip(places, _chunk_of_lines(store, chunk, rows), strict=True):
            if index >= 0:
                calls.put(int(index), row)
    dims = ("marker", "training_code")
    return xr.Dataset(
        {
            "training_line": ("training", rows),
            "training_calls": xr.Variable(dims, calls.data(), {"encoding": store.encoding}),
        }
    )


def reference_rows(n_lines: int, most: int) -> np.ndarray:
    """All lines, or a random sample that is the same in every run; ascending."""
    return np.sort(np.random.default_rng(0).choice(n_lines, min(n_lines, most), replace=False))


def with_reference(model: xr.Dataset, store: GenotypeStore | None) -> xr.Dataset:
    """The model with `reference_calls`, unless its `training_calls` can serve as those."""
    if store is None or "marker" not in model.sizes:
        return model
    per_line = model.sizes["marker"] * row_bytes(store.encoding, 4) / 4
    most = int(np.clip(_REFERENCE_BYTES / per_line, _LEAST_REFERENCE_LINES, REFERENCE_LINES))
    rows = reference_rows(store.n_lines, most)
    if "training_calls" in model and model.sizes["training"] >= len(rows):
        return model
    calls = training_variables(store, rows)["training_calls"].assign_attrs(lines=len(rows))
    return model.assign(reference_calls=calls.rename(training_code="reference_code"))


def _chunk_of_lines(store: GenotypeStore, chunk: int, rows: np.ndarray) -> np.ndarray:
    if len(rows) == store.n_lines:
        return store.read_encoded(chunk, 0, store.n_lines)
    parts = []
    for start in np.unique(rows // store.chunk_lines) * store.chunk_lines:
        stop = min(start + store.chunk_lines, store.n_lines)
        encoded = store.read_encoded(chunk, int(start), int(stop))
        wanted = rows[(rows >= start) & (rows < stop)] - start
        if store.encoding == "packed":
            parts.append(encoded[:, wanted // 4] >> (2 * (wanted % 4)).astype(np.uint8))
        else:
            parts.append(encoded[:, wanted])
    joined = np.concatenate(parts, axis=1)
    return pack(joined) if store.encoding == "packed" else joined


def marker_panel(dataset: xr.Dataset) -> tuple[pd.DataFrame, Coding]:
    """A model's markers, as `align_markers` takes them."""
    panel = pd.DataFrame({field: dataset[name].to_numpy() for name, field in MARKER_FIELDS.items()})
    panel["centimorgans"] = (
        dataset["centimorgans"].to_numpy() if "centimorgans" in dataset else np.nan
    )
    attributes = dataset["marker_variance"].attrs
    return panel, Coding(attributes["coding"], attributes["ploidy"])
