"""The line enhancer and the blink filter beside padasip, ICA and EOG regression.

Whatever uses real EEG needs MNE_REFNOISE_DATA to name the public recordings.
"""

import warnings
from pathlib import Path

import mne
import numpy as np
from scipy import signal

from mne_refnoise import AdaptiveLineEnhancer, BlinkFilter, RefnoiseWarning
from mne_refnoise.simulation.eyes import simulate_eyes

from .measure import Contest, public_data

SFREQ = 128.0  # of both real recordings
FRONTAL = ["FPz", "F3", "Fz", "F4"]
# Seconds of the EEGLAB recording with no blink and little gaze, model-labelled.
QUIET = [(7, 23), (47, 58), (62, 71), (77, 86), (107, 131), (139, 160), (211, 222)]
BLINK_PEAK = 200e-6


def _path(name: str) -> Path:
    return public_data() / "eeg" / name


def _blinking() -> mne.io.BaseRaw:
    """Return the 64-channel EDF, with a blink every second or two."""
    path = _path("test_edf_overlapping_annotations.edf")
    return mne.io.read_raw(path, preload=True, verbose="error")


def _raw(data: np.ndarray, names: list[str], types: object = "eeg") -> mne.io.BaseRaw:
    return mne.io.RawArray(data, mne.create_info(names, SFREQ, types), verbose="error")


def nlms_contest() -> Contest:
    """Fit and transform with 32 taps, on one channel of 600 s at 250 Hz."""
    import padasip

    raw = simulate_eyes("rhythmic", duration=600, ch_names=["Fp1"]).raw
    samples = 1e6 * raw.get_data()[0]
    n_taps, delay, step = 32, 150, 0.002
    model = AdaptiveLineEnhancer(
        n_taps=n_taps, delay=delay / 250, step=step, verbose="error"
    )

    def peer() -> object:
        taps = padasip.input_from_history(samples[:-delay], n_taps)
        nlms = padasip.filters.FilterNLMS(n_taps, mu=step, w="zeros")
        return nlms.run(samples[delay + n_taps - 1 :], taps)

    return lambda: model.fit_transform(raw), peer


def blink_contest(n_components: int | None = None) -> Contest:
    """Clean the 64-channel EDF; ICA has MNE's defaults and its 1 Hz high-pass."""
    raw = _blinking()

    def peer() -> object:
        ica = mne.preprocessing.ICA(n_components, random_state=0, verbose="error")
        ica.fit(raw.copy().filter(1, None, verbose="error"), verbose="error")
        return ica.apply(raw.copy(), exclude=[0], verbose="error")

    return lambda: BlinkFilter(verbose="error").fit_transform(raw), peer


def sharing_contest(algorithm: str, n_channels: int) -> Contest:
    """Fit and transform 120 s at 250 Hz, with shared weights and with their own."""
    parts = [
        simulate_eyes("rhythmic", duration=120, ch_names=["Fp1", "Fp2"], seed=seed)
        for seed in range(-(-n_channels // 2))
    ]
    data = np.vstack([part.brain + parts[0].eyes for part in parts])[:n_channels]
    info = mne.create_info(n_channels, 250.0, "eeg")

    def run(shared: bool) -> object:
        return AdaptiveLineEnhancer(
            algorithm=algorithm, shared=shared, info=info, verbose="error"
        ).fit_transform(data)

    return lambda: run(True), lambda: run(False)


def _quiet_eeg() -> dict[str, np.ndarray]:
    """Return each channel of the EEGLAB recording, 0.5-30 Hz, where the eyes rest."""
    raw = mne.io.read_raw(_path("test_raw.set"), preload=True, verbose="error")
    data = raw.filter(0.5, 30, verbose="error").get_data()
    data = np.hstack([data[:, int(a * SFREQ) : int(b * SFREQ)] for a, b in QUIET])
    lines = _path("test_chans.locs").read_text().splitlines()
    return dict(zip([line.split()[-1] for line in lines], data, strict=True))


def _real_eyes(n_times: int) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Return waveforms from the EDF's Fpz, and their size at each electrode."""
    raw = _blinking().filter(0.5, 10, verbose="error")
    data = raw.get_data()
    wave = data[raw.ch_names.index("Fpz.")]
    peaks, found = signal.find_peaks(wave, height=300e-6, distance=100)
    peaks = peaks[(peaks > 64) & (peaks < len(wave) - 64)]
    average = np.mean([data[:, peak - 38 : peak + 64] for peak in peaks], axis=0)
    shape = average[raw.ch_names.index("Fpz.")]
    labels = [name.strip(".").upper() for name in raw.ch_names]
    pattern = dict(zip(labels, average @ shape / (shape @ shape), strict=True))
    wave = wave * BLINK_PEAK / np.median(found["peak_heights"])

    rng = np.random.default_rng(0)
    sparse, start = np.zeros(n_times), 2 * int(SFREQ)
    while start < n_times - SFREQ:
        peak = rng.choice(peaks)
        blink = wave[peak - 38 : peak + 64]
        blink = blink - np.linspace(blink[0], blink[-1], len(blink))
        sparse[start : start + len(blink)] = blink * signal.windows.tukey(102, 0.4)
        start += int(SFREQ * rng.uniform(3, 9))
    return {"none": 0 * sparse, "sparse": sparse, "dense": wave[:n_times]}, pattern


def mean_r(cleaned: np.ndarray, truth: np.ndarray) -> float:
    """Return the correlation with the true EEG, averaged over channels."""
    pairs = zip(cleaned, truth, strict=True)
    return float(np.mean([np.corrcoef(one, other)[0, 1] for one, other in pairs]))


def _alpha_change(cleaned: np.ndarray, truth: np.ndarray) -> float:
    freqs, powers = signal.welch(np.array([cleaned, truth]), SFREQ, nperseg=256)
    after, before = powers[..., (freqs >= 8) & (freqs <= 13)].sum(axis=(1, 2))
    return float(10 * np.log10(after / before))


def _by_ica(seen: mne.io.BaseRaw, new: mne.io.BaseRaw, truth: np.ndarray) -> np.ndarray:
    """Remove the one component whose removal comes closest to the truth."""
    ica = mne.preprocessing.ICA(random_state=0, verbose="error")
    ica.fit(seen, verbose="error")
    results = [
        ica.apply(new.copy(), exclude=[index], verbose="error").get_data()
        for index in range(ica.n_components_)
    ]
    return max(results, key=lambda result: mean_r(result, truth))


def _by_regression(seen: np.ndarray, new: np.ndarray, names: list[str]) -> np.ndarray:
    """Regress on an EOG channel, which is the last row."""
    names, types = [*names, "EOG"], ["eeg"] * len(names) + ["eog"]
    with mne.use_log_level("error"):
        raws = [_raw(part, names, types).set_eeg_reference([]) for part in (seen, new)]
        model = mne.preprocessing.EOGRegression().fit(raws[0])
        return model.apply(raws[1]).get_data("eeg")


def quality_rows() -> list[dict[str, object]]:
    """Add real eye activity to real EEG, fit on one half and score the other."""
    eeg = _quiet_eeg()
    n_times = len(eeg["Fz"])
    waves, pattern = _real_eyes(n_times)
    whole_head = [name for name in eeg if name.upper() in pattern]
    rows = []
    for names in FRONTAL[:1], FRONTAL, whole_head:
        brain = np.array([eeg[name] for name in [*names, "EOG1"]])
        sizes = [pattern[name.upper()] for name in names] + [-1.0]
        for activity, wave in waves.items():
            seen, new = np.array_split(brain + np.outer(sizes, wave), 2, axis=1)
            truth = brain[:-1, seen.shape[1] :]
            raws = _raw(seen[:-1], names), _raw(new[:-1], names)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RefnoiseWarning)
                model = BlinkFilter(verbose="error").fit(raws[0])
            results = {
                "none": new[:-1],
                "BlinkFilter": model.transform(raws[1]).get_data(),
                "EOG regression": _by_regression(seen, new, names),
            }
            if len(names) > 1:
                results["ICA, best component"] = _by_ica(*raws, truth)
            rows += [
                {
                    "channels": len(names),
                    "eye activity": activity,
                    "method": method,
                    "r": round(mean_r(result, truth), 3),
                    "alpha (dB)": round(_alpha_change(result, truth), 2),
                }
                for method, result in results.items()
            ]
    return rows


def paper_rows() -> list[dict[str, object]]:
    """Repeat the paper's four-channel test on six 15 s pieces of real EEG."""
    eeg = _quiet_eeg()
    brain = signal.resample_poly(
        np.array([eeg[name] for name in FRONTAL]), 125, 64, axis=1
    )
    info = mne.create_info(4, 250.0, "eeg")
    times = np.arange(15 * 250) / 250
    phase = 2 * np.pi * times - np.deg2rad([0, 45, 45, 22.5])[:, None]
    eyes = np.array([1, 0.7, 0.7, 1])[:, None] * (np.sin(phase) + np.sin(3 * phase) / 5)
    late = slice(5 * 250, None)
    rows = []
    for algorithm in "nlms", "lms", "rls":
        for shared in True, False:
            model = AdaptiveLineEnhancer(
                algorithm=algorithm, shared=shared, lead=0, info=info, verbose="error"
            )
            scores = []
            for first in range(0, 6 * len(times), len(times)):
                truth = brain[:, first : first + len(times)]
                mixed = truth + eyes * np.sqrt(10 * truth.var() / eyes.var())
                same = model.fit_transform(mixed)
                other = np.roll(brain, -first - len(times), axis=1)[:, : len(times)]
                new = model.transform(mixed - truth + other)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RefnoiseWarning)
                    clean = model.fit_transform(truth)
                scores.append(
                    [
                        mean_r(same[:, late], truth[:, late]),
                        mean_r(new[:, late], other[:, late]),
                        mean_r(clean, truth),
                    ]
                )
            means = np.mean(scores, axis=0).round(3).tolist()
            columns = zip(("r", "r, new EEG", "r, clean EEG"), means, strict=True)
            rows.append({"algorithm": algorithm, "shared": shared, **dict(columns)})
    return rows
