"""Passing the references through fixed filters."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ...core import spans
from ...core.spectra import hann
from ...core.threads import for_row_groups
from .estimate import Estimate
from .tracks import Tracks

# From timings on a helmet of 157 channels.
_MOST_DIRECT_TAPS = 64  # the FFT is faster for more
_SMALL_FILTER_BANK = 4e6  # taps in all, up to which longer frames are affordable
_MANY_FRAMES = 20  # from here on, longer frames repay their set-up
_MOST_RANK = 0.6  # of the number of channels, up to which factoring the weights pays
_ROUNDING = 1e-14  # of the largest eigenvalue


class Filters(NamedTuple):
    """Fitted weights (n_signal, n_refs, n): real taps, or complex ones for each bin.

    The references first pass `prefilter`, the taps of a zero-phase filter, if given.
    """

    weights: np.ndarray
    prefilter: np.ndarray | None = None

    def estimate(self, tracks: Tracks) -> Estimate:
        """Pass the references through them."""
        tracks, weights = tracks.filtered(self.prefilter), self.weights
        if not weights.any():
            return _directly(tracks, np.zeros((*weights.shape[:2], 1)))
        if np.iscomplexobj(weights):
            return _by_fft(tracks, *_factored(weights))
        if weights.shape[2] > _MOST_DIRECT_TAPS:
            return _by_fft(tracks, None, weights)
        return _directly(tracks, weights)

    def on_bins(self, length: int, as_weights: bool = False) -> np.ndarray:
        """Return their response at the bins of a window of so many samples.

        With `as_weights`, allow for the smoothing of `taps_of_bins`, so that the
        result stands for the same filters. Their own window must be the shorter.
        """
        if self.prefilter is not None:
            gains = Filters(np.array([[self.prefilter]])).on_bins(length)
            return gains * Filters(self.weights).on_bins(length, as_weights)
        if np.iscomplexobj(self.weights) and self.weights.shape[2] == length // 2 + 1:
            return self.weights
        taps = _as_taps(self.weights)
        lags = np.arange(taps.shape[2]) - taps.shape[2] // 2
        if as_weights:
            taps = taps / _lag_window(length)[lags + length - 1]
        period = np.zeros((*taps.shape[:2], length))
        for first in range(0, len(lags), length):
            part = slice(first, first + length)
            period[..., lags[part] % length] += taps[..., part]
        return scipy.fft.rfft(period, overwrite_x=True)

    def in_band(self, low: float, high: float) -> np.ndarray:
        """Average the response's real part over a band, in cycles per sample."""
        taps = _as_taps(self.weights)
        prefilter = np.ones(1) if self.prefilter is None else self.prefilter
        reach = taps.shape[2] // 2 + len(prefilter) // 2
        lags = np.arange(-reach, reach + 1)
        # The integral of cos(2 pi f lag) over the band.
        cosines = high * np.sinc(2 * high * lags) - low * np.sinc(2 * low * lags)
        return taps @ np.convolve(cosines, prefilter, "valid") / (high - low)

    def at_dc(self) -> np.ndarray:
        """Return the weights on constant references, (n_signal, n_refs)."""
        if np.iscomplexobj(self.weights):
            return self.weights[..., 0].real
        return self.weights.sum(axis=2)


def taps_of_bins(weights: np.ndarray) -> np.ndarray:
    """Turn weights per frequency bin, along the last axis, into filter taps.

    This is the time-invariant filter that weighting Hann-windowed spectra stands
    for. Unlike overlap-add, it cannot turn drift into a ripple at the frame rate.
    """
    period = scipy.fft.irfft(weights)
    taps = np.concatenate([period[..., 1:], period], axis=-1)
    taps *= _lag_window(period.shape[-1])
    return taps


def _as_taps(weights: np.ndarray) -> np.ndarray:
    """Return either kind of weights as taps, of which the middle one has no delay."""
    return taps_of_bins(weights) if np.iscomplexobj(weights) else weights


@lru_cache(maxsize=8)
def _lag_window(length: int) -> np.ndarray:
    """Return the Hann window's autocorrelation, from lag 1 - length to length - 1."""
    power = np.abs(scipy.fft.rfft(hann(length), 2 * length)) ** 2
    correlation = scipy.fft.irfft(power)[:length]
    return np.concatenate([correlation[:0:-1], correlation]) / correlation[0]


def lagged(references: np.ndarray, n_taps: int) -> np.ndarray:
    """View shifted copies, (n_refs, n_taps, n_times), the most advanced first."""
    windows = sliding_window_view(references, n_taps, axis=1)[..., ::-1]
    return windows.transpose(0, 2, 1)


def _directly(tracks: Tracks, taps: np.ndarray) -> Estimate:
    """Convolve by a matrix product with shifted copies of the references."""
    n_signal, n_refs, n_taps = taps.shape

    def courses(start: int, stop: int, as_recorded: bool) -> np.ndarray:
        return lagged(tracks.references(start, stop, n_taps // 2, as_recorded), n_taps)

    return Estimate(courses, taps.reshape(n_signal, n_refs * n_taps), tracks.chunk_size)


def _factored(weights: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Split complex weights into real field patterns and the weights of each.

    It is faster to filter the references once for each pattern than once for each
    channel, if the patterns are few. Otherwise they are None.
    """
    used = weights.any(axis=(0, 1))
    parts = weights.compress(used, axis=2).reshape(len(weights), -1).view(float)
    # Equal scales first, as channels and references can be far apart in size.
    scales = np.linalg.norm(parts, axis=1, keepdims=True) + np.finfo(float).tiny
    alike = parts / scales
    alike /= np.linalg.norm(alike, axis=0) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh(alike @ alike.T)
    vectors = vectors[:, values > _ROUNDING * values[-1]]
    if vectors.shape[1] > _MOST_RANK * len(weights):
        return None, weights
    few = np.zeros((vectors.shape[1], *weights.shape[1:]), complex)
    few[..., used] = (
        (vectors.T @ (parts / scales)).view(complex).reshape(*few.shape[:2], -1)
    )
    return scales * vectors, few


def _by_fft(
    tracks: Tracks, patterns: np.ndarray | None, weights: np.ndarray
) -> Estimate:
    """Convolve by overlap-save."""
    from .kernels import mix

    n_courses, n_taps = len(weights), _as_taps(weights[0, 0]).size
    longest = spans.longest(tracks.segments)
    # Longer frames waste less on their overlap, but take more memory and set-up.
    is_cheap = n_courses * tracks.n_refs * n_taps < _SMALL_FILTER_BANK
    wanted = n_taps * (2 if is_cheap and longest > _MANY_FRAMES * n_taps else 1)
    n_fft = scipy.fft.next_fast_len(n_taps + min(wanted, longest), real=True)
    step = n_fft - n_taps + 1
    response = np.empty((n_courses, tracks.n_refs, n_fft // 2 + 1), complex)

    def transform_taps(rows: slice) -> None:
        response[rows] = scipy.fft.rfft(_as_taps(weights[rows]), n_fft)

    for_row_groups(transform_taps, n_courses, tracks.n_refs * n_fft)

    def courses(start: int, stop: int, as_recorded: bool) -> np.ndarray:
        n_frames = -(-(stop - start) // step)
        wide = np.zeros((tracks.n_refs, n_frames * step + n_taps - 1))
        known = tracks.references(start, stop, n_taps // 2, as_recorded)
        wide[:, : known.shape[1]] = known
        spectra = scipy.fft.rfft(sliding_window_view(wide, n_fft, axis=1)[:, ::step])
        frames = np.empty((n_courses, n_frames, step))

        def convolve(rows: slice) -> None:
            mixed = mix(response[rows], spectra)
            frames[rows] = scipy.fft.irfft(mixed, n_fft, overwrite_x=True)[..., -step:]

        for_row_groups(convolve, n_courses, n_frames * step)
        return frames.reshape(n_courses, -1)[:, : stop - start]

    # Longer chunks are a little faster, and cost little memory beside loaded data.
    is_loaded = tracks.recording.data is not None
    n_frames = (1 + is_loaded) * tracks.chunk_size // step
    return Estimate(courses, patterns, step * max(n_frames, 1))
