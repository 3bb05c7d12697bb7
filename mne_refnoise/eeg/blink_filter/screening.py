"""Judging each wave that the filter would take: it is the eyes', or it stays.

An eye movement has a source's pattern, so the controls, which are blind to that, stay
quiet. A brain wave that reaches into the source shows in the controls too.
"""

from __future__ import annotations

from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core import spans
from ...core.spans import Span
from . import octaves, waveforms
from .octaves import Cosines
from .sources import EyeSources
from .waveforms import RATE, WIDE_BAND

# A wave is judged if it reaches so many SDs in a source, or in a control.
_IN_SOURCE, _IN_CONTROL = 2.0, 2.8
# At so many it is no part of the background, and the user is told.
_NOTABLE = 4.5
# A rhythm in a control counts if that stays above so many.
_RAISED = 1.3
# It fails if a control exceeds this share of the sources by so many of its own SDs.
# Recorded blinks differ from their mean pattern by 0.1, and by 0.3 if they are clipped.
_MISFIT, _NOISE = 0.3, 2.0
# Both allowances are for a lone blink or step of this share of the usual size. Smaller
# ones get less, and waves of other shapes this share of them.
_FULL_SIZE, _ATYPICAL = 0.8, 0.36
# A headband gives so many controls at most: the two sides, and one row behind them.
_FEW_CONTROLS = 3
# Seconds: how long a blink's tails last, and over what time the brain's level is taken.
_TAIL, _CONTEXT = 0.7, 3.0
# A control counts as no smaller than this many times its median over that time.
_LEVEL = 1.5
# Seconds: a sharp wave begins so long before its peak, and its slow wave ends so late.
_SHARP_WAVE = (0.15, 0.5)
_LEAST_SHARP = 0.2  # of the usual blink; the background has smaller troughs by chance
_SMOOTHING = 0.05  # s; the SD over which a wave's size is taken


class Verdict(NamedTuple):
    """The waves that stand out without the eyes' field, in samples at `RATE`."""

    failed: list[Span]
    notable: list[Span]  # the large ones of them


def judge(data: Cosines, sources: EyeSources) -> Verdict:
    """Compare each wave's size in the controls with its size in the sources."""
    n_times, n_kinds = octaves.length(data.seconds, RATE), len(sources.kinds)
    seen = data.first(n_times).mixed(np.vstack([sources.detectors, sources.controls]))
    analytic = seen.analytic_between(*WIDE_BAND, n_times)
    powers = np.abs(analytic) ** 2 / 2
    sizes = np.sqrt(ndimage.gaussian_filter1d(powers, _SMOOTHING * RATE))
    in_sds = sizes / sources.sds[:, None]
    in_sources, in_controls = np.split(in_sds, [n_kinds])
    activity = np.maximum(
        in_sources.max(axis=0) / _IN_SOURCE,
        in_controls.max(axis=0, initial=0) / _IN_CONTROL,
    )
    at = waveforms.peaks_over(activity, 1.0)

    own, waves = in_sources[:, at].argmax(axis=0), seen.sampled(n_times)
    in_run, typical = _shapes(waves, sources, at, own)
    levels = np.median(waveforms.around(in_controls, at, _CONTEXT / 2), axis=-1)
    # A blink hides a run in its source, but not in the controls.
    for wave, is_raised in zip(waves[n_kinds:], levels > _RAISED, strict=True):
        in_run[is_raised] |= waveforms.in_rhythm(wave, at[is_raised])
    shares = typical / sources.heights[own]
    # A blink's tail is a wave of its own after a high-pass filter.
    shares[1:] = np.maximum(shares[1:], shares[:-1] * (np.diff(at) < _TAIL * RATE))
    doubt = np.clip(shares * ~in_run / _FULL_SIZE, _ATYPICAL, 1)
    means_little = not sources.is_confirmed and len(sources.controls) <= _FEW_CONTROLS
    if "gaze" in sources.kinds or means_little:  # gaze may take any course
        doubt[:] = 1

    # Amid large brain waves a control is quiet now and then, by chance.
    controls = np.maximum(in_controls[:, at], _LEVEL * levels)
    # A blink's tails, and the gaze that comes with it, count as part of it.
    eyes = np.linalg.norm(sizes[:n_kinds], axis=0)
    eyes = np.maximum(eyes[at], waveforms.around(eyes, at, _TAIL).max(axis=1) / 2)
    allowed = _NOISE + _MISFIT * eyes / sources.sds[n_kinds:, None]
    fails = np.any(controls > doubt * allowed, axis=0)
    fails |= _misses_eog(analytic[:n_kinds, at], sources)
    if "gaze" not in sources.kinds:
        for index, wave in enumerate(waves[:n_kinds]):
            fails[own == index] |= waveforms.oscillates(wave, at[own == index])
    if not sources.is_confirmed:
        fails |= in_run
        if sources.n_eog:  # it should have confirmed them, so only clear shapes pass
            fails |= shares * sources.heights[own] < sizes[own, at]

    territories = waveforms.territories(activity, at)
    # The lull between two waves that fail belongs to them.
    is_lull = fails[:-1] & fails[1:] & (np.diff(at) < _CONTEXT / 2 * RATE)
    lulls = compress(pairwise(at.tolist()), is_lull)
    # At Fp a sharp wave may have all but the eyes' field. The lids never give its sign.
    least = _LEAST_SHARP * sources.heights[0]
    has_blinks = sources.kinds[0] == "blink" and len(sources.controls)
    sharp = waveforms.sharp_troughs(waves[0], least) if has_blinks else at[:0]
    sharp_waves = waveforms.spans_around(sharp, *_SHARP_WAVE)
    failed = spans.merged([*compress(territories, fails), *lulls, *sharp_waves])
    large = np.r_[sharp, at[fails & (in_sds[:, at].max(axis=0) > _NOTABLE)]]
    notable = [(a, b) for a, b in failed if np.any((large >= a) & (large < b))]
    return Verdict(failed, notable)


def _shapes(
    waves: np.ndarray, sources: EyeSources, at: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for waves in their `own` source: if in a run, and the size as events."""
    in_run, sizes = np.zeros(len(at), bool), np.zeros(len(at))
    for index, kind in enumerate(sources.kinds):
        where = own == index
        in_run[where] = waveforms.in_rhythm(waves[index], at[where])
        sizes[where] = waveforms.typical_sizes(kind, waves[index], at[where])
        if sources.holds_saccades_too:
            steps = waveforms.typical_sizes("saccade", waves[index], at[where])
            sizes[where] = np.maximum(sizes[where], steps)
    return in_run, sizes


def _misses_eog(values: np.ndarray, sources: EyeSources) -> np.ndarray:
    """Tell which mixtures of sources cancel in the EOG, and so are no eye movement."""
    eeg, eog = np.split(
        sources.patterns[:, : len(values)], [len(sources.patterns) - sources.n_eog]
    )
    least = np.min(np.linalg.norm(eog, axis=0) / np.linalg.norm(eeg, axis=0)) / 2
    return np.linalg.norm(eog @ values, axis=0) < least * np.linalg.norm(
        eeg @ values, axis=0
    )
