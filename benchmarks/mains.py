"""Mains removal without geometry, beside ZapLine and MNE's notch filters."""

from collections.abc import Callable, Iterator
from typing import Any

import mne
import numpy as np
from scipy.signal import welch

from mne_refnoise import ArrayDenoiser
from mne_refnoise.simulation.mains import simulate_mains

from .measure import Contest, Rows, public_data

Method = Callable[[mne.io.BaseRaw, float], np.ndarray]

_SCENES = {
    "32 channels, steady": {"n_channels": 32, "wander": 0, "modulation": 0},
    "32 channels, wandering": {"n_channels": 32},
    "8 channels, a generator": {"wander": 0.3, "amplitude": 100e-6},
    "1 channel, wandering": {"n_channels": 1},
}
_RECORDINGS = {
    "openbci_blinks_raw.fif": 60,
    "test_raw.set": 60,
    "test_edf_overlapping_annotations.edf": 60,
    "MB0400FU.EDF": 50,
}


def _notch(**options: Any) -> Method:
    def run(raw: mne.io.BaseRaw, freq: float) -> np.ndarray:
        lines = np.arange(freq, raw.info["sfreq"] / 2 - 1, freq)
        return raw.copy().notch_filter(lines, **options).get_data()

    return run


def _zapline(raw: mne.io.BaseRaw, freq: float) -> np.ndarray:
    from mne_denoise.zapline import ZapLine

    return ZapLine(raw.info["sfreq"], freq).fit_transform(raw.get_data())


_METHODS: dict[str, Method] = {
    "`ArrayDenoiser`": lambda raw, _: ArrayDenoiser().fit_transform(raw).get_data(),
    "ZapLine": _zapline,
    "MNE notch": _notch(),
    "MNE spectrum fit": _notch(method="spectrum_fit"),
}


def _results(raw: mne.io.BaseRaw, freq: float) -> Iterator[tuple[str, np.ndarray]]:
    yield "none", raw.get_data()
    for name, method in _METHODS.items():
        if name != "ZapLine" or len(raw.ch_names) > 1:  # it is a spatial filter
            yield name, method(raw, freq)


def _scores(raw: mne.io.BaseRaw, result: np.ndarray, freq: float) -> dict[str, str]:
    data, sfreq = raw.get_data(), raw.info["sfreq"]
    freqs, (before, after, change) = welch(
        np.array([data, result, result - data]), sfreq, nperseg=round(4 * sfreq)
    )
    distance, low = abs(freqs - freq), (freqs >= 1) & (freqs <= 40)
    level = np.median(after[:, (distance >= 2) & (distance <= 6)], axis=1)
    heights = 10 * np.log10(np.median(after[:, distance <= 1].T / level, axis=1))
    changed = np.sqrt(change[:, low].sum(axis=1) / before[:, low].sum(axis=1))
    return {
        "peak (dB)": f"{heights.max():z.1f}",
        "hole (dB)": f"{heights.min():z.1f}",
        "1-40 Hz changed (%)": f"{100 * changed.max():.2f}",
    }


def simulated_rows() -> Rows:
    """Score each method on simulated EEG with three harmonics of 50 Hz."""
    for scene, params in _SCENES.items():
        truth = simulate_mains(duration=120, seed=101, **params)
        eeg = truth.clean.get_data()
        for name, result in _results(truth.raw, 50):
            error = 10 * np.log10((result - eeg).var() / eeg.var())
            scores = _scores(truth.raw, result, 50) | {"error (dB)": f"{error:.1f}"}
            yield {"EEG": scene, "method": name, **scores}


def real_rows() -> Rows:
    """Score each method on public EEG."""
    for file, freq in _RECORDINGS.items():
        raw = mne.io.read_raw(public_data() / "eeg" / file, preload=True)
        raw.pick([name for name in raw.ch_names if not name.startswith("POL")])
        # MB0400FU starts with a dropout, across which no spectrum means anything.
        for name, result in _results(raw.pick("eeg").crop(2), freq):
            yield {"file": f"`{file}`", "method": name, **_scores(raw, result, freq)}


def contest() -> Contest:
    """Clean 64 channels of 120 s at 500 Hz."""
    raw = simulate_mains(n_channels=64, duration=120).raw
    return lambda: ArrayDenoiser().fit_transform(raw), lambda: _zapline(raw, 50)


TABLES = {"mains": simulated_rows, "mains-real": real_rows}
CONTESTS = [("mains removal", "mne-denoise ZapLine", contest, None)]
