"""The filter of one band, and how much weight it gives to the brain.

With all channels in units of their own noise, a band's covariance is modelled as::

    C = noise * I + level * G + B B' + A A'

G is the covariance of dipoles all over the head, B holds the patterns of strong
brain sources, and A those of the interference.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg

DRIFT_TOP = 1.2  # hertz
# Altered brain signal counts as so much added noise, in power. This and the least
# level were set on simulated two-axis arrays and on a Neuromag empty room.
_BRAIN_WEIGHT = 4.0
# An empty room shows nothing of the brain, so it is protected as if it were at
# least this far above the sensor noise, and more where that adds at most a share
# of that noise. Each pair holds well below and well above the corner, in hertz.
_LEAST_LEVEL, _SPARE, _BRAIN_CORNER = (6.0, 0.2), (0.12, 0.02), 35.0
_HIGHER_LEVELS = (30.0, 10.0, 3.0)
# Where this share of the brain's smooth fields would be altered, an error of up to this
# share of the band's power is the lesser evil.
_COSTLY, _TOLERABLE_ERROR = 0.17, 0.25
_MOST_RAISE = 20.0  # of the level, in that trade


@dataclass(frozen=True)
class BandModel:
    """The sources of a band, in the terms of the model above."""

    bins: np.ndarray
    kind: str  # "broad", "line" or "mains"
    noise: float
    level: float
    sources: np.ndarray  # B, (n_inputs, n_sources)
    interference: np.ndarray  # A, (n_channels, n_components): not only at the inputs
    ambiguous: float  # the power that may be interference but stays, over all else


def wiener_weights(model: np.ndarray, interference: np.ndarray) -> np.ndarray:
    """Return V = (M + A A')^-1 A, so that A V' x estimates the interference in x.

    M is the covariance of all that should stay, and A holds the patterns.
    """
    solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(model), interference)
    gram = np.eye(interference.shape[1]) + interference.T @ solved
    return np.linalg.solve(gram, solved.T).T


def protective_level(
    band: BandModel, freq: float, brain: np.ndarray, inputs: np.ndarray, n_signal: int
) -> float:
    """Choose the brain's level for the filter: more spares it, but adds noise."""
    height = 1 / (1 + (_BRAIN_CORNER / freq) ** 4)
    least, spare = (np.interp(height, (0, 1), x) for x in (_LEAST_LEVEL, _SPARE))
    base = float(max(_BRAIN_WEIGHT * band.level, least * band.noise))
    if not (patterns := band.interference[inputs]).size:
        return base
    others = band.noise * np.eye(len(patterns)) + band.sources @ band.sources.T
    gram = patterns[:n_signal].T @ patterns[:n_signal] / n_signal

    @cache
    def costs(level: float) -> tuple[float, float]:
        """Return the power that is wrong, and the share of the brain's that is."""
        weights = wiener_weights(others + level * brain, patterns)
        missed = np.eye(len(gram)) - weights.T @ patterns
        wrong = band.noise * weights.T @ weights + missed @ missed.T
        # Squaring G favours the smooth fields, which most sources share.
        seen = brain @ weights / np.linalg.norm(brain) * len(brain) ** 0.5
        return np.vdot(gram, wrong), np.vdot(gram, seen.T @ seen)

    for factor in _HIGHER_LEVELS:  # a dense array spares the brain almost for free
        if costs(factor * base)[0] <= costs(base)[0] + spare * band.noise:
            return factor * base
    level, tolerable = base, _TOLERABLE_ERROR * (band.noise + band.level)
    # Drift is so strong that the trade would let much of it in, and spare little.
    highest = _MOST_RAISE * base if DRIFT_TOP < freq < _BRAIN_CORNER else base
    while level < highest and costs(level)[1] > _COSTLY**2:
        if costs(2 * level)[0] > tolerable:
            break
        level *= 2
    return level
