"""Adaptive prediction of a signal from its own past, block by block."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core import spans
from ...core.spans import Span

ALGORITHMS = ("lms", "nlms", "rls")
# NLMS's divisor is raised by this share of its mean, for stretches that are flat.
NLMS_GUARD = 0.1
_EYE_BAND_TOP, _TILT = 7.0, 0.7  # Hz; just under alpha, and a usual eye rhythm
_GATE_RATE = 55.0  # Hz; sums over a step hold little mains, and it acts within 20 ms
# Between two moves of the delay line it takes so many values, or so many samples.
_ROOM, _LEAST_ROOM = 2**15, 8192


@dataclass(frozen=True)
class Settings:
    """A line enhancer's structure, in samples.

    Attributes
    ----------
    algorithm : "lms" | "nlms" | "rls"
        How the weights adapt.
    n_taps, delay, spacing : int
        Sample t is predicted from those at t - delay - k * spacing, k < n_taps.
    step : float
        The step size for unit tap energy; for RLS, 1 less the forgetting factor.
    sfreq : float
        The sampling rate in hertz.
    eye_band : bool
        Whether the taps see only the band of eye movements.
    highpass : float
        Slower changes, in hertz, are not predicted. 0 gives the textbook filter.
    """

    algorithm: str
    n_taps: int
    delay: int
    spacing: int
    step: float
    sfreq: float
    eye_band: bool
    highpass: float

    @property
    def reach(self) -> int:
        """The age of the oldest tap."""
        return self.delay + (self.n_taps - 1) * self.spacing

    @property
    def leak(self) -> float:
        """The share of each sample that goes into the offset."""
        return -math.expm1(-2 * math.pi * self.highpass / self.sfreq)

    @property
    def stride(self) -> int:
        """The samples in one step of the gate."""
        return max(round(self.sfreq / _GATE_RATE), 1)

    @property
    def sections(self) -> np.ndarray:
        """The filter before the taps, as second-order sections."""
        return _eye_band(self.sfreq) if self.eye_band else np.empty((0, 6))


@cache
def _eye_band(sfreq: float) -> np.ndarray:
    """Keep alpha from the taps, and tilt the rest so that harmonics adapt as fast."""
    from scipy.signal import butter, ellip

    low_pass = ellip(6, 1, 60, min(2 * _EYE_BAND_TOP / sfreq, 0.9), output="sos")
    tilt = butter(1, min(2 * _TILT / sfreq, 0.5), "highpass", output="sos")
    return np.vstack([low_pass, tilt])


def tap_power(data: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the mean square of each channel, as the taps would see it."""
    from .kernels import fill_line

    sections, whole = settings.sections, (0, data.shape[1])
    seen = np.empty((len(data), 1, data.shape[1]))
    states = np.zeros((len(data), 2 + 2 * len(sections)))
    fill_line(_plain(data), whole, seen, 0, states, settings.leak, sections)
    return np.einsum("cpt,cpt->c", seen, seen) / data.shape[1]


class DelayLine:
    """The recent past of some channels, as the taps see it."""

    def __init__(self, settings: Settings, n_channels: int) -> None:
        self._filters = settings.leak, settings.sections
        self._spacing, self._reach = settings.spacing, settings.reach
        self._n_past = settings.reach // settings.spacing + 3
        self.room = max(_ROOM // n_channels, _LEAST_ROOM)
        n_slots = self._n_past + self.room // settings.spacing + 2
        self.values = np.zeros((n_channels, settings.spacing, n_slots))
        self._states = np.zeros((n_channels, 2 + 2 * len(settings.sections)))
        self._end = self._n_past * settings.spacing

    def push(self, block: np.ndarray, part: Span) -> None:
        """Append up to `room` samples of a block."""
        from .kernels import fill_line

        if self._end + part[1] - part[0] > self.values[0].size:
            n_old = self._end // self._spacing - self._n_past
            kept = self.values[..., n_old : n_old + self._n_past + 1]
            self.values[..., : kept.shape[2]] = kept
            self._end -= n_old * self._spacing
        fill_line(block, part, self.values, self._end, self._states, *self._filters)
        self._end += part[1] - part[0]

    def first_tap(self, age: int) -> int:
        """Find a sample's oldest tap in a flattened row; the latest has the age 1."""
        slot, phase = divmod(self._end - age - self._reach, self._spacing)
        return phase * self.values.shape[2] + slot


class AdaptiveFilter:
    """One set of weights for some channels, which adapts to the lead among them.

    The lead's `tap_power` frees the step from the unit of the data.
    """

    def __init__(
        self, settings: Settings, weights: np.ndarray, powers: np.ndarray, lead: int
    ) -> None:
        from .kernels import Rule

        self._settings, self._powers, self._lead = settings, powers, lead
        self._weights = weights[::-1].astype(float)
        step, energy = settings.step, settings.n_taps * powers[lead]
        guard = NLMS_GUARD * energy
        self._inverse: np.ndarray | None = None
        if settings.algorithm == "lms":
            step /= energy
        elif settings.algorithm == "rls":
            guard = step / powers[lead]  # where it would settle on white noise
            self._inverse = guard * np.eye(settings.n_taps)
        is_normalised = settings.algorithm == "nlms"
        self._rule = Rule(step, is_normalised, guard, settings.leak, settings.reach)
        self._start()

    def _start(self) -> None:
        self._line = DelayLine(self._settings, len(self._powers))
        self._state = np.array([0, 0, math.sqrt(self._powers[self._lead]), 0, 0])
        self._gate = np.zeros(10)

    @property
    def weights(self) -> np.ndarray:
        """The weights with the two updates that they lag by, newest tap first."""
        taps, weights = self._line.values[self._lead].ravel(), self._weights
        for age, change in zip((2, 1), self._state[-2:], strict=True):
            first = self._line.first_tap(age)
            weights = weights + change * taps[first : first + len(weights)]
        return weights[::-1]

    def restart(self) -> None:
        """Forget the past samples, but not the weights."""
        self._weights = self.weights[::-1].copy()
        self._start()

    def predict(self, block: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """Fill in the predictions of the next samples; return the gate's `absence`."""
        from . import kernels

        settings, line, lead = self._settings, self._line, self._lead
        hop = None if line.values.shape[:2] == (1, 1) else line.values.shape[2]
        for part in spans.chunked([(0, block.shape[1])], line.room):
            line.push(block, part)
            starts = tuple(line.first_tap(part[1] - part[0] + k) for k in (2, 1, 0))
            if not kernels.predict(
                block, part, line.values, starts, hop, lead,
                self._weights, self._inverse, self._state, self._rule, predictions,
            ):  # fmt: skip
                raise ValueError(
                    f"The {settings.algorithm.upper()} filter diverged at "
                    f"step={settings.step:g}. Use a smaller step, or NLMS "
                    "with its default step, and mark large artefacts as BAD."
                )
        if not settings.highpass:  # the textbook filter has no gate
            return np.empty(0)
        step = settings.stride, settings.stride / settings.sfreq
        return kernels.gate(block[lead], predictions, lead, self._gate, *step)


class LinePredictor:
    """Predicts blocks of any size, with the same result however they are cut.

    Parameters
    ----------
    settings : Settings
        The structure.
    weights : ndarray, shape (n_channels or 1, n_taps)
        The weights to start from, newest tap first; one row if they are shared.
    powers : ndarray, shape (n_channels,)
        From `tap_power`.
    lead : int
        The channel that shared weights adapt to.
    """

    def __init__(
        self, settings: Settings, weights: np.ndarray, powers: np.ndarray, lead: int
    ) -> None:
        self._groups = [slice(None)]
        if len(weights) > 1:
            self._groups, lead = [slice(i, i + 1) for i in range(len(weights))], 0
        self.filters = [
            AdaptiveFilter(settings, own, powers[rows], lead)
            for own, rows in zip(weights, self._groups, strict=True)
        ]

    @property
    def weights(self) -> np.ndarray:
        """The present weights."""
        return np.array([each.weights for each in self.filters])

    def __call__(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictable part of the next samples, and each gate's absence."""
        block, predictions = _plain(block), np.empty(block.shape)
        absence = [
            each.predict(block[rows], predictions[rows])
            for each, rows in zip(self.filters, self._groups, strict=True)
        ]
        return predictions, np.array(absence)


def _plain(block: np.ndarray) -> np.ndarray:
    """Give the kernels one type of array, so that each is compiled only once."""
    view = np.ascontiguousarray(block, dtype=float).view()
    view.flags.writeable = False
    return view
