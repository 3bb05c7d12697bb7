"""Which part of a line's complex amplitude is mains.

A notch or a Wiener filter leaves a hole. Here each part of the spectrum is lowered
to the neighbouring level and no further.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from ...core.mains import ratio
from .demodulation import HOPS_PER_FRAME, frame_response

# Distances from the line, in Hz.
_LEVEL_REACH = 6.0  # the neighbouring level is the median within this
_SIDEBAND_REACH = 4.0  # nothing further away is changed
_CORE = 0.3  # what tracking may have missed, which need not be symmetric
_SMOOTHING = 0.5

_STANDARD_ERRORS = 2.5  # by which both sidebands must exceed the level
_MOST_ASYMMETRY = 10.0  # in power; a response beside the line has no mirror image
# Sidebands at f hold at most this / f**2 of the line's power per hertz: enough for
# a modulation by half at 1 Hz, too little for gamma around a weak line.
_MOST_MODULATION = 0.25  # Hz
_EVENING = 4.0  # s; much less would widen what is left
_PREDICTION_ORDER = 8
_PREDICTED_FRAMES = 60  # 3 s, so that their taper leaks less than the smoothing


def mains_envelope(amplitude: np.ndarray, rate: float) -> tuple[np.ndarray, float]:
    """Estimate the mains within a line's amplitude, at `rate` frames per second.

    Returns it with four more frames at each end, for `modulate`, and the band in hertz
    that is lost of any other signal.
    """
    n_channels, n_frames = amplitude.shape
    resolution, mean = rate / n_frames, amplitude.mean(axis=1, keepdims=True)
    # Few spatial components hold the mains' changes, so the others keep the brain's.
    scale = np.median(abs(np.diff(amplitude - mean, prepend=0)), axis=1, keepdims=True)
    patterns, sizes, courses = np.linalg.svd(ratio(amplitude - mean, scale), False)
    carrier = abs(patterns.conj().T @ ratio(mean, scale)) ** 2

    n_extra = max(min(n_frames, _PREDICTED_FRAMES), HOPS_PER_FRAME)
    extended = _extended(sizes[:, np.newaxis] * courses, n_extra)
    offsets = scipy.fft.fftfreq(scipy.fft.next_fast_len(extended.shape[1]), 1 / rate)
    response = frame_response(offsets / rate)
    spectrum = scipy.fft.fft(extended, len(offsets)) / response
    density = abs(spectrum) ** 2 / (n_frames * rate)  # per hertz
    is_near = abs(offsets) <= _LEVEL_REACH
    level = np.median(density[:, is_near], axis=1, keepdims=True) / np.log(2)

    # Wide sidebands have lifted the level, and hidden their own outskirts.
    is_mains = _are_sidebands(density, level, carrier, offsets, resolution)
    for row in np.flatnonzero(is_mains.any(axis=1)):
        usual = _usual_level(spectrum[row], offsets, slice(n_extra, n_extra + n_frames))
        level[row] = np.minimum(level[row], usual)
    is_mains = _are_sidebands(density, level, carrier, offsets, resolution)

    gain = is_mains * _excess(density, level)
    frames = slice(n_extra - HOPS_PER_FRAME, n_extra + n_frames + HOPS_PER_FRAME)
    whole, left = (
        scipy.fft.ifft(share * spectrum / response)[:, frames]
        for share in (is_mains, is_mains - gain)
    )
    power = np.sum((is_mains - gain) ** 2 * density / response**2, 1) * offsets[1]
    sidebands = whole - _evened(left, power, round(_EVENING * rate))
    noise = scale**2 * abs(patterns) ** 2 @ level * resolution
    mean_gain = _excess(abs(mean) ** 2, noise)
    width = gain.sum() * offsets[1] / n_channels + resolution * mean_gain.mean()
    return mean_gain * mean + scale * patterns @ sidebands, float(width)


def _usual_level(spectrum: np.ndarray, offsets: np.ndarray, frames: slice) -> float:
    """Return the density beside the line at most times, whatever surges it has."""
    bell = np.sin(np.pi * np.interp(abs(offsets) / _LEVEL_REACH, (0.5, 1), (0, 1)))
    power = abs(scipy.fft.ifft(spectrum * bell)[frames]) ** 2
    return np.median(power) / np.log(2) / (bell @ bell * offsets[1])


def _excess(power: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the share of an amplitude to subtract so that `level` is left."""
    return 1 - np.sqrt(np.where(power > level, ratio(level, power), 1))


def _evened(rows: np.ndarray, power: np.ndarray, size: int) -> np.ndarray:
    """Give each row this power throughout.

    What clipping leaves of a smooth envelope gathers at its ends, with a hole between.
    """
    local = uniform_filter1d(abs(rows) ** 2, size)
    return rows * np.sqrt(ratio(power[:, np.newaxis], local))


def _are_sidebands(
    density: np.ndarray,
    level: np.ndarray,
    carrier: np.ndarray,
    offsets: np.ndarray,
    resolution: float,
) -> np.ndarray:
    """Find where power stands out on both sides of the line, as modulation does."""
    band = max(_SMOOTHING, 2 * resolution)
    smooth = uniform_filter1d(density, int(band / offsets[1]) | 1, mode="wrap")
    mirrored = np.roll(smooth[:, ::-1], 1, axis=1)
    weaker = np.minimum(smooth, mirrored)
    is_core = abs(offsets) <= max(_CORE, resolution)
    line = carrier + density[:, is_core].sum(axis=1, keepdims=True) * offsets[1]
    return (
        (weaker > level * (1 + _STANDARD_ERRORS * np.sqrt(resolution / band)))
        & (is_core | (smooth < _MOST_ASYMMETRY * mirrored))
        & (is_core | (weaker * offsets**2 < _MOST_MODULATION * line))
        & (abs(offsets) <= _SIDEBAND_REACH)
    )


def _extended(rows: np.ndarray, n_extra: int) -> np.ndarray:
    """Continue rows at both ends by linear prediction, fading out."""
    order = min(_PREDICTION_ORDER, rows.shape[1] // 3)
    weights = _burg(rows, order)[:, ::-1]
    # The same weights predict the conjugate backwards.
    ends = np.zeros((2, len(rows), order + n_extra), complex)
    if order:
        ends[..., :order] = rows[:, -order:], rows[:, order - 1 :: -1].conj()
    for step in range(n_extra):
        ends[..., order + step] = (ends[..., step : step + order] * weights).sum(-1)
    fading = np.linspace(0, np.pi / 2, n_extra - HOPS_PER_FRAME)
    after, before = ends[..., order:] * np.r_[[1] * HOPS_PER_FRAME, np.cos(fading) ** 2]
    return np.hstack([before[:, ::-1].conj(), rows, after])


def _burg(rows: np.ndarray, order: int) -> np.ndarray:
    """Return each row's stable prediction weights, the latest sample's first."""
    weights = np.zeros((len(rows), 0), complex)
    forward = backward = rows
    for _ in range(order):
        forward, backward = forward[:, 1:], backward[:, :-1]
        power = np.sum(abs(forward) ** 2 + abs(backward) ** 2, axis=1, keepdims=True)
        cross = np.sum(forward * backward.conj(), axis=1, keepdims=True)
        reflection = ratio(2 * cross, power)
        forward, backward = (
            forward - reflection * backward,
            backward - reflection.conj() * forward,
        )
        weights = np.hstack(
            [weights - reflection * weights[:, ::-1].conj(), reflection]
        )
    return weights
