"""What the model, the solvers and prediction may ask of the relationship within a term."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mvgs_dask.linalg.roots import pivoted_root
from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.relations import CandidateSource, Relations
from mvgs_dask.relationships.stored_markers import model_markers
from mvgs_storage.common.errors import InputError
from mvgs_storage.stores.genotype_store import GenotypeStore

_JITTER = 1e-8  # of the mean diagonal, so that a singular relationship has an inverse


@dataclass(frozen=True)
class GeneticEffects:
    """One term's solution, in one of two forms."""

    marker_effects: np.ndarray | None = None  # g = Z @ marker_effects, in stored order
    coefficients: np.ndarray | None = None  # g = A @ coefficients, levels x K


class Relationship(ABC):
    """A positive semi-definite matrix A between the levels of a term: Var(u) = Sigma (x) A.

    A subclass needs only `product`, `between` and `diagonal`; the other methods have dense
    defaults, which a large relationship overrides. To predict new lines from a saved model it
    names itself in `stored_as`, and gives `keep`, `open_candidates` and `add_predictions`.
    """

    stored_as: ClassVar[tuple[str, ...]] = ()  # the term names that this class predicts for
    _by_name: ClassVar[dict[str, type["Relationship"]]] = {}

    name: str
    n_levels: int
    fingerprint: str  # changes whenever A does
    kind: Literal["genetic", "nonadditive"] = "genetic"  # only the first is in breeding values
    usual_share: float = 1.0  # its variance beside that of a model's first term, before any data
    mean_diagonal: float = 1.0
    known_by_spectrum: bool = True  # its eigenvalues give REML's traces well enough
    independent: bool = False  # A = I
    centred: bool = False  # the rows of A sum to zero
    permanent_environment: bool = False  # what else a level's records share is not genetic
    held: bool = True  # A is in memory, so that taking a part costs less than a product
    markers: MarkerMatrix | None = None  # Z, if A = Z Z' / (sum of marker variances)
    panel: MarkerMatrix | None = None  # the markers that have effects in its values
    fixed_markers = np.empty(0, np.intp)  # stored rows of those whose effects are fixed ones
    store: GenotypeStore | None = None  # the genotypes that A is made from
    has_precision: bool = False  # A^-1 is sparse, but for a `dense_block` among `dense_levels`
    dense_levels = np.empty(0, np.intp)
    conjugate_steps: float = 5  # that shrink a residual tenfold, typically
    _among: tuple[np.ndarray, np.ndarray] | None = None

    def __init_subclass__(cls) -> None:
        cls._by_name.update(dict.fromkeys(cls.__dict__.get("stored_as", ()), cls))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_among": None}

    @classmethod
    def named(cls, name: str) -> type["Relationship"]:
        """The class that predicts for a saved model's term."""
        if name not in cls._by_name:
            raise InputError(f"This version of mvgs-dask cannot predict from a {name!r} term.")
        return cls._by_name[name]

    @abstractmethod
    def product(self, coefficients: np.ndarray) -> np.ndarray:
        """A @ coefficients (levels x any)."""

    @abstractmethod
    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A[rows][:, others] for two sets of ascending rows, as a new array."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """Of A, as a new array."""

    def matrix(self, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """A[rows][:, rows] for ascending rows, as a new array."""
        return self.between(rows, rows).astype(dtype, copy=False)

    def among(self, rows: np.ndarray) -> np.ndarray:
        """`matrix` in single precision, kept for the next call until `forget`. Do not change it."""
        if self._among is None or not self.keeps(rows):
            self._among = None
            self._among = rows, self.matrix(rows, np.float32)
        return self._among[1]

    def keeps(self, rows: np.ndarray) -> bool:
        """Whether `among` has them at hand."""
        return self._among is not None and np.array_equal(self._among[0], rows)

    def forget(self) -> None:
        """Free what `among` has kept."""
        self._among = None

    def holding(self, reserved: float) -> AbstractContextManager[None]:
        """Keeps what products read in memory, as far as the cap allows beside `reserved` bytes."""
        return nullcontext()

    def rough(self) -> "Relationship":
        """The same, with products that may err by 1% if they are then faster."""
        return self

    @property
    def product_work(self) -> float:
        """Of `product` for one column, in operations of a matrix product."""
        return 2.0 * self.n_levels**2

    def matrix_work(self, n_rows: int) -> float:
        """The same for a `matrix` of so many rows."""
        return 50.0 * n_rows**2

    def dense_block(self) -> "DenseBlock":
        return DenseBlock(np.zeros((0, 0)), 0.0)

    def precision(self) -> sparse.csr_array:
        """A^-1, for a term whose effects are solved for beside the fixed ones."""
        matrix = self.matrix(np.arange(self.n_levels))
        matrix[np.diag_indices_from(matrix)] += _JITTER * self.mean_diagonal
        return sparse.csr_array(np.linalg.inv(matrix))

    def thin_root(self, rows: np.ndarray) -> np.ndarray | None:
        """R with R R' = A[rows][:, rows], if one with few columns is known without that matrix."""
        return None

    def sampler(self, rows: np.ndarray) -> "Sampler":
        """Draws from N(0, A[rows][:, rows])."""
        return RootSampler(pivoted_root(self.matrix(rows, np.float32)))

    def effects(self, coefficients: np.ndarray) -> GeneticEffects:
        """The solution g = A @ coefficients, in the form that this relationship keeps."""
        return GeneticEffects(coefficients=coefficients)

    def values(self, effects: GeneticEffects) -> np.ndarray:
        """g, levels x K."""
        assert effects.coefficients is not None
        return self.product(effects.coefficients)

    def marker_effects(self, effects: GeneticEffects) -> np.ndarray:
        """Of the `panel`: markers x K."""
        assert effects.marker_effects is not None
        return effects.marker_effects

    def gene_dosages(self, markers: np.ndarray) -> np.ndarray:
        """Levels x a few of the panel's markers: what an effect of 1 adds to their values."""
        assert self.panel is not None
        return self.panel.dosages(markers)

    @property
    def has_marker_scores(self) -> bool:
        """Whether its levels are lines that could have genotypes."""
        return self.panel is not None or self.held

    def through_markers(self, sums: np.ndarray) -> np.ndarray:
        """Levels x K: what their dosages multiply in a marker's score, from the sums Z'P y."""
        return sums

    def keep_genes(self, model: xr.Dataset, markers: np.ndarray, effects: np.ndarray) -> None:
        """Add effects that its values hold (markers x columns) to what `keep` gave the model."""
        assert self.store is not None
        rows = pd.Index(model_markers(self.store)).get_indexer(markers)
        np.add.at(model["marker_effects"].data, rows, effects)

    @property
    def effect_names(self) -> list[str]:
        """Of the fixed effects that count in the term's values, such as groups of parents."""
        return []

    def with_origin(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Add the `effects` of those (names x K) to the values; give their mean in the base."""
        return values.mean(axis=0, dtype=np.float64)

    def origin_variables(self, effects: np.ndarray, centre: np.ndarray) -> dict[str, np.ndarray]:
        """What a model must keep of the same effects and of that mean, for new lines."""
        return {}

    def from_base(self, values: np.ndarray) -> np.ndarray:
        """Levels x any, as deviations from where the fit's values have their zero."""
        return values - values.mean(axis=0)

    def keep(
        self, model: xr.Dataset, effects: GeneticEffects, scale: np.ndarray, tested: np.ndarray
    ) -> xr.Dataset:
        """The model with what `add_predictions` will need.

        `scale` takes each column of the effects to the trait's units; `tested` levels have records.
        """
        return model

    @classmethod
    def open_candidates(cls, model: xr.Dataset, candidates: CandidateSource) -> Relations:
        """Read new lines. The model's first genetic term does that for all its terms."""
        raise InputError(f"A fit with {model['term'].item(0)} knows nothing of other lines.")

    @classmethod
    def add_predictions(
        cls, model: xr.Dataset, names: list[str], candidates: Relations, values: np.ndarray
    ) -> None:
        """values (candidates x columns) += the model's terms with these names."""
        raise InputError(f"A {names[0]!r} term knows nothing of other lines.")


def marker_effect_name(marker: str) -> str:
    """Among the fixed effects."""
    return f"Marker[{marker}]"


class DenseBlock(NamedTuple):
    """What A^-1 has beyond its sparse part; and log|A|."""

    matrix: np.ndarray
    log_determinant: float


class Sampler(Protocol):
    """Turns standard normal numbers into effects that are related as some levels are."""

    @property
    def size(self) -> int:
        """Standard normal numbers for one draw."""

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        """From size x any to levels x any."""


@dataclass(frozen=True)
class RootSampler:
    root: np.ndarray

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        return self.root @ standard.astype(self.root.dtype, copy=False)


def genotypes_of(relationships: tuple[Relationship, ...]) -> GenotypeStore | None:
    return relationships[0].store


def kernel_terms(relationships: tuple[Relationship, ...]) -> list[int]:
    """The terms that predict through coefficients of lines, not through marker effects."""
    return [index for index, term in enumerate(relationships) if term.held]
