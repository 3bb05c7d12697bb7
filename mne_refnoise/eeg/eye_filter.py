"""A Wiener filter for eye sources that varies with time and from octave to octave.

In each octave a spatial filter shows every source with as little EEG as possible.
The part that follows the outline of the events is predicted, which costs no EEG.
Of the rest, only what rises above the EEG's own power is taken. Arrays of bands
have the shape (n_bands, n_sources, n_times).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from . import octaves
from .eye_events import ramp
from .eye_sources import EyeSources
from .octaves import CENTRES

_MIDDLE = (CENTRES > 1) & (CENTRES < 8)
FAST = CENTRES > 4
# Away from events, power must be this many times the EEG's to count as ocular.
FAR_THRESHOLD = 6.0
# A stretch this short, in seconds, has no octave that could hold a blink's mean.
_SHORT = 6.0


@dataclass
class Stretch:
    """Continuous data, with all that can be known of them before filtering."""

    coefficients: np.ndarray
    gains: np.ndarray
    unrest: np.ndarray
    outlines: np.ndarray
    presence: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, sfreq: float, sources: EyeSources) -> Stretch:
        """Analyse (n_channels, n_times) of finite data."""
        data = data - data.mean(axis=1, keepdims=True)
        gains = octaves.responses(data.shape[1], sfreq)
        unrest = sources.unrest(data, sfreq)
        outlines, presence = sources.sketch(data, sfreq, unrest)
        bands = octaves.split(outlines, gains)
        return cls(fft.dct(data), gains, unrest, bands, presence)

    def seen_through(self, filters: np.ndarray) -> np.ndarray:
        """Return the analytic output of each band's spatial filters."""
        return octaves.analytic((filters @ self.coefficients) * self.gains[:, None])


@dataclass
class EyeFilter:
    """What the filter has learnt for each band and source.

    Attributes
    ----------
    filters : ndarray, shape (n_bands, n_sources, n_channels)
        Spatial filters of unit gain.
    rotations : ndarray, shape (n_bands, n_sources, n_sources)
        Combine the sources so that the EEG in them is uncorrelated.
    echoes : ndarray, shape (n_bands, n_kinds)
        Gain and phase from an outline to its source.
    resting : ndarray, shape (n_bands, n_sources)
        The power that is left between events.
    brain : ndarray, shape (n_bands, n_sources)
        The EEG's power: less than `resting` if the eyes never rest.
    thresholds : ndarray, shape (n_bands, n_sources)
        Near events, power above this many times the EEG's is taken.
    completions : ndarray, shape (n_bands, n_sources)
        How far a source returns to zero between events, from 0 to 1.
    """

    filters: np.ndarray
    rotations: np.ndarray
    echoes: np.ndarray
    resting: np.ndarray
    brain: np.ndarray
    thresholds: np.ndarray
    completions: np.ndarray

    def predicted(self, stretch: Stretch) -> np.ndarray:
        """Return the part of the sources that follows from the outlines."""
        n_kinds = self.echoes.shape[1]
        bands = np.zeros((*self.filters.shape[:2], len(stretch.unrest)), complex)
        bands[:, :n_kinds] = self.echoes[..., None] * stretch.outlines
        return bands

    def events(self, stretch: Stretch, seen: np.ndarray) -> np.ndarray:
        """Return 1 where the eyes move and 0 where they rest, (n_times,)."""
        n_kinds = self.echoes.shape[1]
        power = power_of(self.rotations[_MIDDLE, :n_kinds] @ seen[_MIDDLE])
        excess = np.mean(power / self.resting[_MIDDLE, :n_kinds, None], axis=0)
        moving = ramp(excess / stretch.unrest, 3, 7)
        return np.maximum(moving, stretch.presence).max(axis=0)

    def shrinkage(
        self, stretch: Stretch, rest: np.ndarray, near: np.ndarray, sfreq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of `rest` that is ocular, and its power over the EEG's."""
        power = octaves.smoothed(power_of(rest) / stretch.unrest, sfreq, 0.15 / CENTRES)
        power /= self.brain[..., None]
        threshold = FAR_THRESHOLD + (self.thresholds[..., None] - FAR_THRESHOLD) * near
        share = 1 - threshold / np.maximum(power, threshold)
        # Alpha bursts and slow waves also stand out, but not just when the eyes move.
        share[FAST] *= near[FAST]
        share[~FAST] *= np.minimum(3 * near[~FAST], 1)
        share[:, self.echoes.shape[1] :] *= near

        presence = stretch.presence.max(axis=0)[None, None]
        busy = np.clip(60 * octaves.smoothed(presence, sfreq, np.array([3.0])), 0, 1)
        restless = (self.resting / self.brain - 1).clip(0)[..., None] * busy
        share = np.maximum(share, restless / (1 + restless))
        return share, np.maximum(share * power, restless)

    def estimate(
        self, stretch: Stretch, seen: np.ndarray, sfreq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sources, and the slow wave that brings them to zero at rest."""
        predicted = self.predicted(stretch)
        rest = self.rotations @ (seen - predicted)
        events = self.events(stretch, seen)
        share, _ = self.shrinkage(stretch, rest, nearness(events, sfreq), sfreq)
        bands = predicted + np.linalg.inv(self.rotations) @ (share * rest)
        waves = octaves.joined(bands, stretch.gains)
        return waves, -_level_at_rest(waves, events, sfreq)

    def waveforms(self, stretch: Stretch, sfreq: float) -> np.ndarray:
        """Return the activity of each source, (n_sources, n_times)."""
        seen = stretch.seen_through(self.filters)
        waves, missing = self.estimate(stretch, seen, sfreq)
        covered = stretch.gains**2
        gain = self.completions.T @ covered
        is_slowest = octaves.cosine_freqs(waves.shape[1], sfreq) < 1
        gain += self.completions[:2].mean(axis=0)[:, None] * (
            is_slowest * (1 - covered.sum(axis=0))
        )
        if waves.shape[1] < _SHORT * sfreq:
            gain[:, 0] = 1
        return waves + fft.idct(fft.dct(missing) * gain)


def power_of(bands: np.ndarray) -> np.ndarray:
    """Return the squared envelope of analytic signals."""
    return bands.real**2 + bands.imag**2


def nearness(events: np.ndarray, sfreq: float) -> np.ndarray:
    """Widen the events as each band does, (n_bands, 1, n_times)."""
    widths = np.maximum(0.25 / CENTRES, 0.05)
    return np.clip(2 * octaves.smoothed(events[None, None], sfreq, widths), 0, 1)


def _level_at_rest(waves: np.ndarray, events: np.ndarray, sfreq: float) -> np.ndarray:
    """Follow the waves between events, and bridge the events."""
    blurred = octaves.smoothed(events[None, None], sfreq, np.array([0.08]))[0]
    at_rest = np.clip(1 - 5 * blurred, 0, 1)
    sums = octaves.smoothed(
        np.vstack([waves * at_rest, at_rest])[None], sfreq, np.array([0.25, 1.5])
    )
    sums = sums[0] + 0.03 * sums[1]
    return sums[:-1] / (sums[-1] + 1e-3)


def pooled(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join the results for several stretches in time."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
