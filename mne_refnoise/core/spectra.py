"""Frequency bands, and the spectra by which cleaning is judged."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy.fft

# Hertz. Rhythms and steady-state responses abound here; above it, too little of the
# brain reaches the references to matter.
BRAIN_BAND = (1.0, 45.0)
_BAND_EDGES = (0.0, 1.0, 4.0, 8.0, 13.0, 30.0, 45.0, 70.0, 130.0, 250.0)
_HIGHEST_EDGE = 0.9  # of the Nyquist frequency, so that the last band is no sliver


def hann(length: int) -> np.ndarray:
    """Return the periodic Hann window."""
    return np.sin(np.pi * np.arange(length) / length) ** 2


def standard_bands(sfreq: float) -> list[tuple[float, float]]:
    """Return bands that cover 0 Hz to half the sampling rate."""
    edges = [edge for edge in _BAND_EDGES if edge < _HIGHEST_EDGE * sfreq / 2]
    return list(pairwise([*edges, sfreq / 2]))


def band_name(band: tuple[float, float]) -> str:
    """Spell a band, such as ``8-13 Hz``."""
    return f"{band[0]:.4g}-{band[1]:.4g} Hz"


@lru_cache(maxsize=4)
def _window_and_line(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a Hann window, a level and a ramp, and the matrix that fits those two."""
    window, ramp = hann(length), np.arange(length) - length / 2
    line = np.array([np.ones(length), ramp / ramp.std()])
    # Fitted through the window, or the mains would leak into the line instead.
    return window, line, (line * window).T / (line**2 @ window)


def block_power(block: np.ndarray) -> np.ndarray:
    """Split the mean square of each row among the bins of its Fourier transform.

    The straight line through a row counts as bin 0, so that drift does not leak.
    """
    length = block.shape[-1]
    window, line, fit = _window_and_line(length)
    trend = block @ fit
    rest = block - trend @ line
    rest *= window
    spectrum = scipy.fft.rfft(rest)
    power = spectrum.real**2 + spectrum.imag**2
    power[..., 1:] *= 2 / (length * (window @ window))
    power[..., 0] = np.sum(trend**2, axis=-1)
    return power


def decibels(after: np.ndarray | float, before: np.ndarray | float) -> np.ndarray:
    """Return the ratio of two powers in dB; 0 where both are zero."""
    tiny = np.finfo(float).tiny
    return 10 * (np.log10(after + tiny) - np.log10(before + tiny))
