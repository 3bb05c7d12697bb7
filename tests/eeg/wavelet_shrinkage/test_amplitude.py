"""The estimate of the amplitude kept, against the truth and against new trials."""

import mne
import numpy as np
import pytest

from mne_refnoise import RefnoiseWarning, WaveletShrinkage
from mne_refnoise.simulation.evoked import simulate_evoked

pytestmark = pytest.mark.filterwarnings(
    "ignore:No response stands out", "ignore:.*Measure amplitudes on the plain average"
)


def simulated(n_trials, snr, seed=0):
    options = {"sfreq": 128.0, "tmin": -0.2, "tmax": 0.6, "noise": "eeg"}
    truth = simulate_evoked(n_trials, ch_names=3, snr=snr, seed=seed, **options)
    return truth.epochs.apply_baseline((None, 0)), truth.evoked.data


@pytest.mark.parametrize(
    ("snr", "params"), [(0, {}), (-12, {}), (-6, {"alpha": 0.1, "level": 4})]
)
def test_the_estimate_matches_the_truth(snr, params):
    true, estimates = [], []
    for seed in range(30):
        epochs, response = simulated(12, snr, seed)
        model, plain = WaveletShrinkage(**params).fit(epochs), epochs.average()
        shrunk = model.transform(plain).data
        true.append(np.vdot(shrunk, response) / np.vdot(plain.data, response))
        estimates.append([model.amplitude_kept_, *model.amplitude_kept_range_])
    (share, low, high), true = np.transpose(estimates), np.clip(true, 0, 1)
    assert np.nanmean(share) == pytest.approx(true.mean(), abs=0.1)
    assert np.mean((low <= true) & (true <= high)) >= 2 / 3


def test_the_estimate_matches_real_trials_that_were_held_out(data_dir):
    epochs = mne.read_epochs(data_dir / "eeg/n400-epo.fif")["unrelated"]
    model, rng = WaveletShrinkage(info=epochs.info), np.random.default_rng(0)
    products, estimates = 0, []
    for _ in range(25):
        chosen, others = np.split(rng.permutation(epochs.get_data()), [10])
        plain, target = chosen.mean(axis=0), others.mean(axis=0)
        shrunk = model.fit(chosen).transform(plain)
        products += np.array([np.vdot(shrunk, target), np.vdot(plain, target)])
        estimates.append(model.amplitude_kept_)
    assert np.nanmean(estimates) == pytest.approx(np.divide(*products), abs=0.1)


def test_a_large_loss_is_warned_of_and_recorded():
    epochs, _ = simulated(12, 0)
    with pytest.warns(RefnoiseWarning, match=r"About \d+ % .* is kept \(likely"):
        model = WaveletShrinkage(alpha=0, level=5).fit(epochs)
    percent = f"{100 * model.amplitude_kept_:.0f} %"
    assert percent in model.describe().brain
    assert percent in model.transform(epochs.average()).info["description"]


def test_an_estimate_that_could_be_anything_is_not_given_as_a_figure():
    fits = [WaveletShrinkage().fit(simulated(6, -15, seed)[0]) for seed in range(8)]
    vague = [fit for fit in fits if np.ptp(fit.amplitude_kept_range_) == 1]
    assert (vague := [fit for fit in vague if np.isfinite(fit.amplitude_kept_)])
    for fit in vague:
        assert fit.describe().brain.startswith("Anything from 0 to 100 %")
        assert "about" not in repr(fit)


def test_an_average_alone_gives_no_estimate():
    model = WaveletShrinkage(alpha=0.1).fit(simulated(12, 0)[0].average())
    assert np.isnan(model.amplitude_kept_)
    assert "cannot be estimated" in model.describe().brain
