"""Telling faulty channels from those whose gain is merely off."""

from __future__ import annotations

import numpy as np
from scipy.stats import median_abs_deviation

_LEAST_SIGNAL_TO_ERROR = 4.0  # noise alone reaches it in one channel of 3,000
_LEAST_OF_TYPICAL = 0.05  # less is crosstalk
_OUTLYING_DEVIATIONS = 3.5  # the usual cut for robust z-scores
_WRONG_UNIT = 5.0  # a factor that no spread of gains excuses
_CLIPPED_SHARE = 0.01
# Of the samples: a waveform whose own tops are flat has more than this at its rails.
_FLAT_TOPPED_SQUARE, _FLAT_TOPPED_OTHER = 0.3, 0.9


def find_dead(
    amplitudes: np.ndarray, errors: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Mark channels in which the signal is lost in noise, or mere crosstalk."""
    alive = amplitudes > _LEAST_SIGNAL_TO_ERROR * errors
    for unit in set(units[alive]):
        peers = alive & (units == unit)
        typical = np.quantile(amplitudes[peers], 0.5, method="higher")
        alive[peers] = amplitudes[peers] >= _LEAST_OF_TYPICAL * typical
    return ~alive


def _share_at_rails(samples: np.ndarray) -> float:
    """Return the share of a channel's samples that pile up at its extremes.

    The crest of a rounded sine also dwells on one value, but at most 2.4 times as
    long as on the next.
    """
    if not (height := np.ptp(samples)):
        return 0.0
    steps = np.round((samples - samples.min()) / height * 1e8)
    counts = np.unique(steps, return_counts=True)[1]
    if len(counts) == 2:
        return 1.0
    ends = ((counts[0], counts[1]), (counts[-1], counts[-2]))
    piled = sum(rail for rail, inner in ends if rail >= max(3 * inner, 5))
    return piled / samples.size


def find_clipped(pieces: np.ndarray, dead: np.ndarray, is_square: bool) -> np.ndarray:
    """Mark channels at their rails, unless the waveform itself has flat tops."""
    shares = np.array([_share_at_rails(row) for row in pieces.swapaxes(0, 1)])
    most = _FLAT_TOPPED_SQUARE if is_square else _FLAT_TOPPED_OTHER
    return ~dead & (shares > _CLIPPED_SHARE) & (np.median(shares[~dead]) <= most)


def find_outlying(
    amplitudes: np.ndarray, sound: np.ndarray, units: np.ndarray, max_ratio: float
) -> np.ndarray:
    """Mark amplitudes beyond `max_ratio` of their unit's median and its spread."""
    logs = np.log(amplitudes + np.finfo(float).tiny)
    outlying = np.zeros_like(sound)
    for unit in set(units[sound]):
        peers = logs[sound & (units == unit)]
        spread = _OUTLYING_DEVIATIONS * median_abs_deviation(peers, scale="normal")
        limit = max(np.log(max_ratio), min(spread, np.log(_WRONG_UNIT)))
        outlying |= (units == unit) & (np.abs(logs - np.median(peers)) > limit)
    return outlying


def unit_medians(
    values: np.ndarray, units: np.ndarray, sound: np.ndarray
) -> np.ndarray:
    """Return the median of the sound channels of each channel's unit."""
    medians = {u: np.median(values[sound & (units == u)]) for u in {*units[sound]}}
    return np.array([medians.get(unit, 1.0) for unit in units])
