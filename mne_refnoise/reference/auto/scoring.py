"""Scoring methods on data that their fit did not see, from cross-spectra alone."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from ...core import spans
from ...core.spans import Span
from ...core.spectra import decibels
from ...core.threads import for_each
from ..brain import Head
from ..fdaf.cross_spectra import CrossSpectra, cross_spectra, cross_spectra_by_fold
from ..fdaf.weights import FEWEST_WINDOWS, spectral_weights
from ..filtering.fir import Filters
from ..filtering.tracks import Tracks
from .candidates import FDAF, NOTHING, Candidate

Band: TypeAlias = tuple[float, float]

STALE = "stale FDAF"

_N_BLOCKS = 16  # of time, which are dealt to the folds
_N_FOLDS = 4
_MOST_FOLDS = 8  # for so short a recording that a fit cannot spare a quarter
_MOST_WINDOWS = 48  # of the longest kind; a longer recording is sampled
_HANN_POWER = 3 / 16  # a mean square times this and length**2 is a bin's power


def residual_power(spectra: CrossSpectra, weights: np.ndarray | None) -> np.ndarray:
    """Return the spectrum (n_signal, n_bins) that subtracting would leave.

    It is P - 2 Re(g u*) + g S g*, for weights g of shape (n_signal, n_refs, n_bins).
    Bin 0 also holds the drift that is slower than a window.
    """
    power, levels = spectra.power, spectra.signal_levels
    half_length = len(power) - 1
    if weights is not None:
        g = np.ascontiguousarray(weights.transpose(2, 0, 1))
        excess = g @ spectra.references - 2 * spectra.cross
        power = power + np.einsum("fcr,fcr->fc", excess, g.conj()).real
        on_slopes = g[1].imag * half_length / np.pi
        levels = levels - np.hstack([g[0].real, on_slopes]) @ spectra.ref_levels
    power = (power.clip(0) / spectra.tilt).T
    power[:, 0] += _HANN_POWER * (2 * half_length) ** 2 * np.sum(levels**2, axis=1)
    return power


class HeldOut(NamedTuple):
    """The power that some methods leave in the same held-out windows."""

    freqs: np.ndarray
    power: dict[str, np.ndarray]  # by method, (n_signal, n_bins)
    seconds: float

    def in_bands(self, method: str, edges: np.ndarray) -> np.ndarray:
        """Sum between edges in hertz; a band between two bins gets the next one."""
        starts = np.searchsorted(self.freqs, edges[:-1]).clip(max=len(self.freqs) - 1)
        return np.add.reduceat(self.power[method], starts, axis=1)

    def scores(self, bands: list[Band]) -> dict[str, np.ndarray]:
        """Return each method's change by band, as the mean of the channels' decibels.

        Summing their power instead would let one broken channel choose for all.
        """
        power = {name: self.in_bands(name, np.unique(bands)) for name in self.power}
        return {n: decibels(p, power[NOTHING]).mean(axis=0) for n, p in power.items()}


class CrossValidation:
    """Fits of the methods with fixed weights, each without one fold of the data.

    One pass for each of FDAF's windows gives the folds' cross-spectra. The fits come
    from their sums, and the scores from those of the longest window.
    """

    def __init__(
        self, tracks: Tracks, candidates: dict[str, Candidate], head: Head
    ) -> None:
        windows = {c.window for c in candidates.values() if c.window}
        self._window, self._head = candidates[FDAF].window, head
        self._tracks = tracks = tracks.within(_excerpt(tracks.spans, max(windows)))
        n_samples = spans.total(tracks.spans)
        is_short = n_samples < 2 * _MOST_FOLDS * self._window
        n_folds, n_blocks = (_MOST_FOLDS,) * 2 if is_short else (_N_FOLDS, _N_BLOCKS)
        self._starts = _evenly_spaced(tracks.spans, n_blocks)
        folds = {
            length: cross_spectra_by_fold(tracks, length, self._starts, n_folds)
            for length in windows
        }
        self._fdaf: list[Filters | None] = [None] * n_folds
        left: list[dict[str, np.ndarray]] = [{}] * n_folds

        def hold_out(fold: int) -> None:
            spectra, fits = folds[max(windows)][fold], {}
            for name, candidate in candidates.items():
                if candidate.window:
                    fits[name] = self._fit_fdaf(folds[candidate.window], fold)
                elif spectra is not None:
                    fits[name] = candidate.fit(self._beside(spectra.centres), head)
            self._fdaf[fold] = fits[FDAF]
            if spectra is not None:
                left[fold] = _residuals(spectra, fits)

        for_each(hold_out, range(n_folds))
        self.held_out = _pooled(left, tracks.sfreq, n_samples)

    def _fit_fdaf(self, folds: list[CrossSpectra | None], fold: int) -> Filters | None:
        others = [
            part for part in folds if part is not None and part is not folds[fold]
        ]
        if sum(part.n_windows for part in others) < FEWEST_WINDOWS:
            return None
        spectra, sfreq = CrossSpectra.pooled(others), self._tracks.sfreq
        return spectral_weights(spectra, "significant", sfreq, self._head).filters

    def _beside(self, centres: np.ndarray) -> Tracks:
        """Leave out the middle halves of windows, which hold 92 % of their power."""
        reach = self._window // 4
        holes = [(centre - reach, centre + reach) for centre in centres.tolist()]
        return self._tracks.within(spans.without(self._tracks.spans, holes))

    def probe(
        self, sliding: dict[str, Candidate], count: int, with_stale: bool = False
    ) -> HeldOut:
        """Score sliding methods on so many single windows, each fitted around it.

        `with_stale` adds `STALE`: FDAF as fitted on the other half of the recording.
        """
        starts, left = _evenly_spaced(self._tracks.spans, 2), []
        if with_stale:
            halves = cross_spectra_by_fold(self._tracks, self._window, starts, 2)
            stale = [self._fit_fdaf(halves, half) for half in (0, 1)]
        places = spans.spread(self._tracks.spans, self._window + 1, count + 2)
        for place in places[1:-1] or places:
            spectra = cross_spectra(self._tracks.within([place]), self._window)
            assert spectra is not None
            centre, beside = int(spectra.centres[0]), self._beside(spectra.centres)
            index = int(np.searchsorted(self._starts, centre, "right")) - 1
            first, last = beside.segments[spans.containing(beside.segments, centre)]
            fits = {FDAF: self._fdaf[index % len(self._fdaf)]}
            if with_stale:
                fits[STALE] = stale[int(centre >= starts[1])]
            for name, candidate in sliding.items():
                # Longer by the hole, so that a fit has as much data as it has in use.
                reach = (candidate.block + self._window // 2) // 2
                block = max(centre - reach, first), min(centre + reach, last)
                around = beside.within(spans.clipped(beside.spans, *block))
                fits[name] = candidate.fit(around, self._head) or fits[FDAF]
            left.append(_residuals(spectra, fits))
        return _pooled(left, self._tracks.sfreq, len(left) * self._window // 2)


def _residuals(
    spectra: CrossSpectra, fits: dict[str, Filters | None]
) -> dict[str, np.ndarray]:
    length = 2 * (len(spectra.power) - 1)
    return {
        name: residual_power(spectra, filters.on_bins(length) if filters else None)
        for name, filters in ({NOTHING: None} | fits).items()
    }


def _pooled(parts: list[dict[str, np.ndarray]], sfreq: float, count: int) -> HeldOut:
    parts = [part for part in parts if part]
    power = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
    freqs = np.linspace(0, sfreq / 2, power[NOTHING].shape[1])
    return HeldOut(freqs, power, count / sfreq)


def _excerpt(within: list[Span], window: int) -> list[Span]:
    """Limit a long recording to pieces from all over it, to bound the work."""
    most = _MOST_WINDOWS * window
    if spans.total(within) <= 2 * most:
        return within
    pieces = list(spans.chunked(within, most // _N_BLOCKS + 1))
    count = round(len(pieces) * most / spans.total(within))
    chosen = np.unique(np.linspace(0, len(pieces) - 1, count).round().astype(int))
    return [pieces[index] for index in chosen]


def _evenly_spaced(within: list[Span], count: int) -> np.ndarray:
    """Return the first samples of so many equal shares of the spans."""
    starts, stops = np.transpose(within)
    ends = np.cumsum(stops - starts)
    counts = np.arange(count) * ends[-1] // count
    indices = np.searchsorted(ends, counts, "right")
    return stops[indices] - (ends[indices] - counts)
