import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from mne_refnoise.simulation.eyes import simulate_eyes


def test_recording_is_the_sum_of_its_parts_and_follows_the_seed():
    one, same, other = (simulate_eyes("both", duration=20, seed=s) for s in (1, 1, 2))
    assert_allclose(one.raw.get_data(), one.brain + one.eyes)
    assert_array_equal(one.raw.get_data(), same.raw.get_data())
    assert abs(np.corrcoef(one.brain[0], other.brain[0])[0, 1]) < 0.3


def test_blinks_are_frontal_and_lie_where_the_events_say():
    sim = simulate_eyes(duration=200, sfreq=100, ch_names=["Fp1", "O1"], rate=0.2)
    peaks, found = signal.find_peaks(sim.eyes[0], height=50e-6)
    assert len(peaks) == len(sim.events) == pytest.approx(40, abs=8)
    assert np.all(np.abs(peaks / 100 - sim.events.onset - 0.11) < 0.05)
    assert np.median(found["peak_heights"]) == pytest.approx(150e-6, rel=0.15)
    assert sim.eyes[1].max() < 0.15 * sim.eyes[0].max()


def test_saccades_move_the_two_sides_apart():
    sim = simulate_eyes("saccades", duration=30, ch_names=["F7", "F8"])
    assert_allclose(sim.eyes[0], -sim.eyes[1], atol=1e-12)
    onsets = np.round(sim.events.onset * 250).astype(int)
    assert np.all(np.abs(sim.eyes[0, onsets + 20] - sim.eyes[0, onsets - 5]) > 15e-6)


def test_rhythm_and_alpha_have_their_frequencies():
    sim = simulate_eyes("rhythmic", rate=1.5, alpha=30e-6, ch_names=["Fp1", "O1"])
    freqs, power = signal.welch(
        np.array([sim.eyes[0], sim.brain[1]]), 250, "hann", 1000
    )
    assert_allclose(freqs[power.argmax(axis=1)], [1.5, 10], atol=0.5)


@pytest.mark.parametrize(
    "name, value",
    [("kind", "wink"), ("duration", 1e12), ("rate", 0), ("ch_names", ["Nose"])],
)
def test_absurd_parameters_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        simulate_eyes(**{name: value})
