"""The line enhancer: its paper's test, a rhythm that stops, and its speed."""

import mne
import numpy as np
from scipy import signal

from mne_refnoise import AdaptiveLineEnhancer
from mne_refnoise.simulation.eyes import simulate_eyes

from .eyes import FRONTAL, mean_r, quiet_eeg
from .measure import Contest, Rows, best_times

_SFREQ = 250
_INFO = mne.create_info(4, _SFREQ, "eeg")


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


def sharing_rows() -> Rows:
    """Measure how many times faster the line enhancer is with shared weights."""
    for algorithm in ("nlms", "rls"):
        row = {"Algorithm": algorithm}
        for n_channels in (4, 64):
            shared, separate = best_times(*sharing_contest(algorithm, n_channels))
            row[f"{n_channels} channels"] = f"{separate / shared:.1f}"
        yield row


def _frontal_eeg() -> np.ndarray:
    eeg = quiet_eeg()
    rows = np.array([eeg[name] for name in FRONTAL])
    return signal.resample_poly(rows, 125, 64, axis=1)


def paper_rows() -> Rows:
    """Repeat the four-channel test of Ahn et al. on six 15 s pieces of real EEG."""
    brain, times = _frontal_eeg(), np.arange(15 * _SFREQ) / _SFREQ
    phase = 2 * np.pi * times - np.deg2rad([0, 45, 45, 22.5])[:, None]
    eyes = np.array([1, 0.7, 0.7, 1])[:, None] * (np.sin(phase) + np.sin(3 * phase) / 5)
    late = slice(5 * _SFREQ, None)
    for algorithm in "nlms", "lms", "rls":
        for shared in True, False:
            model = AdaptiveLineEnhancer(
                algorithm=algorithm, shared=shared, lead=0, info=_INFO
            )
            scores = []
            for first in range(0, 6 * len(times), len(times)):
                truth = brain[:, first : first + len(times)]
                mixed = truth + eyes * np.sqrt(10 * truth.var() / eyes.var())
                same = model.fit_transform(mixed)
                other = np.roll(brain, -first - len(times), axis=1)[:, : len(times)]
                new = model.transform(mixed - truth + other)
                scores.append(
                    [
                        mean_r(same[:, late], truth[:, late]),
                        mean_r(new[:, late], other[:, late]),
                        mean_r(model.fit_transform(truth), truth),
                    ]
                )
            means = np.mean(scores, axis=0).round(3).tolist()
            columns = zip(("r", "r, new EEG", "r, clean EEG"), means, strict=True)
            yield {"algorithm": algorithm, "shared": shared, **dict(columns)}


def ghost_rows() -> Rows:
    """Stop a rhythm at eight phases in real EEG, and see what is added afterwards."""
    brain = _frontal_eeg()
    times = np.arange(brain.shape[1]) / _SFREQ
    for freq in 0.5, 1.0:
        rhythm = 100e-6 * np.sin(2 * np.pi * freq * times)
        scores: dict[str, list] = {"`transform`": [], "`online()`": []}
        for end in 60 + np.arange(8) / 8 / freq:
            data = brain + rhythm * (times < end)
            model = AdaptiveLineEnhancer(info=_INFO).fit(data)
            results = model.transform(data), model.online().process(data)
            for found, result in zip(scores.values(), results, strict=True):
                error, since = 1e6 * (result - brain), times - end
                found.append(
                    [
                        error[:, (since > 0) & (since < 4)].std(),
                        np.abs(error[:, since > 0.1]).max(),
                        error[:, (since > -4) & (since < 0)].std(),
                    ]
                )
        for way, found in scores.items():
            sizes, peaks, left = np.transpose(found)
            yield {
                "rhythm of 100 µV (Hz)": freq,
                "cleaned by": way,
                "added in 4 s, rms (µV)": round(sizes.mean(), 1),
                "peak after 0.1 s, median (µV)": round(np.median(peaks)),
                "worst (µV)": round(peaks.max()),
                "left in the 4 s before, rms (µV)": round(left.mean()),
            }


TABLES = {"line-enhancer": paper_rows, "ghost": ghost_rows, "sharing": sharing_rows}
CONTESTS = [("NLMS, 32 taps", "padasip", nlms_contest, 100)]
