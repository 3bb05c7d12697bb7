"""EEG with known blinks, saccades or a rhythmic eye waveform."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft, special

from ..core.checks import check_memory, check_number, check_option
from ..core.electrodes import standard_montage
from ..core.messages import listed

# Where each electrode lies on a head of radius 1 seen from above: (right, front).
PLACES = {
    "Fp1": (-0.31, 0.95), "Fp2": (0.31, 0.95),
    "F7": (-0.81, 0.59), "F3": (-0.41, 0.52), "Fz": (0.0, 0.5),
    "F4": (0.41, 0.52), "F8": (0.81, 0.59),
    "T7": (-1.0, 0.0), "C3": (-0.5, 0.0), "Cz": (0.0, 0.0),
    "C4": (0.5, 0.0), "T8": (1.0, 0.0),
    "P7": (-0.81, -0.59), "P3": (-0.41, -0.52), "Pz": (0.0, -0.5),
    "P4": (0.41, -0.52), "P8": (0.81, -0.59),
    "O1": (-0.31, -0.95), "O2": (0.31, -0.95),
}  # fmt: skip
_EYES = np.array([(-0.35, 1.15), (0.35, 1.15)])
_KINDS = ("blinks", "saccades", "both", "rhythmic", "none")
_N_BRAIN_SOURCES = 40
_BACKGROUND_RMS = 12e-6


@dataclass(frozen=True)
class EyeSimulation:
    """A simulated recording and the parts that it is the sum of.

    Attributes
    ----------
    raw : Raw
        What the amplifier would record.
    brain, eyes : ndarray, shape (n_channels, n_times)
        The EEG and the eye activity, in volts.
    events : Annotations
        Every ``blink`` and ``saccade``.
    """

    raw: mne.io.RawArray
    brain: np.ndarray
    eyes: np.ndarray
    events: mne.Annotations


def simulate_eyes(
    kind: str = "blinks",
    *,
    duration: float = 60.0,
    sfreq: float = 250.0,
    ch_names: Sequence[str] | None = None,
    rate: float | None = None,
    amplitude: float = 150e-6,
    alpha: float = 10e-6,
    slow_waves: float = 0.0,
    seed: int | None = 0,
) -> EyeSimulation:
    """Simulate EEG with eye activity.

    Parameters
    ----------
    kind : "blinks" | "saccades" | "both" | "rhythmic" | "none"
        Irregular blinks of varied size and length, sideways steps of gaze, both,
        a periodic up-and-down movement, or clean EEG.
    duration : float
        The length in seconds.
    sfreq : float
        The sampling rate in hertz.
    ch_names : list of str | None
        Some of the 19 electrodes of the 10-20 system; None means all.
    rate : float | None
        Events or cycles per second. None means 0.25, or 1 for ``"rhythmic"``.
    amplitude : float
        The typical peak of a blink or of the rhythm at Fp1, in volts. Gaze moves
        F7 and F8 by up to half as much.
    alpha, slow_waves : float
        The RMS, in volts, of 10 Hz and of 0.5-2 Hz brain activity where it is
        largest. They add to a 1/f background of 12 microvolts.
    seed : int | None
        Seeds the random numbers.

    Returns
    -------
    simulation : EyeSimulation
        The recording as ``raw``, and its true ``brain``, ``eyes`` and ``events``.
    """
    check_option("kind", kind, _KINDS)
    check_number("duration", duration, at_least=1, unit="(seconds)")
    check_number("sfreq", sfreq, at_least=40, unit="(Hz)")
    rate = (1.0 if kind == "rhythmic" else 0.25) if rate is None else rate
    check_number("rate", rate, above=0, at_most=5, unit="(per second)")
    check_number("amplitude", amplitude, unit="(volts)")
    check_number("alpha", alpha, at_least=0, unit="(volts)")
    check_number("slow_waves", slow_waves, at_least=0, unit="(volts)")
    names = list(PLACES if ch_names is None else ch_names)
    if not names or not set(names) <= set(PLACES):
        raise ValueError(
            f"ch_names must be a list of some of {listed(PLACES, 19)}, "
            f"not {ch_names!r}."
        )
    check_memory(
        32 * _N_BRAIN_SOURCES * duration * sfreq,
        "This simulation",
        "Lower duration or sfreq.",
    )

    rng = np.random.default_rng(seed)
    times = np.arange(round(duration * sfreq)) / sfreq
    places = np.array(list(PLACES.values()))
    brain = background_eeg(rng, places, len(times), sfreq, alpha, slow_waves)
    vertical, sideways = _eye_patterns(places)
    eyes = np.zeros_like(brain)
    events = mne.Annotations([], [], [])
    if kind in ("blinks", "both"):
        onsets = _onsets(rng, times[-1], rate)
        eyes += np.outer(vertical, blink_wave(rng, times, onsets, events))
    if kind in ("saccades", "both"):
        side = rng.choice([-1, 1])
        onsets = _onsets(rng, times[-1], rate)
        eyes += np.outer(side * sideways, gaze_wave(rng, times, onsets, events))
    if kind == "rhythmic":
        phase = 2 * np.pi * rate * times + rng.uniform(0, 2 * np.pi)
        eyes += np.outer(vertical, 1.1 * np.sin(phase) + 0.15 * np.sin(3 * phase))

    rows = [list(PLACES).index(name) for name in names]
    brain, eyes = brain[rows], amplitude * eyes[rows]
    info = mne.create_info(names, sfreq, "eeg")
    raw = mne.io.RawArray(brain + eyes, info, verbose="error")
    raw.set_montage(standard_montage("1020"), verbose="error")
    return EyeSimulation(raw, brain, eyes, events)


def background_eeg(
    rng: np.random.Generator,
    places: np.ndarray,
    n_times: int,
    sfreq: float,
    alpha: float,
    slow: float,
) -> np.ndarray:
    """Mix sources that each reach their neighbourhood of the scalp."""
    freqs = fft.rfftfreq(n_times, 1 / sfreq)

    def field(spectrum: np.ndarray, centres: np.ndarray, reach: float) -> np.ndarray:
        noise = fft.rfft(rng.standard_normal((len(centres), n_times)))
        distances = np.linalg.norm(places[:, None] - centres, axis=2)
        mixed = (1 + (distances / reach) ** 2) ** -1.5 @ fft.irfft(
            noise * spectrum, n_times
        )
        return mixed / mixed.std(axis=1).max()

    pink = freqs / (0.3**2 + freqs**2) ** 0.8 / np.hypot(1, (freqs / 40) ** 2)
    background = field(pink, rng.uniform(-1, 1, (_N_BRAIN_SOURCES, 2)), 0.5)
    background *= _BACKGROUND_RMS / background.std(axis=1, keepdims=True)
    alpha_peak = np.exp(-0.5 * ((freqs - 10) / 0.6) ** 2)
    slow_peak = np.exp(-0.5 * ((freqs - 1.1) / 0.45) ** 2) * (freqs > 0)
    return (
        background
        + alpha * field(alpha_peak, rng.normal((0, -0.6), 0.3, (4, 2)), 1.1)
        + slow * field(slow_peak, rng.normal((0, 0.3), 0.4, (6, 2)), 1.0)
        + 0.5e-6 * rng.standard_normal(background.shape)
    )


def _eye_patterns(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the scalp patterns of vertical and of sideways eye movement."""
    distances = np.linalg.norm(places[:, None] - _EYES, axis=2)
    vertical = np.sum(1 / (0.35 + distances**2), axis=1)
    sideways = places[:, 0] / (0.8 + distances.min(axis=1) ** 2) ** 2
    return vertical / vertical.max(), 0.5 * sideways / sideways.max()


def _onsets(rng: np.random.Generator, end: float, rate: float) -> np.ndarray:
    """Draw irregular times, with a pause after each."""
    gaps = (0.4 + rng.exponential(0.6, int(2.5 * end * rate) + 2)) / rate
    onsets = np.cumsum(gaps) - gaps[0] / 2
    return onsets[onsets < end - 0.5]


def blink_wave(
    rng: np.random.Generator,
    times: np.ndarray,
    onsets: np.ndarray,
    events: mne.Annotations,
) -> np.ndarray:
    """Return pulses that rise faster than they fall, and note them in `events`."""
    wave = np.zeros_like(times)
    for onset in onsets:
        rise = rng.uniform(0.08, 0.14)
        part = slice(*np.searchsorted(times, [onset, onset + 8 * rise]))
        age = (times[part] - onset) / rise
        wave[part] += rng.lognormal(0, 0.2) * (age * np.exp(1 - age)) ** 3
        events.append(onset, 3.5 * rise, "blink")
    return wave


def gaze_wave(
    rng: np.random.Generator,
    times: np.ndarray,
    onsets: np.ndarray,
    events: mne.Annotations,
) -> np.ndarray:
    """Return steps from side to side, and note them in `events`."""
    speed = np.zeros_like(times)
    position, side = 0.0, 1
    for onset in onsets:
        target, side = side * rng.uniform(0.3, 1), -side
        part = slice(*np.searchsorted(times, [onset - 0.1, onset + 0.15]))
        path = special.expit((times[part] - onset - 0.025) / 0.008)
        speed[part] += (target - position) * np.diff(path, prepend=0)
        position = target
        events.append(onset, 0.05, "saccade")
    return np.cumsum(speed)
