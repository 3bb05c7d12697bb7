"""Telling blinks and saccades from EEG in one waveform, by shape and not by unit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ...core.spans import Span, runs
from .octaves import band_passed

# All waveforms here have about this sampling rate, in hertz.
RATE = 60.0
# How far an event must stand out, in SDs of the background.
_LEAST_HEIGHT = 4.0
# Between so many SDs, an event enters the outline.
_OUTLINED_BLINKS, _OUTLINED_STEPS = (3.5, 5.5), (2.5, 4.0)
# At half height, in seconds. Heartbeats and spikes are narrower, slow waves wider.
BLINK_WIDTHS = (0.06, 0.38)
# Where eye activity stands out best from drift and from alpha, in hertz.
BAND = (1.0, 7.0)
WIDE_BAND = (0.5, 7.0)  # with the slow waves of sleep
# The periods of a rhythmic run in seconds: from fast spike-and-wave, past the least
# at which ordinary blinks follow each other, to frontal delta.
_PERIODS = (0.17, 0.38, 0.75)
_RUN = 2.4  # seconds in which a rhythm is sought
# Two like waves give an autocorrelation of 1/2, and three evenly spaced ones 2/3.
_RHYTHMIC = 0.58
# Troughs over peaks, from the level around. The lids only close and open again.
_TWO_SIDED = 0.4
# The SDs beyond _LEAST_HEIGHT that EEG's peaks add up to by chance: at once, and per
# second. Set on simulated and recorded EEG in which the eyes rest.
_CHANCE_BLINKS, _CHANCE_STEPS = (3.5, 1 / 25), (3.0, 1 / 15)
_ONE_SIDED = 0.4  # then 0.7 of the pulses' cubed heights are on one side
# A lobe of the other sign and of this size, beside a peak, makes an oscillation.
_REBOUND = 0.45
# Within so many seconds of its peak, a blink falls at least this share as fast as it
# rose. A step that a high-pass filter lets decay falls more slowly.
_RETURN, _LEAST_RETURN = 0.3, 0.3
_LONGEST_STEP = 0.16  # seconds; a saccade takes under 0.1
# A step stays if the levels before and after it differ by this share of its swing.
_LASTING = 0.4
# A blink's deepest trough over its peak: after it, where a high-pass filter adds one,
# and before it, where a K-complex has its main wave.
_TROUGHS = (1.4, 0.65)
# A sharp wave lasts 70 to 200 ms, so it falls and returns within so many seconds, by so
# many SDs of this band. Of the largest swing within so many seconds it makes up this
# share; a recorded blink's undershoot is blunter.
_SHARP_WIDTH, _SHARP_SDS, _SHARP_BAND = 0.12, 5.0, (4.0, 16.0)
_SHARP_REACH, _SHARP_SHARE = 0.3, 0.45
# The lids and eyes start abruptly, and show in this band, in hertz, as slow waves do
# not. A jerk's size there, smoothed over so many seconds, is this many times the lower
# quartile of the seconds that a state lasts. It vouches for so many seconds around it.
_JERK_BAND, _JERK_SMOOTHING, _JERK_SIZE = (2.0, 8.0), 0.06, 4.0
_STATE, _JERK_REACH = 10.0, 1.0
_JERK_SKEW = 0.5  # that of dense blinks is more, and that of slow waves near 0
_REACH = 0.8  # seconds from a K-complex's main wave to the end of its second one
_NONE = np.empty(0, int)


class Peaks(NamedTuple):
    """The samples at which a waveform has events, and their signed sizes."""

    at: np.ndarray
    sizes: np.ndarray


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Return the nearest value to a quantile of the last axis; NumPy's is slower."""
    rank = round(share * (values.shape[-1] - 1))
    return np.partition(values, rank)[..., rank]


def spread_of(values: np.ndarray) -> np.ndarray:
    """Return the SD of the background among outliers, along the last axis."""
    return quantile(np.abs(values), 0.4) / 0.5244


def ramp(values: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """Rise from 0 at `low` to 1 at `high`."""
    return np.clip((values - low) / (high - low), 0, 1)


def running_median(wave: np.ndarray, seconds: float) -> np.ndarray:
    """Return the median of the stretch around each sample."""
    width = min(round(seconds * RATE), len(wave)) // 2 * 2 + 1
    return ndimage.median_filter(wave, width, mode="reflect")


def pulses(wave: np.ndarray) -> np.ndarray:
    """Return the height of a waveform over its level in the second around."""
    smooth = band_passed(wave, RATE, 0, 10)
    level = running_median(smooth, 1.2)
    return smooth - ndimage.gaussian_filter1d(level, 0.1 * RATE)


def steps(wave: np.ndarray) -> np.ndarray:
    """Return by how much the next 0.1 s of a waveform lie above the last 0.1 s."""
    half = np.ones(round(0.1 * RATE))
    return ndimage.correlate1d(wave, np.r_[-half, 0, half] / len(half))


def contrast(kind: str, wave: np.ndarray) -> np.ndarray:
    """Return what stands out at an event of this kind."""
    if kind == "blink":
        return pulses(wave)
    change = steps(wave)
    return change - running_median(change, 1.0)  # a slope is no step


def peaks_over(height: np.ndarray, least: float) -> np.ndarray:
    """Return the samples of the peaks that reach a height."""
    return signal.find_peaks(height, least, distance=0.25 * RATE)[0]


def around(wave: np.ndarray, at: np.ndarray, seconds: float) -> np.ndarray:
    """Cut out so many seconds to either side of samples, (..., n_samples, n_times)."""
    half = round(seconds * RATE)
    return wave.take(at[:, None] + np.arange(-half, half + 1), axis=-1, mode="clip")


def spans_around(at: np.ndarray, before: float, after: float) -> list[Span]:
    """Return the spans from so many seconds before samples to so many after them."""
    early, late = round(before * RATE), round(after * RATE)
    return [(max(peak - early, 0), peak + late) for peak in at.tolist()]


def background(kind: str, waves: Sequence[np.ndarray], contrasts: np.ndarray) -> float:
    """Return the SD of the EEG in the pooled `contrast` of some waveforms."""
    spread = float(spread_of(contrasts))
    if kind == "blink" and _is_crowded(contrasts):
        # Blinks may leave no gaps to measure in, but they spare the fast activity.
        fast = np.hstack([band_passed(wave, RATE, 7, 30) for wave in waves])
        spread = min(spread, max(2 * float(spread_of(fast)), spread / 4))
    return spread


def _is_crowded(heights: np.ndarray) -> bool:
    """Tell whether upward peaks fill much of the time."""
    centred = heights - heights.mean()
    skew = centred**2 @ centred / len(centred) / (centred.std() ** 3 + 1e-300)
    if skew < max(0.45, 2.5 * np.sqrt(RATE / len(heights))):
        return False
    return bool(np.mean(heights > 0.5 * quantile(heights, 0.99)) > 0.1)


def _lopsided(values: np.ndarray) -> float:
    """Return -1 to 1 as the large values are all negative to all positive."""
    squares = values**2
    return float(squares @ values / (squares @ np.abs(values) + 1e-300))


def is_one_sided(waves: Sequence[np.ndarray]) -> bool:
    """Tell whether the large pulses of some waveforms mostly point one way."""
    return abs(_lopsided(np.hstack([pulses(wave) for wave in waves]))) > _ONE_SIDED


def find_blinks(waves: Sequence[np.ndarray], kept: np.ndarray) -> Peaks:
    """Find one-sided pulses among the `kept` samples; none unless they prevail."""
    none = Peaks(_NONE, _NONE)
    heights = np.hstack([pulses(wave) for wave in waves])[kept]
    # The sharp lobe tells the sign best: a high-pass filter adds a larger, blunt one.
    sharp = np.hstack([band_passed(wave, RATE, 2, 8) for wave in waves])[kept]
    side = _lopsided(sharp)
    if abs(side) < 0.15:  # as in steps and rhythms, but also in slow blinks
        if abs(_lopsided(heights)) > _ONE_SIDED:
            side = _lopsided(heights)
        elif quantile(np.abs(sharp), 0.995) <= 12 * spread_of(sharp):
            return none
        if find_saccades(waves, kept).at.size:
            return none
    sign = 1 if side > 0 else -1
    heights *= sign
    if not (spread := background("blink", waves, heights)) > 0:
        return none
    least = max(_LEAST_HEIGHT * spread, 0.3 * quantile(heights, 0.998))
    ups, downs = peaks_over(heights, least), peaks_over(-heights, least)
    is_rebound = around(heights, downs, 0.5).max(axis=1) > -0.7 * heights[downs]

    def evidence(sizes: np.ndarray) -> float:
        return np.sum(np.minimum(sizes / spread - _LEAST_HEIGHT, 8))

    excess = evidence(heights[ups]) - evidence(-heights[downs[~is_rebound]])
    if excess < _by_chance(_CHANCE_BLINKS, heights):
        return none
    shape = np.median(around(heights, ups, 0.5) / heights[ups, None], axis=0)
    width = np.sum(shape > 0.5) / RATE
    oscillates = max(half.min() for half in np.array_split(shape, 2)) < -_REBOUND
    if oscillates or not BLINK_WIDTHS[0] <= width <= BLINK_WIDTHS[1]:
        return none
    return Peaks(kept[ups], sign * heights[ups])


def find_saccades(waves: Sequence[np.ndarray], kept: np.ndarray) -> Peaks:
    """Find sudden steps among the `kept` samples; none unless the level then stays."""
    none = Peaks(_NONE, _NONE)
    jumps = np.hstack([contrast("saccade", wave) for wave in waves])[kept]
    if not (spread := spread_of(jumps)) > 0:
        return none
    at = peaks_over(np.abs(jumps), _LEAST_HEIGHT * spread)
    sizes = np.abs(jumps[at])
    evidence = np.sum(np.minimum(sizes / spread - _LEAST_HEIGHT, 4))
    if len(at) < 3 or evidence < _by_chance(_CHANCE_STEPS, jumps):
        return none
    shapes = around(jumps, at, 0.25) / jumps[at, None]
    returns = np.median(shapes.min(axis=1)) < -_REBOUND
    is_sudden = np.median(np.sum(shapes > 0.5, axis=1)) / RATE < _LONGEST_STEP
    return Peaks(kept[at], sizes) if is_sudden and not returns else none


def returns_at_once(wave: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tell for some samples whether they lie in a pulse, and not in a step."""
    jumps = around(contrast("saccade", wave), at, _RETURN)
    smaller, larger = np.sort([jumps.max(axis=1), -jumps.min(axis=1)], axis=0)
    return smaller > _LEAST_RETURN * larger


def sharp_troughs(wave: np.ndarray, least: float) -> np.ndarray:
    """Return the samples of narrow pulses that point the other way than blinks do."""
    smooth, heights = band_passed(wave, RATE, 0, _SHARP_BAND[1]), pulses(wave)
    depths = ndimage.black_tophat(smooth, round(_SHARP_WIDTH * RATE) | 1)
    spread = spread_of(band_passed(wave, RATE, *_SHARP_BAND))
    at = peaks_over(np.minimum(depths, -heights), max(_SHARP_SDS * spread, least))
    near = around(heights, at, _SHARP_REACH)
    # The gap between two quick blinks is as narrow, but has a peak on each side.
    peaks = np.minimum(*(half.max(axis=1) for half in np.array_split(near, 2, axis=1)))
    is_lone = peaks < -0.7 * heights[at]
    return at[is_lone & (depths[at] > _SHARP_SHARE * np.abs(near).max(axis=1))]


def _by_chance(chance: tuple[float, float], wave: np.ndarray) -> float:
    return chance[0] + chance[1] * len(wave) / RATE


def in_rhythm(wave: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tell for some samples of a waveform whether they lie in a rhythmic run."""
    fastest, blinking, slowest = (round(period * RATE) for period in _PERIODS)
    parts = around(np.pad(band_passed(wave, RATE, *BAND), 1), at + 1, _RUN / 2)
    size = fft.next_fast_len(parts.shape[1] + slowest, real=True)
    sums = fft.irfft(np.abs(fft.rfft(parts, size)) ** 2, size)
    repeats = sums[:, :slowest] > _RHYTHMIC * sums[:, :1]
    is_rhythmic = repeats[:, fastest:blinking].any(axis=1)
    # Blinks too may follow each other evenly, but they do not swing both ways.
    slow = np.flatnonzero(repeats[:, blinking:].any(axis=1))
    is_rhythmic[slow] |= swings_both_ways(wave, at[slow])
    # The first and last wave of a run have it on one side only.
    runs_at = np.r_[-np.inf, at[is_rhythmic], np.inf]
    return runs_at[np.searchsorted(runs_at, at - blinking)] <= at + blinking


def swings_both_ways(wave: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tell around some samples whether a wave goes both above and below its level."""
    levels = quantile(around(wave, at, 2 * _RUN), 0.5)[:, None]
    parts = around(wave, at, _RUN / 2) - levels
    swings = np.abs([quantile(parts, 0.1), quantile(parts, 0.9)])
    return swings.min(axis=0) > _TWO_SIDED * swings.max(axis=0)


def oscillates(wave: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tell for some samples whether they lie in lasting waves, as those of deep sleep.

    The eyes move in jerks, which stand out or, if they are dense, are lopsided.
    """
    sharp, width = band_passed(wave, RATE, *_JERK_BAND), round(_STATE * RATE)
    sizes = np.sqrt(ndimage.gaussian_filter1d(sharp**2, _JERK_SMOOTHING * RATE))
    calm = ndimage.percentile_filter(sizes, 25, width)[at]
    has_jerks = around(sizes, at, _JERK_REACH).max(axis=1) > _JERK_SIZE * calm
    squares, cubes = ndimage.uniform_filter1d([sharp**2, sharp**3], width)[:, at]
    has_jerks |= cubes > _JERK_SKEW * np.abs(squares) ** 1.5
    return ~has_jerks & swings_both_ways(wave, at)


def typical_sizes(kind: str, wave: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the size of a blink or a lasting step at some samples, or else 0."""
    parts = around(wave, at, 0.6)
    side = parts.shape[1] // 4
    before, after = parts[:, :side].mean(axis=1), parts[:, -side:].mean(axis=1)
    middle = parts[:, side:-side] - (before + after)[:, None] / 2
    if kind != "blink":
        steps = np.abs(after - before)
        # After a high-pass filter a step decays, but more slowly than a pulse.
        jumps = np.abs(around(contrast(kind, wave), at, _RETURN)).max(axis=1)
        return np.maximum(
            steps * (steps > _LASTING * np.ptp(middle, axis=1)),
            jumps * ~returns_at_once(wave, at),
        )
    peaks, troughs = middle.max(axis=1), -middle.min(axis=1)
    is_first = middle.argmax(axis=1) < middle.argmin(axis=1)
    return peaks * (troughs < np.where(is_first, *_TROUGHS) * peaks)


def territories(activity: np.ndarray, at: np.ndarray) -> list[Span]:
    """Give each peak the samples up to the next troughs, within a wave's reach."""
    reach = round(_REACH * RATE)
    troughs = [a + int(activity[a:b].argmin()) for a, b in pairwise(at.tolist())]
    edges = [0, *troughs, len(activity)]
    return [
        (max(edges[index], peak - reach), min(edges[index + 1], peak + reach))
        for index, peak in enumerate(at.tolist())
    ]


def sketch(
    kind: str, wave: np.ndarray, spread: float, *, has_steps: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the clear events of a waveform, and nothing between them.

    Returns
    -------
    outline : ndarray
        The peaks of blinks on a zero line, or the steps of saccades.
    presence : ndarray
        1 during a clear event and 0 away from any.
    """
    if kind == "gaze":  # it has no events
        return 0 * wave, 0 * wave
    height = contrast(kind, wave)
    if kind == "blink":
        if has_steps:  # after a high-pass filter these too rise above their level
            at = peaks_over(height, _OUTLINED_BLINKS[0] * spread)
            is_step = ~returns_at_once(wave, at)
            for start, stop in compress(territories(height, at), is_step):
                height[start:stop] = 0
        presence = ndimage.maximum_filter1d(
            ramp(height / spread, *_OUTLINED_BLINKS), round(0.2 * RATE) | 1
        )
        presence = ndimage.gaussian_filter1d(presence, 0.03 * RATE)
        return np.maximum(height, 0) * presence, presence
    presence = ramp(np.abs(height) / spread, *_OUTLINED_STEPS)
    presence = ndimage.gaussian_filter1d(presence, 0.02 * RATE)
    smooth = band_passed(wave, RATE, 0, 15)
    return np.cumsum(presence * np.diff(smooth, prepend=smooth[0])), presence


def event_spans(presence: np.ndarray) -> list[Span]:
    """Return the stretches around the times at which an event is all but certain."""
    return [(a, b) for a, b in runs(presence > 0.3) if presence[a:b].max() > 0.75]
