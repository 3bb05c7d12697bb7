"""Trials of a known visual evoked potential in noise."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft

from ..core.checks import check_memory, check_number, check_option

# Latency (s), width (s) and size (V) of N75, P100, N145 and a late positive wave.
_WAVES = (
    (0.072, 0.010, -3e-6),
    (0.103, 0.014, 10e-6),
    (0.147, 0.018, -6e-6),
    (0.300, 0.060, 5e-6),
)


@dataclass(frozen=True)
class EvokedSimulation:
    """Simulated trials and their truth.

    Attributes
    ----------
    epochs : Epochs
        The response plus noise, not baseline-corrected.
    evoked : Evoked
        The response alone.
    """

    epochs: mne.EpochsArray
    evoked: mne.EvokedArray


def simulate_evoked(
    n_trials: int = 8,
    *,
    ch_names: int | list[str] = 1,
    sfreq: float = 1024.0,
    tmin: float = 0.0,
    tmax: float = 0.5,
    snr: float = -6.0,
    noise: str = "white",
    seed: int | None = 0,
) -> EvokedSimulation:
    """Simulate trials in which the same response meets new noise.

    Parameters
    ----------
    n_trials : int
        The number of trials.
    ch_names : int | list of str
        The number of EEG channels, or their names. The response grows along them,
        up to 10 microvolts in the last.
    sfreq : float
        The sampling rate in hertz.
    tmin, tmax : float
        The times of the first and the last sample, in seconds after the stimulus.
    snr : float
        The response's power over the noise's in one trial, in decibels.
    noise : "white" | "eeg"
        Independent white noise, or 1/f noise with a 10 Hz rhythm, half of whose
        power is common to the channels.
    seed : int | None
        Seeds the random numbers.

    Returns
    -------
    simulation : EvokedSimulation
        The trials as ``epochs``, and the true response as ``evoked``.
    """
    count = len(ch_names) if isinstance(ch_names, list) else ch_names
    check_number("The number of channels", count, at_least=1, at_most=1e4, whole=True)
    check_number("n_trials", n_trials, at_least=1, whole=True)
    check_number("sfreq", sfreq, at_least=50, unit="(Hz)")
    check_number("tmin", tmin, at_most=0.1, unit="(seconds)")
    check_number("tmax", tmax, at_least=0.15, unit="(seconds)")
    check_number("snr", snr, at_least=-200, at_most=200, unit="(dB)")
    check_option("noise", noise, ("white", "eeg"))
    n_values = n_trials * count * (tmax - tmin) * sfreq
    check_memory(100 * n_values, "This simulation", "Lower n_trials or sfreq.")

    times = np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1) / sfreq
    wave = sum(
        size * np.exp(-0.5 * ((times - latency) / width) ** 2)
        for latency, width, size in _WAVES
    )
    response = np.outer(np.linspace(1, 0.2, count)[::-1], wave)
    rng = np.random.default_rng(seed)
    shape = (n_trials, *response.shape)
    background = (
        rng.standard_normal(shape) if noise == "white" else _eeg(rng, shape, sfreq)
    )
    background *= np.sqrt(np.mean(response**2) / 10 ** (snr / 10))
    info = mne.create_info(ch_names, sfreq, "eeg")
    return EvokedSimulation(
        mne.EpochsArray(response + background, info, tmin=times[0], verbose="error"),
        mne.EvokedArray(response, info, tmin=times[0], verbose="error"),
    )


def _eeg(rng: np.random.Generator, shape: tuple[int, ...], sfreq: float) -> np.ndarray:
    """Return EEG-like noise of unit variance."""
    n_trials, n_channels, n_times = shape
    length = 2 * n_times  # cut from a longer stretch, or a trial's ends would meet
    white = rng.standard_normal((n_trials, n_channels, length))
    white += rng.standard_normal((n_trials, 1, length))
    freqs = fft.rfftfreq(length, 1 / sfreq)
    power = freqs / (1 + freqs**2) + 0.3 * np.exp(-0.5 * (freqs - 10) ** 2)
    coloured = fft.irfft(fft.rfft(white) * np.sqrt(power / (2 * power.mean())), length)
    return coloured[..., :n_times]
