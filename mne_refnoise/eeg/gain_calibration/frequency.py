"""Finding a periodic signal that all channels share.

The functions take `pieces` of shape (n_pieces, n_channels, n_times), without flat
channels, and frequencies in hertz.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.optimize import minimize_scalar
from scipy.signal import detrend, find_peaks
from scipy.signal.windows import hann

from ...core.mains import GRIDS

FEWEST_CYCLES = 3

# A line's power over that of the bins around it. A search meets more chance peaks
# than a look at one frequency does.
_PROMINENCE_TO_FIND, _PROMINENCE_TO_CONFIRM = 50.0, 15.0
# A line this prominent is no brain rhythm, and a lesser one must prove steady.
_PROMINENCE_BEYOND_DOUBT = 1e4
_SHORT_PIECE = 16.0  # seconds
LOUD = 10.0  # times the usual power: a transient, such as that of a plug
_LEAST_SHARE, _LEAST_SHARE_OF_BAND = 0.02, 0.5  # of the power, for a line to count
_LEAST_FUNDAMENTAL = 0.01  # of a harmonic's power
_NEIGHBOURS = np.arange(3, 19)  # bins; Hann's main lobe ends at 2
_FEW_CYCLES = 8  # a few blinks can pass for these, so they must stand out far more
_NOMINAL_TOLERANCE = 0.02  # of a generator's dial
# A generator keeps its level this well in most parts of a piece; the body does not.
_LEVEL_TOLERANCE, _STEADY_SHARE, _STANDARD_ERRORS = 0.08, 0.75, 2.5
MAINS_TOLERANCE = 0.01  # of the frequency, as public grids keep it
_MOST_CANDIDATES = 200
_ON = 0.1  # of the highest level; below it the generator is off
_HIGHEST_ORDER = 32  # a narrow pulse's harmonics are about equal up to here
_IN_TUNE = 0.1  # bins, between a line and its harmonic's frequency over the order


class NoCommonSignal(ValueError):
    """The channels share nothing that could be a calibration signal."""


def find_frequency(
    pieces: np.ndarray, sfreq: float, near: float | tuple[float, float] | None
) -> float:
    """Return the frequency of the common line near a value, in a band or anywhere."""
    try:
        spectrum = _Spectrum(pieces, sfreq)
        if near is None or isinstance(near, tuple):
            return spectrum.search(near)
        return spectrum.confirm(near)
    except NoCommonSignal:
        if (short := _short_calm_pieces(pieces, sfreq)) is None:
            raise
    return find_frequency(short, sfreq, near)


def _short_calm_pieces(pieces: np.ndarray, sfreq: float) -> np.ndarray | None:
    """Cut the pieces up and drop the loud ones; None if that cannot help.

    A generator that drifts smears its line over the bins of a long piece, and the
    transient of a plug buries it.
    """
    longest = round(_SHORT_PIECE * sfreq)
    size = min(longest, pieces.shape[2] // 4)
    if size < max(2 * sfreq, 32):
        return None
    count = pieces.shape[2] // size
    short = np.concatenate(np.split(pieces[..., : count * size], count, axis=2))
    powers = short.var(axis=2)
    usual = np.quantile(powers, 0.5, axis=0, method="lower")
    calm = np.mean(powers > LOUD * usual, axis=1) < 0.5
    return short[calm] if calm.any() and (size == longest or not calm.all()) else None


class _Spectrum:
    """The channels' power spectra, each as shares of its own power."""

    def __init__(self, pieces: np.ndarray, sfreq: float) -> None:
        n_times = pieces.shape[2]
        self._pieces = pieces
        self.freqs = rfftfreq(n_times, 1 / sfreq)
        self._phase_per_hertz = 2 * np.pi * np.arange(n_times) / sfreq
        self._tapered = np.array([detrend(piece) for piece in pieces])
        self._tapered *= hann(n_times, sym=False)
        power = sum(np.abs(rfft(piece)) ** 2 for piece in self._tapered)
        self._totals = np.sum(power, axis=1) + np.finfo(float).tiny
        self._power = power / self._totals[:, np.newaxis]
        self._typical = _upper_median(self._power)

    def _bin(self, freq: float) -> int:
        return round(freq / self.freqs[1])

    def _peak_near(self, freq: float, tolerance: float = 0.0) -> int:
        last = len(self.freqs) - 1
        low = min(max(self._bin(freq * (1 - tolerance)) - 1, 1), last)
        high = max(self._bin(freq * (1 + tolerance)) + 2, low + 1)
        return low + int(self._typical[low:high].argmax())

    def _prominence(self, index: int) -> float:
        """Return the power of a bin over that around it, in the median channel."""
        sides = [index - _NEIGHBOURS, index + _NEIGHBOURS]
        sides = [side[(side > 0) & (side < len(self.freqs))] for side in sides]
        # The louder side counts, or the slope of a filter or of drift would be a line.
        floors = [np.median(self._power[:, s], axis=1) for s in sides if len(s) > 2]
        if not floors:
            return 0.0
        floor = np.max(floors, axis=0) + 1e-20
        return float(_upper_median(self._power[:, index] / floor))

    def _is_signal(self, index: int, least_prominence: float) -> bool:
        """Tell a generator's line from chance, and from a burst of rhythm."""
        prominence = self._prominence(index)
        if prominence < least_prominence * (1 if index >= _FEW_CYCLES else _FEW_CYCLES):
            return False
        return prominence >= _PROMINENCE_BEYOND_DOUBT or self._is_steady(index)

    def _is_steady(self, index: int) -> bool:
        """Tell whether a line keeps its amplitude and its pace while it is on."""
        n_times = self._pieces.shape[2]
        size = n_times // int(np.clip(index // 3, 2, 8))
        phase = self._exact(index) * self._phase_per_hertz[:size]
        trend = [np.ones(size), np.linspace(-1, 1, size)]
        probe = np.linalg.pinv([np.cos(phase), np.sin(phase), *trend])[:, :2]
        starts = range(0, n_times - size + 1, size)
        parts = np.concatenate(
            [self._pieces[..., s : s + size] @ probe for s in starts]
        )
        phasors = parts @ (1, 1j)
        phasors /= np.linalg.norm(phasors, axis=0) + np.finfo(float).tiny
        courses, sizes, _ = np.linalg.svd(phasors, full_matrices=False)
        course = courses[:, 0].reshape(len(starts), -1)
        levels = np.abs(course)
        is_on = levels > _ON * levels.max()
        # What the channels do not share tells how much of the scatter is their noise.
        n_others = max(phasors.shape[1] - 1, 1)
        noise = np.sqrt(np.sum(sizes[1:] ** 2) / (2 * n_others)) / sizes[0]
        tolerance = max(_LEVEL_TOLERANCE, _STANDARD_ERRORS * noise)
        in_level = np.abs(levels[is_on] / np.median(levels[is_on]) - 1) <= tolerance
        # The phase's second difference, whose noise has six times the variance.
        bends = np.angle(course[2:] * course[:-2] * course[1:-1].conj() ** 2)
        in_pace = np.abs(bends[is_on[2:] & is_on[:-2]]) <= np.sqrt(6) * tolerance
        return all(ok.sum() >= _STEADY_SHARE * len(ok) for ok in (in_level, in_pace))

    def _line_power(self, index: int) -> float:
        return float(self._typical[max(index - 2, 0) : index + 3].sum())

    def _exact(self, index: int) -> float:
        """Return the frequency, between the bins, at which a peak is highest."""

        def depth(freq: float) -> float:
            phase = freq * self._phase_per_hertz
            parts = self._tapered @ np.array([np.cos(phase), np.sin(phase)]).T
            return -np.sum((parts**2).sum(axis=(0, 2)) / self._totals)

        centre, step = self.freqs[index], self.freqs[1]
        bounds, options = (centre - step, centre + step), {"xatol": 1e-5 * step}
        return float(minimize_scalar(depth, bounds=bounds, options=options).x)

    def confirm(self, freq: float) -> float:
        """Return the exact frequency of the line within 2 % of a nominal one."""
        index = self._peak_near(freq, _NOMINAL_TOLERANCE)
        is_peak = self._typical[index] >= self._typical[index - 1 : index + 2].max()
        if not is_peak or not self._is_signal(index, _PROMINENCE_TO_CONFIRM):
            raise NoCommonSignal(f"most channels show no steady line at {freq:g} Hz")
        return self._exact(index)

    def _mains(self) -> tuple[list[float], np.ndarray]:
        """Return the mains frequencies present, and the bins of their harmonics."""
        found, hum = [], np.zeros(len(self.freqs), dtype=bool)
        for mains in GRIDS:
            if mains > self.freqs[-1]:
                continue
            index = self._peak_near(mains, MAINS_TOLERANCE)
            if self._prominence(index) >= _PROMINENCE_TO_CONFIRM:
                found.append(mains)
                nearest = np.maximum(np.round(self.freqs / mains), 1) * mains
                width = MAINS_TOLERANCE * nearest + 2 * self.freqs[1]
                hum |= np.abs(self.freqs - nearest) <= width
        return found, hum

    def search(self, band: tuple[float, float] | None = None) -> float:
        """Return the fundamental of the strongest line that is not mains hum.

        Within a band, the line must hold most of the power, and may be a harmonic.
        """
        mains, hum = self._mains()
        low, high = band or (0, np.inf)
        least_share = _LEAST_SHARE_OF_BAND if band else _LEAST_SHARE
        allowed = ~hum & (self.freqs >= low) & (self.freqs <= high)
        peaks = find_peaks(self._typical)[0]
        peaks = peaks[allowed[peaks] & (peaks >= FEWEST_CYCLES)]
        for index in peaks[np.argsort(-self._typical[peaks])][:_MOST_CANDIDATES]:
            # Drift far below the line does not count against it.
            rivals = self._typical[allowed & (self.freqs > self.freqs[index] / 2)].sum()
            is_strong = self._line_power(index) >= least_share * rivals
            if is_strong and self._is_signal(index, _PROMINENCE_TO_FIND):
                return self._exact(index) if band else self._fundamental(index)
        if mains:
            raise NoCommonSignal(
                f"the only steady line, at {mains[0]:g} Hz, looks like mains hum (if "
                f"it is the signal, give freq={mains[0]:g})"
            )
        raise NoCommonSignal("no steady line stands out in most channels")

    def _fundamental(self, index: int) -> float:
        """Return the lowest line of which a peak is a harmonic."""
        freq = self._exact(index)
        for order in range(min(index // FEWEST_CYCLES, _HIGHEST_ORDER), 1, -1):
            lower = self._bin(freq / order)
            if (
                self._line_power(lower) >= _LEAST_FUNDAMENTAL * self._line_power(index)
                and self._prominence(lower) >= _PROMINENCE_TO_FIND
                and abs(self._exact(lower) - freq / order) < _IN_TUNE * self.freqs[1]
            ):
                return freq / order
        return freq


def _upper_median(values: np.ndarray) -> np.ndarray:
    """Return what at least half of the channels reach."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]
