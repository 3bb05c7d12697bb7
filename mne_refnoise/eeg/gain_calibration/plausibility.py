"""Telling a generator from a rhythm of the body, or from a source near the sensors."""

from __future__ import annotations

import numpy as np
from scipy.signal import welch

from ...core.mains import GRIDS, RAILWAY, aliased
from ...core.messages import warn
from .frequency import MAINS_TOLERANCE, NoCommonSignal

# Median distances from the median, as factors. Amplifiers differ by a few per cent,
# and old ones by a tenth; a field over the scalp or a helmet differs by far more.
_UNEQUAL, _UNRELATED = 1.13, 1.6
_FEWEST_FOR_TOPOGRAPHY, _FEWEST_FOR_UNRELATED = 6, 12  # channels
# EEG is much stronger at low frequencies than at high ones; amplifier noise is not.
_SLOW_BAND, _FAST_BAND, _EEG_SLOPE = (2.0, 12.0), (25.0, 45.0), 3.0
_LEAST_BACKGROUND = 0.005  # of the fundamental; less cannot be a patient's EEG
_CYCLES, _SECONDS = 6, 2.0  # the least in a window: harmonics then leave bins free


def _spread(amplitudes: np.ndarray, units: np.ndarray) -> float:
    """Return the factor by which the typical channel differs from its unit's median."""
    logs = np.log(amplitudes)
    for unit in set(units):
        logs[units == unit] -= np.median(logs[units == unit])
    return float(np.exp(np.median(np.abs(logs))))


def _has_eeg_background(
    pieces: np.ndarray, sfreq: float, freq: float, amplitude: np.ndarray
) -> bool:
    """Tell whether the spectrum between the signal's lines looks like an EEG's."""
    # Whole cycles leak nothing, and the median passes over a generator's start.
    n_cycles = max(_CYCLES, np.ceil(_SECONDS * freq))
    size = round(n_cycles * sfreq / freq)
    if size > pieces.shape[2]:
        return False
    freqs, density = welch(pieces, sfreq, nperseg=size, average="median")
    bands = [(freqs >= low) & (freqs <= high) for low, high in (_SLOW_BAND, _FAST_BAND)]
    if not all(band.any() for band in bands):
        return False
    slow, fast = (np.quantile(density[..., b], 0.25, axis=(0, 2)) for b in bands)
    is_audible = slow * np.ptp(_SLOW_BAND) > (_LEAST_BACKGROUND * amplitude) ** 2
    return bool(np.mean(is_audible & (slow > _EEG_SLOPE * fast)) > 0.5)


def _is_hum(freq: float, sfreq: float) -> bool:
    lines = np.append(np.outer(GRIDS, (1, 2, 3)), RAILWAY)
    aliases = np.array([aliased(line, sfreq) for line in lines])
    return bool(np.any(np.abs(aliases - freq) <= MAINS_TOLERANCE / 4 * lines))


def check_line(
    pieces: np.ndarray,
    amplitudes: np.ndarray,
    units: np.ndarray,
    freq: float,
    sfreq: float,
    waveform: str,
    is_given: bool,
) -> None:
    """Refuse a steady line that a generator wired to all inputs would not give.

    A given frequency settles the doubts, unless the line lies in brain activity.
    """
    line, is_known_shape = f"the rhythm at {freq:.4g} Hz", waveform != "other"
    if is_in_eeg := _has_eeg_background(pieces, sfreq, freq, amplitudes):
        check_topography(amplitudes, units)
    if is_in_eeg and not is_known_shape:
        raise NoCommonSignal(
            f"{line} lies in brain activity, and has no generator's shape, as in a "
            "seizure or a heartbeat"
        )
    if is_given:
        return
    remedy = f"(if it is the signal, give freq={freq:.4g})"
    if is_in_eeg and _is_hum(freq, sfreq):
        raise NoCommonSignal(f"{line} looks like mains hum {remedy}")
    spread, n_channels = _spread(amplitudes, units), len(units)
    is_unrelated = spread > _UNRELATED and n_channels >= _FEWEST_FOR_UNRELATED
    if is_unrelated or (spread > _UNEQUAL and not is_known_shape):
        raise NoCommonSignal(f"{line} is of all sizes in the channels {remedy}")
    is_stepped = waveform in ("square", "rectangular")
    if is_in_eeg and n_channels < _FEWEST_FOR_TOPOGRAPHY and not is_stepped:
        warn(
            f"So few channels cannot show that {line} is a generator's, and it lies "
            "in what looks like EEG. If it is the brain's, the gains are wrong "
            f"{remedy}."
        )


def check_topography(amplitudes: np.ndarray, units: np.ndarray) -> None:
    """Refuse a signal amid brain activity, unless it is much the same everywhere."""
    if _spread(amplitudes, units) > _UNEQUAL:
        raise NoCommonSignal(
            "what the channels share lies in brain activity, and has a topography"
        )
