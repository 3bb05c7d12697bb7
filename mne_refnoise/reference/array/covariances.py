"""Covariances of the channels in a few broad bands, and at each spectral line."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from ...core import spans
from ...core.mains import harmonic_numbers
from ...core.recording import Recording
from ...core.spans import Span
from ...core.spectra import hann
from ...core.threads import for_each

# Gives rows of samples from start to stop.
Reader: TypeAlias = Callable[[int, int], np.ndarray]

SHORTEST_WINDOW = 16
_LONGEST_WINDOW = 2.0  # seconds
_SLOW_FFT = 64  # samples; from here on, a length is rounded down to a quick one
# In hertz: about an octave each, within which the brain's level changes little.
_EDGES = (1.2, 2.2, 4.2, 7.7, 13.7, 25.0, 45.0, 80.0, 140.0, 250.0, 500.0, 1000.0)
_FEWEST_SAMPLES = 48  # independent ones in a broad band
_HANN_BINS = 1.94  # neighbouring bins of a Hann window count as one
_AMPLE_WINDOWS = 50  # beyond these, more overlap is not worth its time
_MOST_WINDOWS = 400
_LONGEST_RUN, _RUN_VALUES = 8, 2**22  # windows, and 32 MB of samples
_BATCH_VALUES, _BINS_AT_ONCE = 2**24, 32  # 128 MB of spectra, and a few MB of those
_BACKGROUND_WIDTH, _BACKGROUND_BINS = 20.0, 10  # hertz, and the fewest bins
_LOWEST_LINE = 14.0  # hertz; below, a narrow peak may be alpha or a seizure
_MOST_LINES = 24
# Power over the background: where a peak begins, and the least at its top.
_LINE_FOOT, _LINE_TOP = 1.5, 2.0
_FALSE_LINE = 1e-3  # the chance that a bin of noise passes for a line
_COARSEST_FOR_LINES = 1.0  # hertz per bin; with more, a rhythm looks like a line too
BURST = 30.0  # times the usual noise power; a brief rise by less does little harm
_BURST_CHANNELS = 48  # are enough to tell, and have more dimensions than a room
_ROUNDING = 1e-12  # of a channel's power


class Band(NamedTuple):
    """The data in some frequency bins."""

    bins: np.ndarray
    kind: str  # "broad", "line" or "mains"
    covariance: np.ndarray  # of the channels, as the mean over the bins
    n_samples: float  # the equivalent number of independent ones


def window_length(usable: list[Span], sfreq: float) -> int:
    """Return an even length, which shares short data between bins and windows."""
    total = spans.total(usable)
    longest = spans.typical_span(usable) - 1  # differencing takes one more sample
    length = min(
        (total * sfreq) ** 0.5 / 3, total / 3, _LONGEST_WINDOW * sfreq, longest
    )
    half = int(length) // 2
    while 2 * half >= _SLOW_FFT and scipy.fft.next_fast_len(half, real=True) != half:
        half -= 1
    return 2 * half


def band_covariances(
    recording: Recording, read: Reader, n_channels: int, usable: list[Span], length: int
) -> list[Band]:
    """Split the spectrum into bands; every bin is in one, the broad ones first."""
    runs, n_windows = _window_runs(usable, length, n_channels)
    count, resolution = sum(map(len, runs)), recording.sfreq / length
    n_batches = min(-(-count * length * n_channels // _BATCH_VALUES), len(runs))
    starts, means = [], []
    for index in range(n_batches):
        batch = runs[index::n_batches]
        spectra, levels = _spectra(read, batch, length, n_channels)
        is_burst = _bursts(spectra)
        spectra[:, is_burst] = 0
        starts += np.concatenate(batch)[~is_burst].tolist()
        means += list(levels[~is_burst])
        if index == 0:  # it is spread over the recording, so it shows the lines
            level, share = _mean_spectrum(spectra), len(levels) / count
            line_freq = recording.info["line_freq"]
            lines = _lines(level, share * n_windows, resolution, line_freq)
            layout = _broad(lines, len(level), n_windows, resolution) + lines
            sums = np.zeros((len(layout), n_channels, n_channels))
        _add_products(sums, spectra, [bins for bins, _ in layout])
        del spectra  # before the next batch is read
    # Drift that is slower than a window shows in the windows' means.
    levels = np.array(means)
    owners = np.array([spans.containing(recording.segments, start) for start in starts])
    for owner in np.unique(owners):
        levels[owners == owner] -= levels[owners == owner].mean(axis=0)
    sums[0] += levels.T @ levels / 2
    bands = []
    for total, (bins, kind) in zip(sums, layout, strict=True):
        n_bins = len(bins)
        if kind == "broad" and bins[0]:  # a few bins may hold most of the power
            n_bins = level[bins].sum() ** 2 / np.sum(level[bins] ** 2)
        n_samples = _n_samples(n_bins, n_windows * len(starts) / count)
        bands.append(Band(bins, kind, total / len(bins) / len(starts), n_samples))
    return bands


def _n_samples(n_bins: float, n_windows: float) -> float:
    return 2 * n_windows * max(n_bins / _HANN_BINS, 1)


def _window_runs(
    usable: list[Span], length: int, n_channels: int
) -> tuple[list[np.ndarray], float]:
    """Return the windows' starts in runs to read at once, and how many are independent.

    Of a long recording, runs are taken evenly from start to end.
    """
    is_long = spans.total(usable) > _AMPLE_WINDOWS * length
    hop = length * (3 if is_long else 2) // 4
    per_run = int(np.clip(_RUN_VALUES // (hop * n_channels), 1, _LONGEST_RUN))
    runs, n_independent = [], 0.0
    for start, stop in usable:
        if (slack := stop - start - length - 1) >= 0:
            count = round(slack / hop) + 1
            starts = np.linspace(start, start + slack, count).astype(int)
            runs += np.split(starts, range(per_run, count, per_run))
            n_independent += min(1 + slack / hop, count)
    share = min(_MOST_WINDOWS / sum(map(len, runs)), 1)
    chosen = np.linspace(0, len(runs) - 1, round(share * len(runs))).round()
    return [runs[int(index)] for index in chosen], share * n_independent


def _spectra(
    read: Reader, runs: list[np.ndarray], length: int, n_channels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return spectra (n_channels, n_windows, n_bins), and the windows' levels.

    They are taken of the first differences, so that drift does not leak upwards,
    and are then divided by the gain of differencing.
    """
    window, count = hann(length), sum(map(len, runs))
    # The third is the mean squared spread of a Hann window, in bins.
    angles = np.pi * np.hypot(np.arange(length // 2 + 1), 3**-0.5) / length
    untilt = np.repeat(1 / (2 * np.sin(angles)), 2)  # for real and imaginary parts
    spectra = np.empty((n_channels, count, len(untilt)))
    levels = np.empty((count, n_channels))

    def transform(item: tuple[int, np.ndarray]) -> None:
        index, block = item
        levels[index] = block[:, 1:] @ window
        steps = np.subtract(block[:, 1:], block[:, :-1], order="C")
        steps *= window
        np.multiply(scipy.fft.rfft(steps).view(float), untilt, out=spectra[:, index])

    done = 0
    for run in runs:
        samples = read(run[0], run[-1] + length + 1)
        blocks = [samples[:, first : first + length + 1] for first in run - run[0]]
        for_each(transform, enumerate(blocks, done))
        done += len(run)
    return spectra.view(complex), levels


def _add_products(
    sums: np.ndarray, spectra: np.ndarray, bands: list[np.ndarray]
) -> None:
    """Add to each band's sum the real part of the cross-spectra in its bins."""

    def add(band: int) -> None:
        for bins in np.array_split(bands[band], -(-len(bands[band]) // _BINS_AT_ONCE)):
            samples = spectra.take(bins, axis=2).view(float).reshape(len(spectra), -1)
            sums[band] += samples @ samples.T

    for_each(add, np.argsort([-len(bins) for bins in bands]))


def _bursts(spectra: np.ndarray) -> np.ndarray:
    """Find the windows in which most channels are far noisier, each in its own way.

    No spatial filter removes such a burst, and it would hide what one can remove.
    A source in the room or the brain, however strong, fills few dimensions.
    """
    some = spectra[:: -(-len(spectra) // _BURST_CHANNELS), :, 2:].swapaxes(0, 1)
    grams = some.view(float) @ some.view(float).swapaxes(1, 2)
    sizes = np.sqrt(np.median(np.einsum("wcc->wc", grams), axis=0))
    sizes[sizes == 0] = np.inf
    values = np.linalg.eigvalsh(grams / np.outer(sizes, sizes))[:, ::-1]
    floors = values[:, min(some.shape[1:]) // 3]
    return floors > BURST * max(np.median(floors), _ROUNDING)


def _mean_spectrum(spectra: np.ndarray) -> np.ndarray:
    """Average the channels' power, each in units of its own median."""
    parts = np.einsum("cwf,cwf->cf", spectra.view(float), spectra.view(float))
    power = parts[:, ::2] + parts[:, 1::2]
    floors = np.median(power[:, ::4], axis=1)
    return np.mean(power[floors > 0] / floors[floors > 0, np.newaxis], axis=0)


def _lines(
    level: np.ndarray, n_windows: float, resolution: float, line_freq: float | None
) -> list[tuple[np.ndarray, str]]:
    """Find the bins of each narrow peak in a spectrum."""
    size = max(round(_BACKGROUND_WIDTH / resolution), _BACKGROUND_BINS) | 1
    ratio = level / scipy.ndimage.median_filter(level, size, mode="mirror")
    # One source may fill all channels, so they do not count as independent.
    chance = scipy.special.gammainccinv(n_windows, _FALSE_LINE) / n_windows
    peaks = []
    for start, stop in spans.runs(ratio > _LINE_FOOT):
        top = start + int(ratio[start:stop].argmax())
        if ratio[top] > max(chance, _LINE_TOP) and top * resolution >= _LOWEST_LINE:
            peaks.append((top, start, stop))
    peaks = sorted(peaks, key=lambda peak: -ratio[peak[0]])[:_MOST_LINES]
    tops = np.array([top for top, *_ in peaks], int)
    _, orders = harmonic_numbers(tops * resolution, ratio[tops], resolution, line_freq)
    lines, free = [], np.arange(2, len(ratio))
    for (_, start, stop), order in zip(peaks, orders, strict=True):
        bins = free[(free >= start - 1) & (free <= stop)]
        if len(bins) and (order or resolution <= _COARSEST_FOR_LINES):
            lines.append((bins, "mains" if order else "line"))
            free = np.setdiff1d(free, bins)
    return sorted(lines, key=lambda line: line[0][0])


def _broad(
    lines: list[tuple[np.ndarray, str]],
    n_bins: int,
    n_windows: float,
    resolution: float,
) -> list[tuple[np.ndarray, str]]:
    """Share the other bins among bands, joining those with too few samples."""
    free = np.setdiff1d(np.arange(n_bins), [b for bins, _ in lines for b in bins])
    cuts = [0]
    for cut in np.searchsorted(free, np.array(_EDGES) / resolution).tolist():
        narrower = min(cut - cuts[-1], len(free) - cut)
        if narrower > 1 and _n_samples(narrower, n_windows) >= _FEWEST_SAMPLES:
            cuts.append(cut)
    return [(free[a:b], "broad") for a, b in pairwise([*cuts, len(free)])]
