"""Hiding the waves that failed from the filter, but for clear blinks within them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal

from ...core import spans
from ...core.gaps import bridged
from ...core.spans import Span
from . import octaves, waveforms
from .octaves import Cosines
from .sources import (
    LOADING,
    EyeSources,
    in_band,
    regularised,
    unit_gain_filters,
    waves_of,
)
from .waveforms import RATE

# The constants were set on modelled brain waves, added to recorded EEG with its blinks.
# In seconds: so much of a brain wave is separated at once, with so much on each side.
_PART, _MARGIN = 3.0, 1.5
_TAPERED = 0.25  # of such a window
# In hertz. The local filter is fitted above a blink's tail, and applied above drift.
_FITTED, _APPLIED = (1.2, 15.0), (0.1, RATE / 2)
_SMOOTHING = 0.08  # s; the SD over which a sample's weight follows the source's power
# A clear blink has a height between these shares of the usual one, and stands so many
# SDs above what else is left. From the third share, a pulse is kept out of the fit.
_CLEAR, _CLEAR_SDS, _SUSPECT = (0.55, 2.0), 3.0, 0.33
# Seconds: a blink's pulse lasts so long before and after its peak, and then its tail.
_RISE, _FALL, _TAIL = 0.2, 0.35, 0.9
_LEAST_FREE = 0.4  # of a window; with less between the pulses, they are a rhythm
# In this band, in hertz, a blink stays under this share of its height, with what leaks
# of a spike-and-wave burst around it.
_SPIKE_BAND, _SPIKY = (8.0, 30.0), 0.4


def screened(data: Cosines, sources: EyeSources, failed: list[Span]) -> Cosines:
    """Put a straight line in each failed wave's place, so that a gaze stays held."""
    if not failed:
        return data
    waves = waves_of(sources.detectors, data)
    n_times, n_values = waves.shape[1], data.values.shape[1]
    is_failed = _mask(failed, n_times)
    is_hidden, is_blink = np.tile(is_failed, (len(waves), 1)), np.zeros(n_times, bool)
    if len(sources.controls) and sources.kinds[0] == "blink":
        waves[0], at = _blinks_within(failed, data, sources)
        is_blink = _near(at, _RISE, _TAIL, n_times)
        is_hidden[0] &= ~is_blink
    waves = bridged(np.where(is_hidden, np.nan, waves))

    is_gap = octaves.picked(is_failed | is_blink, n_values)
    rest = Cosines.of(
        bridged(np.where(is_gap, np.nan, data.sampled(n_values))), data.seconds
    )
    change = Cosines.of(waves - waves_of(sources.detectors, rest), data.seconds)
    patterns = sources.patterns[:, : len(waves)]
    return Cosines(rest.values + patterns @ change.first(n_values).values, data.seconds)


def _blinks_within(
    failed: list[Span], data: Cosines, sources: EyeSources
) -> tuple[np.ndarray, np.ndarray]:
    """Return the blink source less these waves' leak, and the blinks that meet them."""
    source = waves_of(sources.detectors[0], data)
    n_times, found = len(source), [np.empty(0, int)]
    is_failed = _mask(failed, n_times)
    pulses = waveforms.peaks_over(
        waveforms.pulses(source), _CLEAR[0] * sources.heights[0]
    )

    def meets(at: np.ndarray, start: int, stop: int) -> np.ndarray:
        return (at + _TAIL * RATE > start) & (at - _RISE * RATE < stop)

    parts = spans.chunked(failed, round(_PART * RATE))
    if not (crossed := [part for part in parts if meets(pulses, *part).any()]):
        return source, found[0]
    fitted, applied = in_band([data], _FITTED), in_band([data], _APPLIED)
    leaks, weights = np.zeros((2, n_times))
    for start, stop in crossed:
        first = max(start - round(_MARGIN * RATE), 0)
        window = slice(first, stop + round(_MARGIN * RATE))
        band, wide = fitted[:, window], applied[:, window]
        local = _local_filter(band, wide, sources)
        at = first + _clear_blinks(
            local @ wide, local @ band, is_failed[window], sources.heights[0]
        )
        if (own := at[meets(at, start, stop)]).size:
            found.append(own)
            taper = signal.windows.tukey(wide.shape[1], _TAPERED)
            leaks[window] += (sources.detectors[0] - local) @ wide * taper
            weights[window] += taper
    return source - leaks / weights.clip(1), np.hstack(found)


def _local_filter(
    band: np.ndarray, wide: np.ndarray, sources: EyeSources
) -> np.ndarray:
    """Return a filter that passes blinks, and blocks saccades and these brain waves.

    It has the least variance for unit gain. Blinks differ a little from their pattern
    and would cancel themselves, so samples count less where the source is large.
    """
    local, patterns = sources.detectors[0], sources.patterns[:, : len(sources.kinds)]
    floor, is_pulse = local @ sources.quiet @ local, np.zeros(band.shape[1], bool)
    for _ in range(2):  # only the first filter tells blinks from the brain's pulses
        power = ndimage.gaussian_filter1d((local @ band) ** 2, _SMOOTHING * RATE)
        weights = ~is_pulse / (floor + np.median(power) + power)
        cov = sources.quiet + (band * weights) @ band.T / (weights.sum() or 1)
        local = unit_gain_filters(patterns, regularised(cov, LOADING))[0]
        heights = waveforms.pulses(local @ wide)
        at = waveforms.peaks_over(heights, _SUSPECT * sources.heights[0])
        is_pulse = _near(at, _RISE, _FALL, len(heights))
    return local


def _clear_blinks(
    wave: np.ndarray, band: np.ndarray, is_failed: np.ndarray, usual: float
) -> np.ndarray:
    """Return the peaks of those pulses in a separated source that must be blinks."""
    heights = waveforms.pulses(wave)
    at = waveforms.peaks_over(heights, _CLEAR[0] * usual)
    is_free = ~_near(at, _RISE, _FALL, len(heights))
    if is_free.mean() < _LEAST_FREE:
        return at[:0]
    beside = is_free & is_failed if np.sum(is_free & is_failed) > RATE / 4 else is_free
    least = _CLEAR_SDS * waveforms.spread_of(band[beside])
    # No one filter blocks spikes from several foci, whose slow waves are pulses too.
    spikes = np.abs(octaves.band_passed(wave, RATE, *_SPIKE_BAND))
    at = at[waveforms.around(spikes, at, _FALL).max(axis=1) < _SPIKY * heights[at]]
    flanks = waveforms.around(heights, at, waveforms.BLINK_WIDTHS[0] / 2)[:, [0, -1]]
    is_wide = flanks.mean(axis=1) > heights[at] / 2
    at = at[is_wide & (heights[at] > least) & (heights[at] < _CLEAR[1] * usual)]
    return at[~waveforms.in_rhythm(wave, at)]


def _mask(where: list[Span], n_times: int) -> np.ndarray:
    mask = np.zeros(n_times, bool)
    for start, stop in where:
        mask[start:stop] = True
    return mask


def _near(at: np.ndarray, before: float, after: float, n_times: int) -> np.ndarray:
    return _mask(waveforms.spans_around(at, before, after), n_times)
