"""The shape of a calibration signal, which relates its height to its fundamental."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from ...core.gaps import bridged
from ...core.spectra import hann
from .levels import Signal

# The second and third harmonics over the fundamental, and that over the peak. The
# third is negative if it flattens the fundamental's crest.
WAVEFORMS = {
    "sine": (0.0, 0.0, 1.0),
    "square": (0.0, -1 / 3, 4 / math.pi),
    "triangle": (0.0, 1 / 9, 8 / math.pi**2),
    "sawtooth": (1 / 2, -1 / 3, 2 / math.pi),
}

# How far a harmonic may lie from its size: of that size, and of the fundamental.
_RELATIVE_TOLERANCE, _TOLERANCE = 0.2, 0.035
# Shares of the fundamental that filters took: one worth undoing, and one too large.
_NOTABLE_LOSS, _MOST_LOSS = 0.005, 0.035
_PEAK_BINS, _MOST_BINS = 100, 500  # per cycle
_STEP_WIDTH = 0.04  # of a cycle; within it a step has risen
_SHARP = 0.7  # a smooth wave rises throughout that width, and a step in less of it
_FEWEST_BINS = 5  # on either level
_SETTLING = 2.0  # rise times, after which the low-pass filter is forgotten
_AGREEMENT = 1.07  # a time constant of 0.1 s and a 15 Hz low-pass need 1.06
_MOST_HEIGHT = 20.0  # over the fundamental, which is measured poorly if any smaller
_OVERSAMPLING = 8  # bins in a harmonic's cycle, for sampling to alter it by under 3 %
_BELOW_MAINS = 45.0  # Hz
_NEXT_HARMONIC = 0.4  # a square wave's has at least 3/5 of the size of its third
_MAIN_LOBE = 3  # bins
_CLEARLY = 2.0  # times the variance that chance gives


class Waveform(NamedTuple):
    """What the signal was like before the amplifier's filters."""

    name: str
    factors: np.ndarray | float  # the fundamental over half the peak-to-peak height
    errors: np.ndarray | float = 0.0  # their relative standard errors
    is_distorted: bool = False  # so much that the factors may be wrong


def read_waveform(
    signal: Signal, piece: np.ndarray, sfreq: float, name: str
) -> Waveform:
    """Relate a waveform's height to its fundamental, allowing for a high-pass filter.

    The factors are one number, or one for each channel of `piece`.
    """
    if signal.harmonics is None:
        return Waveform("broadband", 1.0)
    (second, third, error), rate = signal.harmonics, signal.freq / sfreq
    if name == "other":
        factor = _fundamental_over_peak(piece, rate)
        # Without even harmonics, it is likely a square or triangle after a filter.
        plain = Waveform(name, factor, is_distorted=second < _TOLERANCE)
        return _undo_high_pass(piece, signal.freq, sfreq, plain)
    _, own_third, factor = WAVEFORMS[name]
    loss = 0.0
    if own_third and third:  # else it lies above half the sampling rate
        loss = _filter_loss(third / own_third, error / abs(own_third), rate)
    plain = Waveform(name, factor, is_distorted=loss > _MOST_LOSS)
    if name == "square" and loss > _NOTABLE_LOSS:
        return _undo_high_pass(piece, signal.freq, sfreq, plain)
    return plain


def name_waveform(signal: Signal, sfreq: float) -> str:
    """Name a waveform by the sizes of its second and third harmonics."""
    if signal.harmonics is None:
        return "broadband"
    harmonics, error = np.abs(signal.harmonics[:2]), signal.harmonics[2]
    # Noise alone gives a magnitude whose median square is 1.39 times its variance.
    found = np.sqrt((harmonics**2 - 1.39 * error**2).clip(0))
    sizes = {name: np.abs(values[:2]) for name, values in WAVEFORMS.items()}
    name = min(sizes, key=lambda each: np.abs(found - sizes[each]).sum())
    # Steps that fall on whole samples shift the duty cycle by up to half a sample.
    uneven = np.pi / 2 * signal.freq / sfreq if name == "square" else 0
    least = max(_TOLERANCE, 2 * error, uneven + error)
    tolerance = np.maximum(_RELATIVE_TOLERANCE * sizes[name], least)
    return name if np.all(np.abs(found - sizes[name]) <= tolerance) else "other"


def _filter_loss(third: complex, error: float, cycles_per_sample: float) -> float:
    """Estimate the share of the fundamental that filters took, from the third harmonic.

    That is given over its own value, with its standard error. The estimate holds for
    filters of first order; steeper ones take less. A high-pass and a low-pass filter
    can cancel in the harmonic's size, but then its phase shows them.
    """
    aliased = np.sinc(cycles_per_sample) / np.sinc(3 * cycles_per_sample)
    high_pass = 1 - aliased / max(abs(third) - 2 * error, 1)
    # Solve power = (1 + x) / (1 + 9 x) for the loss 1 - 1 / sqrt(1 + x).
    power = (abs(third) + 2 * error) ** 2
    low_pass = 1 - math.sqrt(max(9 * power - 1, 0) / (8 * power))
    # A high-pass filter that advances the fundamental by p turns the third by 8 p / 3.
    turn = max(abs(np.angle(third)) - 2 * error, 0)
    return max(high_pass, low_pass, 1 - math.cos(3 * turn / 8))


def is_overtone(piece: np.ndarray, cycles_per_sample: float) -> bool:
    """Tell whether a line is an odd harmonic of a wave that lost its fundamental."""
    rates = cycles_per_sample * np.append(1, 1 + 2 / np.arange(3, 16, 2))
    phases = 2 * np.pi * np.outer(np.arange(piece.shape[1]), rates[rates < 0.5])
    tapered = (piece - piece.mean(axis=1, keepdims=True)) * hann(piece.shape[1])
    sizes = np.median(np.hypot(tapered @ np.cos(phases), tapered @ np.sin(phases)), 0)
    is_resolved = (phases[-1] - phases[-1, 0]) / (2 * np.pi) > _MAIN_LOBE
    return bool(np.any(is_resolved & (sizes > _NEXT_HARMONIC * sizes[0])))


def _average_cycles(
    piece: np.ndarray, cycles_per_sample: float, n_bins: int
) -> np.ndarray:
    """Return each channel's average cycle, scaled to a fundamental of size 1."""
    cycles = cycles_per_sample * np.arange(piece.shape[1])
    # Drift shows in the means of whole cycles, where the signal does not.
    whole = np.flatnonzero(np.diff(cycles.astype(int), prepend=-1))
    means = np.add.reduceat(piece, whole, axis=1)[:, :-1] / np.diff(whole)
    slopes = np.polyfit(np.arange(means.shape[1]), means.T, 1)[0]
    bins = np.round(cycles * n_bins).astype(int) % n_bins
    sums = np.array(
        [
            np.bincount(bins, row - slope * cycles, n_bins)
            for row, slope in zip(piece, slopes, strict=True)
        ]
    )
    with np.errstate(invalid="ignore"):
        shapes = bridged(sums / np.bincount(bins, minlength=n_bins))
    shapes -= shapes.mean(axis=1, keepdims=True)
    return shapes / np.abs(np.fft.rfft(shapes)[:, 1:2]) * n_bins / 2


def _fundamental_over_peak(piece: np.ndarray, cycles_per_sample: float) -> float:
    """Return a waveform's fundamental over half its peak-to-peak height.

    All cycles of all channels of `piece` (n_channels, n_times) are laid over each
    other, which leaves too little noise to lift the peaks.
    """
    shapes = _average_cycles(piece, cycles_per_sample, _PEAK_BINS)
    lags = np.angle(np.fft.rfft(shapes)[:, 1]) / (2 * np.pi) * _PEAK_BINS
    shifts = np.round(lags - lags[0]).astype(int)
    return float(2 / np.ptp(np.mean(list(map(np.roll, shapes, shifts)), axis=0)))


def _undo_high_pass(
    piece: np.ndarray, freq: float, sfreq: float, plain: Waveform
) -> Waveform:
    """Measure the steps of a square or rectangular wave; else return `plain`."""
    n_bins = min(round(sfreq / freq), _MOST_BINS)
    shapes = _average_cycles(piece, freq / sfreq, n_bins)
    shape = shapes.mean(axis=0)
    if (sides := _plateaus(shape)) is None:
        return plain
    fits = [_step_height(shape, sides, order) for order in range(3)]
    order = 0
    for higher in (1, 2):
        if fits[order][2] ** 2 > _CLEARLY * fits[higher][2] ** 2:
            order = higher
    height, error, _ = fits[order]
    low, high = _passband_height(shape, sides, freq)
    is_confirmed = low / _AGREEMENT < height < min(_AGREEMENT * high, _MOST_HEIGHT)
    if not is_confirmed or _CLEARLY * error > _MOST_LOSS * height:
        return plain._replace(is_distorted=plain.is_distorted or plain.name == "other")
    name = "square" if abs(sides.mean()) < _STEP_WIDTH + 1 / n_bins else "rectangular"
    heights, errors, _ = np.array([_step_height(x, sides, order) for x in shapes]).T
    # The channels' filters may differ; if not, their common shape is more precise.
    if heights.var() <= _CLEARLY * np.mean(errors**2):
        return Waveform(name, 1 / height, error / height)
    return Waveform(name, 1 / heights, errors / heights)


def _passband_height(
    shape: np.ndarray, sides: np.ndarray, freq: float
) -> tuple[float, float]:
    """Bound half a step's height by the harmonic that the filters passed best.

    The k-th harmonic is up to 4 / (pi k) of it. This assumes no kind of filter.
    """
    n_bins = len(shape)
    count = max(int(min(n_bins / _OVERSAMPLING, _BELOW_MAINS / freq)), 1)
    sizes = np.abs(np.fft.rfft(shape)[1 : count + 1]) * 2 / n_bins
    # Neighbouring bins differ by noise alone, once the slope is taken out.
    bends = np.diff(shape, 2)[sides[1:-1] != 0]
    noise = median_abs_deviation(bends, scale="normal") / np.sqrt(6)
    margin = _CLEARLY * noise * np.sqrt(2 / n_bins)
    scale = np.pi / 4 * np.arange(1, count + 1)
    return np.max((sizes - margin) * scale), np.max((sizes + margin) * scale)


def _plateaus(shape: np.ndarray) -> np.ndarray | None:
    """Return 1 after the step up, -1 after the step down, and 0 close to either."""
    n_bins, width = len(shape), max(round(_STEP_WIDTH * len(shape)), 1)
    slope = shape - np.roll(shape, 1)
    up, down = int(slope.argmax()), int(slope.argmin())
    around = np.arange(-width - 1, width + 1)
    rise, fall = (np.ptp(shape.take(at + around, mode="wrap")) for at in (up, down))
    n_rising = max(rise / slope[up], fall / -slope[down])
    margin = math.ceil(_SETTLING * (n_rising - 1)) + 1
    since = (np.arange(n_bins) - up) % n_bins
    high = (down - up) % n_bins
    sides = 1.0 * ((since >= margin) & (since < high - margin))
    sides -= (since >= high + margin) & (since < n_bins - margin)
    fewest = min(np.sum(sides > 0), np.sum(sides < 0))
    is_sharp = n_rising < _SHARP * (len(around) - 1)
    return sides if is_sharp and fewest >= _FEWEST_BINS else None


def _step_height(
    shape: np.ndarray, sides: np.ndarray, order: int
) -> tuple[float, float, float]:
    """Return half a step before the high-pass filter, its error, and the misfit.

    A filter of first or second order turns s into an x for which
    x + a * integral(x) + b * double integral(x) = s. Between the steps s is
    constant, so a, b and the two levels follow from a linear regression.
    """
    columns, integral = [sides, np.ones(len(shape))], shape
    for _ in range(order):
        integral = (integral.cumsum() - integral / 2) / len(shape)
        integral = integral - integral.mean()
        columns.append(integral)
    design, target = np.array(columns).T[sides != 0], shape[sides != 0]
    solver = np.linalg.pinv(design)
    weights = solver @ target
    residual = target - design @ weights
    misfit = math.sqrt(residual @ residual / (len(target) - len(weights)))
    return weights[0], misfit * math.hypot(*solver[0]), misfit
