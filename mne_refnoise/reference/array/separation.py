"""Telling interference from brain in each band's covariance.

A set of uncorrelated components is held as the weights T that extract them; their
patterns are C T. A band is *swamped* if the components that look like the room's are
too many or too strong to be the brain. Only then are the ambiguous ones removed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.spectra import BRAIN_BAND
from .covariances import Band
from .priors import Priors
from .wiener import DRIFT_TOP, BandModel, protective_level

_MOST_COMPONENTS = 40
_BEYOND_CHANCE = 2.0  # times the largest eigenvalue that sampling alone gives
_ROUNDING = 1e-12  # of the largest eigenvalue
# A band is swamped if the strongest such component, the second strongest and so on
# exceeds all else in it by these factors. They lie beyond simulated seizures of
# 1000 nAm, sharp spikes, slow waves and steady-state responses.
_SWAMPED = {
    "drift": (1e3, 300, 10, 0.5),
    "brain": (1e4, 1e3, 10, 0.5),
    "above": (30, 2, 1, 0.5),
    "line": (300,),
}
# Under a small cap the brain is among those components, and the rest is mere noise.
_SWAMPED_IF_SMALL = {"drift": (1e5,), "brain": (), "above": (1e3, 10), "line": (1e3,)}
# Less will do for their sum if the band above is swamped, or for the third
# strongest if the band below is.
_SUM_BESIDE, _THIRD_BESIDE = 2.0, 0.2
# A fitted component takes one sample's share of all else with it, by chance, and
# must remove this many times more. An evoked response is worth few samples.
_LEAST_GAIN, _SAMPLES_OF_AN_AVERAGE = 6.0, 24


class _Background(NamedTuple):
    """The powers per channel that should stay in a broad band, and at its lines."""

    noise: float
    brain: float
    brain_or_ambiguous: float
    roomlike: np.ndarray  # the powers of the room's and the ambiguous, over the rest


@dataclass(frozen=True)
class Separator:
    """Models the bands of one recording."""

    priors: Priors
    inputs: np.ndarray  # the rows of the channels that the priors describe
    rank: int  # of the data at the inputs
    resolution: float  # hertz per bin
    is_average: bool  # in which the brain may be of any strength

    def models(self, bands: list[Band]) -> list[BandModel]:
        """Separate each band; the broad ones come first, in ascending order."""
        broad = [band for band in bands if band.kind == "broad"]
        backgrounds = [self._background(band) for band in broad]
        swamped = self._swamped_bands(broad, [b.roomlike for b in backgrounds])
        firsts, models = [band.bins[0] for band in broad], list[BandModel]()
        for band in bands:
            index = np.searchsorted(firsts, band.bins[0], "right") - 1
            noise, brain, either, _ = backgrounds[index]
            level = brain if swamped[index] else either
            # The sources of a broad band stay at the lines within it.
            known = np.zeros((len(self.inputs), 0))
            if band.kind != "broad":
                known = models[index].sources
            models.append(self._model(band, noise, level, known, swamped[index]))
        return models

    def _powers(self, covariance: np.ndarray, *weights: np.ndarray) -> np.ndarray:
        """Return the principal powers of components per signal channel, descending."""
        patterns = covariance[: self.priors.n_signal] @ np.hstack(weights)
        return np.linalg.eigvalsh(patterns.T @ patterns)[::-1] / len(patterns)

    def _classify(
        self, band: Band, covariance: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        none = [weights[:, :0]] * 3
        if band.kind == "mains":  # whatever its pattern
            return [weights, *none]
        if self.rank < len(covariance):  # after SSS, all looks like the brain
            return [*none, weights]
        return self.priors.classify(covariance, weights)

    def _background(self, band: Band) -> _Background:
        """Measure the noise and the brain, from all that stands out of the noise."""
        covariance = band.covariance[np.ix_(self.inputs, self.inputs)]
        values, vectors = np.linalg.eigh(covariance)
        noise = _noise_level(values[-self.rank :], band.n_samples)
        weights = _strong(values / noise, vectors / np.sqrt(noise), band.n_samples)
        room, ambiguous, possible, brain = self._classify(band, covariance, weights)
        # Many sources in the room add up to one or two patterns like the brain's.
        rest = noise + self._powers(covariance, possible, brain)[2:].sum()
        return _Background(
            noise,
            self._powers(covariance, brain).sum(),
            self._powers(covariance, ambiguous, possible, brain).sum(),
            self._powers(covariance, room, ambiguous) / rest,
        )

    def _swamped_bands(self, bands: list[Band], powers: list[np.ndarray]) -> list[bool]:
        """Judge the broad bands, each with the help of its neighbours."""
        swamped = [False]
        # The room's fields seldom weaken towards low frequencies.
        for band, own in zip(bands[::-1], powers[::-1], strict=True):
            swamped.insert(0, self._is_swamped(band, own, swamped[0]))
        for index in range(1, len(bands)):
            if swamped[index - 1] and not self.priors.is_small:
                swamped[index] |= bool(np.any(powers[index][2:3] > _THIRD_BESIDE))
        return swamped[:-1]

    def _is_swamped(self, band: Band, powers: np.ndarray, beside: bool) -> bool:
        if self.is_average:
            return False
        if beside:
            return bool(powers.sum() > _SUM_BESIDE)
        low, high = band.bins[[0, -1]] * self.resolution
        place = "drift" if high < DRIFT_TOP else "brain"
        place = "above" if low >= BRAIN_BAND[1] else place
        table = _SWAMPED_IF_SMALL if self.priors.is_small else _SWAMPED
        limits = table["line" if band.kind == "line" else place]
        return any(p > limit for p, limit in zip(powers, limits, strict=False))

    def _model(
        self, band: Band, noise: float, level: float, known: np.ndarray, swamped: bool
    ) -> BandModel:
        """Find what stands out of the background, and tell what it is."""
        covariance = band.covariance[np.ix_(self.inputs, self.inputs)]
        priors, rest = self.priors, noise + level
        usual = noise * np.eye(len(covariance)) + level * priors.brain + known @ known.T
        values, vectors = scipy.linalg.eigh(covariance, usual)
        weights = _strong(values, vectors, band.n_samples)
        room, ambiguous, possible, brain = self._classify(band, covariance, weights)
        if band.kind == "line":
            roomlike = self._powers(covariance, room, ambiguous) / rest
            swamped = self._is_swamped(band, roomlike, swamped)
        if swamped:
            room, ambiguous = np.hstack([room, ambiguous, possible]), ambiguous[:, :0]
        else:
            brain = np.hstack([brain, possible])
        patterns = covariance[: priors.n_signal] @ room
        powers, rotation = np.linalg.eigh(patterns.T @ patterns / len(patterns))
        most = _SAMPLES_OF_AN_AVERAGE if self.is_average else np.inf
        gains = powers > _LEAST_GAIN * rest / min(band.n_samples, most)
        kept = np.hstack([brain, ambiguous, room @ rotation[:, ~gains]])
        model = BandModel(
            band.bins,
            band.kind,
            noise,
            float(level),
            np.hstack([covariance @ kept, known]),
            band.covariance[:, self.inputs] @ room @ rotation[:, gains],
            float(self._powers(covariance, ambiguous).sum() / rest),
        )
        freq = band.bins.mean() * self.resolution
        level = protective_level(model, freq, priors.brain, self.inputs, len(patterns))
        return replace(model, level=level)


def _noise_level(values: np.ndarray, n_samples: float) -> float:
    """Estimate white noise from the median eigenvalue (Marchenko-Pastur)."""
    fewer, more = min(len(values), n_samples), max(len(values), n_samples)
    median = np.median(values[-int(fewer) :]) / (1 - fewer / more / 3)
    # Noise-free data still need a model that can be inverted.
    return float(max(median * n_samples / more, _ROUNDING * values[-1]))


def _strong(values: np.ndarray, vectors: np.ndarray, n_samples: float) -> np.ndarray:
    """Return the weights of what exceeds a model, from their joint eigenproblem."""
    n = len(values)
    chance = (1 + np.sqrt(n / n_samples)) ** 2
    most = max(min(_MOST_COMPONENTS, n // 3, int(n_samples / 3)), 1)
    first = n - min(int(np.sum(values > _BEYOND_CHANCE * chance)), most)
    return vectors[:, first:] * np.sqrt(values[first:] - 1) / values[first:]
