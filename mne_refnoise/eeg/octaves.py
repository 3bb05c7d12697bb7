"""Smooth filters and octave bands, on the cosine transform of a stretch of data.

The cosine transform mirrors a stretch at its ends, so no filter needs padding and
an offset falls into one coefficient.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

# The bands lie between these, in hertz. Nothing outside them is ever changed.
EDGES = 2.0 ** np.arange(-4, 6)
CENTRES = np.sqrt(EDGES[:-1] * EDGES[1:])
_ORDER = 4


def cosine_freqs(n_times: int, sfreq: float) -> np.ndarray:
    """Return the frequency of each cosine coefficient."""
    return np.arange(n_times) * (sfreq / (2 * n_times))


def _below(freqs: np.ndarray, edge: np.ndarray | float) -> np.ndarray:
    return np.exp2(-np.minimum((freqs / edge) ** _ORDER, 200))


def band_passed(data: np.ndarray, sfreq: float, low: float, high: float) -> np.ndarray:
    """Filter without delay and with little ringing. A `low` of 0 is a low-pass."""
    freqs = cosine_freqs(data.shape[-1], sfreq)
    gain = _below(freqs, high) - (_below(freqs, low) if low else 0)
    return fft.idct(fft.dct(data) * gain)


def responses(n_times: int, sfreq: float) -> np.ndarray:
    """Return each band's gain, (n_bands, n_times). Their squares add up to one."""
    return np.sqrt(
        np.diff(_below(cosine_freqs(n_times, sfreq), EDGES[:, None]), axis=0)
    )


def analytic(coefficients: np.ndarray) -> np.ndarray:
    """Turn cosine coefficients into a signal plus i times its Hilbert transform."""
    return fft.idct(coefficients) + 1j * fft.idst(np.roll(coefficients, -1, axis=-1))


def split(data: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the analytic signals in each band, (n_bands, n_rows, n_times)."""
    return analytic(fft.dct(data) * gains[:, None])


def joined(bands: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Undo `split`."""
    coefficients = fft.dct(bands.real) + np.roll(fft.dst(bands.imag), 1, axis=-1)
    return fft.idct(np.einsum("brt,bt->rt", coefficients, gains) / 2)


def fast_length(n_times: float) -> int:
    """Round a length up to one that transforms quickly."""
    return fft.next_fast_len(int(n_times), real=True)


def thinned(coefficients: np.ndarray, gain: np.ndarray, n_kept: int) -> np.ndarray:
    """Return one band at `n_kept` evenly spaced times only."""
    scale = n_kept / coefficients.shape[-1]
    return fft.idct(coefficients[:, :n_kept] * (scale * gain[:n_kept]))


def smoothed(data: np.ndarray, sfreq: float, widths: np.ndarray) -> np.ndarray:
    """Blur (n_bands or 1, n_rows, n_times) by a Gaussian of each SD, in seconds."""
    freqs = cosine_freqs(data.shape[-1], sfreq)
    exponent = np.minimum(2 * (np.pi * freqs * widths[:, None, None]) ** 2, 100)
    return fft.idct(fft.dct(data) * np.exp(-exponent))
