"""Mains removal against a known truth: what goes, and what stays."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfiltfilt, welch

from mne_refnoise import RefnoiseWarning
from mne_refnoise.core.mains import aliased, find_mains
from mne_refnoise.core.recording import Recording
from mne_refnoise.reference.mains.fit import fit_mains
from mne_refnoise.reference.mains.subtraction import clean_mains
from mne_refnoise.simulation.mains import simulate_mains

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SFREQ = 320.0
TIMES = np.arange(round(60 * SFREQ)) / SFREQ


def simulated(*args, **params):
    """Return the samples with mains, and without."""
    defaults = {"n_channels": 4, "sfreq": SFREQ, "orders": (1, 2), "seed": 11}
    truth = simulate_mains(*args, **defaults | params)
    return truth.raw.get_data(), truth.clean.get_data()


def as_raw(data, sfreq=SFREQ, line_freq=None):
    info = mne.create_info(len(data), sfreq, "eeg")
    info["line_freq"] = line_freq
    return mne.io.RawArray(data, info)


def fitted(inst):
    recording = Recording(inst)
    return fit_mains(recording, *recording.usable(inst.ch_names))


def cleaned(inst, fit=None):
    blocks = list(clean_mains(fit or fitted(inst), Recording(inst)))
    sizes = [block.shape[1] for _, block in blocks]
    assert [start for start, _ in blocks] == np.cumsum([0, *sizes[:-1]]).tolist()
    return np.hstack([block for _, block in blocks])


def power(data, sfreq, low, high):
    freqs, density = welch(data, sfreq, nperseg=min(round(4 * sfreq), data.shape[-1]))
    density[..., freqs == sfreq / 2] *= 2  # the one-sided spectrum halves this bin
    return density[..., (freqs >= low) & (freqs <= high)]


def assert_level(result, truth, sfreq, lines):
    """Neither a peak nor a hole."""
    for line in lines:
        left, true = (power(x, sfreq, line - 1, line + 1) for x in (result, truth))
        assert_allclose(10 * np.log10(left.mean(0) / true.mean()), 0, atol=3)


def change_below_40_hz(result, data, sfreq):
    change, own = (power(x, sfreq, 1, 40).sum(axis=1) for x in (result - data, data))
    return np.sqrt(change / own).max()


@pytest.mark.parametrize(
    "params",
    [
        {"freq": 50},
        {"freq": 60, "n_channels": 1},
        {"freq": 50, "n_channels": 1, "wander": 0, "modulation": 0},
        {"freq": 49.8, "wander": 0.2},
        {"freq": 60, "amplitude": 1.5e-6},
        {"freq": 50, "amplitude": 200e-6},
        {"freq": 50, "orders": (2, 3), "sfreq": 400},
        {"freq": 50, "orders": (1, 2, 3), "sfreq": 250},
        {"freq": 60, "orders": (1, 3), "sfreq": 128},
        {"freq": 50, "orders": (1,), "sfreq": 100},
    ],
    ids=[
        *("usual", "one channel", "steady", "generator", "weak", "strong", "notched"),
        *("aliases collide", "low rate", "at half the rate"),
    ],
)
def test_lines_fall_to_the_neighbouring_level(params):
    data, truth = simulated(**params)
    sfreq, orders = params.get("sfreq", SFREQ), params.get("orders", (1, 2))
    fit = fitted(raw := as_raw(data, sfreq))
    (supply,) = fit.supplies
    assert supply.frequency == pytest.approx(params["freq"], abs=0.3)
    assert sorted(supply.orders) == list(orders)
    result = cleaned(raw, fit)
    lines = [aliased(order * params["freq"], sfreq) for order in orders]
    assert_level(result, truth, sfreq, lines)
    assert change_below_40_hz(result, data, sfreq) < 0.01


def test_a_restless_line_of_65_db_in_one_channel():
    data, truth = simulated(n_channels=1, amplitude=1e-3)
    assert_level(cleaned(as_raw(data)), truth, SFREQ, [50])


@pytest.mark.parametrize(
    "n_channels, swing, depth, pace",
    [(4, 0.5, 0, 0), (2, 0.1, 0.5, 0.7), (2, 0, 0.5, 0.1)],
)
def test_regular_swings_of_frequency_and_size(n_channels, swing, depth, pace):
    _, truth = simulated(n_channels=n_channels)
    phase = 2 * np.pi * 50 * TIMES + swing / 0.03 * np.sin(2 * np.pi * 0.03 * TIMES)
    size = 100e-6 * (1 + depth * np.sin(2 * np.pi * pace * TIMES))
    mains = size * np.cos(phase + np.arange(n_channels)[:, np.newaxis])
    assert_level(cleaned(as_raw(truth + mains)), truth, SFREQ, [50])


@pytest.mark.parametrize("n_channels", [1, 2])
def test_a_strong_line_that_swings_quickly_leaves_no_peak_and_no_clicks(n_channels):
    _, truth = simulated(n_channels=n_channels)
    noise = np.random.default_rng(5).standard_normal((n_channels, 2 * len(TIMES)))
    swing = sosfiltfilt(butter(3, 1, fs=SFREQ, output="sos"), noise)[:, 999:][:, :19200]
    mains = 500e-6 * (1 + 0.3 * swing / swing.std()) * np.cos(2 * np.pi * 50 * TIMES)
    result = cleaned(as_raw(truth + mains))
    assert_level(result, truth, SFREQ, [50])
    assert abs(result - truth)[:, 320:-320].max() < 1.5 * truth.std()


def test_a_line_that_is_switched_between_two_sizes():
    _, truth = simulated(n_channels=1)
    mains = np.where(TIMES % 17 < 5, 100e-6, 15e-6) * np.cos(2 * np.pi * 50 * TIMES)
    result = cleaned(as_raw(truth + mains))
    assert_level(result, truth, SFREQ, [46, 48, 50, 52, 54])
    assert change_below_40_hz(result, truth + mains, SFREQ) < 0.01


def test_a_railway_beside_the_grid():
    data, truth = simulated(60)
    train, eeg = simulated(16.7, orders=(1,), wander=0.02, seed=12)
    raw = as_raw(data + train - eeg)
    assert fitted(raw).summary() == "60 Hz mains (2 lines) and 16.7 Hz mains (1 line)"
    assert_level(cleaned(raw), truth, SFREQ, [16.7, 60, 120])


def test_the_hint_decides_doubtful_lines():
    weak, _ = simulated(16.7, amplitude=3e-6, orders=(1,), wander=0)
    assert not fitted(as_raw(weak)).found
    assert fitted(as_raw(weak, line_freq=16.7)).found
    # Frequency tagging at 60 Hz, in a country of 50 Hz.
    tagging = 30e-6 * np.sin(2 * np.pi * 60 * TIMES)
    raw = as_raw(simulated(50)[0] + tagging, line_freq=50)
    assert [supply.mains.nominal for supply in fitted(raw).supplies] == [50]
    # A wrong hint does not hide strong mains.
    assert "60 Hz" in fitted(as_raw(simulated(60)[0], line_freq=50)).summary()


def test_an_alias_among_the_rhythms_must_wander_with_the_mains():
    data, truth = simulated(60, sfreq=160, wander=0.1)
    assert_level(cleaned(as_raw(data, 160)), truth, 160, [40, 60])
    for wander in (0, 0.1):
        data, _ = simulated(60, sfreq=160, orders=(1,), wander=wander)
        data += 5e-6 * np.sin(2 * np.pi * 40 * np.arange(data.shape[1]) / 160)
        fit = fitted(raw := as_raw(data, 160))
        assert "40 Hz stays" in fit.remarks()[-1]
        assert change_below_40_hz(cleaned(raw, fit), data, 160) < 0.01


def narrow_gamma(low, high, size):
    noise = np.random.default_rng(3).standard_normal(len(TIMES))
    gamma = sosfiltfilt(butter(2, (low, high), "band", fs=SFREQ, output="sos"), noise)
    return size * gamma / gamma.std()


def flicker(freq):
    return sum(6e-6 / k * np.sin(2 * np.pi * freq * k * TIMES) for k in range(1, 8))


BRAIN_NEAR_THE_MAINS = {
    "nothing": 0 * TIMES,
    "gamma": narrow_gamma(47, 53, 4e-6),
    "narrow gamma": narrow_gamma(48.5, 51.5, 10e-6),
    **{f"{freq} Hz flicker": flicker(freq) for freq in (10, 15, 17)},
}


@pytest.mark.parametrize("name", BRAIN_NEAR_THE_MAINS)
def test_without_mains_nothing_changes(name):
    raw = as_raw(simulated()[1] + BRAIN_NEAR_THE_MAINS[name])
    fit = fitted(raw)
    assert "no mains found" in fit.summary()
    assert fit.brain_change(1, 45) == 0
    assert_array_equal(cleaned(raw, fit), raw.get_data())


def test_weak_mains_is_found_between_muscle_bursts():
    muscle = narrow_gamma(20, 140, 100e-6) * (TIMES % 20 < 3)
    raw = as_raw(simulated(amplitude=2e-6)[0] + muscle)
    assert find_mains(Recording(raw), raw.ch_names).nominal == 50


def test_noise_is_seldom_taken_for_mains():
    rng = np.random.default_rng(0)
    for shape in [(1, 320), (16, 320), (1, 3200), (16, 3200)] * 15:
        raw = as_raw(rng.standard_normal(shape))
        assert find_mains(Recording(raw), raw.ch_names) is None


@pytest.mark.parametrize("n_channels", [1, 8])
@pytest.mark.parametrize(
    "brain",
    [
        *(2e-6 * np.sin(2 * np.pi * freq * TIMES) for freq in (40, 48, 52)),
        narrow_gamma(35, 80, 5e-6),
        5e-6 * np.sin(2 * np.pi * 55 * TIMES) * (TIMES % 3 < 0.3),
    ],
    ids=["40 Hz", "48 Hz", "52 Hz", "broad gamma", "gamma bursts"],
)
def test_activity_beside_the_line_stays(brain, n_channels):
    data, _ = simulated(n_channels=n_channels, duration=30)
    brain = np.outer(np.linspace(1, 0.2, n_channels), brain[: data.shape[1]])
    kept = cleaned(as_raw(data + brain)) - cleaned(as_raw(data))
    assert np.vdot(kept, brain) / np.vdot(brain, brain) == pytest.approx(1, abs=0.05)


@pytest.mark.xfail(reason="91 % is kept: sidebands cover a tenth of the band.")
def test_narrow_gamma_across_a_restless_line_stays():
    test_activity_beside_the_line_stays(narrow_gamma(45, 55, 3e-6), 1)


def test_a_response_within_the_sidebands_stays():
    _, eeg = simulated(n_channels=1)
    data = eeg + 50e-6 * (1 + narrow_gamma(0.05, 2.5, 0.3)) * np.cos(
        100 * np.pi * TIMES
    )
    brain = 20e-6 * np.sin(2 * np.pi * 48 * TIMES)
    kept = cleaned(as_raw(data + brain)) - cleaned(as_raw(data))
    assert np.vdot(kept, brain) / np.vdot(brain, brain) == pytest.approx(1, abs=0.05)


def test_most_of_the_gamma_around_a_weak_line_stays():
    data, _ = simulated(n_channels=1, amplitude=6e-6, orders=(1,))
    brain = narrow_gamma(47, 53, 5e-6)
    kept = cleaned(as_raw(data + brain)) - cleaned(as_raw(data))
    assert np.vdot(kept, brain) / np.vdot(brain, brain) > 0.5


@pytest.mark.parametrize("width, height", [(1, 5e-3), (4, 300e-6)])
def test_no_ringing_around_glitches_and_spikes(width, height):
    data, truth = simulated(duration=20)
    spikes = np.zeros_like(data)
    for start in (900, 3000, 5011):
        spikes[:, start : start + width] = height
    ringing = cleaned(as_raw(data + spikes)) - spikes - cleaned(as_raw(data))
    assert abs(ringing).max() < 0.2 * truth.std()


def test_joins_that_nobody_annotated():
    data, truth = simulated(modulation=0.05)
    kept = np.arange(data.shape[1]) % 1003 > 2
    kept[-500:] = False  # a join within 0.6 s of an end is not found
    result = cleaned(as_raw(data[:, kept]))
    assert_level(result, truth[:, kept], SFREQ, [50, 100])
    assert change_below_40_hz(result, data[:, kept], SFREQ) < 0.01


@pytest.mark.parametrize("junk", [1.0, np.nan])
def test_a_bad_span_or_a_gap_spoils_nothing(junk):
    data, truth = simulated(duration=20)
    marks = mne.Annotations(2000 / SFREQ, 300 / SFREQ, "BAD")
    expected = cleaned(as_raw(data).set_annotations(marks))
    data[:, 2000:2300] += junk * np.random.default_rng(0).standard_normal(300)
    data[0, 4000:4020], data[1, 5000] = np.nan, np.inf
    result = cleaned(as_raw(data).set_annotations(marks))
    assert_array_equal(np.isfinite(result), np.isfinite(data))
    assert_array_equal(result[:, :2000], expected[:, :2000])
    error = (result - expected)[:, 2300:]
    assert abs(error[np.isfinite(error)]).max() < 0.2 * truth.std()


@pytest.mark.parametrize("seconds", [0.3, 1.0])
def test_epochs_and_short_recordings(seconds):
    data, truth = simulated(duration=12)
    epochs = mne.make_fixed_length_epochs(as_raw(data), seconds, preload=True)
    for inst in (epochs, as_raw(data[:, : round(SFREQ)])):
        result = cleaned(inst)
        error, mains = (x[:, : result.shape[1]] for x in (truth, data))
        assert (result - error).var() < 0.02 * (mains - error).var()
    assert not fitted(as_raw(data[:, :40])).found


def test_a_fit_serves_another_recording():
    fit = fitted(as_raw(simulated(duration=20)[0]))
    data, truth = simulated(50.2, seed=5)
    assert_level(cleaned(as_raw(data), fit), truth, SFREQ, [50.2, 100.4])
    assert (cleaned(as_raw(truth), fit) - truth).var() < 1e-3 * truth.var()
    with pytest.warns(RefnoiseWarning, match="60 Hz mains.*fit on these data"):
        cleaned(as_raw(simulated(60, duration=10)[0]), fit)


def test_what_is_reported():
    data, truth = simulated(60, wander=0, modulation=0)
    fit, raw = fitted(as_raw(data)), as_raw(data)
    mains = find_mains(Recording(raw), raw.ch_names)
    height = power(data, SFREQ, 60, 60)[:, 0] / power(truth, SFREQ, 57, 63).mean(axis=1)
    assert mains.strength == pytest.approx(10 * np.log10(np.median(height)), abs=1.5)
    assert mains.is_strong
    assert fit.brain_change(1, 40) == 0
    inside = mne.filter.filter_data(truth, SFREQ, 59, 61, method="iir")
    gain = np.vdot(cleaned(raw, fit), inside) / np.vdot(truth, inside)
    assert fit.matrix(59, 61)[0, 0] == pytest.approx(gain, abs=0.05)
    assert len(fit.plot(show=False).axes) == 3


@pytest.mark.parametrize(
    "name, nominal",
    [
        ("openbci_blinks_raw.fif", 60),
        ("test_raw.set", 60),
        ("test_edf_overlapping_annotations.edf", 60),
        ("Newtest17-256.bdf", 50),
        ("MB0400FU.EDF", 50),
    ],
)
def test_real_eeg(data_dir, name, nominal):
    raw = mne.io.read_raw(data_dir / "eeg" / name, verbose="error")
    raw.pick("eeg").crop(2, min(59, raw.times[-1]))  # MB0400FU starts with a dropout
    raw, sfreq = raw.load_data(), raw.info["sfreq"]
    fit = fitted(raw)
    assert [supply.mains.nominal for supply in fit.supplies] == [nominal]
    result = cleaned(raw, fit)
    assert change_below_40_hz(result, raw.get_data(), sfreq) < 0.01
    for line, *_ in fit.lines():
        level = np.median(power(result, sfreq, line - 4, line + 4), axis=1)
        left = power(result, sfreq, line - 0.5, line + 0.5) / level[:, np.newaxis]
        assert_allclose(10 * np.log10(np.median(left, axis=0)), 0, atol=3)
    # Abrupt changes of the mains must not be left to lift that level.
    near, far = (power(result, sfreq, nominal - d - 3, nominal - d) for d in (1, 10))
    assert np.median(near.mean(axis=1) / far.mean(axis=1)) < 4
