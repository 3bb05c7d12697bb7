"""Following the phase of the supply, which all channels and harmonics share."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft
from numpy.polynomial import Legendre
from scipy.ndimage import uniform_filter1d
from scipy.signal import detrend, find_peaks

from ...core.gaps import bridged
from ...core.mains import TOLERANCE, Mains, ratio
from ...core.spans import Span
from .demodulation import FRAME_RATE, HOPS_PER_FRAME, demodulate, hop_size

_DEGREES_PER_SECOND = 0.6  # follows wander up to 0.3 Hz, and no neighbouring rhythm
_GAIN_PER_DEGREE = 3.0  # in noise powers; noise alone gains a half
_SIDE = round(0.5 * FRAME_RATE)  # frames, averaged before unwrapping or beside a jump
_JUMP = 12.0  # times the median squared change; noise reaches it once in half an hour
_ABRUPT = 0.3  # of a step's power, seen over half the frames; a smooth swing has less
_PASSED = 0.2  # cycles per frame; the frames pass 4 Hz to each side
_PADDING = 8  # of the spectrum in which the mean frequency is read


@dataclass(frozen=True)
class Track:
    """The fundamental's phase at each sample, and the spans between its jumps."""

    phase: np.ndarray
    spans: list[Span]


def track_supply(data: np.ndarray, sfreq: float, mains: Mains) -> Track:
    """Follow a supply through continuous data, by the harmonic that shows best."""
    hop, samples = hop_size(sfreq), np.arange(data.shape[1])
    cycles = mains.order * mains.nominal / sfreq
    step = 2 * np.pi * cycles
    amplitude = demodulate(data, step * samples, hop)
    centres = (np.arange(amplitude.shape[1]) + HOPS_PER_FRAME / 2) * hop - 0.5
    weights, pattern, offset = _strongest_line(amplitude, TOLERANCE * cycles * hop)
    amplitude *= np.exp(-2j * np.pi * offset / hop * centres)
    phase = (step + 2 * np.pi * offset / hop) * samples
    line = (weights * pattern.conj()) @ amplitude
    cuts = [
        _place_jump(data, phase, amplitude, weights, frame, hop)
        for frame in _jumps(line)
    ]
    spans = list(pairwise([0, *cuts, len(samples)]))
    for start, stop in spans:
        inside = abs(centres - (start + stop - 1) / 2) <= (
            (stop - start - HOPS_PER_FRAME * hop) / 2
        )
        wander = _wander(centres[inside], line[inside])
        phase[start:stop] += wander(samples[start:stop])
    return Track(phase / mains.order, spans)


def _wander(times: np.ndarray, line: np.ndarray) -> Legendre:
    """Fit a line's phase by a polynomial of the lowest degree that it supports."""
    most = min(2 + int(_DEGREES_PER_SECOND * len(line) / FRAME_RATE), len(line) // 3)
    smooth = uniform_filter1d(line, min(_SIDE, 2 * most) | 1)
    angle, weights = np.unwrap(np.angle(smooth)), abs(smooth)
    span, noise = (times[0] - 1, times[-1] + 1), _bin_noise(line)
    fits = [
        Legendre.fit(times, angle, degree, span, full=True, w=weights)[0]
        for degree in range(most + 1)
    ]
    return max(
        fits,
        key=lambda fit: (
            abs(line @ np.exp(-1j * fit(times))) ** 2
            - _GAIN_PER_DEGREE * noise * max(fit.degree(), 1)
        ),
    )


def _jumps(line: np.ndarray) -> list[int]:
    """Find the frames at which samples were lost or cut out, or a contact changed."""
    reach = _SIDE + HOPS_PER_FRAME // 2
    if len(line) < 4 * reach:
        return []
    change, close = (_step_power(line, frames) for frames in (reach, reach // 2))
    peaks, _ = find_peaks(change, _JUMP * np.median(change), distance=2 * reach)
    is_abrupt = close[peaks + reach - reach // 2] > _ABRUPT * change[peaks]
    return (peaks[is_abrupt] + reach).tolist()


def _step_power(line: np.ndarray, reach: int) -> np.ndarray:
    """Fit a step at each frame, together with the slope that wander gives."""
    step = np.sign(np.arange(-reach, reach + 1)) / 2
    return abs(np.convolve(line, detrend(step) / (detrend(step) @ step), "valid")) ** 2


def _place_jump(
    data: np.ndarray,
    phase: np.ndarray,
    amplitude: np.ndarray,
    weights: np.ndarray,
    frame: int,
    hop: int,
) -> int:
    """Return the sample from which the later sinusoid fits better than the earlier."""
    near = slice((frame - 1) * hop, (frame + HOPS_PER_FRAME + 1) * hop)
    carrier, count, half = np.exp(1j * phase[near]), _SIDE // 2, HOPS_PER_FRAME // 2
    earlier, later = (
        np.outer(amplitude[:, first : first + count].mean(axis=1), carrier).real
        for first in (frame - half - count, frame + half + 1)
    )
    rest = detrend(bridged(data[:, near]) - (earlier + later) / 2)
    lead = np.cumsum(weights @ (rest * (earlier - later)))
    return near.start + 1 + int(lead.argmax())


def _bin_noise(line: np.ndarray) -> float:
    """Return the noise power in one bin of a line's Fourier transform."""
    taper = np.hanning(len(line) + 2)[1:-1]
    power = abs(scipy.fft.fft(line * taper)) ** 2 / np.mean(taper**2)
    return np.median(power[abs(scipy.fft.fftfreq(len(line))) < _PASSED]) / np.log(2)


def _strongest_line(
    amplitude: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Find the channels' common peak, within `reach` cycles per frame.

    Returns each channel's inverse noise power, the peak's pattern, and its frequency.
    """
    offsets = scipy.fft.fftfreq(scipy.fft.next_fast_len(_PADDING * amplitude.shape[1]))
    spectrum = scipy.fft.fft(amplitude, len(offsets))
    power = abs(spectrum) ** 2
    level = np.median(power[:, abs(offsets) < _PASSED], axis=1)
    weights = ratio(1, level)
    peak = np.argmax(weights @ power * (abs(offsets) <= reach))
    return weights, spectrum[:, peak], offsets[peak]
