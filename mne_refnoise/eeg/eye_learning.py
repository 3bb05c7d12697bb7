"""Learning the eye filter from the contaminated recording itself."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from . import octaves
from .eye_events import event_spans, ramp
from .eye_filter import (
    FAR_THRESHOLD,
    FAST,
    EyeFilter,
    Stretch,
    nearness,
    pooled,
    power_of,
)
from .eye_sources import EyeSources, regularised, unit_gain_filters
from .octaves import CENTRES

_N_ROUNDS = 2
_RESTING_QUANTILE = 0.35
# How many samples per channel the neighbouring band's covariance is worth.
_PRIOR_SAMPLES = 6
_EYE_BANDS = (CENTRES > 0.5) & (CENTRES < 4)
_DRIFT_BANDS = CENTRES < 0.5
# The eyes count as restless if the power between events is this many times the EEG
# to expect: with frequent events, and with rare ones.
_RESTLESS_RATIO, _RESTLESS_RATIO_RARE = 2.0, 3.0
_FREQUENT = (0.2, 0.35)  # events per second


def learn_filter(
    pieces: Sequence[np.ndarray], sfreq: float, sources: EyeSources
) -> EyeFilter:
    """Learn how to take the sources out of stretches of EEG.

    Parameters
    ----------
    pieces : list of ndarray, shape (n_channels, n_times)
        Continuous, finite stretches.
    sfreq : float
        The sampling rate in hertz.
    sources : EyeSources
        What `find_sources` found in them.
    """
    learner = _Learner(pieces, sfreq, sources)
    covs = np.array([sources.quiet] * len(CENTRES))
    model, seen = learner.filter_for(covs)
    for _ in range(_N_ROUNDS if len(sources.patterns) > 1 else 0):
        model, seen = learner.filter_for(learner.brain_covariances(model, seen))
    model.completions = learner.completions(model, seen)
    return model


class _Learner:
    """The training data in bands, and the steps that alternate on them."""

    def __init__(
        self, pieces: Sequence[np.ndarray], sfreq: float, sources: EyeSources
    ) -> None:
        self.sfreq, self.sources = sfreq, sources
        self.stretches = [Stretch.of(piece, sfreq, sources) for piece in pieces]
        self.unrest = pooled([part.unrest for part in self.stretches])
        self.outlines = pooled([part.outlines for part in self.stretches])
        seconds = len(self.unrest) / sfreq
        self.n_independent = 1.8 * CENTRES * seconds
        self.is_resolved = CENTRES * max(p.shape[1] for p in pieces) / sfreq > 0.4
        presence = pooled([part.presence for part in self.stretches])
        self.event_rate = sum(len(event_spans(row)) for row in presence) / seconds
        self.bands, self.band_times = _thinned_bands(self.stretches, sfreq)
        self.others = linalg.null_space(sources.patterns.T)
        self.spectrum = self._spectrum_of_others() if self.others.size else None

    def _spectrum_of_others(self) -> np.ndarray:
        """Return the EEG's power in each band, where the eyes do not show."""
        cov = self.others.T @ self.sources.quiet @ self.others
        whitener = np.linalg.solve(np.linalg.cholesky(cov), self.others.T)
        powers = [np.mean((whitener @ band) ** 2, axis=0) for band in self.bands]
        return np.array([np.median(power) for power in powers])

    def filter_for(self, covs: np.ndarray) -> tuple[EyeFilter, list[np.ndarray]]:
        """Return the filter for these EEG covariances, and what it sees."""
        patterns, n_kinds = self.sources.patterns, len(self.sources.kinds)
        filters = np.array([unit_gain_filters(patterns, cov) for cov in covs])
        rotations = np.linalg.cholesky(patterns.T @ np.linalg.inv(covs) @ patterns)
        rotations = (rotations / np.einsum("bkk->bk", rotations)[:, None]).swapaxes(
            1, 2
        )
        seen = [part.seen_through(filters) for part in self.stretches]
        rest = pooled(seen).copy()
        echoes = self._echoes(rest[:, :n_kinds])
        rest[:, :n_kinds] -= echoes[..., None] * self.outlines
        power = power_of(rotations @ rest) / self.unrest

        # The power of Gaussian noise is exponentially distributed.
        resting = np.quantile(power[..., ::4], _RESTING_QUANTILE, axis=-1)
        resting = np.minimum(resting / -np.log1p(-_RESTING_QUANTILE), power.mean(-1))
        resting = np.maximum(resting, 1e-12 * power.mean())
        resting[~self.is_resolved] = 1e6 * resting.max()
        model = EyeFilter(
            filters, rotations, echoes, resting, resting, resting, 0 * resting
        )
        near = pooled([self._nearness(model, *pair) for pair in self._with(seen)])
        # Rhythms come in bursts, so their mean is well above a low quantile.
        usual = resting.copy()
        usual[FAST] = np.maximum(resting, _mean_where(power, 1 - near))[FAST]
        model.brain = self._brain_power(resting, usual)
        excess = np.maximum(_mean_where(power, near) / model.brain - 1, 1e-3)
        model.thresholds = np.minimum(0.8 + 1 / excess, FAR_THRESHOLD)
        return model, seen

    def _with(self, seen: list[np.ndarray]) -> list[tuple[Stretch, np.ndarray]]:
        return list(zip(self.stretches, seen, strict=True))

    def _nearness(
        self, model: EyeFilter, stretch: Stretch, seen: np.ndarray
    ) -> np.ndarray:
        return nearness(model.events(stretch, seen), self.sfreq)

    def _echoes(self, seen: np.ndarray) -> np.ndarray:
        """Regress each source on its outline, expecting a gain of 0.7 +- 0.5."""
        own = power_of(self.outlines).mean(axis=-1) + 1e-30
        shared = np.mean(seen * self.outlines.conj(), axis=-1)
        unexplained = power_of(seen).mean(axis=-1) - power_of(shared) / own
        n_spare = np.maximum(self.n_independent[:, None] / 2 - 1, 0.1)
        prior = unexplained / n_spare / 0.5**2
        echoes = (shared + 0.7 * prior) / (own + prior)
        echoes[~self.is_resolved] = echoes[self.is_resolved][0].real
        return echoes

    def _brain_power(self, resting: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Tell the EEG's power from the eyes', even if the eyes never rest.

        The fast bands, where the eyes are weak, say how much EEG to expect. The
        other channels give the shape of its spectrum; without any, it is 1/f.
        """
        restless = ramp(self.event_rate, *_FREQUENT)
        if self.spectrum is None:
            level = resting[FAST][:2].min(axis=0)
            level = np.clip(2 * resting[-1], 0.3 * level, level)
            expected = np.tile(level, (len(CENTRES), 1))
            restless = restless * _beyond(resting / expected, _RESTLESS_RATIO)
        else:
            spectrum = np.maximum(self.spectrum, 1e-12)[:, None]
            levels = (resting / spectrum)[FAST]
            expected = 0.8 * spectrum * levels.min(axis=0)
            restless = np.maximum(
                restless * _beyond(resting / expected, _RESTLESS_RATIO),
                _beyond(
                    resting / (spectrum * levels[:2].min(axis=0)), _RESTLESS_RATIO_RARE
                ),
            )
        restless[len(self.sources.kinds) :] = 0
        # Far more power in the slowest bands than around 1 Hz is drift.
        drift = resting - 2 * resting[_EYE_BANDS][0]
        expected[_DRIFT_BANDS] = np.maximum(expected, drift)[_DRIFT_BANDS]
        return usual * (np.minimum(expected, resting) / usual) ** restless

    def brain_covariances(self, model: EyeFilter, seen: list[np.ndarray]) -> np.ndarray:
        """Estimate the EEG's covariance in each band, from when the eyes are weak.

        Slow bands have few such samples, so each leans on the next faster one.
        """
        weights, predictions = [], []
        for stretch, bands in self._with(seen):
            predicted = model.predicted(stretch)
            rest = model.rotations @ (bands - predicted)
            near = self._nearness(model, stretch, bands)
            _, ocular = model.shrinkage(stretch, rest, near, self.sfreq)
            weights.append(1 / (1 + ocular.sum(axis=1)) / stretch.unrest)
            predictions.append(predicted.real)
        weight, prediction = pooled(weights), pooled(predictions)

        blind = self.others if self.others.size else np.eye(len(self.others))
        covs, prior = [], self.sources.quiet
        for band in reversed(range(len(CENTRES))):
            times = self.band_times[band]
            rest = self.bands[band] - self.sources.patterns @ prediction[band][:, times]
            cov = (rest * weight[band, times]) @ rest.T / weight[band, times].sum()
            scale = np.trace(blind.T @ cov @ blind) / np.trace(blind.T @ prior @ blind)
            n_own = self.n_independent[band] * weight[band].mean()
            share = n_own / (n_own + _PRIOR_SAMPLES * len(cov))
            if self.is_resolved[band]:
                prior = regularised(share * cov + (1 - share) * scale * prior, 1e-4)
            covs.append(prior)
        return np.array(covs[::-1])

    def completions(self, model: EyeFilter, seen: list[np.ndarray]) -> np.ndarray:
        """Measure how far the data agree that the sources are zero at rest.

        They are not after a high-pass filter, which gives each blink long tails.
        """
        shared, own = np.zeros((2, *model.resting.shape))
        for stretch, bands in self._with(seen):
            waves, missing = model.estimate(stretch, bands, self.sfreq)
            left = bands - octaves.split(waves, stretch.gains)
            proposed = octaves.split(missing, stretch.gains)
            shared += np.sum((left * proposed.conj()).real, axis=-1)
            own += power_of(proposed).sum(axis=-1)
        completions = np.clip(shared / (own + 1e-30), 0, 1) * (CENTRES < 1)[:, None]
        completions[~self.is_resolved] = completions[self.is_resolved][0]
        return completions


def _beyond(ratios: np.ndarray, limit: float) -> np.ndarray:
    """Return 0 to 1 as the ratios in the eyes' own bands pass a limit."""
    return ramp(np.log(ratios[_EYE_BANDS] / limit).mean(axis=0), -0.4, 0.4)


def _mean_where(power: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weights = weights + 1e-3
    return (power @ weights.swapaxes(1, 2))[..., 0] / weights.sum(axis=-1)


def _thinned_bands(
    stretches: Sequence[Stretch], sfreq: float
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return all channels in each band at as few samples as it needs, and where."""
    bands, band_times = [], []
    for band, edge in enumerate(octaves.EDGES[1:]):
        parts, times, first = [], [], 0
        for part in stretches:
            n_times = len(part.unrest)
            n_kept = min(n_times, octaves.fast_length(4 * edge * n_times / sfreq + 2))
            parts.append(octaves.thinned(part.coefficients, part.gains[band], n_kept))
            times.append(first + (2 * np.arange(n_kept) + 1) * n_times // (2 * n_kept))
            first += n_times
        bands.append(pooled(parts))
        band_times.append(pooled(times))
    return bands, band_times
