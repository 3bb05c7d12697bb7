"""Telling blinks and saccades from EEG in one waveform, by shape and not by unit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from ..core.spans import Span, runs
from .octaves import band_passed

# How far an event must stand out, in SDs of the background.
_LEAST_HEIGHT = 4.0
# At half height, in seconds. Heartbeats and spikes are narrower, slow waves wider.
_BLINK_WIDTHS = (0.06, 0.33)
_NONE = np.empty(0)


def spread_of(values: np.ndarray) -> np.ndarray:
    """Return the SD of the background among outliers, along the last axis."""
    return np.quantile(np.abs(values), 0.4, axis=-1) / 0.5244


def ramp(values: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """Rise from 0 at `low` to 1 at `high`."""
    return np.clip((values - low) / (high - low), 0, 1)


def running_median(wave: np.ndarray, sfreq: float, seconds: float) -> np.ndarray:
    """Return the median of the stretch around each sample."""
    width = min(round(seconds * sfreq), len(wave)) // 2 * 2 + 1
    return ndimage.median_filter(wave, width, mode="reflect")


def pulses(wave: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the height of a waveform over its level in the second around."""
    smooth = band_passed(wave, sfreq, 0, 10)
    level = running_median(smooth, sfreq, 1.2)
    return smooth - ndimage.gaussian_filter1d(level, 0.1 * sfreq)


def steps(wave: np.ndarray, sfreq: float) -> np.ndarray:
    """Return by how much the next 0.1 s of a waveform lie above the last 0.1 s."""
    half = np.ones(round(0.1 * sfreq))
    return ndimage.correlate1d(wave, np.r_[-half, 0, half] / len(half))


def contrast(kind: str, wave: np.ndarray, sfreq: float) -> np.ndarray:
    """Return what stands out at an event of this kind."""
    if kind == "blink":
        return pulses(wave, sfreq)
    change = steps(wave, sfreq)
    return change - running_median(change, sfreq, 1.0)  # a slope is no step


def _peaks(height: np.ndarray, least: float, sfreq: float) -> np.ndarray:
    return signal.find_peaks(height, least, distance=0.25 * sfreq)[0]


def _around(
    waves: Sequence[np.ndarray], peaks: Sequence[np.ndarray], half: int
) -> np.ndarray:
    """Cut out the samples around each peak, one row for each."""
    offsets = np.arange(-half, half + 1)
    return np.vstack(
        [
            wave.take(at[:, None] + offsets, mode="clip")
            for wave, at in zip(waves, peaks, strict=True)
        ]
    )


def blink_sizes(waves: Sequence[np.ndarray], sfreq: float) -> np.ndarray:
    """Return the signed height of each blink; none unless blinks prevail."""
    # The sharp lobe tells the sign: a high-pass filter adds a larger, blunt one.
    sharp = np.hstack([band_passed(wave, sfreq, 2, 8) for wave in waves])
    lopsided = np.sum(sharp**2 * sharp)
    if abs(lopsided) <= 0.15 * np.sum(sharp**2 * np.abs(sharp)):  # steps and rhythms
        is_huge = np.quantile(np.abs(sharp), 0.995) > 12 * spread_of(sharp)
        if not is_huge or saccade_sizes(waves, sfreq).size:
            return _NONE
    sign = 1 if lopsided > 0 else -1
    heights = [sign * pulses(wave, sfreq) for wave in waves]
    pooled = np.hstack(heights)
    if not (spread := spread_of(pooled)) > 0:
        return _NONE
    least = max(_LEAST_HEIGHT * spread, 0.3 * np.quantile(pooled, 0.998))
    half = round(0.5 * sfreq)
    ups = _around(heights, [_peaks(h, least, sfreq) for h in heights], half)
    downs = _around(heights, [_peaks(-h, least, sfreq) for h in heights], half)
    downs = downs[downs.max(axis=1) < -0.7 * downs[:, half]]  # not a blink's rebound

    def evidence(sizes: np.ndarray) -> float:
        return np.sum(np.minimum(sizes / spread - _LEAST_HEIGHT, 8))

    by_chance = 3.5 + len(pooled) / sfreq / 25
    if evidence(ups[:, half]) - evidence(-downs[:, half]) < by_chance:
        return _NONE
    shape = np.median(ups / ups[:, [half]], axis=0)
    width = np.sum(shape > 0.5) / sfreq
    oscillates = max(shape[:half].min(), shape[half:].min()) < -0.45
    if oscillates or not _BLINK_WIDTHS[0] <= width <= _BLINK_WIDTHS[1]:
        return _NONE
    return sign * ups[:, half]


def saccade_sizes(waves: Sequence[np.ndarray], sfreq: float) -> np.ndarray:
    """Return the size of each sudden step; none unless the level then stays."""
    jumps = [contrast("saccade", wave, sfreq) for wave in waves]
    pooled = np.hstack(jumps)
    if not (spread := spread_of(pooled)) > 0:
        return _NONE
    peaks = [_peaks(np.abs(jump), _LEAST_HEIGHT * spread, sfreq) for jump in jumps]
    half = round(0.25 * sfreq)
    shapes = _around(jumps, peaks, half)
    sizes = np.abs(shapes[:, half])
    evidence = np.sum(np.minimum(sizes / spread - _LEAST_HEIGHT, 4))
    if len(sizes) < 3 or evidence < 3 + len(pooled) / sfreq / 15:
        return _NONE
    shapes = shapes / shapes[:, [half]]
    returns = np.median(shapes.min(axis=1)) < -0.45
    is_sudden = np.median(np.sum(shapes > 0.5, axis=1)) / sfreq < 0.16
    return sizes if is_sudden and not returns else _NONE


def sketch(
    kind: str, wave: np.ndarray, sfreq: float, spread: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the clear events of a waveform, and nothing between them.

    Returns
    -------
    outline : ndarray
        The peaks of blinks on a zero line, or the steps of saccades.
    presence : ndarray
        1 during a clear event and 0 away from any.
    """
    height = contrast(kind, wave, sfreq)
    if kind == "blink":
        presence = ndimage.maximum_filter1d(
            ramp(height / spread, 3, 5), round(0.2 * sfreq) | 1
        )
        presence = ndimage.gaussian_filter1d(presence, 0.03 * sfreq)
        return np.maximum(height, 0) * presence, presence
    presence = ramp(np.abs(height) / spread, 2.5, 4)
    presence = ndimage.gaussian_filter1d(presence, 0.02 * sfreq)
    smooth = band_passed(wave, sfreq, 0, 15)
    return np.cumsum(presence * np.diff(smooth, prepend=smooth[0])), presence


def event_spans(presence: np.ndarray) -> list[Span]:
    """Return the stretches around the times at which an event is all but certain."""
    return [(a, b) for a, b in runs(presence > 0.3) if presence[a:b].max() > 0.75]
