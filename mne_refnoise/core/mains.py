"""Whether there is mains, at which frequency, and which lines are its harmonics."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import fdtri

from .gaps import bridged
from .recording import Recording
from .spans import Span, longest, spread, typical_span
from .spectra import BRAIN_BAND, decibels, hann

SHORTEST = 0.25  # s; a frame, and a hop to spare
TOLERANCE = 0.012  # of the frequency; public grids keep within 1 %

GRIDS = (50.0, 60.0)
RAILWAY = 16.7  # Hz; the traction supply of central Europe
_RAILWAY_TOLERANCE = 0.006  # keeps flicker at 16.5 and 17 Hz out
# How far a harmonic's peak may be off: a grid's usual error, and just over half a bin.
_USUAL_ERROR, _BIN_ERROR = 0.005, 0.6
_WINDOW = 4.0  # s; wandering mains stays within a bin or two
_N_WINDOWS = 30
_MOST_VALUES = 2**23  # 64 MB; of a large array, fewer pieces are read
_NEIGHBOURS = (3, 12)  # in bins; Hann's main lobe ends at 2
_LEVEL_BINS = 5  # independent ones, which the median of those is worth
_GLITCH, _LARGE_STEP = 3.0, 0.9  # times this quantile is five standard deviations
_LEAST = 2.0  # a line within 3 dB of its neighbours needs no removing
_FALSE_ALARMS = 1e-4  # for each frequency that is tried
_WIDE_LINE = 2.5  # times as high must a line be that fills the whole tolerance
_STRONG = 15.0  # dB in the median channel, which brain responses hardly reach
_LEADING_ORDERS = (1, 2, 3)  # an amplifier's notch leaves only the harmonics
_FLICKER_DIVISORS = range(2, 11)  # flicker of 5 to 30 Hz has a harmonic at the mains


@dataclass(frozen=True)
class Mains:
    """A supply that shows in a recording."""

    nominal: float  # in hertz
    order: int  # the harmonic that stands out most; 1 is the fundamental
    strength: float  # that line over the neighbouring level, in the median channel

    @property
    def is_strong(self) -> bool:
        """Whether it dominates its part of the spectrum in most channels."""
        return self.strength >= _STRONG

    def __str__(self) -> str:
        size = f"{self.strength:.0f} dB above the neighbouring level"
        if self.strength < decibels(_LEAST, 1.0):
            size = "in a minority of the channels"
        elif self.order > 1:
            size += f" at {self.order * self.nominal:g} Hz"
        return f"{self.nominal:g} Hz mains, {size}"


def aliased(frequency: float, sfreq: float) -> float:
    """Return where a frequency appears after sampling."""
    return abs(frequency - sfreq * round(frequency / sfreq))


def harmonic_numbers(
    lines: np.ndarray, heights: np.ndarray, resolution: float, line_freq: float | None
) -> tuple[float, np.ndarray]:
    """Return the mains frequency, and which multiple of it each line is; 0 for none.

    Without `line_freq`, it is the one whose harmonics have the greater sum of heights.
    """

    def numbers(mains: float) -> np.ndarray:
        nearest = np.round(lines / mains)
        tolerance = _BIN_ERROR * resolution + _USUAL_ERROR * nearest * mains
        return nearest * (abs(lines - nearest * mains) <= tolerance)

    mains = line_freq or max(GRIDS, key=lambda grid: heights[numbers(grid) > 0].sum())
    return mains, numbers(mains)


def tapered(block: np.ndarray) -> np.ndarray:
    """Return rows without gaps, offset or glitches, under a Hann window."""
    block = bridged(block)
    steps = np.diff(block, prepend=block[:, :1])
    most = _GLITCH * np.quantile(abs(steps), _LARGE_STEP, axis=1, keepdims=True)
    block = steps.clip(-most, most).cumsum(axis=1)
    return (block - block.mean(axis=1, keepdims=True)) * hann(block.shape[1])


def ratio(values: np.ndarray | float, level: np.ndarray) -> np.ndarray:
    """Divide, giving 0 for a flat channel."""
    return values / np.where(level > 0, level, np.inf)


class Spectrum:
    """The channels' mean periodogram over pieces of equal length."""

    def __init__(self, pieces: Iterable[np.ndarray], sfreq: float) -> None:
        powers = []
        for piece in pieces:
            # Padded, so that a line between two bins loses little.
            powers.append(abs(scipy.fft.rfft(tapered(piece), 2 * piece.shape[1])) ** 2)
        self.sfreq, self.n_pieces = sfreq, len(powers)
        self.resolution = sfreq / piece.shape[1]
        self.freqs = np.fft.rfftfreq(2 * piece.shape[1], 1 / sfreq)
        # A piece with a muscle burst counts no more than a usual one.
        loudness = np.array([np.median(power, axis=1) for power in powers])
        usual = np.median(loudness, axis=0)
        self.weights = np.where(loudness > 2 * usual, ratio(usual, loudness), 1)
        self.power = np.einsum("pc,pcf->cf", self.weights, powers) / len(powers)

    def level(
        self, frequency: float, bins: tuple[int, int] = _NEIGHBOURS
    ) -> np.ndarray:
        """Return each channel's level beside a frequency, on the higher side."""
        distance = (self.freqs - aliased(frequency, self.sfreq)) / self.resolution
        sides = [(bins[0] <= d) & (d <= bins[1]) for d in (distance, -distance)]
        medians = [np.median(self.power[:, s], axis=1) for s in sides if s.any()]
        return np.max(medians, axis=0) if medians else np.zeros(len(self.power))

    def peak(self, frequency: float, reach: float) -> tuple[float, np.ndarray]:
        """Return the highest peak nearby, and each channel's ratio to its level."""
        distance = abs(self.freqs - aliased(frequency, self.sfreq))
        mean = ratio(1 / len(self.power), self.level(frequency)) @ self.power
        near = np.flatnonzero(distance <= reach + self.resolution / 4)
        best = near[mean[near].argmax()]
        if mean[best] < mean[max(best - 1, 0) : best + 2].max():  # another's flank
            return frequency, np.zeros(len(self.power))
        found = float(self.freqs[best])
        return found, ratio(self.power[:, best], self.level(found))

    def stands_out(self, ratios: np.ndarray) -> bool:
        """Tell whether noise would hardly give these ratios, in all or in any."""
        dof = 2 * self.n_pieces * np.array([1, _LEVEL_BINS])
        in_all, in_any = fdtri(*dof, 1 - _FALSE_ALARMS / np.array([1, len(ratios)]))
        return bool(
            ratios.mean() > max(in_all, _LEAST) or ratios.max() > max(in_any, _LEAST)
        )


def spread_pieces(
    spans: Sequence[Span], sfreq: float, seconds: float, count: int, n_channels: int
) -> list[Span]:
    """Choose pieces of equal length that stand for all the spans."""
    if not spans or longest(spans) < SHORTEST * sfreq:
        return []
    typical = typical_span(spans)
    size = int(min(max(typical, np.ceil(SHORTEST * sfreq)), seconds * sfreq))
    affordable = _MOST_VALUES // (n_channels * size)
    return spread(spans, size, int(np.clip(affordable, count // 4, count)))


def find_mains(recording: Recording, names: Sequence[str]) -> Mains | None:
    """Return the strongest supply outside BAD spans, if there is any."""
    supplies = find_supplies(recording, names, recording.good)
    return max(supplies, key=lambda mains: mains.strength, default=None)


def find_supplies(
    recording: Recording, names: Sequence[str], spans: Sequence[Span]
) -> list[Mains]:
    """Look for the public grid and the railway's, in two minutes at most."""
    sfreq, rows = recording.sfreq, recording.rows(names)
    if not (pieces := spread_pieces(spans, sfreq, _WINDOW, _N_WINDOWS, len(rows))):
        return []
    spectrum = Spectrum((recording.read(rows, *piece) for piece in pieces), sfreq)
    hint = recording.info["line_freq"] or 0.0
    is_railway = round(hint) == round(RAILWAY)
    expected = GRIDS if is_railway or not hint > 0 else (float(hint),)
    found = [
        mains
        for nominal in {*GRIDS, *expected}
        if (nominal <= sfreq / 2 or nominal == hint)
        and (mains := _grid(spectrum, nominal))
        and (mains.is_strong or (nominal in expected and nominal <= sfreq / 2))
    ]
    # A place has one grid; the other line is a screen, or frequency tagging.
    found.sort(key=lambda mains: (mains.nominal not in expected, -mains.strength))
    railway = _line(spectrum, RAILWAY, 1, _RAILWAY_TOLERANCE)
    # Flicker can have this frequency too, and a short window cannot resolve it.
    is_sure = railway and railway.is_strong and spectrum.resolution < 1
    return found[:1] + ([railway] if railway and (is_railway or is_sure) else [])


def _grid(spectrum: Spectrum, nominal: float) -> Mains | None:
    """Return a supply by the strongest of its first harmonics."""
    orders = [k for k in _LEADING_ORDERS if k == 1 or k * nominal < spectrum.sfreq / 2]
    lines = filter(None, (_line(spectrum, nominal, k, TOLERANCE) for k in orders))
    return max(lines, key=lambda line: line.strength, default=None)


def _line(
    spectrum: Spectrum, nominal: float, order: int, tolerance: float
) -> Mains | None:
    """Return the supply, if one of its harmonics is a narrow line."""
    reach = order * nominal * tolerance
    frequency, ratios = spectrum.peak(order * nominal, reach)
    # A gamma rhythm can stand out too, but it is still high just beside its peak.
    level, edge = spectrum.level(frequency), _NEIGHBOURS[0]
    close = spectrum.level(frequency, (edge, edge + 1))
    # So is the line of a generator that wanders, but that ends with the tolerance.
    edge += round(reach / spectrum.resolution)
    outside = _WIDE_LINE * spectrum.level(order * nominal, (edge, edge + 1))
    narrow = ratios * np.minimum(ratio(level, np.minimum(close, outside)), 1)
    if not spectrum.stands_out(narrow) or _is_flicker(spectrum, frequency, ratios):
        return None
    return Mains(nominal, order, float(decibels(np.median(ratios), 1.0)))


def _is_flicker(spectrum: Spectrum, frequency: float, heights: np.ndarray) -> bool:
    """Tell whether a line is one of a slower series, and no stronger than the last.

    The channels vote, each with the line's height in it.
    """

    def power(multiple: float) -> np.ndarray:
        _, ratios = spectrum.peak(multiple * frequency, spectrum.resolution / 2)
        is_line = spectrum.stands_out(ratios) & (ratios > _LEAST)
        return is_line * ratios * spectrum.level(multiple * frequency)

    own, heights = power(1), heights * (heights > _LEAST)
    return any(
        heights @ ((power(1 / divisor) > own) & (_LEAST * power(1 - 1 / divisor) > own))
        > heights.sum() / 2
        for divisor in _FLICKER_DIVISORS
        if frequency / divisor < BRAIN_BAND[1]
    )
