"""A Wiener filter for eye sources that varies with time and from octave to octave.

In each octave a spatial filter shows every source with as little EEG as possible.
The part that follows the outline of the events is predicted, which costs no EEG.
Of the rest, only what rises above the EEG's own power is taken.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from . import octaves
from .octaves import CENTRES, Cosines
from .sources import EyeSources
from .waveforms import ramp

# For each band its analytic signals, (n_sources, n_times of that band).
Bands: TypeAlias = list[np.ndarray]

BANDS = range(len(CENTRES))
FAST = CENTRES > 4
SLOW_BANDS = range(np.sum(CENTRES < 1))
# Away from events, power must be this many times the EEG's to count as ocular.
FAR_THRESHOLD = 6.0
_EVENT_BANDS = np.flatnonzero((CENTRES > 1) & (CENTRES < 8))
# Power in these bands, over that at rest, marks an event: not at all, and for certain.
_EVENT_RATIOS = (3.0, 7.0)
# In cycles of a band's centre: the SD by which events widen, and over which power is
# averaged. Then the SD in seconds over which eyes that move count as restless.
_WIDENING, _AVERAGING, _BUSY = 0.25, 0.15, 3.0
# A stretch this short, in seconds, has no octave that could hold a blink's mean.
_SHORT = 6.0


class Stretch:
    """Continuous data, with all that can be known of them before filtering."""

    def __init__(self, data: Cosines, sources: EyeSources) -> None:
        self.data, self.seconds = data, data.seconds
        self.kinds = sources.kinds
        self.lengths = [len(gain) for gain in octaves.band_gains(self.seconds)]
        outlines, self.presence = sources.sketch(data)
        spectrum = Cosines.of(outlines, self.seconds)
        self.outlines = [spectrum.analytic(band) for band in BANDS]
        # 1 within a few seconds of an event, and 0 through a long rest.
        busy = Cosines.of(self.presence.max(axis=0), self.seconds)
        slow = np.clip(100 * busy.blurred(_BUSY, octaves.length(self.seconds, 8)), 0, 1)
        if "gaze" in sources.kinds:
            slow = np.ones_like(slow)
        self.busy = [octaves.picked(slow, size) for size in self.lengths]

    def seen_through(self, filters: np.ndarray) -> Bands:
        """Return the output of each band's spatial filters."""
        return [
            self.data.first(size).mixed(filters[band]).analytic(band)
            for band, size in enumerate(self.lengths)
        ]

    def nearness(self, events: np.ndarray) -> list[np.ndarray]:
        """Widen the events as each band does."""
        spectrum = Cosines.of(events, self.seconds)
        return [
            np.clip(2 * spectrum.blurred(max(_WIDENING / centre, 0.05), size), 0, 1)
            for centre, size in zip(CENTRES, self.lengths, strict=True)
        ]


@dataclass(frozen=True)
class EyeFilter:
    """What the filter has learnt for each band and source.

    Attributes
    ----------
    filters : ndarray, shape (n_bands, n_sources, n_channels)
        Spatial filters of unit gain.
    rotations : ndarray, shape (n_bands, n_sources, n_sources)
        Combine the sources so that the EEG in them is uncorrelated.
    betas : ndarray, shape (n_bands, n_kinds)
        Gain and phase from an outline to its source.
    resting : ndarray, shape (n_bands, n_sources)
        The power that is left between events.
    brain : ndarray, shape (n_bands, n_sources)
        The EEG's power: less than `resting` if the eyes never rest.
    thresholds : ndarray, shape (n_bands, n_sources)
        Near events, power above this many times the EEG's is taken.
    baselines : ndarray, shape (n_bands, n_sources)
        How far a source returns to zero between events, from 0 to 1.
    companions : ndarray, shape (n_channels, n_companions)
        Weak patterns that come with every blink.
    companion_betas : ndarray, shape (n_bands, n_companions)
        Gain and phase from the blinks' outline to these.
    """

    filters: np.ndarray
    rotations: np.ndarray
    betas: np.ndarray
    resting: np.ndarray
    brain: np.ndarray
    thresholds: np.ndarray
    baselines: np.ndarray
    companions: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    companion_betas: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def residuals(self, stretch: Stretch, seen: Bands) -> Bands:
        """Return what the outlines do not predict, rotated."""
        result = []
        for band in BANDS:
            residual = seen[band].copy()
            residual[: self.betas.shape[1]] -= self.predicted(stretch, band)
            result.append(_mixed(self.rotations[band], residual))
        return result

    def predicted(self, stretch: Stretch, band: int) -> np.ndarray:
        """Return the part of the leading sources that follows from the outlines."""
        return self.betas[band, :, None] * stretch.outlines[band]

    def events(self, stretch: Stretch, seen: Bands) -> np.ndarray:
        """Return 1 where the eyes move and 0 where they rest, (n_times,)."""
        n_kinds, n_times = stretch.presence.shape
        excess = np.zeros((n_kinds, stretch.lengths[_EVENT_BANDS[-1]]))
        for band in _EVENT_BANDS:
            power = power_of(_mixed(self.rotations[band, :n_kinds], seen[band]))
            power /= self.resting[band, :n_kinds, None] * len(_EVENT_BANDS)
            excess[:, : power.shape[1]] += Cosines.of(power, stretch.seconds).values
        excess = Cosines(excess, stretch.seconds).sampled(n_times)
        return np.maximum(ramp(excess, *_EVENT_RATIOS), stretch.presence).max(axis=0)

    def shrinkage(
        self, stretch: Stretch, band: int, residual: np.ndarray, near: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual's ocular share, and that share's power over the EEG's."""
        power = Cosines.of(
            power_of(residual) / self.brain[band, :, None], stretch.seconds
        )
        ratio = power.blurred(_AVERAGING / CENTRES[band], len(near))
        nearer = (self.thresholds[band, :, None] - FAR_THRESHOLD) * near
        threshold = FAR_THRESHOLD + nearer
        share = 1 - threshold / np.maximum(ratio, threshold)
        # Alpha bursts and slow waves also stand out, but not just when the eyes move.
        share *= near**2 if FAST[band] else np.minimum(3 * near, 1)
        share[self.betas.shape[1] :] *= near  # a source without outlines

        restless = (self.resting[band] / self.brain[band] - 1).clip(0)
        restless = restless[:, None] * stretch.busy[band]
        share = np.maximum(share, restless / (1 + restless))
        return share, np.maximum(share * ratio, restless)

    def estimate(
        self, stretch: Stretch, residual: Bands, events: np.ndarray
    ) -> tuple[Cosines, Cosines]:
        """Return the sources, and the slow wave that brings them to zero at rest."""
        bands = []
        for band, near in enumerate(stretch.nearness(events)):
            share, _ = self.shrinkage(stretch, band, residual[band], near)
            ocular = _mixed(np.linalg.inv(self.rotations[band]), share * residual[band])
            ocular[: self.betas.shape[1]] += self.predicted(stretch, band)
            bands.append(ocular)
        waves = octaves.joined(bands, stretch.seconds)
        return waves, Cosines.of(-_level_at_rest(waves, events), stretch.seconds)

    def waveforms(self, stretch: Stretch) -> Cosines:
        """Return the activity of each source, and then of each companion."""
        seen = stretch.seen_through(self.filters)
        waves, missing = self.estimate(
            stretch, self.residuals(stretch, seen), self.events(stretch, seen)
        )
        for band in SLOW_BANDS:
            gain = octaves.band_gains(stretch.seconds)[band]
            slow = missing.first(len(gain)).values * gain**2
            waves.values[:, : len(gain)] += self.baselines[band, :, None] * slow
        is_short = stretch.seconds < _SHORT
        of_mean = 1 if is_short else self.baselines[1:3].mean(axis=0)
        waves.values[:, 0] = of_mean * missing.values[:, 0]
        if not self.companions.size:
            return waves
        bands = [
            self.companion_betas[b, :, None] * stretch.outlines[b][0] for b in BANDS
        ]
        companions = octaves.joined(bands, stretch.seconds)
        return Cosines(np.vstack([waves.values, companions.values]), stretch.seconds)


def power_of(bands: np.ndarray) -> np.ndarray:
    """Return the squared envelope of analytic signals."""
    return bands.real**2 + bands.imag**2


def _mixed(matrix: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Multiply by a real matrix, without making it complex first."""
    return (matrix @ bands.view(float)).view(complex)


def _level_at_rest(waves: Cosines, events: np.ndarray) -> np.ndarray:
    """Follow the waves between events, and bridge the events."""
    n_times = octaves.length(waves.seconds, 16)
    blurred = Cosines.of(events, waves.seconds).blurred(0.08, n_times)
    at_rest = np.clip(1 - 5 * blurred, 0, 1)
    weighted = np.vstack([waves.blurred(0.04, n_times) * at_rest, at_rest])
    spectrum = Cosines.of(weighted, waves.seconds)
    sums = spectrum.blurred(0.25, n_times) + 0.03 * spectrum.blurred(1.5, n_times)
    return sums[:-1] / (sums[-1].clip(0) + 1e-3)
