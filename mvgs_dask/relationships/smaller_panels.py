"""New lines with fewer calls than a model's lines: their panels, and effects that suit them.

A marker that is left at its mean takes its effect with it, though its neighbours show most of it.
The line's value is then shrunk, and cannot be compared with those of lines that have all calls.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from mvgs_dask.markers.operator import MarkerMatrix
from mvgs_dask.relationships.kept_calls import KeptCalls
from mvgs_dask.relationships.panel_regression import (
    PanelRegression,
    regression_bytes,
    unlinked_share,
)
from mvgs_storage.common.errors import InputError, Notes
from mvgs_storage.common.resources import require
from mvgs_storage.importing.alignment import FEW_ABSENT, Alignment
from mvgs_storage.stores.genotype_store import GenotypeStore
from mvgs_storage.tables.cell_text import listed

_FEW = 0.03  # share of the markers, up to which carrying over is not worth its time
_BY_CHANCE = 0.1  # share of its calls that a line may lack beyond the model's lines
_USUALLY_CALLED = 0.8  # assumed of the lines of a model that keeps no calls
_LEAST_LINES = 2  # that lack the same markers, to make a panel
_MOST_PANELS, _MOST_SEARCHES = 8, 200
_SAMPLED_MARKERS = 512
_LINES_AT_ONCE = 4096
_FAR = 1e5  # a dosage beside which the real ones do not count


class Panels:
    """The lines of a file, by the markers that they lack. Panel 0 is the file's own.

    The effects of the markers that a panel lacks are carried over to the others by a
    `PanelRegression`. Calls that are missing at random in one line are made up for by weighting
    its other calls. A few absent markers or missing calls stay at the training means.

    Attributes
    ----------
    absent
        For each panel, a mask over the model's markers.
    of_line
        Each line's panel.
    weight
        What each line's centred calls are multiplied by.
    """

    def __init__(
        self,
        model: xr.Dataset,
        store: GenotypeStore,
        aligned: Alignment,
        notes: Notes,
        memory: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._model, self._store, self._aligned, self._notes = model, store, aligned, notes
        self._memory, self._threads = memory, threads
        self._variances = model["marker_variance"].to_numpy()
        self._regressions: dict[tuple[int, str], PanelRegression] = {}
        self.reference = KeptCalls.reference(model)
        self.absent = [aligned.source < 0]
        self.of_line = np.zeros(store.n_lines, np.int8)
        self.weight = np.ones(store.n_lines, np.float32)
        self._called = np.ones(store.n_lines, np.float32)  # share of the panel, where weighted
        self._gappy = store.markers["missing"].to_numpy()[aligned.source] * ~self.absent[0] > 0
        if self._share(self._gappy) > _BY_CHANCE:
            self._sort_lines()
        self._report()

    def is_carried(self, panel: int) -> bool:
        """Whether the panel lacks enough for its effects to be carried over."""
        return self._share(self.absent[panel]) > (_FEW if self.reference else FEW_ABSENT)

    def regression(self, panel: int, kind: str = "dosage") -> PanelRegression:
        """Of a panel that `is_carried`; it is fitted on first use."""
        if (panel, kind) not in self._regressions:
            assert self.reference is not None
            task = "Carrying the effects over to a smaller marker panel"
            require(regression_bytes(self.reference.n_lines), self._memory, task)
            outside = 1 - self.reference.n_lines / self.reference.n_fitted
            self._regressions[panel, kind] = PanelRegression(
                self.reference, kind, self.absent[panel], outside
            )
        return self._regressions[panel, kind]

    def carried(self, effects: np.ndarray, panel: int = 0) -> np.ndarray:
        """Effects of the model's markers (markers x any) for a panel; zero where it has none."""
        if self.is_carried(panel):
            return self.regression(panel).carried(effects)
        return effects * ~self.absent[panel][:, None]

    def values(self, effects: np.ndarray) -> np.ndarray:
        """Z @ effects (lines x any), as each line would have it with all of the model's markers."""
        values = self._times(self._matrix, self.carried(effects))
        for panel in range(1, len(self.absent)):
            own = self.of_line == panel
            values[own] = self._times(self._matrix, self.carried(effects, panel))[own]
        values *= self.weight[:, None]
        return values

    def observed(self, kind: str) -> np.ndarray:
        """Each line's expected sum of squared weighted codes, over that with all markers."""
        shares = [1.0 if own is None else own.observed for own in self._all_regressions(kind)]
        return np.take(shares, self.of_line) * self._called * self.weight**2

    def resolved(self) -> np.ndarray:
        """The share of each line's marker variance that its calls show, or predict."""
        shares = [1.0 if own is None else own.resolved for own in self._all_regressions("dosage")]
        return np.take(shares, self.of_line) * self._called * self.weight**2

    def _all_regressions(self, kind: str) -> list[PanelRegression | None]:
        panels = range(len(self.absent))
        return [self.regression(at, kind) if self.is_carried(at) else None for at in panels]

    @cached_property
    def _matrix(self) -> MarkerMatrix:
        """The lines' dosages less the training means, in the file's own coding."""
        aligned, found = self._aligned, ~self.absent[0]
        means = np.zeros(self._store.n_markers)
        ours = self._model["marker_mean"].to_numpy()
        means[aligned.source[found]] = (ours - aligned.offset)[found] / aligned.scale[found]
        return MarkerMatrix(self._store, self._memory, self._threads, means)

    def _times(self, matrix: MarkerMatrix, effects: np.ndarray) -> np.ndarray:
        aligned, found = self._aligned, ~self.absent[0]
        theirs = np.zeros((self._store.n_markers, effects.shape[1]), np.float32)
        theirs[aligned.source[found]] = effects[found] * aligned.scale[found, None].astype("f4")
        return matrix.multiply(theirs)

    def _share(self, markers: np.ndarray) -> float:
        return float(self._variances[markers].sum() / self._variances.sum())

    def _sort_lines(self) -> None:
        """Put the lines that lack more calls than the model's into panels, or weight them."""
        store, source = self._store, self._aligned.source
        # About a very distant mean, each call is the same large number, and a missing one is 0.
        has_call = MarkerMatrix(store, self._memory, self._threads, np.full(store.n_markers, -_FAR))

        def called(absent: np.ndarray) -> np.ndarray:
            weights = np.zeros(store.n_markers, np.float32)
            weights[source[~absent]] = self._variances[~absent] / self._variances[~absent].sum()
            return has_call.multiply(weights) / _FAR

        shares = called(self.absent[0])
        if shares.min() > 1 - _BY_CHANCE:
            return
        usual, least, lowest = self._usually_called()
        sparse = (shares < least - _BY_CHANCE) & (shares > 0)
        # The fit left its own lines' missing calls at the mean, and they keep their values.
        known = pd.Index(store.lines, object).isin(self._model["line"].to_numpy())
        sparse &= ~(known & (shares > lowest - _BY_CHANCE))
        for lines in self._lacking_alike(np.flatnonzero(sparse)):
            members = np.isin(np.arange(store.n_lines), lines)
            counts = has_call.transpose_multiply(members.astype(np.float32)) / _FAR
            absent = self.absent[0] | (counts[source] < len(lines) / 2 + 0.25)
            if absent.all():
                continue
            self.of_line[lines] = len(self.absent)
            self.absent.append(absent)
            shares[lines] = called(absent)[lines]
        sparse &= shares < (least if self.reference else _USUALLY_CALLED) - _BY_CHANCE
        self._called[sparse] = shares[sparse] / usual
        if sparse.any() and self.reference is not None:
            own = self._called[sparse]
            self.weight[sparse] = 1 / (own + (1 - own) * unlinked_share(self.reference))

    def _usually_called(self) -> tuple[float, float, float]:
        """The share of calls that the model's lines have: the mean, first decile and lowest."""
        if self.reference is None:
            return 1.0, 1.0, 0.0
        markers = _spread(np.arange(len(self._variances)))
        variances = self._variances[markers]
        shares = variances @ ~np.isnan(self.reference.dosages(markers)) / variances.sum()
        return float(shares.mean()), float(np.quantile(shares, 0.1)), float(shares.min())

    def _lacking_alike(self, lines: np.ndarray) -> list[np.ndarray]:
        """The largest groups of these lines that lack nearly the same markers."""
        if len(lines) < _LEAST_LINES:
            return []
        missing, groups = self._missing_calls(lines), []
        for _ in range(_MOST_SEARCHES):
            if len(lines) < _LEAST_LINES:
                break
            # Lines with calls missing at random differ at twice as many markers, or more.
            size = np.count_nonzero(missing[0])
            allowed = min(size, missing.shape[1] - size) / 2
            alike = np.count_nonzero(missing != missing[0], axis=1) <= allowed
            if alike.sum() >= _LEAST_LINES:
                groups.append(lines[alike])
            lines, missing = lines[~alike], missing[~alike]
        return sorted(groups, key=len, reverse=True)[:_MOST_PANELS]

    def _missing_calls(self, lines: np.ndarray) -> np.ndarray:
        """Lines x a sample of the markers. A store's first markers are a random sample."""
        store = self._store
        markers = np.sort(self._aligned.source[~self.absent[0]])[:_SAMPLED_MARKERS]
        chunk_of, row_of = np.divmod(markers, store.chunk_markers)
        missing = np.empty((len(lines), len(markers)), bool)
        for start in np.unique(lines // _LINES_AT_ONCE) * _LINES_AT_ONCE:
            own = (lines >= start) & (lines < start + _LINES_AT_ONCE)
            for chunk in np.unique(chunk_of).tolist():
                dosages = store.read_dosages(chunk, int(start), int(start) + _LINES_AT_ONCE)
                part = dosages[np.ix_(row_of[chunk_of == chunk], lines[own] - start)]
                missing[np.ix_(own, chunk_of == chunk)] = np.isnan(part).T
        return missing

    def _report(self) -> None:
        """Say what is done for which lines, or stop if the model cannot do it."""
        names, size = self._store.lines, len(self._variances)
        for panel, absent in enumerate(self.absent):
            if not self.is_carried(panel) or not len(lines := names[self.of_line == panel]):
                continue
            self._tell(
                f"{len(lines):,} lines ({listed(lines, 3)}) have only {size - absent.sum():,} of "
                f"the {size:,} markers",
                "the effects of the others are carried over to these",
            )
        if len(lines := names[self._called < 1]):
            self._tell(
                f"{len(lines):,} lines ({listed(lines, 3)}) lack more calls than the fit's lines",
                "their other calls make up for those",
            )

    def _tell(self, fact: str, remedy: str) -> None:
        if self.reference is None:
            raise InputError(
                f"{fact}, which would shrink their values. To make up for that, the model needs "
                "calls of its own lines, and it has none: it is of an earlier release, or was "
                "fitted without reliabilities. Fit again with the default reliabilities."
            )
        self._notes.inform(f"{fact}; {remedy}, as far as linkage in the fit's lines allows.")


def _spread(markers: np.ndarray) -> np.ndarray:
    return markers[:: -(-len(markers) // (4 * _SAMPLED_MARKERS))]
