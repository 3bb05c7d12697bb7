"""The steps from continuous samples to eye activity, on plain arrays.

The rows are the EEG channels and then the EOG channels, at 40 to 200 Hz.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import spans
from ...core.spans import Span
from . import octaves, waveforms
from .gross_artefacts import ordinary_spans, range_limits
from .learning import learn_filter
from .octaves import Cosines
from .pops import without_pops
from .scalp import Scalp
from .screening import judge
from .separation import screened
from .sources import EyeSources, find_sources, refined, with_gaze
from .waveforms import BAND, RATE
from .wiener import EyeFilter, Stretch

# Seconds: the least to learn from in all, and in one stretch.
LEAST_DATA, LEAST_STRETCH = 2.0, 0.45
_SPLICE = 0.2  # seconds over which a level is taken
_MARGIN = 1.0  # seconds; a blink can hide the first or last waves of a burst
SPARED = "spared"
_EYES_OVER_EEG = 100.0  # in power, during a blink


class Event(NamedTuple):
    """A blink, a saccade or a spared wave, timed in seconds."""

    onset: float
    duration: float
    kind: str


@dataclass(frozen=True)
class EyeModel:
    """All that is needed to find and estimate eye activity.

    Attributes
    ----------
    scales : ndarray, shape (n_channels,)
        Each channel's unit: one for all EEG, and its own for each EOG.
    limits : ndarray, shape (n_eeg,)
        The range in a second beyond which an artefact is gross.
    forehead : ndarray, shape (n_channels,)
        The spatial filter in which to look for blinks that remain.
    sources : EyeSources
    wiener : EyeFilter
    """

    scales: np.ndarray
    limits: np.ndarray
    forehead: np.ndarray
    sources: EyeSources
    wiener: EyeFilter

    @property
    def patterns(self) -> np.ndarray:
        """Those of the sources and then of the companions, as columns."""
        return np.column_stack([self.sources.patterns, *self.wiener.companions.T])

    def completed(self, data: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """Return all channels, estimating the others from those that are known."""
        if is_known.all():
            return data
        quiet, patterns = self.sources.quiet, self.sources.patterns
        cov = quiet + _EYES_OVER_EEG * quiet.diagonal().mean() * patterns @ patterns.T
        mixing = np.linalg.solve(cov[is_known][:, is_known], cov[is_known]).T
        return (self.scales[:, None] * mixing / self.scales[is_known]) @ data

    def activity(
        self, data: np.ndarray, sfreq: float
    ) -> tuple[np.ndarray, list[Event]]:
        """Return each source's waveform in the EEG's unit, and the events."""
        waves, events = np.zeros((self.patterns.shape[1], data.shape[1])), []
        for start, stop in _ordinary(data, sfreq, self.limits, self.sources):
            part = data[:, start:stop]
            spectrum = _spectrum(part, sfreq, self.scales)
            # Judged whole: a focal brain wave less its largest channel might pass.
            verdict = judge(spectrum, self.sources)
            steady = without_pops(part, sfreq, self.scales, self.sources)
            if steady is not part:
                spectrum = _spectrum(steady, sfreq, self.scales)
            spectrum = screened(spectrum, self.sources, verdict.failed)
            stretch = Stretch(spectrum, self.sources)
            result = self.wiener.waveforms(stretch)
            samples = result.sampled(round(result.seconds * sfreq))
            waves[:, start:stop] = samples[:, : stop - start]
            events += _events(verdict.notable, stretch, start / sfreq, stop / sfreq)
        return waves * self.scales[0], events


def _events(
    spared: list[Span], stretch: Stretch, start: float, stop: float
) -> list[Event]:
    found = [(a, b, SPARED) for a, b in spared]
    for kind, presence in zip(stretch.kinds, stretch.presence, strict=True):
        found += [(a, b, kind) for a, b in waveforms.event_spans(presence)]
    step = stretch.seconds / stretch.presence.shape[1]
    return [
        Event(start + a * step, min(b * step, stop - start) - a * step, kind)
        for a, b, kind in found
        if start + a * step < stop
    ]


def learn_eyes(pieces: list[np.ndarray], sfreq: float, scalp: Scalp) -> EyeModel | None:
    """Learn from continuous stretches; None if they show no eye activity."""
    n_eeg = len(scalp.is_placed)
    limits = range_limits([piece[:n_eeg] for piece in pieces], sfreq)
    scales = np.median(limits) * _relative_scales(pieces, sfreq, n_eeg)

    def ordinary(sources: EyeSources | None) -> list[np.ndarray]:
        parts = [
            piece[:, a:b]
            for piece in pieces
            for a, b in _ordinary(piece, sfreq, limits, sources)
        ]
        return parts if _n_times(parts) >= LEAST_DATA * sfreq else pieces

    def spectra_of(parts: list[np.ndarray]) -> list[Cosines]:
        return [_spectrum(part, sfreq, scales) for part in parts]

    parts = ordinary(None)
    sources = find_sources(spectra := spectra_of(parts), scalp)
    if _n_times(parts) < _n_times(pieces):
        # What looked gross may have been large blinks on quiet EEG.
        sources = sources or find_sources(spectra_of(pieces), scalp)
        spectra = spectra_of(parts := ordinary(sources))
    if sources is not None:
        passed = [
            _without_failed(part, spectrum, sources, sfreq)
            for part, spectrum in zip(parts, spectra, strict=True)
        ]
        passed = [part for part in passed if part.shape[1] >= LEAST_STRETCH * sfreq]
        if _n_times(passed) < LEAST_DATA * sfreq:
            return None
        if _n_times(passed) < _n_times(parts):
            spectra = spectra_of(passed)
        sources = refined(sources, spectra, scalp)
    if scalp.n_eog:
        sources = with_gaze(sources, spectra, scalp)
    if sources is None:
        return None
    forehead = scalp.forehead(sources.patterns[:, 0])
    return EyeModel(scales, limits, forehead, sources, learn_filter(spectra, sources))


def _without_failed(
    data: np.ndarray, spectrum: Cosines, sources: EyeSources, sfreq: float
) -> np.ndarray:
    """Cut out the waves that fail the test, and splice the rest at equal levels."""
    step = spectrum.seconds * sfreq / octaves.length(spectrum.seconds, RATE)
    failed = judge(spectrum, sources).notable
    margin = round(_MARGIN * sfreq)
    holes = [(round(a * step) - margin, round(b * step) + margin) for a, b in failed]
    size, parts = round(_SPLICE * sfreq), [data[:, :0]]
    for start, stop in spans.without([(0, data.shape[1])], holes):
        if (part := data[:, start:stop]).shape[1] >= LEAST_STRETCH * sfreq:
            if parts[-1].size:
                jump = part[:, :size].mean(axis=1) - parts[-1][:, -size:].mean(axis=1)
                part = part - jump[:, None]
            parts.append(part)
    return np.hstack(parts) if holes else data


def _spectrum(data: np.ndarray, sfreq: float, scales: np.ndarray) -> Cosines:
    spectrum = Cosines.of_eeg(data, sfreq)
    return Cosines(spectrum.values / scales[:, None], spectrum.seconds)


def _ordinary(
    data: np.ndarray, sfreq: float, limits: np.ndarray, sources: EyeSources | None
) -> list[Span]:
    n_eeg = len(limits)
    patterns = sources.patterns[:n_eeg, : len(sources.kinds)] if sources else None
    return ordinary_spans(data[:n_eeg], sfreq, limits, patterns)


def _relative_scales(pieces: list[np.ndarray], sfreq: float, n_eeg: int) -> np.ndarray:
    """Return 1 for the EEG, and for each EOG its background over the EEG's."""
    scales = np.ones(len(pieces[0]))
    if n_eeg < len(scales):
        ratios = []
        # Eyes that never rest fill the first band, and muscles the second.
        for band in BAND, (BAND[1], 2 * BAND[1]):
            data = np.hstack([octaves.band_passed(p, sfreq, *band) for p in pieces])
            spreads = np.maximum(waveforms.spread_of(data), 0.01 * data.std(axis=1))
            ratios.append(spreads[n_eeg:] / np.median(spreads[:n_eeg]))
        scales[n_eeg:] = np.minimum(ratios[0], 2 * ratios[1])
    return scales


def _n_times(pieces: list[np.ndarray]) -> int:
    return sum(piece.shape[1] for piece in pieces)
