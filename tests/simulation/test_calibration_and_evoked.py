import numpy as np
import pytest
from scipy import signal

from mne_refnoise.simulation.calibration import simulate_calibration
from mne_refnoise.simulation.evoked import simulate_evoked


@pytest.mark.parametrize(
    ("waveform", "ideal"),
    [
        ("sine", np.sin),
        ("square", signal.square),
        ("triangle", lambda phase: signal.sawtooth(phase + np.pi / 2, 0.5)),
        ("sawtooth", lambda phase: signal.sawtooth(phase + np.pi)),
    ],
)
def test_calibration_is_its_truth(waveform, ideal):
    truth = simulate_calibration(waveform, freq=1.03, amplitude=1, noise=0, ch_names=3)
    wave = ideal(2 * np.pi * 1.03 * (truth.raw.times - truth.delays[:, None]))
    expected = truth.gains[:, None] * wave + truth.offsets[:, None]
    assert np.median(np.abs(truth.raw.get_data() - expected)) < 0.02


@pytest.mark.parametrize("noise", ["white", "eeg"])
def test_trials_have_the_stated_snr(noise):
    truth = simulate_evoked(200, ch_names=3, snr=-10, noise=noise, tmin=-0.1)
    rest = truth.epochs.get_data() - truth.evoked.data
    assert np.mean(rest**2) / np.mean(truth.evoked.data**2) == pytest.approx(10, 0.1)
    assert truth.evoked.get_peak() == ("2", pytest.approx(0.103, abs=0.002))


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (simulate_calibration, {"duration": 1e12}),
        (simulate_calibration, {"gains": [1, 2]}),
        (simulate_calibration, {"freq": 500}),
        (simulate_evoked, {"n_trials": 10**12}),
        (simulate_evoked, {"noise": "blue"}),
    ],
)
def test_absurd_parameters(simulate, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate(**options)
