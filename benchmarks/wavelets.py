"""Wavelet shrinkage: false positives, effects kept, and the estimate of the loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import mne
import numpy as np
from scipy import stats

from mne_refnoise import WaveletShrinkage
from mne_refnoise.simulation import simulate_evoked

from .measure import Row, public_data

# Gives so many trials, drawn at random.
Draw = Callable[[int, np.random.Generator], mne.BaseEpochs]

_METHODS = ("plain", "together", "separate", "pooled")
_SUBJECTS, _PER_GROUP, _GROUPS = 200, 12, 400
_SEED = 7


@cache
def _recorded(name: str) -> mne.BaseEpochs:
    """Return trials that all hold the same response, but for "N400"."""
    folder = public_data() / "eeg"
    if name in ("N400", "related", "unrelated"):
        epochs = mne.read_epochs(folder / "n400-epo.fif")
        return epochs if name == "N400" else epochs[name]
    if name == "EEGLAB":
        raw = mne.io.read_raw_eeglab(folder / "test_raw.set", preload=True)
        raw.drop_channels(["EEG 001", "EEG 005"]).filter(1, 40)
        return mne.Epochs(raw, event_id="square", tmin=-0.2, tmax=0.8, preload=True)
    # Real noise that is full of blinks, with a simulated response added.
    path = folder / "test_edf_overlapping_annotations.edf"
    raw = mne.io.read_raw(path, preload=True).pick(range(0, 64, 7)).filter(0.5, 40)
    events = mne.make_fixed_length_events(raw, start=1, duration=1.05)
    epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.8, preload=True)
    truth = simulate_evoked(1, ch_names=10, sfreq=128.0, tmin=-0.2, tmax=0.8).evoked
    data = epochs.get_data() + 4 * truth.data
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, baseline=(None, 0))


def _drawn(
    name: str, step: int, n_trials: int, rng: np.random.Generator
) -> mne.BaseEpochs:
    epochs = _recorded(name)
    return epochs[rng.permutation(len(epochs))[:n_trials]].pick(slice(0, None, step))


def _simulated(n_trials: int, rng: np.random.Generator) -> mne.BaseEpochs:
    options = {"sfreq": 128.0, "tmin": -0.2, "tmax": 0.8, "snr": -14, "noise": "eeg"}
    truth = simulate_evoked(n_trials, ch_names=4, seed=rng.integers(2**31), **options)
    return truth.epochs.apply_baseline((None, 0))


def _shrunk(method: str, info: mne.Info, parts: list[np.ndarray]) -> list[np.ndarray]:
    """Return each condition's trials as a method leaves them."""
    if method == "plain":
        return parts
    if method == "separate":
        return [WaveletShrinkage(info=info).fit_transform(part) for part in parts]
    labels = np.repeat([0, 1], [len(part) for part in parts])
    model = WaveletShrinkage(conditions=method, info=info)
    shrunk = model.fit_transform(np.concatenate(parts), labels)
    return [shrunk[labels == label] for label in (0, 1)]


def _percent(share: float, digits: int = 0) -> str:
    return f"{100 * share:.{digits}f} %"


def _cluster_found(trials: np.ndarray, n_first: int, rng: np.random.Generator) -> bool:
    """Run a cluster-mass permutation test on (n_trials, n_times)."""
    n_trials = len(trials)
    first = np.array([np.arange(n_trials) < n_first] * 200, dtype=float)
    first[1:] = rng.permuted(first[1:], axis=1)
    r = stats.zscore(first, axis=1) @ stats.zscore(trials) / n_trials
    t_squared = (n_trials - 2) * r**2 / (1 - r**2)
    above = t_squared > stats.f.isf(0.05, 1, n_trials - 2)
    total = np.cumsum(t_squared * above, axis=1)
    masses = (total - np.maximum.accumulate(total * ~above, axis=1)).max(axis=1)
    return bool(np.mean(masses >= masses[0]) <= 0.05)


def false_positive_rows() -> Iterator[Row]:
    """Split trials of one response at random into two unequal conditions."""
    cases: list[tuple[str, Draw, int, int]] = [
        ("simulated", _simulated, 20, 80),
        ("simulated", _simulated, 4, 12),
        ("unrelated words", partial(_drawn, "unrelated", 4), 20, 80),
        ("EEGLAB", partial(_drawn, "EEGLAB", 6), 10, 40),
        ("blinks", partial(_drawn, "blinks", 2), 10, 40),
    ]
    for name, draw, n_rare, n_common in cases:
        rng = np.random.default_rng(_SEED)
        results: dict[str, list] = {method: [] for method in _METHODS[:3]}
        response = draw(n_rare + n_common, rng).average().data
        for _ in range(_SUBJECTS):
            epochs = draw(n_rare + n_common, rng)
            parts = np.split(epochs.get_data(), [n_rare])
            seed = rng.integers(2**31)
            for method, rows in results.items():
                rare, common = _shrunk(method, epochs.info, parts)
                difference = rare.mean(axis=0) - common.mean(axis=0)
                points = np.mean(stats.ttest_ind(rare, common).pvalue < 0.05)
                traces = np.concatenate([rare, common])[:, -1]
                cluster = _cluster_found(traces, n_rare, np.random.default_rng(seed))
                rows.append((np.vdot(difference, response), points, cluster))
        groups = [rng.permutation(_SUBJECTS)[:_PER_GROUP] for _ in range(_GROUPS)]
        for method, rows in results.items():
            sizes, points, clusters = np.transpose(rows)
            found = stats.ttest_1samp(sizes[groups], 0, axis=1).pvalue < 0.05
            yield {
                "Data": name,
                "Trials": f"{n_rare} and {n_common}",
                "Method": method,
                "Group t-test": _percent(found.mean(), 1),
                "Within a subject, t-tests": _percent(points.mean(), 1),
                "Within a subject, cluster test": _percent(clusters.mean(), 1),
            }


def _scores(average: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return an average's product with held-out trials' mean, and its squared error."""
    target, noise = others.mean(axis=0), others.var(axis=0, ddof=1).sum() / len(others)
    return np.array([np.vdot(average, target), np.sum((average - target) ** 2) - noise])


def effect_rows() -> Iterator[Row]:
    """Draw trials of related and of unrelated words, and hold out the others."""
    epochs = _recorded("N400")
    data = [epochs[name].get_data() for name in ("related", "unrelated")]
    window = (epochs.times >= 0.3) & (epochs.times <= 0.5)
    rows = [epochs.ch_names.index(name) for name in ("Cz", "CP1", "CP2", "Pz")]
    for counts in ((30, 30), (10, 10), (15, 60)):
        rng = np.random.default_rng(_SEED)
        sums = {method: np.zeros(3) for method in _METHODS}
        for _ in range(50):
            splits = zip(map(rng.permutation, data), counts, strict=True)
            parts, held = zip(*(np.split(x, [n]) for x, n in splits), strict=True)
            effect = held[0].mean(axis=0) - held[1].mean(axis=0)
            for method, total in sums.items():
                means = [x.mean(axis=0) for x in _shrunk(method, epochs.info, [*parts])]
                difference = means[0] - means[1]
                total += (
                    difference[rows][:, window].mean(),
                    np.vdot(difference, effect),
                    sum(map(_scores, means, held))[1],
                )
        for method in _METHODS[1:]:
            n400, whole, error = sums[method] / sums["plain"]
            yield {
                "Trials": "{} and {}".format(*counts),
                "Method": method,
                "N400 kept": _percent(n400),
                "Whole difference kept": _percent(whole),
                "Better than averaging": f"{-10 * np.log10(error):.1f} dB",
            }


def amplitude_rows() -> Iterator[Row]:
    """Set the model's estimate beside what trials that it never saw show."""
    for name in ("EEGLAB", "related", "unrelated", "blinks"):
        epochs = _recorded(name)
        data, model = epochs.get_data(), WaveletShrinkage(info=epochs.info)
        for n_trials in (4, 8, 20):
            rng, draws = np.random.default_rng(_SEED), []
            for _ in range(40):
                chosen, others = np.split(rng.permutation(data), [n_trials])
                plain = chosen.mean(axis=0)
                shrunk = model.fit(chosen).transform(plain)
                kept = model.amplitude_kept_, *model.amplitude_kept_range_
                draws.append([*_scores(shrunk, others), *_scores(plain, others), *kept])
            after, error, before, plain_error, share, low, high = np.transpose(draws)
            known, true = ~np.isnan(share), (after / before).clip(0, 1)
            misses, within = abs(share - true), (low <= true) & (true <= high)
            decibels = 10 * np.log10(plain_error.sum() / error.sum())
            yield {
                "Data": name,
                "Trials": n_trials,
                "Better than averaging": f"{decibels:.1f} dB",
                "Kept": _percent(after.sum() / before.sum()),
                "Estimate": _percent(share[known].mean()),
                "Median miss": f"{100 * np.median(misses[known]):.0f} points",
                "In the range": _percent(within[known].mean()),
                "No estimate": _percent(1 - known.mean()),
            }


TABLES = {
    "wavelet-false-positives": false_positive_rows,
    "wavelet-n400": effect_rows,
    "wavelet-amplitude": amplitude_rows,
}
