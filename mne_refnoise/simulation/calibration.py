"""One calibration signal, recorded through channels of known gain."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import check_memory, check_number, check_option

# The size of the k-th harmonic, as a sine, in a waveform that peaks at 1.
_SERIES = {
    "sine": lambda k: float(k == 1),
    "square": lambda k: k % 2 * 4 / (np.pi * k),
    "triangle": lambda k: k % 2 * (-1) ** (k // 2) * 8 / (np.pi * k) ** 2,
    "sawtooth": lambda k: (-1) ** (k + 1) * 2 / (np.pi * k),
}
_MOST_HARMONICS = 49


@dataclass(frozen=True)
class CalibrationSimulation:
    """A simulated calibration recording and its truth.

    Attributes
    ----------
    raw : Raw
        What the amplifier would record.
    gains, delays, offsets : ndarray, shape (n_channels,)
        Each channel's gain, its delay in seconds and its offset in volts.
    """

    raw: mne.io.RawArray
    gains: np.ndarray
    delays: np.ndarray
    offsets: np.ndarray


def simulate_calibration(
    waveform: str = "sine",
    *,
    ch_names: int | list[str] = 16,
    duration: float = 20.0,
    sfreq: float = 250.0,
    freq: float = 10.0,
    amplitude: float = 50e-6,
    gains: ArrayLike | None = None,
    noise: float = 0.2,
    max_delay: float = 2e-3,
    max_offset: float = 1.0,
    seed: int | None = 0,
) -> CalibrationSimulation:
    """Simulate ``gain * signal(t - delay) + noise + offset`` in EEG channels.

    Parameters
    ----------
    waveform : "sine" | "square" | "triangle" | "sawtooth"
        The signal's shape, without the harmonics that would be aliased.
    ch_names : int | list of str
        The number of channels, or their names.
    duration : float
        The length in seconds.
    sfreq, freq : float
        The sampling rate and the signal's frequency, in hertz.
    amplitude : float
        Half the signal's peak-to-peak height, in volts.
    gains : array-like | None
        One for each channel; 0 makes a dead and -1 an inverted one. None draws
        them between 0.9 and 1.1.
    noise : float
        The standard deviation of white noise, as a share of `amplitude`.
    max_delay : float
        Delays are drawn between 0 and this many seconds.
    max_offset : float
        Offsets of either sign are drawn up to this share of `amplitude`.
    seed : int | None
        Seeds the random numbers.

    Returns
    -------
    simulation : CalibrationSimulation
        The recording as ``raw``, and its true ``gains``, ``delays`` and ``offsets``.
    """
    check_option("waveform", waveform, _SERIES)
    check_number("sfreq", sfreq, above=0, unit="(Hz)")
    check_number("duration", duration, at_least=1 / sfreq, unit="(seconds)")
    check_number("freq", freq, above=0, at_most=0.49 * sfreq, unit="(Hz)")
    check_number("amplitude", amplitude, above=0, unit="(volts)")
    check_number("noise", noise, at_least=0)
    check_number("max_delay", max_delay, at_least=0, unit="(seconds)")
    check_number("max_offset", max_offset, at_least=0)
    count = len(ch_names) if isinstance(ch_names, list) else ch_names
    check_number("The number of channels", count, at_least=1, at_most=1e4, whole=True)
    check_memory(32 * count * duration * sfreq, "This simulation", "Lower duration.")

    rng = np.random.default_rng(seed)
    true = np.array(rng.uniform(0.9, 1.1, count) if gains is None else gains, float)
    if true.shape != (count,) or not np.isfinite(true).all():
        raise ValueError(f"gains must be {count} finite numbers, one for each channel.")
    delays = rng.uniform(0, max_delay, count)
    offsets = amplitude * rng.uniform(-max_offset, max_offset, count)
    times = np.arange(round(duration * sfreq)) / sfreq
    phases = 2 * np.pi * freq * (times - delays[:, np.newaxis])
    data = noise * rng.standard_normal(phases.shape)
    for order in range(1, _MOST_HARMONICS + 1):
        if order * freq < sfreq / 2 and (size := _SERIES[waveform](order)):
            data += size * true[:, np.newaxis] * np.sin(order * phases)
    info = mne.create_info(ch_names, sfreq, "eeg")
    data = amplitude * data + offsets[:, np.newaxis]
    raw = mne.io.RawArray(data, info, verbose="error")
    return CalibrationSimulation(raw, true, delays, offsets)
