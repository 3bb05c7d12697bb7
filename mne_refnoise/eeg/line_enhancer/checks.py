"""Whether what a line enhancer removes is a rhythm, and whether it is the eyes'."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.eeg_reference import EegReference
from ...core.electrodes import electrode
from ...core.spans import Span
from ...core.spectra import block_power

WINDOW = 4.0  # s
SLOW_TOP = 8.0  # Hz; eye movement has little power above it

_NEAR_EYES = re.compile(r"(N|Fp|AFp|AF)[z\d]|(AFF|F|FFT|FT)(7|8|9|10)")
_BEHIND = ("C", "T", "P", "O")
_FEWEST_FOR_PATTERN = 8  # electrodes, whatever the reference
_STEEPNESS = 1.3  # eye activity halves from Fp to F; frontal delta does not
_FASTEST_EYES = 2.2  # Hz; gaze hardly follows faster, and spike-and-wave starts at 2.5
# Without the scalp pattern only the pace is left to go by: a pendulum is tracked at
# 1 Hz or less, and frontal rhythmic delta starts at 1.5 Hz.
_SLOWEST_DELTA = 1.4  # Hz
_MOST_IN_HARMONICS = 0.3  # of the power; a square wave has 0.19
_LEAST_SHARE = 0.2  # plain EEG loses a few per cent
_WATCH_RATE = 20.0  # Hz
_EVENT = 0.35  # of the usual slow power; ten minutes without an event reached 0.28


def near_eyes(labels: Sequence[str]) -> np.ndarray:
    """Tell for each label whether it names an electrode near the eyes."""
    return np.array([bool(_NEAR_EYES.match(electrode(x) or "")) for x in labels])


class Montage:
    """What the channels' labels say about where the eyes are.

    Attributes
    ----------
    shows_pattern : bool
        Whether there are electrodes both beside the eyes and well behind them.
    fastest : float
        The frequency above which a rhythm may be the brain's.
    """

    def __init__(self, labels: Sequence[str], reference: EegReference | None) -> None:
        places = [electrode(label) or "" for label in labels]
        self._is_near, self._is_placed = near_eyes(labels), np.array(places) != ""
        front: tuple[str, ...] = ("Fp", "AF")
        if self._is_placed.sum() < _FEWEST_FOR_PATTERN:
            # A reference near the eyes moves their peak. Headbands with AF electrodes
            # use Fpz, and the average of a few channels is much the same.
            is_mixed = reference and (reference.is_custom or reference.name)
            front = () if is_mixed else ("Fp",)
        self.shows_pattern = all(
            any(place.startswith(rows) for place in places) for rows in (front, _BEHIND)
        )
        self.fastest = _FASTEST_EYES if self.shows_pattern else _SLOWEST_DELTA

    def could_be_ocular(self, powers: np.ndarray) -> np.ndarray:
        """Tell which patterns, with a row per channel, may peak at the eyes."""
        if not self.shows_pattern:
            is_open = self._is_near.any() or not self._is_placed.all()
            return np.full(powers.shape[1:], is_open)
        far = powers[self._is_placed & ~self._is_near].max(axis=0)
        return powers[self._is_near].max(axis=0) >= _STEEPNESS**2 * far


def _is_slow(freqs: np.ndarray) -> np.ndarray:
    return (freqs > 0) & (freqs <= SLOW_TOP)


def removed_share(spectra: np.ndarray) -> float:
    """Return the share of the slow power that went; mains and drift do not count."""
    before, after = spectra[1:] @ _is_slow(spectra[0])
    return float(max(1 - after / before, 0)) if before else 0.0


def found_rhythm(spectra: np.ndarray) -> bool:
    """Tell whether more slow power went than adapting to plain EEG takes."""
    return removed_share(spectra) > _LEAST_SHARE


def takes_fast_activity(spectra: np.ndarray) -> bool:
    """Tell whether the filter predicts the EEG above the eyes' band too."""
    freqs, before, after = spectra
    is_fast, lost = freqs > SLOW_TOP, before - after
    if lost.sum() < _LEAST_SHARE * before.sum():
        return False
    scale = min(lost.sum(), before[is_fast].sum())
    return bool(lost[is_fast].sum() > _MOST_IN_HARMONICS * scale)


def rhythm_frequency(spectra: np.ndarray) -> float:
    """Return the frequency that loses most."""
    freqs, before, after = spectra[:, 1:]
    return float(freqs[np.argmax(before - after)])


def background_power(spectra: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Bound each channel's usual slow power, without the rhythm, from the fit."""
    freqs, _, after = spectra
    return powers.clip(max=after[_is_slow(freqs)].sum() * freqs[1])


def foreign_spans(
    removed: np.ndarray, sfreq: float, background: np.ndarray, montage: Montage | None
) -> list[Span]:
    """Return the windows of a block in which much goes that may be the brain's.

    The filter goes on adapting, so it learns a seizure that the fit never saw. Each
    frequency is judged alone, or the eyes would hide it. Without a `montage` no
    rhythm is expected, and any counts.
    """
    step = max(int(sfreq / _WATCH_RATE), 1)
    if (n_steps := removed.shape[1] // step) < _WATCH_RATE:
        return []
    size = min(round(WINDOW * _WATCH_RATE), n_steps)
    starts = np.linspace(0, n_steps - size, math.ceil(n_steps / size)).astype(int)
    means = removed[:, : n_steps * step].reshape(-1, n_steps, step)
    means = means @ np.full(step, 1 / step)
    freqs = np.fft.rfftfreq(size, step / sfreq)
    power = block_power(sliding_window_view(means, size, axis=1)[:, starts])
    power *= _is_slow(freqs)
    lost = power.sum(axis=2)
    if montage:
        too_fast = power @ (freqs > montage.fastest) - _MOST_IN_HARMONICS * lost
        misplaced = np.sum(power * ~montage.could_be_ocular(power), axis=2)
        lost = np.maximum(too_fast, misplaced)
    found = np.any(lost > _EVENT * background[:, np.newaxis], axis=0)
    return [(step * first, step * (first + size)) for first in starts[found].tolist()]
