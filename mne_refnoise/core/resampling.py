"""Changing a signal's rate piece by piece, with the result of doing it whole."""

from __future__ import annotations

import math
import tempfile
import threading
import weakref
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import IO, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .spans import slices

# A Kaiser window with this beta is exact to 1e-9, and with this many samples on each
# side that holds up to a quarter of the sampling rate.
_BETA = 20
_REACH = 16
_BLOCK_VALUES = 2**18
# A matrix product is several times faster than SciPy's loop, given this many columns.
_COLUMNS, _LARGEST_MATRIX = 64, 2**20


@lru_cache(maxsize=16)
def _kernel(up: int, reach: int) -> np.ndarray:
    """Return a windowed sinc at `up` times the rate, which keeps a constant exactly."""
    lags = np.arange(-reach * up, reach * up + 1)
    taps = np.sinc(lags / up) * np.kaiser(len(lags), _BETA)
    return taps / np.bincount(lags % up, taps)[lags % up]


@lru_cache(maxsize=16)
def _matrix(up: int, down: int, reach: int) -> np.ndarray:
    """Return the map from a run of samples, and `reach` on each side, to new ones."""
    periods = max(_COLUMNS // max(up, down), 1)
    old, new = np.ogrid[-reach : periods * down + reach, : periods * up]
    taps = np.pad(_kernel(up, reach), 1)
    return taps.take(new * down - old * up + len(taps) // 2, mode="clip")


def interpolate(samples: np.ndarray, ratio: Fraction, reach: int) -> np.ndarray:
    """Sample a band-limited signal at `ratio` times its rate, from its first sample.

    The result is poor within `reach` input samples of either end.
    """
    up, down = ratio.as_integer_ratio()
    if up == 1:
        return samples[::down]
    if up * (down + 2 * reach) > _LARGEST_MATRIX:
        from scipy.signal import resample_poly

        return resample_poly(samples, up, down, window=_kernel(up, reach) / up)
    matrix = _matrix(up, down, reach)
    step = len(matrix) - 2 * reach
    padded = np.pad(samples, (reach, reach + -len(samples) % step))
    runs = sliding_window_view(padded, len(matrix))[::step]
    return (runs.copy() @ matrix).ravel()[: math.ceil(len(samples) * ratio)]


def _blocks(array: np.ndarray) -> list[slice]:
    return slices(len(array), max(_BLOCK_VALUES // array.shape[1], 1))


def half_a_sample_later(records: np.ndarray) -> np.ndarray:
    """Shift a periodic signal, which is given as rows that follow each other.

    The FFT is taken across the rows and then along them. In one step it would need
    twenty times the signal's memory whenever the rows' number is a large prime.
    """
    n_records, size = records.shape
    spectra, steps = np.fft.rfft(records, axis=0), np.arange(size)
    for rows in _blocks(spectra):
        lowest = np.arange(len(spectra))[rows, np.newaxis]
        twiddles = np.exp(-2j * np.pi / records.size * lowest * steps)
        bins = lowest + n_records * steps
        bins = np.where(2 * bins > records.size, bins - records.size, bins)
        shifts = np.exp(1j * np.pi / records.size * bins) * (2 * bins != records.size)
        spectra[rows] = (
            np.fft.ifft(np.fft.fft(spectra[rows] * twiddles) * shifts) / twiddles
        )
    return np.fft.irfft(spectra, n_records, axis=0)


class Upsampler:
    """Any span of slow signals, as if each had been upsampled whole by FFT.

    Each is brought to twice its own rate once, and waits in a temporary file. From
    there a short kernel is exact, so memory never holds it at the final rate.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, int]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Upsampler:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Upsampler, ()

    def _doubled(self, key: int, whole: Callable[[], np.ndarray]) -> np.ndarray:
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            if key not in self._places:
                samples, offset = whole(), self._file.seek(0, 2)
                between = half_a_sample_later(samples)
                for rows in _blocks(samples):
                    self._file.write(
                        np.stack([samples[rows], between[rows]], 2).tobytes()
                    )
                self._file.flush()
                self._places[key] = offset, 2 * samples.size
            offset, length = self._places[key]
            return np.memmap(self._file, float, "r", offset, (length,))

    def read(
        self,
        key: int,
        whole: Callable[[], np.ndarray],
        ratio: Fraction,
        start: int,
        stop: int,
    ) -> np.ndarray:
        """Return a span of a signal at `ratio` times its rate.

        ``whole()`` gives the signal, a row for each of its file's records.
        """
        up, down = (ratio / 2).as_integer_ratio()
        margin = -(-_REACH // down)
        first, last = start // up - margin, -(-stop // up) + margin
        # The FFT takes the signal for periodic.
        around = self._doubled(key, whole).take(
            np.arange(first * down, last * down), mode="wrap"
        )
        result = interpolate(np.asarray(around), ratio / 2, _REACH)
        return result[start - first * up : stop - first * up]
