"""Tests of whether a field pattern comes from the head, set by the geometry alone.

A test is a symmetric matrix Q, and a pattern u passes it if u'Qu > 0. All channels
are in units of their own noise.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

# The share of a pattern's power that gain and axis errors of 2 to 3 % misplace.
_SENSOR_ERRORS = 2e-3
_WORST_SENSOR_ERRORS = 0.02  # errors of 5 % leave 0.005 on average, and at times this
# How far a pattern must lie beyond every dipole in the head. Sources that are
# nearer the sensors than the modelled ones, or several at once, reach about 2.
_MARGIN = 3.0
_SMOOTHEST = 8  # principal components of the brain: what many sources add up to
# Ratios of the misfits to brain and room. A random pattern has up to 2, and no
# cortical dipole more than 3.
_LEAST_DISTANT, _MOST_AMBIGUOUS = 5.0, 3.0
# Ambiguity begins at this share of the ratio of all but a few of the room's fields.
_AMBIGUOUS_SHARE, _FEW = 0.6, 0.05
# A tenth of the channels hold 0.45 of a random pattern's power, and over 0.85 of
# that of a dipole 12 mm under an OPM. Both are about as rough, which is 1.
_FOCAL, _ROUGH = 0.68, 0.5
# What a reference without geometry may see of the brain and of the room, in power.
_UNPLACED_BRAIN, _UNPLACED_ROOM = 0.01, 10.0
_HARDLY_SEEN = 1e-3  # of the median source's power


class Priors:
    """What the geometry tells of the sources.

    `brain` and `room` are the fields of dipoles, (n_inputs, n_dipoles). The signal
    channels come first, and references without a position have zeros.
    """

    def __init__(self, brain: np.ndarray, room: np.ndarray, n_signal: int) -> None:
        brain, room = _unit_size(brain, n_signal), _unit_size(room, n_signal)
        white = np.eye(len(brain))
        unplaced = np.diag(~room.any(axis=1) & (np.arange(len(room)) >= n_signal))
        self.n_signal = n_signal
        # The covariance of dipoles all over the head, 1 at an average signal channel.
        self.brain = brain @ brain.T / brain.shape[1] + _UNPLACED_BRAIN * unplaced
        from_brain = _misfit(self.brain)
        from_room = _misfit(room @ room.T / room.shape[1] + _UNPLACED_ROOM * unplaced)

        def misfits(fields: np.ndarray) -> list[np.ndarray]:
            fields = fields / np.linalg.norm(fields, axis=0)
            return [np.sum(fields * (q @ fields), 0) for q in (from_brain, from_room)]

        smoothest = np.linalg.eigh(self.brain)[1][:, -_SMOOTHEST:]
        inner, outer = misfits(np.hstack([brain, smoothest]))
        distant = max(_MARGIN * np.max(inner / outer), _LEAST_DISTANT)
        # All dipoles lie under a line that passes through the most superficial one.
        slope = (inner / outer)[inner.argmax()]
        intercept = _MARGIN * np.max(inner - slope * outer)
        intercept += _WORST_SENSOR_ERRORS * np.trace(from_brain) / len(brain)
        nearest = np.quantile(np.divide(*misfits(room)), _FEW)
        ambiguous = min(_AMBIGUOUS_SHARE * nearest, _MOST_AMBIGUOUS)
        self._tests = [
            # Far more like the room's fields than any dipole's is.
            from_brain - distant * from_room,
            # Far less smooth than any dipole's field, as the sensors' own faults are.
            from_brain - _MARGIN * slope * from_room - intercept * white,
            # Like the room's fields. Radial sensors let deep sources pass.
            from_brain - ambiguous * from_room,
            # A looser one, for bands that are known to be full of the room's fields.
            from_brain - min(ambiguous / 2, 1) * from_room,
        ]
        self._rough = from_room - _ROUGH * np.trace(from_room) / len(brain) * white
        # Under a small cap, most of the brain is ambiguous.
        self.is_small = bool(np.mean(inner > ambiguous * outer) > 0.5)

    def classify(self, covariance: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """Rotate uncorrelated components so that each passes or fails each test.

        Returns the weights of those that are the room's, ambiguous, possibly the
        room's, and the brain's.
        """
        passed, focal = [], []
        for test in self._tests:
            patterns = covariance @ weights
            scores, rotation = np.linalg.eigh(patterns.T @ test @ patterns)
            weights, is_focal = weights @ rotation, self._is_focal(patterns @ rotation)
            # A source just under a sensor is as abrupt as a fault, but also as focal.
            passed.append(weights[:, (scores > 0) & ~is_focal])
            focal.append(weights[:, (scores > 0) & is_focal])
            weights = weights[:, scores <= 0]
        distant, irregular, *others = passed
        return [np.hstack([distant, irregular]), *others, np.hstack([weights, *focal])]

    def _is_focal(self, patterns: np.ndarray) -> np.ndarray:
        """Tell for each pattern whether it is an abrupt one at a few sensors."""
        power = np.sort(patterns[: self.n_signal] ** 2, axis=0)
        peak = power[-max(len(power) // 10, 3) :].sum(axis=0)
        is_rough = np.sum(patterns * (self._rough @ patterns), axis=0) > 0
        return is_rough & (peak > _FOCAL * np.sum(patterns**2, axis=0))


def _unit_size(fields: np.ndarray, n_signal: int) -> np.ndarray:
    """Scale each source to a mean square of 1, unless the array hardly sees it."""
    power = np.mean(fields[:n_signal] ** 2, axis=0)
    return fields / np.sqrt(power + _HARDLY_SEEN * np.median(power))


def _misfit(covariance: np.ndarray) -> np.ndarray:
    """Return Q, for which u'Qu is small if u is likely under a Gaussian model.

    Its determinant is 1, so that the model with the smaller u'Qu is the likelier
    one, whatever the size of u.
    """
    errors = _SENSOR_ERRORS * np.maximum(np.diag(covariance), 1)
    factor = scipy.linalg.cho_factor(covariance + np.diag(errors))
    scale = np.exp(2 * np.mean(np.log(np.diag(factor[0]))))
    return scale * scipy.linalg.cho_solve(factor, np.eye(len(covariance)))
