"""Cross-spectra of signal and references, from overlapping Hann windows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import scipy.fft

from ...core import spans
from ...core.spans import Span
from ...core.spectra import hann
from ...core.threads import for_row_groups
from ..filtering.tracks import Tracks, require_finite

SHORTEST_WINDOW = 8
AMPLE_WINDOWS = 55  # from here on, a weight's error adds under 0.1 dB of noise
_LONGEST_WINDOW = 2.0  # seconds; AutoDenoiser tries longer ones where they gain
_MOST_WEIGHT_VALUES = 2e4  # window x references; bounds the memory per channel
_OVERLAP_EFFICIENCY = 0.95  # of Hann windows that overlap by half


@dataclass(frozen=True)
class CrossSpectra:
    """Sums over windows, and each window's mean, which carries the drift.

    The spectra are of the first differences. That leaves the ratio of signal to
    references as it is, and keeps drift from leaking up the spectrum.
    """

    references: np.ndarray  # S, (n_bins, n_refs, n_refs)
    cross: np.ndarray  # u, of the signal with them, (n_bins, n_signal, n_refs)
    power: np.ndarray  # of the signal, (n_bins, n_signal)
    squared_power: np.ndarray  # tells how steady the references are, (n_bins, n_refs)
    n_windows: float  # the equivalent number of independent ones
    signal_levels: np.ndarray  # (n_signal, n), centred in each segment
    ref_levels: np.ndarray  # the same, and then the slopes per sample, (2 * n_refs, n)
    centres: np.ndarray  # the middle sample of each window, (n,)

    @classmethod
    def pooled(cls, parts: Sequence[CrossSpectra]) -> CrossSpectra:
        """Join the sums over different windows."""
        centres = np.concatenate([part.centres for part in parts])
        order = np.argsort(centres)
        sums = ("references", "cross", "power", "squared_power", "n_windows")
        return cls(
            **{name: reduce(add, (getattr(p, name) for p in parts)) for name in sums},
            signal_levels=np.hstack([part.signal_levels for part in parts])[:, order],
            ref_levels=np.hstack([part.ref_levels for part in parts])[:, order],
            centres=centres[order],
        )

    @property
    def ref_power(self) -> np.ndarray:
        """The references' own spectra, (n_bins, n_refs)."""
        return np.einsum("frr->fr", self.references).real

    @property
    def tilt(self) -> np.ndarray:
        """The power gain of differencing, (n_bins, 1), as a window sees it."""
        n_bins = len(self.power)
        angles = np.pi * np.hypot(np.arange(n_bins), 3**-0.5) / (n_bins - 1)
        return 4 * np.sin(angles[:, np.newaxis] / 2) ** 2


def fast_window(length: float) -> int:
    """Round a window's length to an even one that the FFT is quick with."""
    return 2 * scipy.fft.next_fast_len(max(int(length), SHORTEST_WINDOW) // 2, True)


def automatic_window(tracks: Tracks, n_samples: int) -> int:
    """Return a window length that suits a fit to so many samples.

    Resolution and the number of windows share the data equally: 16 s gives the
    1 s of Kim et al.
    """
    return fast_window(
        min(
            np.sqrt(n_samples * tracks.sfreq) / 4,
            _LONGEST_WINDOW * tracks.sfreq,
            _MOST_WEIGHT_VALUES / tracks.n_refs,
            n_samples / 4,
            spans.typical_span(tracks.spans) / 2,
        )
    )


def _batches(
    span: Span, length: int, widest_hop: int, chunk_size: int
) -> Iterator[tuple[Span, int]]:
    """Cover a span with windows, and yield them in batches with their spacing."""
    slack = span[1] - span[0] - length - 1  # differencing takes one more sample
    if slack < 0:
        return
    n_hops = -(-slack // widest_hop)
    hop = slack // n_hops if n_hops else widest_hop
    for first, last in spans.chunked([(0, n_hops + 1)], max(chunk_size // hop, 4)):
        yield (span[0] + first * hop, span[0] + (last - 1) * hop + length + 1), hop


def _frames(
    block: np.ndarray, window: np.ndarray, hop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows' spectra (n_rows, n_windows, n_bins) and their means."""
    from ..filtering.kernels import tapered_steps

    steps, means = tapered_steps(block, window, hop)
    return scipy.fft.rfft(steps, overwrite_x=True), means


def cross_spectra(tracks: Tracks, length: int) -> CrossSpectra | None:
    """Sum over windows of an even length; None if no span holds one."""
    return cross_spectra_by_fold(tracks, length, np.zeros(1, int), 1)[0]


def cross_spectra_by_fold(
    tracks: Tracks, length: int, starts: np.ndarray, n_folds: int
) -> list[CrossSpectra | None]:
    """Sum over windows in one pass, but apart for each fold of a cross-validation.

    Blocks of time begin at `starts`, and are dealt to the folds in turn. A window
    belongs to the block that holds its centre. A fold without any gives None.
    """
    from ..filtering.kernels import add_products

    n_bins, n_signal, n_refs = length // 2 + 1, tracks.n_signal, tracks.n_refs
    window = hann(length)
    references = np.zeros((n_folds, n_bins, n_refs, n_refs), complex)
    squared_power = np.zeros((n_folds, n_refs, n_bins))
    cross = np.zeros((n_signal, n_folds, n_refs, n_bins), complex)
    power = np.zeros((n_signal, n_folds, n_bins))

    def folds_of(centres: np.ndarray) -> np.ndarray:
        return (np.searchsorted(starts, centres, "right") - 1) % n_folds

    def add_windows(start: int, stop: int, hop: int) -> tuple[np.ndarray, np.ndarray]:
        """Add to the sums, and return the windows' centres and levels."""
        spectra, means = _frames(tracks.references(start, stop), window, hop)
        centres = start + length // 2 + hop * np.arange(means.shape[1])
        folds = folds_of(centres)
        for fold in np.unique(folds):
            by_bin = spectra[:, folds == fold].transpose(2, 0, 1).copy()
            references[fold] += by_bin @ by_bin.conj().transpose(0, 2, 1)
            sizes = by_bin.real**2 + by_bin.imag**2
            squared_power[fold] += np.einsum("frw,frw->rf", sizes, sizes)
        block, conjugates = tracks.signal(start, stop), spectra.conj()
        signal_means = np.empty((n_signal, len(centres)))

        def add_signal(rows: slice) -> None:
            own, signal_means[rows] = _frames(block[rows], window, hop)
            add_products(own, conjugates, folds, cross[rows], power[rows])

        for_row_groups(add_signal, n_signal, len(centres) * length)
        require_finite(signal_means)
        slopes = spectra[..., 0].real / (length / 2)
        return centres, np.vstack([signal_means, means, slopes])

    is_long = spans.total(tracks.spans) > AMPLE_WINDOWS * length
    widest_hop = length * (3 if is_long else 2) // 4
    all_centres, all_levels = [], []
    for inside in tracks.by_segment():
        if batches := [
            add_windows(*batch, hop)
            for span in inside
            for batch, hop in _batches(span, length, widest_hop, 2 * tracks.chunk_size)
        ]:
            centres, levels = map(np.hstack, zip(*batches, strict=True))
            all_centres.append(centres)
            all_levels.append(levels - levels.mean(axis=1, keepdims=True))
    if not all_centres:
        return [None] * n_folds
    centres, levels = np.hstack(all_centres), np.hstack(all_levels)
    n_independent = sum(
        1 + _OVERLAP_EFFICIENCY * (stop - start - length - 1) / widest_hop
        for start, stop in tracks.spans
        if stop - start > length
    )
    return [
        CrossSpectra(
            references[fold],
            cross[:, fold].transpose(2, 0, 1),
            power[:, fold].T,
            squared_power[fold].T,
            n_independent * np.mean(is_own),
            levels[:n_signal, is_own],
            levels[n_signal:, is_own],
            centres[is_own],
        )
        if (is_own := folds_of(centres) == fold).any()
        else None
        for fold in range(n_folds)
    ]
